"""Id and label columns as integers, by the quickest route that the column allows."""

from __future__ import annotations

import functools
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hevfast._native._rows import code_dense
from hevfast.expressions._values import number_in, spelling

TRUTH = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}

# Direct addressing pays while its table is at most this many times the number of values.
_DIRECT_SPAN = 4
# Long columns are walked in blocks of this many rows. Temporaries then stay in cache and reuse
# their pages; fresh pages for a whole column cost more than the arithmetic on them.
_BLOCK_ROWS = 1 << 16


@dataclass(frozen=True)
class Keys:
    """Numbers that are equal exactly where a column's labels are.

    With `levels`, they are positions in it, and -1 is missing. Without, they are the labels
    themselves, and NaN is missing. `ordered` says that the levels are in the user's own order.
    """

    array: np.ndarray
    levels: pd.Index | None = None
    ordered: bool = False

    def __post_init__(self) -> None:
        if self.array.dtype == np.float16:  # pandas has no index of these
            object.__setattr__(self, "array", self.array.astype(np.float32))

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

    def label_list(self, keys: np.ndarray) -> list[Any]:
        return (keys if self.levels is None else self.levels.take(keys)).tolist()

    def label(self, row: int) -> Any:
        return self.label_list(self.array[row : row + 1])[0]

    def has_label(self, row: int) -> bool:
        return self.take(np.array([row])).missing() is None


def factorize(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes from 0 in order of first appearance, and the key that each code stands for."""
    size = len(keys)
    integer = index_type(size + 1)
    dense = _Dense.of(keys)
    if dense is not None and integer is np.int32:
        codes, first_rows = code_dense(np.ascontiguousarray(keys, np.int64), dense.low, dense.span)
        return codes, keys[first_rows]
    starts_run = np.ones(size, bool)
    np.not_equal(keys[1:], keys[:-1], out=starts_run[1:])
    if 0 < np.count_nonzero(starts_run) <= 0.75 * size:
        heads = np.concatenate([keys[rows].take(np.flatnonzero(starts_run[rows])) for rows in blocks(size)])
        starts_run[0] = False
        runs = starts_run.astype(integer)
        np.cumsum(runs, out=runs)
        if all_distinct(heads):
            return runs, heads
        codes, found = factorize(heads)
        return codes[runs], found
    return pd.factorize(keys, use_na_sentinel=False)


def recode(keys: np.ndarray, position_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each key's position, where `position_of` is asked once, about the distinct keys."""
    dense = _Dense.of(keys)
    if dense is None:
        codes, found = pd.factorize(keys, use_na_sentinel=False)
        return position_of(found).astype(np.int32)[codes]
    seen = np.zeros(dense.span, bool)
    for rows in blocks(len(keys)):
        seen[dense.offsets(rows)] = True
        if dense.span <= _BLOCK_ROWS and seen.all():
            break
    used = np.flatnonzero(seen)
    positions = position_of((used + dense.low).astype(keys.dtype))
    table = np.zeros(dense.span, np.int8 if positions.max() < 128 else np.int32)
    table[used] = positions
    return dense.look_up(table)


def all_distinct(keys: np.ndarray) -> bool:
    if (keys[1:] > keys[:-1]).all():
        return True
    # NumPy's vectorised sort is several times quicker than hashing.
    in_order = np.sort(keys)
    return bool((in_order[1:] != in_order[:-1]).all())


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
        for position, label in enumerate(known):
            for form in _loose_forms(label, is_known=True):
                loose[form] = -1 if form in loose else position
        for i in unmatched.tolist():
            positions[i] = next((loose[form] for form in _loose_forms(found[i], False) if form in loose), -1)
    return positions


@functools.lru_cache(maxsize=64)
def level_positions(found: tuple[Any, ...], known: tuple[Any, ...]) -> np.ndarray:
    """The position among a category's `known` levels of each label in `found`, or -1; and a last -1.

    A level is recognised in each form that another source may give it: with stray spaces, as yes or Yes,
    as True or 'true', and as a number or the text that spells it. Two candidates are none.
    """
    exact = {label: position for position, label in enumerate(known)}
    positions = [exact.get(label, -1) for label in found]
    if -1 in positions:
        forms: dict[Any, int] = {}
        for position, label in enumerate(known):
            for form in {_level_form(label), (isinstance(label, str), number_in(label))}:
                forms[form] = -1 if form in forms else position
        for i, label in enumerate(found):
            if positions[i] < 0:
                number = number_in(label)
                as_number = -1 if number is None else forms.get((not isinstance(label, str), number), -1)
                positions[i] = forms.get(_level_form(label), as_number)
    return np.array([*positions, -1], np.intp)


def code_table(levels: Iterable[Any], among: Sequence[Any]) -> np.ndarray:
    """Turns codes into `levels` to codes `among` others that include them. Its last entry keeps -1 missing."""
    position = {level: i for i, level in enumerate(among)}
    return np.array([*(position[level] for level in levels), -1], np.int32)


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels in their natural order; where kinds are mixed, numbers come before the rest."""
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=lambda x: (0, x, "") if isinstance(x, int | float) else (1, 0, str(x)))


def label_index(labels: Sequence[Any]) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)


def plain(label: Any) -> Any:
    """A label without NumPy's scalar wrapper."""
    return label.item() if isinstance(label, np.generic) else label


def as_level(label: Any) -> Any:
    """A whole number names the same level whether its column holds integers or floats."""
    label = plain(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def blocks(size: int, multiple: int = 1) -> Iterator[slice]:
    """Consecutive slices that cover `size` rows, each as long as some multiple of `multiple`."""
    step = max(1, _BLOCK_ROWS // multiple) * multiple
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def index_type(size: int) -> type[np.signedinteger]:
    """The narrowest integer, of 32 and 64 bits, that can point into `size` things."""
    return np.int32 if size < 2**31 else np.int64


def count_of(marks: np.ndarray) -> int:
    return int(np.count_nonzero(marks))


@dataclass(frozen=True)
class _Dense:
    """Integer keys from `low` to below `low + span`: few enough to index a table directly."""

    keys: np.ndarray
    low: int
    span: int

    @staticmethod
    def of(keys: np.ndarray) -> _Dense | None:
        if keys.dtype.kind not in "iub" or not len(keys):
            return None
        low, high = int(keys.min()), int(keys.max())
        fits = high - low < _DIRECT_SPAN * len(keys) + 1024 and high < 2**63
        return _Dense(keys, low, high - low + 1) if fits else None

    def offsets(self, rows: slice | np.ndarray) -> np.ndarray:
        offsets = self.keys[rows].astype(np.intp, copy=False)
        return offsets - self.low if self.low else offsets

    def look_up(self, table: np.ndarray) -> np.ndarray:
        found = np.empty(len(self.keys), table.dtype)
        for rows in blocks(len(found)):
            table.take(self.offsets(rows), out=found[rows], mode="clip")
        return found


def _loose_forms(label: Any, is_known: bool) -> list[Any]:
    """The forms under which a label matches another. Text meets a number, but "007" never meets "7"."""
    if not isinstance(label, str):
        return [("number" if is_known else "text", label)]
    number = _as_number(label)
    return [
        label.strip().casefold(),
        *([] if number is None else [("text" if is_known else "number", number)]),
    ]


def _as_number(text: str) -> float | None:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return None


def _level_form(label: Any) -> str:
    return unicodedata.normalize("NFC", spelling(label).strip())
