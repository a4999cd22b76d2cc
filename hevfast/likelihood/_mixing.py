"""How a mixed model's coefficients vary among people."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from hevfast._native._types import Distribution


class _TasteDistribution(NamedTuple):
    """A coefficient is its mean plus its spread times a `base` draw; with a `sign`, sign * exp(that); and with a
    `censor`, censor * max(that, 0)."""

    base: Distribution
    sign: int = 0
    censor: int = 0


DISTRIBUTIONS = {
    "normal": _TasteDistribution(Distribution.NORMAL),
    "lognormal": _TasteDistribution(Distribution.NORMAL, 1),
    "-lognormal": _TasteDistribution(Distribution.NORMAL, -1),
    "censored": _TasteDistribution(Distribution.NORMAL, censor=1),
    "-censored": _TasteDistribution(Distribution.NORMAL, censor=-1),
    "triangular": _TasteDistribution(Distribution.TRIANGULAR),
    "uniform": _TasteDistribution(Distribution.UNIFORM),
}
# The distributions whose first parameter only shifts them.
LOCATION_FAMILIES = ("normal", "uniform", "triangular")
VARIANCES = {Distribution.NORMAL: 1.0, Distribution.TRIANGULAR: 1 / 6, Distribution.UNIFORM: 1 / 3}


class Taste(NamedTuple):
    """A random coefficient: its key in `random`, its position among the kernel's parameters, and its distribution."""

    name: str
    coefficient: int
    distribution: str
    is_component: bool


@dataclass(frozen=True, eq=False)
class Mixing:
    """Each taste has a dimension of the draws. A loading (taste, dimension) is the spread that ties the two."""

    tastes: tuple[Taste, ...]
    loadings: tuple[tuple[int, int], ...]
    n_coefficients: int

    @cached_property
    def coefficients(self) -> np.ndarray:
        """By taste: its position among the kernel's parameters."""
        return np.array([taste.coefficient for taste in self.tastes], np.int32)

    @cached_property
    def row(self) -> np.ndarray:
        """By loading: its taste."""
        return np.array([taste for taste, _ in self.loadings], np.int32)

    @cached_property
    def dimension(self) -> np.ndarray:
        """By loading: its draw."""
        return np.array([dimension for _, dimension in self.loadings], np.int32)

    @cached_property
    def loaded(self) -> np.ndarray:
        """By loading: its position among the kernel's parameters."""
        return self.coefficients[self.row]

    @cached_property
    def distribution(self) -> np.ndarray:
        """By dimension: the distribution of its standard draws."""
        return np.array([DISTRIBUTIONS[taste.distribution].base for taste in self.tastes], np.int32)

    @cached_property
    def sign(self) -> np.ndarray:
        """By kernel parameter: the sign of a lognormal one, and else 0."""
        sign = np.zeros(self.n_coefficients, np.int32)
        sign[self.coefficients] = [DISTRIBUTIONS[taste.distribution].sign for taste in self.tastes]
        return sign

    @cached_property
    def censor(self) -> np.ndarray:
        """By kernel parameter: the sign of a censored one, and else 0."""
        censor = np.zeros(self.n_coefficients, np.int32)
        censor[self.coefficients] = [DISTRIBUTIONS[taste.distribution].censor for taste in self.tastes]
        return censor

    @property
    def is_correlated(self) -> bool:
        return len(self.loadings) > len(self.tastes)

    def factor(self, spreads: np.ndarray) -> np.ndarray:
        """The lower triangular matrix that turns standard draws into the tastes' deviations."""
        matrix = np.zeros((len(self.tastes), len(self.tastes)), spreads.dtype)
        matrix[self.row, self.dimension] = spreads
        return matrix

    def without_column(self, spreads: np.ndarray, dimension: int) -> np.ndarray:
        """Spreads with which the later tastes keep their covariance, and no longer load on this dimension."""
        factor, later = self.factor(spreads), slice(dimension + 1, None)
        root = np.linalg.qr(factor[later, dimension:].T)[1].T
        factor[later, dimension], factor[later, later] = 0, root * np.where(root.diagonal() < 0, -1, 1)
        return factor[self.row, self.dimension]

    def covariance(self, spreads: np.ndarray) -> np.ndarray:
        """The tastes' covariance; for a lognormal one, that of its logarithm."""
        factor = self.factor(spreads)
        return factor * [VARIANCES[base] for base in self.distribution.tolist()] @ factor.T

    def transform(self, means: np.ndarray, spreads: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """The kernel's parameters at points of the open unit cube, a row each."""
        values = np.tile(means, (len(uniform), 1))
        values[:, self.coefficients] += standard_draws(self.distribution, uniform) @ self.factor(spreads).T
        return taste_values(values, self.sign, self.censor)

    def deviations(self, spreads: np.ndarray) -> np.ndarray:
        """By kernel parameter: that of its latent variable."""
        deviations = np.zeros(self.n_coefficients, spreads.dtype)
        deviations[self.coefficients] = np.sqrt(self.covariance(spreads).diagonal())
        return deviations


def taste_values(latent: np.ndarray, sign: np.ndarray, censor: np.ndarray) -> np.ndarray:
    """From latent variables, along the last axis, to coefficients."""
    values = np.where(sign != 0, sign * np.exp(latent * (sign != 0)), latent)
    return np.where(censor != 0, censor * np.maximum(latent, 0), values) if censor.any() else values


def taste_moments(
    centre: np.ndarray, deviation: np.ndarray, sign: np.ndarray, censor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and deviations of coefficients, from those of their latent variables. They may be complex."""
    with np.errstate(all="ignore"):
        size = np.exp(centre + deviation**2 / 2)
        mean = np.where(sign != 0, sign * size, centre)
        spread = np.where(sign != 0, size * np.sqrt(np.expm1(deviation**2)), deviation)
        if not censor.any():
            return mean, spread
        z = centre / deviation
        z = np.where(np.abs(z) < 38, z, np.where(centre.real > 0, 38.0, -38.0))
        above, below, density = (
            scipy.special.ndtr(z),
            scipy.special.ndtr(-z),
            np.exp(-z * z / 2) / np.sqrt(2 * np.pi),
        )
        variance = above + z * z * above * below + z * density * (below - above) - density**2
        mean = np.where(censor != 0, censor * (centre * above + deviation * density), mean)
        return mean, np.where(
            censor != 0, deviation * np.sqrt(np.where(variance.real > 0, variance, 0)), spread
        )


def standard_draws(bases: Iterable[int], uniform: np.ndarray) -> np.ndarray:
    """Points of the open unit cube, a row each, as draws from each dimension's `Distribution`."""
    return np.column_stack([_quantile(base, u) for base, u in zip(bases, uniform.T, strict=True)])


def _quantile(base: int, probability: np.ndarray) -> np.ndarray:
    if base == Distribution.NORMAL:
        return scipy.special.ndtri(probability)
    centred = 2 * probability - 1
    return centred if base == Distribution.UNIFORM else np.sign(centred) * (1 - np.sqrt(1 - np.abs(centred)))
