"""Delimited text to a frame: its delimiter, its header, and a body in which every row is as wide."""

from __future__ import annotations

import csv
import functools
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data.io._cells import (
    CANONICAL_INTEGER,
    SAMPLE_ROWS,
    Interpreter,
    Notation,
    RawCells,
    Row,
    best_reading,
    build_frame,
    find_header,
    name_the_unnamed,
    named_width,
    stray_lines,
)
from hevfast.data.io._options import Findings, Options
from hevfast.data.io._unpack import shows_its_encoding, to_utf8
from hevfast.expressions._values import MISSING

# In order of preference: a file with semicolons is often full of decimal commas, but not the reverse.
_DELIMITERS = "\t;|,"
# A mark after the last line. It comes back as a row of its own unless a quote is open.
_END = "\x04"
_TAIL_BYTES = 2**20
_IRREGULAR_GAPS = (b"\t", b"  ", b" \n", b"\n ")
_SCAN_BYTES = 2**17


def read_delimited(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    options.refuse("a text file", "sheet", "value_labels")
    encoding = options.encoding
    if options.inherited and encoding and shows_its_encoding(data, encoding):
        encoding = None
    if not findings.deferred:
        data = to_utf8(data, encoding, functools.partial(findings.doubt, ""))
        return _typed_frame(_Lines(data, options), options, findings)
    doubts: list[str] = []
    faults: list[str] = []
    data = to_utf8(data, encoding, doubts.append, faults.append)
    try:
        _, lines = best_reading(options, functools.partial(_suited_lines, data))
        frame = _typed_frame(lines, options, findings)
    except DataError as error:
        raise DataError(" ".join([*faults, str(error)])) from error.__cause__
    # The encoding matters only to the columns that hold more than ASCII.
    for name in frame.columns if doubts or faults else ():
        words = name + "".join(map(str, frame[name].unique() if frame[name].dtype.kind in "OU" else ()))
        if faults and "\ufffd" in words:
            findings.fault(name, faults[0])
        elif doubts and not words.isascii():
            findings.doubt(name, doubts[0])
    return frame


def _suited_lines(data: bytes, options: Options) -> tuple[list[str], _Lines]:
    """The names and the rows. Lines that another file had to skip are kept, if they are records here."""
    lines = _Lines(data, options)
    if options.inherited and (records := lines.wrongly_skipped(options)):
        skipped = tuple(line for line in options.skip_rows if line not in records)
        lines = _Lines(data, replace(options, skip_rows=skipped))
    return lines.names, lines


def _typed_frame(lines: _Lines, options: Options, findings: Findings) -> pd.DataFrame:
    names = name_the_unnamed(lines.names)
    kinds = options.kinds(names, findings)
    interpreter = Interpreter(
        options, lines.place, findings, {",": ".", " ": ".", ";": ","}.get(lines.delimiter)
    )
    sample = {
        i: RawCells.of(names[i], kind, [cells[i] for _, cells in lines.sample]) for i, kind in kinds.items()
    }
    interpreter.refuse_second_header(list(sample.values()), lines.sample[0][0])
    interpreter.observe(sample.values())
    proven = interpreter.proven
    mark = proven.mark if proven else "."

    body = _Body(lines)
    plain = [i for i, cells in sample.items() if _looks_plain(cells, mark, options)]
    columns = body.read(list(kinds), plain, mark)
    # A row of bare delimiters is as wide as any other. It cannot hide in a column of integers.
    if not any(columns[i].dtype.kind == "i" for i in plain) and lines.has_blank_rows():
        body = _Body(lines, rewrite=True)
        columns = body.read(list(kinds), plain, mark)
    numbers = {i: columns[i].to_numpy() for i in plain if columns[i].dtype.kind in "iuf"}
    text = {i: RawCells.of(names[i], kinds[i], columns[i]) for i in kinds if i not in plain}

    def read_as_text(positions: list[int]) -> None:
        again = body.read(positions, [], mark) if positions else {}
        for i, column in again.items():
            text[i] = RawCells.of(names[i], kinds[i], column)
            numbers.pop(i, None)
        interpreter.observe(text[i] for i in positions)

    interpreter.observe(text.values())
    padded = body.padded_columns()
    read_as_text(
        [i for i in plain if i not in numbers or not _is_faithful(numbers[i], kinds[i], i in padded)]
    )
    is_open = not proven and (interpreter.saw_commas or interpreter.usual_mark != ".") and b"." in body.data
    if is_open or interpreter.disputes(mark):
        read_as_text([i for i, column in numbers.items() if column.dtype.kind == "f"])
    typed = {i: numbers[i] if i in numbers else interpreter.typed(text[i]) for i in kinds}
    return build_frame(lines.names, typed)


def _looks_plain(sample: RawCells, mark: str, options: Options) -> bool:
    """Whether the first rows hold only numbers that pandas reads as we would."""
    if sample.kind != "any":
        return sample.kind == "label" and all(map(CANONICAL_INTEGER.fullmatch, sample.values))
    notation = Notation(mark)
    return not options.missing and all(
        cell in MISSING or notation.plain(cell) == cell.replace(mark, ".") for cell in sample.values
    )


def _is_faithful(column: np.ndarray, kind: str, padded: bool) -> bool:
    """Whether pandas' numbers surely lost nothing: no id's leading zeros, and no digit of a long one."""
    if column.dtype.kind != "f":
        return not padded
    if kind == "label":
        return False
    if padded or np.fmax.reduce(np.abs(column)) >= 2**53:
        return bool((column - np.floor(np.where(np.isinf(column), 0, column)) > 0).any())
    return True


class _Lines:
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

    def wrongly_skipped(self, options: Options) -> set[int]:
        """The lines that another file's options skip, but that are records in this one."""
        suspects = [line for line in options.skip_rows if line > self._header_line]
        if not suspects:
            return set()
        rows = (row for row in self._rows(self.delimiter, suspects) if row[0] > self._header_line)
        return set(suspects) - stray_lines(rows, suspects, self.names, options)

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
        width, named = len(self.names), named_width(self.names)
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

    def _rows(self, delimiter: str, spared: Sequence[int] = ()) -> Iterator[Row]:
        """Each row that is not blank, nor skipped unless `spared`, with the line on which it starts."""
        lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(self.data), encoding="utf-8", newline="\n")
        if skipped := self._skipped.difference(spared):
            lines = ("\n" if line in skipped else text for line, text in enumerate(lines, 1))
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


class _Body:
    """The rows under the header, all of one width."""

    def __init__(self, lines: _Lines, rewrite: bool = False) -> None:
        self.data, self._start, self._count = lines.body(rewrite)
        self._delimiter, self._width = lines.delimiter, len(lines.names)
        # Skipping spaces slows pandas, and matters only before a quote: numbers and our text ignore them.
        self._is_spaced = self._delimiter != " " and b'"' in self.data and b' "' in self.data

    def read(self, positions: list[int], plain: list[int], mark: str) -> dict[int, Any]:
        """The columns at `positions`: those in `plain` as pandas types them, and the others as text."""
        stream = io.BytesIO(self.data)
        stream.seek(self._start)
        try:
            with warnings.catch_warnings():
                # A column of mixed types is read again.
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    stream,
                    engine="c",
                    sep=self._delimiter,
                    header=None,
                    names=range(self._width),
                    usecols=positions if len(positions) < self._width else None,
                    index_col=False,
                    nrows=self._count,
                    dtype={i: object for i in positions if i not in plain},
                    keep_default_na=False,
                    na_values=dict.fromkeys(plain, MISSING),
                    decimal=mark,
                    skipinitialspace=self._is_spaced,
                    **_exact_floats(),
                )
        except OverflowError:
            return self.read(positions, [], mark)
        except pd.errors.ParserError as error:
            raise DataError(f"Its rows cannot be split ({str(error).strip()}). Check its quotes.") from error
        if len(frame) != self._count:
            raise DataError(
                "Its quotes do not pair up, so rows run together. Double any quote inside a value."
            )
        return {i: frame[i] for i in positions}

    def padded_columns(self) -> set[int]:
        """The columns in which a field may start like 007, -07 or +7, whose spelling pandas would lose."""
        raw = np.frombuffer(self.data, np.uint8)
        delimiter = ord(self._delimiter)
        opens_field = np.isin(np.arange(256), [*b'\n\t" ', delimiter])
        has_plus, has_quotes = b"+" in self.data, self.data.find(b'"', self._start) >= 0
        columns: set[int] = set()
        start = self._start
        # Chunks are whole lines, each with the line feed before it, and small enough to stay in the cache.
        while start < len(raw):
            stop = self.data.find(b"\n", start + _SCAN_BYTES) + 1 or len(raw)
            chunk, start = raw[start - 1 : stop], stop
            before, first, second = chunk[:-2], chunk[1:-1], chunk[2:]
            leads = (first == ord("0")) | (first == ord("+")) if has_plus else first == ord("0")
            leads &= (before <= ord("-")) | (before == delimiter)
            leads &= second - np.uint8(ord("0")) < 10
            found = np.flatnonzero(leads)
            found = found[opens_field[chunk[found - (chunk[found] == ord("-"))]]]
            if found.size and has_quotes:
                return set(range(self._width))
            if found.size:
                separators = np.flatnonzero((chunk == delimiter) | (chunk == ord("\n")))
                columns.update(
                    np.unique((np.searchsorted(separators, found, "right") - 1) % self._width).tolist()
                )
        return columns


@functools.cache
def _exact_floats() -> dict[str, str]:
    """The option that makes pandas round floats correctly, which newer versions do unasked."""
    hard = ["0.30000000000000004", "0.000000000000000000123456789", "9007199254740993.0000001", "1.1e-300"]
    read = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist()
    return {} if read == [float(number) for number in hard] else {"float_precision": "round_trip"}
