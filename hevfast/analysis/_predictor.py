"""A model with values for its parameters, on some data. Every analysis starts from one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError
from hevfast.data._choice_data import ChoiceData
from hevfast.data._table import Table
from hevfast.expressions import Expression, Labels, parse
from hevfast.likelihood._structure import Prediction, Structure
from hevfast.spec._design import Change
from hevfast.spec._variable import parse_column

# Tables are predicted in pieces of about this many cases x alternatives, which bounds the memory used.
PIECE_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class Evaluator:
    """The part of a predictor that travels to the data."""

    structure: Structure
    x: np.ndarray
    conditional: bool = False

    def __call__(self, table: Table, change: Change | None = None) -> Prediction:
        return self.structure.predict(table, self.x, None, change, self.conditional)

    def pieces(self, table: Table) -> Iterator[Table]:
        """The table in consecutive pieces. One that conditions on choices must keep its people whole."""
        step = max(8, PIECE_CELLS // len(table.alternatives))
        if table.n_cases <= step or self.conditional:
            yield from [table] if table.n_cases else []
            return
        for start in range(0, table.n_cases, step):
            yield table.take(np.arange(start, min(start + step, table.n_cases)))


@dataclass(frozen=True, eq=False)
class Predictor:
    """`data` has the structure's alternatives, in order."""

    evaluator: Evaluator
    data: ChoiceData

    @property
    def alternatives(self) -> pd.Index:
        return pd.Index(self.data.alternatives, name=self.data._layout.alt, tupleize_cols=False)

    def map(self, function: Callable[..., Any], *args: Any) -> Iterator[Any]:
        """`function(table, evaluator, *args)` for each piece of the data, in order. All of it must pickle."""
        for results in self.data._parts.map(_on_pieces, self.evaluator, function, args):
            yield from results

    def probabilities(self) -> pd.DataFrame:
        values = np.concatenate(list(self.map(_field, "probability")))
        return pd.DataFrame(values, self.data.cases, self.alternatives, copy=False)

    def logsums(self) -> pd.Series:
        return pd.Series(np.concatenate(list(self.map(_field, "logsum"))), self.data.cases, name="logsum")

    def shares(self, by: Any = None) -> pd.Series | pd.DataFrame:
        totals = self.totals(_weighted_probabilities, by).set_axis(self.alternatives, axis=1)
        if not totals.to_numpy().any():
            raise DataError("Every case has a weight or frequency of 0, so there are no shares.")
        totals = totals[totals.any(axis=1)]
        shares = totals.div(totals.sum(axis=1), axis=0)
        return shares.iloc[0].rename("share") if by is None else shares

    def totals(self, function: Callable[..., np.ndarray], by: Any, *args: Any) -> pd.DataFrame:
        """The column sums of `function(table, evaluator, *args)`, a row a case, within each group of `by`.

        `by` is a case-level column or expression, or a list of them. Without it there is one row.
        """
        names = [] if by is None else [by] if isinstance(by, str) else by
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise SpecificationError(f"by takes a column or an expression, or a list of them, not {by!r}.")
        keys = {name: parse_column(name) if name in self.data.columns else parse(name) for name in names}
        pieces = pd.concat(self.map(_group_totals, keys, function, args))
        return pieces.groupby(
            level=list(range(pieces.index.nlevels)) if len(keys) > 1 else 0, dropna=False
        ).sum()


def case_weights(table: Table) -> np.ndarray:
    """How many choices in the population each case stands for."""
    weight = np.ones(table.n_cases)
    counts = (
        None if table.choices is None or table.choices.counts is None else table.choices.counts.sum(axis=1)
    )
    for factor in (table.weights, table.frequency, counts):
        if factor is not None:
            weight *= factor
    return weight


def case_labels(table: Table, expression: Expression) -> np.ndarray:
    """The value of a case-level expression for each case, as labels."""
    value = expression.evaluate(table.grid(slice(0, table.n_cases), compact=True).case_values)
    if isinstance(value, Labels):
        value = pd.Series([*value.levels, None], dtype=object).to_numpy()[value.codes]
    return np.broadcast_to(value, (table.n_cases, 1))[:, 0]


def _on_pieces(table: Table, evaluator: Evaluator, function: Callable[..., Any], args: tuple) -> list[Any]:
    return [function(piece, evaluator, *args) for piece in evaluator.pieces(table)]


def _field(table: Table, evaluator: Evaluator, name: str) -> np.ndarray:
    return getattr(evaluator(table), name)


def _weighted_probabilities(table: Table, evaluator: Evaluator) -> np.ndarray:
    return evaluator(table).probability * case_weights(table)[:, None]


def _group_totals(
    table: Table,
    evaluator: Evaluator,
    keys: dict[str, Expression],
    function: Callable[..., np.ndarray],
    args: tuple,
) -> pd.DataFrame:
    values = function(table, evaluator, *args)
    if not keys:
        return pd.DataFrame(values.sum(axis=0, keepdims=True))
    groups = [pd.Series(case_labels(table, key), name=name).infer_objects() for name, key in keys.items()]
    return pd.DataFrame(values, copy=False).groupby(groups, dropna=False).sum()
