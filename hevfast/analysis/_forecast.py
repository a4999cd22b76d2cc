"""A scenario beside the base, by sample enumeration: shares, a pivot on observed ones, and diversion."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, show
from hevfast.analysis._benchmarks import observed_amounts
from hevfast.analysis._mean_case import ratio
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights, product_index
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.data._edit import known_alternatives
from hevfast.data._table import Table
from hevfast.likelihood._values import finite_number

# Shares that were rounded for print may miss a sum of 1 by this much, and are then rescaled.
ROUNDING = 0.02
SHARES = ["base", "scenario", "change", "relative_change"]


def forecast(
    base: Predictor, scenario: Predictor, by: Any, pivot: Any, uncertainty: Uncertainty | None
) -> pd.DataFrame:
    """Both predictors have the same alternatives. `AppliedModel.forecast` describes the rest."""
    counts = base.counts(by), scenario.counts(by)
    groups = counts[0].index.union(counts[1].index, sort=False)
    observed = None if pivot is None else _observed(base, by, pivot, groups)
    parents = _parents(scenario, counts[0].to_numpy().any(axis=0))
    sizes = [frame.sum(axis=1).reindex(groups, fill_value=0).to_numpy()[:, None] for frame in counts]

    def compare(frames: Any) -> np.ndarray:
        before, after = (ratio(f.reindex(groups).to_numpy(), n) for f, n in zip(frames, sizes, strict=True))
        if observed is not None:
            before, after = observed, _pivoted(observed, before, after, parents, base.alternatives)
        return np.stack([before, after, after - before, ratio(after - before, before)], axis=2)

    index = product_index(groups if by else None, base.alternatives)
    if uncertainty is not None:
        return uncertainty.table(
            lambda x: compare([base.at(x).counts(by), scenario.at(x).counts(by)]),
            product_index(index, pd.Index(SHARES, name="quantity")),
        )
    values = compare(counts)
    table = pd.DataFrame(values.reshape(-1, len(SHARES)), index, SHARES)
    for position, name in enumerate(SHARES[:2]):
        table[f"{name}_count"] = (np.nan_to_num(values[:, :, position]) * sizes[position]).ravel()
    return table


def read_shares(shares: Any, alternatives: tuple[Any, ...], argument: str) -> np.ndarray:
    """A share for each alternative, and NaN for those that the mapping leaves out."""
    if not isinstance(shares, Mapping | pd.Series) or not len(shares):
        raise SpecificationError(f"{argument} must map alternatives to their shares, but is {shares!r}.")
    values = np.full(len(alternatives), np.nan)
    for label, share in shares.items():
        (known,) = known_alternatives([label], alternatives)
        values[alternatives.index(known)] = finite_number(share, label, argument)
        if not 0 <= share <= 1:
            raise SpecificationError(
                f"{argument} gives {share:g} for {show(label)}. A share lies from 0 to 1."
            )
    return values


def whole(shares: np.ndarray, argument: str) -> np.ndarray:
    """Shares that add up to 1, with 0 for NaN."""
    total = np.nansum(shares)
    if abs(total - 1) > ROUNDING:
        raise SpecificationError(f"The shares in {argument} add up to {total:g}, and must add up to 1.")
    return np.nan_to_num(shares) / total


def chosen_weights(table: Table, evaluator: Evaluator) -> np.ndarray:
    """For each case, how many choices of each alternative in the population it stands for."""
    if table.choices is None:
        raise DataError("The data has no choices, so it has no observed shares.")
    return observed_amounts(table).toarray()


def _observed(base: Predictor, by: Any, pivot: Any, groups: pd.Index) -> np.ndarray:
    alternatives = base.data.alternatives
    if isinstance(pivot, str) and pivot == "observed":
        counts = base.totals(chosen_weights, by).reindex(groups).to_numpy()
        return ratio(counts, counts.sum(axis=1, keepdims=True))
    if bool(by) != isinstance(pivot, pd.DataFrame) or isinstance(pivot, str):
        raise SpecificationError(
            'pivot takes "observed", or {alternative: share}; with by=, a frame with a row of shares for each group.'
        )
    if by and (lacking := [group for group in groups if group not in pivot.index]):
        raise SpecificationError(f"pivot has no row for {listing(lacking)}. Give each group its shares.")
    rows = [row for _, row in pivot.reindex(groups).iterrows()] if by else [pivot]
    return np.array([whole(read_shares(row, alternatives, "pivot"), "pivot") for row in rows])


def _parents(scenario: Predictor, in_base: np.ndarray) -> np.ndarray:
    """Each alternative's own position, or if it is new, that of the one that it is like."""
    alternatives, copies = scenario.data.alternatives, scenario.data._layout.copies
    parents = np.arange(len(alternatives))
    for j, label in enumerate(alternatives):
        if not in_base[j] and copies.get(label) in alternatives:
            parents[j] = parents[alternatives.index(copies[label])]
    return parents


def _pivoted(
    observed: np.ndarray, before: np.ndarray, after: np.ndarray, parents: np.ndarray, labels: pd.Index
) -> np.ndarray:
    """Observed shares times the model's growth in each, rescaled to add up to 1."""
    if (impossible := ((observed > 0) & (before == 0)).any(axis=0)).any():
        raise DataError(
            f"pivot gives a share to {listing(labels[impossible])}, which no case of the base has."
        )
    correction = np.where(before == 0, 1.0, ratio(observed, before))[:, parents]
    pivoted = after * correction
    return ratio(pivoted, pivoted.sum(axis=1, keepdims=True))


def diversion(base: Predictor, scenario: Predictor) -> pd.DataFrame:
    """Expected choices, by the base's alternative down and the scenario's across."""
    width = len(base.alternatives)
    flows = np.zeros((width, width))
    for _, before, after in paired(base, scenario, _weight_and_probabilities, counted=True):
        weight, before, after = before[:, :1], before[:, 1:], after[:, 1:]
        stay = np.minimum(before, after)
        lost, gained = before - stay, after - stay
        destinations = np.nan_to_num(ratio(gained, gained.sum(axis=1, keepdims=True)))
        flows += (weight * lost).T @ destinations + np.diag((weight * stay).sum(axis=0))
    return pd.DataFrame(flows, base.alternatives.rename("from"), base.alternatives.rename("to"))


def _weight_and_probabilities(table: Table, evaluator: Evaluator) -> np.ndarray:
    probability = evaluator(table).probability
    # Under the Laguerre rule they add up to 1 only roughly, and no choice may get lost on its way.
    return np.column_stack([case_weights(table), probability / probability.sum(axis=1, keepdims=True)])


def paired(
    base: Predictor, scenario: Predictor, function: Callable[..., np.ndarray], *args: Any, counted: bool
) -> Iterator[tuple[pd.Index, np.ndarray, np.ndarray]]:
    """Runs of cases with their rows of `function` in the base and in the scenario, however each is cut up.

    If `counted`, cases of frequency 0 are left out.
    """
    over = Predictor.map_counted if counted else Predictor.map
    others = over(scenario, _with_cases, function, args)
    labels, rows = pd.Index([]), np.empty((0, 0))
    for cases, values in over(base, _with_cases, function, args):
        while len(cases):
            if not len(labels):
                labels, rows = next(others, (labels, rows))
            count = min(len(cases), len(labels))
            if not count or not cases[:count].equals(labels[:count]):
                raise _other_cases()
            yield cases[:count], values[:count], rows[:count]
            cases, values, labels, rows = cases[count:], values[count:], labels[count:], rows[count:]
    if len(labels) or next(others, None) is not None:
        raise _other_cases()


def _with_cases(
    table: Table, evaluator: Evaluator, function: Callable[..., np.ndarray], args: tuple
) -> tuple[pd.Index, np.ndarray]:
    return table.cases, function(table, evaluator, *args)


def _other_cases() -> DataError:
    return DataError(
        "The scenario must have the base's cases, in the same order, since each is compared with itself. "
        "Make it from the base with assign() or add_alternative(), or pass its own base as data=."
    )
