"""McFadden's (1977) aggregation: by the representative case, over market segments, and into a class of trips."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, show, suggest
from hevfast.analysis._duals import ratio
from hevfast.analysis._follow import model_variables, varies
from hevfast.analysis._predictor import Evaluator, Predictor, case_groups, case_weights, weighted_groups
from hevfast.data._columns import ByCase, Column, Columns, Given, Pair, label_column, numbers_of
from hevfast.data._edit import known_alternatives
from hevfast.data._parts import MemoryParts
from hevfast.data._sets import MatrixSets, unless_all
from hevfast.data._table import Table
from hevfast.expressions import Expression, Value
from hevfast.likelihood._values import finite_number
from hevfast.spec._design import EVERY, Change, Design
from hevfast.spec._variable import Reader, Variable, parse_column


class Means:
    """Weighted means, with a row for each group of `by`.

    What differs between alternatives is averaged for each over the cases that have it. So is a case-level
    column that only one alternative's utility reads, as the columns of wide data often are.
    """

    def __init__(self, predictor: Predictor, by: Any = None) -> None:
        self._predictor, self._by = predictor, by
        self._columns: dict[str, np.ndarray] = {}
        # Doubts about the weights wait until they matter: a ratio of two coefficients needs no mean.
        self._muted = predictor.muted()
        totals = weighted_groups(self._muted.totals(_weighted_availability, by))
        self.groups: pd.Index = totals.index
        self.weights = totals.to_numpy()[:, 0]
        self.available = totals.to_numpy()[:, 1:] > 0
        self._readers: dict[str, set[int]] = {}
        for design in predictor.structure.designs:
            for _, index, variable in design.inputs:
                for name in variable.columns:
                    own = index if index < len(design.alternatives) else EVERY
                    self._readers.setdefault(name, set()).add(own)

    def term(self, variable: Variable, source: Variable | None = None) -> np.ndarray:
        """(groups, alternatives), or (groups, 1) if case-level. `source` is the term that it is a slope of."""
        source = source or variable
        smooth = [name for name in source.columns if source.slopes({name: None})]
        held = {
            name: self._column(name, [name] if name in smooth else smooth)
            for name in variable.columns
            if name in smooth or name == variable.times
        }
        if len(held) < len(variable.columns):
            return self._average(variable, held, source.columns)
        values = Reader(held.__getitem__)(variable)
        return np.broadcast_to(values, (len(self.groups), values.shape[1]))

    def _column(self, name: str, like: Iterable[str]) -> np.ndarray:
        if name not in self._columns:
            self._columns[name] = self._average(Variable(name, (parse_column(name),)), {}, like)
        return self._columns[name]

    def _average(self, variable: Variable, held: Mapping[str, np.ndarray], like: Iterable[str]) -> np.ndarray:
        """Over the cases that need the columns `like`."""
        among = None
        if not any(varies(self._predictor, name) for name in variable.columns):
            owners = [self._readers.get(name, set()) for name in like]
            among = next((min(own) for own in owners if len(own) == 1 and EVERY not in own), EVERY)
        lookup = (self._predictor.keys(self._by), self.groups)
        predictor = (
            self._muted if self._muted.data.first(_alike_in_all, variable.columns) else self._predictor
        )
        totals = predictor.totals(_weighted_term, self._by, variable, held, among, *lookup)
        total, weight = np.hsplit(totals.reindex(self.groups).to_numpy(), 2)
        return ratio(total, weight)

    def predictor(self, change: Change | None = None) -> tuple[Predictor, Change | None]:
        """The model on one case for each group, and the same change of those cases."""
        structure = self._predictor.structure
        columns: dict[str, Column] = {}
        stand_ins, rates = {}, []
        for position, variable in enumerate(model_variables(structure)):
            name = f"mean of term {position}"
            columns[name] = _as_column(self.term(variable))
            stand_ins[variable] = Variable(f"{variable.name} at the mean", (parse_column(name),))
            if change and (slopes := variable.slopes(dict(change.rates))):
                rates.append((name, f"change of term {position}"))
                columns[rates[-1][1]] = _as_column(
                    np.asarray(sum(self.term(one, variable) for one in slopes))
                )

        def at_the_mean(design: Design) -> Design:
            return design.with_variables(lambda variable: stand_ins.get(variable, variable))

        n_groups, n_alternatives = self.available.shape
        sets = MatrixSets(n_groups, n_alternatives, unless_all(self.available))
        table = Table(
            structure.alternatives, pd.RangeIndex(n_groups), sets, Columns(columns), weights=self.weights
        )
        evaluator = Evaluator(structure.with_designs(at_the_mean), self._predictor.evaluator.x)
        data = self._predictor.data.with_parts(MemoryParts([table]))
        return Predictor(evaluator, data), change and change._replace(rates=tuple(rates))


def market_shares(predictor: Predictor, by: Any, sizes: Any) -> pd.Series:
    """His equation 1: each segment's shares, weighted by its proportion of the population."""
    if not predictor.keys(by):
        raise SpecificationError("by must name the column or expression that defines the segments.")
    if not isinstance(sizes, Mapping | pd.Series):
        raise SpecificationError(f"sizes must map each segment to its count or proportion, but is {sizes!r}.")
    shares = predictor.shares(by)
    groups = shares.index.tolist()
    given = {label: finite_number(size, label, "sizes") for label, size in sizes.items()}
    for label, size in given.items():
        if size < 0:
            raise SpecificationError(f"sizes gives {size:g} for {show(label)}. A size cannot be negative.")
        if size and label not in groups:
            raise DataError(
                f"The data has no case in segment {show(label)} to stand for it. {suggest(label, groups)}"
            )
    if lacking := [label for label in groups if label not in given]:
        raise SpecificationError(
            f"sizes says nothing of {listing(lacking)}. Give each segment a size, if only 0."
        )
    weights = np.array([given[label] for label in groups])
    if not weights.any():
        raise SpecificationError("Every segment has a size of 0.")
    return pd.Series(weights @ shares.to_numpy() / weights.sum(), shares.columns, name="share")


def demand(predictor: Predictor, trips: Any, by: Any, population: float | None) -> float | pd.Series:
    """The sum over cases and alternatives of weight, probability and the trips that the choice contributes."""
    alternatives = predictor.data.alternatives
    if isinstance(trips, str):
        amounts: dict[int | None, Expression] = {None: predictor.expression(trips)}
    else:
        given = (
            trips
            if isinstance(trips, Mapping | pd.Series)
            else dict.fromkeys(known_alternatives(trips, alternatives), 1)
        )
        amounts = {
            alternatives.index(*known_alternatives([label], alternatives)): predictor.expression(amount)
            for label, amount in given.items()
        }
    totals = weighted_groups(predictor.in_slots().totals(_weighted_trips, by, amounts))
    weight, total = totals[0], totals[1]
    if population is not None:
        if finite_number(population, "the population", "population") < 0:
            raise SpecificationError(f"population cannot be negative, but is {population:g}.")
        total = total * (population / weight.sum())
    return total.rename("demand") if by else float(total.iloc[0])


def aggregation_bias(predictor: Predictor, by: Any) -> pd.DataFrame:
    """Shares by enumeration, beside those of the average case of the data or of each segment."""
    enumerated = predictor.shares().to_numpy()
    averaged = Means(predictor, by).predictor()[0].shares().to_numpy()
    bias = averaged - enumerated
    columns = {
        "enumeration": enumerated,
        "average": averaged,
        "bias": bias,
        "relative_bias": ratio(bias, enumerated),
    }
    return pd.DataFrame(columns, predictor.alternatives)


def _as_column(values: np.ndarray) -> Column:
    values = np.ascontiguousarray(values)
    return ByCase(Given(values[:, 0])) if values.shape[1] == 1 else Pair(values)


def _alike_in_all(table: Table, columns: Iterable[str]) -> bool:
    """Whether columns are the same for every case by their making, and so have a row even where no case has."""
    cells = table.grid(slice(0, 0)).cells
    return all(len(numbers_of(table.store[name].at(cells))) for name in columns)


def _weighted_availability(table: Table, evaluator: Evaluator) -> np.ndarray:
    available = table.grid(slice(0, table.n_cases)).mask()
    return np.column_stack([np.ones(table.n_cases), available]) * case_weights(table)[:, None]


def _weighted_term(
    table: Table,
    evaluator: Evaluator,
    variable: Variable,
    held: Mapping[str, np.ndarray],
    among: int | None,
    keys: Mapping[str, Expression],
    groups: pd.Index,
) -> np.ndarray:
    """Weighted values, then the weights. Unless `among` is None, a case has one value, if it has that alternative."""
    grid = table.grid(slice(0, table.n_cases))
    own: Callable[[str], Value] = grid.values if among is None else grid.case_values
    if keys and held:
        labels = case_groups(table, keys)
        rows = groups.get_indexer(
            pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else pd.Index(labels[0])
        )
        held = {name: means[rows] for name, means in held.items()}
    values = Reader(lambda name: held[name] if name in held else own(name))(variable)
    if among is None:
        counted = grid.mask()
    else:
        counted = np.ones((table.n_cases, 1), bool) if among == EVERY else grid.mask()[:, [among]]
    counted = counted & np.isfinite(values)
    weight = counted * case_weights(table)[:, None]
    return np.hstack([np.where(counted, values, 0.0) * weight, weight])


def _weighted_trips(
    table: Table, evaluator: Evaluator, amounts: Mapping[int | None, Expression]
) -> np.ndarray:
    probability = evaluator(table).probability
    if table.store.alt is not None:  # The model may see a new alternative under the label that it is like.
        table = replace(
            table, store=table.store.with_column(table.store.alt, label_column(table.alternatives))
        )
    grid = table.grid(slice(0, table.n_cases), compact=True)
    read, trips, owners = Reader(grid.values), np.zeros(grid.shape), defaultdict(list)
    for position, amount in amounts.items():
        owners[amount].append(position)
    for amount, positions in owners.items():
        cells = True if None in positions else np.isin(grid.alternatives(), np.array(positions))
        np.copyto(trips, read(Variable(amount.text, (amount,))), where=cells)
    trips[~grid.mask()] = 0
    if not np.isfinite(trips).all():
        case, slot = np.argwhere(~np.isfinite(trips))[0]
        raise DataError(
            f"trips is {trips[case, slot]} for case {table.case_name(case)}, alternative "
            f"{show(table.alternatives[grid.alternatives()[case, slot]])}. Fill in its columns."
        )
    weight = case_weights(table)
    return np.column_stack([weight, weight * (probability * trips).sum(axis=1)])
