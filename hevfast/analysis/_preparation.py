"""Brings ChoiceData that was built apart from a fit through the fit's own changes, as a frame is brought.

A frame is raw by definition. ChoiceData may hold a change already, made in the frame behind it, so a change
is made only where it is surely lacking. Elsewhere the data stays as given, with a sentence for a warning. So does
data that stands for other people than the fit's, or the base's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import DataError, listing, show
from hevfast.analysis._follow import column_key
from hevfast.analysis._predictor import find_column
from hevfast.data._build import FACTORS_UNUSED, replay
from hevfast.data._choice_data import Sample
from hevfast.data._columns import common_levels
from hevfast.data._describe import has_choices
from hevfast.data._edit import chosen_totals, disguise
from hevfast.data._layout import Add, Assign, Drop, Layout
from hevfast.data._meaning import has_counts
from hevfast.data._table import Table
from hevfast.expressions import parse

_Step = Assign | Drop | Add

_WEIGHT_ROLES = ("weights", "frequency")
_UNWEIGHTED = "If each case should count alike, build ChoiceData with a column of ones in their place."


def holds_changes(data: Sample, fitted: Layout) -> bool:
    """Whether the data began with the fit's own changes, as all that is made from the fitted data did."""
    return data.layout.steps[: len(fitted.steps)] == fitted.steps


def prepared(
    data: Sample, fitted: Layout, columns: Iterable[str], can_value: Callable[[Sample], bool | None]
) -> tuple[Sample, list[str]]:
    """The data with the changes that it surely lacks, and the doubts about the others.

    `columns` are those that the model reads. `can_value` says whether the model has parameters for each
    alternative of some data, or None if the user has added them, and so means those alternatives to stay.
    """
    own = list(data.layout.steps)
    lacking = {k: step for k, step in enumerate(fitted.steps) if not _remove_equivalent(own, step)}
    judge = _AssignmentJudge(data, fitted, lacking, own)
    needed, doubts = _with_inputs(columns, fitted.steps), []
    closed = {label for step in own if isinstance(step, Drop) for label in step.alternatives}
    likes: dict[Any, Any] = {}
    for label, like in data.layout.copies.items():
        if label not in fitted.alternatives and label not in fitted.copies:
            likes[label] = likes.get(like, like)
    for position, step in lacking.items():
        if isinstance(step, Assign):
            verdict = judge.lacks(data, position, step)
            if verdict:
                data = data.derive(_replay_on_copies, step, likes, steps=(*data.layout.steps, step))
            elif verdict is None and column_key(step.column) in needed:
                doubts.append(_column_doubt(step))
        elif isinstance(step, Add):
            if step.label in fitted.alternatives and step.label not in (*data.alternatives, *closed):
                doubts.append(
                    f"The fitted data got {show(step.label)} from add_alternative(). This ChoiceData lacks it, "
                    "and is used as it is. Add it in the same way, or pass the frame."
                )
        else:
            back = [x for x in step.alternatives if x in data.alternatives and x not in fitted.alternatives]
            if 0 < len(back) < len(data.alternatives):
                data = _drop_again(data, back, can_value, doubts)
    return data, doubts


def lost_since_fit(fitted: Layout, counted: bool, data: Sample) -> list[str]:
    """The doubt about sums over data that lacks the fit's weights. `counted` says that its choices were counts."""
    lost = _lost_weights(fitted, bool(fitted.factors), lambda: counted, data)
    if not lost:
        return []
    return [
        f"The fit is weighted by {' and '.join(lost)}, and this data is not, so its shares, means and totals "
        f"stand for other people. Give it the same weights. {_UNWEIGHTED}"
    ]


def lost_in_scenario(base: Sample, scenario: Sample) -> list[str]:
    lost = _lost_weights(base.layout, _has_factors(base), lambda: any(base.parts.map(has_counts)), scenario)
    if not lost:
        return []
    return [
        f"The base is weighted by {' and '.join(lost)}, and the scenario is not, so part of the "
        "change comes from the weights. Make the scenario from the base with assign(), or give both "
        "the same column of weights."
    ]


def other_cases(base: Sample, scenario: Sample, from_frame: bool) -> list[str]:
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


class _AssignmentJudge:
    """Judges the fit's assignments in order. `own` are the data's changes that the fit does not share."""

    def __init__(self, data: Sample, fitted: Layout, lacking: dict[int, _Step], own: list[_Step]) -> None:
        self._fitted, self._lacking = fitted, lacking
        self._same_source = fitted.lineage is not None and data.layout.lineage is fitted.lineage
        self._own = [step for step in own if isinstance(step, Assign)]
        self._before = {position: before for position, before, _ in fitted.probes}
        self._verdicts: dict[str, bool | None] = {}
        made = [step for step in data.layout.steps if isinstance(step, Assign)]
        self._read_by_others = set().union(*(_inputs(step) - {column_key(step.column)} for step in made))
        # A copy's attribute may be in the column's units before the change, or after it.
        added = (step for step in own if isinstance(step, Add))
        self._set_for_copies = {column_key(name) for step in added for name, _ in step.attributes}
        self._ready = {column_key(step.column) for step in self._own if _is_identity(step)}
        last = {step.column: k for k, step in enumerate(fitted.steps) if isinstance(step, Assign)}
        after = {position: after for position, _, after in fitted.probes}
        for position, step in lacking.items():
            if isinstance(step, Assign) and last[step.column] == position:
                exported = f"{step.column} = {step.expression}" in data.layout.held
                if exported or (position in after and data.probe(step.column) == after[position]):
                    self._ready.add(column_key(step.column))

    def lacks(self, data: Sample, position: int, step: Assign) -> bool | None:
        """Whether the step should be made, or None if that cannot be told."""
        column = column_key(step.column)
        if column in self._ready or self._verdicts.get(column, True) is None:
            return False
        self._verdicts[column] = verdict = self._judge(data, position, step)
        return verdict

    def _judge(self, data: Sample, position: int, step: Assign) -> bool | None:
        column = column_key(step.column)
        inputs_moved_on = any(
            isinstance(later, Assign)
            and column_key(later.column) in _inputs(step)
            and (k not in self._lacking or column_key(later.column) in self._ready)
            for k, later in enumerate(self._fitted.steps)
            if k > position
        )
        if data.first(find_column, step.column) is None:
            return not inputs_moved_on
        own = [one for one in self._own if column_key(one.column) == column]
        if column not in _inputs(step) and (inputs_moved_on or any(map(_defines, own))):
            return False
        untouched = not (own or inputs_moved_on or column in self._read_by_others | self._set_for_copies)
        if untouched and (
            self._verdicts.get(column)
            or self._same_source
            or (position in self._before and data.probe(step.column) == self._before[position])
        ):
            return True
        return None if any(data.parts.map(_would_change, step)) else False


def _replay_on_copies(table: Table, step: Assign, likes: Mapping[Any, Any]) -> Table:
    """An alternative that the fit has not met is assigned to as the one that it is like."""
    if step.alternatives is not None:
        copies = [label for label, like in likes.items() if like in step.alternatives]
        step = step._replace(alternatives=(*step.alternatives, *copies))
    alt = table.store.alt
    if alt is None or not likes:
        return replay(table, step)
    done = replay(disguise(table, likes), step)
    return replace(done, store=done.store.with_column(alt, table.store[alt]))


def _drop_again(
    data: Sample,
    back: list[Any],
    can_value: Callable[[Sample], bool | None],
    doubts: list[str],
) -> Sample:
    """A model that can value a dropped alternative may be meant to forecast its return."""
    copies = data.layout.copies
    valued = None if any(label in copies for label in back) else can_value(data)
    if valued:
        doubts.append(
            f"drop_alternatives() took {listing(back)} out of the fitted data. This ChoiceData has it, so it "
            "gets a share. If that is not meant, drop it here too, or pass the frame."
        )
    if valued is not False:
        return data
    step, kept = Drop(tuple(back)), tuple(label for label in data.alternatives if label not in back)
    return data.derive(replay, step, steps=(*data.layout.steps, step), alternatives=kept)


def _column_doubt(step: Assign) -> str:
    name = step.column if step.column.isidentifier() else f"`{step.column}`"
    alt = "" if step.alternatives is None else f", alt={list(step.alternatives)!r}"
    return (
        f"The fitted data had assign({step.column!r}, {step.expression!r}{alt}). This ChoiceData has not, and "
        f"its column {step.column!r} is used as it is. Make the same change, or pass the frame, for which it is "
        f"repeated. If the column holds the change already, say so with assign({step.column!r}, {name!r})."
    )


def _would_change(table: Table, step: Assign) -> bool:
    try:
        columns = table.store[step.column], replay(table, step).store[step.column]
        for grid in table.scan():
            (old, new), _ = common_levels(step.column, [column.at(grid.cells) for column in columns])
            if (grid.mask() & ~np.isclose(old, new, rtol=1e-9, atol=0, equal_nan=True)).any():
                return True
    except DataError:
        return True
    return False


def _remove_equivalent(steps: list[_Step], wanted: _Step) -> bool:
    """Remove the first step that does the same, if there is one."""
    for position, step in enumerate(steps):
        if _meaning(step) == _meaning(wanted):
            del steps[position]
            return True
    return False


def _meaning(step: _Step) -> tuple[Any, ...]:
    if not isinstance(step, Assign):
        return step
    return step.column, parse(step.expression).text, step.alternatives and frozenset(step.alternatives)


def _with_inputs(columns: Iterable[str], steps: Sequence[_Step]) -> set[str]:
    """The columns, and those that they were made from."""
    needed = set(map(column_key, columns))
    for step in reversed(steps):
        if isinstance(step, Assign) and column_key(step.column) in needed:
            needed |= _inputs(step)
    return needed


def _inputs(step: Assign) -> set[str]:
    return set(map(column_key, parse(step.expression).columns))


def _defines(step: Assign) -> bool:
    """Whether the column's earlier values play no part."""
    return step.alternatives is None and column_key(step.column) not in _inputs(step)


def _is_identity(step: Assign) -> bool:
    return column_key(parse(step.expression).column or "") == column_key(step.column)


def _lost_weights(before: Layout, factors: bool, counted: Callable[[], bool], data: Sample) -> list[str]:
    had, has = (
        {role: name for role in _WEIGHT_ROLES if (name := getattr(x, role))} for x in (before, data.layout)
    )
    if has.keys() - had.keys():  # Whoever gave the data another kind of weight has thought about it.
        return []
    lost = [f"column {name!r}" for role, name in had.items() if role not in has]
    if factors and not _has_factors(data) and has.get("weights") in (None, before.weights):
        chose = data.first(has_choices)
        lost.append("weight_to_shares()" if chose else "weight_to_shares(), which needs valid choices")
    if not data.first(has_choices) and counted():
        lost.append("its counts of choices")
    return lost


def _has_factors(data: Sample) -> bool:
    return bool(data.layout.factors) and not data.first(_factors_unused)


def _factors_unused(table: Table) -> bool:
    return ("", FACTORS_UNUSED) in table.notes


def _dropped_with_choosers(base: Sample, scenario: Sample) -> list[Any]:
    dropped = {
        label for step in scenario.layout.steps if isinstance(step, Drop) for label in step.alternatives
    }
    dropped = dropped.intersection(base.alternatives).difference(scenario.alternatives)
    if not dropped or not base.first(has_choices) or not scenario.first(has_choices):
        return []
    totals = np.sum(list(base.parts.map(chosen_totals)), axis=0)
    return [label for label, n in zip(base.alternatives, totals, strict=True) if n and label in dropped]
