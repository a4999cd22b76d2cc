"""What each case chose, and which group it belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hevfast.data._keys import factorize
from hevfast.data._sets import starts_of


@dataclass(frozen=True, eq=False)
class Choices:
    """The choices of n cases.

    Attributes
    ----------
    chosen
        Positions of alternatives, int32 (n, R). Spare slots repeat the first, with a count of 0.
    counts
        How often each was chosen, (n, R), or None if every case makes one choice and R is 1.
    weights
        The sampling weight of each choice, (n, R), or None.
    """

    chosen: np.ndarray
    counts: np.ndarray | None = None
    weights: np.ndarray | None = None

    def take(self, cases: np.ndarray) -> Choices:
        counts, weights = (None if array is None else array[cases] for array in (self.counts, self.weights))
        return Choices(self.chosen[cases], counts, weights)

    def tally(self) -> np.ndarray:
        """`counts`, with ones in place of None."""
        return np.ones(self.chosen.shape) if self.counts is None else self.counts

    def case_weights(self) -> np.ndarray | None:
        """The mean weight of each case's choices."""
        if self.weights is None or self.counts is None:
            return None if self.weights is None else self.weights[:, 0]
        return (self.weights * self.counts).sum(axis=1) / self.counts.sum(axis=1)

    def keep(self, slots: np.ndarray) -> Choices:
        """Only the marked choices, of which every case has at least one."""
        cases, _ = where = np.nonzero(slots)
        weights = None if self.weights is None else self.weights[where]
        return pack_choices(len(slots), cases, self.chosen[where], self.tally()[where], weights)


def pack_choices(
    n_cases: int, cases: np.ndarray, chosen: np.ndarray, counts: np.ndarray, weights: np.ndarray | None = None
) -> Choices:
    """Choices from a list of them, in which every case appears."""
    if len(cases) == n_cases:
        slots: np.ndarray | int = 0
        width = 1
    else:
        order = np.lexsort((chosen, cases))
        sizes = np.bincount(cases, minlength=n_cases)
        slots = np.empty(len(cases), np.intp)
        slots[order] = np.arange(len(cases)) - np.repeat(starts_of(sizes)[:-1], sizes)
        width = int(sizes.max())

    def spread(values: np.ndarray, dtype: type) -> np.ndarray:
        matrix: np.ndarray = np.zeros((n_cases, width), dtype)
        matrix[cases, slots] = values
        return matrix

    packed = spread(chosen, np.int32)
    packed_weights = None if weights is None else spread(weights, np.float64)
    if width == 1 and (counts == 1).all():
        return Choices(packed, None, packed_weights)
    packed_counts = spread(counts, np.float64)
    used = packed_counts > 0
    if packed_weights is not None:
        packed_weights = np.where(used, packed_weights, packed_weights[:, :1])
    return Choices(np.where(used, packed, packed[:, :1]), packed_counts, packed_weights)


@dataclass(frozen=True, eq=False)
class Groups:
    """The person or cluster of each case: `codes` run from 0 without gaps, and point into `labels`."""

    codes: np.ndarray
    labels: pd.Index

    def take(self, cases: np.ndarray) -> Groups:
        codes, kept = factorize(self.codes[cases])
        return Groups(codes, self.labels.take(kept))
