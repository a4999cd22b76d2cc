"""A model as numbers: the protocol that every likelihood offers, and the kernel that is inside each."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import TILE, Block, Kernel, Kind, Scaling
from hevfast.data._table import Table, counted_choices
from hevfast.likelihood._blocks import (
    Prediction,
    block_information,
    block_utilities,
    logit_block,
    on_compact_grid,
    predict_block,
    score_products,
    slice_tiles,
    slot_codes,
    with_offsets,
)
from hevfast.likelihood._draws import DrawPlan
from hevfast.likelihood._evidence import Conditional
from hevfast.likelihood._membership import ONE_CLASS
from hevfast.likelihood._mixing import Mixing
from hevfast.likelihood._totals import BlockTotals, ClassTotals, Totals
from hevfast.spec._design import Change, Design, Parameter
from hevfast.spec._pack import Form, Packer, to_tiles

# Scores are made in pieces of about this many values, which stay in cache.
PIECE_VALUES = 1 << 18


class Sums(NamedTuple):
    """The log-likelihood. The gradient is None at order 0, and the Hessian below order 2."""

    value: float
    gradient: Any = None
    hessian: Any = None

    def plus(self, other: Sums) -> Sums:
        return Sums(*(None if a is None else a + b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]

    def times(self, factor: float) -> Sums:
        return self if factor == 1 else Sums(*(None if a is None else a * factor for a in self))  # type: ignore[arg-type]


class Observations(NamedTuple):
    """Some independent observations: choices, or people in a panel mixture.

    Attributes
    ----------
    values
        (1, m) at order 0, else (1 + parameters, m): the log-likelihood and its gradient, unweighted.
    unit
        The case or person of each, as a position in `Packed.labels`.
    copies, weight
        How many alike each stands for, and their sampling weight.
    """

    values: np.ndarray
    unit: np.ndarray
    copies: np.ndarray
    weight: np.ndarray


class Census(NamedTuple):
    """How many choices, people and clusters carry weight. It adds up over parts.

    `weight` is that of all the choices, and the squares are those of each person's and each cluster's weight.
    `weighted` is not 0 if there are sampling weights.
    """

    choices: float
    weight: float
    people: float = 0.0
    people_squares: float = 0.0
    clusters: float = 0.0
    cluster_squares: float = 0.0
    weighted: float = 0.0


@dataclass(frozen=True, eq=False)
class Packed:
    """One part of the data, ready for passes.

    Attributes
    ----------
    tasks
        The kernel's block. The kernel's own structure can read it, whatever mixture packed it.
    labels, cluster
        The label of each case or person, and its cluster's number from 0 if there are clusters.
    n_observations, total_weight
        The sum of the observations' copies, and of copies times weight.
    task_weight
        The sum of `tasks.weight`.
    person
        Where the observations are cases of a panel, the number of each one's person.
    census
        The part's `Census`, which an objective adds.
    """

    tasks: Block
    labels: pd.Index
    cluster: np.ndarray | None
    n_observations: float
    total_weight: float
    task_weight: float
    # No pass reads these, so they are no part of what a checkpoint compares.
    person: np.ndarray | None = field(default=None, kw_only=True, compare=False)
    census: Census | None = field(default=None, kw_only=True, compare=False)


class Structure(ABC):
    """A model as numbers: the one protocol that a kernel, draws and classes each offer.

    Estimation and analysis are written against it alone. It holds no data, and travels to workers by pickle.

    Parameter vectors `x` are in reported units, in the order of `parameters`. Every table must have the
    structure's alternatives, in order.
    """

    parameters: tuple[Parameter, ...]
    # The choice model inside; a model without a mixture is its own.
    kernel: KernelStructure
    # For each class, the position in `parameters` of each of the kernel's; -1 where that is held at 0.
    copies: tuple[np.ndarray, ...]
    # The coefficients that vary among people.
    mixing = Mixing((), (), 0)
    plan: DrawPlan | None = None
    # The logit that gives the classes' probabilities, and the positions of its coefficients in `parameters`.
    membership = ONE_CLASS
    in_membership: np.ndarray = np.zeros(0, np.intp)
    # The form of the blocks that its passes read.
    form: Form = "flat"
    # None unless the model has latent classes.
    class_labels: pd.Index | None = None

    @property
    def is_mixture(self) -> bool:
        """Whether a person's choices share a class or tastes."""
        return self is not self.kernel

    @property
    def is_plain_logit(self) -> bool:
        return (
            not self.is_mixture
            and self.kernel.spec.kind == Kind.MNL
            and not (self.kernel.scaled or self.kernel.is_nonlinear)
        )

    @property
    def random_coefficients(self) -> dict[int, str]:
        """The distribution of each of the kernel's coefficients that has one."""
        return {taste.coefficient: taste.distribution for taste in self.mixing.tastes}

    @property
    def members(self) -> list[tuple[Structure, np.ndarray]]:
        """For each class, the model within it and the positions of that one's parameters."""
        return [(self, np.arange(len(self.parameters)))]

    @property
    def drifts(self) -> bool:
        """Whether its draws follow the parameters. Its derivatives hold them fixed, so they are those of the integral,
        but of its own value only to within simulation error."""
        return False

    @property
    def rule(self) -> str:
        """What tells its draws from others."""
        return ""

    def anchored(self, x: np.ndarray) -> Structure:
        """The same model with the draws that it has at x."""
        return self

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """(classes, the kernel's parameters). Random ones are at draws of 0, before any exp."""
        return np.append(x, 0.0)[np.array(self.copies)]

    def spreads_in(self, x: np.ndarray) -> np.ndarray:
        """One for each of `mixing.loadings`, in a model without classes."""
        return np.array(x[len(x) - len(self.mixing.loadings) :])

    def with_kernel(self, kernel: KernelStructure) -> Structure:
        """The same mixture of another kernel, which has the same parameters."""
        if not self.is_mixture:
            return kernel
        mixture = copy.copy(self)
        mixture.kernel = kernel
        return mixture

    def with_designs(self, change: Callable[[Design], Design]) -> Structure:
        """A copy that reads other variables. `change` keeps each design's parameters and indices."""
        kernel = self.kernel
        return self.with_kernel(KernelStructure(change(kernel.design), kernel.spec, kernel.scaled))

    @property
    def alternatives(self) -> tuple[Any, ...]:
        return self.kernel.design.alternatives

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def designs(self) -> tuple[Design, ...]:
        """Every design that reads the data."""
        return (self.kernel.design,)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for design in self.designs for name in design.columns))

    @property
    def simplexes(self) -> set[tuple[int, ...]]:
        """Groups of parameters whose sum cannot pass 1."""
        groups = self.kernel.design.simplexes
        return {tuple(copy[list(group)].tolist()) for copy in self.copies for group in groups}

    @abstractmethod
    def pack(self, table: Table, threads: int | None) -> Packed:
        """Prepare a table that has choices."""

    @abstractmethod
    def sums(self, packed: Any, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1) -> Sums:
        """The weighted log-likelihood. Subsampling by n estimates it with about 1/n of the work."""

    @abstractmethod
    def observations(
        self, packed: Any, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        """The log-likelihood by observation, at order 1 with scores, in pieces of bounded size."""

    @abstractmethod
    def information(
        self, packed: Any, threads: int | None, subsampling: int = 1, at: np.ndarray | None = None
    ) -> np.ndarray:
        """A matrix that the data alone determines, for each unit of weight about the size of minus the Hessian.

        It gives the parameters' natural units, and is singular where terms are collinear. A non-linear kernel's is
        that of its derivatives `at` some of its own parameters.
        """

    def score_products(
        self, packed: Any, x: np.ndarray, power: Literal[1, 2], threads: int | None
    ) -> np.ndarray:
        """The sum of the outer products of the observations' scores, under this power of their sampling weights."""
        products = np.zeros((len(x), len(x)))
        for values, _, copies, weight in self.observations(packed, x, 1, threads):
            root = np.sqrt(copies * weight**power)
            scores = (
                values[1:] if root.all() else np.where(root == 0, 0.0, values[1:])
            ) * root  # even if infinite
            products += scores @ scores.T
        return products

    def packer(self, table: Table) -> Packer:
        return Packer(table, self.kernel.design, self.kernel.spec, self.kernel.scaled, self.form)

    @abstractmethod
    def predict(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> Prediction:
        """Probabilities and logsums. A mixture that is `conditional` uses each person's observed choices."""

    def totals(
        self,
        table: Table,
        change: Change | None = None,
        conditional: Conditional = False,
        logsums: bool = False,
    ) -> Totals:
        """Sums of probabilities, or of logsums, at any parameters. `conditional` ones have no derivatives."""
        within = self.class_totals(table, change, conditional, logsums)
        return lambda x, grouping, weights: within(x, grouping, weights[0], np.arange(len(x)), len(x))[
            :, None
        ]

    def class_totals(
        self, table: Table, change: Change | None, conditional: Conditional, logsums: bool
    ) -> ClassTotals:
        """The same for a model without classes, which may be one class of another."""
        raise NotImplementedError

    def mean_coefficients(self, x: np.ndarray) -> np.ndarray:
        """(classes, the kernel's parameters): the means among people."""
        return self.coefficients(x)

    def utilities(self, table: Table, x: np.ndarray) -> np.ndarray:
        """(cases, classes, slots of the compact grid): the systematic utilities, at the `mean_coefficients`."""
        block = self.kernel.packer(table).block(None)
        by_class = (block_utilities(block, own, table.n_cases) for own in self.mean_coefficients(x))
        return np.stack(
            [on_compact_grid(table, values, slot_codes(block), -np.inf) for values in by_class], axis=1
        )

    def predict_membership(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> np.ndarray:
        """Each case's class probabilities, (cases, classes)."""
        return np.ones((table.n_cases, 1))

    def predict_by_class(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> tuple[np.ndarray, list[Prediction]]:
        """`predict_membership`, and each class's prediction."""
        within = [self.predict(table, x, threads, conditional)]
        return self.predict_membership(table, x, threads, conditional), within

    def block_totals(
        self,
        packer: Packer,
        block: Block,
        change: Change | None,
        logsums: bool,
        cases: np.ndarray | None = None,
    ) -> BlockTotals:
        design, totals = self.kernel.design, BlockTotals(block, len(self.alternatives), logsums, change)
        if change is None:
            return totals
        tangents = [design.tangent(change)]
        # A change that reaches an alternative's scale as well as its utility takes a pass of its own.
        if change.alternatives and not all(map(design.is_utility, tangents[0].nonlinear)):
            tangents = [design.tangent(change._replace(alternatives=(j,))) for j in change.alternatives]
            totals = totals._replace(one_by_one=True)
        return totals._replace(tangents=[packer.tangent(tangent, None, cases) for tangent in tangents])

    def drawn_probabilities(self, table: Table, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The probabilities to simulate from: in a mixture, after drawing each person's class or tastes."""
        return self.predict(table, x, None).probability


@dataclass(frozen=True, eq=False)
class PackedCases(Packed):
    """`cases` lists the packed cases if they are in another order, or some have frequency 0.

    `counts`, which include the frequency, and `weights` are (cases, slots). None stands for all cases, or for ones.
    """

    cases: np.ndarray | None
    counts: np.ndarray | None
    weights: np.ndarray | None


class KernelStructure(Structure):
    """A design and the kernel that reads its indices. If `scaled`, the last index multiplies the utilities."""

    form = "composite"

    def __init__(self, design: Design, spec: Kernel, scaled: int = Scaling.UNSCALED) -> None:
        self.design, self.spec, self.scaled = design, spec, scaled
        self.parameters = design.parameters
        self.copies = (np.arange(len(design.parameters)),)
        # In willingness-to-pay space, the position of the scale.
        self.money_scale = next((k for k, p in enumerate(self.parameters) if p.role == "wtp_scale"), None)
        self.is_nonlinear = bool(design.nonlinear) or self.money_scale is not None

    @property
    def kernel(self) -> KernelStructure:  # type: ignore[override]
        return self

    def pack(self, table: Table, threads: int | None) -> PackedCases:
        packer = self.packer(table)
        choices, cases = counted_choices(table), packer.by_origin()
        if table.frequency is not None and not table.frequency.all():
            cases = np.flatnonzero(table.frequency) if cases is None else cases[table.frequency[cases] > 0]
        choices = choices if cases is None else choices.take(cases)
        chosen, counts, weights = choices.chosen, choices.counts, choices.weights
        weight = np.broadcast_to(1.0, chosen.shape) if counts is None else counts
        n_observations = float(len(chosen) if counts is None else counts.sum())
        weight = weight if weights is None else weight * weights
        total = n_observations if weights is None else float(weight.sum())
        block = packer.block(threads, cases, chosen, weight)
        cluster, person = (
            None if groups is None else groups.codes for groups in (table.cluster, table.panel)
        )
        totals = n_observations, total, total
        return PackedCases(block, table.cases, cluster, *totals, cases, counts, weights, person=person)

    def sums(
        self, packed: Packed, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1
    ) -> Sums:
        return _block_sums(packed.tasks, x, order, threads, subsampling)

    def observations(
        self, packed: PackedCases, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        block, n_rows = packed.tasks, 1 + order * len(x)
        n_cases = len(packed.labels if packed.cases is None else packed.cases)
        n_slots = 1 if packed.counts is None else packed.counts.shape[1]
        step = max(1, PIECE_VALUES // (n_rows * n_slots * TILE))
        for first in range(0, block.n_tiles, step):
            piece = slice_tiles(block, first, first + step)
            each = np.empty((n_rows, n_slots, piece.n_tiles * TILE))
            _core.single(piece, with_offsets(x), order, count_threads(threads), 1, each)
            rows = np.arange(first * TILE, min((first + step) * TILE, n_cases))
            ones = np.ones(len(rows) * n_slots)
            yield Observations(
                each[:, :, : len(rows)].reshape(n_rows, -1),
                np.tile(rows if packed.cases is None else packed.cases[rows], n_slots),
                *(
                    ones if array is None else array[rows].T.ravel()
                    for array in (packed.counts, packed.weights)
                ),
            )

    def information(
        self, packed: Packed, threads: int | None, subsampling: int = 1, at: np.ndarray | None = None
    ) -> np.ndarray:
        at = np.array([p.start for p in self.parameters]) if at is None and self.is_nonlinear else at
        return block_information(packed.tasks, threads, subsampling, at if self.is_nonlinear else None)

    def score_products(
        self, packed: PackedCases, x: np.ndarray, power: Literal[1, 2], threads: int | None
    ) -> np.ndarray:
        block = packed.tasks
        if power == 2 and packed.weights is not None:
            block = replace(block, weight=block.weight * to_tiles(packed.weights, np.float64, "zero"))
        return score_products(block, x, threads)

    def predict(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> Prediction:
        return predict_table(table, self.packer(table).block(threads), x, threads)

    def class_totals(
        self, table: Table, change: Change | None, conditional: Conditional, logsums: bool
    ) -> ClassTotals:
        packer = self.packer(table)
        cases = packer.by_origin()
        within = self.block_totals(packer, packer.block(None, cases), change, logsums, cases)
        if cases is None:
            return within.__call__
        return lambda x, grouping, weights, *places: within(
            x, grouping.take(cases), weights.take(cases), *places
        )


class LogitStructure(KernelStructure):
    """The plain logit on a kernel's utilities, from the same packed data.

    It ignores the parameters of the errors, and a scale unless that is of money.
    """

    def __init__(self, kernel: KernelStructure) -> None:
        super().__init__(kernel.design, kernel.spec, kernel.scaled)

    def sums(
        self, packed: Packed, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1
    ) -> Sums:
        return _block_sums(
            logit_block(packed.tasks, self.money_scale is not None), x, order, threads, subsampling
        )


def predict_table(table: Table, block: Block, x: np.ndarray, threads: int | None) -> Prediction:
    probability, logsum = predict_block(block, x, table.n_cases, threads)
    return Prediction(on_compact_grid(table, probability, slot_codes(block), 0.0), logsum)


def _block_sums(block: Block, x: np.ndarray, order: int, threads: int | None, subsampling: int) -> Sums:
    return Sums(*_core.single(block, with_offsets(x), order, count_threads(threads), subsampling)).times(
        subsampling
    )
