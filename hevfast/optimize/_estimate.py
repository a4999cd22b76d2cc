"""The outcome of a maximisation, judged from the gradient and Hessian there, with the name of what went wrong."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from hevfast._errors import SpecificationError, listing
from hevfast.likelihood._structure import LogitStructure
from hevfast.optimize._identification import advice_on_constants
from hevfast.optimize._monitor import Iteration
from hevfast.optimize._newton import NO_CURVATURE, SADDLE, TOLERANCE, Optimum, Quadratic
from hevfast.optimize._search import SHORT_SEARCH, WEAK_CURVATURE, Search

Status = Literal["free", "fixed", "bound", "unidentified"]
# An answer counts as converged within this many standard errors of the maximum.
_CLOSE_ENOUGH = 1e-3
# A parameter takes part in a direction if it has this much of it.
_LOADING = 1e-3
# A log-likelihood above this, for each unit of weight, predicts every choice.
_CERTAIN = -1e-8
# A search that was given fewer steps than this, and used them up, is simply unfinished.
_FAIR_TRIAL = 25
# A scale or logsum is followed outwards by this much at a time, in logs.
_STRIDE = np.log(4)
# A log-likelihood below this, for each choice, is far worse than equal shares among any number of alternatives.
_HOPELESS = -100.0
# What it means when a parameter of this role runs away towards 0 (False) or infinity (True).
_MEANINGS = {
    (
        "lambda",
        False,
    ): "Within the nest the highest utility always wins, or the utilities do not explain the choice of the nest.",
    (
        "lambda",
        True,
    ): "The utilities do not explain the choices within the nest: try another nesting, or bound it at 1.",
    ("scale", False): "The group's choices do not follow the base group's utilities, or go against them.",
    ("scale", True): "The group's choices are predicted with certainty, or the base group's not at all.",
}


class Finding(NamedTuple):
    """A warning, with its cause and the names of the parameters that it is about."""

    cause: Literal["perfect separation", "separation", "runaway", "singular", "unfinished", "restriction"]
    parameters: tuple[str, ...]
    sentence: str


@dataclass(frozen=True, eq=False)
class Estimate:
    """
    Attributes
    ----------
    axes
        Parameters x the directions in which they can move and are identified, each one standard error long:
        `axes @ axes.T` inverts minus the Hessian. Fixed parameters and those on bounds have rows of 0.
    n_free
        How many parameters were estimated, counting equal ones once.
    diverging
        The names of the parameters that run off to infinity.
    findings
        The diagnosis behind some of the warnings, for a model's review. It is not saved.
    """

    x: np.ndarray
    llf: float
    n_observations: float
    n_free: int
    status: tuple[Status, ...]
    axes: np.ndarray
    converged: bool
    warnings: tuple[str, ...]
    diverging: tuple[str, ...]
    history: tuple[Iteration, ...]
    findings: tuple[Finding, ...] = ()


def conclude(search: Search, optimum: Optimum) -> Estimate:
    space, quadratic, ridge = search.space, optimum.quadratic, search.objective.ridge
    diagnosis = _diagnose(search, optimum)
    x = optimum.x
    if diagnosis.converged and quadratic.decrement <= TOLERANCE**2 and search.maxiter > 0:
        # Too short to change the value or the Hessian, and it doubles the digits.
        x = search.last_step(optimum)
    x = _rest_on_bounds(search, optimum, x)
    # The plain log-likelihood is not level at a penalised optimum, so it counts the last step.
    penalty = 0.0 if ridge is None else x @ ridge @ x / 2
    axes = error_axes(search, optimum, diagnosis.sound)
    movable = space.members @ (np.linalg.norm(quadratic.directions, axis=1) > 1e-9) > 0
    unidentified = space.members @ diagnosis.unidentified > 0
    status = np.select([~space.free, unidentified, ~movable], ["fixed", "unidentified", "bound"], "free")
    axes[~movable] = 0
    return Estimate(
        x,
        float(optimum.llf + penalty),
        search.objective.n_observations,
        space.size,
        tuple(status.tolist()),
        axes,
        diagnosis.converged,
        diagnosis.warnings,
        tuple(space.names(diagnosis.diverging)),
        tuple(search.monitor.history),
        diagnosis.findings,
    )


def error_axes(search: Search, optimum: Optimum, sound: np.ndarray) -> np.ndarray:
    """As `Estimate.axes`, for the marked directions."""
    quadratic, weight = optimum.quadratic, search.objective.total_weight
    slopes = search.space.slopes(optimum.x) * search.units
    return slopes @ (quadratic.directions[:, sound] / np.sqrt(weight * quadratic.curvatures[sound]))


def with_warnings(estimate: Estimate, more: Sequence[str]) -> Estimate:
    return replace(estimate, warnings=(*estimate.warnings, *more)) if more else estimate


def _rest_on_bounds(search: Search, optimum: Optimum, x: np.ndarray) -> np.ndarray:
    """Put parameters exactly on their bounds, which the change of units misses by rounding."""
    x, ends = x.copy(), np.array([search.space.lower, search.space.upper])
    # The limits begin with the finite bounds, in this order. A limit on a sum is no bound, even with one term.
    for (end, k), active in zip(np.argwhere(np.isfinite(ends)), optimum.active, strict=False):
        if active:
            x[search.space.slot == k] = ends[end, k]
    return x


@dataclass(frozen=True, eq=False)
class _Diagnosis:
    """
    Attributes
    ----------
    sound
        Marks the optimum's directions along which the likelihood has a proper maximum.
    unidentified, diverging
        By coordinate. The second is a subset of the first, without what a plain logit separates already.
    """

    findings: tuple[Finding, ...]
    sound: np.ndarray
    unidentified: np.ndarray
    diverging: np.ndarray

    @property
    def converged(self) -> bool:
        return all(finding.cause == "restriction" for finding in self.findings)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(finding.sentence for finding in self.findings)


def _diagnose(search: Search, optimum: Optimum) -> _Diagnosis:
    """The deepest cause comes first, and what merely follows from it gets no advice of its own."""
    quadratic, space = optimum.quadratic, search.space
    sound, upward = _sound(search, optimum), quadratic.curvatures < -SADDLE
    stationary = quadratic.decrement <= max(TOLERANCE**2, _CLOSE_ENOUGH**2 / search.objective.n_observations)
    running = np.sign(-search.limits.rows[optimum.active & search.limits.guards].sum(axis=0))
    remarks = [
        *(Finding("restriction", (), text) for text in space.moved_starts),
        *_borrowed(search, optimum),
    ]
    nothing = np.zeros(space.size, bool)
    if stationary and sound.all() and not running.any():
        return _Diagnosis(tuple(remarks), sound, nothing, nothing)
    if saturated := _saturated(search, optimum):
        return _Diagnosis((saturated, *remarks), np.zeros_like(sound), ~nothing, nothing)
    cut_short = search.maxiter < _FAIR_TRIAL and optimum.exhausted
    separated, perfect = (nothing, False) if cut_short else _separated(search, optimum)
    if perfect:
        findings = [_perfect_separation(search, separated), *remarks]
        return _Diagnosis(tuple(findings), np.zeros_like(sound), ~nothing, nothing)
    flat = quadratic.directions[:, ~sound & ~upward]
    diverging = _diverging(search, optimum, flat) & ~separated & (running == 0)
    if not cut_short:
        suspects = space.in_logs & _involved(flat) if stationary else space.in_logs | _leading(quadratic.step)
        creeping = _creeping(search, optimum, suspects & ~separated & ~diverging & (running == 0))
        running, diverging = running + creeping * space.in_logs, diverging | (creeping * ~space.in_logs != 0)
    findings = [_separation(search, optimum, separated)] if separated.any() else []
    findings += [_runaway(search, optimum, k, running[k] > 0) for k in np.flatnonzero(running).tolist()]
    explained = separated | (running != 0)
    lost = (_involved(flat) | diverging) & ~explained
    if separated.any():
        diverging &= ~space.in_logs  # scales and logsums drift with a separation
    if diverging.any():
        findings.append(_separation(search, optimum, diverging))
    if (lost & ~diverging).any():
        findings.append(_singular(search, lost & ~diverging, explained.any()))
    unidentified = _involved(quadratic.directions[:, ~sound]) | explained | diverging
    if not stationary:
        endless = not cut_short and (explained | diverging).any()
        findings.append(_unfinished(search, optimum, endless))
        unidentified |= _leading(quadratic.step) & endless
    elif upward.any():
        names = space.names(_leading(quadratic.directions[:, 0]))
        sentence = (
            f"The fit ended on a saddle point, not a maximum: the likelihood rises along {listing(names)}. Give "
            "these other values with start=."
        )
        findings.append(Finding("unfinished", tuple(names), sentence))
    return _Diagnosis((*findings, *remarks), sound, unidentified, diverging)


def _sound(search: Search, optimum: Optimum) -> np.ndarray:
    """Marks the directions with a proper maximum. Weak curvature is checked against the likelihood itself."""
    quadratic = optimum.quadratic
    sound = quadratic.curvatures > WEAK_CURVATURE
    for k in np.flatnonzero(~sound & (quadratic.curvatures > NO_CURVATURE)):
        sound[k] = _is_quadratic(search, optimum, quadratic.directions[:, k], quadratic.curvatures[k])
    return sound


def _involved(directions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(directions, axis=1) > _LOADING


def _leading(direction: np.ndarray) -> np.ndarray:
    return np.abs(direction) >= 0.2 * np.abs(direction).max()


def _fall(search: Search, optimum: Optimum, step: np.ndarray) -> float:
    """How much lower the log-likelihood is after a step, for each unit of weight."""
    with np.errstate(over="ignore"):
        x = search.allowed(search.to_parameters(optimum.point.y + step))
    sums = search.sums(x, 0)
    return np.inf if sums is None else optimum.point.value - sums.value / search.objective.total_weight


def _is_quadratic(search: Search, optimum: Optimum, direction: np.ndarray, curvature: float) -> bool:
    """Whether, a hundredth of a standard error away, the likelihood falls on both sides as the Hessian says."""
    expected = max(0.01**2 / 2 / search.objective.n_observations, 1e-11)
    step = direction * np.sqrt(2 * expected / curvature)
    slope = optimum.point.gradient @ step
    return all(0.25 < (_fall(search, optimum, side * step) + side * slope) / expected < 4 for side in (1, -1))


def _diverging(search: Search, optimum: Optimum, flat: np.ndarray) -> np.ndarray:
    """The coordinates of a flat direction in which the likelihood never falls, though it does the other way."""
    travelled = optimum.point.y - search.to_natural(search.space.start)
    level = 1e-6 / search.objective.n_observations
    for guess in (travelled, optimum.quadratic.step):
        direction = flat @ (guess @ flat)
        if (length := np.linalg.norm(direction)) > 0:
            step = direction / length * max(np.linalg.norm(travelled @ flat), 1.0)
            if _fall(search, optimum, step) < level and _fall(search, optimum, -step) > 1e3 * level:
                return np.abs(direction) > _LOADING * length
    return np.zeros(search.space.size, bool)


def _pooled_logit(search: Search) -> Search | None:
    """The plain logit on the free coefficients of the utility, from 0. None unless the likelihood is plain."""
    space, structure = search.space, search.objective.structure
    if not search.is_likelihood or search.objective.ridge is not None:
        return None
    copy, logit = structure.copies[0], LogitStructure(structure.kernel)
    coefficients = copy[[p.in_utility for p in logit.parameters]]
    is_open = np.isin(space.slot, np.append(space.slot, -1)[coefficients])
    is_open &= [p.in_utility or p.role == "spread" for p in structure.parameters]
    free = space.holding(~is_open, space.start)
    slot = np.append(free.slot, -1)[copy]
    start = np.where(slot < 0, np.append(space.start, 0)[copy], 0)
    inner = replace(free, structure=logit, slot=slot, start=start, given=slot < 0)
    objective = search.objective.viewed_by(logit)
    # The model's own information is the logit's but for a factor.
    information = np.pad(search.information, (0, 1))[np.ix_(copy, copy)]
    factor = len(structure.copies) * search.objective.total_weight / objective.total_weight
    return (
        Search(objective, inner, information * factor, search.monitor, SHORT_SEARCH) if inner.size else None
    )


def _separated(search: Search, optimum: Optimum) -> tuple[np.ndarray, bool]:
    """The coordinates whose terms predict some choices with certainty, and whether they predict all.

    That is a property of the data, and leaves no kernel or mixture an optimum. A plain logit shows it clearly, since
    its likelihood is concave. Under scales and logsums the same ridge curves, and looks like a singular Hessian.
    """
    space, structure, logit = search.space, search.objective.structure, _pooled_logit(search)
    marked, perfect = np.zeros(len(space.slot) + 1, bool), False
    if logit is not None:
        is_logit = not structure.is_mixture and logit.space.size == space.size
        with suppress(SpecificationError):  # fixed values may suit the model and not the logit
            reached = logit.maximize(optimum.x if is_logit else logit.space.start, phase=None)
            flat, perfect = (
                reached.quadratic.directions[:, ~_sound(logit, reached)],
                reached.point.value > _CERTAIN,
            )
            found = (
                _culprit(logit, reached)
                if perfect
                else _involved(flat) & _diverging(logit, reached, flat).any()
            )
            for copy in structure.copies:
                marked[copy[logit.space.members @ found > 0]] = True
    return marked[:-1] @ space.members > 0, perfect


def _culprit(logit: Search, reached: Optimum) -> np.ndarray:
    """Under perfect separation: a coordinate that predicts every choice alone, or else all that have moved."""
    y = reached.point.y
    for k in np.argsort(-np.abs(y))[:3]:
        alone = np.arange(len(y)) == k
        if reached.point.value - _fall(logit, reached, 1e4 * y * alone - y) > _CERTAIN:
            return alone
    return np.abs(y) >= _LOADING * np.abs(y).max()


def _creeping(search: Search, optimum: Optimum, suspects: np.ndarray) -> np.ndarray:
    """By coordinate: 1 or -1 if it is on its way out, along a ridge that curves too much for any limit of steps."""
    space, y, creeping = search.space, optimum.point.y, np.zeros(search.space.size)
    side = (y > 0).astype(int)
    is_open = space.guarded[np.arange(space.size), side] | np.isinf(np.where(side, space.upper, space.lower))
    distance = np.abs(y) / np.where(space.in_logs, _STRIDE, 5)
    far = np.flatnonzero(suspects & is_open & (distance > 1) & _involved(optimum.quadratic.directions))
    if len(far) and optimum.exhausted and _has_maximum(search, optimum):
        return creeping
    # Coefficients follow a scale or logsum that runs away, so those are tried first.
    for k in sorted(far.tolist(), key=lambda k: (not space.in_logs[k], -distance[k]))[:3]:
        if space.in_logs[k] or not creeping.any():
            creeping[k] = np.sign(y[k]) * _rises_outward(search, optimum, k)
    return creeping


def _has_maximum(search: Search, optimum: Optimum) -> bool:
    """Whether more steps do lead to a proper maximum."""
    reached = search.maximize(optimum.x, phase=None, maxiter=SHORT_SEARCH)
    ran_away = (reached.active & search.limits.guards).any()
    return reached.quadratic.is_maximum(TOLERANCE) and not ran_away and bool(_sound(search, reached).all())


def _rises_outward(search: Search, optimum: Optimum, k: int) -> bool:
    """Whether the profile likelihood of a coordinate is lower at 0, and never falls on the way out from the optimum."""
    space, at, level = search.space, optimum.point.y[k], 1e-6 / search.objective.n_observations
    # What rests on a bound stays there: an allocation of 0 has no slope that a search could use.
    # Near 0 it is infinitely steep under a large logsum, so the others stay too.
    allocations = np.array([p.role == "alpha" for p in space.structure.parameters]) @ space.members > 0
    still = ~_involved(optimum.quadratic.directions) | allocations
    held = space.members @ (still | (np.arange(space.size) == k)) > 0

    # How the others follow this coordinate along the ridge. They follow a logsum itself, and not its logarithm.
    quadratic = optimum.quadratic
    ridge = quadratic.directions @ (
        quadratic.directions[k] / np.maximum(np.abs(quadratic.curvatures), NO_CURVATURE)
    )
    along = np.expm1 if space.in_logs[k] else float

    def profile(known: Optimum, place: float) -> Optimum:
        y = search.to_natural(known.x)
        led = y + ridge / ridge[k] * (along(place - at) - along(y[k] - at)) * ~(space.in_logs | still)
        starts = [np.where(np.arange(space.size) == k, place, start) for start in (y, led)]
        x = search.to_parameters(
            min(starts, key=lambda start: _fall(search, optimum, start - optimum.point.y))
        )
        return search.holding(held, x).maximize(x, phase=None, maxiter=SHORT_SEARCH)

    # The first place is near, since the index of a logsum acts through its exponential.
    places = np.array([at + np.sign(at) * _STRIDE, 1.5 * at, 2.25 * at])
    if space.in_logs[k]:
        guard = np.log((space.upper if at > 0 else space.lower)[k])
        steps = _STRIDE * np.arange(1, max(3, abs(guard - at) / _STRIDE))
        places = at + np.sign(at) * np.minimum(steps, abs(guard - at))
    try:
        last = here = profile(optimum, at)
        for place in places:
            further = profile(last, place)
            if further.point.value < last.point.value - level:
                if _is_too_narrow(further.quadratic):
                    break  # the search fell short, which says nothing of the profile
                return False
            last = further
        return profile(here, 0.0).point.value < last.point.value - 1e3 * level
    except SpecificationError:  # the likelihood is not finite out there
        return False


def _is_too_narrow(quadratic: Quadratic) -> bool:
    """Whether a search missed its maximum on a ridge so steep across that rounding blurs the curvature along it."""
    return not quadratic.is_maximum(TOLERANCE) and quadratic.curvatures[-1] * WEAK_CURVATURE > 1


def _saturated(search: Search, optimum: Optimum) -> Finding | None:
    """A fit that ends far below equal shares was put there, and has no slope or curvature to go by."""
    objective = search.objective
    if optimum.point.value * objective.total_weight / objective.task_weight > _HOPELESS:
        return None
    space = search.space
    bounded = space.members @ ((space.lower > 0) & ~space.guarded[:, 0] | (space.upper < 0)) > 0
    names = [
        name for name, is_set in zip(space.structure.names, space.given | bounded, strict=True) if is_set
    ]
    culprits = f"what start=, fixed= or bounds= gives for {listing(names)}, and " if names else ""
    sentence = (
        f"The log-likelihood, {optimum.llf:.3g}, is far below that of equal shares, and the "
        f"probabilities are all but 0 or 1. Check {culprits}any offset or outlier against the columns' units."
    )
    return Finding("unfinished", tuple(names), sentence)


def _perfect_separation(search: Search, separated: np.ndarray) -> Finding:
    names = search.space.names(separated)
    sentence = (
        f"Perfect separation: {listing(names, 20)} predict every choice, so they run off to infinity, and no "
        "parameter has an error. Remove the term that reveals the choice, bound these parameters, or add data."
    )
    return Finding(
        "perfect separation", tuple(names), sentence + advice_on_constants(search.space.parameters(separated))
    )


def _separation(search: Search, optimum: Optimum, diverging: np.ndarray) -> Finding:
    if optimum.point.value > _CERTAIN:
        return _perfect_separation(search, diverging)
    names, parameters = search.space.names(diverging), search.space.parameters(diverging)
    cause = (
        "Quasi-separation: some choices are predicted with certainty, so"
        if all(p.in_utility for p in parameters)
        else "No finite optimum:"
    )
    sentence = (
        f"{cause} the estimates of {listing(names, 20)} diverge, and have no errors. Remove or fix these "
        "parameters, bound them, or merge the categories involved."
    )
    return Finding("separation", tuple(names), sentence + advice_on_constants(parameters))


def _runaway(search: Search, optimum: Optimum, k: int, upwards: bool) -> Finding:
    space = search.space
    parameters = space.parameters(np.arange(space.size) == k)
    names, value = [p.name for p in parameters], optimum.x[space.slot == k][0]
    meaning = _MEANINGS.get((parameters[0].role, bool(upwards)), "")
    if not upwards and (tied := [p.name for p in parameters if p.guard is None and p.lower < 0]):
        meaning = f"It is equal= that keeps {listing(tied)} from being negative."
    sentence = (
        f"{listing(names)} ran away towards {'infinity' if upwards else '0'} and was stopped at {value:g}: the "
        f"likelihood has no finite optimum. Fix it, bound it, or add terms that identify it. {meaning}"
    )
    return Finding("runaway", tuple(names), sentence.strip())


def _singular(search: Search, lost: np.ndarray, follows: bool) -> Finding:
    names = search.space.names(lost)
    sentence = (
        f"With that, the data does not pin down {listing(names, 20)} either, which have no errors. Mend that first."
        if follows
        else f"The Hessian is singular: {listing(names, 20)} are not identified, and have no errors. Fix or "
        "remove some of them, or simplify the model."
    )
    return Finding("singular", tuple(names), sentence)


def _unfinished(search: Search, optimum: Optimum, endless: bool) -> Finding:
    names = search.space.names(_leading(optimum.quadratic.step))
    if endless:
        sentence = (
            f"With no optimum to reach, the search ended while {listing(names)} were still moving. More steps "
            "will not help."
        )
    elif optimum.exhausted:
        sentence = (
            f"The iteration limit was reached while {listing(names)} were still moving. Raise maxiter, or fit "
            "again with start=fit.params."
        )
    else:
        sentence = (
            f"The optimiser found no further gain, though the gradient is not zero along {listing(names)}. Try "
            "other values with start=, or bound or fix these parameters."
        )
    return Finding("unfinished", tuple(names), sentence)


def _borrowed(search: Search, optimum: Optimum) -> Iterator[Finding]:
    """The estimates that rest on a bound which is neither their own nor the user's."""
    space, ends = search.space, np.array([search.space.lower, search.space.upper])
    # The limits begin with the finite bounds, in this order.
    for (end, k), active in zip(np.argwhere(np.isfinite(ends)), optimum.active, strict=False):
        if active and space.borrowed[k, end]:
            parameters = space.parameters(np.arange(space.size) == k)
            owners = [p.name for p in parameters if (p.lower, p.upper)[end] == ends[end, k]]
            others = [p.name for p in parameters if p.name not in owners]
            sentence = (
                f"{listing(others)} rests at {ends[end, k]:g} only because equal= ties it to {listing(owners)}, "
                f"which can go no {'higher' if end else 'lower'}. Untie them, or set that bound with bounds=."
            )
            yield Finding("restriction", tuple(others), sentence)
