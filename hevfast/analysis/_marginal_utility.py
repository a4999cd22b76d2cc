"""Marginal utilities, as functions of the kernel's coefficients and of some loadings that the data gives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hevfast._errors import SpecificationError, listing, suggest, warn
from hevfast.analysis._follow import follow, made_from, no_slope
from hevfast.analysis._predictor import Predictor, find_column
from hevfast.analysis._random_tastes import LinearForm, Tastes
from hevfast.analysis._uncertainty import Uncertainty, delta_errors
from hevfast.data._layout import Assign, Layout
from hevfast.data._source import find_name
from hevfast.data._table import Table
from hevfast.expressions import parse
from hevfast.likelihood._mixing import LOCATION_FAMILIES
from hevfast.likelihood._structure import Structure
from hevfast.spec._design import EVERY, Entry, NonlinearTerm
from hevfast.spec._tape import Steps, Tape, evaluate, leaves, with_variables
from hevfast.spec._variable import ONE, Reader, Variable


class SlopeTerm(NamedTuple):
    """What `target`'s utility adds to one loading. `term` is the variable that it came from."""

    loading: int
    target: int
    variable: Variable
    term: Variable


class _NonlinearPart(NamedTuple):
    """A non-linear part. Loading `first` is 1 where it counts, and those after it are its variables, by number."""

    steps: Steps
    first: int

    def at(self, loadings: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        values = evaluate(
            self.steps, lambda k: coefficients[:, k], lambda m: loadings[:, self.first + 1 + m, None]
        )
        counts = loadings[:, self.first, None]
        return np.where(counts == 0, 0.0, counts * values)

    def gradient(self) -> dict[int, _NonlinearPart]:
        tape = Tape()
        slopes = tape.gradient(tape.load(self.steps))
        return {k: _NonlinearPart(tape.extract(slope), self.first) for k, slope in slopes.items()}


@dataclass(frozen=True, eq=False)
class MarginalUtility:
    """The derivative of each alternative's utility in a column, or else one coefficient.

    The first loadings multiply the `linear` coefficients. Cases with equal loadings have equal marginal utilities.
    """

    name: str
    slopes: tuple[SlopeTerm, ...]
    n_alternatives: int
    linear: tuple[int, ...]
    functions: tuple[_NonlinearPart, ...] = ()

    @property
    def columns(self) -> set[str]:
        return {name for slope in self.slopes for name in slope.variable.columns}

    @cached_property
    def coefficients(self) -> list[int]:
        """All that it depends on, with -1 for the offsets."""
        return sorted({*self.linear, *(k for one in self.functions for k in leaves(one.steps, "parameter"))})

    def loadings(self, evaluate: Callable[[SlopeTerm], np.ndarray], n_rows: int) -> np.ndarray:
        """(rows, alternatives, loadings), from the value of each slope in each row."""
        loadings = np.zeros((n_rows, self.n_alternatives, self._n_loadings))
        for slope in self.slopes:
            targets = slice(None) if slope.target == EVERY else slope.target
            values = np.broadcast_to(evaluate(slope), loadings.shape[:2])
            loadings[:, targets, slope.loading] += values[:, targets]
        return loadings

    def of_cases(self, table: Table, compact: bool = False) -> np.ndarray:
        """The loadings of each case, on a grid of the table; NaN where an alternative is unavailable."""
        grid = table.grid(slice(0, table.n_cases), compact)
        read, loadings = Reader(grid.values), np.zeros((*grid.shape, self._n_loadings))
        for slope in self.slopes:
            values = read(slope.variable)
            if slope.target != EVERY:
                values = np.where(grid.cells.alternatives(grid.shape[1]) == slope.target, values, 0.0)
            loadings[:, :, slope.loading] += values
        loadings[~grid.mask()] = np.nan
        return loadings

    def values(self, loadings: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """(rows of `loadings`, rows of all the kernel's coefficients)."""
        tastes = np.column_stack([coefficients, np.ones(len(coefficients))])[:, list(self.linear)]
        total = loadings[:, : len(self.linear)] @ tastes.T
        return sum((function.at(loadings, coefficients) for function in self.functions), total)

    def gradient(self, loadings: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(rows of `loadings`, `coefficients`), at one set of the kernel's coefficients."""
        if not self.functions:
            return loadings
        slopes = np.zeros((len(loadings), len(self.coefficients)))
        slopes[:, [self.coefficients.index(k) for k in self.linear]] = loadings[:, : len(self.linear)]
        for k, slope in self._partials:
            slopes[:, self.coefficients.index(k)] += slope.at(loadings, x[None])[:, 0]
        return slopes

    def is_linear_in(self, tastes: Tastes) -> bool:
        varying = set(tastes.positions.tolist())
        inside = {k for one in self.functions for k in leaves(one.steps, "parameter")} & varying
        slopes = [(k, slope) for k, slope in self._partials if k in varying]
        is_curved = any(varying.intersection(leaves(slope.steps, "parameter")) for _, slope in slopes)
        return not is_curved and inside == {k for k, _ in slopes}

    def linear_form(self, tastes: Tastes, loadings: np.ndarray) -> LinearForm:
        """If it `is_linear_in` them."""
        placed = np.equal.outer(self.coefficients, tastes.positions)
        slopes = np.where(placed.any(axis=1), self.gradient(loadings, tastes.fixed), 0.0)
        return LinearForm(self.values(loadings, tastes.fixed[None])[:, 0], slopes @ placed)

    @property
    def _n_loadings(self) -> int:
        return 1 + max(slope.loading for slope in self.slopes)

    @cached_property
    def _partials(self) -> list[tuple[int, _NonlinearPart]]:
        return [pair for function in self.functions for pair in function.gradient().items()]


def marginal_utility(
    name: Any, structure: Structure, predictor: Predictor | None, layout: Layout | None
) -> tuple[MarginalUtility, Predictor | None]:
    """What a column's or a parameter's name stands for, and the predictor with any columns that this needs."""
    if not isinstance(name, str):
        raise SpecificationError(f"Name a column or a parameter, as a string, not {name!r}.")
    kernel, columns, design = structure.kernel, structure.columns, structure.kernel.design
    width = len(structure.alternatives)
    in_utility = [entry for entry in design.entries if entry.target < width]
    nonlinear = list(filter(design.is_utility, design.nonlinear))
    known = {p.name: k for k, p in enumerate(kernel.parameters) if p.in_utility}
    coefficient = known.get(name, known.get(name.replace(" ", "")))
    multiplied = {entry.variable.factors for entry in in_utility if entry.coefficient == coefficient}
    is_bare_column = all(len(f) == 1 and getattr(f[0], "column", None) == name for f in multiplied)
    if any(coefficient in term.parameters for term in nonlinear):
        is_bare_column = is_bare_column and name in columns
    if coefficient is not None and not is_bare_column:
        if name in columns:
            warn(
                f"{name!r} is both a coefficient and a column, and is taken for the coefficient, so the result "
                "is in the units of its term. For the column's units, give the coefficient another name."
            )
        return MarginalUtility(name, (SlopeTerm(0, EVERY, ONE, ONE),), width, (coefficient,)), predictor

    rates: Mapping[str, str | None] = {}
    if predictor is None:
        _check_nothing_made_from(name, layout)
        if found := find_name(name, dict.fromkeys(columns), loose=True):
            rates = {found: None}
    elif predictor.data.first(find_column, name) and predictor.data.first(made_from, name, columns):
        predictor, change = follow(predictor, name, relative=False)
        rates = dict(change.rates)
    if not rates:
        raise SpecificationError(
            f"{name!r} is neither a column that the utility reads nor a coefficient in it. "
            f"{suggest(name, dict.fromkeys([*columns, *known]))}"
        )
    utility = _differentiated(name, in_utility, nonlinear, rates, width)
    if not utility.slopes:
        variables = [
            *(entry.variable for entry in in_utility),
            *(x for term in nonlinear for x in term.variables),
        ]
        used = any(column in rates for variable in variables for column in variable.columns)
        raise SpecificationError(
            no_slope(name) if used else f"{name!r} is in no utility, so it has no marginal utility."
        )
    return utility, predictor


def _differentiated(
    name: str,
    entries: Iterable[Entry],
    terms: Iterable[NonlinearTerm],
    rates: Mapping[str, str | None],
    width: int,
) -> MarginalUtility:
    """Alternatives whose terms differ only in their variables share a function, and so their loadings."""
    moving = [(k, j, slope, variable) for k, j, variable in entries for slope in variable.slopes(rates)]
    linear = sorted({k for k, *_ in moving})
    slopes = [SlopeTerm(linear.index(k), *rest) for k, *rest in moving]  # type: ignore[arg-type]
    functions, seen, n_loadings = dict[tuple, _NonlinearPart](), Counter[tuple](), len(linear)
    for term in terms:
        if (slope := term.slope(rates)) is None:
            continue
        variables, steps = slope.variables, with_variables(slope.steps, slope.variables.index)
        seen[steps, term.target] += 1
        if (key := (steps, term.target == EVERY, seen[steps, term.target])) not in functions:
            functions[key], n_loadings = _NonlinearPart(steps, n_loadings), n_loadings + 1 + len(variables)
        sources = {one: variable for variable in term.variables for one in variable.slopes(rates)}
        for loading, variable in enumerate([ONE, *variables], functions[key].first):
            slopes.append(SlopeTerm(loading, term.target, variable, sources.get(variable, variable)))
    return MarginalUtility(name, tuple(slopes), width, tuple(linear), tuple(functions.values()))


def distances_from_zero(utility: MarginalUtility, loadings: np.ndarray, precision: Uncertainty) -> np.ndarray:
    """(rows, classes): a marginal utility's size in its standard errors; of its mean, if it is random.

    It is infinite where nothing is estimated, and for a lognormal, which no estimate can bring to 0.
    """
    structure, distributions = precision.structure, precision.structure.random_coefficients
    distances = np.full((len(loadings), len(structure.copies)), np.inf)
    if any(k in distributions and distributions[k] not in LOCATION_FAMILIES for k in utility.coefficients):
        return distances
    by_class = structure.coefficients(precision.x)
    sizes = np.abs(utility.values(loadings, by_class))
    covariance = np.pad(precision.covariance, (0, 1))
    for column, copies in enumerate(structure.copies):
        own = np.append(copies, -1)[utility.coefficients]
        errors = delta_errors(utility.gradient(loadings, by_class[column]), covariance[np.ix_(own, own)])
        known = errors > 0
        distances[known, column] = sizes[known, column] / errors[known]
    return distances


def denominator_doubts(
    utility: MarginalUtility, figure: str, distances: np.ndarray, precision: Uncertainty
) -> list[str]:
    """Why a `figure` that divides by this marginal utility cannot be trusted, from `distances_from_zero`."""

    def subject(near: np.ndarray) -> str:
        labels = precision.structure.class_labels
        place = "" if labels is None else f" in {listing(labels[near.any(axis=0)])}"
        rows = "" if near.any(axis=1).all() else "For some of the data, the"
        return (
            f"{rows or 'The'} marginal utility of {utility.name!r}{place} is as little as {distances.min():.2f} "
            "standard errors from 0"
        )

    doubts = []
    if (near := distances < precision.critical_value).any():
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


def _check_nothing_made_from(name: str, layout: Layout | None) -> None:
    for step in () if layout is None else layout.steps:
        if isinstance(step, Assign) and step.column != name and name in parse(step.expression).columns:
            raise SpecificationError(
                f"Column {step.column!r} was made from {name!r}, and following that takes the data. Pass data."
            )
