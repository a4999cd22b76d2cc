"""Non-linear least squares, McFadden's (1977) second estimator.

With S choices of each alternative among a case's R, the criterion is the sum of (S - R P)^2 / R. Up to a
constant it is a sum over single choices, so it can stand in for a log-likelihood: the same optimiser,
restrictions, diagnosis and sandwich then serve. The derivatives of every P come from the model's own
log-likelihood, on a table in which each alternative of each case is chosen once.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hevfast._errors import HevfastError, SpecificationError
from hevfast._native._machine import count_threads, within_memory
from hevfast.analysis._benchmarks import offers
from hevfast.analysis._measures import observed_amounts
from hevfast.data._choice_data import ChoiceData, Sample, sample_of
from hevfast.data._table import Table, counted_choices
from hevfast.likelihood._blocks import Prediction
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import KernelStructure, Observations, Packed, Structure, Sums
from hevfast.likelihood._totals import Totals
from hevfast.models._model import Bounds, Model, Results, Values, results_of, specification_of
from hevfast.optimize._covariance import census_figures, clusters_of, covariances
from hevfast.optimize._estimate import Estimate, conclude
from hevfast.optimize._identification import checked_information
from hevfast.optimize._monitor import Monitor
from hevfast.optimize._problem import Problem, Record, Specification
from hevfast.optimize._search import MAXITER, Search

# A piece has about this many cases x alternatives x alternatives.
_PIECE_CELLS = 1 << 19
# A term is extreme at this many times the size that nine in ten stay under.
_EXTREME = 5


@within_memory
def least_squares(
    model: Model,
    data: ChoiceData,
    *,
    start: Values | None = None,
    fixed: Values | None = None,
    bounds: Bounds | None = None,
    equal: Iterable[Sequence[str]] = (),
    maxiter: int | None = None,
    threads: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Results:
    """Estimate a model by non-linear least squares: less efficient than `fit`, and less moved by outliers.

    It minimises the `sum_of_squares` of `fit_measures()`, on all cases. It starts from the maximum
    likelihood estimate, and from that without the cases whose terms are extreme, and keeps the better. A
    mixture enters through each case's unconditional probabilities. A step costs several passes of the
    likelihood for each alternative.

    Parameters
    ----------
    model
        Any model, with or without a mixture.
    data
        The cases and their choices, with full choice sets.
    start, fixed
        Starting values, and values to hold, by name.
    bounds
        `(low, high)` by name, with None for an open end.
    equal
        Groups of names that share one value.
    maxiter
        The most trial steps on the squares, from each start.
    threads
        By default, as many as the machine allows. It never changes the result.
    seed
        Fixes random starts and draws.
    progress
        Whether to show a progress bar. By default long fits do.

    Returns
    -------
    Results
        With sandwich errors: by cluster if the data has clusters, and else by person in a panel.
        `llf` is the log-likelihood at these estimates, which tests of likelihoods refuse.
    """
    specification, sample = specification_of(model), sample_of(data)
    count_threads(threads)
    problem = Problem.pose(
        specification.as_plain(),
        sample,
        start=start,
        fixed=fixed,
        bounds=bounds,
        equal=equal,
        maxiter=maxiter,
        seed=seed,
    )
    if sample.layout.sampled:
        raise SpecificationError("Least squares needs the full choice sets. Build the data without sample=.")
    record = _minimize_squares(problem, threads, progress)
    return results_of(model, problem.specification, problem.structure, record, problem.data)


def _minimize_squares(problem: Problem, threads: int | None, progress: bool | None) -> Record:
    model, structure, data = problem.specification, problem.structure, problem.data
    if structure.drifts:
        raise SpecificationError(
            'Least squares takes neither integration="adaptive" nor censored coefficients. Change them, or use fit().'
        )
    by_person = structure.is_mixture and data.layout.panel is not None
    kind = "cluster" if by_person or data.layout.cluster is not None else "robust"
    with Monitor(progress, structure.names) as monitor, Objective.on(structure, data, threads) as likelihood:
        search = replace(problem.search(likelihood, monitor), maxiter=MAXITER)
        begun, extras = model.maximize(search)
        with Objective.on(_Squares(structure, by_person), data, threads) as squares:
            descent = Search(
                squares, search.space, search.information, monitor, problem.maxiter, is_likelihood=False
            )
            starts = [begun.x, *_start_without_outliers(model, search, data)]
            optima = [descent.maximize(x, phase="least squares") for x in starts]
            estimate = conclude(descent, max(optima, key=lambda optimum: optimum.point.value))
            if extras:
                estimate, renewed = _described(model, search, descent, estimate)
                extras = renewed | ({"starts": extras["starts"]} if "starts" in extras else {})
            matrix = covariances(estimate, kind, squares)[kind]
        llf = float(likelihood(estimate.x, 0).value)
        estimate = replace(estimate, llf=llf, n_observations=likelihood.n_observations)
        estimate, census = model.review(estimate, likelihood, data), census_figures(likelihood)
    extras = extras | {"estimator": "non-linear least squares"}
    return problem.record(estimate, kind, matrix, extras, census, clusters_of(kind, census).doubts())


def _start_without_outliers(model: Specification, search: Search, data: Sample) -> list[np.ndarray]:
    """The maximum likelihood estimate without the cases that have extreme terms, if there are some.

    One such case can drag the estimate on all the data to a poor local minimum of the squares.
    """
    structure, threads = search.objective.structure, search.objective.threads
    typical = data.derive(_without_outliers, structure.kernel, threads)
    if not 0 < len(typical) < len(data):
        return []
    with (
        contextlib.suppress(HevfastError),  # what is left may not identify the model
        Monitor(False) as silent,
        Objective.on(structure, typical, threads) as objective,
    ):
        information = checked_information(objective, search.space)
        return [
            model.maximize(replace(search, objective=objective, information=information, monitor=silent))[0].x
        ]
    return []


def _without_outliers(table: Table, kernel: KernelStructure, threads: int | None) -> Table:
    """At the neutral parameters, a case's scores are its chosen terms less their means."""
    neutral = np.array([parameter.start for parameter in kernel.parameters])
    extreme = np.zeros(table.n_cases, bool)
    for found in (
        kernel.observations(kernel.pack(table, threads), neutral, 1, threads) if table.n_cases else ()
    ):
        for sizes in np.abs(found.values[1:]):
            if sizes.any():
                extreme[found.unit[sizes > _EXTREME * np.quantile(sizes[sizes > 0], 0.9)]] = True
    return table.take(np.flatnonzero(~extreme))


def _described(
    model: Specification, search: Search, descent: Search, estimate: Estimate
) -> tuple[Estimate, dict[str, Any]]:
    """The model's own extras at this estimate, from a fit of no steps. That fit may renumber classes."""
    space = replace(search.space, start=estimate.x, given=np.ones(len(estimate.x), bool))
    with Monitor(False) as silent:
        there, extras = model.maximize(replace(search, space=space, monitor=silent, maxiter=0))
    if not np.allclose(there.x, estimate.x):
        estimate = conclude(descent, descent.maximize(there.x, phase=None))
    return estimate, extras


@dataclass(frozen=True, eq=False)
class _PackedTable(Packed):
    table: Table


class _Squares(Structure):
    """Minus half the squared distance between each choice and its case's probabilities."""

    def __init__(self, inner: Structure, by_person: bool) -> None:
        self.inner, self.by_person = inner, by_person
        self.parameters, self.kernel, self.copies = inner.parameters, inner.kernel, inner.copies

    def pack(self, table: Table, threads: int | None) -> _PackedTable:
        assert table.choices is not None
        groups = table.panel if table.cluster is None else table.cluster
        codes = None if groups is None else groups.codes
        count = float(_counts(table).sum())
        weight = float(observed_amounts(table).sum())
        if self.by_person and table.panel is not None:
            # Draws follow labels, so each case keeps those that predict() gives it.
            table = replace(table, cases=table.panel.labels.take(table.panel.codes))
        table = replace(table, panel=None, cluster=None)
        # `Packed` wants a block, though nothing here reads it.
        sample = self.packer(table.take(np.flatnonzero(_counts(table).any(axis=1))[:1])).block(threads)
        return _PackedTable(sample, table.cases, codes, count, weight, weight, table, person=codes)

    def sums(
        self, packed: _PackedTable, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1
    ) -> Sums:
        n = len(x)
        nothing = Sums(0.0, np.zeros(n) if order > 0 else None, np.zeros((n, n)) if order > 1 else None)
        pieces = (_Piece(self.inner, table, x, order, threads).sums() for _, table in _pieces(packed.table))
        return functools.reduce(Sums.plus, pieces, nothing)

    def observations(
        self, packed: _PackedTable, x: np.ndarray, order: int, threads: int | None
    ) -> Iterator[Observations]:
        for cases, table in _pieces(packed.table):
            found = _Piece(self.inner, table, x, order, threads).observations()
            yield found._replace(unit=cases[found.unit])

    def information(
        self, packed: Any, threads: int | None, subsampling: int = 1, at: np.ndarray | None = None
    ) -> np.ndarray:
        raise NotImplementedError("The likelihood's own information serves.")

    def predict(self, *args: Any, **kwargs: Any) -> Prediction:
        return self.inner.predict(*args, **kwargs)

    def totals(self, *args: Any, **kwargs: Any) -> Totals:
        return self.inner.totals(*args, **kwargs)


def _counts(table: Table) -> np.ndarray:
    return counted_choices(table).tally()


def _pieces(table: Table) -> Iterator[tuple[np.ndarray, Table]]:
    """The cases that count, a few at a time, with their positions."""
    counted = np.flatnonzero(_counts(table).any(axis=1))
    step = max(1, _PIECE_CELLS // max(1, table.width * len(table.alternatives)))
    for start in range(0, len(counted), step):
        cases = counted[start : start + step]
        yield cases, table.take(cases)


class _Piece:
    """The probability of each available alternative of some cases, and the gradient of its logarithm."""

    def __init__(
        self, inner: Structure, table: Table, x: np.ndarray, order: int, threads: int | None
    ) -> None:
        self.inner, self.table, self.x, self.order, self.threads = inner, table, x, order, threads
        sets = offers(table)
        self.case, self.alternative = sets.cases, sets.alternatives
        self.cells = replace(table.take(self.case), weights=None, frequency=None)
        values = np.empty((1 + min(order, 1) * len(x), len(self.case)))
        packed = inner.pack(self.cells.with_choices(self.alternative[:, None]), threads)
        for found in inner.observations(packed, x, min(order, 1), threads):
            values[:, found.unit] = found.values
        self.probability = np.exp(values[0])
        self.scores = np.where(self.probability > 0, values[1:], 0.0)

    def sums(self) -> Sums:
        amounts, p = observed_amounts(self.table).toarray(), self.probability
        observed, size = amounts[self.case, self.alternative], amounts.sum(axis=1)[self.case]
        value = float(observed @ p - size @ p**2 / 2 - amounts.sum() / 2)
        if self.order == 0:
            return Sums(value)
        pull = (observed - size * p) * p
        if self.order == 1:
            return Sums(value, self.scores @ pull)
        hessian = (self.scores * (pull - size * p**2)) @ self.scores.T
        # A likelihood takes no negative weights.
        return Sums(value, self.scores @ pull, hessian + self._curvature(pull) - self._curvature(-pull))

    def _curvature(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the Hessians of log P, over the cells whose weight is positive."""
        cells = np.flatnonzero(weights > 0)
        if not len(cells):
            return np.zeros((len(self.x), len(self.x)))
        table = replace(self.cells.take(cells), weights=weights[cells])
        packed = self.inner.pack(table.with_choices(self.alternative[cells, None]), self.threads)
        return self.inner.sums(packed, self.x, 2, self.threads).hessian

    def observations(self) -> Observations:
        choices, counts, p = self.table.choices, _counts(self.table), self.probability
        assert choices is not None
        cases, _ = made = np.nonzero(counts)
        cell = np.zeros((self.table.n_cases, len(self.table.alternatives)), np.intp)
        cell[self.case, self.alternative] = np.arange(len(p))
        by_case = sparse.csr_array((p, (self.case, np.arange(len(p)))), (self.table.n_cases, len(p)))
        own = np.vstack([p, self.scores * p])
        shared = (by_case @ own.T).T
        shared[0] = (shared[0] + 1) / 2
        values = own[:, cell[cases, choices.chosen[made]]] - shared[:, cases]
        weight = np.ones(len(cases)) if choices.weights is None else choices.weights[made]
        return Observations(values, cases, counts[made], weight)
