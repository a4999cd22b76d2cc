"""Tables made from tables: filters, new columns, new weights, and alternatives that come or go.

The weights bring a choice-based sample to known population shares (Manski and Lerman 1977).
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import DataError, listing, show, suggest
from hevfast.data._columns import Column, Columns, Patched, Renumbered, Unusable, label_column, numbers_of
from hevfast.data._keys import Keys, count_of, plain
from hevfast.data._layout import Layout
from hevfast.data._sampling import with_full_sets
from hevfast.data._screen import DROP_HINT, as_truth, filter_notes, lost_choice_error, lost_choice_notes
from hevfast.data._table import Table
from hevfast.expressions import Labels, parse

# Published shares are rounded, so their sum may miss 1 by this much.
_SHARE_ROUNDING = 0.011


def where(table: Table, text: str, drop_unknown: bool) -> Table:
    table = restrict(table, text, drop_unknown, drop_empty=True)
    kept = None if table.choices is None else table.sets.contain(table.choices.chosen)
    if kept is None or kept.all():
        return table
    orphans = np.asarray(~kept.any(axis=1))
    if orphans.any() and not drop_unknown:
        raise lost_choice_error(text, f"case {table.case_name(int(orphans.argmax()))}", count_of(orphans))
    return _keep_choices(table, kept, *lost_choice_notes(text))


def restrict(
    table: Table, text: str, drop_unknown: bool, *, drop_empty: bool = False, only: np.ndarray | None = None
) -> Table:
    """The cells for which a condition holds, or that belong to other alternatives than `only`.

    Cases for which it is unknown are an error, unless `drop_unknown`. Choices are not looked at.
    With `drop_empty` the condition is a filter, which removes cases too, and is noted.
    """
    by_case = drop_empty and is_case_level(table, text)
    whole = with_full_sets(table)
    masks, unsure = _passing(table if by_case else whole, text, by_case, only)
    count = count_of(unsure)
    if count and not drop_unknown:
        raise DataError(
            f"{text!r} is missing for {count:,} of the cases, first for case "
            f"{table.case_name(int(unsure.argmax()))}. Fill in its columns, {DROP_HINT}."
        )
    n_rows = 0
    if by_case and masks:
        keep = np.concatenate(masks)[:, 0] & ~unsure
    else:
        sets = whole.sets.restrict(masks)
        keep = ~unsure & (sets.sizes > 0 if drop_empty else True)
        n_rows = int(whole.sets.sizes[keep].sum()) - int(sets.sizes[keep].sum()) if drop_empty else 0
        if whole is table:
            table = replace(table, sets=sets)
        else:
            drawn = table.sets.restrict(_passing(table, text, False, only)[0])
            table = replace(table, sets=drawn, full_sets=sets)
    if drop_empty:
        table = table.with_notes(filter_notes(text, count_of(~keep) - count, n_rows))
    return _keep_cases(table, keep).noting("case", f"dropped for missing values in {text!r}", count)


def is_case_level(table: Table, text: str) -> bool:
    """Whether an expression reads only columns that are known to be case-level."""
    cells = table.grid(slice(0, 1)).cells
    return numbers_of(table.store.compute(parse(text)).at(cells)).shape[1] == 1


def offered(table: Table) -> np.ndarray:
    return table.sets.offered()


def known_alternatives(labels: Any, alternatives: Sequence[Any]) -> tuple[Any, ...]:
    """One label or several, each of which must be an alternative, as the data spells them."""
    several = isinstance(labels, Iterable) and not isinstance(labels, str)
    own = {label: label for label in alternatives}
    found: dict[Any, None] = {}
    for label in map(plain, labels if several else [labels]):
        if not isinstance(label, Hashable) or label not in own:
            raise DataError(f"The data has no alternative {show(label)}. {suggest(label, alternatives)}")
        found[own[label]] = None
    return tuple(found)


def select_alternatives(table: Table, alternatives: Sequence[Any]) -> Table:
    """A table over just these alternatives. One that it lacks is never available."""
    position = {label: j for j, label in enumerate(table.alternatives)}
    return table.with_alternatives(
        alternatives, np.array([position.get(x, -1) for x in alternatives], np.intp)
    )


def drop_alternatives(table: Table, labels: Sequence[Any]) -> Table:
    dropped, names = _alternative_mask(table, labels), listing(labels)
    if table.choices is not None:
        kept = ~dropped[table.choices.chosen]
        table = _keep_choices(table, kept, f"dropped for choosing {names}", f"lost choices of {names}")
    table = select_alternatives(table, [table.alternatives[j] for j in np.flatnonzero(~dropped)])
    stays = table.sets.sizes > 0
    return _keep_cases(table, stays).noting("case", f"dropped for having only {names}", count_of(~stays))


def add_alternative(
    table: Table,
    label: Any,
    like: Any,
    attributes: Mapping[str, str],
    available: str | None,
    lenient: bool = False,
) -> Table:
    earlier = np.append(np.arange(len(table.alternatives)), table.alternatives.index(like))
    table = table.with_alternatives((*table.alternatives, label), earlier)
    is_new = _alternative_mask(table, [label])
    copied = store = table.store
    for name, text in attributes.items():
        store = store.with_column(name, _patch(copied, name, _compute(copied, name, text, lenient), is_new))
    if store.choice is not None and store.alt is not None and table.varies_within_case(store.choice):
        store = store.with_column(
            store.choice, _patch(copied, store.choice, copied.compute(parse(0)), is_new)
        )
    table = replace(table, store=store)
    if not lenient:
        for name in attributes:
            copied[name]  # An unknown name is a slip: it would leave the copied value in force.
            table.is_text(name)
    return table if available is None else restrict(table, available, False, only=is_new)


def disguise(table: Table, labels: Mapping[Any, Any]) -> Table:
    """A table whose column of alternatives shows these under other labels, for terms such as `alt == "train"`."""
    if table.store.alt is None or not labels:
        return table
    shown = [labels.get(label, label) for label in table.alternatives]
    position = {label: k for k, label in enumerate(dict.fromkeys(shown))}
    column = Renumbered(label_column(list(position)), np.array([position[label] for label in shown]))
    return replace(table, store=table.store.with_column(table.store.alt, column))


def check_assignable(table: Table, layout: Layout, names: Iterable[str]) -> None:
    """Refuse to change a column where the change would not reach what was made from it."""
    store = table.store
    fixed = {store.find(name): role for name, role in layout.fixed_columns().items()} | {store.alt: "alt"}
    attributes = dict(layout.attributes)
    members = {store.find(name): whole for whole, names in attributes.items() for name in names if name}
    for name in names:
        if not isinstance(name, str) or not name:
            raise DataError(f"A column's name must be a string, but is {name!r}.")
        found = store.find(name) or name
        if found in fixed:
            raise DataError(
                f"Column {name!r} was read as {fixed[found]}= when the data was built, so changing it "
                "would have no effect. Change it in the frame, use another name, or narrow the choice "
                "sets with where()."
            )
        if found in members and found not in attributes:
            raise DataError(
                f"Column {name!r} is part of the attribute {members[found]!r}, which would not follow it. "
                f"Change {members[found]!r} with alt=, or use another name."
            )


def assign(table: Table, name: str, text: str, labels: Sequence[Any] | None, lenient: bool = False) -> Table:
    marks = None if labels is None else _alternative_mask(table, labels)
    column = _patch(table.store, name, _compute(table.store, name, text, lenient), marks)
    table = replace(table, store=table.store.with_column(name, column))
    if not lenient:
        table.is_text(name)  # A fault in the expression shows now, and not in some later fit.
    return table


def case_checksums(table: Table, name: str, count: int) -> list[int]:
    """For each of the first cases, a checksum of its label and of its values in a column."""
    cases = slice(0, min(count, table.n_cases))
    grid = with_full_sets(table).grid(cases, compact=True)
    value = grid.values(name)
    if isinstance(value, Labels):
        value = np.array([*(zlib.crc32(repr(level).encode()) for level in value.levels), 0])[value.codes]
    # Single precision forgives a round trip through text.
    with np.errstate(over="ignore"):
        numbers = np.nan_to_num(grid.full(value).astype("<f4"), nan=-np.pi)
    rows = zip(table.cases[cases].tolist(), numbers, grid.mask(), strict=True)
    return [zlib.crc32(row[mask].tobytes(), zlib.crc32(repr(label).encode())) for label, row, mask in rows]


def chosen_totals(table: Table, weighted: bool = True) -> np.ndarray:
    """How often each alternative was chosen, with frequencies and, if `weighted`, with weights."""
    if table.choices is None:
        raise DataError("This needs the observed choices, but the data was built without choice=.")
    amounts = table.choices.tally()
    if weighted and table.choices.weights is not None:
        amounts = amounts * table.choices.weights
    if table.frequency is not None:
        amounts = amounts * table.frequency[:, None]
    return np.bincount(table.choices.chosen.ravel(), amounts.ravel(), len(table.alternatives))


def share_factors(
    shares: Mapping[Any, float], alternatives: Sequence[Any], totals: np.ndarray
) -> dict[Any, float]:
    """Each alternative's population share over its sample share."""
    if not hasattr(shares, "items"):
        raise DataError(f"Give the shares as {{alternative: population share}}, not {shares!r}.")
    target = {}
    for label, share in shares.items():
        if not isinstance(share, int | float | np.number) or not 0 <= share <= 1:
            raise DataError(
                f"The population share of {show(label)} must be from 0 to 1, but is {show(share)}."
            )
        target[known_alternatives([label], alternatives)[0]] = float(share)
    sample = dict(zip(alternatives, totals.tolist(), strict=True))
    if lacking := [label for label in alternatives if sample[label] > 0 and label not in target]:
        raise DataError(
            f"Every chosen alternative needs a population share; give one for {listing(lacking)}."
        )
    if unchosen := [label for label, share in target.items() if share > 0 and not sample[label] > 0]:
        raise DataError(
            f"No case chose {listing(unchosen)}, so no weights can give it a share. "
            "Use drop_alternatives(), and give shares among the rest."
        )
    total = math.fsum(target.values())
    if abs(total - 1) > _SHARE_ROUNDING:
        raise DataError(f"The population shares must add up to 1, but add up to {total:.6g}.")
    scale = totals.sum() / total
    return {label: float(target[label] * scale / n) if n > 0 else 0.0 for label, n in sample.items()}


def apply_factors(table: Table, factors: Mapping[Any, float]) -> Table:
    """Multiply each choice's weight by its alternative's factor."""
    assert table.choices is not None
    weights = np.array([factors.get(label, 0.0) for label in table.alternatives])[table.choices.chosen]
    if table.choices.weights is not None:
        weights *= table.choices.weights
    choices = replace(table.choices, weights=weights)
    return replace(table, choices=choices, weights=choices.case_weights())


def _passing(
    table: Table, text: str, by_case: bool, only: np.ndarray | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """For each block, the cells or the cases that a condition does not rule out; and where it is unknown."""
    condition = table.store.compute(parse(text))
    masks, unsure = [], np.zeros(table.n_cases, bool)
    for grid in table.scan():
        truth = as_truth(text, condition.at(grid.cells))
        if only is not None:
            truth = np.where(only[grid.alternatives()], truth, 1)
        asked = np.ones((grid.shape[0], 1), bool) if by_case else grid.mask()
        masks.append(asked & (truth != 0))
        if (gaps := Keys(truth).missing()) is not None:
            unsure[grid.span] = (asked & gaps).any(axis=1)
    return masks, unsure


def _keep_cases(table: Table, keep: np.ndarray) -> Table:
    return table if keep.all() else table.take(np.flatnonzero(keep))


def _keep_choices(table: Table, slots: np.ndarray, gone: str, reduced: str) -> Table:
    """Only the marked choices, and the cases that have one. The notes say what went."""
    assert table.choices is not None
    made = table.choices.tally() > 0
    stays = (slots & made).any(axis=1)
    n_reduced = count_of(stays & (made & ~slots).any(axis=1))
    table = _keep_cases(table, stays).noting("case", gone, count_of(~stays))
    if n_reduced and table.choices is not None:
        choices = table.choices.keep((slots & made)[stays])
        table = replace(table, choices=choices, weights=choices.case_weights()).noting(
            "case", reduced, n_reduced
        )
    return table


def _alternative_mask(table: Table, labels: Iterable[Any]) -> np.ndarray:
    wanted = set(labels)
    return np.array([label in wanted for label in table.alternatives], bool)


def _compute(store: Columns, name: str, text: str, lenient: bool) -> Column:
    """A computed column. If `lenient` and an input is absent, the frame's own column of that name, if any."""
    try:
        return store.compute(parse(text))
    except DataError as error:
        if not lenient:
            raise
        return (
            store[name] if store.find(name) else Unusable(f"Column {name!r} is made from {text!r}. {error}")
        )


def _patch(store: Columns, name: str, new: Column, marks: np.ndarray | None) -> Column:
    return new if marks is None else Patched(name, marks, new, store[name] if store.find(name) else None)
