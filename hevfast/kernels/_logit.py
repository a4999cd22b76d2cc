"""Multinomial logit on arrays, and the class posteriors that share its form."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hevfast._errors import DataError
from hevfast._native._machine import within_memory
from hevfast._native._types import Kernel, Kind
from hevfast.kernels._arrays import Cases, Derivatives, real_array


@within_memory
def mnl_log_probabilities(
    V: ArrayLike,
    available: ArrayLike | None = None,
    *,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Multinomial logit log-probabilities.

    Parameters
    ----------
    V
        Utilities, `(cases, alternatives)`.
    available
        What each case can choose, `(cases, alternatives)`. The default is everything.
    out, threads
        An array to write the result into, and the number of threads. See `hevfast.kernels`.

    Returns
    -------
    numpy.ndarray
        `(cases, alternatives)`, with minus infinity where unavailable.
    """
    cases = Cases(V, available)
    return cases.log_probabilities(*_logit(cases), out, threads)


@within_memory
def mnl_logsums(
    V: ArrayLike,
    available: ArrayLike | None = None,
    *,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Each case's expected maximum utility under multinomial logit, less Euler's constant.

    Parameters
    ----------
    V, available, out, threads
        As in `mnl_log_probabilities`.

    Returns
    -------
    numpy.ndarray
        `(cases,)`.
    """
    cases = Cases(V, available)
    return cases.logsums(*_logit(cases), out, threads)


@within_memory
def mnl_derivatives(
    V: ArrayLike,
    chosen: ArrayLike,
    available: ArrayLike | None = None,
    *,
    hessian: bool = False,
    out: Derivatives | None = None,
    threads: int | None = None,
) -> Derivatives:
    """The multinomial logit log-probability of each choice, with its derivatives in `V`.

    Parameters
    ----------
    V, available
        As in `mnl_log_probabilities`.
    chosen
        Each case's choice as a column number of `V`, `(cases,)`.
    hessian
        Whether to compute second derivatives too.
    out, threads
        A `Derivatives` of arrays to write into, and the number of threads. See `hevfast.kernels`.

    Returns
    -------
    Derivatives
        Its inputs are the alternatives' utilities.
    """
    cases = Cases(V, available)
    return cases.derivatives(*_logit(cases), chosen, hessian, out, threads)


@within_memory
def class_posteriors(
    log_prior: ArrayLike,
    log_likelihood: ArrayLike,
    *,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """The E-step: each person's class probabilities, given their choices.

    Parameters
    ----------
    log_prior
        `(people, classes)`, or `(classes,)` for all. It need not be normalised.
    log_likelihood
        `(people, classes)`: the log-likelihood of a person's choices in each class.
    out, threads
        An array to write the result into, and the number of threads. See `hevfast.kernels`.

    Returns
    -------
    numpy.ndarray
        `(people, classes)`. Each row sums to 1.
    """
    prior, likelihood = real_array("log_prior", log_prior), real_array("log_likelihood", log_likelihood)
    if prior.shape not in (likelihood.shape, likelihood.shape[1:]):
        raise DataError(f"log_prior has shape {prior.shape}, but log_likelihood has {likelihood.shape}.")
    with np.errstate(invalid="ignore", over="ignore"):
        joint = Cases(prior + likelihood, None, "(log_prior + log_likelihood)")
    logs = joint.log_probabilities(*_logit(joint), out, threads)
    return np.exp(logs, out=logs)


def _logit(cases: Cases) -> tuple[Kernel, np.ndarray]:
    """The kernel, and its structural parameters: there are none."""
    return Kernel(Kind.MNL, cases.n_alternatives), np.zeros(0)
