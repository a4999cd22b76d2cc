import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hevfast as hf
from support import hev_twin as twin
from support.differences import jacobian
from support.public_data import data_file

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "heteroscedastic_extreme_value.py"
CORRIDOR = "freq + cost + ivt + ovt | large_city + income"
THETA = np.array([1, 1.6, 0.6, 1.2])
TRUTH = {"x": 1.0, "z": -0.6, "asc[b]": 0.3, "asc[c]": -0.2, "asc[d]": 0.1}
TRUTH |= {"theta[b]": 1.6, "theta[c]": 0.6, "theta[d]": 1.2}


def simulated(rng, n, share_available=1.0, group_scale=1.0):
    """Choices at TRUTH, from Gumbel draws of our own."""
    x, z = rng.normal(0, 1.5, (2, n, 4))
    group = rng.integers(2, size=(n, 1))
    available = rng.random((n, 4)) < share_available
    available[np.arange(n), rng.integers(4, size=n)] = True
    V = (x - 0.6 * z + [0, 0.3, -0.2, 0.1]) * np.where(group, group_scale, 1)
    chosen = np.where(available, V + rng.gumbel(0, THETA, (n, 4)), -np.inf).argmax(axis=1)
    columns = {"case": np.arange(n)[:, None], "alt": list("abcd"), "choice": chosen[:, None] == np.arange(4)}
    columns |= {"x": x, "z": z, "group": group, "V": V}
    return pd.DataFrame(
        {name: np.broadcast_to(values, (n, 4))[available] for name, values in columns.items()}
    )


def long(frame, **roles):
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", **roles)


@pytest.mark.parametrize(("share_available", "group_scale"), [(1, 1), (0.6, 1), (0.8, 1.7)])
def test_recovers_simulated_parameters(rng, share_available, group_scale):
    data = long(simulated(rng, 30_000, share_available, group_scale))
    grouped = group_scale != 1
    fit = hf.HEV("x + z", scale=hf.GroupScale("group") if grouped else None).fit(data)
    truth = pd.Series(TRUTH | ({"scale[1]": group_scale} if grouped else {}))
    assert fit.converged
    assert set(fit.params.index) == set(truth.index)
    assert ((fit.params - truth) / fit.bse).abs().max() < 3.5
    assert fit.bse.max() < 0.07


def test_likelihood_and_predictions_agree_with_the_twin(rng):
    frame = simulated(rng, 40, 0.6)
    data, model = long(frame), hf.HEV("x + z")
    V = frame.pivot(index="case", columns="alt", values="V").to_numpy()
    expected = twin.log_probabilities(V, THETA, ~np.isnan(V))
    assert_allclose(model.at(TRUTH).predict(data), np.exp(expected), atol=1e-9)
    assert_allclose(model.at(TRUTH).logsums(data), twin.logsums(V, THETA, ~np.isnan(V)), atol=5e-9)
    likelihood = model.bind(data)
    chosen = frame[frame.choice].alt.map("abcd".index)
    found = likelihood.contributions([TRUTH[name] for name in likelihood.names])
    assert_allclose(found, expected[np.arange(40), chosen], atol=1e-9)


def test_unit_scales_give_the_logit(rng):
    data = long(simulated(rng, 1500, 0.7))
    logit = hf.MNL("x + z").fit(data)
    fit = hf.HEV("x + z").fit(data, fixed={f"theta[{label}]": 1 for label in "bcd"})
    assert fit.llf == pytest.approx(logit.llf, abs=1e-7)
    assert_allclose(fit.params[logit.params.index], logit.params, atol=1e-8)
    assert_allclose(fit.bse[logit.params.index], logit.bse, rtol=1e-7)
    assert_allclose(fit.predict(), logit.predict(), atol=1e-8)
    assert_allclose(fit.logsums(), logit.logsums(), atol=1e-7)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("rule", [None, hf.Laguerre(30)])
@pytest.mark.parametrize("scale", [None, hf.GroupScale("group")])
def test_derivatives_agree_with_finite_differences(rng, rule, scale):
    frame = simulated(rng, 70, 0.7).assign(weight=lambda f: 0.5 + f.case % 3)
    likelihood = hf.HEV("x + z", rule, base="c", scale=scale).bind(long(frame, weights="weight"))
    x = rng.uniform(0.7, 1.3, len(likelihood.names))
    assert_allclose(likelihood.gradient(x), jacobian(likelihood.value, x), rtol=1e-6, atol=1e-6)
    assert_allclose(likelihood.hessian(x), jacobian(likelihood.gradient, x), rtol=1e-6, atol=1e-6)
    assert_allclose(likelihood.scores(x), jacobian(likelihood.contributions, x), atol=1e-6)


def test_a_large_choice_set_has_the_right_hessian(rng):
    frame = pd.DataFrame({"case": np.repeat(np.arange(30), 16), "alt": np.tile(np.arange(16), 30)})
    frame = frame.assign(x=rng.normal(size=480), choice=frame.alt == frame.case % 16)
    likelihood = hf.HEV("x | 0").bind(long(frame))
    x = rng.uniform(0.7, 1.3, 16)
    assert_allclose(likelihood.hessian(x), jacobian(likelihood.gradient, x), atol=1e-6)


def test_the_base_only_sets_the_units(rng):
    data = long(simulated(rng, 3000))
    first, other = hf.HEV("x + z").fit(data), hf.HEV("x + z", base="c").fit(data)
    unit = first.params["theta[c]"]
    assert other.llf == pytest.approx(first.llf, abs=1e-6)
    assert_allclose(other.params[["x", "theta[b]"]], first.params[["x", "theta[b]"]] / unit, rtol=1e-6)
    assert other.params["theta[a]"] == pytest.approx(1 / unit, rel=1e-6)


@pytest.mark.parametrize("base", [None, "c"])
def test_a_mapping_equals_its_formula(rng, base):
    data = long(simulated(rng, 1000))
    utility = {label: {"x": "x", "z": "z"} for label in "abcd"}
    mapped, formula = hf.HEV(utility, base=base).fit(data), hf.HEV("x + z | 0", base=base).fit(data)
    assert f"theta[{base or 'a'}]" not in mapped.params
    assert_allclose(mapped.params[formula.params.index], formula.params, rtol=1e-8)


def test_threads_change_no_bit(rng):
    data = long(simulated(rng, 9000, 0.8))
    one, three = (hf.HEV("x + z").fit(data, threads=n) for n in (1, 3))
    assert_array_equal(one.params, three.params)
    assert_array_equal(one.bse, three.bse)


def test_a_laguerre_rule_warns_only_when_it_is_off(rng):
    frame = simulated(rng, 1000)
    with pytest.warns(hf.HevfastWarning, match=r"Laguerre\(order=10\) is visibly off"):
        fit = hf.HEV("x + z", hf.Laguerre(10)).fit(long(frame))
    assert fit.converged
    assert f"{hf.HEV('x + z').bind(long(frame)).value(fit.params.to_numpy()):.3f}" in fit.warnings[0]
    # With equal scales and no unlikely choice, the integrand is nearly a polynomial.
    frame["x"] = rng.normal(size=len(frame))
    equal = {f"theta[{label}]": 1 for label in "bcd"}
    assert not hf.HEV("x", hf.Laguerre(60)).fit(long(frame), fixed=equal).warnings


@pytest.mark.parametrize("rule", [None, hf.Laguerre(40)])
@pytest.mark.parametrize("utility", ["0 | 1", "0 | group"])
def test_scales_need_utilities_that_vary(rng, utility, rule):
    with pytest.raises(hf.SpecificationError, match=r"'theta\[b\]'.*cannot be estimated.*vary too little"):
        hf.HEV(utility, rule).fit(long(simulated(rng, 900)))


def test_a_scale_needs_a_rival(rng):
    alone = pd.DataFrame({"case": [-1], "alt": "e", "choice": True, "x": 0.0, "z": 0.0})
    data = long(pd.concat([simulated(rng, 900), alone]))
    with pytest.raises(
        hf.SpecificationError, match=r"'theta\[e\]' cannot be estimated.*never available beside"
    ):
        hf.HEV("x + z | 0").fit(data)
    assert hf.HEV("x + z | 0").fit(data, fixed={"theta[e]": 1}).converged
    with pytest.raises(hf.SpecificationError, match="never meet the base"):
        hf.HEV("x + z | 0", base="e").fit(data)


def test_an_alternative_that_appears_late_is_identified(rng):
    frame = simulated(rng, 4000)
    early = frame.case < 2000
    lost = frame.case[early & frame.choice & (frame.alt == "d")]
    assert hf.HEV("x + z").fit(long(frame[~frame.case.isin(lost) & ~(early & (frame.alt == "d"))])).converged


def test_bad_options_are_refused(rng):
    data = long(simulated(rng, 200))
    with pytest.raises(hf.SpecificationError, match=r"Laguerre\(order\)"):
        hf.HEV("x", 40)
    with pytest.raises(hf.SpecificationError, match=r"factor of 10,000.*theta\[b\] = 100000"):
        hf.HEV("x").fit(data, fixed={"theta[b]": 1e5})
    with pytest.raises(hf.SpecificationError, match="positive"):
        hf.HEV("x").fit(data, start={"theta[b]": 0})
    with pytest.raises(hf.SpecificationError, match=r"theta\[b\] = 100000"):
        hf.HEV("x + z").at(TRUTH | {"theta[b]": 1e5}).predict(data)


def test_the_model_survives_a_pickle():
    model = hf.HEV("x", hf.Laguerre(np.int64(40)), base="a")
    assert (
        repr(pickle.loads(pickle.dumps(model))) == "HEV(utility='x', base='a', quadrature=Laguerre(order=40))"
    )


@pytest.mark.parametrize(
    ("base", "message"), [("car", "the base, 'car'"), ("air", r"'theta\[car\]' ran away")]
)
def test_a_runaway_scale_is_named(base, message):
    data = hf.ChoiceData.from_long(
        data_file("TravelMode.csv"), case="individual", alt="mode", choice="choice"
    )
    shared = {"wait": "wait", "gcost": "gcost"}
    utility = {"car": shared} | {mode: shared | {f"asc_{mode}": 1} for mode in ("air", "train", "bus")}
    utility["air"]["income"] = "income"
    with pytest.warns(hf.HevfastWarning) as caught:
        fit = hf.HEV(utility, base=base).fit(data)
    assert not fit.converged
    assert len(fit.history) < 80
    assert "ran away" in fit.warnings[0]
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()


def test_the_papers_travellers():
    data = runpy.run_path(str(EXAMPLE))["read_travellers"](data_file("ModeCanada.csv"))
    fit = hf.HEV(CORRIDOR, base="car").fit(data)
    assert fit.converged
    assert fit.nobs == 2769
    assert fit.llf == pytest.approx(-1821.316079, abs=1e-6)
    assert_allclose(fit.params[["theta[train]", "theta[air]"]], [1.3642, 0.6963], atol=5e-5)
