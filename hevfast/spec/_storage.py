"""A block's columns: how each is read from a table, and how it is stored."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hevfast._native._types import RECIPE, TILE, Operation, SourceMode, Storage
from hevfast.data._columns import Selection
from hevfast.spec._design import EVERY
from hevfast.spec._survey import Survey
from hevfast.spec._variable import Category, Reader, Variable

# The most values evaluated at once, which bounds the temporaries.
BATCH_VALUES = 1 << 22

_TYPES = {
    "b1": (Operation.BYTES, 0),
    "i1": (Operation.BYTES, 0),
    "u1": (Operation.BYTES, 2**7),
    "i2": (Operation.SHORTS, 0),
    "u2": (Operation.SHORTS, 2**15),
    "i4": (Operation.INTS, 0),
    "u4": (Operation.INTS, 2**31),
    "f2": (Operation.FLOATS, 0),
    "f4": (Operation.FLOATS, 0),
}
_BYTES = {
    Operation.DOUBLES: 8,
    Operation.FLOATS: 4,
    Operation.INTS: 4,
    Operation.SHORTS: 2,
    Operation.BYTES: 1,
}


class Operand(NamedTuple):
    """Columns from `column` on, `step` apart; or `constant`, if that is -1."""

    column: int
    step: int = 1
    constant: float = 0.0


def number(value: float) -> Operand:
    return Operand(-1, 0, value)


class Batch:
    """Some of the cases that are being packed. Each variable is evaluated once."""

    def __init__(self, survey: Survey, cases: Selection) -> None:
        self.cases, self.grid = cases, survey.grid(cases)
        self._readers = Reader(self.grid.values), Reader(self.grid.case_values)
        self._known: dict[Hashable, np.ndarray] = {}

    def values(self, variable: Variable | Category, pick: bool = False) -> np.ndarray:
        """A category gives its codes, and NaN for an unknown level. If `pick`, a case's rows give one value."""
        if (variable, pick) not in self._known:
            read = self._readers[pick]
            if isinstance(variable, Category):
                values = np.append(np.arange(len(variable.levels)), np.nan)[read.codes(variable)]
            else:
                values = np.require(read(variable), np.float64, "A")
            self._known[variable, pick] = values
        return self._known[variable, pick]

    def where_needed(self, values: np.ndarray, alternatives: Collection[int]) -> np.ndarray:
        """With 0 for what is not finite, where none of these alternatives reads it."""
        if EVERY in alternatives or np.isfinite(values).all():
            return values
        needed = self.grid.mask() & np.isin(self.grid.alternatives(), list(alternatives))
        return np.where(needed.any(axis=1, keepdims=True) if values.shape[1] == 1 else needed, values, 0.0)

    @cached_property
    def codes(self) -> np.ndarray:
        """The alternative in each slot, or -1."""
        return np.where(self.grid.mask(), self.grid.alternatives(), -1)


Read: TypeAlias = Callable[[Batch], np.ndarray]


class _StoredRun(NamedTuple):
    read: Read
    mode: SourceMode
    first: int
    count: int  # type: ignore[assignment]
    operation: Operation
    start: int
    bias: float


class Shelves:
    """Hands out a block's columns. Unless `frugal`, all are stored, as doubles.

    Attributes
    ----------
    unchecked
        Variables that recipes make, so that storing shows no fault in them.
    """

    def __init__(self, survey: Survey, frugal: bool) -> None:
        self.survey, self.frugal = survey, frugal
        self.n_columns = self.n_bytes = 0
        self.unchecked: list[Variable] = []
        self._runs: list[_StoredRun] = []
        self._recipes: list[tuple] = []
        self._matrices: list[tuple[Variable, np.ndarray, int, int]] = []
        self._n_matrix_values = 0

    @property
    def n_stored(self) -> int:
        """The bytes of a stored tile, in columns of doubles."""
        return -(-self.n_bytes // (8 * TILE))

    @property
    def values_per_case(self) -> int:
        """About how many are evaluated."""
        return sum(run.count for run in self._runs) + (1 + len(self.unchecked)) * self.survey.width

    @property
    def matrix_bytes(self) -> int:
        return 8 * self._n_matrix_values

    def is_narrow(self, dtype: np.dtype) -> bool:
        return self.frugal and dtype.str[1:] in _TYPES

    def store(
        self, read: Read, mode: SourceMode, first: int, count: int, dtype: np.dtype | None = None
    ) -> int:
        """Returns the first column. Values that fit `dtype` may be stored as that."""
        operation, bias = Operation.DOUBLES, 0
        if dtype is not None and self.is_narrow(dtype):
            operation, bias = _TYPES[dtype.str[1:]]
        self._runs.append(_StoredRun(read, mode, first, count, operation, self.n_bytes, bias))
        start, self.n_bytes = self.n_bytes, self.n_bytes + count * TILE * _BYTES[operation]
        if self._recipes and (last := self._recipes[-1])[0] == operation and last[4].constant == bias:
            self._recipes[-1] = (*last[:2], last[2] + count, *last[3:])
            self.n_columns += count
            return self.n_columns - count
        return self._add_recipe(operation, count, start, number(bias))

    def combine(
        self, operation: Operation, left: Operand, right: Operand | None = None, count: int = 0
    ) -> Operand:
        """It has a column for each slot if an operand has, unless `count` says otherwise."""
        right = right or number(0)
        step = max(left.step, right.step)
        count = count or (self.survey.width if step else 1)
        return Operand(self._add_recipe(operation, count, 0, left, right), step)

    def matrix(self, variable: Variable, first: int) -> Operand:
        """A variable that cases share by origin, or all alike. If `first` is 1, less the first alternative's."""
        origins = self.survey.origins(variable.columns)
        if origins is None:
            cases, row = np.zeros(1, np.intp), self.combine(Operation.PLUS, number(0)).column
        else:
            codes, cases = origins
            row = self.store(partial(_of_cases, codes), SourceMode.BY_CASE, 0, 1, np.dtype(np.int32))
        start, count = self._n_matrix_values, self.survey.width - first
        self._matrices.append((variable, cases, first, start))
        self._n_matrix_values += len(cases) * count
        return Operand(self._add_recipe(Operation.MATRIX_ROWS, count, start, Operand(row, 0)))

    def storage(self) -> Storage | None:
        """Evaluates the matrices. One that is not all finite joins `unchecked`."""
        if all(recipe[0] == Operation.DOUBLES for recipe in self._recipes):
            return None
        matrices, width = np.empty(self._n_matrix_values), self.survey.width
        step = max(1, BATCH_VALUES // 64 // width)
        for variable, cases, first, start in self._matrices:
            matrix = matrices[start : start + len(cases) * (width - first)].reshape(len(cases), -1)
            for row in range(0, len(cases), step):
                batch = Batch(self.survey, cases[row : row + step])
                values = batch.grid.full(batch.values(variable))
                if not np.isfinite(values).all():
                    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
                    self.unchecked += [variable] * (variable not in self.unchecked)
                if first:
                    np.subtract(values[:, 1:], values[:, :1], out=matrix[row : row + step])
                else:
                    matrix[row : row + step] = values
        return Storage(self.n_columns, np.array(self._recipes, RECIPE), matrices)

    def evaluate(self, batch: Batch) -> list[tuple[np.ndarray, int, int, int, int, int, float]]:
        """What `_core.pack` takes as its sources."""
        sources: list[Any] = []
        for run in self._runs:
            values, shape = run.read(batch), batch.grid.shape
            if run.mode == SourceMode.BY_CASE:
                shape = (shape[0], run.count)
            if values.ndim == 2 and values.shape != shape:
                values = np.broadcast_to(values, shape)
            sources.append((values, *run[1:]))
        return sources

    def is_finite(self, batch: Batch) -> bool:
        """Whether the `unchecked` variables are, where available."""
        return all((np.isfinite(batch.values(x)) | ~batch.grid.mask()).all() for x in self.unchecked)

    def _add_recipe(
        self, operation: Operation, count: int, start: int, left: Operand, right: Operand | None = None
    ) -> int:
        self._recipes.append((operation, self.n_columns, count, start, left, right or number(0)))
        self.n_columns += count
        return self.n_columns - count


def _of_cases(values: np.ndarray, batch: Batch) -> np.ndarray:
    return values[batch.cases, None].astype(float)
