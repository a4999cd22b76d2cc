"""A design: which variable each coefficient multiplies in each linear index."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from hevfast._errors import SpecificationError
from hevfast._limits import MAX_PARAMETERS
from hevfast.spec._coding import Coding
from hevfast.spec._dummies import expand_terms
from hevfast.spec._formula import parse_terms
from hevfast.spec._variable import ONE, Variable, constant

OFFSET = -1  # in place of a coefficient: the variable enters as it is
EVERY = -1  # in place of an index: every alternative's utility

Role = Literal[
    "coefficient", "constant", "scale", "theta", "lambda", "alpha", "index", "membership", "spread"
]


@dataclass(frozen=True)
class Parameter:
    """A parameter, and what the optimiser and the summary must know of it.

    Attributes
    ----------
    role
        "constant" is an alternative's constant, and "index" a coefficient in a structural index.
    null
        The value that it is tested against.
    lower, upper
        The ends of its range, at which an estimate may rest.
    guard
        For a parameter that must be positive, and is searched in logs: an estimate that reaches
        either of these values has run away.
    """

    name: str
    role: Role = "coefficient"
    start: float = 0.0
    null: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    guard: tuple[float, float] | None = None

    @property
    def in_utility(self) -> bool:
        return self.role in ("coefficient", "constant")


class Entry(NamedTuple):
    coefficient: int
    target: int
    variable: Variable


class Change(NamedTuple):
    """A small change of one column: for one alternative, or for all of a case if that is None.

    A `relative` change is in proportion to the column's value, as for an elasticity. Where the design
    reads other columns that move with it, `rates` pairs each column that moves with the one that holds its
    rate of change, or with None for a rate of 1.
    """

    column: str
    alternative: int | None
    relative: bool
    rates: tuple[tuple[str, str | None], ...] = ()


@dataclass(frozen=True)
class Design:
    """The first indices are the alternatives' utilities. The rest are structural, with one value for a case.

    Attributes
    ----------
    simplexes
        Groups of coefficients whose sum cannot pass 1.
    """

    alternatives: tuple[Any, ...]
    n_indices: int
    parameters: tuple[Parameter, ...]
    entries: tuple[Entry, ...]
    simplexes: tuple[tuple[int, ...], ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for entry in self.entries for name in entry.variable.columns))

    def tangent(self, change: Change) -> Design:
        """The design of the indices' derivative along a change."""
        rates = dict(change.rates) or {change.column: change.column if change.relative else None}
        entries = []
        for coefficient, index, variable in self.entries:
            if change.alternative is None or index in (EVERY, change.alternative):
                target = index if change.alternative is None else change.alternative
                entries += [Entry(coefficient, target, slope) for slope in variable.slopes(rates)]
        return replace(self, entries=tuple(entries))


class DesignBuilder:
    """Collects a design. The utility adds its terms, and each kernel its structural indices."""

    def __init__(self, coding: Coding, alternatives: tuple[Any, ...] | None = None) -> None:
        self.coding = coding
        self.alternatives = coding.alternatives if alternatives is None else alternatives
        self.n_indices = len(self.alternatives)
        self._parameters: dict[str, tuple[int, Parameter]] = {}
        self._entries: list[Entry] = []
        self._simplexes: list[tuple[int, ...]] = []

    def parameter(self, parameter: Parameter) -> int:
        """Register a new parameter, and return its position."""
        if parameter.name in self._parameters:
            raise SpecificationError(
                f"Two parameters would be named {parameter.name!r}. Remove the repeated term, or rename one."
            )
        check_parameter_count(len(self._parameters) + 1)
        self._parameters[parameter.name] = (len(self._parameters), parameter)
        return len(self._parameters) - 1

    def add(self, coefficient: int, index: int, variable: Variable = ONE) -> None:
        self._entries.append(Entry(coefficient, index, variable))

    def index(self) -> int:
        """A new structural index, which starts at 0."""
        self.n_indices += 1
        return self.n_indices - 1

    def constant_index(self, value: Parameter | float) -> int:
        """A new structural index that equals a new parameter, or a number."""
        index = self.index()
        if isinstance(value, Parameter):
            self.add(self.parameter(value), index)
        else:
            self.add(OFFSET, index, constant(value))
        return index

    def covariate_index(self, prefix: str, formula: str, role: Role = "index", start: float = 0.0) -> int:
        """A new structural index that is linear in case-level covariates. Its constant starts at `start`."""
        index = self.index()
        terms, has_constant = parse_terms(formula)
        if has_constant:
            self.add(self.parameter(Parameter(f"{prefix}.const", role, start)), index)
        for variable, is_offset in expand_terms(terms, self.coding, has_constant):
            coefficient = (
                OFFSET if is_offset else self.parameter(Parameter(f"{prefix}.{variable.name}", role))
            )
            self.add(coefficient, index, variable)
        return index

    def simplex(self, coefficients: tuple[int, ...]) -> None:
        self._simplexes.append(coefficients)

    def build(self) -> Design:
        parameters = tuple(parameter for _, parameter in self._parameters.values())
        return Design(
            self.alternatives, self.n_indices, parameters, tuple(self._entries), tuple(self._simplexes)
        )


def check_parameter_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise SpecificationError(
            f"The model has more than {MAX_PARAMETERS:,} parameters. Look for a category with many levels; "
            "with many alternatives, put 0 in part two of the formula to leave out their constants."
        )
