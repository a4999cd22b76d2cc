"""From a frame and its layout to a checked table, for fitting or for prediction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hevfast._errors import DataError, listing
from hevfast.data import _edit
from hevfast.data._destinations import destination_table
from hevfast.data._layout import ROLES, Add, Assign, Drop, Layout
from hevfast.data._long import long_table
from hevfast.data._sampling import sample_alternatives
from hevfast.data._source import Source
from hevfast.data._table import Table, check_chosen_available, check_something_available
from hevfast.data._wide import wide_table

FACTORS_UNUSED = "The weights to population shares are not applied, as they need the choices"
_BUILDERS = {"long": long_table, "wide": wide_table, "tables": destination_table}


def build_table(source: Source, layout: Layout) -> Table:
    """A table of whole cases. Its alternatives begin with `layout.listed`, whether or not they occur."""
    table = _BUILDERS[layout.kind](source, layout)
    check_chosen_available(table)
    if table.choices is None:
        check_something_available(table)
    if layout.sample is not None:
        table = sample_alternatives(table, layout.sample, layout.importance, layout.seed)
    return table


def prediction_layout(source: Source, fitted: Layout) -> Layout:
    """The fitted layout without its filter and sampling, nor the optional columns that a frame lacks."""
    optional = ("choice", *ROLES) if fitted.kind == "long" else ("case", "choice", *ROLES)
    absent: dict = {role: None for role in optional if not _has(source, getattr(fitted, role))}
    if fitted.destinations is not None:
        absent["destinations"] = fitted.destinations.for_others(fitted.case, "case" not in absent)
    return replace(fitted, where=None, sample=None, importance=None, **absent)


def prediction_table(source: Source, layout: Layout) -> Table:
    """A table in which every case of the frame can be predicted, after the layout's steps."""
    table = _with_readable_choices(source, layout)
    if layout.factors and table.choices is not None:
        table = _edit.apply_factors(table, dict(layout.factors))
    elif layout.factors:
        table = table.noting("", FACTORS_UNUSED)
    try:
        check_chosen_available(table)
    except DataError as error:
        table = _without_choices(table, str(error))
    for step in layout.steps:
        table = replay(table, step)
    known = set(layout.alternatives)
    unknown = [label for label in table.alternatives if label not in known]
    if layout.kind == "long":
        offered = dict(zip(table.alternatives, table.sets.offered(), strict=True)) if unknown else {}
        unknown = [label for label in unknown if offered[label]]
    table = _edit.select_alternatives(table, [*layout.alternatives, *unknown])
    check_something_available(table)
    return table


def replay(table: Table, step: Assign | Drop | Add) -> Table:
    """A change that the fitted data had, made so that every case can still be predicted."""
    if isinstance(step, Assign):
        return _edit.assign(table, *step, lenient=True)
    if isinstance(step, Drop):
        kept = np.array([label not in step.alternatives for label in table.alternatives])
        if table.choices is not None and not kept[table.choices.chosen].all():
            table = _without_choices(
                table, f"Some cases chose {listing(step.alternatives)}, which the fit left out"
            )
        return _edit.select_alternatives(table, [table.alternatives[j] for j in np.flatnonzero(kept)])
    if step.label in table.alternatives or step.like not in table.alternatives:
        return table
    return _edit.add_alternative(
        table, step.label, step.like, dict(step.attributes), step.available, lenient=True
    )


def _has(source: Source, name: str | None) -> bool:
    return name is not None and source.find(name) is not None


def _with_readable_choices(source: Source, layout: Layout) -> Table:
    build = _BUILDERS[layout.kind]
    if layout.choice is None:
        return build(source, layout)
    try:
        table = build(source, layout)
    except DataError as error:
        return _without_choices(build(source, replace(layout, choice=None)), str(error))
    if layout.missing == "drop" and table.notes:
        # A case must not go unpredicted merely because its choice is unknown.
        whole = build(source, replace(layout, choice=None))
        if whole.n_cases > table.n_cases:
            return _without_choices(whole, f"Some are missing from column {layout.choice!r}")
    return table


def _without_choices(table: Table, reason: str) -> Table:
    return replace(table, choices=None).noting("", f"The choices are not used. {reason.split('. ')[0]}")
