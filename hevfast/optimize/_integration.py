"""How many draws a fit takes, and how far they leave it from the exact integral.

People's draws are independent. So the squared differences between two sets of draws, summed over people, measure the
variance of the log-likelihood and of its gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hevfast.likelihood._draws import LATTICE, AdaptiveDraws, DrawPlan, GeneratedDraws
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._mixed_classes import MixedClassStructure
from hevfast.likelihood._objective import Objective
from hevfast.optimize._allocations import above_floor
from hevfast.optimize._estimate import Estimate, error_axes, with_warnings
from hevfast.optimize._linalg import eigh
from hevfast.optimize._multistart import Outcome, Reached
from hevfast.optimize._newton import TOLERANCE, Optimum
from hevfast.optimize._search import SHORT_SEARCH, WEAK_CURVATURE, Search, close_in

Simulated: TypeAlias = MixedStructure | MixedClassStructure
# From a search whose draws stand still, and a start, to the estimate.
Finish: TypeAlias = Callable[[Search, np.ndarray], Estimate]

# Under `coarse` draws, log-likelihoods this close belong to one optimum.
RIPPLE = 0.3
MOST_AUTOMATIC_DRAWS = 1 << 14
# More draws do not mend a fit that has not converged.
_MOST_IN_VAIN = 1 << 10
# The number of draws aims this far below the goal, and grows by this much at most before its error is measured again.
_MARGIN, _MOST_GROWTH = 0.75, 16
# The standard errors may be off by this share. A few people with odd posteriors make most of that, and a second set of
# draws can miss them. So a fit takes more than the fewest draws while that is cheap, in people x draws.
_GOAL_IN_ERRORS, _SAFE_DRAWS, _CHEAP = 0.03, (32, 256), 1 << 19
# So far below the goal, the standard errors need no check.
_NEGLIGIBLE = 0.005
# Draws are centred again if the optimum lies further from their anchor than this, in natural units.
_STALE, _MOST_ANCHORS = 0.02, 4


class SimulationError(NamedTuple):
    """In the log-likelihood, for a mean weight of 1; and the largest in an estimate, in its standard errors."""

    llf: float
    estimates: float

    def over(self, limit: SimulationError) -> float:
        return max(self.llf / limit.llf, self.estimates / limit.estimates)

    def __str__(self) -> str:
        return f"{self.llf:.2g} in the log-likelihood, and up to {self.estimates:.2g} standard errors in the estimates"


GOAL, VISIBLE = SimulationError(0.2, 0.05), SimulationError(1.0, 0.25)


def simulated(search: Search) -> Simulated:
    structure = search.objective.structure
    assert isinstance(structure, Simulated)
    return structure


def with_draws(search: Search, plan: DrawPlan) -> Search:
    return replace(search, objective=search.objective.with_structure(simulated(search).with_plan(plan)))


def coarse(search: Search) -> Search:
    """With few adaptive draws, which serve to find the optimum's neighbourhood."""
    plan = simulated(search).plan
    if not isinstance(plan, AdaptiveDraws):
        return search
    return with_draws(
        search, plan.resized(plan.least if plan.is_automatic else min(plan.least, plan.n_draws))
    )


def integrate(search: Search, reached: Reached, subsampling: int, finish: Finish) -> Outcome:
    """The estimate under the draws that were asked for, or that its error calls for, from a `coarse` optimum."""
    plan, x = simulated(search).plan, reached.x
    if not isinstance(plan, AdaptiveDraws):
        return checked(*_steadily(search, x, finish))
    stage, nearby = coarse(search), reached.optimum if subsampling == 1 else None
    nearby = nearby or _approach(stage, x)
    x, n_draws = above_floor(stage).last_step(nearby), simulated(stage).plan.n_draws
    if plan.is_automatic:
        wanted = min(_SAFE_DRAWS[plan.n_dimensions > 1], _CHEAP // search.objective.total(count_people))
        if wanted <= n_draws or plan.n_dimensions > 1:  # in one dimension the safe number nearly always does
            axes = error_axes(stage, nearby, nearby.quadratic.curvatures > 100 * WEAK_CURVATURE)
            excess = _replicated(stage.objective, nearby.x, axes)[1].over(GOAL)
            wanted = max(wanted, _draws_for(excess, n_draws, plan.n_dimensions, not nearby.exhausted))
        plan = plan.resized(wanted)
    while True:
        search.monitor.rescale(n_draws / plan.n_draws)
        stage, n_draws = with_draws(search, plan), plan.n_draws
        x = close_in(above_floor(stage), x, nearby, 0.8 * TOLERANCE**0.5, slowest=1)[0]
        steady, estimate = _steadily(stage, x, finish)
        x, error = estimate.x, _replicated(steady.objective, estimate.x, estimate.axes)[1]
        if not plan.is_automatic:
            break
        if (excess := error.over(GOAL)) > _NEGLIGIBLE:
            excess = max(excess, _noise_in_errors(steady, estimate) / _GOAL_IN_ERRORS)
        if (wanted := _draws_for(excess, n_draws, plan.n_dimensions, estimate.converged)) <= n_draws:
            break
        plan = plan.resized(wanted)
    if estimate.converged and error.over(GOAL if plan.is_automatic else VISIBLE) > 1:
        remedy = (
            f'integration="adaptive" and draws={4 * plan.n_draws}'
            if plan.is_automatic
            else "more, or no draws="
        )
        sentence = (
            f"With {plan.n_draws:,} adaptive draws the simulation error is {error}. Give the model {remedy}."
        )
        estimate = with_warnings(estimate, [sentence])
    return Outcome(steady, estimate, _figures(plan, error))


def checked(search: Search, estimate: Estimate) -> Outcome:
    """A fit on plain draws, with its distance from the optimum under adaptive ones. Given draws may be meant as they
    are."""
    structure, objective = simulated(search), search.objective
    own = structure.plan
    if not isinstance(own, GeneratedDraws) or search.maxiter == 0 or not search.is_likelihood:
        return Outcome(search, estimate, {})
    plan = AdaptiveDraws(LATTICE, 1, own.n_dimensions, own.seed + 1)
    plan, x, axes = plan.resized(plan.least), estimate.x, estimate.axes
    while True:
        sums, noise = _replicated(objective.with_structure(structure.with_plan(plan).anchored(x)), x, axes)
        step = (sums[1:] - (0 if objective.ridge is None else objective.ridge @ x)) @ axes
        gap = sums[0] + step @ step / 2 - estimate.llf
        error = _in_units(objective, abs(gap), np.abs(axes @ step), axes)
        if not noise.over(VISIBLE) > max(1, error.over(VISIBLE)) / 3 or plan.n_draws >= max(own.n_draws, 256):
            break
        plan = plan.resized(4 * plan.n_draws)
    if estimate.converged and SimulationError(*np.subtract(error, noise)).over(VISIBLE) > 1:
        sentence = (
            f"With {own.n_draws:,} plain draws the fit is off the exact integral by about {error}. For an accurate "
            "one, leave draws= and sequence= out of the model."
        )
        estimate = with_warnings(estimate, [sentence])
    return Outcome(search, estimate, _figures(own, error))


def _approach(search: Search, x: np.ndarray) -> Optimum:
    tolerance = math.sqrt(0.1 * search.space.size / search.objective.n_observations)
    return above_floor(search).maximize(x, 1, tolerance, maxiter=min(search.maxiter, SHORT_SEARCH))


def _steadily(search: Search, x: np.ndarray, finish: Finish) -> tuple[Search, Estimate]:
    """A verdict on convergence needs a likelihood whose derivatives are its own."""
    for _ in range(_MOST_ANCHORS):
        steady = search.anchored(x)
        estimate = finish(steady, x)
        moved = np.abs(search.to_natural(estimate.x) - search.to_natural(x))
        known = np.array([status != "unidentified" for status in estimate.status]) @ search.space.members > 0
        if steady is search or not (moved[known] > _STALE).any() or not estimate.converged:
            break
        x = estimate.x
    return steady, estimate


def _draws_for(excess: float, n_draws: int, n_dimensions: int, is_hopeful: bool) -> int:
    """A lattice's error falls about as fast as its points grow, and faster in few dimensions."""
    if not excess > 1:
        return n_draws
    growth = min((excess / _MARGIN) ** (1 / (1 + 1 / n_dimensions)), _MOST_GROWTH)
    return max(
        n_draws, min(math.ceil(n_draws * growth), MOST_AUTOMATIC_DRAWS if is_hopeful else _MOST_IN_VAIN)
    )


def _noise_in_errors(search: Search, estimate: Estimate) -> float:
    """The deviation, as a share, of the standard error that other draws change most."""
    plan, axes = simulated(search).plan, estimate.axes
    assert isinstance(plan, AdaptiveDraws)
    sums = with_draws(search, replace(plan, replicate=1)).sums(estimate.x, 2) if estimate.converged else None
    if sums is None or not axes.any():
        return 0.0
    curvatures, directions = eigh(-axes.T @ sums.hessian @ axes)
    free = axes.any(axis=1)
    variances = (axes[free] @ directions) ** 2 @ (1 / np.maximum(curvatures, 1e-3))
    return float(np.abs(np.log(variances / (axes[free] ** 2).sum(axis=1))).max() / 2 / math.sqrt(2))


def count_people(packed: Any) -> int:
    return len(packed.unit)


def _replicated(objective: Objective, x: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, SimulationError]:
    """The log-likelihood and gradient as the mean of two sets of adaptive draws, and the deviation of one set's."""
    sums = objective.total(_two_sets, objective.structure, x, objective.threads)
    with np.errstate(all="ignore"):
        covariance = axes @ axes.T
        variances = np.abs((covariance @ sums[2:, 1:] * covariance).sum(axis=1))
        return sums[0], _in_units(objective, math.sqrt(sums[1, 0]), np.sqrt(variances), axes)


def _two_sets(packed: Any, structure: Simulated, x: np.ndarray, threads: int | None) -> np.ndarray:
    """A row for the mean of the two sums, and then one sum's covariance."""
    assert isinstance(structure.plan, AdaptiveDraws)
    other, sums = (
        structure.with_plan(replace(structure.plan, replicate=1)),
        np.zeros((2 + len(x), 1 + len(x))),
    )
    for first, second in zip(
        *(one.observations(packed, x, 1, threads) for one in (structure, other)), strict=True
    ):
        weight = first.copies * first.weight
        with np.errstate(all="ignore"):
            sums[0] += (first.values + second.values)[:, weight > 0] @ weight[weight > 0] / 2
            differences = ((first.values - second.values) * weight)[:, weight > 0]
            sums[1:] += differences @ differences.T / 2
    return sums


def _in_units(objective: Objective, llf: float, estimates: np.ndarray, axes: np.ndarray) -> SimulationError:
    mean_weight = objective.total_weight / objective.n_observations
    errors = np.linalg.norm(axes, axis=1) * math.sqrt(mean_weight)
    return SimulationError(
        float(llf / mean_weight), float((estimates[errors > 0] / errors[errors > 0]).max(initial=0))
    )


def _figures(plan: DrawPlan, error: SimulationError) -> dict[str, Any]:
    return {"simulation": {"draws": plan.n_draws, "llf": error.llf, "estimates": error.estimates}}
