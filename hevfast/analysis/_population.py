"""Warns when a scenario stands for other people than its base by accident, which would pass for a change."""

from __future__ import annotations

import warnings

import numpy as np

from hevfast._errors import HevfastWarning, listing
from hevfast.data._build import FACTORS_UNUSED
from hevfast.data._choice_data import ChoiceData
from hevfast.data._describe import has_choices
from hevfast.data._layout import Drop
from hevfast.data._shares import chosen_totals
from hevfast.data._table import Table


def warn_if_other_people(base: ChoiceData, scenario: ChoiceData, from_frame: bool) -> None:
    """`from_frame` says that the scenario came as a bare frame, so that nobody chose its roles and filter."""
    doubts = []
    if closed := _dropped_with_choosers(base, scenario):
        doubts.append(
            f"drop_alternatives() also took those who chose {listing(closed)} out of the scenario, so it does "
            "not show where they go. To close an alternative, make it unavailable in the frame and pass that, "
            "or drop it from data built without choice=."
        )
    if from_frame and (lost := _lost_weights(base, scenario)):
        doubts.append(
            f"The base is weighted by {' and '.join(lost)}, and the scenario's frame is not, so part of the "
            "change comes from the weights. Make the scenario from the base with assign(), or give both "
            "the same column of weights."
        )
    if from_frame and len(scenario) > len(base):
        doubts.append(
            f"The base and the scenario's frame have {len(base):,} and {len(scenario):,} cases, and no filter of "
            "the base applies to a frame. Filter the frame, or pass it as ChoiceData if that is meant."
        )
    for doubt in doubts:
        warnings.warn(doubt, HevfastWarning, stacklevel=4)


def _dropped_with_choosers(base: ChoiceData, scenario: ChoiceData) -> list[object]:
    dropped = {
        label for step in scenario._layout.steps if isinstance(step, Drop) for label in step.alternatives
    }
    dropped = dropped.intersection(base.alternatives).difference(scenario.alternatives)
    if not dropped or not base._first(has_choices) or not scenario._first(has_choices):
        return []
    totals = np.sum(list(base._parts.map(chosen_totals)), axis=0)
    return [label for label, n in zip(base.alternatives, totals, strict=True) if n and label in dropped]


def _lost_weights(base: ChoiceData, scenario: ChoiceData) -> list[str]:
    before, after = base._layout.roles(), scenario._layout.roles()
    lost = [f"column {before[role]!r}" for role in ("weights", "frequency") if role in before.keys() - after]
    if scenario._first(has_choices):
        return lost
    if base._layout.factors and not base._first(_factors_unused) and scenario._first(_factors_unused):
        lost.append("weight_to_shares(), which needs valid choices")
    if any(base._parts.map(_has_counts)):
        lost.append("its counts of choices")
    return lost


def _factors_unused(table: Table) -> bool:
    return ("", FACTORS_UNUSED) in table.notes


def _has_counts(table: Table) -> bool:
    counts = None if table.choices is None else table.choices.counts
    return counts is not None and bool((counts.sum(axis=1) != 1).any())
