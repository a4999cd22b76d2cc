"""Random starting values for latent classes, scattered about the logit of all people together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hevfast.likelihood._classes import ClassStructure
from hevfast.likelihood._structure import LogitStructure
from hevfast.optimize._linalg import eigh
from hevfast.optimize._search import ROUGH, Search
from hevfast.optimize._space import build_space

# A direction of which the pooled logit knows less than this is scattered as if it knew this much.
LEAST_CURVATURE = 1e-3


class Starts:
    """Values that the user gave are kept in every start.

    Attributes
    ----------
    reach
        For each parameter, the change that moves its index by about 1.
    """

    def __init__(self, search: Search, structure: ClassStructure) -> None:
        self._search, self._structure = search, structure
        objective = search.objective
        spread = np.abs(search.information.diagonal())
        classes_served = np.where(structure.is_shared, structure.n_classes, 1)
        in_one_task = objective.total_weight / objective.task_weight * structure.n_classes / classes_served
        spread[structure.by_class] *= in_one_task
        self.reach = 1 / np.sqrt(spread + (spread == 0))

    def draw(self, subsampling: int) -> Iterator[np.ndarray]:
        """Starts without end. The seed and the subsample fix them."""
        space, structure = self._search.space, self._structure
        centre, axes = self._pooled(subsampling)
        rng = np.random.default_rng(self._search.seed)
        gammas = structure.in_membership
        curvatures, directions = eigh(self._search.information[np.ix_(gammas, gammas)])
        membership_axes = directions / np.sqrt(
            np.maximum(curvatures, 1e-12 * curvatures.max(initial=0)) + 1e-300
        )
        while True:
            x = space.start.copy()
            for positions in structure.by_class:
                x[positions] = centre + _scatter(rng, axes) * ~structure.is_shared * (structure.n_classes > 1)
            x[gammas] = _scatter(rng, membership_axes) / 2
            yield np.where(space.given, space.start, x)

    def _pooled(self, subsampling: int) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's parameters under a plain logit, and axes along which a unit step is alike for one choice."""
        search, by_class, kernel = self._search, self._structure.by_class, self._structure.kernel
        given, start = search.space.given[by_class].all(axis=0), search.space.start[by_class].mean(axis=0)
        in_utility = np.array([parameter.in_utility for parameter in kernel.parameters], bool)
        held = given | ~in_utility
        x = np.where(given, start, [parameter.start for parameter in kernel.parameters])
        objective = search.objective.viewed_by(LogitStructure(kernel))
        logit = replace(
            search,
            objective=objective,
            space=build_space(kernel).holding(held, x),
            information=objective.information(subsampling) / objective.total_weight,
        )
        summit = logit.climb(
            x, subsampling, ROUGH, None, 20, min(0.1 * subsampling / objective.n_lanes, 1e-3)
        )
        shape = summit.shape
        axes = shape.directions / np.sqrt(np.maximum(shape.curvatures, LEAST_CURVATURE))
        return summit.point.detail[0], (logit.space.members * logit.units) @ axes


def _scatter(rng: np.random.Generator, axes: np.ndarray) -> np.ndarray:
    """A random step of about unit length."""
    return axes @ rng.standard_normal(axes.shape[1]) / np.sqrt(max(1, axes.shape[1]))
