"""Every analysis follows a variable through non-linear terms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hevfast as hf
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.results._application import Application
from support.differences import jacobian
from support.nonlinear import arbitrary_values, nonlinear_models
from support.policy_cases import MODES, long_data, trips

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

FRAME = trips(21)
DATA = long_data(FRAME)
DEARER = DATA.assign("cost", "cost * 1.3", alt="car").assign("ovt", "ovt * 0.8", alt="train")
MODELS = nonlinear_models()


def given(name):
    return MODELS[name].at(arbitrary_values(MODELS[name], DATA))


@pytest.mark.parametrize("name", MODELS)
def test_elasticities_are_the_slopes_of_the_shares(name):
    model = given(name)

    weights = FRAME.groupby("case").first().eval("w * f")

    def slopes(column, **which):
        def log_choices(t):
            return np.log(weights @ model.predict(DATA.assign(column, f"{column} * {np.exp(t[0])}", **which)))

        return jacobian(log_choices, [0.0])

    assert_allclose(
        model.elasticities("ivt", DATA), np.hstack([slopes("ivt", alt=x) for x in MODES]).T, atol=1e-7
    )
    assert_allclose(model.elasticities("ivt", DATA, alt="train").T, slopes("ivt", alt="train"), atol=1e-7)
    if "income" in repr(MODELS[name]):
        assert_allclose(model.elasticities("income", DATA).T, slopes("income"), atol=1e-7)


@pytest.mark.parametrize("name", ["mnl", "hev", "whole"])
def test_the_mean_case_has_the_means_of_the_columns(name):
    data = long_data(
        FRAME.query("case % 5 > 0 and case % 7 > 0").assign(large_city=1), weights=None, frequency=None
    )
    mean = (
        data.to_frame().groupby("alt", as_index=False, observed=True).mean(numeric_only=True).assign(case=0)
    )
    one = hf.ChoiceData.from_long(mean, case="case", alt="alt")
    assert_allclose(
        given(name).elasticities("ivt", data, "mean"), given(name).elasticities("ivt", one), atol=1e-9
    )


FIGURES = {
    "elasticities": lambda model, **errors: model.elasticities("ivt", DATA, by="region", **errors),
    "surplus": lambda model, **errors: model.consumer_surplus(DEARER, "cost", DATA, **errors),
}


@pytest.mark.parametrize("figure", FIGURES.values(), ids=FIGURES)
@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("mixed", "mixed money")])
def test_errors_are_those_of_differences(name, figure, monkeypatch):
    model = given(name)
    names, x = model.params.index, model.params.to_numpy()
    root = np.random.default_rng(1).normal(0, 0.01, (len(x), len(x)))
    slopes = jacobian(
        lambda t: np.ravel(figure(model.with_params(dict(zip(names, x + root[:, :3] @ t, strict=True))))),
        np.zeros(3),
        0.02,
    )

    def uncertainty(self, evaluator, errors, *options):
        return errors and Uncertainty(
            evaluator.structure, evaluator.x, root[:, :3] @ root[:, :3].T, errors, *options
        )

    monkeypatch.setattr(Application, "uncertainty", uncertainty)
    assert_allclose(
        figure(model, errors="delta")["std_error"], np.linalg.norm(slopes, axis=1), rtol=1e-5, atol=1e-9
    )


def test_a_value_of_time_that_depends_on_time_and_income():
    model, x = given("mnl"), given("mnl").params
    rows = FRAME.set_index(["case", "alt"])
    expected = (
        60
        * x["boxcox(ivt,power)"]
        * rows.ivt ** (x["power"] - 1)
        / (x["I(cost*income**e)"] * rows.income ** x["e"])
    )
    found = model.wtp("ivt", "cost", DATA, at="cases", times=60)["estimate"].dropna()
    assert_allclose(found, expected.loc[found.index], rtol=1e-12)
    at_one = model.wtp("ivt", "cost", DATA, at={"ivt": 1, "income": 1})
    assert_allclose(at_one["estimate"], x["boxcox(ivt,power)"] / x["I(cost*income**e)"], rtol=1e-12)


def test_surplus_is_the_logsum_over_each_cases_marginal_utility():
    model, x = given("mnl"), given("mnl").params
    money = -x["I(cost*income**e)"] * FRAME.groupby("case").income.first() ** x["e"]
    expected = (model.logsums(DEARER) - model.logsums(DATA)) / money
    assert_allclose(model.consumer_surplus(DEARER, "cost", DATA, "cases"), expected, rtol=1e-10)
    with pytest.raises(hf.SpecificationError, match="no single marginal utility"):
        model.consumer_surplus(DEARER, "ivt", DATA)
    with pytest.raises(hf.SpecificationError, match="changes the marginal utility"):
        model.consumer_surplus(DATA.assign("income", "income * 2"), "cost", DATA)


def lognormal_twins():
    """One model in two spellings."""
    whole = hf.MNL({"*": "-exp(cost_) * cost - exp(ivt_) * ivt"}, parameters=["cost_", "ivt_"])
    spelt = hf.MixedLogit(whole, {"cost_": "normal", "ivt_": "normal"}, 32)
    usual = hf.MixedLogit(hf.MNL("cost + ivt | 0"), {"cost": "-lognormal", "ivt": "-lognormal"}, 32)
    values = [0.2, -0.5, 0.6, 0.8]
    return (model.at(dict(zip(model.bind(DATA).names, values, strict=True))) for model in (spelt, usual))


def test_an_exponential_of_a_normal_parameter_is_a_lognormal():
    spelt, usual = lognormal_twins()
    assert_allclose(spelt.predict(DATA), usual.predict(DATA), rtol=1e-12)
    found, expected = (model.wtp("ivt", "cost", DATA, times=60)["estimate"] for model in (spelt, usual))
    assert_allclose(found[:2], expected[:2], rtol=1e-6)
    assert_allclose(found, expected, rtol=1e-3)
    assert_allclose(*(model.consumer_surplus(DEARER, "cost", DATA) for model in (spelt, usual)), rtol=1e-4)


def test_percentiles_of_one_random_parameter():
    x = given("mixed whole").params
    found = given("mixed whole").wtp("ivt", "cost", DATA, at={"large_city": 1})["estimate"]
    exact = stats.lognorm(x["sd[m]"], scale=-np.exp(x["m"] + x["d"]) / x["b_cost"])
    assert_allclose(found, [exact.mean(), exact.std(), *exact.ppf([0.05, 0.25, 0.5, 0.75, 0.95])], rtol=1e-4)


@pytest.mark.parametrize(
    ("coefficient", "distribution", "warning"),
    [
        ("m ** 3", "normal", "both signs"),
        ("m ** 2", "normal", "tails so long"),
        ("expm1(m)", "uniform", "tails so long"),
    ],
)
def test_a_moment_that_does_not_exist_is_not_made_up(coefficient, distribution, warning):
    within = hf.MNL({"*": f"b * ivt - {coefficient} * cost"}, parameters=["b", "m"])
    model = hf.MixedLogit(within, {"m": distribution}, 8).at({"b": -1, "m": 0.5, "sd[m]": 0.5})
    with pytest.warns(hf.HevfastWarning, match=warning):
        found = model.wtp("ivt", "cost", DATA)["estimate"]
    assert found.isna().tolist() == [True, True] + [False] * 5
    with pytest.raises(hf.SpecificationError, match="no mean|may be infinite"):
        model.consumer_surplus(DEARER, "cost", DATA)


def test_a_lognormal_scale_of_money_is_a_lognormal_coefficient_of_cost():
    money = hf.MixedLogit(hf.MNL("ivt | 0", wtp_space="cost"), {"wtp_scale": "lognormal"}, 16)
    money = money.at({"ivt": -0.7, "wtp_scale": 0.2, "sd[wtp_scale]": 0.9})
    usual = hf.MixedLogit(hf.MNL("I(cost + 0.7 * ivt) | 0"), {"I(cost + 0.7 * ivt)": "-lognormal"}, 16)
    usual = usual.at(dict(zip(usual.bind(DATA).names, [0.2, 0.9], strict=True)))
    for figure in FIGURES["surplus"], FIGURES["elasticities"], lambda model: model.logsums(DATA):
        assert_allclose(figure(money), figure(usual), rtol=1e-9)


def test_a_random_scale_of_money_must_keep_its_sign():
    model = hf.MixedLogit(MODELS["money"], {"wtp_scale": "normal"}, 8)
    with pytest.raises(hf.SpecificationError, match="wtp_scale reaches 0"):
        model.at(arbitrary_values(model, DATA)).consumer_surplus(DEARER, "cost", DATA)


@pytest.mark.parametrize("like", MODES)
@pytest.mark.parametrize("name", [name for name in MODELS if "laguerre" not in name])
def test_a_copy_of_an_alternative_does_as_well_as_its_original(name, like):
    fit = MODELS[name].fit(DATA, fixed=arbitrary_values(MODELS[name], DATA))
    probabilities = fit.predict(DATA.add_alternative("new", like=like))
    assert_allclose(probabilities["new"], probabilities[like], rtol=1e-8)


def test_calibration_in_money():
    target = {"air": 0.2, "car": 0.5, "train": 0.3}
    assert_allclose(given("money").calibrate(target, DATA).shares(DATA), [*target.values()], rtol=1e-8)
