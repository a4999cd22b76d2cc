"""Id and label columns as integers, by the quickest route that the column allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# Direct addressing pays while its table is at most this many times the number of values.
_DIRECT_SPAN = 4


@dataclass(frozen=True)
class Keys:
    """Numbers that are equal exactly where a column's labels are.

    With `levels`, they are positions in it, and -1 is missing. Without, they are the labels
    themselves, and NaN is missing. `ordered` says that the levels are in the user's own order.
    """

    array: np.ndarray
    levels: pd.Index | None = None
    ordered: bool = False

    def take(self, rows: np.ndarray | None) -> Keys:
        return self if rows is None else Keys(self.array[rows], self.levels, self.ordered)

    def missing(self) -> np.ndarray | None:
        """Where the label is missing, or None if it never is."""
        if self.levels is not None:
            return self.array < 0 if self.array.min(initial=0) < 0 else None
        if self.array.dtype.kind != "f":
            return None
        missing = np.isnan(self.array)
        return missing if missing.any() else None

    def labels(self, keys: np.ndarray) -> pd.Index:
        """The labels that some of these keys stand for."""
        return pd.Index(keys, copy=False) if self.levels is None else self.levels.take(keys)

    def label(self, row: int) -> Any:
        return self.labels(self.array[row : row + 1]).tolist()[0]


def index_type(size: int) -> type[np.signedinteger]:
    """The narrowest integer, of 32 and 64 bits, that can point into `size` things."""
    return np.int32 if size < 2**31 else np.int64


def count_of(marks: np.ndarray) -> int:
    return int(np.count_nonzero(marks))


def all_distinct(keys: np.ndarray) -> bool:
    if (keys[1:] > keys[:-1]).all():
        return True
    return len(distinct(keys)) == len(keys)


def _offsets(keys: np.ndarray) -> tuple[np.ndarray, int, int] | None:
    """Small non-negative stand-ins for dense integer keys, their origin and their span."""
    if keys.dtype.kind not in "iu" or not len(keys):
        return None
    low, high = int(keys.min()), int(keys.max())
    most = _DIRECT_SPAN * len(keys) + 1024
    if low >= 0 and high < most:
        return keys.astype(np.intp, copy=False), 0, high + 1
    if high - low < most and high < 2**63:
        return keys.astype(np.intp, copy=False) - low, low, high - low + 1
    return None


def distinct(keys: np.ndarray) -> np.ndarray:
    """The distinct keys, in no promised order."""
    dense = _offsets(keys)
    if dense is None:
        return pd.unique(keys)
    offsets, low, span = dense
    seen = np.zeros(span, bool)
    seen[offsets] = True
    return (np.flatnonzero(seen) + low).astype(keys.dtype)


def factorize(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes from 0 in order of first appearance, and the key that each code stands for."""
    size = len(keys)
    starts_run = np.ones(size, bool)
    np.not_equal(keys[1:], keys[:-1], out=starts_run[1:])
    if 0 < np.count_nonzero(starts_run) <= 0.6 * size:
        starts = np.flatnonzero(starts_run)
        heads = keys[starts]
        codes, found = (np.arange(len(heads)), heads) if all_distinct(heads) else factorize(heads)
        return np.repeat(codes, np.diff(starts, append=size)), found
    dense = _offsets(keys)
    if dense is None:
        return pd.factorize(keys, use_na_sentinel=False)
    offsets, _, span = dense
    first: np.ndarray = np.full(span, size, index_type(size + 1))
    np.minimum.at(first, offsets, np.arange(size, dtype=first.dtype))
    is_first = np.zeros(size + 1, bool)
    is_first[first] = True
    first_rows = np.flatnonzero(is_first[:size])
    rank = np.empty(span, np.intp)
    rank[offsets[first_rows]] = np.arange(len(first_rows))
    return rank[offsets], keys[first_rows]


def recode(keys: np.ndarray, position_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each key's position, where `position_of` is asked once, about the distinct keys."""
    dense = _offsets(keys)
    if dense is None:
        codes, found = pd.factorize(keys, use_na_sentinel=False)
        return position_of(found).astype(np.int32)[codes]
    offsets, low, span = dense
    seen = np.zeros(span, bool)
    seen[offsets] = True
    used = np.flatnonzero(seen)
    table = np.empty(span, np.int32)
    table[used] = position_of((used + low).astype(keys.dtype))
    return table[offsets]


def plain(label: Any) -> Any:
    """A label without NumPy's scalar wrapper."""
    return label.item() if isinstance(label, np.generic) else label


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels in their natural order; where kinds are mixed, numbers come before the rest."""
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=lambda x: (0, x, "") if isinstance(x, int | float) else (1, 0, str(x)))


def label_index(labels: Sequence[Any]) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)


TRUTH = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


def _as_read(label: Any) -> Any:
    """What is left of a label when the differences that saving a file makes are ignored."""
    if not isinstance(label, str):
        return label
    text = label.strip().casefold()
    for number in (int, float):
        try:
            return number(text) if text not in ("nan", "inf", "infinity") else text
        except ValueError:
            continue
    return text


def match_labels(found: Sequence[Any], known: Sequence[Any]) -> np.ndarray:
    """The position in `known` of each label in `found`, or -1.

    A label with no exact match may differ in letter case, stray spaces, or in being a number
    written as text, as long as that leaves one candidate.
    """
    exact = {label: position for position, label in enumerate(known)}
    positions = np.array([exact.get(label, -1) for label in found], np.int32)
    unmatched = np.flatnonzero(positions < 0)
    if len(unmatched):
        loose: dict[Any, int] = {}
        for position, label in enumerate(map(_as_read, known)):
            loose[label] = -1 if label in loose else position
        for i in unmatched.tolist():
            positions[i] = loose.get(_as_read(found[i]), -1)
    return positions
