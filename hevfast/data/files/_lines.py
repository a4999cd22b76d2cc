"""The shape of delimited text: its delimiter, its header, and a body in which every row is as wide."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from hevfast._errors import DataError
from hevfast.data.files._header import SAMPLE_ROWS, Row, best_reading, find_header, stray_lines
from hevfast.data.files._options import Options

# In order of preference: a file with semicolons is often full of decimal commas, but not the reverse.
_DELIMITERS = "\t;|,"
# A mark after the last line. It comes back as a row of its own unless a quote is open.
_END = "\x04"
_TAIL_BYTES = 2**20
_IRREGULAR_GAPS = (b"\t", b"  ", b" \n", b"\n ")


class Lines:
    """UTF-8 text with line feeds, split into rows."""

    def __init__(self, data: bytes, options: Options) -> None:
        self.data = data
        hint = re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', data[:1000], re.IGNORECASE)
        above = range(1, options.header_row or 0) if len(data) >= (options.header_row or 0) else ()
        self._skipped = frozenset((*options.skip_rows, *above, *([1] if hint else [])))
        self.delimiter = options.delimiter or (hint[1].decode() if hint else self._sniff())
        head = list(islice(self._rows(self.delimiter), SAMPLE_ROWS))
        self._header_line, self.names = find_header(head, options.header_row)
        self.sample = list(islice(self._records(), SAMPLE_ROWS))
        if not self.sample:
            raise DataError(f"It has no rows under the header on line {self._header_line}.")

    @classmethod
    def suited_to(cls, data: bytes, options: Options) -> Lines:
        """The rows, under those of the options that hold for this file."""

        def read(candidate: Options) -> tuple[list[str], Lines]:
            lines = cls(data, candidate)
            suspects = [line for line in candidate.skip_rows if line > lines._header_line]
            if candidate.inherited and suspects:
                lines._skipped = lines._skipped.difference(suspects)
                rows = (row for row in lines._rows(lines.delimiter) if row[0] > lines._header_line)
                records = set(suspects) - stray_lines(rows, suspects, lines.names, candidate)
                skipped = tuple(line for line in candidate.skip_rows if line not in records)
                lines = cls(data, replace(candidate, skip_rows=skipped))
            return lines.names, lines

        return best_reading(options, read)

    def place(self, row: int) -> str:
        return f"line {next(islice(self._records(), row, None))[0]}"

    def body(self, rewrite: bool) -> tuple[bytes, int, int]:
        """Text whose rows are all as wide as the header, the offset of the first, and their number.

        pandas pads a short row in silence, and misses some long ones, so widths are checked here. Irregular
        text is written anew, which is slower, and leaves out blank rows.
        """
        rewrite = rewrite or max(self._skipped, default=0) > self.sample[0][0]
        if not rewrite and (count := self._count_regular_rows()):
            return self.data, self._span()[0], count
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator="\n")
        text.write("\n")
        count = sum(bool(writer.writerow(cells)) for _, cells in self._records())
        return text.getvalue().encode(), 1, count

    def has_blank_rows(self) -> bool:
        blank = re.compile(rb'\n[ \t"%s]*+(?:\n|\Z)' % re.escape(self.delimiter.encode()))
        return bool(blank.search(self.data, *self._span()))

    def _span(self) -> tuple[int, int]:
        """Where the first row starts, and where the last line that holds a value ends."""
        start = 0
        for _ in range(self.sample[0][0] - 1):
            start = self.data.index(b"\n", start) + 1
        tail = self.data[-_TAIL_BYTES:]
        stop = self.data.find(
            b"\n", len(self.data) - len(tail) + len(tail.rstrip(f" \t\n{self.delimiter}".encode()))
        )
        return start, stop if stop >= 0 else len(self.data)

    def _count_regular_rows(self) -> int:
        """The number of rows if all are regular, else 0, from delimiters, quotes and line ends alone."""
        data, delimiter = self.data, self.delimiter.encode()
        start, stop = self._span()
        # Between runs of spaces and tabs, no field is empty.
        if delimiter == b" " and (data.endswith(b" ") or any(gap in data for gap in _IRREGULAR_GAPS)):
            return 0
        if len(self.names) == 1 and self.has_blank_rows():
            return 0
        others = bytes(set(range(256)) - set(delimiter + b'"\n'))
        head, tail = (len(part.translate(None, others)) for part in (data[:start], data[stop:]))
        outline = data.translate(None, others)[head : -tail or None] + b"\n"
        if b'"' in outline:
            # A quote that opens no field is an ordinary character, which only the full parser can tell.
            if re.compile(rb'"(?<![\n"%s]")(?![\n"%s]|\Z)' % ((re.escape(delimiter),) * 2)).search(
                data, start
            ):
                return 0
            outline = re.sub(rb'"[^"]*"', b"", outline.replace(b'""', b""))
        row = delimiter * (len(self.names) - 1) + b"\n"
        count = len(outline) // len(row)
        return count if outline == row * count else 0

    def _records(self) -> Iterator[Row]:
        """The rows under the header, each as wide as it."""
        width = len(self.names)
        named = max(position + 1 for position, name in enumerate(self.names) if name or not position)
        for line, cells in self._rows(self.delimiter):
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

    def _rows(self, delimiter: str) -> Iterator[Row]:
        """Each row that is not blank or skipped, with the line on which it starts."""
        lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(self.data), encoding="utf-8", newline="\n")
        if self._skipped:
            lines = ("\n" if line in self._skipped else text for line, text in enumerate(lines, 1))
        if delimiter == " ":
            lines = (text.replace("\t", " ").strip() + "\n" for text in lines)
        reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if cells and cells[-1].endswith(_END):
                    if cells == [_END]:
                        continue
                    raise csv.Error
                if "".join(cells).strip():
                    yield line, cells
                line = reader.line_num + 1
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
        rows: list[list[str]] = []
        # Under the wrong delimiter, quotes need not pair up.
        with suppress(DataError):
            rows.extend(cells for _, cells in islice(self._rows(delimiter), SAMPLE_ROWS))
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if 2 * widths.total() < len(rows) or not widths:
            return 0, []
        width, count = widths.most_common(1)[0]
        return count, next(cells for cells in rows if len(cells) == width)
