"""Tests that compare two log-likelihoods: of nested models, and Ben-Akiva and Lerman's (1985) of others."""

from __future__ import annotations

import math

import scipy

from hevfast._errors import SpecificationError, listing, warn
from hevfast._native._machine import within_memory
from hevfast.analysis._measures import explained
from hevfast.inference._containment import nesting_doubts
from hevfast.inference._hypothesis import (
    HypothesisTest,
    check_likelihood,
    check_same_data,
    chi_squared_tail,
    convergence_doubts,
    on_edge,
    on_one_scale,
    penalty_doubts,
    sampling_doubts,
    sampling_notes,
    scale_doubts,
)
from hevfast.inference._segmentation import Segmentation
from hevfast.models._model import Results, fit_of
from hevfast.results._fit import Fit
from hevfast.results._report import TextTable, decimals

# Two fits of one optimum differ by less than this share of the log-likelihood.
_ROUNDING = 1e-9


class NonnestedTest(HypothesisTest):
    """A test with `preferred`: "first" or "second", for the model with the higher adjusted index."""

    preferred: str


@within_memory
def lr_test(restricted: Results, full: Results) -> HypothesisTest:
    """The likelihood ratio test of a model against a wider one that contains it.

    Parameters
    ----------
    restricted, full
        Fits on the same data. The first must be a special case of the second, under any names and bases.

    Returns
    -------
    HypothesisTest
        `statistic` is twice the gain in log-likelihood, and `df` the number of parameters added. Its `warnings` say
        when the models are not nested, and when weights, clusters or a boundary spoil the chi-squared distribution.
    """
    test = _likelihood_ratio(fit_of(restricted, "restricted"), fit_of(full, "full"))
    warn(*test.warnings)
    return test


def nonnested_test(first: Results | Segmentation, second: Results | Segmentation) -> NonnestedTest:
    """Whether the model with the higher adjusted rho-squared could owe its lead to chance.

    If the other model is the true one, a lead of z or more has a probability of at most
    Phi(-sqrt(-2 z L(0) + K - K')), where K counts the leader's parameters and K' the other's.

    Parameters
    ----------
    first, second
        Fits, or the results of `fit_segments`, on the same data and in either order.

    Returns
    -------
    NonnestedTest
        `statistic` is the lead z, `pvalue` that bound, and `preferred` is "first" or "second". `df` is None.
    """
    models = {"first": first, "second": second}
    fits = {
        role: fit_of(model.pooled if isinstance(model, Segmentation) else model, role)
        for role, model in models.items()
    }
    check_same_data(fits)
    for role, fit in fits.items():
        check_likelihood(fit, role)
    fits = on_one_scale(fits)
    mean = fits["first"].mean_weight
    ll_zero = fits["first"].benchmarks["ll_zero"] / mean
    index = {role: explained(model.llf / mean - model.df_model, ll_zero) for role, model in models.items()}
    best, other = sorted(models, key=lambda role: -index[role])
    lead = index[best] - index[other]
    square = -2 * lead * ll_zero + models[best].df_model - models[other].df_model
    notes = [f"The {best} model leads. The p-value is a bound on the chance of that if the {other} is true."]
    if square <= 0:
        notes.append("The lead is too small for the bound to say anything, so the p-value is 1.")
    rows = [
        [role, decimals(model.llf, 3), f"{model.df_model:,}", decimals(index[role], 5)]
        for role, model in models.items()
    ]
    test = NonnestedTest(
        "Non-nested test (Ben-Akiva and Lerman)",
        lead,
        None,
        scipy.special.ndtr(-math.sqrt(square)) if square > 0 else 1.0,
        grids=[TextTable(rows, ["", "log-likelihood", "parameters", "adjusted rho-squared"])],
        notes=notes + sampling_notes(fits[best]),
        doubts=convergence_doubts(models)
        + sampling_doubts(fits[best], "Compare the models with validate().")
        + scale_doubts(fits)
        + penalty_doubts(fits),
    )
    test.preferred = best
    warn(*test.warnings)
    return test


def _likelihood_ratio(restricted: Fit, full: Fit) -> HypothesisTest:
    fits = {"restricted": restricted, "full": full}
    check_same_data(fits)
    for role, fit in fits.items():
        check_likelihood(fit, role)
    df = full.df_model - restricted.df_model
    if df <= 0:
        raise SpecificationError(
            f"The full model must have more estimated parameters than the restricted one, but has "
            f"{full.df_model} against {restricted.df_model}. Give the restricted fit first, or, if neither "
            "model contains the other, use nonnested_test()."
        )
    fits = on_one_scale(fits)
    mean = fits["full"].mean_weight
    gain = (full.llf - restricted.llf) / mean
    doubts = nesting_doubts(restricted, full) + convergence_doubts(fits) + scale_doubts(fits)
    doubts += penalty_doubts(fits)
    if gain < -_ROUNDING * max(1, abs(full.llf) / mean):
        doubts.append(
            "The full model fits worse than the restricted one. Either it does not contain it, or its fit "
            "stopped at a local maximum: start it from the restricted estimates."
        )
    else:
        gain = max(gain, 0.0)
    doubts += sampling_doubts(full, "Use wald_test(), with the fit's robust or clustered errors.")
    return HypothesisTest(
        "Likelihood ratio test",
        2 * gain,
        df,
        chi_squared_tail(2 * gain, df),
        facts=[(f"Log-likelihood, {role}", f"{fit.llf:.3f}") for role, fit in fits.items()],
        notes=sampling_notes(fits["full"]),
        doubts=doubts + _boundary_doubts(restricted, full),
    )


def _boundary_doubts(restricted: Fit, full: Fit) -> list[str]:
    if len(full.structure.copies) != len(restricted.structure.copies):
        return [
            "The fits differ in their number of classes. The restriction lies on a boundary and leaves "
            "parameters unidentified, so the statistic is not chi-squared. Choose the number by BIC."
        ]
    doubts = []
    if edges := _held_on_edge(restricted, full):
        doubts.append(
            f"The restriction puts {listing(edges)} on a boundary, so the statistic follows a mixture of "
            "chi-squared distributions and the p-value is too large: twice too large for a single restriction."
        )
    for role, fit in (("restricted", restricted), ("full", full)):
        if resting := [
            name for name, status in fit.status.items() if status == "bound" and name not in edges
        ]:
            doubts.append(
                f"The {role} fit has {listing(resting)} on a boundary, so the chi-squared distribution is only a guide."
            )
    return doubts


def _held_on_edge(restricted: Fit, full: Fit) -> list[str]:
    """The full model's parameters that the restricted one holds at an end of their range."""
    values, status, edges = restricted.params, restricted.status, []
    for parameter, state in zip(full.structure.parameters, full.status, strict=True):
        name = parameter.name
        if state == "fixed" or status.get(name, "fixed") != "fixed":
            continue
        # A model without a deviation or an allocation has it at an end of its range.
        absent = 0.0 if parameter.role in ("spread", "alpha") else parameter.null
        if on_edge(full, parameter, values.get(name, absent)):
            edges.append(name)
    return edges
