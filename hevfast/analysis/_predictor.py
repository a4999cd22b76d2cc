"""A model with values for its parameters, on some data. Every analysis starts from one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, warn
from hevfast.data._choice_data import Sample
from hevfast.data._meaning import expression_doubts
from hevfast.data._table import Table
from hevfast.expressions import Expression, Labels, parse
from hevfast.likelihood._blocks import Prediction
from hevfast.likelihood._structure import Structure
from hevfast.spec._checks import usable_cases
from hevfast.spec._design import Change
from hevfast.spec._variable import parse_column

# Tables are predicted in pieces of about this many cases x alternatives, which bounds the memory used.
_PIECE_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class Evaluator:
    """The part of a predictor that travels to the data.

    `sources` names, for each parameter that a new alternative has copied, the one that it came from.
    """

    structure: Structure
    x: np.ndarray
    conditional: bool = False
    sources: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, table: Table, change: Change | None = None) -> Prediction:
        return self.structure.predict(table, self.x, None, change, self.conditional)

    def pieces(self, table: Table) -> Iterator[Table]:
        """The table in consecutive pieces. One that conditions on choices must keep its people whole."""
        step = max(8, _PIECE_CELLS // len(table.alternatives))
        if table.n_cases <= step or self.conditional:
            yield from [table] if table.n_cases else []
            return
        for start in range(0, table.n_cases, step):
            yield table.take(np.arange(start, min(start + step, table.n_cases)))


class Caveats:
    """Doubts that touch sums over cases alone. They are looked for, and issued, when the first sum is made."""

    def __init__(self, find: Callable[[], Iterable[str]] = tuple) -> None:
        self._find = find
        self.screened: set[str] = set()  # expressions whose labels were checked already

    def issue(self) -> None:
        find, self._find = self._find, tuple
        warn(*find())


@dataclass(frozen=True, eq=False)
class Predictor:
    """`data` has the structure's alternatives, in order, and no sampling of them."""

    evaluator: Evaluator
    data: Sample
    caveats: Caveats = field(default_factory=Caveats)

    @property
    def alternatives(self) -> pd.Index:
        return pd.Index(self.data.alternatives, name=self.data.layout.alt, tupleize_cols=False)

    @property
    def structure(self) -> Structure:
        return self.evaluator.structure

    def at(self, x: np.ndarray) -> Predictor:
        return replace(self, evaluator=replace(self.evaluator, x=x))

    def muted(self) -> Predictor:
        """For passes whose result does not depend on the weights."""
        quiet = Caveats()
        quiet.screened = self.caveats.screened
        return replace(self, caveats=quiet)

    def map(self, function: Callable[..., Any], *args: Any) -> Iterator[Any]:
        """`function(table, evaluator, *args)` for each piece of the data, in order. All of it must pickle."""
        for results in self.data.parts.map(_on_pieces, self.evaluator, function, args):
            yield from results

    def map_counted(self, function: Callable[..., Any], *args: Any) -> Iterator[Any]:
        """`map` for sums. Like a fit, it never reads a case of frequency 0, which may hold an unknown level."""
        self.caveats.issue()
        found = False
        for results in self.data.parts.map(_on_counted_pieces, self.evaluator, function, args):
            found = found or bool(results)
            yield from results
        if not found:
            raise _nothing_to_sum()

    def sum(self, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
        """The sum of the arrays that `map_counted` gives."""
        return reduce(np.add, self.map_counted(function, *args))

    def case_rows(self, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
        """`case_rows` for all the data."""
        return np.concatenate(list(self.map(case_rows, function, *args)))

    def probabilities(self) -> pd.DataFrame:
        # Filled piece by piece: joining the pieces would hold the result twice.
        values, start = np.empty((len(self.data.cases), len(self.alternatives))), 0
        for piece in self.map(case_rows, _field, "probability"):
            values[start : start + len(piece)] = piece
            start += len(piece)
        return pd.DataFrame(values, self.data.cases, self.alternatives, copy=False)

    def logsums(self) -> pd.Series:
        return pd.Series(self.case_rows(_field, "logsum"), self.data.cases, name="logsum")

    def shares(self, by: Any = None) -> pd.Series | pd.DataFrame:
        counts = self.counts(by)
        shares = counts.div(counts.sum(axis=1), axis=0)
        return shares.iloc[0].rename("share") if by is None else shares

    def counts(self, by: Any = None) -> pd.DataFrame:
        """The expected number of choices of each alternative, in each group that has any weight."""
        return weighted_groups(self.totals(_weighted_probabilities, by).set_axis(self.alternatives, axis=1))

    def keys(self, by: Any) -> dict[str, Expression]:
        """`by` is a case-level column or expression, a list of them, or None."""
        names = [] if by is None else [by] if isinstance(by, str) else by
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise SpecificationError(f"by takes a column or an expression, or a list of them, not {by!r}.")
        return {name: self.expression(name) for name in names}

    def expression(self, text: str | float) -> Expression:
        """A column, whatever its name, or else an expression or a number."""
        if isinstance(text, str) and self.data.first(find_column, text):
            return parse_column(text)
        expression = parse(text)
        if expression.text not in self.caveats.screened:
            self.caveats.screened.add(expression.text)
            expression_doubts(self.data.parts, self.data.layout, [expression.text])
        return expression

    def totals(self, function: Callable[..., np.ndarray], by: Any, *args: Any) -> pd.DataFrame:
        """The column sums of `function(table, evaluator, *args)`, a row a case, within each group of `by`.

        Without `by` there is one row.
        """
        return self.several_totals(function, by, [args])[0]

    def several_totals(
        self, function: Callable[..., np.ndarray], by: Any, arguments: list[tuple]
    ) -> list[pd.DataFrame]:
        """`totals` for each tuple of arguments, from one reading of the data."""
        pieces = self.map_counted(_group_totals, self.keys(by), function, arguments)
        return [_merge_totals(list(own)) for own in zip(*pieces, strict=True)]


def case_rows(
    table: Table, evaluator: Evaluator, function: Callable[..., np.ndarray], *args: Any
) -> np.ndarray:
    """`function`'s row for each case. A case of frequency 0 whose values the model cannot use gets NaN."""
    try:
        return function(table, evaluator, *args)
    except DataError:
        if table.frequency is None or table.frequency.all():
            raise
        kept = np.flatnonzero((table.frequency > 0) | usable_cases(table, evaluator.structure.designs))
        if len(kept) == table.n_cases:
            raise
    found = function(table.take(kept), evaluator, *args)
    rows = np.full((table.n_cases, *found.shape[1:]), np.nan)
    rows[kept] = found
    return rows


def case_weights(table: Table) -> np.ndarray:
    """How many choices in the population each case stands for."""
    weight = np.ones(table.n_cases)
    counts = None if table.choices is None else table.choices.counts
    for factor in (table.weights, table.frequency, None if counts is None else counts.sum(axis=1)):
        if factor is not None:
            weight *= factor
    return weight


def case_labels(table: Table, expression: Expression) -> np.ndarray:
    """The value of a case-level expression for each case, as labels."""
    value = expression.evaluate(table.grid(slice(0, table.n_cases), compact=True).case_values)
    if isinstance(value, Labels):
        value = pd.Series([*value.levels, None], dtype=object).to_numpy()[value.codes]
    return np.broadcast_to(value, (table.n_cases, 1))[:, 0]


def case_groups(table: Table, keys: Mapping[str, Expression]) -> list[pd.Series]:
    return [pd.Series(case_labels(table, key), name=name).infer_objects() for name, key in keys.items()]


def counted_cases(table: Table) -> Table:
    """Without those whose frequency is 0."""
    if table.frequency is None or table.frequency.all():
        return table
    return table.take(np.flatnonzero(table.frequency))


def find_column(table: Table, name: str) -> str | None:
    return table.store.find(name)


def weighted_groups(totals: pd.DataFrame) -> pd.DataFrame:
    """Without the groups whose every case has a weight of 0."""
    if not totals.to_numpy().any():
        raise _nothing_to_sum()
    return totals[totals.any(axis=1)]


def product_index(*levels: pd.Index | None) -> pd.Index:
    """Every combination of the labels, the last varying fastest. A level may itself have several, or be None."""
    given = [level for level in levels if level is not None]
    if len(given) == 1:
        return given[0]
    positions = np.indices([len(level) for level in given]).reshape(len(given), -1)
    return pd.MultiIndex.from_arrays(
        [
            level.get_level_values(depth).take(rows)
            for level, rows in zip(given, positions, strict=True)
            for depth in range(level.nlevels)
        ]
    )


def _on_pieces(table: Table, evaluator: Evaluator, function: Callable[..., Any], args: tuple) -> list[Any]:
    return [function(piece, evaluator, *args) for piece in evaluator.pieces(table)]


def _on_counted_pieces(table: Table, *job: Any) -> list[Any]:
    return _on_pieces(counted_cases(table), *job)


def _field(table: Table, evaluator: Evaluator, name: str) -> np.ndarray:
    return getattr(evaluator(table), name)


def _weighted_probabilities(table: Table, evaluator: Evaluator) -> np.ndarray:
    return evaluator(table).probability * case_weights(table)[:, None]


def _group_totals(
    table: Table,
    evaluator: Evaluator,
    keys: dict[str, Expression],
    function: Callable[..., np.ndarray],
    arguments: list[tuple],
) -> list[pd.DataFrame]:
    groups = case_groups(table, keys)
    return [_sum_by(function(table, evaluator, *args), groups) for args in arguments]


def _sum_by(values: np.ndarray, groups: list[pd.Series]) -> pd.DataFrame:
    if not groups:
        return pd.DataFrame(values.sum(axis=0, keepdims=True))
    return pd.DataFrame(values, copy=False).groupby(groups, dropna=False).sum()


def _merge_totals(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    if len(pieces) == 1:
        return pieces[0]
    whole = pd.concat(pieces)
    depth = whole.index.nlevels
    return whole.groupby(level=list(range(depth)) if depth > 1 else 0, dropna=False).sum()


def _nothing_to_sum() -> DataError:
    return DataError("Every case has a weight or frequency of 0, so there is nothing to sum.")
