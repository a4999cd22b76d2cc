"""Measures of fit: likelihood ratio indices, and McFadden's multiple correlation coefficient."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import DataError
from hevfast.analysis._benchmarks import benchmarks, observed_amounts, offers
from hevfast.analysis._predictor import Evaluator, Predictor
from hevfast.data._choice_data import ChoiceData
from hevfast.data._describe import has_choices
from hevfast.data._table import Table
from hevfast.likelihood._objective import Objective
from hevfast.spec._faults import without_missing


def check_observed(data: ChoiceData) -> None:
    if not all(data._parts.map(has_choices)):
        raise DataError(
            " ".join(["This needs the observed choices. Build the data with choice=.", *data._notes])
        )


def observed(predictor: Predictor) -> Predictor:
    """The predictor on the cases that a fit would use."""
    data = predictor.data
    check_observed(data)
    if data._layout.missing != "drop":
        return predictor
    complete = data._derive(without_missing, predictor.evaluator.structure.designs)
    return replace(predictor, data=complete._not_empty(None))


def log_likelihood(predictor: Predictor) -> tuple[float, float]:
    """The log-likelihood of the predictor's data, and its number of observations."""
    with Objective.on(predictor.evaluator.structure, predictor.data, None) as objective:
        return float(objective(predictor.evaluator.x, 0).value), objective.n_observations


def benchmark_figures(data: ChoiceData) -> dict[str, Any]:
    """`benchmarks` as plain JSON values."""
    found = benchmarks(data)
    return found._asdict() | {"odds": found.odds.tolist()}


def square_figures(predictor: Predictor, odds: list[float]) -> dict[str, float]:
    """The sums of squared residuals of the model, and of the constants-only model with these odds."""
    ss, ss_constants = np.sum(
        list(predictor.map_counted(_squared_residuals, np.array(odds))), axis=0
    ).tolist()
    return {"ss": ss, "ss_constants": ss_constants}


def explained(left: float, benchmark: float) -> float:
    """1 - left / benchmark; NaN if the benchmark leaves nothing to explain."""
    return 1 - left / benchmark if abs(benchmark) > 1e-9 else math.nan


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


def _squared_residuals(table: Table, evaluator: Evaluator, odds: np.ndarray) -> list[float]:
    """McFadden's (1977) equation 31, for the model and for constants only."""
    observed = observed_amounts(table).toarray()
    sizes = observed.sum(axis=1)
    counted = sizes > 0
    shares = observed[counted] / sizes[counted, None]
    constants = offers(table).toarray()[counted] * odds
    constants /= constants.sum(axis=1, keepdims=True)
    return [
        sizes[counted] @ np.square(shares - predicted).sum(axis=1)
        for predicted in (evaluator(table).probability[counted], constants)
    ]
