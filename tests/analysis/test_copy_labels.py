"""An exact copy of an alternative equals its twin, and its label changes no number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.models._model import applied_as
from hevfast.results._application import Application
from hevfast.spec._coding import Coding
from support.policy_cases import applied

# Each spells a level, a group, a nest, a class, a term, or a piece of another label or of a parameter's name.
LABELS = [4, 0, 5, 2.5, "north", "rp", "sp", "ground", "inner", "public", "class1", "cost", "const"]
LABELS += ["a", "a,b", "b][c", "c]", "[4]", "4,ground", "new york", "newyork", "it's", "asc[4]", "ca", "carp"]
ORIGINALS = [(1, 2, 3), ("air", "car", "train"), ("a,", "b", "c")]


def sample(labels, n=24):
    rng, case = np.random.default_rng(0), np.repeat(np.arange(n), 3)
    frame = pd.DataFrame({"case": case, "person": case // 3, "mode": list(labels) * n})
    frame["cost"], frame["time"] = rng.uniform(0, 2, (2, 3 * n))
    frame["size"], frame["income"] = np.array([0, 2, 4, 5])[case % 4], case % 5 / 4
    frame["region"] = np.array(["a", "north", "new york"])[case % 3]
    frame["source"] = np.array(["ground", "rp", "sp"])[case // 2 % 3]
    frame["brand"] = rng.choice(["a", "ca", "cost"], 3 * n)
    return hf.ChoiceData.from_long(frame, case="case", alt="mode", panel="person")


def draw(rng, options):
    return options[rng.integers(len(options))]


def draw_model(rng, labels):
    """A model, and the name of a coefficient that a copy can override."""
    first, second, third = labels
    own = f"time * (mode == {second!r}) * (region == 'north') + (mode != {third!r}) * (size == 4) * cost"
    shared = {"cost": "cost", "scale": "time", "cost[4]": "cost * (size == 4)", "class1.x": own}
    mapping = {first: shared, second: shared | {"asc[4]": 1}, third: shared | {"asc[a]": 1, "sd": "income"}}
    utility, random, term = draw(
        rng,
        [
            ("cost + brand | C(size) + region | time", ["brand", "region"], "time"),
            (f"cost + C(size):time + I({own}) | income", [f"asc[{third}]", f"income[{second}]"], "income"),
            ("cost + C(mode):time | 0 + income:region", ["time:mode"], None),
            (mapping, ["asc[a]", "sd"], "cost"),
        ],
    )
    options = {"scale": draw(rng, [None, hf.GroupScale("source"), hf.GroupScale("size", base=2)])}
    options["base"] = draw(rng, [None, first])
    tree = {"ground": [first, "inner"], "inner": [second, third]}
    crossed = {"ground": [first, second], "public": [second, third], "a,b": [third, first]}
    kernel = draw(
        rng,
        [
            hf.MNL(utility, **options),
            hf.HEV(utility, **options),
            hf.NestedLogit(utility, tree, **options),
            hf.NestedLogit(utility, {"ground": [first, third]}, covariates={"ground": "C(size)"}, **options),
            hf.CrossNestedLogit(utility, crossed, **options),
        ],
    )
    random = dict.fromkeys(random, "normal") | {"cost": draw(rng, ["normal", "-lognormal"])}
    mixtures = [
        kernel,
        hf.LatentClass(kernel, 2, "C(person % 2)", shared=draw(rng, [[], ["cost"]])),
        hf.MixedLogit(kernel, random, 8, correlated=bool(rng.integers(2))),
    ]
    return draw(rng, mixtures), term


def as_fitted(given, data):
    """The same values with the coding settled, as after a fit."""
    coding = Coding.learning_from(data._sample)
    given.model._specification.resolve(coding)
    return applied_as(
        given.model,
        Application(
            given.model._specification, given.params, coding.settled(), data._sample.layout, data._sample
        ),
    )


def with_copies(data, labels, like):
    return data.add_alternative(labels[0], like=like).add_alternative(labels[1], like=labels[0])


@pytest.mark.parametrize("seed", range(80))
def test_copies_equal_their_twin_under_any_labels(seed):
    rng = np.random.default_rng(seed)
    originals = draw(rng, ORIGINALS)
    data, (model, term), like = sample(originals), draw_model(rng, originals), draw(rng, originals)
    given = applied(model, data, seed)
    given = as_fitted(given, data) if seed % 2 else given
    labels, plain = [LABELS[k] for k in rng.choice(len(LABELS), 2, replace=False)], ["first", "second"]
    future = with_copies(data, labels, like)
    found = given.predict(future)
    for label in labels:
        assert_allclose(found[label], found[like], rtol=1e-8)
    assert_allclose(found, given.predict(with_copies(data, plain, like)), rtol=1e-8)
    # The second copy stands in for the original, though the link between them is gone.
    alone = given.predict(future.drop_alternatives([like, labels[0]]))
    expected = given.predict(data)
    for label in originals:
        assert_allclose(alone[labels[1] if label == like else label], expected[label], rtol=1e-8)

    prefix = "class2." if isinstance(model, hf.LatentClass) else ""
    is_lognormal = term == "cost" and getattr(model._specification, "random", {}).get("cost") == "-lognormal"
    names = [f"{prefix}{term}[{label}]" for label in (labels[0], plain[0])]
    if term is None or is_lognormal or {names[0], f"{term}[{labels[0]}]"} & set(given.params.index):
        return
    changed = given.with_params({names[0]: 0.9}).predict(future)
    assert np.abs(changed[labels[0]] / changed[like] - 1).max() > 1e-3
    assert_allclose(changed[labels[1]], changed[labels[0]], rtol=1e-8)
    assert_allclose(changed, given.with_params({names[1]: 0.9}).predict(with_copies(data, plain, like)))


DATA = sample((1, 2, 3))
FUTURE = DATA.add_alternative(4, like=2)


def test_a_fit_and_its_errors_go_by_the_original():
    data = sample((1, 2, 3), 240)
    fit = hf.MNL("cost | C(size)").fit(hf.MNL("cost | 0").simulate(data, {"cost": -1}))
    table = fit.forecast(data.add_alternative(4, like=2), errors="delta").xs("scenario", level=1)
    assert_allclose(table.loc[4], table.loc[2], rtol=1e-6)


@pytest.mark.parametrize("test", ["mode == 4", "4 == mode", "mode in (4, 9)", "1 - (mode != 4)"])
def test_a_term_for_the_new_alternative_applies_to_it(test):
    model = hf.MNL(f"cost + offset({test}) | 0").at({"cost": -1})
    shares = model.shares(FUTURE)
    assert shares[4] / shares[2] == pytest.approx(np.e)


def test_a_dummy_for_the_new_alternative_applies_to_it():
    values = {"C(mode)[2]": 0.5, "C(mode)[3]": 0, "C(mode)[4]": 1.5}
    shares = hf.MNL("C(mode) | 0").at(values).shares(FUTURE)
    assert shares[4] / shares[2] == pytest.approx(np.e)


def test_an_override_may_have_stray_spaces():
    model = applied(hf.MNL("1 | 0 | I(cost / 2)"), DATA)
    future = DATA.add_alternative("new york", like=2).add_alternative("york", like=2).where("case == 0")
    exact, loose = (
        model.with_params({f"I({x})[new york]": 3}).shares(future) for x in ("cost/2", "cost / 2")
    )
    assert_allclose(loose, exact)
    assert exact["new york"] > 1.1 * exact["york"]


def test_a_mapping_that_lists_the_copy_lends_it_the_values_that_it_lacks():
    utility = {1: {"b": "cost"}, 2: {"b2": "cost", "c2": 1}, 3: {"b": "cost"}, 4: {"b4": "cost", "c4": 1}}
    shares = hf.MNL(utility).at({"b": -1, "b2": -2, "c2": 0.5, "c4": 1.5}).shares(FUTURE)
    assert shares[4] / shares[2] == pytest.approx(np.e)
    with pytest.raises(hf.SpecificationError, match="no value for 'b4'"):
        hf.MNL(utility | {4: {"b4": "time"}}).at({"b": -1, "b2": -2, "c2": 0.5}).shares(FUTURE)


def test_a_coefficient_that_a_mapping_gives_the_copy_does_not_vary_with_the_original():
    utility = {1: {}, 2: {"c2": 1}, 3: {}, 4: {"c4": 1}}
    model = hf.MixedLogit(hf.MNL(utility), {"c2": "normal"}, 16).at({"c2": 0, "c4": 0, "sd[c2]": 2})
    shares = model.shares(FUTURE)
    assert shares[4] == pytest.approx(shares[1])


def test_a_change_that_the_fit_repeats_treats_the_copy_as_its_original():
    data = hf.MNL("cost | 0").simulate(sample((1, 2, 3), 240), {"cost": -1})
    data = data.assign("own", "time * (mode == 2)").assign("own", "own + 1", alt=2)
    shares = hf.MNL("cost + own | 0").fit(data).shares(with_copies(DATA, [4, 5], 2))
    assert_allclose(shares[[4, 5]], shares[2])


def test_one_label_cannot_copy_two_originals():
    with pytest.raises(hf.DataError, match="4 is like 2 in the base and like 3 in the scenario"):
        applied(hf.MNL("cost"), DATA).forecast(DATA.add_alternative(4, like=3), FUTURE)


def test_a_copy_has_the_allocations_and_correlations_of_its_twin():
    model = applied(hf.CrossNestedLogit("cost | 0", {"x": [1, 2], "y": [2, 3]}), DATA)
    assert_allclose(model.allocations(FUTURE).loc[4], model.allocations(DATA).loc[2])
    correlations = model.error_correlations(FUTURE)
    assert correlations.loc[4, 1] == pytest.approx(correlations.loc[2, 1])
    assert correlations.loc[4, 1] > 0.1


def test_a_copy_is_calibrated_whatever_its_label():
    model = as_fitted(applied(hf.HEV("cost | C(size)", scale=hf.GroupScale("size")), DATA), DATA)
    target = {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.4}
    calibrated = model.calibrate(target, FUTURE)
    assert calibrated.shares().to_dict() == pytest.approx(target)
    assert calibrated.params["C(size)[4][4]"] == model.params["C(size)[4][2]"]
