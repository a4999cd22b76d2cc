import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support import nested_twin as twin
from support.differences import jacobian
from support.nested_samples import (
    LAMBDAS,
    MODES,
    TASTES,
    TREE,
    UTILITY,
    long_data,
    sample,
    trips,
    with_choices,
)

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

PARENTS = [2, 1, 0, 1, 2, -1, 0, -1]
MODEL = hf.NestedLogit(UTILITY, TREE)


@pytest.fixture(scope="module")
def data():
    return sample(4000, ragged=True)


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data)


def test_predictions_agree_with_the_twin():
    frame = trips(200, ragged=True)
    tastes = pd.Series(TASTES)
    by_mode = [
        tastes.reindex(name + "[" + frame.alt + "]").fillna(0).to_numpy() for name in ("asc", "income")
    ]
    frame = frame.assign(v=-frame.cost - 0.6 * frame.time + by_mode[0] + by_mode[1] * frame.income)
    V = frame.pivot(index="case", columns="alt", values="v").to_numpy()
    tree, applied = (PARENTS, list(LAMBDAS.values()), ~np.isnan(V)), MODEL.at(TASTES | LAMBDAS)
    assert_allclose(
        applied.predict(long_data(frame)), np.exp(twin.nested_log_probabilities(V, *tree)), atol=1e-14
    )
    assert_allclose(applied.logsums(long_data(frame)), twin.nested_logsums(V, *tree), atol=1e-13)


@pytest.mark.parametrize("scale", [None, hf.GroupScale("group")])
def test_derivatives_agree_with_finite_differences(rng, scale):
    data = sample(150, ragged=True, roles={"weights": "weight", "frequency": "repeats"})
    likelihood = hf.NestedLogit(UTILITY, TREE, scale=scale).bind(data)
    x = rng.uniform(0.4, 1.2, len(likelihood.names))
    assert_allclose(likelihood.gradient(x), jacobian(likelihood.value, x), rtol=1e-7, atol=1e-7)
    assert_allclose(likelihood.hessian(x), jacobian(likelihood.gradient, x), rtol=1e-7, atol=1e-7)
    assert_allclose(likelihood.scores(x), jacobian(likelihood.contributions, x), rtol=1e-7, atol=1e-7)


def test_unit_lambdas_are_multinomial_logit(data):
    logit, nested = hf.MNL(UTILITY).fit(data), MODEL.fit(data, fixed=dict.fromkeys(LAMBDAS, 1))
    assert nested.llf == pytest.approx(logit.llf, abs=1e-10)
    assert_allclose(nested.params[logit.params.index], logit.params, rtol=0, atol=1e-10)
    assert_allclose(nested.predict(), logit.predict(), rtol=0, atol=1e-10)


def test_a_nest_with_its_parents_lambda_dissolves(data):
    tied = MODEL.fit(data, equal=[("lambda[motor]", "lambda[transit]")])
    flat = hf.NestedLogit(UTILITY, {"motor": ["car", "bus", "rail"], "slow": TREE["slow"]}).fit(data)
    assert tied.llf == pytest.approx(flat.llf, abs=1e-10)
    assert_allclose(tied.params[flat.params.index], flat.params, rtol=0, atol=1e-10)


@pytest.mark.parametrize("lambdas", [LAMBDAS, LAMBDAS | {"lambda[motor]": 0.05, "lambda[transit]": 0.005}])
def test_recovers_known_parameters(lambdas):
    fit = MODEL.fit(sample(50_000, lambdas, ragged=True))
    assert fit.converged
    assert (abs(fit.params - pd.Series(TASTES | lambdas)) < 4 * fit.bse).all()


def test_weights_frequencies_and_counts_act_like_repeated_cases(data):
    frame = with_choices(trips(4000, ragged=True), data)
    copies = pd.concat(
        frame[frame.repeats > k].assign(case=lambda f, k=k: f.case + 4000 * k) for k in range(3)
    )
    expected = MODEL.fit(long_data(copies, choice="choice"))
    counted = frame[frame.repeats > 0].assign(choice=lambda f: f.choice * f.repeats)
    for same in (
        long_data(frame, choice="choice", frequency="repeats"),
        long_data(frame, choice="choice", weights="repeats"),
        long_data(counted, choice="choice", outcome="counts"),
    ):
        fit = MODEL.fit(same, cov="hessian")
        assert fit.llf == pytest.approx(expected.llf, rel=1e-12)
        assert_allclose(fit.params, expected.params, atol=1e-8)
        assert_allclose(fit.bse, expected.bse, rtol=1e-5)


def test_the_table_has_the_reciprocal_and_the_test_against_one(fit):
    table = fit.nest_table()
    value, error = fit.params[list(LAMBDAS)].to_numpy(), fit.bse[list(LAMBDAS)].to_numpy()
    assert table.index.tolist() == list(TREE)
    assert table.parent.fillna("").tolist() == ["", "motor", ""]
    expected = [value, error, (value - 1) / error, 1 / value, error / value**2, 1 - value**2]
    found = table[["lambda", "std_error", "t", "reciprocal", "reciprocal_std_error", "correlation"]]
    assert_allclose(found.T, expected, rtol=1e-13)
    assert_allclose(table.p, fit.pvalues[list(LAMBDAS)], rtol=1e-10)
    (line,) = [line for line in str(fit.summary()).splitlines() if line.startswith("transit")]
    assert_allclose([float(cell) for cell in line.split()[1:]], np.array(expected)[:, 1], rtol=1e-3)


def test_two_errors_have_the_correlation_of_their_innermost_nest(data, fit):
    expected = pd.DataFrame(np.eye(5), MODES, MODES)
    for a, b, value in [
        ("bus", "rail", 0.84),
        ("bus", "car", 0.51),
        ("rail", "car", 0.51),
        ("bike", "walk", 0.6975),
    ]:
        expected.loc[a, b] = expected.loc[b, a] = value
    found = MODEL.at(TASTES | LAMBDAS).error_correlations(data)
    pd.testing.assert_frame_equal(found, expected, check_names=False, atol=1e-12, rtol=0)
    pd.testing.assert_frame_equal(fit.error_correlations(), fit.error_correlations(data))
    assert_allclose(fit.lambdas(), np.tile(fit.params[list(LAMBDAS)], (len(data), 1)))


def test_a_lambda_above_one_is_reported_and_flagged():
    data = sample(4000, LAMBDAS | {"lambda[slow]": 1.6})
    with pytest.warns(
        hf.HevfastWarning, match=r"lambda\[slow\] = 1\.\d+ is above 1, .* utility maximisation"
    ):
        fit = MODEL.fit(data)
    assert fit.converged
    assert fit.nest_table().above_one.tolist() == [False, False, True]
    assert not fit.nest_table().above_parent.any()
    bounded = MODEL.fit(data, bounds={"lambda[slow]": (0, 1)})
    assert (bounded.params["lambda[slow]"], bounded.status["lambda[slow]"]) == (1, "bound")
    assert np.isnan(bounded.nest_table().std_error["slow"])


def test_a_lambda_above_its_parents_is_flagged():
    data = sample(4000, LAMBDAS | {"lambda[motor]": 0.4, "lambda[transit]": 0.8})
    with pytest.warns(hf.HevfastWarning, match=r"lambda\[transit\] = .* above its parent's, lambda\[motor\]"):
        fit = MODEL.fit(data)
    assert fit.nest_table().above_parent.tolist() == [False, True, False]
    assert "above parent" in str(fit.summary())


def test_flags_pass_over_a_nest_of_one(data):
    nests = {
        "motor": ["wrapper", "auto"],
        "wrapper": ["transit"],
        "auto": ["car"],
        "transit": ["bus", "rail"],
    }
    model, fixed = hf.NestedLogit(UTILITY, nests), {"lambda[wrapper]": 0.1, "lambda[auto]": 2}
    assert model.fit(data, fixed=fixed).warnings == []
    with pytest.warns(
        hf.HevfastWarning, match=r"lambda\[transit\] = 0.9 is above its parent's, lambda\[motor\]"
    ):
        model.fit(data, fixed=fixed | {"lambda[motor]": 0.5, "lambda[transit]": 0.9})


def test_prediction_allows_fewer_alternatives(data, fit):
    fewer = long_data(trips(50)).drop_alternatives(["bus", "rail"])
    assert_allclose(fit.predict(fewer).sum(axis=1), 1)
    assert not fit.predict(fewer)[["bus", "rail"]].to_numpy().any()


def test_members_may_be_spelt_as_text(data):
    numbered = data.to_frame().assign(alt=lambda f: f.alt.astype(object).map(MODES.index))
    numbered = long_data(numbered, choice="choice")
    fits = [
        hf.NestedLogit("cost + time", {"slow": members}).fit(numbered) for members in ([0, 4], ["0", "4"])
    ]
    assert fits[0].llf == fits[1].llf
    with pytest.raises(hf.SpecificationError, match="lists 0 twice"):
        hf.NestedLogit("cost", {"a": [0, 1], "b": ["0", 2]}).fit(numbered)


@pytest.mark.parametrize(
    ("nests", "message"),
    [
        ([["bus", "rail"]], "must map the name"),
        ({}, "must map the name"),
        ({1: ["bus", "rail"]}, "name must be text"),
        ({"a": "bus"}, "must be a list"),
        ({"a": []}, "no members"),
        ({"a": ["car", ["bus", "rail"]]}, "an entry of its own"),
        ({"a": ["bus", "bus"]}, "lists 'bus' twice"),
        ({"a": ["bus", "rial"]}, "'rial', which is neither .* Did you mean 'rail'"),
        ({"a": ["bus", "a"]}, "holds itself"),
        ({"a": ["bus", "b"], "b": ["car", "c"], "c": ["rail", "a"]}, "cycle: 'a' in 'c' in 'b' in 'a'"),
        ({"a": ["bus", "rail"], "b": ["bus", "car"]}, "'bus' is in both 'a' and 'b'.*CrossNestedLogit"),
        ({"a": ["bus", "c"], "b": ["car", "c"], "c": ["bike", "walk"]}, "Nest 'c' is in both"),
        ({"car": ["bus", "rail"]}, "both a nest and an alternative"),
        ({f"n{k}": [f"n{k + 1}"] for k in range(60)}, "levels deep"),
        ({"a": ["bus"]}, r"fewer than two members.*'lambda\[a\]' cannot be estimated"),
        ({"a": ["b"], "b": ["bus", "rail"]}, "'a' has fewer than two members"),
        ({"a": MODES}, "'a' holds every available alternative"),
        ({"a": ["bike", "walk", "car", "b"], "b": ["bus", "rail"]}, "'a' holds every available alternative"),
    ],
)
def test_bad_nests_are_refused(data, nests, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.NestedLogit(UTILITY, nests).fit(data)


def test_a_nest_that_the_data_leaves_idle_is_refused(data):
    with pytest.raises(hf.SpecificationError, match="'transit' has fewer than two members"):
        MODEL.fit(data.drop_alternatives(["rail"]))
    frame = trips(500)
    apart = long_data(frame[frame.alt != np.where(frame.group, "bus", "rail")])
    with pytest.raises(hf.SpecificationError, match="No case has two members of nest 'transit' available"):
        MODEL.fit(MODEL.simulate(apart, TASTES | LAMBDAS))


def test_an_idle_nest_may_be_fixed_or_tied_to_another(data):
    expected = hf.NestedLogit(UTILITY, {"slow": TREE["slow"]}).fit(data).llf
    model = hf.NestedLogit(UTILITY, {"slow": TREE["slow"], "a": ["car"], "b": ["bus"]})
    fit = model.fit(data, fixed={"lambda[a]": 1}, equal=[("lambda[b]", "lambda[slow]")])
    assert fit.llf == pytest.approx(expected, abs=1e-9)
    with pytest.raises(hf.SpecificationError, match="fewer than two members"):
        model.fit(data, equal=[("lambda[a]", "lambda[b]")])
