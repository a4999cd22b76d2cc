"""Predictions from a packed block of cases, slices of it, and the plain logit on its utilities."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import TILE, Block, Kernel, Kind, Terms

# A variance this small beside its variable's square is rounding error.
_ROUNDING = 1e-14


class Prediction(NamedTuple):
    """By case. `response` is the probabilities' derivative along a `Change`, if one was given."""

    probability: np.ndarray
    logsum: np.ndarray
    response: Any = None


def predict_block(
    block: Block, x: np.ndarray, tangent: Block | None, n_cases: int, threads: int | None
) -> Prediction:
    probability = np.empty((block.n_tiles * TILE, block.kernel.n_alternatives))
    response = None if tangent is None else np.empty_like(probability)
    logsum = np.empty(len(probability))
    _core.predict(block, with_offsets(x), tangent, probability, response, logsum, count_threads(threads))
    return Prediction(
        probability[:n_cases], logsum[:n_cases], None if response is None else response[:n_cases]
    )


def with_offsets(x: np.ndarray) -> np.ndarray:
    """Coefficients as a pass takes them: with a last one, 1, that multiplies the offsets."""
    return np.concatenate((x, (1.0,)))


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


def logit_information(block: Block, threads: int | None, subsampling: int) -> np.ndarray:
    """Minus a logit's Hessian at equal shares: the covariance of the utilities' variables within cases."""
    zeros = np.zeros(block.terms.n_coefficients + 1)
    block = logit_block(block)
    information = -subsampling * _core.single(block, zeros, 2, count_threads(threads), subsampling)[2]
    real = information.diagonal() > _ROUNDING * _magnitudes(block, subsampling)
    return information * real * real[:, None] if np.isfinite(information).all() else information


def _magnitudes(block: Block, subsampling: int) -> np.ndarray:
    """For each coefficient, about what its term's variance would be if none of its values cancelled."""
    assert block.weight is not None
    terms, x, weight = block.terms.terms, block.x[::subsampling], block.weight[::subsampling].sum(axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        by_column = np.append(np.einsum("tcl,tcl,tl->cl", x, x, weight).sum(axis=1), 0)
        by_term = by_column[terms["column"]] + weight.sum() * terms["constant"] ** 2
    total = np.bincount(owners(block.terms), by_term, block.terms.n_coefficients + 1)[:-1]
    return subsampling * total / block.kernel.n_alternatives
