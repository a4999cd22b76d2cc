"""The EM algorithm for latent classes (Bhat 1997), with one Newton step as each M-step.

A single pass gives the posteriors and the derivatives of the expected log-likelihood. A step is halved until
the log-likelihood itself rises, so that never falls.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dposv

from hevfast.estimation._newton import TOUCHING
from hevfast.estimation._search import Search
from hevfast.likelihood._classes import ClassStructure, MStepStructure

# The hybrid leaves EM when a step gains less than this share of all that EM has gained, but not before
# a few steps, since the first ones can be the shortest.
SLOW, LEAST_STEPS, MOST_STEPS = 0.01, 5, 25
HALVINGS = 20
# Relative to the largest curvature: a class that nobody is likely to belong to has none of its own.
RIDGE = 1e-10
# No step moves a coefficient by more than this many of its `reach`.
LONGEST_STEP = 5.0


class Step(NamedTuple):
    """Parameters, their log-likelihood, and twice the gain that the next M-step promises for each unit of weight."""

    x: np.ndarray
    llf: float
    decrement: float


class EM:
    """EM on a search's objective. `reach` is the change of each parameter that moves its index by about 1."""

    def __init__(self, search: Search, reach: np.ndarray) -> None:
        objective = copy.copy(search.objective)
        assert isinstance(objective.structure, ClassStructure)
        objective.structure = MStepStructure(objective.structure)
        self._search = replace(search, objective=objective)
        space = search.space
        by_coordinate = (reach @ space.members) / space.members.sum(axis=0)
        self._longest = LONGEST_STEP * np.where(space.in_logs, 0.2, by_coordinate / search.units)

    def steps(self, x: np.ndarray, thinning: int) -> Iterator[Step]:
        """The start and each step after it, until no gain is left. Nothing if the start is not finite."""
        search = self._search
        y = search.to_natural(x)
        x = search.to_parameters(y)
        sums = search.sums(x, 2, thinning)
        while sums is not None:
            search.monitor.record("em", thinning, sums.value, x)
            _, gradient, hessian = search.natural_sums(x, sums)
            step = self._m_step(y, gradient, hessian)
            yield Step(x, sums.value, float(step @ gradient))
            step /= max(1.0, np.abs(step / self._longest).max(initial=0))
            level, sums = sums.value, None
            for _ in range(HALVINGS):
                moved = self._allowed(y + step)
                x = search.to_parameters(moved)
                trial = search.sums(x, 2, thinning)
                if trial is not None and trial.value > level:
                    y, sums = moved, trial
                    break
                step /= 2

    def until_slow(self, x: np.ndarray, thinning: int, most: int = MOST_STEPS) -> Step | None:
        """The hybrid's first phase."""
        step, first, last = None, 0.0, 0.0
        for count, step in enumerate(self.steps(x, thinning)):
            first = first if count else step.llf
            if count >= most or (count >= LEAST_STEPS and step.llf - last < SLOW * (step.llf - first)):
                break
            last = step.llf
        return step

    def until_level(self, x: np.ndarray, thinning: int, tolerance: float, most: int) -> Step | None:
        """EM alone, until the gain still to come is below `tolerance` squared.

        EM converges linearly, so that gain is the next step's, divided by the share that each step closes.
        """
        step, before = None, np.inf
        for count, step in enumerate(self.steps(x, thinning)):
            closing = 1 - np.sqrt(max(step.decrement, 0) / before)
            if (
                count >= most
                or step.decrement <= 0
                or (count > 1 and step.decrement <= tolerance**2 * closing)
            ):
                break
            before = step.decrement
        return step

    def _allowed(self, y: np.ndarray) -> np.ndarray:
        search = self._search
        return search.to_natural(search.to_parameters(y)) if len(search.limits.rows) else y

    def _m_step(self, y: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """Newton's step along the constraints that it would otherwise cross at once."""
        rows, levels, _ = self._search.limits
        if not len(rows) or not (touching := rows @ y - levels <= TOUCHING).any():
            return _ascent(gradient, hessian)
        held = touching & (rows @ gradient < 0)
        while True:
            basis = null_space(rows[held]) if held.any() else np.eye(len(y))
            step = basis @ _ascent(gradient @ basis, basis.T @ hessian @ basis)
            crossed = touching & ~held & (rows @ step < 0)
            if not crossed.any():
                return step
            held |= crossed


def _ascent(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Newton's step. Only a logit is concave: upward curvature counts as downward."""
    if not len(gradient):
        return gradient
    ridge = RIDGE * max(np.abs(hessian.diagonal()).max(), 1e-20)
    curvature = -hessian
    curvature.flat[:: len(gradient) + 1] += ridge
    _, step, failed = dposv(curvature, gradient)
    if not failed:
        return step
    values, vectors = np.linalg.eigh(curvature)
    return vectors @ (gradient @ vectors / np.maximum(np.abs(values), ridge))
