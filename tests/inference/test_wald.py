import numpy as np
import pytest
from scipy import stats

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import UTILITY, ragged


@pytest.fixture(scope="module")
def fit():
    model = hf.HEV("cost + ivt + ovt + I(ovt / log(dist)) + cost:income | income", base="car")
    return model.fit(long_data(hf.datasets.corridor(1500)))


@pytest.mark.parametrize("name", ["cost", "income[air]", "I(ovt/log(dist))", "cost:income", "theta[train]"])
def test_a_name_alone_is_the_summarys_test(fit, name):
    for spelling in (name, name.replace("/", " / "), f"`{name}`"):
        test = hf.wald_test(fit, spelling)
        assert (test.statistic, test.pvalue) == pytest.approx((fit.tvalues[name] ** 2, fit.pvalues[name]))


@pytest.mark.parametrize("cov", [None, "robust"])
def test_joint_restrictions(fit, cov):
    names = ["theta[air]", "theta[train]"]
    gap = fit.params[names] - 1
    expected = gap @ np.linalg.solve(fit.cov_params(cov).loc[names, names], gap)
    for hypotheses in (names, dict.fromkeys(names, 1), "theta[air] = theta[train] == 1"):
        test = hf.wald_test(fit, hypotheses, cov=cov)
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
        assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 2))


def test_a_ratio_takes_the_delta_method(fit):
    ivt, cost = fit.params[["ivt", "cost"]]
    slope = np.array([60 / cost, -60 * ivt / cost**2])
    variance = slope @ fit.cov_params().loc[["ivt", "cost"], ["ivt", "cost"]] @ slope
    test = hf.wald_test(fit, "6e1 * ivt / cost = sqrt(225)")
    assert test.statistic == pytest.approx((60 * ivt / cost - 15) ** 2 / variance)


@pytest.mark.parametrize(
    ("hypotheses", "message"),
    [
        ("cots = 0", "Did you mean 'cost'"),
        ("income[bus] = 0", r"'income\[bus\]', which is not a parameter"),
        ({"cots": 0}, "Did you mean 'cost'"),
        ("cost < 0", "equalities only"),
        ("cost = ", "Cannot read"),
        ("cost = 0, ivt = 0", "in a list"),
        ("log(cost)", "not finite"),
        ("1 = 1", "cannot be tested"),
        (["cost", "ivt", "cost = ivt"], "not independent"),
        ([], "takes an equation"),
        (3, "takes an equation"),
    ],
)
def test_bad_hypotheses(fit, hypotheses, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.wald_test(fit, hypotheses)


def test_what_the_fit_held_cannot_be_tested():
    data, model = long_data(ragged()), hf.MNL(UTILITY)
    fit = model.fit(data, fixed={"cost": -0.03}, equal=[("ivt", "ovt")])
    for hypothesis in ("cost", "ivt = ovt"):
        with pytest.raises(hf.SpecificationError, match="cannot be tested"):
            hf.wald_test(fit, hypothesis)
    with pytest.raises(hf.SpecificationError, match="needs a covariance"):
        hf.wald_test(model.fit(data, cov="none"), "cost")


def test_weights_and_boundaries_are_flagged():
    fit = hf.MNL(UTILITY).fit(long_data(ragged(), weights="weight"), bounds={"cost": (None, 0)})
    assert hf.wald_test(fit, "ivt").warnings == []
    with pytest.warns(hf.HevfastWarning, match="sampling weights"):
        hf.wald_test(fit, "ivt", cov="hessian")
    with pytest.warns(hf.HevfastWarning, match="'cost' on a boundary"):
        hf.wald_test(fit, "cost")
