"""Nested logit on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from hevfast._errors import SpecificationError
from hevfast._native._machine import within_memory
from hevfast._native._types import Kernel, Kind
from hevfast.kernels._arrays import Cases, Derivatives, real_array

ROOT = -1
LEAST_LAMBDA = 1e-30  # as in csrc/kernels/nested_links.c


class Link(IntEnum):
    """How a nest's input gives its lambda."""

    DIRECT = 0
    LOGISTIC = 1
    NORMAL = 2


@within_memory
def nested_log_probabilities(
    V: ArrayLike,
    parents: ArrayLike,
    lambdas: ArrayLike,
    available: ArrayLike | None = None,
    *,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Nested logit log-probabilities.

    Parameters
    ----------
    V
        Utilities, `(cases, alternatives)`.
    parents
        `(alternatives + nests,)`: for each, the number of the nest that holds it, or -1 for the root.
        `[-1, 0, 1, 1, -1, 0]` leaves alternative 0 alone, and puts alternative 1 in nest 0 beside nest 1, which
        holds alternatives 2 and 3.
    lambdas
        The logsum parameters, against the root's 1: `(nests,)` or `(cases, nests)`.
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
    return cases.log_probabilities(*_read_tree(cases, parents, lambdas), out, threads)


@within_memory
def nested_logsums(
    V: ArrayLike,
    parents: ArrayLike,
    lambdas: ArrayLike,
    available: ArrayLike | None = None,
    *,
    out: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """Each case's expected maximum utility under nested logit, less Euler's constant.

    Parameters
    ----------
    V, parents, lambdas, available, out, threads
        As in `nested_log_probabilities`.

    Returns
    -------
    numpy.ndarray
        `(cases,)`.
    """
    cases = Cases(V, available)
    return cases.logsums(*_read_tree(cases, parents, lambdas), out, threads)


@within_memory
def nested_derivatives(
    V: ArrayLike,
    chosen: ArrayLike,
    parents: ArrayLike,
    lambdas: ArrayLike,
    available: ArrayLike | None = None,
    *,
    hessian: bool = False,
    out: Derivatives | None = None,
    threads: int | None = None,
) -> Derivatives:
    """The nested logit log-probability of each choice, with its derivatives.

    Parameters
    ----------
    V, parents, lambdas, available
        As in `nested_log_probabilities`.
    chosen
        Each case's choice as a column number of `V`, `(cases,)`.
    hessian
        Whether to compute second derivatives too.
    out, threads
        A `Derivatives` of arrays to write into, and the number of threads. See `hevfast.kernels`.

    Returns
    -------
    Derivatives
        Its inputs are the alternatives' utilities, then `lambdas`.
    """
    cases = Cases(V, available)
    return cases.derivatives(*_read_tree(cases, parents, lambdas), chosen, hessian, out, threads)


def nested_kernel(parents: Sequence[int], links: Sequence[int], partners: Sequence[int]) -> Kernel:
    """The kernel of a tree. csrc/kernels/nested_tree.c says what the three lists hold."""
    structure = np.array([*parents, *links, *partners], dtype=np.int32)
    return Kernel(Kind.NESTED, len(parents) - len(links), len(links), structure)


def _read_tree(cases: Cases, parents: ArrayLike, lambdas: ArrayLike) -> tuple[Kernel, np.ndarray]:
    values = real_array("lambdas", lambdas)
    if values.ndim == 0 or values.shape[:-1] not in ((), (cases.n_cases,)):
        raise SpecificationError(
            f"lambdas must hold a value for each nest, or a row of them for each of the {cases.n_cases} "
            f"cases, not shape {values.shape}."
        )
    if (bad := ~(np.isfinite(values) & (values >= LEAST_LAMBDA))).any():
        at = np.argwhere(bad)[0].tolist()
        raise SpecificationError(
            f"lambdas{at} is {values[tuple(at)]}. It must be finite and positive ({LEAST_LAMBDA} or more)."
        )
    n_nests = values.shape[-1]
    tree = _read_parents(parents, cases.n_alternatives, n_nests)
    return nested_kernel(tree, [Link.DIRECT] * n_nests, [-1] * n_nests), values


def _read_parents(parents: ArrayLike, n_alternatives: int, n_nests: int) -> list[int]:
    numbers = real_array("parents", parents)
    if numbers.shape != (n_alternatives + n_nests,):
        raise SpecificationError(
            f"parents must hold {n_alternatives + n_nests} numbers, for the {n_alternatives} alternatives "
            f"and then the {n_nests} nests of lambdas, not shape {numbers.shape}."
        )
    if (bad := ~np.isin(numbers, np.arange(ROOT, n_nests))).any():
        raise SpecificationError(
            f"parents[{bad.argmax()}] is {numbers[bad.argmax()]:g}. It must be the number of one of the "
            f"{n_nests} nests, counting from 0, or -1 for the root."
        )
    tree = numbers.astype(np.intp)
    ancestor = np.append(tree[n_alternatives:], ROOT)  # the root is its own ancestor
    for _ in range(n_nests.bit_length()):
        ancestor = ancestor[ancestor]
    if ancestor.max() != ROOT:
        raise SpecificationError(f"Nest {ancestor.max()} lies inside itself. parents must describe a tree.")
    return tree.tolist()
