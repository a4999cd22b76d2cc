"""The outcome of a test, and the checks that tests of fits share."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import scipy

from hevfast._errors import DataError, SpecificationError, listing
from hevfast.data._fingerprint import same_cases
from hevfast.optimize._covariance import Clusters
from hevfast.results._fit import Fit
from hevfast.results._report import Report, TextTable, decimals, number
from hevfast.spec._design import Parameter


class HypothesisTest(Report):
    """The outcome of a test. It prints, and exports, like a summary.

    Attributes
    ----------
    statistic
        The test statistic.
    df
        Its degrees of freedom, if it is chi-squared in large samples.
    pvalue
        The chance of a statistic at least this large if the null hypothesis holds.
    warnings
        Each reason to doubt the p-value. They are also issued as a `HevfastWarning`.
    """

    def __init__(
        self,
        title: str,
        statistic: float,
        df: int | None,
        pvalue: float,
        *,
        facts: Sequence[tuple[str, str]] = (),
        grids: Sequence[TextTable] = (),
        notes: Sequence[str] = (),
        doubts: Sequence[str] = (),
    ) -> None:
        self.statistic, self.df, self.pvalue = float(statistic), df, float(pvalue)
        self.warnings = list(doubts)
        rows = [
            *facts,
            ("Statistic", number(statistic) if df is None else decimals(statistic, 3)),
            *([] if df is None else [("Degrees of freedom", f"{df:,}")]),
            ("p-value", f"{pvalue:.4g}" if pvalue >= 1e-300 else "< 1e-300" if pvalue >= 0 else "none"),
        ]
        super().__init__(
            title, [TextTable(rows), *grids], [*notes, *(f"Warning: {doubt}" for doubt in doubts)]
        )


def chi_squared_tail(statistic: float, df: int) -> float:
    return float(scipy.special.chdtrc(df, max(statistic, 0.0)))


def check_likelihood(fit: Fit, role: str) -> None:
    if fit.estimator is not None:
        raise SpecificationError(
            f"This test needs maximum likelihood, but {role!r} is a fit by {fit.estimator}. "
            "Use model.fit(), or wald_test()."
        )


def on_edge(fit: Fit, parameter: Parameter, value: float) -> bool:
    """Whether a value is at an end of a parameter's own range, or of the fit's bounds on it."""
    ends = (parameter.lower, parameter.upper, *fit.record.options["bounds"].get(parameter.name, ()))
    return any(end is not None and math.isclose(value, end, abs_tol=1e-12) for end in ends)


def check_same_data(fits: Mapping[str, Fit], remedy: str = "") -> None:
    """Refuse fits, given by their roles, whose log-likelihoods are sums over different things."""
    (first_role, first), *others = fits.items()
    for role, fit in others:
        if not same_cases(fit.fingerprint, first.fingerprint):
            raise DataError(
                f"The fits {first_role!r} and {role!r} are on different data: their cases, choice sets, choices "
                "or weights differ, so their log-likelihoods cannot be compared. Fit both to the same data. "
                'With missing="drop", a column that only one model uses can remove cases from it alone.'
                + remedy
            )


def on_one_scale(fits: Mapping[str, Fit]) -> dict[str, Fit]:
    """The fits, with a mean weight for each saved one that lacks it: another's on the same data, or its own."""
    known = [(fit, fit.census) for fit in fits.values() if fit.census is not None]
    known += [
        (fit, {"choices": fit.nobs, "mean_weight": mean})
        for fit in fits.values()
        if fit.lacks_mean_weight and (mean := fit.recovered_mean_weight())
    ]
    scaled = dict(fits)
    for role, fit in fits.items():
        alike = (sample for other, sample in known if same_cases(fit.fingerprint, other.fingerprint))
        if fit.lacks_mean_weight and (sample := next(alike, None)):
            # Without its clusters, so that the errors stay as they were saved.
            scaled[role] = copy.copy(fit)
            scaled[role].record = replace(fit.record, census=sample | {"people": None, "clusters": None})
    return scaled


def scale_doubts(fits: Mapping[str, Fit]) -> list[str]:
    if not (lacking := [role for role, fit in fits.items() if fit.lacks_mean_weight]):
        return []
    return [
        f"The files of {listing(lacking)} lack the mean weight, so what compares log-likelihoods depends on the "
        "units of the weights, and means little unless their mean is 1. Fit again."
    ]


def cluster_notes(clusters: Clusters, df: int) -> list[str]:
    """Refuse a test that the clusters cannot carry; else name its distribution."""
    if clusters.number <= df:
        raise SpecificationError(
            f"A test with {df} degrees of freedom needs more clusters than that, and the errors rest on only "
            f'{clusters.number:.0f} ({clusters.noun}). Test less at a time, or use cov="hessian".'
        )
    return [f"The p-value uses the F distribution, for {clusters}."] if clusters.noun else []


def cluster_doubts(clusters: Clusters, df: int) -> list[str]:
    if clusters.effective > df:
        return clusters.doubts()
    return [f"There is no p-value: {clusters} are too few clusters for {df} degrees of freedom."]


def sampling_notes(fit: Fit) -> list[str]:
    """What a difference of log-likelihoods on this fit's data rests on."""
    notes = []
    if not math.isclose(fit.mean_weight, 1):
        notes.append(f"The log-likelihoods enter divided by the mean weight, {fit.mean_weight:.6g}.")
    if fit.repeats_people and fit.layout.cluster is None:
        notes.append(
            "The p-value assumes that each person's choices are independent. wald_test() with "
            'cov="robust" does not.'
        )
    return notes


def convergence_doubts(fits: Mapping[str, Any]) -> list[str]:
    return [
        f"The {role} fit did not converge, so the statistic may be far off. See its warnings."
        for role, fit in fits.items()
        if not fit.converged
    ]


def penalty_doubts(fits: Mapping[str, Fit]) -> list[str]:
    return [
        f"The {role} fit has a penalty, so its log-likelihood is no maximum, and the p-value is rough. "
        "Compare the models with validate()."
        for role, fit in fits.items()
        if "penalty" in fit.record.options
    ]


def sampling_doubts(fit: Fit, remedy: str) -> list[str]:
    """Why a difference of log-likelihoods on this fit's data does not follow its usual distribution."""
    layout, doubts = fit.layout, []
    if layout.weighted:
        doubts.append(f"With sampling weights the statistic does not follow its usual distribution. {remedy}")
    if layout.cluster is not None and not (fit.counts_people and layout.cluster == layout.panel):
        doubts.append(f"The p-value takes the cases of a cluster as independent. {remedy}")
    return doubts
