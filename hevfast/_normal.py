"""The standard normal distribution for a summary's few numbers. Importing SciPy's takes longer than a small fit."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

_erfc = np.vectorize(math.erfc, otypes=[float])


def normal_below(x: ArrayLike) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return _erfc(np.negative(x) / math.sqrt(2)) / 2


def normal_quantile(probability: float) -> float:
    return NormalDist().inv_cdf(probability)
