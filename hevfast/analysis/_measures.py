"""Measures of fit, and the observed choices that they compare predictions with."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from hevfast._errors import DataError, SpecificationError, suggest
from hevfast.analysis._predictor import Evaluator, Predictor
from hevfast.data._choice_data import Sample
from hevfast.data._columns import along_rows
from hevfast.data._describe import has_choices
from hevfast.data._table import Table, chosen_amounts, counted_choices
from hevfast.likelihood._objective import Objective
from hevfast.spec._checks import without_missing

RULES = ("expected", "highest")
# Probabilities within this share of the highest tie with it.
_TIE = 1e-12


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


def observed_amounts(table: Table) -> scipy.sparse.csr_array:
    """Cases x alternatives: the choices that each case made, times their weights and its frequency."""
    choices, amounts = counted_choices(table), chosen_amounts(table)
    cases, slots = np.nonzero(amounts)
    return scipy.sparse.csr_array(
        (amounts[cases, slots], (cases, choices.chosen[cases, slots])),
        (table.n_cases, len(table.alternatives)),
    )


def _squared_residuals(table: Table, evaluator: Evaluator, odds: np.ndarray) -> np.ndarray:
    """McFadden's (1977) equation 31, for the model and for constants only."""
    grid, choices = table.grid(slice(0, table.n_cases), compact=True), counted_choices(table)
    amounts = chosen_amounts(table)
    sizes, slots = np.einsum("nr->n", amounts), choices.chosen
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


def _success_counts(table: Table, evaluator: Evaluator, rule: str) -> scipy.sparse.csr_array:
    predicted, grid = evaluator(table).probability, table.grid(slice(0, table.n_cases), compact=True)
    if rule == "highest":
        best = predicted >= predicted.max(axis=1, keepdims=True) * (1 - _TIE)
        predicted = best / best.sum(axis=1, keepdims=True)
    if grid.codes is not None:
        starts = np.arange(0, predicted.size + 1, grid.shape[1])
        shape = table.n_cases, len(table.alternatives)
        predicted = scipy.sparse.csr_array((predicted.ravel(), grid.codes.ravel(), starts), shape)
    return scipy.sparse.csr_array(observed_amounts(table).T @ predicted)
