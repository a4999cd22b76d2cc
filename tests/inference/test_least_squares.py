import numpy as np
import pytest
from scipy import optimize

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import TRUTH, UTILITY, copied, grouped, in_parts, one_by_one, ragged

MODEL = hf.MNL(UTILITY, base="car")


@pytest.mark.parametrize("cluster", [None, "person"])
def test_estimates_and_errors_match_a_direct_computation(cluster):
    frame = ragged(400)
    data = long_data(frame, weights="weight", cluster=cluster)
    fit = hf.least_squares(MODEL, data)
    names, x, steps = fit.params.index, fit.params.to_numpy(), np.diag(1e-4 * fit.bse)
    chosen = frame.pivot(index="case", columns="alt", values="choice").fillna(0).to_numpy()
    cases = frame.groupby("case").first()

    def residuals(x):
        predicted = MODEL.at(dict(zip(names, x, strict=True))).predict(data).to_numpy()
        return (chosen - predicted) * np.sqrt(cases.weight.to_numpy())[:, None]

    def scores(x):
        slopes = [(residuals(x + h) ** 2 - residuals(x - h) ** 2).sum(axis=1) / (2 * h.sum()) for h in steps]
        return np.array(slopes)

    direct = optimize.least_squares(lambda x: residuals(x).ravel(), x * 1.1, x_scale=fit.bse, ftol=1e-14)
    np.testing.assert_allclose(x / fit.bse, direct.x / fit.bse, atol=1e-4)
    assert fit.fit_measures()["sum_of_squares"] == pytest.approx(2 * direct.cost)
    hessian = np.array([(scores(x + h) - scores(x - h)).sum(axis=1) / (2 * h.sum()) for h in 10 * steps])
    effects = np.linalg.solve(hessian, scores(x))
    effects = effects @ np.eye(101)[cases.person] if cluster else effects
    np.testing.assert_allclose(fit.cov_params(), effects @ effects.T, rtol=2e-3)
    assert fit.llf == pytest.approx(MODEL.bind(data).value(x))


def test_repeats_counts_and_parts_equal_copies():
    frame, counts = ragged(), grouped()
    data = long_data(frame, frequency="repeats")
    for short, long in (
        (data, copied(frame)),
        (in_parts(data), copied(frame)),
        (long_data(counts, outcome="counts"), one_by_one(counts)),
    ):
        first, second = hf.least_squares(MODEL, short), hf.least_squares(MODEL, long_data(long))
        np.testing.assert_allclose(first.params, second.params, rtol=1e-6)
        np.testing.assert_allclose(first.bse, second.bse, rtol=1e-5)


def test_it_recovers_the_truth_and_resists_an_outlier():
    frame = grouped(300, 100)
    fit = hf.least_squares(MODEL, long_data(frame, outcome="counts"))
    assert (np.abs(fit.params - list(TRUTH.values())) < 3.5 * fit.bse).all()
    frame.loc[frame.choice.idxmax(), "cost"] *= 100
    spoilt = long_data(frame, outcome="counts")
    error = [
        abs(f.params["cost"] - TRUTH["cost"]) for f in (hf.least_squares(MODEL, spoilt), MODEL.fit(spoilt))
    ]
    assert error[0] < error[1] / 5


def test_restrictions():
    options = {"fixed": {"cost": -0.03}, "equal": [("ivt", "ovt")], "bounds": {"income[air]": (0.1, None)}}
    fit = hf.least_squares(MODEL, long_data(ragged()), **options)
    assert (fit.params["cost"], fit.params["ivt"], fit.params["income[air]"]) == (
        -0.03,
        fit.params["ovt"],
        0.1,
    )
    assert fit.converged


def test_it_does_not_pass_for_maximum_likelihood():
    data = long_data(ragged())
    fit = hf.least_squares(MODEL, data)
    assert "non-linear least squares" in str(fit.summary())
    with pytest.raises(hf.SpecificationError, match="only its own covariance"):
        fit.cov_params("hessian")
    for test in (hf.lr_test, hf.nonnested_test):
        with pytest.raises(hf.SpecificationError, match="needs maximum likelihood"):
            test(hf.MNL("cost").fit(data), fit)
    assert hf.wald_test(fit, "cost").statistic == pytest.approx(fit.tvalues["cost"] ** 2)
