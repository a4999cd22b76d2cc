"""Decides which columns a design needs on a table, and which terms read them.

A constant needs no column and a case-level variable one, however many parameters use it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hevfast._native._types import TERM, Kernel, Kind, SourceMode, Terms
from hevfast.data._table import Table
from hevfast.spec._design import EVERY, OFFSET, Design, Entry
from hevfast.spec._variable import Reader, Variable

# The coefficients that multiply a variable, by index.
Uses = dict[int, list[int]]


class Source(NamedTuple):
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


class Plan:
    """For a likelihood, utilities are kept only up to a shift of each case's, and a logit's alternatives only
    as far as each case has them (`compact`). Sampled alternatives get their correction if `corrected`.
    """

    def __init__(
        self, table: Table, design: Design, kernel: Kernel, for_likelihood: bool, corrected: bool
    ) -> None:
        self._table, self._differences = table, for_likelihood
        self.compact = for_likelihood and kernel.kind == Kind.MNL and _is_smaller_compact(table, design)
        self.width = table.width if self.compact else len(design.alternatives)
        self.sources: list[Source] = []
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
        stacks = _stacks(design) if self._differences and not self.compact else {}
        for coefficient, stack in stacks.items():
            self._add_to_every(stack, [coefficient])
        in_utility: dict[Variable, Uses] = {}
        structural: dict[Variable, Uses] = {}
        for coefficient, index, variable in design.entries:
            if index >= n_alternatives:
                structural.setdefault(variable, {}).setdefault(
                    index - n_alternatives + self.width, []
                ).append(coefficient)
            elif coefficient not in stacks:
                in_utility.setdefault(variable, {}).setdefault(index, []).append(coefficient)
        for variable, uses in in_utility.items():
            self._add_to_utilities(variable, uses, probe(variable))
        for variable, uses in structural.items():
            self._add_by_case(variable, uses, probe(variable), pick=True)

    def _add_to_utilities(self, variable: Variable, uses: Uses, probe: np.ndarray) -> None:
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
                column = self._add_source(Source(variable, SourceMode.BY_ALTERNATIVE, index, 1))
                self._add_terms(coefficients, index, column)

    def _add_to_every(
        self,
        variable: Variable | tuple[Variable, ...] | None,
        coefficients: list[int],
        only: int | None = None,
    ) -> None:
        mode, first = (SourceMode.DIFFERENCES, 1) if self._differences else (SourceMode.BY_ALTERNATIVE, 0)
        column = self._add_source(Source(variable, mode, first, self.width - first, only=only))
        for coefficient in coefficients:
            self._terms[coefficient] += [(j, column + j - first, 0.0) for j in range(first, self.width)]

    def _add_by_case(self, variable: Variable, uses: Uses, probe: np.ndarray, pick: bool) -> None:
        column, value = -1, float(probe[0, 0])
        if variable.columns or not np.isfinite(value):
            needed_by = tuple(uses) if max(uses) < self.width else ()
            column = self._add_source(
                Source(variable, SourceMode.BY_CASE, 0, 1, pick=pick, needed_by=needed_by)
            )
        for index, coefficients in uses.items():
            self._add_terms(coefficients, index, column, value if column < 0 else 0.0)

    def _add_source(self, source: Source) -> int:
        self.sources.append(source._replace(column=self.n_columns))
        self.n_columns += source.size
        return self.n_columns - source.size

    def _add_terms(self, coefficients: list[int], index: int, column: int, constant: float = 0.0) -> None:
        for coefficient in coefficients:
            self._terms[coefficient].append((index, column, constant))


def _stacks(design: Design) -> dict[int, tuple[Variable, ...]]:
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
