"""The log-likelihood of a whole sample: sums over its parts, wherever those live."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data._choice_data import ChoiceData
from hevfast.data._parts import Parts
from hevfast.data._table import Table
from hevfast.likelihood._structure import Packed, Structure, Sums

OuterProduct = Literal["bhhh", "robust", "cluster"]


class Objective:
    """A structure on packed data. As a context manager, it releases that data at the end."""

    def __init__(
        self, structure: Structure, parts: Parts[Packed], threads: int | None, totals: np.ndarray
    ) -> None:
        self.structure, self.parts, self.threads, self._totals = structure, parts, threads, totals
        self.n_observations, self.total_weight, self.task_weight, self.n_lanes = totals.tolist()

    @classmethod
    def on(cls, structure: Structure, data: ChoiceData, threads: int | None) -> Objective:
        parts = data._parts.keep(_pack, structure, threads)
        try:
            objective = cls(structure, parts, threads, np.sum(list(parts.map(_totals)), axis=0))
            if not objective.total_weight > 0:
                raise DataError("Every case has a weight or frequency of 0, so there is nothing to fit.")
        except BaseException:
            parts.close()
            raise
        return objective

    def __enter__(self) -> Objective:
        return self

    def __exit__(self, *exception: object) -> None:
        self.parts.close()

    def viewed_by(self, structure: Structure) -> Objective:
        """The same packed data under the kernel's own structure, or its plain logit."""
        totals = np.array([self.n_observations, self.task_weight, self.task_weight, self.n_lanes])
        return Objective(structure, self.parts, self.threads, totals)

    def __call__(self, x: np.ndarray, order: int, thinning: int = 1) -> Sums:
        return functools.reduce(
            Sums.plus, self.parts.map(self.structure.sums, x, order, self.threads, thinning)
        )

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum over parts of `function(packed, *args)`."""
        return functools.reduce(np.add, self.parts.map(function, *args))

    def information(self, thinning: int) -> np.ndarray:
        return self.total(self.structure.information, self.threads, thinning)

    def outer_product(self, x: np.ndarray, kind: OuterProduct) -> np.ndarray:
        """The scores' cross products: weighted once, weighted twice, or summed by cluster first."""
        return self.total(_outer_product, self.structure, x, kind, self.threads)

    def by_unit(self, x: np.ndarray, order: int) -> tuple[pd.Index, np.ndarray]:
        """The labels of the cases or people, and their weighted log-likelihoods, at order 1 with scores."""
        labels, values = zip(*self.parts.map(_by_unit, self.structure, x, order, self.threads), strict=True)
        return labels[0].append(list(labels[1:])), np.concatenate(values, axis=1)


def _pack(table: Table, structure: Structure, threads: int | None) -> Packed:
    return structure.pack(table, threads)


def _totals(packed: Packed) -> tuple[float, ...]:
    return (
        packed.n_observations,
        packed.total_weight,
        packed.task_weight,
        packed.tasks.x.shape[0] * packed.tasks.x.shape[2],
    )


def _add_by_group(totals: np.ndarray, groups: np.ndarray, values: np.ndarray) -> None:
    if len(groups):
        low = groups.min()
        for total, row in zip(totals, values, strict=True):
            sums = np.bincount(groups - low, row)
            total[low : low + len(sums)] += sums


def _weighted(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A product in which a weight of 0 silences even an infinite value."""
    return values * weight if weight.all() else np.where(weight == 0, 0.0, values) * weight


def _by_unit(
    packed: Packed, structure: Structure, x: np.ndarray, order: int, threads: int | None
) -> tuple[pd.Index, np.ndarray]:
    totals = np.zeros((1 + order * len(x), len(packed.labels)))
    for values, unit, copies, weight in structure.observations(packed, x, order, threads):
        _add_by_group(totals, unit, _weighted(values, copies * weight))
    return packed.labels, totals


def _outer_product(
    packed: Packed, structure: Structure, x: np.ndarray, kind: OuterProduct, threads: int | None
) -> np.ndarray:
    pieces = structure.observations(packed, x, 1, threads)
    if kind == "cluster":
        assert packed.cluster is not None
        totals = np.zeros((len(x), packed.cluster.max(initial=0) + 1))
        for values, unit, copies, weight in pieces:
            _add_by_group(totals, packed.cluster[unit], _weighted(values[1:], copies * weight))
        return totals @ totals.T
    product = np.zeros((len(x), len(x)))
    for values, _, copies, weight in pieces:
        scores = _weighted(values[1:], np.sqrt(copies * (weight if kind == "bhhh" else weight**2)))
        product += scores @ scores.T
    return product
