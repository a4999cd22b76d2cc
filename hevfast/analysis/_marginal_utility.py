"""The marginal utility of a variable in each alternative, as a linear function of the kernel's coefficients."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hevfast._errors import HevfastWarning, SpecificationError, listing, suggest
from hevfast.analysis._follow import follow, made_from, model_columns, no_slope
from hevfast.analysis._predictor import Predictor, class_labels, find_column
from hevfast.analysis._random_tastes import SHIFTING, random_coefficients
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.data._layout import Assign, Layout
from hevfast.data._source import find_name
from hevfast.data._table import Table
from hevfast.expressions import parse
from hevfast.likelihood._structure import Structure
from hevfast.spec._design import EVERY
from hevfast.spec._variable import ONE, Reader, Variable


@dataclass(frozen=True)
class Slope:
    """What a kernel's coefficient multiplies in the slope of `target`'s utility. `term` is what it came from."""

    coefficient: int
    target: int
    variable: Variable
    term: Variable


@dataclass(frozen=True, eq=False)
class MarginalUtility:
    name: str
    slopes: tuple[Slope, ...]
    n_alternatives: int

    @property
    def columns(self) -> set[str]:
        return {name for slope in self.slopes for name in slope.variable.columns}

    @property
    def coefficients(self) -> list[int]:
        return sorted({slope.coefficient for slope in self.slopes})

    def loadings(self, evaluate: Callable[[Slope], np.ndarray], n_rows: int) -> np.ndarray:
        """(rows, alternatives, `coefficients`), from the value of each slope in each row."""
        coefficients = self.coefficients
        loadings = np.zeros((n_rows, self.n_alternatives, len(coefficients)))
        for slope in self.slopes:
            targets = slice(None) if slope.target == EVERY else slope.target
            values = np.broadcast_to(evaluate(slope), loadings.shape[:2])
            loadings[:, targets, coefficients.index(slope.coefficient)] += values[:, targets]
        return loadings

    def of_cases(self, table: Table) -> np.ndarray:
        """The loadings of each case; NaN where an alternative is unavailable."""
        grid = table.grid(slice(0, table.n_cases))
        read = Reader(grid.values)
        loadings = self.loadings(lambda slope: read(slope.variable), table.n_cases)
        loadings[~grid.mask()] = np.nan
        return loadings

    def tastes(self, coefficients: np.ndarray) -> np.ndarray:
        """The columns that `loadings` multiply, from rows of all the kernel's coefficients."""
        return np.column_stack([coefficients, np.ones(len(coefficients))])[:, self.coefficients]


def class_coefficients(structure: Structure, x: np.ndarray) -> np.ndarray:
    """The kernel's coefficients, with a row for each class."""
    return np.append(x, 0.0)[np.array(structure.copies)]


def distances_from_zero(utility: MarginalUtility, loadings: np.ndarray, precision: Uncertainty) -> np.ndarray:
    """(rows, classes): a marginal utility's size in its standard errors; of its mean, if it is random.

    It is infinite where nothing is estimated, and for a lognormal, which no estimate can bring to 0.
    """
    structure, laws = precision.structure, random_coefficients(precision.structure)
    distances = np.full((len(loadings), len(structure.copies)), np.inf)
    if any(k in laws and laws[k] not in SHIFTING for k in utility.coefficients):
        return distances
    sizes = np.abs(loadings @ utility.tastes(class_coefficients(structure, precision.x)).T)
    covariance = np.pad(precision.covariance, (0, 1))
    for column, copies in enumerate(structure.copies):
        own = np.append(copies, -1)[utility.coefficients]
        variance = (loadings @ covariance[np.ix_(own, own)] * loadings).sum(axis=1)
        known = variance > 0
        distances[known, column] = sizes[known, column] / np.sqrt(variance[known])
    return distances


def denominator_doubts(
    utility: MarginalUtility, figure: str, distances: np.ndarray, precision: Uncertainty
) -> list[str]:
    """Why a `figure` that divides by this marginal utility cannot be trusted, from `distances_from_zero`."""

    def subject(near: np.ndarray) -> str:
        labels = class_labels(precision.structure)
        place = "" if labels is None else f" in {listing(labels[near.any(axis=0)])}"
        rows = "" if near.any(axis=1).all() else "For some of the data, the"
        return (
            f"{rows or 'The'} marginal utility of {utility.name!r}{place} is as little as {distances.min():.2f} "
            "standard errors from 0"
        )

    doubts = []
    if (near := distances < precision.reach).any():
        doubts.append(
            f"{subject(near)}, so the data sets no bound on {figure}, whatever its error and interval say. "
            "Estimate that coefficient from more data or a simpler model, or fix it."
        )
    if (near := precision.may_cross(distances)).any():
        doubts.append(
            f"{subject(near)}. Krinsky-Robb draws of it can come near 0, so those of {figure} have no "
            "settled deviation, and std_error is NaN. Go by the interval, if there is one."
        )
    return doubts


def marginal_utility(
    name: Any, structure: Structure, predictor: Predictor | None, layout: Layout | None
) -> tuple[MarginalUtility, Predictor | None]:
    """What a column's or a parameter's name stands for, and the predictor with any columns that this needs."""
    if not isinstance(name, str):
        raise SpecificationError(f"Name a column or a parameter, as a string, not {name!r}.")
    kernel, columns = structure.kernel, model_columns(structure)
    width = len(structure.alternatives)
    in_utility = [entry for entry in kernel.design.entries if entry.target < width]
    known = {p.name: k for k, p in enumerate(kernel.parameters) if p.in_utility}
    coefficient = known.get(name, known.get(name.replace(" ", "")))
    multiplied = {entry.variable.factors for entry in in_utility if entry.coefficient == coefficient}
    is_bare_column = all(len(f) == 1 and getattr(f[0], "column", None) == name for f in multiplied)
    if coefficient is not None and not is_bare_column:
        if name in columns:
            warnings.warn(
                f"{name!r} is both a coefficient and a column, and is taken for the coefficient, so the result "
                "is in the units of its term. For the column's units, give the coefficient another name.",
                HevfastWarning,
                stacklevel=5,
            )
        return MarginalUtility(name, (Slope(coefficient, EVERY, ONE, ONE),), width), predictor

    rates: Mapping[str, str | None] = {}
    if predictor is None:
        _check_nothing_made_from(name, layout)
        if found := find_name(name, dict.fromkeys(columns), loose=True):
            rates = {found: None}
    elif predictor.data._first(find_column, name) and predictor.data._first(made_from, name, columns):
        predictor, change = follow(predictor, name, relative=False)
        rates = dict(change.rates)
    if not rates:
        raise SpecificationError(
            f"{name!r} is neither a column that the utility reads nor a coefficient in it. "
            f"{suggest(name, dict.fromkeys([*columns, *known]))}"
        )
    slopes = [Slope(k, j, slope, term) for k, j, term in in_utility for slope in term.slopes(rates)]
    if not slopes:
        used = any(column in rates for entry in in_utility for column in entry.variable.columns)
        raise SpecificationError(
            no_slope(name) if used else f"{name!r} is in no utility, so it has no marginal utility."
        )
    return MarginalUtility(name, tuple(slopes), width), predictor


def _check_nothing_made_from(name: str, layout: Layout | None) -> None:
    for step in () if layout is None else layout.steps:
        if isinstance(step, Assign) and step.column != name and name in parse(step.expression).columns:
            raise SpecificationError(
                f"Column {step.column!r} was made from {name!r}, and following that takes the data. Pass data."
            )
