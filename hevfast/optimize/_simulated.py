"""The way to a mixed model's optimum: from a plain logit, through ever more draws and people."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hevfast._errors import SpecificationError, listing
from hevfast._native._types import Kind
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._mixing import VARIANCES
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import LogitStructure
from hevfast.optimize._allocations import maximize_allocations
from hevfast.optimize._estimate import Estimate, conclude
from hevfast.optimize._identification import COLLINEAR
from hevfast.optimize._linalg import eigh
from hevfast.optimize._newton import TOLERANCE, Optimum
from hevfast.optimize._search import BY_CASES, Schedule, Search, finish_on_all_data, through_subsamples

# In people x draws.
_BY_DRAWS = Schedule(growth=4, least=4000, per_parameter=500)
# A spread starts where it moves utilities by this much. A lognormal one's is the deviation of the logarithm.
_FIRST_SPREAD = 0.5
# A lognormal coefficient starts no nearer to 0 than where it moves utilities by this much.
_LEAST_SIZE = 0.05


def maximize_simulated(search: Search, structure: MixedStructure) -> Estimate:
    _check_spreads(search, structure)
    x = search.allowed(search.space.start)
    logit = np.zeros(structure.mixing.n_coefficients)
    if not search.space.given.all():
        logit = _plain_logit(search, structure, x)
        x = _first_values(search, structure, x, logit)
    search = _in_lognormal_units(search, structure, x)

    def maximize(within: Search) -> Optimum:
        return _past_mirrors(within, structure, _maximize_by_draws(within, structure, x))

    if structure.kernel.spec.kind == Kind.CROSS_NESTED:
        estimate = maximize_allocations(search, maximize, lambda _: x)
    else:
        estimate = conclude(search, maximize(search))
    return replace(estimate, warnings=(*estimate.warnings, *_wrong_signs(structure, estimate, logit)))


def _maximize_by_draws(search: Search, structure: MixedStructure, x: np.ndarray) -> Optimum:
    # Values that the user gave may be better than any subsample's.
    if search.space.given.all() or search.maxiter == 0:
        return search.maximize(x)
    objective, size = search.objective, search.space.size
    work = min(objective.n_observations, objective.n_lanes) * structure.plan.n_draws
    # With fewer draws the optimum is off by about a standard error, so there is no gain in coming nearer.
    looser = 1.5 * np.sqrt(size / objective.n_observations)
    x, optimum = through_subsamples(search, x, _BY_DRAWS.subsamplings(work, size)[:-1], looser)
    # A gradient costs about half a Hessian, so the last digits are left to one Newton step, which squares the error.
    return finish_on_all_data(search, x, optimum, 0.8 * TOLERANCE**0.5, slowest=1)


def _task_information(objective: Objective, structure: MixedStructure, subsampling: int) -> np.ndarray:
    """The kernel's own information, for each task."""
    return objective.viewed_by(structure.kernel).information(subsampling) / objective.task_weight


def _plain_logit(search: Search, structure: MixedStructure, x: np.ndarray) -> np.ndarray:
    """The kernel's parameters, with the utility's open coefficients from a logit without mixing."""
    space, copy, sign = search.space, structure.copies[0], structure.mixing.sign
    # A spread that is equal to a coefficient does not hold it.
    follows = space.members @ (np.array([p.in_utility for p in structure.parameters]) @ space.members) > 0
    is_open = follows & np.array([p.in_utility or p.role == "spread" for p in structure.parameters])
    free = space.holding(space.given | ~is_open, x)
    slot = np.append(free.slot, -1)[copy]
    start = structure.coefficients(x)[0]
    logs = sign != 0
    start[logs] = np.where(slot[logs] < 0, sign[logs] * np.exp(np.minimum(start[logs], 300)), 0)
    if not free.size:
        return start
    # A lognormal coefficient's bounds are on its logarithm.
    unbounded = np.isin(np.arange(free.size), slot[logs])
    logit = LogitStructure(structure.kernel)
    inner = replace(
        free,
        structure=logit,
        slot=slot,
        start=start,
        given=slot < 0,
        lower=np.where(unbounded, -np.inf, free.lower),
        upper=np.where(unbounded, np.inf, free.upper),
    )
    objective = search.objective.viewed_by(logit)
    subsampling = BY_CASES.subsamplings(objective.n_lanes, inner.size)[0]
    information = _task_information(search.objective, structure, subsampling)
    return Search(objective, inner, information, search.monitor).warm_start(start, subsampling, "logit")


def _first_values(search: Search, structure: MixedStructure, x: np.ndarray, logit: np.ndarray) -> np.ndarray:
    mixing, objective = structure.mixing, search.objective
    per_task = search.information.diagonal() * objective.total_weight / objective.task_weight
    unit = 1 / np.sqrt(np.where(per_task > 0, per_task, 1))
    has_mean = structure.copies[0] >= 0
    means, sign = logit[has_mean], mixing.sign[has_mean]
    size = np.maximum(sign * means, _LEAST_SIZE * unit[: structure.n_means])
    deviation = np.sqrt([VARIANCES[base] for base in mixing.distribution[mixing.dimension].tolist()])
    spreads = _FIRST_SPREAD * np.where(
        mixing.sign[mixing.loaded] != 0, 1, unit[structure.n_means :] / deviation
    )
    first = np.append(np.where(sign != 0, np.log(size), means), spreads * (mixing.row == mixing.dimension))
    return search.allowed(np.where(search.space.given, x, first))


def _in_lognormal_units(search: Search, structure: MixedStructure, x: np.ndarray) -> Search:
    """A change in a logarithm moves utilities in proportion to the coefficient."""
    mixing = structure.mixing
    owner = np.append(np.flatnonzero(structure.copies[0] >= 0), mixing.loaded)
    logs, diagonal = mixing.sign[owner] != 0, search.information.diagonal()
    if not logs.any():
        return search
    size = np.exp(np.minimum(structure.coefficients(x)[0][owner[logs]], 100))
    factor = np.ones(len(owner))
    factor[logs] = np.maximum(size, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))[logs])
    return replace(search, information=search.information * np.outer(factor, factor))


def _past_mirrors(search: Search, structure: MixedStructure, optimum: Optimum) -> Optimum:
    """A Cholesky column and its negative give one covariance. So where a diagonal entry would go below 0,
    the search goes on with the rest of its column negated."""
    mixing, first = structure.mixing, structure.n_means
    for dimension in range(len(mixing.tastes) if mixing.is_correlated else 0):
        x = optimum.x.copy()
        diagonal, *below = first + np.flatnonzero(mixing.dimension == dimension)
        if optimum.exhausted or not below or not search.space.free[[diagonal, *below]].all():
            continue
        if abs(x[diagonal]) <= 1e-9 * search.units[search.space.slot[diagonal]]:
            x[below] *= -1
            mirrored = search.maximize(x)
            optimum = mirrored if mirrored.point.value > optimum.point.value else optimum
    return optimum


def _check_spreads(search: Search, structure: MixedStructure) -> None:
    """Refuse normal spreads that can offset each other. Simulation noise would hide that from the Hessian."""
    mixing, space = structure.mixing, search.space
    distributions = np.array([taste.distribution for taste in mixing.tastes])
    alone = (distributions[mixing.row] == "normal") & (np.bincount(mixing.dimension)[mixing.dimension] == 1)
    members = space.members[structure.n_means :] * (alone & (mixing.row == mixing.dimension))[:, None]
    used = members.any(axis=0)
    # Terms whose means are free have passed a stricter test already.
    with_mean = np.append(space.free, False)[structure.copies[0][mixing.loaded]]
    if used.sum() < 2 or with_mean.all():
        return
    # The variances act through the terms' outer products, whose inner products are the squares of the terms'.
    squares = _task_information(search.objective, structure, 1)[np.ix_(mixing.loaded, mixing.loaded)] ** 2
    products = members[:, used].T @ squares @ members[:, used]
    values, vectors = eigh(products / np.sqrt(np.outer(products.diagonal(), products.diagonal())))
    used[used] = np.linalg.norm(vectors[:, values < COLLINEAR], axis=1) > 1e-5
    if used.any():
        raise SpecificationError(
            f"{listing(space.names(used))} cannot all be estimated: only differences in utility count, and "
            "one of these can add the same variance to them as the others. Remove one from random, or fix it."
        )


def _wrong_signs(structure: MixedStructure, estimate: Estimate, logit: np.ndarray) -> list[str]:
    """Explains a lognormal coefficient that failed, if the data wants the other sign."""
    mixing = structure.mixing
    return [
        f"Without mixing, {taste.name!r} is {logit[taste.coefficient]:.3g}, a sign that {taste.distribution!r} rules "
        f"out. Use {'lognormal' if taste.distribution == '-lognormal' else '-lognormal'!r} for it, or 'normal'."
        for taste in mixing.tastes
        if mixing.sign[taste.coefficient] * logit[taste.coefficient] < 0
        and estimate.status[structure.copies[0][taste.coefficient]] != "fixed"
    ]
