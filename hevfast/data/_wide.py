"""A table from a frame with a row for each case."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import DataError, listing, show, suggest
from hevfast.data._columns import ByCase, Column, Columns, Stacked, Stored, Unusable, label_column
from hevfast.data._keys import TRUTH, Keys, all_distinct, count_of, match_labels, plain, recode
from hevfast.data._layout import Layout
from hevfast.data._screen import (
    as_available,
    filter_notes,
    filter_rows,
    incomplete_rows,
    narrow,
    read_availability,
    read_roles,
)
from hevfast.data._sets import MatrixSets, unless_all
from hevfast.data._source import Source, no_such_column
from hevfast.data._table import Choices, Note, Table, in_all, with_roles
from hevfast.expressions import parse


def wide_layout(
    source: Source,
    layout: Layout,
    alternatives: Iterable[Any] | Mapping[Any, Any],
    attributes: Mapping[str, str | Mapping[Any, str]] | None,
    available: str | Mapping[Any, str] | None,
) -> Layout:
    """The layout with each alternative's columns spelled out."""
    codes, names = split_alternatives(alternatives)
    if not isinstance(attributes, Mapping | None):
        raise DataError(f"attributes must map new names to patterns or columns, but is {attributes!r}.")
    spelled = {
        str(name): _columns_by_alternative(source, f"attribute {name!r}", given, codes, names)
        for name, given in (attributes or {}).items()
    }
    for members in spelled.values():
        for member in filter(None, members):
            source.resolve(member)
    flags = () if available is None else _columns_by_alternative(source, "available", available, codes, names)
    return replace(
        layout, listed=names, codes=codes, attributes=tuple(spelled.items()), available_columns=flags
    )


def split_alternatives(alternatives: Iterable[Any] | Mapping[Any, Any]) -> tuple[tuple, tuple]:
    """The codes of a list of alternatives, or of a mapping from codes to names, and their names."""
    if isinstance(alternatives, str | set | frozenset) or not isinstance(alternatives, Iterable):
        raise DataError(f"alternatives must be a list, or map codes to names, but is {alternatives!r}.")
    codes = tuple(map(plain, alternatives))
    names = tuple(map(plain, alternatives.values())) if isinstance(alternatives, Mapping) else codes
    if not names:
        raise DataError("alternatives is empty; list the alternatives among which cases choose.")
    seen = set()
    for name in names:
        if not isinstance(name, str | int | float) or name != name:
            raise DataError(f"An alternative's label must be text or a number, but one is {name!r}.")
        if name in seen:
            raise DataError(f"Alternative {show(name)} is listed twice.")
        seen.add(name)
    return codes, names


def wide_table(source: Source, layout: Layout) -> Table:
    table = case_table(source, layout)
    by_name = dict(table.store.by_name)
    for name, members in layout.attributes:
        by_name[name] = Stacked(name, tuple(None if x is None else _member(source, x) for x in members))
    if table.store.find("alt") is not None or "alt" in by_name:
        return replace(table, store=replace(table.store, by_name=by_name))
    by_name["alt"] = label_column(table.alternatives)
    return replace(table, store=replace(table.store, by_name=by_name, alt="alt"))


def case_table(source: Source, layout: Layout) -> Table:
    """The table of a frame's cases over `layout.listed`, with every column case-level."""
    _check_filter(source, layout)
    rows, unsure = filter_rows(source, layout.where)
    named = {"case": layout.case, "choice": layout.choice}
    names = {role: name for role, name in named.items() if name is not None}
    fields = {role: source.keys(name).take(rows) for role, name in names.items()}
    fields |= read_roles(source, layout, rows)
    names |= layout.roles()
    flags = {
        name: read_availability(source, name, rows) for name in layout.available_columns if name is not None
    }

    def place(row: int) -> str:
        if "case" in fields and fields["case"].has_label(row):
            return f"case {show(fields['case'].label(row))}"
        position = row if rows is None else int(rows[row])
        if "case" in fields:
            return f"data row {position + 1}"
        return f"case {show(source.row_labels()[position : position + 1].tolist()[0])}"

    gaps = {names[role]: keys.missing() for role, keys in fields.items()}
    gaps |= {name: keys.missing() for name, keys in flags.items()} | {str(layout.where): unsure}
    incomplete, reason = incomplete_rows(gaps, layout.missing == "drop", place)
    notes: dict[Note, int] = {}
    if layout.where is not None:
        notes |= filter_notes(layout.where, 0 if rows is None else source.n_rows - len(rows))
    if incomplete is not None:
        kept = np.flatnonzero(~incomplete)
        notes["case", reason] = len(incomplete) - len(kept)
        rows = narrow(rows, kept)
        fields, flags = ({key: keys.take(kept) for key, keys in group.items()} for group in (fields, flags))

    if "case" in fields:
        cases = fields["case"].labels(fields["case"].array).rename(layout.case)
        if not all_distinct(fields["case"].array):
            raise DataError(
                f"There is a duplicate row for {place(int(cases.duplicated().argmax()))} in column "
                f"{layout.case!r}. Each row is a case; if the column names the person, "
                "pass it as panel= or cluster=."
            )
    else:
        cases = source.row_labels() if rows is None else source.row_labels().take(rows)
    available = None
    if flags:
        available = np.ones((len(cases), len(layout.listed)), bool)
        for j, name in enumerate(layout.available_columns):
            if name is not None:
                available[:, j] = as_available(name, flags[name].array, place)

    by_name: dict[str, Column] = {name: ByCase(Stored(source, name)) for name in source.names}
    store = Columns(
        by_name, source.loose, choice=None if layout.choice is None else source.resolve(layout.choice)
    )
    sets = MatrixSets(len(cases), len(layout.listed), unless_all(available))
    table = Table(layout.listed, cases, sets, store, rows, notes=notes)
    if "choice" in fields:
        table = replace(table, choices=_choices(table, fields["choice"], layout))
    return with_roles(table, names, {role: fields[role] for role in layout.roles()})


def _columns_by_alternative(
    source: Source, what: str, given: str | Mapping[Any, str], codes: Sequence[Any], names: Sequence[Any]
) -> tuple[str | None, ...]:
    """A column or None for each alternative, from a pattern or a mapping by name or by code."""
    if isinstance(given, str):
        if "{alt}" not in given:
            raise DataError(f"The pattern {given!r} for {what} must contain {{alt}}.")
        by_name, by_code = ([given.replace("{alt}", str(x)) for x in labels] for labels in (names, codes))
        n_by_name, n_by_code = (
            sum(source.find(x) is not None for x in found) for found in (by_name, by_code)
        )
        columns = by_name if n_by_name >= n_by_code else by_code
        for column in columns:
            if source.find(column) is None:
                raise DataError(
                    f"{no_such_column(column, source.names)} The pattern {given!r} needs a column for every "
                    f"alternative; to leave some out, give {what} as {{alternative: column}}."
                )
        return tuple(columns)
    if not isinstance(given, Mapping) or not all(isinstance(column, str) for column in given.values()):
        raise DataError(
            f"Give {what} as a pattern with {{alt}}, or as {{alternative: column}}, not {given!r}."
        )
    keys = list(given)
    positions = max(
        match_labels(keys, names), match_labels(keys, codes), key=lambda found: (found >= 0).sum()
    )
    if (positions < 0).any():
        key = keys[positions.argmin()]
        raise DataError(f"In {what}, {show(key)} is not an alternative. {suggest(key, names)}")
    by_position = dict(zip(positions.tolist(), given.values(), strict=True))
    if len(by_position) < len(keys):
        raise DataError(f"In {what}, an alternative is named twice among {listing(keys)}.")
    return tuple(by_position.get(j) for j in range(len(names)))


def _member(source: Source, name: str) -> Column:
    if source.find(name) is None:
        return Unusable(str(no_such_column(name, source.names)))
    return ByCase(Stored(source, name))


def _check_filter(source: Source, layout: Layout) -> None:
    by_alternative = {name for name, _ in layout.attributes}
    if layout.destinations is not None:
        by_alternative = {*layout.destinations.source.names, *layout.destinations.matrices}
    for name in () if layout.where is None else parse(layout.where).columns:
        if (name in by_alternative or name == "alt") and source.find(name) is None:
            raise DataError(
                f"where= filters whole cases here, but {name!r} differs by alternative. "
                "Use available=, or call where() on the data once it is built."
            )


def _choices(table: Table, column: Keys, layout: Layout) -> Choices:
    codes = layout.codes or layout.listed

    def position_of(found: np.ndarray) -> np.ndarray:
        labels = column.label_list(found)
        positions = match_labels(labels, codes)
        if (positions < 0).all():
            positions = match_labels(labels, layout.listed)
        if (positions < 0).any() and len(codes) == 2 and {_truth(code) for code in codes} == {0, 1}:
            return match_labels([_truth(label) for label in labels], [_truth(code) for code in codes])
        return positions

    chosen = recode(column.array, position_of)
    if chosen.min(initial=0) < 0:
        case = int(chosen.argmin())
        raise DataError(
            f"Case {table.case_name(case)} has {show(column.label(case))} in column {layout.choice!r}, "
            f"which is none of the alternatives {listing(codes)}.{in_all(count_of(chosen < 0))} List it, "
            "or leave such cases out with where=."
        )
    return Choices(chosen.astype(np.int32)[:, None])


def _truth(label: Any) -> Any:
    return TRUTH.get(label.strip().casefold(), label) if isinstance(label, str) else label
