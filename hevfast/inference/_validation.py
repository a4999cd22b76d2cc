"""Hold-out and k-fold validation."""

from __future__ import annotations

import numbers
from typing import Any, Unpack

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, each_warning_once
from hevfast._native._machine import within_memory
from hevfast.analysis._benchmarks import benchmarks
from hevfast.analysis._measures import (
    RULES,
    check_observed,
    check_rule,
    explained,
    log_likelihood,
    observed_amounts,
    success_counts,
)
from hevfast.data._choice_data import ChoiceData, Sample, sample_of
from hevfast.data._fingerprint import label_hashes, mix
from hevfast.data._table import Table
from hevfast.inference._subfit import UnseededOptions, fit_part, split_people, study_options
from hevfast.likelihood._values import check_seed, whole_number
from hevfast.models._model import Model, Results, fit_of, specification_of
from hevfast.results._fit import Fit
from hevfast.results._report import Report, TextTable, decimals
from hevfast.results._success_table import SuccessTable

_UNITS = {"cases": "cases", "panel": "people", "cluster": "clusters"}
_HEADINGS = {
    "llf": "log-likelihood",
    "rho2_zero": "rho-squared",
    "rho2_zero_fitted": "when fitted",
    "hit_rate": "hit rate",
    "success_index": "success index",
}


class Validation(Report):
    """How a model predicts cases that it was not fitted to. It prints, and exports, like a summary.

    Attributes
    ----------
    measures
        `(folds + 1, 7)`: the folds, from 1, then "all". On the held-out cases: `nobs`, `llf`, `ll_zero`,
        `rho2_zero`, `hit_rate` (the share of choices that were the likeliest alternative) and
        `success_index`. `rho2_zero_fitted` is on the cases that were fitted, for comparison.
    llf
        The log-likelihood of all held-out cases. Of two models under one seed, the higher predicts better.
    fits
        The fit that left out each fold.
    """

    def __init__(self, fits: list[Results], held: list[Sample], split: _Split, data: Sample) -> None:
        self.fits, self._split, self._data = fits, split, data
        scores = [
            _score(fit_of(fit), part, fold)
            for fold, (fit, part) in enumerate(zip(fits, held, strict=True), 1)
        ]
        self._totals = {name: sum(score[name] for score in scores) for name in scores[0]}
        labels = pd.Index([*range(1, len(fits) + 1), "all"], name="fold")
        self.measures = pd.DataFrame([_measures(score) for score in (*scores, self._totals)], labels)
        self.llf = float(self._totals["llf"])
        rows = [
            [
                str(label),
                f"{row['nobs']:,.12g}",
                *(decimals(row[name], 3 if name == "llf" else 4) for name in _HEADINGS),
            ]
            for label, row in self.measures.iterrows()
        ]
        notes = [
            f"The {_UNITS[split.unit]} were held out whole. Rho-squared is against equal shares.",
            *(
                f"Warning: The fit without fold {k} did not converge."
                for k, fit in enumerate(fits, 1)
                if not fit.converged
            ),
        ]
        kind = "hold-out" if len(fits) == 1 else f"{len(fits)}-fold"
        table = TextTable(rows[-1:] if len(fits) == 1 else rows, ["fold", "held out", *_HEADINGS.values()])
        super().__init__(f"{fit_of(fits[0]).title}: {kind} validation", [table], notes)

    @property
    def folds(self) -> pd.Series:
        """The fold of each case, from 1; 0 for a case that was never held out."""
        folds = np.concatenate(list(self._data.parts.map(self._split.folds)))
        return pd.Series(np.where(folds > len(self.fits), 0, folds), self._data.cases, name="fold")

    def success_table(self, *, rule: str = "expected") -> SuccessTable:
        """The success table of all held-out cases.

        Parameters
        ----------
        rule
            As in `Results.success_table`.

        Returns
        -------
        SuccessTable
            Each case is predicted by the fit that left it out.
        """
        check_rule(rule)
        return SuccessTable(self._totals[rule], rule)


@within_memory
def validate(
    model: Model,
    data: ChoiceData,
    *,
    folds: int | None = None,
    holdout: float | None = None,
    seed: int = 0,
    **options: Unpack[UnseededOptions],
) -> Validation:
    """Fit a model to some cases, and judge it on the others.

    A person's cases stay together if the data has a panel, and a cluster's if it has clusters. So do the
    repeats and counts of a case. The split depends only on those labels and the seed, so every model gets
    the same one.

    Parameters
    ----------
    model
        Any model.
    data
        The cases and their choices.
    folds
        Split the data into so many equal parts, and hold out each in turn. The default is 5.
    holdout
        In place of folds: the share to hold out, once.
    seed
        Fixes the split, and the fits' own random starts and draws.
    **options
        For `model.fit`.

    Returns
    -------
    Validation
        Each fold's fit, and its measures on the cases that it left out.
    """
    sample = specification_of(model).seeded(check_seed(seed)).prepare(sample_of(data))[0]
    settings = study_options(model, options)
    check_observed(sample)
    split = _Split(_unit(sample), seed)
    hashes = np.sort(np.concatenate(list(sample.parts.map(split.counted_hashes))))
    split.cuts = hashes[_cut_points(len(hashes), folds, holdout, _UNITS[split.unit])]
    fits, held = [], []
    with each_warning_once():
        for fold in range(1, 2 if holdout is not None else len(split.cuts) + 2):
            rest = sample.derive(split.select, fold, False)
            fits.append(fit_part(model, rest, settings | {"seed": seed}, f"the fit without fold {fold}"))
            held.append(sample.derive(split.select, fold, True))
    return Validation(fits, held, split, sample)


class _Split:
    """Cuts the units, in the order of their labels' hashes, so that row order and partitions do not matter."""

    def __init__(self, unit: str, seed: int) -> None:
        self.unit, self._salt = unit, mix(np.array([seed], np.uint64))
        self.cuts = np.zeros(0, np.uint64)

    def hashes(self, table: Table) -> np.ndarray:
        """For each case, the hash of its unit."""
        if self.unit == "cases":
            return mix(label_hashes(table.cases) ^ self._salt)
        groups = getattr(table, self.unit)
        return mix(label_hashes(groups.labels) ^ self._salt)[groups.codes]

    def counted_hashes(self, table: Table) -> np.ndarray:
        return pd.unique(self.hashes(table)[observed_amounts(table).sum(axis=1) > 0])

    def folds(self, table: Table) -> np.ndarray:
        return np.searchsorted(self.cuts, self.hashes(table), side="right") + 1

    def select(self, table: Table, fold: int, inside: bool) -> Table:
        return table.take(np.flatnonzero((self.folds(table) == fold) == inside))


def _unit(data: Sample) -> str:
    layout = data.layout
    if layout.cluster is not None and (layout.panel is None or all(data.parts.map(_people_in_clusters))):
        return "panel" if layout.panel == layout.cluster else "cluster"
    return "cases" if layout.panel is None else "panel"


def _people_in_clusters(table: Table) -> bool:
    assert table.cluster is not None
    return not split_people(table, table.cluster.codes).any()


def _cut_points(n_units: int, folds: Any, holdout: Any, noun: str) -> np.ndarray:
    if holdout is None:
        folds = 5 if folds is None else whole_number(folds, "folds", 2)
        if folds > n_units:
            raise DataError(f"There are only {n_units:,} {noun}, too few for {folds:,} folds.")
        return np.arange(1, folds) * n_units // folds
    if folds is not None:
        raise SpecificationError("Give folds or holdout, not both.")
    if not isinstance(holdout, numbers.Real) or not 0 < float(holdout) < 1:
        raise SpecificationError(f"holdout must be a share between 0 and 1, such as 0.2, not {holdout!r}.")
    size = round(float(holdout) * n_units)
    if not 0 < size < n_units:
        raise DataError(f"There are only {n_units:,} {noun}, too few to hold out {float(holdout):g} of them.")
    return np.array([size])


def _score(fit: Fit, held: Sample, fold: int) -> dict[str, Any]:
    """Figures that add up over folds."""
    try:
        predictor = fit.predictor(held)
        llf, nobs = log_likelihood(predictor)
    except DataError as error:
        raise DataError(f"The fit without fold {fold} cannot predict it. {error}") from None
    # Held-out cases have every alternative, so after sampling the fitted ones need them too.
    whole = fit.predictor(None) if held.layout.sampled else None
    return {
        "nobs": nobs,
        "llf": llf,
        "ll_zero": benchmarks(predictor.data).ll_zero,
        "llf_fitted": fit.llf if whole is None else log_likelihood(whole)[0],
        "ll_zero_fitted": fit.benchmarks["ll_zero"] if whole is None else benchmarks(whole.data).ll_zero,
        **{rule: success_counts(predictor, rule) for rule in RULES},
    }


def _measures(score: dict[str, Any]) -> dict[str, float]:
    return {
        "nobs": score["nobs"],
        "llf": score["llf"],
        "ll_zero": score["ll_zero"],
        "rho2_zero": explained(score["llf"], score["ll_zero"]),
        "rho2_zero_fitted": explained(score["llf_fitted"], score["ll_zero_fitted"]),
        "hit_rate": SuccessTable(score["highest"], "highest").proportion_correct,
        "success_index": SuccessTable(score["expected"], "expected").success_index,
    }
