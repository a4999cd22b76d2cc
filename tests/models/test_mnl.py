import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import hevfast as hf
from support.samples import MODES, TRUTH, UTILITY, from_long, long_frame

MODEL = hf.MNL(UTILITY)


def test_recovers_the_parameters_of_simulated_choices():
    data = hf.ChoiceData.from_long(long_frame(30_000), case="case", alt="alt")
    fit = MODEL.fit(MODEL.simulate(data, TRUTH, seed=3))
    assert (abs(fit.params - pd.Series(TRUTH)) < 4 * fit.bse).all()


def test_simulation_draws_each_copy_of_a_case_afresh():
    data = from_long(long_frame(300).assign(copies=lambda f: 200 * f.copies), frequency="copies")
    fit = MODEL.fit(MODEL.simulate(data, TRUTH))
    assert fit.nobs == MODEL.fit(data).nobs
    assert (abs(fit.params - pd.Series(TRUTH)) < 4 * fit.bse).all()


def test_a_seed_fixes_the_simulation():
    data = from_long(long_frame())
    one, again, other = (MODEL.simulate(data, TRUTH, seed).to_frame() for seed in (1, 1, 2))
    assert one.equals(again)
    assert not one.equals(other)


def test_a_binary_choice_has_the_closed_form():
    frame = pd.DataFrame({"bought": ["yes"] * 30 + ["no"] * 70})
    fit = hf.MNL("1").fit(hf.ChoiceData.from_wide(frame, choice="bought", alternatives=["no", "yes"]))
    estimate, error = np.log(30 / 70), np.sqrt(1 / 30 + 1 / 70)
    assert_allclose([fit.params["asc[yes]"], fit.bse["asc[yes]"]], [estimate, error], rtol=1e-7)
    assert_allclose(fit.pvalues, 2 * norm.cdf(estimate / error), rtol=1e-5)
    assert_allclose(fit.conf_int(0.1).to_numpy()[0], norm.interval(0.9, estimate, error), rtol=1e-7)
    assert_allclose(fit.llf, 30 * np.log(0.3) + 70 * np.log(0.7), rtol=1e-13)
    assert_allclose([fit.aic, fit.bic], [-2 * fit.llf + 2, -2 * fit.llf + np.log(100)])


def test_predictions_are_labelled_and_zero_where_unavailable():
    frame = long_frame().assign(case=lambda f: "t" + f.case.astype(str)).sample(frac=1, random_state=0)
    found = MODEL.fit(from_long(frame)).predict()
    assert found.columns.tolist() == MODES
    assert found.index.tolist() == frame.case.unique().tolist()
    assert ((found > 0) == (pd.crosstab(frame.case, frame.alt).loc[found.index] > 0)).all(axis=None)
    assert_allclose(found.sum(axis=1), 1, rtol=1e-14)


def test_shares_by_group_are_weighted_means():
    frame = long_frame()
    fit = MODEL.fit(from_long(frame, weights="weight"))
    cases = frame.groupby("case").first()
    totals = fit.predict().mul(cases.weight, axis=0).groupby([cases.region, cases.income > 0]).sum()
    assert_allclose(
        fit.shares(by=["region", "income > 0"]), totals.div(totals.sum(axis=1), axis=0), rtol=1e-12
    )


def test_prediction_without_an_alternative_keeps_the_fitted_names():
    frame = long_frame(ragged=False)
    fit = MODEL.fit(from_long(frame))
    rest = fit.predict().assign(air=0.0)
    for data in (
        frame[frame.alt != "air"],
        hf.ChoiceData.from_long(frame[frame.alt != "air"], case="case", alt="alt"),
    ):
        assert_allclose(fit.predict(data), rest.div(rest.sum(axis=1), axis=0), rtol=1e-12)


@pytest.mark.parametrize(
    ("params", "message"),
    [({"cost": 1}, "no value for 'time'"), (TRUTH | {"asc[air]": 1}, r"'asc\[air\]'.*not a")],
)
def test_given_coefficients_must_match_the_model(params, message):
    with pytest.raises(hf.SpecificationError, match=message):
        MODEL.at(params).predict(from_long(long_frame(20)))


def test_a_frame_is_not_choice_data():
    with pytest.raises(hf.DataError, match="from_long"):
        MODEL.fit(long_frame(20))
    with pytest.raises(hf.DataError, match="no choices"):
        MODEL.fit(hf.ChoiceData.from_long(long_frame(20), case="case", alt="alt"))


def test_an_applied_model_can_be_built_with_its_data():
    data = hf.ChoiceData.from_long(hf.datasets.corridor(20), case="case", alt="alt")
    model, params = hf.MNL("cost | 0"), {"cost": -0.03}
    assert hf.AppliedModel(model, params, data=data).predict().equals(model.at(params).predict(data))
