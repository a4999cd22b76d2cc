"""The simulated likelihood and its predictions, against the NumPy twin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.likelihood import _mixed
from hevfast.likelihood._draws import GeneratedDraws, quasi_random
from support import mixed_twin as twin
from support.differences import jacobian
from support.logit_twin import mnl_logsums

GROUPS = hf.GroupScale("group", base=0)
EVERY_LAW = {"a": "normal", "b": "-lognormal", "c": "triangular", "d": "uniform", "e": "lognormal"}
TWO = {"b": "lognormal", "a": "normal"}
# Between them they take the fused logit with and without steady coefficients and scales, and the chain.
MODELS = {
    "all random": (hf.MNL("a + b + c + d + e | 0"), EVERY_LAW, False),
    "correlated": (hf.MNL("a + b + c + d + e | 0"), EVERY_LAW, True),
    "one steady": (hf.MNL("a + b + c | 0"), TWO, True),
    "many steady": (hf.MNL("a + b + c + d + e"), TWO, True),
    "component": (hf.MNL("a + b + c + d"), {"e": "normal"}, False),
    "scaled": (hf.MNL("a + b | 0", scale=GROUPS), TWO, False),
    "scaled and steady": (hf.MNL("a + b + c + d", scale=GROUPS), {"e": "uniform", "b": "lognormal"}, False),
    "hev": (hf.HEV("a + b + c"), TWO, False),
    "nested": (hf.NestedLogit("a + b", {"n": [0, 1]}, scale=GROUPS), TWO | {"e": "normal"}, True),
    "cross-nested": (hf.CrossNestedLogit("a + b + c", {"m": [0, 1], "n": [1, 2]}), TWO, False),
}


def setting(name, rng, n_draws=37, n_people=9, n_tasks=4):
    kernel, random, correlated = MODELS[name]
    panel = twin.random_panel(rng, n_people, n_tasks, "abcde", ragged=True)
    z = rng.standard_normal((n_people, n_draws, len(random)))
    model = hf.MixedLogit(kernel, random, dict(enumerate(z)), correlated)
    names = model.bind(panel.data()).names
    params = pd.Series(rng.uniform(0.45, 0.8, len(names)), names)
    return model, panel, params, z, twin.log_probabilities(panel, params, random, z, twin.kernel_twin(params))


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_and_derivatives(name, rng, instruction_set):
    model, panel, params, _, log_p = setting(name, rng, n_people=4 if name == "hev" else 9)
    likelihood, x = model.bind(panel.data(weights="weight", frequency="repeats")), params.to_numpy()
    weights = pd.Series(panel.by_task["weight"]).groupby(panel.person).first()
    expected = (weights * twin.by_person(panel, log_p, panel.by_task["repeats"]))[pd.unique(panel.person)]
    assert_allclose(likelihood.contributions(x), expected, rtol=1e-9, atol=1e-12)
    assert_allclose(likelihood.value(x), expected.sum(), rtol=1e-9)
    assert_allclose(likelihood.scores(x), jacobian(likelihood.contributions, x), rtol=1e-6, atol=1e-6)
    assert_allclose(likelihood.gradient(x), likelihood.scores(x).sum(axis=0), atol=1e-10)
    assert_allclose(likelihood.hessian(x), jacobian(likelihood.gradient, x), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("n_random", range(1, 9))
def test_the_hessian_for_each_number_of_random_coefficients(n_random, rng, instruction_set):
    """Small numbers each have their own compiled loop."""
    names = "abcdefgh"[:n_random]
    data = twin.random_panel(rng, 5, 4, names, ragged=True).data(frequency="repeats")
    model = hf.MixedLogit(hf.MNL(" + ".join(names) + " | 0"), dict.fromkeys(names, "normal"), 37)
    likelihood, x = model.bind(data), rng.uniform(0.3, 0.8, 2 * n_random)
    assert_allclose(likelihood.hessian(x), jacobian(likelihood.gradient, x), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["correlated", "scaled and steady", "nested"])
def test_predictions_with_and_without_the_choices(name, rng, instruction_set):
    model, panel, params, z, log_p = setting(name, rng)
    applied, data = model.at(params), panel.data(frequency="repeats")
    weight = twin.posterior(panel, log_p, panel.by_task["repeats"])
    assert_allclose(applied.predict(data), np.exp(log_p).mean(axis=1), atol=1e-12)
    conditional = np.einsum("trj,tr->tj", np.exp(log_p), weight[panel.person])
    assert_allclose(applied.predict(data, conditional=True), conditional, atol=1e-12)
    means, deviations = (
        m(data).sort_index() for m in (applied.posterior_means, applied.posterior_deviations)
    )
    assert list(means.columns) == list(MODELS[name][1])
    for key in means:
        drawn = twin.coefficients(params, MODELS[name][1], z)[key]
        mean = (weight * drawn).sum(axis=1)
        assert_allclose(means[key], mean, atol=1e-11)
        assert_allclose(deviations[key] ** 2, (weight * (drawn - mean[:, None]) ** 2).sum(axis=1), atol=1e-10)


def test_logsums_are_means_over_the_draws(rng):
    model, panel, params, z, _ = setting("many steady", rng)
    logsums = mnl_logsums(twin.utilities(panel, params, TWO, z), panel.available[:, None])
    assert_allclose(model.at(params).logsums(panel.data()), logsums.mean(axis=1), atol=1e-12)


@pytest.mark.parametrize("name", ["scaled and steady", "nested"])
def test_elasticities_agree_with_differences(name, rng):
    model, panel, params, *_ = setting(name, rng)
    applied, frame = model.at(params), panel.frame()

    def log_shares(change):
        changed = frame.assign(e=frame.e * np.exp(change[frame.alt]))
        return np.log(applied.shares(twin.long_data(changed, panel="person")).to_numpy())

    assert_allclose(applied.elasticities("e", panel.data()), jacobian(log_shares, np.zeros(4)).T, atol=1e-8)


@pytest.mark.parametrize("sequence", ["halton", "sobol", "random"])
@pytest.mark.parametrize("n_draws", [1, 45, 64])
def test_generated_draws(sequence, n_draws, rng, instruction_set):
    random, panel = {"a": "normal", "b": "uniform", "c": "triangular"}, twin.random_panel(rng, 30, 2)
    params = {"a": 0.3, "b": -0.2, "c": 0.1, "sd[a]": 1.0, "sd[b]": 0.7, "sd[c]": 1.5}
    key = (
        (plan := GeneratedDraws(sequence, n_draws, 3, 7))
        .draws(plan.keys(pd.RangeIndex(30)), np.zeros(3, np.int32))
        .key
    )
    points = None if sequence == "random" else quasi_random(sequence, n_draws, 3, 7)
    z = twin.generated_draws(sequence, points, key, n_draws, list(random.values()))
    model = hf.MixedLogit(hf.MNL("a + b + c | 0"), random, n_draws, sequence=sequence, seed=7)
    expected = twin.by_person(panel, twin.log_probabilities(panel, params, random, z))
    assert_allclose(model.bind(panel.data()).contributions(params), expected, atol=1e-10)


def test_sequences_approach_the_integral_and_quasi_random_ones_do_so_faster(rng):
    panel, random, params = twin.random_panel(rng, 200, 3, "a"), {"a": "normal"}, {"a": 0.5, "sd[a]": 1.0}
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    log_p = twin.log_probabilities(panel, params, random, np.tile(nodes[:, None], (200, 1, 1)))
    exact = np.log(np.exp(twin.by_draw(panel, log_p)) @ weights / weights.sum())
    for sequence, most in ("halton", 1e-3), ("sobol", 1e-3), ("random", 0.05):
        model = hf.MixedLogit(hf.MNL("a | 0"), random, 1024, sequence=sequence)
        errors = model.bind(panel.data()).contributions(params) - exact
        assert errors.std() < most
        assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(200)  # people's errors are independent


@pytest.mark.parametrize("name", MODELS)
def test_zero_deviations_give_the_plain_model(name, rng):
    kernel, random, _ = MODELS[name]
    data = twin.random_panel(rng, 40, 4, "abcde", ragged=True).data(weights="weight")
    plain, mixed = kernel.bind(data), hf.MixedLogit(kernel, dict.fromkeys(random, "normal"), 20).bind(data)
    x = rng.uniform(0.45, 0.8, len(plain.names))
    at_zero = np.append(x, np.zeros(len(random)))
    assert abs(mixed.value(at_zero) - plain.value(x)) < 1e-10
    assert_allclose(mixed.hessian(at_zero)[: len(x), : len(x)], plain.hessian(x), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["one steady", "scaled and steady", "nested"])
def test_two_thousand_tasks_do_not_underflow(name, rng):
    kernel, random, correlated = MODELS[name]
    panel, z = twin.random_panel(rng, 2, 2000, "abcde"), rng.standard_normal((70, len(random)))
    likelihood = hf.MixedLogit(kernel, random, z, correlated).bind(panel.data())
    params = pd.Series(0.6, likelihood.names)
    log_p = twin.log_probabilities(panel, params, random, np.stack([z, z]), twin.kernel_twin(params))
    assert likelihood.value(params) < -5000
    assert_allclose(likelihood.contributions(params), twin.by_person(panel, log_p), rtol=1e-12)
    x, direction = params.to_numpy(), rng.standard_normal(len(params))
    for function, derivative in (
        (likelihood.value, likelihood.gradient),
        (likelihood.gradient, likelihood.hessian),
    ):
        along = jacobian(lambda t, f=function: f(x + t * direction), [0], 1e-5)[..., 0]
        assert_allclose(derivative(x) @ direction, along, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("size", [20, 60, 2000])
def test_huge_utilities_do_not_overflow(size, rng, instruction_set):
    model, panel, params, z, _ = setting("scaled and steady", rng, n_tasks=12)
    params[["a", "sd[e]"]] = size, size / 10
    log_p = twin.log_probabilities(panel, params, MODELS["scaled and steady"][1], z)
    likelihood, x = model.bind(panel.data()), params.to_numpy()
    assert_allclose(likelihood.value(x), twin.by_person(panel, log_p).sum(), rtol=1e-12)
    assert_allclose(likelihood.gradient(x), jacobian(likelihood.value, x, 1e-5), rtol=1e-5, atol=1e-3)


def test_threads_and_row_order_change_nothing(rng):
    frame = (
        twin.random_panel(rng, 300, 4, ragged=True)
        .frame()
        .assign(person=lambda f: "p" + f.person.astype(str))
    )
    model, x = hf.MixedLogit(hf.MNL("a + b + c"), TWO, 100), np.full(8, 0.4)
    data, shuffled = (
        twin.long_data(f, panel="person") for f in (frame, frame.sample(frac=1, random_state=0))
    )
    one, three = (model.bind(data, threads=threads) for threads in (1, 3))
    assert (one.hessian(x) == three.hessian(x)).all()
    assert_allclose(model.bind(shuffled).hessian(x), one.hessian(x), rtol=1e-11, atol=1e-11)
    halves = (model.bind(data.where(f"person {sign} 'p2'")) for sign in ("==", "!="))
    assert_allclose(sum(half.value(x) for half in halves), one.value(x), rtol=1e-13)


def test_without_a_panel_each_counted_choice_is_a_person(rng):
    panel = twin.random_panel(rng, 12, 1)
    counts, z = (
        rng.integers(1, 4, (12, 4)) * (rng.random((12, 4)) < [1, 0.5, 0.5, 0.5]),
        rng.normal(size=(9, 2)),
    )
    data = twin.long_data(panel.frame().assign(choice=counts.ravel()), outcome="counts")
    model, params = (
        hf.MixedLogit(hf.MNL("a + b | 0"), TWO, z),
        dict.fromkeys(["a", "b", "sd[a]", "sd[b]"], 0.7),
    )
    p = np.exp(twin.log_probabilities(panel, params, TWO, np.tile(z, (12, 1, 1))))
    assert_allclose(model.bind(data).contributions(params), (counts * np.log(p.mean(axis=1))).sum(axis=1))
    weight = np.einsum("trj,tj->tr", p / p.sum(axis=1, keepdims=True), counts / counts.sum(axis=1)[:, None])
    assert_allclose(model.at(params).predict(data, conditional=True), np.einsum("trj,tr->tj", p, weight))


def test_scores_come_in_pieces(rng, monkeypatch):
    model, panel, params, *_ = setting("component", rng)
    whole = model.bind(panel.data()).scores(params)
    monkeypatch.setattr(_mixed, "PIECE_VALUES", 25)
    assert (model.bind(panel.data()).scores(params) == whole).all()


def test_a_subsampled_pass_estimates_the_full_one(rng):
    objective = (
        hf.MixedLogit(hf.MNL("a + b | 0"), TWO, 256).bind(twin.random_panel(rng, 2000, 2).data())._objective
    )
    x = np.array([0.2, -1, 0.3, 0.3])
    for subsampling in 4, 64:
        step, plan = _mixed.split_subsampling(2000, objective.structure.plan, subsampling)
        assert step * 256 / plan.n_draws == pytest.approx(subsampling, rel=0.5)
        assert 0 < abs(objective(x, 0, subsampling).value / objective(x, 0).value - 1) < 0.03
