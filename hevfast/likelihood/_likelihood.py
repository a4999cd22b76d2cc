"""The log-likelihood as plain functions of a vector, for other optimisers and samplers."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hevfast._errors import SpecificationError
from hevfast._native._memory import WithinMemory
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._values import check_range, vector_from


class Likelihood(WithinMemory):
    """A model bound to data, which `model.bind(data)` returns.

    Every method takes `x` in the order of `names` and in reported units, or a mapping or Series by name.
    Weights and frequencies are included throughout.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._objective.structure.names)

    @property
    def start(self) -> np.ndarray:
        """A valid point to start from."""
        return np.array([parameter.start for parameter in self._objective.structure.parameters], float)

    def value(self, x: ArrayLike) -> float:
        """The log-likelihood."""
        return float(self._objective(self._vector(x), 0).value)

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """The log-likelihood's first derivatives."""
        return self._objective(self._vector(x), 1).gradient

    def value_and_gradient(self, x: ArrayLike) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient, from one pass over the data."""
        sums = self._objective(self._vector(x), 1)
        return float(sums.value), sums.gradient

    def hessian(self, x: ArrayLike) -> np.ndarray:
        """Its second derivatives."""
        return self._objective(self._vector(x), 2).hessian

    def contributions(self, x: ArrayLike) -> np.ndarray:
        """The log-likelihood of each case, or of each person in a panel mixture, in order of first appearance."""
        return self._objective.by_unit(self._vector(x), 0)[1][0]

    def scores(self, x: ArrayLike) -> np.ndarray:
        """The gradient of each contribution, a row each."""
        return self._objective.by_unit(self._vector(x), 1)[1][1:].T

    def _vector(self, x: ArrayLike) -> np.ndarray:
        parameters = self._objective.structure.parameters
        if isinstance(x, Mapping) or (isinstance(x, pd.Series) and not isinstance(x.index, pd.RangeIndex)):
            vector = vector_from(x, parameters, "x")
        else:
            try:
                vector = np.array(x, dtype=np.float64)
            except (TypeError, ValueError):
                raise SpecificationError("x must be a vector of numbers, in the order of `names`.") from None
        if vector.shape != (len(parameters),):
            raise SpecificationError(
                f"x has shape {vector.shape}, but there are {len(parameters)} parameters."
            )
        check_range(vector, self._objective.structure, "x", closed=False)
        return vector
