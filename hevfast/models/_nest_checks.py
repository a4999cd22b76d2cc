"""Nests that the data cannot identify, before a fit; and lambdas that need a look, after it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hevfast._errors import SpecificationError, listing
from hevfast.analysis._nesting import Nesting, Survey
from hevfast.data._choice_data import ChoiceData
from hevfast.data._table import Table
from hevfast.estimation._estimate import Estimate
from hevfast.estimation._space import Space
from hevfast.kernels._nested import ROOT, Link
from hevfast.likelihood._membership import class_name
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure

INCONSISTENT = "which is inconsistent with utility maximisation. Try another nesting, or"


class IdleNest(SpecificationError):
    """A nest of one, or of all, has a free parameter."""


def check_nests(space: Space, data: ChoiceData, names: Sequence[str]) -> None:
    """Refuse a free parameter on a nest of one or of all, unless `equal` ties it to one that is identified."""
    structure, nesting = space.structure, Nesting(space.structure.kernel)
    seen = np.zeros((2, len(names)), bool)
    for found in data._parts.map(_rivalries, nesting):
        if (seen := seen | found).all():
            return
    causes: dict[int, str] = {}
    for nest, name in enumerate(names):
        own = nesting.parameters(nest)
        if not seen[1, nest]:
            # Covariates still make the scale differ between cases, so only its level is lost.
            level = [k for k in own if structure.kernel.parameters[k].term is None]
            causes |= dict.fromkeys(
                level, f"Nest {name!r} holds every available alternative, so it only rescales the utilities"
            )
        if not seen[0, nest]:
            why = (
                "No case has two members of nest {!r} available"
                if nesting.forks[nest]
                else "Nest {!r} has fewer than two members"
            )
            causes |= dict.fromkeys(own, f"{why.format(name)}, so its lambda changes no probability")
    idle = {int(copy[k]): cause for copy in structure.copies for k, cause in causes.items() if copy[k] >= 0}
    refuse_idle(space, idle)


def refuse_idle(space: Space, idle: dict[int, str]) -> None:
    """Refuse the first of these parameters that is free and equal to no other kind. Each has its cause."""
    structure = space.structure
    for position, cause in idle.items():
        if space.free[position] and set(np.flatnonzero(space.slot == space.slot[position])) <= idle.keys():
            raise IdleNest(
                f"{cause}, and {structure.names[position]!r} cannot be estimated. Remove the nest, or give "
                "the parameter a value with fixed=."
            )


def offered_sets(table: Table) -> Iterator[np.ndarray]:
    """The choice sets, a block at a time, as cases by alternatives. One row stands for a block of full sets."""
    for grid in table.scan():
        if grid.available is None and grid.codes is None:
            offered = np.ones((1, len(table.alternatives)), bool)
        else:
            offered = np.zeros((grid.shape[0], len(table.alternatives)), bool)
            offered[np.nonzero(grid.mask())[0], grid.alternatives()[grid.mask()]] = True
        yield offered


def _rivalries(table: Table, nesting: Nesting) -> np.ndarray:
    """By nest: whether some case can choose between two members, and whether some can choose outside it."""
    found = np.zeros((2, len(nesting.parents)), bool)
    for offered in offered_sets(table):
        found[0] |= (nesting.count_members(offered) > 1).any(axis=1)
        found[1] |= (offered.any(axis=0) & ~nesting.inside).any(axis=1)
        if found.all():
            break
    return found


def review_nests(estimate: Estimate, objective: Objective, names: Sequence[str]) -> Estimate:
    """The estimate with warnings on each collapsed index, and each lambda that no random utility model has."""
    structure, nesting = objective.structure, Nesting(objective.structure.kernel)
    if estimate.converged and Link.DIRECT not in nesting.links:
        return estimate
    if any(finding.cause == "perfect separation" for finding in estimate.findings):
        # Every lambda is then only where the search stopped.
        return estimate
    collapses: list[str] = []
    flags: list[str] = []
    explained: set[str] = set()
    moving = {name for f in estimate.findings if f.cause == "unfinished" for name in f.parameters}
    suspects = moving | {
        n for n, status in zip(structure.names, estimate.status, strict=True) if status == "unidentified"
    }
    for copy in structure.copies:
        survey = nesting.survey(objective, np.where(copy >= 0, estimate.x[copy], 0.0))
        labels = [_label(structure, copy, nesting.parameters(nest), name) for nest, name in enumerate(names)]
        flags += _inconsistencies(nesting, survey, labels)
        for nest, label in enumerate(labels):
            own = [position for position in copy[nesting.parameters(nest)] if position >= 0]
            lost = [structure.names[position] for position in own if structure.names[position] in suspects]
            if lost and (collapse := _collapse(nesting, survey, nest, label, lost)):
                collapses.append(collapse)
                explained.update(lost)
    said = {f.sentence for f in estimate.findings if f.parameters and explained.issuperset(f.parameters)}
    others = [warning for warning in estimate.warnings if warning not in said]
    status = tuple(
        "unidentified" if name in explained else old
        for name, old in zip(structure.names, estimate.status, strict=True)
    )
    return replace(estimate, status=status, warnings=tuple(dict.fromkeys([*collapses, *others, *flags])))


def _label(structure: Structure, copy: np.ndarray, own: list[int], name: str) -> str:
    """`lambda[name]`, with the prefix that a mixture gives its parameters."""
    classes = {structure.parameters[copy[k]].latent_class for k in own if copy[k] >= 0}
    return "".join(f"{class_name(c)}." for c in classes if c is not None) + f"lambda[{name}]"


def _inconsistencies(nesting: Nesting, survey: Survey, labels: list[str]) -> Iterator[str]:
    def value(nest: int) -> str:
        low, high = survey.lowest[nest], survey.highest[nest]
        return f"{labels[nest]} = {low:.4g}" if low == high else f"{labels[nest]} ({low:.4g} to {high:.4g})"

    for nest in range(len(labels)):
        if share := survey.above_one[nest]:
            remedy = "bound its parent's at 1" if nesting.links[nest] else "bound it at 1"
            yield f"{value(nest)} is above 1{_among(share)}, {INCONSISTENT} {remedy}."
        if share := survey.above_parent[nest]:
            yield (
                f"{value(nest)} is above its parent's, {value(nesting.ceiling(nest))}{_among(share)}, {INCONSISTENT} "
                'keep it below by giving it the covariates "1".'
            )


def _among(share: float) -> str:
    return "" if share > 1 - 1e-9 else f" for {100 * share:.3g}% of the cases"


def _collapse(nesting: Nesting, survey: Survey, nest: int, label: str, lost: list[str]) -> str | None:
    parent = nesting.parents[nest]
    if nest in nesting.partners:
        parent = nesting.parents[parent]
    events = []
    if share := survey.at_top[nest]:
        outcome = (
            "1, and the nest collapses to MNL"
            if parent == ROOT
            else "its parent's, and the nest collapses into that"
        )
        events.append(f"runs off to infinity{_among(share)}: there lambda reaches {outcome}")
    if share := survey.at_zero[nest]:
        events.append(
            f"runs off to minus infinity{_among(share)}: there lambda reaches 0, and the nest's best member always wins"
        )
    if share := survey.merged[nest]:
        events.append(
            f"runs off to minus infinity{_among(share)}: there the nest and the one inside it collapse into one"
        )
    if not events:
        return None
    return (
        f"The index of {label} {'. It also '.join(events)}. So {listing(lost, 20)} cannot be estimated. Fit the "
        "nest with fewer covariates or none, or try another nesting."
    )
