"""The nests of a kernel in terms of its parameters: logsums, allocations, and the correlations that they imply."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cache, reduce
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from hevfast._native._types import TILE
from hevfast.data._table import Table
from hevfast.kernels._cross_nested import ROUNDING
from hevfast.kernels._nested import LEAST_LAMBDA, ROOT, Link
from hevfast.likelihood._blocks import slice_tiles, structural_terms, with_offsets
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import KernelStructure, Packed, Structure
from hevfast.spec._pack import pack_plain
from hevfast.spec._variable import constant_value

# A lambda must pass a limit by more than this to be above it.
ABOVE = 1e-9
# A link this near to one of its ends has reached it.
_SATURATED = 1e-6
_PIECE_TILES = 2048


@dataclass(frozen=True, eq=False)
class LogsumSummary:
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

    def joined(self, other: LogsumSummary) -> LogsumSummary:
        weight = self.weight + other.weight
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self)[3:])
        means = (ours + (theirs - ours) * (other.weight / weight) for ours, theirs in pairs)
        return LogsumSummary(
            weight, np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest), *means
        )

    def to_plain(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> LogsumSummary:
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
        block = pack_plain(table, self._design, self._spec)
        logsums = self._logsums(structural_terms(block, range(len(self.parents))), x)
        lambdas = [
            np.broadcast_to(logsums[nest].value, block.n_tiles * TILE) for nest in range(len(self.parents))
        ]
        return np.stack(lambdas, axis=1)[: table.n_cases]

    def summary(self, objective: Objective, x: np.ndarray) -> LogsumSummary:
        """Over the cases of a fit."""
        if not self.varies:
            return self.summary_of_constants(x)
        return reduce(
            LogsumSummary.joined, chain.from_iterable(objective.parts.map(self._summarize_packed, x))
        )

    def summary_of_constants(self, x: np.ndarray) -> LogsumSummary:
        """Where no lambda depends on the data."""
        variables = [
            (index - len(self.homes), k, constant_value(variable))
            for k, index, variable in self._design.entries
        ]
        return self._summary(variables, x, np.ones(1))

    def _summarize_packed(self, packed: Packed, x: np.ndarray) -> list[LogsumSummary]:
        summaries = []
        for first in range(0, packed.tasks.n_tiles, _PIECE_TILES):
            block = slice_tiles(packed.tasks, first, first + _PIECE_TILES)
            assert block.weight is not None
            if (weight := block.weight.sum(axis=1).ravel()).any():
                summaries.append(self._summary(structural_terms(block, range(len(self.parents))), x, weight))
        return summaries

    def _logsums(self, variables: list[tuple[int, int, Any]], x: np.ndarray) -> dict[int, _Logsum]:
        coefficients = with_offsets(x)
        inputs: list[Any] = [0.0] * len(self.parents)
        for nest, k, values in variables:
            inputs[nest] = inputs[nest] + coefficients[k] * values
        logsums = {ROOT: _Logsum(1.0, {})}
        for nest in self.downward:
            direct = self.links[nest] == Link.DIRECT
            logsums[nest] = (
                _Logsum(inputs[nest], {nest: 1.0}) if direct else self._linked(nest, inputs, logsums)
            )
        return logsums

    def _linked(self, nest: int, inputs: list[Any], logsums: dict[int, _Logsum]) -> _Logsum:
        """As csrc/kernels/nested_links.c has it."""
        parent, partner = self.parents[nest], self.partners[nest]
        is_inner = nest in self.partners
        base = logsums[self.parents[parent] if is_inner else parent]
        index, index_slopes, gap = inputs[nest], {nest: 1.0}, np.nan
        if partner >= 0:
            gap = np.exp(np.minimum(index, 100))
            index, index_slopes = inputs[partner] + gap, {nest: gap, partner: 1.0}
        if self.links[nest] == Link.LOGISTIC:
            share = scipy.special.expit(index)
            density = share * (1 - share)
        else:
            share = scipy.special.ndtr(index)
            density = np.exp(-(np.clip(index, -40, 40) ** 2) / 2) / np.sqrt(2 * np.pi)
        slopes = {k: share * slope for k, slope in base.slopes.items()}
        slopes |= {k: base.value * density * slope for k, slope in index_slopes.items()}
        return _Logsum(np.maximum(base.value * share, LEAST_LAMBDA), slopes, share, gap)

    def _summary(
        self, variables: list[tuple[int, int, Any]], x: np.ndarray, weight: np.ndarray
    ) -> LogsumSummary:
        logsums, share, counted = self._logsums(variables, x), weight / weight.sum(), weight > 0

        def mean(values: Any) -> float:
            return float(np.sum(share * values) if np.size(values) > 1 else np.sum(values))

        rows = []
        for nest in range(len(self.parents)):
            value, by_input, link, gap = logsums[nest]
            ceiling, values = self.ceiling(nest), np.broadcast_to(value, weight.shape)[counted]
            slopes = np.zeros(len(x) + 1)
            for owner, k, variable in variables:
                slopes[k] += mean(by_input[owner] * variable) if owner in by_input else 0
            above_one = self.forks[nest] and mean(value > 1 + ABOVE)
            above_parent = (
                self.forks[nest] and ceiling != ROOT and mean(value > logsums[ceiling].value + ABOVE)
            )
            ends = mean(link > 1 - _SATURATED), mean(link < _SATURATED), mean(gap < _SATURATED)
            moments = values.min(), values.max(), mean(value), mean(value**2)
            rows.append((*moments, slopes[:-1], above_one, above_parent, *ends))
        return LogsumSummary(
            float(weight.sum()), *(np.array(column, float) for column in zip(*rows, strict=True))
        )


class Links:
    """A link is an alternative's membership of a nest. They come nest by nest.

    Attributes
    ----------
    alternative, nest
        By link.
    parameter
        By link: its allocation's position in the parameters, or -1 for an alternative's last link.
    lambdas
        By nest: its lambda's position in the parameters.
    slopes
        Links by parameters: the derivative of each allocation.
    """

    def __init__(self, structure: Structure, copy: int = 0) -> None:
        kernel, positions = structure.kernel, structure.copies[copy]
        roles = np.array([parameter.role for parameter in kernel.parameters])
        self.alternatives = structure.alternatives
        self.alternative, self.nest = kernel.spec.structure.reshape(-1, 2).T
        self.lambdas = positions[roles == "lambda"]
        self.nests = [str(p.nest) for p in kernel.parameters if p.role == "lambda"]
        last = np.zeros(len(self.alternatives), int)
        np.maximum.at(last, self.alternative, np.arange(len(self.nest)))
        named = np.flatnonzero(last[self.alternative] != np.arange(len(self.nest)))
        self.parameter = np.full(len(self.nest), -1)
        self.parameter[named] = positions[roles == "alpha"]
        self.slopes = np.zeros((len(self.nest), len(structure.parameters)))
        self.slopes[named, self.parameter[named]] = 1
        self.slopes[last[self.alternative[named]], self.parameter[named]] = -1

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Each link's allocation, as the kernel reads it."""
        shares = self.slopes @ x + (self.parameter < 0)
        return np.where(shares < ROUNDING, 0.0, shares)

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """The allocations, alternatives by nests."""
        matrix = np.zeros((len(self.alternatives), len(self.nests)))
        matrix[self.alternative, self.nest] = self.shares(x)
        return matrix

    def sizes(self, counted: np.ndarray) -> np.ndarray:
        """How many of the marked links each nest has."""
        return np.bincount(self.nest[counted], minlength=len(self.nests))


def papola_correlations(lambdas: np.ndarray, allocations: np.ndarray) -> np.ndarray:
    """Papola's (2004) approximation: each nest's own correlation, times the roots of the two allocations.

    `allocations` is (alternatives, nests), with a row of zeros for an alternative that stands alone.
    """
    roots = np.sqrt(allocations)
    correlations = (roots * (1 - lambdas**2)) @ roots.T
    np.fill_diagonal(correlations, 1)
    return correlations


def exact_correlations(lambdas: np.ndarray, allocations: np.ndarray) -> np.ndarray:
    """The correlations by integration, to about 1e-10."""
    inside = (allocations > 0) & (lambdas != 1)
    correlations = np.eye(len(allocations))
    pair_correlation = cache(_pair_correlation)  # in large nests most pairs are alike
    for i, j in np.argwhere(np.triu(inside @ inside.T, 1)):
        shared = inside[i] & inside[j]
        nests = tuple(lambdas[shared]), tuple(allocations[i, shared]), tuple(allocations[j, shared])
        correlations[i, j] = correlations[j, i] = pair_correlation(*nests)
    return correlations


class _Logsum(NamedTuple):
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


def _pair_correlation(
    lambdas: tuple[float, ...], first: tuple[float, ...], second: tuple[float, ...]
) -> float:
    """Two Gumbel errors have covariance -integral of log G(t, 1 - t) ds, where s is the log-odds of t.

    G(t, 1 - t) is 1, less what each shared nest takes from the sum of its two members.
    """
    from scipy.integrate import quad

    lam, log_first, log_second = np.array(lambdas), np.log(first), np.log(second)

    def log_generator(s: float) -> float:
        x, y = log_first - np.logaddexp(0, -s), log_second - np.logaddexp(0, s)
        together = lam * np.logaddexp(x / lam, y / lam)
        return float(np.log1p(np.sum(np.exp(together) - np.exp(x) - np.exp(y))))

    # A nest's term turns a corner, about lambda wide, where its two members are equal.
    corners = log_second - log_first + np.outer([-30, 0, 30], lam)
    limits = [-np.inf, *np.unique(corners), np.inf]
    pieces = [
        quad(log_generator, *ends, epsabs=1e-12, epsrel=1e-11, limit=200)[0] for ends in pairwise(limits)
    ]
    return -sum(pieces) * 6 / np.pi**2
