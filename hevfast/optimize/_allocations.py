"""Maximises a cross-nested logit whose allocations may end at 0 or 1.

Near 0 an allocation acts through alpha^(1 / lambda), and the alternative's constant makes up for the share that
its other nests lose. So the likelihood is level there if lambda < 1, whether or not that is its maximum, and
infinitely steep if lambda > 1. Newton's method would rest on a bound that it should leave, or creep towards one
that it should reach. So searches keep away from 0, where slopes still mean something, and a bound is taken only
if a search along it ends no lower.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from hevfast._errors import listing
from hevfast._native._types import Kind
from hevfast.likelihood._nests import Links
from hevfast.optimize._estimate import Estimate, conclude
from hevfast.optimize._linalg import null_space
from hevfast.optimize._newton import NO_CURVATURE, TOLERANCE, TOUCHING, Optimum, Quadratic
from hevfast.optimize._search import MAXITER, Search
from hevfast.optimize._space import Limits

# Two log-likelihoods, for each unit of weight, that differ by less than this are a tie.
_TIE = 1e-12
# Searches keep allocations above each of these in turn, for as long as one of them rests on it.
_FLOORS = (1e-2, 1e-4, 0.0)
# A small allocation is tried again from a larger one, in case a dip hides a higher maximum.
_SMALL, _REOPENED = 0.05, 0.3
# With more small allocations than this, they are tried again together, and not each in turn.
_MOST_REOPENED = 6
# No further trial begins after this many passes for each of `maxiter`: trials within trials multiply.
_PASSES_PER_ITERATION = 3
# A search on a face may change what there is to hold, and is then repeated, up to this many times in all.
_MOST_FACES = 3


def above_floor(search: Search) -> Search:
    """The search that keeps any allocations away from 0."""
    if (
        search.space.structure.kernel.spec.kind != Kind.CROSS_NESTED
        or search.space.structure.class_labels is not None
    ):
        return search
    edges = _Edges(search)
    return edges.floored(search.allowed(search.space.start), _FLOORS[0]) if edges.movable.any() else search


def maximize_allocations(
    search: Search, maximize: Callable[[Search], Optimum], second_start: Callable[[Search], np.ndarray]
) -> Estimate:
    """The estimate, with each allocation either at a maximum inside its range or exactly on its bound.

    `maximize` is the way to the first optimum, and `second_start` serves if that goes astray.
    """
    edges = _Edges(search)
    if search.maxiter == 0 or not edges.movable.any():
        return conclude(search, maximize(search))
    start = search.allowed(search.space.start)
    first = maximize(edges.floored(start, _FLOORS[0]))
    if first.exhausted and search.maxiter < MAXITER:  # the user asked for a short search
        return conclude(search, edges.unconfined(first))
    best = edges.finish(first)
    if not best.quadratic.is_maximum(TOLERANCE) or (best.active & search.limits.guards).any():
        # A subsample may have led into a corner that all the data would not.
        best = _better(best, edges.maximize(second_start(search)))
    small = np.flatnonzero(edges.movable & (edges.links.shares(best.x) < _SMALL))
    for group in small[:, None] if len(small) <= _MOST_REOPENED else [small]:
        if edges.has_time():
            best = _better(best, edges.reopen(best.x, group))
    if best.point is not first.point:
        search.monitor.record("bounds", 1, best.llf, best.x)
    return edges.mark_idle(conclude(search, best))


def _better(best: Optimum, rival: Optimum) -> Optimum:
    return rival if rival.point.value > best.point.value + _TIE else best


@dataclass(frozen=True, eq=False, kw_only=True)
class _Confined(Search):
    """A search with more constraints, `slopes @ z >= levels`, where z holds the parameters or their logs."""

    slopes: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, search: Search, slopes: np.ndarray, levels: np.ndarray) -> _Confined:
        shared = {field.name: getattr(search, field.name) for field in fields(search)}
        return cls(**shared, slopes=slopes, levels=levels)

    @cached_property
    def limits(self) -> Limits:
        rows, levels, guards = self.space.limits
        more = self.slopes @ self.space.members
        kept = more.any(axis=1)  # a search that holds some parameters needs no limits on them
        return Limits(
            np.vstack([rows, more[kept]]) * self.units,
            np.concatenate([levels, self.levels[kept]]),
            np.pad(guards, (0, kept.sum())),
        )


class _Edges:
    """Moves allocations to and from 0, within what `fixed`, `equal` and `bounds` allow."""

    def __init__(self, search: Search) -> None:
        self.search, self.space, self.links = search, search.space, Links(search.space.structure)
        self.rows = self.links.slopes @ self.space.members * search.units
        self.movable = self.rows.any(axis=1)
        self._last_pass = search.monitor.passes + _PASSES_PER_ITERATION * search.maxiter

    def has_time(self) -> bool:
        return self.search.monitor.passes < self._last_pass

    def floored(self, x: np.ndarray, floor: float) -> Search:
        """The search in which no allocation falls below the floor, or below its value in x."""
        slopes, shares = self.links.slopes * self.space.free, self.links.shares(x)
        return _Confined.of(self.search, slopes, slopes @ x - np.maximum(shares - floor, 0))

    def unconfined(self, optimum: Optimum, pinned: np.ndarray | None = None) -> Optimum:
        """An optimum of a confined search as one of the whole, but for the `pinned` directions."""
        limits = self.search.limits
        active = optimum.active[: len(limits.rows)]
        if pinned is not None:
            active = limits.rows @ optimum.point.y - limits.levels <= TOUCHING
        held = limits.rows[active] if pinned is None else np.vstack([limits.rows[active], pinned])
        return replace(
            optimum,
            active=active,
            quadratic=Quadratic(optimum.point, null_space(held) if len(held) else None),
        )

    def maximize(self, x: np.ndarray) -> Optimum:
        return self.finish(self.floored(x, _FLOORS[0]).maximize(x, phase=None))

    def finish(self, optimum: Optimum) -> Optimum:
        """Go on from a search above the first floor, and put at 0 every allocation that loses nothing there."""
        for floor in _FLOORS[1:]:
            if optimum.active[len(self.search.limits.rows) :].any():
                optimum = self.floored(optimum.x, floor).maximize(optimum.x, phase=None)
        optimum = self._maximize_on_face(optimum.x) or self.unconfined(optimum)
        for link in np.argsort(self.links.shares(optimum.x)):
            if self.has_time() and self._is_doubtful(optimum, link):
                x = self._moved(optimum.x, link, 0.0)
                rival = self._maximize_on_face(x) if self.links.shares(x)[link] == 0 else None
                if rival is not None and rival.point.value >= optimum.point.value - _TIE:
                    optimum = rival
        return optimum

    def reopen(self, x: np.ndarray, group: np.ndarray) -> Optimum:
        """A new search with a share for these links, once the other parameters have adapted to that."""
        for link in group:
            position = self.links.lambdas[self.links.nest[link]]
            x = self._with(self._moved(x, link, _REOPENED), [position], [self.space.start[position]])
        rest = self.search.holding(np.abs(self.links.slopes).sum(axis=0) > 0, x)
        return self.maximize(rest.warm_start(x, 1, phase=None))

    def mark_idle(self, estimate: Estimate) -> Estimate:
        """The estimate, with the parameters that no longer change any probability marked and explained."""
        if any(finding.cause == "perfect separation" for finding in estimate.findings):
            return estimate
        warnings, status = list(estimate.warnings), np.array(estimate.status, object)
        causes = (
            "the allocations left the nest with one member at most. The fit is that of the model without the nest",
            "every nest concerned has a lambda of 1, so all allocations fit alike",
        )
        for idle, cause in zip(self._idle(estimate.x), causes, strict=True):
            if idle.any():
                status[self.space.members @ idle > 0] = "unidentified"
                warnings.append(f"The data says nothing of {listing(self.space.names(idle))}: {cause}.")
        return replace(estimate, status=tuple(status), warnings=tuple(warnings))

    def _is_doubtful(self, optimum: Optimum, link: int) -> bool:
        quadratic, share = optimum.quadratic, self.links.shares(optimum.x)[link]
        loadings = self.rows[link] @ quadratic.directions
        variance = loadings**2 @ (1 / np.maximum(quadratic.curvatures, NO_CURVATURE))
        error = np.sqrt(variance / self.search.objective.n_observations)
        return bool(self.movable[link] and 0 < share < max(_FLOORS[0], error))

    def _idle(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates without effect: lambdas of nests of one, and allocations among nests with lambda 1."""
        links = self.links
        lambdas, allocations = np.zeros((2, len(x)), bool)
        lambdas[links.lambdas] = links.sizes(links.shares(x) > 0) < 2
        correlated = links.alternative[np.abs(x[links.lambdas] - 1)[links.nest] > TOUCHING]
        allocations[links.parameter[(links.parameter >= 0) & ~np.isin(links.alternative, correlated)]] = True
        return ~lambdas @ self.space.members == 0, ~allocations @ self.space.members == 0

    def _maximize_on_face(self, x: np.ndarray) -> Optimum | None:
        """A search that holds the allocations of 0 and what is idle; None if there is nothing to hold."""
        search, members = self.search, self.space.members
        optimum, pins = None, np.zeros((0, len(x)))
        for _ in range(_MOST_FACES):
            x = np.where(members @ self._idle(x)[0] > 0, 1.0, x)
            z = self.space.to_search(x)
            x = self.space.to_parameters(z)
            closed = self.movable & (self.links.shares(x) == 0)
            wanted = np.vstack([self.links.slopes[closed], members.T[np.logical_or(*self._idle(x))]])
            if np.array_equal(wanted, pins):
                break
            pins, sides = wanted, np.vstack([wanted, -wanted])
            optimum = _Confined.of(search, sides, sides @ members @ z).maximize(x, phase=None)
            x = optimum.x
        return optimum and self.unconfined(optimum, pins @ members * search.units)

    def _moved(self, x: np.ndarray, link: int, share: float) -> np.ndarray:
        """The parameters with `share` of its alternative's movable total on one link, and the rest in proportion."""
        links = self.links
        siblings = np.flatnonzero(self.movable & (links.alternative == links.alternative[link]))
        old = links.shares(x)[siblings]
        others = old * (siblings != link)
        if not others.any():
            return x
        new = old.sum() * (share * (siblings == link) + (1 - share) * others / others.sum())
        named = links.parameter[siblings] >= 0
        return self._with(x, links.parameter[siblings][named].tolist(), new[named].tolist())

    def _with(self, x: np.ndarray, positions: list[int], values: list[float]) -> np.ndarray:
        """The allowed point nearest to x with these values."""
        x = x.copy()
        for position, value in zip(positions, values, strict=True):
            x[self.space.slot == self.space.slot[position]] = value
        return self.search.allowed(x)
