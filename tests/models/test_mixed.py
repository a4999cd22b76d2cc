"""Fits of mixed logits: published figures, recovery from simulated choices, and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.inside import arguments_of, fitted_data
from support.mixed_twin import long_data, random_panel
from support.public_data import data_file

PLAIN = hf.MNL("a + b + c | 0")
TRUTH = {"a": 1.0, "b": -0.5, "c": 0.3, "sd[a]": 0.8}


def simulated(model, truth, n_people=300, n_tasks=6, columns="abc", panel="person", **more):
    attributes = random_panel(np.random.default_rng(1), n_people, n_tasks, columns, **more)
    return model.simulate(attributes.data(panel), truth, seed=2)


def assert_recovers(model, truth, largest_error=0.25, **sample):
    fit = model.fit(simulated(model, truth, **sample))
    assert fit.converged
    assert not fit.warnings
    assert set(fit.params.index) == set(truth)
    assert ((fit.params - fit.params.index.map(truth)).abs() < 4 * fit.bse).all()
    assert (fit.bse < largest_error).all()
    return fit


@pytest.fixture(scope="module")
def model():
    return hf.MixedLogit(PLAIN, {"a": "normal"}, 100)


@pytest.fixture(scope="module")
def data(model):
    return simulated(model, TRUTH, ragged=True)


def electricity():
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    data = hf.ChoiceData.from_wide(
        pd.read_csv(data_file("Electricity.csv")),
        choice="choice",
        alternatives=[1, 2, 3, 4],
        attributes={name: name + "{alt}" for name in names},
        panel="id",
    )
    return (hf.MNL(" + ".join(names) + " | 0"), dict.fromkeys(names, "normal")), data


@pytest.mark.parametrize("seed", [2, 10])
def test_correlated_starts_leave_a_cholesky_diagonal_of_zero(seed):
    """From these seeds the first start rests there, 27 below the optimum."""
    arguments, data = electricity()
    fit = hf.MixedLogit(*arguments, correlated=True, starts=1).fit(data, seed=seed)
    assert fit.converged
    assert fit.llf == pytest.approx(-3668.1, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_electricity_suppliers(seed):
    arguments, data = electricity()
    fit = hf.MixedLogit(*arguments).fit(data, seed=seed)
    assert (fit.converged, fit.warnings, fit.nobs) == (True, [], 361)
    assert fit.llf == pytest.approx(-3878.84, abs=0.5)
    assert fit.params["pf"] == pytest.approx(-1.00, abs=0.03)
    assert fit.params["sd[loc]"] == pytest.approx(1.88, abs=0.12)
    with pytest.warns(hf.HevfastWarning, match="With 200 plain draws the fit is off the exact integral"):
        assert hf.MixedLogit(*arguments, draws=200).fit(data, seed=seed).llf < fit.llf - 5


def test_recovers_every_distribution():
    random = {"a": "normal", "b": "-lognormal", "c": "triangular", "d": "uniform", "e": "lognormal"}
    truth = {"a": 0.5, "b": -0.3, "c": 0.8, "d": -0.6, "e": -0.7}
    truth |= {"sd[a]": 0.7, "sd[b]": 0.6, "sd[c]": 1.5, "sd[d]": 1.2, "sd[e]": 0.8}
    model = hf.MixedLogit(hf.MNL("a + b + c + d + e | 0"), random)
    assert_recovers(model, truth, n_people=800, columns="abcde")


def test_recovers_correlations_and_an_error_component_under_group_scales():
    kernel = hf.MNL("a + b | 0", scale=hf.GroupScale("group"))
    model = hf.MixedLogit(kernel, dict.fromkeys("abc", "normal"), correlated=["a", "b"])
    truth = {"a": 1, "b": -0.5, "scale[1]": 1.5, "scale[2]": 0.7, "sd[c]": 0.6}
    fit = assert_recovers(
        model, truth | {"chol[a,a]": 0.8, "chol[b,a]": -0.6, "chol[b,b]": 0.5}, n_people=800
    )
    assert fit.random_correlation().loc["a", ("estimate", "b")] == pytest.approx(-0.768, abs=0.12)


def test_recovers_from_a_cross_section():
    model = hf.MixedLogit(PLAIN, {"a": "normal"}, 64)
    assert assert_recovers(model, TRUTH, n_people=6000, n_tasks=1, panel=None).nobs == 6000


@pytest.mark.parametrize(
    ("kernel", "structure"),
    [
        (hf.HEV("a + b + c | 0"), {"theta[1]": 1.4, "theta[2]": 0.7, "theta[3]": 1}),
        (hf.NestedLogit("a + b + c | 0", {"n": [0, 1]}), {"lambda[n]": 0.5}),
        (
            hf.CrossNestedLogit("a + b + c | 0", {"m": [0, 1], "n": [1, 2]}),
            {"lambda[m]": 0.4, "lambda[n]": 0.6, "alpha[1,m]": 0.4},
        ),
    ],
    ids=["hev", "nested", "cross-nested"],
)
def test_recovers_other_kernels(kernel, structure):
    model = hf.MixedLogit(kernel, {"a": "normal"})
    assert_recovers(model, TRUTH | structure, largest_error=0.12, n_people=1500, n_tasks=8)


def test_an_allocation_may_end_on_its_bound():
    model = hf.MixedLogit(
        hf.CrossNestedLogit("a + b + c | 0", {"m": [0, 1], "n": [1, 2, 3]}), {"a": "normal"}, 32
    )
    data = simulated(model, TRUTH | {"lambda[m]": 0.5, "lambda[n]": 0.6, "alpha[1,m]": 1})
    fit = model.fit(data)
    assert fit.converged
    assert fit.llf >= model.fit(data, fixed={"alpha[1,m]": 1}).llf - 1e-8


def test_zero_deviations_give_the_plain_fit(model, data):
    mixed, plain = model.fit(data, fixed={"sd[a]": 0}), PLAIN.fit(data)
    assert abs(mixed.llf - plain.llf) < 1e-10
    assert_allclose(mixed.params[:3], plain.params, rtol=0, atol=1e-10)
    assert_allclose(mixed.predict(), plain.predict(), rtol=0, atol=1e-10)


def test_a_deviation_leaves_a_start_of_zero_and_is_never_negative(model, data):
    assert_allclose(model.fit(data, start=TRUTH | {"sd[a]": 0}).params, model.fit(data).params, atol=1e-8)
    alike = hf.MixedLogit(PLAIN, dict.fromkeys("abc", "normal"), 100)
    fit = alike.fit(simulated(PLAIN, {"a": 1, "b": -0.5, "c": 0.3}))
    assert fit.converged
    assert fit.params[3:].between(0, 0.3).all()


def test_a_cholesky_column_is_mirrored_past_a_diagonal_of_zero():
    model = hf.MixedLogit(PLAIN, {"a": "normal", "b": "normal"}, 100, correlated=True)
    truth = {"a": 1, "b": -0.5, "c": 0.3, "chol[a,a]": 0.5, "chol[b,a]": 1.0, "chol[b,b]": 0.4}
    data = simulated(model, truth)
    held = {"chol[b,b]": 0.4}
    mirrored = model.fit(data, start=truth | {"chol[a,a]": 0.01, "chol[b,a]": -1}, fixed=held)
    assert_allclose(mirrored.params, model.fit(data, fixed=held).params, atol=1e-7)


def test_the_seed_alone_fixes_the_result(model, data):
    fit = model.fit(data, seed=5, threads=1)
    assert model.fit(data, seed=5, threads=3).params.equals(fit.params)
    assert model.fit(data, seed=6).llf != fit.llf
    assert fit.model.bind(data).value(fit.params) == pytest.approx(fit.llf, abs=1e-9)
    assert hf.MixedLogit(**arguments_of(fit.model)).fit(data).params.equals(fit.params)
    shuffled = long_data(data.to_frame().sample(frac=1, random_state=0), panel="person")
    assert_allclose(model.fit(shuffled, seed=5).params, fit.params, rtol=0, atol=1e-10)


def test_robust_errors_use_each_persons_score(model, data):
    fit = model.fit(long_data(data.to_frame(), panel="person", weights="weight"))
    likelihood = fit.model.bind(fitted_data(fit))
    scores, bread = likelihood.scores(fit.params), np.linalg.inv(likelihood.hessian(fit.params))
    assert fit.cov_type == "robust"
    assert len(scores) == fit.nobs == 300
    assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-5)


@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_a_lognormal_fit_does_not_depend_on_units(factor, data):
    random = {"a": "lognormal", "b": "-lognormal"}
    model = hf.MixedLogit(PLAIN, random, 100)
    fit, rescaled = model.fit(data), model.fit(data.assign("a", f"a * {factor}"))
    assert rescaled.converged
    assert rescaled.params["a"] + np.log(factor) == pytest.approx(fit.params["a"], abs=1e-7)
    assert len(rescaled.history) == len(fit.history)


def test_a_lognormal_of_the_wrong_sign_is_named(data):
    with pytest.warns(hf.HevfastWarning) as caught:
        hf.MixedLogit(PLAIN, {"b": "lognormal"}, 50).fit(data)
    assert "Use '-lognormal' for it" in str(caught[-1].message)


def test_restrictions_reach_means_and_spreads(data):
    model = hf.MixedLogit(PLAIN, {"a": "triangular", "b": "-lognormal"}, 50)
    fit = model.fit(data, equal=[("a", "sd[a]")], bounds={"b": (-0.2, None)}, fixed={"c": 0.3})
    assert fit.converged
    assert fit.params["a"] == fit.params["sd[a]"]
    assert fit.params[["b", "c"]].tolist() == [-0.2, 0.3]


def test_few_passes_use_all_the_draws():
    model = hf.MixedLogit(PLAIN, dict.fromkeys("abc", "normal"), 500)
    history = model.fit(simulated(model, TRUTH | {"sd[b]": 0.6, "sd[c]": 0.5}, n_people=600)).history
    full = history[history.effort == 1].phase.value_counts()
    assert full["newton"] <= 2
    assert full["bfgs"] <= 3


@pytest.mark.parametrize("own", ["none", "shared", "by person"])
def test_a_saved_or_pickled_fit_predicts_the_same(own, data, rng, tmp_path):
    z = rng.standard_normal((300, 20, 2))
    draws = {"none": 20, "shared": z[0], "by person": dict(enumerate(z))}[own]
    fit = hf.MixedLogit(PLAIN, {"a": "normal", "b": "normal"}, draws, True).fit(data, seed=3)
    fit.save(tmp_path / "fit.json")
    for copy in hf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert copy.predict(data, conditional=True).equals(fit.predict(conditional=True))
        assert str(copy.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "a + b"}, "wraps an MNL"),
        ({"random": {}}, "one or more names"),
        ({"random": ["a"]}, "one or more names"),
        ({"random": {"a": "n"}}, "not a distribution"),
        ({"random": {"weigth": "normal"}}, "neither a coefficient nor a column. Did you mean 'weight'"),
        ({"random": {"weight": "normal"}}, "error component needs a column that differs"),
        ({"random": {"weight": "lognormal"}}, "cannot be lognormal"),
        ({"model": hf.HEV("a"), "random": {"theta[1]": "normal"}}, "Only a utility's coefficients"),
        ({"draws": 0}, "whole number"),
        ({"draws": 2.5}, "whole number"),
        ({"draws": 10**9}, "1,000,000"),
        ({"draws": np.zeros((300, 5, 1))}, r"dict\(zip"),
        ({"draws": [np.nan]}, "not finite"),
        ({"draws": {0: [1.0], 1: [1.0, 2.0]}}, "same number"),
        ({"draws": {0: [1.0]}}, "has none for"),
        ({"sequence": "sobel"}, "Did you mean 'sobol'"),
        ({"correlated": "a"}, "list of names"),
        ({"random": {"a": "uniform"}, "correlated": ["a"]}, "lognormal or censored"),
    ],
)
def test_bad_arguments_are_refused(arguments, message, data):
    with pytest.raises(hf.HevfastError, match=message):
        hf.MixedLogit(**{"model": PLAIN, "random": {"a": "normal"}} | arguments).fit(data)


def test_components_that_offset_each_other_are_refused(data):
    data = data.assign("low", "alt < 2").assign("high", "alt >= 2")
    model = hf.MixedLogit(PLAIN, {"low": "normal", "high": "normal", "a": "normal"}, 20)
    with pytest.raises(hf.SpecificationError, match=r"^'sd\[low\]', 'sd\[high\]' cannot all be"):
        model.fit(data)
    assert model.fit(data, equal=[("sd[low]", "sd[high]")]).converged


def test_a_weight_that_varies_within_a_person_is_refused(model, data):
    with pytest.raises(hf.DataError, match="weight differs between the choices of person"):
        model.fit(
            long_data(data.to_frame().assign(weight=lambda f: f.case + 1), panel="person", weights="weight")
        )
