"""Brings ChoiceData that was built apart from a fit through the fit's own changes, as a frame is brought.

A frame is raw by definition. ChoiceData may hold a change already, made in the frame behind it, so a change
is made only where it is surely lacking. Elsewhere the data stays as given, with a sentence for a warning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import DataError, listing, show
from hevfast.analysis._follow import column_key
from hevfast.analysis._predictor import find_column
from hevfast.data._build import replay
from hevfast.data._choice_data import ChoiceData
from hevfast.data._columns import common_levels
from hevfast.data._edit import disguise
from hevfast.data._layout import Add, Assign, Drop, Layout
from hevfast.data._table import Table
from hevfast.expressions import parse

Step = Assign | Drop | Add


def holds_changes(data: ChoiceData, fitted: Layout) -> bool:
    """Whether the data began with the fit's own changes, as all that is made from the fitted data did."""
    return data._layout.steps[: len(fitted.steps)] == fitted.steps


def prepared(
    data: ChoiceData, fitted: Layout, columns: Iterable[str], can_value: Callable[[ChoiceData], bool | None]
) -> tuple[ChoiceData, list[str]]:
    """The data with the changes that it surely lacks, and the doubts about the others.

    `columns` are those that the model reads. `can_value` says whether the model has parameters for each
    alternative of some data, or None if the user has added them, and so means those alternatives to stay.
    """
    own = list(data._layout.steps)
    lacking = {k: step for k, step in enumerate(fitted.steps) if not _take(own, step)}
    assigner = _Assigner(data, fitted, lacking, own)
    needed, doubts = _with_inputs(columns, fitted.steps), []
    closed = {label for step in own if isinstance(step, Drop) for label in step.alternatives}
    likes: dict[Any, Any] = {}
    for label, like in data._layout.copies.items():
        if label not in fitted.alternatives and label not in fitted.copies:
            likes[label] = likes.get(like, like)
    for position, step in lacking.items():
        if isinstance(step, Assign):
            verdict = assigner.lacks(data, position, step)
            if verdict:
                data = data._derive(_replay_on_copies, step, likes, steps=(*data._layout.steps, step))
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
                data = _without(data, back, can_value, doubts)
    return data, doubts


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


def _without(
    data: ChoiceData,
    back: list[Any],
    can_value: Callable[[ChoiceData], bool | None],
    doubts: list[str],
) -> ChoiceData:
    """A model that can value a dropped alternative may be meant to forecast its return."""
    copies = data._layout.copies
    valued = None if any(label in copies for label in back) else can_value(data)
    if valued:
        doubts.append(
            f"drop_alternatives() took {listing(back)} out of the fitted data. This ChoiceData has it, so it "
            "gets a share. If that is not meant, drop it here too, or pass the frame."
        )
    if valued is not False:
        return data
    step, kept = Drop(tuple(back)), tuple(label for label in data.alternatives if label not in back)
    return data._derive(replay, step, steps=(*data._layout.steps, step), alternatives=kept)


class _Assigner:
    """Judges the fit's assignments in order. `own` are the data's changes that the fit does not share."""

    def __init__(self, data: ChoiceData, fitted: Layout, lacking: dict[int, Step], own: list[Step]) -> None:
        self._fitted, self._lacking = fitted, lacking
        self._kin = fitted.lineage is not None and data._layout.lineage is fitted.lineage
        self._own = [step for step in own if isinstance(step, Assign)]
        self._before = {position: before for position, before, _ in fitted.probes}
        self._verdicts: dict[str, bool | None] = {}
        made = [step for step in data._layout.steps if isinstance(step, Assign)]
        self._read_by_others = set().union(*(_inputs(step) - {column_key(step.column)} for step in made))
        # A copy's attribute may be in the column's units before the change, or after it.
        added = (step for step in own if isinstance(step, Add))
        self._set_for_copies = {column_key(name) for step in added for name, _ in step.attributes}
        self._ready = {column_key(step.column) for step in self._own if _is_identity(step)}
        last = {step.column: k for k, step in enumerate(fitted.steps) if isinstance(step, Assign)}
        after = {position: after for position, _, after in fitted.probes}
        for position, step in lacking.items():
            if isinstance(step, Assign) and last[step.column] == position:
                exported = f"{step.column} = {step.expression}" in data._layout.held
                if exported or (position in after and data._probe(step.column) == after[position]):
                    self._ready.add(column_key(step.column))

    def lacks(self, data: ChoiceData, position: int, step: Assign) -> bool | None:
        """Whether the step should be made, or None if that cannot be told."""
        column = column_key(step.column)
        if column in self._ready or self._verdicts.get(column, True) is None:
            return False
        self._verdicts[column] = verdict = self._judge(data, position, step)
        return verdict

    def _judge(self, data: ChoiceData, position: int, step: Assign) -> bool | None:
        column = column_key(step.column)
        inputs_moved_on = any(
            isinstance(later, Assign)
            and column_key(later.column) in _inputs(step)
            and (k not in self._lacking or column_key(later.column) in self._ready)
            for k, later in enumerate(self._fitted.steps)
            if k > position
        )
        if data._first(find_column, step.column) is None:
            return not inputs_moved_on
        own = [one for one in self._own if column_key(one.column) == column]
        if column not in _inputs(step) and (inputs_moved_on or any(map(_defines, own))):
            return False
        untouched = not (own or inputs_moved_on or column in self._read_by_others | self._set_for_copies)
        if untouched and (
            self._verdicts.get(column)
            or self._kin
            or (position in self._before and data._probe(step.column) == self._before[position])
        ):
            return True
        return None if any(data._parts.map(_would_change, step)) else False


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


def _take(steps: list[Step], wanted: Step) -> bool:
    """Remove the first step that does the same, if there is one."""
    for position, step in enumerate(steps):
        if _meaning(step) == _meaning(wanted):
            del steps[position]
            return True
    return False


def _meaning(step: Step) -> tuple[Any, ...]:
    if not isinstance(step, Assign):
        return step
    return step.column, parse(step.expression).text, step.alternatives and frozenset(step.alternatives)


def _with_inputs(columns: Iterable[str], steps: Sequence[Step]) -> set[str]:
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
