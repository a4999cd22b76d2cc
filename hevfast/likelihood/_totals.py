"""Weighted sums of predictions by group, with their derivatives in the parameters. csrc/passes/totals.c makes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import TILE, Block, Tally
from hevfast.likelihood._blocks import with_offsets
from hevfast.spec._design import Change

# One pass takes as many changes as leave it about this many sums.
_MOST_SUMS = 1 << 20


class Weights(NamedTuple):
    """`values` is (1 + m, cases): the weights, and their derivatives in m `parameters`, where -1 stands for none."""

    values: np.ndarray
    parameters: np.ndarray = np.zeros(0, np.intp)

    def take(self, cases: np.ndarray) -> Weights:
        return self._replace(values=self.values[:, cases])

    def times(self, other: Weights) -> Weights:
        values = np.vstack([self.values * other.values[0], self.values[0] * other.values[1:]])
        return Weights(values, np.append(self.parameters, other.parameters))


class Grouping(NamedTuple):
    """The group of each case, or None if there is one. At order 1 the sums come with their derivatives."""

    codes: np.ndarray | None
    n_groups: int
    order: int

    def take(self, cases: np.ndarray) -> Grouping:
        return self if self.codes is None else self._replace(codes=self.codes[cases])


# From parameters, a grouping and each class's weights to (groups, classes, 1 + changes, 1 + alternatives, 1 +
# derivatives). The third axis holds a sum and then its response to each change, and the fourth the class's weight and
# then its choices of each alternative. A sum of logsums has those in place of the choices.
Totals: TypeAlias = Callable[[np.ndarray, Grouping, Sequence[Weights]], np.ndarray]
# The same for one class, from its own parameters and weights, their positions among all, and the number of those.
ClassTotals: TypeAlias = Callable[[np.ndarray, Grouping, Weights, np.ndarray, int], np.ndarray]


class BlockTotals(NamedTuple):
    """What one class's sums need of the data. One tangent serves all changes, unless they go `one_by_one`."""

    block: Block
    n_alternatives: int
    logsums: bool = False
    change: Change | None = None
    tangents: Sequence[Block | None] = (None,)
    one_by_one: bool = False

    def __call__(
        self, x: np.ndarray, grouping: Grouping, weights: Weights, positions: np.ndarray, n_parameters: int
    ) -> np.ndarray:
        """Laid out as `Totals`, without the classes. `positions` are those of x among the parameters."""

        def run(tally: Tally) -> np.ndarray:
            return _core.totals(self.block, with_offsets(x), tally, count_threads(None))

        return self.by_pass(run, grouping, weights, positions, n_parameters)

    def by_pass(
        self,
        run: Callable[[Tally], np.ndarray],
        grouping: Grouping,
        weights: Weights,
        positions: np.ndarray,
        n_parameters: int,
    ) -> np.ndarray:
        codes, n_groups, order = grouping
        n_cases, n_figures = weights.values.shape[1], 1 if self.logsums else self.n_alternatives
        targets = np.append(weights.parameters, positions) if order else np.zeros(0, np.intp)
        weight = np.zeros((len(weights.values) if order else 1, self.block.n_tiles * TILE))
        weight[:, :n_cases] = weights.values[: len(weight)]
        group = None if codes is None else np.pad(codes.astype(np.int32), (0, -n_cases % TILE), "edge")
        n_changes = 0 if self.change is None else self.change.count
        totals = np.zeros((n_groups, 1 + n_changes, 1 + n_figures, 1 + order * n_parameters))
        sizes = [[row.sum()] if group is None else np.bincount(group, row, n_groups) for row in weight]
        _add_to_parameters(totals[:, 0, 0], np.transpose(sizes), targets[: len(weight) - 1])
        step = max(1, _MOST_SUMS // (max(TILE, n_groups) * n_figures * (1 + len(targets))))
        step = 1 if self.one_by_one else step
        for first in range(0, max(n_changes, 1), step):
            count = min(step, n_changes - first)
            changes = count, self.tangents[first * self.one_by_one], self._change_of(first, count)
            tally = Tally(self.logsums, order, n_groups, group, weight, self.n_alternatives, *changes)
            sums = run(tally).reshape(n_groups, 1 + count, n_figures, -1)
            if order:  # so that a figure has the same bits with its error as without
                sums[..., 0] = run(replace(tally, order=0, weight=weight[:1])).reshape(sums.shape[:-1])
            if not first:
                _add_to_parameters(totals[:, 0, 1:], sums[:, 0], targets)
            _add_to_parameters(totals[:, 1 + first : 1 + first + count, 1:], sums[:, 1:], targets)
        return totals

    def _change_of(self, first: int, count: int) -> np.ndarray | None:
        if self.change is None or self.change.alternatives is None or self.one_by_one:
            return None
        numbers = np.full(self.n_alternatives, -1, np.int32)
        numbers[list(self.change.alternatives[first : first + count])] = np.arange(count)
        return numbers


def _add_to_parameters(totals: np.ndarray, sums: np.ndarray, targets: np.ndarray) -> None:
    totals[..., 0] += sums[..., 0]
    for place in np.flatnonzero(targets >= 0):
        totals[..., 1 + targets[place]] += sums[..., 1 + place]
