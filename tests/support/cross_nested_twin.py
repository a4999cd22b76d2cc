"""Cross-nested logit in plain NumPy. `alpha` is alternatives by nests, and every alternative is in a nest."""

import numpy as np
from scipy.special import logsumexp


def as_matrix(n_alternatives, nests, lambdas, allocations):
    """The kernel's arguments as (lambdas, alpha), with a nest of its own for what stands alone."""
    mentions = [j for nest in nests for j in nest]
    alone = [[j] for j in range(n_alternatives) if j not in mentions]
    alpha, shares = np.zeros((n_alternatives, len(nests) + len(alone))), iter(allocations)
    for m, nest in enumerate([*nests, *alone]):
        for j in nest:
            alpha[j, m] = next(shares) if mentions.count(j) > 1 else 1
    return np.concatenate([lambdas, np.ones(len(alone))]), alpha


def _terms(V, lambdas, alpha, available):
    V = np.where(available, V, -np.inf)
    origin = V.max(axis=1)
    with np.errstate(divide="ignore"):
        links = ((V - origin[:, None])[:, :, None] + np.log(alpha)) / lambdas
    return origin, links, logsumexp(links, axis=1)


def logsums(V, lambdas, alpha, available=True):
    origin, _, nests = _terms(V, lambdas, alpha, available)
    return origin + logsumexp(lambdas * nests, axis=1)


def log_probabilities(V, lambdas, alpha, available=True):
    _, links, nests = _terms(V, lambdas, alpha, available)
    within = links - np.where(np.isfinite(nests), nests, 0)[:, None]
    return (
        logsumexp(within + (lambdas * nests)[:, None], axis=2) - logsumexp(lambdas * nests, axis=1)[:, None]
    )
