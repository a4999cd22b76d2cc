"""One kernel with one set of coefficients: every model but the mixtures, and the inside of those."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hevfast._native import _core
from hevfast._native._threads import count_threads
from hevfast._native._types import TILE, Block, Kernel
from hevfast.data._table import Table
from hevfast.likelihood._blocks import block_information, choices_of, logit_block, slice_tiles, with_offsets
from hevfast.likelihood._structure import Observations, Packed, Prediction, Structure, Sums
from hevfast.spec._design import Change, Design
from hevfast.spec._pack import pack

# Scores are made in pieces of about this many values, which stay in cache.
PIECE_VALUES = 1 << 18


@dataclass(frozen=True, eq=False)
class PackedCases(Packed):
    """`cases` lists the packed cases if some have frequency 0. None stands for all cases, or for ones."""

    cases: np.ndarray | None
    counts: np.ndarray | None
    weights: np.ndarray | None


class KernelStructure(Structure):
    """A design and the kernel that reads its indices. If `scaled`, the last index multiplies the utilities."""

    def __init__(self, design: Design, spec: Kernel, scaled: bool = False) -> None:
        self.design, self.spec, self.scaled = design, spec, scaled
        self.parameters = design.parameters
        self.copies = (np.arange(len(design.parameters)),)

    @property
    def kernel(self) -> KernelStructure:  # type: ignore[override]
        return self

    def block(
        self,
        table: Table,
        threads: int | None,
        cases: np.ndarray | None = None,
        chosen: np.ndarray | None = None,
        weight: np.ndarray | None = None,
    ) -> Block:
        """See `pack` in the design layer."""
        return pack(
            table,
            self.design,
            self.spec,
            self.scaled,
            cases=cases,
            chosen=chosen,
            weight=weight,
            threads=threads,
        )

    def tangent(
        self, table: Table, change: Change | None, threads: int | None, cases: np.ndarray | None = None
    ) -> Block | None:
        if change is None:
            return None
        return pack(
            table, self.design.tangent(change), self.spec, cases=cases, threads=threads, corrected=False
        )

    def pack(self, table: Table, threads: int | None) -> PackedCases:
        cases, chosen, counts, weights = choices_of(table)
        weight = np.broadcast_to(1.0, chosen.shape) if counts is None else counts
        n_observations = float(len(chosen) if counts is None else counts.sum())
        weight = weight if weights is None else weight * weights
        total = n_observations if weights is None else float(weight.sum())
        block = self.block(table, threads, cases, chosen, weight)
        cluster, person = (
            None if groups is None else groups.codes for groups in (table.cluster, table.panel)
        )
        totals = n_observations, total, total
        return PackedCases(block, table.cases, cluster, *totals, cases, counts, weights, person=person)

    def sums(self, packed: Packed, x: np.ndarray, order: int, threads: int | None, thinning: int = 1) -> Sums:
        return Sums(
            *_core.single(packed.tasks, with_offsets(x), order, count_threads(threads), thinning)
        ).times(thinning)

    def observations(
        self, packed: PackedCases, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        block, n_rows = packed.tasks, 1 + order * len(x)
        n_cases = len(packed.labels if packed.cases is None else packed.cases)
        n_slots = 1 if packed.counts is None else packed.counts.shape[1]
        step = max(1, PIECE_VALUES // (n_rows * n_slots * TILE))
        for first in range(0, block.n_tiles, step):
            piece = slice_tiles(block, first, first + step)
            each = np.empty((n_rows, n_slots, piece.n_tiles * TILE))
            _core.single(piece, with_offsets(x), order, count_threads(threads), 1, each)
            rows = np.arange(first * TILE, min((first + step) * TILE, n_cases))
            ones = np.ones(len(rows) * n_slots)
            yield Observations(
                each[:, :, : len(rows)].reshape(n_rows, -1),
                np.tile(rows if packed.cases is None else packed.cases[rows], n_slots),
                *(
                    ones if array is None else array[rows].T.ravel()
                    for array in (packed.counts, packed.weights)
                ),
            )

    def information(self, packed: Packed, threads: int | None, thinning: int = 1) -> np.ndarray:
        return block_information(packed.tasks, packed.tasks.kernel.n_alternatives, threads, thinning)

    def predict(
        self,
        table: Table,
        x: np.ndarray,
        threads: int | None,
        change: Change | None = None,
        conditional: bool = False,
    ) -> Prediction:
        block, tangent = self.block(table, threads), self.tangent(table, change, threads)
        return predict_block(block, x, tangent, table.n_cases, threads)


class LogitStructure(KernelStructure):
    """The plain logit on a kernel's utilities, from the same packed data. It ignores the other parameters."""

    def __init__(self, kernel: KernelStructure) -> None:
        super().__init__(kernel.design, kernel.spec, kernel.scaled)

    def sums(self, packed: Packed, x: np.ndarray, order: int, threads: int | None, thinning: int = 1) -> Sums:
        return super().sums(replace(packed, tasks=logit_block(packed.tasks)), x, order, threads, thinning)


def predict_block(
    block: Block, x: np.ndarray, tangent: Block | None, n_cases: int, threads: int | None
) -> Prediction:
    probability = np.empty((block.n_tiles * TILE, block.kernel.n_alternatives))
    response = None if tangent is None else np.empty_like(probability)
    logsum = np.empty(len(probability))
    _core.predict(block, with_offsets(x), tangent, probability, response, logsum, count_threads(threads))
    return Prediction(
        probability[:n_cases], logsum[:n_cases], None if response is None else response[:n_cases]
    )
