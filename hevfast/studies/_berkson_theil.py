"""The Berkson-Theil estimator: a regression of the log odds within homogeneous segments (McFadden 1977)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hevfast._errors import DataError, SpecificationError, listing, suggest
from hevfast._native._memory import within_memory
from hevfast._native._types import Kind
from hevfast.data._choice_data import ChoiceData
from hevfast.data._table import Table
from hevfast.estimation import _linalg
from hevfast.estimation._clusters import Clusters
from hevfast.estimation._estimate import Estimate, clusters_of, sample_figures, unknown
from hevfast.estimation._identification import checked_information
from hevfast.estimation._space import Space, build_space
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._values import listed
from hevfast.models._model import Model, Values, issue_doubts
from hevfast.results._results import Record, Results
from hevfast.spec._coding import find_label
from hevfast.spec._doubts import data_doubts
from hevfast.studies._groups import group_keys
from hevfast.studies._identified import identified
from hevfast.studies._segments import Segments, merged_segments, own_segments
from hevfast.studies._subfit import check_model, restrictions

_EMPTY = ("add", "drop", "raise")
_METHODS = {"ols": "ordinary", "gls": "generalised"}


@within_memory
def berkson_theil(
    model: Model,
    data: ChoiceData,
    *,
    by: str | Sequence[str] | None = None,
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
    check_model(model, data)
    for name, value, known in (("method", method, tuple(_METHODS)), ("empty", empty, _EMPTY)):
        if not isinstance(value, str) or value not in known:
            raise SpecificationError(f"{name} cannot be {value!r}. {suggest(value, known)}")
    data, coding, structure = model._prepare(data)
    kernel, equal = structure.kernel, listed(equal)
    if structure is not kernel or kernel.spec.kind != Kind.MNL or kernel.scaled or data._layout.sampled:
        raise SpecificationError(
            "Log odds are linear only in plain MNL, without a group scale or sampled alternatives. "
            "Use fit(), or least_squares()."
        )
    clustered = data._layout.cluster is not None
    if clustered and by is not None:
        raise SpecificationError(
            "Segments made with by= cut across clusters. Build the data without cluster=."
        )
    doubts = data_doubts(data, structure.designs)
    issue_doubts(doubts)
    space = build_space(structure, None, fixed, None, equal)
    base = model._arguments()["base"]
    rule = _Rule(space, 0 if base is None else find_label(base, coding.alternatives) or 0, method, empty)
    with Objective.on(structure, data, None) as likelihood:
        checked_information(likelihood, space)
        sample = sample_figures(likelihood)
        kind = "cluster" if clustered else "robust"
        clusters = clusters_of(kind, sample) if by is None else Clusters()
        merged = None if by is None else merged_segments(data, kernel.design, group_keys(data, by))
        parts = data._parts.map(_table_moments, rule) if merged is None else [rule.moments(merged)]
        moments = _added(parts)
        inverse = _inverse(moments, space)
        solution = inverse @ moments.response
        middle = sum(data._parts.map(_cluster_product, rule, solution)) if clusters.noun else moments.noise
        x = np.where(space.free, space.members @ solution, space.start)
        matrix = space.members @ inverse @ middle @ inverse @ space.members.T
        llf = float(likelihood(x, 0).value)
    status = tuple("free" if free else "fixed" for free in space.free)
    axes = space.members @ _linalg.root_and_inverse(inverse)[0]
    issue_doubts(clusters.doubts())
    doubts += tuple(clusters.doubts())
    estimate = Estimate(x, llf, likelihood.n_observations, space.size, status, axes, True, doubts, (), ())  # type: ignore[arg-type]
    extras = {"estimator": f"Berkson-Theil {_METHODS[method]} least squares"}
    extras |= {} if clusters.noun else {"errors": "multinomial"}
    options = restrictions(model, fixed, None, equal, 0)
    matrix = (matrix + matrix.T) / 2 if clusters.number > 1 else unknown(matrix, axes)
    notes = (*data._notes, _note(moments, empty))
    record = Record(coding, data._layout, estimate, kind, {kind: matrix}, notes, options, extras, sample)
    return model._results_type(model, structure, record, data)


class _Moments(NamedTuple):
    """Sums over segments: the normal equations, the variance of their right side, and some counts."""

    terms: np.ndarray
    response: np.ndarray
    noise: np.ndarray
    n_segments: float
    n_varied: float
    n_empty: float


class _Regression(NamedTuple):
    """By segment and alternative. The estimate solves sum(levers * (logs - terms @ b)) = 0."""

    logs: np.ndarray
    terms: np.ndarray
    levers: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class _Rule:
    space: Space
    base: int
    method: str
    empty: str

    def regression(self, segments: Segments) -> _Regression:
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

    def moments(self, segments: Segments) -> _Moments:
        logs, terms, levers, variance = self.regression(segments)
        copies, chosen = segments.copies, segments.amounts > 0
        repeated = levers * copies[:, None, None]
        return _Moments(
            np.tensordot(repeated, terms, ((0, 1), (0, 1))),
            np.tensordot(repeated, logs, ((0, 1), (0, 1))),
            # A segment's levers sum to 0, so the covariances between its log counts cancel.
            np.tensordot(repeated * variance[:, :, None], levers, ((0, 1), (0, 1))),
            copies.sum(),
            copies @ (chosen.sum(axis=1) > 1),
            copies @ (segments.available & ~chosen).sum(axis=1),
        )


def _added(parts: Iterable[_Moments]) -> _Moments:
    return _Moments(*(sum(values) for values in zip(*parts, strict=True)))  # type: ignore[arg-type]


def _segments_of(table: Table, rule: _Rule) -> Iterator[tuple[np.ndarray, Segments]]:
    return own_segments(table, rule.space.structure.kernel.design)


def _table_moments(table: Table, rule: _Rule) -> _Moments:
    k = rule.space.size
    nothing = _Moments(np.zeros((k, k)), np.zeros(k), np.zeros((k, k)), 0, 0, 0)
    return _added([nothing, *(rule.moments(segments) for _, segments in _segments_of(table, rule))])


def _cluster_product(table: Table, rule: _Rule, solution: np.ndarray) -> np.ndarray:
    groups = table.panel if table.cluster is None else table.cluster
    assert groups is not None
    totals = np.zeros((len(groups.labels), len(solution)))
    for cases, segments in _segments_of(table, rule):
        logs, terms, levers, _ = rule.regression(segments)
        scores = np.einsum("n,njk,nj->nk", segments.copies, levers, logs - terms @ solution)
        np.add.at(totals, groups.codes[cases], scores)
    return totals.T @ totals


def _inverse(moments: _Moments, space: Space) -> np.ndarray:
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


def _note(moments: _Moments, empty: str) -> str:
    treatment = (
        "half a choice was added to each cell of their segments" if empty == "add" else "they were left out"
    )
    cells = f"{moments.n_empty:,.12g}; {treatment}" if moments.n_empty else "none"
    return f"Segments: {moments.n_segments:,.12g}. Empty cells: {cells}."
