"""The links between alternatives and nests in a cross-nested logit, in terms of its parameters."""

from __future__ import annotations

import numpy as np

from hevfast.kernels._cross_nested import ROUNDING
from hevfast.likelihood._structure import Structure


class Links:
    """A link is an alternative's membership of a nest. They come nest by nest.

    Attributes
    ----------
    alternative, nest
        By link.
    parameter
        By link: its allocation's position in the parameters, or -1 for an alternative's last link.
    lambdas
        By nest: its lambda's position in the parameters.
    slopes
        Links by parameters: the derivative of each allocation.
    """

    def __init__(self, structure: Structure, copy: int = 0) -> None:
        kernel, positions = structure.kernel, structure.copies[copy]
        roles = np.array([parameter.role for parameter in kernel.parameters])
        self.alternatives = structure.alternatives
        self.alternative, self.nest = kernel.spec.structure.reshape(-1, 2).T
        self.lambdas = positions[roles == "lambda"]
        self.nests = [str(p.nest) for p in kernel.parameters if p.role == "lambda"]
        last = np.zeros(len(self.alternatives), int)
        np.maximum.at(last, self.alternative, np.arange(len(self.nest)))
        named = np.flatnonzero(last[self.alternative] != np.arange(len(self.nest)))
        self.parameter = np.full(len(self.nest), -1)
        self.parameter[named] = positions[roles == "alpha"]
        self.slopes = np.zeros((len(self.nest), len(structure.parameters)))
        self.slopes[named, self.parameter[named]] = 1
        self.slopes[last[self.alternative[named]], self.parameter[named]] = -1

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Each link's allocation, as the kernel reads it."""
        shares = self.slopes @ x + (self.parameter < 0)
        return np.where(shares < ROUNDING, 0.0, shares)

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """The allocations, alternatives by nests."""
        matrix = np.zeros((len(self.alternatives), len(self.nests)))
        matrix[self.alternative, self.nest] = self.shares(x)
        return matrix

    def sizes(self, counted: np.ndarray) -> np.ndarray:
        """How many of the marked links each nest has."""
        return np.bincount(self.nest[counted], minlength=len(self.nests))
