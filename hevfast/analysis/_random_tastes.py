"""What the analyses need to know of a mixed logit's random coefficients."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._structure import Structure

# The draws that describe a distribution of tastes.
TASTE_DRAWS = 1 << 14
# The distributions whose first parameter only shifts them.
SHIFTING = ("normal", "uniform", "triangular")


def random_coefficients(structure: Structure) -> dict[int, str]:
    """The distribution of each of the kernel's coefficients that has one."""
    tastes = structure.mixing.tastes if isinstance(structure, MixedStructure) else ()
    return {taste.coefficient: taste.law for taste in tastes}


def taste_draws(structure: Structure, x: np.ndarray, count: int) -> np.ndarray:
    """(draws, the kernel's coefficients)."""
    assert isinstance(structure, MixedStructure)
    return structure.coefficient_draws(x, count)


def inverse_has_mean(structure: Structure, coefficients: Iterable[int], draws: np.ndarray) -> bool:
    """Whether a marginal utility, made of these coefficients and with these draws, keeps clear of 0."""
    laws = random_coefficients(structure)
    unbounded = any(laws.get(k) == "normal" for k in coefficients)
    return not unbounded and bool((draws > 0).all() or (draws < 0).all())
