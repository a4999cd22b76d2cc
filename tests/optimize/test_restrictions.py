import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import UTILITY, assert_same_fit, from_long, long_frame

MODEL = hf.MNL(UTILITY)


@pytest.fixture(scope="module")
def data():
    return from_long(long_frame())


def test_any_start_reaches_the_same_top(data):
    for start in ({"cost": 30, "time": -50}, dict.fromkeys(MODEL.bind(data).names, 8.0)):
        assert_same_fit(MODEL.fit(data, start=start), MODEL.fit(data))


def test_no_iterations_evaluate_the_start(data):
    start = dict.fromkeys(MODEL.bind(data).names, 0.1)
    with pytest.warns(hf.HevfastWarning, match="iteration limit"):
        fit = MODEL.fit(data, start=start, maxiter=0)
    assert_allclose(fit.params, 0.1, rtol=1e-14)
    assert_allclose(fit.llf, MODEL.bind(data).value(start), rtol=1e-14)


def test_equal_parameters_are_one(data):
    fit, summed = MODEL.fit(data, equal=[("cost", "time")]), hf.MNL("I(cost + time) | income").fit(data)
    assert fit.df_model == summed.df_model == 7
    assert fit.params["cost"] == fit.params["time"]
    assert_allclose(fit.params[1:], summed.params, atol=1e-10)
    assert_allclose(fit.bse[1:], summed.bse, rtol=1e-6)


def test_a_fixed_parameter_is_listed_without_an_error_and_holds_its_equals(data):
    fit = MODEL.fit(data, fixed={"cost": -1}, equal=[("time", "asc[bus]"), ("cost", "time")])
    assert fit.params[:3].tolist() == [-1, -1, -1]
    assert fit.bse.isna().tolist() == [True] * 3 + [False] * 5
    assert fit.df_model == 5


def test_everything_may_be_fixed(data):
    fit = MODEL.fit(data, fixed=MODEL.fit(data).params, cov="robust")
    assert fit.converged
    assert fit.df_model == 0
    assert_allclose(fit.llf, MODEL.fit(data).llf, rtol=1e-13)


@pytest.mark.parametrize("cov", ["hessian", "robust", "bhhh"])
def test_a_parameter_on_its_bound_counts_as_fixed(data, cov):
    bounded = MODEL.fit(
        data, bounds={"cost": (-0.3, None), "time": (None, -0.9), "asc[car]": (0, 5)}, cov=cov
    )
    assert_same_fit(bounded, MODEL.fit(data, fixed={"cost": -0.3, "time": -0.9}, cov=cov))
    assert bounded.params["cost"] == -0.3
    assert bounded.status.tolist()[:4] == ["bound", "bound", "free", "free"]
    assert "at bound" in str(bounded.summary())


def test_random_boxes_meet_the_optimality_conditions(data, rng):
    likelihood = MODEL.bind(data)
    for _ in range(25):
        low = rng.uniform(-1, 0.5, 8)
        high = low + rng.uniform(0.05, 1.5, 8)
        fit = MODEL.fit(data, bounds=dict(zip(likelihood.names, zip(low, high, strict=True), strict=True)))
        x, slope = fit.params.to_numpy(), likelihood.gradient(fit.params)
        assert fit.converged
        assert_allclose(np.clip(x + slope, low, high), x, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"cots": 1}}, "fixed names 'cots'.*Did you mean 'cost'"),
        ({"start": {"cost": np.nan}}, "finite number"),
        ({"start": [1, 2]}, "must map parameter names"),
        ({"bounds": {"cost": (1, 0)}}, "no valid value for 'cost'"),
        ({"bounds": {"cost": 1}}, r"\(low, high\)"),
        ({"bounds": {"cost": (0, 1)}, "fixed": {"cost": 2}}, "outside its bounds"),
        ({"equal": ["cost", "time"]}, "groups of two or more"),
        ({"equal": [("cost", "time")], "fixed": {"cost": 1, "time": 2}}, "different values"),
        ({"cov": "sandwich"}, "no covariance 'sandwich'"),
        ({"cov": "cluster"}, "cluster="),
        ({"method": "simplex"}, "no method 'simplex'"),
        ({"threads": 0}, "threads must be"),
        ({"maxiter": -1}, "maxiter must be"),
        ({"seed": None}, "seed must be"),
        ({"fixed": {"cost": 1e306}}, "not finite at the starting values"),
    ],
)
def test_bad_options_name_their_cause(data, options, message):
    with pytest.raises(hf.SpecificationError, match=message):
        MODEL.fit(data, **options)
