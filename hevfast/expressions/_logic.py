"""Comparisons and three-valued logic. A truth value is a bool array, or 0.0, 1.0 and NaN for missing."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hevfast.expressions._values import (
    Labels,
    OperandError,
    Value,
    as_float,
    by_code,
    constant,
    is_number,
    keep_missing,
    number_in,
    spelling,
    without_gaps,
)

_TESTS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_EXACT_IN_FLOAT = 2**53


def truth(value: Value) -> np.ndarray:
    if isinstance(value, Labels):
        value = as_float(value)
    return value if value.dtype == bool else keep_missing(value != 0, value)


def logical_not(value: Value) -> np.ndarray:
    known = truth(value)
    return np.asarray(~known if known.dtype == bool else 1.0 - known)


def logical_and(left: Value, right: Value) -> np.ndarray:
    a, b = truth(left), truth(right)
    if a.dtype == b.dtype == bool:
        return np.asarray(a & b)
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def logical_or(left: Value, right: Value) -> np.ndarray:
    a, b = truth(left), truth(right)
    if a.dtype == b.dtype == bool:
        return np.asarray(a | b)
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def choose(condition: Value, if_true: Value, if_false: Value) -> Value:
    """`where`: missing if the condition is, or the branch that it takes."""
    known = truth(condition)
    if isinstance(if_true, Labels) and isinstance(if_false, Labels):
        levels = tuple(dict.fromkeys((*if_true.levels, *if_false.levels)))
        position = {level: code for code, level in enumerate(levels)}
        a, b = (by_code(x, [position[level] for level in x.levels], -1, np.intp) for x in (if_true, if_false))
        return Labels(np.where(known == 1, a, np.where(known == 0, b, -1)), levels)
    return keep_missing(np.where(known == 1, as_float(if_true), as_float(if_false)), known)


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
    return keep_missing(result, left, right)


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
        found = by_code(value, found.tolist(), False, bool)
    return keep_missing(found, value)


def _compare_numbers(sign: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    test = _TESTS[sign]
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
        return np.asarray(_TESTS[sign](by_code(labels, levels, np.nan, object), numbers.astype(object)), bool)
    return _compare_numbers(sign, by_code(labels, levels, np.nan, np.float64), numbers)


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
        by_code(x, [rank[key] for key in own], -1, np.intp)
        for x, own in zip((left, right), keys, strict=True)
    )
    return np.asarray(_TESTS[sign](a, b))


def _equality_keys(labels: Labels, other: Labels) -> list[Any]:
    """Text meets text as typed, so '007' differs from '7'. It meets numbers as the number that it spells."""
    if other.levels and all(map(is_number, other.levels)):
        return _numbers_in(labels, "==", other)
    if labels.levels and all(map(is_number, labels.levels)):
        return [number_in(level) for level in labels.levels]
    return [spelling(level) for level in labels.levels]
