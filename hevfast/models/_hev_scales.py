"""Refuses, before any fitting, the HEV scales that the data cannot identify.

A scale acts only through the curvature of the probabilities, so no test of the terms alone can settle this. But if
the cases' scores are collinear at an arbitrary point, some change of the parameters moves no probability.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hevfast._errors import OutOfRange, SpecificationError, listing
from hevfast._native import _core
from hevfast._native._threads import count_threads
from hevfast._native._types import TILE
from hevfast.estimation._identification import COLLINEAR
from hevfast.estimation._linalg import eigh
from hevfast.estimation._search import Search
from hevfast.kernels._hev import hev_kernel
from hevfast.likelihood._blocks import slice_tiles, with_offsets
from hevfast.likelihood._structure import Packed

# The first this many tiles settle it, unless they show a fault.
TILES = 64


def check_scales_identified(search: Search) -> None:
    space, objective = search.space, search.objective
    is_scale = np.array([p.role == "theta" for p in objective.structure.parameters]) @ space.members > 0
    if not is_scale.any():
        return
    # Utilities and logs of scales that vary by about 1 and 0.2, in no pattern.
    spread = np.where(space.in_logs, 0.2, 1 / np.sqrt(max(int(np.count_nonzero(~space.in_logs)), 1)))
    x = search.to_parameters(spread * np.sin(2.0 + np.arange(space.size) ** 2))
    for most_tiles in TILES, None:
        try:
            products = objective.total(_score_products, x, most_tiles, objective.threads)
        except OutOfRange:  # a scale is fixed at the very edge of the kernel's range
            return
        fault = _fault(search, is_scale, space.members.T @ products @ space.members)
        if fault is None:
            return
    raise SpecificationError(fault)


def _score_products(packed: Packed, x: np.ndarray, most_tiles: int | None, threads: int | None) -> np.ndarray:
    """Under the default rule: a Laguerre rule's own error would seem to identify a scale."""
    block = replace(packed.tasks, kernel=hev_kernel(packed.tasks.kernel.n_alternatives, None))
    products = np.zeros((len(x), len(x)))
    for first in range(0, min(block.n_tiles, most_tiles or block.n_tiles), TILES):
        piece = slice_tiles(block, first, first + TILES)
        assert piece.weight is not None
        each = np.empty((1 + len(x), piece.weight.shape[1], piece.n_tiles * TILE))
        _core.single(piece, with_offsets(x), 1, count_threads(threads), 1, each)
        scores = each[1:, piece.weight.transpose(1, 0, 2).reshape(each.shape[1:]) > 0]
        products += scores @ scores.T
    return products


def _fault(search: Search, is_scale: np.ndarray, products: np.ndarray) -> str | None:
    space, size = search.space, np.sqrt(products.diagonal())
    if not np.isfinite(products).all():
        return None  # the climb reports it
    if (idle := is_scale & (size == 0)).any():
        return (
            f"{listing(space.names(idle))} cannot be estimated: the alternative is never available beside another "
            "with any chance of being chosen. Remove it with data.drop_alternatives(), or fix its scale at 1."
        )
    size[size == 0] = 1
    curvatures, directions = eigh(products / np.outer(size, size))
    involved = np.linalg.norm(directions[:, curvatures < COLLINEAR], axis=1) > 1e-4
    if not (involved & is_scale).any():
        return None
    partners = space.names(involved & ~is_scale)
    return (
        f"{listing(space.names(involved & is_scale))} cannot be estimated: "
        + (f"together with {listing(partners)}, " if partners else "")
        + "a change of scale leaves every probability as it is. That happens when the utilities vary too little "
        "between cases, as with constants and dummies alone, or when these alternatives never meet the base in "
        "a choice set. Add a variable that varies, choose another base, or fix a scale."
    )
