"""Newton steps that are halved until the log-likelihood rises. They cost little besides their passes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from hevfast.likelihood._structure import Sums
from hevfast.optimize._linalg import eigh, null_space
from hevfast.optimize._newton import ROUNDING, TOUCHING
from hevfast.optimize._search import Search

HALVINGS = 20
# Relative to the largest curvature: a class that nobody is likely to belong to has none of its own.
RIDGE = 1e-10
# No step moves a coefficient by more than this many of its `reach`, nor a scale by more than a factor e.
LONGEST_STEP = 5.0


class Step(NamedTuple):
    """Parameters, their log-likelihood, and twice the gain that the next step promises for each unit of weight."""

    x: np.ndarray
    llf: float
    decrement: float


Enough = Callable[[Step], object]


def never(step: Step) -> bool:
    return False


class Ascent:
    """`reach` is the change of each parameter that moves its index by about 1. Steps are recorded as `phase`."""

    def __init__(self, search: Search, reach: np.ndarray, phase: str) -> None:
        self._search, self._phase, space = search, phase, search.space
        by_coordinate = (reach @ space.members) / space.members.sum(axis=0)
        self._longest = np.where(space.in_logs, 1.0, LONGEST_STEP * by_coordinate / search.units)
        # Without scales or limits the natural coordinates are linear in the parameters, and a step costs less.
        self._linear = not space.in_logs.any() and not len(search.limits.rows)
        self._axes, self._origin = space.members * search.units, np.where(space.free, 0.0, space.start)
        self._mean_axes = self._axes.T / search.objective.total_weight

    def steps(self, x: np.ndarray, subsampling: int) -> Iterator[Step]:
        """The start and each step after it, until no gain is left. Nothing if the start is not finite."""
        search = self._search
        y = search.to_natural(x)
        x = search.to_parameters(y)
        sums = search.sums(x, 2, subsampling)
        while sums is not None:
            search.monitor.record(self._phase, subsampling, sums.value, x)
            value, gradient, hessian = self._natural_sums(x, sums)
            step = self._step(y, gradient, hessian)
            yield Step(x, sums.value, float(step @ gradient))
            step /= max(1.0, np.abs(step / self._longest).max(initial=0))
            level, sums = sums.value, None
            for _ in range(HALVINGS):
                if not step @ gradient > ROUNDING * abs(value):
                    return
                moved, x = self._allowed(y + step)
                trial = search.sums(x, 2, subsampling)
                if trial is not None and trial.value > level:
                    y, sums = moved, trial
                    break
                step /= 2

    def until_level(
        self, x: np.ndarray, subsampling: int, tolerance: float, most: int, enough: Enough = never
    ) -> Step | None:
        """The first step whose decrement is within `tolerance` squared or that is `enough`, or the last of `most`."""
        step = None
        for count, step in enumerate(self.steps(x, subsampling)):
            if count >= most or step.decrement <= tolerance**2 or enough(step):
                break
        return step

    def _natural_sums(self, x: np.ndarray, sums: Sums) -> Sums:
        if not self._linear:
            return self._search.natural_sums(x, sums)
        value = sums.value / self._search.objective.total_weight
        return Sums(value, self._mean_axes @ sums.gradient, self._mean_axes @ sums.hessian @ self._axes)

    def _allowed(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest allowed point, in natural coordinates and as parameters."""
        if self._linear:
            return y, self._origin + self._axes @ y
        search = self._search
        y = search.to_natural(search.to_parameters(y))
        return y, search.to_parameters(y)

    def _step(self, y: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """Newton's step, along the constraints that it would otherwise cross at once."""
        rows, levels, _ = self._search.limits
        if not len(rows) or not (touching := rows @ y - levels <= TOUCHING).any():
            return _uphill(gradient, hessian)
        held = touching & (rows @ gradient < 0)
        while True:
            basis = null_space(rows[held]) if held.any() else np.eye(len(y))
            step = basis @ _uphill(gradient @ basis, basis.T @ hessian @ basis)
            crossed = touching & ~held & (rows @ step < 0)
            if not crossed.any():
                return step
            held |= crossed


def _uphill(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Newton's step, with any upward curvature counted as downward."""
    if not len(gradient):
        return gradient.copy()
    ridge = RIDGE * max(np.abs(hessian.diagonal()).max(), 1e-20)
    curvature = -hessian
    curvature.flat[:: len(gradient) + 1] += ridge
    _, step, failed = dposv(curvature, gradient)
    if not failed:
        return step
    values, vectors = eigh(curvature)
    return vectors @ (gradient @ vectors / np.maximum(np.abs(values), ridge))
