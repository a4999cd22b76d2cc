"""From a large frame to checked tables that agree on their alternatives, and split no case, person or cluster."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data._build import build_table, prediction_table
from hevfast.data._edit import select_alternatives
from hevfast.data._fingerprint import label_hashes
from hevfast.data._keys import sort_labels
from hevfast.data._layout import Layout
from hevfast.data._source import Source, warn_of
from hevfast.data._table import Note, Table
from hevfast.data.large._chunks import Chunk
from hevfast.data.large._outside import OutsideParts
from hevfast.data.large._regroup import coded_labels, is_scattered, mend, shuffle

Builder = Callable[[Source, Layout], Table]


class Crossed(DataError):
    """Neither people nor clusters lie within the other."""


class _Facts(NamedTuple):
    """What the client needs to know of a table. `largest_count` is 0 unless it has counts of choices."""

    n_cases: int
    alternatives: tuple[Any, ...]
    notes: Mapping[Note, int]
    has_choices: bool
    largest_count: float


def fitting_tables(chunks: OutsideParts[Chunk], layout: Layout) -> tuple[OutsideParts[Table], Layout]:
    chunks = _with_whole_cases(chunks, layout)
    tables = _with_whole_groups(chunks, build_table, layout)
    facts = list(tables.map(_facts))
    _warn_of_counts(facts, layout)
    alternatives = _all_alternatives(layout.listed, facts, chunks, layout)
    return _in_step(tables, facts, alternatives, {}), replace(
        layout, alternatives=alternatives, listed=alternatives
    )


def prediction_tables(chunks: OutsideParts[Chunk], layout: Layout) -> tuple[OutsideParts[Table], Layout]:
    """If any part must set its choices aside, all do, as one table would."""
    chunks = _with_whole_cases(chunks, layout)
    try:
        tables = _with_whole_groups(chunks, prediction_table, layout)
    except Crossed:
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
    return _in_step(tables, facts, alternatives, remarks), replace(
        layout, alternatives=alternatives, factors=factors
    )


def _with_whole_cases(chunks: OutsideParts[Chunk], layout: Layout) -> OutsideParts[Chunk]:
    """People and clusters whose rows are consecutive come out whole too."""
    chunks = mend(chunks, [name for name in (layout.case, layout.panel, layout.cluster) if name is not None])
    if layout.case is not None and is_scattered(chunks.derive(_case_labels, layout.case)):
        return shuffle(chunks, _route_by_case, layout.case)
    return chunks


def _with_whole_groups(chunks: OutsideParts[Chunk], build: Builder, layout: Layout) -> OutsideParts[Table]:
    roles = [role for role in ("cluster", "panel") if role in layout.roles()]
    for outer in (None, *roles):
        moved = chunks if outer is None else shuffle(chunks, _route_by_group, build, layout, outer)
        tables = moved.keep(_built, build, layout)
        if not any(is_scattered(tables.derive(_group_labels, role)) for role in roles if role != outer):
            return tables
    raise Crossed(
        f"The people in {layout.panel!r} and the clusters in {layout.cluster!r} cross each other, so the data "
        "cannot be cut into parts that keep both whole. Leave out panel=, which only mixtures need; or "
        "cluster by person, or by groups of whole people; or read the data into memory."
    )


def _built(chunk: Chunk, build: Builder, layout: Layout) -> Table:
    try:
        return build(chunk, layout)
    except DataError as error:
        message = str(error)
        if any(words in message for words in ("data row", "In all", "are missing:", "of the rows")):
            raise DataError(f"{message} (Counts and row numbers concern one part of the data.)") from None
        raise


def _case_labels(chunk: Chunk, case: str) -> pd.Index:
    return coded_labels(chunk, case)[1]


def _group_labels(table: Table, role: str) -> pd.Index:
    return getattr(table, role).labels


def _route_by_case(chunk: Chunk, case: str) -> np.ndarray:
    codes, labels = coded_labels(chunk, case)
    return np.append(label_hashes(labels), np.uint64(0))[codes]


def _route_by_group(chunk: Chunk, build: Builder, layout: Layout, role: str) -> np.ndarray:
    """All of a case's rows follow its person or cluster, even those that lack one or fail the filter."""
    table = _built(chunk, build, layout)
    groups = getattr(table, role)
    of_cases = label_hashes(groups.labels)[groups.codes]
    if layout.case is None:
        route = label_hashes(pd.RangeIndex(chunk.n_rows))
        route[slice(None) if table.case_rows is None else table.case_rows] = of_cases
        return route
    codes, labels = coded_labels(chunk, layout.case)
    route = np.append(label_hashes(labels), np.uint64(0))
    route[labels.get_indexer(table.cases)] = of_cases
    return route[codes]


def _facts(table: Table) -> _Facts:
    counts = None if table.choices is None else table.choices.counts
    largest = 0 if counts is None else counts.max(initial=0)
    return _Facts(table.n_cases, table.alternatives, table.notes, table.choices is not None, largest)


def _warn_of_counts(facts: Sequence[_Facts], layout: Layout) -> None:
    """As one table does, where choices of 0 and 1 alone are read as counts."""
    if layout.outcome is None and max(fact.largest_count for fact in facts) == 1:
        several = f"Some cases have more than one chosen alternative in column {layout.choice!r}."
        warn_of([f"{several} They are read as counts of choices."])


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


def _in_step(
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
