"""One sheet of an Excel workbook to a frame, by the same rules as a text file."""

from __future__ import annotations

import datetime
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import pandas as pd

from hevfast._errors import DataError, listing, suggest
from hevfast.data.files._cells import Cells, Interpreter
from hevfast.data.files._header import (
    SAMPLE_ROWS,
    Row,
    best_reading,
    build_frame,
    find_header,
    is_blank,
    name_the_unnamed,
    stray_lines,
)
from hevfast.data.files._libraries import reading
from hevfast.data.files._options import Findings, Options


def read_excel(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    options.refuse("a workbook", "encoding", "delimiter", "value_labels")
    with reading("Excel"), warnings.catch_warnings():
        import openpyxl

        # It warns of styles and extensions, which do not touch the values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            sheet = options.sheet
            if options.inherited and sheet not in (*book.sheetnames, *range(1, len(book.worksheets) + 1)):
                sheet = None
            every = list(_rows(_choose_sheet(book, sheet)))
    header, rows = best_reading(options, partial(_split, every))
    names = name_the_unnamed(header)
    columns = {
        i: Cells.of(names[i], kind, [cells[i] for _, cells in rows])
        for i, kind in options.kinds(names, findings).items()
    }
    interpreter = Interpreter(options, lambda row: f"row {rows[row][0]}", findings)
    interpreter.refuse_second_header(list(columns.values()), rows[0][0])
    interpreter.observe(columns.values())
    return build_frame(header, {i: interpreter.typed(cells) for i, cells in columns.items()})


def _split(every: list[Row], options: Options) -> tuple[list[str], tuple[list[str], list[Row]]]:
    """The header, and the rows under it, all of one width."""
    skipped = set(options.skip_rows)
    width = max((len(cells) for line, cells in every if line not in skipped), default=0)
    every = [(line, cells + [""] * (width - len(cells))) for line, cells in every]
    rows = [row for row in every if row[0] not in skipped]
    header_line, header = find_header(rows if options.header_row else rows[:SAMPLE_ROWS], options.header_row)
    rows = [row for row in every if row[0] > header_line]
    if options.inherited and skipped:
        skipped = stray_lines(rows, options.skip_rows, header, options)
    rows = [row for row in rows if row[0] not in skipped]
    if not rows:
        raise DataError(f"It has no rows under the header on row {header_line}.")
    return header, (header, rows)


def _choose_sheet(book: Any, wanted: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if isinstance(wanted, int) and wanted <= len(sheets):
        return book.worksheets[wanted - 1]
    if wanted is not None:
        if wanted not in sheets:
            raise DataError(f"It has no sheet {wanted!r}. {suggest(wanted, sheets)}")
        return sheets[wanted]
    in_use = [
        title for title, sheet in sheets.items() if sheet.sheet_state == "visible" and any(_rows(sheet))
    ]
    if len(in_use) > 1:
        in_use = [title for title in in_use if _has_columns(sheets[title])] or in_use
    if len(in_use) > 1:
        raise DataError(f"It has the sheets {listing(in_use)}. Choose one, as in sheet={in_use[0]!r}.")
    return sheets[in_use[0]] if in_use else book.worksheets[0]


def _has_columns(sheet: Any) -> bool:
    """A sheet of notes has one cell in each row."""
    return any(sum(cell != "" for cell in cells) > 1 for _, cells in _rows(sheet))


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs declare too small a range, which would cut the table short.
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        if not is_blank(cells):
            yield line, cells


def _cell(value: Any) -> str | float:
    """Text, but for a fraction, which stays a float because no decimal mark applies to it."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
