"""Refuses, before any fitting, the parameters that the data cannot identify."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from hevfast._errors import SpecificationError, listing
from hevfast.estimation._linalg import eigh
from hevfast.estimation._search import thinnings
from hevfast.estimation._space import Space
from hevfast.likelihood._blocks import logit_information, owners
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Packed

# The eigenvalue of a correlation matrix at which terms count as collinear.
COLLINEAR = 1e-12


def checked_information(objective: Objective, space: Space) -> np.ndarray:
    """`Structure.information` for each unit of weight. A subsample settles it unless it finds a fault."""
    for thinning in dict.fromkeys((thinnings(objective.n_lanes, space.size)[0], 1)):
        information = objective.information(thinning) / objective.total_weight
        fault = _fault(information, space) or _scale_fault(objective, space, thinning)
        if fault is None:
            return information
    raise SpecificationError(fault)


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
    return (
        f"The terms of {listing(space.names(involved), 20)} are collinear: some combination of them changes no "
        "probability. Remove one, or give it a value with fixed=. Only differences between alternatives count, "
        "so one alternative must go without each constant and case-level term."
    )


def _no_variation(space: Space, coordinates: np.ndarray) -> str:
    names = space.names(coordinates)
    in_utility = [p.name for p in space.structure.parameters if p.name in names and p.in_utility]
    if not in_utility and all(p.role == "spread" for p in space.structure.parameters if p.name in names):
        return (
            f"The term of {listing(names)} does not vary within cases, so it changes no probability. An error "
            "component needs a column that differs between alternatives, such as a dummy for some of them."
        )
    if not in_utility:
        return f"The term of {listing(names)} is 0 for every case that counts. Remove it, or fix its value."
    owners = [alt for alt in space.structure.alternatives if any(n.endswith(f"[{alt}]") for n in in_utility)]
    if owners and all(name.endswith(tuple(f"[{alt}]" for alt in owners)) for name in in_utility):
        return (
            f"The term of {listing(in_utility)} is 0 in every case that offers {listing(owners)} beside another "
            "alternative, so it cannot be estimated. Look for a misspelt or rare alternative, merge rare levels, "
            "or fix its value."
        )
    return (
        f"The term of {listing(in_utility)} does not vary within cases, so it cannot be estimated. A case-level "
        "variable belongs in part two of the formula, after the |. Else remove the term, or fix its value."
    )


def _scale_fault(objective: Objective, space: Space, thinning: int) -> str | None:
    """A group's scale needs a chain of shared parameters to the base group, or to a known value."""
    structure = space.structure
    if not structure.kernel.scaled:
        return None
    spread = objective.total(_spread_by_group, objective.threads, thinning)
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


def _spread_by_group(packed: Packed, threads: int | None, thinning: int) -> np.ndarray:
    """How much each coefficient's term, and last the offsets, vary within each group; the base group is last."""
    block = packed.tasks
    assert block.weight is not None
    terms, n = block.terms, block.terms.n_coefficients
    is_group = terms.terms["index"] == block.kernel.n_alternatives + block.kernel.n_structural
    # Treating the offsets as one more coefficient brings their variation into the same pass.
    widened = replace(block, terms=replace(terms, first=np.append(terms.first, terms.first[-1])))
    spread = np.zeros((len(np.unique(owners(terms)[is_group])), n + 1))
    for row, column in zip(spread, terms.terms["column"][is_group], strict=True):
        within = replace(widened, weight=block.weight * block.x[:, column, None])
        row[:] = logit_information(within, threads, thinning).diagonal()
    return spread
