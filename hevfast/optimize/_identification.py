"""Refuses, before any fitting, the parameters that the data cannot identify."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from hevfast._errors import SpecificationError, listing, warn
from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import TILE
from hevfast.likelihood._blocks import (
    block_information,
    logit_block,
    slice_tiles,
    slot_codes,
    structural_terms,
    with_offsets_estimated,
)
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import PIECE_VALUES, Packed
from hevfast.optimize._linalg import eigh
from hevfast.optimize._nonlinear import point_near_start
from hevfast.optimize._search import BY_CASES
from hevfast.optimize._space import Space
from hevfast.spec._design import Parameter

# The eigenvalue of a correlation matrix at which terms count as collinear.
COLLINEAR = 1e-12
# With a constant for each of this many alternatives, a fit takes minutes.
MANY_CONSTANTS = 500
# With fewer choices than this for each constant, their noise biases the other coefficients.
CHOICES_PER_CONSTANT = 10
_NO_CONSTANTS = (
    "If the labels only name the rows, or the constants are not wanted, leave them out with `| 0`, as in "
    '"cost + time | 0".'
)


def checked_information(objective: Objective, space: Space) -> np.ndarray:
    """`Structure.information` for each unit of weight. A subsample settles it unless it finds a fault."""
    _check_constants(objective, space)
    for subsampling in dict.fromkeys((BY_CASES.subsamplings(objective.n_lanes, space.size)[0], 1)):
        if space.structure.kernel.is_nonlinear:
            objective.reference = point_near_start(objective, space, subsampling)
        information = objective.information(subsampling) / objective.total_weight
        fault = _fault(information, space) or _scale_fault(objective, space, subsampling)
        if fault is None:
            return information
    raise SpecificationError(fault)


def informative_choices(objective: Objective) -> np.ndarray:
    """For each of the kernel's parameters, in effect how many choices say something of it.

    That is few for a rare dummy, or under very uneven weights. It is infinite outside a linear utility.
    """
    kernel = objective.structure.kernel
    if kernel.is_nonlinear:
        return np.full(len(kernel.parameters), np.inf)
    squares, fourths = objective.total(_score_powers, objective.threads)
    with np.errstate(all="ignore"):
        return np.where(fourths > 0, squares**2 / fourths, np.inf)


def _score_powers(packed: Packed, threads: int | None) -> np.ndarray:
    """Of the weighted squares of a logit's scores at 0: their sums, and the sums of their squares."""
    block = logit_block(packed.tasks)
    n, sums = block.n_coefficients, np.zeros((2, block.n_coefficients))
    step = max(1, PIECE_VALUES // ((1 + n) * TILE))
    for piece in (slice_tiles(block, first, first + step) for first in range(0, block.n_tiles, step)):
        assert piece.weight is not None
        each = np.empty((1 + n, piece.weight.size))
        _core.single(piece, np.zeros(n + 1), 1, count_threads(threads), 1, each)
        squares = np.square(each[1:], out=each[1:])
        squares *= piece.weight.transpose(1, 0, 2).ravel()
        sums += squares.sum(axis=1), np.einsum("kn,kn->k", squares, squares)
    return sums


def advice_on_constants(at_fault: list[Parameter]) -> str:
    """A sentence to append, if the constants of more than a few alternatives are among these."""
    owners = {p.alternative for p in at_fault if p.role == "constant"} - {None}
    return f" {_NO_CONSTANTS}" if len(owners) >= 5 else ""


def _check_constants(objective: Objective, space: Space) -> None:
    """Speak up before the first Hessian if there are hundreds of constants, and refuse them if the data is too thin."""
    if space.size < MANY_CONSTANTS:
        return
    structure = space.structure
    # A constant that is bounded, or shared with another parameter, can be estimated without choices of its own.
    unrestricted = np.isinf(space.lower) & np.isinf(space.upper) & (space.members.sum(axis=0) == 1)
    labels = {p.alternative for p in space.parameters(unrestricted) if p.role == "constant"} - {None}
    if len(labels) < MANY_CONSTANTS:
        return
    chosen, offered = objective.total(_chosen_and_offered, len(structure.alternatives))
    certain = (chosen == 0) | (chosen >= offered * (1 - 1e-12))
    lost = [label for label in compress(structure.alternatives, certain) if label in labels]
    opening = f"The model has a constant for each of {len(labels):,} alternatives"
    n_choices = objective.task_weight / objective.total_weight * objective.n_observations
    if len(lost) > len(labels) / 2 or (lost and n_choices < CHOICES_PER_CONSTANT * len(labels)):
        raise SpecificationError(
            f"{opening}, and {len(lost):,} of those cannot be estimated: {listing(lost)} are never chosen, or "
            f"chosen whenever they are offered. {_NO_CONSTANTS} Else remove these "
            "alternatives with data.drop_alternatives(), or give their constants values with fixed=."
        )
    warn(f"{opening}, so the fit may take minutes. {_NO_CONSTANTS}")


def _chosen_and_offered(packed: Packed, n: int) -> np.ndarray:
    """By alternative: the weight of its choices, and of the choices in which it is available."""
    block = packed.tasks
    assert block.chosen is not None
    assert block.weight is not None
    counted, by_case = block.weight > 0, block.weight.sum(axis=1)
    if (codes := slot_codes(block)) is not None:
        picked = np.take_along_axis(codes.reshape(*by_case.shape, -1).transpose(0, 2, 1), block.chosen, 1)
        offers = np.bincount(codes.ravel() + 1, np.repeat(by_case.ravel(), codes.shape[1]), n + 1)
        return np.array([np.bincount(picked[counted], block.weight[counted], n), offers[1:]])
    chosen = np.bincount(block.chosen[counted], block.weight[counted], n)
    if block.available is None:
        return np.array([chosen, np.full(n, by_case.sum())])
    lanes = (
        np.einsum("t,tj->j", weight, block.available >> lane & 1) for lane, weight in enumerate(by_case.T)
    )
    return np.array([chosen, sum(lanes)])


def _fault(information: np.ndarray, space: Space) -> str | None:
    if not np.isfinite(information).all():
        huge = ~np.isfinite(information.diagonal()) @ space.members > 0
        return f"The values of {listing(space.names(huge))} are too large to square. Rescale them."
    reduced = space.members.T @ information @ space.members
    spread = reduced.diagonal()
    if (flat := spread <= 0).any():
        return _no_variation(space, flat)
    curvatures, directions = eigh(reduced / np.sqrt(np.outer(spread, spread)))
    involved = np.linalg.norm(directions[:, curvatures < COLLINEAR], axis=1) > 1e-5
    if not involved.any():
        return None
    if involved.sum() == 1:
        return _no_variation(space, involved)
    if space.structure.kernel.is_nonlinear:
        return (
            f"{listing(space.names(involved), 20)} cannot be told apart: a change in one can be undone by the others, "
            "as with the factors of a product, or terms that are collinear. Remove one, or give it a value with fixed=."
        )
    return (
        f"The terms of {listing(space.names(involved), 20)} are collinear: some combination of them changes no "
        "probability. Remove one, or give it a value with fixed=. Only differences between alternatives count, "
        "so one alternative must go without each constant and case-level term."
        + advice_on_constants(space.parameters(involved))
    )


def _no_variation(space: Space, coordinates: np.ndarray) -> str:
    names, parameters = space.names(coordinates), space.parameters(coordinates)
    in_utility = [p.name for p in parameters if p.in_utility]
    if idle := [p.name for p in parameters if p.is_taste and not p.in_utility]:
        return (
            f"{listing(idle)} cannot be estimated: at and near the start it changes no probability. Its term may be "
            "the same for every alternative, be multiplied by a coefficient that is fixed at 0, or be flat there, as "
            "a comparison is. Give it another start, fix it, or remove it."
        )
    if all(p.role == "spread" for p in parameters):
        terms = {p.term for p in parameters} - {None}
        meant = [p.name for p in space.structure.parameters if p.in_utility and p.term in terms]
        return (
            f"The term of {listing(names)} does not vary within cases, so it changes no probability. An error "
            "component needs a column that differs between alternatives, such as a dummy for some of them."
            + (
                f" To make the term's own coefficients vary, name them in random: {listing(meant)}."
                if meant
                else ""
            )
        )
    if not in_utility:
        return f"The term of {listing(names)} is 0 for every case that counts. Remove it, or fix its value."
    owners = list(dict.fromkeys(p.alternative for p in parameters if p.in_utility))
    if None not in owners:
        return (
            f"The term of {listing(in_utility)} is 0 in every case that offers {listing(owners)} beside another "
            "alternative, so it cannot be estimated. Look for a misspelt or rare alternative, merge rare levels, "
            "or fix its value."
        )
    return (
        f"The term of {listing(in_utility)} does not vary within cases, so it cannot be estimated. A case-level "
        "variable belongs in part two of the formula, after the |. Else remove the term, or fix its value."
    )


def _scale_fault(objective: Objective, space: Space, subsampling: int) -> str | None:
    """A group's scale needs a chain of shared parameters to the base group, or to a known value."""
    structure = space.structure
    if not structure.kernel.scaled or structure.kernel.is_nonlinear:  # then the information shows it
        return None
    from scipy.sparse.csgraph import connected_components

    spread = objective.total(_spread_by_group, objective.threads, subsampling)
    present = spread > 1e-20 * spread.max(axis=0)
    kernel_parameters = structure.kernel.parameters
    scales = [k for k, parameter in enumerate(kernel_parameters) if parameter.role == "scale"]
    # The nodes are the free coordinates, and last of all whatever is known.
    known = space.size
    node = np.where(space.free, space.slot, known)
    links = np.zeros((known + 1, known + 1), bool)
    for copy in structure.copies:
        counts = np.append((copy >= 0) & (space.free | (space.start != 0))[copy], True)
        for group, row in zip([*node[copy[scales]], known], present, strict=True):
            links[group, np.append(node[copy], known)[row & counts]] = True
    _, component = connected_components(links, directed=False)
    loose = [
        parameter.name
        for parameter, at in zip(structure.parameters, node, strict=True)
        if parameter.role == "scale" and component[at] != component[known]
    ]
    if not loose:
        return None
    return (
        f"{listing(loose)} cannot be estimated: no coefficient is shared with the base group, so a change of "
        "scale is the same as a change of that group's own coefficients. Share one, or fix the scale."
    )


def _spread_by_group(packed: Packed, threads: int | None, subsampling: int) -> np.ndarray:
    """How much each coefficient's term, and last the offsets, vary within each group; the base group is last."""
    block = packed.tasks
    assert block.weight is not None
    n_inputs, logit = block.kernel.n_structural, with_offsets_estimated(logit_block(block))
    spread = []
    for _, _, dummy in sorted(
        structural_terms(block, range(n_inputs, n_inputs + 1)), key=lambda term: term[1]
    ):
        within = replace(logit, weight=block.weight * np.reshape(dummy, (block.n_tiles, 1, -1)))
        spread.append(block_information(within, threads, subsampling).diagonal())
    return np.array(spread).reshape(-1, logit.n_coefficients)
