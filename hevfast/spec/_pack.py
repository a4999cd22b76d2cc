"""Evaluates a design on a table, into the tiles that the kernels read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from hevfast._errors import DataTooLarge
from hevfast._native import _core
from hevfast._native._memory import held_memory, memory_limit
from hevfast._native._threads import count_threads
from hevfast._native._types import (
    TILE,
    Block,
    Kernel,
    SourceMode,
    aligned_empty,
    count_tiles,
)
from hevfast.data._table import Grid, Table
from hevfast.spec._design import Design
from hevfast.spec._faults import explain_faults
from hevfast.spec._plan import Plan, Source
from hevfast.spec._variable import Reader, Variable

# The most values evaluated at once, which bounds the temporaries.
CHUNK_VALUES = 1 << 22


def pack(
    table: Table,
    design: Design,
    kernel: Kernel,
    scaled: bool = False,
    *,
    cases: np.ndarray | None = None,
    chosen: np.ndarray | None = None,
    weight: np.ndarray | None = None,
    threads: int | None = None,
    corrected: bool = True,
) -> Block:
    """The block of all cases, or of those at positions `cases`.

    With `chosen` and `weight`, shaped (cases, slots), it serves a likelihood, and no prediction: see `Plan`.
    """
    n_cases = table.n_cases if cases is None else len(cases)
    plan = Plan(table, design, kernel, chosen is not None, corrected)
    _check_memory(n_cases, plan.n_columns)
    x = aligned_empty((count_tiles(n_cases), plan.n_columns, TILE))
    bits = np.full((len(x), plan.width), 0xFF, np.uint8)
    chosen = chosen.copy() if chosen is not None and plan.compact else chosen
    n_threads = count_threads(threads)
    for start, stop in _chunks(n_cases, plan):
        grid = table.grid(slice(start, stop) if cases is None else cases[start:stop], plan.compact)
        available = None if grid.available is None or not plan.width else np.ascontiguousarray(grid.available)
        tiles = slice(start // TILE, count_tiles(stop))
        sources = _evaluate(grid, plan)
        rows = (
            np.ascontiguousarray(grid.cells.rows) if any(source[0].ndim == 1 for source in sources) else None
        )
        if not _core.pack(
            sources, available, rows, x[tiles], bits[tiles], stop - start, plan.width, n_threads
        ):
            raise explain_faults(table, design, cases)
        if chosen is not None and plan.compact:
            offered = np.where(grid.mask(), grid.alternatives(), -1)
            for slot in chosen[start:stop].T:
                slot[:] = (offered == slot[:, None]).argmax(axis=1)
    if plan.compact:
        kernel = replace(kernel, n_alternatives=plan.width)
    block = Block(kernel, scaled, plan.terms(), x, None if (bits == 0xFF).all() else bits)
    if chosen is None or weight is None:
        return block
    return replace(
        block, chosen=to_tiles(chosen, np.int32, "edge"), weight=to_tiles(weight, np.float64, "zero")
    )


def to_tiles(values: np.ndarray, dtype: type, spare: str) -> np.ndarray:
    """(cases, slots) as (tiles, slots, lanes). Spare lanes hold "zero", or the last case for "edge"."""
    n_cases, n_slots = values.shape
    padded: np.ndarray = np.empty((count_tiles(n_cases) * TILE, n_slots), dtype)
    padded[:n_cases] = values
    padded[n_cases:] = values[-1] if spare == "edge" and n_cases else 0
    return np.ascontiguousarray(padded.reshape(len(padded) // TILE, TILE, n_slots).transpose(0, 2, 1))


def _chunks(n_cases: int, plan: Plan) -> Iterator[tuple[int, int]]:
    by_alternative = {source.variable for source in plan.sources if source.mode != SourceMode.BY_CASE}
    per_case = (len(by_alternative) + 1) * plan.width + len(plan.sources) + 1
    step = max(1, CHUNK_VALUES // per_case // TILE) * TILE
    return ((start, min(start + step, n_cases)) for start in range(0, n_cases, step))


def _evaluate(grid: Grid, plan: Plan) -> list[tuple[np.ndarray, int, int, int, int]]:
    readers = Reader(grid.values), Reader(grid.case_values)

    @cache
    def read(variable: Variable | tuple[Variable, ...] | None, pick: bool) -> np.ndarray:
        if isinstance(variable, tuple):
            return np.stack([grid.full(readers[0](own))[:, j] for j, own in enumerate(variable)]).T
        return np.require(grid.offset if variable is None else readers[pick](variable), np.float64, "A")

    sources = []
    for source in plan.sources:
        values = _whole_column(grid, source)
        if values is None:
            values = _as_needed(grid, source, read(source.variable, source.pick))
        sources.append((values, int(source.mode), source.first, source.size, source.column))
    return sources


def _whole_column(grid: Grid, source: Source) -> np.ndarray | None:
    """A plain column of ragged data, whose rows the compiled code picks out as it packs them."""
    if (
        source.mode == SourceMode.BY_CASE
        or source.only is not None
        or not isinstance(source.variable, Variable)
    ):
        return None
    return None if source.variable.column is None else grid.by_row(source.variable.column)


def _as_needed(grid: Grid, source: Source, values: np.ndarray) -> np.ndarray:
    if source.only is not None:
        values = np.where(grid.codes == source.only, values, 0.0)
    if source.needed_by and grid.available is not None and not np.isfinite(values).all():
        values = np.where(grid.available[:, source.needed_by].any(axis=1, keepdims=True), values, 0.0)
    shape = (grid.shape[0], 1) if source.mode == SourceMode.BY_CASE else grid.shape
    return values if values.shape == shape else np.broadcast_to(values, shape)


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
