"""Values in a saved fit. What JSON would change (typed keys, arrays, infinities, classes) gets a `type`."""

from __future__ import annotations

import base64
import dataclasses
import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import hevfast
from hevfast._errors import DataError

# The only classes that a file can name. Their names in files and their arguments can never change.
MODELS = {
    "mnl": "MNL",
    "hev": "HEV",
    "nested": "NestedLogit",
    "cross_nested": "CrossNestedLogit",
    "latent_class": "LatentClass",
    "mixed": "MixedLogit",
}
CLASSES = MODELS | {"group_scale": "GroupScale", "laguerre": "Laguerre"}
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


class Malformed(Exception):
    """A part of a document is not as the format says."""


class Unknown(Exception):
    """A document uses something that a later version may have added."""


def kind_of(value: Any) -> str | None:
    """The name that a file has for this object's class. A subclass has none."""
    for kind, name in CLASSES.items():
        if type(value).__name__ == name and type(value) is getattr(hevfast, name):
            return kind
    return None


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        packed = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"type": "array", "shape": list(value.shape), "base64": packed}
    if (kind := kind_of(value)) is None:
        raise DataError(
            f"A {type(value).__name__} cannot be saved. A file holds hevfast's own models, with labels that are "
            "text or numbers."
        )
    arguments = value._arguments() if kind in MODELS else dataclasses.asdict(value)
    typed = {"type": kind, "arguments": {name: encode(item) for name, item in arguments.items()}}
    return typed | {"labels_by_value": True} if getattr(value, "_labels_by_value", False) else typed


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = entry(value, "type", str)
    if kind == "float":
        return _not_finite(value.get("value"))
    if kind == "mapping":
        pairs = [decode(pair) for pair in entries(value, "items", list)]
        return {tuple(key) if isinstance(key, list) else key: item for key, item in pairs}
    if kind == "array":
        packed = base64.b64decode(entry(value, "base64", str), validate=True)
        return np.frombuffer(packed, "<f8").astype(float).reshape(entries(value, "shape", int))
    if kind not in CLASSES:
        raise Unknown(f"the type {kind!r}")
    constructor, arguments = getattr(hevfast, CLASSES[kind]), entry(value, "arguments", dict)
    for name in arguments.keys() - inspect.signature(constructor).parameters.keys():
        raise Unknown(f"the argument {name!r} of {CLASSES[kind]}")
    built = constructor(**{name: decode(item) for name, item in arguments.items()})
    if kind == "mixed":  # a fit keeps the draws with which it was made
        built._labels_by_value = value.get("labels_by_value") is True
    return built


def encode_real(value: float) -> float | str:
    """Where only a number can stand, one that is not finite is "nan", "inf" or "-inf"."""
    return float(value) if math.isfinite(value) else repr(float(value))


def decode_real(value: Any) -> float:
    return float(value) if type(value) in (int, float) else _not_finite(value)


def _not_finite(value: Any) -> float:
    if not isinstance(value, str) or value not in _NOT_FINITE:
        raise Malformed(f"{value!r:.40} stands where a number should")
    return _NOT_FINITE[value]


def encode_matrix(matrix: np.ndarray) -> list[list[float | str]]:
    rows = matrix.tolist()
    return rows if np.isfinite(matrix).all() else [list(map(encode_real, row)) for row in rows]


def decode_matrix(part: dict[str, Any], key: str, n_rows: int, square: bool) -> np.ndarray:
    rows = entries(part, key, list)
    width = n_rows if square or not rows else len(rows[0])
    if len(rows) != n_rows or any(len(row) != width for row in rows):
        raise Malformed(f"the matrix {key!r} does not match the parameters")
    return np.array([list(map(decode_real, row)) for row in rows], float).reshape(n_rows, width)


def entry(part: dict[str, Any], key: str, kind: Any) -> Any:
    if key not in part or not isinstance(part[key], kind):
        raise Malformed(f"its entry {key!r} is missing or malformed")
    return part[key]


def entries(part: dict[str, Any], key: str, kind: Any) -> tuple[Any, ...]:
    """A list whose items are all of one kind."""
    items = entry(part, key, list)
    if not all(isinstance(item, kind) for item in items):
        raise Malformed(f"its entry {key!r} is malformed")
    return tuple(items)
