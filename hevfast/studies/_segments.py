"""Homogeneous market segments as arrays: their choices, and the terms of their utilities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError, listing
from hevfast.analysis._benchmarks import observed_amounts
from hevfast.data._choice_data import ChoiceData
from hevfast.data._table import Table
from hevfast.spec._design import EVERY, Design
from hevfast.spec._variable import Reader
from hevfast.studies._groups import Keys, group_codes

# Terms are evaluated for about this many cases x alternatives x parameters at a time.
_PIECE_VALUES = 1 << 20


class Segments(NamedTuple):
    """
    Attributes
    ----------
    terms
        Segments x alternatives x (parameters + 1): what each parameter multiplies, and last the offsets.
    amounts, sizes
        Each cell's weighted choices, and the number of unweighted ones that would be as precise.
    copies, weight
        How many alike each segment stands for, and its sampling weight.
    """

    labels: list[Any]
    terms: np.ndarray
    available: np.ndarray
    amounts: np.ndarray
    sizes: np.ndarray
    copies: np.ndarray
    weight: np.ndarray


def own_segments(table: Table, design: Design) -> Iterator[tuple[np.ndarray, Segments]]:
    """Each case that counts as a segment, a few at a time, with their positions in the table."""
    counted = np.flatnonzero(observed_amounts(table).sum(axis=1) > 0)
    step = max(1, _PIECE_VALUES // (len(table.alternatives) * (len(design.parameters) + 1)))
    for start in range(0, len(counted), step):
        cases = counted[start : start + step]
        yield cases, _as_segments(table.take(cases), design)


def _as_segments(table: Table, design: Design) -> Segments:
    assert table.choices is not None
    grid, ones = table.grid(slice(0, table.n_cases)), np.ones(table.n_cases)
    read, available = Reader(grid.values), grid.mask()
    terms = np.zeros((*grid.shape, len(design.parameters) + 1))
    for coefficient, target, variable in design.entries:
        where = slice(None) if target == EVERY else target
        terms[:, where, coefficient] += np.where(available, read(variable), 0.0)[:, where]
    copies = ones if table.frequency is None else table.frequency
    amounts, sizes = observed_amounts(table).toarray() / copies[:, None], np.zeros(grid.shape)
    np.add.at(sizes, (np.arange(table.n_cases)[:, None], table.choices.chosen), table.choices.tally())
    weight = ones if table.weights is None else table.weights
    return Segments(table.cases.tolist(), terms, available, amounts, sizes * (amounts > 0), copies, weight)


def merged_segments(data: ChoiceData, design: Design, keys: Keys) -> Segments:
    """A segment for each group of cases. Weights make its shares and its mean terms, and then have no say."""
    pieces = [piece for part in data._parts.map(_group_totals, design, keys) for piece in part]
    codes, labels = pd.Index(
        [label for names, _ in pieces for label in names], tupleize_cols=False
    ).factorize()
    totals = pd.DataFrame(np.concatenate([values for _, values in pieces])).groupby(codes).sum().to_numpy()
    totals = totals.reshape(len(labels), len(design.alternatives), -1)
    offered, amounts, squares, terms = totals[..., 0], totals[..., 1], totals[..., 2], totals[..., 3:]
    names = [label if len(keys) > 1 else label[0] for label in labels]
    if (mixed := ((offered > 0) & (offered < offered.max(axis=1, keepdims=True))).any(axis=1)).any():
        raise DataError(
            f"The cases of segment {listing([names[mixed.argmax()]])} differ in their alternatives, so its shares "
            "are not those of one choice set. Add to by= what decides the choice set."
        )
    sizes = np.divide(amounts**2, squares, out=np.zeros(amounts.shape), where=amounts > 0)
    ones = np.ones(len(names))
    return Segments(
        names, terms / amounts.sum(axis=1)[:, None, None], offered > 0, amounts, sizes, ones, ones
    )


def _group_totals(table: Table, design: Design, keys: Keys) -> list[tuple[list[Any], np.ndarray]]:
    """By group and alternative: the cases that have it, its weights, their squares, and the weighted terms."""
    found = []
    for cases, each in own_segments(table, design):
        codes, labels = group_codes(table.take(cases), keys)
        amounts = each.amounts * each.copies[:, None]
        squares = amounts * each.amounts / np.maximum(each.sizes, each.sizes == 0)
        weighted = each.terms * amounts.sum(axis=1)[:, None, None]
        values = np.dstack([each.available, amounts, squares, weighted]).reshape(len(cases), -1)
        found.append((labels, pd.DataFrame(values).groupby(codes).sum().to_numpy()))
    return found
