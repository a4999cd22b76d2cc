"""Cross-nested logit on arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hevfast._errors import SpecificationError
from hevfast._native._machine import within_memory
from hevfast._native._types import Kernel, Kind
from hevfast.kernels._arrays import Cases, Derivatives, real_array

# The kernel counts an allocation nearer to 0 than this as 0.
ROUNDING = 1e-14


@within_memory
def cross_nested_log_probabilities(
    V: ArrayLike,
    nests: Sequence[Sequence[int]],
    lambdas: ArrayLike,
    allocations: ArrayLike | None = None,
    available: ArrayLike | None = None,
    *,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Cross-nested logit log-probabilities.

    The generating function is ``sum_m (sum_j (alpha_jm exp(V_j)) ** (1 / lambda_m)) ** lambda_m``.

    Parameters
    ----------
    V
        Utilities, `(cases, alternatives)`.
    nests
        For each nest, its alternatives as column numbers of `V`. An alternative in none stands alone.
    lambdas
        The logsum parameters, which are positive: `(nests,)` or `(cases, nests)`.
    allocations
        One for each mention in `nests` of an alternative that is in several, in the order of the mentions:
        `(mentions,)` or `(cases, mentions)`. With `nests=[[0, 1], [1, 2]]` they are alternative 1's in the first
        nest, then in the second. They are equal by default, and are used as given, whatever their sum, except that
        one within 1e-14 of 0 counts as 0.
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
    return cases.log_probabilities(*_read(cases, nests, lambdas, allocations), out, threads)


@within_memory
def cross_nested_logsums(
    V: ArrayLike,
    nests: Sequence[Sequence[int]],
    lambdas: ArrayLike,
    allocations: ArrayLike | None = None,
    available: ArrayLike | None = None,
    *,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Each case's expected maximum utility under cross-nested logit, less Euler's constant.

    Parameters
    ----------
    V, nests, lambdas, allocations, available, out, threads
        As in `cross_nested_log_probabilities`.

    Returns
    -------
    numpy.ndarray
        `(cases,)`.
    """
    cases = Cases(V, available)
    return cases.logsums(*_read(cases, nests, lambdas, allocations), out, threads)


@within_memory
def cross_nested_derivatives(
    V: ArrayLike,
    chosen: ArrayLike,
    nests: Sequence[Sequence[int]],
    lambdas: ArrayLike,
    allocations: ArrayLike | None = None,
    available: ArrayLike | None = None,
    *,
    hessian: bool = False,
    out: Derivatives | None = None,
    threads: int | None = None,
) -> Derivatives:
    """The cross-nested logit log-probability of each choice, with its derivatives.

    At an allocation of 0 the gradient is one-sided. It is infinite there if the nest has other members and a lambda
    above 1; 1e6 then stands in for its factor `alpha ** (1 / lambda - 1)`, so the sign is right. The Hessian's row
    for such an allocation is 0, unless the nest has no other member or a lambda of 1.

    Parameters
    ----------
    V, nests, lambdas, allocations, available
        As in `cross_nested_log_probabilities`.
    chosen
        Each case's choice as a column number of `V`, `(cases,)`.
    hessian
        Whether to compute second derivatives too.
    out, threads
        A `Derivatives` of arrays to write into, and the number of threads. See `hevfast.kernels`.

    Returns
    -------
    Derivatives
        Its inputs are the alternatives' utilities, then `lambdas`, then `allocations`, each moving on its own.
    """
    cases = Cases(V, available)
    return cases.derivatives(*_read(cases, nests, lambdas, allocations), chosen, hessian, out, threads)


def cross_nested_kernel(n_alternatives: int, nests: Sequence[Sequence[int]]) -> tuple[Kernel, np.ndarray]:
    """The kernel for nests of column numbers, and the (alternative, nest) pair of each of its allocations."""
    links = np.array([(j, m) for m, members in enumerate(nests) for j in members], np.int32).reshape(-1, 2)
    allocated = links[np.bincount(links[:, 0])[links[:, 0]] > 1]
    return Kernel(Kind.CROSS_NESTED, n_alternatives, len(nests) + len(allocated), links.ravel()), allocated


def _read(
    cases: Cases, nests: Sequence[Sequence[int]], lambdas: ArrayLike, allocations: ArrayLike | None
) -> tuple[Kernel, np.ndarray]:
    members = _read_nests(nests, cases.n_alternatives)
    kernel, allocated = cross_nested_kernel(cases.n_alternatives, members)
    owners = allocated[:, 0]
    lambdas = _read_rows("lambdas", lambdas, cases.n_cases, len(members), "nest")
    if (lambdas < np.finfo(float).tiny).any():
        raise SpecificationError(f"lambdas must be positive, but one is {lambdas.min()}.")
    if allocations is None:
        allocations = 1 / np.bincount(owners)[owners]
    each = "mention in nests of an alternative that is in several"
    allocations = _read_rows("allocations", allocations, cases.n_cases, len(owners), each)
    if (allocations < -ROUNDING).any():
        raise SpecificationError(f"allocations cannot be negative, but one is {allocations.min()}.")
    for j in np.unique(owners):
        if (allocations[..., owners == j].max(axis=-1) < ROUNDING).any():
            raise SpecificationError(f"Every allocation of alternative {j} is 0. Give it a share of a nest.")
    rows = np.broadcast_shapes(lambdas.shape[:-1], allocations.shape[:-1])
    parts = [np.broadcast_to(part, rows + part.shape[-1:]) for part in (lambdas, allocations)]
    return kernel, np.ascontiguousarray(np.concatenate(parts, axis=-1))


def _read_nests(nests: Sequence[Sequence[int]], n_alternatives: int) -> list[list[int]]:
    try:
        members = [list(nest) for nest in nests]
    except TypeError:
        raise SpecificationError("nests must hold a list of column numbers for each nest.") from None
    for m, nest in enumerate(members):
        for j in nest:
            if isinstance(j, bool) or not isinstance(j, int | np.integer) or not 0 <= j < n_alternatives:
                raise SpecificationError(f"nests[{m}] holds {j!r}, which is not a column number of V.")
        if not nest or len(set(nest)) < len(nest):
            raise SpecificationError(f"nests[{m}] must list at least one alternative, and none twice.")
    return members


def _read_rows(name: str, values: ArrayLike, n_cases: int, width: int, each: str) -> np.ndarray:
    rows = real_array(name, values)
    if rows.shape not in ((width,), (n_cases, width)):
        raise SpecificationError(
            f"{name} needs one for each {each}: shape ({width},) or ({n_cases}, {width}), not {rows.shape}."
        )
    if not np.isfinite(rows).all():
        raise SpecificationError(f"{name} must be finite.")
    return rows
