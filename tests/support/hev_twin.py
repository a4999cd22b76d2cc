"""The HEV model in plain NumPy. It shares no nodes with the kernel: each integral has its own panels."""

import numpy as np
from scipy.special import logsumexp, roots_laguerre

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(16)
DROP = 50  # the integrand is cut off this far, in logs, below its peak


def _bisect(is_right, low, high):
    for _ in range(64):
        middle = (low + high) / 2
        right = is_right(middle)
        low, high = np.where(right, low, middle), np.where(right, middle, high)
    return high


def _integrand(V, theta, chosen):
    """At each case's nodes: z by alternative, the level, and the log of the integrand times the weight."""
    own = theta[chosen][:, None]

    def z_at(level):
        return (V[:, None, :] - level[..., None]) / theta

    def hazards(level):
        return np.exp(np.minimum(z_at(level), 300))

    def log_density(level):
        return -level / own - hazards(level).sum(axis=-1)

    reach = np.full_like(own, 200 * theta.max())
    peak = _bisect(lambda t: (hazards(t) / theta).sum(axis=-1) < 1 / own, -reach, reach)
    floor = log_density(peak) - DROP
    left = _bisect(lambda t: log_density(t) > floor, -reach, peak)
    right = _bisect(lambda t: log_density(t) < floor, peak, reach)
    # A fast hazard can only bite near the left end, so the panels start narrow and widen.
    n_panels, first = int(20 + 6 * np.log(theta.max() / theta.min())), 2 * theta.min()
    edges = left + first * np.expm1(np.log1p((right - left) / first) * np.linspace(0, 1, n_panels + 1))
    half = np.diff(edges)[..., None] / 2
    level = (edges[:, :-1, None] + half * (1 + POINTS)).reshape(len(V), -1)
    return (
        z_at(level),
        level,
        log_density(level) + np.log(half * WEIGHTS / own[..., None]).reshape(level.shape),
    )


def _centred(V, available):
    V = np.where(available, V, -np.inf)
    top = V.max(axis=1)
    return V - top[:, None], top


def log_probability(V, theta, chosen, available=True):
    V, theta = _centred(V, available)[0], np.asarray(theta, dtype=float)
    return V[np.arange(len(V)), chosen] / theta[chosen] + logsumexp(_integrand(V, theta, chosen)[2], axis=1)


def log_probabilities(V, theta, available=True):
    return np.stack([log_probability(V, theta, np.full(len(V), i), available) for i in range(V.shape[1])], 1)


def logsums(V, theta, available=True):
    (V, top), theta = _centred(V, available), np.asarray(theta, dtype=float)
    for i in range(V.shape[1]):
        _, level, log_mass = _integrand(V, theta, np.full(len(V), i))
        top = top + (level * np.exp(log_mass + V[:, [i]] / theta[i])).sum(axis=1)
    return top - np.euler_gamma


def derivatives(V, theta, chosen, available=True):
    """The gradient and Hessian of log P in (V, theta), from the integrand's own derivatives."""
    V, theta = _centred(V, available)[0], np.asarray(theta, dtype=float)
    z, _, log_mass = _integrand(V, theta, chosen)
    share = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    share /= share.sum(axis=1, keepdims=True)
    n = len(theta)
    own, a, z = np.eye(n)[chosen][:, None, :], np.exp(z), np.where(np.isfinite(z), z, 0)

    def mean(values):
        return np.einsum("cn,cnj->cj", share, values)

    scores = np.concatenate([(own - a) / theta, ((a - own) * z - own) / theta], axis=-1)
    gradient = mean(scores)
    scores -= gradient[:, None, :]
    hessian = (share[..., None] * scores).transpose(0, 2, 1) @ scores
    v, t = np.arange(n), n + np.arange(n)
    hessian[:, v, v] -= mean(a) / theta**2
    hessian[:, t, t] += mean(own - 2 * (a - own) * z - a * z**2) / theta**2
    for row, column in (v, t), (t, v):
        hessian[:, row, column] += mean(a - own + a * z) / theta**2
    return gradient, hessian


def laguerre_log_probabilities(V, theta, order, available=True):
    """Equations 13 and 14 of Bhat (1995)."""
    V, theta = np.where(available, V, np.nan), np.asarray(theta, dtype=float)
    nodes, weights = roots_laguerre(order)
    columns = []
    for i in range(V.shape[1]):
        z = ((V - V[:, [i]])[:, None, :] + theta[i] * np.log(nodes)[:, None]) / theta
        columns.append(logsumexp(-np.nansum(np.exp(np.delete(z, i, axis=-1)), axis=-1), b=weights, axis=1))
    return np.where(np.isnan(V), -np.inf, np.stack(columns, axis=1))


def hard_cases(rng, n_cases, n_alternatives, ratio):
    """Scales that span `ratio`, with ragged cases from evenly matched to hopeless, and any choice."""
    theta = ratio ** np.clip(rng.uniform(-0.2, 1.2, n_alternatives), 0, 1)
    theta[rng.permutation(n_alternatives)[:2]] = [1, ratio][:n_alternatives]
    shape = (n_cases, n_alternatives)
    spread = np.exp(rng.uniform(np.log(0.3), np.log(30 * ratio), (n_cases, 1)))
    # Half of the cases have hazards of like size at some level in the left tail, where fast ones cut in.
    matched = theta * (rng.uniform(0, np.log(30 + ratio), (n_cases, 1)) + rng.normal(0, 2, shape))
    V = np.where(rng.random((n_cases, 1)) < 0.5, spread * rng.standard_normal(shape), matched)
    chosen, rows = rng.integers(n_alternatives, size=n_cases), np.arange(n_cases)
    V[rows, chosen] -= (rng.random(n_cases) < 0.3) * 10 ** rng.uniform(0, 4, n_cases)
    available = rng.random(shape) < rng.uniform(0.3, 1.3, (n_cases, 1))
    available[rows, chosen] = True
    return V, theta, chosen, available
