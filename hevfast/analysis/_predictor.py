"""A model with values for its parameters, on some data. Every analysis starts from one."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, suggest, warn
from hevfast._limits import MAX_SCALE_RATIO
from hevfast._native._types import Scaling
from hevfast.analysis._duals import quotient
from hevfast.analysis._uncertainty import Propagate, Uncertainty, finished
from hevfast.data._choice_data import Sample
from hevfast.data._meaning import expression_doubts
from hevfast.data._table import Table
from hevfast.expressions import Expression, Labels, parse
from hevfast.likelihood._blocks import Prediction, on_compact_grid
from hevfast.likelihood._evidence import Conditional
from hevfast.likelihood._structure import KernelStructure, Structure
from hevfast.likelihood._totals import Grouping, Weights
from hevfast.spec._checks import undefined_term, usable_cases
from hevfast.spec._design import Change
from hevfast.spec._variable import parse_column

# Tables are predicted in pieces of about this many cells, or of this many packed bytes, which bounds the memory used.
_PIECE_CELLS, _PIECE_BYTES = 1 << 20, 1 << 24
_LAYOUTS = ("wide", "long")


@dataclass(frozen=True, eq=False)
class Evaluator:
    """The part of a predictor that travels to the data.

    Attributes
    ----------
    sources
        For each parameter that a new alternative has copied, the name of the one that it came from.
    holds
        What the work at hand holds for each case: a value for every alternative, one for each slot, or only the
        packed data.
    """

    structure: Structure
    x: np.ndarray
    conditional: Conditional = False
    sources: Mapping[str, str] = field(default_factory=dict)
    holds: Literal["alternatives", "slots", "packed"] = "alternatives"

    def __call__(self, table: Table) -> Prediction:
        prediction = self.structure.predict(table, self.x, None, self.conditional)
        self.defined(table, prediction.logsum)
        return prediction

    def defined(self, table: Table, values: np.ndarray, change: Change | None = None) -> np.ndarray:
        """The values, unless they hold NaN because a non-linear term, or its slope along a change, is undefined."""
        design = self.structure.kernel.design
        if not design.nonlinear or not np.isnan(values).any():
            return values
        designs = [design] if change is None else [design, design.tangent(change)]
        for own, x in itertools.product(designs, self.structure.mean_coefficients(self.x)):
            if fault := undefined_term(table, own, x):
                raise DataError(
                    f"{fault} Correct the value, mark the alternative unavailable, or guard the term with where()."
                )
        if (lost := np.isnan(self.structure.predict(table, self.x, None).logsum)).any():
            raise DataError(
                f"Case {table.case_name(int(lost.argmax()))} has no probabilities: a random parameter reaches values "
                "at which a term is undefined, or the errors' scales differ by a factor of more than "
                f"{MAX_SCALE_RATIO:,}. Look for an extreme value in its columns."
            )
        return values

    def pieces(self, table: Table) -> Iterator[Table]:
        """The table in consecutive pieces. One that conditions on choices must keep its people whole."""
        step = _PIECE_CELLS // len(table.alternatives)
        if table.n_cases > step and self.holds != "alternatives" and not self.conditional:
            packer = self.structure.packer(table)
            by_cells = _PIECE_CELLS // (1 if self.holds == "packed" else packer.width)
            step = min(by_cells, _PIECE_BYTES // (1 + packer.bytes_per_case()))
        yield from in_pieces(table, table.n_cases if self.conditional else max(8, step))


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

    def in_slots(self) -> Predictor:
        """For work on compact grids, whose pieces may be larger."""
        return replace(self, evaluator=replace(self.evaluator, holds="slots"))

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

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of the arrays that `map_counted` gives."""
        return reduce(operator.add, self.map_counted(function, *args))

    def case_rows(self, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
        """`case_rows` for all the data."""
        return np.concatenate(list(self.map(case_rows, function, *args)))

    def probabilities(self, layout: str) -> pd.DataFrame | pd.Series:
        table = self._by_cell(_probabilities, layout, 0.0, None)
        return table[0].rename("probability") if layout == "long" else table

    def utilities(self, layout: str) -> pd.DataFrame | pd.Series:
        classes = self.structure.class_labels
        table = self._by_cell(_utilities, layout, np.nan, classes)
        return table[0].rename("utility") if layout == "long" and classes is None else table

    def _by_cell(
        self, function: Callable[..., np.ndarray], layout: str, absent: float, classes: pd.Index | None
    ) -> pd.DataFrame:
        """`function` gives (cases, classes, slots of the compact grid)."""
        if not isinstance(layout, str) or layout not in _LAYOUTS:
            raise SpecificationError(f"layout cannot be {layout!r}. {suggest(layout, _LAYOUTS)}")
        cases = self.data.cases
        if layout == "long":
            sizes, codes, values = map(
                np.concatenate, zip(*self.in_slots().map(_long_rows, function), strict=True)
            )
            rows = cases.repeat(sizes)
            levels = [*map(rows.get_level_values, range(rows.nlevels)), self.alternatives.take(codes)]
            return pd.DataFrame(values, pd.MultiIndex.from_arrays(levels), classes, copy=False)
        # Filled piece by piece: joining the pieces would hold the result twice.
        columns = product_index(classes, self.alternatives)
        values, start = np.empty((len(cases), len(columns))), 0
        for piece in self.map(case_rows, _wide_rows, function, absent):
            values[start : start + len(piece)] = piece.reshape(len(piece), -1)
            start += len(piece)
        return pd.DataFrame(values, cases, columns, copy=False)

    def logsums(self) -> pd.Series:
        predictor, kernel = self.in_slots(), self.structure.kernel
        if kernel.money_scale is not None:  # the passes would give them in money
            structure = self.structure.with_kernel(
                KernelStructure(kernel.design, kernel.spec, Scaling.WITH_LOGSUMS)
            )
            predictor = replace(predictor, evaluator=replace(predictor.evaluator, structure=structure))
        return pd.Series(predictor.case_rows(_logsums), self.data.cases, name="logsum")

    def shares(self, by: Any = None) -> pd.Series | pd.DataFrame:
        counts = self.counts(by)
        shares = counts.div(counts.sum(axis=1), axis=0)
        return shares.iloc[0].rename("share") if by is None else shares

    def share_errors(self, by: Any, uncertainty: Uncertainty) -> pd.DataFrame:
        def shares(points: np.ndarray, propagate: Propagate | None = None) -> np.ndarray:
            counts = self.choices(points, propagate is not None, by)[1][:, :, :, 0, 1:].sum(axis=2)
            return finished(quotient(counts, counts.sum(axis=2, keepdims=True)), propagate)

        index = product_index(self.weights(by).index if by else None, self.alternatives)
        # Posteriors move with the parameters too, which the sums' own derivatives leave out.
        is_posterior = self.evaluator.conditional and self.structure.is_mixture
        return (uncertainty.table_by_values if is_posterior else uncertainty.table)(shares, index)

    def counts(self, by: Any = None) -> pd.DataFrame:
        """The expected number of choices of each alternative, in each group that has any weight."""
        groups, sums = self.choices(self.evaluator.x[None], False, by)
        return pd.DataFrame(sums[0, :, :, 0, 1:, 0].sum(axis=1), groups, self.alternatives)

    def weights(self, by: Any) -> pd.DataFrame:
        """One column, with a row for each group that has any weight."""
        return weighted_groups(self.in_slots().totals(_weights, by))

    def choices(
        self, points: np.ndarray, derivatives: bool = False, by: Any = None, change: Change | None = None
    ) -> tuple[pd.Index, np.ndarray]:
        """The groups that have any weight, and their `Totals` at each row of `points`, from one reading of the data."""
        packed = replace(self, evaluator=replace(self.evaluator, holds="packed"))
        groups, sums = packed.grouped(_choices, by, derivatives, points, change)
        counted = sums[0, :, :, 0, 0, 0].any(axis=1)
        if not counted.any():
            raise _nothing_to_sum()
        return (groups, sums) if counted.all() else (groups[counted], sums[:, counted])

    def grouped(
        self, function: Callable[..., np.ndarray], by: Any, derivatives: bool, *args: Any
    ) -> tuple[pd.Index, np.ndarray]:
        """The groups of `by`, and the sum of `function(table, evaluator, grouping, *args)`, whose axis 1 they are."""
        return reduce(
            _merge_groups, self.map_counted(_by_group, self.keys(by), function, int(derivatives), args)
        )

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
        groups, sums = self.grouped(_column_sums, by, False, function, args)
        return pd.DataFrame(sums[0], groups)


def in_pieces(table: Table, step: int) -> Iterator[Table]:
    if table.n_cases <= step:
        yield from [table] if table.n_cases else []
        return
    for start in range(0, table.n_cases, step):
        yield table.take(np.arange(start, min(start + step, table.n_cases)))


def each_case(table: Table, order: int) -> Grouping:
    return Grouping(np.arange(table.n_cases), table.n_cases, order)


def slot_rows(
    table: Table, evaluator: Evaluator, function: Callable[..., np.ndarray], *args: Any
) -> np.ndarray:
    """`case_rows` for (cases, classes, slots of the compact grid), where leaving out a case may change the grid."""
    if table.frequency is None or table.frequency.all():
        return function(table, evaluator, *args)
    wide = case_rows(table, evaluator, _wide_rows, lambda *own: function(*own, *args), 0.0)
    return np.stack([on_compact_grid(table, rows, None, 0.0) for rows in wide.transpose(1, 0, 2)], axis=1)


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


def _probabilities(table: Table, evaluator: Evaluator) -> np.ndarray:
    return evaluator(table).probability[:, None]


def _utilities(table: Table, evaluator: Evaluator) -> np.ndarray:
    utilities = evaluator.defined(table, evaluator.structure.utilities(table, evaluator.x))
    return np.where(table.grid(slice(0, table.n_cases), compact=True).mask()[:, None], utilities, np.nan)


def _logsums(table: Table, evaluator: Evaluator) -> np.ndarray:
    return evaluator(table).logsum


def _weights(table: Table, evaluator: Evaluator) -> np.ndarray:
    return case_weights(table)[:, None]


def _wide_rows(
    table: Table, evaluator: Evaluator, function: Callable[..., np.ndarray], absent: float
) -> np.ndarray:
    values = function(table, evaluator)
    if not table.is_compact:
        return values
    return np.stack([table.widened(rows, absent) for rows in values.transpose(1, 0, 2)], axis=1)


def _long_rows(
    table: Table, evaluator: Evaluator, function: Callable[..., np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many alternatives each case has, which they are, and their values."""
    grid = table.grid(slice(0, table.n_cases), compact=True)
    values, available = slot_rows(table, evaluator, function), grid.mask()
    return table.sets.sizes, grid.alternatives()[available], values.transpose(0, 2, 1)[available]


def _choices(
    table: Table, evaluator: Evaluator, grouping: Grouping, points: np.ndarray, change: Change | None
) -> np.ndarray:
    structure = evaluator.structure
    totals, weights = (
        structure.totals(table, change, evaluator.conditional),
        Weights(case_weights(table)[None]),
    )
    by_class = [weights] * len(structure.copies)
    return evaluator.defined(table, np.array([totals(x, grouping, by_class) for x in points]), change)


def _by_group(
    table: Table,
    evaluator: Evaluator,
    keys: dict[str, Expression],
    function: Callable[..., np.ndarray],
    order: int,
    args: tuple,
) -> tuple[pd.Index, np.ndarray]:
    codes, groups = _numbered(case_groups(table, keys)) if keys else (None, pd.RangeIndex(1))
    return groups, function(table, evaluator, Grouping(codes, len(groups), order), *args)


def _numbered(labels: list[pd.Series]) -> tuple[np.ndarray, pd.Index]:
    """The group of each row, and the groups in order."""
    groups = labels[0].groupby(labels, dropna=False)
    return groups.ngroup().to_numpy(), groups.size().index


def _column_sums(
    table: Table, evaluator: Evaluator, grouping: Grouping, function: Callable[..., np.ndarray], args: tuple
) -> np.ndarray:
    values = function(table, evaluator, *args)
    if grouping.codes is None:
        return values.sum(axis=0, keepdims=True)[None]
    return pd.DataFrame(values, copy=False).groupby(grouping.codes).sum().to_numpy()[None]


def _merge_groups(*both: tuple[pd.Index, np.ndarray]) -> tuple[pd.Index, np.ndarray]:
    (ours, our_sums), (theirs, their_sums) = both
    if ours.equals(theirs):
        return ours, our_sums + their_sums
    whole = ours.append(theirs)
    codes, groups = _numbered([pd.Series(whole.get_level_values(k)) for k in range(whole.nlevels)])
    sums = np.zeros((len(our_sums), len(groups), *our_sums.shape[2:]))
    sums[:, codes[: len(ours)]] = our_sums
    sums[:, codes[len(ours) :]] += their_sums
    return groups, sums


def _nothing_to_sum() -> DataError:
    return DataError("Every case has a weight or frequency of 0, so there is nothing to sum.")
