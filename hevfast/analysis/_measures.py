"""Measures of fit, and the two models that they are against: equal shares, and a logit with constants only.

Those two depend on the data through its distinct choice sets alone. So they take no design, and stay cheap with
thousands of alternatives, where a logit with a constant for each would not.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from hevfast._errors import DataError, SpecificationError, suggest
from hevfast.analysis._predictor import Evaluator, Predictor
from hevfast.data._choice_data import Sample
from hevfast.data._columns import along_rows
from hevfast.data._describe import has_choices
from hevfast.data._edit import chosen_totals
from hevfast.data._fingerprint import mix
from hevfast.data._parts import Parts
from hevfast.data._table import Table, counted_choices
from hevfast.likelihood._objective import Objective
from hevfast.optimize._linalg import run_solver
from hevfast.spec._checks import without_missing

# Where an alternative wins whenever it is offered, its constant has no finite optimum. This is as good.
_LARGEST_CONSTANT = 60.0

RULES = ("expected", "highest")
# Probabilities within this share of the highest tie with it.
_TIE = 1e-12


class Benchmarks(NamedTuple):
    """`odds` is exp(constant) for each alternative, and 0 for one that nobody chose."""

    ll_zero: float
    ll_constants: float
    odds: np.ndarray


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


def square_figures(predictor: Predictor, odds: list[float]) -> dict[str, float]:
    """The sums of squared residuals of the model, and of the constants-only model with these odds."""
    ss, ss_constants = predictor.in_slots().sum(_squared_residuals, np.array(odds)).tolist()
    return {"ss": ss, "ss_constants": ss_constants}


def plain_measures(llf: float, figures: dict[str, float]) -> dict[str, float]:
    """The measures that make no allowance for the number of parameters."""
    return {
        "llf": llf,
        "ll_zero": figures["ll_zero"],
        "ll_constants": figures["ll_constants"],
        "rho2_zero": explained(llf, figures["ll_zero"]),
        "rho2_constants": explained(llf, figures["ll_constants"]),
        "sum_of_squares": figures["ss"],
        "r2": explained(figures["ss"], figures["ss_constants"]),
    }


def adjusted_measures(
    llf: float, figures: dict[str, float], n_parameters: int, n_constants: int
) -> dict[str, float]:
    return {
        "rho2_zero_adjusted": explained(llf - n_parameters, figures["ll_zero"]),
        "rho2_constants_adjusted": explained(llf - (n_parameters - n_constants), figures["ll_constants"]),
    }


def explained(left: float, benchmark: float) -> float:
    """1 - left / benchmark; NaN if the benchmark leaves nothing to explain."""
    return 1 - left / benchmark if abs(benchmark) > 1e-9 else math.nan


def log_likelihood(predictor: Predictor) -> tuple[float, float]:
    """The log-likelihood of the predictor's data, and its number of observations."""
    with Objective.on(predictor.structure, predictor.data, None) as objective:
        return float(objective(predictor.evaluator.x, 0).value), objective.n_observations


def success_counts(predictor: Predictor, rule: str) -> pd.DataFrame:
    """Weighted choices, observed down and predicted across."""
    check_rule(rule)
    counts = observed(predictor).in_slots().sum(_success_counts, rule)
    labels = predictor.alternatives
    return pd.DataFrame(counts.toarray(), labels.rename("observed"), labels.rename("predicted"))


def check_rule(rule: str) -> None:
    if not isinstance(rule, str) or rule not in RULES:
        raise SpecificationError(f"There is no rule {rule!r}. {suggest(rule, RULES)}")


def observed(predictor: Predictor) -> Predictor:
    """The predictor on the cases that a fit would use."""
    data = predictor.data
    check_observed(data)
    if data.layout.missing != "drop":
        return predictor
    complete = data.derive(without_missing, predictor.structure.designs)
    return replace(predictor, data=complete.not_empty(None))


def check_observed(data: Sample) -> None:
    if not all(data.parts.map(has_choices)):
        raise DataError(
            " ".join(["This needs the observed choices. Build the data with choice=.", *data.notes])
        )


def observed_amounts(table: Table) -> sparse.csr_array:
    """Cases x alternatives: the choices that each case made, times their weights and its frequency."""
    choices = counted_choices(table)
    amounts = choices.tally() * (1 if choices.weights is None else choices.weights)
    cases, slots = np.nonzero(amounts)
    return sparse.csr_array(
        (amounts[cases, slots], (cases, choices.chosen[cases, slots])),
        (table.n_cases, len(table.alternatives)),
    )


def offers(table: Table) -> sparse.csr_array:
    """Cases x alternatives: 1 where available, or the exponential of the correction for sampling."""
    blocks = [sparse.csr_array((0, len(table.alternatives)))]
    for grid in table.scan():
        cells = np.nonzero(grid.mask())
        values = np.ones(len(cells[0])) if grid.offset is None else np.exp(grid.full(grid.offset)[cells])
        shape = (grid.shape[0], len(table.alternatives))
        blocks.append(sparse.csr_array((values, (cells[0], grid.alternatives()[cells])), shape))
    return sparse.vstack(blocks, format="csr")


def _is_corrected(table: Table) -> bool:
    return any(grid.offset is not None for grid in table.scan())


def _chosen_corrections(table: Table) -> float:
    if not _is_corrected(table):
        return 0.0
    corrections = offers(table)
    corrections.data = np.log(corrections.data)
    return float(observed_amounts(table).multiply(corrections).sum())


def _distinct_sets(table: Table) -> tuple[sparse.csr_array, np.ndarray]:
    """The `offers` of each distinct choice set, and the weight of the choices made from it."""
    keys = np.arange(table.n_cases, dtype=np.uint64)
    if not _is_corrected(table):
        hashes = mix(np.arange(len(table.alternatives), dtype=np.uint64))
        for grid in table.scan():
            keys[grid.span] = (hashes[grid.alternatives()] * grid.mask()).sum(axis=1, dtype=np.uint64)
    codes, distinct = pd.factorize(keys)
    members = np.empty(len(distinct), np.intp)
    members[codes] = np.arange(table.n_cases)
    weight = np.bincount(codes, observed_amounts(table).sum(axis=1), len(distinct))
    return offers(table.take(members[weight > 0])), weight[weight > 0]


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
        return totals[0] - shares @ np.log(odds[seen]), (totals[1:][seen] - shares) * units

    found = run_solver(
        optimize.minimize,
        loss,
        np.zeros(len(shares)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-_LARGEST_CONSTANT / units, _LARGEST_CONSTANT / units),
        options={"ftol": 1e-16, "gtol": 1e-10, "maxcor": 30},
    )
    if found is None:
        return np.nan, odds_at(np.zeros(len(shares)))
    return -found.fun * total, odds_at(found.x)


def _logit_totals(sets: Parts, odds: np.ndarray) -> np.ndarray:
    """The weighted sum of the logsums, then the predicted total of each alternative."""
    return np.sum(list(sets.map(_logit_totals_of_part, odds)), axis=0)


def _logit_totals_of_part(part: tuple[sparse.csr_array, np.ndarray], odds: np.ndarray) -> np.ndarray:
    sets, weight = part
    denominators = sets @ odds
    return np.append(weight @ np.log(denominators), odds * (sets.T @ (weight / denominators)))


def _squared_residuals(table: Table, evaluator: Evaluator, odds: np.ndarray) -> np.ndarray:
    """McFadden's (1977) equation 31, for the model and for constants only."""
    grid, choices = table.grid(slice(0, table.n_cases), compact=True), counted_choices(table)
    amounts = choices.tally() if choices.weights is None else choices.tally() * choices.weights
    sizes, slots = amounts.sum(axis=1), choices.chosen
    if grid.codes is not None:
        slots = np.column_stack(
            [(grid.mask() & (grid.codes == own[:, None])).argmax(axis=1) for own in slots.T]
        )
    constants = odds[grid.cells.alternatives(grid.shape[1])] * (
        True if grid.available is None else grid.available
    )
    if grid.offset is not None:
        constants = constants * np.exp(np.where(grid.mask(), grid.offset, 0.0))
    totals = np.einsum("nj->n", constants)[:, None]
    # The square of observed less predicted shares, multiplied out, needs no matrix of the observed ones.
    own = (np.einsum("nr,nr->n", amounts, amounts) / np.where(sizes > 0, sizes, 1)).sum()

    def squares(shares: np.ndarray) -> float:
        picked = shares[0, slots] if len(shares) == 1 else along_rows(shares, slots)
        return own - 2 * (amounts * picked).sum() + (sizes * np.einsum("nj,nj->n", shares, shares)).sum()

    predictions = evaluator(table).probability, constants / np.where(totals > 0, totals, 1)
    return np.maximum([squares(shares) for shares in predictions], 0.0)


def _success_counts(table: Table, evaluator: Evaluator, rule: str) -> sparse.csr_array:
    predicted, grid = evaluator(table).probability, table.grid(slice(0, table.n_cases), compact=True)
    if rule == "highest":
        best = predicted >= predicted.max(axis=1, keepdims=True) * (1 - _TIE)
        predicted = best / best.sum(axis=1, keepdims=True)
    if grid.codes is not None:
        starts = np.arange(0, predicted.size + 1, grid.shape[1])
        shape = table.n_cases, len(table.alternatives)
        predicted = sparse.csr_array((predicted.ravel(), grid.codes.ravel(), starts), shape)
    return sparse.csr_array(observed_amounts(table).T @ predicted)
