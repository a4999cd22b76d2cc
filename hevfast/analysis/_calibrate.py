"""Shifts the alternatives' constants until the model gives target shares."""

from __future__ import annotations

from typing import Any

import numpy as np

from hevfast._errors import DataError, SpecificationError, listing, show
from hevfast.analysis._follow import NO_COLUMNS
from hevfast.analysis._forecast import read_shares, whole
from hevfast.analysis._predictor import Predictor
from hevfast.estimation._linalg import pinv
from hevfast.likelihood._structure import Structure
from hevfast.spec._design import EVERY
from hevfast.spec._variable import Reader

# The largest error left in the logarithm of a share.
TOLERANCE = 1e-9


def calibrate(predictor: Predictor, shares: Any) -> np.ndarray:
    """The parameters with new constants. Alternatives without a target keep their utilities, among themselves."""
    from scipy.optimize import root

    labels, x = predictor.alternatives, predictor.evaluator.x
    target = read_shares(shares, predictor.data.alternatives, "shares")
    offered = predictor.shares().to_numpy() > 0
    if (absent := ~offered & (target > 0)).any():
        raise DataError(f"No case has {listing(labels[absent])}, so no constant can give it a share.")
    if (empty := offered & (target == 0)).any():
        raise SpecificationError(
            f"No constant gives {listing(labels[empty])} a share of 0. Remove it with data.drop_alternatives()."
        )
    moved = offered & ~np.isnan(target)
    if (moved == offered).all():
        target = whole(target, "shares")
        moved[target.argmax()] = False
    rest = 1 - target[moved].sum()
    if rest <= 0:
        raise SpecificationError(
            f"The shares leave nothing for {listing(labels[offered & ~moved])}. Lower them."
        )
    if not moved.any():
        return x
    directions = _directions(predictor.structure, offered, moved)

    def gap(shift: np.ndarray) -> np.ndarray:
        """In log odds against the rest, where a logit's Jacobian is near the identity."""
        now = np.maximum(predictor.at(x + shift @ directions).shares().to_numpy(), 1e-300)
        return np.log(now[moved] / now[~moved].sum()) - np.log(target[moved] / rest)

    found = root(
        gap, np.zeros(len(directions)), method="hybr", options={"xtol": 1e-13, "factor": 1.0, "eps": 1e-12}
    )
    if not np.abs(found.fun).max() < TOLERANCE:
        reached = predictor.at(x + found.x @ directions).shares()[moved]
        ended = ", ".join(f"{share:.4g} for {show(label)}" for label, share in reached.head(8).items())
        raise DataError(
            f"No constants give these shares; the search ended at {ended}. A share can neither pass that of "
            "the cases that have the alternative, nor fall below that of the cases that have no other."
        )
    return x + found.x @ directions


def _directions(structure: Structure, offered: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """For each moved alternative, the change of parameters that raises its utility by 1 against all others."""
    design = structure.kernel.design
    constants = [k for k, parameter in enumerate(design.parameters) if parameter.role == "constant"]
    effects = np.zeros((len(offered), len(constants)))
    read = Reader(NO_COLUMNS)
    for k, index, variable in design.entries:
        if k in constants and index != EVERY:
            effects[index, constants.index(k)] += read(variable).item()
    # A shift that all alternatives share is free, since it changes nothing.
    effects = (effects - effects[offered].mean(axis=0))[offered]
    wanted = (np.eye(len(offered))[:, moved] - 1 / offered.sum())[offered]
    shifts = pinv(effects) @ wanted
    lacking = np.abs(effects @ shifts - wanted).max(axis=0) > 1e-9
    if lacking.any():
        labels = [design.alternatives[j] for j in np.flatnonzero(moved)[lacking]]
        raise SpecificationError(
            f"The model has no constants that move {listing(labels)} alone. Give all alternatives but one a constant."
        )
    directions = np.zeros((shifts.shape[1], len(structure.parameters)))
    for copy in structure.copies:
        directions[:, copy[constants]] = np.where(np.abs(shifts) < 1e-12, 0.0, shifts).T
    return directions
