"""Warns when data stands for other people than the fit's or the base's by accident."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hevfast._errors import listing
from hevfast.data._build import FACTORS_UNUSED
from hevfast.data._choice_data import ChoiceData
from hevfast.data._counts import has_counts
from hevfast.data._describe import has_choices
from hevfast.data._layout import Drop, Layout
from hevfast.data._shares import chosen_totals
from hevfast.data._table import Table

_AMOUNTS = ("weights", "frequency")
_UNWEIGHTED = "If each case should count alike, build ChoiceData with a column of ones in their place."


def lost_since_fit(fitted: Layout, counted: bool, data: ChoiceData) -> list[str]:
    """The doubt about sums over data that lacks the fit's weights. `counted` says that its choices were counts."""
    lost = _lost_weights(fitted, bool(fitted.factors), lambda: counted, data)
    if not lost:
        return []
    return [
        f"The fit is weighted by {' and '.join(lost)}, and this data is not, so its shares, means and totals "
        f"stand for other people. Give it the same weights. {_UNWEIGHTED}"
    ]


def lost_in_scenario(base: ChoiceData, scenario: ChoiceData) -> list[str]:
    lost = _lost_weights(base._layout, _has_factors(base), lambda: any(base._parts.map(has_counts)), scenario)
    if not lost:
        return []
    return [
        f"The base is weighted by {' and '.join(lost)}, and the scenario is not, so part of the "
        "change comes from the weights. Make the scenario from the base with assign(), or give both "
        "the same column of weights."
    ]


def other_cases(base: ChoiceData, scenario: ChoiceData, from_frame: bool) -> list[str]:
    """`from_frame` says that the scenario came as a bare frame, so that nobody chose its filter."""
    doubts = []
    if closed := _dropped_with_choosers(base, scenario):
        doubts.append(
            f"drop_alternatives() also took those who chose {listing(closed)} out of the scenario, so it does "
            "not show where they go. To close an alternative, make it unavailable in the frame and pass that, "
            "or drop it from data built without choice=."
        )
    if from_frame and len(scenario) > len(base):
        doubts.append(
            f"The base and the scenario's frame have {len(base):,} and {len(scenario):,} cases, and no filter of "
            "the base applies to a frame. Filter the frame, or pass it as ChoiceData if that is meant."
        )
    return doubts


def _dropped_with_choosers(base: ChoiceData, scenario: ChoiceData) -> list[Any]:
    dropped = {
        label for step in scenario._layout.steps if isinstance(step, Drop) for label in step.alternatives
    }
    dropped = dropped.intersection(base.alternatives).difference(scenario.alternatives)
    if not dropped or not base._first(has_choices) or not scenario._first(has_choices):
        return []
    totals = np.sum(list(base._parts.map(chosen_totals)), axis=0)
    return [label for label, n in zip(base.alternatives, totals, strict=True) if n and label in dropped]


def _lost_weights(before: Layout, factors: bool, counted: Callable[[], bool], data: ChoiceData) -> list[str]:
    had, has = (
        {role: name for role in _AMOUNTS if (name := getattr(x, role))} for x in (before, data._layout)
    )
    if has.keys() - had.keys():  # Whoever gave the data another kind of weight has thought about it.
        return []
    lost = [f"column {name!r}" for role, name in had.items() if role not in has]
    if factors and not _has_factors(data) and has.get("weights") in (None, before.weights):
        chose = data._first(has_choices)
        lost.append("weight_to_shares()" if chose else "weight_to_shares(), which needs valid choices")
    if not data._first(has_choices) and counted():
        lost.append("its counts of choices")
    return lost


def _has_factors(data: ChoiceData) -> bool:
    return bool(data._layout.factors) and not data._first(_factors_unused)


def _factors_unused(table: Table) -> bool:
    return ("", FACTORS_UNUSED) in table.notes
