"""The coding of a model with given values, on data that lacks some of its alternatives or levels.

Such a model has no fit to remember them, and knows them only from its arguments and the names of its values.
Those merely propose labels: a coding is taken only if the model then has exactly the parameters that were given.
"""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hevfast._errors import HevfastError, SpecificationError, listing
from hevfast.data._keys import sort_labels
from hevfast.data._table import Table
from hevfast.expressions import Expression, Labels, parse
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._formula import Factor, Term, parse_formula, parse_terms
from hevfast.spec._scales import GroupScale, Scale
from hevfast.spec._utility import ALL, WHOLE, terms_of
from hevfast.spec._variable import parse_column

# Stands for a base level that no case has, and whose label nothing gives.
_BASE = "(base)"
_MOST_TRIALS = 64


def completed(
    arguments: Mapping[str, Any],
    coding: Coding,
    given: Collection[str],
    mismatch: Callable[[Coding], tuple[list[str], list[str]]],
) -> Coding:
    """`coding`, with what its data lacks. `mismatch` gives a coding's spare values and its unvalued parameters."""
    failure: HevfastError | None = None
    try:
        spare, unvalued = mismatch(coding)
        if not spare:
            return coding
    except HevfastError as error:
        failure = error
    arguments = _flattened(arguments)
    names = [str(name) for name in given]
    levels, lacks_level = {}, False
    for factor, stem in _categories(arguments):
        if (present := coding.levels_of(factor.expression, factor.categorical)) is not None:
            pattern = re.compile(rf"(?<![^.:\[,])({re.escape(stem)})\[(.*?)\](?=$|[\[\]:,])")
            named = [label for name in given for _, label in pattern.findall(str(name))]
            names = [pattern.sub(r"\1", name) for name in names]
            levels[factor.name] = _level_orders(factor, present, named, coding)
            lacks_level |= bool(_lacking([*named, factor.base], present))
    orders = _alternative_orders(arguments, coding, names)
    nearest: Coding | None = None
    described = (
        () if isinstance(arguments["utility"], str) else tuple(x for x in arguments["utility"] if x != ALL)
    )
    for alternatives, *choice in itertools.islice(itertools.product(orders, *levels.values()), _MOST_TRIALS):
        trial = replace(
            coding,
            alternatives=alternatives,
            levels=coding.levels | dict(zip(levels, choice, strict=True)),
            dropped=tuple(_lacking([*coding.dropped, *described], alternatives)),
        )
        try:
            left_over, needed = mismatch(trial)
        except HevfastError:
            continue
        if not left_over and not needed:
            return trial
        if failure is not None and not left_over:
            nearest = nearest or trial
    if nearest is not None:  # Its error, that a value is lacking, is the true one.
        return nearest
    remedy = (
        "Given values do not record the alternatives and levels that they were made for. If the data lacks one, "
        "name each base, with base= and C(column, base=...), or give the data an unavailable alternative of that "
        "label."
    )
    if isinstance(failure, SpecificationError) and (lacks_level or _lacking(_members(arguments), orders[0])):
        raise SpecificationError(f"{failure} {remedy}") from None
    if failure is not None:
        raise failure
    # A value for what the data takes as its base shows a shift. Any other spare one may be a slip.
    bases = [] if arguments.get("base") is not None else [coding.alternatives[0]]
    shifted = any(f"[{base}]" in name for base in bases for name in spare)
    if not unvalued and (shifted or lacks_level):
        raise SpecificationError(
            f"params names {listing(spare)}, which is not a parameter on this data. The base has none, and the "
            f"data may lack that alternative or level, or lack the base, so that another takes its place. {remedy}"
        )
    return coding


def _flattened(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A mixture's arguments with its kernel's."""
    inner = arguments.get("model")
    return {**arguments, **({} if inner is None else _flattened(inner.arguments()))}


def _categories(arguments: Mapping[str, Any]) -> Iterator[tuple[Factor, str]]:
    """Every factor that may be a category, once, with the stem that precedes its levels in parameters' names."""
    terms: list[Term] = []
    if isinstance(arguments["utility"], str):
        terms += parse_formula(arguments["utility"]).terms
    scale, declared = arguments.get("scale"), arguments.get("parameters", {})
    formulas = [arguments.get("membership"), *arguments.get("covariates", {}).values()]
    for text in filter(None, [*formulas, scale.formula if isinstance(scale, Scale) else None]):
        terms += parse_terms(text)[0]
    factors = {factor.name: factor for term in terms if not term.offset for factor in term.factors}
    yield from ((x, name) for name, x in factors.items() if declared.keys().isdisjoint(x.expression.columns))
    if isinstance(scale, GroupScale) and (name := f"C({scale.column})") not in factors:
        yield Factor(parse_column(scale.column), name, True, scale.base), "scale"


def _level_orders(factor: Factor, present: tuple, named: list[str], coding: Coding) -> list[tuple]:
    """The lists of levels to try."""
    assert coding.data is not None
    own = coding.data.first(_own_order, factor.expression)
    levels = _merged(present, [*named, factor.base], own)
    all_named = factor.base is None and not _lacking(levels, named)
    return [(_BASE, *levels), levels] if all_named else [levels]


def _own_order(table: Table, expression: Expression) -> tuple[Any, ...]:
    value = expression.evaluate(table.grid(slice(0, 1), compact=True).values)
    return tuple(value.levels) if isinstance(value, Labels) else ()


def _alternative_orders(arguments: Mapping[str, Any], coding: Coding, names: Sequence[str]) -> list[tuple]:
    """The lists of alternatives to try. `names` are those of the values, less their levels."""
    assert coding.data is not None
    utility, present = arguments["utility"], coding.alternatives
    if isinstance(utility, str):
        formula = parse_formula(utility)
        stems = ["asc", "theta", *(term.name for term in (*formula.by_case, *formula.by_alternative))]
        pattern = re.compile(rf"(?:class\d+\.)?(?:{'|'.join(map(re.escape, stems))})\[(.+)\]")
        named: list[Any] = [found[1] for name in names if (found := pattern.fullmatch(name))]
    else:
        valued = {*names, *(name.partition(".")[2] for name in names)}
        declared = set(arguments.get("parameters", ()))
        named = [x for x, row in utility.items() if x != ALL and valued >= _parameters_in(row, declared)]
    members = _members(arguments)
    # While some alternative is in no nest, an unknown member may be a slip for it.
    if not _lacking(present, members):
        named += members
    named.append(arguments.get("base"))
    listed = coding.data.layout.listed
    with_dropped = ([*named, *coding.dropped[:count]] for count in (0, 1, None))
    return list(dict.fromkeys(_merged(present, labels, listed) for labels in with_dropped))


def _parameters_in(row: Any, declared: set[str]) -> set[str]:
    terms = terms_of(row)
    return terms.keys() - {WHOLE} | {
        name for text in terms.values() for name in parse(text).columns if name in declared
    }


def _members(arguments: Mapping[str, Any]) -> list[Any]:
    nests = arguments.get("nests", {})
    return [member for members in nests.values() for member in members if member not in nests]


def _lacking(labels: Iterable[Any], among: Sequence[Any]) -> list[Any]:
    known = tuple(among)
    distinct = {str(label): label for label in labels if label is not None}
    return [label for label in distinct.values() if find_label(label, known) is None]


def _merged(present: tuple, named: Iterable[Any], own: Sequence[Any]) -> tuple:
    """The labels as whole data would list them: in the data's `own` order, or else sorted if these are."""
    # One that differs from a present label only in case or spacing is a slip, and not another label.
    spellings = {str(label).strip().casefold() for label in present}
    absent = [x for x in _lacking(named, present) if str(x).strip().casefold() not in spellings]
    if not absent:
        return present
    if not _lacking([*present, *absent], own):
        wanted = {str(label) for label in (*present, *absent)}
        return tuple(label for label in own if str(label) in wanted)
    if not any(isinstance(label, str) for label in present):
        absent = list(map(_as_number, absent))
    labels = (*present, *absent)
    return tuple(sort_labels(labels)) if tuple(sort_labels(present)) == present else labels


def _as_number(label: Any) -> Any:
    spells_one = isinstance(label, str) and re.fullmatch(r"True|False|-?(0|[1-9][0-9]*)(\.[0-9]+)?", label)
    return ast.literal_eval(label) if spells_one else label
