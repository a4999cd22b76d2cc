"""A parsed expression: its text, its value and its derivatives."""

from __future__ import annotations

import functools
import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hevfast._errors import DataError, SpecificationError, listing
from hevfast.expressions._derivative import differentiate
from hevfast.expressions._syntax import Node, Parser, columns_of, compact, fold, render, walk
from hevfast.expressions._values import (
    FUNCTIONS,
    OPERATORS,
    Labels,
    OperandError,
    Value,
    as_float,
    comparand,
    compare,
    constant,
    logical_and,
    member_of,
)


@dataclass(frozen=True, repr=False)
class Expression:
    """What `parse` returns. Two expressions are equal if they were typed alike, spaces aside."""

    root: Node = field(compare=False)
    _source: str
    _differentiated_by: tuple[str, ...] = ()

    @functools.cached_property
    def text(self) -> str:
        """The text without needless spaces. It parses back to the same expression."""
        return render(self.root) if self._differentiated_by else self._source

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads, in order of appearance."""
        return columns_of(self.root)

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is one column and nothing else."""
        return self.root.detail if self.root.op == "column" else None

    @functools.cached_property
    def tests(self) -> tuple[tuple[Expression, tuple[Any, ...]], ...]:
        """Each part that ==, != or `in` holds against literals, with those; and what `isna` tests, with none."""
        found: list[tuple[Node, tuple[Any, ...]]] = []
        for node in walk(self.root):
            if node.op in ("in", "isna"):
                found.append((node.args[0], tuple(node.detail or ())))
            elif node.op == "compare":
                for sign, pair in zip(node.detail, itertools.pairwise(node.args), strict=True):
                    for subject, other in (pair, pair[::-1]):
                        if sign in ("==", "!=") and other.op == "literal":
                            found.append((subject, (other.detail,)))
        return tuple((Expression(node, render(node)), labels) for node, labels in found if columns_of(node))

    def evaluate(self, lookup: Callable[[str], Value]) -> Value:
        """The value, broadcast from the columns that `lookup` gives.

        A bare column comes back as it is. Any other value is float64, bool or `Labels`, and 0-d if it is
        constant. Missing values give NaN. The result may share memory with a column, so do not write to it.
        """
        if self.column is not None:
            return lookup(self.column)
        columns = {name: lookup(name) for name in self.columns}
        with np.errstate(all="ignore"):
            value = fold(self.root, functools.partial(self._step, columns))
        return value if isinstance(value, Labels) or value.dtype == bool else as_float(value)

    def derivative(self, column: str) -> Expression | None:
        """The derivative in `column`, or None if it is zero. Steps, such as comparisons, count as flat."""
        slope = differentiate(self.root, column)
        return Expression(slope, self._source, (*self._differentiated_by, column)) if slope else None

    def _step(self, columns: dict[str, Value], node: Node, args: list[Value]) -> Value:
        if node.op == "column":
            return columns[node.detail]
        try:
            return _apply(node, args)
        except OperandError as error:
            at_fault = [
                arg for arg, x in zip(node.args, args, strict=True) if any(x is y for y in error.operands)
            ]
            names = dict.fromkeys(name for arg in at_fault for name in columns_of(arg))
            place = f" with column{'s' * (len(names) > 1)} {listing(names)}" if names else ""
            source = self._source if len(self._source) <= 200 else f"{self._source[:200]}..."
            raise DataError(f"Cannot evaluate {source!r}{place}: {error}.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree of a long sum is too deep for pickle's recursion.
        return _restore, (self._source, self._differentiated_by)

    def __repr__(self) -> str:
        return f"parse({self._source!r})" + "".join(
            f".derivative({name!r})" for name in self._differentiated_by
        )

    def __str__(self) -> str:
        return self.text


def parse(text: str | int | float) -> Expression:
    """Parse an expression, or wrap a number as one. Anything malformed raises `SpecificationError`."""
    given: Any = text.item() if isinstance(text, np.generic) else text
    if isinstance(given, str):
        return _parse_text(given)
    if not isinstance(given, int | float):
        raise SpecificationError(f"An expression must be a string or a number, not {type(given).__name__}.")
    if abs(given) > sys.float_info.max or math.isnan(given):
        raise SpecificationError("A number that stands for an expression must be finite.")
    return _parse_text(repr(given))


@functools.lru_cache(maxsize=4096)
def _parse_text(text: str) -> Expression:
    parser = Parser(text)
    if parser.peek().kind == "end":
        raise SpecificationError("The expression is empty. Give a column, a number, or arithmetic on them.")
    root = parser.expression()
    parser.expect("end")
    return Expression(root, compact(parser.tokens[:-1]))


def _restore(source: str, differentiated_by: tuple[str, ...]) -> Expression | None:
    expression: Expression | None = parse(source)
    for column in differentiated_by:
        expression = expression and expression.derivative(column)
    return expression


def _apply(node: Node, args: list[Value]) -> Value:
    if node.op == "literal":
        return constant(node.detail)
    if node.op == "compare":
        args = [
            comparand(x.detail, value) if x.op == "literal" else value
            for x, value in zip(node.args, args, strict=True)
        ]
        return functools.reduce(logical_and, map(compare, node.detail, args, args[1:]))
    if node.op == "in":
        return member_of(args[0], node.detail)
    return OPERATORS[node.op](*args) if node.op in OPERATORS else FUNCTIONS[node.op].apply(*args)
