"""A fit's record as a version 1 document, and back. docs/formats.md describes each entry.

Entries are spelt out here, so that a change to a class cannot change the format.
"""

from __future__ import annotations

import json
import math
from typing import Any, get_args

import numpy as np

from hevfast._errors import DataError, listing
from hevfast.data._layout import Layout
from hevfast.estimation._estimate import COVARIANCES, Estimate, Status
from hevfast.estimation._monitor import Iteration
from hevfast.results._codec import (
    Malformed,
    Unknown,
    decode,
    decode_matrix,
    decode_real,
    encode,
    encode_matrix,
    encode_real,
    entries,
    entry,
)
from hevfast.results._extras import check_extras
from hevfast.results._results import Record
from hevfast.spec._coding import Coding

LAYOUT_KEYS = (
    *("kind", "alternatives", "case", "alt", "choice", "available", "weights", "frequency", "panel", "cluster"),
    *("where", "missing", "read_options", "listed", "codes", "available_columns", "attributes"),
    *("sample", "importance", "seed", "steps", "factors"),
)  # fmt: skip
# These are written only where they say something, and a file need not have them.
OPTIONAL_LAYOUT_KEYS = ("outcome", "probes")
_LABEL = str | int | float


def to_document(record: Record, names: tuple[str, ...], fingerprint: str) -> dict[str, Any]:
    estimate = record.estimate
    return {
        "parameters": [
            {"name": name, "value": value, "status": status}
            for name, value, status in zip(names, estimate.x.tolist(), estimate.status, strict=True)
        ],
        "estimation": {
            "log_likelihood": encode_real(estimate.llf),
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
                kind: encode_matrix(matrix) for kind, matrix in record.covariances.items() if kind != "none"
            },
            "axes": encode_matrix(estimate.axes),
        },
        "data": {
            "fingerprint": fingerprint,
            "notes": list(record.notes),
            "layout": _encode_layout(record.layout),
            "alternatives": encode(record.coding.alternatives),
            "dropped": encode(record.coding.dropped),
            "levels": {factor: encode(levels) for factor, levels in record.coding.levels.items()},
        },
        "extras": {key: encode(value) for key, value in record.extras.items() if key != "fingerprint"},
    }


def from_document(document: dict[str, Any]) -> tuple[Record, tuple[str, ...]]:
    """The record, and the names of its parameters."""
    parameters = entries(document, "parameters", dict)
    estimation, covariance, data, extras = (
        entry(document, key, dict) for key in ("estimation", "covariance", "data", "extras")
    )
    kind, matrices = entry(covariance, "kind", str), entry(covariance, "matrices", dict)
    for unknown in {kind, *matrices} - set(COVARIANCES):
        raise Unknown(f"the covariance {unknown!r}")
    if kind != "none" and kind not in matrices:
        raise Malformed(f"it lacks its {kind!r} covariance")
    extras = {key: decode(value) for key, value in extras.items()}
    check_extras(extras)
    levels = entry(data, "levels", dict)
    coding = Coding(
        _labels(data, "alternatives"), {key: _labels(levels, key) for key in levels}, _labels(data, "dropped")
    )
    layout = _decode_layout(entry(data, "layout", dict))
    if layout.alternatives != coding.alternatives:
        raise Malformed("its lists of alternatives disagree")
    record = Record(
        coding,
        layout,
        _decode_estimate(estimation, parameters, decode_matrix(covariance, "axes", len(parameters), False)),
        kind,
        {key: decode_matrix(matrices, key, len(parameters), True) for key in matrices},
        entries(data, "notes", str),
        _decode_options(entry(estimation, "options", dict)),
        extras | {"fingerprint": entry(data, "fingerprint", str)},
    )
    return record, tuple(entry(parameter, "name", str) for parameter in parameters)


def _decode_estimate(part: dict[str, Any], parameters: tuple[dict, ...], axes: np.ndarray) -> Estimate:
    status = tuple(entry(parameter, "status", str) for parameter in parameters)
    for unknown in set(status) - set(get_args(Status)):
        raise Unknown(f"the status {unknown!r}")
    observations, free = decode_real(part.get("observations")), entry(part, "free_parameters", int)
    if not (0 < observations < math.inf and 0 <= free <= len(parameters)):
        raise Malformed("its counts of observations and parameters are impossible")
    return Estimate(
        x=np.array([decode_real(parameter.get("value")) for parameter in parameters], float),
        llf=decode_real(part.get("log_likelihood")),
        n_observations=observations,
        n_free=free,
        status=status,
        axes=axes,
        converged=entry(part, "converged", bool),
        warnings=entries(part, "warnings", str),
        diverging=entries(part, "diverging", str),
        history=tuple(map(_decode_iteration, entries(part, "history", dict))),
    )


def _encode_iteration(iteration: Iteration) -> dict[str, Any]:
    return {
        "phase": iteration.phase,
        "effort": encode_real(iteration.effort),
        "log_likelihood": encode_real(iteration.llf),
        "passes": encode_real(iteration.passes),
        "seconds": encode_real(iteration.seconds),
    }


def _decode_iteration(part: dict[str, Any]) -> Iteration:
    numbers = (decode_real(part.get(key)) for key in ("effort", "log_likelihood", "passes", "seconds"))
    return Iteration(entry(part, "phase", str), *numbers)


def _encode_options(options: dict[str, Any]) -> dict[str, Any]:
    return {
        "fixed": {str(name): encode_real(value) for name, value in options["fixed"].items()},
        "bounds": {
            str(name): [None if end is None else encode_real(end) for end in pair]
            for name, pair in options["bounds"].items()
        },
        "equal": [list(map(str, group)) for group in options["equal"]],
        "method": options["method"],
        "seed": options["seed"],
    }


def _decode_options(part: dict[str, Any]) -> dict[str, Any]:
    bounds = entry(part, "bounds", dict)
    return {
        "fixed": {name: decode_real(value) for name, value in entry(part, "fixed", dict).items()},
        "bounds": {
            name: [None if end is None else decode_real(end) for end in entry(bounds, name, list)]
            for name in bounds
        },
        "equal": list(entries(part, "equal", list)),
        "method": entry(part, "method", str),
        "seed": entry(part, "seed", int),
    }


def _encode_layout(layout: Layout) -> dict[str, Any]:
    labels = (*layout.alternatives, *layout.listed, *layout.codes)
    if odd := [x for x in labels if not isinstance(x, _LABEL) or x in (math.inf, -math.inf)]:
        raise DataError(
            f"The alternatives {listing(dict.fromkeys(odd))} cannot be saved: labels must be text or finite "
            "numbers. Convert their column to text, and fit again."
        )
    # The reader takes a code for a missing value as text, NaN included.
    whole = json.loads(json.dumps(layout.to_json()), parse_constant=lambda word: str(float(word)))
    return {key: whole[key] for key in (*LAYOUT_KEYS, *filter(whole.get, OPTIONAL_LAYOUT_KEYS))}


def _decode_layout(part: dict[str, Any]) -> Layout:
    for unknown in part.keys() - {*LAYOUT_KEYS, *OPTIONAL_LAYOUT_KEYS}:
        raise Unknown(f"the layout entry {unknown!r}")
    return Layout.from_json(part | {key: entry(part, key, object) for key in LAYOUT_KEYS})


def _labels(part: dict[str, Any], key: str) -> tuple[Any, ...]:
    labels = entries({key: decode(part.get(key))}, key, _LABEL)
    if len(set(labels)) < len(labels):
        raise Malformed(f"its entry {key!r} repeats a label")
    return labels
