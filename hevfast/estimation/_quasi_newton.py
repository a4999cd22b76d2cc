"""Quasi-Newton (BFGS) climbs, which use the gradient alone until the answer is judged."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from hevfast.estimation._newton import TOLERANCE, Summit
from hevfast.estimation._search import Search

# What SciPy's line searches see where the likelihood is not finite: they cannot take infinity.
FAR_BELOW = 1e10


class _OutOfSteps(Exception):
    """SciPy limits its iterations, and `maxiter` the trial points."""


def quasi_newton(
    search: Search, x: np.ndarray, thinning: int, tolerance: float, most: int
) -> tuple[np.ndarray, float, bool]:
    """The best parameters found from x, their log-likelihood, and whether the `most` trial steps ran out."""
    best_x, best_llf, trials = x, -np.inf, -1

    def descent(y: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_x, best_llf, trials
        if trials >= most:
            raise _OutOfSteps
        trials += 1
        at = search.to_parameters(search.to_natural(search.to_parameters(y)))
        sums = search.sums(at, 1, thinning)
        if sums is None:
            return FAR_BELOW, np.zeros(len(y))
        if sums.value > best_llf:
            best_x, best_llf = at, sums.value
            search.monitor.record("bfgs", thinning, best_llf, at)
        value, gradient, _ = search.natural_sums(at, sums)
        return -value, -gradient

    rows, levels, _ = search.limits
    # SLSQP is BFGS under linear constraints.
    arguments: dict = (
        {"method": "SLSQP", "constraints": LinearConstraint(rows, levels), "tol": tolerance**2 / 100}
        if len(rows)
        else {"method": "BFGS", "tol": tolerance / 100}
    )
    with suppress(_OutOfSteps), np.errstate(all="ignore"):
        if search.space.size:
            minimize(descent, search.to_natural(x), jac=True, options={"maxiter": most + 1}, **arguments)
        else:
            descent(np.zeros(0))
    return best_x, best_llf, trials >= most


def summit_at(search: Search, x: np.ndarray, exhausted: bool) -> Summit:
    """The analytic Hessian's view of the point at which another method stopped."""
    return replace(search.climb(x, phase=None, maxiter=0), exhausted=exhausted)


def climb_by_gradients(search: Search, x: np.ndarray) -> Summit:
    x, _, exhausted = quasi_newton(search, x, 1, TOLERANCE, search.maxiter)
    return summit_at(search, x, exhausted)
