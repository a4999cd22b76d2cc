"""Latent classes, or endogenous segmentation."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from hevfast._errors import SpecificationError, listing
from hevfast._limits import MAX_CLASSES, MAX_STARTS
from hevfast.data._choice_data import ChoiceData
from hevfast.data._table import Table
from hevfast.estimation._estimate import Estimate, conclude
from hevfast.estimation._multistart import METHODS, Multistart
from hevfast.estimation._search import Search
from hevfast.estimation._space import Space
from hevfast.likelihood._classes import ClassStructure
from hevfast.likelihood._membership import Membership
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._people import people_of
from hevfast.likelihood._values import position_of, whole_number
from hevfast.models._kernel_model import KernelModel
from hevfast.models._model import Model
from hevfast.results._classes import AppliedLatentClass, LatentClassResults
from hevfast.spec._coding import Coding
from hevfast.spec._formula import parse_terms

# A class is empty if it holds less than this share of one observation.
EMPTY = 0.01
# Two classes coincide if their indices differ by less than about this.
ALIKE = 1e-4


class LatentClass(Model):
    """Endogenous segmentation (Bhat 1997b): each person belongs to one unobserved class, with its own tastes.

    Without a `panel` column in the data, each choice is a person's only one. Parameters are named
    `class1.cost` and `class1.membership.const`, and the last class is the base of the membership logit.
    Classes are numbered by falling size, unless `fixed`, `bounds` or `equal` tells them apart.

    The `method` of `fit` is "em", "bfgs" (quasi-Newton), or by default "hybrid": EM until it slows, and then
    Newton steps on the full likelihood.

    Parameters
    ----------
    model
        The model within each class: `MNL`, `HEV`, `NestedLogit` or `CrossNestedLogit`.
    classes
        How many classes there are.
    membership
        A formula of person-level covariates, such as `"income + dist"`. By default there are constants alone.
    shared
        The names of the model's parameters that have one value in all classes.
    starts
        How many random starts a fit tries, from its `seed`. The default is 48, or fewer on large data
        where they agree. If `start=` gives every class's parameters, it is the only start.
    """

    _applied_type = AppliedLatentClass
    _results_type = LatentClassResults
    _methods = METHODS

    def __init__(
        self,
        model: KernelModel,
        classes: int = 3,
        membership: str | None = None,
        shared: Iterable[str] = (),
        *,
        starts: int | None = None,
    ) -> None:
        if not isinstance(model, KernelModel):
            raise SpecificationError(
                "LatentClass wraps MNL, HEV, NestedLogit or CrossNestedLogit, as in "
                f"LatentClass(MNL('cost + time'), classes=2), and not {type(model).__name__}."
            )
        self._within, self._classes = model, whole_number(classes, "classes", 1, MAX_CLASSES)
        if membership is not None:
            parse_terms(membership)
        self._membership, self._shared = membership, _read_shared(shared)
        self._starts = None if starts is None else whole_number(starts, "starts", 1, MAX_STARTS)

    @property
    def _title(self) -> str:
        return f"{self._within._title}, {self._classes} latent class{'es' * (self._classes > 1)}"

    def _arguments(self) -> dict[str, Any]:
        return {
            "model": self._within,
            "classes": self._classes,
            "membership": self._membership,
            "shared": list(self._shared),
            "starts": self._starts,
        }

    def _extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> LatentClass:
        model = copy.copy(self)
        model._within = self._within._extended(rows, likes)
        return model

    def _resolve(self, coding: Coding) -> ClassStructure:
        kernel = self._within._resolve(coding)
        shared = {position_of(name, kernel.names, "shared") for name in self._shared}
        if self._classes > 1 and len(shared) == len(kernel.names):
            raise SpecificationError(
                "No parameter differs between the classes, so they cannot be told apart. Take one out of "
                "`shared`, or fit the model without classes."
            )
        formula = "1" if self._membership is None else self._membership
        return ClassStructure(kernel, Membership.of(formula, self._classes, coding), shared)

    def _check_free(self, space: Space, data: ChoiceData) -> None:
        n_people = 0.0
        for count in data._parts.map(_count_people):
            n_people += count
        if 0 < n_people < self._classes:
            raise SpecificationError(
                f"There are more classes ({self._classes}) than people ({n_people:g}). Ask for fewer classes, "
                "or check that panel= names the column of the person."
            )
        self._within._check_free(space, data)

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        objective, structure = search.objective, search.objective.structure
        assert isinstance(structure, ClassStructure)
        multistart = Multistart(search, structure, self._starts)
        summit, counts = multistart.maximize()
        estimate = conclude(search, summit)
        sums = objective.total(structure.size_sums, estimate.x, objective.threads) / objective.total_weight
        unknown = (
            objective.total(structure.entropy_sum, estimate.x, objective.threads) / objective.total_weight
        )
        extras = {
            "class_sizes": sums[:, 0].tolist(),
            "class_size_slopes": sums[:, 1:].tolist(),
            "entropy": 1 - float(unknown / np.log(self._classes)) if self._classes > 1 else None,
            "starts": counts,
        }
        found = _class_warnings(structure, estimate, sums[:, 0], multistart.reach)
        return replace(estimate, warnings=(*found, *estimate.warnings)), extras

    def _review(self, estimate: Estimate, objective: Objective, data: ChoiceData) -> Estimate:
        return self._within._review(estimate, objective, data)


def _read_shared(shared: Any) -> tuple[str, ...]:
    names = () if shared is None else (shared,) if isinstance(shared, str) else shared
    if isinstance(names, Iterable) and not isinstance(names, Mapping):
        names = tuple(names)
        if all(isinstance(name, str) for name in names):
            return tuple(sorted(names)) if isinstance(shared, set | frozenset) else names
    raise SpecificationError(f"shared must list the names of parameters, not be {shared!r}.")


def _count_people(table: Table) -> float:
    """Those who carry weight."""
    people = people_of(table, for_likelihood=True)
    return float(people.copies[people.weight > 0].sum())


def _class_warnings(
    structure: ClassStructure, estimate: Estimate, sizes: np.ndarray, reach: np.ndarray
) -> list[str]:
    empty = sizes * estimate.n_observations < EMPTY
    found = [
        f"Class {position + 1} is empty: its size is {sizes[position]:.2g}, so the data says nothing of its "
        "parameters. Fit fewer classes."
        for position in np.flatnonzero(empty)
    ]
    natural = estimate.x[structure.by_class] / reach[structure.by_class[0]]
    found += [
        f"Classes {first + 1} and {second + 1} have the same parameters, so nothing tells them apart. Fit "
        "fewer classes."
        for first, second in combinations(np.flatnonzero(~empty), 2)
        if np.abs(natural[first] - natural[second]).max() < ALIKE
    ]
    if estimate.diverging and not found:
        found.append(
            f"The Hessian is singular: with these classes the data does not identify {listing(estimate.diverging, 20)}"
            ". A class that never makes some choice, or that a covariate rules out, has this effect. Fit fewer "
            "classes, or let them share parameters."
        )
    return found
