"""What an expression evaluates to: an array of numbers, or coded labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True, eq=False)
class Labels:
    """Text or categorical values: `codes` of any shape index into `levels`, and -1 is missing."""

    codes: np.ndarray
    levels: tuple[Any, ...]


Value: TypeAlias = np.ndarray | Labels


class OperandError(Exception):
    """An operation cannot take these operands. The evaluator adds the names of their columns."""

    def __init__(self, problem: str, *operands: Value) -> None:
        super().__init__(problem)
        self.operands = operands


def is_number(label: object) -> bool:
    return isinstance(label, int | float | np.integer | np.floating | np.bool_)


def constant(literal: Any) -> Value:
    """A literal as a 0-d value. Integers stay integers, so that they compare exactly."""
    if isinstance(literal, str):
        return Labels(np.asarray(0), (literal,))
    if isinstance(literal, int) and not -(2**63) <= literal < 2**64:
        return np.asarray(float(literal))
    return np.asarray(literal)


def by_code(labels: Labels, per_level: list[Any], if_missing: Any, dtype: Any) -> np.ndarray:
    """Spread one value per level over the codes. Code -1 picks the entry appended for missing values."""
    return np.asarray(np.array([*per_level, if_missing], dtype=dtype)[labels.codes])


def as_float(value: Value) -> np.ndarray:
    """A value as float64. A categorical counts as numbers if all of its levels are."""
    if not isinstance(value, Labels):
        return np.asarray(value, dtype=np.float64)
    text = [level for level in value.levels if not is_number(level)]
    if text:
        raise OperandError(
            f"text such as {str(text[0])!r} stands where a number is needed. Convert the column to numbers, "
            f"or compare it with a label, as in == {str(text[0])!r}",
            value,
        )
    return by_code(value, list(value.levels), np.nan, np.float64)


def is_missing(value: Value) -> np.ndarray:
    if isinstance(value, Labels):
        return np.asarray(value.codes < 0)
    return np.asarray(np.isnan(value)) if value.dtype.kind == "f" else np.zeros(value.shape, dtype=bool)


def keep_missing(result: np.ndarray, *inputs: Value) -> np.ndarray:
    """`result`, with NaN wherever one of `inputs` is missing."""
    for value in inputs:
        if isinstance(value, Labels) or value.dtype.kind == "f":
            missing = is_missing(value)
            if missing.any():
                result = np.where(missing, np.nan, result)
    return np.asarray(result)
