"""A design: which variable each coefficient multiplies in each index, and the terms that are not linear."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple, TypeAlias

from hevfast._errors import SpecificationError, show, suggest
from hevfast._limits import MAX_PARAMETERS
from hevfast.expressions import Expression
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._formula import Factor, Term, parse_terms
from hevfast.spec._splitting import linear_terms, record, summands
from hevfast.spec._tape import ZERO, Steps, Tape, leaves, with_variables
from hevfast.spec._variable import ONE, Dummy, Variable, constant

OFFSET = -1  # in place of a coefficient: the variable enters as it is
EVERY = -1  # in place of an index: every alternative's utility

_Role = Literal[
    "coefficient",
    "constant",
    "scale",
    "theta",
    "lambda",
    "alpha",
    "index",
    "membership",
    "spread",
    "nonlinear",
    "wtp_scale",
]


@dataclass(frozen=True)
class Parameter:
    """A parameter, and what the optimiser and the summary must know of it.

    The name is for people. Labels and levels can spell any name, so code reads the fields and never parses it.

    Attributes
    ----------
    role
        "constant" is an alternative's constant, and "index" a coefficient in a structural index. The utilities are
        linear in all their constants and coefficients together. Any other declared parameter is "nonlinear".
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
    def is_taste(self) -> bool:
        """Whether it may vary among people."""
        return self.in_utility or self.role in ("nonlinear", "wtp_scale")

    @property
    def is_constant(self) -> bool:
        """Whether it is the constant of a utility, of a nest's index or of a class's membership."""
        return self.role == "constant" or (self.role in ("index", "membership") and self.term is None)


class Entry(NamedTuple):
    coefficient: int
    target: int
    variable: Variable


# A sum of coefficients, or of OFFSET, each times a variable.
Sum: TypeAlias = Sequence[tuple[int, Variable]]


class NonlinearTerm(NamedTuple):
    """A function of parameters and variables that is added to an index.

    `reader` is the alternative whose values it reads, and which alone needs them; `EVERY`; or None for the case's.
    """

    name: str
    target: int
    reader: int | None
    steps: Steps

    @property
    def parameters(self) -> list[int]:
        return leaves(self.steps, "parameter")

    @property
    def variables(self) -> list[Variable]:
        return leaves(self.steps, "variable")

    def slope(self, rates: Mapping[str, str | None]) -> NonlinearTerm | None:
        """Its derivative, when columns move as in `Variable.slopes`. None if that is 0."""
        tape = Tape()
        value = tape.load(self.steps)
        moving = {tape.variable(x): tape.total(map(tape.variable, x.slopes(rates))) for x in self.variables}
        (slope,) = tape.slopes([value], moving)
        return (
            None
            if slope == ZERO
            else self._replace(name=f"the slope of {self.name}", steps=tape.extract(slope))
        )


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
    nonlinear: tuple[NonlinearTerm, ...] = ()

    @cached_property
    def inputs(self) -> tuple[Entry, ...]:
        """All that it reads: the entries, then each variable of a non-linear term as an offset in its reader."""
        inside = (
            Entry(OFFSET, term.target if term.reader is None else term.reader, variable)
            for term in self.nonlinear
            for variable in term.variables
        )
        return (*self.entries, *inside)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for entry in self.inputs for name in entry.variable.columns))

    @property
    def singles_out(self) -> bool:
        """Whether a non-linear term belongs to one alternative."""
        return any(term.reader not in (EVERY, None) for term in self.nonlinear)

    def is_utility(self, term: NonlinearTerm) -> bool:
        return term.target < len(self.alternatives)

    def with_variables(self, change: Callable[[Variable], Variable]) -> Design:
        entries = (entry._replace(variable=change(entry.variable)) for entry in self.entries)
        terms = (term._replace(steps=with_variables(term.steps, change)) for term in self.nonlinear)
        return replace(self, entries=tuple(entries), nonlinear=tuple(terms))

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
        terms = []
        for term in filter(None, (term.slope(rates) for term in self.nonlinear)):
            # Slots hold any alternative, and a pass reads only the changed ones' utilities.
            is_generic = term.reader == EVERY and (every == [EVERY] or not self.singles_out)
            if change.alternatives is None or term.reader in changed or is_generic:
                terms.append(term)
            elif term.reader == EVERY:
                terms += [term._replace(target=j, reader=j) for j in every]
        return replace(self, entries=tuple(entries), nonlinear=tuple(terms))


class DesignBuilder:
    """Collects a design. The utility adds its terms, and each kernel its structural indices."""

    def __init__(
        self,
        coding: Coding,
        alternatives: tuple[Any, ...] | None = None,
        declared: Mapping[str, float] | None = None,
    ) -> None:
        """`declared` has the names that are parameters in an expression, with their starts."""
        self.coding, self.declared = coding, declared or {}
        self.alternatives = coding.alternatives if alternatives is None else alternatives
        self.n_indices = len(self.alternatives)
        self._parameters: dict[str, tuple[int, Parameter]] = {}
        self._entries: list[Entry] = []
        self._simplexes: list[tuple[int, ...]] = []
        self._nonlinear: list[NonlinearTerm] = []
        self._declared_positions: dict[str, int] = {}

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
        """The variable may hold declared parameters. What is linear in them still becomes plain entries."""
        if not self._holds_parameters(variable):
            self._entries.append(Entry(coefficient, index, variable))
            return
        first, *others = variable.factors
        if coefficient != OFFSET or others or not isinstance(first, Expression):
            self._add_nonlinear(variable.name, index, index, [[(coefficient, variable)]])
            return
        for summand in summands(first):
            if (terms := linear_terms(summand, self.declared)) is None:
                self._add_nonlinear(summand.text, index, index, [[(OFFSET, Variable("", (summand,)))]])
            for name, own in (terms or {}).items():
                self.add(OFFSET if name is None else self.declared_position(name), index, own)

    def declared_position(self, name: str) -> int:
        """It is registered at its first use. `build` settles its role."""
        if name not in self._declared_positions:
            self._declared_positions[name] = self.parameter(
                Parameter(name, start=self.declared[name], term=name)
            )
        return self._declared_positions[name]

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
        if used := [
            x for term in terms for f in term.factors for x in f.expression.columns if x in self.declared
        ]:
            raise SpecificationError(
                f"The covariates of {owner.name} hold the parameter {used[0]!r}, but their index must be linear. "
                "Write a number in its place."
            )
        if has_constant:
            self.add(self.parameter(replace(owner, name=f"{owner.name}.const")), index)
        for coefficient, variable in self.slopes_of(owner, terms, has_constant):
            self.add(coefficient, index, variable)
        return index

    def slopes_of(self, owner: Parameter, terms: tuple[Term, ...], has_constant: bool = True) -> Sum:
        """A new parameter for each variable of some terms, with the fields and the start of the name of `owner`."""
        found = []
        for variable, term in expand_terms(terms, self.coding, has_constant, self.declared):
            name = f"{owner.name}.{variable.name}"
            slope = replace(owner, name=name, start=0.0, term=term.name, levels=levels_in(variable))
            found.append((OFFSET if term.offset else self.parameter(slope), variable))
        return found

    def product_index(
        self, name: str, factors: Sequence[Sum], exponent: Sum, reader: int | None = None
    ) -> int:
        """A new structural index: the product of some sums, and of the exponential of another."""
        index = self.index()
        if exponent or len(factors) > 1:
            self._add_nonlinear(name, index, reader, factors, exponent)
        else:
            for coefficient, variable in factors[0]:
                self.add(coefficient, index, variable)
        return index

    def simplex(self, coefficients: tuple[int, ...]) -> None:
        self._simplexes.append(coefficients)

    def build(self) -> Design:
        parameters = [parameter for _, parameter in self._parameters.values()]
        for k, fields in self._declared_fields().items():
            parameters[k] = replace(parameters[k], **fields)
        terms = tuple(self._entries), tuple(self._simplexes), tuple(self._nonlinear)
        return Design(self.alternatives, self.n_indices, tuple(parameters), *terms)

    def _holds_parameters(self, variable: Variable) -> bool:
        return bool(self.declared) and any(name in self.declared for name in variable.columns)

    def _add_nonlinear(
        self, name: str, index: int, reader: int | None, factors: Sequence[Sum], exponent: Sum = ()
    ) -> None:
        tape = Tape()

        def product(nodes: list[int]) -> int:
            return reduce(lambda a, b: tape.apply("*", a, b), nodes, tape.number(1))

        def term(coefficient: int, variable: Variable) -> int:
            nodes, data = [] if coefficient == OFFSET else [tape.parameter(coefficient)], []
            for factor in variable.factors:
                if isinstance(factor, Expression) and not self.declared.keys().isdisjoint(factor.columns):
                    nodes.append(record(tape, factor, self.declared, self.declared_position))
                else:
                    data.append(factor)
            return product(nodes + ([tape.variable(Variable(variable.name, tuple(data)))] if data else []))

        *sums, power = (tape.total(term(*pair) for pair in pairs) for pairs in (*factors, exponent))
        value = product([*sums, tape.apply("exp", power)])
        self._nonlinear.append(NonlinearTerm(name, index, reader, tape.extract(value)))

    def _declared_fields(self) -> dict[int, dict[str, Any]]:
        """In their order, each declared parameter is linear if it is so together with those that are already."""
        if not self._declared_positions:
            return {}
        declared, width = sorted(self._declared_positions.values()), len(self.alternatives)
        partners: dict[int, set[int]] = {k: set() for k in declared}
        places: dict[int, set[int]] = {k: set() for k in declared}
        for term in self._nonlinear:
            tape = Tape()
            gradient = tape.gradient(tape.load(term.steps))
            for k in partners.keys() & term.parameters:
                is_smooth = k in gradient and term.target < width
                partners[k].update(tape.parameters(gradient[k]) if is_smooth else [k])
                places[k].add(term.target)
        with_data = {k for k in declared if places[k]}
        for k, index, variable in self._entries:
            if k in places:
                places[k].add(index)
                with_data |= {k} if variable.columns else set()
        linear, fields = set(range(len(self._parameters))) - set(declared), dict[int, dict[str, Any]]()
        for k in declared:
            fields[k] = {"role": "nonlinear"}
            if not partners[k] & {k, *linear}:
                linear.add(k)
                is_own = len(places[k]) == 1 and EVERY not in places[k]
                owner = self.alternatives[min(places[k])] if is_own else None
                fields[k] = {"role": "coefficient" if k in with_data else "constant", "alternative": owner}
        return fields


def check_parameter_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise SpecificationError(
            f"The model has more than {MAX_PARAMETERS:,} parameters. Look for a category with many levels; "
            "with many alternatives, put 0 in part two of the formula to leave out their constants."
        )


def expand_terms(
    terms: tuple[Term, ...], coding: Coding, has_constant: bool, declared: Collection[str] = ()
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
        options = [_factor_columns(f, coding, names - {f.name} in spanned, declared) for f in term.factors]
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


def _factor_columns(
    factor: Factor, coding: Coding, drop_base: bool, declared: Collection[str]
) -> list[tuple[str, Expression | Dummy]]:
    """The name and content of each column that a factor gives: itself, or a dummy for each level."""
    used = [name for name in factor.expression.columns if name in declared]
    if used and factor.categorical:
        raise SpecificationError(
            f"The levels of {factor.name} would depend on the parameter {used[0]!r}. Leave out C()."
        )
    levels = None if used else coding.levels_of(factor.expression, factor.categorical)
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
