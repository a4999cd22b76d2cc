"""Placing the rows of long data by case and alternative, without sorting them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, show
from hevfast._native._rows import place_rows, repeats
from hevfast.data._keys import (
    Keys,
    all_distinct,
    blocks,
    factorize,
    index_type,
    match_labels,
    recode,
    sort_labels,
)
from hevfast.data._sets import ListSets, MatrixSets, Sets, unless_all

# A matrix of cases by alternatives is kept while it has at most this many cells for each row.
_MATRIX_CELLS_PER_ROW = 3


@dataclass(frozen=True)
class Arrangement:
    """Rows by case and alternative.

    For rectangular data the codes are None, and `alternatives` is in the order of a case's rows.
    `in_order` is the order that the user will see, and `earlier` points from it into `alternatives`.
    """

    cases: pd.Index
    alternatives: tuple[Any, ...]
    sets: Sets
    in_order: tuple[Any, ...]
    earlier: np.ndarray
    case_codes: np.ndarray | None = None
    alt_codes: np.ndarray | None = None

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The case and the alternative of each of some rows."""
        if self.case_codes is not None and self.alt_codes is not None:
            return self.case_codes.take(rows), self.alt_codes.take(rows)
        cases = rows // len(self.alternatives)
        return cases, rows - cases * len(self.alternatives)


def arrange(case: Keys, alt: Keys, available: np.ndarray | None, listed: Sequence[Any]) -> Arrangement:
    """Arrange rows among the `listed` alternatives, followed by any others that occur."""
    return _rectangular(case, alt, available, listed) or _ragged(case, alt, available, listed)


def _order_alternatives(alt: Keys, found: np.ndarray, listed: Sequence[Any]) -> tuple[tuple, np.ndarray]:
    """All alternatives in order, and the position among them of each key in `found`."""
    labels = alt.label_list(found)
    positions = match_labels(labels, listed) if listed else np.full(len(labels), -1, np.int32)
    new = {labels[i]: i for i in np.flatnonzero(positions < 0).tolist()}
    added = sorted(new, key=lambda label: found[new[label]]) if alt.ordered else sort_labels(new)
    positions[[new[label] for label in added]] = len(listed) + np.arange(len(added))
    return (*listed, *added), positions


def _stride(ids: np.ndarray) -> int:
    """The number of leading rows that share an id."""
    length = 64
    while True:
        differs = ids[:length] != ids[0]
        if differs.any():
            return int(differs.argmax())
        if length >= len(ids):
            return len(ids)
        length *= 16


def _is_plain(column: np.ndarray) -> bool:
    return column.dtype == np.int64 and column.flags.c_contiguous and column.flags.aligned


def _is_periodic(column: np.ndarray, stride: int) -> bool:
    """Whether each row equals the one `stride` rows before."""
    if _is_plain(column):
        return repeats(column, stride, 0)
    earlier, later = column[:-stride], column[stride:]
    return all((earlier[rows] == later[rows]).all() for rows in blocks(len(later)))


def _case_labels(case: Keys, stride: int) -> pd.Index | None:
    """The cases, if each has `stride` consecutive rows and no others."""
    ids, count = case.array, len(case.array) // stride
    numbered = case.levels is None and _is_plain(ids) and int(ids[-1]) - int(ids[0]) == count - 1
    if numbered and ids[-1] < 2**62 and repeats(ids, stride, 1):
        return pd.RangeIndex(int(ids[0]), int(ids[-1]) + 1)
    heads = np.empty(count, ids.dtype)
    for rows in blocks(len(ids), stride):
        block = ids[rows]
        changes = block[1:] != block[:-1]
        changes[stride - 1 :: stride] = False
        if changes.any():
            return None
        heads[rows.start // stride : rows.stop // stride] = block[::stride]
    return case.labels(heads) if all_distinct(heads) else None


def _rectangular(
    case: Keys, alt: Keys, available: np.ndarray | None, listed: Sequence[Any]
) -> Arrangement | None:
    size = len(case.array)
    stride = _stride(case.array) if size else 0
    first_labels = alt.array[:stride]
    if not stride or size % stride or not all_distinct(first_labels) or not _is_periodic(alt.array, stride):
        return None
    cases = _case_labels(case, stride)
    if cases is None:
        return None
    in_order, positions = _order_alternatives(alt, first_labels, listed)
    earlier = np.full(len(in_order), -1)
    earlier[positions] = np.arange(stride)
    # Among far more listed alternatives, these few are better kept as lists.
    if np.count_nonzero(earlier >= 0) < stride or len(in_order) > _MATRIX_CELLS_PER_ROW * stride:
        return None
    sets = MatrixSets(
        len(cases), stride, None if available is None else unless_all(available.reshape(-1, stride))
    )
    return Arrangement(cases, tuple(in_order[j] for j in positions), sets, in_order, earlier)


def _ragged(case: Keys, alt: Keys, available: np.ndarray | None, listed: Sequence[Any]) -> Arrangement:
    alternatives: tuple[Any, ...] = ()

    def position_of(found: np.ndarray) -> np.ndarray:
        nonlocal alternatives
        alternatives, positions = _order_alternatives(alt, found, listed)
        return positions

    alt_codes = recode(alt.array, position_of)
    case_codes, ids = factorize(case.array)
    shape = (len(ids), len(alternatives))
    as_sets = _as_matrix if shape[0] * shape[1] <= _MATRIX_CELLS_PER_ROW * len(case_codes) else _as_lists
    sets = as_sets(case_codes, alt_codes, available, shape)
    if sets is None:
        repeats = pd.Index(case_codes.astype(np.int64) * shape[1] + alt_codes).duplicated()
        row = int(repeats.argmax())
        raise DataError(
            f"Case {show(case.label(row))} has a duplicate row for alternative {show(alt.label(row))}; "
            f"{np.count_nonzero(repeats):,} of the rows repeat another. Remove the copies, or name as case= "
            "a column that differs for each choice situation."
        )
    return Arrangement(
        case.labels(ids), alternatives, sets, alternatives, np.arange(shape[1]), case_codes, alt_codes
    )


def _as_matrix(
    cases: np.ndarray, codes: np.ndarray, available: np.ndarray | None, shape: tuple[int, int]
) -> Sets | None:
    """Sets, or None if two rows share a cell."""
    rows: np.ndarray = np.full(shape, -1, index_type(len(cases)))
    place_rows(np.ascontiguousarray(cases, rows.dtype), codes, rows)
    present = rows >= 0
    if np.count_nonzero(present) < len(cases):
        return None
    if available is not None:
        present &= available[rows]
    return MatrixSets(*shape, unless_all(present), rows)


def _as_lists(
    cases: np.ndarray, codes: np.ndarray, available: np.ndarray | None, shape: tuple[int, int]
) -> Sets | None:
    """Sets, or None if two rows share a cell."""
    from scipy.sparse import coo_array

    # This conversion is a counting sort by case. Rows count from 1, so that 0 can mean unavailable.
    numbers: np.ndarray = np.arange(1, len(cases) + 1, dtype=index_type(len(cases) + 1))
    if available is not None:
        numbers *= available
    matrix = coo_array((numbers, (cases, codes.astype(cases.dtype))), shape=shape).tocsr()
    if matrix.nnz < len(cases):
        return None
    if available is not None:
        matrix.eliminate_zeros()
    return ListSets(
        *shape, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data - 1
    )
