"""The options of `read_table`, checked once, and the columns that they name."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hevfast._errors import DataError, listing, suggest


@dataclass(frozen=True)
class Options:
    columns: tuple[str, ...] | None
    text: tuple[str, ...]
    labels: tuple[str, ...]
    missing: tuple[str, ...]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    header_row: int | None
    skip_rows: tuple[int, ...]
    sheet: str | int | None
    value_labels: bool

    def __post_init__(self) -> None:
        rules = {
            "encoding": (isinstance(self.encoding, str), "a name such as 'cp1252'"),
            "delimiter": (
                self.delimiter in tuple("\t !#$%&*,/:;<=>?@\\^_|~\x1f"),
                "one ASCII sign, such as ',', ';', '\\t' or ' '",
            ),
            "decimal": (self.decimal in (".", ","), "'.' or ','"),
            "thousands": (
                self.thousands in (".", ",", " ", "'") and self.thousands != self.decimal,
                "a comma, point, space or apostrophe, and differ from the decimal mark",
            ),
            "header_row": (_is_position(self.header_row), "a line number, counted from 1"),
            "skip_rows": (all(map(_is_position, self.skip_rows)), "a list of line numbers, counted from 1"),
            "sheet": (isinstance(self.sheet, str) or _is_position(self.sheet), "a name, or a number from 1"),
            "value_labels": (isinstance(self.value_labels, bool), "True or False"),
        }
        for name, (valid, expected) in rules.items():
            if getattr(self, name) is not None and not valid:
                raise DataError(f"{name} must be {expected}, not {getattr(self, name)!r}.")

    def refuse(self, kind: str, *names: str) -> None:
        """Raise if one of these options was given, since it would have no effect on this kind of file."""
        for name in names:
            if getattr(self, name):
                raise DataError(f"{name}= does not apply to {kind}. Leave it out.")

    def kinds(self, names: Sequence[str]) -> dict[int, str]:
        """How to read each wanted column, by position: as "text", as a "label", or as "any" type."""
        repeated = [name for name, count in Counter(names).items() if name and count > 1]
        if self.columns is None:
            wanted = list(range(len(names)))
        else:
            wanted = [position for name in self.columns for position in _require(name, names, "columns")]
            repeated = [name for name in repeated if names.index(name) in wanted]
        if repeated:
            raise DataError(
                f"More than one column is named {listing(repeated)}. Rename or remove the others, leave them "
                "out with columns=, or give header_row= if these are not the column names."
            )
        kinds = {position: "label" for name in self.labels for position in _find(name, names)}
        kinds |= {position: "text" for name in self.text for position in _require(name, names, "text")}
        return {position: kinds.get(position, "any") for position in wanted}


def _is_position(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


def as_tuple(value: Any) -> tuple[Any, ...]:
    """A list, or one item given in place of a list."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def tidy(cell: str) -> str:
    """A cell without stray spaces, and with accents composed, since both forms of one look the same."""
    return (
        cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.strip("\ufeff\u200b").strip())
    )


def _find(name: str, names: Sequence[str]) -> list[int]:
    exact = [position for position, known in enumerate(names) if known == name]
    loose = tidy(name).casefold()
    return exact or [position for position, known in enumerate(names) if known.casefold() == loose]


def _require(name: str, names: Sequence[str], option: str) -> list[int]:
    found = _find(name, names)
    if not found:
        raise DataError(f"There is no column {name!r}, which {option}= names. {suggest(name, names)}")
    return found
