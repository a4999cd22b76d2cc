"""A design: which variable each coefficient multiplies in each linear index."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from hevfast._errors import SpecificationError, show, suggest
from hevfast._limits import MAX_PARAMETERS
from hevfast.expressions import Expression
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._formula import Factor, Term, parse_terms
from hevfast.spec._variable import ONE, Dummy, Variable, constant

OFFSET = -1  # in place of a coefficient: the variable enters as it is
EVERY = -1  # in place of an index: every alternative's utility

_Role = Literal[
    "coefficient", "constant", "scale", "theta", "lambda", "alpha", "index", "membership", "spread"
]


@dataclass(frozen=True)
class Parameter:
    """A parameter, and what the optimiser and the summary must know of it.

    The name is for people. Labels and levels can spell any name, so code reads the fields and never parses it.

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
    term
        The formula's term without its levels, such as `cost:brand`, or the name that a mapping gives. None for
        a formula's or an index's constant, and for what multiplies no variable.
    levels
        The level of each category in the term.
    alternative
        The label of the one alternative that it belongs to, if there is one.
    nest, latent_class, group
        The name of its nest, the position of its class, and the label of the group that it scales.
    coefficients
        For a spread, the names of the coefficients of its row and its column in the Cholesky factor. Its
        term, levels and alternative are those of the first.
    """

    name: str
    role: _Role = "coefficient"
    start: float = 0.0
    null: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    guard: tuple[float, float] | None = None
    term: str | None = None
    levels: tuple[Any, ...] = ()
    alternative: Any = None
    nest: str | None = None
    latent_class: int | None = None
    group: Any = None
    coefficients: tuple[str, ...] = ()

    @property
    def in_utility(self) -> bool:
        return self.role in ("coefficient", "constant")

    @property
    def is_constant(self) -> bool:
        """Whether it is the constant of a utility, of a nest's index or of a class's membership."""
        return self.role == "constant" or (self.role in ("index", "membership") and self.term is None)


class Entry(NamedTuple):
    coefficient: int
    target: int
    variable: Variable


class Change(NamedTuple):
    """A small change of one column: for each of some alternatives in turn, or for all of a case if that is None.

    A `relative` change is in proportion to the column's value, as for an elasticity. Where the design
    reads other columns that move with it, `rates` pairs each column that moves with the one that holds its
    rate of change, or with None for a rate of 1.
    """

    column: str
    alternatives: tuple[int, ...] | None
    relative: bool
    rates: tuple[tuple[str, str | None], ...] = ()

    @property
    def count(self) -> int:  # type: ignore[override]
        return 1 if self.alternatives is None else len(self.alternatives)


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
        changed, entries = set(change.alternatives or ()), []
        every = [EVERY] if len(changed) == len(self.alternatives) else sorted(changed)
        for coefficient, index, variable in self.entries:
            moves = change.alternatives is None or index in changed
            targets = [index] if moves else every * (index == EVERY)
            for slope in variable.slopes(rates) if targets else ():
                entries += [Entry(coefficient, target, slope) for target in targets]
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

    def covariate_index(self, owner: Parameter, formula: str) -> int:
        """A new structural index that is linear in case-level covariates.

        Its parameters take their fields and the start of their names from `owner`, and its constant its start.
        """
        index = self.index()
        terms, has_constant = parse_terms(formula)
        if has_constant:
            self.add(self.parameter(replace(owner, name=f"{owner.name}.const")), index)
        for variable, term in expand_terms(terms, self.coding, has_constant):
            name = f"{owner.name}.{variable.name}"
            slope = replace(owner, name=name, start=0.0, term=term.name, levels=levels_in(variable))
            self.add(OFFSET if term.offset else self.parameter(slope), index, variable)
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


def expand_terms(
    terms: tuple[Term, ...], coding: Coding, has_constant: bool
) -> Iterator[tuple[Variable, Term]]:
    """Each variable, and the term that it comes from.

    As in R, a category loses its base level where the rest of its term is in the formula already.
    """
    spanned = {frozenset(factor.name for factor in term.factors) for term in terms if not term.offset}
    if has_constant:
        spanned.add(frozenset())
    for term in terms:
        if term.offset:
            yield Variable(term.name, (term.factors[0].expression,)), term
            continue
        names = frozenset(factor.name for factor in term.factors)
        options = [_factor_columns(f, coding, names - {f.name} in spanned) for f in term.factors]
        if math.prod(map(len, options)) > MAX_PARAMETERS:
            raise SpecificationError(
                f"{term.name} would have more than {MAX_PARAMETERS:,} parameters. Merge some of its levels."
            )
        categories = {
            f.name for f, option in zip(term.factors, options, strict=True) if isinstance(option[0][1], Dummy)
        }
        spanned.add(names - categories)
        for choice in itertools.product(*options):
            yield Variable(":".join(name for name, _ in choice), tuple(factor for _, factor in choice)), term


def levels_in(variable: Variable) -> tuple[Any, ...]:
    return tuple(factor.level for factor in variable.factors if isinstance(factor, Dummy))


def _factor_columns(factor: Factor, coding: Coding, drop_base: bool) -> list[tuple[str, Expression | Dummy]]:
    """The name and content of each column that a factor gives: itself, or a dummy for each level."""
    levels = coding.levels_of(factor.expression, factor.categorical)
    if levels is None:
        return [(factor.name, factor.expression)]
    base = 0 if factor.base is None else find_label(factor.base, levels)
    if base is None:
        raise SpecificationError(
            f"{factor.name} has no level {show(factor.base)}. {suggest(factor.base, levels)}"
        )
    kept = [level for position, level in enumerate(levels) if not (drop_base and position == base)]
    if not kept:
        raise SpecificationError(f"{factor.name} has fewer than two levels in this data. Leave it out.")
    return [(f"{factor.name}[{level}]", Dummy(factor.expression, level, levels)) for level in kept]
