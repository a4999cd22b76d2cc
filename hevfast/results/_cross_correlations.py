"""The correlations between the errors of a cross-nested logit.

Throughout, `allocations` is alternatives by nests, and an alternative that stands alone has a row of zeros.
"""

from __future__ import annotations

from functools import cache
from itertools import pairwise

import numpy as np


def papola_correlations(lambdas: np.ndarray, allocations: np.ndarray) -> np.ndarray:
    """Papola's (2004) approximation: each nest's own correlation, times the roots of the two allocations."""
    roots = np.sqrt(allocations)
    correlations = (roots * (1 - lambdas**2)) @ roots.T
    np.fill_diagonal(correlations, 1)
    return correlations


def exact_correlations(lambdas: np.ndarray, allocations: np.ndarray) -> np.ndarray:
    """The correlations by integration, to about 1e-10."""
    inside = (allocations > 0) & (lambdas != 1)
    correlations = np.eye(len(allocations))
    pair_correlation = cache(_pair_correlation)  # in large nests most pairs are alike
    for i, j in np.argwhere(np.triu(inside @ inside.T, 1)):
        shared = inside[i] & inside[j]
        nests = tuple(lambdas[shared]), tuple(allocations[i, shared]), tuple(allocations[j, shared])
        correlations[i, j] = correlations[j, i] = pair_correlation(*nests)
    return correlations


def _pair_correlation(
    lambdas: tuple[float, ...], first: tuple[float, ...], second: tuple[float, ...]
) -> float:
    """Two Gumbel errors have covariance -integral of log G(t, 1 - t) ds, where s is the log-odds of t.

    G(t, 1 - t) is 1, less what each shared nest takes from the sum of its two members.
    """
    from scipy.integrate import quad

    lam, log_first, log_second = np.array(lambdas), np.log(first), np.log(second)

    def log_generator(s: float) -> float:
        x, y = log_first - np.logaddexp(0, -s), log_second - np.logaddexp(0, s)
        together = lam * np.logaddexp(x / lam, y / lam)
        return float(np.log1p(np.sum(np.exp(together) - np.exp(x) - np.exp(y))))

    # A nest's term turns a corner, about lambda wide, where its two members are equal.
    corners = log_second - log_first + np.outer([-30, 0, 30], lam)
    limits = [-np.inf, *np.unique(corners), np.inf]
    pieces = [
        quad(log_generator, *ends, epsabs=1e-12, epsrel=1e-11, limit=200)[0] for ends in pairwise(limits)
    ]
    return -sum(pieces) * 6 / np.pi**2
