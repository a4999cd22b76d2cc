import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support import cross_nested_twin as twin
from support.differences import jacobian
from support.samples import MODES, TRUTH, UTILITY, assert_derivatives, from_long, long_frame

TWO = {"public": ["air", "bus", "train"], "ground": ["car", "train"]}
TWO_VALUES = {"lambda[public]": 0.5, "lambda[ground]": 0.4, "alpha[train,public]": 0.4}
THREE = {"a": ["air", "train"], "b": ["bus", "car", "train"], "c": ["train", "car"]}
THREE_VALUES = {"lambda[a]": 0.4, "lambda[b]": 0.6, "lambda[c]": 0.3}
THREE_VALUES |= {"alpha[train,a]": 0.3, "alpha[car,b]": 0.6, "alpha[train,b]": 0.25}
MODELS = pytest.mark.parametrize(("nests", "own"), [(TWO, TWO_VALUES), (THREE, THREE_VALUES)])


@pytest.fixture(scope="module")
def data():
    return hf.CrossNestedLogit(UTILITY, TWO).simulate(from_long(long_frame(3000)), TRUTH | TWO_VALUES)


@pytest.fixture(scope="module")
def fit(data):
    return hf.CrossNestedLogit(UTILITY, TWO).fit(data)


def test_probabilities_agree_with_the_twin():
    frame = long_frame(50)
    applied = hf.CrossNestedLogit("cost | 0", THREE).at({"cost": -1} | THREE_VALUES)
    V = -frame.pivot(index="case", columns="alt", values="cost").to_numpy()
    alpha = np.array([[1, 0, 0], [0, 1, 0], [0, 0.6, 0.4], [0.3, 0.25, 0.45]])
    plain = V, np.array([0.4, 0.6, 0.3]), alpha, ~np.isnan(V)
    assert_allclose(applied.predict(from_long(frame)), np.exp(twin.log_probabilities(*plain)), atol=1e-14)
    assert_allclose(applied.logsums(from_long(frame)), twin.logsums(*plain), atol=1e-14)
    assert_allclose(applied.allocations(from_long(frame)), alpha)


@MODELS
def test_derivatives_agree_with_finite_differences(nests, own, instruction_set):
    sample = from_long(long_frame(70), weights="weight", frequency="copies")
    likelihood = hf.CrossNestedLogit(UTILITY, nests).bind(sample)
    assert list(likelihood.names) == [*TRUTH, *own]
    assert_derivatives(likelihood, np.array([*TRUTH.values(), *own.values()]))


@MODELS
def test_recovers_simulated_parameters(nests, own):
    model = hf.CrossNestedLogit(UTILITY, nests)
    fit = model.fit(model.simulate(from_long(long_frame(50_000, ragged=False)), TRUTH | own))
    assert fit.converged
    assert not fit.warnings
    assert ((fit.params - pd.Series(TRUTH | own)).abs() < 4 * fit.bse).all()
    assert fit.bse.max() < 0.1


def test_allocations_of_zero_and_one_give_nested_logit(data):
    nested = hf.NestedLogit(UTILITY, {"public": ["air", "bus"], "ground": ["car", "train"]}).fit(data)
    cross = hf.CrossNestedLogit(UTILITY, TWO).fit(data, fixed={"alpha[train,public]": 0})
    assert_allclose(cross.llf, nested.llf, rtol=0, atol=1e-10)
    assert_allclose(cross.params[:-1], nested.params, rtol=1e-10, atol=1e-10)
    assert_allclose(cross.bse[:-1], nested.bse, rtol=1e-6)
    assert_allclose(cross.predict(), nested.predict(), atol=1e-10)
    assert_allclose(cross.error_correlations(), nested.error_correlations(), atol=1e-10)


def test_lambdas_of_one_give_multinomial_logit(data):
    logit = hf.MNL(UTILITY).fit(data)
    with pytest.warns(hf.HevfastWarning, match="all allocations fit alike"):
        cross = hf.CrossNestedLogit(UTILITY, THREE).fit(data, fixed=dict.fromkeys(list(THREE_VALUES)[:3], 1))
    assert cross.converged
    assert (cross.status.filter(like="alpha") == "unidentified").all()
    assert_allclose(cross.llf, logit.llf, rtol=0, atol=1e-10)
    assert_allclose(cross.params[list(TRUTH)], logit.params, rtol=1e-10, atol=1e-10)
    assert_allclose(cross.bse[list(TRUTH)], logit.bse, rtol=1e-6)
    assert_allclose(cross.predict(), logit.predict(), atol=1e-10)


def test_the_order_of_the_nests_makes_no_difference(data, fit):
    other = hf.CrossNestedLogit(UTILITY, dict(reversed(TWO.items()))).fit(data)
    assert_allclose(other.allocations()[list(TWO)], fit.allocations(), atol=1e-8)
    assert_allclose(other.bse["alpha[train,ground]"], fit.bse["alpha[train,public]"], rtol=1e-6)


def test_results(fit):
    alpha, lam, error = (
        fit.params["alpha[train,public]"],
        fit.params["lambda[ground]"],
        fit.bse["lambda[ground]"],
    )
    assert list(fit.allocations().index) == MODES
    assert_allclose(fit.allocations(), [[1, 0], [1, 0], [0, 1], [alpha, 1 - alpha]])
    row = fit.nest_table().loc["ground"]
    assert_allclose(
        row[["t", "reciprocal", "reciprocal_std_error"]].tolist(),
        [(lam - 1) / error, 1 / lam, error / lam**2],
    )
    lines = [line.split() for line in str(fit.summary()).splitlines()]
    assert ["train", "in", "ground", f"{1 - alpha:#.4g}", f"{fit.bse['alpha[train,public]']:#.4g}"] in lines
    assert any(line[:1] == ["ground"] and f"{1 / lam:#.4g}" in line for line in lines)


def test_a_saved_fit_reports_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.error_correlations().equals(fit.error_correlations())


def test_a_lambda_above_one_is_flagged_and_can_be_bounded(data):
    model = hf.CrossNestedLogit(UTILITY, TWO)
    sample = model.simulate(data, TRUTH | TWO_VALUES | {"lambda[public]": 1.6})
    with pytest.warns(hf.HevfastWarning, match=r"lambda\[public\] = 1\.\d+ is above 1"):
        free = model.fit(sample)
    assert free.converged
    assert free.nest_table()["above_one"].tolist() == [True, False]
    bounded = model.fit(sample, bounds={"lambda[public]": (None, 1)})
    assert bounded.converged
    assert not bounded.warnings
    assert bounded.status["lambda[public]"] == "bound"


def test_probabilities_respond_as_finite_differences_say(fit):
    frame = long_frame(20)
    response = fit.marginal_effects("cost", frame, "cases", alt="train")
    expected = jacobian(
        lambda h: fit.predict(frame.assign(cost=frame.cost + h[0] * (frame.alt == "train"))), [0]
    )
    assert_allclose(response, expected[..., 0], atol=1e-10)


def test_a_dropped_alternative_leaves_its_nests(data):
    model = hf.CrossNestedLogit(UTILITY, TWO | {"ground": ["bus", "car", "train"]})
    names = model.bind(data.drop_alternatives(["bus"])).names
    assert [name for name in names if "alpha" in name] == ["alpha[train,public]"]


def test_a_nest_of_one_needs_its_lambda_fixed(data):
    model = hf.CrossNestedLogit(UTILITY, {"public": ["air", "bus", "train"], "own": ["train"]})
    with pytest.raises(hf.SpecificationError, match="'own' has fewer than two members"):
        model.fit(data)
    assert model.fit(data, fixed={"lambda[own]": 1}).converged


@pytest.mark.parametrize(
    ("nests", "options", "message"),
    [
        ({"a": ["air", "trian"]}, {}, "Did you mean 'train'"),
        ({"a": ["air", "b"], "b": ["bus", "car"]}, {}, "one level"),
        ({"a": ["air", "a"]}, {}, "one level"),
        ({"a": ["air", "air"]}, {}, "twice"),
        ({"a": []}, {}, "no members"),
        ([["air", "bus"]], {}, "must map"),
        ({"a": MODES}, {}, "only rescales"),
        (TWO, {"fixed": {"alpha[train,public]": 1}}, "'ground' has fewer than two"),
        (TWO, {"fixed": {"alpha[train,public]": 1.2}}, "between 0 and 1"),
        (TWO, {"fixed": {"alpha[train,ground]": 0.5}}, r"alpha\[train,public\]"),
        (TWO, {"start": {"lambda[public]": 0}}, "positive"),
        (THREE, {"fixed": {"alpha[train,a]": 0.7, "alpha[train,b]": 0.7}}, "more than 1"),
    ],
)
def test_refusals(data, nests, options, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.CrossNestedLogit(UTILITY, nests).fit(data, **options)


def test_refuses_a_nest_whose_members_never_meet():
    frame = long_frame(200, ragged=False)
    absent = np.where(frame.groupby("case")["choice"].transform("first") == 1, "bus", "air")
    with pytest.raises(hf.SpecificationError, match="No case has two members of nest 'a'"):
        hf.CrossNestedLogit("cost | 0", {"a": ["air", "bus"], "b": ["bus", "car"]}).fit(
            from_long(frame[frame["alt"] != absent])
        )


def test_given_allocations_cannot_sum_past_one(data):
    with pytest.raises(hf.SpecificationError, match="more than 1"):
        hf.CrossNestedLogit(UTILITY, THREE).at(TRUTH | THREE_VALUES | {"alpha[train,a]": 0.9}).predict(data)
