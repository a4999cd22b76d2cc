"""Newton's method under linear constraints.

A trust region method works on one face of the constraints at a time. A step that meets another constraint and
gains there adds it to the active set; at the maximum of a face, a constraint that holds the search back is
released. The function comes in natural units: for each unit of weight, with coordinates of about unit effect.

SciPy's trust regions do not serve: the exact one takes no constraints, and the other never lands on a bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hevfast.optimize._linalg import eigh, null_space, pinv, solve_definite
from hevfast.optimize._space import Limits

# The search ends when the Newton step would move the utilities by less than this. That step is then taken too.
TOLERANCE = 1e-7
# Curvature below this is rounding error.
NO_CURVATURE = 1e-13
# Upward curvature above this makes a saddle.
SADDLE = 1e-8
# Directions with less curvature than this get trust regions as if they had this much.
_METRIC_FLOOR = 0.01
_FIRST_RADIUS = 1.5
# A gain below this share of the value is lost in rounding.
_ROUNDING = 4e-16
TOUCHING = 1e-11
# Over a step no longer than this, the slopes at its ends tell the gain better than values that drift.
_SHORT = 0.15


class Point(NamedTuple):
    """The function and its derivatives at natural coordinates `y`, with the parameters and log-likelihood there."""

    y: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    x: np.ndarray
    llf: float


class Quadratic:
    """The quadratic model at a point, within a face.

    Attributes
    ----------
    step, decrement
        Newton's step, with any upward curvature counted as downward, and twice the gain that it promises.
    """

    def __init__(self, point: Point, basis: np.ndarray | None) -> None:
        self._basis, self._gradient = basis, point.gradient
        self._curvature = -point.hessian if basis is None else -basis.T @ point.hessian @ basis
        # Most steps need no eigenvectors, which on small data cost as much as a pass.
        slopes = point.gradient if basis is None else point.gradient @ basis
        step = solve_definite(self._curvature, slopes, NO_CURVATURE)
        self._is_concave = step is not None
        if step is None:
            slopes = point.gradient @ self.directions
            self.step = self.directions @ (slopes / np.maximum(np.abs(self.curvatures), NO_CURVATURE))
        else:
            self.step = step if basis is None else basis @ step
        self.decrement = float(point.gradient @ self.step)

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = eigh(self._curvature)
        return values, vectors if self._basis is None else self._basis @ vectors

    @property
    def curvatures(self) -> np.ndarray:
        """The eigenvalues of minus the Hessian, rising."""
        return self._eigen[0]

    @property
    def directions(self) -> np.ndarray:
        """Its eigenvectors, as columns in the full space."""
        return self._eigen[1]

    @property
    def is_saddle(self) -> bool:
        return not self._is_concave and bool(self.curvatures[0] < -SADDLE)

    def is_maximum(self, tolerance: float) -> bool:
        return self.decrement <= tolerance**2 and not self.is_saddle

    def step_within(self, radius: float) -> tuple[np.ndarray, float]:
        """The best step in a trust region, and its length. Lengths are measured by the size of the curvature."""
        # No less than the length of Newton's step.
        bound = math.sqrt(abs(self.decrement) + _METRIC_FLOOR * (self.step @ self.step))
        if self._is_concave and bound <= radius:
            return self.step, bound
        sizes = np.maximum(np.abs(self.curvatures), NO_CURVATURE)
        units = 1 / np.sqrt(np.maximum(sizes, _METRIC_FLOOR))
        curvatures = np.where(self.curvatures < -SADDLE, -sizes, sizes)
        step = trust_region_step(self._gradient @ self.directions * units, curvatures * units**2, radius)
        return self.directions @ (step * units), float(np.sqrt(step @ step))


def trust_region_step(slopes: np.ndarray, curvatures: np.ndarray, radius: float) -> np.ndarray:
    """The p no longer than `radius` that maximises `slopes @ p - curvatures @ p**2 / 2`. No curvature is 0.

    It is `slopes / (curvatures + shift)`, for the least shift that makes every divisor positive and the step short
    enough (Moré and Sorensen 1983). Along the Hessian's eigenvectors that takes no factorisation, so it cannot fail.
    """
    lowest = curvatures.min()
    gaps = curvatures - min(lowest, 0)
    # No single component may pass the radius. From this bound, Newton's method on 1 / length rises to the shift.
    shift = max((np.abs(slopes) / radius - gaps).max(), 1e-12 * -lowest, 0)
    for _ in range(50):
        step = slopes / (gaps + shift)
        length = np.sqrt(step @ step)
        if length <= radius * (1 + 1e-6):
            break
        shift += (length / radius - 1) / ((step / length) ** 2 @ (1 / (gaps + shift)))
    if lowest < 0 and length < radius:
        # On a saddle's ridge no slope leads off it, and the rest of the way is along the upward curvature.
        k = curvatures.argmin()
        step[k] = np.copysign(np.sqrt(step[k] ** 2 + radius**2 - length**2), step[k])
    return step * (radius / max(length, radius))


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended. `active` marks the constraints that hold there; `exhausted`, that its steps ran out."""

    point: Point
    quadratic: Quadratic
    active: np.ndarray
    exhausted: bool

    @property
    def x(self) -> np.ndarray:
        return self.point.x

    @property
    def llf(self) -> float:
        return self.point.llf


# Sees the start and each better point, and says whether the search may end there.
Callback = Callable[[Point, Quadratic], bool]


class Newton:
    """One maximisation. `evaluate` returns None where the function is not finite.

    If its values `drift` from what its derivatives imply, the search follows the derivatives.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Point | None],
        limits: Limits,
        tolerance: float,
        maxiter: int,
        callback: Callback,
        drifts: bool = False,
    ) -> None:
        self._evaluate, self._callback, self._drifts = evaluate, callback, drifts
        self._tolerance, self._steps_left = tolerance, maxiter
        lengths = np.linalg.norm(limits.rows, axis=1)
        self._rows, self._levels = limits.rows / lengths[:, None], limits.levels / lengths

    def maximize(self, start: Point) -> Optimum:
        self._best = start
        self._active = (self._slack(start.y) <= TOUCHING) & (self._rows @ start.gradient < 0)
        self._enter_face()
        self._stopped = self._callback(start, self._quadratic)
        released_at = -np.inf
        while True:
            if (blocker := self._maximize_on_face()) is not None:
                self._active[blocker] = True
            else:
                exhausted = self._steps_left <= 0 and not self._is_done()
                # A release that gained nothing would only be undone again.
                gained = self._best.value > released_at + 1e-15
                if exhausted or not gained or not self._release():
                    return Optimum(self._best, self._quadratic, self._active, exhausted)
                released_at = self._best.value if not self._jumped else -np.inf
            self._enter_face()

    def _enter_face(self) -> None:
        self._basis = null_space(self._rows[self._active]) if self._active.any() else None
        self._quadratic = Quadratic(self._best, self._basis)

    def _is_done(self) -> bool:
        return self._stopped or self._quadratic.is_maximum(self._tolerance)

    def _slack(self, y: np.ndarray) -> np.ndarray:
        return self._rows @ y - self._levels

    def _maximize_on_face(self) -> int | None:
        """Step until the face's maximum, or until no step gains. Returns a constraint that is met sooner."""
        radius = _FIRST_RADIUS
        while self._steps_left > 0 and not self._is_done():
            last = self._best
            step, length = self._quadratic.step_within(radius)
            if not np.abs(step).max() > 1e-13 * (1 + np.abs(last.y).max()):
                break
            blocker, share = self._first_blocker(step)
            if blocker is not None:
                step, length = share * step, share * length
            if blocker is not None and np.abs(step).max() <= TOUCHING:
                return blocker
            promised = last.gradient @ step + step @ last.hessian @ step / 2
            moved = self._try(last.y + step)
            if moved and blocker is not None:
                return blocker
            if promised <= _ROUNDING * abs(last.value):
                if not moved:
                    break
            elif (gain := self._gain if moved else 0.0) < promised / 4:
                radius = length / 4
            elif gain > 0.75 * promised:
                radius = max(radius, 2 * length)
        return None

    def _try(self, y: np.ndarray) -> bool:
        """Evaluate a trial point, and move there if it is better."""
        best = self._best
        self._steps_left -= 1
        point, step = self._evaluate(y), y - best.y
        if (
            point is not None
            and self._drifts
            and abs(step @ best.hessian @ step) + _METRIC_FLOOR * step @ step < _SHORT**2
        ):
            best = best._replace(value=point.value - (best.gradient + point.gradient) @ step / 2)
        if point is None or point.value < best.value - 1e-11 * abs(best.value):
            return False
        # Near the maximum, rounding hides the gain, and the gradient must decide.
        quadratic = Quadratic(point, self._basis)
        if point.value <= best.value and not quadratic.decrement < self._quadratic.decrement / 4:
            return False
        self._best, self._quadratic, self._gain = point, quadratic, point.value - best.value
        self._stopped = self._callback(point, quadratic)
        return True

    def _first_blocker(self, step: np.ndarray) -> tuple[int | None, float]:
        if not len(self._rows) or self._slack(self._best.y + step).min() > TOUCHING:
            return None, 1.0
        closing = -self._rows @ step
        nearing = ~self._active & (closing > 1e-14 * np.abs(step).max())
        room = np.maximum(self._slack(self._best.y), 0)
        shares = np.divide(room, closing, out=np.full(len(room), np.inf), where=nearing)
        first = int(shares.argmin())
        return (first, float(shares[first])) if shares[first] < 1 else (None, 1.0)

    def _release(self) -> bool:
        """Free a constraint if the function rises on its inner side, at once or after a shallow dip."""
        self._jumped = False
        held = np.flatnonzero(self._active)
        if not len(held) or self._steps_left <= 0:
            return False
        inward = pinv(self._rows[held])  # column k leaves constraint k and keeps the others
        slopes = self._best.gradient @ inward
        if slopes.max() > self._tolerance:
            # The callback judged a face that is now left.
            self._active[held[slopes.argmax()]] = self._stopped = False
            return True
        return any(
            self._jump(constraint, direction)
            for constraint, direction in zip(held.tolist(), inward.T, strict=True)
        )

    def _jump(self, constraint: int, direction: np.ndarray) -> bool:
        """A deviation of 0 is level but for simulation noise, and may be the bottom of a valley."""
        best = self._best
        slope, curvature = best.gradient @ direction, direction @ best.hessian @ direction
        for length in (0.3, 0.05):
            y = best.y + length * direction
            if slope + curvature * length / 2 > 0 and (self._slack(y) >= -TOUCHING).all():
                self._steps_left -= 1
                point = self._evaluate(y)
                if point is not None and point.value > best.value:
                    self._best, self._active[constraint], self._jumped = point, False, True
                    self._enter_face()
                    self._stopped = self._callback(point, self._quadratic)
                    return True
        return False
