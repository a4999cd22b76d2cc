"""The log-likelihood of a whole sample: sums over its parts, wherever those live. `Likelihood` is its public front."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hevfast._errors import DataError, SpecificationError
from hevfast._native._blas import BLAS_LIMIT
from hevfast._native._machine import WithinMemory, at_most_threads, count_threads
from hevfast._native._rows import add_by_group
from hevfast._native._types import TILE
from hevfast.data._choice_data import Sample
from hevfast.data._parts import Parts
from hevfast.data._table import Table, counted_choices
from hevfast.likelihood._structure import Census, Packed, Structure, Sums
from hevfast.likelihood._values import check_range, vector_from

OuterProduct = Literal["bhhh", "robust", "cluster"]
Point: TypeAlias = ArrayLike | Mapping[str, float]
_MOST_KNOWN = 8


class Likelihood(WithinMemory):
    """A model bound to data, which `model.bind(data)` returns.

    Every method takes `x` in the order of `names` and in reported units, or a mapping or Series by name.
    Weights and frequencies are included throughout.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._objective.structure.names)

    @property
    def start(self) -> np.ndarray:
        """A valid point to start from, `(parameters,)`."""
        return np.array([parameter.start for parameter in self._objective.structure.parameters], float)

    def value(self, x: Point) -> float:
        """The log-likelihood.

        Parameters
        ----------
        x
            The parameters' values, `(parameters,)`.

        Returns
        -------
        float
            The sum of `contributions`.
        """
        return float(self._objective(self._vector(x), 0).value)

    def gradient(self, x: Point) -> np.ndarray:
        """The log-likelihood's first derivatives.

        Parameters
        ----------
        x
            The parameters' values, `(parameters,)`.

        Returns
        -------
        numpy.ndarray
            `(parameters,)`.
        """
        return self._objective(self._vector(x), 1).gradient

    def value_and_gradient(self, x: Point) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient, from one pass over the data.

        Parameters
        ----------
        x
            The parameters' values, `(parameters,)`.

        Returns
        -------
        tuple of float and numpy.ndarray
            `value(x)` and `gradient(x)`.
        """
        sums = self._objective(self._vector(x), 1)
        return float(sums.value), sums.gradient

    def hessian(self, x: Point) -> np.ndarray:
        """The log-likelihood's second derivatives.

        Parameters
        ----------
        x
            The parameters' values, `(parameters,)`.

        Returns
        -------
        numpy.ndarray
            `(parameters, parameters)`.
        """
        return self._objective(self._vector(x), 2).hessian

    def contributions(self, x: Point) -> np.ndarray:
        """The log-likelihood of each case, or of each person in a panel mixture.

        Parameters
        ----------
        x
            The parameters' values, `(parameters,)`.

        Returns
        -------
        numpy.ndarray
            `(cases,)` or `(people,)`, in order of first appearance.
        """
        return self._objective.by_unit(self._vector(x), 0)[1][0]

    def scores(self, x: Point) -> np.ndarray:
        """The gradient of each contribution.

        Parameters
        ----------
        x
            The parameters' values, `(parameters,)`.

        Returns
        -------
        numpy.ndarray
            `(cases, parameters)` or `(people, parameters)`.
        """
        return self._objective.by_unit(self._vector(x), 1)[1][1:].T

    def _vector(self, x: Point) -> np.ndarray:
        parameters = self._objective.structure.parameters
        if isinstance(x, Mapping) or (isinstance(x, pd.Series) and not isinstance(x.index, pd.RangeIndex)):
            vector = vector_from(x, parameters, "x")
        else:
            try:
                vector = np.array(x, dtype=np.float64)
            except (TypeError, ValueError):
                raise SpecificationError("x must be a vector of numbers, in the order of `names`.") from None
        if vector.shape != (len(parameters),):
            raise SpecificationError(
                f"x has shape {vector.shape}, but there are {len(parameters)} parameters."
            )
        check_range(vector, self._objective.structure, "x", closed=False)
        return vector


class Objective:
    """A structure on packed data. As a context manager, it holds BLAS to one thread and then releases the data."""

    def __init__(
        self,
        structure: Structure,
        parts: Parts[Packed],
        threads: int | None,
        totals: np.ndarray,
        known: dict[Hashable, np.ndarray],
    ) -> None:
        self._known = known
        # The kernel's parameters at which a non-linear model's `information` is taken.
        self.reference: np.ndarray | None = None
        # A search takes x @ ridge @ x / 2 from the log-likelihood.
        self.ridge: np.ndarray | None = None
        self.structure, self.parts, self.threads = structure, parts, threads
        self.n_observations, self.total_weight, self.task_weight, self.n_lanes, *counts = totals.tolist()
        self.census = Census(*counts)

    @classmethod
    def on(cls, structure: Structure, data: Sample, threads: int | None) -> Objective:
        def packed() -> tuple[Parts[Packed], np.ndarray, dict[Hashable, np.ndarray]]:
            parts = data.parts.keep(_pack, structure, threads)
            try:
                totals = np.sum(list(parts.map(_totals)), axis=0)
                if not totals[1] > 0:
                    raise DataError("Every case has a weight or frequency of 0, so there is nothing to fit.")
            except BaseException:
                parts.close()
                raise
            return parts, totals, {}

        parts, totals, known = data.kept.get(
            structure, data.parts, packed, lambda made: (structure.columns, sum(made[0].map(_count_bytes)))
        )
        return cls(structure, parts, threads, totals, known)

    def __enter__(self) -> Objective:
        BLAS_LIMIT.enter()
        return self

    def __exit__(self, *exception: object) -> None:
        BLAS_LIMIT.leave()
        self.parts.close()

    @property
    def is_unweighted_by_case(self) -> bool:
        """Whether there are neither sampling weights nor people, so that "bhhh" and "robust" take one product."""
        return not self.census.people and not self.census.weighted

    def with_structure(self, structure: Structure) -> Objective:
        """The same packed data and parameters, under other draws or as EM sees them."""
        changed = copy.copy(self)
        changed.structure = structure
        return changed

    def viewed_by(self, structure: Structure) -> Objective:
        """The same packed data under the kernel's own structure, or its plain logit."""
        totals = np.array(
            [self.n_observations, self.task_weight, self.task_weight, self.n_lanes, *self.census]
        )
        view = Objective(structure, self.parts, self.threads, totals, {})
        view.reference = self.reference
        return view

    def __call__(self, x: np.ndarray, order: int, subsampling: int = 1) -> Sums:
        return functools.reduce(
            Sums.plus, self.parts.map(self.structure.sums, x, order, self.threads, subsampling)
        )

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum over parts of `function(packed, *args)`."""
        return functools.reduce(np.add, self.parts.map(function, *args))

    def information(self, subsampling: int) -> np.ndarray:
        at = self.reference if self.structure.kernel.is_nonlinear else None
        key = "information", subsampling, None if at is None else at.tobytes()
        return self.fixed_total(key, self.structure.information, self.threads, subsampling, at)

    def fixed_total(self, key: Hashable, function: Callable[..., Any], *args: Any) -> np.ndarray:
        """A `total` that the data and the key determine, and that a refit therefore need not repeat."""
        if (found := self._known.get(key)) is None:
            found = self.total(function, *args)
            if len(self._known) < _MOST_KNOWN:
                self._known[key] = found
        return found.copy()

    def outer_product(self, x: np.ndarray, kind: OuterProduct) -> np.ndarray:
        """The scores' cross products: weighted once, weighted twice, or summed by cluster first.

        In a panel "robust" sums by person first, and so does "cluster" if there are no clusters.
        """
        return self.total(_outer_product, self.structure, x, kind, self.threads)

    def by_unit(self, x: np.ndarray, order: int) -> tuple[pd.Index, np.ndarray]:
        """The labels of the cases or people, and their weighted log-likelihoods, at order 1 with scores."""
        labels, values = zip(*self.parts.map(_by_unit, self.structure, x, order, self.threads), strict=True)
        return labels[0].append(list(labels[1:])), np.concatenate(values, axis=1)


def _pack(table: Table, structure: Structure, threads: int | None) -> Packed:
    with at_most_threads(count_threads(threads)):
        packed = structure.pack(table, threads)
    return replace(packed, census=_census(table, packed.task_weight))


def _census(table: Table, weight: float) -> Census:
    choices = table.choices
    assert choices is not None
    if choices.weights is None and table.panel is None and table.cluster is None:
        return Census(weight, weight)
    counts = counted_choices(table).tally()
    amounts = counts if choices.weights is None else counts * choices.weights
    by_case, figures = amounts.sum(axis=1), []
    for groups in (table.panel, table.cluster):
        sizes = np.zeros(0) if groups is None else np.bincount(groups.codes, by_case)
        figures += [float(np.count_nonzero(sizes)), float(np.square(sizes).sum())]
    census = Census(float(counts.sum(where=amounts > 0)), float(by_case.sum()), *figures)
    return census._replace(weighted=choices.weights is not None)


def _totals(packed: Packed) -> tuple[float, ...]:
    assert packed.census is not None
    return (
        packed.n_observations,
        packed.total_weight,
        packed.task_weight,
        packed.tasks.n_tiles * TILE,
        *packed.census,
    )


def _count_bytes(packed: Packed) -> int:
    block = packed.tasks
    return block.x.nbytes + (0 if block.storage is None else block.storage.matrices.nbytes)


def _by_unit(
    packed: Packed, structure: Structure, x: np.ndarray, order: int, threads: int | None
) -> tuple[pd.Index, np.ndarray]:
    totals = np.zeros((len(packed.labels), 1 + order * len(x)))
    for values, unit, copies, weight in structure.observations(packed, x, order, threads):
        add_by_group(totals, unit.astype(np.int64, copy=False), values, copies * weight)
    return packed.labels, totals.T


def _outer_product(
    packed: Packed, structure: Structure, x: np.ndarray, kind: OuterProduct, threads: int | None
) -> np.ndarray:
    groups = packed.cluster if kind == "cluster" and packed.cluster is not None else packed.person
    if kind == "bhhh" or groups is None:
        return structure.score_products(packed, x, 1 if kind == "bhhh" else 2, threads)
    totals = np.zeros((groups.max(initial=0) + 1, len(x)))
    for values, unit, copies, weight in structure.observations(packed, x, 1, threads):
        add_by_group(totals, groups[unit].astype(np.int64, copy=False), values[1:], copies * weight)
    return totals.T @ totals
