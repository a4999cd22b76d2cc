"""Finds the values that a design cannot use, to explain them or to drop their cases."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from hevfast._errors import DataError, listing, show
from hevfast.data._table import Grid, Table
from hevfast.expressions import Labels
from hevfast.expressions._values import is_missing, without_gaps
from hevfast.spec._design import EVERY, Design
from hevfast.spec._variable import Dummy, Reader, Variable


@dataclass
class Faults:
    """By column, the cases that lack a value that is needed; and a message on the first fault of each sort."""

    missing: dict[str, np.ndarray] = field(default_factory=dict)
    first_missing: str | None = None
    first_other: str | None = None


def explain_faults(table: Table, design: Design, cases: np.ndarray | None) -> DataError:
    """The error for a design with a value that is not finite."""
    faults = _find_faults(table if cases is None else table.take(np.unique(cases)), [design])
    if not faults.missing:
        return DataError(faults.first_other or "A difference between two alternatives' values overflows.")
    counts = {name: int(cases.sum()) for name, cases in faults.missing.items()}
    by_column = ", ".join(f"{name!r} in {count:,} case{'s' * (count != 1)}" for name, count in counts.items())
    return DataError(
        f"Values are missing: {by_column}. {faults.first_missing} Fill them in, mark those alternatives "
        'unavailable, or build the data with missing="drop" to leave these cases out of a fit.'
    )


def without_missing(table: Table, designs: Iterable[Design]) -> Table:
    """The table less the cases that lack a value that the designs need, with a note of how many."""
    missing = _find_faults(table, designs).missing
    if not missing:
        return table
    incomplete = np.logical_or.reduce(list(missing.values()))
    kept = table.take(np.flatnonzero(~incomplete))
    return kept.noting("case", "dropped for missing values in the model's columns", int(incomplete.sum()))


def _find_faults(table: Table, designs: Iterable[Design]) -> Faults:
    faults = Faults()
    needs = _needs(table, designs)
    for grid in table.scan():
        read = Reader(grid.values)
        for variable, bad, values in _bad_cells(grid, read, needs):
            unexplained = bad
            for name in variable.columns:
                gaps = bad & is_missing(without_gaps(read.column(name)))
                if gaps.any():
                    cases = faults.missing.setdefault(name, np.zeros(table.n_cases, bool))
                    cases[grid.case(0) : grid.case(-1) + 1] |= gaps.any(axis=1)
                    faults.first_missing = faults.first_missing or (
                        f"The first is in term {variable.name!r}, for {_place(table, grid, gaps)}."
                    )
                    unexplained = unexplained & ~gaps
            if faults.first_other is None and unexplained.any():
                faults.first_other = _explain(table, grid, read, variable, unexplained, values)
    return faults


def _needs(table: Table, designs: Iterable[Design]) -> dict[Variable, np.ndarray]:
    """For each variable, the alternatives whose availability makes it needed."""
    needs: dict[Variable, np.ndarray] = {}
    for design in designs:
        for _, index, variable in design.entries:
            marks = needs.setdefault(variable, np.zeros(len(table.alternatives), bool))
            marks[slice(None) if index == EVERY or index >= len(design.alternatives) else index] = True
    return needs


def _bad_cells(
    grid: Grid, read: Reader, needs: dict[Variable, np.ndarray]
) -> Iterator[tuple[Variable, np.ndarray, np.ndarray]]:
    for variable, marks in needs.items():
        values = read(variable)
        finite = np.isfinite(values)
        if not finite.all():
            yield variable, ~finite & grid.mask() & marks[grid.alternatives()], grid.full(values)


def _place(table: Table, grid: Grid, cells: np.ndarray) -> str:
    row, slot = np.argwhere(cells)[0]
    alternative = table.alternatives[grid.alternatives()[row, slot]]
    return f"case {table.case_name(grid.case(row))}, alternative {show(alternative)}"


def _explain(
    table: Table, grid: Grid, read: Reader, variable: Variable, cells: np.ndarray, values: np.ndarray
) -> str:
    cell, place = tuple(np.argwhere(cells)[0]), _place(table, grid, cells)
    for factor in variable.factors:
        if isinstance(factor, Dummy) and grid.full(read.codes(factor))[cell] < 0:
            value = factor.expression.evaluate(read.column)
            level = (
                value.levels[grid.full(value.codes)[cell]]
                if isinstance(value, Labels)
                else grid.full(value)[cell]
            )
            name = factor.expression.column or factor.expression.text
            return (
                f"{name!r} is {show(level)} for {place}, a level that the model has no parameter for. "
                f"Recode it as one of {listing(factor.levels)}."
            )
    return (
        f"Term {variable.name!r} is {values[cell]} for {place}. Correct the value, mark the alternative "
        "unavailable, or guard the term, as in where(x > 0, log(x), 0)."
    )
