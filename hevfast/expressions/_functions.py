"""The closed list of functions and operators."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hevfast.expressions._logic import choose, logical_and, logical_not, logical_or
from hevfast.expressions._values import Value, as_float, is_missing, keep_missing


class Function(NamedTuple):
    apply: Callable[..., Value]
    usage: str = "x"
    fewest: int = 1
    most: float = 1


def _on_floats(operation: Callable[..., Any]) -> Callable[..., np.ndarray]:
    return lambda *values: np.asarray(operation(*map(as_float, values)))


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    # IEEE arithmetic makes NaN ** 0 and 1 ** NaN equal to 1.
    return keep_missing(base**exponent, base, exponent)


def _boxcox(x: np.ndarray, power: np.ndarray) -> np.ndarray:
    log = np.log(x)
    return np.where(power == 0, log, np.expm1(power * log) / power)


def _round(x: np.ndarray, digits: np.ndarray | None = None) -> np.ndarray:
    if digits is None:
        return np.rint(x)
    scale = 10.0 ** np.abs(np.trunc(digits))
    return np.where(digits < 0, np.rint(x / scale) * scale, np.rint(x * scale) / scale)


def _extreme(pairwise: np.ufunc) -> Function:
    return Function(_on_floats(lambda *values: functools.reduce(pairwise, values)), "a, b, ...", 2, math.inf)


FUNCTIONS = {
    "I": Function(lambda value: value),
    "log": Function(_on_floats(np.log)),
    "exp": Function(_on_floats(np.exp)),
    "sqrt": Function(_on_floats(np.sqrt)),
    "abs": Function(_on_floats(np.abs)),
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "clip": Function(
        _on_floats(lambda x, low, high: np.minimum(np.maximum(x, low), high)), "x, low, high", 3, 3
    ),
    "where": Function(choose, "condition, if_true, if_false", 3, 3),
    "isna": Function(is_missing),
    "boxcox": Function(_on_floats(_boxcox), "x, lambda", 2, 2),
    "round": Function(_on_floats(_round), "x, digits", 1, 2),
    "floor": Function(_on_floats(np.floor)),
    "ceil": Function(_on_floats(np.ceil)),
    "sign": Function(_on_floats(np.sign)),
    "log1p": Function(_on_floats(np.log1p)),
    "log2": Function(_on_floats(np.log2)),
    "log10": Function(_on_floats(np.log10)),
    "expm1": Function(_on_floats(np.expm1)),
    "sin": Function(_on_floats(np.sin)),
    "cos": Function(_on_floats(np.cos)),
    "tanh": Function(_on_floats(np.tanh)),
}

OPERATORS: dict[str, Callable[..., Value]] = {
    "+": _on_floats(np.add),
    "-": _on_floats(np.subtract),
    "*": _on_floats(np.multiply),
    "/": _on_floats(np.divide),
    "//": _on_floats(np.floor_divide),
    "%": _on_floats(np.mod),
    "**": _on_floats(_power),
    "negate": _on_floats(np.negative),
    "and": logical_and,
    "or": logical_or,
    "not": logical_not,
}
