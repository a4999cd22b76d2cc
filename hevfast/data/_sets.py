"""Which alternatives each case has: as a matrix, or as lists where that would be mostly empty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hevfast.data._columns import Selection, along_rows, pick


class Slots(NamedTuple):
    """Some cases' choice sets, each member (n, S) or None. `Grid` says what they mean."""

    available: np.ndarray | None
    codes: np.ndarray | None
    rows: np.ndarray | None
    offset: np.ndarray | None = None


class Sets(ABC):
    """The choice sets of `n_cases` cases among `n_alternatives` alternatives."""

    n_cases: int
    n_alternatives: int

    @property
    @abstractmethod
    def sizes(self) -> np.ndarray:
        """How many alternatives each case has."""

    @cached_property
    def width(self) -> int:
        return int(self.sizes.max(initial=0))

    def has_empty(self) -> bool:
        return not self.sizes.all()

    @property
    @abstractmethod
    def own_width(self) -> int:
        """The number of slots in `own_block`."""

    @abstractmethod
    def own_block(self, cases: Selection) -> Slots:
        """A block in whichever form is cheapest."""

    @abstractmethod
    def block(self, cases: Selection, compact: bool) -> Slots:
        """A block with `width` slots if `compact`, and else with one for each alternative."""

    @abstractmethod
    def take(self, cases: np.ndarray) -> Sets: ...

    @abstractmethod
    def restrict(self, masks: list[np.ndarray]) -> Sets:
        """Only the available cells marked in `masks`, which follow consecutive `own_block`s."""

    @abstractmethod
    def renumber(self, earlier: np.ndarray) -> Sets:
        """Sets in which alternative j is a copy of `earlier[j]`, or never available where that is -1."""

    @abstractmethod
    def contain(self, chosen: np.ndarray) -> np.ndarray | None:
        """Whether each case has each of its (n, R) alternatives; None if it must."""

    @abstractmethod
    def offered(self) -> np.ndarray:
        """Whether some case has each alternative."""


@dataclass(frozen=True, eq=False)
class MatrixSets(Sets):
    n_cases: int
    n_alternatives: int
    available: np.ndarray | None = None
    rows: np.ndarray | None = None

    @cached_property
    def sizes(self) -> np.ndarray:
        if self.available is None:
            return np.broadcast_to(self.n_alternatives, self.n_cases)
        if self.n_alternatives > 16:
            return np.count_nonzero(self.available, axis=1)
        # NumPy is slow to sum along a short axis.
        sizes = np.zeros(self.n_cases, np.uint8)
        for column in self.available.view(np.uint8).T:
            sizes += column
        return sizes

    @cached_property
    def width(self) -> int:
        return self.n_alternatives if self.available is None else int(self.sizes.max(initial=0))

    def has_empty(self) -> bool:
        return not self.sizes.all() if self.available is not None else self.n_cases > 0 == self.n_alternatives

    @property
    def own_width(self) -> int:
        return self.n_alternatives

    def own_block(self, cases: Selection) -> Slots:
        available = None if self.available is None else pick(self.available, cases, None)
        return Slots(available, None, None if self.rows is None else pick(self.rows, cases, None))

    def block(self, cases: Selection, compact: bool) -> Slots:
        block = self.own_block(cases)
        if not compact or block.available is None:
            return block
        filled = np.arange(self.width) < self.sizes[cases][:, None]
        codes = np.zeros(filled.shape, np.int32)
        codes[filled] = np.nonzero(block.available)[1]
        return Slots(filled, codes, None if block.rows is None else along_rows(block.rows, codes))

    def take(self, cases: np.ndarray) -> Sets:
        block = self.own_block(cases)
        return MatrixSets(len(cases), self.n_alternatives, unless_all(block.available), block.rows)

    def restrict(self, masks: list[np.ndarray]) -> Sets:
        return replace(self, available=unless_all(np.concatenate(masks))) if masks else self

    def renumber(self, earlier: np.ndarray) -> Sets:
        available = None
        if self.available is not None:
            available = self.available.take(earlier, axis=1) & (earlier >= 0)
        elif (earlier < 0).any():
            available = np.tile(earlier >= 0, (self.n_cases, 1))
        rows = None if self.rows is None else self.rows.take(earlier, axis=1)
        return MatrixSets(self.n_cases, len(earlier), unless_all(available), rows)

    def contain(self, chosen: np.ndarray) -> np.ndarray | None:
        return None if self.available is None else along_rows(self.available, chosen)

    def offered(self) -> np.ndarray:
        if self.available is None:
            return np.full(self.n_alternatives, self.n_cases > 0)
        return np.asarray(self.available.any(axis=0))


@dataclass(frozen=True, eq=False)
class ListSets(Sets):
    """Case i has the entries from `starts[i]` to `starts[i + 1]`, in order of their `codes`."""

    n_cases: int
    n_alternatives: int
    starts: np.ndarray
    codes: np.ndarray
    rows: np.ndarray | None = None
    offset: np.ndarray | None = None

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def own_width(self) -> int:
        return self.width

    def own_block(self, cases: Selection) -> Slots:
        slots = np.arange(self.width)
        filled = slots < self.sizes[cases][:, None]
        entries = self.starts[:-1][cases][:, None] + slots
        codes, rows, offset = (
            None if array is None else array.take(entries, mode="clip")
            for array in (self.codes, self.rows, self.offset)
        )
        return Slots(unless_all(filled), codes, rows, offset)

    def block(self, cases: Selection, compact: bool) -> Slots:
        if compact:
            return self.own_block(cases)
        entries, sizes = self._entries(cases)
        cells = (np.repeat(np.arange(len(sizes)), sizes), self.codes[entries])

        def spread(values: np.ndarray) -> np.ndarray:
            matrix = np.zeros((len(sizes), self.n_alternatives), values.dtype)
            matrix[cells] = values
            return matrix

        rows, offset = (
            None if array is None else spread(array[entries]) for array in (self.rows, self.offset)
        )
        return Slots(unless_all(spread(np.ones(len(entries), bool))), None, rows, offset)

    def _entries(self, cases: Selection) -> tuple[np.ndarray, np.ndarray]:
        sizes = self.sizes[cases]
        return _ranges(self.starts[:-1][cases], sizes), sizes

    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(self.n_cases), self.sizes)

    def _select(self, entries: np.ndarray, sizes: np.ndarray) -> ListSets:
        rows, offset = (None if array is None else array[entries] for array in (self.rows, self.offset))
        return ListSets(len(sizes), self.n_alternatives, starts_of(sizes), self.codes[entries], rows, offset)

    def take(self, cases: np.ndarray) -> Sets:
        return self._select(*self._entries(cases))

    def restrict(self, masks: list[np.ndarray]) -> Sets:
        if not masks:
            return self
        kept = [np.nonzero(mask) for mask in masks]
        firsts = starts_of(np.array([len(mask) for mask in masks]))
        owners = np.concatenate([cases + first for (cases, _), first in zip(kept, firsts, strict=False)])
        entries = self.starts[owners] + np.concatenate([slots for _, slots in kept])
        return self._select(entries, np.bincount(owners, minlength=self.n_cases))

    def renumber(self, earlier: np.ndarray) -> Sets:
        heirs = np.argsort(earlier, kind="stable")[np.count_nonzero(earlier < 0) :]
        n_heirs = np.bincount(earlier[heirs], minlength=self.n_alternatives)
        copies = n_heirs[self.codes]
        entries = np.repeat(np.arange(len(self.codes)), copies)
        codes = heirs[_ranges(starts_of(n_heirs)[self.codes], copies)]
        owners = self._owners()[entries]
        order = np.argsort(owners * len(earlier) + codes, kind="stable")
        sets = self._select(entries[order], np.bincount(owners, minlength=self.n_cases))
        return replace(sets, n_alternatives=len(earlier), codes=codes[order].astype(np.int32))

    def contain(self, chosen: np.ndarray) -> np.ndarray | None:
        cells = np.append(self._owners() * self.n_alternatives + self.codes, np.iinfo(np.int64).max)
        wanted = np.arange(self.n_cases)[:, None] * self.n_alternatives + chosen
        return cells[np.searchsorted(cells, wanted)] == wanted

    def offered(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=self.n_alternatives) > 0


def unless_all(available: np.ndarray | None) -> np.ndarray | None:
    return None if available is None or available.all() else available


def starts_of(sizes: np.ndarray) -> np.ndarray:
    """Where each of some consecutive runs starts, and where the last one ends."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def _ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`arange(start, start + size)` for each pair, end to end."""
    ends = starts_of(sizes)
    return np.arange(ends[-1]) + np.repeat(starts - ends[:-1], sizes)
