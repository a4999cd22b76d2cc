"""Evaluates a design on a table: the columns that it needs, in the tiles that the kernels read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hevfast._errors import DataTooLarge
from hevfast._native import _core
from hevfast._native._machine import count_threads, held_memory, memory_limit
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
from hevfast.spec._checks import explain_faults
from hevfast.spec._design import EVERY, OFFSET, Design, Entry
from hevfast.spec._variable import Reader, Variable

# The coefficients that multiply a variable, by index.
_Uses = dict[int, list[int]]

# The most values evaluated at once, which bounds the temporaries.
_CHUNK_VALUES = 1 << 22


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

    With `chosen` and `weight`, shaped (cases, slots), it serves a likelihood, and no prediction: see `_Plan`.
    """
    n_cases = table.n_cases if cases is None else len(cases)
    plan = _Plan(table, design, kernel, chosen is not None, corrected)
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


class _ColumnSource(NamedTuple):
    """Consecutive columns of a block.

    Attributes
    ----------
    variable
        What fills them: a variable, one for each alternative, or None for the sampling correction.
    pick
        Whether a case's one value must be picked out of its rows.
    needed_by
        The alternatives that need a case-level value, if not all do.
    only
        In a compact grid, the one alternative that the variable applies to.
    """

    variable: Variable | tuple[Variable, ...] | None
    mode: SourceMode
    first: int
    size: int
    column: int = 0
    pick: bool = False
    needed_by: tuple[int, ...] = ()
    only: int | None = None


class _Plan:
    """Which columns a block has, and the terms that read them.

    For a likelihood, utilities are kept only up to a shift of each case's, and a logit's alternatives only
    as far as each case has them (`compact`). Sampled alternatives get their correction if `corrected`.
    """

    def __init__(
        self, table: Table, design: Design, kernel: Kernel, for_likelihood: bool, corrected: bool
    ) -> None:
        self._table, self._differences = table, for_likelihood
        self.compact = for_likelihood and kernel.kind == Kind.MNL and _is_smaller_compact(table, design)
        self.width = table.width if self.compact else len(design.alternatives)
        self.sources: list[_ColumnSource] = []
        self.n_columns = 0
        self._terms: list[list[tuple[int, int, float]]] = [[] for _ in range(len(design.parameters) + 1)]
        if table.n_cases:
            # Two cases are enough to show along which axes a variable can change.
            probe = table.grid(np.zeros(2, np.intp), self.compact)
            self._add_design(design, Reader(probe.values))
            if corrected and probe.offset is not None and self.width:
                self._add_to_every(None, [OFFSET])

    def terms(self) -> Terms:
        first = np.cumsum([0, *map(len, self._terms)], dtype=np.int32)
        return Terms(first, np.array([term for terms in self._terms for term in terms], TERM))

    def _add_design(self, design: Design, probe: Reader) -> None:
        n_alternatives = len(design.alternatives)
        generic = _generic_coefficients(design) if self._differences and not self.compact else {}
        for coefficient, variables in generic.items():
            self._add_to_every(variables, [coefficient])
        in_utility: dict[Variable, _Uses] = {}
        structural: dict[Variable, _Uses] = {}
        for coefficient, index, variable in design.entries:
            if index >= n_alternatives:
                structural.setdefault(variable, {}).setdefault(
                    index - n_alternatives + self.width, []
                ).append(coefficient)
            elif coefficient not in generic:
                in_utility.setdefault(variable, {}).setdefault(index, []).append(coefficient)
        for variable, uses in in_utility.items():
            self._add_to_utilities(variable, uses, probe(variable))
        for variable, uses in structural.items():
            self._add_by_case(variable, uses, probe(variable), pick=True)

    def _add_to_utilities(self, variable: Variable, uses: _Uses, probe: np.ndarray) -> None:
        if self.compact:
            for index, coefficients in uses.items():
                self._add_to_every(variable, coefficients, None if index == EVERY else index)
            return
        if len(probe) == 1 and np.isfinite(probe).all() and (probe.shape[1] > 1 or EVERY not in uses):
            values = probe[0].tolist() * (self.width if probe.shape[1] == 1 else 1)
            for index, coefficients in uses.items():
                for j in range(self.width) if index == EVERY else [index]:
                    self._add_terms(coefficients, j, -1, values[j])
            return
        if EVERY in uses:
            self._add_to_every(variable, uses.pop(EVERY))
        if uses and probe.shape[1] == 1:
            self._add_by_case(variable, uses, probe, pick=False)
        elif len(uses) > 1 and not any(map(self._table.varies_within_case, variable.columns)):
            self._add_by_case(variable, uses, probe, pick=True)
        else:
            for index, coefficients in uses.items():
                column = self._add_source(_ColumnSource(variable, SourceMode.BY_ALTERNATIVE, index, 1))
                self._add_terms(coefficients, index, column)

    def _add_to_every(
        self,
        variable: Variable | tuple[Variable, ...] | None,
        coefficients: list[int],
        only: int | None = None,
    ) -> None:
        mode, first = (SourceMode.DIFFERENCES, 1) if self._differences else (SourceMode.BY_ALTERNATIVE, 0)
        column = self._add_source(_ColumnSource(variable, mode, first, self.width - first, only=only))
        for coefficient in coefficients:
            self._terms[coefficient] += [(j, column + j - first, 0.0) for j in range(first, self.width)]

    def _add_by_case(self, variable: Variable, uses: _Uses, probe: np.ndarray, pick: bool) -> None:
        column, value = -1, float(probe[0, 0])
        if variable.columns or not np.isfinite(value):
            needed_by = tuple(uses) if max(uses) < self.width else ()
            column = self._add_source(
                _ColumnSource(variable, SourceMode.BY_CASE, 0, 1, pick=pick, needed_by=needed_by)
            )
        for index, coefficients in uses.items():
            self._add_terms(coefficients, index, column, value if column < 0 else 0.0)

    def _add_source(self, source: _ColumnSource) -> int:
        self.sources.append(source._replace(column=self.n_columns))
        self.n_columns += source.size
        return self.n_columns - source.size

    def _add_terms(self, coefficients: list[int], index: int, column: int, constant: float = 0.0) -> None:
        for coefficient in coefficients:
            self._terms[coefficient].append((index, column, constant))


def _generic_coefficients(design: Design) -> dict[int, tuple[Variable, ...]]:
    """The coefficients that multiply a variable of its own in every utility, with those variables in order."""
    owned: dict[int, list[Entry]] = {}
    for entry in design.entries:
        owned.setdefault(entry.coefficient, []).append(entry)
    every = list(range(len(design.alternatives)))
    return {
        coefficient: tuple(entry.variable for entry in sorted(entries, key=lambda entry: entry.target))
        for coefficient, entries in owned.items()
        if len(entries) == len(every)
        and sorted(entry.target for entry in entries) == every
        and all(entry.variable.columns for entry in entries)
    }


def _is_smaller_compact(table: Table, design: Design) -> bool:
    n_alternatives = len(design.alternatives)
    if not n_alternatives or 2 * table.width > n_alternatives:
        return False
    generic = sum(entry.target == EVERY for entry in design.entries)
    return table.width * len(design.entries) < n_alternatives * generic + len(design.entries) - generic


def _chunks(n_cases: int, plan: _Plan) -> Iterator[tuple[int, int]]:
    by_alternative = {source.variable for source in plan.sources if source.mode != SourceMode.BY_CASE}
    per_case = (len(by_alternative) + 1) * plan.width + len(plan.sources) + 1
    step = max(1, _CHUNK_VALUES // per_case // TILE) * TILE
    return ((start, min(start + step, n_cases)) for start in range(0, n_cases, step))


def _evaluate(grid: Grid, plan: _Plan) -> list[tuple[np.ndarray, int, int, int, int]]:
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


def _whole_column(grid: Grid, source: _ColumnSource) -> np.ndarray | None:
    """A plain column of ragged data, whose rows the compiled code picks out as it packs them."""
    if (
        source.mode == SourceMode.BY_CASE
        or source.only is not None
        or not isinstance(source.variable, Variable)
    ):
        return None
    return None if source.variable.column is None else grid.by_row(source.variable.column)


def _as_needed(grid: Grid, source: _ColumnSource, values: np.ndarray) -> np.ndarray:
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
