"""Extends a model to alternatives that it has not met, each as a copy of the one that it is like."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hevfast._errors import DataError, SpecificationError, show
from hevfast.data._choice_data import Sample
from hevfast.data._edit import disguise
from hevfast.data._table import Table
from hevfast.expressions import Expression, parse
from hevfast.expressions._syntax import walk
from hevfast.likelihood._membership import class_name
from hevfast.likelihood._mixing import LOCATION_FAMILIES
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import find_parameter
from hevfast.optimize._problem import Specification
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._design import OFFSET, Entry, Parameter
from hevfast.spec._utility import ALL, terms_of
from hevfast.spec._variable import Dummy

_UtilityTerms = Mapping[str, Any]


def likes_in(datasets: Sequence[Sample], known: Collection[Any]) -> dict[Any, Any]:
    """For each added alternative that is not `known`, the one that it is like. Dropped copies are passed over."""
    present = {label for data in datasets for label in data.alternatives}
    likes: dict[Any, Any] = {}
    for data in datasets:
        sources: dict[Any, Any] = {}
        for label, like in data.layout.copies.items():
            if label not in known:
                sources[label] = like if like in present else sources.get(like, like)
        for label, like in sources.items():
            if label in data.alternatives and like != label and likes.setdefault(label, like) != like:
                raise DataError(
                    f"{show(label)} is like {show(likes[label])} in the base and like {show(like)} in the "
                    "scenario, so it would need two sets of coefficients. Give the two different labels."
                )
    return likes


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
        The parameters that the model began with. If one belongs to a new alternative, the model was written for
        that alternative, and its place in the nests is settled.
    sources
        After `resolve`: for each parameter that is a copy, its source.
    """

    likes: Mapping[Any, Any]
    values: dict[str, float]
    named: Collection[str]
    sources: dict[str, str] = field(default_factory=dict)
    _mentioned: set[Any] = field(default_factory=set)

    def resolve(self, model: Specification, coding: Coding, data: Sample) -> Structure:
        """The structure with the new alternatives. It adds their parameters to `values`."""
        if absent := [like for like in dict.fromkeys(self.likes.values()) if like not in coding.alternatives]:
            # Given values may cover an original that was dropped. If not, they are the copy's own.
            wider = _with_alternatives(coding, absent, data.layout.listed)
            if self._has_values_for(model, wider, data):
                coding = wider
            else:
                self.likes = {label: like for label, like in self.likes.items() if like not in absent}
        return self._resolve(model, coding, data)

    def disguised(self) -> dict[Any, Any]:
        """The label under which the utility should see each new alternative that it does not mention."""
        labels: dict[Any, Any] = {}
        for label, like in self.likes.items():
            if label not in self._mentioned:
                labels[label] = labels.get(like, like)
        return labels

    def _has_values_for(self, model: Specification, coding: Coding, data: Sample) -> bool:
        trial = Extension(self.likes, self.values, self.named)
        try:
            names = trial._resolve(model, coding, data).names
        except SpecificationError:  # such as a mapping that says nothing of the original
            return False
        return trial.values.keys() >= set(names)

    def _resolve(self, model: Specification, coding: Coding, data: Sample) -> Structure:
        arguments = model.innermost.arguments()
        utility = {} if isinstance(arguments["utility"], str) else arguments["utility"]
        rows = {label: terms_of(row) for label, row in _by_label(utility, coding).items()}
        described = {label for label in self.likes if label in rows}
        if ALL in utility:  # an original may have no terms of its own
            rows = {like: {} for like in self.likes.values() if like not in self.likes} | rows
        # The model before anything is copied shows which names are taken, and what it says of the new labels.
        empty: dict[Any, _UtilityTerms] = {label: {} for label in self.likes if rows and label not in rows}
        bare = model.extended(empty, self.likes).resolve(replace(coding, levels=dict(coding.levels)))
        self._mentioned = described | self._mentioned_in(bare, data)
        mapping = _CopiedTerms(rows, bare, self.values, self.named)
        for label, like in self.likes.items():
            mapping.add(label, like)
        named = set(_respelt(dict.fromkeys(self.named, 0.0), (*bare.names, *mapping.owners)))
        settled = described | {mapping.owners[name] for name in named & mapping.owners.keys()}
        settled |= {p.alternative for p in bare.parameters if p.name in named and p.role != "alpha"}
        followers = {label: like for label, like in self.likes.items() if label not in settled}
        if coding.data is not None:
            coding = replace(coding, data=coding.data.derive(disguise, self.disguised()))
        structure = model.extended({label: rows[label] for label in empty}, followers).resolve(coding)

        members = [member for nest in arguments.get("nests", {}).values() for member in nest]
        placed = followers.keys() - _by_label(dict.fromkeys(members), coding).keys()
        twins = dict(self._twins(structure.kernel.parameters, mapping.twins, placed))
        self.values = _respelt(self.values, structure.names)
        for k, source in twins.items():
            for copy in structure.copies:
                name = structure.names[copy[k]]
                if name in self.values:
                    continue
                if source is None:  # It is like the base, whose constant is 0 and whose scale is 1.
                    self.values[name] = structure.kernel.parameters[k].null
                elif (origin := structure.names[copy[source]]) in self.values:
                    self.values[name] = self.values[origin]
                    self.sources[name] = self.sources.get(origin, origin)
        return self._sharing_tastes(structure, twins)

    def _twins(
        self,
        parameters: Sequence[Parameter],
        mapped: Mapping[Any, Mapping[str, str | None]],
        placed: Collection[Any],
    ) -> Iterator[tuple[int, int | None]]:
        """The position of each parameter of a new alternative, and that of its original if there is one."""
        by_name = {p.name: k for k, p in enumerate(parameters)}
        by_fields = {(p.alternative, p.role, p.term, p.levels, p.nest): k for k, p in enumerate(parameters)}
        for label, like in self.likes.items():
            for name, origin in mapped.get(label, {}).items():
                yield by_name[name], None if origin is None else by_name[origin]
            for k, p in enumerate(parameters):
                is_copied = label in placed if p.role == "alpha" else not (p.in_utility and label in mapped)
                if p.alternative == label and is_copied:
                    yield k, by_fields.get((like, p.role, p.term, p.levels, p.nest))

    def _mentioned_in(self, structure: Structure, data: Sample) -> set[Any]:
        """The new labels that a term compares the column of alternatives with, or that have a dummy's value."""
        design, labels = structure.kernel.design, tuple(self.likes)
        columns = data.first(_naming_alternatives, design.columns)
        found: list[Any] = []
        for k, _, variable in design.inputs:
            for factor in variable.factors if columns.intersection(variable.columns) else ():
                if not isinstance(factor, Dummy):
                    found += _compared_with(factor, columns)
                    continue
                found += _compared_with(factor.expression, columns)
                is_given = k != OFFSET and structure.names[structure.copies[0][k]] in self.values
                if is_given and factor.expression.column in columns:
                    found.append(factor.level)
        positions = {find_label(label, design.alternatives) for label in found}
        return {label for label in labels if design.alternatives.index(label) in positions}

    def _sharing_tastes(self, structure: Structure, twins: Mapping[int, int | None]) -> Structure:
        """A copy of a random coefficient varies with it from person to person, about a mean of its own."""
        distributions = structure.random_coefficients
        design, copy = structure.kernel.design, structure.copies[0]
        shared: dict[int, int] = {}
        entries = []
        for k, twin in twins.items():
            source = shared.get(twin, twin) if twin is not None else None
            if k in distributions or source is None or source not in distributions:
                continue
            shared[k] = source
            name, origin = structure.names[copy[k]], structure.names[copy[source]]
            if origin not in self.values:
                continue
            if self.values[name] != self.values[origin] and distributions[source] not in LOCATION_FAMILIES:
                raise SpecificationError(
                    f"{name!r} shares the {distributions[source]} distribution of {origin!r}, which cannot be shifted. "
                    "Leave it out, or write a model that names the new alternative."
                )
            if any(k in term.parameters for term in design.nonlinear):
                raise SpecificationError(
                    f"{name!r} would share the distribution of {origin!r} inside a non-linear term, which cannot be "
                    "done. Write a model that names the new alternative."
                )
            self.sources.pop(name, None)
            for _, index, variable in (entry for entry in design.entries if entry.coefficient == k):
                less = replace(variable, factors=(*variable.factors, parse(-self.values[origin])))
                entries += [Entry(source, index, variable), Entry(OFFSET, index, less)]
        if not entries:
            return structure
        return structure.with_designs(
            lambda one: replace(one, entries=(*one.entries, *entries)) if one is design else one
        )


class _CopiedTerms:
    """Writes the terms of new alternatives into a mapping's `rows`.

    Attributes
    ----------
    twins
        For each new alternative, the original of each coefficient that is its own; None stands for 0.
    owners
        The new alternative of each name under which a value can be given.
    """

    def __init__(
        self, rows: dict[Any, _UtilityTerms], bare: Structure, given: Collection[str], named: Collection[str]
    ) -> None:
        self._rows, self._taken = rows, {*bare.names, *bare.kernel.names}
        # A coefficient that the model began with a value for is nobody's copy.
        self._unvalued = {
            (p.term, p.alternative) for p in bare.parameters if p.in_utility and p.name not in named
        }
        self._given = [name for name in given if name not in self._taken]
        self._prefixes = ["", *(f"{class_name(c)}." for c in range(len(bare.copies)))]
        self._stems: dict[str, str] = {}
        self.twins: dict[Any, dict[str, str | None]] = {}
        self.owners: dict[str, Any] = {}

    def add(self, label: Any, like: Any) -> None:
        if like in self._rows:
            write = self._match if label in self._rows else self._copy
            self.twins[label] = write(label, self._rows[like])

    def _copy(self, label: Any, terms: _UtilityTerms) -> dict[str, str | None]:
        """The copy gets a constant `asc[label]`, and `name[label]` where a value is given for that."""
        constant = next((name for name, text in terms.items() if name and parse(text).text == "1"), None)
        own = f"asc[{label}]"
        while own in self._taken:
            own += "'"
        self._claim(own, label)
        twins: dict[str, str | None] = {own: constant}
        row: dict[str, Any] = {own: 1}
        for name, text in terms.items():
            if name == constant:
                continue
            stem = self._stems.get(name, name)
            own = next(
                (x for x in (f"{stem}[{label}]", f"{name}[{label}]") if name and self._is_given(x)), name
            )
            row[own] = text
            if own != name:
                self._claim(own, label)
                twins[own], self._stems[own] = name, stem
        self._rows[label] = row
        return twins

    def _match(self, label: Any, terms: _UtilityTerms) -> dict[str, str | None]:
        """Where the mapping has the terms already, a coefficient's original multiplies the same expression."""
        twins: dict[str, str | None] = {}
        for name, text in self._rows[label].items():
            alike: list[str | None] = [
                origin for origin, other in terms.items() if origin and parse(other) == parse(text)
            ]
            if not alike and parse(text).text == "1":
                alike = [None]
            if (name, label) in self._unvalued and len(alike) == 1:
                twins[name] = alike[0]
        return twins

    def _is_given(self, name: str) -> bool:
        spellings = [prefix + name for prefix in self._prefixes]
        return name not in self._taken and any(find_parameter(x, spellings) is not None for x in self._given)

    def _claim(self, name: str, label: Any) -> None:
        self._taken.add(name)
        self.owners |= {prefix + name: label for prefix in self._prefixes}


def _by_label(keyed: Mapping[Any, Any], coding: Coding) -> dict[Any, Any]:
    """The entries whose keys are alternatives, under the data's own labels."""
    positions = ((find_label(key, coding.alternatives), value) for key, value in keyed.items())
    return {coding.alternatives[j]: value for j, value in positions if j is not None}


def _with_alternatives(coding: Coding, absent: Sequence[Any], order: Sequence[Any]) -> Coding:
    """Dropped alternatives return to their places, since the first is the default base."""
    labels = (*absent, *coding.alternatives)
    alternatives = tuple(dict.fromkeys([*(label for label in order if label in labels), *labels]))
    return replace(coding, alternatives=alternatives, levels=dict(coding.levels))


def _respelt(values: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
    """The values under the parameters' own names, where stray spaces were typed."""
    known = set(names)
    found = {name: find_parameter(name, names) for name in values if name not in known}
    return {name if (k := found.get(name)) is None else names[k]: value for name, value in values.items()}


def _naming_alternatives(table: Table, columns: Sequence[str]) -> set[str]:
    store = table.store
    return {name for name in columns if store.alt is not None and store.find(name) == store.alt}


def _compared_with(expression: Expression, columns: Collection[str]) -> Iterator[Any]:
    """The literals that an expression tests one of these columns for."""
    for node in walk(expression.root):
        if any(arg.op == "column" and arg.detail in columns for arg in node.args):
            if node.op == "in":
                yield from node.detail
            elif node.op == "compare" and set(node.detail) <= {"==", "!="}:
                yield from (arg.detail for arg in node.args if arg.op == "literal")
