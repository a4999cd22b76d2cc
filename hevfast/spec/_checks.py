"""What a design meets in the data: values that it cannot use, and guesses on which its numbers rest."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hevfast._errors import DataError, listing, show
from hevfast._limits import MAX_PARAMETERS
from hevfast.data._choice_data import Sample
from hevfast.data._meaning import (
    are_measurements,
    category_doubts,
    comparison_doubts,
    levels_in_table,
    reading_doubts,
    transfer_doubts,
)
from hevfast.data._table import Grid, Table
from hevfast.expressions import Expression, Labels
from hevfast.expressions._values import is_missing, spelling, without_gaps
from hevfast.spec._coding import Unasked
from hevfast.spec._design import EVERY, Design
from hevfast.spec._tape import Tape, evaluate
from hevfast.spec._variable import Dummy, Reader, Variable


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


def undefined_term(table: Table, design: Design, x: np.ndarray, with_slopes: bool = False) -> str | None:
    """The start of a sentence on the first non-linear term that is not finite at these parameters, if there is one.

    `with_slopes` also asks for its derivatives. Since 0 times anything is 0, coefficients of 0 then count as 1.
    """
    probe = np.where([parameter.in_utility for parameter in design.parameters] & (x == 0), 1.0, x)
    for term in design.nonlinear:
        tape, functions = Tape(), [(f"Term {term.name!r}", term.steps, x)]
        for k, slope in tape.gradient(tape.load(term.steps)).items() if with_slopes else ():
            subject = f"The derivative of term {term.name!r} in {design.parameters[k].name!r}"
            functions.append((subject, tape.extract(slope), probe))
        for (subject, steps, point), grid in itertools.product(functions, table.scan()):
            values = grid.full(evaluate(steps, point.__getitem__, Reader(grid.values)))
            needed = grid.mask() & (
                True if term.reader in (EVERY, None) else grid.alternatives() == term.reader
            )
            if (bad := needed & ~np.isfinite(values)).any():
                named = (f"{design.parameters[k].name} = {x[k]:g}" for k in term.parameters)
                place = _place(table, grid, bad, term.reader is not None)
                return f"{subject} is {values[bad][0]} for {place}, at {', '.join(named) or 'any values'}."
    return None


def without_missing(table: Table, designs: Iterable[Design]) -> Table:
    """The table less the cases that lack a value that the designs need, with a note of how many."""
    missing = _find_faults(table, designs).missing
    if not missing:
        return table
    incomplete = np.logical_or.reduce(list(missing.values()))
    kept = table.take(np.flatnonzero(~incomplete))
    return kept.noting("case", "dropped for missing values in the model's columns", int(incomplete.sum()))


def usable_cases(table: Table, designs: Iterable[Design]) -> np.ndarray:
    """Whether each case has a finite value for every term that it needs."""
    usable, needs = np.ones(table.n_cases, bool), _needed_by(table, designs)
    for grid in table.scan():
        for _, bad, _ in _bad_cells(grid, Reader(grid.values), needs):
            usable[grid.span] &= ~bad.any(axis=1)
    return usable


def data_doubts(
    data: Sample, designs: Sequence[Design], fitted: bool = False, original: Sample | None = None
) -> tuple[str, ...]:
    """A sentence on each guess that these designs depend on, with the option that settles it.

    If they were `fitted` to other data, the `original`, their categories are settled, and `data` may lack a label.
    """
    factors = [factor for design in designs for entry in design.inputs for factor in entry.variable.factors]
    numbers = list(dict.fromkeys(factor for factor in factors if isinstance(factor, Expression)))
    categories = {
        (x.expression, isinstance(x.levels, Unasked)): x.levels for x in factors if isinstance(x, Dummy)
    }
    expressions = [*numbers, *(expression for expression, _ in categories)]
    parts, layout = data.parts, data.layout
    doubts = [*data.doubts, *reading_doubts(parts, expressions)]
    if fitted:
        doubts += transfer_doubts(parts, layout, expressions, None if original is None else original.parts)
    else:
        doubts += comparison_doubts(parts, layout, expressions)
        doubts += _measurement_doubts(
            data.first(_levels_by_column, [x for x in numbers if x.column is not None])
        )
        for (expression, unasked), levels in categories.items():
            doubts += category_doubts(expression.column or expression.text, levels, layout, not unasked)
        doubts += _truth_doubts(factors)
    return tuple(dict.fromkeys(doubts))


@dataclass
class _Faults:
    """By column, the cases that lack a value that is needed; and a message on the first fault of each sort."""

    missing: dict[str, np.ndarray] = field(default_factory=dict)
    first_missing: str | None = None
    first_other: str | None = None


def _find_faults(table: Table, designs: Iterable[Design]) -> _Faults:
    faults = _Faults()
    needs = _needed_by(table, designs)
    for grid in table.scan():
        read = Reader(grid.values)
        for variable, bad, values in _bad_cells(grid, read, needs):
            unexplained = bad
            for name in variable.columns:
                gaps = bad & is_missing(without_gaps(read.column(name)))
                if gaps.any():
                    cases = faults.missing.setdefault(name, np.zeros(table.n_cases, bool))
                    cases[grid.span] |= gaps.any(axis=1)
                    faults.first_missing = faults.first_missing or (
                        f"The first is in term {variable.name!r}, for {_place(table, grid, gaps)}."
                    )
                    unexplained = unexplained & ~gaps
            if faults.first_other is None and unexplained.any():
                faults.first_other = _explain_value(table, grid, read, variable, unexplained, values)
    return faults


def _needed_by(table: Table, designs: Iterable[Design]) -> dict[Variable, np.ndarray]:
    """For each variable, the alternatives whose availability makes it needed."""
    needs: dict[Variable, np.ndarray] = {}
    for design in designs:
        for _, index, variable in design.inputs:
            marks = needs.setdefault(variable, np.zeros(len(table.alternatives), bool))
            marks[slice(None) if index == EVERY or index >= len(design.alternatives) else index] = True
    return needs


def _bad_cells(
    grid: Grid, read: Reader, needs: dict[Variable, np.ndarray]
) -> Iterator[tuple[Variable, np.ndarray, np.ndarray]]:
    """Each variable that is not all finite, the cells that need it where it is not, and its values."""
    for variable, marks in needs.items():
        values = read(variable)
        finite = np.isfinite(values)
        if not finite.all():
            yield variable, ~finite & grid.mask() & marks[grid.alternatives()], grid.full(values)


def _place(table: Table, grid: Grid, cells: np.ndarray, with_alternative: bool = True) -> str:
    row, slot = np.argwhere(cells)[0]
    alternative = table.alternatives[grid.alternatives()[row, slot]]
    return f"case {table.case_name(grid.case(row))}" + f", alternative {show(alternative)}" * with_alternative


def _explain_value(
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


def _levels_by_column(table: Table, columns: Sequence[Expression]) -> dict[str, tuple[Any, ...]]:
    return {column.text: levels_in_table(table, column) or () for column in columns}


def _measurement_doubts(columns: dict[str, tuple[Any, ...]]) -> Iterator[str]:
    for name, levels in columns.items():
        if len(levels) <= MAX_PARAMETERS and are_measurements(levels):
            yield (
                f"{name!r} holds many numbers as text, such as {levels[0]!r}, and is taken for a quantity. "
                f"Convert it to numbers to confirm that, or write C({name}) for a dummy for each value."
            )


def _truth_doubts(factors: Sequence[Expression | Dummy]) -> Iterator[str]:
    """True and false as text give another model than booleans do only where neither is left out as the base."""
    kept: dict[Expression, set[str]] = {}
    for factor in factors:
        if isinstance(factor, Dummy) and isinstance(factor.levels, Unasked) and len(factor.levels) == 2:
            kept.setdefault(factor.expression, set()).add(spelling(factor.level))
    for expression, levels in kept.items():
        if levels == {"true", "false"}:
            yield (
                f"{expression.text!r} holds true and false as labels, so each gets a coefficient, where booleans "
                f"would get one. Write I({expression.text} * 1) for one, or C({expression.text}) for two."
            )
