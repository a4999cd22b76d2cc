"""What is done with a packed block of cases: predictions, slices, its information, and a plain logit on it."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import TERM, TILE, Block, Kernel, Kind, Program, SecondOrder, Terms
from hevfast.data._columns import along_rows
from hevfast.data._table import Table

# A variance this small beside its variable's square is rounding error.
_ROUNDING = 1e-14


class Prediction(NamedTuple):
    """By case. A table's probabilities are laid out as its compact grid is."""

    probability: np.ndarray
    logsum: np.ndarray


def predict_block(block: Block, x: np.ndarray, n_cases: int, threads: int | None) -> Prediction:
    """In the block's own slots."""
    probability = np.empty((block.n_tiles * TILE, block.kernel.n_alternatives))
    logsum = np.empty(len(probability))
    _core.predict(block, with_offsets(x), probability, None, logsum, count_threads(threads))
    return Prediction(probability[:n_cases], logsum[:n_cases])


def block_utilities(block: Block, x: np.ndarray, n_cases: int) -> np.ndarray:
    utility = np.empty((block.n_tiles * TILE, block.kernel.n_alternatives))
    _core.predict(block, with_offsets(x), None, utility, None, count_threads(None))
    return utility[:n_cases]


def slot_codes(block: Block) -> np.ndarray | None:
    """(lanes, slots): the alternative that each slot holds, or -1. None if slot j is alternative j."""
    if block.codes is None:
        return None
    return _core.columns(block, block.codes, block.kernel.n_alternatives).T.astype(np.intp)


def on_compact_grid(table: Table, values: np.ndarray, codes: np.ndarray | None, absent: float) -> np.ndarray:
    """Values by a block's slots, as the table's compact grid has them. Spare slots get `absent`."""
    if codes is not None:
        in_order = np.argsort(codes[: len(values)].astype(np.uintp), axis=1, kind="stable")  # -1 goes last
        return along_rows(values, in_order[:, : table.width])
    grid = table.grid(slice(0, table.n_cases), compact=True) if table.is_compact else None
    return values if grid is None else np.where(grid.mask(), along_rows(values, grid.alternatives()), absent)


def with_offsets(x: np.ndarray) -> np.ndarray:
    """Coefficients as a pass takes them: with a last one, 1, that multiplies the offsets."""
    return np.concatenate((x, (1.0,)))


def slice_tiles(block: Block, first: int, last: int) -> Block:
    arrays: dict = {name: getattr(block, name) for name in ("x", "available", "chosen", "weight")}
    arrays |= {name: array[first:last] for name, array in arrays.items() if array is not None}
    return replace(block, **arrays)


def owners(terms: Terms) -> np.ndarray:
    """The coefficient, or composite, of each term."""
    return np.repeat(np.arange(len(terms.first) - 1), np.diff(terms.first))


def structural_terms(block: Block, inputs: range) -> list[tuple[int, int, np.ndarray | float]]:
    """The input, coefficient and values by lane of each term of some structural inputs that are not looked up."""
    terms, found = block.terms.terms, []
    numbers = terms["index"] - block.kernel.n_alternatives
    ours = (numbers >= inputs.start) & (numbers < inputs.stop)
    columns = terms["column"][ours & (terms["column"] >= 0)]
    first = columns.min() if len(columns) else 0
    values = _core.columns(block, first, columns.max(initial=-1) + 1 - first)
    for number, owner, term in zip(
        numbers[ours].tolist(), owners(block.terms)[ours].tolist(), terms[ours], strict=True
    ):
        if owner == block.terms.n_coefficients:
            owner = block.n_coefficients
        elif block.composites is not None:
            owner = int(block.composites.traits.terms["index"][block.composites.traits.first[owner]])
        found.append(
            (number, owner, float(term["constant"]) if term["column"] < 0 else values[term["column"] - first])
        )
    return found


def with_offsets_estimated(block: Block) -> Block:
    """The block with one more coefficient, which multiplies what were the offsets."""
    terms = replace(block.terms, first=np.append(block.terms.first, block.terms.first[-1]))
    if (composites := block.composites) is not None:
        first, n = composites.traits.first, composites.n_coefficients
        traits = Terms(
            np.append(first[:-1], [first[-1] + 1] * 2).astype(np.int32),
            np.append(composites.traits.terms, np.array([(n, -1, 1.0)], TERM)),
        )
        composites = replace(composites, n_coefficients=n + 1, traits=traits)
    return replace(block, terms=terms, composites=composites)


def logit_block(block: Block, keeps_scale: bool = False) -> Block:
    """The same utilities under a plain logit."""
    if block.kernel.kind == Kind.MNL and (keeps_scale or not block.scaled):
        return block
    width = block.kernel.n_alternatives
    scale = width + block.kernel.n_structural if keeps_scale else -1
    kernel, terms, program = _logit_parts(block.terms, block.program, width, scale)
    return replace(block, kernel=kernel, scaled=block.scaled * keeps_scale, terms=terms, program=program)


@lru_cache(maxsize=2)
def _logit_parts(
    terms: Terms, program: Program | None, width: int, scale: int
) -> tuple[Kernel, Terms, Program | None]:
    def in_logit(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept = (records["index"] < width) | (records["index"] == scale)
        records = records[kept]
        records["index"] = np.minimum(records["index"], width)
        return records, kept

    records, kept = in_logit(terms.terms)
    first = np.concatenate(((0,), np.cumsum(kept))).astype(np.int32)[terms.first]
    program = program and replace(program, second=in_logit(program.second)[0])
    return Kernel(Kind.MNL, width), Terms(first, records), program


def block_information(
    block: Block, threads: int | None, subsampling: int, at: np.ndarray | None = None
) -> np.ndarray:
    """The covariance of the utilities' variables within cases under equal shares, plus the cross products of the
    variables within each other index. `at` some parameters, the variables are the derivatives there."""
    x = np.zeros(block.n_coefficients + 1) if at is None else with_offsets(at)
    kind = SecondOrder.INFORMATION if at is None else SecondOrder.LOCAL_INFORMATION
    _, squares, information = _core.single(block, x, 2, count_threads(threads), subsampling, None, kind)
    if np.isfinite(information).all():
        real = information.diagonal() > _ROUNDING * squares / block.kernel.n_alternatives
        information *= real * real[:, None]
    return subsampling * information


def score_products(block: Block, x: np.ndarray, threads: int | None) -> np.ndarray:
    """The sum of the outer products of the choices' scores, under the block's weights."""
    return _core.single(
        block, with_offsets(x), 2, count_threads(threads), 1, None, SecondOrder.SCORE_PRODUCTS
    )[2]
