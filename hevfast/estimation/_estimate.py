"""The outcome of a maximisation as plain numbers, and the covariances that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hevfast._errors import SpecificationError, suggest
from hevfast.data._layout import Layout
from hevfast.estimation._diagnosis import diagnose
from hevfast.estimation._monitor import Iteration
from hevfast.estimation._newton import TOLERANCE, Summit
from hevfast.estimation._search import Search
from hevfast.likelihood._objective import Objective

Status = Literal["free", "fixed", "bound", "unidentified"]
COVARIANCES = ("hessian", "bhhh", "robust", "cluster", "none")


@dataclass(frozen=True, eq=False)
class Estimate:
    """
    Attributes
    ----------
    axes
        Parameters x the directions in which they can move and are identified, each one standard error long:
        `axes @ axes.T` inverts minus the Hessian. Fixed parameters and those on bounds have rows of 0.
    n_free
        How many parameters were estimated, counting equal ones once.
    diverging
        The names of the parameters that run off to infinity.
    """

    x: np.ndarray
    llf: float
    n_observations: float
    n_free: int
    status: tuple[Status, ...]
    axes: np.ndarray
    converged: bool
    warnings: tuple[str, ...]
    diverging: tuple[str, ...]
    history: tuple[Iteration, ...]


def conclude(search: Search, summit: Summit) -> Estimate:
    space, shape, weight = search.space, summit.shape, search.objective.total_weight
    diagnosis = diagnose(search, summit)
    x, sums = summit.point.detail
    llf = sums.value
    slopes = space.slopes(x) * search.units
    if diagnosis.converged and shape.decrement <= TOLERANCE**2 and search.maxiter > 0:
        x = search.last_step(
            summit
        )  # too short to change the value or the Hessian, and it doubles the digits
    x = _rest_on_bounds(search, summit, x)
    axes = slopes @ (
        shape.directions[:, diagnosis.sound] / np.sqrt(weight * shape.curvatures[diagnosis.sound])
    )
    movable = space.members @ (np.linalg.norm(shape.directions, axis=1) > 1e-9) > 0
    unidentified = space.members @ diagnosis.unidentified > 0
    status = np.select([~space.free, unidentified, ~movable], ["fixed", "unidentified", "bound"], "free")
    axes[~movable] = 0
    return Estimate(
        x,
        float(llf),
        search.objective.n_observations,
        space.size,
        tuple(status.tolist()),
        axes,
        diagnosis.converged,
        diagnosis.warnings,
        tuple(space.names(diagnosis.diverging)),
        tuple(search.monitor.history),
    )


def _rest_on_bounds(search: Search, summit: Summit, x: np.ndarray) -> np.ndarray:
    """Put parameters exactly on their bounds, which the change of units misses by rounding."""
    x, ends = x.copy(), np.array([search.space.lower, search.space.upper])
    # The limits begin with the finite bounds, in this order. A limit on a sum is no bound, even with one term.
    for (end, k), active in zip(np.argwhere(np.isfinite(ends)), summit.active, strict=False):
        if active:
            x[search.space.slot == k] = ends[end, k]
    return x


def covariance_kind(kind: str | None, layout: Layout) -> str:
    """The kind asked for, checked; or else the one that suits the data."""
    if kind is None:
        return "cluster" if layout.cluster is not None else "robust" if layout.weighted else "hessian"
    if not isinstance(kind, str) or kind not in COVARIANCES:
        raise SpecificationError(f"There is no covariance {kind!r}. {suggest(kind, COVARIANCES)}")
    if kind == "cluster" and layout.cluster is None:
        raise SpecificationError(
            "Clustered errors need clusters. Name their column with cluster= in the data."
        )
    return kind


def covariance(estimate: Estimate, kind: str, objective: Objective | None) -> np.ndarray:
    """0 for what is fixed or on a bound, NaN for what is not identified. Kinds from scores need the objective."""
    axes = estimate.axes
    if kind == "none":
        return np.full((len(axes), len(axes)), np.nan)
    if kind == "hessian":
        matrix = axes @ axes.T
    else:
        assert objective is not None
        product = axes.T @ objective.outer_product(estimate.x, kind) @ axes  # type: ignore[arg-type]
        matrix = axes @ (_inverse(product) if kind == "bhhh" else product) @ axes.T
    unidentified = np.array([status == "unidentified" for status in estimate.status], bool)
    matrix[unidentified] = matrix[:, unidentified] = np.nan
    return (matrix + matrix.T) / 2


def _inverse(product: np.ndarray) -> np.ndarray:
    """Against axes of one standard error the product is near the identity, unless scores are too few."""
    values, vectors = np.linalg.eigh(product)
    if len(values) and not values[0] > 1e-10 * values[-1]:
        return np.full_like(product, np.nan)
    return (vectors / values) @ vectors.T
