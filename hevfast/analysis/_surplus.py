"""The change in consumer surplus: that in the logsum, over the marginal utility of money."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, show
from hevfast.analysis._elasticities import check_place
from hevfast.analysis._forecast import paired
from hevfast.analysis._marginal_utility import MarginalUtility, class_coefficients, marginal_utility
from hevfast.analysis._mean_case import ratio
from hevfast.analysis._predictor import (
    Evaluator,
    Predictor,
    case_weights,
    product_index,
    weighted_groups,
)
from hevfast.analysis._random_tastes import inverse_has_mean, random_coefficients, taste_draws
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.data._table import Table
from hevfast.likelihood._classes import ClassStructure
from hevfast.likelihood._single import predict_block

# The draws over which surplus is averaged when the marginal utility of money is itself random.
SURPLUS_DRAWS = 1 << 11


def consumer_surplus(
    base: Predictor, scenario: Predictor, cost: str, at: str | None, by: Any, uncertainty: Uncertainty | None
) -> pd.Series | pd.DataFrame:
    """`AppliedModel.consumer_surplus` describes the arguments."""
    check_place(at, by)
    if at == "mean":
        raise SpecificationError('Surplus is summed over the cases, or given for each with at="cases".')
    money, before = marginal_utility(cost, base.structure, base, None)
    _, after = marginal_utility(cost, base.structure, scenario, None)
    assert before is not None
    assert after is not None

    def by_case(x: np.ndarray) -> np.ndarray:
        return np.concatenate(list(_gains(before.at(x), after.at(x), money, counted=False)))

    x = base.evaluator.x
    if at == "cases":
        if uncertainty is not None:
            return uncertainty.table(by_case, base.data.cases)
        return pd.Series(by_case(x), base.data.cases, name="surplus")

    for _ in _gains(before, after, money, counted=True):
        pass  # Once each case is known to match, base and scenario can be summed apart.
    weights = weighted_groups(base.totals(_weights, by))
    if (
        not scenario.totals(_weights, by)
        .reindex(weights.index)
        .sub(weights)
        .abs()
        .le(1e-9 * weights)
        .all(axis=None)
    ):
        raise SpecificationError(
            "The scenario changes the cases' weights or groups, so surplus cannot be compared."
        )

    def summed(x: np.ndarray) -> np.ndarray:
        first, second = (
            p.at(x).totals(_weighted_surplus, by, money).reindex(weights.index) for p in (before, after)
        )
        total = (second - first).to_numpy()
        return np.hstack([ratio(total, weights.to_numpy()), total])

    quantities = pd.Index(["mean", "total"], name="surplus")
    if uncertainty is not None:
        return uncertainty.table(summed, product_index(weights.index if by else None, quantities))
    table = pd.DataFrame(summed(x), weights.index, quantities)
    return table if by else table.iloc[0].rename(None)


def _gains(
    base: Predictor, scenario: Predictor, money: MarginalUtility, counted: bool
) -> Iterator[np.ndarray]:
    for cases, before, after in paired(base, scenario, _surplus, money, counted=counted):
        differs = ~np.isclose(before[:, 1:], after[:, 1:], rtol=1e-9, atol=0).all(axis=1)
        if differs.any():
            raise SpecificationError(
                f"The scenario changes the marginal utility of {money.name!r}, or class membership, for case "
                f"{show(cases[differs.argmax()])}. Its logsums are then in other units than the base's. "
                "Change only the alternatives."
            )
        yield after[:, 0] - before[:, 0]


def _weights(table: Table, evaluator: Evaluator) -> np.ndarray:
    return case_weights(table)[:, None]


def _weighted_surplus(table: Table, evaluator: Evaluator, money: MarginalUtility) -> np.ndarray:
    return _surplus(table, evaluator, money)[:, :1] * _weights(table, evaluator)


def _surplus(table: Table, evaluator: Evaluator, money: MarginalUtility) -> np.ndarray:
    """Each case's surplus, up to a constant, and then the figures that must hold still for that to cancel."""
    structure = evaluator.structure
    x, loadings = evaluator.x, _case_loadings(table, money)
    if set(money.coefficients) & set(random_coefficients(structure)):
        return np.column_stack([_under_random_money(table, evaluator, money, loadings), loadings])
    if not isinstance(structure, ClassStructure):
        membership, logsums = np.ones((table.n_cases, 1)), evaluator(table).logsum[:, None]
    else:
        membership, _, predictions = structure.predict_by_class(table, x, None)
        logsums = np.column_stack([prediction.logsum for prediction in predictions])
    slopes = _negative(loadings @ money.tastes(class_coefficients(structure, x)).T, table, money)
    return np.column_stack([(membership * logsums / -slopes).sum(axis=1), loadings, membership])


def _under_random_money(
    table: Table, evaluator: Evaluator, money: MarginalUtility, loadings: np.ndarray
) -> np.ndarray:
    structure = evaluator.structure
    draws = taste_draws(structure, evaluator.x, SURPLUS_DRAWS)
    tastes = money.tastes(draws)
    if not inverse_has_mean(structure, money.coefficients, tastes @ loadings[0]):
        raise SpecificationError(
            f"The random coefficient of {money.name!r} reaches 0, so the mean of surplus is not finite. "
            "Make it fixed, or give it a distribution that keeps one sign, such as the negative lognormal."
        )
    block = structure.kernel.block(table, None)
    total = np.zeros(table.n_cases)
    for coefficients, taste in zip(draws, tastes, strict=True):
        logsum = predict_block(block, coefficients, None, table.n_cases, None).logsum
        total -= logsum / _negative(loadings @ taste, table, money)
    return total / len(draws)


def _case_loadings(table: Table, money: MarginalUtility) -> np.ndarray:
    """Those that a case's alternatives share. One whose utility lacks the variable, as a free one may, has no say."""
    loadings = money.of_cases(table)
    loadings[~np.nan_to_num(loadings).any(axis=2)] = np.nan
    highest, lowest = np.fmax.reduce(loadings, axis=1), np.fmin.reduce(loadings, axis=1)
    differs = ~np.all(np.isclose(highest, lowest, rtol=1e-9, atol=0), axis=1)
    if differs.any():
        raise SpecificationError(
            f"{money.name!r} has no single marginal utility in case {table.case_name(int(differs.argmax()))}: it "
            "is missing, or differs between the alternatives. Name the coefficient that stands for money, or "
            "compare logsums() in units of utility."
        )
    return highest


def _negative(slopes: np.ndarray, table: Table, money: MarginalUtility) -> np.ndarray:
    wrong = (slopes >= 0).reshape(table.n_cases, -1).any(axis=1)
    if wrong.any():
        raise SpecificationError(
            f"Utility does not fall with {money.name!r} for case {table.case_name(int(wrong.argmax()))}, or for one "
            "of its classes, so it cannot turn utility into money. Name a cost, and check its coefficient's sign."
        )
    return slopes
