"""The search for the best of several local optima, for latent classes, cross-nested logit and mixed logit.

Starts begin on a subsample, until enough of them agree. The best optima are then improved by the moves that the model
offers. Those that could still be the best go through larger subsamples to all the data.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hevfast._errors import listing
from hevfast.optimize._estimate import Estimate, with_warnings
from hevfast.optimize._identification import informative_choices
from hevfast.optimize._monitor import Iteration
from hevfast.optimize._newton import Callback, Optimum, Point, Quadratic
from hevfast.optimize._search import Search

# Starts end once the unseen optima should draw less than this share of them (Boender and Rinnooy Kan 1987).
_UNSEEN = 0.07
_MOST_CONTENDERS = 5
# So many of the best optima are improved by moves.
_IMPROVED = 3
# A sample leaves a coefficient alone if fewer choices than this, for each class, say anything of it.
_LEAST_CHOICES = 20
# Less curvature than this, in natural units, is the mark of a search that runs off.
_PROPER_CURVATURE = 1e-5
# A move along the weakest direction spans so many standard errors, up to this length in natural units.
_SOFT_ERRORS, _LONGEST_MOVE = 8, 10


class Reached(NamedTuple):
    """Where a phase ended. `llf` is minus infinity after a failure."""

    x: np.ndarray
    llf: float = -np.inf
    optimum: Optimum | None = None

    @classmethod
    def of(cls, start: np.ndarray, optimum: Optimum | None) -> Reached:
        return cls(start) if optimum is None else cls(optimum.x, optimum.llf, optimum)


class Outcome(NamedTuple):
    """An estimate, the search whose likelihood it maximises, and any `Record.extras`."""

    search: Search
    estimate: Estimate
    extras: dict[str, Any]


class Budget(NamedTuple):
    """By default there are `most` starts. They end early once `agreement` of them share a proper optimum, and they are
    many for the number of its close rivals; `on_subsample` for large data."""

    most: int
    agreement: int
    on_subsample: int


class SearchFamily(ABC):
    """A model's part in the search. Either phase may end once `stop` says so.

    Attributes
    ----------
    search
        The one that starts go through.
    name
        That of the second phase, in the history.
    same
        Two runs have met if their log-likelihoods differ by less than this, with each observation counted once.
    mends
        Whether every start takes the moves, and not only the best few.
    """

    search: Search
    budget: Budget
    name = "newton"
    same = 0.01
    mends = False

    @abstractmethod
    def starts(self, subsampling: int, counts: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
        """Endless ones. `counts` gives the `informative_choices` of each of the kernel's parameters."""

    def first(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        """A few cautious steps, before the bolder ones of the second phase."""
        return Reached(x)

    @abstractmethod
    def second(
        self, search: Search, x: np.ndarray, subsampling: int, tolerance: float, stop: Callback
    ) -> Reached:
        """On to the optimum."""

    def moves(self, reached: Reached, subsampling: int) -> Iterator[np.ndarray]:
        """Starts near an optimum from which a better one may be reached, the most promising first."""
        return iter(())

    @abstractmethod
    def finish(self, reached: Reached, subsampling: int) -> Outcome:
        """On all the data, from where a start got on some sample."""


@dataclass(eq=False)
class _Run:
    """One start on its way. `count` includes those that have joined it."""

    reached: Reached
    subsampling: int
    count: int = 1
    is_proper: bool = False
    is_improved: bool = False
    history: list[Iteration] = field(default_factory=list)

    @property
    def llf(self) -> float:
        return self.reached.llf


class Multistart:
    """`n_independent` counts the observations on which a subsample's noise depends."""

    def __init__(self, family: SearchFamily, n_independent: float) -> None:
        self._family, self._search, self._n_independent = family, family.search, n_independent
        self._tried = self._finished = 0
        self._stage = self._search

    def best(self, asked: int | None, schedule: list[int]) -> Outcome:
        """The best of so many starts, or of as many as their agreement calls for."""
        runs = self._improve(self._screen(asked, schedule[0]), schedule[0])
        for subsampling in schedule[1:]:
            # A lone run is left to `finish` on all the data, unless it may need mending there.
            may_need_mending = self._family.mends and subsampling == 1
            if len(runs) > 1 or (runs and (subsampling > 1 or may_need_mending)):
                self._enter(subsampling, runs[0].reached.x)
                advanced = [self._advance(run, subsampling, alone=len(runs) == 1) for run in runs]
                runs = self._contenders(advanced, subsampling)
            if len(runs) > 1 or may_need_mending:
                runs = self._improve(runs, subsampling)
        # If every start failed, the plain one may yet serve, and else its search says what is wrong.
        return self._conclude(runs or [_Run(Reached(self._search.space.start), 1)])

    def only(self, x: np.ndarray, with_first_phase: bool) -> Outcome:
        """From the user's start."""
        self._tried = self._finished = 1
        return self._conclude([self._begin(x, 1) if with_first_phase else _Run(Reached(x), 1)])

    @cached_property
    def _counts(self) -> np.ndarray:
        return informative_choices(self._search.objective)

    def _enter(self, subsampling: int, x: np.ndarray) -> None:
        """A rare dummy would run off on a subsample, and in a mixture it may never return."""
        structure, held = self._search.objective.structure, np.zeros(len(x) + 1, bool)
        if subsampling > 1 and structure.is_mixture:
            copies = np.array(structure.copies)
            held[copies[:, self._counts < _LEAST_CHOICES * len(copies) * subsampling]] = True
        self._stage = self._search.holding(held[:-1], x) if held[:-1].any() else self._search

    def _screen(self, asked: int | None, subsampling: int) -> list[_Run]:
        """The distinct optima of one sample that are worth following, best first."""
        budget, points = self._family.budget, self._family.starts(subsampling, lambda: self._counts)
        count, enough = asked or budget.most, budget.agreement if subsampling == 1 else budget.on_subsample
        runs: list[_Run] = []
        for x in islice(points, count):
            if not self._tried:
                self._enter(subsampling, x)
            run = self._advance(self._begin(x, subsampling, runs), subsampling, runs, alone=count == 1)
            while self._family.mends and (moved := self._moved(run, subsampling, runs)):
                run = moved
            runs, self._tried = self._contenders([*runs, run], subsampling), self._tried + 1
            self._finished += run.llf > -np.inf
            if asked is None and runs and runs[0].count >= enough and runs[0].is_proper:
                seen, tried = len(runs), self._tried
                if seen == 1 or seen * (seen + 1) <= _UNSEEN * tried * (tried - 1):
                    break
        return runs

    def _improve(self, runs: list[_Run], subsampling: int) -> list[_Run]:
        """Each of the best runs moves, until no move leads higher, or it joins another."""
        while run := next((run for run in runs[:_IMPROVED] if not run.is_improved), None):
            if moved := self._moved(run, subsampling, runs):
                runs = self._contenders([*runs, moved], subsampling)
        return runs

    def _moved(self, run: _Run, subsampling: int, known: Sequence[_Run]) -> _Run | None:
        """The first move that leads higher. It takes over the run's starts."""
        run.is_improved = True
        if any(run.reached is other.reached for other in known if other is not run):
            return None
        for x in self._family.moves(run.reached, subsampling):
            moved = self._advance(self._begin(x, subsampling, known), subsampling, known)
            if moved.llf > run.llf + self._same(subsampling):
                moved.count, run.count = run.count, 0
                return moved
        return None

    def _conclude(self, runs: list[_Run]) -> Outcome:
        best, *others = runs
        search, estimate, extras = self._finish(best, self._search.monitor.history)
        extras = extras | {
            "starts": {"tried": self._tried, "finished": self._finished, "reached": best.count}
        }
        proper = next((run for run in others if run.is_proper), None)
        if not estimate.converged and proper and (rival := self._finish(proper, []).estimate).converged:
            if rival.llf >= estimate.llf:
                return self._conclude([proper])
            extras["proper_maximum"] = {"llf": rival.llf, "params": rival.x.tolist()}
            sentence = (
                f"There is also a proper maximum, {estimate.llf - rival.llf:.3g} lower, at a log-likelihood of "
                f"{rival.llf:.3f}. To take that one, fit with start=fit.proper_maximum."
            )
            estimate = with_warnings(estimate, [sentence])
        if best.count == 1 and self._finished > 1 and estimate.converged:
            rivals = listing([round(best.llf - run.llf, 2) for run in others if run.count]) or "much"
            sentence = (
                f"Only one of {self._tried:,} starts reached this optimum, and others ended {rivals} lower. A higher "
                f"one may well exist: give the model starts={4 * self._tried}, or compare fits from other seeds."
            )
            estimate = with_warnings(estimate, [sentence])
        return Outcome(search, estimate, extras)

    def _finish(self, run: _Run, history: list[Iteration]) -> Outcome:
        with self._recording([*history, *_before_resuming(run.history, self._family.name, 1)]):
            return self._family.finish(run.reached, run.subsampling)

    def _begin(self, x: np.ndarray, subsampling: int, known: Sequence[_Run] = ()) -> _Run:
        """The first phase. The `known` runs stand at optima of the same sample."""
        run = _Run(Reached(x), subsampling)
        return self._proceed(run, self._family.first, subsampling, self._same(subsampling) / 10, known)

    def _advance(self, run: _Run, subsampling: int, known: Sequence[_Run] = (), alone: bool = False) -> _Run:
        """The run at its optimum of a sample; only near it, if it is `alone` and so needs no ranking."""
        if any(run.reached is other.reached for other in known):
            return run
        # A subsample's optimum is off by a decrement of about 1 for each parameter. A tenth more does no harm.
        decrement = (
            self._same(subsampling) / 10 * (self._search.space.size / self._family.same if alone else 1)
        )
        run.history = _before_resuming(run.history, self._family.name, subsampling)
        run.is_improved &= run.subsampling == subsampling
        return self._proceed(run, self._family.second, subsampling, decrement, known)

    def _proceed(
        self,
        run: _Run,
        phase: Callable[[Search, np.ndarray, int, float, Callback], Reached],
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

        with self._recording(run.history):
            reached = phase(
                self._stage, run.reached.x, subsampling, float(np.sqrt(decrement / weight)), has_met
            )
        run.subsampling, run.reached = subsampling, met[0].reached if met else reached
        run.is_proper = met[0].is_proper if met else self._is_proper(reached.optimum)
        return run

    def _is_proper(self, optimum: Optimum | None) -> bool:
        """Methods without the Hessian cannot tell."""
        if optimum is None:
            return True
        guards = self._stage.limits.guards
        ran_away = len(guards) == len(optimum.active) and (optimum.active & guards).any()
        return not (optimum.exhausted or ran_away or (optimum.quadratic.curvatures < _PROPER_CURVATURE).any())

    def _contenders(self, runs: list[_Run], subsampling: int) -> list[_Run]:
        """Runs that have met become one. Those that trail by more than the sample's noise are dropped, but for the
        best proper one."""
        distinct: list[_Run] = []
        for run in sorted((run for run in runs if run.llf > -np.inf), key=lambda run: -run.llf):
            if distinct and distinct[-1].llf - run.llf < self._same(subsampling):
                distinct[-1].count += run.count
                distinct[-1].is_improved |= run.is_improved
            else:
                distinct.append(run)
        search = self._search
        noise = (
            (10 + search.space.size / 2) * subsampling * search.objective.total_weight / self._n_independent
        )
        kept = [run for run in distinct if run.count and run.llf >= distinct[0].llf - noise][
            :_MOST_CONTENDERS
        ]
        return kept + [run for run in distinct if run.is_proper][: not any(run.is_proper for run in kept)]

    def _same(self, subsampling: int) -> float:
        objective = self._search.objective
        return self._family.same * subsampling * objective.total_weight / objective.n_observations

    @contextmanager
    def _recording(self, history: list[Iteration]) -> Iterator[None]:
        """Only the winner's iterations go into the fit's history."""
        monitor = self._search.monitor
        kept, monitor.history = monitor.history, history
        try:
            yield
        finally:
            monitor.history = kept


def soft_moves(search: Search, reached: Reached, subsampling: int) -> Iterator[np.ndarray]:
    """Close rivals tend to lie along the direction that the data knows least."""
    optimum = reached.optimum
    if optimum is None or optimum.exhausted or len(optimum.point.y) != search.space.size:
        return
    curvatures, directions = optimum.quadratic.curvatures, optimum.quadratic.directions
    if len(curvatures) and curvatures[0] > _PROPER_CURVATURE:
        error = np.sqrt(subsampling / search.objective.n_observations / curvatures[0])
        step = min(_SOFT_ERRORS * error, _LONGEST_MOVE) * directions[:, 0]
        for side in (1, -1):
            yield search.allowed(search.to_parameters(optimum.point.y + side * step))


def _before_resuming(history: list[Iteration], phase: str, subsampling: int) -> list[Iteration]:
    """A search records its start, so a phase that goes on with the same sample would list that point twice."""
    return history[:-1] if history and history[-1][:2] == (phase, 1 / subsampling) else history


def no_search(outcome: Outcome) -> Outcome:
    return outcome._replace(extras=outcome.extras | {"starts": {"tried": 0, "finished": 0, "reached": 0}})
