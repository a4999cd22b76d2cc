"""What must not change a fit, for every model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import MODES, TRUTH, UTILITY, from_long, long_frame

GROUND = {"lambda[ground]": 0.6}
CLASSES = {"class1.cost": -2.5, "class1.time": 0.5, "class2.cost": 0.3, "class2.time": -1.5}
# Each model is built from its four labels: air, bus, car and train.
MODELS = {
    "mnl": (lambda a, b, c, t: hf.MNL(UTILITY, base=a), TRUTH),
    "hev": (
        lambda a, b, c, t: hf.HEV(UTILITY, base=a),
        TRUTH | {"theta[bus]": 1.3, "theta[car]": 0.8, "theta[train]": 1},
    ),
    "nested": (lambda a, b, c, t: hf.NestedLogit(UTILITY, {"ground": [b, t]}, base=a), TRUTH | GROUND),
    "covnl": (
        lambda a, b, c, t: hf.NestedLogit(
            UTILITY, {"ground": [b, t]}, covariates={"ground": "income"}, base=a
        ),
        TRUTH | {"lambda[ground].const": 0, "lambda[ground].income": 0.5},
    ),
    "cross-nested": (
        lambda a, b, c, t: hf.CrossNestedLogit(UTILITY, {"ground": [b, t], "quick": [a, t]}, base=a),
        TRUTH | {"lambda[ground]": 0.4, "lambda[quick]": 0.4, "alpha[train,ground]": 0.5},
    ),
    "group-scale": (
        lambda a, b, c, t: hf.MNL(UTILITY, base=a, scale=hf.GroupScale("region", base="east")),
        TRUTH | {"scale[north]": 1.5, "scale[west]": 0.7},
    ),
    "classes": (
        lambda *labels: hf.LatentClass(hf.MNL("cost + time | 0"), classes=2),
        CLASSES | {"class1.membership.const": 0.7},
    ),
    "mixed": (
        lambda a, b, c, t: hf.MixedLogit(hf.MNL(UTILITY, base=a), random={"time": "normal"}, draws=32),
        TRUTH | {"sd[time]": 0.8},
    ),
}


def fitted(name, frame, labels=MODES):
    fit = MODELS[name][0](*labels).fit(from_long(frame, panel="person"))
    assert fit.converged
    return fit


@cache
def original(name):
    build, truth = MODELS[name]
    frame = long_frame(2500, seed=3)
    drawn = build(*MODES).simulate(from_long(frame, panel="person"), truth, seed=1).to_frame()
    frame = frame.drop(columns="choice").merge(drawn[["case", "alt", "choice"]].astype({"alt": str}))
    return frame, fitted(name, frame)


def assert_agree(fit, expected, units=1):
    table = pd.DataFrame({"value": fit.params, "error": fit.bse}).mul(units, axis=0)
    assert_allclose(fit.llf, expected.llf, rtol=1e-11)
    assert_allclose(table["value"], expected.params, rtol=1e-6, atol=1e-8)
    assert_allclose(table["error"], expected.bse, rtol=1e-5)


every_model = pytest.mark.parametrize("name", MODELS)


@every_model
def test_row_order(name):
    frame, expected = original(name)
    assert_agree(fitted(name, frame.sample(frac=1, random_state=0)), expected)


@every_model
def test_labels(name):
    frame, expected = original(name)
    labels = dict(zip(MODES, [40, 7, 0, -3], strict=True))
    fit = fitted(
        name,
        frame.assign(alt=frame["alt"].map(labels), case="trip " + frame["case"].astype(str)),
        labels.values(),
    )
    names = expected.params.index
    for mode, label in labels.items():
        names = names.str.replace(mode, str(label))
    assert_allclose(fit.llf, expected.llf, rtol=1e-11)
    assert_allclose(fit.params[names], expected.params, rtol=1e-6, atol=1e-8)
    assert_allclose(fit.bse[names], expected.bse, rtol=1e-5)


@every_model
def test_units(name):
    frame, expected = original(name)
    fit = fitted(name, frame.assign(cost=frame["cost"] * 1e7, time=frame["time"] * 1e-6))
    names = fit.params.index
    assert_agree(
        fit, expected, np.select([names.str.contains("cost"), names.str.contains("time")], [1e7, 1e-6], 1)
    )


@every_model
def test_a_common_shift_of_utility(name, rng):
    frame, expected = original(name)
    shift = rng.uniform(-1e3, 1e3, frame["case"].max() + 1)[frame["case"]]
    assert_agree(fitted(name, frame.assign(cost=frame["cost"] + shift)), expected)


@every_model
def test_a_case_with_one_alternative_adds_nothing(name):
    frame, expected = original(name)
    captives = frame[frame["choice"] == 1][:200].assign(case=lambda rows: rows["case"] + 10_000)
    fit = fitted(name, pd.concat([frame, captives]))
    assert_agree(fit, expected)
