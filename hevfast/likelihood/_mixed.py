"""A kernel whose coefficients vary among people, integrated by simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import Block, Draws, Mixture, Tally
from hevfast.data._table import Table
from hevfast.likelihood._blocks import Prediction, on_compact_grid, slot_codes, with_offsets
from hevfast.likelihood._draws import DrawPlan, GeneratedDraws
from hevfast.likelihood._mixing import Mixing
from hevfast.likelihood._people import People, people_of
from hevfast.likelihood._structure import PIECE_VALUES, KernelStructure, Observations, Packed, Structure, Sums
from hevfast.likelihood._totals import Grouping, Totals, Weights
from hevfast.spec._design import Change, Parameter
from hevfast.spec._pack import Packer, to_tiles

# A subsample keeps about this many people for each draw, which balances sampling error against the bias
# of few draws. Its draws are a multiple of the number that the kernel takes at once.
_PEOPLE_PER_DRAW, _LEAST_DRAWS = 16, 32


@dataclass(frozen=True, eq=False)
class PackedDraws(Packed):
    """The weights of `mixture.tasks` count repeats within a person; those of `tasks` include the person's."""

    mixture: Mixture
    unit: np.ndarray
    copies: np.ndarray
    weight: np.ndarray


class MixedStructure(Structure):
    """The parameters are the kernel's, less the means of error components, and then a spread for each loading."""

    def __init__(
        self, kernel: KernelStructure, mixing: Mixing, spreads: tuple[Parameter, ...], plan: DrawPlan
    ) -> None:
        self.kernel, self.mixing, self.spreads, self.plan = kernel, mixing, spreads, plan
        has_mean = np.ones(len(kernel.parameters), bool)
        has_mean[[taste.coefficient for taste in mixing.tastes if taste.is_component]] = False
        self.n_means = int(has_mean.sum())
        self.parameters = (
            *(p for p, kept in zip(kernel.parameters, has_mean, strict=True) if kept),
            *spreads,
        )
        self.copies = (np.where(has_mean, np.cumsum(has_mean) - 1, -1),)
        # Where the parameters stand among those of a pass, which has a mean for every coefficient.
        self._own = np.flatnonzero(np.append(has_mean, np.ones(len(spreads), bool)))

    def with_plan(self, plan: DrawPlan) -> MixedStructure:
        return MixedStructure(self.kernel, self.mixing, self.spreads, plan)

    def pack(self, table: Table, threads: int | None) -> PackedDraws:
        people = people_of(table, for_likelihood=True)
        assert people.chosen is not None
        person_weight = people.copies * people.weight
        task_weight = people.multiplicity * np.repeat(person_weight, people.n_tasks)
        tasks = self.packer(table).block(threads, people.cases, people.chosen[:, None], task_weight[:, None])
        repeats = to_tiles(people.multiplicity[:, None], np.float64, "zero")
        mixture = self._mixture(replace(tasks, weight=repeats), people, self._draws(people, self.plan))
        totals = float(people.copies.sum()), float(person_weight.sum()), float(task_weight.sum())
        return PackedDraws(
            tasks, people.labels, people.cluster, *totals, mixture, people.unit, people.copies, people.weight
        )

    def sums(
        self, packed: PackedDraws, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1
    ) -> Sums:
        mixture, step = packed.mixture, 1
        if subsampling > 1:
            step, n_draws = _split_subsampling(len(packed.unit), mixture.draws.n_draws, subsampling)
            mixture = replace(mixture, draws=replace(mixture.draws, n_draws=n_draws))
        value, gradient, hessian = _core.mixed(mixture, *self._inputs(x), order, count_threads(threads), step)
        return Sums(
            value,
            None if gradient is None else gradient[self._own],
            None if hessian is None else hessian[np.ix_(self._own, self._own)],
        ).times(step)

    def observations(
        self, packed: PackedDraws, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        whole, n_rows = packed.mixture, 1 + order * (self.mixing.n_coefficients + len(self.spreads))
        rows = np.append(0, 1 + self._own) if order else [0]
        step = max(1, PIECE_VALUES // n_rows)
        for first in range(0, len(packed.unit), step):
            some = slice(first, first + step)
            piece = replace(
                whole,
                first_task=whole.first_task[first : first + step + 1],
                person_weight=whole.person_weight[some],
                draws=replace(whole.draws, key=whole.draws.key[some]),
            )
            each = np.empty((n_rows, len(piece.person_weight)))
            _core.mixed(piece, *self._inputs(x), order, count_threads(threads), 1, each)
            yield Observations(each[rows], packed.unit[some], packed.copies[some], packed.weight[some])

    def information(
        self, packed: Packed, threads: int | None, subsampling: int = 1, at: np.ndarray | None = None
    ) -> np.ndarray:
        """A lognormal coefficient's rows are in the coefficient's own units, whose size only a fit can tell."""
        inner = self.kernel.information(packed, threads, subsampling, at)
        means = self._own[: self.n_means]
        information = np.diag(np.append(np.zeros(len(means)), inner.diagonal()[self.mixing.loaded]))
        information[: len(means), : len(means)] = inner[np.ix_(means, means)]
        return information

    def predict(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: bool = False
    ) -> Prediction:
        return self._predict(table, x, threads, conditional, self.plan)

    def totals(
        self, table: Table, change: Change | None = None, conditional: bool = False, logsums: bool = False
    ) -> Totals:
        packer = self.packer(table)
        people, mixture = self._for_prediction(table, packer, None, conditional, self.plan)
        within = self.block_totals(packer, mixture.tasks, change, logsums, people.cases)
        cases, copies = (
            people.case_of(np.arange(len(people.multiplicity))),
            np.repeat(people.copies, people.n_tasks),
        )
        shares = copies / np.bincount(cases, copies)[cases]
        positions = np.append(self.copies[0], self.n_means + np.arange(len(self.spreads)))

        def totals(x: np.ndarray, grouping: Grouping, weights: Sequence[Weights]) -> np.ndarray:
            def run(tally: Tally) -> np.ndarray:
                return _core.mixed_predict(
                    mixture, *self._inputs(x), conditional, count_threads(None), tally=tally
                )

            weight = weights[0].take(cases).times(Weights(shares[None]))
            return within.by_pass(run, grouping.take(cases), weight, positions, len(x))[:, None]

        return totals

    def mean_coefficients(self, x: np.ndarray) -> np.ndarray:
        means, mixing = self.coefficients(x), self.mixing
        variances = np.zeros(means.shape[1])
        variances[mixing.coefficients] = mixing.covariance(self.spreads_in(x)).diagonal()
        lognormal = mixing.sign != 0
        means[:, lognormal] = mixing.sign[lognormal] * np.exp(means[:, lognormal] + variances[lognormal] / 2)
        return means

    def drawn_probabilities(self, table: Table, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        repeated = table.frequency is not None or (
            table.choices is not None and table.choices.counts is not None
        )
        if table.panel is None and repeated:  # each of a case's choices is another person's
            return super().drawn_probabilities(table, x, rng)
        one = GeneratedDraws("random", 1, len(self.mixing.tastes), int(rng.integers(2**63)))
        return self._predict(table, x, None, False, one).probability

    def posterior_moments(self, table: Table, x: np.ndarray) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The people, and the mean and deviation of each one's tastes, given their choices."""
        people, mixture = self._for_prediction(table, self.packer(table), None, True, self.plan)
        moments = np.zeros((people.n_people, self.mixing.n_coefficients, 2))
        threads = count_threads(None)
        _core.mixed_predict(mixture, *self._inputs(x), True, threads, moments=moments)
        moments = _average(
            moments[:, self.mixing.coefficients], people.unit, people.copies, len(people.labels)
        )
        mean = moments[..., 0]
        return people.labels, mean, np.sqrt(np.maximum(moments[..., 1] - mean**2, 0))

    def _predict(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: bool, plan: DrawPlan
    ) -> Prediction:
        people, mixture = self._for_prediction(table, self.packer(table), threads, conditional, plan)
        probability = np.zeros((len(people.multiplicity), mixture.tasks.kernel.n_alternatives))
        logsum, codes = np.zeros(len(probability)), slot_codes(mixture.tasks)
        _core.mixed_predict(
            mixture, *self._inputs(x), conditional, count_threads(threads), probability, logsum
        )
        if people.cases is not None:
            copies = np.repeat(people.copies, people.n_tasks)
            probability, logsum = (
                _average(v, people.cases, copies, table.n_cases) for v in (probability, logsum)
            )
            codes = None if codes is None else codes[np.unique(people.cases, return_index=True)[1]]
        return Prediction(on_compact_grid(table, probability, codes, 0.0), logsum)

    def _for_prediction(
        self, table: Table, packer: Packer, threads: int | None, conditional: bool, plan: DrawPlan
    ) -> tuple[People, Mixture]:
        """Every case is among the tasks, even one that its frequency of 0 keeps out of the likelihood."""
        if not conditional:
            people = people_of(table, for_likelihood=False)
            block = packer.block(threads, people.cases)
            return people, self._mixture(block, people, self._draws(people, plan))
        if table.choices is None:
            raise DataError(
                "To condition on people's choices, the data needs them. Name their column with choice=."
            )
        bare = replace(table, frequency=None, cluster=None, choices=replace(table.choices, weights=None))
        people = people_of(bare, for_likelihood=True)
        assert people.chosen is not None
        repeats = people.multiplicity
        if table.panel is not None and table.frequency is not None:
            repeats = repeats * table.frequency[people.case_of(np.arange(len(repeats)))]
        block, chosen = packer.block(threads, people.cases), people.chosen[:, None]
        if (codes := slot_codes(block)) is not None:
            chosen = (codes[: len(chosen)] == chosen).argmax(axis=1)[:, None]
        block = replace(
            block,
            chosen=to_tiles(chosen, np.int32, "edge"),
            weight=to_tiles(repeats[:, None], np.float64, "zero"),
        )
        return people, self._mixture(block, people, self._draws(people, plan))

    def _draws(self, people: People, plan: DrawPlan) -> Draws:
        return plan.for_people(people.labels.take(people.unit), self.mixing.distribution)

    def _mixture(self, tasks: Block, people: People, draws: Draws) -> Mixture:
        mixing, most_tasks = self.mixing, int(people.n_tasks.max(initial=0))
        weight = people.copies * people.weight
        return Mixture(
            tasks, people.first_task, most_tasks, weight, draws, mixing.loaded, mixing.dimension, mixing.sign
        )

    def _inputs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return with_offsets(self.coefficients(x)[0]), self.spreads_in(x)


def _split_subsampling(n_people: int, n_draws: int, subsampling: int) -> tuple[int, int]:
    """A step between people and a number of draws that together leave about 1 / subsampling of the work."""
    balanced = max(_LEAST_DRAWS, math.sqrt(n_people * n_draws / subsampling / _PEOPLE_PER_DRAW))
    step = max(1, round(subsampling * min(balanced, n_draws) / n_draws))
    return step, min(n_draws, max(1, round(n_draws * step / subsampling / _LEAST_DRAWS)) * _LEAST_DRAWS)


def _average(values: np.ndarray, group: np.ndarray, weight: np.ndarray, n_groups: int) -> np.ndarray:
    """The weighted mean of the rows in each group. No group is empty."""
    means = np.zeros((n_groups, *values.shape[1:]))
    if len(group) == n_groups:
        means[group] = values
    else:
        share = weight / np.bincount(group, weight)[group]
        np.add.at(means, group, (values.T * share).T)
    return means
