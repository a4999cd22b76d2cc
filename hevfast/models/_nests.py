"""What nested and cross-nested logit share: reading nests, refusing idle ones, and reporting on lambdas."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, listing, show, suggest
from hevfast._limits import MAX_PARAMETERS, MAX_TREE_DEPTH
from hevfast.data._choice_data import Label, Sample
from hevfast.data._keys import plain
from hevfast.data._table import Table
from hevfast.kernels._nested import ROOT, Link
from hevfast.likelihood._classes import class_name
from hevfast.likelihood._nests import LogsumSummary, Nesting
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._space import Space
from hevfast.results._fit import Fit
from hevfast.results._report import number
from hevfast.spec._coding import Coding, find_label

Nests: TypeAlias = Mapping[str, Iterable[Label]]

INCONSISTENT = "which is inconsistent with utility maximisation. Try another nesting, or"

LAMBDA_HEADER = ("lambda", "std. error", "t against 1", "1/lambda", "std. error")

LAMBDA_GUARD = (1e-3, 1e3)


def read_nests(nests: Nests) -> dict[str, list[Any]]:
    """A checked copy of `{nest: members}`, in plain Python values. Nests may still overlap."""
    if not isinstance(nests, Mapping) or not nests:
        raise SpecificationError(
            "nests must map the name of each nest to its members, as in {'ground': ['car', 'train']}."
        )
    if len(nests) > MAX_PARAMETERS:
        raise SpecificationError(f"There are {len(nests):,} nests, and {MAX_PARAMETERS:,} is the most.")
    for name in nests:
        if not isinstance(name, str) or not name:
            raise SpecificationError(f"A nest's name must be text, such as 'ground', not {show(name)}.")
    return {str(name): _read_members(name, members) for name, members in nests.items()}


def _read_members(nest: str, members: Iterable[Any]) -> list[Any]:
    if isinstance(members, str | bytes | Mapping) or not isinstance(members, Iterable):
        raise SpecificationError(f"The members of nest {nest!r} must be a list, not {members!r}.")
    labels = [plain(label) for label in members]
    if not labels:
        raise SpecificationError(f"Nest {nest!r} has no members. Give it some, or remove it.")
    seen = set()
    for label in labels:
        if not isinstance(label, Hashable):
            raise SpecificationError(
                f"Nest {nest!r} holds {label!r}. To put one nest in another, give it an entry of its own "
                "and list its name: {'motor': ['car', 'shared'], 'shared': ['bus', 'train']}."
            )
        if label in seen:
            raise SpecificationError(f"Nest {nest!r} lists {show(label)} twice. Remove one.")
        seen.add(label)
    return sorted(labels, key=repr) if isinstance(members, set | frozenset) else labels


class NestTree:
    """Named nests, each of which holds alternatives and other nests. Nests are numbered as listed.

    Attributes
    ----------
    holder
        The number of the nest that lists each member.
    parents
        Each nest's holder, or `ROOT`.
    """

    def __init__(self, nests: Nests) -> None:
        self.members = read_nests(nests)
        self.names = tuple(self.members)
        self.holder: dict[Any, int] = {}
        for nest, members in enumerate(self.members.values()):
            for member in members:
                self._hold(member, nest)
        self.parents = [self.holder.get(name, ROOT) for name in self.names]
        for nest in range(len(self.names)):
            self._check_ancestors(nest)

    def _hold(self, member: Any, nest: int) -> None:
        if member == self.names[nest]:
            raise SpecificationError(
                f"Nest {member!r} holds itself, which makes a cycle. If {member!r} is also an alternative, "
                "rename the nest."
            )
        first = self.holder.setdefault(member, nest)
        if first != nest:
            places = f"{show(member)} is in both {self.names[first]!r} and {self.names[nest]!r}"
            if member in self.members:
                raise SpecificationError(f"Nest {places}. A nest has one parent: remove it from one.")
            raise SpecificationError(
                f"Alternative {places}. List it in its innermost nest only, or use CrossNestedLogit for "
                "nests that overlap."
            )

    def _check_ancestors(self, nest: int) -> None:
        path: list[int] = []
        while nest != ROOT:
            if nest in path:
                cycle = " in ".join(repr(self.names[m]) for m in (*path[path.index(nest) :], nest))
                raise SpecificationError(f"The nests form a cycle: {cycle}. They must form a tree.")
            if len(path) == MAX_TREE_DEPTH:
                raise SpecificationError(
                    f"Nest {self.names[path[0]]!r} is more than {MAX_TREE_DEPTH} levels deep. Flatten the tree."
                )
            path.append(nest)
            nest = self.parents[nest]

    def outline(self) -> str:
        """The tree in brackets, like `(car, (bus, train)) (bike, walk)`."""

        def show_member(member: Any) -> str:
            return (
                f"({', '.join(map(show_member, self.members[member]))})"
                if member in self.members
                else str(member)
            )

        return " ".join(show_member(name) for name in self.names if name not in self.holder)

    def homes(self, coding: Coding, likes: Mapping[Any, Any]) -> list[int]:
        """The nest that lists each alternative, or `ROOT`. One that was dropped from the data is passed over.

        Each of `likes` that no nest lists joins the alternative that it is like.
        """
        if clashes := [name for name in self.names if name in coding.alternatives and name not in likes]:
            raise SpecificationError(
                f"{listing(clashes)} names both a nest and an alternative. Rename the nest."
            )
        homes = [ROOT] * len(coding.alternatives)
        for member, nest in self.holder.items():
            if member in self.members:
                continue
            position = find_label(member, coding.alternatives)
            if position is None and find_label(member, coding.dropped) is None:
                raise SpecificationError(
                    f"Nest {self.names[nest]!r} lists {show(member)}, which is neither an alternative nor a "
                    f"nest. {suggest(member, [*coding.alternatives, *self.names])}"
                )
            if position is not None:
                if homes[position] != ROOT:
                    raise SpecificationError(
                        f"nests lists {member} twice, as a number and as text. Remove one."
                    )
                homes[position] = nest
        for label, like in likes.items():
            if homes[position := coding.alternatives.index(label)] == ROOT:
                homes[position] = homes[coding.alternatives.index(like)]
        return homes

    def partners(self, linked: Collection[str]) -> list[int]:
        """For each nest, the one inside it with which it shares equation 7 of Bhat (1997a), or -1."""
        pairs = [
            (outer, inner)
            for inner, outer in enumerate(self.parents)
            if outer != ROOT and self.names[outer] in linked and self.names[inner] in linked
        ]
        if not pairs:
            raise SpecificationError(
                'form="additive" needs one nest directly inside another, and covariates for both. '
                'Give a nest "1" if its index is a constant.'
            )
        nest, count = Counter(chain(*pairs)).most_common(1)[0]
        if count > 1:
            raise SpecificationError(
                f'form="additive" pairs one nest with one inside it, but {self.names[nest]!r} would be in '
                f'{count} pairs. Use form="product", which suits any tree.'
            )
        inside = dict(pairs)
        return [inside.get(outer, -1) for outer in range(len(self.names))]


class IdleNest(SpecificationError):
    """A nest of one, or of all, has a free parameter."""


def check_nests(space: Space, data: Sample, names: Sequence[str]) -> None:
    """Refuse a free parameter on a nest of one or of all, unless `equal` ties it to one that is identified."""
    structure, nesting = space.structure, Nesting(space.structure.kernel)
    seen = np.zeros((2, len(names)), bool)
    for found in data.parts.map(_rivalries, nesting):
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
        logsums = nesting.summary(objective, np.where(copy >= 0, estimate.x[copy], 0.0))
        labels = [_label(structure, copy, nesting.parameters(nest), name) for nest, name in enumerate(names)]
        flags += _inconsistencies(nesting, logsums, labels)
        for nest, label in enumerate(labels):
            own = [position for position in copy[nesting.parameters(nest)] if position >= 0]
            lost = [structure.names[position] for position in own if structure.names[position] in suspects]
            if lost and (collapse := _collapse(nesting, logsums, nest, label, lost)):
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


def _inconsistencies(nesting: Nesting, logsums: LogsumSummary, labels: list[str]) -> Iterator[str]:
    def value(nest: int) -> str:
        low, high = logsums.lowest[nest], logsums.highest[nest]
        return f"{labels[nest]} = {low:.4g}" if low == high else f"{labels[nest]} ({low:.4g} to {high:.4g})"

    for nest in range(len(labels)):
        if share := logsums.above_one[nest]:
            remedy = "bound its parent's at 1" if nesting.links[nest] else "bound it at 1"
            yield f"{value(nest)} is above 1{_among(share)}, {INCONSISTENT} {remedy}."
        if share := logsums.above_parent[nest]:
            yield (
                f"{value(nest)} is above its parent's, {value(nesting.ceiling(nest))}{_among(share)}, {INCONSISTENT} "
                'keep it below by giving it the covariates "1".'
            )


def _among(share: float) -> str:
    return "" if share > 1 - 1e-9 else f" for {100 * share:.3g}% of the cases"


def _collapse(nesting: Nesting, logsums: LogsumSummary, nest: int, label: str, lost: list[str]) -> str | None:
    parent = nesting.parents[nest]
    if nest in nesting.partners:
        parent = nesting.parents[parent]
    events = []
    if share := logsums.at_top[nest]:
        outcome = (
            "1, and the nest collapses to MNL"
            if parent == ROOT
            else "its parent's, and the nest collapses into that"
        )
        events.append(f"runs off to infinity{_among(share)}: there lambda reaches {outcome}")
    if share := logsums.at_zero[nest]:
        events.append(
            f"runs off to minus infinity{_among(share)}: there lambda reaches 0, and the nest's best member always wins"
        )
    if share := logsums.merged[nest]:
        events.append(
            f"runs off to minus infinity{_among(share)}: there the nest and the one inside it collapse into one"
        )
    if not events:
        return None
    return (
        f"The index of {label} {'. It also '.join(events)}. So {listing(lost, 20)} cannot be estimated. Fit the "
        "nest with fewer covariates or none, or try another nesting."
    )


def lambda_columns(fit: Fit, values: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that every nest table has."""
    t = (values - 1) / errors
    return {
        "lambda": values,
        "std_error": errors,
        "t": t,
        "p": fit.clusters().pvalues(t),
        "reciprocal": 1 / values,
        "reciprocal_std_error": errors / values**2,
    }


def lambda_cells(nest: pd.Series) -> list[str]:
    """A row of a nest table, under `LAMBDA_HEADER`."""
    t = "" if np.isnan(nest.t) else f"{nest.t:.2f}"
    reciprocal = number(nest.reciprocal), number(nest.reciprocal_std_error)
    return [number(nest["lambda"]), number(nest.std_error), t, *reciprocal]
