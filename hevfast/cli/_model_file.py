"""A model file: data, a model, the options of its fit, and what to report."""

from __future__ import annotations

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hevfast._errors import DataError, HevfastError, SpecificationError, listing, suggest
from hevfast._output import as_path, file_error
from hevfast.cli._console import warn
from hevfast.data._choice_data import ChoiceData
from hevfast.data._destinations import read_destinations
from hevfast.data._layout import Layout
from hevfast.data._source import open_source
from hevfast.data.io import read_table
from hevfast.data.io._unpack import to_utf8
from hevfast.kernels._hev import Laguerre
from hevfast.models._model import MODELS, Model
from hevfast.spec._coding import find_label
from hevfast.spec._scales import GroupScale, Scale

LAYOUTS: dict[str, Any] = {
    "long": ChoiceData.from_long,
    "wide": ChoiceData.from_wide,
    "tables": ChoiceData.from_tables,
}
FIT_KEYS = [name for name in inspect.signature(Model.fit).parameters if name not in ("self", "data")]
_REPORT_KEYS = ("title", "elasticities", "wtp")
# Methods of ChoiceData, in the order in which they apply. `keep` is its `where`.
_STEPS = ("assign", "drop_alternatives", "keep", "weight_to_shares")

_MAX_BYTES = 16 * 2**20
# Well above real use, and well below Python's limit on recursion.
_MAX_DEPTH = 20
_WORDS = {str: "text in quotes", dict: "a table", list: "a list", bool: "true or false"}


class ModelFile:
    """Every key is checked here, before any data is read."""

    def __init__(self, name: str, data_file: str | None) -> None:
        whole, self.text = _read_toml(name)
        _check_depth(whole)
        homes = {key: "under [data]" for layout in LAYOUTS for key in data_keys(layout)}
        homes |= dict.fromkeys(("kind", "utility", "base", "scale", "nests"), "under [model]")
        homes |= dict.fromkeys(FIT_KEYS, "under [fit]") | dict.fromkeys(_REPORT_KEYS, "under [report]")
        whole.allow(("data", "model", "fit", "report"), homes)
        for key in ("data", "model"):
            if key not in whole:
                raise whole.error(
                    f"there is no [{key}] table. `hevfast fit --help` shows a whole model file."
                )
        self.data = _DataSection(whole.table("data"), data_file, homes)
        self.model = _model(whole.table("model"), homes)
        self.options = _options(whole.table("fit"), homes)
        self.report = _report(whole.table("report"), homes)
        self.inputs = [whole.source, *self.data.inputs]


def keys_of(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """The names of a function's arguments, and of those that it needs."""
    named = [p for p in inspect.signature(function).parameters.values() if p.kind is not p.VAR_KEYWORD]
    return [p.name for p in named], [p.name for p in named if p.default is p.empty]


def data_keys(layout: str) -> list[str]:
    return ["file", "layout", *keys_of(LAYOUTS[layout])[0][1:], *_STEPS]


class _Section:
    """A table of the file. `name` is as in brackets, and empty for the whole file."""

    def __init__(self, values: dict[str, Any], name: str, source: Path) -> None:
        self.values, self.name, self.source = values, name, source

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, problem: str) -> SpecificationError:
        place = f"{str(self.source)!r}, [{self.name}]" if self.name else repr(str(self.source))
        return SpecificationError(f"In {place}: {problem}")

    def allow(self, known: Collection[str], elsewhere: dict[str, str] | None = None) -> None:
        """Refuse other keys. `elsewhere` says where some of those belong."""
        for key in self.values:
            if key not in known:
                home = (elsewhere or {}).get(key)
                raise self.error(
                    f"there is no key {key!r}. {f'It belongs {home}.' if home else suggest(key, known)}"
                )

    def require(self, keys: Iterable[str]) -> None:
        if lacking := [key for key in keys if key not in self.values]:
            raise self.error(f"{listing(lacking)} must be given.")

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        value = self.values.get(key, default)
        if key in self.values and not isinstance(value, kind):
            raise self.error(f"{key} must be {_WORDS[kind]}, not {value!r:.80}.")
        return value

    def choose(self, key: str, known: Collection[str], aliases: dict[str, str] | None = None) -> str:
        """A value from a list, in any letter case."""
        if key not in self:
            raise self.error(f"{key} must be given. Choose from {listing(known)}.")
        given = self.get(key, str)
        spellings = {_squeezed(name): name for name in known}
        spellings |= {_squeezed(alias): name for alias, name in (aliases or {}).items()}
        if _squeezed(given) not in spellings:
            raise self.error(f"there is no {key} {given!r}. {suggest(given, known)}")
        return spellings[_squeezed(given)]

    def table(self, key: str) -> _Section:
        """The table under a key, empty if there is none."""
        return self.within(key, self.get(key, dict, {}))

    def within(self, key: str, values: dict[str, Any]) -> _Section:
        return _Section(values, f"{self.name}.{key}" if self.name else key, self.source)

    def path(self, key: str) -> Path:
        """A file's name, which is relative to the model file."""
        name = self.get(key, str)
        if re.search(r"[\x00-\x1f]", name):
            raise self.error(
                f"{key} has a control character: {name!r}. Write a path with / or in 'single quotes'."
            )
        return self.source.parent / as_path(name, key)


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def _read_toml(name: str) -> tuple[_Section, str]:
    """The whole file, and its text."""
    path = as_path(name, "The model file")
    try:
        with path.open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise file_error("read the model file", path, error) from None
    text, problem = "", "It is too large."
    try:
        if len(content) <= _MAX_BYTES:
            text = to_utf8(content, None, lambda _: None).decode()
            if b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
                warn(f"{name!r} is not in UTF-8, so its accented letters are a guess. Save it as UTF-8.")
            return _Section(tomllib.loads(text), "", path), text
    except (DataError, UnicodeError):
        problem = "It is not text. Save it as UTF-8."
    except RecursionError:
        problem = "It is nested too deeply."
    except ValueError as error:
        problem = f"{error}.{_hint(text, str(error))}"
    raise SpecificationError(f"{name!r} is not a valid model file (TOML). {problem}")


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    remedies = {
        "[\u2018\u2019\u201c\u201d]": "Use straight quotes.",
        r"\\": "Write a path with / or in 'single quotes'.",
        r"\b(True|False|None)\b": "Write true and false in lower case, and inf or -inf for an open bound.",
        r"(^|[{,])\s*\w+\[": 'Put a name with brackets in quotes, as in "theta[air]" = 1.',
        r"^\s*\w+\s*=\s*[^\W\d]": "Put text in quotes.",
    }
    remedy = next((f" {advice}" for pattern, advice in remedies.items() if re.search(pattern, line)), "")
    return f" The line is {line.strip()[:100]!r}.{remedy}"


def _check_depth(whole: _Section) -> None:
    level: list[Any] = [whole.values]
    for _ in range(_MAX_DEPTH):
        groups = [item.values() if isinstance(item, dict) else item for item in level]
        level = [item for group in groups for item in group if isinstance(item, dict | list)]
    if level:
        raise whole.error(f"tables or lists are nested more than {_MAX_DEPTH} deep.")


class _DataSection:
    """The checked keys. `inputs` lists every file that they name, with `file` given in place of their own."""

    def __init__(self, section: _Section, file: str | None, elsewhere: dict[str, str]) -> None:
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
            key: value for key, value in section.values.items() if key not in ("file", "layout", *_STEPS)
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


def _assignments(section: _Section) -> list[dict[str, Any]]:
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


def _code(key: str) -> int | str:
    """TOML's keys are always text."""
    return int(key) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", key) else key


def _label(key: Any, data: ChoiceData) -> Any:
    position = None if key is None else find_label(key, data.alternatives)
    return key if position is None else data.alternatives[position]


def _model(section: _Section, homes: dict[str, str]) -> Model:
    takers: dict[str, list[str]] = {}
    for kind, constructor in MODELS.items():
        for key in keys_of(constructor)[0]:
            takers.setdefault(key, []).append(kind)
    if "kind" not in section:
        section.allow(["kind", *takers], homes)
    kind = section.choose("kind", MODELS, {cls.__name__: kind for kind, cls in MODELS.items()})
    known, required = keys_of(MODELS[kind])
    homes = homes | {key: f"to the kind {' or '.join(map(repr, kinds))}" for key, kinds in takers.items()}
    if "model" in known:
        inner = f"under [{section.name}.model], which describes the model inside the mixture"
        homes |= {key: inner for key, kinds in takers.items() if {"hev", "nested"} & set(kinds)}
    section.allow(["kind", *known], homes)
    section.require(required)
    arguments = {key: value for key, value in section.values.items() if key != "kind"}
    if "model" in arguments:
        arguments["model"] = _model(section.table("model"), homes)
    for key in filter(section.values.__contains__, ("scale", "quadrature")):
        table = section.table(key)
        option = Laguerre if key == "quadrature" else Scale if "formula" in table else GroupScale
        table.allow(keys_of(option)[0])
        table.require(keys_of(option)[1])
        arguments[key] = _construct(option, table, table.values)
    return _construct(MODELS[kind], section, arguments)


def _construct(constructor: Callable[..., Any], section: _Section, arguments: dict[str, Any]) -> Any:
    try:
        return constructor(**arguments)
    except HevfastError as error:
        raise section.error(str(error)) from None


def _options(section: _Section, homes: dict[str, str]) -> dict[str, Any]:
    section.allow(FIT_KEYS, homes)
    options = dict(section.values)
    for key in options.keys() & {"start", "fixed", "bounds"}:
        options[key] = _by_name(section.table(key))
    if "checkpoint" in options:
        options["checkpoint"] = section.path("checkpoint")
    return options


def _by_name(section: _Section) -> dict[str, Any]:
    """TOML reads `class2.cost = 0` as a table inside a table."""
    values: dict[str, Any] = {}
    for key, value in section.values.items():
        found = {key: value}
        if isinstance(value, dict) and value:
            found = {f"{key}.{name}": item for name, item in _by_name(section.table(key)).items()}
        for name in found.keys() & values.keys():
            raise section.error(f"{name!r} is given twice.")
        values |= found
    return values


def _report(section: _Section, homes: dict[str, str]) -> dict[str, Any]:
    section.allow(_REPORT_KEYS, homes)
    section.get("title", str)
    if not _lists_names(section.get("elasticities", list, [])):
        raise section.error('elasticities must list columns, as in ["cost", "time"].')
    if not all(_lists_names(pair) and len(pair) == 2 for pair in section.get("wtp", list, [])):
        raise section.error('wtp must list pairs of a numerator and a denominator, as in [["time", "cost"]].')
    return section.values


def _lists_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)
