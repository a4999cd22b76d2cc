"""The heteroscedastic extreme value model on arrays, and its choice of quadrature rule."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from hevfast._errors import SpecificationError
from hevfast._limits import MAX_LAGUERRE_ORDER, MAX_SCALE_RATIO
from hevfast._native._machine import within_memory
from hevfast._native._types import Kernel, Kind
from hevfast.kernels._arrays import Cases, Derivatives, real_array

_LEAST_SCALE = 1e-50  # HEV_LEAST_SCALE of csrc/kernels/hev_plan.c
# The integrand falls from node to node, so a node with less weight than this cannot change a bit of the sum.
_LEAST_LOG_WEIGHT = -70.0


@dataclass(frozen=True)
class Laguerre:
    """The Gauss-Laguerre rule of Bhat (1995), for reproducing published HEV estimates.

    It misses much of the probability of an unlikely choice at any order. The default rule does not, and is
    faster.

    Parameters
    ----------
    order
        The number of nodes, from 1 to 1,000. R's mlogit uses 40.
    """

    order: int

    def __post_init__(self) -> None:
        whole = isinstance(self.order, Integral) and not isinstance(self.order, bool)
        if not (whole and 1 <= self.order <= MAX_LAGUERRE_ORDER):
            raise SpecificationError(
                f"The order of a Laguerre rule must be an integer from 1 to {MAX_LAGUERRE_ORDER}, "
                f"not {self.order!r}."
            )
        object.__setattr__(self, "order", int(self.order))


@within_memory
def hev_log_probabilities(
    V: ArrayLike,
    theta: ArrayLike,
    available: ArrayLike | None = None,
    *,
    quadrature: Laguerre | None = None,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Heteroscedastic extreme value log-probabilities.

    Parameters
    ----------
    V
        Utilities, `(cases, alternatives)`.
    theta
        The scale of each alternative's error, `(alternatives,)` or `(cases, alternatives)`. A case's largest
        may be up to 10,000 times its smallest.
    available
        What each case can choose, `(cases, alternatives)`. The default is everything.
    quadrature
        By default, log P is within 1e-9 of the true integral (1e-12 relative, for huge values), however
        unlikely the choice. `Laguerre(order)` selects the rule of Bhat (1995).
    out, threads
        An array to write the result into, and the number of threads. See `hevfast.kernels`.

    Returns
    -------
    numpy.ndarray
        `(cases, alternatives)`, with minus infinity where unavailable.
    """
    cases, kernel, scales = _read(V, theta, available, quadrature)
    return cases.log_probabilities(kernel, scales, out, threads)


@within_memory
def hev_logsums(
    V: ArrayLike,
    theta: ArrayLike,
    available: ArrayLike | None = None,
    *,
    quadrature: Laguerre | None = None,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Each case's expected maximum utility under HEV, less Euler's constant.

    With unit scales this is the logit's logsum. It is within 3e-9 times the largest scale. The default rule
    computes it, whatever `quadrature` says, because the Laguerre rule defines only probabilities.

    Parameters
    ----------
    V, theta, available, quadrature, out, threads
        As in `hev_log_probabilities`.

    Returns
    -------
    numpy.ndarray
        `(cases,)`.
    """
    check_quadrature(quadrature)
    cases, kernel, scales = _read(V, theta, available, None)
    return cases.logsums(kernel, scales, out, threads)


@within_memory
def hev_derivatives(
    V: ArrayLike,
    chosen: ArrayLike,
    theta: ArrayLike,
    available: ArrayLike | None = None,
    *,
    quadrature: Laguerre | None = None,
    hessian: bool = False,
    out: Derivatives | None = None,
    threads: int | None = None,
) -> Derivatives:
    """The HEV log-probability of each choice, with its derivatives.

    Parameters
    ----------
    V, theta, available, quadrature
        As in `hev_log_probabilities`.
    chosen
        Each case's choice as a column number of `V`, `(cases,)`.
    hessian
        Whether to compute second derivatives too.
    out, threads
        A `Derivatives` of arrays to write into, and the number of threads. See `hevfast.kernels`.

    Returns
    -------
    Derivatives
        Its inputs are the alternatives' utilities, then every `theta`.
    """
    cases, kernel, scales = _read(V, theta, available, quadrature)
    return cases.derivatives(kernel, scales, chosen, hessian, out, threads)


def hev_kernel(n_alternatives: int, quadrature: Laguerre | None, by_case: bool = False) -> Kernel:
    check_quadrature(quadrature)
    constants = np.zeros(0) if quadrature is None else laguerre_logs(quadrature.order)
    return Kernel(Kind.HEV, n_alternatives, n_alternatives, np.ones(int(by_case), np.int32), constants)


def check_quadrature(quadrature: object) -> None:
    if not (quadrature is None or isinstance(quadrature, Laguerre)):
        raise SpecificationError(
            f"quadrature must be None, for the default rule, or Laguerre(order), not {quadrature!r}."
        )


@lru_cache(maxsize=16)
def laguerre_logs(order: int) -> np.ndarray:
    """The logs of the nodes that matter, then of their weights. NumPy's own overflow at high orders."""
    k = np.arange(order)
    nodes = np.linalg.eigvalsh(np.diag(2.0 * k + 1) + np.diag(k[1:], -1))
    nodes = nodes[nodes < -2 * _LEAST_LOG_WEIGHT]
    for _ in range(2):
        # The recurrence runs on differences between degrees, which keeps the small nodes accurate.
        value, difference = np.ones_like(nodes), np.zeros_like(nodes)
        for degree in range(order):
            difference = (degree * difference - nodes * value) / (degree + 1)
            value = value + difference
        slope = order * difference / nodes
        nodes = nodes - value / slope
    log_weights = -np.log(nodes * slope**2)
    kept = log_weights > _LEAST_LOG_WEIGHT
    return np.concatenate([np.log(nodes[kept]), log_weights[kept]])


def scale_fault(theta: np.ndarray) -> str | None:
    """Why the kernel cannot take these scales, if it cannot."""
    if not ((theta >= _LEAST_SCALE) & (theta <= 1 / _LEAST_SCALE)).all():
        return f"must be positive and finite, between {_LEAST_SCALE:g} and {1 / _LEAST_SCALE:g}"
    if theta.max() > MAX_SCALE_RATIO * theta.min():
        return f"may differ by a factor of {MAX_SCALE_RATIO:,} at most"
    return None


def _read(
    V: ArrayLike, theta: ArrayLike, available: ArrayLike | None, quadrature: Laguerre | None
) -> tuple[Cases, Kernel, np.ndarray]:
    cases, scales = Cases(V, available), real_array("theta", theta)
    if scales.shape not in (cases.utility.shape, (cases.n_alternatives,)):
        raise SpecificationError(
            f"theta must hold one scale for each of the {cases.n_alternatives} columns of V, or have the shape of V, "
            f"not shape {scales.shape}."
        )
    by_case, place, suspect = scales.ndim == 2, "", scales
    if by_case:
        offered = (cases.utility > -np.inf) & (
            True if cases.available is None else cases.available.astype(bool)
        )
        low, high = (
            extreme(scales, axis=1, where=offered, initial=end)
            for extreme, end in ((np.min, np.inf), (np.max, 0))
        )
        sound = (
            (low >= _LEAST_SCALE)
            & (high <= 1 / _LEAST_SCALE)
            & (high <= MAX_SCALE_RATIO * np.clip(low, 0, 1e100))
        )
        row = int(sound.argmin()) if not sound.all() else None
        place, suspect = f" of case {row}", np.ones(1) if row is None else scales[row, offered[row]]
    if fault := scale_fault(suspect):
        raise SpecificationError(
            f"The scales{place} in theta {fault}, but they run from {suspect.min():g} to {suspect.max():g}."
        )
    return cases, hev_kernel(cases.n_alternatives, quadrature, by_case), scales
