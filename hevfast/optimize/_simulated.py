"""The way to a mixed model's optimum: from a plain logit, through ever more draws and people."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hevfast._errors import SpecificationError, listing
from hevfast._native._types import Kind
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._mixing import VARIANCES, taste_values
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import LogitStructure, Structure
from hevfast.optimize._allocations import above_floor, maximize_allocations
from hevfast.optimize._estimate import Estimate, conclude, with_warnings
from hevfast.optimize._identification import COLLINEAR
from hevfast.optimize._integration import RIPPLE, checked, coarse, count_people, integrate
from hevfast.optimize._linalg import eigh
from hevfast.optimize._multistart import Budget, Multistart, Outcome, Reached, SearchFamily, no_search
from hevfast.optimize._newton import TOLERANCE, Callback, Point, Quadratic
from hevfast.optimize._search import (
    BY_CASES,
    SHORT_SEARCH,
    Schedule,
    Search,
    finish_on_all_data,
    through_subsamples,
)

# In people x plain draws; and in people, under adaptive ones.
_BY_DRAWS = Schedule(growth=4, least=4000, per_parameter=500)
_BY_PEOPLE = Schedule(BY_CASES.growth, least=400, per_parameter=40)
# A spread starts where it moves utilities by this much. A lognormal one's is the deviation of the logarithm.
_FIRST_SPREAD = 0.5
# A lognormal or censored coefficient starts no nearer to 0 than where it moves utilities by this much.
_LEAST_SIZE = 0.05
# A spread below this share of its start may rest at 0 by accident. It is tried again from this multiple of its start.
_STUCK, _REOPENED = 0.25, 2
_AT_ZERO = 1e-9


def maximize_simulated(search: Search, structure: MixedStructure, starts: int | None) -> Outcome:
    check_spreads(search)
    x = search.allowed(search.space.start)
    logit, units = np.zeros(structure.mixing.n_coefficients), task_units(search, structure)
    if not search.space.given.all():
        logit = _plain_logit(search, structure, x)
        x = search.allowed(np.where(search.space.given, x, first_values(structure, logit, units)))
    search = in_lognormal_units(search, x)
    if search.maxiter == 0:
        search = search.anchored(x)
        outcome = no_search(Outcome(search, conclude(search, search.maximize(x)), {}))
    else:
        family = (_AdaptiveTastes if structure.plan.is_adaptive else _PlainTastes)(search, x, units)
        # Values that the user gave may be better than any subsample's.
        course = (1, [1]) if search.space.given.all() else (starts, family.schedule)
        outcome = Multistart(family, search.objective.n_observations).best(*course)
    return outcome._replace(
        estimate=with_warnings(outcome.estimate, _wrong_signs(structure, outcome.estimate, logit))
    )


def task_units(search: Search, structure: Structure) -> np.ndarray:
    """For each parameter within a class, the change that moves utilities by about 1 in one choice."""
    objective, members = search.objective, structure.members
    served = np.sum([own == members[0][1] for _, own in members], axis=0)
    spread = search.information.diagonal()[members[0][1]] * objective.total_weight / objective.task_weight
    return 1 / np.sqrt(np.where(spread > 0, spread * len(members) / served, 1))


def first_values(structure: Structure, logit: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The parameters of a model without classes, from its kernel's under a plain logit."""
    mixing, has_mean = structure.mixing, structure.copies[0] >= 0
    if not mixing.tastes:
        return logit
    means, sign, censor = logit[has_mean], mixing.sign[has_mean], mixing.censor[has_mean]
    size = np.maximum((sign + censor) * means, _LEAST_SIZE * units[: len(means)])
    means = np.select([sign != 0, censor != 0], [np.log(size), size], means)
    return np.append(means, _usual_spreads(structure, units) * (mixing.row == mixing.dimension))


def in_lognormal_units(search: Search, x: np.ndarray) -> Search:
    """A change in a logarithm moves utilities in proportion to the coefficient."""
    diagonal, factor = search.information.diagonal(), np.ones(len(x))
    for structure, own in search.objective.structure.members:
        owner = np.append(np.flatnonzero(structure.copies[0] >= 0), structure.mixing.loaded)
        logs = structure.mixing.sign[owner] != 0
        size = np.exp(np.minimum(structure.coefficients(x[own])[0][owner[logs]], 100))
        factor[own[logs]] = np.maximum(size, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))[own[logs]])
    return replace(search, information=search.information * np.outer(factor, factor))


def spread_moves(search: Search, x: np.ndarray, units: np.ndarray) -> Iterator[np.ndarray]:
    """The likelihood is level where a spread is 0, so a search may rest there. It is tried again from far above.

    Below a 0 on the diagonal, many Cholesky columns give one covariance, and only some of them lead uphill. So the
    column is also tried empty, from where every way is open.
    """
    # The user's start, or a checkpoint's, is meant to lead to the optimum next to it.
    stuck = _AT_ZERO if search.space.given.all() else _STUCK
    for structure, own in search.objective.structure.members:
        mixing, spreads = structure.mixing, own[len(own) - len(structure.mixing.loadings) :]
        for dimension in range(len(mixing.tastes)):
            column = np.flatnonzero(mixing.dimension == dimension)
            (diagonal, *below), usual = spreads[column], _usual_spreads(structure, units)[column[0]]
            if not (search.space.free[diagonal] and 0 <= x[diagonal] < stuck * usual):
                continue
            moved = x.copy()
            if below:
                moved[spreads] = mixing.without_column(x[spreads], dimension)
                moved[diagonal] = usual / 2
                yield search.allowed(moved)
            moved[spreads], moved[below], moved[diagonal] = x[spreads], -x[below], _REOPENED * usual
            yield search.allowed(moved)


def finish_at(search: Search, x: np.ndarray) -> Estimate:
    if search.objective.structure.kernel.spec.kind == Kind.CROSS_NESTED:
        return maximize_allocations(search, lambda within: within.maximize(x), lambda _: x)
    return conclude(search, search.maximize(x))


class _MixedFamily(SearchFamily):
    """The first start comes from the plain logit. The others have larger tastes and other spreads."""

    schedule: list[int]
    mends = True

    def __init__(self, search: Search, x: np.ndarray, units: np.ndarray) -> None:
        self._whole, self._x, self._units = search, x, units
        self.search, self.schedule = above_floor(search.anchored(x)), [1]
        self.budget = Budget(4, 2, 2) if search.objective.structure.mixing.is_correlated else Budget(1, 1, 1)

    def starts(self, subsampling: int, counts: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
        search, structure = self.search, self.search.objective.structure
        rng, mixing, usual = np.random.default_rng(search.seed), structure.mixing, self._x.copy()
        spreads = len(usual) - len(mixing.loadings)
        kernel_places = np.flatnonzero(structure.copies[0] >= 0)
        is_taste = np.array([parameter.in_utility for parameter in structure.parameters[:spreads]])

        def scattered() -> np.ndarray:
            x, growth = usual.copy(), rng.uniform(1, 2)
            x[:spreads] = np.where(
                mixing.sign[kernel_places] != 0, x[:spreads] + np.log(growth), x[:spreads] * growth**is_taste
            )
            shares = np.where(
                mixing.row == mixing.dimension,
                rng.uniform(0.5, 3, len(mixing.row)),
                rng.normal(0, 0.5, len(mixing.row)),
            )
            x[spreads:] = _usual_spreads(structure, self._units) * shares
            return search.allowed(np.where(search.space.given, usual, x))

        return itertools.chain([usual], (scattered() for _ in itertools.count()))

    def moves(self, reached: Reached, subsampling: int) -> Iterator[np.ndarray]:
        cut_short = reached.optimum is None or (
            reached.optimum.exhausted and self.search.maxiter <= SHORT_SEARCH
        )
        return iter(()) if cut_short else spread_moves(self.search, reached.x, self._units)


class _PlainTastes(_MixedFamily):
    """Other draws have other optima, so each start goes all the way."""

    _moved: tuple[np.ndarray, ...] = ()

    def second(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        objective, size = search.objective, search.space.size
        assert isinstance(objective.structure, MixedStructure)
        work = min(objective.n_observations, objective.n_lanes) * objective.structure.plan.n_draws
        # With fewer draws the optimum is off by about a standard error, so there is no gain in coming nearer.
        looser = 1.5 * np.sqrt(size / objective.n_observations)
        is_near = search.space.given.all() or any(x is moved for moved in self._moved)
        subsamplings = [] if is_near else _BY_DRAWS.subsamplings(work, size)[:-1]
        x, optimum = through_subsamples(search, x, subsamplings, looser)
        # A gradient costs about half a Hessian, so the last digits are left to a Newton step, which squares the error.
        return Reached.of(x, finish_on_all_data(search, x, optimum, 0.8 * TOLERANCE**0.5, slowest=1))

    def moves(self, reached: Reached, subsampling: int) -> Iterator[np.ndarray]:
        self._moved = tuple(super().moves(reached, subsampling))
        return iter(self._moved)

    def finish(self, reached: Reached, subsampling: int) -> Outcome:
        if self.search is not self._whole or reached.optimum is None:
            return integrate(self._whole, reached, 1, finish_at)
        self.search.monitor.record(self.name, 1, reached.llf, reached.x)
        return checked(self.search, conclude(self.search, reached.optimum))


class _AdaptiveTastes(_MixedFamily):
    same = RIPPLE

    def __init__(self, search: Search, x: np.ndarray, units: np.ndarray) -> None:
        super().__init__(search, x, units)
        objective = search.objective
        self.search = above_floor(coarse(search))
        self.schedule = _BY_PEOPLE.subsamplings(objective.total(count_people), search.space.size)

    def second(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        def is_over(point: Point, quadratic: Quadratic) -> bool:
            """Newton's method creeps off the saddle at a spread of 0, which a move leaves at once."""
            is_level = quadratic.decrement <= 10 * tolerance**2
            return stop(point, quadratic) or (
                is_level and any(map(len, spread_moves(search, point.x, self._units)))
            )

        most, penalty = min(search.maxiter, SHORT_SEARCH), search.restraint(subsampling) * (subsampling > 1)
        return Reached.of(x, search.newton(x, subsampling, tolerance, self.name, most, penalty, is_over))

    def finish(self, reached: Reached, subsampling: int) -> Outcome:
        return integrate(self._whole, reached, subsampling, finish_at)


def _usual_spreads(structure: Structure, units: np.ndarray) -> np.ndarray:
    mixing = structure.mixing
    deviation = np.sqrt([VARIANCES[base] for base in mixing.distribution[mixing.dimension].tolist()])
    return _FIRST_SPREAD * np.where(
        mixing.sign[mixing.loaded] != 0, 1, structure.spreads_in(units) / deviation
    )


def _task_information(objective: Objective, structure: Structure, subsampling: int) -> np.ndarray:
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
    logs = (sign != 0) | (structure.mixing.censor != 0)
    start[logs] = np.where(slot < 0, taste_values(np.minimum(start, 300), sign, structure.mixing.censor), 0)[
        logs
    ]
    if not free.size:
        return start
    # The bounds of a lognormal or censored coefficient are on its latent variable.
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


def check_spreads(search: Search) -> None:
    """Refuse normal spreads that can offset each other. Simulation noise would hide that from the Hessian."""
    for structure, own in search.objective.structure.members:
        _check_spreads_within(search, structure, own)


def _check_spreads_within(search: Search, structure: Structure, own: np.ndarray) -> None:
    mixing, space = structure.mixing, search.space
    distributions = np.array([taste.distribution for taste in mixing.tastes])
    alone = (distributions[mixing.row] == "normal") & (np.bincount(mixing.dimension)[mixing.dimension] == 1)
    members = structure.spreads_in(space.members[own]) * (alone & (mixing.row == mixing.dimension))[:, None]
    used = members.any(axis=0)
    # Terms whose means are free have passed a stricter test already.
    with_mean = np.append(space.free[own], False)[structure.copies[0][mixing.loaded]]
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
    """Explains a lognormal or censored coefficient that failed, if the data wants the other sign."""
    mixing = structure.mixing
    return [
        f"Without mixing, {taste.name!r} is {logit[taste.coefficient]:.3g}, a sign that {taste.distribution!r} rules "
        f"out. Use {('-' + taste.distribution).removeprefix('--')!r} for it, or 'normal'."
        for taste in mixing.tastes
        if (mixing.sign + mixing.censor)[taste.coefficient] * logit[taste.coefficient] < 0
        and estimate.status[structure.copies[0][taste.coefficient]] != "fixed"
    ]
