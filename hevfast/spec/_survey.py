"""What packing needs to know of a table's variables: along which axes they vary, and how little room they take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hevfast.data._columns import Selection, numbers_of, origins_of
from hevfast.data._table import Grid, Table
from hevfast.expressions import Expression, Labels
from hevfast.spec._slots import SlotLayout
from hevfast.spec._variable import ONE, Dummy, Reader, Variable, product_of

# A dummy is sparse if fewer than this share of its values are 1. Above it, whole vectors of zeros cost less.
_SPARSE = 0.04
_SAMPLED_CASES = 1024


class Survey:
    """A table as a block will see it: in `slots`, or else with a place for each of `width` alternatives."""

    def __init__(self, table: Table, slots: SlotLayout | None, n_alternatives: int) -> None:
        self.table, self.slots = table, slots
        self.width = n_alternatives if slots is None else slots.width
        # Two cases are enough to show along which axes a variable can change.
        self._probe = self.grid(np.zeros(2 if table.n_cases else 0, np.intp))
        self.probe = Reader(self._probe.values)
        self.has_offset = self._probe.offset is not None

    def grid(self, cases: Selection) -> Grid:
        return self.table.grid(cases) if self.slots is None else self.slots.grid(self.table, cases)

    def is_by_case(self, columns: Sequence[str]) -> bool:
        """Whether each case has one value in each of these columns."""
        return all(self._shape(name)[1] == 1 or not self.table.varies_within_case(name) for name in columns)

    def needs_picking(self, columns: Sequence[str]) -> bool:
        """Whether a case's one value must be picked out of its rows."""
        return any(self._shape(name)[1] > 1 for name in columns)

    def is_by_alternative(self, columns: Sequence[str]) -> bool:
        return all(self._shape(name)[0] == 1 for name in columns)

    def origins(self, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray] | None:
        """If cases share their values of these columns by origin: each case's origin, and a case from each."""
        rows = None if self.slots else origins_of([self.table.store[name] for name in columns])
        if rows is None:
            return None
        codes, found = pd.factorize(
            rows[: self.table.n_cases] if self.table.case_rows is None else rows[self.table.case_rows]
        )
        cases = np.empty(len(found), np.intp)
        cases[codes] = np.arange(len(codes))
        return (codes, cases) if 2 * len(found) <= len(codes) else None

    def is_tabular(self, columns: Sequence[str]) -> bool:
        """Whether these columns take far less room than a value for each case and alternative."""
        return self.is_by_alternative(columns) or self.origins(columns) is not None

    def split(self, variable: Variable) -> tuple[Variable, Variable]:
        """The product of the factors that are traits of the case, and that of the others."""
        if not variable.columns:
            return ONE, variable
        if self.is_by_case(variable.columns):
            return variable, ONE
        traits = [x for x in variable.factors if _columns(x) and self.is_by_case(_columns(x))]
        trait, rest = product_of(traits), product_of([x for x in variable.factors if x not in traits])
        if variable.times is None:
            return trait, rest
        # `times` stays with the slope that it guards against an infinite value.
        if self.is_by_case([variable.times]) and self.is_tabular(rest.columns):
            return replace(trait, times=variable.times), rest
        return (
            (trait, replace(rest, times=variable.times))
            if self.is_tabular([variable.times])
            else (ONE, variable)
        )

    def dtype(self, variable: Variable) -> np.dtype:
        """A type that holds the variable's values, but for NaN."""
        types = [np.dtype(bool) if isinstance(x, Dummy) else self._dtype(x) for x in variable.factors]
        is_exact = variable.times is None and sum(dtype.kind != "b" for dtype in types) <= 1
        return np.result_type(bool, *types) if is_exact else np.dtype(float)

    def sparse_dummies(self, variables: Sequence[Variable]) -> list[Variable]:
        """Those that hold nothing but 0 and, seldom, 1."""
        sample = self.grid(np.arange(0, self.table.n_cases, max(1, self.table.n_cases // _SAMPLED_CASES)))
        found = _dummies_among(variables, sample, _SPARSE)
        for grid in self.table.scan() if found else ():
            found = _dummies_among(found, grid, 1.0)
        return found

    def _shape(self, name: str) -> tuple[int, ...]:
        return numbers_of(self.probe.column(name)).shape

    def _dtype(self, expression: Expression) -> np.dtype:
        value = expression.evaluate(self.probe.column)
        return np.dtype(float) if isinstance(value, Labels) else value.dtype


def _columns(factor: Expression | Dummy) -> tuple[str, ...]:
    return (factor.expression if isinstance(factor, Dummy) else factor).columns


def _dummies_among(variables: Sequence[Variable], grid: Grid, most: float) -> list[Variable]:
    found = []
    for variable in variables:
        values = Reader(grid.values)(variable)
        if grid.available is not None and values.shape[1] > 1:
            values = np.where(grid.available, values, 0.0)
        count = np.count_nonzero(values)
        if count <= most * values.size and count == np.count_nonzero(values == 1):
            found.append(variable)
    return found
