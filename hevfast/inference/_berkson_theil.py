"""The Berkson-Theil estimator: a regression of the log odds within homogeneous segments (McFadden 1977)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, suggest
from hevfast._native._machine import within_memory
from hevfast.analysis._measures import observed_amounts
from hevfast.data._choice_data import ChoiceData, Sample, sample_of
from hevfast.data._table import Table
from hevfast.inference._subfit import GroupKeys, group_codes, group_keys, identified
from hevfast.likelihood._objective import Objective
from hevfast.models._kernel_model import kernel_of
from hevfast.models._mnl import MNL
from hevfast.models._model import By, Model, Results, Values, results_of, specification_of
from hevfast.optimize import _linalg
from hevfast.optimize._covariance import Clusters, census_figures, clusters_of, unknown
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._identification import checked_information
from hevfast.optimize._problem import Problem
from hevfast.optimize._space import Space
from hevfast.spec._coding import find_label
from hevfast.spec._design import EVERY, Design
from hevfast.spec._variable import Reader

_EMPTY = ("add", "drop", "raise")
_METHODS = {"ols": "ordinary", "gls": "generalised"}

# Terms are evaluated for about this many cases x alternatives x parameters at a time.
_PIECE_VALUES = 1 << 20


@within_memory
def berkson_theil(
    model: Model,
    data: ChoiceData,
    *,
    by: By | None = None,
    method: str = "ols",
    empty: str = "add",
    fixed: Values | None = None,
    equal: Iterable[Sequence[str]] = (),
) -> Results:
    """Estimate a multinomial logit from shares, by regressing log(S_i / S_base) on differences of the terms.

    It is consistent as the segments grow large, and biased if many cells have few choices.

    Parameters
    ----------
    model
        An `MNL` without a group scale.
    data
        Counts of choices, with a case for each segment; or single choices, with `by`.
    by
        Case-level columns or expressions that gather cases into segments, each with the means of their
        terms. The cases of a segment must have the same alternatives.
    method
        "ols" is ordinary least squares, as McFadden gives it. Where a segment lacks the base, its most chosen
        alternative stands in. "gls" weighs the log odds by their precision (minimum logit chi-squared): it
        does not depend on the base, and in large segments it is as efficient as maximum likelihood.
    empty
        What to do about an available alternative that nobody in a segment chose. "add" adds half a choice to
        each cell of that segment, "drop" leaves the cell out, and "raise" refuses. The summary counts them.
    fixed, equal
        As in `Model.fit`.

    Returns
    -------
    Results
        Its errors come from the multinomial variance of the counts; with clusters, or in a panel without `by`,
        from the residuals of each cluster or person.
        `llf` is the log-likelihood at these estimates, which tests of likelihoods refuse.
    """
    specification, sample = specification_of(model), sample_of(data)
    for name, value, known in (("method", method, tuple(_METHODS)), ("empty", empty, _EMPTY)):
        if not isinstance(value, str) or value not in known:
            raise SpecificationError(f"{name} cannot be {value!r}. {suggest(value, known)}")
    if sample.layout.sampled or not isinstance(model, MNL) or not kernel_of(model).is_plain:
        raise SpecificationError(
            "Log odds are linear only in plain MNL, without a scale, declared parameters or sampled alternatives. "
            "Use fit(), or least_squares()."
        )
    clustered = sample.layout.cluster is not None
    if clustered and by is not None:
        raise SpecificationError(
            "Segments made with by= cut across clusters. Build the data without cluster=."
        )
    problem = Problem.pose(specification, sample, fixed=fixed, equal=equal)
    sample, coding, structure, space = problem.data, problem.coding, problem.structure, problem.space
    base = specification.arguments()["base"]
    rule = _Rule(space, 0 if base is None else find_label(base, coding.alternatives) or 0, method, empty)
    with Objective.on(structure, sample, None) as likelihood:
        checked_information(likelihood, space)
        census = census_figures(likelihood)
        kind = "cluster" if clustered else "robust"
        clusters = clusters_of(kind, census) if by is None else Clusters()
        merged = None if by is None else _merged_segments(sample, rule.design, group_keys(sample, by))
        parts = sample.parts.map(_table_moments, rule) if merged is None else [rule.moments(merged)]
        moments = _added(parts)
        inverse = _inverse(moments, space)
        solution = inverse @ moments.response
        middle = sum(sample.parts.map(_cluster_product, rule, solution)) if clusters.noun else moments.noise
        x = np.where(space.free, space.members @ solution, space.start)
        matrix = space.members @ inverse @ middle @ inverse @ space.members.T
        llf = float(likelihood(x, 0).value)
    status = tuple("free" if free else "fixed" for free in space.free)
    axes = space.members @ _linalg.root_and_inverse(inverse)[0]
    estimate = Estimate(x, llf, likelihood.n_observations, space.size, status, axes, True, (), (), ())  # type: ignore[arg-type]
    extras = {"estimator": f"Berkson-Theil {_METHODS[method]} least squares"}
    extras |= {} if clusters.noun else {"errors": "multinomial"}
    matrix = (matrix + matrix.T) / 2 if clusters.number > 1 else unknown(matrix, axes)
    record = problem.record(estimate, kind, matrix, extras, census, clusters.doubts())
    record = replace(record, notes=(*record.notes, _note(moments, empty)))
    return results_of(model, specification, structure, record, sample)


class _Segments(NamedTuple):
    """The rows of the regression.

    Attributes
    ----------
    terms
        `(segments, alternatives, parameters + 1)`: what each parameter multiplies, and last the offsets.
    amounts, sizes
        Each cell's weighted choices, and the number of unweighted ones that would be as precise.
    copies, weight
        How many alike each segment stands for, and its sampling weight.
    """

    labels: list[Any]
    terms: np.ndarray
    available: np.ndarray
    amounts: np.ndarray
    sizes: np.ndarray
    copies: np.ndarray
    weight: np.ndarray


class _Regression(NamedTuple):
    """By segment and alternative. The estimate solves sum(levers * (logs - terms @ b)) = 0."""

    logs: np.ndarray
    terms: np.ndarray
    levers: np.ndarray
    variance: np.ndarray


class _CrossProducts(NamedTuple):
    """Sums over segments: the normal equations, the variance of their right side, and some counts."""

    terms: np.ndarray
    response: np.ndarray
    noise: np.ndarray
    n_segments: float
    n_varied: float
    n_empty: float


@dataclass(frozen=True, eq=False)
class _Rule:
    space: Space
    base: int
    method: str
    empty: str

    @property
    def design(self) -> Design:
        return self.space.structure.kernel.design

    def regression(self, segments: _Segments) -> _Regression:
        amounts, sizes, available = segments.amounts, segments.sizes, segments.available
        holes = available & (amounts == 0)
        if holes.any() and self.empty == "raise":
            row, column = np.argwhere(holes)[0]
            raise DataError(
                f"In segment {listing(segments.labels[row : row + 1])} nobody chose "
                f"{listing([self.space.structure.alternatives[column]])}, so its log odds are infinite. "
                'Use wider segments, or empty="add" or "drop".'
            )
        if self.empty == "add":
            half = 0.5 * (available & holes.any(axis=1, keepdims=True))
            amounts, sizes = amounts + half * (amounts.sum(axis=1) / sizes.sum(axis=1))[:, None], sizes + half
        used = amounts > 0
        known = np.append(np.where(self.space.free, 0.0, self.space.start), 1.0)
        logs = np.log(amounts, out=np.zeros(used.shape), where=used) - segments.terms @ known
        terms = segments.terms[:, :, :-1] @ self.space.members
        rows = np.arange(len(used))
        reference = np.where(used[:, self.base], self.base, amounts.argmax(axis=1))
        logs = (logs - logs[rows, reference, None]) * used
        terms = (terms - terms[rows, reference, None]) * used[:, :, None]
        if self.method == "gls":
            mean = np.einsum("nj,njk->nk", sizes / sizes.sum(axis=1, keepdims=True), terms)
            levers = sizes[:, :, None] * (terms - mean[:, None])
        else:
            levers = terms.copy()
            levers[rows, reference] = -terms.sum(axis=1)
        variance = np.divide(1, sizes, out=np.zeros(used.shape), where=used)
        return _Regression(logs, terms, levers * segments.weight[:, None, None], variance)

    def moments(self, segments: _Segments) -> _CrossProducts:
        logs, terms, levers, variance = self.regression(segments)
        copies, chosen = segments.copies, segments.amounts > 0
        repeated = levers * copies[:, None, None]
        return _CrossProducts(
            np.tensordot(repeated, terms, ((0, 1), (0, 1))),
            np.tensordot(repeated, logs, ((0, 1), (0, 1))),
            # A segment's levers sum to 0, so the covariances between its log counts cancel.
            np.tensordot(repeated * variance[:, :, None], levers, ((0, 1), (0, 1))),
            copies.sum(),
            copies @ (chosen.sum(axis=1) > 1),
            copies @ (segments.available & ~chosen).sum(axis=1),
        )


def _own_segments(table: Table, design: Design) -> Iterator[tuple[np.ndarray, _Segments]]:
    """Each case that counts as a segment, a few at a time, with their positions in the table."""
    counted = np.flatnonzero(observed_amounts(table).sum(axis=1) > 0)
    step = max(1, _PIECE_VALUES // (len(table.alternatives) * (len(design.parameters) + 1)))
    for start in range(0, len(counted), step):
        cases = counted[start : start + step]
        yield cases, _as_segments(table.take(cases), design)


def _as_segments(table: Table, design: Design) -> _Segments:
    assert table.choices is not None
    grid, ones = table.grid(slice(0, table.n_cases)), np.ones(table.n_cases)
    read, available = Reader(grid.values), grid.mask()
    terms = np.zeros((*grid.shape, len(design.parameters) + 1))
    for coefficient, target, variable in design.entries:
        where = slice(None) if target == EVERY else target
        terms[:, where, coefficient] += np.where(available, read(variable), 0.0)[:, where]
    copies = ones if table.frequency is None else table.frequency
    amounts, sizes = observed_amounts(table).toarray() / copies[:, None], np.zeros(grid.shape)
    np.add.at(sizes, (np.arange(table.n_cases)[:, None], table.choices.chosen), table.choices.tally())
    weight = ones if table.weights is None else table.weights
    return _Segments(table.cases.tolist(), terms, available, amounts, sizes * (amounts > 0), copies, weight)


def _merged_segments(data: Sample, design: Design, keys: GroupKeys) -> _Segments:
    """A segment for each group of cases. Weights make its shares and its mean terms, and then have no say."""
    pieces = [piece for part in data.parts.map(_group_totals, design, keys) for piece in part]
    codes, labels = pd.Index(
        [label for names, _ in pieces for label in names], tupleize_cols=False
    ).factorize()
    totals = pd.DataFrame(np.concatenate([values for _, values in pieces])).groupby(codes).sum().to_numpy()
    totals = totals.reshape(len(labels), len(design.alternatives), -1)
    offered, amounts, squares, terms = totals[..., 0], totals[..., 1], totals[..., 2], totals[..., 3:]
    names = [label if len(keys) > 1 else label[0] for label in labels]
    if (mixed := ((offered > 0) & (offered < offered.max(axis=1, keepdims=True))).any(axis=1)).any():
        raise DataError(
            f"The cases of segment {listing([names[mixed.argmax()]])} differ in their alternatives, so its shares "
            "are not those of one choice set. Add to by= what decides the choice set."
        )
    sizes = np.divide(amounts**2, squares, out=np.zeros(amounts.shape), where=amounts > 0)
    ones = np.ones(len(names))
    return _Segments(
        names, terms / amounts.sum(axis=1)[:, None, None], offered > 0, amounts, sizes, ones, ones
    )


def _group_totals(table: Table, design: Design, keys: GroupKeys) -> list[tuple[list[Any], np.ndarray]]:
    """By group and alternative: the cases that have it, its weights, their squares, and the weighted terms."""
    found = []
    for cases, each in _own_segments(table, design):
        codes, labels = group_codes(table.take(cases), keys)
        amounts = each.amounts * each.copies[:, None]
        squares = amounts * each.amounts / np.maximum(each.sizes, each.sizes == 0)
        weighted = each.terms * amounts.sum(axis=1)[:, None, None]
        values = np.dstack([each.available, amounts, squares, weighted]).reshape(len(cases), -1)
        found.append((labels, pd.DataFrame(values).groupby(codes).sum().to_numpy()))
    return found


def _table_moments(table: Table, rule: _Rule) -> _CrossProducts:
    k = rule.space.size
    nothing = _CrossProducts(np.zeros((k, k)), np.zeros(k), np.zeros((k, k)), 0, 0, 0)
    return _added([nothing, *(rule.moments(segments) for _, segments in _own_segments(table, rule.design))])


def _added(parts: Iterable[_CrossProducts]) -> _CrossProducts:
    return _CrossProducts(*(sum(values) for values in zip(*parts, strict=True)))  # type: ignore[arg-type]


def _inverse(moments: _CrossProducts, space: Space) -> np.ndarray:
    if not moments.n_varied:
        raise DataError(
            "No segment has choices of more than one alternative, so there are no odds to regress. Give counts "
            "of choices, gather cases into segments with by=, or use fit()."
        )
    terms = (moments.terms + moments.terms.T) / 2
    leaders = space.members / space.members.sum(axis=0)
    if (lost := ~identified(leaders @ terms @ leaders.T, space)).any():
        raise SpecificationError(
            f"The segments do not identify {listing(space.names(lost))}: too few of them differ in these terms. "
            "Use more segments, or fix these parameters."
        )
    return _linalg.inverse(terms)


def _cluster_product(table: Table, rule: _Rule, solution: np.ndarray) -> np.ndarray:
    groups = table.panel if table.cluster is None else table.cluster
    assert groups is not None
    totals = np.zeros((len(groups.labels), len(solution)))
    for cases, segments in _own_segments(table, rule.design):
        logs, terms, levers, _ = rule.regression(segments)
        scores = np.einsum("n,njk,nj->nk", segments.copies, levers, logs - terms @ solution)
        np.add.at(totals, groups.codes[cases], scores)
    return totals.T @ totals


def _note(moments: _CrossProducts, empty: str) -> str:
    treatment = (
        "half a choice was added to each cell of their segments" if empty == "add" else "they were left out"
    )
    cells = f"{moments.n_empty:,.12g}; {treatment}" if moments.n_empty else "none"
    return f"Segments: {moments.n_segments:,.12g}. Empty cells: {cells}."
