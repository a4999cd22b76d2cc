"""Tests that compare two log-likelihoods."""

from __future__ import annotations

from hevfast._errors import SpecificationError, listing
from hevfast._native._memory import within_memory
from hevfast.results._results import Results
from hevfast.studies._containment import nesting_doubts
from hevfast.studies._hypothesis import (
    HypothesisTest,
    announce,
    check_likelihood,
    check_same_data,
    chi_squared_tail,
    convergence_doubts,
    on_edge,
    on_one_scale,
    sampling_doubts,
    sampling_notes,
    scale_doubts,
)

# Two fits of one optimum differ by less than this share of the log-likelihood.
_ROUNDING = 1e-9


@within_memory
def lr_test(restricted: Results, full: Results) -> HypothesisTest:
    """The likelihood ratio test of a model against a wider one that contains it.

    Parameters
    ----------
    restricted, full
        Fits on the same data. The first must be a special case of the second, under any names and bases.

    Returns
    -------
    HypothesisTest
        `statistic` is twice the gain in log-likelihood, and `df` the number of parameters added. Its
        `warnings` say when the models are not nested, and when weights, clusters or a boundary spoil the
        chi-squared law.
    """
    fits = {"restricted": restricted, "full": full}
    check_same_data(fits)
    for role, fit in fits.items():
        check_likelihood(fit, role)
    df = full.df_model - restricted.df_model
    if df <= 0:
        raise SpecificationError(
            f"The full model must have more estimated parameters than the restricted one, but has "
            f"{full.df_model} against {restricted.df_model}. Give the restricted fit first, or, if neither "
            "model contains the other, use nonnested_test()."
        )
    fits = on_one_scale(fits)
    mean = fits["full"]._mean_weight
    gain = (full.llf - restricted.llf) / mean
    doubts = nesting_doubts(restricted, full) + convergence_doubts(fits) + scale_doubts(fits)
    if gain < -_ROUNDING * max(1, abs(full.llf) / mean):
        doubts.append(
            "The full model fits worse than the restricted one. Either it does not contain it, or its fit "
            "stopped at a local maximum: start it from the restricted estimates."
        )
    else:
        gain = max(gain, 0.0)
    doubts += sampling_doubts(full, "Use wald_test(), with the fit's robust or clustered errors.")
    test = HypothesisTest(
        "Likelihood ratio test",
        2 * gain,
        df,
        chi_squared_tail(2 * gain, df),
        facts=[(f"Log-likelihood, {role}", f"{fit.llf:.3f}") for role, fit in fits.items()],
        notes=sampling_notes(fits["full"]),
        doubts=doubts + _boundary_doubts(restricted, full),
    )
    announce(test)
    return test


def _boundary_doubts(restricted: Results, full: Results) -> list[str]:
    if len(full._structure.copies) != len(restricted._structure.copies):
        return [
            "The fits differ in their number of classes. The restriction lies on a boundary and leaves "
            "parameters unidentified, so the statistic is not chi-squared. Choose the number by BIC."
        ]
    doubts = []
    if edges := _held_on_edge(restricted, full):
        doubts.append(
            f"The restriction puts {listing(edges)} on a boundary, so the statistic follows a mixture of "
            "chi-squared laws and the p-value is too large: twice too large for a single restriction."
        )
    for role, fit in (("restricted", restricted), ("full", full)):
        if resting := [
            name for name, status in fit.status.items() if status == "bound" and name not in edges
        ]:
            doubts.append(
                f"The {role} fit has {listing(resting)} on a boundary, so the chi-squared law is only a guide."
            )
    return doubts


def _held_on_edge(restricted: Results, full: Results) -> list[str]:
    """The full model's parameters that the restricted one holds at an end of their range."""
    values, status, edges = restricted.params, restricted.status, []
    for parameter, state in zip(full._structure.parameters, full.status, strict=True):
        name = parameter.name
        if state == "fixed" or status.get(name, "fixed") != "fixed":
            continue
        # A model without a deviation or an allocation has it at an end of its range.
        absent = 0.0 if parameter.role in ("spread", "alpha") else parameter.null
        if on_edge(full, parameter, values.get(name, absent)):
            edges.append(name)
    return edges
