"""What an expression evaluates to, and the closed list of operators and functions on that.

A value is an array of numbers, or coded labels. A truth value is a bool array, or 0.0, 1.0 and NaN for missing.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# Among numbers, each of these is surely a missing value. Among other text it may be a label.
MISSING = (
    *("", ".", "-", "?", "NA", "na", "N/A", "n/a", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NAN", "-nan"),
    *("NULL", "null", "None", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
)
TRUTH_WORDS = {"true": True, "yes": True, "false": False, "no": False}
_SPELLED_NUMBER = re.compile(r"[-+]?(?:([0-9]{1,300})|(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_EXACT_IN_FLOAT = 2**53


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


def logical_and(left: Value, right: Value) -> np.ndarray:
    a, b = _truth(left), _truth(right)
    if a.dtype == b.dtype == bool:
        return np.asarray(a & b)
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def comparand(literal: Any, value: Value) -> Value:
    """The value of a literal in a comparison. An integer beyond 64 bits stays exact, as a label."""
    is_rounded = isinstance(literal, int) and not isinstance(value, Labels) and value.dtype.kind == "f"
    return Labels(np.asarray(0), (literal,)) if is_rounded else value


def compare(sign: str, left: Value, right: Value) -> np.ndarray:
    if sign not in ("==", "!="):
        left, right = without_gaps(left), without_gaps(right)
    if isinstance(left, Labels):
        if isinstance(right, Labels):
            result = _compare_labels(sign, left, right)
        else:
            result = _compare_labels_with_numbers(sign, left, right)
    elif isinstance(right, Labels):
        result = _compare_labels_with_numbers(_MIRRORED[sign], right, left)
    else:
        result = _compare_numbers(sign, left, right)
    return _keep_missing(result, left, right)


def member_of(value: Value, members: Sequence[Any]) -> np.ndarray:
    """`in`: equal to any of `members`, by the rules of ==."""
    # For labels it is enough to test each level once.
    subject = Labels(np.arange(len(value.levels)), value.levels) if isinstance(value, Labels) else value
    found = np.zeros(subject.codes.shape if isinstance(subject, Labels) else subject.shape, dtype=bool)
    try:
        for member in members:
            found |= compare("==", subject, comparand(member, constant(member))) == 1
    except OperandError as error:
        raise OperandError(str(error), value) from None
    if isinstance(value, Labels):
        found = _by_code(value, found.tolist(), False, bool)
    return _keep_missing(found, value)


def _by_code(labels: Labels, per_level: list[Any], if_missing: Any, dtype: Any) -> np.ndarray:
    """Spread one value per level over the codes. Code -1 picks the entry appended for missing values."""
    return np.asarray(np.array([*per_level, if_missing], dtype=dtype)[labels.codes])


def _keep_missing(result: np.ndarray, *inputs: Value) -> np.ndarray:
    """`result`, with NaN wherever one of `inputs` is missing."""
    for value in inputs:
        if isinstance(value, Labels) or value.dtype.kind == "f":
            missing = is_missing(value)
            if missing.any():
                result = np.where(missing, np.nan, result)
    return np.asarray(result)


def _truth(value: Value) -> np.ndarray:
    if isinstance(value, Labels):
        value = as_float(value)
    return value if value.dtype == bool else _keep_missing(value != 0, value)


def _logical_not(value: Value) -> np.ndarray:
    known = _truth(value)
    return np.asarray(~known if known.dtype == bool else 1.0 - known)


def _logical_or(left: Value, right: Value) -> np.ndarray:
    a, b = _truth(left), _truth(right)
    if a.dtype == b.dtype == bool:
        return np.asarray(a | b)
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def _where(condition: Value, if_true: Value, if_false: Value) -> Value:
    """`where`: missing if the condition is, or the branch that it takes."""
    known = _truth(condition)
    if isinstance(if_true, Labels) and isinstance(if_false, Labels):
        levels = tuple(dict.fromkeys((*if_true.levels, *if_false.levels)))
        position = {level: code for code, level in enumerate(levels)}
        a, b = (
            _by_code(x, [position[level] for level in x.levels], -1, np.intp) for x in (if_true, if_false)
        )
        return Labels(np.where(known == 1, a, np.where(known == 0, b, -1)), levels)
    return _keep_missing(np.where(known == 1, as_float(if_true), as_float(if_false)), known)


def _compare_numbers(sign: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    test = _COMPARISONS[sign]
    if left.dtype.kind != "f" and right.dtype.kind != "f":
        return np.asarray(test(left, right))
    a, b = _as_stored_in(left, right), _as_stored_in(right, left)
    result = np.asarray(test(a, b))
    for whole, rounded in ((left, a), (right, b)):
        if whole.dtype.kind in "iu" and whole.size and max(rounded.max(), -rounded.min()) >= _EXACT_IN_FLOAT:
            # Rounding to float can only make false ties, which Python's exact comparison settles.
            ties = np.asarray(a == b)
            result[ties] = test(*(np.broadcast_to(x, ties.shape)[ties].astype(object) for x in (left, right)))
    return result


def _as_stored_in(value: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`value` as float64. A constant is first rounded as `other` was, so a float32 0.1 equals 0.1."""
    if value.ndim == 0 and value.dtype.kind == other.dtype.kind == "f" and other.dtype.itemsize < 8:
        rounded = value.astype(other.dtype)
        if np.isfinite(rounded) and rounded != 0:
            value = rounded
    return as_float(value)


def _compare_labels_with_numbers(sign: str, labels: Labels, numbers: np.ndarray) -> np.ndarray:
    if labels.codes.ndim == 0 and numbers.ndim and not all(map(is_number, labels.levels)):
        # A file's true and false are read as booleans, where a frame may hold them as text.
        is_truth = spelling(labels.levels[0]) in ("true", "false")
        if not (is_truth and ((numbers == 0) | (numbers == 1) | (numbers != numbers)).all()):
            raise OperandError(
                f"numbers are compared with the text {labels.levels[0]!r}. Write a number, without quotes",
                numbers,
            )
    levels = _numbers_in(labels, sign, numbers)
    if any(isinstance(level, int) and abs(level) >= _EXACT_IN_FLOAT for level in levels):
        return np.asarray(
            _COMPARISONS[sign](_by_code(labels, levels, np.nan, object), numbers.astype(object)), bool
        )
    return _compare_numbers(sign, _by_code(labels, levels, np.nan, np.float64), numbers)


def _compare_labels(sign: str, left: Labels, right: Labels) -> np.ndarray:
    keys: list[list[Any]]
    if sign not in ("==", "!="):
        keys = [_numbers_in(left, sign, right), _numbers_in(right, sign, left)]
        ordered = sorted({*keys[0], *keys[1]})
    else:
        keys = [_equality_keys(left, right), _equality_keys(right, left)]
        ordered = list({*keys[0], *keys[1]})
    rank = {key: position for position, key in enumerate(ordered)}
    a, b = (
        _by_code(x, [rank[key] for key in own], -1, np.intp)
        for x, own in zip((left, right), keys, strict=True)
    )
    return np.asarray(_COMPARISONS[sign](a, b))


def _equality_keys(labels: Labels, other: Labels) -> list[Any]:
    """Text meets text as typed, so '007' differs from '7'. It meets numbers as the number that it spells."""
    if other.levels and all(map(is_number, other.levels)):
        return _numbers_in(labels, "==", other)
    if labels.levels and all(map(is_number, labels.levels)):
        return [number_in(level) for level in labels.levels]
    return [spelling(level) for level in labels.levels]


def _numbers_in(labels: Labels, sign: str, other: Value) -> list[int | float]:
    """A number for each level. NaN stands for other text, which equals no number and has no order."""
    numbers = [number_in(level) for level in labels.levels]
    text = [str(level) for level, number in zip(labels.levels, numbers, strict=True) if number is None]
    if text and sign not in ("==", "!="):
        raise OperandError(f"text such as {text[0]!r} has no order. Use ==, != or 'in'", labels, other)
    if text and len(text) == len(numbers):
        raise OperandError(
            f"text such as {text[0]!r} is compared with a number. Put labels in quotes, and numbers in none",
            labels,
            other,
        )
    return [np.nan if number is None else number for number in numbers]


class _Function(NamedTuple):
    apply: Callable[..., Value]
    usage: str = "x"
    fewest: int = 1
    most: float = 1


def _on_floats(operation: Callable[..., Any]) -> Callable[..., np.ndarray]:
    return lambda *values: np.asarray(operation(*map(as_float, values)))


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    # IEEE arithmetic makes NaN ** 0 and 1 ** NaN equal to 1.
    return _keep_missing(base**exponent, base, exponent)


def _boxcox(x: np.ndarray, power: np.ndarray) -> np.ndarray:
    log = np.log(x)
    return np.where(power == 0, log, np.expm1(power * log) / power)


def _round(x: np.ndarray, digits: np.ndarray | None = None) -> np.ndarray:
    if digits is None:
        return np.rint(x)
    scale = 10.0 ** np.abs(np.trunc(digits))
    return np.where(digits < 0, np.rint(x / scale) * scale, np.rint(x * scale) / scale)


def _extreme(pairwise: np.ufunc) -> _Function:
    return _Function(_on_floats(lambda *values: functools.reduce(pairwise, values)), "a, b, ...", 2, math.inf)


# These tables come last because they hold the functions above.
FUNCTIONS = {
    "I": _Function(lambda value: value),
    "log": _Function(_on_floats(np.log)),
    "exp": _Function(_on_floats(np.exp)),
    "sqrt": _Function(_on_floats(np.sqrt)),
    "abs": _Function(_on_floats(np.abs)),
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "clip": _Function(
        _on_floats(lambda x, low, high: np.minimum(np.maximum(x, low), high)), "x, low, high", 3, 3
    ),
    "where": _Function(_where, "condition, if_true, if_false", 3, 3),
    "isna": _Function(is_missing),
    "boxcox": _Function(_on_floats(_boxcox), "x, lambda", 2, 2),
    "round": _Function(_on_floats(_round), "x, digits", 1, 2),
    "floor": _Function(_on_floats(np.floor)),
    "ceil": _Function(_on_floats(np.ceil)),
    "sign": _Function(_on_floats(np.sign)),
    "log1p": _Function(_on_floats(np.log1p)),
    "log2": _Function(_on_floats(np.log2)),
    "log10": _Function(_on_floats(np.log10)),
    "expm1": _Function(_on_floats(np.expm1)),
    "sin": _Function(_on_floats(np.sin)),
    "cos": _Function(_on_floats(np.cos)),
    "tanh": _Function(_on_floats(np.tanh)),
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
    "or": _logical_or,
    "not": _logical_not,
}
