"""A table as a long pandas frame."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, HevfastWarning, listing
from hevfast.data._columns import Cells, Unusable, numbers_of
from hevfast.data._keys import label_index
from hevfast.data._layout import Assign, Layout
from hevfast.data._table import Table
from hevfast.expressions import Labels, parse

_MARK = "hevfast_assigned"
_COUNTS = "hevfast_counts"


def _free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def long_frame(table: Table, layout: Layout) -> pd.DataFrame:
    """A row for each available alternative of each case."""
    cases, cells, offset = _cells(table)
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
            warnings.warn(f"to_frame() leaves out column {name!r}. {error}", HevfastWarning, stacklevel=2)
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


def _cells(table: Table) -> tuple[np.ndarray, Cells, np.ndarray | None]:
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


def mark_assigned(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Note on an exported frame the changes that it holds and that would be wrong if made again."""
    if changes := _unrepeatable(layout):
        frame.attrs[_MARK] = changes
    return frame


def mark_counts(frame: pd.DataFrame, name: str) -> None:
    """Note on an exported frame that a column is known to hold counts."""
    frame.attrs[_COUNTS] = _checksum(frame[name])


def as_exported(frame: object, layout: Layout) -> Layout:
    """The layout with what `to_frame` noted on the frame."""
    if not isinstance(frame, pd.DataFrame) or layout.kind != "long" or not frame.attrs:
        return layout
    layout = replace(layout, held=tuple(frame.attrs.get(_MARK, ())))
    # pandas keeps the note when the column is changed, so the values must vouch for it.
    if layout.outcome is None and _COUNTS in frame.attrs and layout.choice in frame:
        column = frame[layout.choice]
        if column.ndim == 1 and column.dtype == np.int64 and frame.attrs[_COUNTS] == _checksum(column):
            layout = replace(layout, outcome="counts")
    return layout


def _checksum(counts: pd.Series) -> int:
    return zlib.crc32(np.sort(counts.to_numpy()).tobytes())


def warn_if_assigned_twice(frame: object, fitted: Layout) -> None:
    held = frame.attrs.get(_MARK, ()) if isinstance(frame, pd.DataFrame) else ()
    if twice := [change for change in _unrepeatable(fitted) if change in held]:
        warnings.warn(
            f"This frame comes from to_frame() and already holds {listing(twice)}, which the fit now applies "
            "a second time. Pass the original frame, or build ChoiceData from this one.",
            HevfastWarning,
            stacklevel=2,
        )


def _unrepeatable(layout: Layout) -> list[str]:
    """The assignments that read a column which they, or later ones, overwrite."""
    changes, overwritten = [], set()
    for step in reversed(layout.steps):
        if isinstance(step, Assign):
            overwritten.add(step.column)
            if overwritten.intersection(parse(step.expression).columns):
                changes.append(f"{step.column} = {step.expression}")
    return changes[::-1]
