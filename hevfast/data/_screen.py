"""The first look at a frame's rows: the filter, yes/no and number columns, and missing values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hevfast._errors import DataError, SpecificationError, listing, show
from hevfast.data._keys import TRUTH, Keys
from hevfast.data._layout import Layout
from hevfast.data._source import Source
from hevfast.data._table import Note, in_all
from hevfast.expressions import Labels, Value, parse

DROP_HINT = 'or pass missing="drop" to leave those cases out'


def filter_rows(source: Source, where: str | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The rows that `where` does not rule out (None for all), and for which of those it is unknown."""
    if where is None:
        return None, None
    truth = np.broadcast_to(as_truth(where, parse(where).evaluate(source.values)), source.n_rows)
    rows = np.flatnonzero(truth != 0)
    return None if len(rows) == source.n_rows else rows, Keys(truth[rows]).missing()


def narrow(rows: np.ndarray | None, kept: np.ndarray) -> np.ndarray:
    """The frame's rows that remain when `kept` is taken from `rows`."""
    return kept if rows is None else rows[kept]


def filter_notes(text: str, n_cases: int, n_rows: int = 0) -> dict[Note, int]:
    """What a filter removed. A count of 0 is not shown, but keeps the order the same in every part."""
    return {
        ("case", f"removed by the filter {text!r}"): int(n_cases),
        ("row", f"removed within cases by the filter {text!r}"): int(n_rows),
    }


def lost_choice_notes(where: str) -> tuple[str, str]:
    """The rest of a note on the cases that a filter left with no choice, and of one on those left with some."""
    return (
        f"dropped because the filter {where!r} removed the chosen alternative",
        f"lost some choices to the filter {where!r}",
    )


def lost_choice_error(where: str, case: str, count: int) -> DataError:
    return DataError(
        f"The filter {where!r} removes the chosen alternative of {case} but keeps others.{in_all(count)} "
        f"Use drop_alternatives() to remove an alternative with the cases that chose it, {DROP_HINT}."
    )


def read_roles(source: Source, layout: Layout, rows: np.ndarray | None) -> dict[str, Keys]:
    """The columns of weights, frequencies, people and clusters that the layout names."""
    roles = {}
    for role, name in layout.roles().items():
        keys = source.keys(name).take(rows)
        roles[role] = keys if role in ("panel", "cluster") else Keys(as_numbers(name, keys))
    return roles


def read_availability(source: Source, name: str, rows: np.ndarray | None) -> Keys:
    """A column, or else an expression, that says whether an alternative is available."""
    if source.find(name) is None:
        try:
            expression = parse(name)
        except SpecificationError:
            pass
        else:
            truth = as_truth(name, expression.evaluate(source.values))
            return Keys(np.broadcast_to(truth, source.n_rows)).take(rows)
    return Keys(as_numbers(name, source.keys(name).take(rows), yes_no=True))


def incomplete_rows(
    gaps: Mapping[str, np.ndarray | None], drop: bool, place: Callable[[int], str]
) -> tuple[np.ndarray | None, str]:
    """The rows with a missing value, and the rest of a note on them; an error unless they may go."""
    found = {name: rows for name, rows in gaps.items() if rows is not None and rows.any()}
    if not found:
        return None, ""
    if not drop:
        counts = "; ".join(
            f"{np.count_nonzero(rows):,} in {name!r} (first in {place(int(rows.argmax()))})"
            for name, rows in found.items()
        )
        raise DataError(f"Values are missing: {counts}. Fill them in, {DROP_HINT}.")
    return np.logical_or.reduce(list(found.values())), f"dropped for missing values in {listing(found)}"


def as_available(name: str, numbers: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    if numbers.dtype == bool:
        return numbers
    available = numbers == 1
    odd = ~available & (numbers != 0)
    if odd.any():
        row = int(odd.argmax())
        raise DataError(
            f"Availability must be 0 or 1, but {name!r} is {show(numbers[row])} for {place(row)}. "
            "Recode it, or give a condition such as a comparison with 0."
        )
    return available


def as_numbers(name: str, keys: Keys, yes_no: bool = False, strict: bool = True) -> np.ndarray:
    """A column as numbers, with NaN where it is missing, or unreadable and not `strict`."""
    if keys.levels is None:
        return keys.array
    numbers = [_number(level, yes_no) for level in keys.levels.tolist()]
    if strict and None in numbers:
        unreadable = np.array([*(number is None for number in numbers), False])[keys.array]
        if unreadable.any():
            expected = "numbers, yes/no or true/false" if yes_no else "numbers"
            raise DataError(
                f"Column {name!r} must hold {expected}, but has {show(keys.label(int(unreadable.argmax())))}."
            )
    table = np.array([*numbers, np.nan], np.float64)
    if yes_no and keys.missing() is None and np.isin(table[:-1], (0, 1)).all():
        return (table == 1)[keys.array]
    return table[keys.array]


def as_truth(name: str, value: Value) -> np.ndarray:
    """The value of a condition as numbers, which are 0 where it fails and NaN where it is unknown."""
    if not isinstance(value, Labels):
        return value
    numbers = [_number(level, yes_no=True) for level in value.levels]
    if None in numbers:
        text = value.levels[numbers.index(None)]
        raise DataError(
            f"{name!r} must be true or false, but gives text such as {show(text)}. Compare it with a label."
        )
    return np.array([*numbers, np.nan], np.float64)[value.codes]


def _number(label: Any, yes_no: bool) -> float | None:
    if isinstance(label, str):
        label = label.strip().casefold()
        if not label:
            return np.nan
        if yes_no and label in TRUTH:
            return TRUTH[label]
    try:
        return float(label)
    except (TypeError, ValueError):
        return None
