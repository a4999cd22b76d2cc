"""Latent classes: a finite mixture of one kernel, in which each person belongs to one class throughout."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np
import pandas as pd
import scipy

from hevfast._errors import DataError, SpecificationError
from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import TILE, Block, count_tiles
from hevfast.data._sets import starts_of
from hevfast.data._table import Table
from hevfast.likelihood._blocks import Prediction, block_information, slice_tiles, with_offsets
from hevfast.likelihood._evidence import Conditional, Evidence, positions_among
from hevfast.likelihood._membership import Membership, class_name, priors, size_sums
from hevfast.likelihood._people import People, people_of
from hevfast.likelihood._structure import (
    PIECE_VALUES,
    KernelStructure,
    Observations,
    Packed,
    Structure,
    Sums,
    predict_table,
)
from hevfast.likelihood._totals import Grouping, Totals, Weights
from hevfast.spec._design import Change, Design, check_parameter_count


@dataclass(frozen=True, eq=False)
class PackedClasses(Packed):
    """People in groups of a tile's width, sorted by their number of tasks so that few lanes are spare.

    Attributes
    ----------
    within
        `tasks`, weighted only by how often a person repeats each.
    first_tile
        Group g has tile g of `membership`, and the tiles of `tasks` from `first_tile[g]` to `first_tile[g + 1]`.
    unit, copies, weight
        As in `People`, in the order of the lanes.
    """

    within: Block
    membership: Block
    first_tile: np.ndarray
    unit: np.ndarray
    copies: np.ndarray
    weight: np.ndarray


class ClassStructure(Structure):
    """The parameters are each class's own in turn, the shared ones, and last the membership's."""

    class_labels: pd.Index
    _observed = True

    def __init__(self, inner: Structure, membership: Membership, shared: Collection[int]) -> None:
        self.inner, self.kernel, self.mixing, self.plan = inner, inner.kernel, inner.mixing, inner.plan
        self.membership, self.n_classes = membership, membership.design.n_indices
        self.is_shared = np.isin(np.arange(len(inner.parameters)), list(shared))
        own = [p for p, common in zip(inner.parameters, self.is_shared, strict=True) if not common]
        n_own = self.n_classes * len(own)
        check_parameter_count(self.n_classes * len(inner.parameters) + len(membership.design.parameters))
        self.parameters = (
            *(
                replace(p, name=f"{class_name(c)}.{p.name}", latent_class=c)
                for c in range(self.n_classes)
                for p in own
            ),
            *(inner.parameters[k] for k in sorted(shared)),
            *membership.design.parameters,
        )
        for name, count in Counter(self.names).items():
            if count > 1:
                raise SpecificationError(f"Two parameters would be named {name!r}. Rename the utility's.")
        self.by_class = np.empty((self.n_classes, len(inner.parameters)), np.intp)
        self.by_class[:, ~self.is_shared] = np.arange(n_own).reshape(self.n_classes, len(own))
        self.by_class[:, self.is_shared] = n_own + np.arange(len(shared))
        self.copies = tuple(np.append(own, -1)[inner.copies[0]] for own in self.by_class)
        self.class_labels = pd.Index(map(class_name, range(self.n_classes)), name="class")
        self.in_membership = np.arange(n_own + len(shared), len(self.parameters))
        # From the pass's coefficients to the parameters. Without sharing they are the same.
        sources = np.append(self.by_class, self.in_membership)
        self._merge = np.eye(len(self.parameters))[sources] if shared else None

    @property
    def designs(self) -> tuple[Design, ...]:
        return self.kernel.design, self.membership.covariates

    @property
    def members(self) -> list[tuple[Structure, np.ndarray]]:
        return [(self.inner, own) for own in self.by_class]

    def for_m_step(self) -> Self:
        """The same value and gradient, with the Hessian that known classes would give."""
        changed = copy.copy(self)
        changed._observed = False
        return changed

    def with_kernel(self, kernel: KernelStructure) -> Structure:
        changed = copy.copy(self)
        changed.kernel, changed.inner = kernel, self.inner.with_kernel(kernel)
        return changed

    def mean_coefficients(self, x: np.ndarray) -> np.ndarray:
        return np.vstack([self.inner.mean_coefficients(x[own]) for own in self.by_class])

    def with_designs(self, change: Callable[[Design], Design]) -> Structure:
        changed = super().with_designs(change)
        changed.membership = Membership(change(self.membership.design), change(self.membership.covariates))
        return changed

    def pack(self, table: Table, threads: int | None) -> PackedClasses:
        people = people_of(table, for_likelihood=True)
        order, first_tile, tasks, repeats, person = _lay_out(people)
        assert people.chosen is not None
        weight = people.copies * people.weight
        chosen = people.chosen[tasks, None]
        within = self.packer(table).block(threads, people.case_of(tasks), chosen, repeats[:, None])
        assert within.weight is not None
        weighted = within.weight
        if (weight != 1).any():
            weighted = weighted * weight[person].reshape(weighted.shape)
        return PackedClasses(
            replace(within, weight=weighted),
            people.labels,
            people.cluster,
            float(people.copies.sum()),
            float(weight.sum()),
            float(weighted.sum()),
            within,
            self.membership.block(table, people, order, weight[order], threads),
            first_tile,
            people.unit[order],
            people.copies[order],
            people.weight[order],
        )

    def sums(
        self, packed: PackedClasses, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1
    ) -> Sums:
        return self._merged(self._run(packed, x, order, threads, subsampling)).times(subsampling)

    def observations(
        self, packed: PackedClasses, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        n_rows = 1 + order * (self.by_class.size + len(self.in_membership))
        for piece, rows in _pieces(packed, n_rows):
            each = np.empty((n_rows, piece.membership.n_tiles * TILE))
            self._run(piece, x, order, threads, each=each)
            values = each[:, : rows.stop - rows.start]
            if self._merge is not None and order > 0:
                values = np.vstack((values[:1], self._merge.T @ values[1:]))
            yield Observations(values, packed.unit[rows], packed.copies[rows], packed.weight[rows])

    def information(
        self, packed: PackedClasses, threads: int | None, subsampling: int = 1, at: np.ndarray | None = None
    ) -> np.ndarray:
        information = np.zeros((len(self.parameters),) * 2)
        each = self.inner.information(packed, threads, subsampling, at) / self.n_classes
        for positions in self.by_class:
            information[np.ix_(positions, positions)] += each
        # There are fewer people than tasks, and their subsample must not be smaller.
        subsampling = max(1, subsampling * packed.membership.n_tiles // max(1, packed.tasks.n_tiles))
        positions = self.in_membership
        information[np.ix_(positions, positions)] = block_information(packed.membership, threads, subsampling)
        return information

    def prior_sums(self, packed: PackedClasses, x: np.ndarray, threads: int | None) -> np.ndarray:
        """For each class, the weighted sum of its prior probabilities."""
        assert packed.membership.weight is not None
        return packed.membership.weight.ravel() @ priors(packed.membership, x[self.in_membership], threads)

    def size_sums(self, packed: PackedClasses, x: np.ndarray, threads: int | None) -> np.ndarray:
        """A row for each class: its `prior_sums`, then that sum's gradient in the membership coefficients."""
        return size_sums(packed.membership, x[self.in_membership], threads)

    def posterior(self, packed: PackedClasses, x: np.ndarray, threads: int | None) -> np.ndarray:
        """The E-step, as (classes, people) in the order of the lanes."""
        posterior = np.empty((self.n_classes, packed.membership.n_tiles * TILE))
        self._run(packed, x, 0, threads, posterior=posterior)
        return posterior[:, : len(packed.unit)]

    def entropy_sum(self, packed: PackedClasses, x: np.ndarray, threads: int | None) -> float:
        """The weighted sum of the entropies of the people's posteriors."""
        entropy = scipy.special.entr(self.posterior(packed, x, threads)).sum(axis=0)
        return float((entropy * packed.copies * packed.weight).sum())

    def predict_membership(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> np.ndarray:
        prior = self.membership.predict(table, x[self.in_membership], threads)
        if not isinstance(conditional, Evidence):
            return self._case_posteriors(table, x, threads, prior) if conditional else prior
        for earlier in conditional.about(table):
            before, people = (
                self.predict_membership(earlier, x, threads),
                people_of(earlier, for_likelihood=False),
            )
            # The likelihood by class, up to a factor. It does not depend on the covariates, which may have changed.
            odds = self._case_posteriors(earlier, x, threads, before) / np.maximum(
                before, np.finfo(float).tiny
            )
            source = positions_among(people.own_labels, table)
            prior[source >= 0] *= odds[people.case_of(people.first_task[source[source >= 0]])]
        return prior / prior.sum(axis=1, keepdims=True)

    def predict_by_class(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> tuple[np.ndarray, list[Prediction]]:
        block = self.packer(table).block(threads)
        within = [predict_table(table, block, x[own], threads) for own in self.copies]
        return self.predict_membership(table, x, threads, conditional), within

    def predict(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> Prediction:
        shares, within = self.predict_by_class(table, x, threads, conditional)
        probability = _mix(shares, [each.probability for each in within])
        return Prediction(probability, _mix(shares, [each.logsum[:, None] for each in within])[:, 0])

    def totals(
        self,
        table: Table,
        change: Change | None = None,
        conditional: Conditional = False,
        logsums: bool = False,
    ) -> Totals:
        within = self.inner.class_totals(table, change, conditional, logsums)
        unchanged = cache(partial(self.inner.class_totals, table, None, conditional, logsums))
        membership = self.membership.responses(table, change)

        def totals(x: np.ndarray, grouping: Grouping, weights: Sequence[Weights]) -> np.ndarray:
            shares, *shifts = (
                self.predict_membership(table, x, None, conditional).T[None, :, None]
                if conditional
                else membership(x[self.in_membership], grouping.order)
            )
            moving, by_class = self.in_membership[: shares.shape[1] - 1], []
            for c, own in enumerate(self.by_class):
                sums = within(x[own], grouping, weights[c].times(Weights(shares[c], moving)), own, len(x))
                for shift in shifts:
                    moved = weights[c].times(Weights(shift[c], moving))
                    sums[:, 1] += unchanged()(x[own], grouping, moved, own, len(x))[:, 0]
                by_class.append(sums)
            return np.stack(by_class, axis=1)

        return totals

    def drawn_probabilities(self, table: Table, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if table.panel is None:
            return super().drawn_probabilities(table, x, rng)
        people, block = self.membership.people_block(table, np.ones(len(table.panel.labels)))
        prior = priors(block, x[self.in_membership], None)[: len(people.labels)]
        drawn = (prior.cumsum(axis=1)[:, :-1] <= rng.random((len(prior), 1))).sum(axis=1)
        belongs = np.eye(self.n_classes)[drawn[table.panel.codes]]
        return _mix(belongs, [self.inner.drawn_probabilities(table, x[own], rng) for own in self.by_class])

    def _merged(self, sums: Sums) -> Sums:
        """From derivatives in each class's parameters to those in the model's."""
        value, gradient, hessian = sums
        if self._merge is None or gradient is None:
            return sums
        with np.errstate(all="ignore"):
            return Sums(
                value,
                gradient @ self._merge,
                None if hessian is None else self._merge.T @ hessian @ self._merge,
            )

    def _run(
        self,
        packed: PackedClasses,
        x: np.ndarray,
        order: int,
        threads: int | None,
        subsampling: int = 1,
        each: np.ndarray | None = None,
        posterior: np.ndarray | None = None,
    ) -> Sums:
        coefficients = np.ones((self.n_classes, self.by_class.shape[1] + 1))
        coefficients[:, :-1] = x[self.by_class]
        data = packed.within, packed.membership, packed.first_tile
        values = coefficients, with_offsets(x[self.in_membership])
        threads = count_threads(threads)
        return Sums(
            *_core.classes(*data, *values, order, self._observed, threads, subsampling, each, posterior)
        )

    def _case_posteriors(
        self, table: Table, x: np.ndarray, threads: int | None, prior: np.ndarray
    ) -> np.ndarray:
        """Someone without choices keeps their prior. A case that groups several people gets their mean."""
        if table.choices is None:
            raise DataError(
                "Posterior membership needs each person's choices, and this data has none that can be used. "
                "Name their column with choice=, or leave out conditional=True."
            )
        frequency = None if table.panel is None else table.frequency
        choices = replace(table.choices, weights=None)
        packed = self.pack(replace(table, choices=choices, frequency=frequency, cluster=None), threads)
        weighted = self.posterior(packed, x, threads) * packed.copies
        sums = np.column_stack([np.bincount(packed.unit, row, len(packed.labels)) for row in weighted])
        sums = sums if table.panel is None else sums[table.panel.codes]
        total = sums.sum(axis=1, keepdims=True)
        return np.divide(sums, total, out=prior.copy(), where=total != 0)


def _lay_out(people: People) -> tuple[np.ndarray, ...]:
    """The people's order and each group's first tile; then for each lane its task, multiplicity and person.

    A spare lane repeats a real task, with a multiplicity of 0.
    """
    n_tasks = people.n_tasks
    order = np.argsort(n_tasks, kind="stable")
    lanes = np.arange(count_tiles(len(order)) * TILE).reshape(-1, TILE)
    grouped = order[np.minimum(lanes, len(order) - 1)]
    counts = n_tasks[grouped]
    depth = counts[:, -1]
    first_tile = starts_of(depth).astype(np.int64, copy=False)
    level = (np.arange(first_tile[-1]) - np.repeat(first_tile[:-1], depth))[:, None]
    real = level < np.repeat(np.where(lanes < len(order), counts, 0), depth, axis=0)
    tasks = (np.repeat(people.first_task[grouped], depth, axis=0) + level * real).ravel()
    person = np.repeat(grouped, depth, axis=0).ravel()
    return order, first_tile, tasks, people.multiplicity[tasks] * real.ravel(), person


def _pieces(packed: PackedClasses, values_each: int) -> Iterator[tuple[PackedClasses, slice]]:
    """Consecutive groups of people, as the pass reads them, and their lanes."""
    step = max(1, PIECE_VALUES // (values_each * TILE))
    for first in range(0, packed.membership.n_tiles, step):
        membership = slice_tiles(packed.membership, first, first + step)
        piece = replace(packed, membership=membership, first_tile=packed.first_tile[first:])
        yield piece, slice(first * TILE, min((first + step) * TILE, len(packed.unit)))


def _mix(shares: np.ndarray, values: list[np.ndarray]) -> np.ndarray:
    total = shares[:, :1] * values[0]
    for position in range(1, len(values)):
        total += shares[:, position, None] * values[position]
    return total
