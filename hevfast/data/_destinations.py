"""A table from choosers, alternatives and matrices of their pairs, which are never joined."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, listing, show, suggest
from hevfast.data._columns import ByAlternative, Column, Pair, Stored, Unusable, label_column
from hevfast.data._edit import restrict
from hevfast.data._keys import Keys, all_distinct, count_of, match_labels, recode
from hevfast.data._layout import Destinations, Layout, Matrix
from hevfast.data._screen import incomplete_rows, narrow
from hevfast.data._source import Source, no_such_column
from hevfast.data._table import Table
from hevfast.data._wide import case_table


def read_destinations(
    source: Source, alt: str | None, pairs: Mapping[str, Any] | None, origin: str | Mapping[str, str] | None
) -> Destinations:
    if alt is None:
        index = source.row_labels()
    else:
        keys = source.keys(alt)
        if (gaps := keys.missing()) is not None:
            raise DataError(f"Row {gaps.argmax() + 1} of the alternatives has no label in column {alt!r}.")
        index = keys.labels(keys.array)
    if not len(index):
        raise DataError("The table of alternatives has no rows.")
    if index.has_duplicates:
        raise DataError(
            f"The table of alternatives has a duplicate row for {show(index[index.duplicated()][0])}."
        )
    labels = tuple(index.tolist())
    pairs = {} if pairs is None else pairs
    if not isinstance(pairs, Mapping) or not isinstance(origin, str | Mapping | None):
        raise DataError(
            "pairs must map names to matrices, and origin be a column or map those names to columns."
        )
    origins = dict.fromkeys(pairs, origin) if isinstance(origin, str) else dict(origin or {})
    for name in origins.keys() - pairs.keys():
        raise DataError(f"origin names {name!r}, which is not in pairs. {suggest(name, pairs)}")
    matrices = {str(name): _matrix(name, given, origins.get(name), labels) for name, given in pairs.items()}
    return Destinations(source, labels, matrices)


def destination_table(source: Source, layout: Layout) -> Table:
    destinations = layout.destinations
    if destinations is None:
        raise DataError(
            "A saved fit holds neither the table of alternatives nor the pair matrices. "
            "Build the data with ChoiceData.from_tables()."
        )
    table = _with_known_origins(case_table(source, layout), source, destinations, layout.missing == "drop")
    added: dict[str, Column] = {
        name: ByAlternative(Stored(destinations.source, name)) for name in destinations.source.names
    }
    alt = "alt" if layout.alt is None else destinations.source.resolve(layout.alt)
    added[alt] = label_column(table.alternatives)
    by_name = dict(table.store.by_name)
    pairs = {
        name: _pair(name, matrix, table, source, layout) for name, matrix in destinations.matrices.items()
    }
    for name, column in (*added.items(), *pairs.items()):
        clash = Unusable(
            f"More than one of the choosers, alternatives and pairs has a column {name!r}; rename one."
        )
        by_name[name] = clash if name in by_name else column
    loose = source.loose or destinations.source.loose
    store = replace(
        table.store, by_name=by_name, loose=loose, alt=alt if by_name[alt] is added[alt] else None
    )
    table = replace(table, store=store)
    return table if layout.available is None else restrict(table, layout.available, layout.missing == "drop")


def _matrix(name: str, given: Any, origin: str | None, labels: tuple[Any, ...]) -> Matrix:
    row_labels = columns = None
    try:
        if isinstance(given, pd.DataFrame):
            plain = all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in set(given.dtypes))
            values = given.to_numpy() if plain else given.to_numpy(np.float64, na_value=np.nan)
        else:
            values = (
                np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
            )
        if values.dtype.kind not in "biuf":
            values = values.astype(np.float64, casting="unsafe" if values.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise DataError(f"The matrix {name!r} must hold numbers only.") from None
    if isinstance(given, pd.DataFrame):
        if given.index.has_duplicates or given.columns.has_duplicates:
            raise DataError(f"The matrix {name!r} has a row or column label twice.")
        row_labels, columns = given.index, match_labels(labels, given.columns.tolist())
        if (columns < 0).any():
            lacking = listing(labels[j] for j in np.flatnonzero(columns < 0))
            raise DataError(
                f"The matrix {name!r} has no column for {lacking}. Label its columns, or pass an array."
            )
        if not all_distinct(columns):
            raise DataError(
                f"The matrix {name!r} needs a column for each alternative, labelled exactly alike."
            )
        if len(labels) == values.shape[1] and (columns == np.arange(len(labels))).all():
            columns = None
    elif values.ndim != 2 or values.shape[1] != len(labels) or (origin and len(values) != len(labels)):
        rows = "a row and a column" if origin else "a row for each chooser and a column"
        raise DataError(
            f"The matrix {name!r} needs {rows} for each of the {len(labels):,} alternatives, "
            f"but has shape {values.shape}."
        )
    return Matrix(values, origin, row_labels, columns)


def _with_known_origins(table: Table, source: Source, destinations: Destinations, drop: bool) -> Table:
    origins = destinations.origins()
    gaps = {name: source.keys(name).take(table.case_rows).missing() for name in origins if source.find(name)}
    incomplete, reason = incomplete_rows(gaps, drop, lambda case: f"case {table.case_name(case)}")
    if incomplete is None:
        return table
    return table.take(np.flatnonzero(~incomplete)).noting("case", reason, count_of(incomplete))


def _pair(name: str, matrix: Matrix | None, table: Table, source: Source, layout: Layout) -> Column:
    if matrix is None:
        return Unusable(
            f"The rows of the matrix {name!r} belong to the choosers of the fit, and no case= column matches "
            "them to these. Build the data with ChoiceData.from_tables()."
        )
    if matrix.origin is None and matrix.row_labels is None:
        if len(matrix.values) != source.n_rows:
            raise DataError(
                f"The matrix {name!r} has {len(matrix.values):,} rows for {source.n_rows:,} choosers. "
                "If its rows are zones, name the choosers' column of zones as origin=."
            )
        return Pair(matrix.values, None, matrix.columns)
    if matrix.origin is None:
        keys = Keys(np.arange(table.n_cases), table.cases)
    elif source.find(matrix.origin) is None:
        raise no_such_column(matrix.origin, source.names)
    else:
        keys = source.keys(matrix.origin).take(table.case_rows)
    known = layout.listed if matrix.row_labels is None else matrix.row_labels.tolist()
    found = recode(keys.array, lambda distinct: match_labels(keys.label_list(distinct), known))
    if (found < 0).any():
        case = int(found.argmin())
        origin = f"{show(keys.label(case))}, the {matrix.origin!r} of " if matrix.origin else ""
        raise DataError(f"The matrix {name!r} has no row for {origin}case {table.case_name(case)}.")
    rows = np.zeros(source.n_rows, np.intp)
    rows[narrow(table.case_rows, np.arange(table.n_cases))] = found
    return Pair(matrix.values, rows, matrix.columns)
