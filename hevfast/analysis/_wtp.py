"""Willingness to pay: the ratio of two marginal utilities."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, HevfastWarning, SpecificationError, listing, suggest
from hevfast.analysis._elasticities import check_place
from hevfast.analysis._follow import NO_COLUMNS, check_used, model_columns, setting
from hevfast.analysis._marginal_utility import (
    MarginalUtility,
    Slope,
    class_coefficients,
    denominator_doubts,
    distances_from_zero,
    marginal_utility,
)
from hevfast.analysis._mean_case import Means, ratio
from hevfast.analysis._predictor import Evaluator, Predictor, class_labels, product_index
from hevfast.analysis._random_tastes import TasteRatio, Tastes, random_coefficients, taste_draws
from hevfast.analysis._uncertainty import COLUMNS, Uncertainty
from hevfast.data._edit import known_alternatives
from hevfast.data._layout import Layout
from hevfast.data._table import Table
from hevfast.expressions import Expression, parse
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import finite_number
from hevfast.spec._variable import Reader

QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}


@dataclass(frozen=True, eq=False)
class Ratio:
    """Two marginal utilities, with their loadings in each row of `rows`; None stands for one row."""

    structure: Structure
    utilities: tuple[MarginalUtility, MarginalUtility]
    loadings: tuple[np.ndarray, np.ndarray]
    rows: pd.Index | None

    @property
    def name(self) -> str:
        return " / ".join(utility.name for utility in self.utilities)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """(rows, rows of the kernel's coefficients)."""
        above, below = (
            loadings @ utility.tastes(coefficients).T
            for utility, loadings in zip(self.utilities, self.loadings, strict=True)
        )
        return ratio(above, below)

    def table(
        self, x: np.ndarray, uncertainty: Uncertainty | None, precision: Uncertainty | None
    ) -> pd.Series | pd.DataFrame:
        """A series if there is one ratio. `precision` judges the denominator, even if no errors are wanted."""
        used = {k for utility in self.utilities for k in utility.coefficients}
        if used & set(random_coefficients(self.structure)):
            statistic, inner = self._distribution, pd.Index(["mean", "sd", *QUANTILES], name="statistic")
            doubts = self._missing_moments(x)
        else:
            statistic, inner = self._by_class, class_labels(self.structure)
            doubts = self._opposed_classes(x)
        single = self.rows is None and inner is None
        index = pd.Index([self.name]) if single else product_index(self.rows, inner)
        if uncertainty is None:
            table = pd.DataFrame({"estimate": statistic(x).ravel()}, index).reindex(columns=COLUMNS)
        else:
            table = uncertainty.table(statistic, index)
        if precision := uncertainty or precision:
            distances = distances_from_zero(self.utilities[1], self.loadings[1], precision)
            doubts += denominator_doubts(self.utilities[1], self.name, distances, precision)
            unsteady = np.broadcast_to(
                precision.may_cross(distances), (len(distances), len(table) // len(distances))
            )
            table.loc[unsteady.ravel(), "std_error"] = np.nan
        for doubt in doubts:
            warnings.warn(doubt, HevfastWarning, stacklevel=3)
        return table.iloc[0] if single else table

    def draws(self, x: np.ndarray, count: int) -> pd.Series | pd.DataFrame:
        if not random_coefficients(self.structure):
            raise SpecificationError("Only a MixedLogit has tastes to draw. Use wtp().")
        values = self.values(taste_draws(self.structure, x, count))
        index = pd.RangeIndex(count, name="draw")
        if self.rows is None:
            return pd.Series(values[0], index, name=self.name)
        return pd.DataFrame(values.T, index, self.rows)

    def _by_class(self, x: np.ndarray) -> np.ndarray:
        return self.values(class_coefficients(self.structure, x))

    def _among_people(self, x: np.ndarray) -> tuple[list[TasteRatio], np.ndarray]:
        """The distinct ratios, and which of them each row has."""
        tastes = Tastes.of(self.structure, x)
        _, first, which = np.unique(np.hstack(self.loadings), axis=0, return_index=True, return_inverse=True)
        above, below = (
            tastes.sum_of(utility.coefficients, loadings[first])
            for utility, loadings in zip(self.utilities, self.loadings, strict=True)
        )
        return [TasteRatio(tastes, above.row(k), below.row(k)) for k in range(len(first))], which.ravel()

    def _distribution(self, x: np.ndarray) -> np.ndarray:
        ratios, which = self._among_people(x)
        shares = np.array(list(QUANTILES.values()))
        return np.array([[*one.moments(), *one.percentiles(shares)] for one in ratios])[which]

    def _missing_moments(self, x: np.ndarray) -> list[str]:
        orders = [one.order for one in self._among_people(x)[0]]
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
        below, labels = self.utilities[1], class_labels(self.structure)
        slopes = self.loadings[1] @ below.tastes(class_coefficients(self.structure, x)).T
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
        read = _without_data(given, structure, above.columns | below.columns)
        loadings = [utility.loadings(lambda slope: read(slope.variable), 1) for utility in (above, below)]
    elif at == "cases":
        units = predictor.data.cases
        loadings = [np.concatenate(list(predictor.map(_of_cases, utility))) for utility in (above, below)]
    else:
        means = Means(predictor, by)
        units = means.groups if by else None

        def at_mean(slope: Slope) -> np.ndarray:
            return means.term(slope.variable, slope.term)

        loadings = [utility.loadings(at_mean, len(means.groups)) for utility in (above, below)]
        for array in loadings:
            array[~means.available] = np.nan
    label = "alt" if layout is None else layout.alt or "alt"
    alternatives, top, bottom = _by_alternative(names, structure, loadings[0], loadings[1], alt, label)
    rows = None if units is None and alternatives is None else product_index(units, alternatives)
    return Ratio(structure, (above, below), (top * times, bottom), rows)


def _literals(at: Mapping[Any, Any] | pd.Series) -> dict[str, Expression]:
    return {
        name: parse(repr(value) if isinstance(value, str) else finite_number(value, name, "at"))
        for name, value in at.items()
    }


def _without_data(given: Mapping[str, Expression], structure: Structure, needed: set[str]) -> Reader:
    columns = model_columns(structure)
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


def _of_cases(table: Table, evaluator: Evaluator, utility: MarginalUtility) -> np.ndarray:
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
