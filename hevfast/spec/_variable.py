"""Variables: the products of expressions and dummies that coefficients multiply."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data._keys import level_positions
from hevfast.expressions import Expression, Labels, Value, parse
from hevfast.expressions._values import OperandError, as_float

# A lookup for expressions that are constants.
NO_COLUMNS = dict[str, Value]().__getitem__


@dataclass(frozen=True)
class Category:
    expression: Expression
    levels: tuple[Any, ...] = field(hash=False)


@dataclass(frozen=True)
class Dummy:
    """1 where the expression has `level`, 0 at its other levels, and NaN at any unknown one."""

    expression: Expression
    level: Any
    levels: tuple[Any, ...] = field(hash=False)

    @property
    def category(self) -> Category:
        return Category(self.expression, self.levels)

    @cached_property
    def position(self) -> int:
        return self.levels.index(self.level)


@dataclass(frozen=True)
class Variable:
    """A product of factors; 1 if there are none. With `times`, it is then multiplied by that column."""

    name: str = field(compare=False)
    factors: tuple[Expression | Dummy, ...] = ()
    times: str | None = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        expressions = (factor.expression if isinstance(factor, Dummy) else factor for factor in self.factors)
        names = [name for expression in expressions for name in expression.columns]
        return tuple(dict.fromkeys(names if self.times is None else [*names, self.times]))

    @property
    def column(self) -> str | None:
        """The column's name, if the variable is one column and no more."""
        first = self.factors[0] if len(self.factors) == 1 and self.times is None else None
        return first.column if isinstance(first, Expression) else None

    def slopes(self, rates: Mapping[str, str | None]) -> list[Variable]:
        """The terms of the product rule, when columns move at rates that other columns hold, or at 1."""
        terms = []
        for position, factor in enumerate(self.factors):
            if isinstance(factor, Dummy):
                continue
            for column in factor.columns:
                if column in rates and (slope := factor.derivative(column)) is not None:
                    factors = (*self.factors[:position], slope, *self.factors[position + 1 :])
                    terms.append(Variable(f"the slope of {self.name}", factors, rates[column]))
        return terms


ONE = Variable("1")


class Reader:
    """Evaluates variables on one block of cases, and each column and coding only once."""

    def __init__(self, lookup: Callable[[str], Value]) -> None:
        self._lookup = lookup
        self._columns: dict[str, Value] = {}
        self._codes: dict[Expression, np.ndarray] = {}

    def column(self, name: str) -> Value:
        if name not in self._columns:
            self._columns[name] = self._lookup(name)
        return self._columns[name]

    def __call__(self, variable: Variable) -> np.ndarray:
        """Two-dimensional doubles, with length 1 along an axis where they cannot change."""
        first, *rest = [self._factor(factor) for factor in variable.factors] or [np.ones((1, 1))]
        if rest or variable.times is not None:
            with np.errstate(all="ignore"):
                for factor in rest:
                    first = first * factor
                if variable.times is not None:
                    level = self._factor(parse_column(variable.times))
                    first = np.where(level == 0, 0.0, first * level)  # even where the slope is infinite
        return first if first.ndim else first.reshape(1, 1)

    def codes(self, dummy: Dummy | Category) -> np.ndarray:
        """Positions in the dummy's levels; -1 for a missing or unknown one."""
        if dummy.expression not in self._codes:
            value = dummy.expression.evaluate(self.column)
            if isinstance(value, Labels):
                codes = level_positions(value.levels, dummy.levels)[value.codes]
            elif any(isinstance(level, str) for level in dummy.levels):
                inverse, found = pd.factorize(value.ravel())
                codes = level_positions(tuple(found.tolist()), dummy.levels)[inverse].reshape(value.shape)
            else:
                numbers = value.astype(np.int8) if value.dtype == bool else value
                levels = pd.Index([int(x) if isinstance(x, bool) else x for x in dummy.levels])
                codes = levels.get_indexer(numbers.ravel()).reshape(value.shape)
            self._codes[dummy.expression] = codes
        return self._codes[dummy.expression]

    def _factor(self, factor: Expression | Dummy) -> np.ndarray:
        if isinstance(factor, Dummy):
            values = np.zeros(len(factor.levels) + 1)
            values[factor.position], values[-1] = 1, np.nan
            return np.asarray(values[self.codes(factor)])
        try:
            return as_float(factor.evaluate(self.column))
        except OperandError as error:
            raise DataError(f"Cannot use {factor.text!r} in a utility: {error}.") from None


def variable_of(expression: Expression) -> Variable:
    return ONE if expression.text == "1" else Variable(expression.text, (expression,))


def product_of(factors: Sequence[Expression | Dummy]) -> Variable:
    """A part of some variable. Messages name the whole, so it needs no name."""
    return Variable("", tuple(factors))


def constant(value: float) -> Variable:
    return ONE if value == 1 else Variable(str(value), (parse(value),))


def constant_value(variable: Variable) -> float:
    """The value of a variable that reads no column."""
    return Reader(NO_COLUMNS)(variable).item() if variable.factors else 1.0


def parse_column(name: str) -> Expression:
    """The expression that reads one column, whatever its name."""
    if "`" in name:
        raise DataError(f"Column {name!r} has a backtick in its name. Rename it.")
    return parse(f"`{name}`")
