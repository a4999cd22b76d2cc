"""The starts, phases and moves of latent classes in the search among optima, and the order of the classes.

EM (Bhat 1997b) takes one Newton step as each M-step. A single pass gives the posteriors and the derivatives of the
expected log-likelihood, and the trust region takes only steps that raise the log-likelihood itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from hevfast.likelihood._classes import ClassStructure
from hevfast.likelihood._mixing import taste_values
from hevfast.likelihood._structure import LogitStructure
from hevfast.optimize._estimate import Estimate, conclude
from hevfast.optimize._integration import RIPPLE, coarse, count_people, integrate
from hevfast.optimize._linalg import eigh
from hevfast.optimize._multistart import (
    Budget,
    Multistart,
    Outcome,
    Reached,
    SearchFamily,
    no_search,
    soft_moves,
)
from hevfast.optimize._newton import TOLERANCE, Callback, Optimum, Point, Quadratic
from hevfast.optimize._nonlinear import kernel_start
from hevfast.optimize._search import BY_CASES, SHORT_SEARCH, Schedule, Search, bfgs, maximize_by_bfgs
from hevfast.optimize._simulated import (
    check_spreads,
    first_values,
    in_lognormal_units,
    spread_moves,
    task_units,
)
from hevfast.optimize._space import Space, build_space

METHODS = ("hybrid", "em", "bfgs")
_BUDGET, _BUDGET_WITH_DRAWS = Budget(24, 5, 5), Budget(8, 3, 3)
# In people who make many choices each. Every start runs on the smallest subsample, so that is not rounded up.
_BY_PEOPLE = Schedule(BY_CASES.growth, least=120, per_parameter=12, regular=False)
# The hybrid leaves EM when a step gains less than this share of all that EM has gained, but not before
# a few steps, since the first ones can be the shortest.
_SLOW, _LEAST_EM_STEPS, _FIRST_PHASE_STEPS = 0.01, 5, 25
# A direction of which the pooled logit knows less than this is scattered as if it knew this much.
_LEAST_CURVATURE = 1e-3
# A coefficient that less than this share of the choices say anything of starts alike in all classes.
_RARE = 0.02
# The halves of a class that is split start this far apart, as a share of the distance between random starts.
_SPLIT = 0.3
_MOST_MOVES = 30


def maximize_classes(search: Search, structure: ClassStructure, starts: int | None) -> Outcome:
    """`starts` is how many to try, or None to let their agreement decide."""
    space, objective = search.space, search.objective
    if structure.mixing.tastes:
        check_spreads(search)
    if search.maxiter == 0:
        search = search.anchored(space.start)
        return no_search(Outcome(search, conclude(search, search.maximize(space.start)), {}))
    weight, squares = objective.total(_person_weights)
    n_people = weight**2 / squares
    if space.given[structure.by_class].all():
        family = _ClassFamily(search, structure, None)
        return Multistart(family, n_people).only(space.start, search.method == "hybrid")
    # Each parameter also needs 100 choices; twice that without repeats, which say little of a person's class.
    tasks_each = objective.n_lanes / objective.total(count_people)
    choices = n_people * tasks_each / (100 if tasks_each >= 3 else 200)
    schedule = _BY_PEOPLE.subsamplings(min(n_people, choices * _BY_PEOPLE.per_parameter), space.size)
    family = _ClassFamily(search, structure, schedule[0])
    return Multistart(family, n_people).best(1 if structure.n_classes == 1 else starts, schedule)


class _ClassFamily(SearchFamily):
    """The steps of each `method`. A start's phases are cut short; the winner's search is then completed.

    `subsampling` is that of the starts, or None if the user gave one.
    """

    def __init__(self, search: Search, structure: ClassStructure, subsampling: int | None) -> None:
        self._structure, self._units = structure, task_units(search, structure)
        self.name = search.method if search.method in ("em", "bfgs") else "newton"
        self._labelling, self._rng = _Labelling(structure, search.space), np.random.default_rng(search.seed)
        self._whole = self.search = search
        self.budget, centre = _BUDGET, search.space.start
        if subsampling is not None:
            self._pooled, self._axes = _pooled_logit(search, structure, subsampling)
            centre = self._placed([self._pooled] * structure.n_classes)
        if structure.plan is not None:
            self._whole = in_lognormal_units(search, centre)
            self.budget, self.same = _BUDGET_WITH_DRAWS, RIPPLE if structure.plan.is_adaptive else self.same
            self.search = coarse(self._whole) if structure.plan.is_adaptive else self._whole.anchored(centre)

    def starts(self, subsampling: int, counts: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
        """They are scattered about the logit of all people together, and keep the values that the user gave."""
        search, structure, gammas = self.search, self._structure, self._structure.in_membership
        choices = counts()
        finite = choices[np.isfinite(choices)]
        if len(finite) and (rare := choices < _RARE * np.median(finite)).any():
            self._pooled, self._axes = _pooled_logit(self._whole, structure, 1)
            self._axes[rare] = 0
        curvatures, directions = eigh(search.information[np.ix_(gammas, gammas)])
        membership_axes = directions / np.sqrt(
            np.maximum(curvatures, 1e-12 * curvatures.max(initial=0)) + 1e-300
        )
        while True:
            x = self._placed([self._pooled + self._scattered() for _ in structure.by_class])
            x[gammas] = _scatter(self._rng, membership_axes) / 2
            yield np.where(search.space.given, search.space.start, x)

    def first(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        most = min(_FIRST_PHASE_STEPS, search.maxiter)
        if self.name == "bfgs":
            return Reached(*bfgs(search, x, subsampling, tolerance, most)[:2])
        values: list[float] = []

        def is_slow(point: Point, quadratic: Quadratic) -> bool:
            values.append(point.llf)
            slow = len(values) > _LEAST_EM_STEPS and point.llf - values[-2] < _SLOW * (point.llf - values[0])
            return stop(point, quadratic) or slow

        return Reached.of(x, _m_step(search).newton(x, subsampling, 0.0, "em", most, stop=is_slow))._replace(
            optimum=None
        )

    def second(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        if self.name == "bfgs":
            return Reached(*bfgs(search, x, subsampling, tolerance, search.maxiter)[:2])
        if self.name == "em":
            most = min(search.maxiter, 20 * SHORT_SEARCH)
            return Reached.of(x, _em(search, x, subsampling, tolerance, most, stop))._replace(optimum=None)
        most = min(search.maxiter, SHORT_SEARCH)
        return Reached.of(x, search.newton(x, subsampling, tolerance, "newton", most, stop=stop))

    def moves(self, reached: Reached, subsampling: int) -> Iterator[np.ndarray]:
        if self._structure.plan is not None:
            yield from spread_moves(self.search, reached.x, self._units)
        if self._structure.n_classes > 1:
            yield from soft_moves(self.search, reached, subsampling)
        if self._structure.n_classes > 2:
            yield from self._splits(reached.x)

    def _splits(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """One class gives way, and another is split in two. Small classes give way first, and large ones split."""
        structure, search = self._structure, self.search
        sizes = search.objective.total(structure.prior_sums, x, search.objective.threads)
        pairs = sorted(
            permutations(range(len(sizes)), 2), key=lambda pair: sizes[pair[0]] / (sizes[pair[1]] + 1e-300)
        )
        is_mean = structure.inner.copies[0] >= 0
        for lost, split in pairs[: _MOST_MOVES if structure.plan is None else structure.n_classes]:
            order = np.where(np.arange(len(sizes)) == lost, split, np.arange(len(sizes)))
            moved, step = self._labelling.reordered(x, order), _SPLIT * self._scattered()
            if structure.plan is not None:
                step *= structure.mixing.sign == 0
            for own, side in ((lost, 1), (split, -1)):
                moved[structure.copies[own][is_mean]] += side * step[is_mean]
            yield search.allowed(np.where(search.space.free, moved, x))

    def finish(self, reached: Reached, subsampling: int) -> Outcome:
        """The optimum of all the data, with its classes in order."""
        if (renumbered := self._renumbered(reached.x)) is not None:
            reached = Reached(renumbered)
        if self._structure.plan is None:
            return Outcome(self.search, self._estimate(self.search, reached.x), {})
        return integrate(self._whole, reached, subsampling, self._estimate)

    def _estimate(self, search: Search, x: np.ndarray) -> Estimate:
        if self.name == "bfgs":
            optimum = maximize_by_bfgs(search, x)
        elif self.name == "newton":
            optimum = search.maximize(x)
        else:
            end = _em(search, x, 1, TOLERANCE, search.maxiter)
            optimum = search.optimum_at(x, False) if end is None else search.optimum_at(end.x, end.exhausted)
        if (renumbered := self._renumbered(optimum.x)) is None:
            return conclude(search, optimum)
        structure = search.objective.structure
        if structure.plan is None:
            return conclude(search, search.optimum_at(renumbered, optimum.exhausted))
        search = replace(search, objective=search.objective.with_structure(structure.anchored(renumbered)))
        return conclude(search, search.maximize(renumbered, phase=None))

    def _scattered(self) -> np.ndarray:
        """A random change in the kernel's parameters, but for the shared ones."""
        structure = self._structure
        is_own = structure.copies[0] != structure.copies[-1]
        return _scatter(self._rng, self._axes) * is_own

    def _placed(self, logits: list[np.ndarray]) -> np.ndarray:
        """The start at which each class has these values of the kernel's parameters."""
        x = self.search.space.start.copy()
        for (inner, own), logit in zip(self._structure.members, logits, strict=True):
            x[own] = first_values(inner, logit, self._units)
        return x

    def _renumbered(self, x: np.ndarray) -> np.ndarray | None:
        objective = self.search.objective
        sizes = objective.total(self._structure.prior_sums, x, objective.threads)
        return self._labelling.by_size(x, sizes / objective.total_weight)


def _m_step(search: Search) -> Search:
    structure = search.objective.structure
    assert isinstance(structure, ClassStructure)
    return replace(search, objective=search.objective.with_structure(structure.for_m_step()))


def _em(
    search: Search, x: np.ndarray, subsampling: int, tolerance: float, most: int, stop: Callback | None = None
) -> Optimum | None:
    """EM converges linearly: the gain still to come is the next step's, over the share that each closes."""
    decrements: list[float] = []

    def has_converged(point: Point, quadratic: Quadratic) -> bool:
        decrements.append(now := quadratic.decrement)
        if (stop is not None and stop(point, quadratic)) or now <= 0:
            return True
        before = decrements[-2] if len(decrements) > 2 else 0.0
        return now < before and now <= tolerance**2 * (1 - (now / before) ** 0.5)

    return _m_step(search).newton(x, subsampling, 0.0, "em", most, stop=has_converged)


class _Labelling:
    """Numbers the classes by falling size. The likelihood is the same under any numbering.

    Classes change places only with those that `fixed`, `bounds` and `equal` treat alike.
    """

    def __init__(self, structure: ClassStructure, space: Space) -> None:
        self._structure, self._space = structure, space
        n_classes = structure.n_classes
        # Membership coefficients, as classes but the base x covariates.
        self._gammas = structure.in_membership.reshape(
            n_classes - 1, -1 if len(structure.in_membership) else 0
        )
        self._groups: list[list[int]] = []
        for position in range(n_classes):
            for group in self._groups:
                if self._can_swap(group[0], position):
                    group.append(position)
                    break
            else:
                self._groups.append([position])

    def by_size(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        """The same model, renumbered; None if it is in order."""
        order = np.arange(len(sizes))
        for group in self._groups:
            order[group] = order[group][np.argsort(-sizes[group].round(9), kind="stable")]
        return None if (np.diff(order) > 0).all() else self.reordered(x, order)

    def reordered(self, x: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The parameters with which each class takes the place of the one that `order` names."""
        by_class, moved = self._structure.by_class, x.copy()
        moved[by_class] = x[by_class[order]]
        gammas = np.vstack((x[self._gammas], np.zeros(self._gammas.shape[1])))[order]
        moved[self._gammas] = gammas[:-1] - gammas[-1]
        return moved

    def _can_swap(self, first: int, second: int) -> bool:
        space, by_class, gammas = self._space, self._structure.by_class, self._gammas
        swap = np.arange(len(space.slot))
        swap[by_class[[first, second]]] = by_class[[second, first]]
        if second < len(gammas):
            swap[gammas[[first, second]]] = gammas[[second, first]]
        elif not self._base_can_move():
            return False
        low, high = self._ranges()
        tied = space.members @ space.members.T
        return bool(
            (low == low[swap]).all() and (high == high[swap]).all() and (tied == tied[swap][:, swap]).all()
        )

    def _base_can_move(self) -> bool:
        """A new base shifts all of a covariate's coefficients, which must be unrestricted or all held at 0."""
        low, high = (ends[self._gammas] for ends in self._ranges())
        alone = (self._space.members @ self._space.members.sum(axis=0) == 1)[self._gammas]
        unrestricted = (np.isinf(low) & np.isinf(high) & alone).all(axis=0)
        absent = ((low == 0) & (high == 0)).all(axis=0)
        return bool((unrestricted | absent).all()) and not self._structure.membership.has_offset

    def _ranges(self) -> tuple[np.ndarray, np.ndarray]:
        space = self._space
        low, high = space.start.copy(), space.start.copy()
        low[space.free], high[space.free] = (
            ends[space.slot[space.free]] for ends in (space.lower, space.upper)
        )
        return low, high


def _pooled_logit(
    search: Search, structure: ClassStructure, subsampling: int
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's parameters under a plain logit, and axes along which a unit step is alike for one choice."""
    kernel, mixing = structure.kernel, structure.mixing
    given = kernel_start(search.space)[1]
    start = structure.coefficients(search.space.start).mean(axis=0)
    if mixing.tastes:
        start = taste_values(np.minimum(start, 300), mixing.sign, mixing.censor)
    in_utility = np.array([parameter.in_utility for parameter in kernel.parameters], bool)
    held = given | ~in_utility
    is_taste = np.array([parameter.is_taste for parameter in kernel.parameters], bool)
    x = np.where(
        given | (is_taste & kernel.is_nonlinear), start, [parameter.start for parameter in kernel.parameters]
    )
    objective = search.objective.viewed_by(LogitStructure(kernel))
    logit = replace(
        search,
        objective=objective,
        space=build_space(kernel).holding(held, x),
        haven=None,
        information=objective.information(subsampling) / objective.total_weight,
    )
    optimum = logit.approximate(x, subsampling, phase=None)
    quadratic = optimum.quadratic
    axes = quadratic.directions / np.sqrt(np.maximum(quadratic.curvatures, _LEAST_CURVATURE))
    return optimum.x, (logit.space.members * logit.units) @ axes


def _scatter(rng: np.random.Generator, axes: np.ndarray) -> np.ndarray:
    """A random step of about unit length."""
    return axes @ rng.standard_normal(axes.shape[1]) / np.sqrt(max(1, axes.shape[1]))


def _person_weights(packed: Any) -> np.ndarray:
    """Their sum, and the sum of their squares."""
    weight = packed.copies * packed.weight
    return np.array([weight.sum(), weight @ weight])
