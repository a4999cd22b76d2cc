"""Membership of latent classes: a logit over them, on covariates of the person. The last class is the base."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hevfast._errors import DataError, show
from hevfast._native._types import TILE, Block, Kernel, Kind, aligned_empty
from hevfast.data._table import Table
from hevfast.likelihood._blocks import owners, predict_block
from hevfast.likelihood._people import People, people_of
from hevfast.likelihood._totals import BlockTotals, Grouping, Weights
from hevfast.spec._coding import Coding
from hevfast.spec._design import OFFSET, Change, Design, DesignBuilder, Parameter
from hevfast.spec._pack import pack_plain, to_tiles


@dataclass(frozen=True, eq=False)
class Membership:
    """`design` has an index for each class. `covariates` has the terms of one index, even with one class."""

    design: Design
    covariates: Design

    @classmethod
    def of(cls, formula: str, n_classes: int, coding: Coding) -> Membership:
        builder, covariates = DesignBuilder(coding, ()), DesignBuilder(coding, ())
        covariates.covariate_index(Parameter("membership", "membership"), formula)
        for position in range(n_classes - 1):
            owner = Parameter(f"{class_name(position)}.membership", "membership", latent_class=position)
            builder.covariate_index(owner, formula)
        builder.index()
        return cls(builder.build(), covariates.build())

    @property
    def kernel(self) -> Kernel:
        return Kernel(Kind.MNL, self.design.n_indices)

    @property
    def has_offset(self) -> bool:
        return any(entry.coefficient == OFFSET for entry in self.design.entries)

    def predict(self, table: Table, gamma: np.ndarray, threads: int | None) -> np.ndarray:
        """The prior probabilities of each case."""
        return priors(pack_plain(table, self.design, self.kernel, threads), gamma, threads)[: table.n_cases]

    def responses(self, table: Table, change: Change | None) -> Callable[[np.ndarray, int], np.ndarray]:
        """From coefficients and an order to (1 or 2, classes, 1 + derivatives, cases): the prior probabilities, and
        their response if the change moves them. A change for one alternative does not."""
        if self.design.n_indices == 1:
            return lambda gamma, order: np.ones((1, 1, 1, table.n_cases))
        slopes = None if change is None or change.alternatives is not None else self.design.tangent(change)
        totals = BlockTotals(pack_plain(table, self.design, self.kernel), self.design.n_indices)
        if slopes is not None and slopes.entries:
            totals = totals._replace(change=change, tangents=[pack_plain(table, slopes, self.kernel)])
        n_cases = table.n_cases

        def by_case(gamma: np.ndarray, order: int) -> np.ndarray:
            if not order and totals.change is None:
                return priors(totals.block, gamma, None)[:n_cases].T[None, :, None]
            grouping, weights = Grouping(np.arange(n_cases), n_cases, order), Weights(np.ones((1, n_cases)))
            return np.moveaxis(
                totals(gamma, grouping, weights, np.arange(len(gamma)), len(gamma))[:, :, 1:], 0, -1
            )

        return by_case

    def block(
        self, table: Table, people: People, order: np.ndarray, weight: np.ndarray, threads: int | None
    ) -> Block:
        """A lane for each of the people in `order`, whose weights are given in that order."""
        if table.panel is None:
            block = pack_plain(table, self.design, self.kernel, threads, people.case_of(order))
        else:
            block = pack_plain(table, self.design, self.kernel, threads, people.cases)
            values = _by_column(block)[:, : people.first_task[-1]]
            self._check_constant(block, values, people)
            tiles = to_tiles(values[:, people.first_task[order]].T, np.float64, "edge")
            block = replace(block, x=aligned_empty(tiles.shape))
            block.x[:] = tiles
        weights = to_tiles(weight[:, None], np.float64, "zero")
        return replace(block, chosen=np.zeros(weights.shape, np.int32), weight=weights)

    def people_block(self, table: Table, weight: np.ndarray) -> tuple[People, Block]:
        """Everyone in a table, or every case if it has no panel, and their block."""
        people = people_of(table, for_likelihood=False)
        return people, self.block(table, people, np.arange(people.n_people), weight, None)

    def _check_constant(self, block: Block, values: np.ndarray, people: People) -> None:
        changes = values[:, 1:] != values[:, :-1]
        changes[:, people.first_task[1:-1] - 1] = False
        if not changes.any():
            return
        column, task = np.argwhere(changes)[0]
        owner = owners(block.terms)[np.argmax(block.terms.terms["column"] == column)]
        entries = {entry.coefficient: entry for entry in self.design.entries}
        name = entries.get(owner, entries.get(OFFSET)).variable.name  # type: ignore[union-attr]
        person = people.labels[people.unit[np.searchsorted(people.first_task, task, "right") - 1]]
        raise DataError(
            f"The membership covariate {name!r} differs between the cases of person {show(person)}, who can "
            "belong to one class only. Use one value for each person, such as their mean, or move the "
            "variable to the utility."
        )


# That of a model without latent classes.
ONE_CLASS = Membership(Design((), 1, (), ()), Design((), 1, (), ()))


def class_name(position: int) -> str:
    return f"class{position + 1}"


def priors(block: Block, gamma: np.ndarray, threads: int | None) -> np.ndarray:
    """(lanes, classes): the prior probabilities in a membership block, spare lanes included."""
    return predict_block(block, gamma, block.n_tiles * TILE, threads).probability


def size_sums(block: Block, gamma: np.ndarray, threads: int | None) -> np.ndarray:
    """A row for each class: the weighted sum of its prior probabilities, then that sum's gradient."""
    assert block.weight is not None
    prior = np.ascontiguousarray(priors(block, gamma, threads).T)
    weighted = prior * block.weight.ravel()
    sums = np.empty((len(weighted), 1 + len(gamma)))
    sums[:, 0] = weighted.sum(axis=1)
    for k, (index, variable) in enumerate(zip(*term_values(block), strict=True)):
        sums[:, 1 + k] = -np.einsum("sn,n->s", weighted, prior[index] * variable)
        sums[index, 1 + k] += (weighted[index] * variable).sum()
    return sums


def term_values(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """For each coefficient of a membership block: its class, and its covariate in each lane."""
    terms = block.terms.terms[: block.terms.n_coefficients]
    values = np.vstack([_by_column(block), np.ones(block.n_tiles * TILE)])[terms["column"]]
    return terms["index"], values * np.where(terms["column"] < 0, terms["constant"], 1.0)[:, None]


def _by_column(block: Block) -> np.ndarray:
    return block.x.transpose(1, 0, 2).reshape(block.x.shape[1], block.n_tiles * TILE)
