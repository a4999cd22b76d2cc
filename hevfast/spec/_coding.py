"""What a model learns from the data before it has parameters: the alternatives, and each category's levels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hevfast._errors import SpecificationError, show, suggest
from hevfast._limits import MAX_PARAMETERS
from hevfast.data._choice_data import Sample
from hevfast.data._keys import as_level, level_positions, sort_labels
from hevfast.data._meaning import are_measurements, levels_in_table
from hevfast.data._table import Table
from hevfast.expressions import Expression, Labels
from hevfast.expressions._values import spelling


class Unasked(tuple[Any, ...]):
    """The levels of a column that is a category by its type alone, with no C() to say so."""


@dataclass(frozen=True)
class Coding:
    """Stored with a fit, so that other data is coded in the same way.

    Attributes
    ----------
    levels
        By factor: `region` for text, `C(region)` where a category was asked for.
    dropped
        Alternatives that the data once had. A model may still mention them.
    data
        Where levels are learnt from; None once they are settled.
    """

    alternatives: tuple[Any, ...]
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    dropped: tuple[Any, ...] = ()
    data: Sample | None = field(default=None, compare=False, repr=False)

    @classmethod
    def learning_from(cls, data: Sample) -> Coding:
        present = set(data.alternatives)
        dropped = tuple(label for label in data.layout.listed if label not in present)
        return cls(data.alternatives, dict(data.layout.levels), dropped, data)

    def settled(self) -> Coding:
        return replace(self, data=None)

    def levels_of(self, expression: Expression, categorical: bool) -> tuple[Any, ...] | None:
        """The levels of a category, or None for a number. Text is a category unasked."""
        name = expression.column or expression.text
        # The same column may be a number in one term and, under C(), a category in another.
        key = f"C({name})" if categorical else name
        data = None if key in self.levels else self.data
        if data is not None and (categorical or data.first(_is_category, expression)):
            levels = _merge_levels(name, data.parts.map(_levels_in, expression))
            self.levels[key] = levels if categorical else Unasked(levels)
        if categorical and key not in self.levels:
            raise SpecificationError(f"The fit has no levels for {key}.")
        return self.levels.get(key)

    def position(self, label: Any, role: str) -> int | None:
        """Where an alternative that a model names stands, or None if it was dropped from the data."""
        found = find_label(label, self.alternatives)
        if found is None and find_label(label, self.dropped) is None:
            raise SpecificationError(
                f"{role} names {show(label)}, which is not an alternative. {suggest(label, self.alternatives)}"
            )
        return found


def find_label(label: Any, labels: tuple[Any, ...]) -> int | None:
    """A label's position. Failing that, the position of one that is spelt alike: a model file's keys are text."""
    for among, wanted in ((labels, label), (map(str, labels), str(label))):
        try:
            return tuple(among).index(wanted)
        except ValueError:
            continue
    position = int(level_positions((label,), tuple(labels))[0]) if isinstance(label, str | int) else -1
    return position if position >= 0 else None


def _is_category(table: Table, expression: Expression) -> bool:
    levels = levels_in_table(table, expression)
    return levels is not None and not are_measurements(levels)


def _levels_in(table: Table, expression: Expression) -> tuple[set[Any], tuple[Any, ...]]:
    """The levels that count in the likelihood, and the column's own order if it has one."""
    found: set[Any] = set()
    order: tuple[Any, ...] = ()
    for grid in table.scan():
        value = expression.evaluate(grid.values)
        counted = grid.mask()
        if table.frequency is not None:
            counted = counted & (table.frequency[grid.span, None] > 0)
        if isinstance(value, Labels):
            order = value.levels
            found.update(order[code] for code in np.unique(grid.full(value.codes)[counted]) if code >= 0)
        else:
            numbers = np.unique(grid.full(value)[counted])
            found.update(as_level(number) for number in numbers[np.isfinite(numbers)].tolist())
        if len(found) > MAX_PARAMETERS:
            break
    return found, order


def _merge_levels(name: str, parts: Iterable[tuple[set[Any], tuple[Any, ...]]]) -> tuple[Any, ...]:
    found: set[Any] = set()
    longest: tuple[Any, ...] = ()
    for levels, order in parts:
        found |= levels
        longest = max(longest, order, key=len)
    if len(found) > MAX_PARAMETERS:
        raise SpecificationError(
            f"{name!r} has more than {MAX_PARAMETERS:,} levels, and each would get a parameter. "
            "If it is an id, leave it out; if it is a number stored as text, convert it; else merge its levels."
        )
    words = [level for level in found if isinstance(level, str)]
    if len(set(map(spelling, words))) < len(words):
        # Yes and YES are one level, spelt as the file reader spells it.
        return tuple(sort_labels({spelling(x) if isinstance(x, str) else x for x in found}))
    if found <= set(longest):
        return tuple(level for level in longest if level in found)
    return tuple(sort_labels(found))
