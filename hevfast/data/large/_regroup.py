"""Moving rows between chunks until each case, person and cluster lies in one of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast.data._fingerprint import label_hashes
from hevfast.data._keys import Keys, all_distinct, factorize
from hevfast.data.large._chunks import Chunk, FrameChunk
from hevfast.data.large._outside import Job, OutsideParts, itself

# The most hashes of ids that are compared at once.
HASHES_AT_ONCE = 1 << 23
# With more chunks than this, a shuffle takes two steps, which need far fewer pieces than one.
MOST_PIECES = 24


class _Ends(NamedTuple):
    """A chunk's first and last ids, and how many leading rows are chained to the first by some id."""

    n_rows: int
    head: int
    first: list[Any]
    last: list[Any]


def mend(chunks: OutsideParts[Chunk], ids: Sequence[str]) -> OutsideParts[Chunk]:
    """The same rows in the same order, cut only where all these columns change. Empty chunks go."""
    cuts: list[Job] = []
    groups: list[list[int]] = []
    last: list[Any] = []
    for position, ends in enumerate(chunks.map(_ends, ids)):
        if not ends.n_rows:
            continue
        head = (
            ends.head if any(a is not None and a == b for a, b in zip(last, ends.first, strict=False)) else 0
        )
        if head:
            groups[-1].append(len(cuts))
            cuts.append(([position], (0, head)))
        if head < ends.n_rows:
            groups.append([len(cuts)])
            cuts.append(([position], (head, ends.n_rows)))
        last = ends.last
    if len(cuts) == len(groups):
        return chunks.select([positions[0] for positions, _ in cuts] or [0])
    return chunks.combine(_cut, cuts).combine(_join, [(group, ()) for group in groups])


def _ends(chunk: Chunk, ids: Sequence[str]) -> _Ends:
    columns = [chunk.keys(name) for name in ids]
    if not chunk.n_rows:
        return _Ends(0, 0, [], [])
    breaks = np.ones(chunk.n_rows, bool)
    for keys in columns:
        breaks[:-1] &= keys.array[1:] != keys.array[:-1]
    first, last = ([_label(keys, row) for keys in columns] for row in (0, chunk.n_rows - 1))
    return _Ends(chunk.n_rows, int(breaks.argmax()) + 1, first, last)


def _label(keys: Keys, row: int) -> Any:
    return keys.label(row) if keys.take(np.array([row])).missing() is None else None


def _cut(chunks: list[Chunk], start: int, stop: int) -> Chunk:
    return chunks[0].cut(start, stop)


def _join(chunks: list[Chunk]) -> Chunk:
    return chunks[0].followed_by(chunks[1:])


def coded_labels(chunk: Chunk, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among a column's distinct labels, or -1 where it is missing, and those labels."""
    keys = chunk.keys(name)
    missing = keys.missing()
    if missing is None:
        codes, found = factorize(keys.array)
    else:
        codes = np.full(chunk.n_rows, -1)
        codes[~missing], found = factorize(keys.array[~missing])
    return codes, keys.labels(found)


def is_scattered(labels: OutsideParts[pd.Index]) -> bool:
    """Whether some label is in two parts. Each part lists its own once, and they stay where they are."""
    if len(labels) == 1:
        return False
    extents = [extent for extent in labels.map(_extent) if extent[0]]
    try:
        if all(a[1] < b[0] for a, b in pairwise(sorted(extent[1:] for extent in extents))):
            return False
    except TypeError:
        pass
    n_parts, n_rounds = len(labels), math.ceil(sum(extent[0] for extent in extents) / HASHES_AT_ONCE)
    edges = [turn * 2**64 // n_rounds for turn in range(n_rounds + 1)]
    pieces = labels.keep(_sorted_hashes).combine(
        _between, [([part], bounds) for bounds in pairwise(edges) for part in range(n_parts)]
    )
    rounds = [(range(turn * n_parts, (turn + 1) * n_parts), ()) for turn in range(n_rounds)]
    return any(pieces.combine(_repeats, rounds).map(itself))


def _extent(labels: pd.Index) -> tuple[int, Any, Any]:
    try:
        return len(labels), labels.min(), labels.max()
    except (TypeError, ValueError):
        return len(labels), None, None


def _sorted_hashes(labels: pd.Index) -> np.ndarray:
    return np.unique(label_hashes(labels))


def _between(parts: list[np.ndarray], low: int, high: int) -> np.ndarray:
    hashes = parts[0]
    return hashes[
        hashes.searchsorted(np.uint64(low)) : hashes.searchsorted(np.uint64(high - 1), "right")
    ].copy()


def _repeats(pieces: list[np.ndarray]) -> bool:
    return not all_distinct(np.concatenate(pieces))


class _Routed(NamedTuple):
    """Rows, each with a number that says where it goes."""

    chunk: FrameChunk
    route: np.ndarray


def shuffle(chunks: OutsideParts[Chunk], route: Callable[..., np.ndarray], *args: Any) -> OutsideParts[Chunk]:
    """Chunks in which all rows with the same `route(chunk, *args)`, a hash, are together and in order."""
    n_chunks = len(chunks)
    width = n_chunks if n_chunks <= MOST_PIECES else math.isqrt(n_chunks - 1) + 1
    neighbours = [range(start, min(start + width, n_chunks)) for start in range(0, n_chunks, width)]
    routed = _exchange(chunks.keep(_routed, route, args), neighbours, 1, width)
    if len(neighbours) > 1:
        alike = [range(start, len(routed), width) for start in range(width)]
        routed = _exchange(routed, alike, width, len(neighbours))
    return routed.derive(_as_chunk)


def _exchange(
    routed: OutsideParts[_Routed], groups: list[range], divisor: int, ways: int
) -> OutsideParts[_Routed]:
    """Within each group of parts, deal the rows into `ways` new ones by one digit of their route."""
    pieces: list[Job] = []
    joins: list[Job] = []
    for group in groups:
        for way in range(ways):
            joins.append((range(len(pieces), len(pieces) + len(group)), ()))
            pieces += [([part], (divisor, ways, way)) for part in group]
    return routed.combine(_piece, pieces).combine(_join_routed, joins).keep(itself)


def _routed(chunk: Chunk, route: Callable[..., np.ndarray], args: tuple[Any, ...]) -> _Routed:
    return _Routed(chunk.in_memory(), (route(chunk, *args) >> np.uint64(32)).astype(np.uint32))


def _piece(parts: list[_Routed], divisor: int, ways: int, way: int) -> _Routed:
    chunk, route = parts[0]
    rows = np.flatnonzero(route // divisor % ways == way)
    return _Routed(chunk.take(rows), route[rows])


def _join_routed(pieces: list[_Routed]) -> _Routed:
    chunks, routes = zip(*pieces, strict=True)
    return _Routed(chunks[0].followed_by(chunks[1:]), np.concatenate(routes))


def _as_chunk(routed: _Routed) -> Chunk:
    return routed.chunk
