"""How numbers are written: decimal marks, thousands separators, and what cells show of them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from hevfast.data.io._options import Options

_OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = {
    **{0xFF00 + offset: 0x20 + offset for offset in range(0x0B, 0x1A)},  # full-width digits and signs
    0x2212: "-",
    0x2019: "'",
    **dict.fromkeys((0xA0, 0x2009, 0x202F), " "),
}
_JOINT = "\0"
_TO_SHAPE = bytes.maketrans(b"23456789", b"11111111")


class Notation:
    """One way to write numbers: a decimal mark, and the separators that may group the digits before it."""

    def __init__(self, mark: str, thousands: str | None = None) -> None:
        self.mark = mark
        separators = thousands or f"{_OTHER_MARK[mark]} '"
        whole = ["[0-9]+", *(rf"[1-9][0-9]{{0,2}}(?:{re.escape(sign)}[0-9]{{3}})+" for sign in separators)]
        if "," in separators:
            whole.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs and crores
        point = re.escape(mark)
        self._pattern = re.compile(
            rf"[-+]?(?:(?:(?:{'|'.join(whole)})(?:{point}[0-9]*)?|{point}[0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)",
            re.IGNORECASE | re.ASCII,
        )
        self._to_python = str.maketrans({**dict.fromkeys(separators), mark: "."})

    def plain(self, cell: str | float) -> str | None:
        """The number as Python writes it, or None if the cell is no number in this notation."""
        if not isinstance(cell, str):
            return repr(cell)
        if not cell.isascii():
            cell = cell.translate(_TO_ASCII)
        return cell.translate(self._to_python) if self._pattern.fullmatch(cell) else None

    def plain_all(self, cells: Sequence[Any]) -> list[str | None]:
        """`plain` of each cell."""
        joined = _joined(cells)
        if joined is None:
            return list(map(self.plain, cells))
        shapes = _shapes(joined)
        numbers = set(filter(self._pattern.fullmatch, set(shapes)))
        plain = joined.translate(self._to_python).split(_JOINT)
        return [cell if shape in numbers else None for cell, shape in zip(plain, shapes, strict=True)]


_BOTH_NOTATIONS = (Notation("."), Notation(","))


def reads_as_number(cell: Any) -> bool:
    return any(notation.plain(cell) for notation in _BOTH_NOTATIONS)


def open_notations(options: Options) -> list[Notation]:
    """Those that the options leave open, the decimal point first."""
    marks = [mark for mark in ".," if options.decimal in (None, mark) and mark != options.thousands]
    return [Notation(mark, options.thousands) for mark in marks]


def mark_evidence(cells: Sequence[str], point: Notation, comma: Notation) -> dict[str, str]:
    """What a column says about the decimal mark. One that holds any text says nothing.

    Under "." and "," is a cell that proves that mark. Under "?." and "?," is one such as 1.234 or 1,234,
    which both notations read, but differently.
    """
    found: dict[str, str] = {}
    if not cells or not (point.plain(cells[0]) or comma.plain(cells[0])):
        return found
    joined = _joined(cells)
    shapes = cells if joined is None else _shapes(joined)
    for shape in dict.fromkeys(shapes):
        as_point, as_comma = point.plain(shape), comma.plain(shape)
        if as_point is None and as_comma is None:
            return {}
        if as_point is None or as_comma is None:
            found.setdefault("," if as_point is None else ".", shape)
        elif as_point != as_comma:
            found.setdefault("?." if "." in as_point else "?,", shape)
    return {sign: cells[shapes.index(shape)] for sign, shape in found.items()}


def _joined(cells: Sequence[Any]) -> str | None:
    """The cells as one text with ASCII digits and signs, or None if they could not be split again."""
    try:
        joined = _JOINT.join(cells)
    except TypeError:  # A workbook's float.
        return None
    if joined.count(_JOINT) != len(cells) - 1:
        return None
    return joined if joined.isascii() else joined.translate(_TO_ASCII)


def _shapes(joined: str) -> list[str]:
    """The cells with 1 for each digit but 0. A notation tells no others apart, and a column has few shapes."""
    return joined.encode(errors="replace").translate(_TO_SHAPE).decode().split(_JOINT)
