"""Judges the end of a climb from the gradient and Hessian there, and names what went wrong."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hevfast._errors import listing
from hevfast.estimation._newton import NO_CURVATURE, SADDLE, TOLERANCE, Summit
from hevfast.estimation._search import Search

# Curvature below this, in natural units, is checked against the likelihood itself.
SUSPECT = 1e-6
# An answer counts as converged within this many standard errors of the top.
CLOSE_ENOUGH = 1e-3
# A parameter takes part in a direction if it has this much of it.
LOADING = 1e-3


class Finding(NamedTuple):
    """A warning, with its cause and the names of the parameters that it is about."""

    cause: Literal["separation", "runaway", "singular", "unfinished", "restriction"]
    parameters: tuple[str, ...]
    sentence: str


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """
    Attributes
    ----------
    sound
        Marks the summit's directions along which the likelihood has a proper maximum.
    unidentified, diverging
        By coordinate. The second is a subset of the first.
    """

    converged: bool
    warnings: tuple[str, ...]
    sound: np.ndarray
    unidentified: np.ndarray
    diverging: np.ndarray
    findings: tuple[Finding, ...] = ()


def diagnose(search: Search, summit: Summit) -> Diagnosis:
    shape, space = summit.shape, search.space
    stationary = shape.decrement <= max(TOLERANCE**2, CLOSE_ENOUGH**2 / search.objective.n_observations)
    sound = shape.curvatures > SUSPECT
    for k in np.flatnonzero(~sound & (shape.curvatures > NO_CURVATURE)):
        sound[k] = _is_quadratic(search, summit, shape.directions[:, k], shape.curvatures[k])
    upward = shape.curvatures < -SADDLE
    flat = shape.directions[:, ~sound & ~upward]
    warnings = _runaways(search, summit)
    diverging = _diverging(search, summit, flat)
    if diverging.any():
        warnings.append(_separation(search, summit, diverging))
    if (singular := _involved(flat) & ~diverging).any():
        warnings.append(
            f"The Hessian is singular: {listing(space.names(singular), 20)} are not identified, and have no "
            "errors. Fix or remove some of them, or simplify the model."
        )
    if stationary and upward.any():
        warnings.append(
            "The fit ended on a saddle point, not a maximum: the likelihood rises along "
            f"{listing(space.names(_leading(shape.directions[:, 0])))}. Give these other values with start=."
        )
    if not stationary:
        moving = listing(space.names(_leading(shape.step)))
        warnings.append(
            f"The iteration limit was reached while {moving} were still moving. Raise maxiter, or fit again "
            "with start=fit.params."
            if summit.exhausted
            else f"The optimiser found no further gain, though the gradient is not zero along {moving}. Try "
            "other values with start=, or bound or fix these parameters."
        )
    unidentified = _involved(shape.directions[:, ~sound]) | _involved(
        search.limits.rows[summit.active & search.limits.guards].T
    )
    return Diagnosis(not warnings, tuple(warnings), sound, unidentified, diverging)


def _involved(directions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(directions, axis=1) > LOADING


def _leading(direction: np.ndarray) -> np.ndarray:
    return np.abs(direction) >= 0.2 * np.abs(direction).max()


def _fall(search: Search, summit: Summit, step: np.ndarray) -> float:
    """How much lower the log-likelihood is after a step, for each unit of weight."""
    with np.errstate(over="ignore"):
        x = search.to_parameters(search.to_natural(search.to_parameters(summit.point.y + step)))
    sums = search.sums(x, 0)
    return np.inf if sums is None else summit.point.value - sums.value / search.objective.total_weight


def _is_quadratic(search: Search, summit: Summit, direction: np.ndarray, curvature: float) -> bool:
    """Whether, a hundredth of a standard error away, the likelihood falls on both sides as the Hessian says."""
    expected = max(0.01**2 / 2 / search.objective.n_observations, 1e-11)
    step = direction * np.sqrt(2 * expected / curvature)
    slope = summit.point.gradient @ step
    return all(0.25 < (_fall(search, summit, side * step) + side * slope) / expected < 4 for side in (1, -1))


def _diverging(search: Search, summit: Summit, flat: np.ndarray) -> np.ndarray:
    """The coordinates of a flat direction in which the likelihood never falls, though it does the other way."""
    travelled = summit.point.y - search.to_natural(search.space.start)
    level = 1e-6 / search.objective.n_observations
    for guess in (travelled, summit.shape.step):
        direction = flat @ (guess @ flat)
        if (length := np.linalg.norm(direction)) > 0:
            step = direction / length * max(np.linalg.norm(travelled @ flat), 1.0)
            if _fall(search, summit, step) < level and _fall(search, summit, -step) > 1e3 * level:
                return np.abs(direction) > LOADING * length
    return np.zeros(search.space.size, bool)


def _separation(search: Search, summit: Summit, diverging: np.ndarray) -> str:
    names = search.space.names(diverging)
    if summit.point.value > -1e-8:
        return (
            f"Perfect separation: {listing(names, 20)} predict every choice, so they run off to infinity and have "
            "no errors. Remove the term that reveals the choice, bound these parameters, or add data."
        )
    in_utility = all(p.in_utility for p in search.space.structure.parameters if p.name in names)
    cause = (
        "Quasi-separation: some choices are predicted with certainty, so"
        if in_utility
        else "No finite optimum:"
    )
    return (
        f"{cause} the estimates of {listing(names, 20)} diverge, and have no errors. Remove or fix these "
        "parameters, bound them, or merge the categories involved."
    )


def _runaways(search: Search, summit: Summit) -> list[str]:
    x, names = summit.point.detail[0], search.space.structure.names
    warnings = []
    for row in search.limits.rows[summit.active & search.limits.guards]:
        running = search.space.names(row != 0)
        warnings.append(
            f"{listing(running)} ran away towards {'0' if row.sum() > 0 else 'infinity'} and was stopped at "
            f"{x[names.index(running[0])]:g}: the likelihood has no finite optimum. Fix it, bound it, or add "
            "terms that identify it."
        )
    return warnings
