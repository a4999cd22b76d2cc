"""Latent classes, or endogenous segmentation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, listing
from hevfast._limits import MAX_CLASSES
from hevfast.analysis._membership import membership, profiles, shares_by_class, sizes_and_slopes
from hevfast.analysis._uncertainty import delta_errors
from hevfast.data._choice_data import Sample
from hevfast.data._table import Table
from hevfast.likelihood._classes import ClassStructure
from hevfast.likelihood._membership import Membership
from hevfast.likelihood._mixed_classes import MixedClassStructure
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._people import people_of
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import position_of, whole_number
from hevfast.models._kernel_model import KernelModel
from hevfast.models._mixed import MixedLogit
from hevfast.models._mixed_results import AppliedMixedLogit, MixedLogitResults
from hevfast.models._model import AppliedModel, Data, Model, specification_of
from hevfast.models._starts import MultistartResults, read_starts
from hevfast.optimize._class_search import METHODS, maximize_classes
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._problem import Specification
from hevfast.optimize._search import Search
from hevfast.optimize._simulated import task_units
from hevfast.optimize._space import Space
from hevfast.results._report import TextTable, number
from hevfast.spec._coding import Coding
from hevfast.spec._formula import parse_terms

# A class is empty if it holds less than this share of one observation.
EMPTY = 0.01
# Two classes coincide if their indices differ by less than about this.
ALIKE = 1e-4


class AppliedLatentClass(AppliedModel):
    """A latent class model with given coefficients, which `LatentClass.at(params)` returns."""

    _applied_type: type[AppliedLatentClass]

    def membership(self, data: Data | None = None, *, conditional: bool = False) -> pd.DataFrame:
        """Each person's probability of each class; each case's, if the data has no panel column.

        Parameters
        ----------
        data
            The cases, with their choices if `conditional`; by default those of the fit.
        conditional
            Whether to give the posteriors, given the person's choices too, and not the priors from the covariates.

        Returns
        -------
        pandas.DataFrame
            (people, classes). Each row sums to 1.
        """
        return membership(self._application.predictor(data, conditional), conditional)

    def class_sizes(self, data: Data | None = None) -> pd.DataFrame:
        """Each class's `size`, the weighted mean over people of its prior.

        Parameters
        ----------
        data
            The cases; by default those of the fit.

        Returns
        -------
        pandas.DataFrame
            (classes, 2): `size`, and `std_error`, which is NaN without a fit.
        """
        predictor = self._application.predictor(data)
        columns = {"size": sizes_and_slopes(predictor)[0], "std_error": np.nan}
        return pd.DataFrame(columns, predictor.structure.class_labels)

    def class_profiles(
        self,
        variables: str | Sequence[str] | None = None,
        data: Data | None = None,
        *,
        conditional: bool = False,
    ) -> pd.DataFrame:
        """The mean of each variable among the people of each class, and among `all`.

        Parameters
        ----------
        variables
            A formula, or a list of case-level columns or terms; by default the membership covariates.
            A category gives the share of each level.
        data
            The cases, with their choices if `conditional`; by default those of the fit.
        conditional
            Whether people count by their posterior membership, given their choices, and not by their prior.

        Returns
        -------
        pandas.DataFrame
            (variables, classes + 1).
        """
        return profiles(self._application.predictor(data, conditional), variables, conditional)

    def class_shares(self, data: Data | None = None, *, conditional: bool = False) -> pd.DataFrame:
        """The alternatives' shares of the choices made within each class.

        Parameters
        ----------
        data
            The cases, with their choices if `conditional`; by default those of the fit.
        conditional
            Whether people count by their posterior membership, given their choices, and not by their prior.

        Returns
        -------
        pandas.DataFrame
            (classes, alternatives). Each row sums to 1.
        """
        return shares_by_class(self._application.predictor(data, conditional))


class LatentClassResults(AppliedLatentClass, MultistartResults):
    """A fitted `LatentClass`."""

    @property
    def _structure(self) -> ClassStructure:
        assert isinstance(self._fit.structure, ClassStructure)
        return self._fit.structure

    def class_sizes(self, data: Data | None = None) -> pd.DataFrame:
        """Each class's `size`, the weighted mean over people of its prior, and its `std_error`.

        The errors come from those of the membership coefficients, and take the covariates as given.

        Parameters
        ----------
        data
            The cases; by default those of the fit.

        Returns
        -------
        pandas.DataFrame
            (classes, 2): `size` and `std_error`.
        """
        if data is None:
            sizes, slopes = (
                np.array(self._fit.record.extras[key]) for key in ("class_sizes", "class_size_slopes")
            )
        else:
            sizes, slopes = sizes_and_slopes(self._application.predictor(data))
        gammas = self._structure.in_membership
        errors = delta_errors(slopes, self._fit.covariance()[np.ix_(gammas, gammas)])
        return pd.DataFrame({"size": sizes, "std_error": errors}, self._structure.class_labels)

    def class_params(self) -> pd.DataFrame:
        """The estimates with a column for each class. Shared ones repeat, and the base's membership is 0.

        Returns
        -------
        pandas.DataFrame
            (the inner model's parameters + the membership covariates, classes).
        """
        structure, x = self._structure, self._fit.estimate.x
        covariates = [parameter.name for parameter in structure.membership.covariates.parameters]
        gammas = np.append(x[structure.in_membership], np.zeros(len(covariates)))
        values = np.hstack((x[structure.by_class], gammas.reshape(structure.n_classes, len(covariates))))
        return pd.DataFrame(values.T, [*structure.inner.names, *covariates], structure.class_labels)

    @property
    def entropy(self) -> float:
        """How well the choices tell the classes apart: 1 less the posteriors' mean entropy over log(classes).

        It is 1 if everyone's class is certain, and NaN with one class.
        """
        entropy = self._fit.record.extras["entropy"]
        return math.nan if entropy is None else entropy

    def _extra_tables(self) -> list[TextTable]:
        sizes = [[str(name), *map(number, row)] for name, *row in self.class_sizes().itertuples()]
        facts = [TextTable([("Entropy", f"{self.entropy:.3f}")])] if len(sizes) > 1 else []
        return [TextTable(sizes, ["", "size", "std. error"]), *facts, *super()._extra_tables()]


class AppliedMixedClasses(AppliedLatentClass, AppliedMixedLogit):
    """Latent classes of mixed logits, with given coefficients."""

    _applied_type: type[AppliedMixedClasses]


class MixedClassResults(LatentClassResults, MixedLogitResults):
    """Their fit."""

    _applied_type: type[AppliedMixedClasses]


class LatentClass(Model, kind="latent_class"):
    """Endogenous segmentation (Bhat 1997b): each person belongs to one unobserved class, with its own tastes.

    Without a `panel` column in the data, each choice is a person's only one. Parameters are named
    `class1.cost` and `class1.membership.const`, and the last class is the base of the membership logit.
    Classes are numbered by falling size, unless `fixed`, `bounds` or `equal` tells them apart.

    The `method` of `fit` is "em", "bfgs" (quasi-Newton), or by default "hybrid": EM until it slows, and then
    Newton steps on the full likelihood.

    Parameters
    ----------
    model
        The model within each class: `MNL`, `HEV`, `NestedLogit` or `CrossNestedLogit`, or a `MixedLogit` of
        one. With that, the results have the members of `MixedLogitResults` too.
    classes
        How many classes there are.
    membership
        A formula of person-level covariates, such as `"income + dist"`. By default there are constants alone.
    shared
        The names of the model's parameters that have one value in all classes.
    starts
        How many random starts a fit tries, from its `seed`. The default is 24, or 8 with random coefficients, or
        fewer where they agree. If `start=` gives every class's parameters, it is the only start.
    """

    _applied_type = AppliedLatentClass
    _results_type = LatentClassResults

    def __init__(
        self,
        model: Model,
        classes: int = 3,
        membership: str | None = None,
        shared: Iterable[str] = (),
        *,
        starts: int | None = None,
    ) -> None:
        if not isinstance(model, KernelModel | MixedLogit):
            raise SpecificationError(
                "LatentClass wraps MNL, HEV, NestedLogit, CrossNestedLogit or MixedLogit, as in "
                f"LatentClass(MNL('cost + time'), classes=2), and not {type(model).__name__}."
            )
        classes = whole_number(classes, "classes", 1, MAX_CLASSES)
        if membership is not None:
            parse_terms(membership)
        within = specification_of(model)
        starts = read_starts(
            within.arguments().get("starts") if starts is None and isinstance(model, MixedLogit) else starts
        )
        super().__init__(_Classes(within, classes, membership, _read_shared(shared), starts))
        if isinstance(model, MixedLogit):
            self._applied_type, self._results_type = AppliedMixedClasses, MixedClassResults
        self._within = model


@dataclass(eq=False, repr=False)
class _Classes(Specification):
    methods = METHODS

    within: Specification
    classes: int
    membership: str | None
    shared: tuple[str, ...]
    starts: int | None

    def extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> Self:
        return self._around(self.within.extended(rows, likes))

    def seeded(self, seed: int) -> Self:
        return self._around(self.within.seeded(seed))

    def as_plain(self) -> Self:
        return self._around(self.within.as_plain())

    def as_fitted(self, extras: Mapping[str, Any]) -> Self:
        return self._around(self.within.as_fitted(extras))

    def doubts(self, structure: Structure | None, data: Sample | None) -> list[str]:
        return self.within.doubts(structure, data)

    def _around(self, within: Specification) -> Self:
        return self if within is self.within else self.changed(within=within)

    @property
    def title(self) -> str:
        return f"{self.within.title}, {self.classes} latent class{'es' * (self.classes > 1)}"

    def arguments(self) -> dict[str, Any]:
        return {
            "model": self.within,
            "classes": self.classes,
            "membership": self.membership,
            "shared": list(self.shared),
            "starts": self.starts,
        }

    def resolve(self, coding: Coding) -> ClassStructure:
        inner = self.within.resolve(coding)
        shared = {position_of(name, inner.names, "shared") for name in self.shared}
        if self.classes > 1 and len(shared) == len(inner.names):
            raise SpecificationError(
                "No parameter differs between the classes, so they cannot be told apart. Take one out of "
                "`shared`, or fit the model without classes."
            )
        formula = "1" if self.membership is None else self.membership
        kind = MixedClassStructure if inner.is_mixture else ClassStructure
        return kind(inner, Membership.of(formula, self.classes, coding), shared)

    def check_free(self, space: Space, data: Sample) -> None:
        n_people = 0.0
        for count in data.parts.map(_count_people):
            n_people += count
        if 0 < n_people < self.classes:
            raise SpecificationError(
                f"There are more classes ({self.classes}) than people ({n_people:g}). Ask for fewer classes, "
                "or check that panel= names the column of the person."
            )
        self.within.check_free(space, data)

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        assert isinstance(search.objective.structure, ClassStructure)
        solved, estimate, extras = maximize_classes(search, search.objective.structure, self.starts)
        objective, structure = solved.objective, solved.objective.structure
        assert isinstance(structure, ClassStructure)
        sums = objective.total(structure.size_sums, estimate.x, objective.threads) / objective.total_weight
        unknown = (
            objective.total(structure.entropy_sum, estimate.x, objective.threads) / objective.total_weight
        )
        extras |= {
            "class_sizes": sums[:, 0].tolist(),
            "class_size_slopes": sums[:, 1:].tolist(),
            "entropy": 1 - float(unknown / np.log(self.classes)) if self.classes > 1 else None,
        }
        found = _class_warnings(structure, estimate, sums[:, 0], task_units(search, structure))
        return replace(estimate, warnings=(*found, *estimate.warnings)), extras

    def review(self, estimate: Estimate, objective: Objective, data: Sample) -> Estimate:
        return self.within.review(estimate, objective, data)


def with_classes(model: Model, **changes: Any) -> LatentClass:
    """A latent class model with other arguments, or a new one around a kernel."""
    if not isinstance(model, LatentClass):
        return LatentClass(model, **changes)
    arguments: dict[str, Any] = specification_of(model).arguments() | {"model": model._within}
    return LatentClass(**arguments | changes)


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
    structure: ClassStructure, estimate: Estimate, sizes: np.ndarray, units: np.ndarray
) -> list[str]:
    empty = sizes * estimate.n_observations < EMPTY
    found = [
        f"Class {position + 1} is empty: its size is {sizes[position]:.2g}, so the data says nothing of its "
        "parameters. Fit fewer classes."
        for position in np.flatnonzero(empty)
    ]
    natural = estimate.x[structure.by_class] / units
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
