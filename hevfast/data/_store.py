"""A table's columns by name, and the columns that are made from others when they are read."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hevfast._errors import DataError
from hevfast._limits import MAX_COLUMN_DEPTH
from hevfast.data._columns import (
    ByAlternative,
    ByCase,
    ByRow,
    Cells,
    Column,
    Given,
    Unusable,
    common_levels,
    rearrange,
)
from hevfast.data._keys import sort_labels
from hevfast.data._source import find_name, no_such_column
from hevfast.expressions import Expression, Labels, Value


class Derived(Column):
    """A column made from others."""

    def at(self, cells: Cells) -> Value:
        if cells.memo is None:
            return self._derive(replace(cells, memo={}))
        if id(self) not in cells.memo:
            cells.memo[id(self)] = self._derive(cells)
        return cells.memo[id(self)]

    @cached_property
    def depth(self) -> int:
        return 1 + max(map(_depth, self._parents()), default=0)

    @abstractmethod
    def _derive(self, cells: Cells) -> Value: ...

    @abstractmethod
    def _parents(self) -> Iterable[Column | None]: ...


def _depth(column: Column | None) -> int:
    return column.depth if isinstance(column, Derived) else 0


@dataclass(frozen=True, eq=False)
class Renumbered(Derived):
    """A column made when alternative j was numbered `earlier[j]`."""

    column: Column
    earlier: np.ndarray

    def _derive(self, cells: Cells) -> Value:
        assert cells.memo is not None
        codes = self.earlier[cells.alternatives(len(self.earlier))]
        return self.column.at(replace(cells, codes=codes, memo=cells.memo.setdefault(id(self.earlier), {})))

    def _parents(self) -> Iterable[Column | None]:
        return (self.column,)


def _renumber(column: Column, earlier: np.ndarray) -> Column:
    if isinstance(column, Renumbered):
        return Renumbered(column.column, column.earlier[earlier])
    return column if isinstance(column, ByCase | ByRow | Unusable) else Renumbered(column, earlier)


@dataclass(frozen=True, eq=False)
class Computed(Derived):
    expression: Expression
    inputs: Mapping[str, Column]

    def _derive(self, cells: Cells) -> Value:
        values = {name: column.at(cells) for name, column in self.inputs.items()}
        return rearrange(self.expression.evaluate(values.__getitem__), np.atleast_2d)

    def _parents(self) -> Iterable[Column | None]:
        return self.inputs.values()


@dataclass(frozen=True, eq=False)
class Patched(Derived):
    """`new` for the alternatives marked in `mask`, and `old` for the rest: zero, if it is None."""

    name: str
    mask: np.ndarray
    new: Column
    old: Column | None

    def _derive(self, cells: Cells) -> Value:
        new = self.new.at(cells)
        old = (
            np.full((1, 1), np.nan if isinstance(new, Labels) else 0.0)
            if self.old is None
            else self.old.at(cells)
        )
        arrays, levels = common_levels(self.name, [old, new])
        mixed = np.where(self.mask[cells.alternatives(len(self.mask))], arrays[1], arrays[0])
        return mixed if levels is None else Labels(mixed, levels)

    def _parents(self) -> Iterable[Column | None]:
        return (self.new, self.old)


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns by name. `alt` and `choice` are the names of those two, if they are among them."""

    by_name: Mapping[str, Column] = field(default_factory=dict)
    loose: bool = False
    alt: str | None = None
    choice: str | None = None

    def find(self, name: str) -> str | None:
        return find_name(name, self.by_name, self.loose)

    def __getitem__(self, name: str) -> Column:
        found = self.find(name)
        if found is None:
            raise no_such_column(name, self.by_name)
        return self.by_name[found]

    def with_column(self, name: str, column: Column) -> Columns:
        if _depth(column) > MAX_COLUMN_DEPTH:
            raise DataError(
                f"Column {name!r} rests on too many earlier changes. Make them in one expression, "
                "pass a list as alt=, or change the frame itself."
            )
        return replace(self, by_name={**self.by_name, self.find(name) or name: column})

    def compute(self, expression: Expression) -> Column:
        return Computed(expression, {name: self[name] for name in expression.columns})

    def renumbered(self, earlier: np.ndarray, alternatives: Sequence) -> Columns:
        by_name = {name: _renumber(column, earlier) for name, column in self.by_name.items()}
        if self.alt is not None:
            by_name[self.alt] = label_column(alternatives)
        return replace(self, by_name=by_name)


def label_column(alternatives: Sequence) -> Column:
    """The column whose value is the alternative's own label."""
    if all(isinstance(label, int | float) for label in alternatives):
        return ByAlternative(Given(np.array(alternatives)))
    levels = sort_labels(alternatives)
    position = {level: i for i, level in enumerate(levels)}
    codes = np.array([position[label] for label in alternatives], np.int32)
    return ByAlternative(Given(Labels(codes, tuple(levels))))
