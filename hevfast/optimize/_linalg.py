"""Factorisations, and calls of SciPy's solvers, that raise no error but hevfast's own.

LAPACK's fast divide-and-conquer drivers can fail to converge on a sound matrix. The older QR drivers then take over.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from hevfast._errors import SpecificationError
from hevfast._native._blas import BLAS_LIMIT
from hevfast._native._core import solve_small

# SciPy's line searches cannot take infinity.
HUGE_LOSS = 1e10
# Up to this size, a call of LAPACK through NumPy costs more than the work.
_FEW_ROWS = 160
_EPSILON = np.finfo(float).eps
_REMEDY = (
    "Look for a column or a value in start= or fixed= of an extreme size, for terms that are nearly collinear, or "
    "for fewer cases or clusters than parameters."
)


class Breakdown(SpecificationError):
    """A matrix is not finite, or cannot be factored."""


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    return _factor(matrix, np.linalg.eigh, lambda again: scipy.linalg.eigh(again, driver="ev"))


def null_space(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the directions at right angles to all the rows."""
    _, sizes, right = _svd(rows)
    return right[len(sizes) :].T


def pinv(matrix: np.ndarray) -> np.ndarray:
    """The pseudo-inverse."""
    left, sizes, right = _svd(matrix)
    return (right[: len(sizes)].T / sizes) @ left[:, : len(sizes)].T


def root_and_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor F of a positive definite matrix, so that F F' is the matrix, and the inverse of F."""
    with np.errstate(all="ignore"):
        units = np.sqrt(matrix.diagonal())
        values, vectors = eigh(matrix / np.outer(units, units))
    if len(values) and not values[0] > _EPSILON * len(values):
        raise Breakdown(f"A matrix that must be inverted is singular. {_REMEDY}")
    return vectors * np.sqrt(values) * units[:, None], (vectors / np.sqrt(values)).T / units


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix."""
    whiten = root_and_inverse(matrix)[1]
    return whiten.T @ whiten


def solve_definite(matrix: np.ndarray, vector: np.ndarray, ridge: float) -> np.ndarray | None:
    """The solution with `ridge` added to the diagonal; None unless that is positive definite."""
    if len(vector) <= _FEW_ROWS:
        return solve_small(matrix, vector, ridge)
    raised = matrix.copy()
    raised.flat[:: len(vector) + 1] += ridge
    try:
        np.linalg.cholesky(raised)
        return np.linalg.solve(raised, vector)
    except np.linalg.LinAlgError:
        return None


def run_solver(
    solver: Callable[..., Any],
    loss: Callable[[np.ndarray], tuple[float, np.ndarray] | None],
    start: np.ndarray,
    **options: Any,
) -> Any:
    """`solver(loss, start, ...)` for a loss with its gradient, or None if the solver itself breaks down.

    The loss ends the search by returning None, or by an error, which is raised here and never passes through SciPy.
    SciPy then sees a level minimum, at which each of its solvers stops.
    """
    BLAS_LIMIT.extend()  # the solver may have brought SciPy's
    ended, error = False, None

    def guarded(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal ended, error
        try:
            if not ended and (found := loss(x)) is not None:
                return found
        except Exception as raised:
            error = raised
        ended = True
        return -HUGE_LOSS, np.zeros(len(x))

    try:
        result = solver(guarded, start, **options)
    except MemoryError:
        raise
    except Exception:
        result = None
    if error is not None:
        raise error
    return result


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Without the singular values that are rounding error."""
    left, sizes, right = _factor(
        matrix, np.linalg.svd, lambda again: scipy.linalg.svd(again, lapack_driver="gesvd")
    )
    return left, sizes[sizes > _EPSILON * max(matrix.shape) * sizes.max(initial=0)], right


def _factor(matrix: np.ndarray, *drivers: Callable[[np.ndarray], Any]) -> Any:
    if not np.isfinite(matrix).all():
        raise Breakdown(f"A matrix of derivatives or covariances is not finite. {_REMEDY}")
    for driver in drivers:
        with suppress(np.linalg.LinAlgError, ValueError):
            return driver(matrix)
    raise Breakdown(f"A matrix of derivatives or covariances could not be factored. {_REMEDY}")
