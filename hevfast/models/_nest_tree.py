"""The tree of a nested logit: reading it, checking it, and placing the alternatives in it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from itertools import chain
from typing import Any

from hevfast._errors import SpecificationError, listing, show, suggest
from hevfast._limits import MAX_PARAMETERS, MAX_TREE_DEPTH
from hevfast.data._keys import plain
from hevfast.kernels._nested import ROOT
from hevfast.spec._coding import Coding, find_label

Nests = Mapping[str, Iterable[Any]]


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
