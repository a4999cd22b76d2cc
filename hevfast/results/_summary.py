"""The summary of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from hevfast._errors import listing
from hevfast.analysis._measures import explained
from hevfast.data._parts import MemoryParts
from hevfast.results._report import Grid, Report, decimals, number

if TYPE_CHECKING:
    from hevfast.results._results import Results

COVARIANCE_NAMES = {
    "hessian": "inverse Hessian",
    "bhhh": "BHHH",
    "robust": "robust (sandwich)",
    "cluster": "clustered",
    "none": "not computed",
}
MARKS = {"fixed": "fixed", "bound": "at bound", "unidentified": "not identified"}
# The measures of fit, in order.
MEASURE_LABELS = {
    "nobs": "Observations",
    "df_model": "Estimated parameters",
    "llf": "Log-likelihood",
    "ll_zero": "Log-likelihood at zero",
    "ll_constants": "Log-likelihood, constants only",
    "rho2_zero": "Rho-squared against zero",
    "rho2_zero_adjusted": "Adjusted rho-squared against zero",
    "rho2_constants": "Rho-squared against constants",
    "rho2_constants_adjusted": "Adjusted rho-squared against constants",
    "sum_of_squares": "Sum of squared residuals",
    "r2": "R-squared",
    "aic": "AIC",
    "bic": "BIC",
}


def summarize(fit: Results, alpha: float) -> Report:
    facts = [
        ("People" if fit._counts_people else "Observations", f"{fit.nobs:,}"),
        ("Alternatives", f"{len(fit._coding.alternatives):,}"),
        ("Estimated parameters", f"{fit.df_model:,}"),
        ("Log-likelihood", f"{fit.llf:.3f}"),
        *_against_benchmarks(fit),
        ("AIC", f"{fit.aic:.3f}"),
        ("BIC", f"{fit.bic:.3f}"),
        ("Standard errors", fit._errors_name),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    grids = [Grid(facts), _parameters(fit, alpha), *fit._extra_grids()]
    return Report(fit._title, grids, [*_notes(fit), *(f"Warning: {warning}" for warning in fit.warnings)])


def measure_text(name: str, value: float) -> str:
    if name in ("nobs", "df_model"):
        return f"{value:,.12g}" if value == value else ""
    return decimals(value, 4 if name.startswith("r") else 3)


def measures_series(values: Mapping[str, float]) -> pd.Series:
    ordered = {name: values[name] for name in MEASURE_LABELS if name in values}
    return pd.Series(ordered, name="measure", dtype=float)


def _parameters(fit: Results, alpha: float) -> Grid:
    interval = fit.conf_int(alpha).to_numpy()
    columns = zip(fit.params.items(), fit.bse, fit.tvalues, fit.pvalues, interval, fit.status, strict=True)
    rows = [
        [
            str(name),
            number(value),
            MARKS.get(status) or number(error),
            decimals(t, 2),
            decimals(p, 3),
            *map(number, ends),
        ]
        for (name, value), error, t, p, ends, status in columns
    ]
    return Grid(rows, ["", "estimate", "std. error", "t", "p", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"])


def _against_benchmarks(fit: Results) -> list[tuple[str, str]]:
    """Left out where they would take a pass over a file or a cluster, which may be slow, or gone."""
    in_memory = fit._data is not None and isinstance(fit._data._parts, MemoryParts)
    if not in_memory and "benchmarks" not in fit._record.extras:
        return []
    known = fit._benchmarks
    return [
        (MEASURE_LABELS["ll_zero"], decimals(known["ll_zero"], 3)),
        (MEASURE_LABELS["ll_constants"], decimals(known["ll_constants"], 3)),
        (MEASURE_LABELS["rho2_zero"], decimals(explained(fit.llf, known["ll_zero"]), 4)),
        (MEASURE_LABELS["rho2_constants"], decimals(explained(fit.llf, known["ll_constants"]), 4)),
    ]


def inference_notes(fit: Results) -> list[str]:
    """What the errors and the criteria rest on, where that is not plain."""
    notes, clusters = [fit._assumption()], fit._clusters()
    if clusters.noun and clusters.number > 1:
        notes.append(f"P-values and intervals use Student's t, for {clusters}.")
    elif fit._sample is None and fit.cov_type == "cluster":
        notes.append("The file lacks the number of clusters. If they were few, the intervals are too short.")
    if fit._lacks_mean_weight:
        notes.append(_unscaled(fit))
    elif not math.isclose(fit._mean_weight, 1):
        notes.append(f"AIC and BIC divide the log-likelihood by the mean weight, {fit._mean_weight:.6g}.")
    if fit._record.layout.weighted and fit.cov_type in ("hessian", "bhhh"):
        notes.append(
            'The errors take the weights for counts of choices. cov="robust" suits sampling weights.'
        )
    return [note for note in notes if note]


def _unscaled(fit: Results) -> str | None:
    """A saved fit keeps the criteria that it had."""
    mean = fit._recovered_mean_weight()
    if mean is not None and math.isclose(mean, 1):
        return None
    fault = (
        "AIC, BIC and the adjusted indices are as they were saved, and depend on the units of the weights."
    )
    if mean is None:
        return f"{fault} The file lacks the mean weight, so fit again before you rank models by them."
    aic, bic = (value + 2 * fit.llf * (1 - 1 / mean) for value in (fit.aic, fit.bic))
    return f"{fault} Scaled to a mean of 1, as in compare(), these give an AIC of {aic:.3f} and a BIC of {bic:.3f}."


def _notes(fit: Results) -> list[str]:
    parameters = fit._structure.parameters
    notes = [*fit._notes, *inference_notes(fit)]
    if against_one := [
        p.name for p, status in zip(parameters, fit.status, strict=True) if p.null == 1 and status == "free"
    ]:
        notes.append(f"Tested against 1: {listing(against_one)}.")
    if on_bounds := fit.status.index[fit.status == "bound"].tolist():
        notes.append(f"On a bound, and treated as fixed in the other errors: {listing(on_bounds)}.")
    return notes
