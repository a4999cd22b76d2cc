"""The tables of a mixed logit's fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.analysis._random_tastes import taste_draws
from support.differences import jacobian
from support.inside import arguments_of
from support.mixed_twin import random_panel

RANDOM = {"a": "normal", "b": "-lognormal", "c": "triangular", "d": "uniform"}
TRUTH = {"a": 0.5, "b": -0.3, "c": 0.8, "d": -0.6, "sd[c]": 1.5, "sd[d]": 1.2}
TRUTH |= {"chol[a,a]": 0.7, "chol[b,a]": 0.3, "chol[b,b]": 0.5}
MODEL = hf.MixedLogit(hf.MNL("a + b + c + d | 0"), RANDOM, 60, correlated=True)


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate(random_panel(np.random.default_rng(3), 400, 8, "abcd").data(), TRUTH)


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data)


def errors_of(function, fit):
    slopes = jacobian(lambda x: function(pd.Series(x, fit.params.index)), fit.params)
    return np.sqrt((slopes @ fit.cov_params().to_numpy() * slopes).sum(axis=-1))


def covariance(p):
    factor = np.diag([p["chol[a,a]"], p["chol[b,b]"], p["sd[c]"] / 6**0.5, p["sd[d]"] / 3**0.5])
    factor[1, 0] = p["chol[b,a]"]
    return factor @ factor.T


def test_distributions_describe_the_drawn_coefficients(fit):
    table, drawn = fit.distributions(), taste_draws(fit._fit.structure, fit.params.to_numpy(), 2**16)
    assert table["distribution"].to_dict() == RANDOM
    assert_allclose(table["mean"], drawn.mean(axis=0), atol=1e-3)
    assert_allclose(table["sd"], drawn.std(axis=0), atol=2e-3)
    assert_allclose(table["median"], np.median(drawn, axis=0), atol=2e-3)
    assert_allclose(table["share_positive"], (drawn > 0).mean(axis=0), atol=1e-3)
    drawn[:, 1] = np.log(-drawn[:, 1])
    assert_allclose(fit.random_covariance()["estimate"], np.cov(drawn.T), atol=1e-3)


def test_errors_follow_the_delta_method(fit):
    def correlation(p):
        matrix = covariance(p)
        return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])

    assert_allclose(fit.random_covariance()["estimate"], covariance(fit.params))
    assert_allclose(fit.random_covariance()["std_error"].fillna(0), errors_of(covariance, fit), atol=1e-9)
    correlations, table = fit.random_correlation(), fit.distributions()
    assert correlations["estimate"].loc["b", "a"] == pytest.approx(correlation(fit.params))
    assert correlations["std_error"].loc["b", "a"] == pytest.approx(errors_of(correlation, fit))
    assert correlations["std_error"].notna().to_numpy().sum() == 2
    lognormal_mean = errors_of(lambda p: np.exp(p["b"] + covariance(p)[1, 1] / 2), fit)
    assert_allclose(table["mean_error"], [fit.bse["a"], lognormal_mean, fit.bse["c"], fit.bse["d"]])
    assert table.loc["d", "sd_error"] == pytest.approx(fit.bse["sd[d]"] / 3**0.5)


def test_a_deviation_of_zero_has_no_error_and_spoils_no_other(data):
    fit = MODEL.fit(data, fixed={"sd[c]": 0})
    table = fit.distributions()
    assert table.loc["c", ["sd", "share_positive"]].tolist() == [0, 1]
    assert table["sd_error"].isna().tolist() == [False, False, True, False]
    assert table["mean_error"].notna().all()
    assert fit.random_correlation()["estimate"]["c"].isna().all()


def test_posterior_means_average_to_the_population_mean(fit):
    means = fit.posterior_means()
    assert means.index.name == "person"
    # For a normal coefficient this is the first-order condition, but for simulation error.
    assert_allclose(means.mean(), fit.distributions()["mean"], atol=0.03)
    assert_allclose(
        means.var() + (fit.posterior_deviations() ** 2).mean(), fit.distributions()["sd"] ** 2, rtol=0.2
    )


def test_conditioning_needs_choices(fit, data):
    bare = hf.ChoiceData.from_long(data.to_frame(), case="case", alt="alt", panel="person")
    assert fit.predict(bare).equals(fit.predict())
    with pytest.raises(hf.DataError, match="the data needs them"):
        fit.posterior_means(bare)


def test_simulation_error_foresees_a_fit_with_more_draws(fit, data):
    table = fit.simulation_error(draws=600)
    better = hf.MixedLogit(**arguments_of(MODEL) | {"draws": 600, "seed": 1}).fit(data)
    moved = (fit.params - better.params) / fit.bse
    assert table.loc["log-likelihood", "refined"] == pytest.approx(better.llf, abs=0.5)
    assert abs(fit.llf - better.llf) > 2
    assert (table["in_std_errors"][1:] - moved).abs().max() < 0.3 * moved.abs().max()


def test_summary_names_the_draws_and_the_distributions(fit):
    text = str(fit.summary())
    for part in "Mixed logit", "People", "60 scrambled Halton draws", "-lognormal", "b, a":
        assert part in text
