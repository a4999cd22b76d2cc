"""Errors and intervals of any function of the parameters, from the covariance of their estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, listing, suggest, warn
from hevfast._normal import normal_quantile
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import check_range, check_seed, whole_number
from hevfast.optimize._linalg import eigh

_METHODS = ("delta", "krinsky-robb")
COLUMNS = ["estimate", "std_error", "lower", "upper"]
# Central differences step this many standard errors each way.
_STEP = 1e-4
# A figure that changes by less than this share, over such a step, does not depend on the parameter.
_UNMOVED = 1e-11
# Krinsky-Robb intervals get a warning if more than this share of draws falls outside the parameters' range.
_MOST_REJECTED = 0.01
# A ratio's draws give no deviation if one of them has this chance to change the denominator's sign.
_CROSSING_CHANCE = 0.05

# From figures with their derivatives along the last axis, to their values and errors along it.
Propagate = Callable[[np.ndarray], np.ndarray]
# Figures at each row of some parameters, as (rows, ..., 1). If it is told how, as (rows, ..., 2), with their errors.
Statistic = Callable[[np.ndarray, Propagate | None], np.ndarray]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How to find errors. `covariance` is 0 for parameters that are held, and NaN where it is not known.

    `widening` is how many times as wide as the normal distribution's the intervals are, for few clusters.
    """

    structure: Structure
    x: np.ndarray
    covariance: np.ndarray
    method: str
    alpha: float
    draws: int
    seed: int
    widening: float = 1.0

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise SpecificationError(f"errors cannot be {self.method!r}. {suggest(self.method, _METHODS)}")
        normal_reach(self.alpha)
        whole_number(self.draws, "draws", 2, 10**7)
        check_seed(self.seed)

    @property
    def critical_value(self) -> float:
        """The half-width of an interval, in standard errors."""
        return self.widening * normal_reach(self.alpha)

    def may_cross(self, distances: np.ndarray) -> np.ndarray:
        """Whether any Krinsky-Robb draw is liable to pass a point that is so many standard errors away."""
        return (self.method == "krinsky-robb") & (distances < -normal_quantile(_CROSSING_CHANCE / self.draws))

    def table(self, statistic: Statistic, index: pd.Index) -> pd.DataFrame:
        """A row for each of the statistic's values, flattened. The delta method takes its own derivatives."""
        if self.method != "delta":
            return self.table_by_values(lambda points: statistic(points, None), index)
        estimate, error = statistic(self.x[None], self.propagate).reshape(-1, 2).T
        return self._frame(estimate, self._normal_spread(estimate, error), index)

    def table_by_values(self, statistic: Callable[[np.ndarray], np.ndarray], index: pd.Index) -> pd.DataFrame:
        """For figures that are known only by their values at each row of some parameters."""

        def flat(points: np.ndarray) -> np.ndarray:
            return statistic(points).reshape(len(points), -1)

        unknown = np.flatnonzero(np.isnan(self.covariance.diagonal()))
        points = np.tile(self.x, (1 + len(unknown), 1))
        points[1 + np.arange(len(unknown)), unknown] -= self._nudges()[unknown]
        estimate, *moved = flat(points)
        spread = self._by_differences(flat, estimate) if self.method == "delta" else self._krinsky_robb(flat)
        if (lost := np.isfinite(estimate) & np.isnan(spread[0])).any():
            warn(
                f"The errors and intervals of {listing(index[lost], 3)} are NaN. Within the uncertainty of the "
                "estimates lie values at which the figure does not exist, as where a cost's coefficient reaches 0."
            )
        for values in moved:
            spread[:, ~np.isclose(values, estimate, rtol=_UNMOVED, atol=0)] = np.nan
        return self._frame(estimate, spread, index)

    def propagate(self, figures: np.ndarray) -> np.ndarray:
        """A figure that moves with a parameter of unknown variance has no error."""
        values, slopes = figures[..., 0], figures[..., 1:]
        along = (slopes.reshape(-1, len(self.x)) @ self._factors.T).reshape(*values.shape, -1)
        errors = np.sqrt(np.einsum("...k,...k", along, along))
        unknown = np.isnan(self.covariance.diagonal())
        moves = np.abs(slopes[..., unknown] * self._nudges()[unknown]) > _UNMOVED * np.abs(figures[..., :1])
        return np.stack([values, np.where(moves.any(axis=-1), np.nan, errors)], axis=-1)

    def _nudges(self) -> np.ndarray:
        return _STEP * np.where(self.x == 0, -1, self.x)

    def _normal_spread(self, estimate: np.ndarray, error: np.ndarray) -> np.ndarray:
        margin = normal_reach(self.alpha) * error
        return np.array([error, estimate - margin, estimate + margin])

    def _frame(self, estimate: np.ndarray, spread: np.ndarray, index: pd.Index) -> pd.DataFrame:
        values = np.column_stack([estimate, *spread])
        if self.widening != 1:
            values[:, 2:] = values[:, :1] + self.widening * (values[:, 2:] - values[:, :1])
        values[np.isnan(estimate)] = np.nan
        return pd.DataFrame(values, index, COLUMNS)

    @cached_property
    def _factors(self) -> np.ndarray:
        """Rows whose outer products add up to the covariance. Along them, equal parameters stay equal."""
        varying = np.flatnonzero(self.covariance.diagonal() > 0)
        error = np.sqrt(self.covariance.diagonal()[varying])
        variances, axes = eigh(self.covariance[np.ix_(varying, varying)] / np.outer(error, error))
        kept = variances > 1e-14 * len(varying)
        factors = np.zeros((np.count_nonzero(kept), len(self.x)))
        factors[:, varying] = (axes[:, kept] * np.sqrt(variances[kept])).T * error
        return factors

    def _by_differences(
        self, statistic: Callable[[np.ndarray], np.ndarray], estimate: np.ndarray
    ) -> np.ndarray:
        variance = np.zeros_like(estimate)
        for factor in self._factors:
            step = _STEP
            while step > 1e-12 and not all(self._allowed(self.x + sign * step * factor) for sign in (1, -1)):
                step /= 10
            above, below = statistic(np.array([self.x + step * factor, self.x - step * factor]))
            variance += ((above - below) / (2 * step)) ** 2
        return self._normal_spread(estimate, np.sqrt(variance))

    def _krinsky_robb(self, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        factors = self._factors
        normal = np.random.default_rng(self.seed).standard_normal((self.draws, len(factors)))
        allowed = [x for x in self.x + normal @ factors if self._allowed(x)]
        if len(allowed) < (1 - _MOST_REJECTED) * self.draws:
            problem = (
                f"{self.draws - len(allowed):,} of {self.draws:,} Krinsky-Robb draws fell outside the parameters' "
                "range and were left out: the normal distribution describes these estimates badly."
            )
            if len(allowed) < 2:
                raise SpecificationError(f'{problem} Use errors="delta".')
            warn(problem)
        values = statistic(np.array(allowed))
        return np.vstack(
            [values.std(axis=0, ddof=1), np.quantile(values, [self.alpha / 2, 1 - self.alpha / 2], axis=0)]
        )

    def _allowed(self, x: np.ndarray) -> bool:
        try:
            check_range(x, self.structure, "a draw", closed=False)
        except SpecificationError:
            return False
        return True


def finished(figures: np.ndarray, propagate: Propagate | None) -> np.ndarray:
    """What a `Statistic` returns."""
    return figures if propagate is None else propagate(figures)


def normal_reach(alpha: float) -> float:
    """The normal critical value: the half-width, in standard errors, of an interval of coverage 1 - alpha."""
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise SpecificationError(
            f"alpha must lie between 0 and 1, as 0.05 does for a 95% interval, not {alpha!r}."
        )
    return float(-normal_quantile(alpha / 2))


def delta_errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard error of each figure whose gradient is a row of `slopes`; NaN for one with no variance."""
    variances = (slopes @ covariance * slopes).sum(axis=-1)
    return np.sqrt(np.where(variances > 0, variances, np.nan))
