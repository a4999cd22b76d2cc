"""The space that the optimiser searches: what `fixed`, `equal` and `bounds` leave free.

A free coordinate stands for one parameter, or several that are equal. Positive ones are searched in logs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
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
    guarded
        By coordinate and end: whether that end is a guard.
    """

    structure: Structure
    slot: np.ndarray
    start: np.ndarray
    given: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    in_logs: np.ndarray
    guarded: np.ndarray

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

    def names(self, coordinates: np.ndarray) -> list[str]:
        """The parameters that follow the marked coordinates."""
        marked = self.members @ coordinates > 0
        return [name for name, mark in zip(self.structure.names, marked, strict=True) if mark]

    def to_search(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of the nearest allowed point."""
        values = np.clip(x[self._leaders], self.lower, self.upper)
        for row, room in self._sums:
            excess, above = row @ values - room, (values - self.lower)[row > 0]
            if excess > 0:
                values[row > 0] -= above * excess / (row[row > 0] @ above)
        return np.log(values, out=values, where=self.in_logs)

    def to_parameters(self, z: np.ndarray) -> np.ndarray:
        values = np.exp(z, out=z.copy(), where=self.in_logs)
        x = self.start.copy()
        x[self.free] = np.minimum(np.maximum(values, self.lower), self.upper)[self.slot[self.free]]
        return x

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the parameters in the coordinates."""
        return self.members * np.where(self.in_logs, x[self._leaders], 1.0)

    def reduce(self, x: np.ndarray, sums: Sums) -> Sums:
        """Derivatives in the parameters as derivatives in the coordinates."""
        slopes = self.slopes(x)
        gradient = sums.gradient @ slopes
        if sums.hessian is None:
            return Sums(sums.value, gradient)
        return Sums(sums.value, gradient, slopes.T @ sums.hessian @ slopes + np.diag(gradient * self.in_logs))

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
        by_coordinate = (array[kept] for array in (self.lower, self.upper, self.in_logs, self.guarded))
        return Space(self.structure, slot, x.copy(), self.given, *by_coordinate)


def build_space(
    structure: Structure, start: Any = None, fixed: Any = None, bounds: Any = None, equal: Any = ()
) -> Space:
    """The space for the user's arguments, which are checked here."""
    names, parameters = structure.names, structure.parameters
    starts, fixes = by_position(start, names, "start"), by_position(fixed, names, "fixed")
    for argument, values in (("start", starts), ("fixed", fixes)):
        for position, value in values.items():
            check_value(parameters[position], value, argument)
    ranges = {
        position_of(name, names, "bounds"): _read_range(name, pair)
        for name, pair in as_mapping(bounds, "bounds").items()
    }
    slot, x = np.full(len(names), -1), np.array([parameter.start for parameter in parameters], float)
    given = np.zeros(len(names), bool)
    coordinates: list[tuple] = []
    for group in _groups(names, equal):
        low, high, guarded = _range_of(structure, group, ranges)
        held = {fixes[position] for position in group if position in fixes} or (
            {low} if low == high else set()
        )
        begun = [starts[position] for position in group if position in starts]
        given[group] = bool(held or begun)
        x[group] = next(iter([*held, *begun, x[group[0]]]))
        if held:
            _check_held(structure, group, held, ranges)
        else:
            slot[group] = len(coordinates)
            coordinates.append((low, high, any(parameters[k].guard is not None for k in group), guarded))
    lower, upper, in_logs, ends = zip(*coordinates, strict=True) if coordinates else ((),) * 4
    arrays = (
        np.array(lower, float),
        np.array(upper, float),
        np.array(in_logs, bool),
        np.reshape(ends, (-1, 2)),
    )
    return Space(structure, slot, x, given, *arrays)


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
    structure: Structure, group: list[int], ranges: dict[int, tuple[float, float]]
) -> tuple[float, float, tuple[bool, bool]]:
    parameters = [structure.parameters[position] for position in group]
    pairs = [(p.lower, p.upper) for p in parameters] + [ranges[k] for k in group if k in ranges]
    low, high = max(pair[0] for pair in pairs), min(pair[1] for pair in pairs)
    guard = next((parameter.guard for parameter in parameters if parameter.guard is not None), None)
    if low > high or (guard is not None and high <= 0):
        raise SpecificationError(
            f"The bounds leave no valid value for {listing(p.name for p in parameters)}. Widen them."
        )
    if guard is None:
        return low, high, (False, False)
    guarded = low <= 0, high == math.inf
    return (
        min(guard[0], high / 2) if guarded[0] else low,
        max(guard[1], 2 * low) if guarded[1] else high,
        guarded,
    )


def _check_held(
    structure: Structure, group: list[int], held: set[float], ranges: dict[int, tuple[float, float]]
) -> None:
    names = listing(structure.names[position] for position in group)
    if len(held) > 1:
        raise SpecificationError(f"{names} must be equal, but are fixed at different values.")
    (value,) = held
    for position in group:
        check_value(structure.parameters[position], value, "fixed")
        if position in ranges and not ranges[position][0] <= value <= ranges[position][1]:
            raise SpecificationError(
                f"{names} is fixed at {value:g}, outside its bounds. Remove one of the two."
            )
