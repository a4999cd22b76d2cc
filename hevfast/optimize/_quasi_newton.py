"""Quasi-Newton (BFGS) climbs, which use the gradient alone until the answer is judged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from hevfast.optimize._linalg import eigh, run_solver
from hevfast.optimize._newton import TOLERANCE, Summit
from hevfast.optimize._search import Search

# What SciPy's line searches see where the likelihood is not finite: they cannot take infinity.
FAR_BELOW = 1e10
LEAST_INFORMATION = 1e-6


def quasi_newton(
    search: Search, x: np.ndarray, subsampling: int, tolerance: float, most: int
) -> tuple[np.ndarray, float, bool]:
    """The best parameters found from x, their log-likelihood, and whether the `most` trial steps ran out."""
    origin, axes = search.to_natural(x), _uncorrelated_axes(search)
    best_x, best_llf, trials = x, -np.inf, -1

    def descent(w: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_x, best_llf, trials
        # SciPy limits its iterations, and `maxiter` the trial points. It stops by itself where nothing gains.
        if trials >= most or not np.isfinite(w).all():
            return FAR_BELOW, np.zeros(len(w))
        trials += 1
        at = search.to_parameters(search.to_natural(search.to_parameters(origin + axes @ w)))
        sums = search.sums(at, 1, subsampling)
        if sums is None:
            return FAR_BELOW, np.zeros(len(w))
        if sums.value > best_llf:
            best_x, best_llf = at, sums.value
            search.monitor.record("bfgs", subsampling, best_llf, at)
        value, gradient, _ = search.natural_sums(at, sums)
        return -value, -gradient @ axes

    rows, levels, _ = search.limits
    arguments: dict = {"method": "BFGS", "tol": tolerance / 30}
    if len(rows):
        # SLSQP is BFGS under linear constraints.
        limits = LinearConstraint(rows @ axes, levels - rows @ origin)
        arguments = {"method": "SLSQP", "constraints": limits, "tol": tolerance**2 / 100}
    with np.errstate(all="ignore"):
        # If SciPy breaks down, the best point so far stands, and is judged like any other.
        if len(origin):
            start, options = np.zeros(len(origin)), {"maxiter": most + 1}
            run_solver(minimize, descent, start, jac=True, options=options, **arguments)
        else:
            descent(origin)
    return best_x, best_llf, trials >= most


def _uncorrelated_axes(search: Search) -> np.ndarray:
    """Axes along which the data's information is the identity, which is BFGS's first guess of the curvature."""
    scaled = search.space.members * search.units
    information = scaled.T @ search.information @ scaled
    np.fill_diagonal(information, 1.0)
    values, vectors = eigh(information)
    return vectors / np.sqrt(np.maximum(np.abs(values), LEAST_INFORMATION))


def summit_at(search: Search, x: np.ndarray, exhausted: bool) -> Summit:
    """The analytic Hessian's view of the point at which another method stopped."""
    return replace(search.climb(x, phase=None, maxiter=0), exhausted=exhausted)


def climb_by_gradients(search: Search, x: np.ndarray) -> Summit:
    x, _, exhausted = quasi_newton(search, x, 1, TOLERANCE, search.maxiter)
    return summit_at(search, x, exhausted)
