"""Fits side by side."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from hevfast._errors import SpecificationError, listing, suggest, warn
from hevfast.data._fingerprint import same_cases
from hevfast.inference._hypothesis import check_same_data, on_one_scale, scale_doubts
from hevfast.likelihood._values import whole_number
from hevfast.models._model import Results, fit_of
from hevfast.results._fit import MEASURE_LABELS, Fit
from hevfast.results._report import Report, TextTable, decimals, number
from hevfast.results._summary import MARKS, measure_text

_BELOW = {"se": "Standard errors", "t": "t statistics", "p": "p-values"}
_MEASURES = (
    "nobs",
    "df_model",
    "llf",
    "ll_zero",
    "ll_constants",
    "rho2_zero_adjusted",
    "rho2_constants_adjusted",
    "aic",
    "bic",
)
# These need no look at the data.
_ATTRIBUTES = ("nobs", "df_model", "llf", "aic", "bic")
_PENALISED = ("aic", "bic", "rho2_zero_adjusted", "rho2_constants_adjusted")
_STARS = (0.05, 0.01, 0.001)


class Comparison(Report):
    """Fits side by side. It prints, and exports, like a summary.

    Attributes
    ----------
    params, bse, tvalues
        `(parameters, fits)`; NaN where a fit lacks the parameter.
    measures
        `(measures, fits)`.
    """

    def __init__(
        self, fits: dict[str, Fit], measures: Sequence[str], estimates: TextTable, notes: Sequence[str]
    ) -> None:
        names = _parameter_names(fits.values())
        self.params, self.bse, self.tvalues = (
            pd.DataFrame({label: getattr(fit, member).reindex(names) for label, fit in fits.items()})
            for member in ("params", "bse", "tvalues")
        )
        self.measures = pd.DataFrame(
            {label: _measures(fit, measures) for label, fit in fits.items()}, list(measures), dtype=float
        )
        rows = [
            [MEASURE_LABELS[name], *(measure_text(name, value) for value in values)]
            for name, values in zip(measures, self.measures.to_numpy(), strict=True)
        ]
        super().__init__(
            "Comparison of fits",
            [TextTable([*estimates.rows, *rows], estimates.header, rule=len(estimates.rows))],
            notes,
        )


def compare(
    *fits: Results | Sequence[Results] | Mapping[str, Results],
    names: Sequence[str] | None = None,
    below: str | None = "se",
    stars: bool = False,
    measures: Sequence[str] = _MEASURES,
    digits: int = 4,
    same_data: bool = True,
) -> Comparison:
    """A table of several fits, with a column for each and a row for each parameter.

    Parameters
    ----------
    *fits
        The fits, one list of them, or one mapping from column headings to fits.
    names
        The column headings. The default is the kind of each model.
    below
        What stands in parentheses under an estimate: "se", "t", "p" or None.
    stars
        Whether to mark p-values under 0.05, 0.01 and 0.001.
    measures
        The rows of `fit_measures()` to put at the foot. The default is the counts, the log-likelihoods, the
        adjusted indices, AIC and BIC.
    digits
        The significant digits of estimates and errors.
    same_data
        Fits on different data are refused, since their measures cannot be compared. False allows them, as
        for the same model in several cities.

    Returns
    -------
    Comparison
        It prints like a summary, and holds the figures as frames.
    """
    named = _named(fits, names)
    if below is not None and (not isinstance(below, str) or below not in _BELOW):
        raise SpecificationError(f'below must be "se", "t", "p" or None, not {below!r}.')
    measures = (
        list(measures) if isinstance(measures, Iterable) and not isinstance(measures, str) else [measures]
    )
    for name in measures:
        if not isinstance(name, str) or name not in MEASURE_LABELS:
            raise SpecificationError(f"There is no measure {name!r}. {suggest(name, MEASURE_LABELS)}")
    if same_data and len(named) > 1:
        check_same_data(named, " To show them side by side all the same, pass same_data=False.")
    table = estimates_table(list(named.items()), below, stars, whole_number(digits, "digits", 1, 17))
    notes = _notes(named, below, stars, same_data, "bic" in measures)
    if set(measures) & set(_PENALISED):
        named = on_one_scale(named)
        if any(not math.isclose(fit.mean_weight, 1) for fit in named.values()):
            notes.append("AIC, BIC and the adjusted indices take the weights as scaled to a mean of 1.")
        for doubt in scale_doubts(named):
            notes.append(f"Warning: {doubt}")
            warn(doubt)
    return Comparison(named, measures, table, notes)


def estimates_table(
    columns: Sequence[tuple[str, Fit]],
    below: str | None = "se",
    stars: bool = False,
    digits: int = 4,
    blank: Sequence[Collection[str]] = (),
) -> TextTable:
    """The estimates of fits under their headings. `blank` has, for each, the parameters not to show."""
    cells = [_cells(fit, below, stars, digits) for _, fit in columns]
    for column, hidden in zip(cells, blank, strict=False):
        column.update(dict.fromkeys(hidden, ("", "")))
    rows = []
    for name in _parameter_names(fit for _, fit in columns):
        upper, lower = zip(*(column.get(name, ("", "")) for column in cells), strict=True)
        rows += [[name, *upper], *([["", *lower]] if any(lower) else [])]
    return TextTable(rows, ["", *(heading for heading, _ in columns)])


def _named(fits: tuple[Any, ...], names: Sequence[str] | None) -> dict[str, Fit]:
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if isinstance(given, Mapping):
        given, names = list(given.values()), list(given) if names is None else names
    if not given:
        raise SpecificationError("compare needs at least one fit.")
    given = [fit_of(fit, f"Fit {position}") for position, fit in enumerate(given, 1)]
    if names is None:
        kinds = [fit.specification.name for fit in given]
        repeated = len(set(kinds)) < len(kinds)
        names = [f"({position}) {kind}" if repeated else kind for position, kind in enumerate(kinds, 1)]
    if isinstance(names, str) or not isinstance(names, Collection) or len(names) != len(given):
        raise SpecificationError(f"names must list a heading for each of the {len(given)} fits.")
    headings = [str(name) for name in names]
    if twice := [name for name, count in Counter(headings).items() if count > 1]:
        raise SpecificationError(f"Two fits are named {listing(twice)}. Give each its own name.")
    return dict(zip(headings, given, strict=True))


def _parameter_names(fits: Iterable[Fit]) -> list[str]:
    """The utilities' parameters first, then the others, each in order of first appearance."""
    ranks = {
        p.name: 2 if p.latent_class is not None else int(not p.in_utility)
        for fit in fits
        for p in fit.structure.parameters
    }
    return sorted(ranks, key=ranks.__getitem__)


def _cells(fit: Fit, below: str | None, stars: bool, digits: int) -> dict[str, tuple[str, str]]:
    cells = {}
    for name, value, error, t, p, status in zip(
        fit.index, fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.status, strict=True
    ):
        marks = "*" * sum(p < level for level in _STARS) if stars else ""
        shown = {"se": number(error, digits), "t": decimals(t, 2), "p": decimals(p, 3)}
        under = MARKS.get(status) or shown.get(below or "")
        cells[name] = (number(value, digits) + marks, f"({under})" if under else "")
    return cells


def _measures(fit: Fit, names: Sequence[str]) -> list[float]:
    if set(names) <= set(_ATTRIBUTES):
        return [getattr(fit, name) for name in names]
    return fit.measures()[list(names)].tolist()


def _notes(fits: dict[str, Fit], below: str | None, stars: bool, same_data: bool, bic: bool) -> list[str]:
    notes = [f"{_BELOW[below]} are in parentheses."] if below else []
    notes += ["* p < 0.05, ** p < 0.01, *** p < 0.001."] if stars else []
    against_one = {p.name: None for fit in fits.values() for p in fit.structure.parameters if p.null == 1}
    if against_one and (stars or below in ("t", "p")):
        notes.append(f"Tested against 1: {listing(against_one)}.")
    if (below or stars) and len({fit.errors_name for fit in fits.values()}) > 1:
        notes.append("Errors: " + "; ".join(f"{name}, {fit.errors_name}" for name, fit in fits.items()) + ".")
    if below or stars:
        notes += _error_notes(fits)
    notes += [
        f"{name} is fitted by {fit.estimator}, so its log-likelihood is not a maximum."
        for name, fit in fits.items()
        if fit.estimator
    ]
    if not same_data and not all(
        same_cases(a.fingerprint, b.fingerprint) for a, b in pairwise(fits.values())
    ):
        notes.append("The fits are on different data, so their measures cannot be compared.")
    elif bic and len({fit.nobs for fit in fits.values()}) > 1:
        notes.append("Observations and BIC count people in a panel mixture, and choices in other models.")
    return notes + [f"Warning: {name} did not converge." for name, fit in fits.items() if not fit.converged]


def _error_notes(fits: dict[str, Fit]) -> list[str]:
    """What the errors assume and why they may be rough, once for all the fits that it concerns."""
    concerned: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for note in filter(None, [fit.assumption(), *fit.covariance_doubts(None)]):
            concerned.setdefault(note, []).append(name)
    return [
        note if len(names) == len(fits) else f"{', '.join(names)}: {note}"
        for note, names in concerned.items()
    ]
