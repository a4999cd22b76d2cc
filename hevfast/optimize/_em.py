"""The EM algorithm for latent classes (Bhat 1997b), with one Newton step as each M-step.

A single pass gives the posteriors and the derivatives of the expected log-likelihood. A step is halved until
the log-likelihood itself rises, so that never falls.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from hevfast.likelihood._classes import ClassStructure, MStepStructure
from hevfast.optimize._ascent import Ascent, Enough, Step, never
from hevfast.optimize._search import Search

# The hybrid leaves EM when a step gains less than this share of all that EM has gained, but not before
# a few steps, since the first ones can be the shortest.
SLOW, LEAST_STEPS, MOST_STEPS = 0.01, 5, 25


class EM(Ascent):
    def __init__(self, search: Search, structure: ClassStructure, reach: np.ndarray) -> None:
        objective = copy.copy(search.objective)
        objective.structure = MStepStructure(structure)
        super().__init__(replace(search, objective=objective), reach, "em")

    def until_slow(self, x: np.ndarray, subsampling: int, most: int, enough: Enough = never) -> Step | None:
        """The hybrid's first phase."""
        step, first, last = None, 0.0, 0.0
        for count, step in enumerate(self.steps(x, subsampling)):
            first = first if count else step.llf
            slow = count >= LEAST_STEPS and step.llf - last < SLOW * (step.llf - first)
            if count >= most or slow or enough(step):
                break
            last = step.llf
        return step

    def until_level(
        self, x: np.ndarray, subsampling: int, tolerance: float, most: int, enough: Enough = never
    ) -> Step | None:
        """EM converges linearly: the gain still to come is the next step's, over the share that each closes."""
        step, before = None, np.inf
        for count, step in enumerate(self.steps(x, subsampling)):
            if count >= most or step.decrement <= 0 or enough(step):
                break
            if count > 1 and step.decrement <= tolerance**2 * (1 - np.sqrt(step.decrement / before)):
                break
            before = step.decrement
        return step
