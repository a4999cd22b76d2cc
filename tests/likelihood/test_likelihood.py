import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import hevfast as hf
from support import logit_twin
from support.samples import MODES, TRUTH, UTILITY, assert_derivatives, from_long, long_frame


def twin_log_probabilities(frame, params):
    utility = params["cost"] * frame.cost + params["time"] * frame.time
    utility += frame.alt.map(lambda mode: params.get(f"asc[{mode}]", 0))
    utility += frame.alt.map(lambda mode: params.get(f"income[{mode}]", 0)) * frame.income
    V = frame.assign(V=utility).pivot(index="case", columns="alt", values="V")[MODES].to_numpy()
    return logit_twin.mnl_log_probabilities(V, ~np.isnan(V))


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("size", [1, 3e3])
def test_contributions_and_predictions_agree_with_the_twin(size):
    frame = long_frame(101)
    params = {name: value * size for name, value in TRUTH.items()}
    data = from_long(frame, weights="weight", frequency="copies")
    logs = twin_log_probabilities(frame, params)
    chosen = frame[frame.choice == 1]
    expected = logs[np.arange(101), chosen.alt.map(MODES.index)] * chosen.weight * chosen.copies
    assert_allclose(hf.MNL(UTILITY).bind(data).contributions(params), expected, rtol=1e-11, atol=1e-13)
    assert_allclose(hf.MNL(UTILITY).at(params).predict(data), np.exp(logs), atol=1e-11)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("scale", [None, hf.GroupScale("region")])
@pytest.mark.parametrize("utility", [UTILITY, "cost:C(region) + offset(time) | income + I(income**2) | time"])
def test_derivatives_agree_with_finite_differences(rng, utility, scale):
    likelihood = hf.MNL(utility, scale=scale).bind(
        from_long(long_frame(83), weights="weight", frequency="copies")
    )
    assert_derivatives(likelihood, likelihood.start + rng.uniform(-0.4, 0.4, len(likelihood.names)))


def test_derivatives_with_grouped_counts_and_many_parameters(rng):
    frame = long_frame(40).assign(choice=lambda f: f.choice + rng.integers(0, 3, len(f)))
    likelihood = hf.MNL("1 | region * income | cost * time").bind(from_long(frame, outcome="counts"))
    assert len(likelihood.names) == 30
    assert_derivatives(likelihood, rng.uniform(-0.3, 0.3, 30))


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("width", range(2, 12))
def test_derivatives_for_each_number_of_alternatives_with_terms_in_any_order(rng, width):
    cases = np.arange(21).repeat(width)
    frame = pd.DataFrame(rng.normal(size=(len(cases), 3)), columns=["x", "y", "z"])
    frame = frame.assign(case=cases, alt=np.tile(range(width), 21), choice=rng.integers(1, 3, len(cases)))
    utility = {j: {f"asc{j % 3}": j, "x": "x", f"some{j % 2}": "z", "y": "y"} for j in range(width)}
    utility[1] |= {f"power{k}": f"sin({k} * z)" for k in range(1, 9)}
    model = hf.MNL(utility, scale=hf.GroupScale("wave"))
    likelihood = model.bind(from_long(frame.assign(wave=cases % 2)))
    x = likelihood.start + rng.uniform(-0.3, 0.3, len(likelihood.names))
    assert_derivatives(likelihood, x)
    log_p = np.log(
        model.at(dict(zip(likelihood.names, x, strict=True))).predict(from_long(frame.assign(wave=cases % 2)))
    )
    assert_allclose(likelihood.value(x), log_p.to_numpy().ravel() @ frame["choice"], rtol=1e-12)


def test_threads_change_no_bit():
    data = from_long(long_frame(30_000), weights="weight")
    one, *others = (hf.MNL(UTILITY).fit(data, threads=threads) for threads in (1, 2, 5))
    for other in others:
        assert other.llf == one.llf
        assert_array_equal(other.params, one.params)
        assert_array_equal(other.cov_params(), one.cov_params())


def test_drives_another_optimiser():
    data, model = from_long(long_frame()), hf.MNL(UTILITY)
    likelihood = model.bind(data)
    found = minimize(
        lambda x: tuple(-part for part in likelihood.value_and_gradient(x)), likelihood.start, jac=True
    )
    assert_allclose(found.x, model.fit(data).params[likelihood.names], atol=1e-5)


def test_values_may_come_by_name_in_any_order():
    likelihood = hf.MNL(UTILITY).bind(from_long(long_frame(50)))
    assert likelihood.value(pd.Series(TRUTH)[::-1]) == likelihood.value(list(TRUTH.values()))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([0.0], "8 parameters"),
        ([np.nan] * 8, "'cost'.*finite"),
        ("text", "numbers"),
        ({"cost": 1}, "no value"),
    ],
)
def test_a_bad_vector_is_refused(x, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.MNL(UTILITY).bind(from_long(long_frame(50))).value(x)
