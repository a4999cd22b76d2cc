"""The outcome of a maximisation as plain numbers, and the covariances that follow from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hevfast._errors import SpecificationError, listing, suggest
from hevfast.data._layout import Layout
from hevfast.likelihood._objective import Objective
from hevfast.optimize._clusters import Clusters
from hevfast.optimize._diagnosis import Finding, diagnose
from hevfast.optimize._linalg import eigh, pinv
from hevfast.optimize._monitor import Iteration
from hevfast.optimize._newton import TOLERANCE, Optimum
from hevfast.optimize._search import Search

Status = Literal["free", "fixed", "bound", "unidentified"]
COVARIANCES = ("hessian", "bhhh", "robust", "cluster", "none")
# Errors that take the weights for counts get a warning if the mean weight is further than this factor from 1.
_LOOSE_WEIGHTS = 2.0
# Scores cancel within the clusters if their sums keep less than this share of the information.
_CANCELLED = 1e-6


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
    findings
        The diagnosis behind some of the warnings, for a model's review. It is not saved.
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
    findings: tuple[Finding, ...] = ()


def conclude(search: Search, optimum: Optimum) -> Estimate:
    space, quadratic, weight = search.space, optimum.quadratic, search.objective.total_weight
    diagnosis = diagnose(search, optimum)
    x = optimum.x
    slopes = space.slopes(x) * search.units
    if diagnosis.converged and quadratic.decrement <= TOLERANCE**2 and search.maxiter > 0:
        # Too short to change the value or the Hessian, and it doubles the digits.
        x = search.last_step(optimum)
    x = _rest_on_bounds(search, optimum, x)
    axes = slopes @ (
        quadratic.directions[:, diagnosis.sound] / np.sqrt(weight * quadratic.curvatures[diagnosis.sound])
    )
    movable = space.members @ (np.linalg.norm(quadratic.directions, axis=1) > 1e-9) > 0
    unidentified = space.members @ diagnosis.unidentified > 0
    status = np.select([~space.free, unidentified, ~movable], ["fixed", "unidentified", "bound"], "free")
    axes[~movable] = 0
    return Estimate(
        x,
        float(optimum.llf),
        search.objective.n_observations,
        space.size,
        tuple(status.tolist()),
        axes,
        diagnosis.converged,
        diagnosis.warnings,
        tuple(space.names(diagnosis.diverging)),
        tuple(search.monitor.history),
        diagnosis.findings,
    )


def _rest_on_bounds(search: Search, optimum: Optimum, x: np.ndarray) -> np.ndarray:
    """Put parameters exactly on their bounds, which the change of units misses by rounding."""
    x, ends = x.copy(), np.array([search.space.lower, search.space.upper])
    # The limits begin with the finite bounds, in this order. A limit on a sum is no bound, even with one term.
    for (end, k), active in zip(np.argwhere(np.isfinite(ends)), optimum.active, strict=False):
        if active:
            x[search.space.slot == k] = ends[end, k]
    return x


def covariance_kind(kind: str | None, layout: Layout) -> str:
    """The kind asked for, checked; or else the one that suits the data."""
    if kind is None:
        return "cluster" if layout.cluster is not None else "robust" if layout.weighted else "hessian"
    if not isinstance(kind, str) or kind not in COVARIANCES:
        raise SpecificationError(f"There is no covariance {kind!r}. {suggest(kind, COVARIANCES)}")
    if kind == "cluster" and layout.cluster is None and layout.panel is None:
        raise SpecificationError(
            "Clustered errors need clusters. Name their column with cluster= in the data, or that of the "
            "people with panel=."
        )
    return kind


def census_figures(objective: Objective) -> dict[str, Any]:
    """What criteria and errors need to know of the sample, as plain values for a fit's record."""
    census = objective.census
    figures: dict[str, Any] = {"choices": census.choices, "mean_weight": census.weight / census.choices}
    for noun, count, squares in (
        ("people", census.people, census.people_squares),
        ("clusters", census.clusters, census.cluster_squares),
    ):
        effective = min(max(census.weight**2 / squares, 1.0), count) if squares else 0.0
        figures[noun] = {"number": count, "effective": effective} if count else None
    return figures


def clusters_of(kind: str, census: dict[str, Any] | None) -> Clusters:
    """The groups behind errors of this kind, among `census_figures`."""
    for noun in {"cluster": ("clusters", "people"), "robust": ("people",)}.get(kind, ()):
        if census is not None and (found := census.get(noun)) is not None:
            return Clusters(noun, found["number"], found["effective"])
    return Clusters()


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
        if clusters_of(kind, census_figures(objective)).number < 2:
            matrix = unknown(matrix, axes)
    unidentified = np.array([status == "unidentified" for status in estimate.status], bool)
    matrix[unidentified] = matrix[:, unidentified] = np.nan
    return (matrix + matrix.T) / 2


def unknown(matrix: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The covariance with NaN for all that was estimated."""
    moving = axes.any(axis=1)
    return np.where(np.outer(moving, moving), np.nan, matrix)


def covariance_doubts(
    estimate: Estimate, names: Sequence[str], kind: str, matrix: np.ndarray, census: dict[str, Any] | None
) -> list[str]:
    """Each reason to doubt the errors of this kind."""
    if census is None or kind == "none":
        return []
    clusters, mean = clusters_of(kind, census), census["mean_weight"]
    doubts = clusters.doubts()
    if kind in ("hessian", "bhhh") and not 1 / _LOOSE_WEIGHTS <= mean <= _LOOSE_WEIGHTS:
        doubts.append(
            f"The {kind!r} errors take the weights for counts of choices, and their mean is {mean:.4g}. If they are "
            'sampling weights, use cov="robust", which does not depend on their units. Give counts as frequency=.'
        )
    free = np.array([status == "free" for status in estimate.status], bool)
    if kind == "bhhh" and np.isnan(matrix.diagonal()[free]).any():
        doubts.append('The scores are collinear, so there are no BHHH errors. Use cov="hessian".')
    if clusters.noun and estimate.converged and free.any() and np.isfinite(matrix.diagonal()[free]).all():
        kept = _information_kept(estimate.axes[free], matrix[np.ix_(free, free)]) / mean
        if lost := [names[k] for k in np.flatnonzero(free)[kept < _CANCELLED]]:
            doubts.append(
                f"The scores of {listing(lost)} cancel within each of the {clusters.noun}, as those of a term for a "
                'single cluster do. So their errors are far too small: for these, use cov_params("hessian").'
            )
    return doubts


def _information_kept(axes: np.ndarray, sandwich: np.ndarray) -> np.ndarray:
    """For each parameter, the diagonal of the sandwich's middle over that of minus the Hessian."""
    units = np.linalg.norm(axes, axis=1)
    units[units == 0] = 1
    inverse = pinv(axes / units[:, None])
    hessian = inverse.T @ inverse
    middle = ((hessian @ (sandwich / np.outer(units, units))) * hessian).sum(axis=1)
    return np.divide(middle, hessian.diagonal(), out=np.full(len(axes), np.inf), where=hessian.diagonal() > 0)


def _inverse(product: np.ndarray) -> np.ndarray:
    """Against axes of one standard error the product is near the identity, unless scores are too few."""
    if not np.isfinite(product).all():
        return np.full_like(product, np.nan)
    values, vectors = eigh(product)
    if len(values) and not values[0] > 1e-10 * values[-1]:
        return np.full_like(product, np.nan)
    return (vectors / values) @ vectors.T


def with_warnings(estimate: Estimate, more: Sequence[str]) -> Estimate:
    return replace(estimate, warnings=(*estimate.warnings, *more)) if more else estimate
