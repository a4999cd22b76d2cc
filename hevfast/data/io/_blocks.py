"""Blocks of whole lines, checked and mended as bytes, which is many times faster than splitting them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# Small enough to stay in the cache, and to be cheap to write anew.
BLOCK_BYTES = 2**17

_LINE_FEED, _QUOTE, _SPACE = b'\n" '
_WHITE = b" \t\v\f"
# All that str.strip may take for a space.
_MAYBE_WHITE = _WHITE + bytes([*range(0x1C, 0x20), *range(0x80, 0x100)])


class Outline(NamedTuple):
    """`ends` has the line feeds around the rows. `lines` exceeds `rows` if a value spans lines.

    `padded` has the columns with a field such as 007, +7 or -0, whose spelling pandas would lose.
    """

    ends: np.ndarray
    lines: int
    padded: set[int]

    @property
    def rows(self) -> int:
        return len(self.ends) - 1


class Scanner:
    """For rows of `width` fields. Each block begins with the line feed before it, and ends with its own."""

    def __init__(self, delimiter: str, width: int, mark: str) -> None:
        self._delimiter, self._width = delimiter.encode(), width
        # A mark that is also the delimiter does not show that a number goes on.
        self._mark = 0 if mark == delimiter else ord(mark)
        self._opens_number = _among(b'\n"' + _WHITE + self._delimiter)
        blank = b'"' + _MAYBE_WHITE + self._delimiter
        self._may_be_blank = _among(b"\n" + blank)
        self._blank_row = re.compile(rb"\n[%s]*+\n" % re.escape(blank))

    def block_end(self, data: bytes, start: int) -> int:
        """The end of the block from `start`: a line's end, and not one inside quotes."""
        stop = _line_end(data, start + BLOCK_BYTES)
        if data.find(b'"', start, stop) < 0:
            return stop
        raw = np.frombuffer(data, np.uint8)[start - 1 : stop]
        is_quote = raw == _QUOTE
        is_open = np.count_nonzero(is_quote) % 2 == 1 and self._open_fields(raw, np.flatnonzero(is_quote))
        while is_open and (quote := data.find(b'"', stop)) >= 0:
            stop = _line_end(data, quote)
            is_open = data.count(b'"', quote, stop) % 2 == 0
        return stop

    def outline(self, block: bytes) -> Outline | None:
        """None unless every row is as wide as it should be, and every quote is in its place."""
        raw = np.frombuffer(block, np.uint8)
        is_end = raw == _LINE_FEED
        splits = is_end | (raw == self._delimiter[0])
        if has_quotes := b'"' in block:
            is_quote = raw == _QUOTE
            signs = np.flatnonzero(splits | is_quote)
            is_quote = is_quote[signs]
            quotes = np.compress(is_quote, signs)
            if len(quotes) % 2 or not self._open_fields(raw, quotes):
                return None
            separators = np.compress(~(np.logical_xor.accumulate(is_quote) | is_quote), signs)
        else:
            separators = np.flatnonzero(splits)
        lines, ends = int(np.count_nonzero(is_end)) - 1, separators[:: self._width]
        rows = int(np.count_nonzero(is_end[separators])) - 1 if has_quotes else lines
        if len(separators) != rows * self._width + 1 or not is_end[ends].all():
            return None
        return Outline(ends, lines, self._padded(raw, separators, b"+" in block))

    def regular(self, block: bytes) -> Outline | None:
        """The outline, if pandas also finds in the block the same cells as the careful parser."""
        raw = np.frombuffer(block, np.uint8)
        if self._delimiter == b" ":
            # Between runs of spaces and tabs, no field is empty.
            gaps = (raw == _SPACE) | (raw == _LINE_FEED)
            if b"\t" in block or (gaps[1:] & gaps[:-1]).any():
                return None
        outline = self.outline(block)
        if outline is None:
            return None
        first, last = raw[outline.ends[:-1] + 1], raw[outline.ends[1:] - 1]
        suspects = self._may_be_blank[first] & self._may_be_blank[last]
        return None if suspects.any() and self._blank_row.search(block) else outline

    def mended(self, block: bytes, unnamed: int) -> Iterator[bytes]:
        """The block without the flaws that programs put in every line. These hold if no value spans lines.

        `unnamed` is the number of columns at the header's end that have no name.
        """
        if self._delimiter == b" ":
            if b'"' in block:
                return
            raw = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
            repeated = (raw[1:] == _SPACE) & ((raw[:-1] == _SPACE) | (raw[:-1] == _LINE_FEED))
            block = b"\n" + np.compress(~repeated, raw[1:]).tobytes().replace(b" \n", b"\n")
        block = block.replace(b"\n\n", b"\n")
        yield block
        if unnamed == 0:
            yield block.replace(self._delimiter + b"\n", b"\n")
        elif unnamed == 1:
            yield b"\n" + block[1:].replace(b"\n", self._delimiter + b"\n")

    def _open_fields(self, raw: np.ndarray, quotes: np.ndarray) -> bool:
        """Whether every other quote opens a field, or is the second of a pair. Any other is just a sign."""
        openers, delimiter = quotes[::2], self._delimiter[0]
        before = raw[openers - 1]
        odd = openers[(before != delimiter) & (before != _LINE_FEED) & (before != _QUOTE)]
        return bool(((raw[odd - 1] == _SPACE) & (raw[odd - 2] == delimiter)).all())

    def _padded(self, raw: np.ndarray, separators: np.ndarray, has_plus: bool) -> set[int]:
        before, first, second = raw[:-2], raw[1:-1], raw[2:]
        is_zero, digit_follows = first == ord("0"), second - np.uint8(ord("0")) < 10
        leads = (is_zero | (first == ord("+")) if has_plus else is_zero) & digit_follows
        leads &= (before <= ord("-")) | (before == self._delimiter[0])
        leads |= is_zero & (before == ord("-")) & (second != self._mark)
        if not leads.any():
            return set()
        found = np.flatnonzero(leads)
        found = found[self._opens_number[raw[found - (raw[found] == ord("-"))]]]
        columns = (np.searchsorted(separators, found, "right") - 1) % self._width
        return set(np.flatnonzero(np.bincount(columns)).tolist())


def _among(signs: bytes) -> np.ndarray:
    table = np.zeros(256, bool)
    table[list(signs)] = True
    return table


def _line_end(data: bytes, position: int) -> int:
    return data.find(b"\n", position) + 1 or len(data)
