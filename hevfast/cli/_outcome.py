"""A fit as plain values for `--json`, and as an exit status."""

from __future__ import annotations

from typing import Any

import pandas as pd

from hevfast.results._codec import kind_of
from hevfast.results._results import Results
from hevfast.results._summary import inference_notes


def exit_status(*fits: Results) -> int:
    return 0 if all(fit.converged for fit in fits) else 1


def outcome(fit: Results) -> dict[str, Any]:
    table = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(), fit.status], axis=1)
    return {
        "kind": kind_of(fit.model),
        **{
            name: getattr(fit, name)
            for name in ("converged", "llf", "nobs", "df_model", "aic", "bic", "cov_type")
        },
        "parameters": table.to_dict("index"),
        "notes": [*fit._notes, *inference_notes(fit)],
        "warnings": fit.warnings,
    }
