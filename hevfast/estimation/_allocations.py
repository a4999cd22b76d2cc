"""Maximises a cross-nested logit whose allocations may end at 0 or 1.

Near 0 an allocation acts through alpha^(1 / lambda), and the alternative's constant makes up for the share that
its other nests lose. So for lambda < 1 the likelihood is level there, whether or not that is the top. Newton's
method then creeps towards a bound that it should reach, or rests on one that it should leave. Here such bounds
are judged by the likelihood itself, with a climb on each side.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from hevfast._errors import listing
from hevfast.estimation._estimate import Estimate, conclude
from hevfast.estimation._newton import NO_CURVATURE, TOLERANCE, TOUCHING, Summit
from hevfast.estimation._search import Search, climb_by_subsamples, logit_start
from hevfast.estimation._space import Limits
from hevfast.likelihood._links import Links

# Two log-likelihoods, for each unit of weight, that differ by less than this are a tie.
TIE = 1e-12
# An allocation below this, or within a standard error of 0, is tried at 0.
SMALL = 0.01
# An allocation of 0 is tried again from each of these.
REOPENED = (0.5, 0.1)
# With more allocations of 0 than this, they are tried again together, and not each in turn.
MOST_REOPENED = 6


def maximize_allocations(search: Search) -> Estimate:
    """The estimate, with each allocation either at a top inside its range or exactly on its bound."""
    edges = _Edges(search)
    summit = climb_by_subsamples(search)
    if (
        search.maxiter == 0
        or not edges.movable.any()
        or (summit.exhausted and search.maxiter < Search.maxiter)
    ):
        return conclude(search, summit)
    best = edges.settle(summit)
    if not _is_proper(search, best):
        # A subsample may have led into a corner that all the data would not.
        best = _better(best, edges.settle(search.climb(logit_start(search, 1), phase=None)))
    for share in REOPENED:
        closed = np.flatnonzero(edges.movable & (edges.links.shares(_at(best)) < SMALL))
        for group in closed[:, None] if len(closed) <= MOST_REOPENED else [closed]:
            best = _better(
                best, edges.settle(search.climb(edges.reopen(_at(best), group, share), phase=None))
            )
    if best is not summit:
        search.monitor.record("bounds", 1, best.point.detail[1].value, _at(best))
    return edges.mark_idle(conclude(search, best))


def _at(summit: Summit) -> np.ndarray:
    return summit.point.detail[0]


def _better(best: Summit, rival: Summit) -> Summit:
    return rival if rival.point.value > best.point.value + TIE else best


def _is_proper(search: Search, summit: Summit) -> bool:
    return summit.shape.is_top(TOLERANCE) and not (summit.active & search.limits.guards).any()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pinned(Search):
    """A search in which `rows @ y` stays at `levels`: a constraint on each side."""

    rows: np.ndarray
    levels: np.ndarray

    @cached_property
    def limits(self) -> Limits:
        rows, levels, guards = self.space.limits
        return Limits(
            np.vstack([rows * self.units, self.rows, -self.rows]),
            np.concatenate([levels, self.levels, -self.levels]),
            np.pad(guards, (0, 2 * len(self.rows))),
        )


class _Edges:
    """Moves allocations to and from 0, within what `fixed`, `equal` and `bounds` allow."""

    def __init__(self, search: Search) -> None:
        self.search, self.space, self.links = search, search.space, Links(search.space.structure)
        self.rows = self.links.slopes @ self.space.members * search.units
        self.movable = self.rows.any(axis=1)

    def settle(self, summit: Summit) -> Summit:
        """The summit with every allocation at 0 that loses nothing there."""
        summit = self._climb_face(_at(summit)) or summit
        for link in np.argsort(self.links.shares(_at(summit))):
            if self._is_doubtful(summit, link):
                x = self._moved(_at(summit), link, 0.0)
                rival = self._climb_face(x) if self.links.shares(x)[link] == 0 else None
                if rival is not None and rival.point.value >= summit.point.value - TIE:
                    summit = rival
        return summit

    def reopen(self, x: np.ndarray, group: np.ndarray, share: float) -> np.ndarray:
        """The parameters with a share for these links, and their nests' lambdas back at the start."""
        for link in group:
            x = self._moved(x, link, share)
            position = self.links.lambdas[self.links.nest[link]]
            x = self._with(x, [position], [self.space.start[position]])
        return x

    def mark_idle(self, estimate: Estimate) -> Estimate:
        """The estimate, with the parameters that no longer change any probability marked and explained."""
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

    def _is_doubtful(self, summit: Summit, link: int) -> bool:
        shape, share = summit.shape, self.links.shares(_at(summit))[link]
        loadings = self.rows[link] @ shape.directions
        variance = loadings**2 @ (1 / np.maximum(shape.curvatures, NO_CURVATURE))
        error = np.sqrt(variance / self.search.objective.n_observations)
        return bool(self.movable[link] and 0 < share < max(SMALL, error))

    def _idle(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates without effect: lambdas of nests of one, and allocations among nests with lambda 1."""
        links = self.links
        lambdas, allocations = np.zeros((2, len(x)), bool)
        lambdas[links.lambdas] = links.sizes(links.shares(x) > 0) < 2
        correlated = links.alternative[np.abs(x[links.lambdas] - 1)[links.nest] > TOUCHING]
        allocations[links.parameter[(links.parameter >= 0) & ~np.isin(links.alternative, correlated)]] = True
        return ~lambdas @ self.space.members == 0, ~allocations @ self.space.members == 0

    def _climb_face(self, x: np.ndarray) -> Summit | None:
        """A climb that holds the allocations of 0 and what is idle; None if there is nothing to hold."""
        search, summit, held = self.search, None, np.zeros((0, self.space.size))
        shared = {field.name: getattr(search, field.name) for field in fields(search)}
        for _ in range(len(self.rows)):  # a climb may change what there is to hold
            x = np.where(self.space.members @ self._idle(x)[0] > 0, 1.0, x)
            x = search.to_parameters(y := search.to_natural(x))
            closed = self.movable & (self.links.shares(x) == 0)
            rows = np.vstack([self.rows[closed], np.eye(len(y))[np.logical_or(*self._idle(x))]])
            if np.array_equal(rows, held):
                break
            summit, held = _Pinned(**shared, rows=rows, levels=rows @ y).climb(x, phase=None), rows
            x = _at(summit)
        if summit is None:
            return None
        return replace(summit, active=search.limits.rows @ summit.point.y - search.limits.levels <= TOUCHING)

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
        return self.search.to_parameters(self.search.to_natural(x))
