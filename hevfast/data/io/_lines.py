"""Delimited text as rows of cells: its delimiter, its header, and its records, one at a time."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from hevfast._errors import DataError
from hevfast.data.io._cells import SAMPLE_ROWS, Row, find_header, named_width, stray_lines
from hevfast.data.io._options import Options

# In order of preference: a file with semicolons is often full of decimal commas, but not the reverse.
_DELIMITERS = "\t;|,"
# A mark after the last line. It comes back as a row of its own unless a quote is open.
_END = "\x04"


class Position(NamedTuple):
    """Where a line starts, and its number from 1."""

    offset: int
    line: int


_TOP = Position(0, 1)


class Lines:
    """UTF-8 text with line feeds, split into rows."""

    def __init__(self, data: bytes, options: Options) -> None:
        self.data = data
        hint = re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', data[:1000], re.IGNORECASE)
        above = range(1, options.header_row or 0) if len(data) >= (options.header_row or 0) else ()
        self.skipped = frozenset((*options.skip_rows, *above, *([1] if hint else [])))
        self.delimiter = options.delimiter or (hint[1].decode() if hint else self._sniff())
        head = list(islice(self._rows(self.delimiter), SAMPLE_ROWS))
        self._header_line, self.names = find_header(head, options.header_row)
        self.sample = list(islice(self.records(), SAMPLE_ROWS))
        if not self.sample:
            raise DataError(f"It has no rows under the header on line {self._header_line}.")

    def wrongly_skipped(self, options: Options) -> set[int]:
        """The lines that another file's options skip, but that are records in this one."""
        suspects = [line for line in options.skip_rows if line > self._header_line]
        if not suspects:
            return set()
        rows = (row for row in self._rows(self.delimiter, suspects) if row[0] > self._header_line)
        return set(suspects) - stray_lines(rows, suspects, self.names, options)

    def first_record(self) -> Position:
        start = 0
        for _ in range(self.sample[0][0] - 1):
            start = self.data.index(b"\n", start) + 1
        return Position(start, self.sample[0][0])

    def records(self, start: Position = _TOP) -> Iterator[Row]:
        """The rows under the header, each as wide as it."""
        width, named = len(self.names), named_width(self.names)
        for line, cells in self._rows(self.delimiter, start=start):
            if line <= self._header_line:
                continue
            if len(cells) != width:
                if len(cells) < named or "".join(cells[named:]).strip():
                    raise DataError(
                        f"Line {line} has {len(cells)} field{'s' * (len(cells) > 1)}, but the header on line "
                        f"{self._header_line} has {named}: {self.delimiter.join(cells)[:80]!r}. "
                        f"Correct the line (a value that holds {self.delimiter!r} needs quotes), leave it "
                        f"out with skip_rows=[{line}], or give delimiter= or header_row=."
                    )
                cells = (cells + [""] * width)[:width]
            yield line, cells

    def _rows(self, delimiter: str, spared: Sequence[int] = (), start: Position = _TOP) -> Iterator[Row]:
        """Each row that is not blank, nor skipped unless `spared`, with the line on which it starts."""
        stream = io.BytesIO(self.data)
        stream.seek(start.offset)
        lines: Iterator[str] = io.TextIOWrapper(stream, encoding="utf-8", newline="\n")
        if skipped := self.skipped.difference(spared):
            lines = ("\n" if line in skipped else text for line, text in enumerate(lines, start.line))
        if delimiter == " ":
            lines = (text.replace("\t", " ").strip() + "\n" for text in lines)
        reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
        line = start.line
        try:
            for cells in reader:
                if cells and cells[-1].endswith(_END):
                    if cells == [_END]:
                        continue
                    raise csv.Error
                if "".join(cells).strip():
                    yield line, cells
                line = start.line + reader.line_num
        except csv.Error:
            raise DataError(
                f"A quote that opens on line {line} is never closed, or a value there is huge."
            ) from None

    def _sniff(self) -> str:
        """The delimiter that splits the most of the first rows into one number of fields."""
        fits = {delimiter: self._fit(delimiter) for delimiter in _DELIMITERS}
        best = max(fits, key=lambda delimiter: fits[delimiter][0])
        # Spaces also occur in values, so they must do better, on a header free of other delimiters.
        count, header = self._fit(" ")
        if count > fits[best][0] and not any(sign in "".join(header) for sign in _DELIMITERS):
            return " "
        return best if fits[best][0] else ","

    def _fit(self, delimiter: str) -> tuple[int, list[str]]:
        """How many rows have the commonest width above 1, and the first of them."""
        if delimiter.encode() not in self.data and (delimiter != " " or b"\t" not in self.data):
            return 0, []
        rows: list[list[str]] = []
        # Under the wrong delimiter, quotes need not pair up.
        with suppress(DataError):
            rows.extend(cells for _, cells in islice(self._rows(delimiter), SAMPLE_ROWS))
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if 2 * widths.total() < len(rows) or not widths:
            return 0, []
        width, count = widths.most_common(1)[0]
        return count, next(cells for cells in rows if len(cells) == width)
