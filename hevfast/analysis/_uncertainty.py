"""Errors and intervals of any function of the parameters, from the covariance of their estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hevfast._errors import SpecificationError, listing, suggest, warn
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import check_range, check_seed, whole_number
from hevfast.optimize._linalg import eigh

_METHODS = ("delta", "krinsky-robb")
COLUMNS = ["estimate", "std_error", "lower", "upper"]
# The delta method's central differences step this many standard errors each way.
_STEP = 1e-4
# Krinsky-Robb intervals get a warning if more than this share of draws falls outside the parameters' range.
_MOST_REJECTED = 0.01
# A ratio's draws give no deviation if one of them has this chance to change the denominator's sign.
_CROSSING_CHANCE = 0.05

Statistic = Callable[[np.ndarray], np.ndarray]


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
        return (self.method == "krinsky-robb") & (distances < -ndtri(_CROSSING_CHANCE / self.draws))

    def table(self, statistic: Statistic, index: pd.Index) -> pd.DataFrame:
        """A row for each of the statistic's values, flattened."""

        def flat(x: np.ndarray) -> np.ndarray:
            return np.ravel(statistic(x))

        estimate = flat(self.x)
        spread = self._delta(flat, estimate) if self.method == "delta" else self._krinsky_robb(flat)
        values = np.column_stack([estimate, *spread])
        if self.widening != 1:
            values[:, 2:] = values[:, :1] + self.widening * (values[:, 2:] - values[:, :1])
        if (lost := np.isfinite(estimate) & np.isnan(spread[0])).any():
            warn(
                f"The errors and intervals of {listing(index[lost], 3)} are NaN. Within the uncertainty of the "
                "estimates lie values at which the figure does not exist, as where a cost's coefficient reaches 0."
            )
        for position in np.flatnonzero(np.isnan(self.covariance.diagonal())):
            moved = self.x.copy()
            moved[position] -= _STEP * (moved[position] or -1)
            values[~np.isclose(flat(moved), estimate, rtol=1e-11, atol=0), 1:] = np.nan
        values[np.isnan(estimate)] = np.nan
        return pd.DataFrame(values, index, COLUMNS)

    def _factors(self) -> np.ndarray:
        """Rows whose outer products add up to the covariance. Along them, equal parameters stay equal."""
        varying = np.flatnonzero(self.covariance.diagonal() > 0)
        error = np.sqrt(self.covariance.diagonal()[varying])
        variances, axes = eigh(self.covariance[np.ix_(varying, varying)] / np.outer(error, error))
        kept = variances > 1e-14 * len(varying)
        factors = np.zeros((np.count_nonzero(kept), len(self.x)))
        factors[:, varying] = (axes[:, kept] * np.sqrt(variances[kept])).T * error
        return factors

    def _delta(self, statistic: Statistic, estimate: np.ndarray) -> tuple[np.ndarray, ...]:
        variance = np.zeros_like(estimate)
        for factor in self._factors():
            step = _STEP
            while step > 1e-12 and not all(self._allowed(self.x + sign * step * factor) for sign in (1, -1)):
                step /= 10
            variance += (
                (statistic(self.x + step * factor) - statistic(self.x - step * factor)) / (2 * step)
            ) ** 2
        error = np.sqrt(variance)
        margin = normal_reach(self.alpha) * error
        return error, estimate - margin, estimate + margin

    def _krinsky_robb(self, statistic: Statistic) -> tuple[np.ndarray, ...]:
        factors = self._factors()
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
        values = np.array([statistic(x) for x in allowed])
        return values.std(axis=0, ddof=1), *np.quantile(values, [self.alpha / 2, 1 - self.alpha / 2], axis=0)

    def _allowed(self, x: np.ndarray) -> bool:
        try:
            check_range(x, self.structure, "a draw", closed=False)
        except SpecificationError:
            return False
        return True


def normal_reach(alpha: float) -> float:
    """The normal critical value: the half-width, in standard errors, of an interval of coverage 1 - alpha."""
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise SpecificationError(
            f"alpha must lie between 0 and 1, as 0.05 does for a 95% interval, not {alpha!r}."
        )
    return float(-ndtri(alpha / 2))


def delta_errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard error of each figure whose gradient is a row of `slopes`; NaN for one with no variance."""
    variances = (slopes @ covariance * slopes).sum(axis=-1)
    return np.sqrt(np.where(variances > 0, variances, np.nan))
