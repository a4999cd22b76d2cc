"""Latent classes with random coefficients in each.

The compiled pass over draws gives each person's log-likelihood and derivatives within a class. Their mixture's
Hessian is the posterior mean of the classes' own, plus the posterior covariance of the scores (Louis 1982).
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from hevfast._errors import DataError
from hevfast._native._types import Block
from hevfast.data._table import Table
from hevfast.likelihood._blocks import Prediction
from hevfast.likelihood._classes import ClassStructure
from hevfast.likelihood._draws import DrawPlan
from hevfast.likelihood._evidence import Conditional
from hevfast.likelihood._membership import priors, term_values
from hevfast.likelihood._mixed import MixedStructure, PackedDraws, in_pieces, rule_name, split_subsampling
from hevfast.likelihood._people import people_of
from hevfast.likelihood._structure import Observations, Sums


@dataclass(frozen=True, eq=False)
class PackedMixedClasses(PackedDraws):
    """`membership` has a lane for each person, in their order."""

    membership: Block


class _SomePeople(NamedTuple):
    """Some people, along the last axis. `hessian` is their weighted sum, in each class's parameters in turn."""

    people: slice
    value: np.ndarray
    posterior: np.ndarray
    scores: np.ndarray
    hessian: np.ndarray | None


class MixedClassStructure(ClassStructure):
    inner: MixedStructure
    plan: DrawPlan
    anchor: np.ndarray | None = None

    @property
    def drifts(self) -> bool:
        return self.anchor is None and self.inner.drifts

    @property
    def rule(self) -> str:
        return rule_name(self.plan, self.anchor)

    def with_plan(self, plan: DrawPlan) -> Self:
        changed = copy.copy(self)
        changed.inner, changed.plan = self.inner.with_plan(plan), plan
        return changed

    def anchored(self, x: np.ndarray) -> Self:
        changed = copy.copy(self)
        changed.anchor = x.copy()
        return changed

    def pack(self, table: Table, threads: int | None) -> PackedMixedClasses:  # type: ignore[override]
        packed, people = self.inner.pack(table, threads), people_of(table, for_likelihood=True)
        membership = self.membership.block(
            table, people, np.arange(people.n_people), people.copies * people.weight, threads
        )
        return PackedMixedClasses(
            **{field.name: getattr(packed, field.name) for field in fields(packed)}, membership=membership
        )

    def sums(
        self,
        packed: PackedMixedClasses,  # type: ignore[override]
        x: np.ndarray,
        order: int,
        threads: int | None,
        subsampling: int = 1,
    ) -> Sums:
        step, plan = split_subsampling(len(packed.unit), self.plan, subsampling)
        n = self.by_class.size + len(self.in_membership)
        value, gradient, hessian = 0.0, np.zeros(n), np.zeros((n, n))
        with np.errstate(all="ignore"):
            for piece in self.with_plan(plan)._pieces(packed, x, order, threads, step):
                weight = packed.person_weight[piece.people]
                counted = weight != 0
                value += piece.value[counted] @ weight[counted]
                if order:
                    gradient += piece.scores[:, counted] @ weight[counted]
                if piece.hessian is not None:
                    hessian += piece.hessian
        return self._merged(Sums(value, gradient if order else None, hessian if order > 1 else None)).times(
            step
        )

    def observations(
        self,
        packed: PackedMixedClasses,  # type: ignore[override]
        x: np.ndarray,
        order: int,
        threads: int | None,
    ) -> Iterator[Observations]:
        for people, value, _, scores, _ in self._pieces(packed, x, order, threads):
            values = np.vstack(
                [value, self._merge.T @ scores if order and self._merge is not None else scores]
            )
            yield Observations(values, packed.unit[people], packed.copies[people], packed.weight[people])

    def posterior(self, packed: PackedMixedClasses, x: np.ndarray, threads: int | None) -> np.ndarray:  # type: ignore[override]
        found = [piece.posterior for piece in self._pieces(packed, x, 0, threads)]
        return np.hstack([np.zeros((self.n_classes, 0)), *found])

    def predict_by_class(
        self, table: Table, x: np.ndarray, threads: int | None, conditional: Conditional = False
    ) -> tuple[np.ndarray, list[Prediction]]:
        within = [self.inner.predict(table, x[own], threads, conditional) for own in self.by_class]
        return self.predict_membership(table, x, threads, conditional), within

    def _case_posteriors(
        self, table: Table, x: np.ndarray, threads: int | None, prior: np.ndarray
    ) -> np.ndarray:
        if table.panel is None and table.choices is not None and table.choices.chosen.shape[1] > 1:
            raise DataError(
                "With counts of choices and no panel, a case holds people of several classes and tastes, so it has no "
                "one posterior. Give each choice a case of its own, or leave out conditional=True."
            )
        return super()._case_posteriors(table, x, threads, prior)

    def _pieces(
        self, packed: PackedMixedClasses, x: np.ndarray, order: int, threads: int | None, step: int = 1
    ) -> Iterator[_SomePeople]:
        prior = priors(packed.membership, x[self.in_membership], threads)[: len(packed.unit)].T
        owner, covariates = term_values(packed.membership)
        n = self.by_class.shape[1]
        for people in in_pieces(len(packed.unit), self.n_classes * (1 + n) ** order + len(x), step):
            each = np.array(
                [
                    self._in_class(own).by_person(packed, x[own], order, threads, people)
                    for own in self.by_class
                ]
            )
            with np.errstate(all="ignore"):
                piece = self._mixed(
                    each,
                    prior[:, people],
                    owner,
                    covariates[:, : prior.shape[1]][:, people],
                    order,
                    packed,
                    people,
                )
            yield piece

    def _in_class(self, own: np.ndarray) -> MixedStructure:
        return self.inner if self.anchor is None else self.inner.anchored(self.anchor[own])

    def _mixed(
        self,
        each: np.ndarray,
        prior: np.ndarray,
        owner: np.ndarray,
        covariates: np.ndarray,
        order: int,
        packed: PackedMixedClasses,
        people: slice,
    ) -> _SomePeople:
        """`each` is (classes, sums, people). Each membership coefficient has an `owner` class and `covariates`."""
        joint = np.log(prior) + each[:, 0]
        value = np.logaddexp.reduce(joint, axis=0)
        posterior, n = np.exp(joint - value), self.by_class.shape[1]
        if not order:
            return _SomePeople(people, value, posterior, np.zeros((0, len(value))), None)
        each = np.where(
            posterior[:, None] == 0, 0.0, each
        )  # where a class is impossible, they may be anything
        within = each[:, 1 : 1 + n]
        scores = np.vstack([*(posterior[:, None] * within), (posterior - prior)[owner] * covariates])
        if order == 1:
            return _SomePeople(people, value, posterior, scores, None)
        weight, last = packed.person_weight[people], slice(self.by_class.size, None)
        if not (counted := weight != 0).all():
            each, within, posterior = (np.where(counted, own, 0.0) for own in (each, within, posterior))
        hessian, rows, columns = np.zeros((len(scores),) * 2), *np.tril_indices(n)
        for c, share in enumerate(posterior * weight):
            own = np.r_[c * n : (c + 1) * n, self.by_class.size : len(scores)]
            hessian[own[rows], own[columns]] = hessian[own[columns], own[rows]] = each[c, 1 + n :] @ share
            in_prior = ((owner == c)[:, None] - prior[owner]) * covariates
            hessian[last, last] -= (in_prior * (prior[c] * weight)) @ in_prior.T
            if self._observed:
                complete = np.vstack([within[c], in_prior])
                hessian[np.ix_(own, own)] += (complete * share) @ complete.T
        if self._observed:
            hessian -= (scores * weight)[:, counted] @ scores[:, counted].T
        return _SomePeople(people, value, posterior, scores, hessian)
