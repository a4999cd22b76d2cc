"""Arithmetic on figures that carry their derivatives. Along the last axis comes a value, and then those, if any."""

from __future__ import annotations

import numpy as np


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Of plain values. NaN where the denominator is 0."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    result = one * other[..., :1]
    result[..., 1:] += one[..., :1] * other[..., 1:]
    return result


def quotient(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """NaN where the denominator is 0."""
    result = ratio(numerator, denominator[..., :1])
    result[..., 1:] -= result[..., :1] * ratio(denominator[..., 1:], denominator[..., :1])
    return result


def constant_like(values: np.ndarray, figures: np.ndarray) -> np.ndarray:
    """Values that depend on no parameter, in the shape of some figures."""
    result = np.zeros_like(figures)
    result[..., 0] = values
    return result
