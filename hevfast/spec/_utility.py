"""The two ways to write utilities: a formula, or a mapping from alternatives to their terms."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

from hevfast._errors import SpecificationError, listing, show
from hevfast.data._keys import plain
from hevfast.expressions import parse
from hevfast.spec._design import EVERY, OFFSET, DesignBuilder, Entry, Parameter, expand_terms, levels_in
from hevfast.spec._formula import Term, parse_formula, parse_terms
from hevfast.spec._variable import ONE, Variable, variable_of

Utility: TypeAlias = str | Mapping[Any, Mapping[str, str | float] | str | float]
Declared: TypeAlias = Iterable[str] | Mapping[str, float]
# In a mapping, the key whose terms every alternative has; and in `terms_of`, the name of a whole utility.
ALL, WHOLE = "*", ""


def read_utility(utility: Utility) -> Utility:
    """A checked copy, which later changes to the caller's mapping cannot reach."""
    if isinstance(utility, str):
        parse_formula(utility)
        return utility
    if not isinstance(utility, Mapping):
        raise SpecificationError(
            f"A utility is a formula, or a mapping from alternatives to terms, not {type(utility).__name__}."
        )
    for alternative, row in utility.items():
        has_names = isinstance(row, Mapping) and all(isinstance(name, str) and name for name in row)
        if not has_names and not isinstance(row, str | numbers.Real):
            raise SpecificationError(
                f"The utility of {show(alternative)} must map parameter names to expressions, "
                "as in {'asc': 1, 'b_cost': 'cost / 100'}, or be one expression over declared parameters."
            )
        for expression in terms_of(row).values():
            parse(expression)
    return {
        plain(label): {name: plain(text) for name, text in row.items()}
        if isinstance(row, Mapping)
        else plain(row)
        for label, row in utility.items()
    }


def read_declared(parameters: Declared | None) -> dict[str, float]:
    """Each declared parameter's start."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Iterable) or isinstance(parameters, str | bytes):
        raise SpecificationError(
            f"parameters takes a list of names, or a mapping from names to starting values, not {parameters!r}."
        )
    pairs = parameters.items() if hasattr(parameters, "items") else ((name, 0) for name in parameters)
    declared: dict[str, float] = {}
    for name, start in pairs:
        if not isinstance(name, str) or not name or name in declared:
            raise SpecificationError(
                f"parameters must name each parameter once, with a string, and has {name!r}."
            )
        value = plain(start)
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
            raise SpecificationError(
                f"parameters gives {start!r} for {name!r}, which must be a finite number."
            )
        declared[str(name)] = float(value)
    return dict(sorted(declared.items())) if isinstance(parameters, set | frozenset) else declared


def terms_of(row: Mapping[str, str | float] | str | float) -> Mapping[str, str | float]:
    """One alternative's entry in a mapping, by parameter."""
    return row if isinstance(row, Mapping) else {WHOLE: row}


def add_utility(builder: DesignBuilder, utility: Utility, base: int) -> None:
    # Declared parameters come after the others, in their own order.
    entries = list(
        _formula(builder, utility, base) if isinstance(utility, str) else _mapping(builder, utility)
    )
    used = {name for _, _, variable in entries for name in variable.columns} if builder.declared else ()
    for name in builder.declared:
        if name in used:
            builder.declared_position(name)
    for entry in entries:
        builder.add(*entry)


def columns_by_term(utility: Utility) -> dict[str, set[str]]:
    """The names that each term of a formula reads, or each coefficient of a mapping."""
    if isinstance(utility, str):
        pairs = [(term.name, f.expression) for term in parse_formula(utility).terms for f in term.factors]
    else:
        pairs = [(name, parse(text)) for row in utility.values() for name, text in terms_of(row).items()]
    found: dict[str, set[str]] = {}
    for name, expression in pairs:
        found.setdefault(name or expression.text, set()).update(expression.columns)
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


def _formula(builder: DesignBuilder, text: str, base: int) -> Iterator[Entry]:
    formula, coding = parse_formula(text), builder.coding
    every = range(len(builder.alternatives))
    others = [position for position in every if position != base]

    # A constant that all alternatives share cancels, so part one acts as if it had one.
    for variable, term in expand_terms(formula.generic, coding, True, builder.declared):
        generic = Parameter(variable.name, term=term.name, levels=levels_in(variable))
        yield Entry(OFFSET if term.offset else builder.parameter(generic), EVERY, variable)
    for position in others if formula.constants else []:
        label = builder.alternatives[position]
        yield Entry(
            builder.parameter(Parameter(f"asc[{label}]", "constant", alternative=label)), position, ONE
        )
    for terms, positions, spanned in (
        (formula.by_case, others, formula.constants),
        (formula.by_alternative, every, True),
    ):
        for variable, term in expand_terms(terms, coding, spanned, builder.declared):
            for position in positions:
                label = builder.alternatives[position]
                own = Parameter(
                    f"{variable.name}[{label}]", term=term.name, levels=levels_in(variable), alternative=label
                )
                yield Entry(builder.parameter(own), position, variable)


def _mapping(builder: DesignBuilder, utility: Mapping[Any, Any]) -> Iterator[Entry]:
    uses: dict[str, list[tuple[int, Variable]]] = {}
    for label, position in _positions(builder, utility).items():
        for name, text in terms_of(utility[label]).items():
            uses.setdefault(name, []).append((position, variable_of(parse(text))))
    for name, own in uses.items():
        positions, distinct = [position for position, _ in own], {variable for _, variable in own}
        if name == WHOLE or name in builder.declared:
            coefficient = OFFSET if name == WHOLE else builder.declared_position(name)
        else:
            is_constant = not any(variable.columns for variable in distinct)
            owner = builder.alternatives[positions[0]] if len(own) == 1 and positions != [EVERY] else None
            coefficient = builder.parameter(
                Parameter(name, "constant" if is_constant else "coefficient", term=name, alternative=owner)
            )
        if len(own) == len(builder.alternatives) and len(distinct) == 1 and EVERY not in positions:
            own = [(EVERY, distinct.pop())]
        yield from (Entry(coefficient, *use) for use in own)


def _positions(builder: DesignBuilder, utility: Mapping[Any, Any]) -> dict[Any, int]:
    """Those of the keys that were not dropped from the data."""
    coding = builder.coding
    is_generic = ALL in utility and ALL not in (*coding.alternatives, *coding.dropped)
    positions = {x: EVERY if is_generic and x == ALL else coding.position(x, "The utility") for x in utility}
    described = {label: position for label, position in positions.items() if position is not None}
    if len(covered := set(described.values())) < len(described):
        raise SpecificationError("The utility describes an alternative twice, as a number and as text.")
    if not is_generic and (
        lacking := [x for position, x in enumerate(builder.alternatives) if position not in covered]
    ):
        raise SpecificationError(
            f"The utility says nothing of {listing(lacking)}. Give each alternative its terms "
            "({} for a utility of 0), or remove it with data.drop_alternatives()."
        )
    return described


def _contents(term: Term) -> set[str]:
    return {factor.expression.column or factor.expression.text for factor in term.factors}
