"""A maximisation in progress, and the ways through one: Newton's method, BFGS, and growing subsamples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from hevfast._errors import NotFinite, OutOfRange
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import LogitStructure, Sums
from hevfast.optimize._linalg import HUGE_LOSS, eigh, run_solver
from hevfast.optimize._monitor import Monitor
from hevfast.optimize._newton import TOLERANCE, Callback, Newton, Optimum, Point, Quadratic
from hevfast.optimize._space import Limits, Space

MAXITER = 200
# Methods without the Hessian need more steps.
STEP_LIMITS = {"bfgs": 2_000, "em": 20_000}
# The most steps of a search that only prepares or checks another.
SHORT_SEARCH = 60
# A start need only be well within its own sampling error of the subsample's optimum.
_START_TOLERANCE = 0.02
# A logit is only near the model that it starts, so it may end sooner.
_LOGIT_TOLERANCE = 0.1
# A Newton step shorter than this, in natural units, is taken on trust.
_SHORT_STEP = 0.5
# From this many cases times parameters, a Hessian costs enough to be worth saving by a few more gradients.
_DEAR_HESSIAN = 400_000
# With this many alternatives for each parameter, a plain logit's Hessian costs little more than its gradient.
_WIDE_LOGIT = 20
# From this many coefficients, a logit that only gives a start does without Hessians.
_MANY_COEFFICIENTS = 60
# It ends once no slope is above this, in natural units.
_LOGIT_SLOPE = 0.004
# Curvature below this, in natural units, may be none at all.
WEAK_CURVATURE = 1e-6
# The shares of the way that are tried in turn, to a point at which a non-linear term may be undefined.
RETREATS = (1, 0.9, 0.5, 0.1, 0)


class Schedule(NamedTuple):
    """The sizes of the subsamples on the way to all the data.

    Attributes
    ----------
    growth
        Each has this many times the work of the last.
    least, per_parameter
        The smallest has this much work at least, and this much for each free parameter.
    regular
        Whether the smallest is rounded up, so that the last step too grows by `growth`.
    """

    growth: int
    least: int
    per_parameter: int
    regular: bool = True

    def subsamplings(self, work: float, n_free: int) -> list[int]:
        """By how much each divides the work. The last is 1: all the data."""
        most = int(work / max(self.least, self.per_parameter * n_free))
        factor = 1 if self.regular else most
        while 0 < factor * self.growth <= most:
            factor *= self.growth
        factors = []
        while factor > 2:
            factors.append(factor)
            factor //= self.growth
        return [*factors, 1]


# In cases. The growth is a prime, so that it does not fall in step with a panel.
BY_CASES = Schedule(growth=7, least=1000, per_parameter=60)


@dataclass(frozen=True, eq=False)
class Search:
    """What a model's strategy works with.

    Attributes
    ----------
    information
        `Structure.information` for each unit of weight.
    maxiter
        The most trial steps in one maximisation.
    is_likelihood
        False if the objective only stands in for a log-likelihood.
    haven
        Parameters at which a non-linear model is defined. A start at which it is not falls back towards them.
    """

    objective: Objective
    space: Space
    information: np.ndarray
    monitor: Monitor
    maxiter: int = MAXITER
    method: str | None = None
    seed: int = 0
    is_likelihood: bool = True
    haven: np.ndarray | None = None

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
        if (ridge := self.objective.ridge) is not None:
            sums = sums.plus(
                Sums(-x @ ridge @ x / 2, -ridge @ x if order else None, -ridge if order > 1 else None)
            )
        return sums if _is_moderate(sums[: order + 1], 1e300) else None

    def natural_sums(self, x: np.ndarray, sums: Sums) -> Sums:
        """The log-likelihood for each unit of weight, with derivatives in natural coordinates."""
        return self.space.reduce(x, sums, self.units, self.objective.total_weight)

    def point(self, y: np.ndarray, order: int, subsampling: int) -> Point | None:
        """One pass at natural coordinates; None where that cannot be stepped from."""
        x = self.to_parameters(y)
        if (sums := self.sums(x, order, subsampling)) is None:
            return None
        with np.errstate(all="ignore"):
            natural = self.natural_sums(x, sums)
        # A step squares them.
        return Point(y, *natural, x, sums.value) if _is_moderate(natural[1 : order + 1], 1e100) else None

    def maximize(
        self,
        x: np.ndarray,
        subsampling: int = 1,
        tolerance: float = TOLERANCE,
        phase: str | None = "newton",
        maxiter: int | None = None,
        penalty: float = 0.0,
    ) -> Optimum:
        """`newton` from a start that must be finite."""
        optimum = self.newton(x, subsampling, tolerance, phase, maxiter, penalty)
        if optimum is None:
            raise NotFinite()
        return optimum

    def newton(
        self,
        x: np.ndarray,
        subsampling: int,
        tolerance: float,
        phase: str | None,
        maxiter: int | None,
        penalty: float = 0.0,
        stop: Callback | None = None,
    ) -> Optimum | None:
        """Newton's method from x; None if the likelihood is not finite there.

        A quadratic `penalty` keeps it near x, and `stop` may end it sooner. A phase of None leaves no record.
        """
        origin = self.to_natural(x)

        def evaluate(y: np.ndarray) -> Point | None:
            point = self.point(y, 2, subsampling)
            if point is None or not penalty:
                return point
            away = y - origin
            point.hessian.reshape(-1)[:: len(y) + 1] -= penalty
            value, gradient = point.value - penalty / 2 * away @ away, point.gradient - penalty * away
            return point._replace(value=value, gradient=gradient)

        def callback(point: Point, quadratic: Quadratic) -> bool:
            if phase is not None:
                self.monitor.record(phase, subsampling, point.llf, point.x)
            return stop is not None and stop(point, quadratic)

        if (start := evaluate(origin)) is None and self.haven is not None:
            haven = self.to_natural(self.haven)
            start = next(
                filter(None, (evaluate(haven + share * (origin - haven)) for share in RETREATS[1:])), None
            )
        if start is None:
            return None
        steps = self.maxiter if maxiter is None else maxiter
        return Newton(
            evaluate, self.limits, tolerance, steps, callback, self.objective.structure.drifts
        ).maximize(start)

    def restraint(self, subsampling: int) -> float:
        """The `penalty` that keeps a subsample from sending a rare dummy's coefficient to infinity."""
        return min(0.1 * (subsampling / self.objective.n_lanes), 1e-3)

    def approximate(
        self, x: np.ndarray, subsampling: int, phase: str | None = "newton", looser: float = 0.0
    ) -> Optimum:
        """Near enough to the optimum of a subsample, or of a simpler model, to start another search.

        A `looser` tolerance serves if Newton's step from there is short.
        """
        share = subsampling / self.objective.n_lanes
        penalty, most = self.restraint(subsampling), min(self.maxiter, SHORT_SEARCH)
        tolerance = _START_TOLERANCE if subsampling == 1 else min(_START_TOLERANCE, np.sqrt(share))
        optimum = self.maximize(x, subsampling, max(tolerance, looser), phase, most, penalty)
        quadratic = optimum.quadratic
        if (
            looser <= tolerance
            or optimum.exhausted
            or quadratic.is_maximum(tolerance)
            or _is_short(quadratic)
        ):
            return optimum
        return self.maximize(optimum.x, subsampling, tolerance, phase, most, penalty)

    def warm_start(self, x: np.ndarray, subsampling: int, phase: str | None = "newton") -> np.ndarray:
        return self.last_step(self.approximate(x, subsampling, phase))

    def last_step(self, optimum: Optimum) -> np.ndarray:
        """The parameters after Newton's step from an optimum, where that step is short enough to trust."""
        quadratic, y = optimum.quadratic, optimum.point.y
        trusted = not optimum.exhausted and not quadratic.is_saddle and _is_short(quadratic)
        return self.allowed(self.to_parameters(y + quadratic.step if trusted else y))

    def optimum_at(self, x: np.ndarray, exhausted: bool) -> Optimum:
        """The analytic Hessian's view of the point at which another method stopped."""
        return replace(self.maximize(x, phase=None, maxiter=0), exhausted=exhausted)

    def allowed(self, x: np.ndarray) -> np.ndarray:
        """The nearest parameters that keep the restrictions."""
        return self.to_parameters(self.to_natural(x))

    def anchored(self, x: np.ndarray) -> Search:
        """The search with the draws that the model has at x, if they drift."""
        structure = self.objective.structure
        return (
            replace(self, objective=self.objective.with_structure(structure.anchored(x)))
            if structure.drifts
            else self
        )

    def holding(self, held: np.ndarray, x: np.ndarray) -> Search:
        """The same search with the marked parameters fixed at their values in x."""
        return replace(self, space=self.space.holding(held, x))


def maximize_by_subsamples(search: Search) -> Optimum:
    """The default strategy, for a model without a mixture."""
    # Values that the user gave may be better than any subsample's.
    if search.space.given.all() or search.maxiter == 0:
        return search.maximize(search.space.start)
    *subsamplings, _ = schedule = BY_CASES.subsamplings(search.objective.n_lanes, search.space.size)
    return finish_from(search, *through_subsamples(search, logit_start(search, schedule[0]), subsamplings))


def finish_from(search: Search, x: np.ndarray, optimum: Optimum | None) -> Optimum:
    """On all the data, from a start near a subsample's optimum, if there was one."""
    if not _is_hessian_dear(search):
        return search.maximize(x)
    if optimum is None:
        optimum = search.approximate(x, 1)
        x = search.last_step(optimum)
    return finish_on_all_data(search, x, optimum, TOLERANCE / 3, slowest=0.25)


def _is_hessian_dear(search: Search) -> bool:
    structure, n_free = search.objective.structure, search.space.size
    is_wide = structure.is_plain_logit and len(structure.alternatives) >= _WIDE_LOGIT * n_free
    return search.objective.n_lanes * n_free >= _DEAR_HESSIAN and not is_wide


def maximize_by_bfgs(search: Search, x: np.ndarray) -> Optimum:
    """It uses the gradient alone until the answer is judged."""
    found = bfgs(search, x, 1, TOLERANCE, search.maxiter)
    return search.optimum_at(found.x, found.steps >= search.maxiter)


def logit_start(search: Search, subsampling: int) -> np.ndarray:
    """The starting values, with those of the utility that the user left open taken from a plain logit."""
    space, kernel = search.space, search.objective.structure.kernel
    x = search.allowed(space.start)
    held = space.given | np.array([not parameter.in_utility for parameter in kernel.parameters], bool)
    if kernel.is_plain_logit or held.all():
        return x
    logit = replace(search.holding(held, x), objective=search.objective.viewed_by(LogitStructure(kernel)))
    if logit.space.size >= _MANY_COEFFICIENTS and not len(logit.limits.rows):
        return bfgs(
            logit, x, subsampling, 30 * _LOGIT_SLOPE, min(search.maxiter, SHORT_SEARCH), phase="logit"
        ).x
    return logit.last_step(logit.approximate(x, subsampling, "logit", _LOGIT_TOLERANCE))


def through_subsamples(
    search: Search, x: np.ndarray, subsamplings: list[int], looser: float = 0.0
) -> tuple[np.ndarray, Optimum | None]:
    """Each subsample starts the next. Returns the start for all the data, and the last optimum, if any."""
    optimum = None
    for subsampling in subsamplings:
        optimum = search.approximate(x, subsampling, looser=looser)
        x = search.last_step(optimum)
    return x, optimum


def finish_on_all_data(
    search: Search, x: np.ndarray, nearby: Optimum | None, distance: float, slowest: float
) -> Optimum:
    """Newton's method, after `close_in`."""
    x, steps = close_in(search, x, nearby, distance, slowest)
    return search.maximize(x, maxiter=search.maxiter - steps)


def close_in(
    search: Search, x: np.ndarray, nearby: Optimum | None, distance: float, slowest: float
) -> tuple[np.ndarray, int]:
    """BFGS steps that begin with the Hessian of a `nearby` optimum, if it has a maximum; and their number.

    They end within about `distance` of the answer, or once a step is longer than `slowest` times the last.
    """
    if nearby is None or search.maxiter < 2 or len(nearby.point.y) != search.space.size:
        return x, 0
    curvatures = nearby.quadratic.curvatures
    if not len(curvatures) or curvatures[0] <= 0:
        return x, 0
    hessian, seen, lengths = nearby.point.hessian, list[Point](), list[float]()

    def evaluate(y: np.ndarray) -> Point | None:
        nonlocal hessian
        if (point := search.point(y, 1, 1)) is None:
            return None
        if seen:
            hessian = _secant_update(hessian, y - seen[-1].y, point.gradient - seen[-1].gradient)
        seen.append(point)
        return point._replace(hessian=hessian)

    def is_last(point: Point, quadratic: Quadratic) -> bool:
        search.monitor.record("bfgs", 1, point.llf, point.x)
        lengths.append(length := np.sqrt(abs(quadratic.decrement)))
        # If steps go on shrinking at this rate, what is left is rate * length.
        rate = length / lengths[-2] if len(lengths) > 1 and lengths[-2] else slowest
        return rate > slowest or rate * length < distance or np.abs(quadratic.step).max(initial=0) > 1

    if (start := evaluate(search.to_natural(x))) is None:
        return x, 0
    drifts = search.objective.structure.drifts
    found = Newton(evaluate, search.limits, distance / 30, search.maxiter // 2, is_last, drifts).maximize(
        start
    )
    is_closing = len(lengths) < 2 or lengths[-1] < lengths[-2] / 4
    return search.last_step(found) if is_closing else found.x, len(seen)


def _secant_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, unless the step shows no downward curvature."""
    expected = hessian @ step
    if not max(change @ step, expected @ step) < 0:
        return hessian
    return (
        hessian
        + np.outer(change, change) / (change @ step)
        - np.outer(expected, expected) / (expected @ step)
    )


class _BfgsResult(NamedTuple):
    """The parameters reached, the best log-likelihood seen, and the number of trial steps."""

    x: np.ndarray
    llf: float
    steps: int


def bfgs(
    search: Search,
    x: np.ndarray,
    subsampling: int,
    tolerance: float,
    maxiter: int,
    phase: str = "bfgs",
) -> _BfgsResult:
    """SciPy's BFGS from x. If SciPy breaks down, the best point so far stands.

    Its first guess of the curvature is the data's information.
    """
    origin, along = search.to_natural(x), _uncorrelated_axes(search)
    best_x, best_llf, steps, start = x, -np.inf, -1, np.zeros(along.shape[1])

    def loss(w: np.ndarray) -> tuple[float, np.ndarray] | None:
        nonlocal best_x, best_llf, steps
        # SciPy limits its iterations, and `maxiter` the trial points.
        if steps >= maxiter:
            return None
        if not np.isfinite(w).all():
            return HUGE_LOSS, np.zeros(len(w))
        steps += 1
        at = search.allowed(search.to_parameters(origin + along @ w))
        if (sums := search.sums(at, 1, subsampling)) is None:
            return HUGE_LOSS, np.zeros(len(w))
        if sums.value > best_llf:
            best_x, best_llf = at, sums.value
            search.monitor.record(phase, subsampling, best_llf, at)
        value, gradient, _ = search.natural_sums(at, sums)
        return -value, -gradient @ along

    rows, levels, _ = search.limits
    arguments: dict[str, Any] = {"method": "BFGS", "tol": tolerance / 30}
    if len(rows):
        # SLSQP is BFGS under linear constraints. The start keeps them, but for rounding.
        slopes, slack = rows @ along, np.maximum(rows @ origin - levels, 0)
        limits = {"type": "ineq", "fun": lambda w: slopes @ w + slack, "jac": lambda w: slopes}
        arguments = {"method": "SLSQP", "constraints": limits, "tol": tolerance**2 / 100}
    with np.errstate(all="ignore"):
        if len(start):
            run_solver(
                scipy.optimize.minimize,
                loss,
                start,
                jac=True,
                options={"maxiter": maxiter + 1},
                **arguments,
            )
        else:
            loss(start)
    return _BfgsResult(best_x, best_llf, steps)


def _uncorrelated_axes(search: Search) -> np.ndarray:
    """Axes along which the data's information is the identity."""
    scaled = search.space.members * search.units
    information = scaled.T @ search.information @ scaled
    np.fill_diagonal(information, 1.0)
    values, vectors = eigh(information)
    return vectors / np.sqrt(np.maximum(np.abs(values), WEAK_CURVATURE))


def _is_short(quadratic: Quadratic) -> bool:
    return bool(np.abs(quadratic.step).max(initial=0) < _SHORT_STEP)


def _is_moderate(parts: tuple, most: float) -> bool:
    return bool(np.maximum.reduce(np.abs(np.concatenate(parts, axis=None)), initial=0) < most)
