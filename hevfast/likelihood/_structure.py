"""What estimation and analysis need from any model, once its alternatives and codings are known."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._native._types import Block
from hevfast.data._table import Table
from hevfast.spec._design import Change, Design, Parameter

if TYPE_CHECKING:
    from hevfast.likelihood._single import KernelStructure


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
    """

    choices: float
    weight: float
    people: float = 0.0
    people_squares: float = 0.0
    clusters: float = 0.0
    cluster_squares: float = 0.0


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


class Prediction(NamedTuple):
    """By case. `response` is the probabilities' derivative along a `Change`, if one was given."""

    probability: np.ndarray
    logsum: np.ndarray
    response: Any = None


class Structure(ABC):
    """A model as numbers. It holds no data, and travels to workers by pickle.

    Parameter vectors `x` are in reported units, in the order of `parameters`. Every table must have the
    structure's alternatives, in order.
    """

    parameters: tuple[Parameter, ...]
    # The choice model inside; a model without a mixture is its own.
    kernel: KernelStructure
    # For each class, the position in `parameters` of each of the kernel's; -1 where that is held at 0.
    copies: tuple[np.ndarray, ...]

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
    def simplexes(self) -> set[tuple[int, ...]]:
        """Groups of parameters whose sum cannot pass 1."""
        groups = self.kernel.design.simplexes
        return {tuple(copy[list(group)].tolist()) for copy in self.copies for group in groups}

    @abstractmethod
    def pack(self, table: Table, threads: int | None) -> Packed:
        """Prepare a table that has choices."""

    @abstractmethod
    def sums(self, packed: Any, x: np.ndarray, order: int, threads: int | None, thinning: int = 1) -> Sums:
        """The weighted log-likelihood. Thinning by n estimates it with about 1/n of the work."""

    @abstractmethod
    def observations(
        self, packed: Any, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        """The log-likelihood by observation, at order 1 with scores, in pieces of bounded size."""

    @abstractmethod
    def information(self, packed: Any, threads: int | None, thinning: int = 1) -> np.ndarray:
        """A matrix that the data alone determines, for each unit of weight about the size of minus the Hessian.

        It gives the parameters' natural units, and is singular where terms are collinear.
        """

    @abstractmethod
    def predict(
        self,
        table: Table,
        x: np.ndarray,
        threads: int | None,
        change: Change | None = None,
        conditional: bool = False,
    ) -> Prediction:
        """Probabilities and logsums. A mixture that is `conditional` uses each person's observed choices."""

    def drawn_probabilities(self, table: Table, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The probabilities to simulate from: in a mixture, after drawing each person's class or tastes."""
        return self.predict(table, x, None).probability
