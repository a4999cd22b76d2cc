"""A saved fit: strict JSON with a name, a version and a checksum. docs/formats.md describes each entry.

Entries are spelt out here, so that a change to a class cannot change the format.
What JSON would change (typed keys, arrays, infinities, classes) gets a `type`.
"""

from __future__ import annotations

import base64
import dataclasses
import hashlib
import inspect
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hevfast import __version__
from hevfast._errors import DataError, listing
from hevfast._output import as_path, file_error, write_text
from hevfast.data._layout import Layout
from hevfast.kernels._hev import Laguerre
from hevfast.optimize._covariance import COVARIANCES
from hevfast.optimize._estimate import Estimate, Status
from hevfast.optimize._monitor import Iteration
from hevfast.optimize._problem import Record, Specification
from hevfast.results._fit import Fit
from hevfast.spec._coding import Coding
from hevfast.spec._scales import GroupScale, Scale

_FORMAT, _VERSION = "hevfast.fit", 1

_LAYOUT_KEYS = (
    *("kind", "alternatives", "case", "alt", "choice", "available", "weights", "frequency", "panel", "cluster"),
    *("where", "missing", "read_options", "listed", "codes", "available_columns", "attributes"),
    *("sample", "importance", "seed", "steps", "factors"),
)  # fmt: skip
# These are written only where they say something, and a file need not have them.
_OPTIONAL_LAYOUT_KEYS = ("outcome", "probes")
_LABEL = str | int | float

# A shape is a type, [shape] for a list, or {key: shape} for a mapping that has at least those keys.
_REAL = int | float
_BY_NEST = (
    "lowest",
    "highest",
    "mean",
    "mean_square",
    "above_one",
    "above_parent",
    "at_top",
    "at_zero",
    "merged",
)
_EXTRA_SHAPES: dict[str, Any] = {
    "benchmarks": {"ll_zero": _REAL, "ll_constants": _REAL, "odds": [_REAL]},
    "squares": {"ss": _REAL, "ss_constants": _REAL},
    "nests": {"weight": _REAL, "slopes": [[_REAL]], **{key: [_REAL] for key in _BY_NEST}},
    "class_sizes": [_REAL],
    "class_size_slopes": [[_REAL]],
    "entropy": _REAL | None,
    "starts": {"tried": int, "finished": int, "reached": int},
    "proper_maximum": {"llf": _REAL, "params": [_REAL]},
    "simulation": {"draws": int, "llf": _REAL, "estimates": _REAL},
    "sample": {"choices": _REAL, "mean_weight": _REAL, "people": dict | None, "clusters": dict | None},
    "estimator": str,
    "errors": str,
}


# With the models, the only classes that a file can name. Their names in files and their arguments never change.
OPTIONS: dict[str, type] = {"group_scale": GroupScale, "laguerre": Laguerre, "scale": Scale}
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


class Malformed(Exception):
    """A part of a document is not as the format says."""


class Unknown(Exception):
    """A document uses something that a later version may have added."""


def write_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    path, model = as_path(path), _encode(fit.specification)
    fit.complete_record()
    write_text(path, _seal({"model": model} | _to_document(fit.record, fit.structure.names, fit.fingerprint)))


def unseal(path: Path) -> dict[str, Any]:
    """The document in a file, once it is known to be a fit that is whole, and of a version that we read."""
    try:
        with path.open("rb") as stream:
            head = stream.read(4096)
            # A data file given by mistake may be huge.
            if not head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
                raise _not_a_fit(path)
            document = json.loads(head + stream.read())
    except OSError as error:
        raise file_error("read", path, error) from None
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        if _FORMAT.encode() not in head:
            raise _not_a_fit(path) from None
        raise damaged(path, f"it is cut short or is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise _not_a_fit(path)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no valid version")
    if version > _VERSION:
        raise newer(path, f"format version {version}")
    try:
        intact = document.get("checksum") == _checksum(document)
    except (ValueError, RecursionError):
        intact = False
    if not intact:
        raise damaged(path, "its checksum does not match, so it has changed since it was saved")
    return document


def from_document(document: dict[str, Any]) -> tuple[Record, tuple[str, ...]]:
    """The record, and the names of its parameters."""
    parameters = _entries(document, "parameters", dict)
    estimation, covariance, data, extras = (
        entry(document, key, dict) for key in ("estimation", "covariance", "data", "extras")
    )
    kind, matrices = entry(covariance, "kind", str), entry(covariance, "matrices", dict)
    for unknown in {kind, *matrices} - set(COVARIANCES):
        raise Unknown(f"the covariance {unknown!r}")
    if kind != "none" and kind not in matrices:
        raise Malformed(f"it lacks its {kind!r} covariance")
    extras = {key: decode(value) for key, value in extras.items()}
    _check_extras(extras)
    levels = entry(data, "levels", dict)
    coding = Coding(
        _decode_labels(data, "alternatives"),
        {key: _decode_labels(levels, key) for key in levels},
        _decode_labels(data, "dropped"),
    )
    layout = _decode_layout(entry(data, "layout", dict))
    if layout.alternatives != coding.alternatives:
        raise Malformed("its lists of alternatives disagree")
    record = Record(
        coding,
        layout,
        _decode_estimate(estimation, parameters, _decode_matrix(covariance, "axes", len(parameters), False)),
        kind,
        {key: _decode_matrix(matrices, key, len(parameters), True) for key in matrices},
        _entries(data, "notes", str),
        _decode_options(entry(estimation, "options", dict)),
        extras | {"fingerprint": entry(data, "fingerprint", str)},
    )
    return record, tuple(entry(parameter, "name", str) for parameter in parameters)


def decode(value: Any, classes: Mapping[str, type] = OPTIONS) -> Any:
    if isinstance(value, list):
        return [decode(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    kind = entry(value, "type", str)
    if kind == "float":
        return _not_finite(value.get("value"))
    if kind == "mapping":
        pairs = [decode(pair, classes) for pair in _entries(value, "items", list)]
        return {tuple(key) if isinstance(key, list) else key: item for key, item in pairs}
    if kind == "array":
        packed = base64.b64decode(entry(value, "base64", str), validate=True)
        return np.frombuffer(packed, "<f8").astype(float).reshape(_entries(value, "shape", int))
    if kind not in classes:
        raise Unknown(f"the type {kind!r}")
    constructor, arguments = classes[kind], entry(value, "arguments", dict)
    for name in arguments.keys() - inspect.signature(constructor).parameters.keys():
        raise Unknown(f"the argument {name!r} of {constructor.__name__}")
    return constructor(**{name: decode(item, classes) for name, item in arguments.items()})


def entry(part: dict[str, Any], key: str, kind: Any) -> Any:
    if key not in part or not isinstance(part[key], kind):
        raise Malformed(f"its entry {key!r} is missing or malformed")
    return part[key]


def damaged(path: Path, reason: str) -> DataError:
    return DataError(f"The saved fit {str(path)!r} is damaged: {reason}. Restore a copy, or fit again.")


def newer(path: Path, feature: str) -> DataError:
    return DataError(
        f"The saved fit {str(path)!r} comes from a newer hevfast: it has {feature}, which "
        f"hevfast {__version__} cannot read. Upgrade hevfast."
    )


def _not_a_fit(path: Path) -> DataError:
    return DataError(
        f"{str(path)!r} is not a saved fit, or is damaged. Give a file that fit.save() or `hevfast fit --out` wrote."
    )


def _seal(content: dict[str, Any]) -> str:
    head = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
    return _laid_out(head | {"checksum": _checksum(head | content)} | content) + "\n"


def _checksum(document: dict[str, Any]) -> str:
    """A digest of all other entries. Spacing, line ends and the order of keys play no part."""
    rest = {key: value for key, value in document.items() if key != "checksum"}
    text = json.dumps(rest, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each parameter and each row of a matrix, so that files read and compare well."""
    members = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if not any(isinstance(member, dict | list) for member in members):
        return json.dumps(value, allow_nan=False)
    inner = indent + " "
    if isinstance(value, list):
        lines, ends = [_laid_out(member, inner) for member in value], "[]"
    else:
        lines, ends = [f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()], "{}"
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{ends[1]}"


def _to_document(record: Record, names: tuple[str, ...], fingerprint: str) -> dict[str, Any]:
    estimate = record.estimate
    return {
        "parameters": [
            {"name": name, "value": value, "status": status}
            for name, value, status in zip(names, estimate.x.tolist(), estimate.status, strict=True)
        ],
        "estimation": {
            "log_likelihood": _encode_real(estimate.llf),
            "observations": float(estimate.n_observations),
            "free_parameters": int(estimate.n_free),
            "converged": bool(estimate.converged),
            "warnings": list(estimate.warnings),
            "diverging": list(estimate.diverging),
            "options": _encode_options(record.options),
            "history": [_encode_iteration(iteration) for iteration in estimate.history],
        },
        "covariance": {
            "kind": record.cov_type,
            "matrices": {
                kind: _encode_matrix(matrix) for kind, matrix in record.covariances.items() if kind != "none"
            },
            "axes": _encode_matrix(estimate.axes),
        },
        "data": {
            "fingerprint": fingerprint,
            "notes": list(record.notes),
            "layout": _encode_layout(record.layout),
            "alternatives": _encode(record.coding.alternatives),
            "dropped": _encode(record.coding.dropped),
            "levels": {factor: _encode(levels) for factor, levels in record.coding.levels.items()},
        },
        "extras": {key: _encode(value) for key, value in record.extras.items() if key != "fingerprint"},
    }


def _decode_estimate(part: dict[str, Any], parameters: tuple[dict, ...], axes: np.ndarray) -> Estimate:
    status = tuple(entry(parameter, "status", str) for parameter in parameters)
    for unknown in set(status) - set(get_args(Status)):
        raise Unknown(f"the status {unknown!r}")
    observations, free = _decode_real(part.get("observations")), entry(part, "free_parameters", int)
    if not (0 < observations < math.inf and 0 <= free <= len(parameters)):
        raise Malformed("its counts of observations and parameters are impossible")
    return Estimate(
        x=np.array([_decode_real(parameter.get("value")) for parameter in parameters], float),
        llf=_decode_real(part.get("log_likelihood")),
        n_observations=observations,
        n_free=free,
        status=status,
        axes=axes,
        converged=entry(part, "converged", bool),
        warnings=_entries(part, "warnings", str),
        diverging=_entries(part, "diverging", str),
        history=tuple(map(_decode_iteration, _entries(part, "history", dict))),
    )


def _encode_iteration(iteration: Iteration) -> dict[str, Any]:
    return {
        "phase": iteration.phase,
        "effort": _encode_real(iteration.effort),
        "log_likelihood": _encode_real(iteration.llf),
        "passes": _encode_real(iteration.passes),
        "seconds": _encode_real(iteration.seconds),
    }


def _decode_iteration(part: dict[str, Any]) -> Iteration:
    numbers = (_decode_real(part.get(key)) for key in ("effort", "log_likelihood", "passes", "seconds"))
    return Iteration(entry(part, "phase", str), *numbers)


def _encode_options(options: dict[str, Any]) -> dict[str, Any]:
    return {
        "fixed": {str(name): _encode_real(value) for name, value in options["fixed"].items()},
        "bounds": {
            str(name): [None if end is None else _encode_real(end) for end in pair]
            for name, pair in options["bounds"].items()
        },
        "equal": [list(map(str, group)) for group in options["equal"]],
        "method": options["method"],
        "seed": options["seed"],
    } | ({"penalty": options["penalty"]} if "penalty" in options else {})


def _decode_options(part: dict[str, Any]) -> dict[str, Any]:
    bounds = entry(part, "bounds", dict)
    return {
        "fixed": {name: _decode_real(value) for name, value in entry(part, "fixed", dict).items()},
        "bounds": {
            name: [None if end is None else _decode_real(end) for end in entry(bounds, name, list)]
            for name in bounds
        },
        "equal": list(_entries(part, "equal", list)),
        "method": entry(part, "method", str),
        "seed": entry(part, "seed", int),
    } | ({"penalty": entry(part, "penalty", _REAL)} if "penalty" in part else {})


def _encode_layout(layout: Layout) -> dict[str, Any]:
    labels = (*layout.alternatives, *layout.listed, *layout.codes)
    if odd := [x for x in labels if not isinstance(x, _LABEL) or x in (math.inf, -math.inf)]:
        raise DataError(
            f"The alternatives {listing(dict.fromkeys(odd))} cannot be saved: labels must be text or finite "
            "numbers. Convert their column to text, and fit again."
        )
    # The reader takes a code for a missing value as text, NaN included.
    whole = json.loads(json.dumps(layout.to_json()), parse_constant=lambda word: str(float(word)))
    return {key: whole[key] for key in (*_LAYOUT_KEYS, *filter(whole.get, _OPTIONAL_LAYOUT_KEYS))}


def _decode_layout(part: dict[str, Any]) -> Layout:
    for unknown in part.keys() - {*_LAYOUT_KEYS, *_OPTIONAL_LAYOUT_KEYS}:
        raise Unknown(f"the layout entry {unknown!r}")
    return Layout.from_json(part | {key: entry(part, key, object) for key in _LAYOUT_KEYS})


def _decode_labels(part: dict[str, Any], key: str) -> tuple[Any, ...]:
    labels = _entries({key: decode(part.get(key))}, key, _LABEL)
    if len(set(labels)) < len(labels):
        raise Malformed(f"its entry {key!r} repeats a label")
    return labels


def _check_extras(extras: dict[str, Any]) -> None:
    """Entries that a later version added are let through: no figure of this version depends on them."""
    for key, shape in _EXTRA_SHAPES.items():
        if (key in extras or key in ("benchmarks", "squares")) and not _has_shape(extras.get(key), shape):
            raise Malformed(f"its entry {key!r} is missing or malformed")
    if (sample := extras.get("sample")) is not None:
        groups = [found for noun in ("people", "clusters") if (found := sample.get(noun)) is not None]
        counts = [found.get(key) for found in groups for key in ("number", "effective")]
        if not (
            all(_has_shape(count, _REAL) and 1 <= count < math.inf for count in counts)
            and all(0 < sample[key] < math.inf for key in ("choices", "mean_weight"))
        ):
            raise Malformed("its entry 'sample' has impossible figures")


def _has_shape(value: Any, shape: Any) -> bool:
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(
            _has_shape(value.get(key), inner) for key, inner in shape.items()
        )
    if isinstance(shape, list):
        return isinstance(value, list) and all(_has_shape(item, shape[0]) for item in value)
    return isinstance(value, shape) and not (isinstance(value, int) and abs(value) >= 2**63)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        packed = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"type": "array", "shape": list(value.shape), "base64": packed}
    if isinstance(value, Specification):
        name, kind, arguments, more = value.name, value.kind, value.arguments(), value.saved_entries()
    else:
        name, kind = type(value).__name__, next((k for k, cls in OPTIONS.items() if type(value) is cls), None)
        arguments, more = {} if kind is None else dataclasses.asdict(value), {}
    if kind is None:
        raise DataError(
            f"A {name} cannot be saved. A file holds hevfast's own models, with labels that are text or numbers."
        )
    return {"type": kind, "arguments": {key: _encode(item) for key, item in arguments.items()}} | more


def _encode_real(value: float) -> float | str:
    """Where only a number can stand, one that is not finite is "nan", "inf" or "-inf"."""
    return float(value) if math.isfinite(value) else repr(float(value))


def _decode_real(value: Any) -> float:
    return float(value) if type(value) in (int, float) else _not_finite(value)


def _not_finite(value: Any) -> float:
    if not isinstance(value, str) or value not in _NOT_FINITE:
        raise Malformed(f"{value!r:.40} stands where a number should")
    return _NOT_FINITE[value]


def _encode_matrix(matrix: np.ndarray) -> list[list[float | str]]:
    rows = matrix.tolist()
    return rows if np.isfinite(matrix).all() else [list(map(_encode_real, row)) for row in rows]


def _decode_matrix(part: dict[str, Any], key: str, n_rows: int, square: bool) -> np.ndarray:
    rows = _entries(part, key, list)
    width = n_rows if square or not rows else len(rows[0])
    if len(rows) != n_rows or any(len(row) != width for row in rows):
        raise Malformed(f"the matrix {key!r} does not match the parameters")
    return np.array([list(map(_decode_real, row)) for row in rows], float).reshape(n_rows, width)


def _entries(part: dict[str, Any], key: str, kind: Any) -> tuple[Any, ...]:
    """A list whose items are all of one kind."""
    items = entry(part, key, list)
    if not all(isinstance(item, kind) for item in items):
        raise Malformed(f"its entry {key!r} is malformed")
    return tuple(items)
