"""[data]: from a model file's keys to `ChoiceData`."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hevfast._errors import DataError
from hevfast._output import as_path
from hevfast.cli._section import Section, keys_of
from hevfast.data._choice_data import ChoiceData
from hevfast.data._destinations import read_destinations
from hevfast.data._layout import ROLES, Layout
from hevfast.data._source import open_source
from hevfast.data.files import read_table
from hevfast.spec._coding import find_label

LAYOUTS: dict[str, Any] = {
    "long": ChoiceData.from_long,
    "wide": ChoiceData.from_wide,
    "tables": ChoiceData.from_tables,
}
# Methods of ChoiceData, in the order in which they apply. `keep` is its `where`.
STEPS = ("assign", "drop_alternatives", "keep", "weight_to_shares")


def data_keys(layout: str) -> list[str]:
    return ["file", "layout", *keys_of(LAYOUTS[layout])[0][1:], *ROLES, *STEPS]


class DataSection:
    """The checked keys. `inputs` lists every file that they name, with `file` given in place of their own."""

    def __init__(self, section: Section, file: str | None, elsewhere: dict[str, str]) -> None:
        self._section = section
        every = dict.fromkeys(key for layout in LAYOUTS for key in data_keys(layout))
        section.allow(every, elsewhere)
        self.layout = section.choose("layout", LAYOUTS)
        homes = dict.fromkeys(every, f"to another layout than {self.layout!r}")
        section.allow(data_keys(self.layout), homes)
        section.require([*keys_of(LAYOUTS[self.layout])[1][1:], "choice"])
        if file is None and "file" not in section:
            raise section.error("'file' must be given, or else --data.")
        section.table("read").allow(keys_of(read_table)[0][1:])
        self._assignments = _assignments(section)
        self.inputs = [section.path("file")] if "file" in section else []
        self.file = self.inputs[0] if file is None else as_path(file, "--data")
        self.inputs.append(self.file)
        if self.layout == "tables":
            pairs = section.table("pairs")
            self._pairs = {name: pairs.path(name) for name in pairs.values}
            self.inputs += [section.path("alternatives"), *self._pairs.values()]

    def read(self) -> ChoiceData:
        section = self._section
        arguments = {
            key: value for key, value in section.values.items() if key not in ("file", "layout", *STEPS)
        }
        if self.layout == "tables":
            arguments |= {"alternatives": section.path("alternatives"), "pairs": self._matrices()}
        elif isinstance(arguments.get("alternatives"), dict):
            arguments["alternatives"] = {_code(key): name for key, name in arguments["alternatives"].items()}
        data = LAYOUTS[self.layout](self.file, **arguments)
        for step in self._assignments:
            alt = step.get("alt")
            alt = [_label(x, data) for x in alt] if isinstance(alt, list) else _label(alt, data)
            data = data.assign(step["column"], step["expression"], alt)
        if dropped := section.get("drop_alternatives", list):
            data = data.drop_alternatives([_label(label, data) for label in dropped])
        if "keep" in section:
            data = data.where(section.get("keep", str))
        if "weight_to_shares" in section:
            shares = section.get("weight_to_shares", dict)
            data = data.weight_to_shares({_label(label, data): share for label, share in shares.items()})
        return data

    def with_tables(self, layout: Layout) -> Layout:
        """A saved layout with the table of alternatives and the matrices, which no saved fit holds."""
        section = self._section
        if self.layout != "tables":
            raise section.error('the fit needs layout = "tables".')
        source = open_source(section.path("alternatives"), [layout.alt], section.get("read", dict))
        destinations = read_destinations(source, layout.alt, self._matrices(), section.values.get("origin"))
        return replace(layout, destinations=destinations, listed=destinations.labels)

    def _matrices(self) -> dict[str, pd.DataFrame]:
        read = self._section.get("read", dict, {})
        shared = {key: read[key] for key in ("encoding", "decimal", "thousands", "missing") if key in read}
        return {name: _matrix(path, shared) for name, path in self._pairs.items()}


def _matrix(path: Path, read: dict[str, Any]) -> pd.DataFrame:
    """The header labels the alternatives, and the first column the rows."""
    # Zone numbers as names would not pass for a header unasked.
    frame = read_table(path, header_row=1, **read)
    if frame.shape[1] < 2:
        raise DataError(
            f"The matrix {str(path)!r} needs a column of row labels, then one for each alternative."
        )
    if not pd.api.types.is_integer_dtype(frame.iloc[:, 0]):
        frame = read_table(path, header_row=1, labels=frame.columns[:1], **read)
    return frame.set_index(frame.columns[0])


def _assignments(section: Section) -> list[dict[str, Any]]:
    """From `assign = {column = expression}`, or from [[data.assign]] tables, which may name alternatives."""
    given = section.values.get("assign", {})
    if isinstance(given, dict):
        return [{"column": column, "expression": expression} for column, expression in given.items()]
    if not isinstance(given, list) or not all(isinstance(step, dict) for step in given):
        raise section.error(f"assign must be a table of columns and their expressions, not {given!r:.80}.")
    for values in given:
        step = section.within("assign", values)
        step.allow(("column", "expression", "alt"))
        step.require(("column", "expression"))
        step.get("column", str)
    return given


def _code(key: str) -> int | str:
    """TOML's keys are always text."""
    return int(key) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", key) else key


def _label(key: Any, data: ChoiceData) -> Any:
    position = None if key is None else find_label(key, data.alternatives)
    return key if position is None else data.alternatives[position]
