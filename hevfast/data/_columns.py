"""A table's columns by name. Each lays itself out over a block of cases and alternatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hevfast._errors import DataError
from hevfast._limits import MAX_COLUMN_DEPTH
from hevfast.data._keys import code_table, sort_labels
from hevfast.data._source import Source, find_name, no_such_column
from hevfast.expressions import Expression, Labels, Value
from hevfast.expressions._values import as_float, spelled_numbers

Selection = slice | np.ndarray
Fetch = Callable[[], Value]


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


@dataclass(frozen=True)
class Cells:
    """Where a block of n cases by S slots lies in the user's tables.

    Attributes
    ----------
    cases
        The n cases, as rows of a table that has a row per case.
    codes
        The alternative in each slot, (n, S) or (1, S), or None if slot j is alternative j.
    rows
        For ragged long data, each cell's row, (n, S).
    memo
        While a derived column is being worked out, what is known so far. Without it, a column
        that is changed k times would be read 2 ** k times.
    """

    cases: Selection
    codes: np.ndarray | None = None
    rows: np.ndarray | None = None
    memo: dict[int, Any] | None = None

    def alternatives(self, count: int) -> np.ndarray:
        return np.arange(count)[None, :] if self.codes is None else self.codes


class Column(ABC):
    """A value for each case and alternative."""

    @abstractmethod
    def at(self, cells: Cells) -> Value:
        """The values, shaped (n, S), or with 1 for an axis along which they cannot change."""

    def _parents(self) -> Iterable[Column | None]:
        return ()

    def origins(self) -> list[Stored]:
        """The columns of the user's frames that it is made from."""
        fetches = (getattr(column, "fetch", None) for column in with_ancestors([self]))
        return [fetch for fetch in fetches if isinstance(fetch, Stored)]


@dataclass(frozen=True, eq=False)
class Stored:
    """A column of the user's frame, converted on first use."""

    source: Source
    name: str

    def __call__(self) -> Value:
        return self.source.values(self.name)


@dataclass(frozen=True, eq=False)
class Given:
    """A column that is already an array."""

    value: Value

    def __call__(self) -> Value:
        return self.value


@dataclass(frozen=True, eq=False)
class ByCase(Column):
    fetch: Fetch

    def at(self, cells: Cells) -> Value:
        return rearrange(self.fetch(), lambda array: array[cells.cases][:, None])


@dataclass(frozen=True, eq=False)
class ByAlternative(Column):
    fetch: Fetch

    def at(self, cells: Cells) -> Value:
        return rearrange(self.fetch(), lambda array: array[cells.alternatives(len(array))])


@dataclass(frozen=True, eq=False)
class ByRow(Column):
    """A column of ragged long data."""

    fetch: Fetch

    def at(self, cells: Cells) -> Value:
        rows = cells.rows
        assert rows is not None
        return rearrange(self.fetch(), lambda array: _gather(array, rows))


@dataclass(frozen=True, eq=False)
class Rectangular(Column):
    """A column of long data in which every case has the same `stride` rows in the same order."""

    fetch: Fetch
    stride: int

    def at(self, cells: Cells) -> Value:
        return rearrange(self.fetch(), lambda a: pick(a.reshape(-1, self.stride), cells.cases, cells.codes))


@dataclass(frozen=True, eq=False)
class Pair(Column):
    """A matrix. `rows` gives each case's row in it, and `columns` each alternative's column."""

    matrix: np.ndarray
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None

    def at(self, cells: Cells) -> Value:
        codes = cells.codes if self.columns is None else self.columns[cells.alternatives(len(self.columns))]
        return pick(self.matrix, cells.cases if self.rows is None else self.rows[cells.cases], codes)


@dataclass(frozen=True, eq=False)
class Stacked(Column):
    """An attribute of wide data: a case-level column for each alternative, or None for zero."""

    name: str
    members: tuple[Column | None, ...]

    def at(self, cells: Cells) -> Value:
        # The column of an alternative that has since been dropped need not exist.
        given = {
            j: member
            for j, member in enumerate(self.members)
            if member is not None
            and (not isinstance(member, Unusable) or j in cells.alternatives(len(self.members)))
        }
        if not given:
            return np.zeros((1, 1))
        arrays, levels = common_levels(self.name, [member.at(cells) for member in given.values()])
        matrix = np.zeros((len(arrays[0]), len(self.members)), np.result_type(*{a.dtype for a in arrays}))
        if levels is not None:
            matrix[:] = -1
        for j, array in zip(given, arrays, strict=True):
            matrix[:, j] = array[:, 0]
        matrix = pick(matrix, slice(None), cells.codes)
        return matrix if levels is None else Labels(matrix, levels)

    def _parents(self) -> Iterable[Column | None]:
        return self.members


@dataclass(frozen=True, eq=False)
class Unusable(Column):
    """A name that is an error to use, and no trouble otherwise."""

    reason: str

    def at(self, cells: Cells) -> Value:
        raise DataError(self.reason)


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


def with_ancestors(columns: Iterable[Column]) -> Iterator[Column]:
    """Some columns, and all that they are made from, once each."""
    seen = {id(column): column for column in columns}
    stack = list(seen.values())
    while stack:
        column = stack.pop()
        yield column
        fresh = {id(x): x for x in column._parents() if x is not None and id(x) not in seen}
        seen.update(fresh)
        stack.extend(fresh.values())


def read_ahead(columns: Iterable[Column]) -> None:
    names: dict[Source, set[str]] = {}
    for stored in (stored for column in columns for stored in column.origins()):
        names.setdefault(stored.source, set()).add(stored.name)
    for source, own in names.items():
        source.read_ahead(own)


def arrays_behind(columns: Iterable[Column]) -> list[np.ndarray]:
    """The arrays, of the user's or converted from those, that some columns read. Not those never yet read."""
    arrays = []
    for column in with_ancestors(columns):
        if isinstance(column, Pair):
            arrays.append(column.matrix)
        elif isinstance(fetch := getattr(column, "fetch", None), Stored) and fetch.source.has_read(
            fetch.name
        ):
            arrays.append(numbers_of(fetch()))
    return arrays


def origins_of(columns: Iterable[Column]) -> np.ndarray | None:
    """If the columns differ between cases only through their rows in some matrices, the same in each: those rows."""
    rows = None
    for column in with_ancestors(columns):
        if isinstance(column, Pair) and column.rows is not None:
            if rows is not None and not np.array_equal(rows, column.rows):
                return None
            rows = column.rows
        elif not isinstance(column, Derived | ByAlternative):
            return None
    return rows


def label_column(alternatives: Sequence) -> Column:
    """The column whose value is the alternative's own label."""
    if all(issubclass(kind, int | float) for kind in set(map(type, alternatives))):
        return ByAlternative(Given(np.array(alternatives)))
    levels = sort_labels(alternatives)
    return ByAlternative(Given(Labels(code_table(alternatives, levels)[:-1], tuple(levels))))


def numbers_of(value: Value) -> np.ndarray:
    """The array inside a value: the numbers themselves, or the codes of labels."""
    return value.codes if isinstance(value, Labels) else value


def rearrange(value: Value, function: Callable[[np.ndarray], np.ndarray]) -> Value:
    return Labels(function(value.codes), value.levels) if isinstance(value, Labels) else function(value)


def common_levels(name: str, values: Sequence[Value]) -> tuple[list[np.ndarray], tuple | None]:
    """Arrays that can be mixed, and their shared levels if they are text."""
    texts = [value for value in values if isinstance(value, Labels)]
    if not texts:
        return [numbers_of(value) for value in values], None
    is_mixed = any(not isinstance(value, Labels) and not np.isnan(value).all() for value in values)
    if is_mixed and all(spelled_numbers(text.levels) is not None and text.codes.ndim for text in texts):
        return [as_float(value) for value in values], None
    levels = tuple(texts[0].levels)
    if any(not set(text.levels) <= set(levels) for text in texts):
        levels = tuple(sort_labels({level for text in texts for level in text.levels}))
    arrays = []
    for value in values:
        if isinstance(value, Labels):
            arrays.append(code_table(value.levels, levels)[value.codes])
        elif np.isnan(value).all():
            arrays.append(np.full(value.shape, -1, np.int32))
        else:
            raise DataError(f"Column {name!r} would hold text for some alternatives and numbers for others.")
    return arrays, levels


def pick(matrix: np.ndarray, cases: Selection, codes: np.ndarray | None) -> np.ndarray:
    """Cells of a matrix of cases by alternatives; a view where that is possible."""
    if codes is None:
        return matrix[cases] if isinstance(cases, slice) else _gather(matrix, cases)
    if codes.shape == (1, 1):
        return matrix[cases, codes[0, 0]][:, None]
    if isinstance(cases, slice):
        block = matrix[cases]
        return block.take(codes[0], axis=1) if len(codes) == 1 else along_rows(block, codes)
    return matrix[cases[:, None], codes]


def along_rows(matrix: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """`np.take_along_axis(matrix, slots, 1)`, by the quicker flat route where there is one."""
    if not (matrix.flags.c_contiguous and matrix.size):
        return np.take_along_axis(matrix, slots, 1)
    return matrix.reshape(-1).take(slots + np.arange(0, matrix.size, matrix.shape[1])[:, None])


def _gather(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    # `take` is the quicker, but would first copy the whole of a strided array.
    return array.take(rows, axis=0) if array.flags.c_contiguous else array[rows]


def _depth(column: Column | None) -> int:
    return column.depth if isinstance(column, Derived) else 0


def _renumber(column: Column, earlier: np.ndarray) -> Column:
    if isinstance(column, Renumbered):
        return Renumbered(column.column, column.earlier[earlier])
    return column if isinstance(column, ByCase | ByRow | Unusable) else Renumbered(column, earlier)
