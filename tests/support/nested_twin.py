"""Nested logit and its links in plain NumPy. Trees are lists of parents, as in `hevfast.kernels`."""

import numpy as np
from scipy.special import expit, ndtr

LINKS = {1: expit, 2: ndtr}


def _worth(V, parents, lambdas, nest):
    """A nest's logsum, and the log-probability within it of each alternative under it."""
    n = V.shape[1]
    scale = 1 if nest == -1 else lambdas[..., nest]
    members = [
        (V[:, node], {node: 0}) if node < n else _worth(V, parents, lambdas, node - n)
        for node, parent in enumerate(parents)
        if parent == nest
    ]
    total = np.full(len(V), -np.inf, dtype=V.dtype)
    for worth, _ in members:
        total = np.logaddexp(total, worth / scale)
    within = {j: log + worth / scale - total for worth, logs in members for j, log in logs.items()}
    return scale * total, within


def _root(V, parents, lambdas, available):
    V = np.where(available, V, -np.inf).astype(np.longdouble)
    with np.errstate(invalid="ignore"):
        logsum, logs = _worth(V, parents, np.asarray(lambdas, dtype=np.longdouble), -1)
    log_p = np.stack([logs[j] for j in range(V.shape[1])], axis=1)
    return logsum.astype(float), np.where(available, log_p, -np.inf).astype(float)


def nested_logsums(V, parents, lambdas, available=True):
    return _root(V, parents, lambdas, available)[0]


def nested_log_probabilities(V, parents, lambdas, available=True):
    return _root(V, parents, lambdas, available)[1]


def linked_lambdas(z, parents, links, partners):
    """Each case's lambdas, from the nests' inputs."""
    above = parents[len(parents) - len(links) :]

    def of(nest):
        if nest == -1:
            return 1
        if links[nest] == 0:
            return z[:, nest]
        base = above[above[nest]] if nest in partners else above[nest]
        index = z[:, nest] if partners[nest] < 0 else z[:, partners[nest]] + np.exp(z[:, nest])
        return of(base) * LINKS[links[nest]](index)

    return np.stack([of(nest) for nest in range(len(links))], axis=1)


def random_tree(rng, n_alternatives, n_nests):
    """Any tree, with its nests in any order. Some may have one member, or none."""
    order = [-1, *rng.permutation(n_nests).tolist()]
    above = {nest: order[rng.integers(i)] for i, nest in enumerate(order) if i}
    return [*rng.integers(-1, n_nests, n_alternatives).tolist(), *(above[m] for m in range(n_nests))]
