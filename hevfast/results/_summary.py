"""The summary of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hevfast._errors import listing
from hevfast.results._report import Grid, Report, number

if TYPE_CHECKING:
    from hevfast.results._results import Results

_COVARIANCES = {
    "hessian": "inverse Hessian",
    "bhhh": "BHHH",
    "robust": "robust (sandwich)",
    "cluster": "clustered",
    "none": "not computed",
}
_MARKS = {"fixed": "fixed", "bound": "at bound", "unidentified": "not identified"}


def summarize(fit: Results, alpha: float) -> Report:
    facts = [
        ("People" if fit._counts_people else "Observations", f"{fit.nobs:,}"),
        ("Alternatives", f"{len(fit._coding.alternatives):,}"),
        ("Estimated parameters", f"{fit.df_model:,}"),
        ("Log-likelihood", f"{fit.llf:.3f}"),
        ("AIC", f"{fit.aic:.3f}"),
        ("BIC", f"{fit.bic:.3f}"),
        ("Standard errors", _COVARIANCES[fit.cov_type]),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    grids = [Grid(facts), _parameters(fit, alpha), *fit._extra_grids()]
    return Report(
        fit.model._title, grids, [*_notes(fit), *(f"Warning: {warning}" for warning in fit.warnings)]
    )


def _parameters(fit: Results, alpha: float) -> Grid:
    interval = fit.conf_int(alpha).to_numpy()
    columns = zip(fit.params.items(), fit.bse, fit.tvalues, fit.pvalues, interval, fit.status, strict=True)
    rows = [
        [
            str(name),
            number(value),
            _MARKS.get(status) or number(error),
            _fixed(t, 2),
            _fixed(p, 3),
            *map(number, ends),
        ]
        for (name, value), error, t, p, ends, status in columns
    ]
    return Grid(rows, ["", "estimate", "std. error", "t", "p", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"])


def _fixed(value: float, decimals: int) -> str:
    return "" if value != value else f"{value:.{decimals}f}"


def _notes(fit: Results) -> list[str]:
    parameters = fit._structure.parameters
    notes = list(fit._notes)
    if against_one := [
        p.name for p, status in zip(parameters, fit.status, strict=True) if p.null == 1 and status == "free"
    ]:
        notes.append(f"Tested against 1: {listing(against_one)}.")
    if on_bounds := fit.status.index[fit.status == "bound"].tolist():
        notes.append(f"On a bound, and treated as fixed in the other errors: {listing(on_bounds)}.")
    return notes
