"""Delimited text to a frame. pandas types the columns that it surely reads as we would, and we the others."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data.io._body import Body
from hevfast.data.io._cells import (
    CANONICAL_INTEGER,
    Interpreter,
    RawCells,
    best_reading,
    build_frame,
    name_the_unnamed,
)
from hevfast.data.io._lines import Lines
from hevfast.data.io._notation import Notation, reads_as_number
from hevfast.data.io._options import Findings, Options, tidy
from hevfast.data.io._unpack import shows_its_encoding, to_utf8
from hevfast.expressions._values import MISSING

# Among integers with a gap, pandas takes this one for another gap.
_LEAST_INTEGER = str(-(2**63)).encode()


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


def _suited_lines(data: bytes, options: Options) -> tuple[list[str], Lines]:
    """The names and the rows. Lines that another file had to skip are kept, if they are records here."""
    lines = Lines(data, options)
    if options.inherited and (records := lines.wrongly_skipped(options)):
        skipped = tuple(line for line in options.skip_rows if line not in records)
        lines = Lines(data, replace(options, skip_rows=skipped))
    return lines.names, lines


def _typed_frame(lines: Lines, options: Options, findings: Findings) -> pd.DataFrame:
    names = name_the_unnamed(lines.names)
    kinds = options.kinds(names, findings)

    def place(row: int) -> str:
        return f"line {lines.sample[row][0]}" if row < len(lines.sample) else body.place(row)

    interpreter = Interpreter(options, place, findings, {",": ".", " ": ".", ";": ","}.get(lines.delimiter))
    sample = {
        i: RawCells.of(names[i], kind, [cells[i] for _, cells in lines.sample]) for i, kind in kinds.items()
    }
    interpreter.refuse_second_header(list(sample.values()), lines.sample[0][0])
    interpreter.observe(sample.values())
    proven = interpreter.proven
    mark = proven.mark if proven else "."

    body, codes = Body(lines, mark), _Codes(options.missing, mark, interpreter.missing_codes)
    plain = [i for i, cells in sample.items() if _looks_plain(cells, mark, codes.words)]
    columns = body.read(list(kinds), plain, codes.words)
    text = {i: RawCells.of(names[i], kinds[i], columns[i]) for i in kinds if i not in plain}
    numbers = {}
    for i in plain:
        column = columns[i].to_numpy()
        if column.dtype.kind in "iuf":
            blanked = codes.blanked(column) if kinds[i] == "any" else column
            if blanked is not None and _is_faithful(blanked, kinds[i], i in body.padded):
                numbers[i] = blanked

    def read_as_text(positions: list[int]) -> None:
        for i, column in body.read(positions).items() if positions else ():
            text[i] = RawCells.of(names[i], kinds[i], column)
            numbers.pop(i, None)
        interpreter.observe_whole([text[i] for i in kinds if i in text])

    floats = [i for i in numbers if columns[i].dtype.kind == "f"]
    gapped = [i for i in floats if np.isnan(numbers[i]).any() and not _has_fraction(numbers[i])]
    suspects = gapped if gapped and _LEAST_INTEGER in body.data else []
    read_as_text([i for i in plain if i not in numbers or i in suspects])
    floats = [i for i in floats if i in numbers]

    def is_open() -> bool:
        if interpreter.disputes(mark) or ((shown := interpreter.proven) and shown.mark == mark):
            return False
        return (interpreter.saw_commas or interpreter.usual_mark != ".") and b"." in body.data

    # The text of one column with fractions is likely to settle the mark for all.
    if is_open():
        read_as_text([i for i in floats if _has_fraction(numbers[i])][:1])
    if is_open():
        read_as_text([i for i in floats if i in numbers])
    if interpreter.disputes(mark):
        sure = [i for i in floats if i in numbers and interpreter.shows(mark, names[i])]
        read_as_text([i for i in floats if i in numbers and i not in sure])
        # A column has at least as many spellings as values. If those carry the vote, its text adds nothing.
        for i in sure:
            interpreter.count_values(names[i], columns[i].nunique())
        if (winner := interpreter.proven) is None or winner.mark != mark:
            read_as_text(sure)
    typed = {i: numbers[i] if i in numbers else interpreter.typed(text[i]) for i in kinds}
    return build_frame(lines.names, typed)


class _Codes:
    """The codes for a missing value, as they apply to the columns that pandas reads as numbers."""

    def __init__(self, missing: Sequence[str], mark: str, numbers: set[float]) -> None:
        self._numbers = list(numbers)
        # pandas would match a number by its own rules, so it is given only the words.
        words = [code for code in missing if code == tidy(code) and not _may_be_number(code)]
        self.words = (*MISSING, *words)
        spelled = {float(plain) for plain in map(Notation(mark).plain, missing) if plain}
        self._by_spelling = list(spelled - numbers)

    def blanked(self, column: np.ndarray) -> np.ndarray | None:
        """The column with gaps for the codes. None if only its text can tell, as -9,5 from -9,50."""
        if self._by_spelling and np.isin(column, self._by_spelling).any():
            return None
        if self._numbers and (coded := np.isin(column, self._numbers)).any():
            return np.where(coded, np.nan, column)
        return column


def _may_be_number(code: str) -> bool:
    try:
        float(code)
    except ValueError:
        return reads_as_number(code)
    return True


def _looks_plain(sample: RawCells, mark: str, gaps: Sequence[str]) -> bool:
    """Whether the first rows hold only numbers that pandas reads as we would."""
    if sample.kind != "any":
        return sample.kind == "label" and all(map(CANONICAL_INTEGER.fullmatch, sample.values))
    cells = list(set(sample.values).difference(gaps))
    return Notation(mark).plain_all(cells) == [cell.replace(mark, ".") for cell in cells]


def _is_faithful(column: np.ndarray, kind: str, padded: bool) -> bool:
    """Whether pandas' numbers surely lost nothing: no id's leading zeros, and no digit of a long one."""
    if column.dtype.kind != "f":
        return not padded
    if kind == "label":
        return False
    if padded or np.fmax.reduce(column) >= 2**53 or np.fmin.reduce(column) <= -(2**53):
        return _has_fraction(column)
    return True


def _has_fraction(column: np.ndarray) -> bool:
    return bool((column > np.floor(column)).any())
