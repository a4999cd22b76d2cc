"""Factorisations, and calls of SciPy's solvers, that raise no error but hevfast's own.

LAPACK's fast divide-and-conquer drivers can fail to converge on a sound matrix. The older QR drivers then take over.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from hevfast._errors import SpecificationError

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


def run_solver(
    solver: Callable[..., Any], function: Callable[[np.ndarray], Any], *args: Any, **options: Any
) -> Any:
    """`solver(function, ...)`, or None if the solver itself breaks down. The function's own errors get through."""
    own: list[Exception] = []

    def watched(x: np.ndarray) -> Any:
        try:
            return function(x)
        except Exception as error:
            own.append(error)
            raise

    try:
        return solver(watched, *args, **options)
    except MemoryError:
        raise
    except Exception:
        if own:
            raise own[0] from own[0].__cause__
        return None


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
