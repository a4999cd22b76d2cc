"""The figures in a saved fit that took the data to compute, and their shapes in version 1."""

from __future__ import annotations

import math
from typing import Any

from hevfast.results._codec import Malformed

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
SHAPES: dict[str, Any] = {
    "benchmarks": {"ll_zero": _REAL, "ll_constants": _REAL, "odds": [_REAL]},
    "squares": {"ss": _REAL, "ss_constants": _REAL},
    "nests": {"weight": _REAL, "slopes": [[_REAL]], **{key: [_REAL] for key in _BY_NEST}},
    "class_sizes": [_REAL],
    "class_size_slopes": [[_REAL]],
    "entropy": _REAL | None,
    "starts": {"tried": int, "finished": int, "reached": int},
    "sample": {"choices": _REAL, "mean_weight": _REAL, "people": dict | None, "clusters": dict | None},
    "estimator": str,
    "errors": str,
}


def check_extras(extras: dict[str, Any]) -> None:
    """Entries that a later version added are let through: no figure of this version depends on them."""
    for key, shape in SHAPES.items():
        if (key in extras or key in ("benchmarks", "squares")) and not _fits(extras.get(key), shape):
            raise Malformed(f"its entry {key!r} is missing or malformed")
    if (sample := extras.get("sample")) is not None:
        groups = [found for noun in ("people", "clusters") if (found := sample.get(noun)) is not None]
        counts = [found.get(key) for found in groups for key in ("number", "effective")]
        if not (
            all(_fits(count, _REAL) and 1 <= count < math.inf for count in counts)
            and all(0 < sample[key] < math.inf for key in ("choices", "mean_weight"))
        ):
            raise Malformed("its entry 'sample' has impossible figures")


def _fits(value: Any, shape: Any) -> bool:
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(_fits(value.get(key), inner) for key, inner in shape.items())
    if isinstance(shape, list):
        return isinstance(value, list) and all(_fits(item, shape[0]) for item in value)
    return isinstance(value, shape) and not (isinstance(value, int) and abs(value) >= 2**63)
