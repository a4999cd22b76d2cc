"""Tests and intervals from errors that rest on a limited number of clusters, or of people.

The clusters' scores add up to 0 at the estimate, so a sandwich over G equal clusters is too small by (G - 1) / G,
and it is itself an estimate with G - 1 degrees of freedom (Hansen 2007). Unequal clusters count as fewer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

# With fewer effective clusters than this, a fit warns.
FEW = 30


class Clusters(NamedTuple):
    """The groups within which scores are summed. The default stands for errors that sum within none.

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
        return self.effective < FEW - 0.5

    def pvalues(self, t: ArrayLike) -> np.ndarray:
        """Two-sided, for distances in standard errors."""
        g, low = self.effective, -np.abs(t)
        return 2 * (ndtr(low) if math.isinf(g) else stdtr(g - 1, low * math.sqrt(1 - 1 / g)))

    def widening(self, alpha: float) -> float:
        """How many times as wide as the normal one an interval of coverage 1 - alpha is."""
        g = self.effective
        if math.isinf(g):
            return 1.0
        return (
            float(stdtrit(g - 1, alpha / 2) / math.sqrt(1 - 1 / g) / ndtri(alpha / 2)) if g > 1 else math.nan
        )

    def tail(self, statistic: float, df: int) -> float:
        """The p-value of a quadratic form in `df` estimates: chi-squared, or with clusters Hotelling's."""
        g, statistic = self.effective, max(statistic, 0.0)
        if math.isinf(g):
            return float(chdtrc(df, statistic))
        return float(fdtrc(df, g - df, statistic * (g - df) / (g * df))) if g > df else math.nan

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
