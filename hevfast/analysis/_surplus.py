"""The change in consumer surplus: that in the logsum, over the marginal utility of money."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, show, warn
from hevfast.analysis._aggregation import ratio
from hevfast.analysis._elasticities import check_place
from hevfast.analysis._forecast import paired
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights, product_index, weighted_groups
from hevfast.analysis._random_tastes import LinearForm, Tastes
from hevfast.analysis._uncertainty import Statistic, Uncertainty
from hevfast.analysis._wtp import MarginalUtility, denominator_doubts, distances_from_zero, marginal_utility
from hevfast.data._table import Table
from hevfast.likelihood._blocks import predict_block
from hevfast.likelihood._mixing import LOCATION_FAMILIES

# By the number of random coefficients, the points in each shifted copy of the rule that averages surplus.
_SURPLUS_POINTS = (1, 128, 1024, 2048)
# At this deviation of its logarithm, a lognormal's mean is 10^8 times its median.
_WIDEST_LOGNORMAL = 6


def consumer_surplus(
    base: Predictor,
    scenario: Predictor,
    cost: str,
    at: str | None,
    by: Any,
    uncertainty: Uncertainty | None,
    precision: Uncertainty | None = None,
) -> pd.Series | pd.DataFrame:
    """`AppliedModel.consumer_surplus` describes the arguments, and `Ratio.table` the `precision`."""
    check_place(at, by)
    if at == "mean":
        raise SpecificationError('Surplus is summed over the cases, or given for each with at="cases".')
    money, before = marginal_utility(cost, base.structure, base, None)
    _, after = marginal_utility(cost, base.structure, scenario, None)
    assert before is not None
    assert after is not None

    def by_case(x: np.ndarray) -> np.ndarray:
        return np.concatenate(list(_gains(before.at(x), after.at(x), money, counted=False)))

    x, precision = base.evaluator.x, uncertainty or precision

    def check_denominator() -> bool:
        """Warn if money's marginal utility may be 0, and tell whether that spoils the error."""
        if precision is None:
            return False
        distances = np.concatenate(list(before.map_counted(_distances, money, precision)))
        warn(*denominator_doubts(money, "surplus", distances, precision))
        return bool(precision.may_cross(distances).any())

    if at == "cases":
        if uncertainty is not None:
            return _with_errors(by_case, base.data.cases, uncertainty, check_denominator())
        check_denominator()
        return pd.Series(by_case(x), base.data.cases, name="surplus")

    for _ in _gains(before, after, money, counted=True):
        pass  # Once each case is known to match, base and scenario can be summed apart.
    weights = weighted_groups(base.totals(_weights, by))
    gaps = scenario.totals(_weights, by).reindex(weights.index) - weights
    if not gaps.abs().le(1e-9 * weights).all(axis=None):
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
        index = product_index(weights.index if by else None, quantities)
        return _with_errors(summed, index, uncertainty, check_denominator())
    check_denominator()
    table = pd.DataFrame(summed(x), weights.index, quantities)
    return table if by else table.iloc[0].rename(None)


def _with_errors(
    statistic: Statistic, index: pd.Index, uncertainty: Uncertainty, unsteady: bool
) -> pd.DataFrame:
    def where_it_exists(x: np.ndarray) -> np.ndarray:
        try:
            return statistic(x)
        except SpecificationError:
            if np.array_equal(x, uncertainty.x):
                raise
            return np.full(len(index), np.nan)

    table = uncertainty.table(where_it_exists, index)
    return table.assign(std_error=np.nan) if unsteady else table


def _distances(
    table: Table, evaluator: Evaluator, money: MarginalUtility, precision: Uncertainty
) -> np.ndarray:
    """The least and the greatest of the cases' `distances_from_zero`, for each class."""
    distances = distances_from_zero(money, _case_loadings(table, money), precision)
    return np.array([distances.min(axis=0), distances.max(axis=0)])


def _gains(
    base: Predictor, scenario: Predictor, money: MarginalUtility, counted: bool
) -> Iterator[np.ndarray]:
    for cases, before, after in paired(base, scenario, _surplus, money, counted=counted):
        differs = ~np.isclose(before[:, 2:], after[:, 2:], rtol=1e-9, atol=0).all(axis=1)
        if differs.any():
            raise SpecificationError(
                f"The scenario changes the marginal utility of {money.name!r}, or class membership, for case "
                f"{show(cases[differs.argmax()])}. Its logsums are then in other units than the base's. "
                "Change only the alternatives."
            )
        if not np.allclose(before[:, 1], after[:, 1], rtol=1e-10, atol=1e-10):
            raise SpecificationError(
                f"The uniform coefficient of {money.name!r} reaches 0, and the scenario changes more than that "
                "cost, so the mean of surplus is infinite. Make the coefficient fixed, triangular or negative "
                "lognormal, or compare logsums() in units of utility."
            )
        yield after[:, 0] - before[:, 0]


def _weights(table: Table, evaluator: Evaluator) -> np.ndarray:
    return case_weights(table)[:, None]


def _weighted_surplus(table: Table, evaluator: Evaluator, money: MarginalUtility) -> np.ndarray:
    return _surplus(table, evaluator, money)[:, :1] * _weights(table, evaluator)


def _surplus(table: Table, evaluator: Evaluator, money: MarginalUtility) -> np.ndarray:
    """Each case's surplus up to a constant, `_logsums_at_zero`, and what must hold still for that to cancel."""
    structure = evaluator.structure
    x, loadings = evaluator.x, _case_loadings(table, money)
    # The model's own draws serve unless they would divide, or miss a lognormal's tail.
    if any(
        k in money.coefficients or distribution not in LOCATION_FAMILIES
        for k, distribution in structure.random_coefficients.items()
    ):
        return np.column_stack([_over_tastes(table, evaluator, money, loadings), loadings])
    membership, _, predictions = structure.predict_by_class(table, x, None, None, evaluator.conditional)
    logsums = np.column_stack([prediction.logsum for prediction in predictions])
    slopes = money.values(loadings, structure.coefficients(x))
    _check_negative(slopes, table, money)
    surplus = (membership * logsums / -slopes).sum(axis=1)
    return np.column_stack([surplus, np.zeros_like(surplus), loadings, membership])


def _over_tastes(
    table: Table, evaluator: Evaluator, money: MarginalUtility, loadings: np.ndarray
) -> np.ndarray:
    """(cases, 2): the mean of logsum / marginal utility, and `_logsums_at_zero`."""
    structure = evaluator.structure
    tastes = Tastes.of(structure, evaluator.x)
    slopes = tastes.linear_form(money.coefficients, loadings)
    sign, order = tastes.support(slopes)
    if not sign.all():
        raise SpecificationError(
            f"The random coefficient of {money.name!r} reaches 0 and passes it, so surplus has no mean. "
            "Make it fixed, or give it a distribution that keeps one sign, such as the negative lognormal."
        )
    _check_negative(sign, table, money)
    if (tastes.covariance.diagonal()[tastes.lognormal] > _WIDEST_LOGNORMAL**2).any():
        raise SpecificationError(
            f"A lognormal coefficient's logarithm has a deviation above {_WIDEST_LOGNORMAL}, so a few extreme "
            "people make all of the mean surplus, and rounding swamps the rest. Bound that spread, or give "
            "the coefficient another distribution."
        )
    # Sobol's first dimensions are its best, and surplus varies most with money's tastes.
    in_money = np.isin(tastes.positions, money.coefficients)
    ranked = np.argsort(~in_money, kind="stable").tolist()
    tilts = tastes.tilts(np.ones_like(in_money), in_money)
    count = _SURPLUS_POINTS[min(len(ranked), len(_SURPLUS_POINTS) - 1)]
    latent, weights = tastes.points(ranked, count, tilts, ranked[: in_money.sum()])
    block = structure.kernel.block(table, None)

    def logsums(coefficients: np.ndarray) -> np.ndarray:
        return predict_block(block, coefficients, None, table.n_cases, None).logsum

    total, draws = np.zeros(table.n_cases), tastes.coefficients(latent)
    for coefficients, taste, weight in zip(draws, money.tastes(draws), weights, strict=True):
        total -= weight * logsums(coefficients) / (loadings @ taste)
    return np.column_stack([total, _logsums_at_zero(tastes, slopes, order <= 1, logsums)])


def _logsums_at_zero(
    tastes: Tastes, slopes: LinearForm, touching: np.ndarray, logsums: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The logsums of someone to whom money means nothing, in the cases where 1 / its utility has no mean.

    Surplus is finite there only if a scenario leaves these alone, as one that changes nothing but costs does.
    """
    found, pattern = np.zeros(len(touching)), np.sign(slopes.loadings)
    # Away from their centres, so that no other taste is 0.
    others = tastes.centre + np.sqrt(tastes.covariance.diagonal() / np.pi)
    for signs in np.unique(pattern[touching], axis=0):
        cases = touching & (pattern == signs).all(axis=1)
        latent = np.where(signs != 0, tastes.nearest_zero(slopes.row(int(cases.argmax()))), others)
        found[cases] = logsums(tastes.coefficients(latent[None])[0])[cases]
    return found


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


def _check_negative(slopes: np.ndarray, table: Table, money: MarginalUtility) -> None:
    wrong = (slopes >= 0).reshape(table.n_cases, -1).any(axis=1)
    if wrong.any():
        raise SpecificationError(
            f"Utility does not fall with {money.name!r} for case {table.case_name(int(wrong.argmax()))}, or for one "
            "of its classes, so it cannot turn utility into money. Name a cost, and check its coefficient's sign."
        )
