"""The summary of a fit."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hevfast._errors import listing
from hevfast.analysis._measures import explained
from hevfast.data._parts import MemoryParts
from hevfast.results._fit import MEASURE_LABELS, Fit
from hevfast.results._report import Report, TextTable, decimals, number

MARKS = {"fixed": "fixed", "bound": "at bound", "unidentified": "not identified"}


def summarize(fit: Fit, alpha: float, extra: Sequence[TextTable]) -> Report:
    facts = [
        ("People" if fit.counts_people else "Observations", f"{fit.nobs:,}"),
        ("Alternatives", f"{len(fit.coding.alternatives):,}"),
        ("Estimated parameters", f"{fit.df_model:,}"),
        ("Log-likelihood", f"{fit.llf:.3f}"),
        *_against_benchmarks(fit),
        ("AIC", f"{fit.aic:.3f}"),
        ("BIC", f"{fit.bic:.3f}"),
        ("Standard errors", fit.errors_name),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    tables = [TextTable(facts), _parameter_table(fit, alpha), *extra]
    return Report(
        fit.title, tables, [*_notes(fit), *(f"Warning: {warning}" for warning in fit.estimate.warnings)]
    )


def measure_text(name: str, value: float) -> str:
    if name in ("nobs", "df_model"):
        return f"{value:,.12g}" if value == value else ""
    return decimals(value, 4 if name.startswith("r") else 3)


def inference_notes(fit: Fit) -> list[str]:
    """What the errors and the criteria rest on, where that is not plain."""
    notes, clusters = [fit.assumption()], fit.clusters()
    if penalty := fit.record.options.get("penalty"):
        notes.append(
            f"The estimates have a ridge penalty of {penalty:g}, which draws them towards 0. The errors count it as "
            "knowledge, and the log-likelihood leaves it out."
        )
    if clusters.noun and clusters.number > 1:
        notes.append(f"P-values and intervals use Student's t, for {clusters}.")
    elif fit.census is None and fit.cov_type == "cluster":
        notes.append("The file lacks the number of clusters. If they were few, the intervals are too short.")
    if fit.lacks_mean_weight:
        notes.append(_unscaled_criteria_note(fit))
    elif not math.isclose(fit.mean_weight, 1):
        notes.append(f"AIC and BIC divide the log-likelihood by the mean weight, {fit.mean_weight:.6g}.")
    if fit.layout.weighted and fit.cov_type in ("hessian", "bhhh"):
        notes.append(
            'The errors take the weights for counts of choices. cov="robust" suits sampling weights.'
        )
    return [note for note in notes if note]


def _against_benchmarks(fit: Fit) -> list[tuple[str, str]]:
    """Left out where they would take a pass over a file or a cluster, which may be slow, or gone."""
    in_memory = fit.data is not None and isinstance(fit.data.parts, MemoryParts)
    if not in_memory and "benchmarks" not in fit.record.extras:
        return []
    known = fit.benchmarks
    return [
        (MEASURE_LABELS["ll_zero"], decimals(known["ll_zero"], 3)),
        (MEASURE_LABELS["ll_constants"], decimals(known["ll_constants"], 3)),
        (MEASURE_LABELS["rho2_zero"], decimals(explained(fit.llf, known["ll_zero"]), 4)),
        (MEASURE_LABELS["rho2_constants"], decimals(explained(fit.llf, known["ll_constants"]), 4)),
    ]


def _parameter_table(fit: Fit, alpha: float) -> TextTable:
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
    return TextTable(
        rows, ["", "estimate", "std. error", "t", "p", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
    )


def _notes(fit: Fit) -> list[str]:
    parameters = fit.structure.parameters
    notes = [*fit.record.notes, *inference_notes(fit)]
    if against_one := [
        p.name for p, status in zip(parameters, fit.status, strict=True) if p.null == 1 and status == "free"
    ]:
        notes.append(f"Tested against 1: {listing(against_one)}.")
    if on_bounds := fit.status.index[fit.status == "bound"].tolist():
        notes.append(f"On a bound, and treated as fixed in the other errors: {listing(on_bounds)}.")
    return notes


def _unscaled_criteria_note(fit: Fit) -> str | None:
    """A saved fit keeps the criteria that it had."""
    mean = fit.recovered_mean_weight()
    if mean is not None and math.isclose(mean, 1):
        return None
    fault = (
        "AIC, BIC and the adjusted indices are as they were saved, and depend on the units of the weights."
    )
    if mean is None:
        return f"{fault} The file lacks the mean weight, so fit again before you rank models by them."
    aic, bic = (value + 2 * fit.llf * (1 - 1 / mean) for value in (fit.aic, fit.bic))
    return f"{fault} Scaled to a mean of 1, as in compare(), these give an AIC of {aic:.3f} and a BIC of {bic:.3f}."
