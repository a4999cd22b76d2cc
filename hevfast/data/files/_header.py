"""Find the row of column names under any titles, in a text file or a sheet."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from hevfast._errors import DataError, listing
from hevfast.data.files._numbers import Notation
from hevfast.data.files._options import Options, tidy
from hevfast.expressions._values import MISSING

# A line number, counted from 1, and the cells on that line.
Row = tuple[int, list[Any]]
SAMPLE_ROWS = 300
T = TypeVar("T")
_EITHER = (Notation("."), Notation(","))


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def is_number(cell: Any) -> bool:
    return any(notation.plain(cell) for notation in _EITHER)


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
    numbers = [name for name in given if is_number(name)]
    if 2 * len(numbers) >= len(given) or (numbers and index):
        raise DataError(
            f"Line {line} should name the columns, but holds numbers: {listing(given, 6)}. Add a row of "
            f"names, or say where it is with header_row= (header_row={line} if these are the names)."
        )
    return line, names


def _is_comment(rows: Sequence[Row], index: int) -> bool:
    """Whether a row starts with # and is of another width than the table, whose header may start so too."""
    return str(rows[index][1][0]).startswith("#") and len(rows[index][1]) != len(rows[len(rows) // 2][1])


def best_reading(options: Options, read: Callable[[Options], tuple[list[str], T]]) -> T:
    """What `read` gives, besides the names, under as many of another file's options as suit this file.

    The best header names the most columns of labels, and has the fewest numbers for names.
    """
    candidates = [options]
    if options.inherited:
        for loosened in ({"delimiter": None}, {"header_row": None}, {"skip_rows": ()}):
            candidates += [replace(earlier, **loosened) for earlier in candidates]  # type: ignore[arg-type]
    readings, errors = [], []
    for candidate in dict.fromkeys(candidates):
        try:
            names, reading = read(candidate)
        except DataError as error:
            errors.append(error)
        else:
            merit = (len(options.label_positions(names)), len(names) > 1, -sum(map(is_number, names)))
            readings.append((merit, reading))
    if not readings:
        raise errors[-1]
    return max(readings, key=lambda pair: pair[0])[1]


def stray_lines(rows: Iterable[Row], suspects: Sequence[int], names: list[str], options: Options) -> set[int]:
    """Those of the lines that another file had to skip which are no records here either, like units or totals.

    Such a line has another width than the header. Or it alone has text in a column of numbers, or it alone
    is blank in a column of labels or in two others.
    """
    width, held, wanted = len(names), [], set(suspects)
    seen: list[set[Any]] = [set() for _ in names]
    for line, cells in rows:
        if line in wanted:
            held.append((line, cells))
        else:
            for values, cell in zip(seen, cells, strict=False):
                values.add(cell)

    @functools.cache
    def is_usual(position: int, kind: str) -> bool:
        return any(_kind(cell) == kind for cell in seen[position])

    named = max(position + 1 for position, name in enumerate(names) if name or not position)
    labels, strays = set(options.label_positions(names)), set()
    for line, cells in held:
        kinds = list(map(_kind, cells[:width]))
        odd = {i for i, kind in enumerate(kinds) if kind != "number" and not is_usual(i, kind)}
        has_text = any(kinds[i] == "text" and is_usual(i, "number") for i in odd)
        if len(cells) < named or not is_blank(cells[width:]) or len(odd) > 1 or odd & labels or has_text:
            strays.add(line)
    return strays


def _kind(cell: Any) -> str:
    cell = tidy(cell) if isinstance(cell, str) else cell
    return "blank" if cell in MISSING else "number" if is_number(cell) else "text"


def name_the_unnamed(names: list[str]) -> list[str]:
    return [name or f"column{position + 1}" for position, name in enumerate(names)]


def build_frame(names: list[str], columns: dict[int, Any]) -> pd.DataFrame:
    """The columns under their names. One with no name and no values is only a trailing delimiter."""
    full = name_the_unnamed(names)
    kept = {full[i]: column for i, column in columns.items() if names[i] or not pd.isna(column).all()}
    return pd.DataFrame(kept, copy=False)
