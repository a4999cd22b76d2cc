"""The two models that measures of fit are against: equal shares, and a logit with constants only.

They depend on the data through its distinct choice sets alone. So they take no design, and stay cheap with
thousands of alternatives, where a logit with a constant for each would not.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from hevfast._native._rows import logit_totals
from hevfast.data._choice_data import Sample
from hevfast.data._edit import chosen_totals
from hevfast.data._fingerprint import mix, set_hashes
from hevfast.data._parts import Parts
from hevfast.data._sets import starts_of
from hevfast.data._table import Grid, Table, chosen_amounts, counted_choices
from hevfast.optimize._linalg import run_solver

# Where an alternative wins whenever it is offered, its constant has no finite optimum. This is as good.
_LARGEST_CONSTANT = 60.0
# The search ends at this slope, in units in which the Hessian is near the identity.
_LEVEL = 1e-10
# Scaling the odds takes more steps than L-BFGS-B, but for few cells far less time than importing that.
_MOST_SCALINGS, _MOST_SCALED_CELLS = 200, 1 << 20


class Benchmarks(NamedTuple):
    """`odds` is exp(constant) for each alternative, and 0 for one that nobody chose."""

    ll_zero: float
    ll_constants: float
    odds: np.ndarray


class Offers(NamedTuple):
    """Choice sets as lists. A factor is 1, or the exponential of the correction for sampling."""

    starts: np.ndarray
    alternatives: np.ndarray
    factors: np.ndarray

    @property
    def cases(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


def benchmarks(data: Sample) -> Benchmarks:
    chosen = np.sum(list(data.parts.map(chosen_totals)), axis=0)
    correction = sum(data.parts.map(_chosen_corrections))
    sets = data.parts.keep(_distinct_sets)
    try:
        ll_zero = correction - _logit_totals(sets, np.ones(len(chosen)))[0]
        ll_constants, odds = _fit_constants(sets, chosen)
    finally:
        sets.close()
    return Benchmarks(float(ll_zero), float(correction + ll_constants), odds)


def benchmark_figures(data: Sample) -> dict[str, Any]:
    """`benchmarks` as plain JSON values."""
    found = benchmarks(data)
    return found._asdict() | {"odds": found.odds.tolist()}


def offers(table: Table) -> Offers:
    alternatives, factors = [np.zeros(0, np.int32)], [np.zeros(0)]
    for grid in table.scan():
        mask = grid.mask()
        alternatives.append(grid.alternatives()[mask].astype(np.int32, copy=False))
        factors.append(np.exp(_corrections(grid)[mask]))
    return Offers(starts_of(table.sets.sizes), np.concatenate(alternatives), np.concatenate(factors))


def _corrections(grid: Grid) -> np.ndarray:
    return grid.full(np.zeros((1, 1)) if grid.offset is None else grid.offset)


def _is_corrected(table: Table) -> bool:
    return table.sets.own_block(slice(0, 1)).offset is not None


def _chosen_corrections(table: Table) -> float:
    if not _is_corrected(table):
        return 0.0
    chosen, amounts, total = counted_choices(table).chosen, chosen_amounts(table), 0.0
    for grid in table.scan():
        for picked, amount in zip(chosen[grid.span].T, amounts[grid.span].T, strict=True):
            is_picked = grid.mask() & (grid.alternatives() == picked[:, None])
            total += float((amount * np.where(is_picked, _corrections(grid), 0.0).sum(axis=1)).sum())
    return total


def _distinct_sets(table: Table) -> tuple[Offers, np.ndarray]:
    """Each distinct choice set, and the weight of the choices made from it."""
    weight = np.einsum("nr->n", chosen_amounts(table))
    members = np.arange(table.n_cases)
    if not _is_corrected(table):
        keys = set_hashes(table, mix(np.arange(len(table.alternatives), dtype=np.uint64)))
        if len(keys) == 1:
            members, weight = members[:1], weight.sum(keepdims=True)
        else:
            codes, distinct = pd.factorize(keys)
            members, weight = np.empty(len(distinct), np.intp), np.bincount(codes, weight, len(distinct))
            members[codes] = np.arange(table.n_cases)
    return offers(table.take(members[weight > 0])), weight[weight > 0].astype(np.float64)


def _fit_constants(sets: Parts, chosen: np.ndarray) -> tuple[float, np.ndarray]:
    """Starts at the observed shares, which are the answer if every case has every alternative."""
    seen, total = chosen > 0, chosen.sum()
    shares = chosen[seen] / total
    # In these units the Hessian is near the identity, however rare an alternative is.
    units = 1 / np.sqrt(shares)

    def odds_at(steps: np.ndarray) -> np.ndarray:
        odds = np.zeros(len(chosen))
        odds[seen] = shares * np.exp(steps * units)
        return odds

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        odds = odds_at(steps)
        totals = _logit_totals(sets, odds) / total
        return totals[0] - (shares * np.log(odds[seen])).sum(), (totals[1:][seen] - shares) * units

    steps = np.zeros(len(shares))
    n_cells = sum(sets.map(_count_cells)) + len(chosen)
    for _ in range(min(_MOST_SCALINGS, 1 + _MOST_SCALED_CELLS // n_cells)):
        value, slopes = loss(steps)
        if np.abs(slopes).max() <= _LEVEL:
            return -value * total, odds_at(steps)
        steps -= np.log1p(slopes * units) / units  # the odds times observed over predicted
    found = run_solver(
        scipy.optimize.minimize,
        loss,
        np.zeros(len(shares)),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(-_LARGEST_CONSTANT / units, _LARGEST_CONSTANT / units),
        options={"ftol": 1e-16, "gtol": _LEVEL, "maxcor": 30},
    )
    if found is None:
        return np.nan, odds_at(np.zeros(len(shares)))
    return -found.fun * total, odds_at(found.x)


def _count_cells(part: tuple[Offers, np.ndarray]) -> int:
    return len(part[0].alternatives)


def _logit_totals(sets: Parts, odds: np.ndarray) -> np.ndarray:
    """The weighted sum of the logsums, then the predicted total of each alternative."""
    return np.sum(list(sets.map(_logit_totals_of_part, odds)), axis=0)


def _logit_totals_of_part(part: tuple[Offers, np.ndarray], odds: np.ndarray) -> np.ndarray:
    return logit_totals(*part[0], part[1], odds)
