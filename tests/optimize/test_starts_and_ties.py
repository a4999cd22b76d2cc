"""A start is honoured or the fit says why not, and `equal` confines no parameter in silence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import from_long, long_frame

FRAME = long_frame(600)
DATA = from_long(FRAME, panel="person")
LOGIT = hf.MNL("cost + time")
NESTED = hf.NestedLogit("cost + time", {"public": ["bus", "train"]})
THREE_NESTS = hf.CrossNestedLogit("cost", {"a": ["bus", "train"], "b": ["bus", "car"], "c": ["bus", "air"]})
CLASSES = hf.LatentClass(hf.MNL("cost + time | 0"), 2, starts=3)
MIXED = hf.MixedLogit(LOGIT, {"cost": "normal"}, 16)

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")


def on_start(fit):
    return [warning for warning in fit.warnings if "could not follow start=" in warning]


@pytest.mark.parametrize(
    ("model", "options", "said"),
    [
        (
            hf.HEV("cost"),
            {"start": {"theta[bus]": 500}},
            "'theta[bus]' at 100, not 500: a search stops there",
        ),
        (NESTED, {"start": {"lambda[public]": 1e-5}}, "'lambda[public]' at 0.001, not 1e-05"),
        (LOGIT, {"start": {"cost": 2}, "bounds": {"cost": (None, 0)}}, "'cost' at 0, not 2: its bounds"),
        (LOGIT, {"start": {"cost": 1, "time": 2}, "equal": [("cost", "time")]}, "'time' at 1, not 2: equal="),
        (
            LOGIT,
            {"start": {"cost": 1}, "fixed": {"time": 2}, "equal": [("cost", "time")]},
            "'cost' at 2, not 1",
        ),
        (
            THREE_NESTS,
            {"start": {"alpha[bus,a]": 0.8, "alpha[bus,b]": 0.8}},
            "at 0.5, not 0.8: an alternative's",
        ),
        (CLASSES, {"start": {"class1.cost": 3}, "bounds": {"class1.cost": (-2, 0)}}, "at 0, not 3"),
        (MIXED, {"start": {"sd[cost]": 3}, "bounds": {"sd[cost]": (0, 1)}}, "'sd[cost]' at 1, not 3"),
    ],
)
def test_a_start_that_is_moved_is_reported(model, options, said):
    with pytest.warns(hf.HevfastWarning, match="could not follow start="):
        fit = model.fit(DATA, maxiter=0, **options)
    (warning,) = on_start(fit)
    assert said in warning


def test_a_moved_start_does_not_spoil_the_fit():
    fit = LOGIT.fit(DATA, start={"cost": 2}, bounds={"cost": (None, 0)})
    assert fit.converged
    assert_allclose(fit.params, LOGIT.fit(DATA).params, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "start", "options"),
    [
        (hf.HEV("cost"), {"theta[bus]": 500}, {"bounds": {"theta[bus]": (0.1, 1000)}}),
        (THREE_NESTS, {"alpha[bus,a]": 0.9}, {}),
        (LOGIT, {"time": 2}, {"equal": [("cost", "time")]}),
        (CLASSES, {"class1.cost": 3}, {}),
        (MIXED, {"sd[cost]": 3, "time": 1}, {}),
        (MIXED, {"cost": -2, "sd[cost]": -2}, {"equal": [("cost", "sd[cost]")]}),
    ],
)
def test_a_start_is_honoured(model, start, options):
    fit = model.fit(DATA, start=start, maxiter=0, **options)
    assert not on_start(fit)
    assert_allclose(fit.params[list(start)], list(start.values()))


def test_fixed_overrides_a_whole_fit_as_a_start_in_silence():
    assert not LOGIT.fit(DATA, start=LOGIT.fit(DATA).params, fixed={"time": 0}).warnings


@pytest.mark.parametrize("law", ["triangular", "uniform", "normal"])
def test_a_tied_spread_follows_its_mean_below_zero(law, tmp_path):
    """Negating the column negates the coefficient, draw by draw."""
    model, tie = hf.MixedLogit(LOGIT, {"cost": law}, 32), [("cost", "sd[cost]")]
    fit = model.fit(DATA, equal=tie)
    mirror = model.fit(from_long(FRAME.assign(cost=-FRAME.cost), panel="person"), equal=tie)
    assert fit.converged
    assert not fit.warnings
    assert fit.params["cost"] == fit.params["sd[cost]"] < -0.5
    assert_allclose(fit.llf, mirror.llf, rtol=1e-10)
    assert_allclose(fit.params["cost"], -mirror.params["cost"], rtol=1e-6)
    assert_allclose(fit.bse, mirror.bse, rtol=1e-5)
    ours, theirs = (f.distributions().loc["cost"] for f in (fit, mirror))
    assert_allclose([ours["sd"], ours["sd_error"]], [theirs["sd"], theirs["sd_error"]], rtol=1e-5)
    assert_allclose(ours["share_positive"], 1 - theirs["share_positive"], atol=1e-9)
    fit.save(tmp_path / "fit.json")
    for same in hf.load(tmp_path / "fit.json"), model.at(fit.params):
        assert_allclose(same.predict(DATA), fit.predict())
    assert_allclose(model.fit(DATA, equal=tie, start=fit.params).llf, fit.llf)
    assert_allclose(model.fit(DATA, equal=tie, fixed={"cost": fit.params["cost"]}).llf, fit.llf)


def test_a_spread_on_its_own_stays_positive():
    with pytest.raises(hf.SpecificationError, match="between 0 and inf"):
        MIXED.fit(DATA, start={"sd[cost]": -1})
    model = hf.MixedLogit(LOGIT, {"cost": "normal", "time": "normal"}, 16)
    assert model.fit(DATA, equal=[("sd[cost]", "sd[time]")]).params["sd[cost]"] >= 0


def test_a_bound_that_a_tie_imposes_is_reported():
    model = hf.CrossNestedLogit("cost + time", {"a": ["bus", "train"], "b": ["bus", "car"]})
    options = {"equal": [("cost", "alpha[bus,a]")], "fixed": {"lambda[a]": 0.8, "lambda[b]": 0.8}}
    fit = model.fit(DATA, **options)
    assert fit.params["cost"] == 0
    assert any("'cost' rests at 0 only because equal= ties it to 'alpha[bus,a]'" in w for w in fit.warnings)
    assert not any("rests at" in w for w in model.fit(DATA, bounds={"cost": (0, 1)}, **options).warnings)


def test_a_coefficient_tied_to_a_scale_is_told_that_it_cannot_be_negative():
    model = hf.MNL("cost + time", scale=hf.GroupScale("region"))
    fit = model.fit(from_long(FRAME.assign(cost=FRAME.cost * 20)), equal=[("cost", "scale[west]")])
    assert not fit.converged
    assert "equal= that keeps 'cost' from being negative" in fit.warnings[0]


def test_tied_scales_keep_within_both_guards():
    model = hf.HEV("cost + time", scale=hf.GroupScale("region"))
    fit = model.fit(DATA, equal=[("scale[west]", "theta[bus]")], start={"scale[west]": 5000}, maxiter=0)
    assert np.isclose(fit.params["theta[bus]"], 100)
