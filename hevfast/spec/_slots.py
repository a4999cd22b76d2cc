"""Cases that have few of many alternatives keep their own in slots, under a kernel for that many.

A slot must be the same to the kernel whichever alternative it holds. So alternatives form groups, such as the members
of a nest, and a group has as many slots as any case needs. Groups that differ only in their parameters share a pool,
of which a case takes as many as it needs. Those parameters are then looked up by each case's codes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hevfast._native._types import Kernel, Kind
from hevfast.data._columns import Selection
from hevfast.data._sets import Slots, starts_of, unless_all
from hevfast.data._table import Grid, Table
from hevfast.kernels._cross_nested import cross_nested_kernel
from hevfast.kernels._nested import ROOT, Link, nested_kernel
from hevfast.spec._design import EVERY, Design

# A case's Hessian in its composites is held whole, so there must not be more of them than this.
MOST_COMPOSITES = 1024


@dataclass(frozen=True, eq=False)
class SlotLayout:
    """
    Attributes
    ----------
    kernel
        The kernel on the slots.
    kept
        The model's structural inputs, by number, with which that kernel's begin.
    looked_up
        From the alternative in each slot, or -1, to the model's structural input for each of the kernel's others.
    seating
        None if alternatives fill the slots in order.
    n_model_inputs
        How many structural inputs the model's own kernel has.
    """

    kernel: Kernel
    kept: tuple[int, ...] = ()
    looked_up: Callable[[np.ndarray], np.ndarray] | None = None
    seating: _Seating | None = None
    n_model_inputs: int = 0

    @property
    def width(self) -> int:
        return self.kernel.n_alternatives

    def grid(self, table: Table, cases: Selection) -> Grid:
        own = table.sets.block(cases, True)
        return Grid(table, cases, own if self.seating is None else self.seating.seated(own))


def slot_layout(table: Table, design: Design, kernel: Kernel, can_look_up: bool) -> SlotLayout | None:
    """None unless slots are cheaper than a place for every alternative."""
    n_alternatives = len(design.alternatives)
    if (
        not table.n_cases
        or 2 * table.width > n_alternatives
        or kernel.kind not in _LAYOUTS
        or design.singles_out
    ):
        return None
    varies = any(
        e.variable.columns for e in design.entries if 0 <= e.target - n_alternatives < kernel.n_structural
    )
    layout = _LAYOUTS[kernel.kind](table, kernel, can_look_up and not varies)
    if layout is None or 2 * layout.width > n_alternatives:
        return None
    layout = replace(layout, n_model_inputs=kernel.n_structural)
    own = [entry.variable for entry in design.entries if 0 <= entry.target < n_alternatives]
    if own and not can_look_up:
        generic = sum(entry.target == EVERY for entry in design.entries)
        return layout if layout.width * (generic + len(own)) < n_alternatives * generic + len(own) else None
    n_composites = layout.width * len({variable if variable.columns else None for variable in own})
    n_composites += layout.kernel.n_structural - len(layout.kept)
    # Lookups work lane by lane, so they must save more.
    if n_composites and (
        4 * layout.width > n_alternatives or n_composites > min(MOST_COMPOSITES, 2 * n_alternatives)
    ):
        return None
    return layout


@dataclass(frozen=True, eq=False)
class _Seating:
    """`group` is by alternative, and `pool` rises with the group. A pool has `counts` groups of `sizes` slots."""

    group: np.ndarray
    pool: np.ndarray
    counts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, table: Table, group: np.ndarray, pool: np.ndarray) -> _Seating:
        counts, sizes = np.ones(pool[-1] + 1, np.intp), np.zeros(pool[-1] + 1, np.intp)
        seating = cls(group, pool, counts, sizes)
        for grid in table.scan():
            _, pools, group_ranks, ranks = seating._ranked(grid.mask(), grid.alternatives())
            np.maximum.at(counts, pools, group_ranks + 1)
            np.maximum.at(sizes, pools, ranks + 1)
        return seating

    @property
    def first_slots(self) -> np.ndarray:
        return starts_of(self.counts * self.sizes)

    def seated(self, own: Slots) -> Slots:
        assert own.codes is not None
        mask = np.ones(own.codes.shape, bool) if own.available is None else own.available
        cells, pools, group_ranks, ranks = self._ranked(mask, own.codes)
        seats = cells[0], self.first_slots[pools] + group_ranks * self.sizes[pools] + ranks

        def moved(values: np.ndarray) -> np.ndarray:
            matrix = np.zeros((len(mask), self.first_slots[-1]), values.dtype)
            matrix[seats] = values[cells]
            return matrix

        rows, offset = (None if values is None else moved(values) for values in (own.rows, own.offset))
        return Slots(unless_all(moved(mask)), moved(own.codes), rows, offset)

    def _ranked(
        self, mask: np.ndarray, codes: np.ndarray
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        """The available cells, and each one's pool, its group's rank in that, and its own rank in the group."""
        cases, slots = np.nonzero(mask)
        keys = cases * len(self.pool) + self.group[codes[cases, slots]]
        order = np.argsort(keys, kind="stable")
        keys, cases, position = keys[order], cases[order], np.arange(len(keys))
        pools = self.pool[keys % len(self.pool)]
        new_group = np.diff(keys, prepend=-1) != 0
        new_pool = np.diff(cases * len(self.pool) + pools, prepend=-1) != 0
        groups_before = np.cumsum(new_group)
        group_ranks = groups_before - np.maximum.accumulate(groups_before * new_pool)
        return (
            (cases, slots[order]),
            pools,
            group_ranks,
            position - np.maximum.accumulate(position * new_group),
        )


def _logit(table: Table, kernel: Kernel, can_look_up: bool) -> SlotLayout:
    return SlotLayout(replace(kernel, n_alternatives=table.width))


def _heteroscedastic(table: Table, kernel: Kernel, can_look_up: bool) -> SlotLayout | None:
    by_case = np.ones(1, np.int32)
    on_slots = replace(kernel, n_alternatives=table.width, n_structural=table.width, structure=by_case)
    return SlotLayout(on_slots, looked_up=lambda codes: codes) if can_look_up else None


def _nested(table: Table, kernel: Kernel, can_look_up: bool) -> SlotLayout:
    """Nests that hold no other, and have the same parent, may share a pool."""
    parents, links, _ = kernel.structure[kernel.n_alternatives :].reshape(3, -1)
    is_leaf = ~np.isin(np.arange(len(parents)), parents) & (links == Link.DIRECT)
    layouts = [_nested_with(table, kernel, np.zeros_like(is_leaf))]
    if can_look_up and is_leaf.sum() > 2:
        layouts.append(_nested_with(table, kernel, is_leaf))
    return min(layouts, key=lambda layout: layout.width + 3 * layout.kernel.n_structural)


def _nested_with(table: Table, kernel: Kernel, is_pooled: np.ndarray) -> SlotLayout:
    homes = kernel.structure[: kernel.n_alternatives]
    parents, links, partners = kernel.structure[kernel.n_alternatives :].reshape(3, -1)
    kept, pooled = np.flatnonzero(~is_pooled), np.flatnonzero(is_pooled)
    pooled = pooled[np.argsort(parents[pooled], kind="stable")]
    shared_parents, first_pooled, pool = np.unique(parents[pooled], return_index=True, return_inverse=True)
    # The groups are the root, the kept nests, and the pooled ones. The first two kinds each have a pool to themselves.
    nests = np.concatenate([[ROOT], kept, pooled])
    group = np.empty(len(nests), np.intp)
    group[nests] = np.arange(len(nests))
    n_own = 1 + len(kept)
    seating = _Seating.of(table, group[homes], np.append(np.arange(n_own), n_own + pool))
    counts, number = (
        seating.counts[n_own:],
        group - 1,
    )  # a kept nest's number among the slots' nests; the root's is -1
    n_taken, sizes = int(counts.sum()), np.repeat(seating.sizes, seating.counts)
    on_slots = nested_kernel(
        [
            *np.repeat(np.arange(-1, len(sizes) - 1), sizes),
            *number[parents[kept]],
            *np.repeat(number[shared_parents], counts),
        ],
        [*links[kept], *[Link.DIRECT] * n_taken],
        [*number[partners[kept]], *[-1] * n_taken],
    )
    first_slots = np.minimum(starts_of(sizes)[n_own:-1], on_slots.n_alternatives - 1)
    stand_ins, has_slots = np.repeat(pooled[first_pooled], counts), sizes[n_own:] > 0

    def looked_up(codes: np.ndarray) -> np.ndarray:
        first = codes[:, first_slots]
        return np.where((first >= 0) & has_slots, homes[first], stand_ins)

    return SlotLayout(on_slots, tuple(kept.tolist()), looked_up if n_taken else None, seating)


def _cross_nested(table: Table, kernel: Kernel, can_look_up: bool) -> SlotLayout | None:
    """Alternatives that are in the same nests form a group."""
    alternative, nest = kernel.structure.reshape(-1, 2).T
    n_nests = int(nest.max(initial=-1)) + 1
    if kernel.n_structural > n_nests and not can_look_up:
        return None
    inside = np.zeros((kernel.n_alternatives, n_nests), bool)
    inside[alternative, nest] = True
    patterns, stand_ins, group = np.unique(inside, axis=0, return_index=True, return_inverse=True)
    seating = _Seating.of(table, group.ravel(), np.arange(len(patterns)))
    seating.sizes[:] = np.maximum(seating.sizes, 1)  # no nest may be left without a link
    slot_group = np.repeat(np.arange(len(patterns)), seating.sizes)
    members = [np.flatnonzero(column).tolist() for column in patterns[slot_group].T]
    on_slots, allocated = cross_nested_kernel(len(slot_group), members)
    is_shared = inside.sum(axis=1)[alternative] > 1
    inputs = np.zeros(inside.shape, np.intp)
    inputs[alternative[is_shared], nest[is_shared]] = n_nests + np.arange(is_shared.sum())
    slots, nests = allocated.T

    def looked_up(codes: np.ndarray) -> np.ndarray:
        return inputs[np.where(codes[:, slots] >= 0, codes[:, slots], stand_ins[slot_group[slots]]), nests]

    return SlotLayout(on_slots, tuple(range(n_nests)), looked_up if len(slots) else None, seating)


_LAYOUTS: dict[Kind, Callable[[Table, Kernel, bool], SlotLayout | None]] = {
    Kind.MNL: _logit,
    Kind.HEV: _heteroscedastic,
    Kind.NESTED: _nested,
    Kind.CROSS_NESTED: _cross_nested,
}
