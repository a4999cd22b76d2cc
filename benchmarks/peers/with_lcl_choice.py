"""lcl-choice, from a single start and with unadjusted errors: its quickest settings."""

from __future__ import annotations

from typing import Any

import lcl
import numpy as np
import pandas as pd
import polars as pl
from stopwatch import attributes, serve


def estimate(frame: pd.DataFrame, model: str) -> tuple[float, Any]:
    columns = {name: column.to_numpy() for name, column in frame.items()}
    table = pl.DataFrame(columns | {"choice": columns["choice"] == 1})
    ids = lcl.ChoiceIds(panel="person", case="case", alt="alt", choice="choice")
    formula = f"choice ~ {' + '.join(attributes(frame))}"
    specification = lcl.LCLSpec(ids=ids, classes=3, utility_formula=formula, membership_formula="~ z1 + z2")
    errors = lcl.InferenceOptions(covariance="unadjusted")
    found = lcl.fit(
        table, specification, options=lcl.Options(fit=lcl.FitOptions(starts=1, seed=0), inference=errors)
    )
    return found.em_res.unconditional_loglik, np.asarray(found.cov_matrix).diagonal() ** 0.5


if __name__ == "__main__":
    serve(estimate)
