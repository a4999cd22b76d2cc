"""`hevfast fit`, and a fit as plain values for `--json` and as an exit status."""

from __future__ import annotations

import argparse
import json
import sys
from typing import Any

import pandas as pd

from hevfast._output import write_text
from hevfast.cli._console import check_outputs, gathered_warnings, print_json, say, warn
from hevfast.cli._model_file import ModelFile
from hevfast.data._choice_data import ChoiceData
from hevfast.models._model import Results, fit_of, specification_of
from hevfast.results._summary import inference_notes


def run(arguments: argparse.Namespace) -> int:
    plan = ModelFile(arguments.model, arguments.data)
    given = {"checkpoint": arguments.checkpoint, "threads": arguments.threads}
    given["progress"] = False if arguments.quiet else None
    options = plan.options | {key: value for key, value in given.items() if value is not None}
    outputs = {f"--{name}": getattr(arguments, name) for name in ("out", "report", "coefficients")}
    check_outputs(outputs | {"--checkpoint": options.get("checkpoint")}, plan.inputs)

    with gathered_warnings() as doubts:
        data = plan.data.read()
    for doubt in doubts:
        warn(doubt)
    with gathered_warnings() as more:
        fit = _fit(plan, data, options)
    doubts += more
    try:
        found = _write_files(fit, plan, doubts, arguments)
    except Exception:
        if not arguments.json:
            say(fit.summary())  # a full disk must not cost the estimates
        raise

    doubts, more = doubts + found, more + found
    shown = not (arguments.json or arguments.quiet)
    if arguments.json:
        print_json(outcome(fit) | {"warnings": doubts})
    elif shown:
        say(fit.summary())
    for doubt in more:
        # The summary ends with the fit's warnings, so someone who sees it needs them only once.
        if not (shown and sys.stdout.isatty() and doubt in fit.warnings):
            warn(doubt)
    return exit_status(fit)


def exit_status(*fits: Results) -> int:
    return 0 if all(fit.converged for fit in fits) else 1


def outcome(fit: Results) -> dict[str, Any]:
    table = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(), fit.status], axis=1)
    return {
        "kind": specification_of(fit.model).kind,
        **{
            name: getattr(fit, name)
            for name in ("converged", "llf", "nobs", "df_model", "aic", "bic", "cov_type")
        },
        "parameters": table.to_dict("index"),
        "notes": [*fit_of(fit).record.notes, *inference_notes(fit_of(fit))],
        "warnings": fit.warnings,
    }


def _fit(plan: ModelFile, data: ChoiceData, options: dict[str, Any]) -> Results:
    try:
        return plan.model.fit(data, **options)
    except (KeyboardInterrupt, MemoryError) as interrupt:
        params = getattr(interrupt, "params", None)
        if options.get("checkpoint") is not None:
            interrupt.__notes__ = ["Run the same command to resume from the checkpoint."]
        elif params is not None:
            interrupt.__notes__ = [
                "To go on from the best iteration, add this to the model file:\n\n[fit.start]",
                *(f"{json.dumps(name, ensure_ascii=False)} = {value!r}" for name, value in params.items()),
            ]
        raise


def _write_files(
    fit: Results, plan: ModelFile, doubts: list[str], arguments: argparse.Namespace
) -> list[str]:
    """Returns the warnings of the export."""
    found: list[str] = []
    if arguments.out is not None:
        fit.save(arguments.out)
    if arguments.coefficients is not None:
        with gathered_warnings() as found:
            fit.export_coefficients(arguments.coefficients)
    if arguments.report is not None:
        from hevfast.cli._page import page

        write_text(arguments.report, page(fit, plan, doubts + found))
    return found
