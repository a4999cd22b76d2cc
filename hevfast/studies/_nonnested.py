"""Ben-Akiva and Lerman's (1985) test between models of which neither contains the other."""

from __future__ import annotations

import math

from scipy.special import ndtr

from hevfast.analysis._measures import explained
from hevfast.results._report import Grid, decimals
from hevfast.results._results import Results
from hevfast.studies._hypothesis import (
    HypothesisTest,
    announce,
    check_likelihood,
    check_same_data,
    convergence_doubts,
    on_one_scale,
    sampling_doubts,
    sampling_notes,
    scale_doubts,
)
from hevfast.studies._segmentation import Segmentation


class NonnestedTest(HypothesisTest):
    """A test with `preferred`: "first" or "second", for the model with the higher adjusted index."""

    preferred: str


def nonnested_test(first: Results | Segmentation, second: Results | Segmentation) -> NonnestedTest:
    """Whether the model with the higher adjusted rho-squared could owe its lead to chance.

    If the other model is the true one, a lead of z or more has a probability of at most
    Phi(-sqrt(-2 z L(0) + K - K')), where K counts the leader's parameters and K' the other's.

    Parameters
    ----------
    first, second
        Fits, or the results of `fit_segments`, on the same data and in either order.

    Returns
    -------
    HypothesisTest
        `statistic` is the lead z, `pvalue` that bound, and `preferred` is "first" or "second". `df` is None.
    """
    models = {"first": first, "second": second}
    fits = {
        role: model.pooled if isinstance(model, Segmentation) else model for role, model in models.items()
    }
    check_same_data(fits)
    for role, fit in fits.items():
        check_likelihood(fit, role)
    fits = on_one_scale(fits)
    mean = fits["first"]._mean_weight
    ll_zero = fits["first"]._benchmarks["ll_zero"] / mean
    index = {role: explained(model.llf / mean - model.df_model, ll_zero) for role, model in models.items()}
    best, other = sorted(models, key=lambda role: -index[role])
    lead = index[best] - index[other]
    square = -2 * lead * ll_zero + models[best].df_model - models[other].df_model
    notes = [f"The {best} model leads. The p-value is a bound on the chance of that if the {other} is true."]
    if square <= 0:
        notes.append("The lead is too small for the bound to say anything, so the p-value is 1.")
    rows = [
        [role, decimals(model.llf, 3), f"{model.df_model:,}", decimals(index[role], 5)]
        for role, model in models.items()
    ]
    test = NonnestedTest(
        "Non-nested test (Ben-Akiva and Lerman)",
        lead,
        None,
        ndtr(-math.sqrt(square)) if square > 0 else 1.0,
        grids=[Grid(rows, ["", "log-likelihood", "parameters", "adjusted rho-squared"])],
        notes=notes + sampling_notes(fits[best]),
        doubts=convergence_doubts(models)
        + sampling_doubts(fits[best], "Compare the models with validate().")
        + scale_doubts(fits),
    )
    test.preferred = best
    announce(test)
    return test
