"""Expands a formula's terms into variables, with a dummy for each level of a category."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

from hevfast._errors import SpecificationError, show, suggest
from hevfast._limits import MAX_PARAMETERS
from hevfast.expressions import Expression
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._formula import Factor, Term
from hevfast.spec._variable import Dummy, Variable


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
        options = [_options(factor, coding, names - {factor.name} in spanned) for factor in term.factors]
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


def _options(factor: Factor, coding: Coding, drop_base: bool) -> list[tuple[str, Expression | Dummy]]:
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
