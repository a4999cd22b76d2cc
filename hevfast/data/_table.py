"""Choice data in memory, what it must satisfy, and the blocks of it that models read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, show
from hevfast.data._columns import (
    ByRow,
    Cells,
    Column,
    Columns,
    Selection,
    Unusable,
    along_rows,
    numbers_of,
    rearrange,
)
from hevfast.data._keys import Keys, count_of, factorize
from hevfast.data._sets import Sets, Slots, starts_of
from hevfast.expressions import Labels, Value

# Checks walk a table in blocks of about this many cells, so that their temporaries stay in cache.
_SCAN_CELLS = 1 << 16

# A noun to be counted, and the rest of its sentence. A remark that counts nothing has no noun.
Note = tuple[str, str]
# In place of a noun: the sentence is a guess about the data that can change a number, so a fit warns of it.
DOUBT = "?"


@dataclass(frozen=True, eq=False)
class Table:
    """Some whole cases: their choice sets, columns, choices and roles.

    Attributes
    ----------
    cases
        The label of each case, in order of first appearance.
    case_rows
        Each case's row among the cases that the columns were made for, or None if it is its own.
    weights, frequency
        float64 (n,), or None.
    notes
        What was dropped or assumed, with counts that add up across tables.
    full_sets
        Where `sets` is a sample of each case's alternatives, the sets that it was drawn from.
    """

    alternatives: tuple[Any, ...]
    cases: pd.Index
    sets: Sets
    store: Columns
    case_rows: np.ndarray | None = None
    choices: Choices | None = None
    weights: np.ndarray | None = None
    frequency: np.ndarray | None = None
    panel: Groups | None = None
    cluster: Groups | None = None
    notes: Mapping[Note, int] = field(default_factory=dict)
    full_sets: Sets | None = None
    _first_varying: dict[str, int | None] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_cases(self) -> int:
        return self.sets.n_cases

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.store.by_name)

    @property
    def width(self) -> int:
        """The size of the largest choice set."""
        return self.sets.width

    @property
    def is_compact(self) -> bool:
        """Whether a compact grid has fewer slots than there are alternatives."""
        return 2 * self.width <= len(self.alternatives)

    def case_name(self, case: int) -> str:
        """A case's label, for a message."""
        return show(self.cases[case : case + 1].tolist()[0])

    def grid(self, cases: Selection, compact: bool = False) -> Grid:
        """Some cases as a block. If `compact`, it has only `width` slots where that halves it."""
        return Grid(self, cases, self.sets.block(cases, compact and self.is_compact))

    def widened(self, values: np.ndarray, absent: float = 0.0) -> np.ndarray:
        """Values on the compact grid of all cases, with a column for each alternative."""
        if not self.is_compact:
            return values
        grid, wide = (
            self.grid(slice(0, self.n_cases), True),
            np.full((self.n_cases, len(self.alternatives)), absent),
        )
        cells = np.nonzero(grid.mask())
        wide[cells[0], grid.alternatives()[cells]] = values[cells]
        return wide

    def scan(self) -> Iterator[Grid]:
        """All cases in small consecutive blocks, in whichever form is cheapest."""
        step = max(1, _SCAN_CELLS // max(1, self.sets.own_width))
        for start in range(0, self.n_cases, step):
            cases = slice(start, min(start + step, self.n_cases))
            yield Grid(self, cases, self.sets.own_block(cases))

    def is_text(self, name: str) -> bool:
        return isinstance(self.grid(slice(0, 1), compact=True).values(name), Labels)

    def varies_within_case(self, name: str) -> bool:
        """Whether some case has two available alternatives that differ in this column."""
        return self.first_varying(name) is not None

    def first_varying(self, name: str) -> int | None:
        if name not in self._first_varying:
            self._first_varying[name] = self._find_varying(self.store[name])
        return self._first_varying[name]

    def _find_varying(self, column: Column) -> int | None:
        for grid in self.scan():
            array = numbers_of(column.at(grid.cells))
            if array.shape[1] == 1 and grid.shape[1] > 1:
                return None
            case = grid.first_varying(array)
            if case is not None:
                return grid.case(case)
        return None

    def per_case(self, name: str, column: Column) -> np.ndarray:
        """The one number that each case has in a column."""
        blocks = []
        for grid in self.scan():
            array = numbers_of(column.at(grid.cells))
            case = grid.first_varying(array)
            if case is not None:
                raise self.not_case_level(name, grid.case(case))
            blocks.append(grid.first_of(array)[:, 0])
        return np.concatenate(blocks) if blocks else np.empty(0, np.intp)

    def not_case_level(self, name: str, case: int) -> DataError:
        return DataError(
            f"Column {name!r} must have one value for each case, "
            f"but differs between the alternatives of case {self.case_name(case)}."
        )

    def take(self, cases: np.ndarray) -> Table:
        """The cases at these positions, which may repeat."""
        taken = replace(
            self,
            cases=self.cases.take(cases),
            sets=self.sets.take(cases),
            full_sets=None if self.full_sets is None else self.full_sets.take(cases),
            case_rows=_positions(cases, self.n_cases) if self.case_rows is None else self.case_rows[cases],
            choices=None if self.choices is None else self.choices.take(cases),
            weights=None if self.weights is None else self.weights[cases],
            frequency=None if self.frequency is None else self.frequency[cases],
            panel=None if self.panel is None else self.panel.take(cases),
            cluster=None if self.cluster is None else self.cluster.take(cases),
        )
        taken._first_varying.update(
            (name, None) for name, case in self._first_varying.items() if case is None
        )
        return taken

    def with_choices(self, chosen: np.ndarray, counts: np.ndarray | None = None) -> Table:
        """The same cases with other choices, each of which has its case's weight."""
        chosen = np.ascontiguousarray(chosen, np.int32)
        counts = None if counts is None else np.ascontiguousarray(counts, np.float64)
        weights = None if self.weights is None else np.repeat(self.weights[:, None], chosen.shape[1], axis=1)
        store = self.store
        if store.choice is not None:
            reason = f"Column {store.choice!r} is out of date: to_frame() has the simulated choices."
            store = store.with_column(store.choice, Unusable(reason))
        return replace(self, choices=Choices(chosen, counts, weights), store=store)

    def with_alternatives(self, alternatives: Sequence[Any], earlier: np.ndarray) -> Table:
        """A table whose alternative j copies `earlier[j]`, or is never available where that is -1.

        Every chosen alternative must survive. Its choices go to its first copy.
        """
        if tuple(alternatives) == self.alternatives and (earlier == np.arange(len(earlier))).all():
            return self
        choices = self.choices
        if choices is not None:
            now = np.zeros(len(self.alternatives) + 1, np.int32)
            for position in reversed(range(len(earlier))):
                now[earlier[position]] = position
            choices = replace(choices, chosen=now[choices.chosen])
        return replace(
            self,
            alternatives=tuple(alternatives),
            sets=self.sets.renumber(earlier),
            full_sets=None if self.full_sets is None else self.full_sets.renumber(earlier),
            store=self.store.renumbered(np.maximum(earlier, 0), alternatives),
            choices=choices,
        )

    def noting(self, noun: str, rest: str, count: int = 1) -> Table:
        return self.with_notes({(noun, rest): int(count)}) if count else self

    def with_notes(self, notes: Mapping[Note, int]) -> Table:
        added = {note: self.notes.get(note, 0) + count for note, count in notes.items()}
        return replace(self, notes={**self.notes, **added})


class Grid:
    """A block of n cases by S slots.

    Attributes
    ----------
    available
        bool (n, S), or None if every slot is.
    codes
        The alternative in each slot, (n, S), or None if slot j is alternative j.
    offset
        The correction to utility for sampled alternatives, (n, S), or None.
    """

    def __init__(self, table: Table, cases: Selection, block: Slots) -> None:
        self._table = table
        self._cases = cases
        self.available, self.codes, self.offset = block.available, block.codes, block.offset
        rows = None if block.rows is None else block.rows.astype(np.intp, copy=False)
        case_rows = cases if table.case_rows is None else _as_slice(table.case_rows[cases])
        self.cells = Cells(case_rows, block.codes, rows)
        n_cases = len(range(table.n_cases)[cases]) if isinstance(cases, slice) else len(cases)
        self.shape = (n_cases, len(table.alternatives) if block.codes is None else block.codes.shape[1])
        self._first_slots: np.ndarray | None = None

    @property
    def span(self) -> slice:
        """The cases of a block that `Table.scan` gave."""
        assert isinstance(self._cases, slice)
        return self._cases

    def case(self, row: int) -> int:
        """The position in the table of one of this block's cases."""
        cases = self._cases
        return range(self._table.n_cases)[cases][row] if isinstance(cases, slice) else int(cases[row])

    def values(self, name: str) -> Value:
        """A column as (n, S); (n, 1) if it is known to be case-level, (1, S) if alternative-level.

        The entries of unavailable alternatives are arbitrary. The result may be a view of the
        user's frame, and must not be written to.
        """
        value = self._table.store[name].at(self.cells)
        if numbers_of(value).shape == (1, 1):
            return rearrange(value, lambda array: np.broadcast_to(array, (self.shape[0], 1)))
        return value

    def by_row(self, name: str) -> np.ndarray | None:
        """The frame's whole column, if it holds doubles and `cells.rows` points into it."""
        column = self._table.store[name]
        values = column.fetch() if isinstance(column, ByRow) else None
        usable = isinstance(values, np.ndarray) and values.dtype == np.float64 and values.flags.aligned
        return values if usable else None  # type: ignore[return-value]

    def case_values(self, name: str) -> Value:
        """A column that has one value for each case, as (n, 1)."""
        case = self._table.first_varying(name)
        if case is not None:
            raise self._table.not_case_level(name, case)
        codes = np.zeros((1, 1), np.intp) if self.available is None else self._first_available()
        cells = Cells(
            self.cells.cases,
            codes if self.codes is None else self.first_of(self.codes),
            None if self.cells.rows is None else self.first_of(self.cells.rows),
        )
        value = self._table.store[name].at(cells)
        return rearrange(
            value, lambda a: a if len(a) == self.shape[0] else np.repeat(a, self.shape[0], axis=0)
        )

    def full(self, array: np.ndarray) -> np.ndarray:
        """A read-only (n, S) view of an array that broadcasts to it."""
        return np.broadcast_to(array, self.shape)

    def mask(self) -> np.ndarray:
        """`available`, as an array in any case."""
        return np.ones(self.shape, bool) if self.available is None else self.available

    def alternatives(self) -> np.ndarray:
        """`codes`, as an (n, S) array in any case."""
        return self.full(self.cells.alternatives(self.shape[1]))

    def _first_available(self) -> np.ndarray:
        if self._first_slots is None:
            self._first_slots = self.mask().argmax(axis=1)[:, None]
        return self._first_slots

    def first_of(self, array: np.ndarray) -> np.ndarray:
        """Each case's value at its first available alternative, as (n, 1)."""
        if self.available is None or array.shape[1] == 1:
            return self.full(array)[:, :1]
        return along_rows(self.full(array), self._first_available())

    def first_varying(self, array: np.ndarray) -> int | None:
        """The first case whose available alternatives differ. Missing values equal each other."""
        width = array.shape[1]
        if width == 1 or not array.size:
            return None
        if self.available is None:
            # One flat comparison of neighbours is several times quicker than one along the short axis.
            flat = array.reshape(-1)
            changes = flat[1:] != flat[:-1]
            changes[width - 1 :: width] = False
            if not changes.any():
                return None
        first = self.first_of(array)
        differs = (array != first) & self.mask()
        if array.dtype.kind == "f" and differs.any():
            differs &= ~(np.isnan(array) & np.isnan(first))
        return int(differs.argmax()) // width if differs.any() else None


@dataclass(frozen=True, eq=False)
class Choices:
    """The choices of n cases.

    Attributes
    ----------
    chosen
        Positions of alternatives, int32 (n, R). Spare slots repeat the first, with a count of 0.
    counts
        How often each was chosen, (n, R), or None if every case makes one choice and R is 1.
    weights
        The sampling weight of each choice, (n, R), or None.
    """

    chosen: np.ndarray
    counts: np.ndarray | None = None
    weights: np.ndarray | None = None

    def take(self, cases: np.ndarray) -> Choices:
        counts, weights = (None if array is None else array[cases] for array in (self.counts, self.weights))
        return Choices(self.chosen[cases], counts, weights)

    def tally(self) -> np.ndarray:
        """`counts`, with ones in place of None."""
        return np.ones(self.chosen.shape) if self.counts is None else self.counts

    def case_weights(self) -> np.ndarray | None:
        """The mean weight of each case's choices."""
        if self.weights is None or self.counts is None:
            return None if self.weights is None else self.weights[:, 0]
        return (self.weights * self.counts).sum(axis=1) / self.counts.sum(axis=1)

    def keep(self, slots: np.ndarray) -> Choices:
        """Only the marked choices, of which every case has at least one."""
        cases, _ = where = np.nonzero(slots)
        weights = None if self.weights is None else self.weights[where]
        return pack_choices(len(slots), cases, self.chosen[where], self.tally()[where], weights)


@dataclass(frozen=True, eq=False)
class Groups:
    """The person or cluster of each case: `codes` run from 0 without gaps, and point into `labels`."""

    codes: np.ndarray
    labels: pd.Index

    def take(self, cases: np.ndarray) -> Groups:
        codes, kept = factorize(self.codes[cases])
        return Groups(codes, self.labels.take(kept))


def _positions(cases: np.ndarray, n_cases: int) -> np.ndarray:
    return np.where(cases < 0, cases + n_cases, cases).astype(np.intp, copy=False)


def _as_slice(rows: np.ndarray) -> Selection:
    """Consecutive rows as a slice, so that columns are read in place."""
    is_run = len(rows) > 2 and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows


def pack_choices(
    n_cases: int, cases: np.ndarray, chosen: np.ndarray, counts: np.ndarray, weights: np.ndarray | None = None
) -> Choices:
    """Choices from a list of them, in which every case appears."""
    if len(cases) == n_cases:
        slots: np.ndarray | int = 0
        width = 1
    else:
        order = np.lexsort((chosen, cases))
        sizes = np.bincount(cases, minlength=n_cases)
        slots = np.empty(len(cases), np.intp)
        slots[order] = np.arange(len(cases)) - np.repeat(starts_of(sizes)[:-1], sizes)
        width = int(sizes.max())

    def spread(values: np.ndarray, dtype: type) -> np.ndarray:
        matrix: np.ndarray = np.zeros((n_cases, width), dtype)
        matrix[cases, slots] = values
        return matrix

    packed = spread(chosen, np.int32)
    packed_weights = None if weights is None else spread(weights, np.float64)
    if width == 1 and (counts == 1).all():
        return Choices(packed, None, packed_weights)
    packed_counts = spread(counts, np.float64)
    used = packed_counts > 0
    if packed_weights is not None:
        packed_weights = np.where(used, packed_weights, packed_weights[:, :1])
    return Choices(np.where(used, packed, packed[:, :1]), packed_counts, packed_weights)


def with_roles(table: Table, names: Mapping[str, str], roles: Mapping[str, Keys]) -> Table:
    """The table with its weights, frequencies, people and clusters, given one value for each case."""
    if not roles:
        return table
    changes: dict[str, Any] = {}
    for role, keys in roles.items():
        if role in ("panel", "cluster"):
            codes, found = factorize(keys.array)
            changes[role] = Groups(codes, keys.labels(found))
        else:
            what = "Weights" if role == "weights" else "Frequencies"
            check_amounts(what, names[role], keys.array, role == "frequency", table.case_name)
            changes[role] = keys.array.astype(np.float64)
    if "weights" in changes and table.choices is not None:
        weights = np.repeat(changes["weights"][:, None], table.choices.chosen.shape[1], axis=1)
        changes["choices"] = replace(table.choices, weights=weights)
    return replace(table, **changes)


def has_weight(table: Table) -> bool:
    """Whether some case counts for anything."""
    amounts = [array > 0 for array in (table.weights, table.frequency) if array is not None]
    return bool(np.logical_and.reduce(amounts).any()) if amounts else table.n_cases > 0


def check_chosen_available(table: Table) -> None:
    if table.choices is None:
        return
    available = table.sets.contain(table.choices.chosen)
    if available is not None and not available.all():
        faults = np.asarray(~available.all(axis=1))
        case = int(faults.argmax())
        alternative = table.alternatives[table.choices.chosen[case, available[case].argmin()]]
        raise DataError(
            f"Case {table.case_name(case)} chose {show(alternative)}, "
            f"which is unavailable to it.{in_all(count_of(faults))} "
            "Correct the availability or the choice, or leave such cases out with where=."
        )


def check_something_available(table: Table) -> None:
    if table.sets.has_empty():
        empty = table.sets.sizes == 0
        raise DataError(
            f"Case {table.case_name(int(empty.argmax()))} has no available alternative.{in_all(count_of(empty))} "
            "Correct the availability, or leave such cases out with where=."
        )


def check_amounts(what: str, name: str, amounts: np.ndarray, whole: bool, case: Callable[[int], str]) -> None:
    """Refuse negative and infinite amounts, and fractions if they must be `whole`."""
    faults = amounts < 0
    if amounts.dtype.kind == "f":
        faults |= ~np.isfinite(amounts)
        if whole:
            faults |= amounts != np.floor(amounts)
    if faults.any():
        first = int(faults.argmax())
        rule = "whole numbers from 0 up" if whole else "finite and not negative"
        hint = " Fractions belong in weights=." if whole and 0 < amounts[first] < np.inf else ""
        raise DataError(
            f"{what} must be {rule}, but column {name!r} has {show(amounts[first])} for case "
            f"{case(first)}.{hint}"
        )


def in_all(count: int) -> str:
    """A sentence that counts the cases with a fault, if there is more than the one named."""
    return f" In all, {count:,} cases are like this." if count > 1 else ""


def counted_choices(table: Table) -> Choices:
    """The table's choices, with each count multiplied by its case's frequency."""
    if table.choices is None:
        raise DataError("The data has no choices. Name their column with choice= when you build it.")
    if table.frequency is None:
        return table.choices
    return replace(table.choices, counts=table.choices.tally() * table.frequency[:, None])


def chosen_amounts(table: Table) -> np.ndarray:
    """Each of `choices.chosen` times its count, its weight and its case's frequency."""
    choices = counted_choices(table)
    return choices.tally() if choices.weights is None else choices.tally() * choices.weights
