"""Follows a variable into a model: under any spelling, and through the columns that were made from it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hevfast._errors import SpecificationError, listing, suggest, warn
from hevfast.analysis._predictor import Predictor, counted_cases
from hevfast.data._columns import Cells, Column, Computed, Derived, Patched, Renumbered
from hevfast.data._layout import Add, Assign, Drop
from hevfast.data._table import Table
from hevfast.expressions import Expression, Value, parse
from hevfast.expressions._values import as_float
from hevfast.likelihood._structure import Structure
from hevfast.spec._design import Change
from hevfast.spec._variable import Variable

_ZERO, _ONE = Computed(parse(0), {}), Computed(parse(1), {})


def model_variables(structure: Structure) -> list[Variable]:
    """Those that read the data."""
    variables = (entry.variable for design in structure.designs for entry in design.inputs)
    return list(dict.fromkeys(variable for variable in variables if variable.columns))


def follow(predictor: Predictor, variable: str, relative: bool) -> tuple[Predictor, Change]:
    """A change of `variable` for whole cases, and a predictor whose data holds the rates that it names."""
    check_used(predictor, variable)
    data = predictor.data
    moved = data.first(made_from, variable, predictor.structure.columns, True)
    rates = tuple((name, _rate_name(name, variable)) for name in moved)
    if not any(term.slopes(dict(rates)) for term in model_variables(predictor.structure)):
        raise SpecificationError(no_slope(variable))
    data = data.derive(_with_rates, variable, relative, rates)
    return replace(predictor, data=data), Change(variable, None, relative, rates)


def check_used(predictor: Predictor, variable: str) -> None:
    """Refuse a column that the model does not read, and warn of those that will not follow it."""
    if not isinstance(variable, str):
        raise SpecificationError(f"Name one column of the data, as a string, not {variable!r}.")
    columns = predictor.structure.columns
    warn_if_left_behind(predictor.data.layout.steps, columns, changed=[variable])
    if not predictor.data.first(made_from, variable, columns):
        raise SpecificationError(f"The model does not use {variable!r}. {suggest(variable, columns)}")


def setting(
    predictor: Predictor, variable: str, value: Expression, alt: Sequence[Any] | None = None
) -> Predictor:
    """The predictor with a column changed, and with it those that were made from it."""
    return replace(predictor, data=predictor.data.derive(_with_value, variable, value, alt))


def no_slope(variable: str) -> str:
    return (
        f"{variable!r} enters the model only as a category or through comparisons, so it has no slope. "
        "Change it with data.assign(), and compare the shares with forecast()."
    )


def made_from(table: Table, variable: str, columns: Sequence[str], smoothly: bool = False) -> list[str]:
    """Those of `columns` that are the variable, or are made from it as it now stands."""
    source = table.store[variable]
    trace = _Differentiator(source, relative=False).rate if smoothly else _Rebuilder(source, _ZERO).rebuilt
    return [name for name in columns if trace(table.store[name]) is not None]


def varies(predictor: Predictor, column: str) -> bool:
    """Whether some case has alternatives that differ in a column."""
    return any(predictor.data.parts.map(_varies_in_table, column))


def warn_if_left_behind(
    steps: Sequence[Assign | Drop | Add],
    columns: Iterable[str],
    changed: Sequence[str] | None = None,
    since: int = 0,
) -> None:
    """Warn of model columns that were made from another before step `since` or a later one changed that."""
    sources: dict[str, set[str]] = {}
    behind: dict[str, set[str]] = {}
    for position, step in enumerate(steps):
        if isinstance(step, Drop):
            continue
        made = {step.column: step.expression} if isinstance(step, Assign) else dict(step.attributes)
        reads = {column_key(name): set(map(column_key, parse(text).columns)) for name, text in made.items()}
        for name, inputs in reads.items():
            kept = (
                set() if isinstance(step, Assign) and step.alternatives is None else sources.get(name, set())
            )
            sources[name] = kept.union(inputs, *(sources.get(one, ()) for one in inputs)) - {name}
            behind[name] = set().union(*(behind.get(one, ()) for one in inputs - {name}))
        for name in sources.keys() - reads.keys() if position >= since else ():
            behind[name] |= sources[name] & reads.keys()
    for name in columns:
        stale = behind.get(column_key(name), set())
        if stale := stale if changed is None else stale & set(map(column_key, changed)):
            warn(
                f"Column {name!r} was made from {listing(sorted(stale))} before that changed, and does not follow "
                f"it. Assign {name!r} again, or write its expression in the utility."
            )


def column_key(name: str) -> str:
    return name.strip().casefold()


def _varies_in_table(table: Table, column: str) -> bool:
    return counted_cases(table).varies_within_case(column)


def _rate_name(column: str, variable: str) -> str:
    return f"change of {column} with {variable.replace('`', '')}"


def _with_rates(table: Table, variable: str, relative: bool, rates: Sequence[tuple[str, str]]) -> Table:
    store = table.store
    differentiator = _Differentiator(store[variable], relative)
    made = {rate: differentiator.rate(store[name]) or _ZERO for name, rate in rates}
    return replace(table, store=replace(store, by_name={**store.by_name, **made}))


def _with_value(table: Table, variable: str, value: Expression, alt: Sequence[Any] | None) -> Table:
    store = table.store
    new = store.compute(value)
    if alt is not None:
        new = Patched(
            variable, np.array([label in alt for label in table.alternatives]), new, store[variable]
        )
    rebuilder = _Rebuilder(store[variable], new)
    by_name = {name: rebuilder.rebuilt(column) or column for name, column in store.by_name.items()}
    return replace(table, store=replace(store, by_name=by_name))


def _origin(column: Column) -> Column:
    """What stays the same when alternatives are renumbered, and what other columns were made from."""
    return column.column if isinstance(column, Renumbered) else column


class _Rebuilder:
    """Makes columns again with `new` in place of `source`. None stands for one that does not depend on it."""

    def __init__(self, source: Column, new: Column) -> None:
        self._source, self._new = _origin(source), new
        self._known: dict[tuple[int, bytes | None], Column | None] = {}

    def rebuilt(self, column: Column | None, earlier: np.ndarray | None = None) -> Column | None:
        """`earlier` gives the number that each alternative had when the column was made."""
        key = id(column), None if earlier is None else earlier.tobytes()
        if key not in self._known:
            self._known[key] = self._new if column is self._source else self._rebuild(column, earlier)
        return self._known[key]

    def _rebuild(self, column: Column | None, earlier: np.ndarray | None) -> Column | None:
        def now(parent: Column) -> Column:
            return self.rebuilt(parent, earlier) or (
                parent if earlier is None else Renumbered(parent, earlier)
            )

        def moves(parents: Iterable[Column | None]) -> bool:
            return any(self.rebuilt(parent, earlier) for parent in parents)

        if isinstance(column, Renumbered):
            return self.rebuilt(column.column, column.earlier if earlier is None else column.earlier[earlier])
        if isinstance(column, Computed) and moves(column.inputs.values()):
            return Computed(column.expression, {name: now(parent) for name, parent in column.inputs.items()})
        if isinstance(column, Patched) and moves([column.new, column.old]):
            mask = column.mask if earlier is None else column.mask[earlier]
            return Patched(column.name, mask, now(column.new), column.old and now(column.old))
        return None


class _Differentiator:
    """Differentiates columns in one of them, or in its logarithm if `relative`. None stands for 0."""

    def __init__(self, source: Column, relative: bool) -> None:
        self._source = _origin(source)
        self._known: dict[int, Column | None] = {id(self._source): self._source if relative else _ONE}

    def rate(self, column: Column | None) -> Column | None:
        if id(column) not in self._known:
            self._known[id(column)] = self._trace(column)
        return self._known[id(column)]

    def _trace(self, column: Column | None) -> Column | None:
        if isinstance(column, Renumbered):
            rate = self.rate(column.column)
            return rate and Renumbered(rate, column.earlier)
        if isinstance(column, Patched):
            new, old = self.rate(column.new), self.rate(column.old)
            return (new or old) and Patched(column.name, column.mask, new or _ZERO, old)
        if isinstance(column, Computed):
            terms = [
                (Computed(slope, column.inputs), rate)
                for name, parent in column.inputs.items()
                if (rate := self.rate(parent)) and (slope := column.expression.derivative(name))
            ]
            return _ChainRule(tuple(terms)) if terms else None
        return None


@dataclass(frozen=True, eq=False)
class _ChainRule(Derived):
    """The sum of slopes, each times the rate of its input."""

    terms: tuple[tuple[Column, Column], ...]

    def _derive(self, cells: Cells) -> Value:
        total = np.zeros((1, 1))
        with np.errstate(all="ignore"):
            for slope, column in self.terms:
                rate = as_float(column.at(cells))
                total = total + np.where(rate == 0, 0.0, as_float(slope.at(cells)) * rate)
        return total

    def _parents(self) -> Iterable[Column | None]:
        return [column for term in self.terms for column in term]
