"""Evaluates a design on a table, into the tiles that the kernels read.

A constant needs no column and a case-level variable one, however many parameters use it.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hevfast._errors import DataError
from hevfast._native import _core
from hevfast._native._threads import count_threads
from hevfast._native._types import (
    TERM,
    TILE,
    Block,
    Kernel,
    Kind,
    SourceMode,
    Terms,
    aligned_empty,
    count_tiles,
)
from hevfast.data._table import Grid, Table
from hevfast.spec._design import EVERY, OFFSET, Design
from hevfast.spec._faults import explain_faults
from hevfast.spec._variable import Reader, Variable

# The most values evaluated at once, which bounds the temporaries.
CHUNK_VALUES = 1 << 21


class Source(NamedTuple):
    """Columns that come from one variable; None stands for the correction for sampled alternatives."""

    variable: Variable | None
    mode: SourceMode
    first: int
    size: int
    column: int
    # By case: whether long data's one value must be picked out, and the alternatives that need it, if not all.
    pick: bool = False
    needed_by: tuple[int, ...] = ()
    # In a compact grid, the one alternative that the variable applies to.
    only: int | None = None


@dataclass
class Plan:
    width: int
    compact: bool
    sources: list[Source]
    terms: list[list[tuple[int, int, float]]]
    n_columns: int = 0

    def add_source(
        self, variable: Variable | None, mode: SourceMode, first: int, size: int, **more: object
    ) -> int:
        self.sources.append(Source(variable, mode, first, size, self.n_columns, **more))  # type: ignore[arg-type]
        self.n_columns += size
        return self.n_columns - size

    def add_to_every(
        self, variable: Variable | None, coefficients: list[int], differences: bool, only: int | None = None
    ) -> None:
        mode, first = (SourceMode.DIFFERENCES, 1) if differences else (SourceMode.BY_ALTERNATIVE, 0)
        column = self.add_source(variable, mode, first, self.width - first, only=only)
        for coefficient in coefficients:
            self.terms[coefficient] += [(j, column + j - first, 0.0) for j in range(first, self.width)]

    def packed_terms(self) -> Terms:
        first = np.cumsum([0, *map(len, self.terms)], dtype=np.int32)
        return Terms(first, np.array([term for terms in self.terms for term in terms], TERM))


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

    With `chosen` and `weight`, shaped (cases, slots), it serves a likelihood. Utilities are then kept only up
    to a shift of each case's, and a logit's alternatives only as far as each case has them.
    Sampled alternatives get their correction unless `corrected` is false.
    """
    n_cases = table.n_cases if cases is None else len(cases)
    plan = _plan(table, design, kernel, chosen is not None, corrected)
    _check_memory(n_cases, plan.n_columns)
    x = aligned_empty((count_tiles(n_cases), plan.n_columns, TILE))
    bits = np.full((len(x), plan.width), 0xFF, np.uint8)
    chosen = chosen.copy() if chosen is not None and plan.compact else chosen
    for start, stop in _chunks(n_cases, plan):
        grid = table.grid(slice(start, stop) if cases is None else cases[start:stop], plan.compact)
        available = None if grid.available is None or not plan.width else np.ascontiguousarray(grid.available)
        tiles = slice(start // TILE, count_tiles(stop))
        sources = _evaluate(grid, plan)
        if not _core.pack(
            sources, available, x[tiles], bits[tiles], stop - start, plan.width, count_threads(threads)
        ):
            raise explain_faults(table, design, cases)
        if chosen is not None and plan.compact:
            offered = np.where(grid.mask(), grid.alternatives(), -1)
            for slot in chosen[start:stop].T:
                slot[:] = (offered == slot[:, None]).argmax(axis=1)
    if plan.compact:
        kernel = replace(kernel, n_alternatives=plan.width)
    block = Block(kernel, scaled, plan.packed_terms(), x, None if (bits == 0xFF).all() else bits)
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
    return np.ascontiguousarray(padded.reshape(-1, TILE, n_slots).transpose(0, 2, 1))


def _chunks(n_cases: int, plan: Plan) -> Iterator[tuple[int, int]]:
    by_alternative = {source.variable for source in plan.sources if source.mode != SourceMode.BY_CASE}
    per_case = (len(by_alternative) + 1) * plan.width + len(plan.sources) + 1
    step = max(1, CHUNK_VALUES // per_case // TILE) * TILE
    return ((start, min(start + step, n_cases)) for start in range(0, n_cases, step))


def _plan(table: Table, design: Design, kernel: Kernel, for_likelihood: bool, corrected: bool) -> Plan:
    n_alternatives = len(design.alternatives)
    uses: dict[Variable, dict[int, list[int]]] = {}
    for coefficient, index, variable in design.entries:
        uses.setdefault(variable, {}).setdefault(index, []).append(coefficient)
    compact = for_likelihood and kernel.kind == Kind.MNL and _is_smaller_compact(table, design)
    plan = Plan(
        table.width if compact else n_alternatives,
        compact,
        [],
        [[] for _ in range(len(design.parameters) + 1)],
    )
    if table.n_cases == 0:
        return plan
    probe = table.grid(np.zeros(2, np.intp), compact)  # two cases show along which axes a variable can change
    read = Reader(probe.values)
    for variable, by_index in uses.items():
        structural = {
            i - n_alternatives + plan.width: ks for i, ks in by_index.items() if i >= n_alternatives
        }
        if structural:
            _plan_by_case(plan, variable, structural, read(variable), pick=True)
        in_utility = {index: ks for index, ks in by_index.items() if index < n_alternatives}
        if in_utility:
            _plan_utilities(plan, table, variable, in_utility, read(variable), for_likelihood)
    if corrected and probe.offset is not None and n_alternatives:
        plan.add_to_every(None, [OFFSET], for_likelihood)
    return plan


def _is_smaller_compact(table: Table, design: Design) -> bool:
    n_alternatives = len(design.alternatives)
    if not n_alternatives or 2 * table.width > n_alternatives:
        return False
    generic = sum(entry.target == EVERY for entry in design.entries)
    return table.width * len(design.entries) < n_alternatives * generic + len(design.entries) - generic


def _plan_utilities(
    plan: Plan,
    table: Table,
    variable: Variable,
    by_index: dict[int, list[int]],
    probe: np.ndarray,
    differences: bool,
) -> None:
    if plan.compact:
        for index, coefficients in by_index.items():
            plan.add_to_every(variable, coefficients, differences, None if index == EVERY else index)
        return
    if len(probe) == 1 and np.isfinite(probe).all() and (probe.shape[1] > 1 or EVERY not in by_index):
        values = np.broadcast_to(probe[0], plan.width).tolist()
        for index, coefficients in by_index.items():
            for coefficient in coefficients:
                plan.terms[coefficient] += [
                    (j, -1, values[j]) for j in (range(plan.width) if index == EVERY else [index])
                ]
        return
    if EVERY in by_index:
        plan.add_to_every(variable, by_index.pop(EVERY), differences)
    shared = probe.shape[1] == 1
    if by_index and (
        shared or (len(by_index) > 1 and not any(map(table.varies_within_case, variable.columns)))
    ):
        _plan_by_case(plan, variable, by_index, probe, pick=not shared)
        return
    for index, coefficients in by_index.items():
        column = plan.add_source(variable, SourceMode.BY_ALTERNATIVE, index, 1)
        for coefficient in coefficients:
            plan.terms[coefficient].append((index, column, 0.0))


def _plan_by_case(
    plan: Plan, variable: Variable, by_index: dict[int, list[int]], probe: np.ndarray, pick: bool
) -> None:
    column, value = -1, float(probe[0, 0])
    if variable.columns or not np.isfinite(value):
        needed_by = tuple(by_index) if max(by_index) < plan.width else ()
        column, value = (
            plan.add_source(variable, SourceMode.BY_CASE, 0, 1, pick=pick, needed_by=needed_by),
            0.0,
        )
    for index, coefficients in by_index.items():
        for coefficient in coefficients:
            plan.terms[coefficient].append((index, column, value))


def _evaluate(grid: Grid, plan: Plan) -> list[tuple[np.ndarray, int, int, int, int]]:
    readers = Reader(grid.values), Reader(grid.case_values)
    evaluated: dict[tuple[Variable | None, bool], np.ndarray] = {}
    sources = []
    for source in plan.sources:
        key = source.variable, source.pick
        if key not in evaluated:
            raw = grid.offset if source.variable is None else readers[source.pick](source.variable)
            evaluated[key] = np.require(raw, np.float64, "A")
        values = evaluated[key]
        if source.only is not None:
            values = np.where(grid.codes == source.only, values, 0.0)
        if source.needed_by and grid.available is not None and not np.isfinite(values).all():
            values = np.where(grid.available[:, source.needed_by].any(axis=1, keepdims=True), values, 0.0)
        shape = (grid.shape[0], 1) if source.mode == SourceMode.BY_CASE else grid.shape
        values = values if values.shape == shape else np.broadcast_to(values, shape)
        sources.append((values, int(source.mode), source.first, source.size, source.column))
    return sources


def _check_memory(n_cases: int, n_columns: int) -> None:
    needed = 8 * n_cases * n_columns
    if needed > 2**28 and needed > (memory := _machine_memory()):
        raise DataError(
            f"The design needs {needed / 2**30:,.1f} GB for {n_cases:,} cases x {n_columns:,} columns, and this "
            f"machine has {memory / 2**30:,.1f} GB. Look for a category with many levels, sample the "
            "alternatives, or stream the data from Parquet files."
        )


def _machine_memory() -> float:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return np.inf
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(memory, int(limit.read()))
    except (ValueError, OSError):
        return memory
