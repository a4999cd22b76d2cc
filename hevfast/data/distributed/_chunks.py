"""Some rows of a large frame, before anything is known about where its cases begin and end."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast.data._keys import Keys, label_index, sort_labels
from hevfast.data._source import Declared, PandasSource, Source, pandas_keys, pandas_numbers, without_labels
from hevfast.data.io._cells import Interpreter, RawCells
from hevfast.data.io._options import Findings, Options
from hevfast.expressions import Value

# Of a column with more labels than this, only some of each look are shared among the chunks.
_MOST_LABELS = 1 << 12
_MOST_TRUTHS = 64
_NUMBER = r"\s*[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\s*"


class Levels(NamedTuple):
    """A column's labels. `ordered` is as in `Keys`."""

    labels: pd.Index
    ordered: bool
    is_complete: bool = True


@dataclass(frozen=True)
class Whole:
    """What a chunk must know of the whole frame, if a column is to mean the same in every chunk.

    Attributes
    ----------
    levels
        Gives a column's labels, or None for numbers and for ids too many to share.
    faults
        For each column that cannot be used, the reason. It is no trouble until it is asked for.
    floats
        The columns that hold integers in some chunks and floats in others.
    doubts
        The guesses about which files hold the rows. They bear on every column.
    """

    levels: Callable[[str], Levels | None] = dict[str, Any]().get
    faults: Mapping[str, str] = field(default_factory=dict)
    floats: frozenset[str] = frozenset()
    declared: Declared = field(default_factory=Declared)
    doubts: tuple[str, ...] = ()

    def with_faults(self, faults: Mapping[str, str]) -> Whole:
        return replace(self, faults={**faults, **self.faults})


class Chunk(Source):
    """A source that can be cut and joined. A column has the whole frame's labels, whichever its rows hold."""

    is_whole = False
    whole: Whole

    @abstractmethod
    def column(self, name: str) -> pd.Series | pd.Index: ...

    @abstractmethod
    def in_memory(self) -> FrameChunk: ...

    @abstractmethod
    def cut(self, start: int, stop: int) -> Chunk: ...

    @abstractmethod
    def followed_by(self, others: Sequence) -> Chunk: ...

    def _belong_to(self, whole: Whole) -> None:
        self.whole, self.faults, self.declared = whole, whole.faults, whole.declared
        if whole.doubts:
            self.doubts, self._told = dict.fromkeys(self.names, whole.doubts), set(self.names)

    def _keys(self, name: str) -> Keys:
        keys = pandas_keys(name, self.column(name))
        if (levels := self.whole.levels(name)) is not None:
            keys = _coded_among(keys, levels)
        if self.loose and not keys.ordered and name.casefold() not in self.declared.spared:
            keys = without_labels(keys, _gaps_among_truths(name, keys.levels))
        if name in self.whole.floats and keys.levels is None:
            floats = keys.array.astype(np.float64)
            # As floats, long ids would run together.
            return Keys(floats) if np.abs(floats).max(initial=0) < 2**53 else keys
        return keys

    def _numbers(self, name: str) -> Value | None:
        return pandas_numbers(name, self.column(name)) if self.whole.levels(name) is None else None


class FrameChunk(Chunk, PandasSource):
    def __init__(self, frame: pd.DataFrame, loose: bool = False, whole: Whole | None = None) -> None:
        PandasSource.__init__(self, frame, loose)
        self._belong_to(whole or Whole())

    column = PandasSource.column

    def in_memory(self) -> FrameChunk:
        return self

    def as_whole(self, levels: Mapping[str, Levels | None] | None = None) -> FrameChunk:
        """These rows as all that there are, perhaps with other `Whole.levels`."""
        whole = self.whole if levels is None else replace(self.whole, levels=levels.get)
        source = FrameChunk(self.frame, self.loose, whole)
        source.is_whole = True
        return source

    def take(self, rows: np.ndarray) -> FrameChunk:
        return FrameChunk(self.frame.take(rows), self.loose, self.whole)

    def cut(self, start: int, stop: int) -> FrameChunk:
        if stop - start == self.n_rows:
            return self
        return FrameChunk(self.frame.iloc[start:stop], self.loose, self.whole)

    def followed_by(self, others: Sequence[FrameChunk]) -> FrameChunk:
        if not others:
            return self
        whole = self.whole.with_faults({k: why for chunk in others for k, why in chunk.whole.faults.items()})
        frames = [chunk.frame for chunk in (self, *others)]
        return FrameChunk(_concatenate(frames, whole), self.loose, whole)


def levels_in(name: str, column: pd.Series | pd.Index) -> Levels | None:
    """The labels in some rows of a column; None if they have none."""
    if column.dtype.kind in "biufc":
        return None
    keys = pandas_keys(name, column)
    if keys.levels is None or not len(keys.levels):
        return None
    return _sampled(Levels(keys.levels, keys.ordered))


def merged_levels(parts: Iterable[Levels | None], are_ids: bool) -> Levels | None:
    """The labels of a whole column, from those of its parts."""
    merged: Levels | None = None
    orders: dict[tuple[Any, ...], None] = {}
    for part in filter(None, parts):
        if part.ordered and part.is_complete:
            orders[tuple(part.labels)] = None
        if merged is not None:
            labels = merged.labels.append(part.labels).unique()
            both = merged.ordered and part.ordered, merged.is_complete and part.is_complete
            part = _sampled(Levels(labels, *both))
        merged = part
        if are_ids and not merged.is_complete:
            return None
    if merged is not None and merged.ordered and merged.is_complete and len(orders) > 1:
        return merged._replace(labels=label_index(_common_order(list(orders))))
    return merged


def _coded_among(keys: Keys, whole: Levels) -> Keys:
    """The same labels, coded among the whole column's."""
    if keys.levels is None:
        # A chunk in which the column is all missing may hold it as floats.
        codes, found = pd.factorize(keys.array)
        keys = Keys(codes, pd.Index(found))
    assert keys.levels is not None
    if keys.levels.equals(whole.labels):
        return replace(keys, ordered=whole.ordered)
    positions = whole.labels.get_indexer(keys.levels)
    new = np.flatnonzero(positions < 0)
    positions[new] = len(whole.labels) + np.arange(len(new))
    labels = whole.labels.append(keys.levels.take(new)) if len(new) else whole.labels
    table = np.append(positions, -1).astype(np.min_scalar_type(-1 - len(labels)))
    return Keys(table[keys.array], labels, whole.ordered)


def _gaps_among_truths(name: str, labels: pd.Index | None) -> list[str]:
    """The words, such as NA beside yes and no, that are missing when a file is read by `read_table`."""
    if labels is None or len(labels) > _MOST_TRUTHS or labels.inferred_type != "string":
        return []
    interpreter = Interpreter(Options(), str, Findings("", deferred=True))
    return labels[pd.isna(interpreter.as_words(RawCells.of(name, "any", labels.tolist())))].tolist()


def _concatenate(frames: Sequence[pd.DataFrame], whole: Whole) -> pd.DataFrame:
    """Frames end to end. Categories stay categories, though each frame may know only some."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    if len(frames) == 1:
        return frames[0]
    columns = []
    for position, name in enumerate(frames[0].columns):
        pieces = [frame.iloc[:, position].reset_index(drop=True) for frame in frames]
        if str(name) in whole.faults:
            pieces = [pd.Series(np.zeros(len(piece), bool)) for piece in pieces]
        elif all(isinstance(piece.dtype, pd.CategoricalDtype) for piece in pieces):
            pieces = _with_same_categories(pieces)
        elif len({piece.dtype for piece in pieces}) > 1 and any(map(_has_long_integers, pieces)):
            pieces = [piece.astype(object) for piece in pieces]
        columns.append(pd.concat(pieces, ignore_index=True))
    joined = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(frames[0].columns, axis=1)
    return joined.set_axis(frames[0].index.append([frame.index for frame in frames[1:]]))


def _with_same_categories(pieces: list[pd.Series]) -> list[pd.Series]:
    known = [piece.cat.categories for piece in pieces]
    labels = known[0].append(known[1:]).unique()
    if all(categories.is_monotonic_increasing for categories in known) and labels.dtype != object:
        labels = labels.sort_values()
    return [piece.cat.as_unordered().cat.set_categories(labels) for piece in pieces]


def _has_long_integers(column: pd.Series) -> bool:
    return column.dtype.kind in "iu" and bool((column.abs() >= 2**53).any())


def _sampled(levels: Levels) -> Levels:
    """Enough of many labels to show what the column holds: one word among numbers makes it text."""
    labels = levels.labels
    if len(labels) <= _MOST_LABELS:
        return levels
    if isinstance(labels, pd.DatetimeIndex):
        is_usual = labels == labels.normalize()
    else:
        is_usual = np.asarray(labels.astype(str).str.fullmatch(_NUMBER), bool)
    some = [labels[rows][: _MOST_LABELS // 4] for rows in (is_usual, ~is_usual)]
    return Levels(some[0].append(some[1]), levels.ordered, False)


def _common_order(orders: Sequence[Sequence[Any]]) -> list[Any]:
    """An order of categories that agrees with each of these, if there is one; else that of first appearance."""
    labels = list(dict.fromkeys(label for order in orders for label in order))
    if all(list(order) == sort_labels(order) for order in orders):
        return sort_labels(labels)
    sorter: TopologicalSorter = TopologicalSorter(dict.fromkeys(labels, ()))
    for earlier, later in (pair for order in orders for pair in pairwise(order)):
        sorter.add(later, earlier)
    try:
        return list(sorter.static_order())
    except CycleError:
        return labels
