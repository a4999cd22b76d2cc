"""The space that the optimiser searches: what `fixed`, `equal` and `bounds` leave free.

A free coordinate stands for one parameter, or several that are equal. Positive ones are searched in logs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hevfast._errors import SpecificationError, listing
from hevfast.likelihood._structure import Structure, Sums
from hevfast.likelihood._values import (
    SUM_SLACK,
    as_mapping,
    by_position,
    check_value,
    finite_number,
    position_of,
)
from hevfast.spec._design import Parameter


class Limits(NamedTuple):
    """The constraints `rows @ z >= levels`. Those that are `guards` stop a runaway, and are no answer."""

    rows: np.ndarray
    levels: np.ndarray
    guards: np.ndarray


@dataclass(frozen=True, eq=False)
class Space:
    """
    Attributes
    ----------
    slot
        By parameter: its coordinate, or -1 if it is fixed.
    start
        By parameter: its fixed value, or where it starts.
    given
        By parameter: whether the user set that value.
    lower, upper, in_logs
        By coordinate, in reported units.
    guarded, borrowed
        By coordinate and end: whether that end is a guard, and whether `equal` alone imposes it on a parameter.
    moved_starts
        A warning on the values in `start=` from which the search cannot begin.
    """

    structure: Structure
    slot: np.ndarray
    start: np.ndarray
    given: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    in_logs: np.ndarray
    guarded: np.ndarray
    borrowed: np.ndarray
    moved_starts: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def free(self) -> np.ndarray:
        return self.slot >= 0

    @cached_property
    def members(self) -> np.ndarray:
        """Parameters x coordinates: 1 where a parameter follows a coordinate."""
        return (self.slot[:, None] == np.arange(self.size)).astype(float)

    @cached_property
    def _leaders(self) -> np.ndarray:
        return self.members.argmax(axis=0) if self.size else np.zeros(0, np.intp)

    @cached_property
    def _is_one_to_one(self) -> bool:
        """Whether each parameter has the coordinate of its own number, which makes a step cheaper."""
        return np.array_equal(self.slot, np.arange(self.size))

    @cached_property
    def _has_logs(self) -> bool:
        return bool(self.in_logs.any())

    def names(self, coordinates: np.ndarray) -> list[str]:
        return [parameter.name for parameter in self.parameters(coordinates)]

    def parameters(self, coordinates: np.ndarray) -> list[Parameter]:
        """The parameters that follow the marked coordinates."""
        return [self.structure.parameters[k] for k in np.flatnonzero(self.members @ coordinates > 0)]

    def to_search(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of the nearest allowed point."""
        values = np.minimum(np.maximum(x[self._leaders], self.lower), self.upper)
        for row, room in self._sums:
            excess, above = row @ values - room, (values - self.lower)[row > 0]
            if excess > 0:
                values[row > 0] -= above * excess / (row[row > 0] @ above)
        return np.log(values, out=values, where=self.in_logs)

    def to_parameters(self, z: np.ndarray) -> np.ndarray:
        values = np.exp(z, out=z.copy(), where=self.in_logs) if self._has_logs else z
        values = np.minimum(np.maximum(values, self.lower), self.upper)
        if self._is_one_to_one:
            return values
        x = self.start.copy()
        x[self.free] = values[self.slot[self.free]]
        return x

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the parameters in the coordinates."""
        return self.members * np.where(self.in_logs, x[self._leaders], 1.0)

    def reduce(self, x: np.ndarray, sums: Sums, units: np.ndarray, weight: float) -> Sums:
        """Derivatives in the parameters as derivatives in the coordinates, in `units` and for a unit of weight."""
        value, gradient, hessian = sums
        if not self._is_one_to_one:
            gradient = gradient @ self.members
            hessian = None if hessian is None else self.members.T @ hessian @ self.members
        slopes = np.where(self.in_logs, x[self._leaders], 1.0) * units if self._has_logs else units
        shares = slopes / weight
        gradient = gradient * shares
        if hessian is not None:
            hessian = hessian * slopes * shares[:, None]
            if self._has_logs:
                hessian.reshape(-1)[:: self.size + 1] += gradient * units * self.in_logs
        return Sums(value / weight, gradient, hessian)

    @cached_property
    def _sums(self) -> list[tuple[np.ndarray, float]]:
        """Each simplex as (row, room), for `row @ values <= room`."""
        sums = []
        for group in map(list, sorted(self.structure.simplexes)):
            row, room = self.members[group].sum(axis=0), 1 - (self.start * ~self.free)[group].sum()
            if row[row > 0] @ self.lower[row > 0] > room + SUM_SLACK:
                names = listing(self.structure.names[position] for position in group)
                raise SpecificationError(f"{names} cannot sum to more than 1, but are fixed or bounded so.")
            sums += [(row, max(room, 0.0))] if row.any() else []
        return sums

    @cached_property
    def limits(self) -> Limits:
        rows, levels, guards = [], [], []
        for end, (sign, values) in enumerate(((1.0, self.lower), (-1.0, self.upper))):
            for k in np.flatnonzero(np.isfinite(values)):
                rows.append(sign * (np.arange(self.size) == k))
                levels.append(sign * (math.log(values[k]) if self.in_logs[k] else values[k]))
                guards.append(self.guarded[k, end])
        for row, room in self._sums:
            if row[row > 0] @ self.upper[row > 0] > room:
                rows.append(-row)
                levels.append(-room)
                guards.append(False)
        return Limits(np.reshape(rows, (len(rows), self.size)), np.array(levels), np.array(guards, bool))

    def holding(self, held: np.ndarray, x: np.ndarray) -> Space:
        """The space in which the marked parameters, and those equal to them, are fixed at their values in x."""
        kept = held @ self.members == 0
        slot = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[self.slot]
        by_coordinate = (self.lower, self.upper, self.in_logs, self.guarded, self.borrowed)
        return Space(self.structure, slot, x.copy(), self.given, *(array[kept] for array in by_coordinate))


def build_space(
    structure: Structure, start: Any = None, fixed: Any = None, bounds: Any = None, equal: Any = ()
) -> Space:
    """The space for the user's arguments, which are checked here."""
    names, groups = structure.names, _groups(structure.names, equal)
    parameters = _with_mirrors(structure.parameters, groups)
    starts, fixes = by_position(start, names, "start"), by_position(fixed, names, "fixed")
    for argument, values in (("start", starts), ("fixed", fixes)):
        for position, value in values.items():
            check_value(parameters[position], value, argument)
    ranges = {
        position_of(name, names, "bounds"): _read_range(name, pair)
        for name, pair in as_mapping(bounds, "bounds").items()
    }
    slot, x, given = np.full(len(names), -1), np.zeros(len(names)), np.zeros(len(names), bool)
    coordinates: list[tuple] = []
    for group in groups:
        members, bounded = [parameters[k] for k in group], [ranges[k] for k in group if k in ranges]
        low, high, guarded, borrowed = _range_of(members, bounded)
        held = {fixes[k] for k in group if k in fixes} or ({low} if low == high else set())
        begun = [starts[k] for k in group if k in starts]
        given[group] = bool(held or begun)
        # A coefficient's usual start, 0, is at the edge of a scale's or an allocation's range.
        usual = [p.start for p in members if p.guard is not None or p.upper < math.inf]
        x[group] = next(iter([*held, *begun, *usual, members[0].start]))
        if held:
            _check_held(members, held, bounded)
        else:
            slot[group] = len(coordinates)
            coordinates.append((low, high, any(p.guard is not None for p in members), guarded, borrowed))
    lower, upper, in_logs, *ends = zip(*coordinates, strict=True) if coordinates else ((),) * 5
    arrays = (np.array(lower, float), np.array(upper, float), np.array(in_logs, bool))
    guards, borrowings = (np.array(end, bool).reshape(-1, 2) for end in ends)
    space = Space(structure, slot, x, given, *arrays, guards, borrowings)
    _make_room(space)
    wanted = {position: value for position, value in starts.items() if position not in fixes}
    return replace(space, moved_starts=tuple(_moved_starts(space, wanted))) if wanted else space


def _with_mirrors(parameters: tuple[Parameter, ...], groups: list[list[int]]) -> list[Parameter]:
    """A spread and its negative give one distribution. So a spread follows what it is equal to below 0."""
    mirrored = list(parameters)
    for group in groups:
        if len(group) > 1 and any(parameters[k].lower < 0 for k in group):
            for k in group:
                if parameters[k].role == "spread":
                    mirrored[k] = replace(parameters[k], lower=-math.inf)
    return mirrored


def _make_room(space: Space) -> None:
    """Let the allocations without a start share what those with one leave, where their usual starts do not fit."""
    for group in map(np.array, space.structure.simplexes):
        given, others = group[space.given[group]], group[~space.given[group]]
        if space.start[group].sum() > 1:
            share = max(1 - space.start[given].sum(), 0) / (len(others) + 1)
            space.start[np.isin(space.slot, space.slot[others])] = share


def _moved_starts(space: Space, starts: dict[int, float]) -> Iterator[str]:
    """A sentence for each reason why the search begins elsewhere than the user asked."""
    begun, names = space.to_parameters(space.to_search(space.start)), space.structure.names
    moved: dict[str, list[int]] = {}
    for k, value in starts.items():
        if math.isclose(begun[k], value, rel_tol=1e-9, abs_tol=SUM_SLACK):
            continue
        at = space.slot[k]
        if at < 0 or space.start[k] != value:
            reason = "equal= or bounds= gives it another value. Make them agree, or leave it out of start="
        elif space.lower[at] <= value <= space.upper[at]:
            reason = "an alternative's allocations cannot sum to more than 1. Lower them"
        elif space.guarded[at, int(value > space.upper[at])]:
            reason = "a search stops there, as a runaway. To go further, give the parameter wider bounds="
        else:
            reason = "its bounds, and those of any parameter equal to it, end there. Start within them"
        moved.setdefault(reason, []).append(k)
    for reason, positions in moved.items():
        changes = [f"{names[k]!r} at {begun[k]:g}, not {starts[k]:g}" for k in positions[:8]]
        more = f", and likewise {len(positions) - 8} more" if len(positions) > 8 else ""
        yield f"The fit could not follow start=, and began with {'; '.join(changes)}{more}: {reason}."


def _read_range(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise SpecificationError(
            f"bounds gives {pair!r} for {name!r}. Give (low, high), with None for no bound."
        )
    low, high = (
        open_end if end is None or end == open_end else finite_number(end, name, "bounds")
        for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
    )
    return low, high


def _groups(names: tuple[str, ...], equal: Any) -> list[list[int]]:
    """The parameters in groups that share a value. Groups that overlap merge."""
    leader = list(range(len(names)))
    wrong = SpecificationError("equal must list groups of two or more names, as in [('a', 'b'), ('c', 'd')].")
    if not isinstance(equal, Iterable | None) or isinstance(equal, str | Mapping):
        raise wrong
    for group in () if equal is None else equal:
        if isinstance(group, str) or not isinstance(group, Iterable) or len(members := list(group)) < 2:
            raise wrong
        merged = {leader[position_of(name, names, "equal")] for name in members}
        leader = [min(merged) if old in merged else old for old in leader]
    groups: dict[int, list[int]] = {}
    for position, first in enumerate(leader):
        groups.setdefault(first, []).append(position)
    return list(groups.values())


def _range_of(
    members: list[Parameter], bounds: list[tuple[float, float]]
) -> tuple[float, float, tuple[bool, bool], tuple[bool, bool]]:
    """The range that equal parameters share under the user's bounds, and which ends are guarded, and borrowed."""
    pairs = [(p.lower, p.upper) for p in members] + bounds
    low, high = max(pair[0] for pair in pairs), min(pair[1] for pair in pairs)
    guards = [p.guard for p in members if p.guard is not None]
    if low > high or (guards and high <= 0):
        raise SpecificationError(
            f"The bounds leave no valid value for {listing(p.name for p in members)}. Widen them."
        )
    borrowed = (
        any(p.lower < low for p in members) and all(pair[0] < low for pair in bounds),
        any(p.upper > high for p in members) and all(pair[1] > high for pair in bounds),
    )
    if not guards:
        return low, high, (False, False), borrowed
    guarded = low <= 0, high == math.inf
    return (
        min(max(guard[0] for guard in guards), high / 2) if guarded[0] else low,
        max(min(guard[1] for guard in guards), 2 * low) if guarded[1] else high,
        guarded,
        (borrowed[0] and not guarded[0], borrowed[1]),
    )


def _check_held(members: list[Parameter], held: set[float], bounds: list[tuple[float, float]]) -> None:
    names = listing(p.name for p in members)
    if len(held) > 1:
        raise SpecificationError(f"{names} must be equal, but are fixed at different values.")
    (value,) = held
    for parameter in members:
        check_value(parameter, value, "fixed")
    if not all(low <= value <= high for low, high in bounds):
        raise SpecificationError(f"{names} is fixed at {value:g}, outside its bounds. Remove one of the two.")
