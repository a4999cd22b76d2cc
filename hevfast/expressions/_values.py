"""What an expression evaluates to: an array of numbers, or coded labels."""

from __future__ import annotations

import functools
import itertools
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

# Among numbers, each of these is surely a missing value. Among other text it may be a label.
MISSING = (
    *("", ".", "-", "?", "NA", "na", "N/A", "n/a", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NAN", "-nan"),
    *("NULL", "null", "None", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
)
TRUTH_WORDS = {"true": True, "yes": True, "false": False, "no": False}
_SPELLED_NUMBER = re.compile(r"[-+]?(?:([0-9]{1,300})|(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")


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


def spelling(label: Any) -> str:
    """The text by which labels are equal: as typed, but yes, no, true and false in any letter case."""
    text = str(label)
    word = text.strip().lower()
    return word if word in TRUTH_WORDS else text


def number_in(label: Any) -> int | float | None:
    """The number that a label is or spells. True and false are 1 and 0."""
    if is_number(label):
        return label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, str):
        return None
    match = _SPELLED_NUMBER.fullmatch(label.strip())
    if match is None:
        return {"true": 1, "false": 0}.get(spelling(label))
    return int(label) if match[1] else float(label)


@functools.lru_cache(maxsize=16)
def spelled_numbers(levels: tuple[Any, ...]) -> np.ndarray | None:
    """The number of each level, then NaN for code -1; or None if some level is other text."""
    # Where 007 stands beside 7, the digits are names.
    digits = {level.strip() for level in levels if isinstance(level, str) and level.strip().isdigit()}
    if len({text.lstrip("0") for text in digits}) < len(digits):
        return None
    numbers = []
    for level in levels:
        number = number_in(level)
        if number is None and str(level).strip() not in MISSING:
            return None
        numbers.append(np.nan if number is None else number)
    return np.array([*numbers, np.nan], np.float64)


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
    """A value as float64. Labels count as numbers if all of them are or spell one, as they would in a file."""
    if not isinstance(value, Labels):
        return np.asarray(value, dtype=np.float64)
    # A literal in quotes is meant as text.
    is_literal = value.codes.ndim == 0 and not all(map(is_number, value.levels))
    numbers = None if is_literal else spelled_numbers(value.levels)
    if numbers is None:
        words = (x for x in value.levels if number_in(x) is None and str(x).strip() not in MISSING)
        text = str(next(words, value.levels[0]))
        raise OperandError(
            f"text such as {text!r} stands where a number is needed. Convert the column to numbers, "
            f"or compare it with a label, as in == {text!r}",
            value,
        )
    return np.asarray(numbers[value.codes])


def without_gaps(value: Value) -> Value:
    """Text that spells numbers, with its words for a missing value made missing. Other values as they are."""
    numbers = spelled_numbers(value.levels) if isinstance(value, Labels) and value.codes.ndim else None
    if numbers is None or not isinstance(value, Labels) or not np.isnan(numbers[:-1]).any():
        return value
    kept = ~np.isnan(numbers[:-1])
    codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    return Labels(codes[value.codes], tuple(itertools.compress(value.levels, kept)))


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
