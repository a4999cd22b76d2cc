"""Closes in on the top with gradients alone, which on large samples cost far less than Hessians.

It only moves the start of the last climb. That climb still judges the answer by its own full Hessian.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hevfast.estimation._newton import TOLERANCE, TOUCHING, Summit

if TYPE_CHECKING:
    from hevfast.estimation._search import Search

MOST_STEPS = 8
# Unless each step is shorter than this share of the last, the borrowed Hessian is too poor to go on with.
SLOWEST = 0.25


def approach(search: Search, summit: Summit, phase: str = "gradient") -> np.ndarray:
    """Quasi-Newton steps on all the data from a rough summit, whose Hessian is theirs to begin with."""
    shape, limits, x = summit.shape, search.limits, search.last_step(summit)
    if summit.exhausted or not len(shape.curvatures) or shape.curvatures[0] <= 0:
        return x
    axes = shape.directions / np.sqrt(shape.curvatures)
    inverse, y = np.eye(axes.shape[1]), search.to_natural(x)
    best, last = x, None
    for _ in range(min(MOST_STEPS, search.maxiter)):
        sums = search.sums(x, 1)
        if sums is None or (last is not None and sums.value < last[0] - 1e-13 * abs(last[0])):
            return best
        best, slope = x, search.natural_sums(x, sums).gradient @ axes
        search.monitor.record(phase, 1, sums.value, x)
        if last is not None:
            inverse = _bfgs_update(inverse, last[2], last[1] - slope)
        step = inverse @ slope
        y = y + axes @ step
        length = np.linalg.norm(step)
        if length > 0.5 or (limits.rows @ y - limits.levels < -TOUCHING).any():
            return best
        x = search.to_parameters(y)
        rate = SLOWEST if last is None else length / np.linalg.norm(last[2])
        if rate > SLOWEST or rate * length < TOLERANCE:
            break
        last = sums.value, slope, step
    return x


def _bfgs_update(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    bend = step @ change
    if not bend > 0:
        return inverse
    keep = np.eye(len(step)) - np.outer(step, change) / bend
    return keep @ inverse @ keep.T + np.outer(step, step) / bend
