"""The search for the best of a latent class model's many local optima.

Random starts begin on a subsample, and the poor ones are dropped after the first phase. The others climb to
their optima, and those that could still be the best move on through larger subsamples to all the data.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from hevfast.likelihood._classes import ClassStructure, PackedClasses
from hevfast.optimize._ascent import Ascent, Step
from hevfast.optimize._class_labels import Labelling
from hevfast.optimize._class_starts import Starts
from hevfast.optimize._em import EM, MOST_STEPS
from hevfast.optimize._monitor import Iteration
from hevfast.optimize._newton import TOLERANCE, Summit
from hevfast.optimize._quasi_newton import climb_by_gradients, quasi_newton, summit_at
from hevfast.optimize._search import GROWTH, Search

METHODS = ("hybrid", "em", "bfgs")
STARTS = 48
# The first starts all climb to their optima. Of the later ones, one in so many goes on after the first phase.
FIRST_STARTS, KEPT = 12, 4
# On large data the search ends once this many of the first starts agree on an optimum that has no close rival.
AGREEMENT = 8
# The smallest subsample has this many choices and this many people for each free parameter.
CHOICES_PER_PARAMETER, PEOPLE_PER_PARAMETER = 100, 12
# Without repeated choices a person says little of their class, and subsamples must be larger.
SINGLE_CHOICES_PER_PARAMETER = 200
# Two climbs have met if their log-likelihoods differ by less than this, with each observation counted once.
SAME = 0.01
# A step's promise of a gain below this is good to well within SAME.
SURE_GAIN = 0.1
# A subsample's optimum is off by a decrement of about 1 for each parameter. This much more does no harm.
NEAR = 0.1
MOST_CONTENDERS = 5
# A start's climb by Newton's method is cut short after this many steps; the winner's is then completed.
SCOUTING_STEPS = 60


@dataclass(eq=False)
class Run:
    """One start on its way. `count` includes those that have joined it."""

    x: np.ndarray
    llf: float = -np.inf
    count: int = 1
    history: list[Iteration] = field(default_factory=list)


class Multistart:
    """`starts` is how many to try, or None to let their agreement decide."""

    def __init__(self, search: Search, structure: ClassStructure, starts: int | None) -> None:
        self._search, self._structure, self._asked = search, structure, starts
        self._starts = Starts(search, structure)
        self.reach = self._starts.reach
        self._em, self._newton = EM(search, structure, self.reach), Ascent(search, self.reach, "newton")
        self._labelling = Labelling(structure, search.space)
        self._n_people = search.objective.total(_count_people)
        self._tried = self._finished = 0

    def maximize(self) -> tuple[Summit, dict[str, int]]:
        """The best summit, and the counts of starts that were `tried`, were `finished`, and `reached` it."""
        search, space = self._search, self._search.space
        if search.maxiter == 0:
            return search.climb(space.start), {"tried": 0, "finished": 0, "reached": 0}
        if space.given[self._structure.by_class].all():
            best = self._begin(space.start, 1) if search.method == "hybrid" else Run(space.start)
            self._tried = self._finished = 1
        else:
            best = self._best_of_many()
        search.monitor.history += _before_resuming(best.history, search.method, 1)
        return self._finish(best.x), {"tried": self._tried, "finished": self._finished, "reached": best.count}

    def _best_of_many(self) -> Run:
        first, *later = self._ladder()
        runs = self._scout(first)
        for subsampling in later:
            if subsampling > 1 or len(runs) > 1:
                advanced = [self._advance(run, subsampling, alone=len(runs) == 1) for run in runs]
                runs = self._contenders(advanced, subsampling)
        # If every start failed, the plain one may yet serve, and else its climb says what is wrong.
        return runs[0] if runs else self._begin(self._search.space.start, 1)

    def _scout(self, subsampling: int) -> list[Run]:
        """The distinct optima of one sample that are worth following, best first."""
        count = 1 if self._structure.n_classes == 1 else self._asked or STARTS
        points = self._starts.draw(subsampling)
        runs: list[Run] = []
        for x in islice(points, min(count, FIRST_STARTS)):
            run = self._advance(self._begin(x, subsampling, runs), subsampling, runs)
            runs = self._contenders([*runs, run], subsampling)
            self._tried = self._finished = self._tried + 1
            if subsampling > 1 and self._asked is None and [run.count for run in runs] == [AGREEMENT]:
                return runs
        later = [self._begin(x, subsampling) for x in islice(points, count - self._tried)]
        kept = sorted(later, key=lambda run: -run.llf)[: -(-len(later) // KEPT)]
        self._tried, self._finished = count, self._finished + len(kept)
        for run in kept:
            runs = self._contenders([*runs, self._advance(run, subsampling, runs)], subsampling)
        return runs

    def _ladder(self) -> list[int]:
        """The subsample_schedule to go through, ending with 1: all the data."""
        n_choices, size = self._search.objective.n_lanes, max(self._search.space.size, 10)
        least = CHOICES_PER_PARAMETER if n_choices >= 3 * self._n_people else SINGLE_CHOICES_PER_PARAMETER
        first = int(min(n_choices / least, self._n_people / PEOPLE_PER_PARAMETER) / size)
        ladder = [first] if first > 2 else []
        while ladder and ladder[-1] >= 3 * GROWTH:
            ladder.append(ladder[-1] // GROWTH)
        return [*ladder, 1]

    def _same(self, subsampling: int) -> float:
        objective = self._search.objective
        return SAME * subsampling * objective.total_weight / objective.n_observations

    def _rough(self, subsampling: int) -> float:
        """The tolerance that tells optima apart."""
        return float(np.sqrt(0.1 * self._same(subsampling) / self._search.objective.total_weight))

    @contextmanager
    def _recording(self, run: Run) -> Iterator[None]:
        """Only the winner's iterations go into the fit's history."""
        monitor = self._search.monitor
        kept, monitor.history = monitor.history, run.history
        try:
            yield
        finally:
            monitor.history = kept

    def _met(self, known: Sequence[Run], subsampling: int, step: Step) -> Run | None:
        """The known optimum on which a climb is about to end. It then need not go on."""
        same, gain = self._same(subsampling), step.decrement * self._search.objective.total_weight / 2
        if gain > SURE_GAIN / SAME * same:
            return None
        return next(
            (run for run in known if step.llf <= run.llf and abs(step.llf + gain - run.llf) < same), None
        )

    def _end(self, run: Run, step: Step | None, known: Sequence[Run], subsampling: int) -> None:
        end = step and (self._met(known, subsampling, step) or step)
        run.x, run.llf = (run.x, -np.inf) if end is None else (end.x, end.llf)

    def _begin(self, x: np.ndarray, subsampling: int, known: Sequence[Run] = ()) -> Run:
        """The first phase. The `known` runs stand at optima of the same sample."""
        search, run = self._search, Run(x)
        most = min(MOST_STEPS, search.maxiter)
        with self._recording(run):
            if search.method == "bfgs":
                run.x, run.llf, _ = quasi_newton(search, x, subsampling, self._rough(subsampling), most)
            else:
                step = self._em.until_slow(x, subsampling, most, partial(self._met, known, subsampling))
                self._end(run, step, known, subsampling)
        return run

    def _advance(self, run: Run, subsampling: int, known: Sequence[Run] = (), alone: bool = False) -> Run:
        """The run at its optimum of a sample; only near it, if it is `alone` and so needs no ranking."""
        if any(run.x is other.x for other in known):
            return run
        search, tolerance = self._search, self._rough(subsampling)
        if alone:
            tolerance *= np.sqrt(search.space.size * NEAR / (0.1 * SAME))
        run.history = _before_resuming(run.history, search.method, subsampling)
        with self._recording(run):
            if search.method == "bfgs":
                run.x, run.llf, _ = quasi_newton(search, run.x, subsampling, tolerance, search.maxiter)
                return run
            ascent, most = (
                (self._em, 20 * SCOUTING_STEPS) if search.method == "em" else (self._newton, SCOUTING_STEPS)
            )
            met = partial(self._met, known, subsampling)
            step = ascent.until_level(run.x, subsampling, tolerance, min(search.maxiter, most), met)
        self._end(run, step, known, subsampling)
        return run

    def _contenders(self, runs: list[Run], subsampling: int) -> list[Run]:
        """Runs that have met become one. Those that trail by more than the sample's noise are dropped."""
        distinct: list[Run] = []
        for run in sorted((run for run in runs if run.llf > -np.inf), key=lambda run: -run.llf):
            if distinct and distinct[-1].llf - run.llf < self._same(subsampling):
                distinct[-1].count += run.count
            else:
                distinct.append(run)
        search = self._search
        noise = (10 + search.space.size / 2) * subsampling * search.objective.total_weight / self._n_people
        return [run for run in distinct if run.llf >= distinct[0].llf - noise][:MOST_CONTENDERS]

    def _finish(self, x: np.ndarray) -> Summit:
        """The summit of all the data, with its classes in order."""
        renumbered = self._renumbered(x)
        summit = self._climb(x if renumbered is None else renumbered)
        renumbered = self._renumbered(summit.point.detail[0])
        if renumbered is None:
            return summit
        return summit_at(self._search, renumbered, summit.exhausted)

    def _climb(self, x: np.ndarray) -> Summit:
        search = self._search
        if search.method == "bfgs":
            return climb_by_gradients(search, x)
        if search.method == "hybrid":
            return search.climb(x)
        before = len(search.monitor.history)
        step = self._em.until_level(x, 1, TOLERANCE, search.maxiter)
        return summit_at(
            search, x if step is None else step.x, len(search.monitor.history) - before > search.maxiter
        )

    def _renumbered(self, x: np.ndarray) -> np.ndarray | None:
        objective = self._search.objective
        sizes = objective.total(self._structure.prior_sums, x, objective.threads)
        return self._labelling.by_size(x, sizes / objective.total_weight)


def _before_resuming(history: list[Iteration], method: str | None, subsampling: int) -> list[Iteration]:
    """A climb records its start, so a phase that goes on with the same sample would list that point twice."""
    phase = "newton" if method == "hybrid" else method
    return history[:-1] if history and history[-1][:2] == (phase, 1 / subsampling) else history


def _count_people(packed: PackedClasses) -> int:
    return len(packed.unit)
