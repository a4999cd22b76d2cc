"""Delimited text to a frame.

pandas' C parser reads the plain numbers. A column about which it could be wrong is read as text instead,
and typed by the rules in `_cells.py`, so both ways give the same frame.
"""

from __future__ import annotations

import functools
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data.files._cells import CANONICAL_INTEGER, Cells, Interpreter
from hevfast.data.files._encoding import shows_its_encoding, to_utf8
from hevfast.data.files._header import build_frame, name_the_unnamed
from hevfast.data.files._lines import Lines
from hevfast.data.files._numbers import Notation
from hevfast.data.files._options import Findings, Options
from hevfast.expressions._values import MISSING

_SCAN_BYTES = 2**17


def read_delimited(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    options.refuse("a text file", "sheet", "value_labels")
    encoding = options.encoding
    if options.inherited and encoding and shows_its_encoding(data, encoding):
        encoding = None
    if not findings.deferred:
        data = to_utf8(data, encoding, functools.partial(findings.doubt, ""))
        return _typed_frame(Lines(data, options), options, findings)
    doubts: list[str] = []
    faults: list[str] = []
    data = to_utf8(data, encoding, doubts.append, faults.append)
    try:
        frame = _typed_frame(Lines.suited_to(data, options), options, findings)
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


def _typed_frame(lines: Lines, options: Options, findings: Findings) -> pd.DataFrame:
    names = name_the_unnamed(lines.names)
    kinds = options.kinds(names, findings)
    interpreter = Interpreter(
        options, lines.place, findings, {",": ".", " ": ".", ";": ","}.get(lines.delimiter)
    )
    sample = {
        i: Cells.of(names[i], kind, [cells[i] for _, cells in lines.sample]) for i, kind in kinds.items()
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
    text = {i: Cells.of(names[i], kinds[i], columns[i]) for i in kinds if i not in plain}

    def read_as_text(positions: list[int]) -> None:
        again = body.read(positions, [], mark) if positions else {}
        for i, column in again.items():
            text[i] = Cells.of(names[i], kinds[i], column)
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


def _looks_plain(sample: Cells, mark: str, options: Options) -> bool:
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


@functools.cache
def _exact_floats() -> dict[str, str]:
    """The option that makes pandas round floats correctly, which newer versions do unasked."""
    hard = ["0.30000000000000004", "0.000000000000000000123456789", "9007199254740993.0000001", "1.1e-300"]
    read = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist()
    return {} if read == [float(number) for number in hard] else {"float_precision": "round_trip"}


class _Body:
    """The rows under the header, all of one width."""

    def __init__(self, lines: Lines, rewrite: bool = False) -> None:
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
