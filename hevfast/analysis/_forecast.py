"""Shares by sample enumeration: a scenario beside the base, a pivot, diversion, and calibration to targets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, show
from hevfast.analysis._duals import constant_like, product, quotient, ratio
from hevfast.analysis._measures import observed_amounts
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights, product_index
from hevfast.analysis._uncertainty import Propagate, Uncertainty, finished
from hevfast.data._edit import known_alternatives
from hevfast.data._table import Table
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import finite_number
from hevfast.optimize._linalg import pinv
from hevfast.spec._design import EVERY
from hevfast.spec._variable import constant_value

# Shares that were rounded for print may miss a sum of 1 by this much, and are then rescaled.
_ROUNDING = 0.02
_QUANTITIES = ["base", "scenario", "change", "relative_change"]
# The largest error that calibration leaves in the logarithm of a share.
_TOLERANCE = 1e-9


def forecast(
    base: Predictor, scenario: Predictor, by: Any, pivot: Any, uncertainty: Uncertainty | None
) -> pd.DataFrame:
    """Both predictors have the same alternatives. `AppliedModel.forecast` describes the rest."""
    counts = base.counts(by), scenario.counts(by)
    groups = counts[0].index.union(counts[1].index, sort=False)
    observed = None if pivot is None else _pivot_shares(base, by, pivot, groups)
    originals = _originals(scenario, counts[0].to_numpy().any(axis=0))
    sizes = [frame.sum(axis=1).reindex(groups, fill_value=0).to_numpy()[:, None] for frame in counts]

    def compare(*both: tuple[pd.Index, np.ndarray]) -> np.ndarray:
        """From each side's groups and their counts, which are (points, groups, alternatives, 1 + derivatives)."""
        before, after = (
            ratio(sums[:, own.get_indexer(groups)], n[..., None])
            for (own, sums), n in zip(both, sizes, strict=True)
        )
        if observed is not None:
            start = constant_like(observed, before)
            before, after = start, _pivoted(start, before, after, originals, base.alternatives)
        return np.stack([before, after, after - before, quotient(after - before, before)], axis=3)

    def statistic(points: np.ndarray, propagate: Propagate | None) -> np.ndarray:
        sides = (side.choices(points, propagate is not None, by) for side in (base, scenario))
        return finished(compare(*((own, sums[:, :, :, 0, 1:].sum(axis=2)) for own, sums in sides)), propagate)

    index = product_index(groups if by else None, base.alternatives)
    if uncertainty is not None:
        return uncertainty.table(statistic, product_index(index, pd.Index(_QUANTITIES, name="quantity")))
    values = compare(*((frame.index, frame.to_numpy()[None, :, :, None]) for frame in counts))[0, ..., 0]
    table = pd.DataFrame(values.reshape(-1, len(_QUANTITIES)), index, _QUANTITIES)
    for position, name in enumerate(_QUANTITIES[:2]):
        table[f"{name}_count"] = (np.nan_to_num(values[:, :, position]) * sizes[position]).ravel()
    return table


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


def calibrate(predictor: Predictor, shares: Any) -> np.ndarray:
    """The parameters with new constants. Alternatives without a target keep their utilities, among themselves."""
    from scipy.optimize import root

    labels, x = predictor.alternatives, predictor.evaluator.x
    target = _read_shares(shares, predictor.data.alternatives, "shares")
    offered = predictor.shares().to_numpy() > 0
    if (absent := ~offered & (target > 0)).any():
        raise DataError(f"No case has {listing(labels[absent])}, so no constant can give it a share.")
    if (empty := offered & (target == 0)).any():
        raise SpecificationError(
            f"No constant gives {listing(labels[empty])} a share of 0. Remove it with data.drop_alternatives()."
        )
    moved = offered & ~np.isnan(target)
    if (moved == offered).all():
        target = _normalized(target, "shares")
        moved[target.argmax()] = False
    rest = 1 - target[moved].sum()
    if rest <= 0:
        raise SpecificationError(
            f"The shares leave nothing for {listing(labels[offered & ~moved])}. Lower them."
        )
    if not moved.any():
        return x
    directions = _constant_shifts(predictor.structure, offered, moved)

    def gap(shift: np.ndarray) -> np.ndarray:
        """In log odds against the rest, where a logit's Jacobian is near the identity."""
        now = np.maximum(predictor.at(x + shift @ directions).shares().to_numpy(), 1e-300)
        return np.log(now[moved] / now[~moved].sum()) - np.log(target[moved] / rest)

    found = root(
        gap, np.zeros(len(directions)), method="hybr", options={"xtol": 1e-13, "factor": 1.0, "eps": 1e-12}
    )
    if not np.abs(found.fun).max() < _TOLERANCE:
        reached = predictor.at(x + found.x @ directions).shares()[moved]
        ended = ", ".join(f"{share:.4g} for {show(label)}" for label, share in reached.head(8).items())
        raise DataError(
            f"No constants give these shares; the search ended at {ended}. A share can neither pass that of "
            "the cases that have the alternative, nor fall below that of the cases that have no other."
        )
    return x + found.x @ directions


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


def chosen_weights(table: Table, evaluator: Evaluator) -> np.ndarray:
    """For each case, how many choices of each alternative in the population it stands for."""
    if table.choices is None:
        raise DataError("The data has no choices, so it has no observed shares.")
    return observed_amounts(table).toarray()


def _pivot_shares(base: Predictor, by: Any, pivot: Any, groups: pd.Index) -> np.ndarray:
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
    return np.array([_normalized(_read_shares(row, alternatives, "pivot"), "pivot") for row in rows])


def _originals(scenario: Predictor, in_base: np.ndarray) -> np.ndarray:
    """Each alternative's own position, or if it is new, that of the one that it is like."""
    alternatives, copies = scenario.data.alternatives, scenario.data.layout.copies
    originals = np.arange(len(alternatives))
    for j, label in enumerate(alternatives):
        if not in_base[j] and copies.get(label) in alternatives:
            originals[j] = originals[alternatives.index(copies[label])]
    return originals


def _pivoted(
    observed: np.ndarray, before: np.ndarray, after: np.ndarray, originals: np.ndarray, labels: pd.Index
) -> np.ndarray:
    """Observed shares times the model's growth in each, rescaled to add up to 1."""
    if (impossible := ((observed[..., 0] > 0) & (before[..., 0] == 0)).any(axis=(0, 1))).any():
        raise DataError(
            f"pivot gives a share to {listing(labels[impossible])}, which no case of the base has."
        )
    correction = np.where(before[..., :1] == 0, constant_like(np.ones(1), before), quotient(observed, before))
    pivoted = product(after, correction[:, :, originals])
    return quotient(pivoted, pivoted.sum(axis=2, keepdims=True))


def _weight_and_probabilities(table: Table, evaluator: Evaluator) -> np.ndarray:
    probability = table.widened(evaluator(table).probability)
    # Under the Laguerre rule they add up to 1 only roughly, and no choice may get lost on its way.
    return np.column_stack([case_weights(table), probability / probability.sum(axis=1, keepdims=True)])


def _constant_shifts(structure: Structure, offered: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """For each moved alternative, the change of parameters that raises its utility by 1 against all others."""
    design = structure.kernel.design
    constants = [k for k, parameter in enumerate(design.parameters) if parameter.role == "constant"]
    effects = np.zeros((len(offered), len(constants)))
    for k, index, variable in design.entries:
        if k in constants and index != EVERY:
            effects[index, constants.index(k)] += constant_value(variable)
    # A shift that all alternatives share is free, since it changes nothing.
    effects = (effects - effects[offered].mean(axis=0))[offered]
    wanted = (np.eye(len(offered))[:, moved] - 1 / offered.sum())[offered]
    shifts = pinv(effects) @ wanted
    lacking = np.abs(effects @ shifts - wanted).max(axis=0) > 1e-9
    if lacking.any():
        labels = [design.alternatives[j] for j in np.flatnonzero(moved)[lacking]]
        raise SpecificationError(
            f"The model has no constants that move {listing(labels)} alone. Give all alternatives but one a constant."
        )
    directions = np.zeros((shifts.shape[1], len(structure.parameters)))
    for copy in structure.copies:
        directions[:, copy[constants]] = np.where(np.abs(shifts) < 1e-12, 0.0, shifts).T
    return directions


def _read_shares(shares: Any, alternatives: tuple[Any, ...], argument: str) -> np.ndarray:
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


def _normalized(shares: np.ndarray, argument: str) -> np.ndarray:
    """Shares that add up to 1, with 0 for NaN."""
    total = np.nansum(shares)
    if abs(total - 1) > _ROUNDING:
        raise SpecificationError(f"The shares in {argument} add up to {total:g}, and must add up to 1.")
    return np.nan_to_num(shares) / total


def _with_cases(
    table: Table, evaluator: Evaluator, function: Callable[..., np.ndarray], args: tuple
) -> tuple[pd.Index, np.ndarray]:
    return table.cases, function(table, evaluator, *args)


def _other_cases() -> DataError:
    return DataError(
        "The scenario must have the base's cases, in the same order, since each is compared with itself. "
        "Make it from the base with assign() or add_alternative(), or pass its own base as data=."
    )
