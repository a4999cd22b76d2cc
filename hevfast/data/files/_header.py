"""Find the row of column names under any titles, in a text file or a sheet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from hevfast._errors import DataError, listing
from hevfast.data.files._numbers import Notation
from hevfast.data.files._options import tidy

# A line number, counted from 1, and the cells on that line.
Row = tuple[int, list[Any]]
SAMPLE_ROWS = 300


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def find_header(rows: Sequence[Row], header_row: int | None) -> tuple[int, list[str]]:
    """The header's line and its names, from the first rows that are not blank."""
    if header_row is not None:
        cells = dict(rows).get(header_row)
        if cells is None:
            raise DataError(f"header_row={header_row} is empty, skipped or past the end. Lines count from 1.")
        return header_row, [tidy(str(cell)) for cell in cells]
    if not rows:
        raise DataError("It is empty.")
    filled = [{position for position, cell in enumerate(cells) if str(cell).strip()} for _, cells in rows]
    later = filled[len(rows) // 2 :]
    used = {
        position
        for position, count in Counter(p for row in later for p in row).items()
        if 2 * count > len(later)
    }
    # A title fills a cell or two. The header names most columns in use, though perhaps not the first.
    for index, row in enumerate(filled):
        unnamed = used - row - ({0} if len(used) > 1 else set())
        if 4 * len(unnamed) <= len(used) and not _is_comment(rows, index):
            break
    else:
        index = 0
    line, names = rows[index][0], [tidy(str(cell)) for cell in rows[index][1]]
    given = [name for name in names if name]
    numbers = [name for name in given if Notation(".").plain(name) or Notation(",").plain(name)]
    if 2 * len(numbers) >= len(given) or (numbers and index):
        raise DataError(
            f"Line {line} should name the columns, but holds numbers: {listing(given, 6)}. Add a row of "
            f"names, or say where it is with header_row= (header_row={line} if these are the names)."
        )
    return line, names


def _is_comment(rows: Sequence[Row], index: int) -> bool:
    """Whether a row starts with # and is of another width than the table, whose header may start so too."""
    return str(rows[index][1][0]).startswith("#") and len(rows[index][1]) != len(rows[len(rows) // 2][1])


def name_the_unnamed(names: list[str]) -> list[str]:
    return [name or f"column{position + 1}" for position, name in enumerate(names)]


def build_frame(names: list[str], columns: dict[int, Any]) -> pd.DataFrame:
    """The columns under their names. One with no name and no values is only a trailing delimiter."""
    full = name_the_unnamed(names)
    kept = {full[i]: column for i, column in columns.items() if names[i] or not pd.isna(column).all()}
    return pd.DataFrame(kept, copy=False)
