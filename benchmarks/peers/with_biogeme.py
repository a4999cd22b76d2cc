"""Biogeme, through SciPy's optimiser and with BHHH errors, so that it never computes a Hessian."""

from __future__ import annotations

from typing import Any

import pandas as pd
from biogeme import models, nests
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, Variable
from biogeme.parameters import Parameters
from biogeme.results_processing import EstimateVarianceCovariance
from stopwatch import attributes, serve

MODES = [0, 1, 2, 3, 4]
SETTINGS = {"optimization_algorithm": "scipy", "calculating_second_derivatives": "never"}
NO_FILES = dict.fromkeys(("generate_html", "generate_yaml", "save_iterations"), False)


def utility(mode: int, names: list[str], power: Any) -> Any:
    """With a `power`, the first attribute is transformed."""
    variables = [Variable(f"{name}_of_{mode}") for name in names]
    if power is not None:
        variables[0] = models.boxcox(variables[0], power)
    first, *rest = (
        Beta(f"beta_{name}", 0, None, None, 0) * x for name, x in zip(names, variables, strict=True)
    )
    return sum([*rest, Beta(f"constant_{mode}", 0, None, None, 0)] if mode else rest, first)


def log_probability(model: str, names: list[str]) -> Any:
    power = Beta("power", 1, -10, 10, 0) if model == "box-cox" else None
    utilities, choice = {mode: utility(mode, names, power) for mode in MODES}, Variable("mode")
    if power is not None:
        return models.loglogit(utilities, None, choice)
    first, second = (Beta(f"nest_{name}", 1, 1, 10, 0) for name in "ab")
    if model == "nested":
        pairs = (
            nests.OneNestForNestedLogit(first, [0, 1], "a"),
            nests.OneNestForNestedLogit(second, [2, 3], "b"),
        )
        return models.lognested(utilities, None, nests.NestsForNestedLogit(MODES, pairs), choice)
    share = Beta("share", 0.5, 0.001, 0.999, 0)
    layout = [
        (first, {0: 1, 1: 1, 2: share}, "a"),
        (second, {2: 1 - share, 3: 1}, "b"),
        (1.0, {4: 1}, "alone"),
    ]
    overlapping = tuple(nests.OneNestForCrossNestedLogit(*nest) for nest in layout)
    return models.logcnl(utilities, None, nests.NestsForCrossNestedLogit(MODES, overlapping), choice)


def estimate(frame: pd.DataFrame, model: str) -> tuple[float, Any]:
    names = attributes(frame)
    columns = {"mode": frame.alt.to_numpy()[frame.choice.to_numpy() == 1]}
    for name in names:
        by_mode = frame[name].to_numpy().reshape(-1, len(MODES)).T
        columns |= {f"{name}_of_{mode}": by_mode[mode] for mode in MODES}
    database = Database("simulated", pd.DataFrame(columns))
    estimator = BIOGEME(
        database, log_probability(model, names), parameters=Parameters(), **SETTINGS, **NO_FILES
    )
    estimator.model_name = model
    found = estimator.estimate()
    errors = [
        found.get_parameter_std_err(name, EstimateVarianceCovariance.BHHH) for name in found.get_beta_values()
    ]
    return found.final_log_likelihood, errors


if __name__ == "__main__":
    serve(estimate)
