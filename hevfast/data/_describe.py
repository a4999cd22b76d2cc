"""The data as users see it: in words, by alternative, and as a long frame. Results merge across tables."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, listing, warn
from hevfast.data._columns import Cells, Unusable, numbers_of
from hevfast.data._edit import chosen_totals
from hevfast.data._keys import label_index
from hevfast.data._layout import Assign, Layout
from hevfast.data._table import DOUBT, Note, Table
from hevfast.expressions import Labels, parse

# What `to_frame` notes among a frame's `attrs`.
_ASSIGNED_ATTR = "hevfast_assigned"
_COUNTS_ATTR = "hevfast_counts"


def overview(layout: Layout, n_cases: int, columns: Sequence[str], chose: bool, notes: Sequence[str]) -> str:
    traits = [f"{role}={name!r}" for role, name in layout.roles().items()]
    traits += ["weighted to population shares"] * bool(layout.factors)
    traits += [f"up to {layout.sample} alternatives sampled"] * layout.sampled
    traits += ["no choices"] * (not chose)
    lines = [
        f"ChoiceData: {_counted(n_cases, 'case')}, {_counted(len(layout.alternatives), 'alternative')}",
        f"alternatives: {listing(layout.alternatives)}",
        f"columns: {listing(columns, 12)}",
        ", ".join(traits),
        *notes,
    ]
    return "\n  ".join(filter(None, lines))


def note_sentences(parts: Iterable[Mapping[Note, int]]) -> tuple[str, ...]:
    counts: Counter = Counter()
    for notes in parts:
        counts.update(notes)
    return tuple(
        f"{_counted(count, noun)} {rest}." if noun else f"{rest.rstrip('.')}."
        for (noun, rest), count in counts.items()
        if noun != DOUBT and count
    )


def doubt_sentences(parts: Iterable[Mapping[Note, int]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(rest for notes in parts for noun, rest in notes if noun == DOUBT))


def has_choices(table: Table) -> bool:
    return table.choices is not None


def numeric_columns(table: Table, layout: Layout) -> list[str]:
    """The readable columns of numbers, without ids, choices, roles and the members of attributes."""
    members = {member for _, columns in layout.attributes for member in columns if member is not None}
    skip = {*layout.fixed_columns(), *members} - {name for name, _ in layout.attributes}
    skipped = {table.store.alt, *map(table.store.find, skip)}
    names = []
    for name in table.columns:
        try:
            if name not in skipped and not table.is_text(name):
                names.append(name)
        except DataError:
            continue
    return names


def describe_table(table: Table, names: Sequence[str]) -> _Description:
    for name in names:
        if table.is_text(name):
            raise DataError(f"Column {name!r} holds labels, which have no mean.")
    size = len(table.alternatives)
    copies = np.ones(table.n_cases) if table.frequency is None else table.frequency
    if table.choices is not None:
        copies = copies * table.choices.tally().sum(axis=1)
    weights = copies if table.weights is None else copies * table.weights
    available = np.zeros(size)
    moments = dict.fromkeys(names, _Moments(*np.zeros((4, size))))
    for grid in table.scan():
        rows, slots = np.nonzero(grid.mask())
        codes, cases = grid.alternatives()[rows, slots], rows + grid.span.start
        counts, amounts = copies[cases], weights[cases]
        available += np.bincount(codes, counts, size)
        for name in names:
            values = grid.full(numbers_of(grid.values(name)))[rows, slots].astype(np.float64)
            used = np.isfinite(values) & (amounts > 0)
            moments[name] += _moments(size, codes[used], values[used], counts[used], amounts[used])
    chosen = [] if table.choices is None else [chosen_totals(table, False), chosen_totals(table)]
    return _Description(np.array([available, *chosen]), moments)


def description_frame(
    parts: Iterable[_Description], alternatives: Sequence[Any], weighted: bool
) -> pd.DataFrame:
    whole = reduce(_Description.__add__, parts)
    columns: dict[str, np.ndarray] = {"available": whole.totals[0].astype(np.int64)}
    if len(whole.totals) > 1:
        columns["chosen"] = whole.totals[1].astype(np.int64)
        plain, with_weights = (_ratio(row, row.sum(), np.nan) for row in whole.totals[1:])
        columns |= {"sample_share": plain, "share": with_weights} if weighted else {"share": plain}
    for name, moments in whole.moments.items():
        variance = _ratio(moments.squares * moments.count, moments.weight * (moments.count - 1), np.nan)
        columns[f"{name}_mean"] = np.where(moments.weight > 0, moments.mean, np.nan)
        columns[f"{name}_std"] = np.sqrt(variance)
    return pd.DataFrame(columns, index=label_index(alternatives).rename("alternative"))


def long_frame(table: Table, layout: Layout) -> pd.DataFrame:
    """A row for each available alternative of each case."""
    cases, cells, offset = _available_cells(table)
    codes = cells.alternatives(len(table.alternatives))[:, 0]
    store = table.store
    case = (layout.case and store.find(layout.case)) or _free_name("case", store.by_name)
    ids = table.cases if table.cases.is_unique else pd.RangeIndex(table.n_cases)
    columns: dict[str, Any] = {
        case: ids.to_flat_index().take(cases),
        store.alt or _free_name("alt", store.by_name): label_index(table.alternatives).take(codes),
    }
    row_weights = None if table.weights is None else table.weights[cases]
    if table.choices is not None:
        counts = np.zeros(len(cases), np.int64)
        for slot, (chosen, tally) in enumerate(
            zip(table.choices.chosen.T, table.choices.tally().T, strict=True)
        ):
            rows = np.flatnonzero(chosen[cases] == codes)
            counts[rows] += tally[cases[rows]].astype(np.int64)
            if row_weights is not None and table.choices.weights is not None:
                row_weights[rows] = table.choices.weights[cases[rows], slot]
        columns[store.choice or _free_name("choice", store.by_name)] = counts
    for name, column in store.by_name.items():
        if name in columns or isinstance(column, Unusable):
            continue
        try:
            value = column.at(cells)
        except DataError as error:
            warn(f"to_frame() leaves out column {name!r}. {error}")
            continue
        array = np.broadcast_to(numbers_of(value), (len(cases), 1))[:, 0]
        if isinstance(value, Labels):
            array = pd.Categorical.from_codes(array, label_index(value.levels))
        columns[name] = array
    if layout.factors and row_weights is not None:
        columns[_free_name("weight", columns)] = row_weights
    if offset is not None:
        columns[_free_name("sampling_correction", columns)] = offset
    return pd.DataFrame(columns)


def mark_assigned(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Note on an exported frame the changes that it holds and that would be wrong if made again."""
    if changes := _unrepeatable(layout):
        frame.attrs[_ASSIGNED_ATTR] = changes
    return frame


def mark_counts(frame: pd.DataFrame, name: str) -> None:
    """Note on an exported frame that a column is known to hold counts."""
    frame.attrs[_COUNTS_ATTR] = _checksum(frame[name])


def as_exported(frame: object, layout: Layout) -> Layout:
    """The layout with what `to_frame` noted on the frame."""
    if not isinstance(frame, pd.DataFrame) or layout.kind != "long" or not frame.attrs:
        return layout
    layout = replace(layout, held=tuple(frame.attrs.get(_ASSIGNED_ATTR, ())))
    # pandas keeps the note when the column is changed, so the values must vouch for it.
    if layout.outcome is None and _COUNTS_ATTR in frame.attrs and layout.choice in frame:
        column = frame[layout.choice]
        if column.ndim == 1 and column.dtype == np.int64 and frame.attrs[_COUNTS_ATTR] == _checksum(column):
            layout = replace(layout, outcome="counts")
    return layout


def warn_if_assigned_twice(frame: object, fitted: Layout) -> None:
    held = frame.attrs.get(_ASSIGNED_ATTR, ()) if isinstance(frame, pd.DataFrame) else ()
    if twice := [change for change in _unrepeatable(fitted) if change in held]:
        warn(
            f"This frame comes from to_frame() and already holds {listing(twice)}, which the fit now applies "
            "a second time. Pass the original frame, or build ChoiceData from this one."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@dataclass(frozen=True)
class _Description:
    """`totals` has rows for availability and, given choices, for plain and weighted choices."""

    totals: np.ndarray
    moments: dict[str, _Moments]

    def __add__(self, other: _Description) -> _Description:
        moments = {name: mine + other.moments[name] for name, mine in self.moments.items()}
        return _Description(self.totals + other.totals, moments)


@dataclass(frozen=True)
class _Moments:
    """By alternative: the number of values, their weight, their mean, and squares about that mean."""

    count: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    def __add__(self, other: _Moments) -> _Moments:
        weight = self.weight + other.weight
        share, gap = _ratio(other.weight, weight, 0.0), other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.weight * share
        return _Moments(self.count + other.count, weight, self.mean + gap * share, squares)


def _moments(
    size: int, codes: np.ndarray, values: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> _Moments:
    weight = np.bincount(codes, weights, size)
    mean = _ratio(np.bincount(codes, weights * values, size), weight, 0.0)
    squares = np.bincount(codes, weights * (values - mean[codes]) ** 2, size)
    return _Moments(np.bincount(codes, counts, size), weight, mean, squares)


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)


def _available_cells(table: Table) -> tuple[np.ndarray, Cells, np.ndarray | None]:
    """Every available cell as a block of one slot: its case, its place in the tables, and its correction."""
    cases, codes, rows, offsets = [], [], [], []
    for grid in table.scan() if table.n_cases else [table.grid(slice(0, 0))]:
        where = np.nonzero(grid.mask())
        cases.append(where[0] + grid.span.start)
        codes.append(grid.alternatives()[where])
        if grid.cells.rows is not None:
            rows.append(grid.cells.rows[where])
        if grid.offset is not None:
            offsets.append(grid.offset[where])
    every = np.concatenate(cases)
    cells = Cells(
        every if table.case_rows is None else table.case_rows[every],
        np.concatenate(codes)[:, None],
        np.concatenate(rows)[:, None] if rows else None,
    )
    return every, cells, np.concatenate(offsets) if offsets else None


def _free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _checksum(counts: pd.Series) -> int:
    return zlib.crc32(np.sort(counts.to_numpy()).tobytes())


def _unrepeatable(layout: Layout) -> list[str]:
    """The assignments that read a column which they, or later ones, overwrite."""
    changes, overwritten = [], set()
    for step in reversed(layout.steps):
        if isinstance(step, Assign):
            overwritten.add(step.column)
            if overwritten.intersection(parse(step.expression).columns):
                changes.append(f"{step.column} = {step.expression}")
    return changes[::-1]
