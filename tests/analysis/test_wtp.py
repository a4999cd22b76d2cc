import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import hevfast as hf
from support.policy_cases import MODES, SIMPLE, applied, long_data, trips

FRAME = trips(2000)
DATA = long_data(FRAME, weights=None, frequency=None)
PEOPLE = FRAME.drop_duplicates("case")
TRANSFORMED = "cost + I(ivt + ovt) + I(ovt / log(dist)) + freq"


@pytest.fixture(scope="module")
def fit():
    return hf.MNL(TRANSFORMED, base="car").fit(DATA)


def test_a_ratio_has_the_delta_methods_error(fit):
    names = ["freq", "cost"]
    (above, below), covariance = fit.params[names], fit.cov_params().loc[names, names].to_numpy()
    slope = np.array([1 / below, -above / below**2])
    error = np.sqrt(slope @ covariance @ slope)
    expected = [above / below, error, *norm.interval(0.95, above / below, error)]
    assert_allclose(fit.wtp("freq", "cost", times=60), 60 * np.array(expected), rtol=1e-7)


def test_krinsky_robb_gives_the_ratios_own_quantiles(fit, rng):
    names = ["freq", "cost"]
    draws = rng.multivariate_normal(fit.params[names], fit.cov_params().loc[names, names], 200_000)
    found = fit.wtp("freq", "cost", errors="krinsky-robb", draws=5000)
    assert_allclose(
        found[["lower", "upper"]], np.quantile(draws[:, 0] / draws[:, 1], [0.025, 0.975]), rtol=0.015
    )
    assert found["estimate"] - found["lower"] > found["upper"] - found["estimate"]
    assert found.equals(fit.wtp("freq", "cost", errors="krinsky-robb", draws=5000))


def test_a_column_is_followed_through_every_term(fit):
    cost, time, extra = fit.params.iloc[:3]

    def value(dist):
        return (time + extra / np.log(dist)) / cost

    assert fit.wtp("ovt", "cost")["estimate"] == pytest.approx(value(PEOPLE.dist.mean()))
    assert fit.wtp("ovt", "cost", at={"dist": 200})["estimate"] == pytest.approx(value(200))
    assert_allclose(fit.wtp("ovt", "cost", at="cases")["estimate"], value(PEOPLE.dist))
    assert_allclose(
        fit.wtp("ovt", "cost", by="region")["estimate"], value(PEOPLE.groupby("region").dist.mean())
    )
    assert fit.wtp("I(ovt / log(dist))", "cost")["estimate"] == pytest.approx(extra / cost)


@pytest.mark.parametrize(
    ("cost", "time", "extra", "expected"),
    [(-0.0349, -0.0100, -0.1596, (17.20, 64.03)), (-0.0322, -0.0097, -0.1586, (18.07, 68.50)),
     (-0.0256, -0.0101, -0.1592, (23.70, 87.38))],
)  # fmt: skip
def test_values_of_time_in_the_covariance_heterogeneity_paper(cost, time, extra, expected):
    params = {"cost": cost, "I(ivt+ovt)": time, "I(ovt/log(dist))": extra}
    model = hf.MNL("cost + I(ivt + ovt) + I(ovt / log(dist)) | 0").at(params)
    found = [model.wtp(name, "cost", DATA, {"dist": 350.42}, times=60) for name in ("ivt", "ovt")]
    assert_allclose([one["estimate"] for one in found], expected, atol=0.03)
    assert np.isnan(found[0]["std_error"])


def test_given_values_reach_assigned_columns(fit):
    data = (
        DATA.assign("scaled", "ovt / log(dist)")
        .add_alternative("fast", like="train")
        .assign("time", "ivt + ovt")
    )
    model = hf.MNL("cost + time + scaled | 0").at(
        dict(zip(["cost", "time", "scaled"], fit.params, strict=False))
    )
    found = model.wtp("ovt", "cost", data, {"dist": 200})["estimate"]
    assert found == pytest.approx(fit.wtp("ovt", "cost", at={"dist": 200})["estimate"])


def test_alternatives_and_categories_with_their_own_coefficients():
    model = applied(hf.MNL("cost + C(region):cost | 1 | ivt"), DATA)
    params = model.params
    cost = params["cost"] + params["C(region)[west]:cost"]
    table = model.wtp("ivt", "cost", DATA, {"region": "west"})
    assert list(table.index) == MODES
    assert_allclose(table["estimate"], [params[f"ivt[{alt}]"] / cost for alt in MODES])
    assert (
        model.wtp("ivt", "cost", DATA, {"region": "west"}, alt="car")["estimate"]
        == table.loc["car", "estimate"]
    )


def test_a_coefficient_named_like_a_column_that_it_rescales_is_the_coefficient():
    model = hf.MNL({alt: {"cost": "cost / 100", "b_time": "ivt / 60"} for alt in MODES}).at(
        {"cost": -2, "b_time": -1}
    )
    assert model.wtp("b_time", "cost", DATA)["estimate"] == pytest.approx(0.5)


def test_each_class_has_its_own():
    model = applied(hf.LatentClass(hf.MNL(SIMPLE), classes=3, shared=["ivt"]), DATA)
    expected = {f"class{s}": model.params["ivt"] / model.params[f"class{s}.cost"] for s in (1, 2, 3)}
    assert model.wtp("ivt", "cost", DATA)["estimate"].to_dict() == pytest.approx(expected)


def mixed(random, **params):
    return hf.MixedLogit(hf.MNL("cost + ivt + ovt | 0"), random).at({"ovt": -3} | params)


def test_lognormal_tastes_give_a_lognormal_ratio():
    model = mixed(
        {"cost": "-lognormal", "ivt": "-lognormal"}, cost=0.5, ivt=0.1, **{"sd[cost]": 0.3, "sd[ivt]": 0.4}
    )
    table = model.wtp("ivt", "cost", DATA)["estimate"]
    mean = np.exp(-0.4 + 0.125)
    quantiles = np.exp(norm.ppf([0.05, 0.25, 0.5, 0.75, 0.95], -0.4, 0.5))
    assert_allclose(table, [mean, mean * np.sqrt(np.expm1(0.25)), *quantiles], rtol=5e-3)
    assert model.wtp_draws("ivt", "cost", DATA, draws=4096).mean() == pytest.approx(mean, rel=2e-3)


def test_a_normal_denominator_has_no_moments():
    model = mixed({"cost": "normal"}, cost=-2, ivt=-1, **{"sd[cost]": 0.2})
    table = model.wtp("ivt", "cost", DATA)["estimate"]
    assert table[["mean", "sd"]].isna().all()
    assert table["median"] == pytest.approx(0.5, rel=1e-3)
    assert model.wtp("ovt", "ivt", DATA)["estimate"] == 3


def test_a_loaded_fit_needs_data_only_for_means(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    pd.testing.assert_series_equal(loaded.wtp("ivt", "cost"), fit.wtp("ivt", "cost"))
    at = {"dist": 200}
    pd.testing.assert_series_equal(loaded.wtp("ovt", "cost", at=at), fit.wtp("ovt", "cost", at=at))
    pd.testing.assert_series_equal(loaded.wtp("ovt", "cost", FRAME), fit.wtp("ovt", "cost"))
    with pytest.raises(hf.DataError, match="depends on 'dist'"):
        loaded.wtp("ovt", "cost")


def test_without_a_covariance_there_is_no_error():
    fit = hf.MNL(SIMPLE).fit(DATA, cov="none")
    assert fit.wtp("ivt", "cost").isna().tolist() == [False, True, True, True]
    with pytest.raises(hf.SpecificationError, match="covariance of a fit"):
        fit.wtp("ivt", "cost", errors="krinsky-robb")


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (("ivt", "cots"), {}, "Did you mean 'cost'"),
        (("ivt", 2), {}, "as a string"),
        (("ovt", "cost"), {"at": {"income": 1}}, "does not use 'income'"),
        (("ovt", "cost"), {"at": {"dist": np.nan}}, "finite number"),
        (("ivt", "cost"), {"errors": "bootstrap"}, "errors cannot be"),
        (("ivt", "cost"), {"alpha": 95}, "alpha must"),
        (("ivt", "cost"), {"times": "60"}, "finite number"),
    ],
)
def test_bad_requests_are_explained(fit, names, options, message):
    with pytest.raises(hf.HevfastError, match=message):
        fit.wtp(*names, **options)
