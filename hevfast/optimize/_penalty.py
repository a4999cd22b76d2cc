"""A ridge on the coefficients in standardised units."""

from __future__ import annotations

from typing import Any

import numpy as np

from hevfast._errors import SpecificationError
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._values import finite_number


def read_penalty(penalty: Any) -> float | None:
    """None for a penalty of 0."""
    if penalty is not None and (
        isinstance(penalty, bool) or finite_number(penalty, "the ridge", "penalty") < 0
    ):
        raise SpecificationError(f"penalty takes a number from 0 up, such as 0.1, not {penalty!r}.")
    return float(penalty) if penalty else None


def ridge_of(objective: Objective, penalty: float) -> np.ndarray:
    """`Objective.ridge`, for a mean weight of 1.

    A coefficient of the utility counts times its term's deviation within cases. One of membership is measured from
    the mean of the classes, so that no class is singled out, and counts times its covariate's root mean square.
    """
    structure = objective.structure
    kernel, ridge = structure.kernel, np.zeros((len(structure.parameters),) * 2)
    variances = objective.viewed_by(kernel).information(1).diagonal() / objective.task_weight
    is_ridged = np.array([parameter.in_utility for parameter in kernel.parameters], bool)
    if structure.mixing.tastes:
        is_ridged &= (structure.mixing.sign == 0) & (structure.copies[0] >= 0)
    for copy in structure.copies:
        ridge[copy[is_ridged], copy[is_ridged]] = variances[is_ridged]
    if len(gammas := structure.in_membership):
        n_classes, block = len(structure.copies), np.ix_(gammas, gammas)
        covariate = np.arange(len(gammas)) % (len(gammas) // (n_classes - 1))
        same = np.equal.outer(covariate, covariate)
        ridge[block] = objective.information(1)[block] * same * n_classes / objective.total_weight
    return ridge * (penalty * objective.total_weight / objective.n_observations)
