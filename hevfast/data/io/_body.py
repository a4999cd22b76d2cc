"""The rows under the header of delimited text, made regular and then split by pandas."""

from __future__ import annotations

import bisect
import csv
import functools
import io
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pandas as pd

from hevfast._errors import DataError
from hevfast.data.io._blocks import BLOCK_BYTES, Outline, Scanner
from hevfast.data.io._cells import named_width
from hevfast.data.io._lines import Lines, Position


class Body:
    """Text whose rows are all as wide as the header, and none of them blank or skipped.

    pandas pads a short row in silence, and misses some long ones, so widths are checked here. That goes by
    blocks, so that an irregular line slows only its neighbours.
    """

    def __init__(self, lines: Lines, mark: str) -> None:
        self._lines, self._mark, self._width = lines, mark, len(lines.names)
        self._scanner = Scanner(lines.delimiter, self._width, mark)
        self._skipped = sorted(lines.skipped)
        self._count = 0
        self.padded: set[int] = set()
        # Each block's first row, and its place in the file.
        self._starts: list[tuple[int, Position]] = []
        data, position = lines.data, lines.first_record()
        self.data, self._offset = data, position.offset
        pieces: list[bytes | memoryview] = []
        kept = position.offset
        while position.offset < len(data):
            self._starts.append((self._count, position))
            changed, outline, following = self._block(position)
            if changed is not None:
                pieces += [memoryview(data)[kept : position.offset], memoryview(changed)[1:]]
                kept = following.offset
            self._count += outline.rows
            self.padded |= outline.padded
            position = following
        if pieces:
            self.data, self._offset = b"".join([*pieces, memoryview(data)[kept:]]), 0
        # Skipping spaces slows pandas, and matters only before a quote or a word for a missing value.
        spaced = f"{lines.delimiter} ".encode()
        self._is_spaced = lines.delimiter != " " and (
            spaced in self.data[self._offset : self._offset + BLOCK_BYTES // 8]
            or (b'"' in self.data and b" " in self.data and spaced + b'"' in self.data)
        )

    def place(self, row: int) -> str:
        first, position = self._starts[bisect.bisect(self._starts, row, key=lambda start: start[0]) - 1]
        return f"line {next(islice(self._lines.records(position), row - first, None))[0]}"

    def read(
        self, positions: list[int], plain: Sequence[int] = (), gaps: Sequence[str] = ()
    ) -> dict[int, Any]:
        """The columns at `positions`: as text, or if in `plain` as pandas types them, with `gaps` missing."""
        stream = io.BytesIO(self.data)
        stream.seek(self._offset)
        try:
            with warnings.catch_warnings():
                # A column of mixed types is read again.
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    stream,
                    engine="c",
                    sep=self._lines.delimiter,
                    header=None,
                    names=range(self._width),
                    usecols=positions if len(positions) < self._width else None,
                    index_col=False,
                    nrows=self._count,
                    dtype={i: object for i in positions if i not in plain},
                    keep_default_na=False,
                    na_values=dict.fromkeys(plain, gaps),
                    decimal=self._mark,
                    skip_blank_lines=False,
                    skipinitialspace=self._is_spaced,
                    **_exact_floats(),
                )
        except OverflowError:
            # pandas does not say which column holds the huge integer.
            if len(plain) == 1:
                return self.read(positions)
            half = list(plain[::2])
            others = [i for i in positions if i not in half]
            return self.read(half, half, gaps) | self.read(others, plain[1::2], gaps)
        except pd.errors.ParserError as error:
            raise DataError(f"Its rows cannot be split ({str(error).strip()}). Check its quotes.") from error
        if len(frame) != self._count:
            raise DataError(
                "Its quotes do not pair up, so rows run together. Double any quote inside a value."
            )
        return {i: frame[i] for i in positions}

    def _block(self, start: Position) -> tuple[bytes | None, Outline, Position]:
        """The next block's text if it had to change, its outline, and where the one after it starts."""
        data, scanner = self._lines.data, self._scanner
        stop = scanner.block_end(data, start.offset)
        block = data[start.offset - 1 : stop]
        if not block.endswith(b"\n"):
            block += b"\n"
        outline = scanner.regular(block)
        end = Position(stop, start.line + (outline.lines if outline else block.count(b"\n") - 1))
        if bisect.bisect_left(self._skipped, start.line) == bisect.bisect_left(self._skipped, end.line):
            if outline:
                return None, outline, end
            for mended in scanner.mended(block, self._width - named_width(self._lines.names)):
                if (outline := scanner.regular(mended)) and outline.rows == outline.lines:
                    return mended, outline, end
        return self._rewritten(start, end)

    def _rewritten(self, start: Position, end: Position) -> tuple[bytes, Outline, Position]:
        """The records that begin before `end`, through the careful parser. The last may run past it."""
        data, text = self._lines.data, io.StringIO()
        writer = csv.writer(text, delimiter=self._lines.delimiter, lineterminator="\n")
        text.write("\n")
        following = Position(len(data), end.line)
        for line, cells in self._lines.records(start):
            if line >= end.line:
                offset = end.offset
                for _ in range(line - end.line):
                    offset = data.index(b"\n", offset) + 1
                following = Position(offset, line)
                break
            writer.writerow(cells)
        block = text.getvalue().encode()
        outline = self._scanner.outline(block)
        assert outline is not None
        return block, outline, following


@functools.cache
def _exact_floats() -> dict[str, str]:
    """The option that makes pandas round floats correctly, which newer versions do unasked."""
    hard = ["0.30000000000000004", "0.000000000000000000123456789", "9007199254740993.0000001", "1.1e-300"]
    read = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist()
    return {} if read == [float(number) for number in hard] else {"float_precision": "round_trip"}
