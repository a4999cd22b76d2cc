"""A maximisation in progress, and the default way through one: from a small subsample up to all the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hevfast._errors import OutOfRange, SpecificationError
from hevfast._native._types import Kind
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import LogitStructure, Sums
from hevfast.optimize._monitor import Monitor
from hevfast.optimize._newton import TOLERANCE, TOUCHING, Climber, Point, Shape, Summit
from hevfast.optimize._space import Limits, Space

MAXITER = 200
# Methods without the Hessian need more steps.
STEP_LIMITS = {"bfgs": 2_000, "em": 20_000}
# Each subsample is this much larger than the last. A prime, so that it does not fall in step with a panel.
GROWTH = 7
# From this many cases times parameters, a Hessian costs enough to be worth saving by a few more gradients.
DEAR_HESSIAN = 100_000
# A subsample has at least this many cases, and this many for each free parameter.
LEAST_CASES, CASES_PER_PARAMETER = 1000, 60
# A start need only be well within its own sampling error of the subsample's optimum.
ROUGH = 0.02
# A Newton step shorter than this, in natural units, is taken on trust.
SHORT_STEP = 0.1


@dataclass(frozen=True, eq=False)
class Search:
    """What a model's strategy works with.

    Attributes
    ----------
    information
        `Structure.information` for each unit of weight.
    maxiter
        The most trial steps in one climb.
    """

    objective: Objective
    space: Space
    information: np.ndarray
    monitor: Monitor
    maxiter: int = MAXITER
    method: str | None = None
    seed: int = 0

    @cached_property
    def units(self) -> np.ndarray:
        """For each coordinate, a change that moves its index by about 1."""
        spread = np.abs(self.information.diagonal()) @ self.space.members
        return np.where(self.space.in_logs | (spread == 0), 1.0, 1 / np.sqrt(spread + (spread == 0)))

    @cached_property
    def limits(self) -> Limits:
        return self.space.limits._replace(rows=self.space.limits.rows * self.units)

    def to_natural(self, x: np.ndarray) -> np.ndarray:
        return self.space.to_search(x) / self.units

    def to_parameters(self, y: np.ndarray) -> np.ndarray:
        return self.space.to_parameters(y * self.units)

    def sums(self, x: np.ndarray, order: int, subsampling: int = 1) -> Sums | None:
        """One pass; None where the log-likelihood or a derivative is not finite."""
        self.monitor.passes += 1 / subsampling
        try:
            sums = self.monitor.sums(self.objective, x, order, subsampling)
        except OutOfRange:
            return None
        return sums if _is_moderate(sums[: order + 1], 1e300) else None

    def natural_sums(self, x: np.ndarray, sums: Sums) -> Sums:
        """The log-likelihood for each unit of weight, with derivatives in natural coordinates."""
        value, gradient, hessian = self.space.reduce(x, sums)
        scaled = self.units / self.objective.total_weight
        hessian = None if hessian is None else hessian * scaled * self.units[:, None]
        return Sums(value / self.objective.total_weight, gradient * scaled, hessian)

    def climb(
        self,
        x: np.ndarray,
        subsampling: int = 1,
        tolerance: float = TOLERANCE,
        phase: str | None = "newton",
        maxiter: int | None = None,
        pull: float = 0.0,
    ) -> Summit:
        """Newton's method from x. The summit's `point.detail` holds the parameters and their `Sums`.

        With `pull`, a quadratic penalty keeps it near x, so that a subsample cannot send a rare dummy's
        coefficient to infinity. A phase of None leaves no record.
        """
        origin = self.to_natural(x)

        def evaluate(y: np.ndarray) -> Point | None:
            at = self.to_parameters(y)
            sums = self.sums(at, 2, subsampling)
            if sums is None:
                return None
            with np.errstate(all="ignore"):
                value, gradient, hessian = self.natural_sums(at, sums)
            if not _is_moderate((gradient, hessian), 1e100):  # a step squares them
                return None
            if pull:
                away = y - origin
                value, gradient = value - pull / 2 * away @ away, gradient - pull * away
                hessian = hessian - pull * np.eye(len(y))
            return Point(y, value, gradient, hessian, (at, sums))

        def report(point: Point) -> None:
            if phase is not None:
                self.monitor.record(phase, subsampling, point.detail[1].value, point.detail[0])

        start = evaluate(origin)
        if start is None:
            raise SpecificationError(
                "The log-likelihood is not finite at the starting values. Look at `start`, `fixed` and any "
                "offset for a value of the wrong size."
            )
        report(start)
        return Climber(
            evaluate, self.limits, tolerance, self.maxiter if maxiter is None else maxiter, report
        ).climb(start)

    def rough_climb(self, x: np.ndarray, subsampling: int, phase: str | None = "newton") -> np.ndarray:
        """A start for a later climb: near the optimum of a subsample, or of a simpler model."""
        return self.last_step(self.rough_summit(x, subsampling, phase))

    def rough_summit(self, x: np.ndarray, subsampling: int, phase: str | None = "newton") -> Summit:
        pull = min(0.1 * subsampling / self.objective.n_lanes, 1e-3)
        tolerance = ROUGH if subsampling == 1 else min(ROUGH, np.sqrt(subsampling / self.objective.n_lanes))
        return self.climb(x, subsampling, tolerance, phase, min(self.maxiter, 40), pull)

    def last_step(self, summit: Summit, longest: float = SHORT_STEP) -> np.ndarray:
        """The parameters after Newton's step from a summit, where that step is short enough to trust."""
        shape, y = summit.shape, summit.point.y
        trusted = not summit.exhausted and not shape.is_saddle and np.abs(shape.step).max(initial=0) < longest
        return self.to_parameters(self.to_natural(self.to_parameters(y + shape.step if trusted else y)))

    def holding(self, held: np.ndarray, x: np.ndarray) -> Search:
        """The same search with the marked parameters fixed at their values in x."""
        return replace(self, space=self.space.holding(held, x))


def _is_moderate(parts: tuple, most: float) -> bool:
    return all(np.abs(part).max(initial=0) < most for part in parts)


def subsample_schedule(n_cases: float, n_free: int) -> list[int]:
    """The subsamples to climb through, smallest first, ending with 1: all the data."""
    least, ladder = max(LEAST_CASES, CASES_PER_PARAMETER * n_free), [1]
    while n_cases / (ladder[0] * GROWTH) >= least:
        ladder.insert(0, ladder[0] * GROWTH)
    return ladder


def logit_start(search: Search, subsampling: int) -> np.ndarray:
    """The starting values, with those of the utility that the user left open taken from a plain logit."""
    space, kernel = search.space, search.objective.structure.kernel
    x = search.to_parameters(search.to_natural(space.start))
    held = space.given | np.array([not parameter.in_utility for parameter in kernel.parameters], bool)
    if (kernel.spec.kind == Kind.MNL and not kernel.scaled) or held.all():
        return x
    logit = replace(search.holding(held, x), objective=search.objective.viewed_by(LogitStructure(kernel)))
    return logit.rough_climb(x, subsampling, "logit")


def climb_by_subsamples(search: Search) -> Summit:
    """The default strategy, for a model without a mixture."""
    ladder = subsample_schedule(search.objective.n_lanes, search.space.size)
    # Values that the user gave may be better than any subsample's.
    if search.space.given.all() or search.maxiter == 0:
        return search.climb(search.space.start)
    x, summit = logit_start(search, ladder[0]), None
    for subsampling in ladder[:-1]:
        summit = search.rough_summit(x, subsampling)
        x = search.last_step(summit)
    if search.objective.n_lanes * search.space.size < DEAR_HESSIAN:
        return search.climb(x)
    summit = summit or search.rough_summit(x, 1)
    x, steps = approach(search, search.last_step(summit), summit.shape, TOLERANCE / 3, slowest=0.25)
    return search.climb(x, maxiter=search.maxiter - steps)


MOST_STEPS = 8


def approach(
    search: Search, x: np.ndarray, shape: Shape, reach: float, slowest: float
) -> tuple[np.ndarray, int]:
    """BFGS steps on all the data from x, which begin with the Hessian of a rough climb's `shape`.

    They end within about `reach` of the top, or once a step is longer than `slowest` times the last. Returns the
    parameters and the number of steps.
    """
    if not len(shape.curvatures) or shape.curvatures[0] <= 0:
        return x, 0
    axes = shape.directions / np.sqrt(shape.curvatures)
    inverse, y = np.eye(axes.shape[1]), search.to_natural(x)
    best, best_value, last_length = x, -np.inf, 0.0
    step = last_slope = np.zeros(len(inverse))
    most = min(MOST_STEPS, search.maxiter // 2)
    for steps in range(most):
        sums = search.sums(x, 1)
        if sums is None or sums.value < best_value - 1e-13 * abs(best_value):
            return best, steps
        best, best_value = x, sums.value
        search.monitor.record("bfgs", 1, best_value, x)
        slope = search.natural_sums(x, sums).gradient @ axes
        inverse = _updated(inverse, step, last_slope - slope)
        step, last_slope = inverse @ slope, slope
        y, length = y + axes @ step, np.sqrt(abs(step @ slope))
        if np.abs(axes @ step).max() > 1 or (search.limits.rows @ y < search.limits.levels - TOUCHING).any():
            return best, steps
        x = search.to_parameters(y)
        # If steps go on shrinking at this rate, what is left is rate * length.
        rate = length / last_length if steps else slowest
        if rate > slowest or rate * length < reach:
            return x, steps + 1
        last_length = length
    return x, most


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    bend = step @ change
    if not bend > 0:
        return inverse
    keep = np.eye(len(step)) - np.outer(step, change) / bend
    return keep @ inverse @ keep.T + np.outer(step, step) / bend
