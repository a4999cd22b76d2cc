"""Adaptive draws and classes of mixed logits, against integrals on a fine grid in NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logsumexp, softmax

import hevfast as hf
from support import mixed_twin as twin
from support.differences import jacobian

GROUPS = hf.GroupScale("group", base=0)
TWO = {"b": "lognormal", "a": "normal"}
MODELS = {
    "normal": (hf.MNL("a + b + c"), {"a": "normal"}, False),
    "correlated": (hf.MNL("a + b + c | 0"), TWO, True),
    "bounded": (hf.MNL("a + b | 0"), {"a": "triangular", "b": "uniform"}, False),
    "censored": (hf.MNL("a + b + c | 0"), {"a": "censored", "b": "-censored"}, True),
    "component": (hf.MNL("a + b", scale=GROUPS), {"c": "normal", "b": "-lognormal"}, False),
    "hev": (hf.HEV("a + b"), {"a": "normal"}, False),
    "nested": (hf.NestedLogit("a + b", {"n": [0, 1]}, scale=GROUPS), TWO, True),
    "cross-nested": (hf.CrossNestedLogit("a + b", {"m": [0, 1], "n": [1, 2]}), {"b": "-lognormal"}, False),
}


def adaptive(kernel, random, draws, correlated=False, **more):
    return hf.MixedLogit(kernel, random, draws, correlated, integration="adaptive", **more)


def setting(name, rng, draws, n_people=6):
    kernel, random, correlated = MODELS[name]
    panel, model = (
        twin.random_panel(rng, n_people, 5, ragged=True),
        adaptive(kernel, random, draws, correlated),
    )
    names = model.bind(panel.data()).names
    return model, panel, pd.Series(rng.uniform(0.45, 0.8, len(names)), names)


def exact(name, panel, params):
    random = MODELS[name][1]
    return twin.on_grid(panel, params, random, 181 if name == "censored" else 61, twin.kernel_twin(params))


def in_order(values, panel):
    return values[pd.unique(panel.person)]


def assert_exact_derivatives(likelihood, x):
    """They are those of the draws as they stand at one point."""
    objective = likelihood._objective
    steady = objective.with_structure(objective.structure.anchored(x + 0.03))
    _, gradient, hessian = steady(x, 2)
    # Small steps seldom cross the edge of a censored coefficient's rounded corner.
    assert_allclose(gradient, jacobian(lambda at: steady(at, 0).value, x, 1e-6), rtol=1e-6, atol=1e-6)
    assert_allclose(hessian, jacobian(lambda at: steady(at, 1).gradient, x, 1e-6), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_each_persons_integral_and_posterior(name, rng, instruction_set):
    model, panel, params = setting(name, rng, 4096, 3 if name == "hev" else 6)
    z, log_p, joint = exact(name, panel, params)
    close = {"atol": 3e-3 if name == "censored" else 1e-4}  # the grid is blind to the corner
    found = model.bind(panel.data()).contributions(params)
    assert_allclose(found, in_order(logsumexp(joint, axis=1), panel), **close)
    applied, weight = model.at(params), softmax(joint, axis=1)
    conditional = np.einsum("trj,tr->tj", np.exp(log_p), weight[panel.person])
    assert_allclose(applied.predict(panel.data(), conditional=True), conditional, **close)
    for key, means in applied.posterior_means(panel.data()).sort_index().items():
        assert_allclose(
            means, (weight * twin.coefficients(params, MODELS[name][1], z)[key]).sum(axis=1), **close
        )


@pytest.mark.parametrize("name", MODELS)
def test_derivatives(name, rng, instruction_set):
    model, panel, params = setting(name, rng, 32)
    assert_exact_derivatives(model.bind(panel.data(weights="weight", frequency="repeats")), params.to_numpy())


def test_the_gradient_estimates_that_of_the_integral(rng):
    model, panel, params = setting("correlated", rng, 2048)

    def integral(x):
        return logsumexp(exact("correlated", panel, pd.Series(x, params.index))[2], axis=1).sum()

    assert_allclose(model.bind(panel.data()).gradient(params), jacobian(integral, params), atol=2e-3)


def test_a_declared_parameter_may_be_random(rng):
    panel, values = twin.random_panel(rng, 20, 6), {"b": 0.4, "m": -0.3, "sd[m]": 0.7}
    declared = adaptive(hf.MNL({"*": "b * b_ - exp(m) * a"}, parameters=["b", "m"]), {"m": "normal"}, 512)
    likelihood = declared.bind(twin.long_data(panel.frame().rename(columns={"b": "b_"}), panel="person"))
    joint = twin.on_grid(panel, {"b": 0.4, "a": -0.3, "sd[a]": 0.7}, {"a": "-lognormal"}, 201)[2]
    assert_allclose(likelihood.contributions(values), logsumexp(joint, axis=1), atol=1e-6)
    assert_exact_derivatives(likelihood, pd.Series(values)[likelihood.names].to_numpy())


@pytest.mark.parametrize("sequence", [None, "halton", "sobol"])
def test_long_panels_need_far_fewer_draws_than_plain_ones(sequence, rng):
    panel, random = twin.random_panel(rng, 6, 40, "ab"), {"a": "normal", "b": "normal"}
    params, kernel = {"a": 0.5, "b": -0.5, "sd[a]": 1.0, "sd[b]": 1.5}, hf.MNL("a + b | 0")
    integrals = logsumexp(twin.on_grid(panel, params, random, 101)[2], axis=1)
    errors = [
        np.abs(model.bind(panel.data()).contributions(params) - integrals).mean()
        for model in (adaptive(kernel, random, 64, sequence=sequence), hf.MixedLogit(kernel, random, 1024))
    ]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("name", MODELS)
def test_zero_deviations_give_the_plain_model(name, rng):
    model, panel, params = setting(name, rng, 16)
    params[params.index.str.contains(r"^sd|^chol")] = 0
    log_p = twin.log_probabilities(
        panel, params, MODELS[name][1], np.zeros((6, 1, 2)), twin.kernel_twin(params)
    )
    assert_allclose(model.bind(panel.data()).value(params), twin.by_person(panel, log_p).sum(), rtol=1e-9)


def test_threads_and_the_order_of_rows_play_no_part(rng):
    model, panel, params = setting("correlated", rng, 64, 300)
    one, three = (model.bind(panel.data(), threads=threads).hessian(params) for threads in (1, 3))
    assert_array_equal(one, three)
    shuffled = twin.long_data(panel.frame().sample(frac=1, random_state=0), panel="person")
    assert_allclose(model.bind(shuffled).hessian(params), one, rtol=1e-9)


def test_bind_keeps_to_plain_draws_and_says_so(rng):
    data, x = twin.random_panel(rng, 5, 3).data(), [0.3, 0.1, 0.5]
    with pytest.warns(hf.HevfastWarning, match=r"bind\(\) takes plain draws"):
        value = hf.MixedLogit(hf.MNL("a + b | 0"), {"a": "normal"}).bind(data).value(x)
    assert value == hf.MixedLogit(hf.MNL("a + b | 0"), {"a": "normal"}, 1000).bind(data).value(x)


WITHIN = [
    {"a": 0.9, "b": -0.2, "c": 0.3, "sd[b]": 0.5, "sd[a]": 0.6},
    {"a": -0.4, "b": 0.3, "c": 0.3, "sd[b]": 0.2, "sd[a]": 1},
]
CLASSES = {f"class{c + 1}.{name}": own[name] for c, own in enumerate(WITHIN) for name in own if name != "c"}
CLASSES |= {"c": 0.3, "class1.membership.const": 0.4, "class1.membership.weight": -0.5}


def classes_on_grid(panel, evidence=None):
    """Each person's log-likelihood, posterior shares of the classes, and each task's conditional probabilities."""
    share = expit(0.4 - 0.5 * pd.Series(panel.by_task["weight"]).groupby(panel.person).first().to_numpy())
    grids = [twin.on_grid(evidence or panel, own, TWO, 61) for own in WITHIN]
    joint = np.stack(
        [np.log(prior)[:, None] + grid[2] for prior, grid in zip((share, 1 - share), grids, strict=True)]
    )
    value = logsumexp(joint, axis=(0, 2))
    weight, p = (
        np.exp(joint - value[:, None]),
        np.exp([twin.on_grid(panel, own, TWO, 61)[1] for own in WITHIN]),
    )
    return value, weight.sum(axis=2).T, np.einsum("ctrj,ctr->tj", p, weight[:, panel.person])


def classes(draws, integration="adaptive"):
    within = hf.MixedLogit(hf.MNL("a + b + c | 0"), TWO, draws, integration=integration)
    return hf.LatentClass(within, 2, "weight", shared=["c"])


def test_classes_of_mixed_logits(rng):
    panel, model = twin.random_panel(rng, 8, 4, ragged=True), classes(4096)
    value, posterior, conditional = classes_on_grid(panel)
    assert_allclose(model.bind(panel.data()).contributions(CLASSES), in_order(value, panel), atol=1e-4)
    applied = model.at(CLASSES)
    assert_allclose(applied.membership(panel.data(), conditional=True).sort_index(), posterior, atol=1e-4)
    assert_allclose(applied.predict(panel.data(), conditional=True), conditional, atol=1e-4)


@pytest.mark.parametrize("integration", ["plain", "adaptive"])
def test_derivatives_of_classes_of_mixed_logits(integration, rng):
    data = twin.random_panel(rng, 11, 4, ragged=True).data(weights="weight", frequency="repeats")
    likelihood = classes(32, integration).bind(data)
    x = pd.Series(CLASSES)[likelihood.names].to_numpy()
    assert_exact_derivatives(likelihood, x)
    assert_allclose(likelihood.scores(x).sum(axis=0), likelihood.gradient(x), atol=1e-10)


def test_classes_without_spreads_are_plain_classes(rng):
    data, random = twin.random_panel(rng, 11, 4, ragged=True).data(), {"a": "normal", "b": "uniform"}
    means = {name: value for name, value in CLASSES.items() if "sd[" not in name}
    plain, mixed = (
        hf.LatentClass(within, 2, "weight", shared=["c"]).bind(data)
        for within in (hf.MNL("a + b + c | 0"), adaptive(hf.MNL("a + b + c | 0"), random, 16))
    )
    assert_allclose(
        mixed.contributions(dict.fromkeys(CLASSES, 0) | means), plain.contributions(means), rtol=1e-9
    )


def test_earlier_choices_condition_new_cases(rng):
    earlier, later = twin.random_panel(rng, 7, 5, ragged=True), twin.random_panel(rng, 7, 2, ragged=True)
    later.by_task["weight"] = (
        pd.Series(earlier.by_task["weight"]).groupby(earlier.person).first()[later.person].to_numpy()
    )
    new = hf.ChoiceData.from_long(later.frame(), case="case", alt="alt", panel="person")
    found = classes(4096).at(CLASSES).predict(new, conditional=earlier.data())
    assert_allclose(found, classes_on_grid(later, earlier)[2], atol=1e-4)
