"""The covariances of an estimate, and the tests and intervals that suit a limited number of clusters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hevfast._errors import SpecificationError, listing, suggest
from hevfast._normal import normal_below, normal_quantile
from hevfast.data._layout import Layout
from hevfast.likelihood._objective import Objective
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._linalg import eigh, pinv

COVARIANCES = ("hessian", "bhhh", "robust", "cluster", "none")
# Errors that take the weights for counts get a warning if the mean weight is further than this factor from 1.
_LOOSE_WEIGHTS = 2.0
# Scores cancel within the clusters if their sums keep less than this share of the information.
_CANCELLED = 1e-6
# With fewer effective clusters than this, a fit warns.
_FEW = 30


class Clusters(NamedTuple):
    """The groups within which scores are summed. The default stands for errors that sum within none.

    The clusters' scores add up to 0 at the estimate, so a sandwich over G equal clusters is too small by
    (G - 1) / G, and it is itself an estimate with G - 1 degrees of freedom (Hansen 2007). Unequal clusters count
    as fewer.

    Attributes
    ----------
    number
        How many carry weight.
    effective
        The square of their total weight over the sum of their weights' squares, which is `number` if all are equal.
    """

    noun: str = ""
    number: float = math.inf
    effective: float = math.inf

    @property
    def few(self) -> bool:
        return self.effective < _FEW - 0.5

    def pvalues(self, t: ArrayLike) -> np.ndarray:
        """Two-sided, for distances in standard errors."""
        g, low = self.effective, -np.abs(t)
        return 2 * (
            normal_below(low) if math.isinf(g) else scipy.special.stdtr(g - 1, low * math.sqrt(1 - 1 / g))
        )

    def widening(self, alpha: float) -> float:
        """How many times as wide as the normal one an interval of coverage 1 - alpha is."""
        g = self.effective
        if math.isinf(g):
            return 1.0
        return (
            float(scipy.special.stdtrit(g - 1, alpha / 2) / math.sqrt(1 - 1 / g) / normal_quantile(alpha / 2))
            if g > 1
            else math.nan
        )

    def tail(self, statistic: float, df: int) -> float:
        """The p-value of a quadratic form in `df` estimates: chi-squared, or with clusters Hotelling's."""
        g, statistic = self.effective, max(statistic, 0.0)
        if math.isinf(g):
            return float(scipy.special.chdtrc(df, statistic))
        return float(scipy.special.fdtrc(df, g - df, statistic * (g - df) / (g * df))) if g > df else math.nan

    def __str__(self) -> str:
        unequal = f" (of such unequal sizes that they count as {self.effective:,.1f})"
        return f"{self.number:,.0f} {self.noun}" + (unequal if self.effective < 0.9 * self.number else "")

    def doubts(self) -> list[str]:
        """Why errors from these clusters are missing, or rough."""
        people = self.noun == "people"
        if self.number < 2:
            one = "person, who is one cluster" if people else "cluster"
            return [
                f"All the weight is in one {one}, so there are no such errors: they come from the differences "
                'between clusters. Name a column with more groups, or use cov="hessian".'
            ]
        if not self.few:
            return []
        return [
            f"The errors rest on only {self}{', each a cluster' if people else ''}, so they are rough and tend to "
            "be too small. P-values and intervals allow for that by Student's t, but only in part if a term "
            "varies in few clusters. Go by those and not by the t values, or use more and smaller clusters."
        ]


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


def covariances(estimate: Estimate, kind: str, objective: Objective | None) -> dict[str, np.ndarray]:
    """The covariance of this kind, and any other that comes from the same pass. Kinds from scores need the objective.

    Each is 0 for what is fixed or on a bound, and NaN for what is not identified.
    """
    axes = estimate.axes
    if kind == "none":
        return {kind: np.full((len(axes), len(axes)), np.nan)}
    if kind == "hessian":
        matrices = {kind: axes @ axes.T}
    else:
        assert objective is not None
        product = axes.T @ objective.outer_product(estimate.x, kind) @ axes  # type: ignore[arg-type]
        kinds = ["bhhh", "robust"] if kind != "cluster" and objective.is_unweighted_by_case else [kind]
        matrices = {own: axes @ (_inverse(product) if own == "bhhh" else product) @ axes.T for own in kinds}
        if clusters_of(kind, census_figures(objective)).number < 2:
            matrices[kind] = unknown(matrices[kind], axes)
    unidentified = np.array([status == "unidentified" for status in estimate.status], bool)
    for matrix in matrices.values():
        matrix[unidentified] = matrix[:, unidentified] = np.nan
    return {own: (matrix + matrix.T) / 2 for own, matrix in matrices.items()}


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
