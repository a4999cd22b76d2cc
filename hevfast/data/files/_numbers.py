"""Numbers as people write them: either decimal mark, thousands separators, and words for missing."""

from __future__ import annotations

import re
from collections.abc import Iterable

from hevfast.data.files._options import Options

OTHER_MARK = {".": ",", ",": "."}

_TO_ASCII = {
    **{0xFF00 + offset: 0x20 + offset for offset in range(0x0B, 0x1A)},  # full-width digits and signs
    0x2212: "-",
    0x2019: "'",
    **dict.fromkeys((0xA0, 0x2009, 0x202F), " "),
}


class Notation:
    """One way to write numbers: a decimal mark, and the separators that may group the digits before it."""

    def __init__(self, mark: str, thousands: str | None = None) -> None:
        self.mark = mark
        separators = thousands or f"{OTHER_MARK[mark]} '"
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


def notations(options: Options) -> list[Notation]:
    """Those that the options leave open, the decimal point first."""
    marks = [mark for mark in ".," if options.decimal in (None, mark) and mark != options.thousands]
    return [Notation(mark, options.thousands) for mark in marks]


def evidence(cells: Iterable[str], point: Notation, comma: Notation) -> dict[str, str]:
    """What a column says about the decimal mark. One that holds any text says nothing.

    Under "." and "," is a cell that proves that mark. Under "?." and "?," is one such as 1.234 or 1,234,
    which both notations read, but differently.
    """
    found: dict[str, str] = {}
    for cell in cells:
        as_point, as_comma = point.plain(cell), comma.plain(cell)
        if as_point is None and as_comma is None:
            return {}
        if as_point is None or as_comma is None:
            found.setdefault("," if as_point is None else ".", cell)
        elif as_point != as_comma:
            found.setdefault("?." if "." in as_point else "?,", cell)
    return found
