"""The search for the best of a latent class model's many local optima.

Random starts begin on a subsample, and the poor ones are dropped after the first phase. The others climb to
their optima, and those that could still be the best move on through larger subsamples to all the data.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hevfast._errors import SpecificationError
from hevfast.estimation._class_labels import Labelling
from hevfast.estimation._class_starts import Starts
from hevfast.estimation._em import EM, MOST_STEPS
from hevfast.estimation._monitor import Iteration
from hevfast.estimation._newton import TOLERANCE, Summit
from hevfast.estimation._quasi_newton import quasi_newton, summit_at
from hevfast.estimation._search import GROWTH, Search
from hevfast.likelihood._classes import ClassStructure

METHODS = ("hybrid", "em", "bfgs")
STARTS = 40
# The smallest subsample has this many choices and this many people for each free parameter.
CHOICES_PER_PARAMETER, PEOPLE_PER_PARAMETER = 200, 15
# Two climbs whose log-likelihoods are this close, in observations' worth, have met.
SAME = 0.01


@dataclass(eq=False)
class Run:
    """One start on its way, and how many have joined it."""

    x: np.ndarray
    llf: float = -np.inf
    count: int = 1
    history: list[Iteration] = field(default_factory=list)
    summit: Summit | None = None
    exhausted: bool = False


class Multistart:
    def __init__(self, search: Search, structure: ClassStructure, starts: int | None) -> None:
        self._search, self._structure, self._asked = search, structure, starts
        self._starts = Starts(search, structure)
        self.reach = self._starts.reach
        self._em = EM(search, self.reach)
        self._labelling = Labelling(structure, search.space)

    def maximize(self) -> tuple[Summit, dict[str, Any]]:
        """The best summit, and the counts of starts that were `tried`, were `finished`, and `reached` it."""
        search, space = self._search, self._search.space
        if search.maxiter == 0:
            return search.climb(space.start, phase=search.method), {"tried": 1, "finished": 0, "reached": 0}
        ladder = self._ladder()
        if space.given[self._structure.by_class].all() and self._asked in (None, 1):
            ladder, points = [1], [space.start]
        else:
            count = 1 if self._structure.n_classes == 1 else self._asked or STARTS
            points = self._starts.draw(count, ladder[0])
        runs = [Run(x) for x in points]
        for run in runs:
            self._begin(run, ladder[0])
        runs = _ranked(runs)[: max(4, len(runs) // 2)]
        finished = len(runs)
        for thinning in ladder:
            for run in runs:
                self._advance(run, thinning, self._rough(thinning))
            runs = self._contenders(runs, thinning)
        best = runs[0]
        summit = self._finish(best)
        search.monitor.history += best.history
        return summit, {"tried": len(points), "finished": finished, "reached": best.count}

    def _ladder(self) -> list[int]:
        """The thinnings to go through, ending with 1: all the data."""
        objective, size = self._search.objective, max(self._search.space.size, 10)
        n_people = objective.total(_count_people)
        first = int(min(objective.n_lanes / CHOICES_PER_PARAMETER, n_people / PEOPLE_PER_PARAMETER) / size)
        ladder = [first] if first > 2 else []
        while ladder and ladder[-1] >= 3 * GROWTH:
            ladder.append(ladder[-1] // GROWTH)
        return [*ladder, 1]

    def _unit(self, thinning: int) -> float:
        """What one observation of a subsample counts for in its estimate of the log-likelihood."""
        objective = self._search.objective
        return thinning * objective.total_weight / objective.n_observations

    def _rough(self, thinning: int) -> float:
        """The tolerance that tells optima apart."""
        return float(np.sqrt(0.1 * SAME * self._unit(thinning) / self._search.objective.total_weight))

    @contextmanager
    def _recording(self, run: Run) -> Iterator[None]:
        """Only the winner's iterations go into the fit's history."""
        monitor = self._search.monitor
        kept, monitor.history = monitor.history, run.history
        try:
            yield
        finally:
            monitor.history = kept

    def _begin(self, run: Run, thinning: int) -> None:
        search = self._search
        most = min(MOST_STEPS, search.maxiter)
        with self._recording(run):
            if search.method == "bfgs":
                run.x, run.llf, _ = quasi_newton(search, run.x, thinning, self._rough(thinning), most)
            elif (step := self._em.until_slow(run.x, thinning, most)) is not None:
                run.x, run.llf = step.x, step.llf

    def _advance(self, run: Run, thinning: int, tolerance: float) -> None:
        search = self._search
        with self._recording(run):
            if search.method == "bfgs":
                run.x, run.llf, run.exhausted = quasi_newton(
                    search, run.x, thinning, tolerance, search.maxiter
                )
            elif search.method == "em":
                step = self._em.until_level(run.x, thinning, tolerance, search.maxiter)
                run.x, run.llf = (run.x, -np.inf) if step is None else (step.x, step.llf)
            else:
                run.summit = search.climb(run.x, thinning, tolerance)
                run.x, run.llf = run.summit.point.detail[0], run.summit.point.detail[1].value

    def _contenders(self, runs: list[Run], thinning: int) -> list[Run]:
        unit = self._unit(thinning)
        distinct: list[Run] = []
        for run in _ranked(runs):
            if distinct and distinct[-1].llf - run.llf < SAME * unit:
                distinct[-1].count += run.count
            else:
                distinct.append(run)
        margin = unit * (10 + self._search.space.size / 2)
        return [run for run in distinct if run.llf >= distinct[0].llf - margin][:5]

    def _finish(self, run: Run) -> Summit:
        search = self._search
        self._renumber(run)
        self._advance(run, 1, TOLERANCE)
        if self._renumber(run):
            self._advance(run, 1, TOLERANCE)
        return run.summit or summit_at(search, run.x, run.exhausted)

    def _renumber(self, run: Run) -> bool:
        objective = self._search.objective
        sizes = objective.total(self._structure.size_sums, run.x, objective.threads)[:, 0]
        x = self._labelling.by_size(run.x, sizes / objective.total_weight)
        run.x = run.x if x is None else x
        return x is not None


def _count_people(packed: Any) -> int:
    return len(packed.unit)


def _ranked(runs: list[Run]) -> list[Run]:
    finite = sorted((run for run in runs if run.llf > -np.inf), key=lambda run: -run.llf)
    if not finite:
        raise SpecificationError(
            "The log-likelihood is not finite at the starting values. Look at `start`, `fixed` and any "
            "offset for a value of the wrong size."
        )
    return finite
