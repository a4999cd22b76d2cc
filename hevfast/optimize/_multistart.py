"""The search for the best of a latent class model's many local optima.

Random starts begin on a subsample, and the poor ones are dropped after the first phase. The others go on to
their optima, and those that could still be the best move through larger subsamples to all the data. `_Multistart`
does that for any model; the starts, the phases and the labels are the classes' own.

EM (Bhat 1997b) takes one Newton step as each M-step. A single pass gives the posteriors and the derivatives of the
expected log-likelihood, and the trust region takes only steps that raise the log-likelihood itself.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Protocol

import numpy as np

from hevfast.likelihood._classes import ClassStructure, MStepStructure, PackedClasses
from hevfast.likelihood._structure import LogitStructure
from hevfast.optimize._linalg import eigh
from hevfast.optimize._monitor import Iteration
from hevfast.optimize._newton import TOLERANCE, Callback, Optimum, Point, Quadratic
from hevfast.optimize._search import BY_CASES, SHORT_SEARCH, Schedule, Search, bfgs, maximize_by_bfgs
from hevfast.optimize._space import Space, build_space

METHODS = ("hybrid", "em", "bfgs")
_STARTS = 48
# The first starts all go on to their optima. Of the later ones, one in so many does, after the first phase.
_FIRST_STARTS, _KEPT = 12, 4
# On large data the search ends once this many of the first starts agree on an optimum that has no close rival.
_AGREEMENT = 8
_MOST_CONTENDERS = 5
# In people who make many choices each. Every start runs on the smallest subsample, so that is not rounded up.
_BY_PEOPLE = Schedule(BY_CASES.growth, least=120, per_parameter=12, regular=False)
# Two runs have met if their log-likelihoods differ by less than this, with each observation counted once.
_SAME = 0.01
# The hybrid leaves EM when a step gains less than this share of all that EM has gained, but not before
# a few steps, since the first ones can be the shortest.
_SLOW, _LEAST_EM_STEPS, _FIRST_PHASE_STEPS = 0.01, 5, 25
# A direction of which the pooled logit knows less than this is scattered as if it knew this much.
_LEAST_CURVATURE = 1e-3


def maximize_classes(
    search: Search, structure: ClassStructure, starts: int | None
) -> tuple[Optimum, dict[str, int]]:
    """The best optimum, and the counts of starts that were `tried`, were `finished`, and `reached` it.

    `starts` is how many to try, or None to let their agreement decide.
    """
    space, objective = search.space, search.objective
    if search.maxiter == 0:
        return search.maximize(space.start), {"tried": 0, "finished": 0, "reached": 0}
    n_people = objective.total(_count_people)
    phases = _ClassPhases(search, structure)
    multistart = _Multistart(search, phases, n_people)
    if space.given[structure.by_class].all():
        best = multistart.begin(space.start, 1) if search.method == "hybrid" else _Run(space.start)
        tried = finished = 1
    else:
        # Each parameter also needs 100 choices; twice that without repeats, which say little of a person's class.
        choices = objective.n_lanes / (100 if objective.n_lanes >= 3 * n_people else 200)
        schedule = _BY_PEOPLE.subsamplings(min(n_people, choices * _BY_PEOPLE.per_parameter), space.size)
        points = _random_starts(search, structure, schedule[0])
        best = multistart.best(points, 1 if structure.n_classes == 1 else starts, schedule)
        tried, finished = multistart.tried, multistart.finished
    search.monitor.history += _before_resuming(best.history, phases.name, 1)
    return phases.finish(best.x), {"tried": tried, "finished": finished, "reached": best.count}


def class_units(search: Search, structure: ClassStructure) -> np.ndarray:
    """For each parameter, the change that moves its index by about 1 in one choice."""
    objective = search.objective
    spread = np.abs(search.information.diagonal())
    classes_served = np.where(structure.is_shared, structure.n_classes, 1)
    in_one_task = objective.total_weight / objective.task_weight * structure.n_classes / classes_served
    spread[structure.by_class] *= in_one_task
    return 1 / np.sqrt(spread + (spread == 0))


# Parameters and their log-likelihood, which is minus infinity after a failure.
_Reached = tuple[np.ndarray, float]


class _Phases(Protocol):
    """How one start proceeds on one sample. Either phase may end once `stop` says so."""

    @property
    def name(self) -> str:
        """That of the second phase, in the history."""

    def first(self, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback) -> _Reached:
        """A few steps, which tell good starts from poor ones."""

    def second(self, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback) -> _Reached:
        """On to the optimum."""


@dataclass(eq=False)
class _Run:
    """One start on its way. `count` includes those that have joined it."""

    x: np.ndarray
    llf: float = -np.inf
    count: int = 1
    history: list[Iteration] = field(default_factory=list)


class _Multistart:
    """`n_people` counts the independent observations, on which a subsample's noise depends."""

    def __init__(self, search: Search, phases: _Phases, n_people: int) -> None:
        self._search, self._phases, self._n_people = search, phases, n_people
        self.tried = self.finished = 0

    def best(self, points: Iterator[np.ndarray], count: int | None, schedule: list[int]) -> _Run:
        """The best of `count` starts, or of as many as their agreement calls for."""
        first, *later = schedule
        runs = self._screen(points, count, first)
        for subsampling in later:
            if subsampling > 1 or len(runs) > 1:
                advanced = [self._advance(run, subsampling, alone=len(runs) == 1) for run in runs]
                runs = self._contenders(advanced, subsampling)
        # If every start failed, the plain one may yet serve, and else its search says what is wrong.
        return runs[0] if runs else self.begin(self._search.space.start, 1)

    def begin(self, x: np.ndarray, subsampling: int, known: Sequence[_Run] = ()) -> _Run:
        """The first phase. The `known` runs stand at optima of the same sample."""
        return self._proceed(_Run(x), self._phases.first, subsampling, self._same(subsampling) / 10, known)

    def _screen(self, points: Iterator[np.ndarray], asked: int | None, subsampling: int) -> list[_Run]:
        """The distinct optima of one sample that are worth following, best first."""
        count = asked or _STARTS
        runs: list[_Run] = []
        for x in islice(points, min(count, _FIRST_STARTS)):
            run = self._advance(self.begin(x, subsampling, runs), subsampling, runs)
            runs = self._contenders([*runs, run], subsampling)
            self.tried = self.finished = self.tried + 1
            if subsampling > 1 and asked is None and [run.count for run in runs] == [_AGREEMENT]:
                return runs
        later = [self.begin(x, subsampling) for x in islice(points, count - self.tried)]
        kept = sorted(later, key=lambda run: -run.llf)[: -(-len(later) // _KEPT)]
        self.tried, self.finished = count, self.finished + len(kept)
        for run in kept:
            runs = self._contenders([*runs, self._advance(run, subsampling, runs)], subsampling)
        return runs

    def _advance(self, run: _Run, subsampling: int, known: Sequence[_Run] = (), alone: bool = False) -> _Run:
        """The run at its optimum of a sample; only near it, if it is `alone` and so needs no ranking."""
        if any(run.x is other.x for other in known):
            return run
        # A subsample's optimum is off by a decrement of about 1 for each parameter. A tenth more does no harm.
        decrement = self._same(subsampling) / 10 * (self._search.space.size / _SAME if alone else 1)
        run.history = _before_resuming(run.history, self._phases.name, subsampling)
        return self._proceed(run, self._phases.second, subsampling, decrement, known)

    def _proceed(
        self,
        run: _Run,
        phase: Callable[[np.ndarray, int, float, Callback], _Reached],
        subsampling: int,
        decrement: float,
        known: Sequence[_Run],
    ) -> _Run:
        """One phase, down to this Newton decrement. A run that is about to end on a known optimum joins it."""
        weight, same = self._search.objective.total_weight, self._same(subsampling)
        met: list[_Run] = []

        def has_met(point: Point, quadratic: Quadratic) -> bool:
            gain = quadratic.decrement * weight / 2
            # The promise of a gain this small is good to well within `same`.
            sure = known if gain <= 10 * same else ()
            met[:] = [at for at in sure if point.llf <= at.llf and abs(point.llf + gain - at.llf) < same]
            return bool(met)

        with self._recording(run):
            reached = phase(run.x, subsampling, float(np.sqrt(decrement / weight)), has_met)
        run.x, run.llf = (met[0].x, met[0].llf) if met else reached
        return run

    def _contenders(self, runs: list[_Run], subsampling: int) -> list[_Run]:
        """Runs that have met become one. Those that trail by more than the sample's noise are dropped."""
        distinct: list[_Run] = []
        for run in sorted((run for run in runs if run.llf > -np.inf), key=lambda run: -run.llf):
            if distinct and distinct[-1].llf - run.llf < self._same(subsampling):
                distinct[-1].count += run.count
            else:
                distinct.append(run)
        search = self._search
        noise = (10 + search.space.size / 2) * subsampling * search.objective.total_weight / self._n_people
        return [run for run in distinct if run.llf >= distinct[0].llf - noise][:_MOST_CONTENDERS]

    def _same(self, subsampling: int) -> float:
        objective = self._search.objective
        return _SAME * subsampling * objective.total_weight / objective.n_observations

    @contextmanager
    def _recording(self, run: _Run) -> Iterator[None]:
        """Only the winner's iterations go into the fit's history."""
        monitor = self._search.monitor
        kept, monitor.history = monitor.history, run.history
        try:
            yield
        finally:
            monitor.history = kept


class _ClassPhases:
    """The steps of each `method`. A start's phases are cut short; the winner's search is then completed."""

    def __init__(self, search: Search, structure: ClassStructure) -> None:
        self._search, self._structure = search, structure
        self.name = search.method if search.method in ("em", "bfgs") else "newton"
        expected = copy.copy(search.objective)
        expected.structure = MStepStructure(structure)
        self._m_step = replace(search, objective=expected)
        self._labelling = _Labelling(structure, search.space)

    def first(self, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback) -> _Reached:
        most = min(_FIRST_PHASE_STEPS, self._search.maxiter)
        if self.name == "bfgs":
            return bfgs(self._search, x, subsampling, tolerance, most)[:2]
        values: list[float] = []

        def is_slow(point: Point, quadratic: Quadratic) -> bool:
            values.append(point.llf)
            slow = len(values) > _LEAST_EM_STEPS and point.llf - values[-2] < _SLOW * (point.llf - values[0])
            return stop(point, quadratic) or slow

        return _reached(x, self._m_step.newton(x, subsampling, 0.0, "em", most, stop=is_slow))

    def second(self, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback) -> _Reached:
        search = self._search
        if self.name == "bfgs":
            return bfgs(search, x, subsampling, tolerance, search.maxiter)[:2]
        if self.name == "em":
            return _reached(
                x, self._em(x, subsampling, tolerance, min(search.maxiter, 20 * SHORT_SEARCH), stop)
            )
        most = min(search.maxiter, SHORT_SEARCH)
        return _reached(x, search.newton(x, subsampling, tolerance, "newton", most, stop=stop))

    def finish(self, x: np.ndarray) -> Optimum:
        """The optimum of all the data, with its classes in order."""
        renumbered = self._renumbered(x)
        optimum = self._maximize(x if renumbered is None else renumbered)
        renumbered = self._renumbered(optimum.x)
        return optimum if renumbered is None else self._search.optimum_at(renumbered, optimum.exhausted)

    def _maximize(self, x: np.ndarray) -> Optimum:
        search = self._search
        if self.name == "bfgs":
            return maximize_by_bfgs(search, x)
        if self.name == "newton":
            return search.maximize(x)
        end = self._em(x, 1, TOLERANCE, search.maxiter)
        return search.optimum_at(x, False) if end is None else search.optimum_at(end.x, end.exhausted)

    def _em(
        self, x: np.ndarray, subsampling: int, tolerance: float, most: int, stop: Callback | None = None
    ) -> Optimum | None:
        """EM converges linearly: the gain still to come is the next step's, over the share that each closes."""
        decrements: list[float] = []

        def has_converged(point: Point, quadratic: Quadratic) -> bool:
            decrements.append(now := quadratic.decrement)
            if (stop is not None and stop(point, quadratic)) or now <= 0:
                return True
            before = decrements[-2] if len(decrements) > 2 else 0.0
            return now < before and now <= tolerance**2 * (1 - (now / before) ** 0.5)

        return self._m_step.newton(x, subsampling, 0.0, "em", most, stop=has_converged)

    def _renumbered(self, x: np.ndarray) -> np.ndarray | None:
        objective = self._search.objective
        sizes = objective.total(self._structure.prior_sums, x, objective.threads)
        return self._labelling.by_size(x, sizes / objective.total_weight)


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
        if (np.diff(order) > 0).all():
            return None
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


def _random_starts(search: Search, structure: ClassStructure, subsampling: int) -> Iterator[np.ndarray]:
    """Endless starts, scattered about the logit of all people together. All keep the values that the user gave."""
    space = search.space
    centre, axes = _pooled_logit(search, structure, subsampling)
    rng = np.random.default_rng(search.seed)
    gammas = structure.in_membership
    curvatures, directions = eigh(search.information[np.ix_(gammas, gammas)])
    membership_axes = directions / np.sqrt(np.maximum(curvatures, 1e-12 * curvatures.max(initial=0)) + 1e-300)
    while True:
        x = space.start.copy()
        for positions in structure.by_class:
            x[positions] = centre + _scatter(rng, axes) * ~structure.is_shared * (structure.n_classes > 1)
        x[gammas] = _scatter(rng, membership_axes) / 2
        yield np.where(space.given, space.start, x)


def _pooled_logit(
    search: Search, structure: ClassStructure, subsampling: int
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's parameters under a plain logit, and axes along which a unit step is alike for one choice."""
    by_class, kernel = structure.by_class, structure.kernel
    given, start = search.space.given[by_class].all(axis=0), search.space.start[by_class].mean(axis=0)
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


def _reached(start: np.ndarray, optimum: Optimum | None) -> _Reached:
    return (start, -np.inf) if optimum is None else (optimum.x, optimum.llf)


def _before_resuming(history: list[Iteration], phase: str, subsampling: int) -> list[Iteration]:
    """A search records its start, so a phase that goes on with the same sample would list that point twice."""
    return history[:-1] if history and history[-1][:2] == (phase, 1 / subsampling) else history


def _count_people(packed: PackedClasses) -> int:
    return len(packed.unit)
