"""Closes in on the top with gradients alone, which on large samples cost far less than Hessians.

It only moves the start of the last climb. That climb still judges the answer by its own full Hessian, and takes
over at any trouble.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hevfast.estimation._newton import TOUCHING, Shape

if TYPE_CHECKING:
    from hevfast.estimation._search import Search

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
