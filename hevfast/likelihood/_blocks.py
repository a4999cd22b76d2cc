"""Small operations on blocks and on a table's choices, which all structures share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hevfast._errors import DataError
from hevfast._native import _core
from hevfast._native._threads import count_threads
from hevfast._native._types import Block, Kernel, Kind, Terms
from hevfast.data._table import Table

Optional = np.ndarray | None

# A variance this small beside its variable's square is rounding error.
ROUNDING = 1e-14


def with_offsets(x: np.ndarray) -> np.ndarray:
    """Coefficients as a pass takes them: with a last one, 1, that multiplies the offsets."""
    return np.concatenate((x, (1.0,)))


def choices_of(table: Table) -> tuple[Optional, np.ndarray, Optional, Optional]:
    """The cases whose frequency is not 0, and their choices, counts (times frequency) and sampling weights.

    None stands for all cases, or for ones. The last three are (cases, slots).
    """
    if table.choices is None:
        raise DataError("The data has no choices. Name their column with choice= when you build it.")
    choices, cases = table.choices, None
    if table.frequency is not None:
        choices = replace(choices, counts=choices.tally() * table.frequency[:, None])
        if not table.frequency.all():
            cases = np.flatnonzero(table.frequency)
            choices = choices.take(cases)
    return cases, choices.chosen, choices.counts, choices.weights


def slice_tiles(block: Block, first: int, last: int) -> Block:
    arrays: dict = {name: getattr(block, name) for name in ("x", "available", "chosen", "weight")}
    arrays |= {name: array[first:last] for name, array in arrays.items() if array is not None}
    return replace(block, **arrays)


def owners(terms: Terms) -> np.ndarray:
    """The coefficient of each term."""
    return np.repeat(np.arange(len(terms.first) - 1), np.diff(terms.first))


def logit_block(block: Block) -> Block:
    """The same utilities under a plain logit."""
    if block.kernel.kind == Kind.MNL and not block.scaled:
        return block
    kept = block.terms.terms["index"] < block.kernel.n_alternatives
    first = np.concatenate(((0,), np.cumsum(kept))).astype(np.int32)[block.terms.first]
    terms = Terms(first, block.terms.terms[kept])
    return replace(block, kernel=Kernel(Kind.MNL, block.kernel.n_alternatives), scaled=False, terms=terms)


def logit_information(block: Block, threads: int | None, thinning: int) -> np.ndarray:
    """Minus a logit's Hessian at equal shares: the covariance of the utilities' variables within cases."""
    zeros = np.zeros(block.terms.n_coefficients + 1)
    block = logit_block(block)
    information = -thinning * _core.single(block, zeros, 2, count_threads(threads), thinning)[2]
    real = information.diagonal() > ROUNDING * _magnitudes(block, thinning)
    return information * real * real[:, None] if np.isfinite(information).all() else information


def _magnitudes(block: Block, thinning: int) -> np.ndarray:
    """For each coefficient, about what its term's variance would be if none of its values cancelled."""
    assert block.weight is not None
    terms, x, weight = block.terms.terms, block.x[::thinning], block.weight[::thinning].sum(axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        by_column = np.append(np.einsum("tcl,tcl,tl->cl", x, x, weight).sum(axis=1), 0)
        by_term = by_column[terms["column"]] + weight.sum() * terms["constant"] ** 2
    total = np.bincount(owners(block.terms), by_term, block.terms.n_coefficients + 1)[:-1]
    return thinning * total / block.kernel.n_alternatives


def block_information(block: Block, n_utilities: int, threads: int | None, thinning: int) -> np.ndarray:
    """`logit_information`, plus the cross products of the variables within each structural index."""
    assert block.weight is not None
    n = block.terms.n_coefficients
    information = logit_information(block, threads, thinning) if n_utilities else np.zeros((n, n))
    terms = block.terms.terms[: block.terms.first[n]]
    structural = np.flatnonzero(terms["index"] >= n_utilities)
    if not len(structural):
        return information
    weight = block.weight[::thinning].sum(axis=1).ravel() * thinning
    total, owner = weight.sum(), owners(block.terms)
    for index in np.unique(terms["index"][structural]):
        members = np.flatnonzero(terms["index"] == index)
        columns, constants = terms["column"][members], terms["constant"][members]
        if (columns < 0).all():
            products = total * np.outer(constants, constants)
        else:
            values = block.x[::thinning, columns].transpose(1, 0, 2).reshape(len(members), -1)
            values[columns < 0] = constants[columns < 0, None]
            products = (values * weight) @ values.T
        np.add.at(information, np.ix_(owner[members], owner[members]), products)
    return information
