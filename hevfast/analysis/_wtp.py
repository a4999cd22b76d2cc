"""Ratios of marginal utilities: willingness to pay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, suggest, warn
from hevfast.analysis._aggregation import Means
from hevfast.analysis._duals import ratio
from hevfast.analysis._elasticities import check_place
from hevfast.analysis._follow import check_used, setting
from hevfast.analysis._marginal_utility import (
    MarginalUtility,
    SlopeTerm,
    denominator_doubts,
    distances_from_zero,
    marginal_utility,
)
from hevfast.analysis._predictor import Evaluator, Predictor, product_index
from hevfast.analysis._random_tastes import LinearForm, NonlinearRatio, TasteRatio, Tastes, taste_draws
from hevfast.analysis._uncertainty import COLUMNS, Uncertainty
from hevfast.data._edit import known_alternatives
from hevfast.data._layout import Layout
from hevfast.data._table import Table
from hevfast.expressions import Expression, parse
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import finite_number
from hevfast.spec._variable import NO_COLUMNS, Reader

_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}


@dataclass(frozen=True, eq=False)
class Ratio:
    """Two marginal utilities, with their loadings in each row of `rows`; None stands for one row."""

    structure: Structure
    utilities: tuple[MarginalUtility, MarginalUtility]
    loadings: tuple[np.ndarray, np.ndarray]
    rows: pd.Index | None
    times: float

    @property
    def name(self) -> str:
        return " / ".join(utility.name for utility in self.utilities)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """(rows, rows of the kernel's coefficients)."""
        above, below = (
            utility.values(loadings, coefficients)
            for utility, loadings in zip(self.utilities, self.loadings, strict=True)
        )
        return ratio(above * self.times, below)

    def table(
        self, x: np.ndarray, uncertainty: Uncertainty | None, precision: Uncertainty | None
    ) -> pd.Series | pd.DataFrame:
        """A series if there is one ratio. `precision` judges the denominator, even if no errors are wanted."""
        used = {k for utility in self.utilities for k in utility.coefficients}
        if used & set(self.structure.random_coefficients):
            statistics = pd.Index(["mean", "sd", *_QUANTILES], name="statistic")
            statistic, inner = self._distribution, product_index(self.structure.class_labels, statistics)
            doubts = self._missing_moments(x)
        else:
            statistic, inner = self._by_class, self.structure.class_labels
            doubts = self._opposed_classes(x)
        single = self.rows is None and inner is None
        index = pd.Index([self.name]) if single else product_index(self.rows, inner)
        if uncertainty is None:
            table = pd.DataFrame({"estimate": statistic(x).ravel()}, index).reindex(columns=COLUMNS)
        else:
            table = uncertainty.table_by_values(lambda points: np.array([*map(statistic, points)]), index)
        if precision := uncertainty or precision:
            distances = distances_from_zero(self.utilities[1], self.loadings[1], precision)
            doubts += denominator_doubts(self.utilities[1], self.name, distances, precision)
            table.loc[precision.may_cross(distances).repeat(len(table) // distances.size), "std_error"] = (
                np.nan
            )
        warn(*doubts)
        return table.iloc[0] if single else table

    def draws(self, x: np.ndarray, count: int) -> pd.Series | pd.DataFrame:
        if not self.structure.random_coefficients:
            raise SpecificationError("Only a MixedLogit has tastes to draw. Use wtp().")
        by_class = [self.values(taste_draws(within, x[own], count)) for within, own in self.structure.members]
        values, index = np.stack(by_class, axis=1).reshape(-1, count), pd.RangeIndex(count, name="draw")
        if self.rows is None and self.structure.class_labels is None:
            return pd.Series(values[0], index, name=self.name)
        return pd.DataFrame(values.T, index, product_index(self.rows, self.structure.class_labels))

    def _by_class(self, x: np.ndarray) -> np.ndarray:
        return self.values(self.structure.coefficients(x))

    def _in_classes(self, x: np.ndarray) -> list[tuple[Sequence[TasteRatio | NonlinearRatio], np.ndarray]]:
        return [self._among_people(Tastes.of(within, x[own])) for within, own in self.structure.members]

    def _among_people(self, tastes: Tastes) -> tuple[Sequence[TasteRatio | NonlinearRatio], np.ndarray]:
        """The distinct ratios, and which of them each row has."""
        _, first, which = np.unique(np.hstack(self.loadings), axis=0, return_index=True, return_inverse=True)
        (top, bottom), (upper, lower) = self.utilities, (loadings[first] for loadings in self.loadings)
        if top.is_linear_in(tastes) and bottom.is_linear_in(tastes):
            above, below = top.linear_form(tastes, upper), bottom.linear_form(tastes, lower)
            above = LinearForm(above.constant * self.times, above.loadings * self.times)
            if tastes.has_closed_form(above, below):
                return [
                    TasteRatio(tastes, above.row(k), below.row(k)) for k in range(len(first))
                ], which.ravel()

        def both(row: int, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            above, below = top.values(upper[[row]], coefficients), bottom.values(lower[[row]], coefficients)
            return above[0] * self.times, below[0]

        used = {*top.coefficients, *bottom.coefficients}
        return [NonlinearRatio(tastes, used, partial(both, k)) for k in range(len(first))], which.ravel()

    def _distribution(self, x: np.ndarray) -> np.ndarray:
        shares = np.array(list(_QUANTILES.values()))
        by_class = [
            np.array([[*one.moments(), *one.percentiles(shares)] for one in ratios])[which]
            for ratios, which in self._in_classes(x)
        ]
        return np.stack(by_class, axis=1)

    def _missing_moments(self, x: np.ndarray) -> list[str]:
        ratios = [one for found, _ in self._in_classes(x) for one in found]
        orders, rough = (
            [one.order for one in ratios],
            [one for one in ratios if isinstance(one, NonlinearRatio)],
        )
        if any(one.is_censored for one in rough):
            return [
                f"The marginal utility of {self.utilities[1].name!r} is censored, and 0 for some people, so "
                f"{self.name} is infinite for them. NaN stands for each figure that this touches. "
                "Use the percentiles, or a distribution that keeps clear of 0, such as the negative lognormal."
            ]
        if rough and 0 < min(orders) < np.inf:
            return [
                f"{self.name} has tails so long among people that its {'deviation' if min(orders) > 1 else 'mean'} "
                "may be infinite, and cannot be computed. NaN stands for that. Use the percentiles."
            ]
        reasons = {
            0: ("takes both signs", "has no mean or deviation"),
            1: ("reaches 0", "has no finite mean or deviation"),
            2: ("reaches 0", "has a mean, but no finite deviation"),
        }
        return [
            f"The marginal utility of {self.utilities[1].name!r} {cause} among people"
            f"{'' if set(orders) == {order} else ' in some rows'}, so {self.name} {effect}. NaN stands for that. "
            "Use the percentiles, or a distribution that keeps clear of 0, such as the negative lognormal."
            for order, (cause, effect) in reasons.items()
            if order in orders
        ]

    def _opposed_classes(self, x: np.ndarray) -> list[str]:
        below, labels = self.utilities[1], self.structure.class_labels
        slopes = below.values(self.loadings[1], self.structure.coefficients(x))
        opposed = (slopes > 0) & (slopes < 0).any(axis=1, keepdims=True)
        if labels is None or not opposed.any():
            return []
        return [
            f"Utility rises with {below.name!r} in {listing(labels[opposed.any(axis=0)])} and falls with it in "
            f"another class. If it is a cost, {self.name} is no willingness to pay where it rises. Bound the "
            "coefficient below 0, or fit fewer classes."
        ]


def ratio_of(
    names: tuple[str, str],
    structure: Structure,
    predictor: Predictor | None,
    layout: Layout | None,
    at: Any,
    by: Any,
    alt: Any,
    times: float,
) -> Ratio:
    """`predictor` is None where there is no data. `AppliedModel.wtp` describes the rest."""
    times = finite_number(times, "the factor", "times")
    given = _literals(at) if isinstance(at, Mapping | pd.Series) else {}
    at = None if isinstance(at, Mapping | pd.Series) else at
    check_place(at, by)
    for name, value in given.items():
        if predictor is not None:
            check_used(predictor, name)
            predictor = setting(predictor, name, value)
    above, predictor = marginal_utility(names[0], structure, predictor, layout)
    below, predictor = marginal_utility(names[1], structure, predictor, layout)
    units: pd.Index | None = None
    if predictor is None:
        if by or at == "cases":
            raise DataError(
                "Rows for groups or cases need the data, which this fit does not hold. Pass data."
            )
        read = _reader_of_given(given, structure, above.columns | below.columns)
        loadings = [utility.loadings(lambda slope: read(slope.variable), 1) for utility in (above, below)]
    elif at == "cases":
        units = predictor.data.cases
        loadings = [
            np.concatenate(list(predictor.map(_case_loadings, utility))) for utility in (above, below)
        ]
    else:
        means = Means(predictor, by)
        units = means.groups if by else None

        def at_mean(slope: SlopeTerm) -> np.ndarray:
            return means.term(slope.variable, slope.term)

        loadings = [utility.loadings(at_mean, len(means.groups)) for utility in (above, below)]
        for array in loadings:
            array[~means.available] = np.nan
    label = "alt" if layout is None else layout.alt or "alt"
    alternatives, top, bottom = _by_alternative(names, structure, loadings[0], loadings[1], alt, label)
    rows = None if units is None and alternatives is None else product_index(units, alternatives)
    return Ratio(structure, (above, below), (top, bottom), rows, times)


def _literals(at: Mapping[Any, Any] | pd.Series) -> dict[str, Expression]:
    return {
        name: parse(repr(value) if isinstance(value, str) else finite_number(value, name, "at"))
        for name, value in at.items()
    }


def _reader_of_given(given: Mapping[str, Expression], structure: Structure, needed: set[str]) -> Reader:
    columns = structure.columns
    for name in given:
        if name not in columns:
            raise SpecificationError(
                f"at names {name!r}, which the model does not read. {suggest(name, columns)}"
            )
    if lacking := sorted(needed - set(given)):
        raise DataError(
            f"The ratio depends on {listing(lacking)}, and this fit holds no data. Pass data, or give "
            f"values, as in at={{{lacking[0]!r}: 1}}."
        )
    return Reader(lambda name: given[name].evaluate(NO_COLUMNS))


def _case_loadings(table: Table, evaluator: Evaluator, utility: MarginalUtility) -> np.ndarray:
    return utility.of_cases(table)


def _by_alternative(
    names: tuple[str, str], structure: Structure, top: np.ndarray, bottom: np.ndarray, alt: Any, label: str
) -> tuple[pd.Index | None, np.ndarray, np.ndarray]:
    """The loadings with a row for each unit and alternative, or for each unit if its alternatives agree."""
    labels = structure.alternatives
    if alt is not None:
        kept = [labels.index(one) for one in known_alternatives(alt, labels)]
    else:
        kept = np.flatnonzero(
            (np.nan_to_num(top).any(axis=2) & np.nan_to_num(bottom).any(axis=2)).any(axis=0)
        ).tolist()
    if not kept:
        raise SpecificationError(
            f"No alternative's utility has both {names[0]!r} and {names[1]!r}. Name their coefficients instead."
        )
    both = np.concatenate([top, bottom], axis=2)[:, kept]
    highest, lowest = np.fmax.reduce(both, axis=1), np.fmin.reduce(both, axis=1)
    index = None
    if np.allclose(highest, lowest, rtol=1e-12, atol=0, equal_nan=True):
        both = highest
    else:
        index = pd.Index([labels[j] for j in kept], name=label, tupleize_cols=False)
        both = both.reshape(-1, both.shape[2])
    return index, both[:, : top.shape[2]], both[:, top.shape[2] :]
