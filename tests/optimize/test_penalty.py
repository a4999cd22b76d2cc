"""The ridge of `fit(penalty=)`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.mixed_twin import long_data, random_panel

MODEL = hf.MNL("a + b | 0")
PANEL = random_panel(np.random.default_rng(0), 60, 4)
DATA = MODEL.simulate(PANEL.data(), {"a": 1, "b": -0.5})
FRAME = DATA.to_frame()


def test_the_estimates_maximise_the_penalised_likelihood():
    fit, likelihood = MODEL.fit(DATA, penalty=20), MODEL.bind(DATA)
    ridge = 20 * np.array([PANEL.x[name].var(axis=1).mean() for name in "ab"])
    assert_allclose(likelihood.gradient(fit.params), ridge * fit.params, rtol=1e-7)
    assert fit.llf == pytest.approx(likelihood.value(fit.params), abs=1e-7)
    assert_allclose(
        fit.cov_params(), np.linalg.inv(np.diag(ridge) - likelihood.hessian(fit.params)), rtol=1e-5
    )
    assert "ridge penalty of 20" in str(fit.summary())


def test_units_of_columns_and_weights_play_no_part():
    fit = MODEL.fit(DATA, penalty=20)
    rescaled = MODEL.fit(long_data(FRAME.assign(a=FRAME.a * 1000, w=7.0), weights="w"), penalty=20)
    assert_allclose(rescaled.params * [1000, 1], fit.params, rtol=1e-7)


def test_no_penalty_is_the_plain_fit():
    fit = MODEL.fit(DATA, penalty=0)
    assert fit.params.equals(MODEL.fit(DATA).params)
    assert "penalty" not in str(fit.summary())


def test_a_separating_term_gets_a_finite_estimate():
    data = long_data(FRAME.assign(sure=FRAME.choice * (FRAME.case < 10)))
    fit = hf.MNL("a + b + sure | 0").fit(data, penalty=1)
    assert (fit.converged, fit.warnings) == (True, [])


def test_no_class_is_singled_out_as_the_base():
    model = hf.LatentClass(MODEL, 3, "weight")
    truth = {"class1.a": 2, "class1.b": 0, "class2.a": -2, "class2.b": 0, "class3.a": 0, "class3.b": 2}
    truth |= {f"class{c}.membership.{name}": 0.5 * c for c in (1, 2) for name in ("const", "weight")}
    data = model.simulate(random_panel(np.random.default_rng(0), 300, 6).data(), truth)
    fit = model.fit(data, penalty=5)
    # A loose bound on the last class makes it keep its number, whatever its size.
    start = {f"class{4 - c}.{name}": fit.params[f"class{c}.{name}"] for c in (1, 2, 3) for name in "ab"}
    other = model.fit(data, start=start, bounds={"class3.a": (-99, 99)}, penalty=5)
    assert other.llf == pytest.approx(fit.llf, abs=1e-5)
    assert_allclose(other.params["class3.a"], fit.params["class1.a"], atol=1e-5)


def test_a_saved_fit_keeps_its_penalty_and_tests_warn_of_it(tmp_path):
    MODEL.fit(DATA, penalty=20).save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert "ridge penalty of 20" in str(loaded.summary())
    for test in hf.lr_test, hf.nonnested_test:
        with pytest.warns(hf.HevfastWarning, match="has a penalty"):
            test(hf.MNL("a | 0").fit(DATA), loaded)


def test_a_checkpoint_serves_any_penalty(tmp_path):
    MODEL.fit(DATA, penalty=20, checkpoint=tmp_path / "c")
    assert_allclose(MODEL.fit(DATA, checkpoint=tmp_path / "c").params, MODEL.fit(DATA).params, rtol=1e-9)


@pytest.mark.parametrize("penalty", [-1, True, "much", np.nan, np.inf])
def test_a_bad_penalty_is_refused(penalty):
    with pytest.raises(hf.SpecificationError, match="penalty"):
        MODEL.fit(DATA, penalty=penalty)
