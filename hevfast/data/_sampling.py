"""Sampling of alternatives, with the correction of McFadden (1978)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hevfast._errors import DataError, show
from hevfast._limits import MAX_DRAWS
from hevfast.data._columns import Column
from hevfast.data._sets import ListSets, starts_of
from hevfast.data._table import Grid, Table
from hevfast.expressions import Labels, parse

# The sampled cells of a block: each one's case within it, its alternative, and its correction.
_Drawn = tuple[np.ndarray, np.ndarray, np.ndarray | None]
_SAMPLED_NOTE = (
    "",
    "Alternatives are sampled: a fit's log-likelihood, its benchmarks and the measures made from them are "
    "those of the sampled sets. Predictions use every alternative",
)


def check_sampling(size: object, importance: object, seed: object) -> None:
    if size is None and importance is not None:
        raise DataError("importance= needs sample=, the number of alternatives to keep for each case.")
    if size is not None and not (isinstance(size, int | np.integer) and 2 <= size <= MAX_DRAWS):
        raise DataError(f"sample must be a whole number from 2 to {MAX_DRAWS:,}, not {size!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise DataError(f"seed must be a whole number from 0 up, not {seed!r}.")


def sample_alternatives(table: Table, size: int, importance: str | None, seed: int) -> Table:
    """Give each case its chosen alternative and `size - 1` draws from its available ones.

    Uniform draws are distinct and skip the chosen alternative, so every member of a set was
    equally likely to have led to it, and no correction is needed. Draws by importance are made with
    replacement, with probabilities q. An alternative that is in the set k times, the choice
    included, is kept once with the correction log(k / q).
    """
    if table.choices is None:
        raise DataError("Sampling of alternatives needs choice=. Predict from the full set of alternatives.")
    if not table.n_cases:
        return table
    rng = np.random.default_rng(seed)
    column = None if importance is None else table.store.compute(parse(importance))
    blocks = []
    for grid in table.scan():
        chosen = table.choices.chosen[grid.span, 0]
        if column is None:
            cases, codes, offset = _uniform(grid, chosen, size, rng)
        else:
            weights = _importance(table, grid, column, str(importance))
            cases, codes, offset = _by_importance(weights, chosen, size, rng)
        blocks.append((np.bincount(cases, minlength=len(chosen)), codes.astype(np.int32), offset))
    sizes, all_codes, offsets = zip(*blocks, strict=True)
    sets = ListSets(
        table.n_cases,
        len(table.alternatives),
        starts_of(np.concatenate(sizes)),
        np.concatenate(all_codes),
        offset=None if column is None else np.concatenate(offsets),
    )
    return replace(table, sets=sets, full_sets=table.sets).noting(*_SAMPLED_NOTE)


def with_full_sets(table: Table) -> Table:
    """The table as it would be without sampling."""
    if table.full_sets is None:
        return table
    notes = {note: count for note, count in table.notes.items() if note != _SAMPLED_NOTE}
    return replace(table, sets=table.full_sets, full_sets=None, notes=notes)


def _uniform(grid: Grid, chosen: np.ndarray, size: int, rng: np.random.Generator) -> _Drawn:
    """The available alternatives with the smallest random keys, of which the chosen one has the least."""
    size = min(size, grid.shape[1])
    if grid.available is None and 8 * size <= grid.shape[1]:
        return np.repeat(np.arange(len(chosen)), size), _few_of_many(grid.shape[1], chosen, size, rng), None
    keys = rng.random(grid.shape)
    if grid.available is not None:
        keys[~grid.available] = np.inf
    keys[np.arange(len(chosen)), chosen] = -1
    codes = np.sort(np.argpartition(keys, size - 1, axis=1)[:, :size], axis=1)
    available = np.take_along_axis(keys, codes, 1) < np.inf
    return np.nonzero(available)[0], codes[available], None


def _few_of_many(count: int, chosen: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted sets, end to end. Drawing again for each repeat favours no alternative over another."""
    codes = np.column_stack([chosen, rng.integers(count, size=(len(chosen), size - 1))])
    while True:
        codes.sort(axis=1)
        repeats = codes[:, 1:] == codes[:, :-1]
        if not repeats.any():
            return codes.reshape(-1)
        codes[:, 1:][repeats] = rng.integers(count, size=np.count_nonzero(repeats))


def _importance(table: Table, grid: Grid, column: Column, text: str) -> np.ndarray:
    """Weights that are 0 for unavailable alternatives: (n, J), or (1, J) if all cases share them."""
    weights = column.at(grid.cells)
    if isinstance(weights, Labels):
        raise DataError(f"The importance {text!r} must be a number, but gives text.")
    weights = np.broadcast_to(weights, (len(weights), grid.shape[1])).astype(np.float64)
    # An alternative that can never be drawn would be compared only in the cases that chose it.
    faults = grid.mask() & ~(np.isfinite(weights) & (weights > 0))
    if faults.any():
        case, slot = np.argwhere(faults)[0]
        raise DataError(
            f"The importance {text!r} must be positive and finite, "
            f"but is {grid.full(weights)[case, slot]} for "
            f"alternative {show(table.alternatives[slot])} of case {table.case_name(grid.case(case))}. "
            "Change it, or rule such alternatives out with available=."
        )
    return weights if grid.available is None else np.where(grid.available, weights, 0.0)


def _by_importance(weights: np.ndarray, chosen: np.ndarray, size: int, rng: np.random.Generator) -> _Drawn:
    n_cases, n_alternatives = len(chosen), weights.shape[1]
    weights = weights / weights.max(axis=1, keepdims=True)
    cumulative = np.cumsum(weights, axis=1)
    totals = cumulative[:, -1:].copy()
    cumulative /= totals
    uniforms = rng.random((n_cases, size - 1))
    if len(weights) == 1:
        draws = np.searchsorted(cumulative[0], uniforms, side="right")
    else:
        draws = np.array(
            [row.searchsorted(u, side="right") for row, u in zip(cumulative, uniforms, strict=True)]
        )
    members = np.column_stack([chosen, draws]) + n_alternatives * np.arange(n_cases)[:, None]
    cells, times = np.unique(members, return_counts=True)
    cases, codes = np.divmod(cells, n_alternatives)
    rows = cases if len(weights) > 1 else 0
    return cases, codes, np.log(times * totals[rows, 0]) - np.log(weights[rows, codes])
