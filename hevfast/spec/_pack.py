"""Evaluates a design on a table: the columns that it needs, in the tiles that the kernels read."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from hevfast._errors import DataTooLarge
from hevfast._native import _core
from hevfast._native._machine import count_threads, held_memory, memory_limit
from hevfast._native._types import TILE, Block, Kernel, aligned_empty, count_tiles
from hevfast.data._columns import read_ahead
from hevfast.data._table import Table
from hevfast.spec._checks import explain_faults, usable_cases
from hevfast.spec._composites import compose
from hevfast.spec._design import Design
from hevfast.spec._plan import Plan
from hevfast.spec._slots import slot_layout
from hevfast.spec._storage import BATCH_VALUES, Batch
from hevfast.spec._survey import Survey

# What a block may use: a kernel's own passes take all; mixtures take no composites; and a plain block has a stored
# column of doubles for each term, and a place for each alternative.
Form = Literal["composite", "flat", "plain"]

# From this many bytes a block gets recipes, if they leave no more than this share of it.
_LARGE_BYTES, _MOST_LEFT = 1 << 25, 0.75
# From this many cases, columns are worth decoding side by side.
_MANY_CASES = 1 << 12


class Packer:
    """Packs a design, and its tangents into the same slots."""

    def __init__(self, table: Table, design: Design, kernel: Kernel, scaled: int, form: Form) -> None:
        if table.n_cases >= _MANY_CASES:
            read_ahead(table.store[name] for name in design.columns if table.store.find(name))
        slots = None if form == "plain" else slot_layout(table, design, kernel, form == "composite")
        self._design, self._scaled, self._form = design, scaled, form
        self._kernel = kernel if slots is None else slots.kernel
        self._survey = Survey(table, slots, len(design.alternatives))

    @property
    def width(self) -> int:
        return self._survey.width

    def by_origin(self) -> np.ndarray | None:
        """For a large table with matrices by origin, an order of the cases that reads each row while it is at hand."""
        survey = self._survey
        if 8 * survey.table.n_cases * survey.width < _LARGE_BYTES:
            return None
        origins = next(filter(None, (survey.origins([name]) for name in self._design.columns)), None)
        return None if origins is None else np.argsort(origins[0], kind="stable")

    def block(
        self,
        threads: int | None,
        cases: np.ndarray | None = None,
        chosen: np.ndarray | None = None,
        weight: np.ndarray | None = None,
        corrected: bool = True,
    ) -> Block:
        """The block of all cases, or of those at positions `cases`.

        With `chosen` and `weight`, shaped (cases, slots), it serves a likelihood, and no prediction: see `Plan`.
        """
        block, chosen = self._pack(self._design, threads, cases, chosen, corrected)
        if chosen is None or weight is None:
            return block
        return replace(
            block, chosen=to_tiles(chosen, np.int32, "edge"), weight=to_tiles(weight, np.float64, "zero")
        )

    def tangent(self, design: Design, threads: int | None, cases: np.ndarray | None = None) -> Block:
        return self._pack(design, threads, cases, None, False)[0]

    def bytes_per_case(self) -> int:
        """Of a block for prediction."""
        return self._plans(self._design, self._survey.table.n_cases, False, False)[0].shelves.n_bytes // TILE

    def _plans(self, design: Design, n_cases: int, for_likelihood: bool, corrected: bool) -> list[Plan]:
        """The best first."""
        survey = self._survey
        composition = compose(design, survey) if self._form == "composite" and survey.table.n_cases else None
        plan = partial(
            Plan, design, composition, survey, for_likelihood, corrected, scaled=bool(self._scaled)
        )
        whole = plan(frugal=False)
        size = n_cases * whole.shelves.n_bytes // TILE
        if self._form == "plain" or size < _LARGE_BYTES:
            return [whole]
        frugal = plan(frugal=True)
        left = n_cases * frugal.shelves.n_bytes // TILE + frugal.shelves.matrix_bytes
        return [frugal, whole] if left <= _MOST_LEFT * size else [whole]

    def _pack(
        self,
        design: Design,
        threads: int | None,
        cases: np.ndarray | None,
        chosen: np.ndarray | None,
        corrected: bool,
    ) -> tuple[Block, np.ndarray | None]:
        table = self._survey.table
        n_cases = table.n_cases if cases is None else len(cases)
        for plan in self._plans(design, n_cases, chosen is not None, corrected):
            if packed := self._fill(plan, n_cases, count_threads(threads), cases, chosen):
                return packed
            # A recipe may stumble on an infinite value that its term would have tamed, as min() does.
            if not usable_cases(table if cases is None else table.take(cases), [design]).all():
                break
        raise explain_faults(table, design, cases)

    def _fill(
        self, plan: Plan, n_cases: int, threads: int, cases: np.ndarray | None, chosen: np.ndarray | None
    ) -> tuple[Block, np.ndarray | None] | None:
        """The block, and the slot of each choice. None if a value is not finite."""
        shelves, width, has_slots = plan.shelves, self._survey.width, self._survey.slots is not None
        _check_memory(n_cases, shelves.n_stored)
        storage = shelves.storage()
        x = aligned_empty((count_tiles(n_cases), shelves.n_stored, TILE))
        x[:, x.shape[1] - (storage is not None) :] = 0  # a checkpoint reads the spare bytes too
        bits = np.full((len(x), width), 0xFF, np.uint8)
        chosen = chosen.copy() if chosen is not None and has_slots else chosen
        step = max(1, BATCH_VALUES // (shelves.values_per_case + 1) // TILE) * TILE
        for start in range(0, n_cases, step):
            stop = min(start + step, n_cases)
            batch = Batch(self._survey, slice(start, stop) if cases is None else cases[start:stop])
            grid, sources, tiles = (
                batch.grid,
                shelves.evaluate(batch),
                slice(start // TILE, count_tiles(stop)),
            )
            available = None if grid.available is None or not width else np.ascontiguousarray(grid.available)
            rows = np.ascontiguousarray(grid.cells.rows) if any(own[0].ndim == 1 for own in sources) else None
            is_finite = _core.pack(
                sources, available, rows, x[tiles], bits[tiles], stop - start, width, threads
            )
            if not (is_finite and shelves.is_finite(batch)):
                return None
            for slot in chosen[start:stop].T if chosen is not None and has_slots else ():
                slot[:] = (batch.codes == slot[:, None]).argmax(axis=1)
        available = None if (bits == 0xFF).all() else bits
        block = Block(
            self._kernel, self._scaled, plan.terms, x, available, storage=storage, composites=plan.composites
        )
        return replace(block, codes=plan.codes, program=plan.program, corrections=plan.corrections), chosen


def pack_plain(
    table: Table, design: Design, kernel: Kernel, threads: int | None = None, cases: np.ndarray | None = None
) -> Block:
    """For a design whose indices are not utilities."""
    return Packer(table, design, kernel, False, "plain").block(threads, cases, corrected=False)


def to_tiles(values: np.ndarray, dtype: type, spare: str) -> np.ndarray:
    """(cases, slots) as (tiles, slots, lanes). Spare lanes hold "zero", or the last case for "edge"."""
    n_cases, n_slots = values.shape
    padded: np.ndarray = np.empty((count_tiles(n_cases) * TILE, n_slots), dtype)
    padded[:n_cases] = values
    padded[n_cases:] = values[-1] if spare == "edge" and n_cases else 0
    return np.ascontiguousarray(padded.reshape(len(padded) // TILE, TILE, n_slots).transpose(0, 2, 1))


def _check_memory(n_cases: int, n_columns: int) -> None:
    needed = 8 * n_cases * n_columns
    if needed > 2**26 and needed > (memory := _machine_memory()):
        raise DataTooLarge(
            f"The design needs {needed / 2**30:,.1f} GB for {n_cases:,} cases x {n_columns:,} columns, and this "
            f"machine has {memory / 2**30:,.1f} GB of memory for it. Look for a category with many levels, sample "
            "the alternatives, or stream the data from Parquet files."
        )


def _machine_memory() -> float:
    """Beyond this the process would be killed, with no error to catch."""
    return max(0, memory_limit() - held_memory())
