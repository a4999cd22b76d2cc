"""Extends a model to alternatives that it has not met, each as a copy of the one that it is like."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hevfast._errors import SpecificationError
from hevfast.analysis._predictor import with_designs
from hevfast.analysis._random_tastes import SHIFTING, random_coefficients
from hevfast.data._store import Renumbered, label_column
from hevfast.data._table import Table
from hevfast.expressions import parse
from hevfast.likelihood._structure import Structure
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._design import OFFSET, Entry

if TYPE_CHECKING:
    from hevfast.models._model import Model


@dataclass
class Extension:
    """A model's new alternatives, and where their parameters get their values.

    Attributes
    ----------
    likes
        For each new alternative, the one that it is like.
    values
        The values given, which override the copied ones.
    named
        The parameters that the model began with. If they name an alternative, its place in the nests is settled.
    sources
        After `resolve`: for each parameter that is a copy, its source.
    """

    likes: Mapping[Any, Any]
    values: dict[str, float]
    named: Collection[str]
    sources: dict[str, str] = field(default_factory=dict)
    _twins: dict[str, str | None] = field(default_factory=dict)
    _placed: set[Any] = field(default_factory=set)
    _mentioned: set[Any] = field(default_factory=set)

    def resolve(self, model: Model, coding: Coding) -> Structure:
        """The structure with the new alternatives. It adds their parameters to `values`."""
        structure = self._rewritten(model)._resolve(coding)
        parameters = structure.kernel.parameters
        position = {parameter.name: k for k, parameter in enumerate(parameters)}
        twins = {}
        for label, like in self.likes.items():
            for k, parameter in enumerate(parameters):
                if parameter.name in self._twins:
                    twin = self._twins[parameter.name] if names(parameter.name, label) else parameter.name
                elif parameter.role == "alpha" and label not in self._placed:
                    continue
                else:
                    twin = parameter.name.replace(f"[{label}]", f"[{like}]").replace(
                        f"[{label},", f"[{like},"
                    )
                if twin != parameter.name:
                    twins[k] = position.get(twin or "")
        for k, source in twins.items():
            for copy in structure.copies:
                name = structure.names[copy[k]]
                if name in self.values:
                    continue
                if source is None:  # It is like the base, whose constant is 0 and whose scale is 1.
                    self.values[name] = parameters[k].null
                elif (origin := structure.names[copy[source]]) in self.values:
                    self.values[name] = self.values[origin]
                    self.sources[name] = self.sources.get(origin, origin)
        return self._sharing_tastes(structure, twins)

    def disguised(self) -> dict[Any, Any]:
        """The label under which the utility should see each new alternative that it does not mention."""
        labels: dict[Any, Any] = {}
        for label, like in self.likes.items():
            if label not in self._mentioned:
                labels[label] = labels.get(like, like)
        return labels

    def _rewritten(self, model: Model) -> Model:
        arguments = model._arguments()
        if "utility" not in arguments:
            return type(model)(**arguments | {"model": self._rewritten(arguments["model"])})
        for label, like in self.likes.items():
            utility = arguments["utility"]
            if isinstance(utility, str):
                described = False
                self._mentioned |= {label} if f"'{label}'" in utility.replace('"', "'") else set()
            elif described := find_label(label, tuple(utility)) is not None:
                self._mentioned.add(label)
            elif (row := find_label(like, tuple(utility))) is not None:
                arguments["utility"] = {**utility, label: self._terms(label, list(utility.values())[row])}
            nests = arguments.get("nests", {})
            listed = any(find_label(label, tuple(members)) is not None for members in nests.values())
            if nests and not (described or listed or any(names(name, label) for name in self.named)):
                self._placed.add(label)
                arguments["nests"] = {
                    nest: members if find_label(like, tuple(members)) is None else [*members, label]
                    for nest, members in nests.items()
                }
        return type(model)(**arguments)

    def _terms(self, label: Any, terms: Mapping[str, Any]) -> dict[str, Any]:
        """A copy of a mapping's terms, with a constant `asc[label]`, and `name[label]` where that is given."""
        constant = next((name for name, text in terms.items() if parse(text).text == "1"), None)
        self._twins[f"asc[{label}]"] = constant
        copied: dict[str, Any] = {f"asc[{label}]": 1}
        for name, text in terms.items():
            own = f"{name}[{label}]"
            if name == constant:
                continue
            if any(given == own or given.endswith(f".{own}") for given in self.values):
                self._twins[own], copied[own] = name, text
            else:
                copied[name] = text
        return copied

    def _sharing_tastes(self, structure: Structure, twins: Mapping[int, int | None]) -> Structure:
        """A copy of a random coefficient varies with it from person to person, about a mean of its own."""
        laws, design, (copy, *_) = random_coefficients(structure), structure.kernel.design, structure.copies
        shared: dict[int, int] = {}
        entries = []
        for k, twin in twins.items():
            source = shared.get(twin, twin) if twin is not None else None
            if k in laws or source is None or source not in laws:
                continue
            shared[k] = source
            name, origin = structure.names[copy[k]], structure.names[copy[source]]
            if origin not in self.values:
                continue
            if self.values[name] != self.values[origin] and laws[source] not in SHIFTING:
                raise SpecificationError(
                    f"{name!r} shares the {laws[source]} distribution of {origin!r}, which cannot be shifted. "
                    "Leave it out, or write a model that names the new alternative."
                )
            self.sources.pop(name, None)
            for _, index, variable in (entry for entry in design.entries if entry.coefficient == k):
                less = replace(variable, factors=(*variable.factors, parse(-self.values[origin])))
                entries += [Entry(source, index, variable), Entry(OFFSET, index, less)]
        if not entries:
            return structure
        return with_designs(structure, {id(design): replace(design, entries=(*design.entries, *entries))})


def names(parameter: str, label: Any) -> bool:
    """Whether a parameter's name says that it belongs to an alternative."""
    return f"[{label}]" in parameter or f"[{label}," in parameter


def disguise(table: Table, labels: Mapping[Any, Any]) -> Table:
    """A table whose column of alternatives shows these under other labels, for terms such as `alt == "train"`."""
    if table.store.alt is None:
        return table
    shown = np.array([table.alternatives.index(labels.get(label, label)) for label in table.alternatives])
    column = Renumbered(label_column(table.alternatives), shown)
    return replace(table, store=table.store.with_column(table.store.alt, column))
