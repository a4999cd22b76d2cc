"""The Hausman-McFadden (1984) test of independence from irrelevant alternatives.

The full fit's own structure is fitted again with some alternatives unavailable. Terms that this leaves
collinear are held, and each of the others is compared as its coefficient plus its share of theirs. That one
linear map covers a dropped base, formulas and mappings alike.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, warn
from hevfast._native._machine import within_memory
from hevfast._native._types import Kind
from hevfast.data import _edit
from hevfast.data._choice_data import Label
from hevfast.data._table import Table, counted_choices
from hevfast.inference._hypothesis import (
    HypothesisTest,
    check_likelihood,
    cluster_doubts,
    cluster_notes,
    convergence_doubts,
)
from hevfast.inference._subfit import identified
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure
from hevfast.models._model import Results, fit_of
from hevfast.optimize._covariance import covariance_kind
from hevfast.optimize._estimate import Estimate, conclude
from hevfast.optimize._linalg import eigh, inverse, root_and_inverse
from hevfast.optimize._monitor import Monitor
from hevfast.optimize._search import Search
from hevfast.optimize._space import Space, build_space
from hevfast.results._fit import Fit
from hevfast.results._report import TextTable, number

# In units of the restricted fit's variance, a difference with less variance than this is none.
_NO_VARIANCE = 1e-9
# Scores are kept for this many cases at a time.
_PIECE = 1 << 16


class HausmanTest(HypothesisTest):
    """A test with `coefficients`: the `full` and `restricted` estimate of each one that was compared."""

    coefficients: pd.DataFrame


@dataclass(frozen=True, eq=False)
class _Compared:
    """One of the two fits. `reading @ x` gives the compared coefficients."""

    estimate: Estimate
    reading: np.ndarray
    mean_weight: float

    @property
    def values(self) -> np.ndarray:
        return self.reading @ self.estimate.x

    @property
    def covariance(self) -> np.ndarray:
        axes = self.reading @ self.estimate.axes
        return axes @ axes.T * self.mean_weight

    @property
    def influence(self) -> np.ndarray:
        """Turns a choice's score into its effect on the compared coefficients."""
        return self.reading @ self.estimate.axes @ self.estimate.axes.T


@within_memory
def hausman_mcfadden(fit: Results, drop: Label | Iterable[Label], *, cov: str | None = None) -> HausmanTest:
    """Test a logit's independence from irrelevant alternatives, by fitting it again without some of them.

    Every coefficient that stays identified is compared. If the base is dropped, both fits are expressed
    against one of the alternatives that remain.

    Parameters
    ----------
    fit
        A multinomial logit that still has its data.
    drop
        An alternative or a list of them. The choices of these leave the second fit too.
    cov
        "hessian" is the classical test, on the difference of the two covariances. "robust" and "cluster"
        estimate the covariance of the difference from both fits' scores: they hold under sampling weights
        and are never negative. The default is "cluster" with clusters, "robust" with weights, else "hessian".
        In a panel "robust" goes by person, and so does "cluster" if the data has no clusters.

    Returns
    -------
    HypothesisTest
        With `coefficients`, a frame of shape (compared coefficients, 2): `full` and `restricted`.
    """
    test = _test(fit_of(fit), drop, cov)
    warn(*test.warnings)
    return test


def _test(fit: Fit, drop: Any, cov: str | None) -> HausmanTest:
    _check_logit(fit)
    kind = covariance_kind(cov, fit.layout)
    if kind not in ("hessian", "robust", "cluster"):
        raise SpecificationError(f'cov must be "hessian", "robust" or "cluster" for this test, not {kind!r}.')
    data, structure = fit.read(None), fit.structure
    dropped = _edit.known_alternatives(drop, data.alternatives)
    if not dropped or len(data.alternatives) - len(dropped) < 2:
        raise SpecificationError("The test must drop at least one alternative, and keep at least two.")
    rest = data.derive(_without, dropped).not_empty(None)
    with Monitor(False) as monitor, Objective.on(structure, rest, None) as objective:
        objective.reference = structure.mean_coefficients(fit.estimate.x)[0]
        information = objective.information(1) / objective.total_weight
        space, reading, labels = _comparable(fit, information)
        search = Search(objective, space, information, monitor)
        estimate = conclude(search, search.maximize(space.start))
    if not estimate.converged:
        raise DataError(
            f"Without {listing(dropped)} the fit does not converge, so there is nothing to compare. "
            + " ".join(estimate.warnings)
        )
    full, restricted = (_Compared(each, reading, fit.mean_weight) for each in (fit.estimate, estimate))
    clusters = fit.clusters(kind)
    if kind == "hessian":
        spread = restricted.covariance - full.covariance
    else:
        spread = sum(data.parts.map(_difference_product, structure, dropped, full, restricted, kind))
    # Few clusters would lower the rank unnoticed, so they must suffice for all that can differ.
    notes = cluster_notes(clusters, _rank(restricted.covariance - full.covariance, restricted.covariance))
    statistic, df, definite = _quadratic_form(restricted.values - full.values, spread, restricted.covariance)
    doubts = convergence_doubts({"full": fit}) + cluster_doubts(clusters, df)
    if kind == "hessian" and fit.layout.weighted:
        doubts.append('With sampling weights the classical statistic is not chi-squared. Use cov="robust".')
    coefficients = pd.DataFrame({"full": full.values, "restricted": restricted.values}, labels)
    rows = [[label, *map(number, pair)] for label, pair in zip(labels, coefficients.to_numpy(), strict=True)]
    test = HausmanTest(
        f"Hausman-McFadden test, without {listing(dropped)}",
        statistic,
        df,
        clusters.tail(statistic, df),
        facts=[("Choices kept", f"{estimate.n_observations:,.12g} of {fit.nobs:,}"), ("Covariance", kind)],
        grids=[TextTable(rows, ["", "full", "restricted"])],
        notes=[*_notes(statistic, definite, df, len(labels)), *notes, *filter(None, [fit.assumption(kind)])],
        doubts=doubts,
    )
    test.coefficients = coefficients
    return test


def _check_logit(fit: Fit) -> None:
    check_likelihood(fit, "fit")
    structure = fit.structure
    if structure.is_mixture or structure.kernel.spec.kind != Kind.MNL:
        raise SpecificationError(
            "Only multinomial logit claims independence from irrelevant alternatives, so only an MNL fit can "
            "take this test. To test MNL against this model, use lr_test()."
        )
    if fit.data is None:
        raise DataError("The test fits the model again, and this fit does not hold its data. Fit it here.")
    if unidentified := fit.status.index[fit.status == "unidentified"].tolist():
        raise SpecificationError(f"The fit does not identify {listing(unidentified)}. See its warnings.")


def _without(table: Table, dropped: tuple[Any, ...]) -> Table:
    """The table less the choices of these alternatives, which stay listed but are never available."""
    return _edit.select_alternatives(_edit.drop_alternatives(table, dropped), table.alternatives)


def _comparable(fit: Fit, information: np.ndarray) -> tuple[Space, np.ndarray, list[str]]:
    """The restricted fit's space, the rows that read the compared coefficients from either fit, and their names.

    The space holds what is no longer identified at the full estimate. The rows are blind to that choice.
    """
    structure, params = fit.structure, fit.params
    known = params[fit.status != "free"].to_dict()
    space = build_space(structure, params, known, None, fit.record.options["equal"])
    kept = identified(information, space)
    if not kept.any():
        raise SpecificationError("No coefficient stays identified, so there is nothing to compare.")
    reduced = space.members.T @ information @ space.members
    units = np.sqrt(np.where(reduced.diagonal() > 0, reduced.diagonal(), 1))
    correlation = reduced / np.outer(units, units)
    shares = np.eye(space.size)[kept]
    shares[:, ~kept] = inverse(correlation[np.ix_(kept, kept)]) @ correlation[np.ix_(kept, ~kept)]
    shares[np.abs(shares) < 1e-8] = 0
    leaders = space.members.argmax(axis=0)
    reading = np.zeros((len(shares), len(params)))
    reading[:, leaders] = shares * units / units[kept, None]
    labels = [_label(row, own, structure.names) for row, own in zip(reading, leaders[kept], strict=True)]
    return space.holding(space.members @ ~kept > 0, space.start), reading, labels


def _label(row: np.ndarray, own: int, names: tuple[str, ...]) -> str:
    label = names[own]
    for k in np.flatnonzero(row):
        if k != own:
            size = f"{abs(row[k]):.6g}"
            label += f" {'-' if row[k] < 0 else '+'} {'' if size == '1' else f'{size} * '}{names[k]}"
    return label


def _rank(spread: np.ndarray, scale: np.ndarray) -> int:
    whiten = root_and_inverse(scale)[1]
    return int((np.abs(eigh(whiten @ spread @ whiten.T)[0]) > _NO_VARIANCE).sum())


def _quadratic_form(gap: np.ndarray, spread: np.ndarray, scale: np.ndarray) -> tuple[float, int, bool]:
    """The statistic, the rank of `spread`, and whether that is positive semidefinite."""
    whiten = root_and_inverse(scale)[1]
    variances, directions = eigh(whiten @ spread @ whiten.T)
    counted = np.abs(variances) > _NO_VARIANCE
    if not counted.any():
        raise SpecificationError(
            "The two fits cannot differ, so there is nothing to test. A model with only constants, or with "
            "none of its terms in the dropped alternatives, reproduces itself on any subset."
        )
    gaps = (whiten @ gap @ directions)[counted]
    return float(gaps**2 @ (1 / variances[counted])), int(counted.sum()), bool(variances[counted].min() > 0)


def _difference_product(
    table: Table,
    structure: Structure,
    dropped: tuple[Any, ...],
    full: _Compared,
    restricted: _Compared,
    kind: str,
) -> np.ndarray:
    """The sum of squares of each choice's, person's or cluster's effect on the difference between the fits."""
    assert table.choices is not None
    counts = counted_choices(table).tally()
    all_cases, all_slots = np.nonzero(counts)
    size = len(full.reading)
    product = np.zeros((size, size))
    groups = table.cluster if kind == "cluster" and table.cluster is not None else table.panel
    totals = np.zeros((0 if groups is None else len(groups.labels), size))
    for start in range(0, len(all_cases), _PIECE):
        cases, _ = made = all_cases[start : start + _PIECE], all_slots[start : start + _PIECE]
        singles = replace(table.take(cases), cases=pd.RangeIndex(len(cases)), weights=None, frequency=None)
        singles = singles.with_choices(table.choices.chosen[made][:, None])
        effects = _effects(_without(singles, dropped), structure, restricted, len(cases))
        effects -= _effects(singles, structure, full, len(cases))
        effects *= 1 if table.choices.weights is None else table.choices.weights[made][:, None]
        if groups is not None:
            np.add.at(totals, groups.codes[cases], effects * counts[made][:, None])
        else:
            product += effects.T @ (effects * counts[made][:, None])
    return product + totals.T @ totals


def _effects(table: Table, structure: Structure, side: _Compared, n_choices: int) -> np.ndarray:
    """A row for each choice, placed by its label. It is 0 for a choice that the table has lost."""
    effects = np.zeros((n_choices, len(side.reading)))
    if table.n_cases:
        for piece in structure.observations(structure.pack(table, None), side.estimate.x, 1, None):
            effects[table.cases[piece.unit]] = (side.influence @ piece.values[1:]).T
    return effects


def _notes(statistic: float, definite: bool, df: int, n_compared: int) -> list[str]:
    notes = []
    if statistic < 0:
        notes.append(
            "The statistic is negative: in this sample the smaller fit is the more precise in some direction, "
            "so the difference of the covariances is not positive definite. Hausman and McFadden read that as "
            'no evidence against independence, but a wrong model can cause it too. cov="robust" gives a '
            "statistic that cannot be negative."
        )
    elif not definite:
        notes.append(
            "The difference of the covariances is not positive definite, which makes the statistic "
            'unreliable. Check it with cov="robust".'
        )
    if df < n_compared:
        notes.append(f"The {n_compared} coefficients can differ in only {df} directions.")
    return notes
