"""The two ways to write utilities: a formula, or a mapping from alternatives to their terms."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeAlias

from hevfast._errors import SpecificationError, listing, show
from hevfast.data._keys import plain
from hevfast.expressions import parse
from hevfast.spec._design import EVERY, OFFSET, DesignBuilder, Parameter, expand_terms, levels_in
from hevfast.spec._formula import Term, parse_formula, parse_terms
from hevfast.spec._variable import ONE, Variable

Utility: TypeAlias = str | Mapping[Any, Mapping[str, str | float]]


def read_utility(utility: Utility) -> Utility:
    """A checked copy, which later changes to the caller's mapping cannot reach."""
    if isinstance(utility, str):
        parse_formula(utility)
        return utility
    if not isinstance(utility, Mapping):
        raise SpecificationError(
            f"A utility is a formula, or a mapping from alternatives to terms, not {type(utility).__name__}."
        )
    for alternative, terms in utility.items():
        if not isinstance(terms, Mapping) or not all(isinstance(name, str) and name for name in terms):
            raise SpecificationError(
                f"The utility of {show(alternative)} must map parameter names to expressions, "
                "as in {'asc': 1, 'b_cost': 'cost / 100'}."
            )
        for expression in terms.values():
            parse(expression)
    return {
        plain(label): {name: plain(text) for name, text in terms.items()} for label, terms in utility.items()
    }


def add_utility(builder: DesignBuilder, utility: Utility, base: int) -> None:
    if isinstance(utility, str):
        _add_formula(builder, utility, base)
    else:
        _add_mapping(builder, utility)


def columns_by_term(utility: Utility) -> dict[str, set[str]]:
    """The columns that each term of a formula reads, or each coefficient of a mapping."""
    if isinstance(utility, str):
        pairs = [(term.name, f.expression) for term in parse_formula(utility).terms for f in term.factors]
    else:
        pairs = [(name, parse(text)) for terms in utility.values() for name, text in terms.items()]
    found: dict[str, set[str]] = {}
    for name, expression in pairs:
        found.setdefault(name, set()).update(expression.columns)
    return found


def terms_spelt(utility: Utility, text: str) -> list[str]:
    """The terms of a formula that a column's name or a typed term means. C() and the factors' order play no part."""
    if not isinstance(utility, str):
        return []
    spellings = [{text}]
    with suppress(SpecificationError):
        typed, _ = parse_terms(text)
        spellings += [_contents(typed[0])] if len(typed) == 1 else []
    return [term.name for term in parse_formula(utility).terms if _contents(term) in spellings]


def _add_formula(builder: DesignBuilder, text: str, base: int) -> None:
    formula, coding = parse_formula(text), builder.coding
    every = range(len(builder.alternatives))
    others = [position for position in every if position != base]

    # A constant that all alternatives share cancels, so part one acts as if it had one.
    for variable, term in expand_terms(formula.generic, coding, True):
        generic = Parameter(variable.name, term=term.name, levels=levels_in(variable))
        builder.add(OFFSET if term.offset else builder.parameter(generic), EVERY, variable)
    for position in others if formula.constants else []:
        label = builder.alternatives[position]
        builder.add(builder.parameter(Parameter(f"asc[{label}]", "constant", alternative=label)), position)
    for terms, positions, spanned in (
        (formula.by_case, others, formula.constants),
        (formula.by_alternative, every, True),
    ):
        for variable, term in expand_terms(terms, coding, spanned):
            for position in positions:
                label = builder.alternatives[position]
                own = Parameter(
                    f"{variable.name}[{label}]", term=term.name, levels=levels_in(variable), alternative=label
                )
                builder.add(builder.parameter(own), position, variable)


def _add_mapping(builder: DesignBuilder, utility: Mapping[Any, Mapping[str, str | float]]) -> None:
    positions = {label: builder.coding.position(label, "The utility") for label in utility}
    described = [position for position in positions.values() if position is not None]
    if len(set(described)) < len(described):
        raise SpecificationError("The utility describes an alternative twice, as a number and as text.")
    if lacking := [label for position, label in enumerate(builder.alternatives) if position not in described]:
        raise SpecificationError(
            f"The utility says nothing of {listing(lacking)}. Give each alternative its terms "
            "({} for a utility of 0), or remove it with data.drop_alternatives()."
        )
    uses: dict[str, dict[int, Variable]] = {}
    for label, terms in utility.items():
        if (position := positions[label]) is not None:
            for name, text in terms.items():
                expression = parse(text)
                variable = ONE if expression.text == "1" else Variable(expression.text, (expression,))
                uses.setdefault(name, {})[position] = variable
    for name, variables in uses.items():
        distinct = set(variables.values())
        is_constant = not any(variable.columns for variable in distinct)
        owner = builder.alternatives[next(iter(variables))] if len(variables) == 1 else None
        coefficient = builder.parameter(
            Parameter(name, "constant" if is_constant else "coefficient", term=name, alternative=owner)
        )
        if len(variables) == len(builder.alternatives) and len(distinct) == 1:
            builder.add(coefficient, EVERY, distinct.pop())
        else:
            for position, variable in variables.items():
                builder.add(coefficient, position, variable)


def _contents(term: Term) -> set[str]:
    return {factor.expression.column or factor.expression.text for factor in term.factors}
