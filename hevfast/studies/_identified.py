"""Which of a model's terms stay identified on a part of its data."""

from __future__ import annotations

import numpy as np

from hevfast.estimation._space import Space

# A term counts as a combination of others if they leave less than this share of its variance.
_EXPLAINED = 1e-10


def identified(information: np.ndarray, space: Space) -> np.ndarray:
    """Marks a largest set of coordinates whose terms are not collinear. Constants go first, then earlier terms."""
    left = space.members.T @ information @ space.members
    spread = left.diagonal().copy()
    is_constant = [p.is_constant for p in space.structure.parameters]
    kept = np.zeros(space.size, bool)
    for k in np.argsort(np.array(is_constant, bool) @ space.members == 0, kind="stable"):
        if spread[k] > 0 and left[k, k] > _EXPLAINED * spread[k]:
            kept[k] = True
            left = left - np.outer(left[k], left[k]) / left[k, k]
    return kept
