"""Multinomial logit in plain NumPy, and random cases to try any kernel on."""

import numpy as np
from scipy.special import log_softmax, logsumexp


def random_cases(rng, n_cases, n_alternatives, deviation=2.5, ragged=True):
    """Utilities, availability and an available choice. Ragged sets include sets of one."""
    V = deviation * rng.standard_normal((n_cases, n_alternatives))
    chosen = rng.integers(n_alternatives, size=n_cases)
    available = rng.random(V.shape) < (0.7 if ragged else 1)
    available[np.arange(n_cases), chosen] = True
    return V, available, chosen


def mnl_logsums(V, available=True):
    return logsumexp(np.where(available, V, -np.inf), axis=-1)


def mnl_log_probabilities(V, available=True):
    return log_softmax(np.where(available, V, -np.inf), axis=-1)
