"""What a nested logit's parameters imply: each case's lambdas, and their summary over a sample."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from hevfast._native._types import TILE, Block
from hevfast.data._table import Table
from hevfast.kernels._nested import LEAST_LAMBDA, ROOT, Link
from hevfast.likelihood._blocks import owners, slice_tiles, with_offsets
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._single import KernelStructure
from hevfast.likelihood._structure import Packed
from hevfast.spec._pack import pack
from hevfast.spec._variable import Reader

# A lambda must pass a limit by more than this to be above it.
ROUNDING = 1e-9
# A link this near to one of its ends has reached it.
SATURATED = 1e-6
PIECE_TILES = 2048


class Scale(NamedTuple):
    """One nest's lambda for some cases.

    Attributes
    ----------
    slopes
        Its derivative in each nest's input on which it depends.
    link, gap
        F of its index, and the term that equation 7 adds to that; NaN where it has none.
    """

    value: Any
    slopes: dict[int, Any]
    link: Any = np.nan
    gap: Any = np.nan


@dataclass(frozen=True, eq=False)
class Survey:
    """The lambdas over a sample, by nest. The fields from `mean` on are weighted means.

    Attributes
    ----------
    slopes
        Nests by parameters: the derivative of `mean`.
    above_one, above_parent
        The shares of the cases whose lambda is.
    at_top, at_zero, merged
        The shares whose link has reached an end, or whose gap in equation 7 has closed.
    """

    weight: float
    lowest: np.ndarray
    highest: np.ndarray
    mean: np.ndarray
    mean_square: np.ndarray
    slopes: np.ndarray
    above_one: np.ndarray
    above_parent: np.ndarray
    at_top: np.ndarray
    at_zero: np.ndarray
    merged: np.ndarray

    def joined(self, other: Survey) -> Survey:
        weight = self.weight + other.weight
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self)[3:])
        means = (ours + (theirs - ours) * (other.weight / weight) for ours, theirs in pairs)
        return Survey(
            weight, np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest), *means
        )

    def to_plain(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Survey:
        return cls(plain["weight"], *(np.array(plain[field.name], float) for field in fields(cls)[1:]))


class Nesting:
    """The tree of a nested logit's structure. Nests and parameters go by their numbers in the kernel.

    Attributes
    ----------
    homes, parents
        The nest that holds each alternative, and each nest.
    downward
        The nests, each after its parent.
    inside
        Nests by alternatives: whether one lies in the other, at any depth.
    forks
        Whether a nest has two members or more. The lambda of any other has no effect.
    """

    def __init__(self, kernel: KernelStructure) -> None:
        n_alternatives, n_nests = kernel.spec.n_alternatives, kernel.spec.n_structural
        self.homes = kernel.spec.structure[:n_alternatives]
        self.parents, self.links, self.partners = (
            kernel.spec.structure[n_alternatives:].reshape(3, -1).tolist()
        )
        self.downward = sorted(range(n_nests), key=lambda nest: len(list(self.ancestors(nest))))
        self.inside = self.homes == np.arange(n_nests)[:, None]
        for nest in reversed(self.downward):
            if self.parents[nest] != ROOT:
                self.inside[self.parents[nest]] |= self.inside[nest]
        self.forks = self.count_members(np.ones((1, n_alternatives), bool))[:, 0] > 1
        entries = tuple(
            entry for entry in kernel.design.entries if 0 <= entry.target - n_alternatives < n_nests
        )
        self._spec, self._design = kernel.spec, replace(kernel.design, entries=entries)
        self.varies = any(entry.variable.columns for entry in entries)

    def ancestors(self, nest: int) -> Iterator[int]:
        while (nest := self.parents[nest]) != ROOT:
            yield nest

    def ceiling(self, nest: int) -> int:
        """The nearest ancestor whose lambda has an effect."""
        return next((above for above in self.ancestors(nest) if self.forks[above]), ROOT)

    def parameters(self, nest: int) -> list[int]:
        """The parameters of a nest's own input."""
        index = len(self.homes) + nest
        return [
            entry.coefficient
            for entry in self._design.entries
            if entry.target == index and entry.coefficient >= 0
        ]

    def count_members(self, offered: np.ndarray) -> np.ndarray:
        """Nests by cases: how many members are available, given cases by alternatives."""
        counts = np.array([offered[:, self.homes == nest].sum(axis=1) for nest in range(len(self.parents))])
        for nest in reversed(self.downward):
            if self.parents[nest] != ROOT:
                counts[self.parents[nest]] += counts[nest] > 0
        return counts

    def correlations(self, mean_square: np.ndarray) -> np.ndarray:
        """Two errors have the correlation 1 - lambda^2 of the innermost nest that holds both."""
        matrix = np.zeros((len(self.homes), len(self.homes)))
        for nest in self.downward:
            matrix[np.ix_(self.inside[nest], self.inside[nest])] = 1 - mean_square[nest]
        np.fill_diagonal(matrix, 1)
        return matrix

    def by_case(self, table: Table, x: np.ndarray) -> np.ndarray:
        """Cases by nests: the lambdas."""
        block = pack(table, self._design, self._spec, corrected=False)
        scales = self._scales(self._variables(block), x)
        lambdas = [
            np.broadcast_to(scales[nest].value, block.n_tiles * TILE) for nest in range(len(self.parents))
        ]
        return np.stack(lambdas, axis=1)[: table.n_cases]

    def survey(self, objective: Objective, x: np.ndarray) -> Survey:
        """Over the cases of a fit."""
        if not self.varies:
            return self.survey_constants(x)
        return functools.reduce(
            Survey.joined, chain.from_iterable(objective.parts.map(self._survey_packed, x))
        )

    def survey_constants(self, x: np.ndarray) -> Survey:
        """Where no lambda depends on the data."""
        no_columns: dict[str, Any] = {}
        read = Reader(no_columns.__getitem__)
        variables = [
            (index - len(self.homes), k, read(variable).item()) for k, index, variable in self._design.entries
        ]
        return self._survey(variables, x, np.ones(1))

    def _survey_packed(self, packed: Packed, x: np.ndarray) -> list[Survey]:
        surveys = []
        for first in range(0, packed.tasks.n_tiles, PIECE_TILES):
            block = slice_tiles(packed.tasks, first, first + PIECE_TILES)
            assert block.weight is not None
            if (weight := block.weight.sum(axis=1).ravel()).any():
                surveys.append(self._survey(self._variables(block), x, weight))
        return surveys

    def _variables(self, block: Block) -> list[tuple[int, int, Any]]:
        """The nest, parameter and values of each term of the nests' inputs."""
        terms = block.terms.terms
        nests = terms["index"] - len(self.homes)
        ours = (nests >= 0) & (nests < len(self.parents))
        columns = zip(
            nests[ours].tolist(), owners(block.terms)[ours].tolist(), terms[ours].tolist(), strict=True
        )
        return [
            (nest, k, constant if column < 0 else block.x[:, column].ravel())
            for nest, k, (_, column, constant) in columns
        ]

    def _scales(self, variables: list[tuple[int, int, Any]], x: np.ndarray) -> dict[int, Scale]:
        coefficients = with_offsets(x)
        inputs: list[Any] = [0.0] * len(self.parents)
        for nest, k, values in variables:
            inputs[nest] = inputs[nest] + coefficients[k] * values
        scales = {ROOT: Scale(1.0, {})}
        for nest in self.downward:
            direct = self.links[nest] == Link.DIRECT
            scales[nest] = Scale(inputs[nest], {nest: 1.0}) if direct else self._linked(nest, inputs, scales)
        return scales

    def _linked(self, nest: int, inputs: list[Any], scales: dict[int, Scale]) -> Scale:
        """As csrc/kernels/nested_links.c has it."""
        parent, partner = self.parents[nest], self.partners[nest]
        is_inner = nest in self.partners
        base = scales[self.parents[parent] if is_inner else parent]
        index, index_slopes, gap = inputs[nest], {nest: 1.0}, np.nan
        if partner >= 0:
            gap = np.exp(np.minimum(index, 100))
            index, index_slopes = inputs[partner] + gap, {nest: gap, partner: 1.0}
        if self.links[nest] == Link.LOGISTIC:
            share = expit(index)
            density = share * (1 - share)
        else:
            share = ndtr(index)
            density = np.exp(-(np.clip(index, -40, 40) ** 2) / 2) / np.sqrt(2 * np.pi)
        slopes = {k: share * slope for k, slope in base.slopes.items()}
        slopes |= {k: base.value * density * slope for k, slope in index_slopes.items()}
        return Scale(np.maximum(base.value * share, LEAST_LAMBDA), slopes, share, gap)

    def _survey(self, variables: list[tuple[int, int, Any]], x: np.ndarray, weight: np.ndarray) -> Survey:
        scales, share, counted = self._scales(variables, x), weight / weight.sum(), weight > 0

        def mean(values: Any) -> float:
            return float(np.sum(share * values) if np.size(values) > 1 else np.sum(values))

        rows = []
        for nest in range(len(self.parents)):
            value, by_input, link, gap = scales[nest]
            ceiling, values = self.ceiling(nest), np.broadcast_to(value, weight.shape)[counted]
            slopes = np.zeros(len(x) + 1)
            for owner, k, variable in variables:
                slopes[k] += mean(by_input[owner] * variable) if owner in by_input else 0
            above_one = self.forks[nest] and mean(value > 1 + ROUNDING)
            above_parent = (
                self.forks[nest] and ceiling != ROOT and mean(value > scales[ceiling].value + ROUNDING)
            )
            ends = mean(link > 1 - SATURATED), mean(link < SATURATED), mean(gap < SATURATED)
            rows.append(
                (
                    values.min(),
                    values.max(),
                    mean(value),
                    mean(value**2),
                    slopes[:-1],
                    above_one,
                    above_parent,
                    *ends,
                )
            )
        return Survey(float(weight.sum()), *(np.array(column, float) for column in zip(*rows, strict=True)))
