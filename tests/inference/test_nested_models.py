"""`lr_test` knows whether one model contains the other, on simulated data."""

import functools

import numpy as np
import pytest

import hevfast as hf
from support.samples import MODES, from_long, long_frame
from support.study_data import in_parts

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

M, U = hf.MNL, "cost + time"
WIDE = "cost + time + other + price"
GROUND, PUBLIC = {"ground": ["bus", "car", "train"]}, {"public": ["bus", "train"]}
TREE = {"ground": ["car", "public"]} | PUBLIC
CROSS = PUBLIC | {"fast": ["air", "train"]}
BY_REGION = hf.GroupScale("region")
MAPPING = {mode: {"c": "cost / 100", "t": "time"} | ({} if mode == "car" else {mode: 1}) for mode in MODES}


def mixed(utility, correlated=False, **random):
    return hf.MixedLogit(M(utility), random, draws=8, correlated=correlated)


def classes(utility, n=2, **options):
    return hf.LatentClass(M(utility), n, starts=1, **options)


def nested(nests, utility=U, **options):
    return hf.NestedLogit(utility, nests, **options)


# A model may come with the options of its fit.
NESTED = {
    "a term more": (M(U), M(WIDE)),
    "generic in specific": (M(U), M("time | 1 | cost")),
    "a sum in its terms": (M("I(cost + 2 * time)"), M(U)),
    "a mapping in a formula": (M(MAPPING), M(WIDE)),
    "another base": (M(f"{U} | income", base="car"), M(f"{WIDE} | income", base="bus")),
    "a number in its dummies": (M(f"{U} | size"), M(f"{U} | C(size)")),
    "a fixed value": ((M(U), {"fixed": {"cost": -1}}), M(U)),
    "a fixed value in both": ((M(U), {"fixed": {"cost": -1}}), (M(WIDE), {"fixed": {"cost": -1}})),
    "nothing free": ((M("cost | 0"), {"fixed": {"cost": 0}}), M(U)),
    "equal values": ((M(U), {"equal": [("cost", "time")]}), M(U)),
    "an offset": (M("time + offset(cost)"), M(U)),
    "a comparison in both": (M("cost + I(price > 50)"), M("time + I(price > 50) + cost")),
    "logit in HEV": (M(U), hf.HEV(U)),
    "HEV with another base": (hf.HEV(U, base="car"), hf.HEV(WIDE, base="air")),
    "logit in nests": (M(U), nested(GROUND)),
    "logit in COVNL": (M(U), nested(GROUND, covariates={"ground": "income"})),
    "a nest in COVNL": (nested(GROUND), nested(GROUND, covariates={"ground": "income"})),
    "COVNL in COVNL": tuple(nested(GROUND, covariates={"ground": f}) for f in ("income", "size + income")),
    "a nest in a tree": (nested({"other name": GROUND["ground"]}), nested(TREE)),
    "an inner nest in a tree": (nested(PUBLIC), nested(TREE)),
    "a nest held at 1": ((nested(GROUND), {"fixed": {"lambda[ground]": 1}}), hf.HEV(U)),
    "logit in cross-nested": (M(U), hf.CrossNestedLogit(U, CROSS)),
    "a nest in cross-nested": (nested(PUBLIC), hf.CrossNestedLogit(U, CROSS)),
    "fixed allocations": (
        (hf.CrossNestedLogit(U, CROSS), {"fixed": {"alpha[train,public]": 0.5}}),
        hf.CrossNestedLogit(U, CROSS),
    ),
    "logit in scales": (M(U), M(U, scale=BY_REGION)),
    "scales with another base": (M(U, scale=BY_REGION), M(WIDE, scale=hf.GroupScale("region", base="west"))),
    "scales in interactions": (M(f"{U} | 0", scale=BY_REGION), M(f"{U} + cost:region + time:region | 0")),
    "logit in mixed": (M(U), mixed(U, cost="-lognormal")),
    "a taste more": (mixed(U, time="normal"), mixed(U, cost="uniform", time="normal")),
    "correlation": (mixed(U, time="normal", cost="normal"), mixed(U, True, cost="normal", time="normal")),
    "a taste on a sum": (
        mixed("I(cost + time)", **{"I(cost+time)": "normal"}),
        mixed(U, True, cost="normal", time="normal"),
    ),
    "logit in classes": (M(U), classes(U)),
    "shared in separate": (classes(U, shared=["cost"]), classes(U)),
    "membership": (classes(U), classes(U, membership="trait")),
    "classes in another order": (
        (classes(U), {"fixed": {"class1.cost": 0, "class1.time": 0}}),
        (classes(U), {"fixed": {"class2.cost": 0}}),
    ),
}
NOT_NESTED = {
    "a logarithm": (M("log(price) + time"), M("price + I(price * price) + time")),
    "another column": (M("cost"), M("time + other")),
    "a sum of other terms": (M("I(cost + other)"), M(U)),
    "constants": (M("cost"), M("cost + time + other + price + I(cost * time) | 0")),
    "another threshold": (M("cost + I(price > 50)"), M("cost + time + I(price > 60)")),
    "other fixed values": ((M(U), {"fixed": {"cost": -1}}), (M(WIDE), {"fixed": {"cost": -2}})),
    "equal in the full one": (M(U), (M(WIDE), {"equal": [("cost", "time")]})),
    "an offset in the full one": (M("time"), M("time + other + offset(cost)")),
    "a nest in HEV": (nested(GROUND), hf.HEV(U)),
    "HEV in logit": (hf.HEV("cost"), M(f"{WIDE} | income")),
    "another nest": (nested(GROUND), nested(PUBLIC, WIDE)),
    "a lambda fixed below 1": (M(U), (nested(GROUND, WIDE), {"fixed": {"lambda[ground]": 0.5}})),
    "other covariates": tuple(nested(GROUND, covariates={"ground": f}) for f in ("income", "size + trait")),
    "a nest outside the cross-nested": (nested(GROUND), hf.CrossNestedLogit(U, CROSS)),
    "scales": (M(U, scale=BY_REGION), M(f"{WIDE} | income")),
    "mixed in logit": (mixed(U, cost="normal"), M(WIDE)),
    "another law": (mixed(U, cost="normal"), mixed(WIDE, cost="triangular")),
    "another taste": (mixed(U, cost="normal"), mixed(WIDE, time="normal")),
    "mixed in classes": (mixed(U, cost="normal"), classes(U)),
    "other membership": (classes(U, membership="trait"), classes(WIDE)),
    "other shared terms": (classes(U, shared=["cost"]), classes(WIDE, shared=["time"])),
}


@functools.cache
def frame():
    trips, rng = long_frame(400), np.random.default_rng(1)
    return trips.assign(
        other=rng.normal(size=len(trips)),
        price=rng.uniform(20, 90, len(trips)),
        size=trips.case % 4 + 1,
        trait=np.sin(trips.person),
    )


def fitted(entry, data=None):
    """Nesting does not depend on the estimates, so a few steps do."""
    model, options = entry if isinstance(entry, tuple) else (entry, {})
    return model.fit(data or from_long(frame(), panel="person"), maxiter=2, **options)


def told(restricted, full):
    return [text for text in hf.lr_test(restricted, full).warnings if "nested" in text]


def reloaded(fit, path):
    fit.save(path)
    return hf.load(path)


@pytest.mark.parametrize("name", NESTED)
def test_nested_models_pass_with_or_without_their_data(name, tmp_path):
    restricted, full = map(fitted, NESTED[name])
    loaded = reloaded(restricted, tmp_path / "a.json"), reloaded(full, tmp_path / "b.json")
    assert told(restricted, full) == told(loaded[0], full) == told(*loaded) == []


@pytest.mark.parametrize("name", NOT_NESTED)
def test_other_models_are_pointed_out(name, tmp_path):
    restricted, full = map(fitted, NOT_NESTED[name])
    loaded = reloaded(restricted, tmp_path / "a.json"), reloaded(full, tmp_path / "b.json")
    for pair in ((restricted, full), (restricted, loaded[1]), loaded):
        (warning,) = told(*pair)
        assert "nonnested_test" in warning


def test_the_warning_names_the_term():
    with pytest.warns(hf.HevfastWarning, match=r"are not nested.*terms for 'log\(price\)'\."):
        hf.lr_test(*map(fitted, NOT_NESTED["a logarithm"]))


def test_only_the_data_shows_that_a_column_is_a_sum(tmp_path):
    trips = frame().assign(total=lambda f: (f.cost + f.time).astype("float32"))
    restricted = fitted(M("total"), from_long(trips.sample(frac=1, random_state=0)))
    full = fitted(M(U), in_parts(from_long(trips)))
    assert told(restricted, full) == []
    (warning,) = told(reloaded(restricted, tmp_path / "a.json"), reloaded(full, tmp_path / "b.json"))
    assert "may not be nested" in warning


def test_one_name_for_two_columns_is_seen(tmp_path):
    data = from_long(frame())
    restricted, full = fitted(M("price"), data.assign("price", "log(price)")), fitted(M("price + time"), data)
    assert told(restricted, full)
    assert told(reloaded(restricted, tmp_path / "a.json"), full)
    assert told(fitted(M("price"), from_long(frame().assign(price=lambda f: np.log(f.price)))), full)


def test_mixtures_over_other_people_are_not_nested():
    by_choice = fitted(mixed(U, cost="normal"), from_long(frame()))
    assert "panel=" in told(by_choice, fitted(mixed(WIDE, cost="normal")))[0]


def test_cases_that_no_fit_reads_do_not_matter():
    trips = frame().assign(region=lambda f: f.region.where(f.copies > 0, "nowhere"))
    data = from_long(trips, frequency="copies")
    assert told(fitted(M("cost | region", base="car"), data), fitted(M(f"{U} | region"), data)) == []


def test_units_do_not_matter():
    data = from_long(frame().assign(cost=lambda f: f.cost * 1e7, other=lambda f: f.other * 1e-7))
    assert told(fitted(M("cost + other"), data), fitted(M(WIDE), data)) == []
    assert told(fitted(M("cost + other"), data), fitted(M("cost + time + price"), data))
