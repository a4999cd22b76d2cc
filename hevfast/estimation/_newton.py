"""Newton's method under linear constraints.

SciPy's exact trust region method climbs on one face of the constraints at a time. A step that meets another
constraint and gains there adds it to the face; at the top of a face, a constraint that holds the climb back is
released. The function comes in natural units: for each unit of weight, with coordinates of about unit effect.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from hevfast.estimation._space import Limits

# The climb ends when the Newton step would move the utilities by less than this. That step is then taken too.
TOLERANCE = 1e-7
# Curvature below this is rounding error.
NO_CURVATURE = 1e-13
# Upward curvature above this makes a saddle.
SADDLE = 1e-8
# Directions with less curvature than this get trust regions as if they had this much.
METRIC_FLOOR = 0.01
FIRST_RADIUS = 1.5
# A Newton step that moves the utilities by less than this is tried as it is.
NEAR = 0.3
TOUCHING = 1e-11


@dataclass(frozen=True, eq=False)
class Point:
    """A function value with its derivatives. `detail` is the caller's."""

    y: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    detail: Any = None


class Shape:
    """The quadratic model at a point, within a face.

    Attributes
    ----------
    curvatures, directions
        The eigenvalues of minus the Hessian, rising, and its eigenvectors as columns in the full space.
    step, decrement
        Newton's step, and twice the gain that it promises.
    """

    def __init__(self, point: Point, basis: np.ndarray | None) -> None:
        hessian = point.hessian if basis is None else basis.T @ point.hessian @ basis
        self.curvatures, vectors = np.linalg.eigh(-hessian)
        self.directions = vectors if basis is None else basis @ vectors
        slopes = point.gradient @ self.directions
        lengths = slopes / np.maximum(np.abs(self.curvatures), NO_CURVATURE)
        self.step, self.decrement = self.directions @ lengths, float(slopes @ lengths)

    @property
    def is_saddle(self) -> bool:
        return bool(len(self.curvatures) and self.curvatures[0] < -SADDLE)

    def is_top(self, tolerance: float) -> bool:
        return self.decrement <= tolerance**2 and not self.is_saddle


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb ended. `active` marks the constraints that hold there."""

    point: Point
    shape: Shape
    active: np.ndarray
    exhausted: bool


class _Leave(Exception):
    """Leaves SciPy's loop: it has no other way to stop on a trial point."""


class _Near(Exception):
    """Leaves SciPy's loop for plain Newton steps."""


class Climber:
    """One climb. `evaluate` returns None where the function is not finite; `report` gets each better point."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Point | None],
        limits: Limits,
        tolerance: float,
        maxiter: int,
        report: Callable[[Point], None],
    ) -> None:
        self._evaluate, self._tolerance, self._steps_left, self._report = evaluate, tolerance, maxiter, report
        lengths = np.linalg.norm(limits.rows, axis=1)
        self._rows, self._levels = limits.rows / lengths[:, None], limits.levels / lengths

    def climb(self, start: Point) -> Summit:
        self._best = start
        self._active = (self._slack(start.y) <= TOUCHING) & (self._rows @ start.gradient < 0)
        released_at = -np.inf
        while True:
            self._basis = null_space(self._rows[self._active]) if self._active.any() else None
            self._shape = Shape(self._best, self._basis)
            self._blocked = False
            if not self._shape.is_top(self._tolerance) and self._steps_left > 0:
                self._climb_face()
            if self._blocked:
                continue
            exhausted = self._steps_left <= 0 and not self._shape.is_top(self._tolerance)
            # A release that gained nothing would only be undone again.
            gained = self._best.value > released_at + 1e-15
            if exhausted or not gained or not self._release():
                return Summit(self._best, self._shape, self._active, exhausted)
            released_at = self._best.value if not self._jumped else -np.inf

    def _slack(self, y: np.ndarray) -> np.ndarray:
        return self._rows @ y - self._levels

    def _climb_face(self) -> None:
        with suppress(_Leave, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if not self._is_near():
                self._climb_by_trust_region(until_near=True)
            # No trust region binds this near the top, so its steps are Newton's own, without SciPy's overhead.
            while self._is_near():
                last = self._best
                self._try(last.y + self._shape.step)
                if self._best is last:
                    break
            self._climb_by_trust_region(until_near=False)

    def _is_near(self) -> bool:
        return self._shape.decrement < NEAR**2 and self._shape.curvatures[0] > METRIC_FLOOR

    def _climb_by_trust_region(self, until_near: bool) -> None:
        origin, shape = self._best, self._shape
        axes = shape.directions / np.sqrt(np.maximum(np.abs(shape.curvatures), METRIC_FLOOR))
        last: tuple[bytes, Point | None] = (np.zeros(axes.shape[1]).tobytes(), origin)

        def at(w: np.ndarray) -> Point | None:
            nonlocal last
            if w.tobytes() != last[0]:
                last = (w.tobytes(), self._try(origin.y + axes @ w))
                if until_near and self._is_near():
                    raise _Near
            return last[1]

        def value(w: np.ndarray) -> tuple[float, np.ndarray]:
            point = at(w)
            if point is None:
                return np.inf, w
            slopes = -point.gradient @ axes
            # On the very point of a saddle SciPy finds no step, and crashes or loops. A slight slope frees it.
            if point is origin and shape.is_saddle:
                slight = 1e-6 * min(-shape.curvatures[0] / METRIC_FLOOR, 1)
                if np.abs(slopes).max() < slight:
                    slopes[0] = np.copysign(slight, slopes[0])
            return origin.value - point.value, slopes

        def hessian(w: np.ndarray) -> np.ndarray:
            return -axes.T @ (at(w) or origin).hessian @ axes

        options = {"gtol": 0, "maxiter": 10 * self._steps_left + 100, "initial_trust_radius": FIRST_RADIUS}
        with suppress(_Near):
            minimize(
                value, np.zeros(axes.shape[1]), jac=True, hess=hessian, method="trust-exact", options=options
            )
            raise _Leave

    def _try(self, y: np.ndarray) -> Point | None:
        """Evaluate a trial point, cut short at the first constraint in its way."""
        best = self._best
        step = y - best.y
        if not np.abs(step).max() > 1e-13 * (1 + np.abs(y).max()):
            raise _Leave
        blocker, share = self._first_blocker(step)
        if blocker is not None and share * np.abs(step).max() <= TOUCHING:
            self._block(blocker)
        self._steps_left -= 1
        point = self._evaluate(y if blocker is None else best.y + share * step)
        # Near the top, rounding hides the gain, and the gradient must decide.
        if point is not None and point.value >= best.value - 1e-11 * abs(best.value):
            shape = Shape(point, self._basis)
            if point.value > best.value or shape.decrement < self._shape.decrement / 4:
                self._best, self._shape = point, shape
                self._report(point)
                if blocker is not None:
                    self._block(blocker)
                if shape.is_top(self._tolerance):
                    raise _Leave
        if self._steps_left <= 0:
            raise _Leave
        return point if blocker is None else None

    def _first_blocker(self, step: np.ndarray) -> tuple[int | None, float]:
        if not len(self._rows):
            return None, 1.0
        approach = -self._rows @ step
        nearing = ~self._active & (approach > 1e-14 * np.abs(step).max())
        shares = np.where(nearing, np.maximum(self._slack(self._best.y), 0) / approach, np.inf)
        first = int(shares.argmin())
        return (first, float(shares[first])) if shares[first] < 1 else (None, 1.0)

    def _block(self, constraint: int) -> None:
        self._active[constraint] = self._blocked = True
        raise _Leave

    def _release(self) -> bool:
        """Free a constraint if the function rises on its inner side, at once or after a shallow dip."""
        self._jumped = False
        held = np.flatnonzero(self._active)
        if not len(held) or self._steps_left <= 0:
            return False
        inward = np.linalg.pinv(self._rows[held])  # column k leaves constraint k and keeps the others
        slopes = self._best.gradient @ inward
        if slopes.max() > self._tolerance:
            self._active[held[slopes.argmax()]] = False
            return True
        return any(
            self._jump(constraint, direction)
            for constraint, direction in zip(held.tolist(), inward.T, strict=True)
        )

    def _jump(self, constraint: int, direction: np.ndarray) -> bool:
        """A deviation of 0 is level but for simulation noise, and may be the bottom of a valley."""
        best = self._best
        slope, bend = best.gradient @ direction, direction @ best.hessian @ direction
        for length in (0.3, 0.05):
            y = best.y + length * direction
            if slope + bend * length / 2 > 0 and (self._slack(y) >= -TOUCHING).all():
                self._steps_left -= 1
                point = self._evaluate(y)
                if point is not None and point.value > best.value:
                    self._best, self._active[constraint], self._jumped = point, False, True
                    self._report(point)
                    return True
        return False
