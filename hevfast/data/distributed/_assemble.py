"""From a large frame to checked tables that agree on their alternatives, and split no case, person or cluster."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError, warn
from hevfast.data._build import build_table, prediction_table
from hevfast.data._edit import select_alternatives
from hevfast.data._fingerprint import label_hashes
from hevfast.data._keys import all_distinct, factorize, sort_labels
from hevfast.data._layout import Layout
from hevfast.data._source import Source
from hevfast.data._table import Note, Table
from hevfast.data.distributed._chunks import Chunk, FrameChunk
from hevfast.data.distributed._outside import Job, OutsideParts, itself

_Builder = Callable[[Source, Layout], Table]

# The most hashes of ids that are compared at once.
_HASHES_AT_ONCE = 1 << 23
# With more chunks than this, a shuffle takes two steps, which need far fewer pieces than one.
_MOST_PIECES = 24


def fitting_tables(chunks: OutsideParts[Chunk], layout: Layout) -> tuple[OutsideParts[Table], Layout]:
    chunks = _with_whole_cases(chunks, layout)
    tables = _with_whole_groups(chunks, build_table, layout)
    facts = list(tables.map(_facts))
    _warn_of_counts(facts, layout)
    alternatives = _all_alternatives(layout.listed, facts, chunks, layout)
    return _aligned(tables, facts, alternatives, {}), replace(
        layout, alternatives=alternatives, listed=alternatives
    )


def prediction_tables(chunks: OutsideParts[Chunk], layout: Layout) -> tuple[OutsideParts[Table], Layout]:
    """If any part must set its choices aside, all do, as one table would."""
    chunks = _with_whole_cases(chunks, layout)
    try:
        tables = _with_whole_groups(chunks, prediction_table, layout)
    except _CrossedGroups:
        layout = replace(layout, cluster=None)
        tables = _with_whole_groups(chunks, prediction_table, layout)
    facts, remarks = list(tables.map(_facts)), {}
    lacking = [fact for fact in facts if fact.n_cases and not fact.has_choices]
    if lacking and layout.choice is not None:
        remarks = {note: 1 for note in lacking[0].notes if not note[0]}
        layout = replace(layout, choice=None)
        tables = _with_whole_groups(chunks, prediction_table, layout)
        facts = list(tables.map(_facts))
    _warn_of_counts(facts, layout)
    alternatives = _all_alternatives(layout.alternatives, facts, chunks, layout)
    factors = layout.factors if layout.choice is not None or layout.weights is not None else ()
    return _aligned(tables, facts, alternatives, remarks), replace(
        layout, alternatives=alternatives, factors=factors
    )


class _CrossedGroups(DataError):
    """Neither people nor clusters lie within the other."""


def _with_whole_cases(chunks: OutsideParts[Chunk], layout: Layout) -> OutsideParts[Chunk]:
    """People and clusters whose rows are consecutive come out whole too."""
    chunks = _recut(
        chunks, [name for name in (layout.case, layout.panel, layout.cluster) if name is not None]
    )
    if layout.case is not None and _is_scattered(chunks.derive(_case_labels, layout.case)):
        return _shuffle(chunks, _route_by_case, layout.case)
    return chunks


def _with_whole_groups(chunks: OutsideParts[Chunk], build: _Builder, layout: Layout) -> OutsideParts[Table]:
    roles = [role for role in ("cluster", "panel") if role in layout.roles()]
    for outer in (None, *roles):
        moved = chunks if outer is None else _shuffle(chunks, _route_by_group, build, layout, outer)
        tables = moved.keep(_build_part, build, layout)
        if not any(_is_scattered(tables.derive(_group_labels, role)) for role in roles if role != outer):
            return tables
    raise _CrossedGroups(
        f"The people in {layout.panel!r} and the clusters in {layout.cluster!r} cross each other, so the data "
        "cannot be cut into parts that keep both whole. Leave out panel=, which only mixtures need; or "
        "cluster by person, or by groups of whole people; or read the data into memory."
    )


def _build_part(chunk: Chunk, build: _Builder, layout: Layout) -> Table:
    try:
        return build(chunk, layout)
    except DataError as error:
        message = str(error)
        if any(words in message for words in ("data row", "In all", "are missing:", "of the rows")):
            raise DataError(f"{message} (Counts and row numbers concern one part of the data.)") from None
        raise


def _case_labels(chunk: Chunk, case: str) -> pd.Index:
    return _coded_labels(chunk, case)[1]


def _group_labels(table: Table, role: str) -> pd.Index:
    return getattr(table, role).labels


def _route_by_case(chunk: Chunk, case: str) -> np.ndarray:
    codes, labels = _coded_labels(chunk, case)
    return np.append(label_hashes(labels), np.uint64(0))[codes]


def _route_by_group(chunk: Chunk, build: _Builder, layout: Layout, role: str) -> np.ndarray:
    """All of a case's rows follow its person or cluster, even those that lack one or fail the filter."""
    table = _build_part(chunk, build, layout)
    groups = getattr(table, role)
    of_cases = label_hashes(groups.labels)[groups.codes]
    if layout.case is None:
        route = label_hashes(pd.RangeIndex(chunk.n_rows))
        route[slice(None) if table.case_rows is None else table.case_rows] = of_cases
        return route
    codes, labels = _coded_labels(chunk, layout.case)
    route = np.append(label_hashes(labels), np.uint64(0))
    route[labels.get_indexer(table.cases)] = of_cases
    return route[codes]


def _coded_labels(chunk: Chunk, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among a column's distinct labels, or -1 where it is missing, and those labels."""
    keys = chunk.keys(name)
    missing = keys.missing()
    if missing is None:
        codes, found = factorize(keys.array)
    else:
        codes = np.full(chunk.n_rows, -1)
        codes[~missing], found = factorize(keys.array[~missing])
    return codes, keys.labels(found)


class _Facts(NamedTuple):
    """What the client needs to know of a table. `largest_count` is 0 unless it has counts of choices."""

    n_cases: int
    alternatives: tuple[Any, ...]
    notes: Mapping[Note, int]
    has_choices: bool
    largest_count: float


def _facts(table: Table) -> _Facts:
    counts = None if table.choices is None else table.choices.counts
    largest = 0 if counts is None else counts.max(initial=0)
    return _Facts(table.n_cases, table.alternatives, table.notes, table.choices is not None, largest)


def _warn_of_counts(facts: Sequence[_Facts], layout: Layout) -> None:
    """As one table does, where choices of 0 and 1 alone are read as counts."""
    if layout.outcome is None and max(fact.largest_count for fact in facts) == 1:
        several = f"Some cases have more than one chosen alternative in column {layout.choice!r}."
        warn(f"{several} They are read as counts of choices.")


def _all_alternatives(
    known: tuple[Any, ...], facts: Sequence[_Facts], chunks: OutsideParts[Chunk], layout: Layout
) -> tuple[Any, ...]:
    """The known ones, then the others: in the order of their categories, or else sorted."""
    others = {label for fact in facts if fact.n_cases for label in fact.alternatives} - set(known)
    if not others:
        return known
    order = chunks.first(_categories, layout.alt)
    if not others <= set(order):
        order = max(chunks.map(_categories, layout.alt), key=len) if order else []
    in_order = [label for label in order if label in others]
    return (*known, *(in_order if len(in_order) == len(others) else sort_labels(others)))


def _categories(chunk: Chunk, name: str) -> list[Any]:
    keys = chunk.keys(name)
    return keys.levels.tolist() if keys.ordered and keys.levels is not None else []


def _aligned(
    tables: OutsideParts[Table], facts: Sequence[_Facts], alternatives: tuple, remarks: Mapping[Note, int]
) -> OutsideParts[Table]:
    """The tables that have cases, over all the alternatives. The first takes over the others' notes."""
    kept = [position for position, fact in enumerate(facts) if fact.n_cases] or [0]
    notes = Counter(remarks)
    for position in sorted(set(range(len(facts))) - set(kept)):
        notes.update(facts[position].notes)
    tables = tables.select(kept)
    if notes:
        tables = tables.combine(_noting, [([i], ({} if i else notes,)) for i in range(len(kept))])
    return tables.derive(select_alternatives, alternatives) if alternatives else tables


def _noting(tables: list[Table], notes: Mapping[Note, int]) -> Table:
    return tables[0].with_notes(notes)


def _recut(chunks: OutsideParts[Chunk], ids: Sequence[str]) -> OutsideParts[Chunk]:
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


class _Ends(NamedTuple):
    """A chunk's first and last ids, and how many leading rows are chained to the first by some id."""

    n_rows: int
    head: int
    first: list[Any]
    last: list[Any]


def _ends(chunk: Chunk, ids: Sequence[str]) -> _Ends:
    columns = [chunk.keys(name) for name in ids]
    if not chunk.n_rows:
        return _Ends(0, 0, [], [])
    breaks = np.ones(chunk.n_rows, bool)
    for keys in columns:
        breaks[:-1] &= keys.array[1:] != keys.array[:-1]
    first, last = (
        [keys.label(row) if keys.has_label(row) else None for keys in columns]
        for row in (0, chunk.n_rows - 1)
    )
    return _Ends(chunk.n_rows, int(breaks.argmax()) + 1, first, last)


def _cut(chunks: list[Chunk], start: int, stop: int) -> Chunk:
    return chunks[0].cut(start, stop)


def _join(chunks: list[Chunk]) -> Chunk:
    return chunks[0].followed_by(chunks[1:])


def _is_scattered(labels: OutsideParts[pd.Index]) -> bool:
    """Whether some label is in two parts. Each part lists its own once, and they stay where they are."""
    if len(labels) == 1:
        return False
    extents = [extent for extent in labels.map(_extent) if extent[0]]
    try:
        if all(a[1] < b[0] for a, b in pairwise(sorted(extent[1:] for extent in extents))):
            return False
    except TypeError:
        pass
    n_parts, n_rounds = len(labels), math.ceil(sum(extent[0] for extent in extents) / _HASHES_AT_ONCE)
    edges = [turn * 2**64 // n_rounds for turn in range(n_rounds + 1)]
    pieces = labels.keep(_sorted_hashes).combine(
        _hashes_between, [([part], bounds) for bounds in pairwise(edges) for part in range(n_parts)]
    )
    rounds = [(range(turn * n_parts, (turn + 1) * n_parts), ()) for turn in range(n_rounds)]
    return any(pieces.combine(_has_repeats, rounds).map(itself))


def _extent(labels: pd.Index) -> tuple[int, Any, Any]:
    try:
        return len(labels), labels.min(), labels.max()
    except (TypeError, ValueError):
        return len(labels), None, None


def _sorted_hashes(labels: pd.Index) -> np.ndarray:
    return np.unique(label_hashes(labels))


def _hashes_between(parts: list[np.ndarray], low: int, high: int) -> np.ndarray:
    hashes = parts[0]
    return hashes[
        hashes.searchsorted(np.uint64(low)) : hashes.searchsorted(np.uint64(high - 1), "right")
    ].copy()


def _has_repeats(pieces: list[np.ndarray]) -> bool:
    return not all_distinct(np.concatenate(pieces))


def _shuffle(
    chunks: OutsideParts[Chunk], route: Callable[..., np.ndarray], *args: Any
) -> OutsideParts[Chunk]:
    """Chunks in which all rows with the same `route(chunk, *args)`, a hash, are together and in order."""
    n_chunks = len(chunks)
    width = n_chunks if n_chunks <= _MOST_PIECES else math.isqrt(n_chunks - 1) + 1
    neighbours = [range(start, min(start + width, n_chunks)) for start in range(0, n_chunks, width)]
    routed = _exchange(chunks.keep(_with_route, route, args), neighbours, 1, width)
    if len(neighbours) > 1:
        alike = [range(start, len(routed), width) for start in range(width)]
        routed = _exchange(routed, alike, width, len(neighbours))
    return routed.derive(_as_chunk)


class _Routed(NamedTuple):
    """Rows, each with a number that says where it goes."""

    chunk: FrameChunk
    route: np.ndarray


def _with_route(chunk: Chunk, route: Callable[..., np.ndarray], args: tuple[Any, ...]) -> _Routed:
    return _Routed(chunk.in_memory(), (route(chunk, *args) >> np.uint64(32)).astype(np.uint32))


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


def _piece(parts: list[_Routed], divisor: int, ways: int, way: int) -> _Routed:
    chunk, route = parts[0]
    rows = np.flatnonzero(route // divisor % ways == way)
    return _Routed(chunk.take(rows), route[rows])


def _join_routed(pieces: list[_Routed]) -> _Routed:
    chunks, routes = zip(*pieces, strict=True)
    return _Routed(chunks[0].followed_by(chunks[1:]), np.concatenate(routes))


def _as_chunk(routed: _Routed) -> Chunk:
    return routed.chunk
