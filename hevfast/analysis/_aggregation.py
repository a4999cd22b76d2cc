"""McFadden's (1977) aggregation: over market segments, into a class of trips, and by the average traveller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, show, suggest
from hevfast.analysis._mean_case import Means, ratio
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights, weighted_groups
from hevfast.data._edit import known_alternatives
from hevfast.data._store import label_column
from hevfast.data._table import Table
from hevfast.expressions import Expression
from hevfast.likelihood._values import finite_number
from hevfast.spec._variable import Reader, Variable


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
    totals = weighted_groups(predictor.totals(_weighted_trips, by, amounts))
    weight, total = totals[0], totals[1]
    if population is not None:
        if finite_number(population, "the population", "population") < 0:
            raise SpecificationError(f"population cannot be negative, but is {population:g}.")
        total = total * (population / weight.sum())
    return total.rename("demand") if by else float(total.iloc[0])


def _weighted_trips(
    table: Table, evaluator: Evaluator, amounts: Mapping[int | None, Expression]
) -> np.ndarray:
    probability = evaluator(table).probability
    if table.store.alt is not None:  # The model may see a new alternative under the label that it is like.
        table = replace(
            table, store=table.store.with_column(table.store.alt, label_column(table.alternatives))
        )
    grid = table.grid(slice(0, table.n_cases))
    read, trips = Reader(grid.values), np.zeros(grid.shape)
    for position, amount in amounts.items():
        slots = slice(None) if position is None else position
        trips[:, slots] = grid.full(read(Variable(amount.text, (amount,))))[:, slots]
    trips[~grid.mask()] = 0
    if not np.isfinite(trips).all():
        case, slot = np.argwhere(~np.isfinite(trips))[0]
        raise DataError(
            f"trips is {trips[case, slot]} for case {table.case_name(case)}, alternative "
            f"{show(table.alternatives[slot])}. Fill in its columns."
        )
    weight = case_weights(table)
    return np.column_stack([weight, weight * (probability * trips).sum(axis=1)])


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
