"""Numbers the classes by falling size. The likelihood is the same under any numbering."""

from __future__ import annotations

import numpy as np

from hevfast.likelihood._classes import ClassStructure
from hevfast.optimize._space import Space


class Labelling:
    """Classes change places only with those that `fixed`, `bounds` and `equal` treat alike."""

    def __init__(self, structure: ClassStructure, space: Space) -> None:
        self._structure, self._space = structure, space
        n_classes = structure.n_classes
        # Membership coefficients, as classes but the base x covariates.
        self._gammas = structure.in_membership.reshape(
            n_classes - 1, -1 if len(structure.in_membership) else 0
        )
        self._groups: list[list[int]] = []
        for position in range(n_classes):
            for group in self._groups:
                if self._can_swap(group[0], position):
                    group.append(position)
                    break
            else:
                self._groups.append([position])

    def by_size(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        """The same model, renumbered; None if it is in order."""
        order = np.arange(len(sizes))
        for group in self._groups:
            order[group] = order[group][np.argsort(-sizes[group].round(9), kind="stable")]
        if (np.diff(order) > 0).all():
            return None
        by_class, moved = self._structure.by_class, x.copy()
        moved[by_class] = x[by_class[order]]
        gammas = np.vstack((x[self._gammas], np.zeros(self._gammas.shape[1])))[order]
        moved[self._gammas] = gammas[:-1] - gammas[-1]
        return moved

    def _can_swap(self, first: int, second: int) -> bool:
        space, by_class, gammas = self._space, self._structure.by_class, self._gammas
        swap = np.arange(len(space.slot))
        swap[by_class[[first, second]]] = by_class[[second, first]]
        if second < len(gammas):
            swap[gammas[[first, second]]] = gammas[[second, first]]
        elif not self._base_can_move():
            return False
        low, high = self._ranges()
        tied = space.members @ space.members.T
        return bool(
            (low == low[swap]).all() and (high == high[swap]).all() and (tied == tied[swap][:, swap]).all()
        )

    def _base_can_move(self) -> bool:
        """A new base shifts all of a covariate's coefficients, which must be unrestricted or all held at 0."""
        low, high = (ends[self._gammas] for ends in self._ranges())
        alone = (self._space.members @ self._space.members.sum(axis=0) == 1)[self._gammas]
        unrestricted = (np.isinf(low) & np.isinf(high) & alone).all(axis=0)
        absent = ((low == 0) & (high == 0)).all(axis=0)
        return bool((unrestricted | absent).all()) and not self._structure.membership.has_offset

    def _ranges(self) -> tuple[np.ndarray, np.ndarray]:
        space = self._space
        low, high = space.start.copy(), space.start.copy()
        low[space.free], high[space.free] = (
            ends[space.slot[space.free]] for ends in (space.lower, space.upper)
        )
        return low, high
