"""What the data holds, in words and by alternative, from results that can be merged across tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, listing
from hevfast.data._columns import numbers_of
from hevfast.data._keys import label_index
from hevfast.data._layout import Layout
from hevfast.data._shares import chosen_totals
from hevfast.data._table import DOUBT, Note, Table


@dataclass(frozen=True)
class Moments:
    """By alternative: the number of values, their weight, their mean, and squares about that mean."""

    count: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    def __add__(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        share, gap = _ratio(other.weight, weight, 0.0), other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.weight * share
        return Moments(self.count + other.count, weight, self.mean + gap * share, squares)


@dataclass(frozen=True)
class Description:
    """`totals` has rows for availability and, given choices, for plain and weighted choices."""

    totals: np.ndarray
    moments: dict[str, Moments]

    def __add__(self, other: Description) -> Description:
        moments = {name: mine + other.moments[name] for name, mine in self.moments.items()}
        return Description(self.totals + other.totals, moments)


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)


def has_choices(table: Table) -> bool:
    return table.choices is not None


def note_sentences(parts: Iterable[Mapping[Note, int]]) -> tuple[str, ...]:
    counts: Counter = Counter()
    for notes in parts:
        counts.update(notes)
    return tuple(
        f"{_counted(count, noun)} {rest}." if noun else f"{rest.rstrip('.')}."
        for (noun, rest), count in counts.items()
        if noun != DOUBT and count
    )


def doubt_sentences(parts: Iterable[Mapping[Note, int]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(rest for notes in parts for noun, rest in notes if noun == DOUBT))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def overview(layout: Layout, n_cases: int, columns: Sequence[str], chose: bool, notes: Sequence[str]) -> str:
    traits = [f"{role}={name!r}" for role, name in layout.roles().items()]
    traits += ["weighted to population shares"] * bool(layout.factors)
    traits += [f"up to {layout.sample} alternatives sampled"] * layout.sampled
    traits += ["no choices"] * (not chose)
    lines = [
        f"ChoiceData: {_counted(n_cases, 'case')}, {_counted(len(layout.alternatives), 'alternative')}",
        f"alternatives: {listing(layout.alternatives)}",
        f"columns: {listing(columns, 12)}",
        ", ".join(traits),
        *notes,
    ]
    return "\n  ".join(filter(None, lines))


def numeric_columns(table: Table, layout: Layout) -> list[str]:
    """The readable columns of numbers, without ids, choices, roles and the members of attributes."""
    members = {member for _, columns in layout.attributes for member in columns if member is not None}
    skip = {*layout.fixed_columns(), *members} - {name for name, _ in layout.attributes}
    skipped = {table.store.alt, *map(table.store.find, skip)}
    names = []
    for name in table.columns:
        try:
            if name not in skipped and not table.is_text(name):
                names.append(name)
        except DataError:
            continue
    return names


def describe_table(table: Table, names: Sequence[str]) -> Description:
    for name in names:
        if table.is_text(name):
            raise DataError(f"Column {name!r} holds labels, which have no mean.")
    size = len(table.alternatives)
    copies = np.ones(table.n_cases) if table.frequency is None else table.frequency
    if table.choices is not None:
        copies = copies * table.choices.tally().sum(axis=1)
    weights = copies if table.weights is None else copies * table.weights
    available = np.zeros(size)
    moments = dict.fromkeys(names, Moments(*np.zeros((4, size))))
    for grid in table.scan():
        rows, slots = np.nonzero(grid.mask())
        codes, cases = grid.alternatives()[rows, slots], rows + grid.span.start
        counts, amounts = copies[cases], weights[cases]
        available += np.bincount(codes, counts, size)
        for name in names:
            values = grid.full(numbers_of(grid.values(name)))[rows, slots].astype(np.float64)
            used = np.isfinite(values) & (amounts > 0)
            moments[name] += _moments(size, codes[used], values[used], counts[used], amounts[used])
    chosen = [] if table.choices is None else [chosen_totals(table, False), chosen_totals(table)]
    return Description(np.array([available, *chosen]), moments)


def _moments(
    size: int, codes: np.ndarray, values: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> Moments:
    weight = np.bincount(codes, weights, size)
    mean = _ratio(np.bincount(codes, weights * values, size), weight, 0.0)
    squares = np.bincount(codes, weights * (values - mean[codes]) ** 2, size)
    return Moments(np.bincount(codes, counts, size), weight, mean, squares)


def description_frame(
    parts: Iterable[Description], alternatives: Sequence[Any], weighted: bool
) -> pd.DataFrame:
    whole = reduce(Description.__add__, parts)
    columns: dict[str, np.ndarray] = {"available": whole.totals[0].astype(np.int64)}
    if len(whole.totals) > 1:
        columns["chosen"] = whole.totals[1].astype(np.int64)
        plain, with_weights = (_ratio(row, row.sum(), np.nan) for row in whole.totals[1:])
        columns |= {"sample_share": plain, "share": with_weights} if weighted else {"share": plain}
    for name, moments in whole.moments.items():
        variance = _ratio(moments.squares * moments.count, moments.weight * (moments.count - 1), np.nan)
        columns[f"{name}_mean"] = np.where(moments.weight > 0, moments.mean, np.nan)
        columns[f"{name}_std"] = np.sqrt(variance)
    return pd.DataFrame(columns, index=label_index(alternatives).rename("alternative"))
