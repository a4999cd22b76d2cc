"""A model file: data, a model, the options of its fit, and what to report."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import hevfast
from hevfast._errors import HevfastError
from hevfast.cli._data_section import LAYOUTS, DataSection, data_keys
from hevfast.cli._section import Section, keys_of, read_toml
from hevfast.kernels._hev import Laguerre
from hevfast.models._model import Model
from hevfast.results._codec import MODELS
from hevfast.spec._group_scale import GroupScale

FIT_KEYS = keys_of(Model.fit)[0][2:]
REPORT_KEYS = ("title", "elasticities", "wtp")
# Well above real use, and well below Python's limit on recursion.
MAX_DEPTH = 20


class ModelFile:
    """Every key is checked here, before any data is read."""

    def __init__(self, name: str, data_file: str | None, warn: Callable[[str], None]) -> None:
        whole, self.text = read_toml(name, warn)
        _check_depth(whole)
        homes = {key: "under [data]" for layout in LAYOUTS for key in data_keys(layout)}
        homes |= dict.fromkeys(("kind", "utility", "base", "scale", "nests"), "under [model]")
        homes |= dict.fromkeys(FIT_KEYS, "under [fit]") | dict.fromkeys(REPORT_KEYS, "under [report]")
        whole.allow(("data", "model", "fit", "report"), homes)
        for key in ("data", "model"):
            if key not in whole:
                raise whole.error(
                    f"there is no [{key}] table. `hevfast fit --help` shows a whole model file."
                )
        self.data = DataSection(whole.table("data"), data_file, homes)
        self.model = _model(whole.table("model"), homes)
        self.options = _options(whole.table("fit"), homes)
        self.report = _report(whole.table("report"), homes)
        self.inputs = [whole.source, *self.data.inputs]


def _check_depth(whole: Section) -> None:
    level: list[Any] = [whole.values]
    for _ in range(MAX_DEPTH):
        groups = [item.values() if isinstance(item, dict) else item for item in level]
        level = [item for group in groups for item in group if isinstance(item, dict | list)]
    if level:
        raise whole.error(f"tables or lists are nested more than {MAX_DEPTH} deep.")


def _model(section: Section, homes: dict[str, str]) -> Model:
    constructors = {kind: getattr(hevfast, name) for kind, name in MODELS.items()}
    takers: dict[str, list[str]] = {}
    for kind, constructor in constructors.items():
        for key in keys_of(constructor)[0]:
            takers.setdefault(key, []).append(kind)
    if "kind" not in section:
        section.allow(["kind", *takers], homes)
    kind = section.choose("kind", MODELS, {name: kind for kind, name in MODELS.items()})
    known, required = keys_of(constructors[kind])
    homes = homes | {key: f"to the kind {' or '.join(map(repr, kinds))}" for key, kinds in takers.items()}
    if "model" in known:
        inner = f"under [{section.name}.model], which describes the model inside the mixture"
        homes |= {key: inner for key, kinds in takers.items() if {"hev", "nested"} & set(kinds)}
    section.allow(["kind", *known], homes)
    section.require(required)
    arguments = {key: value for key, value in section.values.items() if key != "kind"}
    if "model" in arguments:
        arguments["model"] = _model(section.table("model"), homes)
    for key, constructor in (("scale", GroupScale), ("quadrature", Laguerre)):
        if key in arguments:
            table = section.table(key)
            table.allow(keys_of(constructor)[0])
            table.require(keys_of(constructor)[1])
            arguments[key] = _construct(constructor, table, table.values)
    return _construct(constructors[kind], section, arguments)


def _construct(constructor: Callable[..., Any], section: Section, arguments: dict[str, Any]) -> Any:
    try:
        return constructor(**arguments)
    except HevfastError as error:
        raise section.error(str(error)) from None


def _options(section: Section, homes: dict[str, str]) -> dict[str, Any]:
    section.allow(FIT_KEYS, homes)
    options = dict(section.values)
    for key in options.keys() & {"start", "fixed", "bounds"}:
        options[key] = _by_name(section.table(key))
    if "checkpoint" in options:
        options["checkpoint"] = section.path("checkpoint")
    return options


def _by_name(section: Section) -> dict[str, Any]:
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


def _report(section: Section, homes: dict[str, str]) -> dict[str, Any]:
    section.allow(REPORT_KEYS, homes)
    section.get("title", str)
    if not _names(section.get("elasticities", list, [])):
        raise section.error('elasticities must list columns, as in ["cost", "time"].')
    if not all(_names(pair) and len(pair) == 2 for pair in section.get("wtp", list, [])):
        raise section.error('wtp must list pairs of a numerator and a denominator, as in [["time", "cost"]].')
    return section.values


def _names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)
