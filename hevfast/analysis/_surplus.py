"""The change in consumer surplus: that in the logsum, over the marginal utility of money."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, show, warn
from hevfast.analysis._elasticities import check_place
from hevfast.analysis._forecast import paired
from hevfast.analysis._marginal_utility import (
    MarginalUtility,
    denominator_doubts,
    distances_from_zero,
    marginal_utility,
)
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights, each_case, product_index
from hevfast.analysis._random_tastes import LinearForm, NonlinearRatio, Tastes
from hevfast.analysis._uncertainty import Propagate, Uncertainty, finished
from hevfast.data._table import Table
from hevfast.likelihood._blocks import predict_block
from hevfast.likelihood._mixing import LOCATION_FAMILIES
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._totals import Grouping, Weights

# By the number of random coefficients, the points in each shifted copy of the rule that averages surplus.
_SURPLUS_POINTS = (1, 128, 1024, 2048)
# At this deviation of its logarithm, a lognormal's mean is 10^8 times its median.
_WIDEST_LOGNORMAL = 6
_RULE_STEP = 1e-5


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
    base, scenario = base.in_slots(), scenario.in_slots()
    money, before = marginal_utility(cost, base.structure, base, None)
    _, after = marginal_utility(cost, base.structure, scenario, None)
    assert before is not None
    assert after is not None

    x, precision = base.evaluator.x, uncertainty or precision

    def check_denominator() -> bool:
        """Warn if money's marginal utility may be 0, and tell whether that spoils the error."""
        if precision is None:
            return False
        distances = np.concatenate(list(before.map_counted(_distances, money, precision)))
        warn(*denominator_doubts(money, "surplus", distances, precision))
        return bool(precision.may_cross(distances).any())

    def by_case(points: np.ndarray, propagate: Propagate | None) -> np.ndarray:
        pairs = paired(before, after, _case_surplus, money, points, int(propagate is not None), counted=False)
        return np.concatenate([finished(second - first, propagate) for _, first, second in pairs]).swapaxes(
            0, 1
        )

    def summed(points: np.ndarray, propagate: Propagate | None) -> np.ndarray:
        sides = (
            side.grouped(_weighted_surplus, by, propagate is not None, money, points)
            for side in (before, after)
        )
        first, second = (sums[:, groups.get_indexer(weights.index)] for groups, sums in sides)
        return finished(np.stack([(second - first) / weights.to_numpy(), second - first], axis=2), propagate)

    # Once each case is known to match, base and scenario can be taken apart.
    gains = np.concatenate(list(_gains(before, after, money, counted=at is None)))
    if at == "cases":
        statistic, index = by_case, base.data.cases
    else:
        weights, quantities = base.weights(by), pd.Index(["mean", "total"], name="surplus")
        others = scenario.weights(by).reindex(weights.index)
        if not (others - weights).abs().le(1e-9 * weights).all(axis=None):
            raise SpecificationError(
                "The scenario changes the cases' weights or groups, so surplus cannot be compared."
            )
        statistic, index = summed, product_index(weights.index if by else None, quantities)
    unsteady = check_denominator()
    if uncertainty is not None:
        table = uncertainty.table(statistic, index)
        return table.assign(std_error=np.nan) if unsteady else table
    if at == "cases":
        return pd.Series(gains, index, name="surplus")
    table = pd.DataFrame(summed(x[None], None)[0, :, :, 0], weights.index, quantities)
    return table if by else table.iloc[0].rename(None)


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


def _case_surplus(
    table: Table, evaluator: Evaluator, money: MarginalUtility, points: np.ndarray, order: int
) -> np.ndarray:
    weight = np.ones(table.n_cases)
    return _surplus_sums(table, evaluator, each_case(table, order), money, points, weight).swapaxes(0, 1)


def _weighted_surplus(
    table: Table, evaluator: Evaluator, grouping: Grouping, money: MarginalUtility, points: np.ndarray
) -> np.ndarray:
    return _surplus_sums(table, evaluator, grouping, money, points, case_weights(table))


def _surplus_sums(
    table: Table,
    evaluator: Evaluator,
    grouping: Grouping,
    money: MarginalUtility,
    points: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """(points, groups, 1 + derivatives), up to a constant. NaN at a point where surplus does not exist."""
    structure, loadings = evaluator.structure, _case_loadings(table, money)
    over_tastes = _needs_own_rule(structure, money)
    if over_tastes:
        at_tastes, gammas = structure.kernel.class_totals(table, None, False, True), structure.in_membership
        membership = structure.membership.responses(table, None)
    else:
        totals = structure.totals(table, logsums=True)

    def per_unit_of_money(coefficients: np.ndarray, positions: np.ndarray) -> Weights:
        inverse = 1 / money.values(loadings, coefficients[None])[:, 0]
        slopes = money.gradient(loadings, coefficients).T * (weight * inverse**2)
        return Weights(np.vstack([-weight * inverse, slopes]), np.append(positions, -1)[money.coefficients])

    def by_class(x: np.ndarray) -> np.ndarray:
        coefficients = structure.coefficients(x)
        _check_negative(money.values(loadings, coefficients), table, money)
        weights = list(map(per_unit_of_money, coefficients, structure.copies))
        return totals(x, grouping, weights)[:, :, 0, 1].sum(axis=1)

    def by_taste(x: np.ndarray) -> np.ndarray:
        shares, sums = (
            membership(x[gammas], grouping.order)[0],
            np.zeros((grouping.n_groups, 1 + grouping.order * len(x))),
        )
        for share, (within, own) in zip(shares, structure.members, strict=True):
            _check_tastes(Tastes.of(within, x[own]), table, money, loadings)
            draws, weights = _taste_rule(within, x[own], money)
            # The derivatives are in the kernel's coefficients, and then in those of membership.
            places, n = structure.kernel.copies[0], draws.shape[1]
            in_class = Weights(share, n + np.arange(len(share) - 1))
            found = np.array(
                [
                    at_tastes(
                        one, grouping, per_unit_of_money(one, places).times(in_class), places, n + len(gammas)
                    )[:, 0, 1]
                    for one in draws
                ]
            )
            sums[:, 0] += weights @ found[:, :, 0]
            if grouping.order:
                in_draws, in_weights = _rule_slopes(within, x[own], money)
                slopes = np.einsum("p,pgk,npk->gn", weights, found[:, :, 1 : 1 + n], in_draws, optimize=True)
                sums[:, 1 + own] += slopes + (in_weights @ found[:, :, 0]).T
                sums[:, 1 + gammas] += np.einsum("p,pgk->gk", weights, found[:, :, 1 + n :])
        return sums

    sums = np.full((len(points), grouping.n_groups, 1 + grouping.order * points.shape[1]), np.nan)
    for row, x in zip(sums, points, strict=True):
        with suppress(SpecificationError):  # `_gains` has refused the estimates themselves, if need be
            _check_money_scale(structure, x)
            row[:] = by_taste(x) if over_tastes else by_class(x)
    return sums


def _needs_own_rule(structure: Structure, money: MarginalUtility) -> bool:
    """The model's own draws serve unless they would divide, or miss a lognormal's tail."""
    return any(
        k in money.coefficients
        or distribution not in LOCATION_FAMILIES
        or not structure.kernel.parameters[k].in_utility
        for k, distribution in structure.random_coefficients.items()
    )


def _surplus(table: Table, evaluator: Evaluator, money: MarginalUtility) -> np.ndarray:
    """Each case's surplus up to a constant, `_logsums_at_zero`, and what must hold still for that to cancel."""
    structure = evaluator.structure
    x, loadings = evaluator.x, _case_loadings(table, money)
    _check_money_scale(structure, x)
    if _needs_own_rule(structure, money):
        shares = structure.predict_membership(table, x, None)
        within = [_over_tastes(table, inner, x[own], money, loadings) for inner, own in structure.members]
        return np.column_stack(
            [evaluator.defined(table, np.einsum("nc,cnk->nk", shares, within)), loadings, shares]
        )
    membership, predictions = structure.predict_by_class(table, x, None)
    logsums = evaluator.defined(table, np.column_stack([prediction.logsum for prediction in predictions]))
    slopes = money.values(loadings, structure.coefficients(x))
    _check_negative(slopes, table, money)
    surplus = (membership * logsums / -slopes).sum(axis=1)
    return np.column_stack([surplus, np.zeros_like(surplus), loadings, membership])


def _over_tastes(
    table: Table, structure: Structure, x: np.ndarray, money: MarginalUtility, loadings: np.ndarray
) -> np.ndarray:
    """(cases, 2): the mean of logsum / marginal utility, and `_logsums_at_zero`."""
    tastes = Tastes.of(structure, x)
    slopes, order = _check_tastes(tastes, table, money, loadings)
    block = structure.kernel.packer(table).block(None)

    def logsums(coefficients: np.ndarray) -> np.ndarray:
        return predict_block(block, coefficients, table.n_cases, None).logsum

    total, (draws, weights) = np.zeros(table.n_cases), _taste_rule(structure, x, money)
    is_linear = money.is_linear_in(tastes)
    for coefficients, weight in zip(draws, weights, strict=True):
        slope = money.values(loadings, coefficients[None])[:, 0]
        if not is_linear:
            _check_negative(slope, table, money)
        total -= weight * logsums(coefficients) / slope
    return np.column_stack([total, _logsums_at_zero(tastes, slopes, order <= 1, logsums)])


def _check_tastes(
    tastes: Tastes, table: Table, money: MarginalUtility, loadings: np.ndarray
) -> tuple[LinearForm, np.ndarray]:
    """Returns each case's marginal utility of money, and the order below which its inverse has moments."""
    slopes = money.linear_form(tastes, loadings)
    if np.isin(tastes.positions[tastes.censor != 0], money.coefficients).any():
        raise SpecificationError(
            f"The censored coefficient of {money.name!r} is 0 for some people, so surplus has no mean. Make it fixed, "
            "or give it a distribution that keeps clear of 0, such as the negative lognormal."
        )
    sign, order = (
        tastes.support(slopes) if money.is_linear_in(tastes) else _nonlinear_support(tastes, money, loadings)
    )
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
    return slopes, order


def _nonlinear_support(
    tastes: Tastes, money: MarginalUtility, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `Tastes.support`. The tails are judged for some cases across the range of the marginal utility."""
    central = money.values(loadings, tastes.coefficients(tastes.centre[None]))[:, 0]

    def inverse(case: int, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(1), money.values(loadings[[case]], coefficients)[0]

    cases = np.unique(central.argsort()[np.linspace(0, len(central) - 1, 5).astype(int)])
    order = min(NonlinearRatio(tastes, money.coefficients, partial(inverse, case)).order for case in cases)
    if order == 1:
        raise SpecificationError(
            f"The marginal utility of {money.name!r} comes so near to 0 among people that the mean of surplus may be "
            "infinite. Narrow its distribution, or compare logsums() in units of utility."
        )
    return np.sign(central) * (order > 0), np.full(len(central), np.inf)


def _check_money_scale(structure: Structure, x: np.ndarray) -> None:
    """In willingness-to-pay space the logsums come divided by the scale, which is the marginal utility of money."""
    if (scale := structure.kernel.money_scale) is None:
        return
    is_sound = bool((structure.mean_coefficients(x)[:, scale] > 0).all())
    for within, own in structure.members if scale in structure.random_coefficients else ():
        tastes = Tastes.of(within, x[own])
        sign, order = tastes.support(LinearForm(tastes.fixed[scale], 1.0 * (tastes.positions == scale)))
        is_sound &= bool(sign > 0 and order > 1)
    if not is_sound:
        raise SpecificationError(
            "wtp_scale reaches 0 or is negative, for some class or some people, so it cannot turn utility into money. "
            "Bound it above 0, or if it is random make it lognormal."
        )


def _taste_rule(structure: Structure, x: np.ndarray, money: MarginalUtility) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the kernel's coefficients, and the weights under which they average surplus."""
    tastes = Tastes.of(structure, x)
    # Sobol's first dimensions are its best, and surplus varies most with money's tastes.
    in_money = np.isin(tastes.positions, money.coefficients) | (
        tastes.positions == structure.kernel.money_scale
    )
    ranked = np.argsort(~in_money, kind="stable").tolist()
    tilts = tastes.tilts(np.ones_like(in_money), in_money)
    count = _SURPLUS_POINTS[min(len(ranked), len(_SURPLUS_POINTS) - 1)]
    latent, weights = tastes.points(ranked, count, tilts, ranked[: in_money.sum()])
    return tastes.coefficients(latent), weights


def _rule_slopes(
    structure: Structure, x: np.ndarray, money: MarginalUtility
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of `_taste_rule` in each parameter. It reads no data, so they come from differences.

    A spread of 0 gives another rule than its neighbours, and surplus is level in it.
    """
    rule = _taste_rule(structure, x, money)
    in_draws, in_weights = (np.zeros((len(x), *part.shape)) for part in rule)
    for k, step in enumerate(_RULE_STEP * np.where(x == 0, 1, np.abs(x))):
        if x[k] != 0 or structure.parameters[k].role != "spread":
            above, below = (
                _taste_rule(structure, x + side * step * np.eye(len(x))[k], money) for side in (1, -1)
            )
            in_draws[k], in_weights[k] = (
                (one - other) / (2 * step) for one, other in zip(above, below, strict=True)
            )
    return in_draws, in_weights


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
    loadings = money.of_cases(table, compact=True)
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
