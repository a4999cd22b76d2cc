"""The guesses about the data on which a model's numbers rest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from hevfast._limits import MAX_PARAMETERS
from hevfast.data._choice_data import ChoiceData
from hevfast.data._meaning import (
    are_measurements,
    category_doubts,
    comparison_doubts,
    levels_in_table,
    reading_doubts,
    transfer_doubts,
)
from hevfast.data._table import Table
from hevfast.expressions import Expression
from hevfast.expressions._values import spelling
from hevfast.spec._coding import Unasked
from hevfast.spec._design import Design
from hevfast.spec._variable import Dummy


def data_doubts(
    data: ChoiceData, designs: Sequence[Design], fitted: bool = False, original: ChoiceData | None = None
) -> tuple[str, ...]:
    """A sentence on each guess that these designs depend on, with the option that settles it.

    If they were `fitted` to other data, the `original`, their categories are settled, and `data` may lack a label.
    """
    factors = [factor for design in designs for entry in design.entries for factor in entry.variable.factors]
    numbers = list(dict.fromkeys(factor for factor in factors if isinstance(factor, Expression)))
    categories = {
        (x.expression, isinstance(x.levels, Unasked)): x.levels for x in factors if isinstance(x, Dummy)
    }
    expressions = [*numbers, *(expression for expression, _ in categories)]
    parts, layout = data._parts, data._layout
    doubts = [*data._doubts, *reading_doubts(parts, expressions)]
    if fitted:
        doubts += transfer_doubts(parts, layout, expressions, None if original is None else original._parts)
    else:
        doubts += comparison_doubts(parts, layout, expressions)
        doubts += _measurement_doubts(data._first(_levels_of, [x for x in numbers if x.column is not None]))
        for (expression, unasked), levels in categories.items():
            doubts += category_doubts(expression.column or expression.text, levels, layout, not unasked)
        doubts += _truth_doubts(factors)
    return tuple(dict.fromkeys(doubts))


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


def _levels_of(table: Table, columns: Sequence[Expression]) -> dict[str, tuple[Any, ...]]:
    return {column.text: levels_in_table(table, column) or () for column in columns}


def _measurement_doubts(columns: dict[str, tuple[Any, ...]]) -> Iterator[str]:
    for name, levels in columns.items():
        if len(levels) <= MAX_PARAMETERS and are_measurements(levels):
            yield (
                f"{name!r} holds many numbers as text, such as {levels[0]!r}, and is taken for a quantity. "
                f"Convert it to numbers to confirm that, or write C({name}) for a dummy for each value."
            )
