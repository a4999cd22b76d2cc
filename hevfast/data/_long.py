"""A table from a frame with a row for each case and alternative. The rows are placed without sorting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, show, warn
from hevfast._native._rows import list_rows, place_rows, repeats, tidy_choices
from hevfast.data._columns import ByRow, Column, Columns, Fetch, Given, Rectangular, Stored, label_column
from hevfast.data._keys import (
    Keys,
    all_distinct,
    blocks,
    count_of,
    factorize,
    index_type,
    match_labels,
    recode,
    sort_labels,
)
from hevfast.data._layout import Layout
from hevfast.data._meaning import counts_note
from hevfast.data._screen import (
    as_available,
    as_numbers,
    filter_notes,
    filter_rows,
    incomplete_rows,
    lost_choice_error,
    lost_choice_notes,
    narrow,
    read_availability,
    read_roles,
)
from hevfast.data._sets import ListSets, MatrixSets, Sets, starts_of, unless_all
from hevfast.data._source import Source
from hevfast.data._table import (
    Choices,
    Note,
    Table,
    check_amounts,
    in_all,
    pack_choices,
    with_roles,
)

# A matrix of cases by alternatives is kept while it has at most this many cells for each row.
_MATRIX_CELLS_PER_ROW = 3


def long_table(source: Source, layout: Layout) -> Table:
    """The table, over `layout.listed` and then any other alternatives that the rows name."""
    rows = _Rows(source, layout)
    fields = rows.fields
    available = None
    if "available" in fields:
        available = as_available(rows.names["available"], fields["available"].array, rows.place)
    case, alt, listed = fields["case"], fields["alt"], layout.listed
    arrangement = _rectangular(case, alt, available, listed) or _ragged(case, alt, available, listed)
    table = Table(
        arrangement.alternatives,
        arrangement.cases.rename(layout.case),
        arrangement.sets,
        Columns(),
        notes=rows.notes,
    )
    stride = len(table.alternatives) if arrangement.case_codes is None else None

    if "choice" in fields:
        table = _with_choices(
            table, arrangement, rows.names["choice"], fields["choice"].array, layout.outcome, source.is_whole
        )
    roles = {
        role: replace(
            fields[role], array=table.per_case(name, _long_column(Given(fields[role].array), stride))
        )
        for role, name in layout.roles().items()
    }
    table = with_roles(table, layout.roles(), roles)

    sets = table.sets
    if rows.kept is not None:
        sets, stride = _point_into(sets, rows.kept.astype(index_type(source.n_rows))), None
    alt_name = source.resolve(rows.names["alt"])
    by_name = {name: _long_column(Stored(source, name), stride) for name in source.names}
    by_name[alt_name] = label_column(table.alternatives)
    choice = None if layout.choice is None else source.resolve(layout.choice)
    table = replace(table, sets=sets, store=Columns(by_name, source.loose, alt_name, choice))
    return table.with_alternatives(arrangement.in_order, arrangement.earlier)


def _long_column(fetch: Fetch, stride: int | None) -> Column:
    return ByRow(fetch) if stride is None else Rectangular(fetch, stride)


def _point_into(sets: Sets, kept: np.ndarray) -> Sets:
    """Sets whose rows are the frame's own, from sets that number only the kept rows."""
    assert isinstance(sets, MatrixSets | ListSets)
    return replace(sets, rows=kept.reshape(sets.n_cases, -1) if sets.rows is None else kept[sets.rows])


class _Rows:
    """The rows that pass the filter and are complete, with their id, choice and role columns."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self._layout = layout
        named = {
            "case": layout.case,
            "alt": layout.alt,
            "available": layout.available,
            "choice": layout.choice,
        }
        self.names = {role: name for role, name in named.items() if name is not None} | layout.roles()
        self.notes: dict[Note, int] = {}
        case, alt = source.keys(self.names["case"]), source.keys(self.names["alt"])
        self.kept, unsure = filter_rows(source, layout.where)
        filtered = self.kept
        if layout.where is not None:
            self.notes |= filter_notes(layout.where, *_filtered_out(case, filtered))
        self.fields = {"case": case.take(filtered), "alt": alt.take(filtered)}
        self.fields |= read_roles(source, layout, filtered)
        if layout.available is not None:
            self.fields["available"] = read_availability(source, layout.available, filtered)
        if layout.choice is not None:
            choice = source.keys(layout.choice)
            self.fields["choice"] = Keys(as_numbers(layout.choice, choice.take(filtered), yes_no=True))
        self._drop_incomplete(unsure)
        if layout.choice is not None and filtered is not None:
            removed = as_numbers(layout.choice, choice, yes_no=True, strict=False) > 0
            removed[filtered] = False
            self._account_for_choices(case.array[removed])

    def place(self, row: int) -> str:
        case = self.fields["case"]
        if case.has_label(row):
            return f"case {show(case.label(row))}"
        return f"data row {(row if self.kept is None else self.kept[row]) + 1}"

    def _remove(self, gone: np.ndarray, noun: str, reason: str, count: int) -> None:
        if count:
            kept = np.flatnonzero(~gone)
            self.kept = narrow(self.kept, kept)
            self.fields = {role: keys.take(kept) for role, keys in self.fields.items()}
            self.notes[noun, reason] = int(count)

    def _drop_incomplete(self, unsure: np.ndarray | None) -> None:
        gaps = {role: keys.missing() for role, keys in self.fields.items()} | {"where": unsure}
        if "available" in self.fields:
            for role in gaps.keys() - {"case", "alt", "available"}:
                if (rows := gaps[role]) is not None:
                    gaps[role] = rows & (self.fields["available"].array != 0)
        names = self.names | {"where": str(self._layout.where)}
        by_name = {names[role]: rows for role, rows in gaps.items() if rows is not None}
        incomplete, reason = incomplete_rows(by_name, self._layout.missing == "drop", self.place)
        if incomplete is None:
            return
        if (nameless := gaps["case"]) is not None:
            self._remove(nameless, "row", f"dropped for having no {names['case']!r}", count_of(nameless))
            incomplete = incomplete[~nameless]
        ids = self.fields["case"].array
        gone = np.unique(ids[incomplete])
        self._remove(np.isin(ids, gone), "case", reason, len(gone))

    def _account_for_choices(self, losers: np.ndarray) -> None:
        """Deal with the cases in `losers`, which lost a chosen row to the filter, if they have other rows."""
        ids = self.fields["case"].array
        hit = np.isin(ids, losers)
        if not hit.any():
            return
        where = str(self._layout.where)
        lost_all, lost_some = lost_choice_notes(where)
        still_choose = np.unique(ids[hit & (self.fields["choice"].array > 0)])
        if len(still_choose):
            self.notes["case", lost_some] = len(still_choose)
        orphans = hit & ~np.isin(ids, still_choose)
        count = len(np.unique(ids[orphans]))
        if count and self._layout.missing != "drop":
            raise lost_choice_error(where, self.place(int(orphans.argmax())), count)
        self._remove(orphans, "case", lost_all, count)


def _filtered_out(case: Keys, kept: np.ndarray | None) -> tuple[int, int]:
    """How many cases lost every row to a filter, and how many rows the other cases lost."""
    if kept is None:
        return 0, 0
    gone = np.ones(len(case.array), bool)
    gone[kept] = False
    if (nameless := case.missing()) is not None:
        gone &= ~nameless
    ids = case.array
    if (ids[1:] >= ids[:-1]).all():  # The usual event, in which whole runs of rows go, needs no search.
        starts = ids[1:] != ids[:-1]
        if (starts | (gone[1:] == gone[:-1])).all():
            return int(gone[0]) + count_of(starts & gone[1:]), 0
    (left, _), (lost, lengths) = _runs(ids[kept]), _runs(ids[gone])
    stays = pd.Index(lost).isin(left)
    return len(pd.unique(lost[~stays])), int(lengths[stays].sum())


def _runs(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the length of each run. A case's rows mostly follow each other, so there are few."""
    starts = np.flatnonzero(np.append(len(ids) > 0, ids[1:] != ids[:-1]))
    return ids[starts], np.diff(starts, append=len(ids))


@dataclass(frozen=True)
class _Arrangement:
    """Rows by case and alternative.

    For rectangular data the codes are None, and `alternatives` is in the order of a case's rows.
    `in_order` is the order that the user will see, and `earlier` points from it into `alternatives`.
    """

    cases: pd.Index
    alternatives: tuple[Any, ...]
    sets: Sets
    in_order: tuple[Any, ...]
    earlier: np.ndarray
    case_codes: np.ndarray | None = None
    alt_codes: np.ndarray | None = None

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The case and the alternative of each of some rows."""
        if self.case_codes is not None and self.alt_codes is not None:
            return self.case_codes.take(rows), self.alt_codes.take(rows)
        cases = rows // len(self.alternatives)
        return cases, rows - cases * len(self.alternatives)


def _rectangular(
    case: Keys, alt: Keys, available: np.ndarray | None, listed: Sequence[Any]
) -> _Arrangement | None:
    """The arrangement, if every case has the same consecutive rows in the same order."""
    size = len(case.array)
    stride = _stride(case.array) if size else 0
    first_labels = alt.array[:stride]
    if not stride or size % stride or not all_distinct(first_labels) or not _is_periodic(alt.array, stride):
        return None
    cases = _case_labels(case, stride)
    if cases is None:
        return None
    in_order, positions = _order_alternatives(alt, first_labels, listed)
    earlier = np.full(len(in_order), -1)
    earlier[positions] = np.arange(stride)
    # Among far more listed alternatives, these few are better kept as lists.
    if np.count_nonzero(earlier >= 0) < stride or len(in_order) > _MATRIX_CELLS_PER_ROW * stride:
        return None
    sets = MatrixSets(
        len(cases), stride, None if available is None else unless_all(available.reshape(-1, stride))
    )
    return _Arrangement(cases, tuple(in_order[j] for j in positions), sets, in_order, earlier)


def _stride(ids: np.ndarray) -> int:
    """The number of leading rows that share an id."""
    length = 64
    while True:
        differs = ids[:length] != ids[0]
        if differs.any():
            return int(differs.argmax())
        if length >= len(ids):
            return len(ids)
        length *= 16


def _is_periodic(column: np.ndarray, stride: int) -> bool:
    """Whether each row equals the one `stride` rows before."""
    if _is_native_int64(column):
        return repeats(column, stride, 0)
    earlier, later = column[:-stride], column[stride:]
    return all((earlier[rows] == later[rows]).all() for rows in blocks(len(later)))


def _case_labels(case: Keys, stride: int) -> pd.Index | None:
    """The cases, if each has `stride` consecutive rows and no others."""
    ids, count = case.array, len(case.array) // stride
    numbered = case.levels is None and _is_native_int64(ids) and int(ids[-1]) - int(ids[0]) == count - 1
    if numbered and ids[-1] < 2**62 and repeats(ids, stride, 1):
        return pd.RangeIndex(int(ids[0]), int(ids[-1]) + 1)
    heads = np.empty(count, ids.dtype)
    for rows in blocks(len(ids), stride):
        block = ids[rows]
        changes = block[1:] != block[:-1]
        changes[stride - 1 :: stride] = False
        if changes.any():
            return None
        heads[rows.start // stride : rows.stop // stride] = block[::stride]
    return case.labels(heads) if all_distinct(heads) else None


def _is_native_int64(column: np.ndarray) -> bool:
    return column.dtype == np.int64 and column.flags.c_contiguous and column.flags.aligned


def _ragged(case: Keys, alt: Keys, available: np.ndarray | None, listed: Sequence[Any]) -> _Arrangement:
    alternatives: tuple[Any, ...] = ()

    def position_of(found: np.ndarray) -> np.ndarray:
        nonlocal alternatives
        alternatives, positions = _order_alternatives(alt, found, listed)
        return positions

    alt_codes = recode(alt.array, position_of)
    case_codes, ids = factorize(case.array)
    shape = (len(ids), len(alternatives))
    as_sets = _as_matrix if shape[0] * shape[1] <= _MATRIX_CELLS_PER_ROW * len(case_codes) else _as_lists
    sets = as_sets(case_codes, alt_codes, available, shape)
    if sets is None:
        copies = pd.Index(case_codes.astype(np.int64) * shape[1] + alt_codes).duplicated()
        row = int(copies.argmax())
        raise DataError(
            f"Case {show(case.label(row))} has a duplicate row for alternative {show(alt.label(row))}; "
            f"{np.count_nonzero(copies):,} of the rows repeat another. Remove the copies, or name as case= "
            "a column that differs for each choice situation."
        )
    return _Arrangement(
        case.labels(ids), alternatives, sets, alternatives, np.arange(shape[1]), case_codes, alt_codes
    )


def _as_matrix(
    cases: np.ndarray, codes: np.ndarray, available: np.ndarray | None, shape: tuple[int, int]
) -> Sets | None:
    """Sets, or None if two rows share a cell."""
    rows: np.ndarray = np.full(shape, -1, index_type(len(cases)))
    place_rows(np.ascontiguousarray(cases, rows.dtype), codes, rows)
    present = rows >= 0
    if np.count_nonzero(present) < len(cases):
        return None
    if available is not None:
        present &= available[rows]
    return MatrixSets(*shape, unless_all(present), rows)


def _as_lists(
    cases: np.ndarray, codes: np.ndarray, available: np.ndarray | None, shape: tuple[int, int]
) -> Sets | None:
    """Sets, or None if two rows share a cell."""
    cases, codes = np.ascontiguousarray(cases, index_type(len(cases))), np.ascontiguousarray(codes, np.int32)
    starts = starts_of(np.bincount(cases, minlength=shape[0]))
    if (rows := list_rows(cases, codes, starts)) is None:
        return None
    if available is not None:
        rows, starts = rows[available[rows]], starts_of(np.bincount(cases[available], minlength=shape[0]))
    return ListSets(*shape, starts, codes[rows], rows)


def _order_alternatives(alt: Keys, found: np.ndarray, listed: Sequence[Any]) -> tuple[tuple, np.ndarray]:
    """All alternatives in order, and the position among them of each key in `found`."""
    labels = alt.label_list(found)
    positions = match_labels(labels, listed) if listed else np.full(len(labels), -1, np.int32)
    new = {labels[i]: i for i in np.flatnonzero(positions < 0).tolist()}
    added = sorted(new, key=lambda label: found[new[label]]) if alt.ordered else sort_labels(new)
    positions[[new[label] for label in added]] = len(listed) + np.arange(len(added))
    return (*listed, *added), positions


def _with_choices(
    table: Table, arrangement: _Arrangement, name: str, column: np.ndarray, outcome: str | None, warns: bool
) -> Table:
    chosen = _single_choices(arrangement, column)
    if chosen is not None:
        return replace(table, choices=Choices(chosen[:, None]))
    # Only unavailable alternatives are left with missing values.
    rows = np.flatnonzero((column != 0) & (column == column))
    counts = column[rows]
    single = bool((counts == 1).all())
    cases, chosen = arrangement.locate(rows)
    if not single and (outcome == "single" or (outcome is None and (counts < 0).any())):
        odd = counts != 1 if outcome else counts < 0
        first = int(odd.argmax())
        rule = '0 or 1 under outcome="single"' if outcome else "0 or 1, or counts in whole numbers from 0 up"
        raise DataError(
            f"Choices must be {rule}, but column {name!r} has {show(counts[first])} for case "
            f"{table.case_name(cases[first])}.{in_all(len(np.unique(cases[odd])))} Recode it as 1 for the "
            "chosen row and 0 for the others. If that is a code for a missing answer, leave such cases out with "
            "where=."
        )
    if not single:
        check_amounts("Counts of choices", name, counts, True, lambda i: table.case_name(cases[i]))
    per_case = np.bincount(cases, minlength=table.n_cases)
    if not per_case.all():
        raise DataError(
            f"Case {table.case_name(int(per_case.argmin()))} has no chosen alternative in column {name!r}."
            f"{in_all(count_of(per_case == 0))} Mark its choice, or leave such cases out with where=."
        )
    choices = pack_choices(table.n_cases, cases, chosen, counts)
    if choices.counts is None:
        return replace(table, choices=choices)
    if (
        outcome is None
        and len(rows) == len(column)
        and not single
        and _looks_like_labels(table, choices.counts)
    ):
        raise DataError(
            f"Column {name!r} seems to repeat the chosen alternative's label on every row of a case. "
            "It must mark the chosen row: compare it with the column of alternatives first. "
            'If it does hold counts, say so with outcome="counts".'
        )
    if single and outcome != "counts":
        case = table.case_name(int((per_case > 1).argmax()))
        also = in_all(count_of(per_case > 1))
        several = f"Case {case} has more than one chosen alternative in column {name!r}.{also}"
        if column.dtype == bool or outcome == "single":
            raise DataError(f'{several} Mark one, or give counts of choices with outcome="counts".')
        if warns:
            warn(f"{several} They are read as counts of choices.")
    return replace(table, choices=choices).noting(*counts_note(name))


def _single_choices(arrangement: _Arrangement, column: np.ndarray) -> np.ndarray | None:
    """The chosen alternatives in the usual event that each case has one 1 and otherwise zeros."""
    is_tidy, stride = arrangement.case_codes is None, len(arrangement.alternatives)
    if is_tidy and column.dtype == np.int64 and column.flags.c_contiguous:
        return tidy_choices(column, stride)
    chosen = np.full(len(arrangement.cases), -1, np.int32)
    n_marked = 0
    for rows in blocks(len(column)):
        ones = _ones(column[rows])
        if ones is None:
            return None
        cases, alternatives = arrangement.locate(np.flatnonzero(ones) + rows.start)
        chosen[cases] = alternatives
        n_marked += len(cases)
    return chosen if n_marked == len(chosen) and chosen.min(initial=0) >= 0 else None


def _ones(block: np.ndarray) -> np.ndarray | None:
    """Where some numbers are 1, or None unless the rest are 0."""
    if block.dtype == bool:
        return block
    if block.dtype.kind in "iu":
        return block == 1 if np.bitwise_or.reduce(block) in (0, 1) else None
    ones = block == 1
    return ones if (ones | (block == 0)).all() else None


def _looks_like_labels(table: Table, counts: np.ndarray) -> bool:
    same = ((counts == counts[:, :1]) | (counts == 0)).all()
    return (
        counts.shape[1] > 1
        and bool(same)
        and set(np.unique(counts[:, 0]).tolist()) <= set(table.alternatives)
    )
