"""A kernel whose coefficients vary among people, integrated by simulation."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import Block, Mixture, Tally, TasteValues
from hevfast.data._table import Table
from hevfast.likelihood._blocks import Prediction, on_compact_grid, slot_codes, with_offsets
from hevfast.likelihood._draws import DrawPlan, GeneratedDraws
from hevfast.likelihood._evidence import Conditional, Evidence
from hevfast.likelihood._mixing import Mixing, taste_moments
from hevfast.likelihood._people import People, people_of
from hevfast.likelihood._structure import PIECE_VALUES, KernelStructure, Observations, Packed, Structure, Sums
from hevfast.likelihood._totals import ClassTotals, Grouping, Weights
from hevfast.spec._design import Change, Parameter
from hevfast.spec._pack import Packer, to_tiles

# A subsample keeps about this many people for each draw, which balances sampling error against the bias
# of few draws. Its draws are a multiple of the number that the kernel takes at once.
_PEOPLE_PER_DRAW, _LEAST_DRAWS = 16, 32
# The likelihood rounds off the corner of a censored coefficient over this share of its deviation, each way. The
# Hessian would otherwise lack the corner's curvature. The coefficient's mean moves by under 1e-4 deviations.
_HINGE, _SHARP = 1 / 32, 1e-300


@dataclass(frozen=True, eq=False)
class PackedDraws(Packed):
    """The weights of `within` count repeats within a person; those of `tasks` include the person's."""

    within: Block
    first_task: np.ndarray
    key: np.ndarray
    unit: np.ndarray
    copies: np.ndarray
    weight: np.ndarray

    @property
    def person_weight(self) -> np.ndarray:
        return self.copies * self.weight


class _Forecast(NamedTuple):
    """People's tasks, and the passes that predict them: each with its evidence, and whose that is for each person."""

    people: People
    mixture: Mixture
    passes: list[tuple[Mixture | None, np.ndarray | None]]

    def run(self, tastes: TasteValues, threads: int | None, **outputs: Any) -> list[np.ndarray]:
        return [
            _core.mixed_predict(self.mixture, tastes, *evidence, count_threads(threads), **outputs)
            for evidence in self.passes
        ]


class MixedStructure(Structure):
    """The parameters are the kernel's, less the means of error components, and then a spread for each loading."""

    plan: DrawPlan
    anchor: np.ndarray | None = None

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

    @property
    def drifts(self) -> bool:
        return self.anchor is None and (self.plan.is_adaptive or bool(self.mixing.censor.any()))

    @property
    def rule(self) -> str:
        return rule_name(self.plan, self.anchor)

    def with_plan(self, plan: DrawPlan) -> Self:
        changed = copy.copy(self)
        changed.plan = plan
        return changed

    def anchored(self, x: np.ndarray) -> Self:
        changed = copy.copy(self)
        changed.anchor = x.copy()
        return changed

    def pack(self, table: Table, threads: int | None) -> PackedDraws:
        people = people_of(table, for_likelihood=True)
        assert people.chosen is not None
        person_weight = people.copies * people.weight
        task_weight = people.multiplicity * np.repeat(person_weight, people.n_tasks)
        tasks = self.packer(table).block(threads, people.cases, people.chosen[:, None], task_weight[:, None])
        within = replace(tasks, weight=to_tiles(people.multiplicity[:, None], np.float64, "zero"))
        totals = float(people.copies.sum()), float(person_weight.sum()), float(task_weight.sum())
        by_person = (
            people.first_task,
            self.plan.keys(people.own_labels),
            people.unit,
            people.copies,
            people.weight,
        )
        return PackedDraws(tasks, people.labels, people.cluster, *totals, within, *by_person)

    def sums(
        self, packed: PackedDraws, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1
    ) -> Sums:
        step, plan = split_subsampling(len(packed.unit), self.plan, subsampling)
        mixture = self._mixture(packed.within, packed.first_task, packed.person_weight, packed.key, plan)
        value, gradient, hessian = _core.mixed(mixture, self._tastes(x), order, count_threads(threads), step)
        return Sums(
            value,
            None if gradient is None else gradient[self._own],
            None if hessian is None else hessian[np.ix_(self._own, self._own)],
        ).times(step)

    def observations(
        self, packed: PackedDraws, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        for people in in_pieces(len(packed.unit), 1 + order * len(x)):
            values = self.by_person(packed, x, order, threads, people)
            yield Observations(values, packed.unit[people], packed.copies[people], packed.weight[people])

    def by_person(
        self, packed: PackedDraws, x: np.ndarray, order: int, threads: int | None, people: slice
    ) -> np.ndarray:
        """(sums, people), unweighted: the log-likelihood, its gradient, and its Hessian's lower triangle by rows."""
        n, own, span = (
            self.mixing.n_coefficients + len(self.spreads),
            self._own,
            slice(people.start, people.stop),
        )
        rows, columns = np.tril_indices(len(own) * (order > 1))
        kept = np.concatenate(
            [[0], 1 + own[: order * n], 1 + n + own[rows] * (own[rows] + 1) // 2 + own[columns]]
        )
        first_task, key = packed.first_task[people.start : people.stop + 1], packed.key[span]
        mixture = self._mixture(packed.within, first_task, np.zeros(len(key)), key, self.plan)
        each = np.empty((1 + n * (order > 0) + n * (n + 1) // 2 * (order > 1), len(key)))
        _core.mixed(mixture, self._tastes(x), order, count_threads(threads), people.step, each)
        return each[kept, :: people.step]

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
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> Prediction:
        forecast = self._forecast(table, self.packer(table), threads, conditional)
        people, tasks = forecast.people, forecast.mixture.tasks
        probability = np.zeros((len(people.multiplicity), tasks.kernel.n_alternatives))
        logsum, codes = np.zeros(len(probability)), slot_codes(tasks)
        forecast.run(self._tastes(x, _SHARP), threads, probability=probability, logsum=logsum)
        if people.cases is not None:
            copies = np.repeat(people.copies, people.n_tasks)
            probability, logsum = (
                _average(v, people.cases, copies, table.n_cases) for v in (probability, logsum)
            )
            codes = None if codes is None else codes[np.unique(people.cases, return_index=True)[1]]
        return Prediction(on_compact_grid(table, probability, codes, 0.0), logsum)

    def class_totals(
        self, table: Table, change: Change | None, conditional: Conditional, logsums: bool
    ) -> ClassTotals:
        packer = self.packer(table)
        forecast = self._forecast(table, packer, None, conditional)
        people = forecast.people
        within = self.block_totals(packer, forecast.mixture.tasks, change, logsums, people.cases)
        cases, copies = (
            people.case_of(np.arange(len(people.multiplicity))),
            np.repeat(people.copies, people.n_tasks),
        )
        shares = copies / np.bincount(cases, copies)[cases]
        own = np.append(self.copies[0], self.n_means + np.arange(len(self.spreads)))

        def totals(
            x: np.ndarray, grouping: Grouping, weights: Weights, positions: np.ndarray, n: int
        ) -> np.ndarray:
            def run(tally: Tally) -> np.ndarray:
                return np.sum(forecast.run(self._tastes(x, _SHARP), None, tally=tally), axis=0)

            weights = weights.take(cases).times(Weights(shares[None]))
            return within.by_pass(run, grouping.take(cases), weights, np.append(positions, -1)[own], n)

        return totals

    def mean_coefficients(self, x: np.ndarray) -> np.ndarray:
        mixing = self.mixing
        deviations = mixing.deviations(self.spreads_in(x))
        return taste_moments(self.coefficients(x), deviations, mixing.sign, mixing.censor)[0]

    def drawn_probabilities(self, table: Table, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        repeated = table.frequency is not None or (
            table.choices is not None and table.choices.counts is not None
        )
        if table.panel is None and repeated:  # each of a case's choices is another person's
            return super().drawn_probabilities(table, x, rng)
        one = GeneratedDraws("random", 1, len(self.mixing.tastes), int(rng.integers(2**63)))
        return self.with_plan(one).predict(table, x, None).probability

    def posterior_moments(self, table: Table, x: np.ndarray) -> tuple[pd.Index, np.ndarray]:
        """The people, and (people, tastes, 2): the mean and mean square of each one's tastes, given their choices."""
        forecast = self._forecast(table, self.packer(table), None, True)
        people = forecast.people
        moments = np.zeros((people.n_people, self.mixing.n_coefficients, 2))
        forecast.run(self._tastes(x, _SHARP), None, moments=moments)
        return people.labels, _average(
            moments[:, self.mixing.coefficients], people.unit, people.copies, len(people.labels)
        )

    def _forecast(
        self, table: Table, packer: Packer, threads: int | None, conditional: Conditional
    ) -> _Forecast:
        if conditional and not isinstance(conditional, Evidence):
            people, own = self._choices(table, packer, threads)
            return _Forecast(
                people, self._of_people(own.tasks, people, self.plan.for_population), [(own, None)]
            )
        people = people_of(table, for_likelihood=False)
        forecast = _Forecast(
            people, self._of_people(packer.block(threads, people.cases), people, self.plan.for_population), []
        )
        strangers = np.arange(people.n_people, dtype=np.int64)
        for earlier in conditional.about(table) if isinstance(conditional, Evidence) else ():
            known, choices = self._choices(earlier, self.packer(earlier), threads)
            source = known.own_labels.get_indexer(people.own_labels).astype(np.int64)
            forecast.passes.append((choices, source))
            strangers[source >= 0] = -1
        forecast.passes.append((None, strangers))
        return forecast

    def _choices(self, table: Table, packer: Packer, threads: int | None) -> tuple[People, Mixture]:
        """Every case is among the tasks, even one that its frequency of 0 keeps out of the likelihood."""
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
        return people, self._of_people(block, people, self.plan)

    def _of_people(self, tasks: Block, people: People, plan: DrawPlan) -> Mixture:
        keys = plan.keys(people.own_labels)
        return self._mixture(tasks, people.first_task, people.copies * people.weight, keys, plan)

    def _mixture(
        self, tasks: Block, first_task: np.ndarray, weight: np.ndarray, keys: np.ndarray, plan: DrawPlan
    ) -> Mixture:
        most_tasks, distribution = int(np.diff(first_task).max(initial=0)), self.mixing.distribution
        draws = plan.draws(keys, distribution), plan.trial_draws(keys, distribution)
        return Mixture(tasks, first_task, most_tasks, weight, *draws)

    def _tastes(self, x: np.ndarray, hinge: float = _HINGE) -> TasteValues:
        mixing, anchor, hinges = self.mixing, x if self.anchor is None else self.anchor, None
        if mixing.censor.any():
            hinges = mixing.censor * (hinge * mixing.deviations(self.spreads_in(anchor)) + _SHARP)
        values = [
            own for at in (x, anchor) for own in (with_offsets(self.coefficients(at)[0]), self.spreads_in(at))
        ]
        return TasteValues(mixing.loaded, mixing.dimension, mixing.sign, hinges, *values)


def rule_name(plan: DrawPlan, anchor: np.ndarray | None) -> str:
    """The anchor's last digits play no part: another processor rounds them otherwise."""
    return f"{plan if plan.is_adaptive else ''} " + (
        "" if anchor is None else " ".join(f"{v:.8e}" for v in anchor)
    )


def in_pieces(n_people: int, values_each: int, step: int = 1) -> Iterator[slice]:
    """Every step-th person."""
    size = max(1, PIECE_VALUES // (values_each * step)) * step
    return (slice(first, min(first + size, n_people), step) for first in range(0, n_people, size))


def split_subsampling(n_people: int, plan: DrawPlan, subsampling: int) -> tuple[int, DrawPlan]:
    """A step between people and fewer draws, which together leave about 1 / subsampling of the work."""
    if subsampling == 1 or plan.is_adaptive:
        return subsampling, plan
    n_draws = plan.n_draws
    balanced = max(_LEAST_DRAWS, math.sqrt(n_people * n_draws / subsampling / _PEOPLE_PER_DRAW))
    step = max(1, round(subsampling * min(balanced, n_draws) / n_draws))
    return step, plan.first(
        min(n_draws, max(1, round(n_draws * step / subsampling / _LEAST_DRAWS)) * _LEAST_DRAWS)
    )


def _average(values: np.ndarray, group: np.ndarray, weight: np.ndarray, n_groups: int) -> np.ndarray:
    """The weighted mean of the rows in each group. No group is empty."""
    means = np.zeros((n_groups, *values.shape[1:]))
    if len(group) == n_groups:
        means[group] = values
    else:
        share = weight / np.bincount(group, weight)[group]
        np.add.at(means, group, (values.T * share).T)
    return means
