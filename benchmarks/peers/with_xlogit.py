"""xlogit, with the standard errors that its optimiser gives for free."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xlogit
from stopwatch import attributes, serve


def estimate(frame: pd.DataFrame, model: str) -> tuple[Any, ...]:
    terms = frame[attributes(frame)]
    if model.startswith("mixed "):
        estimator = xlogit.MixedLogit()
        extra = {
            "randvars": dict.fromkeys(terms, "n"),
            "panels": frame.person,
            "n_draws": int(model.split()[1]),
        }
    else:
        estimator, extra = xlogit.MultinomialLogit(), {}
        terms = terms.assign(**{f"is{j}": 1.0 * (frame.alt == j) for j in range(1, frame.alt.max() + 1)})
    estimator.fit(
        terms, frame.choice, list(terms), alts=frame.alt, ids=frame.case, num_hess=False, verbose=0, **extra
    )
    return estimator.loglikelihood, estimator.stderr, *estimator.coeff_


if __name__ == "__main__":
    serve(estimate)
