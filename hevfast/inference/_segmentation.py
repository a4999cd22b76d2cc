"""Exogenous segmentation: the same model, fitted to each group of cases on its own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, each_warning_once, listing, show, warn
from hevfast._native._machine import within_memory
from hevfast.analysis._measures import observed_amounts, plain_measures
from hevfast.data._choice_data import ChoiceData, Sample, sample_of
from hevfast.data._keys import sort_labels
from hevfast.data._table import Table
from hevfast.inference._compare import estimates_table
from hevfast.inference._hypothesis import HypothesisTest, chi_squared_tail, sampling_doubts, sampling_notes
from hevfast.inference._subfit import (
    FitOptions,
    GroupKeys,
    fit_part,
    group_codes,
    group_keys,
    identified,
    split_people,
    study_options,
)
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._values import whole_number
from hevfast.models._model import By, Model, Results, fit_of, specification_of
from hevfast.optimize._space import Space
from hevfast.results._fit import MEASURE_LABELS, Fit, measures_series
from hevfast.results._report import Report, TextTable, decimals
from hevfast.results._summary import measure_text

_MOST_SEGMENTS = 500


class Segmentation(Report):
    """A fit for each segment, beside the pooled one. It prints, and exports, like a summary.

    Attributes
    ----------
    fits
        Each segment's fit, by its label: a tuple if there are several variables.
    pooled
        The fit to all cases.
    params, bse
        `(parameters, segments)`; NaN where a segment does not identify the parameter.
    llf, df_model
        The sums over the segments.
    converged
        Whether every segment's fit did.
    test
        The likelihood ratio test of pooling.
    """

    def __init__(
        self, pooled: Results, fits: dict[Any, Results], by: Sequence[str], lost: Mapping[Any, list[str]]
    ) -> None:
        self.pooled, self.fits = pooled, fits
        self.llf = math.fsum(fit.llf for fit in fits.values())
        self.df_model = sum(fit.df_model for fit in fits.values())
        self.converged = all(fit.converged for fit in fits.values())
        self.params, self.bse = (self._across(name, by, lost) for name in ("params", "bse"))
        self.test = self._test_pooling()
        whole = fit_of(pooled)
        named = {", ".join(map(str, key if len(by) > 1 else [key])): key for key in fits}
        columns = [("Pooled", whole), *((name, fit_of(fits[key])) for name, key in named.items())]
        sizes = [
            [MEASURE_LABELS[name], *(measure_text(name, getattr(fit, name)) for _, fit in columns)]
            for name in ("nobs", "df_model", "llf")
        ]
        table = estimates_table(columns, blank=[(), *(lost[key] for key in fits)])
        facts = [
            ("Log-likelihood, all segments", decimals(self.llf, 3)),
            ("Estimated parameters, all segments", f"{self.df_model:,}"),
            ("Likelihood ratio against pooling", decimals(self.test.statistic, 3)),
            ("Degrees of freedom", f"{self.test.df:,}"),
            ("p-value", f"{self.test.pvalue:.4g}"),
        ]
        notes = ["Standard errors are in parentheses.", *filter(None, [whole.assumption()])]
        notes += sampling_notes(whole)
        if names := list(dict.fromkeys(name for names in lost.values() for name in names)):
            notes.append(f"Left out of each segment that does not identify it: {listing(names, 20)}.")
        super().__init__(
            f"{whole.title}, segmented by {', '.join(by)}",
            [TextTable([*table.rows, *sizes], table.header, rule=len(table.rows)), TextTable(facts)],
            [*notes, *(f"Warning: {doubt}" for doubt in self.test.warnings)],
        )

    def fit_measures(self, favorable: int | None = None) -> pd.Series:
        """The measures of `Results.fit_measures` for the segments together, against the pooled benchmarks.

        Parameters
        ----------
        favorable
            The number of parameters for `rho2_zero_favorable`. The default is the pooled fit's.

        Returns
        -------
        pandas.Series
            It adds `segments`, their number, and `rho2_zero_favorable`: the adjusted index as if the segments had
            only `favorable` parameters in all. No sharing of coefficients between segments could beat that (Bhat
            1997b, Table 6).
        """
        pooled = fit_of(self.pooled)
        k, scaled = self.df_model, self.llf / pooled.mean_weight
        favorable = pooled.df_model if favorable is None else whole_number(favorable, "favorable", 0)
        figures = pooled.figures | {"ss": sum(fit_of(fit).squares["ss"] for fit in self.fits.values())}
        measures = measures_series(
            {"nobs": pooled.nobs, "df_model": k}
            | {"aic": 2 * (k - scaled), "bic": k * math.log(pooled.n_weighed) - 2 * scaled}
            | plain_measures(self.llf, figures)
            | pooled.adjusted_measures(self.llf, k)
        )
        measures["segments"] = len(self.fits)
        measures["rho2_zero_favorable"] = pooled.adjusted_measures(self.llf, favorable)["rho2_zero_adjusted"]
        return measures

    def _across(self, member: str, by: Sequence[str], lost: Mapping[Any, list[str]]) -> pd.DataFrame:
        columns = [getattr(fit, member).drop(lost[key]) for key, fit in self.fits.items()]
        labels = (
            pd.MultiIndex.from_tuples(self.fits, names=by)
            if len(by) > 1
            else pd.Index(list(self.fits), name=by[0])
        )
        return (
            pd.concat(columns, axis=1, sort=False).set_axis(labels, axis=1).reindex(self.pooled.params.index)
        )

    def _test_pooling(self) -> HypothesisTest:
        pooled = fit_of(self.pooled)
        statistic, df = 2 * (self.llf - pooled.llf) / pooled.mean_weight, self.df_model - pooled.df_model
        doubts = sampling_doubts(pooled, "Fit the interactions in one model, and use wald_test().")
        fits = {"pooled": self.pooled} | {f"segment {show(key)}": fit for key, fit in self.fits.items()}
        if failed := [name for name, fit in fits.items() if not fit.converged]:
            doubts.append(
                f"These fits did not converge, so the statistic may be far off: {', '.join(failed)}."
            )
        if any((fit.status == "bound").any() for fit in fits.values()):
            doubts.append(
                "Some estimates are on a boundary, so the chi-squared distribution is only a guide."
            )
        if df <= 0:
            doubts.append("The segments have no more parameters than the pooled model, so there is no test.")
        return HypothesisTest(
            "Likelihood ratio test of pooling",
            statistic,
            df,
            chi_squared_tail(statistic, df) if df > 0 else math.nan,
            facts=[
                ("Log-likelihood, pooled", f"{pooled.llf:.3f}"),
                ("Log-likelihood, segments", f"{self.llf:.3f}"),
            ],
            notes=sampling_notes(pooled),
            doubts=doubts,
        )


@within_memory
def fit_segments(model: Model, data: ChoiceData, by: By, **options: Unpack[FitOptions]) -> Segmentation:
    """Fit a model to each group of cases, and to all of them together.

    A term that a segment cannot identify, such as the variable that defines it, is left out there, and does
    not count among its parameters.

    Parameters
    ----------
    model
        Any model.
    data
        The cases and their choices.
    by
        A case-level column or expression, such as `"income > 50"`, or a list of them to cross.
    **options
        For `model.fit`.

    Returns
    -------
    Segmentation
        Each segment's fit, the pooled one, and the test of pooling.
    """
    specification_of(model)
    keys, settings = group_keys(sample_of(data), by), study_options(model, options)
    with each_warning_once():
        segmentation = _segment(model, data, keys, settings)
    warn(*segmentation.test.warnings)
    return segmentation


def _segment(model: Model, data: ChoiceData, keys: GroupKeys, options: dict[str, Any]) -> Segmentation:
    results = model.fit(data, **options)
    pooled = fit_of(results)
    sample = pooled.read(None)
    groups = _groups_in(sample, keys)
    if len(groups) < 2:
        raise DataError(f"{listing(keys)} has the same value for every case, so there are no segments.")
    if pooled.counts_people:
        list(sample.parts.map(_check_people_whole, keys))
    fits, lost = {}, {}
    for group in groups:
        key = group if len(keys) > 1 else group[0]
        segment = sample.derive(_members, keys, group, levels=pooled.coding.levels)
        held = _unidentified(pooled, segment, options.get("threads"))
        own, lost[key] = options | {"fixed": pooled.record.options["fixed"] | held}, list(held)
        fits[key] = fit_part(model, segment, own, f"segment {show(key)}")
    return Segmentation(results, fits, list(keys), lost)


def _groups_in(data: Sample, keys: GroupKeys) -> list[tuple[Any, ...]]:
    """The groups that have choices which count, sorted."""
    groups: set[tuple[Any, ...]] = set().union(*data.parts.map(_counted_groups, keys))
    if len(groups) > _MOST_SEGMENTS:
        raise SpecificationError(
            f"{listing(keys)} makes {len(groups):,} groups, and the most is {_MOST_SEGMENTS:,}. Cut a "
            'continuous variable into bands, as in "(income > 40) + (income > 60)".'
        )
    ranks = [
        {label: rank for rank, label in enumerate(sort_labels(set(level)))}
        for level in zip(*groups, strict=True)
    ]
    return sorted(groups, key=lambda group: [rank[label] for rank, label in zip(ranks, group, strict=True)])


def _counted_groups(table: Table, keys: GroupKeys) -> list[tuple[Any, ...]]:
    codes, groups = group_codes(table, keys)
    return [groups[code] for code in np.unique(codes[observed_amounts(table).sum(axis=1) > 0])]


def _check_people_whole(table: Table, keys: GroupKeys) -> None:
    assert table.panel is not None
    if (split := split_people(table, group_codes(table, keys)[0])).any():
        person = table.panel.labels[table.panel.codes[split.argmax()]]
        raise DataError(
            f"The cases of person {show(person)} fall in different segments, "
            "but a mixture keeps a person's choices together. Segment by something that is fixed for a person."
        )


def _members(table: Table, keys: GroupKeys, group: tuple[Any, ...]) -> Table:
    codes, labels = group_codes(table, keys)
    return table.take(np.flatnonzero(codes == (labels.index(group) if group in labels else -2)))


def _unidentified(pooled: Fit, segment: Sample, threads: int | None) -> dict[str, float]:
    """The parameters that a segment cannot identify, each with the neutral value at which to hold it."""
    structure, space = pooled.structure, pooled.space()
    with Objective.on(structure, segment, threads) as objective:
        objective.reference = structure.mean_coefficients(pooled.estimate.x)[0]
        lost = space.names(~identified(objective.information(1), space))
        lost += [name for name in _baseless_scales(objective, space) if name not in lost]
    neutral = space.to_parameters(space.to_search(space.start))
    return {name: float(neutral[structure.names.index(name)]) for name in lost}


def _baseless_scales(objective: Objective, space: Space) -> list[str]:
    """If no case has a known group scale, the first group's must serve as the base."""
    structure, kernel = objective.structure, objective.structure.kernel
    if not kernel.scaled or kernel.is_nonlinear:
        return []
    # A scale's information is the weight of its group.
    weights = objective.viewed_by(kernel).information(1).diagonal()
    present = [k for k, p in enumerate(kernel.parameters) if p.role == "scale" and weights[k] > 0]
    if not math.isclose(weights[present].sum(), objective.task_weight):
        return []
    firsts = (copy[present[0]] for copy in structure.copies if space.free[copy[present]].all())
    return list(dict.fromkeys(structure.names[k] for k in firsts))
