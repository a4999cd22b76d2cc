"""The delta method's own derivatives, against differences of the figures themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.likelihood import _totals
from hevfast.results._application import Application
from support.differences import jacobian
from support.policy_cases import SIMPLE, applied, in_parts, long_data, models, trips

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

DATA = long_data(trips(21))
DEARER = DATA.assign("cost", "cost * 1.3", alt="car").assign("ivt", "ivt * 0.8", alt="train")
MODELS = models("cost + log(ivt) + cost:income | income")
MODELS["mixed"] = hf.MixedLogit(MODELS["mnl"], {"cost": "-lognormal"}, draws=20)
MODELS["mixed time"] = hf.MixedLogit(MODELS["scaled hev"], {"log(ivt)": "normal"}, draws=20)

FIGURES = {
    "shares": lambda model, **errors: model.shares(DATA, by="region", **errors),
    "conditional shares": lambda model, **errors: model.shares(DATA, conditional=True, **errors),
    "elasticities": lambda model, **errors: model.elasticities(
        "ivt", in_parts(DATA, [8]), by="region", **errors
    ),
    "of a trait": lambda model, **errors: model.elasticities("income", DATA, **errors),
    "effects by case": lambda model, **errors: model.marginal_effects(
        "ivt", DATA, "cases", alt="car", **errors
    ),
    "at the mean": lambda model, **errors: model.elasticities(
        "cost", DATA, "mean", alt=["train", "air"], **errors
    ),
    "forecast": lambda model, **errors: model.forecast(DEARER, DATA, by="region", **errors).iloc[:, :4],
    "pivot": lambda model, **errors: model.forecast(DEARER, DATA, pivot="observed", **errors).iloc[:, :4],
    "surplus": lambda model, **errors: model.consumer_surplus(DEARER, "cost", DATA, by="region", **errors),
    "surplus by case": lambda model, **errors: model.consumer_surplus(
        DEARER, "cost", DATA, "cases", **errors
    ),
}


def check(model, figure, monkeypatch):
    given = applied(model, DATA)
    # Money must cost something for everyone, whatever their income.
    given = given.with_params({name: -0.1 for name in given.params.index if name.endswith("cost:income")})
    names, x = given.params.index, given.params.to_numpy()
    root = np.random.default_rng(1).normal(0, 0.01, (len(x), len(x)))
    slopes = jacobian(lambda at: np.ravel(figure(model.at(dict(zip(names, at, strict=True))))), x, 1e-3)

    def uncertainty(self, evaluator, errors, alpha, draws, seed):
        return errors and Uncertainty(
            evaluator.structure, evaluator.x, root @ root.T, errors, alpha, draws, seed
        )

    monkeypatch.setattr(Application, "uncertainty", uncertainty)
    found = figure(given, errors="delta")
    assert_allclose(found["estimate"], np.ravel(figure(given)), rtol=1e-12, atol=1e-14)
    assert_allclose(found["std_error"], np.linalg.norm(slopes @ root, axis=1), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("figure", ["elasticities", "of a trait", "surplus"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "mixed crossed"])
def test_every_model(name, figure, monkeypatch):
    check(MODELS[name], FIGURES[figure], monkeypatch)


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.parametrize("name", ["hev", "classes", "mixed time"])
def test_every_figure(name, figure, monkeypatch):
    check(models(SIMPLE).get(name, MODELS[name]), FIGURES[figure], monkeypatch)


@pytest.mark.parametrize("view", ["within", "contribution"])
def test_each_class(view, monkeypatch):
    check(
        MODELS["classes"],
        lambda m, **errors: m.elasticities("income", DATA, classes=view, **errors),
        monkeypatch,
    )


def test_changes_may_be_taken_a_few_at_a_time(monkeypatch):
    model = applied(MODELS["nested"], DATA)
    expected = model.elasticities("cost", DATA, alt=["train", "air", "car"])
    monkeypatch.setattr(_totals, "_MOST_SUMS", 1)
    assert_allclose(model.elasticities("cost", DATA, alt=["train", "air", "car"]), expected, rtol=1e-13)
    assert_allclose(expected, model.elasticities("cost", DATA).loc[expected.index], rtol=1e-13)
