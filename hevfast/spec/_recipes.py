"""Columns for variables. In a large block, those that can be made from less data are made again in each pass."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from functools import partial, reduce

import numpy as np

from hevfast._native._types import Operation, SourceMode
from hevfast.expressions import Expression, Labels
from hevfast.expressions._syntax import Node, walk
from hevfast.spec._design import EVERY
from hevfast.spec._storage import Batch, Operand, Read, Shelves, number
from hevfast.spec._variable import Category, Dummy, Variable, parse_column, product_of

_CODES = np.dtype(np.int16)
_FOLDS = {
    "+": Operation.PLUS,
    "-": Operation.MINUS,
    "*": Operation.TIMES,
    "/": Operation.OVER,
    "min": Operation.LEAST,
    "max": Operation.GREATEST,
}
_FUNCTIONS = {"log": Operation.LOGARITHM, "exp": Operation.EXPONENTIAL, "sqrt": Operation.SQUARE_ROOT}
_POWERS = (2, 3, 4)
_LONGEST_RECIPE = 16
# A category's codes take less room than its dummies from this many levels on.
_LEAST_LEVELS = 4


class ColumnMaker:
    """`generic` are the variables that enter every utility. With `differences`, their first column is left out."""

    def __init__(self, shelves: Shelves, differences: bool, generic: Iterable[Variable]) -> None:
        self._shelves, self._survey, self.first = shelves, shelves.survey, int(differences)
        self._readers = Counter(name for variable in generic for name in variable.columns)
        self._known: dict[Hashable, Operand] = {}

    def across(self, variable: Variable) -> int:
        """The first of a column for each slot from `first` on."""
        if self._shelves.frugal and self._survey.is_tabular(variable.columns):
            return self._shelves.matrix(variable, self.first).column
        if self._shelves.frugal and self._is_made(variable):
            return self._from_first(self._product(variable))
        return self.stored_across(partial(_read_cells, variable), self._dtype([variable]))

    def side_by_side(self, variables: tuple[Variable, ...]) -> int:
        """`across` for a variable of its own in each slot."""
        return self.stored_across(partial(_read_side_by_side, variables), self._dtype(variables))

    def stored_across(self, read: Read, dtype: np.dtype | None = None) -> int:
        width = self._survey.width
        if not self.first:
            return self._shelves.store(read, SourceMode.BY_ALTERNATIVE, 0, width, dtype)
        if dtype is None or not self._shelves.is_narrow(dtype):
            return self._shelves.store(read, SourceMode.DIFFERENCES, 1, width - 1)
        # A difference may not fit the type.
        return self._from_first(Operand(self._shelves.store(read, SourceMode.LEVELS, 0, width, dtype)))

    def levels(self, variable: Variable) -> Operand:
        """A column for every slot, and no differences."""
        if self._shelves.frugal and self._survey.is_tabular(variable.columns):
            return self._shelves.matrix(variable, 0)
        return self._levels(partial(_read_cells, variable), self._dtype([variable]))

    def in_slots(self, variable: Variable | Category, slots: range, needed_by: Collection[int]) -> int:
        """The first of a column for each of some slots."""
        read = partial(_read_needed, variable, False, needed_by)
        dtype = _CODES if isinstance(variable, Category) else self._dtype([variable])
        return self._shelves.store(read, SourceMode.BY_ALTERNATIVE, slots.start, len(slots), dtype)

    def by_case(self, variable: Variable | Category, needed_by: Collection[int]) -> int:
        """One column. A case that has none of the alternatives in `needed_by` may lack the value."""
        key = variable, frozenset(needed_by)
        if key not in self._known:
            self._known[key] = self._by_case(variable, needed_by)
        return self._known[key].column

    def _by_case(self, variable: Variable | Category, needed_by: Collection[int]) -> Operand:
        dtype: np.dtype | None
        if isinstance(variable, Category):
            columns, dtype = variable.expression.columns, _CODES
        elif self._shelves.frugal and (dummy := _largest_dummy(variable)):
            codes = Operand(self.by_case(dummy.category, needed_by), 0)
            made = self._shelves.combine(Operation.EQUAL, codes, number(dummy.position))
            if rest := [x for x in variable.factors if x is not dummy]:
                made = self._shelves.combine(
                    Operation.TIMES, made, Operand(self.by_case(product_of(rest), needed_by), 0)
                )
            return made
        else:
            columns, dtype = variable.columns, self._dtype([variable])
        read = partial(_read_needed, variable, self._survey.needs_picking(columns), needed_by)
        return Operand(self._shelves.store(read, SourceMode.BY_CASE, 0, 1, dtype), 0)

    def _dtype(self, variables: Iterable[Variable]) -> np.dtype | None:
        return np.result_type(*set(map(self._survey.dtype, variables))) if self._shelves.frugal else None

    def _from_first(self, levels: Operand) -> int:
        if not self.first:
            return levels.column
        rest, first = Operand(levels.column + 1), Operand(levels.column, 0)
        return self._shelves.combine(Operation.MINUS, rest, first, self._survey.width - 1).column

    def _is_made(self, variable: Variable) -> bool:
        """Whether it reads nothing that would be stored for its sake alone."""
        survey = self._survey
        large = [name for name in variable.columns if not survey.is_by_case([name])]
        is_shared = all(self._readers[name] > 1 or survey.is_tabular([name]) for name in large)
        return bool(large) and is_shared and variable.times is None and survey.width > 1

    def _product(self, variable: Variable) -> Operand:
        return reduce(partial(self._shelves.combine, Operation.TIMES), map(self._factor, variable.factors))

    def _factor(self, factor: Expression | Dummy) -> Operand:
        """A column for each slot, of which an unavailable one holds some finite number; or one for the case."""
        if factor not in self._known:
            self._known[factor] = self._new_factor(factor)
        return self._known[factor]

    def _new_factor(self, factor: Expression | Dummy) -> Operand:
        variable, survey = product_of([factor]), self._survey
        if survey.is_by_case(variable.columns):
            return Operand(self.by_case(variable, [EVERY]), 0)
        if survey.is_tabular(variable.columns):
            return self._shelves.matrix(variable, 0)
        if isinstance(factor, Dummy) and len(factor.levels) >= _LEAST_LEVELS:
            if factor.category not in self._known:
                self._known[factor.category] = self._levels(
                    partial(_read_needed, factor.category, False, [EVERY]), _CODES
                )
            return self._shelves.combine(
                Operation.EQUAL, self._known[factor.category], number(factor.position)
            )
        if isinstance(factor, Expression) and factor.column is None and self._can_compute(factor):
            self._shelves.unchecked.append(variable)
            return self._computed(factor.root)
        return self._levels(partial(_read_cells, variable), survey.dtype(variable))

    def _levels(self, read: Read, dtype: np.dtype | None) -> Operand:
        return Operand(self._shelves.store(read, SourceMode.LEVELS, 0, self._survey.width, dtype))

    def _can_compute(self, expression: Expression) -> bool:
        """Only stored columns repeat an available alternative's value, which keeps the result finite in other slots."""
        survey, nodes = self._survey, list(walk(expression.root))
        if any(
            isinstance(survey.probe.column(x), Labels) or survey.is_tabular([x]) for x in expression.columns
        ):
            return False
        return len(nodes) <= _LONGEST_RECIPE and all(map(_has_recipe, nodes))

    def _computed(self, node: Node) -> Operand:
        if node.op == "column":
            return self._factor(parse_column(node.detail))
        if node.op == "literal":
            return number(node.detail)
        combine, args = self._shelves.combine, [self._computed(arg) for arg in node.args]
        if node.op in _FOLDS:
            return reduce(partial(combine, _FOLDS[node.op]), args)
        if node.op == "**":
            return reduce(partial(combine, Operation.TIMES), args[:1] * int(args[1].constant))
        if node.op == "clip":
            return combine(Operation.LEAST, combine(Operation.GREATEST, args[0], args[1]), args[2])
        if node.op in ("negate", "abs"):
            opposite = combine(Operation.MINUS, number(0), args[0])
            return opposite if node.op == "negate" else combine(Operation.GREATEST, opposite, args[0])
        return args[0] if node.op == "I" else combine(_FUNCTIONS[node.op], args[0])


def _has_recipe(node: Node) -> bool:
    if node.op == "literal":
        return type(node.detail) in (int, float)
    if node.op == "**":
        return node.args[1].op == "literal" and node.args[1].detail in _POWERS
    return node.op in (*_FOLDS, *_FUNCTIONS, "column", "clip", "negate", "abs", "I")


def _largest_dummy(variable: Variable) -> Dummy | None:
    dummies = [x for x in variable.factors if isinstance(x, Dummy) and len(x.levels) >= _LEAST_LEVELS]
    return max(dummies, key=lambda x: len(x.levels), default=None) if variable.times is None else None


def _read_cells(variable: Variable, batch: Batch) -> np.ndarray:
    """A plain column of ragged data comes whole, and the compiled code picks out its rows."""
    whole = None if variable.column is None else batch.grid.by_row(variable.column)
    return batch.values(variable) if whole is None else whole


def _read_needed(
    variable: Variable | Category, pick: bool, needed_by: Collection[int], batch: Batch
) -> np.ndarray:
    return batch.where_needed(batch.values(variable, pick), needed_by)


def _read_side_by_side(variables: tuple[Variable, ...], batch: Batch) -> np.ndarray:
    return np.stack([batch.grid.full(batch.values(own))[:, j] for j, own in enumerate(variables)]).T
