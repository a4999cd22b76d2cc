"""The starts of a cross-nested logit, whose logsums and allocations often have several optima."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from hevfast.likelihood._nests import Links
from hevfast.optimize._allocations import above_floor, maximize_allocations
from hevfast.optimize._multistart import Budget, Multistart, Outcome, Reached, SearchFamily, no_search
from hevfast.optimize._newton import Callback
from hevfast.optimize._search import BY_CASES, SHORT_SEARCH, Search, finish_from, logit_start

# Logsums start between these, evenly in logs.
_LOGSUMS = (math.log(0.1), 0.0)
_FIRST_PHASE_STEPS = 3


def maximize_cross_nested(search: Search, starts: int | None) -> Outcome:
    family, objective = _CrossNestedFamily(search), search.objective
    if search.maxiter == 0:
        return no_search(family.finish(Reached(search.space.start), 1))
    multistart = Multistart(family, min(objective.n_lanes, objective.n_observations))
    if search.space.given.all():
        return multistart.only(search.space.start, False)
    return multistart.best(starts, BY_CASES.subsamplings(objective.n_lanes, search.space.size))


class _CrossNestedFamily(SearchFamily):
    def __init__(self, search: Search) -> None:
        self._whole, self.search, self._links = search, above_floor(search), Links(search.space.structure)
        self._structural = np.array(
            [p.role in ("lambda", "alpha") for p in search.space.structure.parameters]
        )
        has_choice = (self._structural & ~search.space.given).any()
        self.budget = Budget(16 if has_choice else 1, 5, 3)

    def starts(self, subsampling: int, counts: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
        """The first has the usual logsums and equal allocations. All have a plain logit's coefficients."""
        search, links = self.search, self._links
        rng, usual, named = (
            np.random.default_rng(search.seed),
            logit_start(search, subsampling),
            links.parameter >= 0,
        )

        def scattered() -> np.ndarray:
            x, sizes = usual.copy(), rng.exponential(size=len(named)) + 0.1
            x[links.lambdas] = np.exp(rng.uniform(*_LOGSUMS, len(links.lambdas)))
            x[links.parameter[named]] = (sizes / np.bincount(links.alternative, sizes)[links.alternative])[
                named
            ]
            x = search.allowed(np.where(search.space.given, usual, x))
            return (
                x
                if (search.limits.rows @ search.to_natural(x) >= search.limits.levels).all()
                else (x + usual) / 2
            )

        self._usual = usual
        return itertools.chain([usual], (scattered() for _ in itertools.count()))

    def first(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        """The coefficients adapt to the nests. The nests would else give way to them, and all starts be alike."""
        if x is self._usual:
            return Reached(x)
        most = min(search.maxiter, _FIRST_PHASE_STEPS)
        held = self._whole.holding(self._structural, x)
        return Reached.of(x, held.newton(x, subsampling, 0.1, "coefficients", most))._replace(optimum=None)

    def second(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        penalty = search.restraint(subsampling) * (subsampling > 1)
        most = min(search.maxiter, SHORT_SEARCH)
        reached = Reached.of(x, search.newton(x, subsampling, tolerance, self.name, most, penalty, stop))
        return reached._replace(x=search.last_step(reached.optimum)) if reached.optimum else reached

    def finish(self, reached: Reached, subsampling: int) -> Outcome:
        maximize = partial(finish_from, x=reached.x, optimum=reached.optimum)
        if subsampling == 1:
            maximize = partial(Search.maximize, x=reached.x)
        return Outcome(
            self._whole, maximize_allocations(self._whole, maximize, partial(logit_start, subsampling=1)), {}
        )
