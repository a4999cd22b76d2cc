import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.policy_cases import MODES, SIMPLE, applied, in_parts, long_data, models, trips

FRAME = trips()
DATA = long_data(FRAME)
CHEAPER = DATA.assign("cost", "cost * 0.5", alt="train")
MODELS = models(SIMPLE)
PEOPLE = FRAME.drop_duplicates("case")
WEIGHT = (PEOPLE.w * PEOPLE.f).to_numpy()
LOGIT = applied(MODELS["mnl"], DATA)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "laguerre"])
def test_a_forecast_and_its_diversion_add_up(name):
    model = applied(MODELS[name], DATA)
    before, after = (WEIGHT @ model.predict(data).to_numpy() for data in (DATA, CHEAPER))
    table = model.forecast(CHEAPER, DATA)
    total = WEIGHT.sum()
    expected = [before / total, after / total, (after - before) / total, after / before - 1, before, after]
    assert_allclose(table.T, expected)
    flows = model.diversion(in_parts(CHEAPER, [7, 40]), in_parts(DATA, [25]))
    assert_allclose(flows.sum(axis=1), before)
    assert_allclose(flows.sum(axis=0), after)
    assert_allclose(flows.loc[["air", "car"], "train"], (before - after)[:2])


def test_diversion_is_that_of_people_who_keep_their_errors(rng):
    model = hf.HEV("cost | 0", base="car").at({"cost": -2, "theta[air]": 0.6, "theta[train]": 1.5})
    frame = trips(5, ragged=False)
    data = long_data(frame, weights=None, frequency=None)
    utility = -2 * frame.cost.to_numpy().reshape(5, 3) + rng.gumbel(0, [0.6, 1, 1.5], (40_000, 5, 3))
    moves = utility.argmax(axis=2) * 3 + (utility - [0, 1, 0]).argmax(axis=2)
    flows = model.diversion(data.assign("cost", "cost + 0.5", alt="car"), data)
    assert_allclose(flows, np.bincount(moves.ravel(), minlength=9).reshape(3, 3) / 40_000, atol=0.015)


def test_a_scenario_may_lack_alternatives_cases_and_levels():
    model = applied(hf.MNL("cost | region"), DATA)
    west = hf.ChoiceData.from_long(
        FRAME[(FRAME.region == "west") & (FRAME.alt != "air")], case="case", alt="alt"
    )
    with pytest.warns(hf.HevfastWarning, match="The base is weighted"):
        table = model.forecast(west, DATA, by="region")
    assert table.loc[("west", "air"), "scenario"] == 0
    assert table.loc["west", "scenario_count"].sum() == pytest.approx(len(west))
    assert table.loc["east", "scenario"].isna().all()
    assert_allclose(table["base"].unstack(), model.shares(DATA, "region"))
    with pytest.raises(hf.DataError, match="base's cases"):
        model.diversion(west, DATA)


def test_a_pivot_on_one_case_is_the_incremental_logit():
    one, observed = DATA.where("case == 1"), np.array([0.2, 0.7, 0.1])
    table = LOGIT.forecast(
        one.assign("cost", "cost - 0.3", alt="train"), one, pivot=pd.Series(observed, MODES)
    )
    grown = observed * np.exp([0, 0, -0.3 * LOGIT.params["cost"]])
    assert_allclose(table["base"], observed)
    assert_allclose(table["scenario"], grown / grown.sum())


def test_a_pivot_on_the_choices_of_each_group():
    chosen = FRAME.assign(n=FRAME.choice * FRAME.w * FRAME.f).groupby(["region", "alt"]).n.sum().unstack()
    observed = chosen.div(chosen.sum(axis=1), axis=0)
    table = LOGIT.forecast(CHEAPER, DATA, by="region", pivot="observed")
    assert_allclose(table["base"].unstack(), observed)
    pd.testing.assert_frame_equal(LOGIT.forecast(CHEAPER, DATA, by="region", pivot=observed[::-1]), table)
    assert_allclose(LOGIT.forecast(DATA, DATA, pivot="observed")["change"], 0, atol=1e-15)


def test_a_new_alternative_pivots_with_the_one_that_it_is_like():
    twin = DATA.add_alternative("fast", like="train")
    table = LOGIT.forecast(twin, DATA, pivot={"air": 0.5, "car": 0.45, "train": 0.05})
    assert table.loc["fast", "base"] == 0
    assert table.loc["fast", "scenario"] == pytest.approx(table.loc["train", "scenario"])


def test_errors_of_a_forecast():
    data = long_data(trips(1500), weights=None, frequency=None)
    fit = hf.MNL("cost | 0").fit(data)
    scenario = data.assign("cost", "cost * 2", alt="air")
    up, down = (fit.with_params(fit.params + step).forecast(scenario).iloc[:, :4] for step in (1e-6, -1e-6))
    expected = np.abs(up - down).to_numpy().ravel() / 2e-6 * fit.bse["cost"]
    assert_allclose(fit.forecast(scenario, errors="delta")["std_error"], expected, rtol=1e-6)


def test_a_scenario_that_misses_a_made_column_is_reported():
    data = DATA.assign("half", "cost / 2").assign("burden", "half / income")
    model = hf.MNL("burden | 0").at({"burden": -1})
    dearer = data.assign("cost", "cost * 2")
    for scenario in (dearer, data.add_alternative("fast", like="train", attributes={"cost": 9})):
        with pytest.warns(hf.HevfastWarning, match="'burden' was made from 'cost'"):
            model.forecast(scenario, data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.forecast(dearer.assign("half", "cost / 2").assign("burden", "half / income"), data)
        model.forecast(dearer.assign("ivt", 1), dearer)


@pytest.mark.parametrize("name", MODELS)
def test_calibration_moves_only_the_constants(name):
    model, target = applied(MODELS[name], DATA), {"air": 0.55, "car": 0.44, "train": 0.01}
    calibrated = model.calibrate(target, DATA)
    assert calibrated.shares().to_dict() == pytest.approx(target, rel=1e-8)
    moved = calibrated.params.index[calibrated.params != model.params]
    assert all("asc[" in parameter for parameter in moved)


def test_calibration_of_the_base_alone_keeps_the_others_odds():
    calibrated = LOGIT.calibrate({"car": 0.8}, DATA)
    assert calibrated.shares()["car"] == pytest.approx(0.8)
    shift = calibrated.params - LOGIT.params
    assert shift["asc[air]"] == pytest.approx(shift["asc[train]"])


def test_calibration_of_a_mapping_with_a_shared_constant():
    model = hf.MNL(
        {"air": {"public": 2, "b": "cost"}, "car": {"b": "cost"}, "train": {"public": 2, "b": "cost"}}
    )
    model = model.at({"public": 0, "b": -1})
    assert model.calibrate({"car": 0.9}, DATA).shares()["car"] == pytest.approx(0.9)
    with pytest.raises(hf.SpecificationError, match="no constants that move 'air'"):
        model.calibrate({"air": 0.5}, DATA)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ({"air": 0.5, "car": 0.2, "train": 0.2}, "add up to 0.9"),
        ({"air": 0.5, "car": 0.5}, "nothing for 'train'"),
        ({"air": 50}, "from 0 to 1"),
        ({"air": 0}, "drop_alternatives"),
        ({"air": 0.99}, "No constants give these shares"),
        ({"boat": 0.1}, "no alternative 'boat'"),
        ([0.2, 0.3, 0.5], "must map"),
    ],
)
def test_bad_targets_are_explained(shares, message):
    with pytest.raises(hf.HevfastError, match=message):
        LOGIT.calibrate(shares, DATA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pivot": "sample"}, "pivot takes"),
        ({"pivot": {"air": 0.5}}, "add up to 0.5"),
        ({"pivot": {"air": 1}, "by": "region"}, "a row of shares for each group"),
        ({"pivot": pd.DataFrame({"air": [1.0]}, ["east"]), "by": "region"}, "no row for 'north'"),
    ],
)
def test_bad_pivots_are_explained(options, message):
    with pytest.raises(hf.SpecificationError, match=message):
        LOGIT.forecast(CHEAPER, DATA, **options)
