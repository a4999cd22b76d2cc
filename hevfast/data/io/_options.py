"""The options of `read_table`, checked once, and the columns that they name."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from hevfast._errors import DataError, listing, suggest


@dataclass(frozen=True)
class Options:
    """If `inherited`, they were given for another file, and yield to what this one shows."""

    columns: tuple[str, ...] | None = None
    text: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    skip_rows: tuple[int, ...] = ()
    sheet: str | int | None = None
    member: str | None = None
    value_labels: bool = False
    inherited: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any], inherited: bool = False) -> Options:
        known = [item.name for item in fields(cls) if item.name != "inherited"]
        for key in given:
            if key not in known:
                raise DataError(f"The file reader has no option {key!r}. {suggest(key, known)}")
        lists: dict[str, Any] = {key: as_names(given.get(key)) for key in ("text", "labels", "missing")}
        lists |= {
            "columns": as_names(given.get("columns")) or None,
            "skip_rows": _as_tuple(given.get("skip_rows")),
        }
        return cls(**{**given, **lists}, inherited=inherited)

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
            if getattr(self, name) and not self.inherited:
                raise DataError(f"{name}= does not apply to {kind}. Leave it out.")

    def kinds(self, names: Sequence[str], findings: Findings) -> dict[int, str]:
        """How to read each wanted column, by position: as "text", as a "label", or as "any" type."""
        repeated = [name for name, count in Counter(names).items() if name and count > 1]
        wanted = list(range(len(names))) if self.columns is None else self._positions("columns", names)
        repeated = [name for name in repeated if names.index(name) in wanted]
        for name in repeated:
            findings.fault(
                name,
                f"More than one column is named {listing([name] if findings.deferred else repeated)}. Rename "
                "or remove the others, leave them out with columns=, or give header_row= if these are not "
                "the column names.",
            )
        kinds = dict.fromkeys(self.label_positions(names), "label")
        kinds |= dict.fromkeys(self._positions("text", names), "text")
        return {position: kinds.get(position, "any") for position in wanted}

    def label_positions(self, names: Sequence[str]) -> list[int]:
        return [position for name in self.labels for position in _find_columns(name, names)]

    def _positions(self, option: str, names: Sequence[str]) -> list[int]:
        found = {name: _find_columns(name, names) for name in getattr(self, option)}
        for name, positions in found.items():
            if not positions and not self.inherited:
                raise DataError(f"There is no column {name!r}, which {option}= names. {suggest(name, names)}")
        return [position for name in getattr(self, option) for position in found[name]]


@dataclass
class Findings:
    """What a reader has to say, by column: its guesses, and why one cannot be used.

    If `deferred`, a fault waits until the column is used. Otherwise it stops the reading.
    """

    path: str
    deferred: bool
    digest: str | None = None
    doubts: dict[str, list[str]] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    def doubt(self, column: str, sentence: str) -> None:
        self.doubts.setdefault(column, []).append(f"Check {self.path!r}. {sentence}")

    def fault(self, column: str, sentence: str) -> None:
        if not self.deferred:
            raise DataError(sentence)
        self.faults.setdefault(column, f"Cannot read column {column!r} of {self.path!r}. {sentence}")


def as_names(value: Any) -> tuple[str, ...]:
    return tuple(map(str, _as_tuple(value)))


def tidy(cell: str) -> str:
    """A cell without stray spaces, and with accents composed, since both forms of one look the same."""
    return (
        cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.strip("\ufeff\u200b").strip())
    )


def _as_tuple(value: Any) -> tuple[Any, ...]:
    """A list, or one item given in place of a list."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _is_position(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


def _find_columns(name: str, names: Sequence[str]) -> list[int]:
    exact = [position for position, known in enumerate(names) if known == name]
    loose = tidy(name).casefold()
    return exact or [position for position, known in enumerate(names) if known.casefold() == loose]
