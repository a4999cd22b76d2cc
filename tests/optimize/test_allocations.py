"""Fits whose allocations end on, or near, a bound."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf

pytestmark = pytest.mark.filterwarnings("ignore:.*is above 1")

# Alternative 0 is shared, and 7 stands alone.
PAIRS = {"a": [1, 2], "b": [3, 4], "c": [5, 6]}


def model_of(names, members=PAIRS):
    return hf.CrossNestedLogit("x", {name: [0, *members[name]] for name in names})


def expected_counts(model, params, n_cases=250):
    """Counts in proportion to the probabilities: the estimate is then the truth, without sampling error."""
    x = np.random.default_rng(0).standard_normal(n_cases * 8)
    frame = pd.DataFrame(
        {"case": np.repeat(np.arange(n_cases), 8), "alt": np.tile(range(8), n_cases), "x": x}
    )
    params = {"x": -1} | {f"asc[{j}]": j / 10 for j in range(1, 8)} | params
    return frame, model.at(params).predict(hf.ChoiceData.from_long(frame, case="case", alt="alt")).to_numpy()


def sample(model, params, beyond=None):
    """With `beyond`, the counts lean a little away from those parameters, past the model's range."""
    frame, probability = expected_counts(model, params)
    if beyond is not None:
        probability = probability * (probability / expected_counts(model, params | beyond)[1]) ** 0.1
    counts = np.rint(1e6 * probability / probability.sum(axis=1, keepdims=True)).ravel()
    return hf.ChoiceData.from_long(frame.assign(n=counts), case="case", alt="alt", choice="n")


@pytest.mark.parametrize("lam", [0.25, 0.5, 0.8, 1.4])
@pytest.mark.parametrize(("order", "end"), [("ab", 0), ("ba", 1)])
def test_an_allocation_ends_exactly_on_its_bound(lam, order, end):
    model, name = model_of(order), f"alpha[0,{order[0]}]"
    data = sample(model, {"lambda[a]": lam, "lambda[b]": 0.6, name: end}, {name: abs(end - 0.2)})
    fit, held = model.fit(data), model.fit(data, fixed={name: end})
    assert fit.converged
    assert fit.params[name] == end
    assert fit.status[name] == "bound"
    assert_allclose(fit.params, held.params, atol=1e-8)
    assert_allclose(fit.bse, held.bse, rtol=1e-5)
    assert_allclose(fit.cov_params("robust"), held.cov_params("robust"), rtol=1e-3, atol=1e-14)


@pytest.mark.parametrize(("lam", "share"), [(0.25, 0.1), (0.5, 0.03), (0.7, 0.004), (1.4, 0.004)])
@pytest.mark.parametrize("start", [None, {"alpha[0,a]": 0}, {"alpha[0,a]": 1}])
def test_a_level_bound_does_not_hide_a_top_beside_it(lam, share, start):
    model = model_of("ab")
    fit = model.fit(sample(model, {"lambda[a]": lam, "lambda[b]": 0.6, "alpha[0,a]": share}), start=start)
    assert fit.converged
    assert_allclose(fit.params["alpha[0,a]"], share, rtol=0.01)


@pytest.mark.parametrize("lam", [0.3, 0.7, 1.3])
def test_the_last_of_three_allocations_ends_at_zero(lam):
    truth = {"lambda[a]": 0.5, "lambda[b]": 0.6, "lambda[c]": lam, "alpha[0,a]": 0.4, "alpha[0,b]": 0.6}
    data = sample(model_of("abc"), truth, {"alpha[0,a]": 0.3, "alpha[0,b]": 0.45})
    fit = model_of("abc").fit(data)
    without = hf.CrossNestedLogit("x", {"a": [0, 1, 2], "b": [0, 3, 4], "c": [5, 6]}).fit(data)
    assert fit.converged
    assert fit.allocations().loc[0, "c"] == 0
    assert_allclose(fit.params[:-1], without.params, atol=1e-8)
    assert_allclose(fit.bse, [*without.bse, without.bse["alpha[0,a]"]], rtol=1e-5)
    assert ["0", "in", "c", "0.000", "at", "bound"] in [
        line.split() for line in str(fit.summary()).splitlines()
    ]


def test_one_of_three_nests_takes_everything():
    truth = {"lambda[a]": 0.3, "lambda[b]": 0.6, "lambda[c]": 0.7, "alpha[0,a]": 0, "alpha[0,b]": 1}
    fit = model_of("abc").fit(sample(model_of("abc"), truth, {"alpha[0,a]": 0.3, "alpha[0,b]": 0.4}))
    assert fit.converged
    assert fit.allocations().loc[0].tolist() == [0, 1, 0]


def test_fixed_equal_and_bounded_allocations_are_respected():
    model, names = model_of("abc"), ["alpha[0,a]", "alpha[0,b]"]
    truth = {"lambda[a]": 0.5, "lambda[b]": 0.6, "lambda[c]": 0.4, "alpha[0,a]": 0.5, "alpha[0,b]": 0.5}
    data = sample(model, truth, dict.fromkeys(names, 0.3))
    for options, expected in [
        ({"equal": [names]}, [0.5, 0.5]),
        ({"fixed": {names[0]: 0.6}}, [0.6, 0.4]),
        ({"fixed": {names[0]: 1}}, [1, 0]),
        ({"bounds": {names[0]: (0.6, 0.9)}}, [0.6, 0.4]),
    ]:
        fit = model.fit(data, **options)
        assert fit.converged
        assert_allclose(fit.params[names], expected, atol=1e-14)


def test_a_nest_left_with_one_member_converges_and_says_so():
    model = model_of("ab", {"a": [1], "b": [3, 4]})
    data = sample(
        model, {"lambda[a]": 1.3, "lambda[b]": 0.5, "alpha[0,a]": 0}, {"alpha[0,a]": 0.2, "lambda[a]": 0.4}
    )
    with pytest.warns(hf.HevfastWarning, match=r"says nothing of 'lambda\[a\]'"):
        fit = model.fit(data, bounds={"lambda[a]": (0.2, 0.9)})
    nested = hf.NestedLogit("x", {"b": [0, 3, 4]}).fit(data)
    assert fit.converged
    assert fit.status[["lambda[a]", "alpha[0,a]"]].tolist() == ["unidentified", "bound"]
    assert_allclose(fit.bse[nested.bse.index], nested.bse, rtol=1e-5)


def test_a_short_search_is_reported_as_unfinished():
    model = model_of("ab")
    data = sample(model, {"lambda[a]": 0.3, "lambda[b]": 0.6, "alpha[0,a]": 0.2})
    with pytest.warns(hf.HevfastWarning, match="iteration limit"):
        assert not model.fit(data, maxiter=1).converged
