import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.inside import arguments_of
from support.policy_cases import SIMPLE, applied, in_parts, long_data, models, trips

FRAME = trips(30)
DATA = long_data(FRAME)
PEOPLE = FRAME.drop_duplicates("case").set_index("case")
MODELS = models("cost + ivt + cost:large_city | income")


def cheaper(amount, data=DATA):
    return data.assign("cost", f"cost - {amount}", alt="train")


@pytest.mark.parametrize("name", [name for name in MODELS if name != "laguerre"])
def test_surplus_is_the_area_under_the_demand_curve(name):
    model = MODELS[name]
    if name.startswith("mixed"):
        model = hf.MixedLogit(**arguments_of(model) | {"draws": 2000})
    model = applied(model, DATA)
    model = model.with_params({key: -0.2 for key in model.params.index if key.endswith("cost:large_city")})
    nodes, weights = np.polynomial.legendre.leggauss(6)
    area = sum(
        0.2 * w * model.predict(cheaper(0.2 * (1 + t)))["train"] for t, w in zip(nodes, weights, strict=True)
    )
    gains = model.consumer_surplus(cheaper(0.4), "cost", DATA, "cases")
    assert_allclose(gains, area, rtol=5e-3 if name.startswith("mixed") else 1e-7, atol=1e-12)


def test_a_fixed_cost_coefficient_under_mixing_is_exact():
    model = applied(hf.MixedLogit(hf.MNL(SIMPLE), {"ivt": "normal"}, draws=16), DATA)
    gains = model.consumer_surplus(DATA.assign("cost", "cost + 0.25"), "cost", DATA, "cases")
    assert_allclose(gains, -0.25)


def test_totals_and_means_are_weighted():
    model, weight = applied(MODELS["classes"], DATA), PEOPLE.w * PEOPLE.f
    total = (
        (weight * model.consumer_surplus(cheaper(0.4), "cost", DATA, "cases")).groupby(PEOPLE.region).sum()
    )
    table = model.consumer_surplus(in_parts(cheaper(0.4), [4]), "cost", in_parts(DATA, [9, 20]), by="region")
    assert_allclose(table["total"], total)
    assert_allclose(table["mean"], total / weight.groupby(PEOPLE.region).sum())
    assert model.consumer_surplus(cheaper(0.4), "cost", DATA)["total"] == pytest.approx(total.sum())


def test_a_new_alternative_and_its_error():
    data = long_data(trips(1000, ragged=False), weights=None, frequency=None)
    fit = hf.MNL("cost | 0").fit(data)
    table = fit.consumer_surplus(data.add_alternative("fast", like="train"), "cost", errors="delta")

    def mean(model):
        return np.log1p(model.predict()["train"]).mean() / -model.params["cost"]

    slope = (mean(fit.with_params(fit.params + 1e-6)) - mean(fit.with_params(fit.params - 1e-6))) / 2e-6
    assert_allclose(table.loc["mean"].iloc[:2], [mean(fit), abs(slope) * fit.bse["cost"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "params", "scenario", "message"),
    [
        (hf.MNL("log(cost) | 0"), {"log(cost)": -1}, cheaper(0.1), "no single marginal utility"),
        (hf.MNL("cost | 0"), {"cost": 1}, cheaper(0.1), "does not fall"),
        (hf.MNL("cost:income | 0"), {"cost:income": -1}, DATA.assign("income", "income * 2"), "other units"),
        (hf.MNL("cost | 0"), {"cost": -1}, DATA.where("case > 3"), "base's cases"),
        (hf.MNL("cost | 0"), {"cost": -1}, long_data(FRAME, weights=None), "weights or groups"),
        (
            hf.MixedLogit(hf.MNL("cost | 0"), {"cost": "normal"}),
            {"cost": -1, "sd[cost]": 0.1},
            DATA,
            "reaches 0",
        ),
    ],
)
def test_surplus_that_would_mean_nothing_is_refused(model, params, scenario, message):
    with pytest.raises(hf.HevfastError, match=message):
        model.at(params).consumer_surplus(scenario, "cost", DATA)
