"""What a fit knew of its data reaches every result: full choice sets, weights, and the changes made."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.cli import main
from support.every_model import long_data, panel_frame

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

FRAME = panel_frame(300).drop(columns="region").assign(copies=lambda frame: 1 + frame.case % 3)
OTHERS = panel_frame(200, seed=1).drop(columns="region")
MODEL = hf.MNL("cost + ivt")
GRAVITY = hf.MNL("km + log(jobs) | 0")


@cache
def destinations(**options):
    rng = np.random.default_rng(0)
    zones = pd.DataFrame({"zone": range(30), "jobs": rng.integers(5, 900, 30)})
    km, home = rng.uniform(1, 30, (30, 30)), rng.integers(0, 30, 300)
    utility = np.log(zones.jobs.to_numpy()) - 0.2 * km[home] + rng.gumbel(size=(300, 30))
    people = pd.DataFrame({"home": home, "work": np.where(km[home] < 28, utility, -np.inf).argmax(axis=1)})
    tables = {"alt": "zone", "choice": "work", "pairs": {"km": km}, "origin": "home"}
    return hf.ChoiceData.from_tables(people, zones, **tables, available="km < 28", **options)


def results(fit, data):
    nearer = data.assign("km", "km / 2", alt=[3, 4])
    yield fit.predict(data)
    yield fit.logsums(data)
    yield fit.elasticities("km", data, alt=3)
    yield fit.wtp("jobs", "km", data)
    yield fit.forecast(nearer, data)
    yield fit.consumer_surplus(nearer, "km", data)
    yield fit.success_table(data).counts
    yield fit.fit_measures(data)
    yield fit.simulate(data).describe()


@pytest.mark.parametrize("importance", [None, "jobs / km"])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        lambda data: data.where("home > 4").assign("jobs", "jobs + 1"),
        lambda data: data.where("km < 20 or zone == work"),
        lambda data: data.drop_alternatives([0, 7]),
    ],
)
def test_results_after_sampling_use_full_sets(importance, change):
    sampled, full = change(destinations(sample=5, importance=importance)), change(destinations())
    fit = GRAVITY.fit(sampled)
    for one, other in zip(results(fit, sampled), results(fit, full), strict=True):
        assert_allclose(one, other, rtol=1e-10)
    assert_allclose(fit.logsums(), fit.logsums(full))
    assert_allclose(fit.consumer_surplus(full, "km"), 0, atol=1e-9)


def test_log_likelihoods_after_sampling_match_their_benchmarks():
    sampled = destinations(sample=5)
    fit = GRAVITY.fit(sampled)
    assert fit.fit_measures().ll_zero == pytest.approx(-300 * np.log(5))
    assert "those of the sampled sets" in str(fit.summary())
    zero = GRAVITY.fit(destinations()).fit_measures().ll_zero
    assert fit.fit_measures(sampled).ll_zero == pytest.approx(zero)
    assert hf.validate(GRAVITY, sampled, folds=2).measures.ll_zero.iloc[-1] == pytest.approx(zero)


def loaded(fit, folder):
    fit.save(folder / "fit.json")
    return hf.load(folder / "fit.json")


@pytest.mark.parametrize(
    ("build", "lacking", "message"),
    [
        (lambda: long_data(FRAME, weights="weight"), "weight", "column 'weight'"),
        (lambda: long_data(FRAME, frequency="copies"), "copies", "column 'copies'"),
        (
            lambda: long_data(FRAME).weight_to_shares({"air": 0.3, "car": 0.6, "train": 0.1}),
            "choice",
            "to_shares",
        ),
        (lambda: long_data(FRAME.eval("choice = choice * copies"), outcome="counts"), "choice", "counts"),
    ],
)
def test_sums_warn_of_lost_weights_and_single_cases_do_not(build, lacking, message, tmp_path):
    fitted, frame = MODEL.fit(build()), FRAME.drop(columns=lacking)
    frame.to_csv(tmp_path / "t.csv", index=False)
    bare = hf.ChoiceData.from_long(frame, case="case", alt="alt")
    for fit in (fitted, loaded(fitted, tmp_path), fitted.with_params({})):
        for data in (frame, tmp_path / "t.csv", bare):
            for name, arguments in {
                "shares": (),
                "elasticities": ("cost",),
                "demand": ("cost",),
                "aggregation_bias": (),
                "calibrate": ({"air": 0.3},),
                "forecast": (data,),
            }.items():
                with pytest.warns(hf.HevfastWarning, match=message) as caught:
                    getattr(fit, name)(*arguments, data)
                assert [warning.filename for warning in caught] == [__file__]
            assert_allclose(fit.predict(data), fitted.predict())
            assert_allclose(fit.logsums(data), fitted.logsums())
            assert_allclose(fit.elasticities("cost", data, "cases"), fitted.elasticities("cost", at="cases"))
            assert_allclose(fit.wtp("ivt", "cost", data).estimate, fitted.wtp("ivt", "cost").estimate)
            assert_allclose(fit.consumer_surplus(data, "cost", data, "cases"), 0)
    with pytest.warns(hf.HevfastWarning, match=f"The base is weighted by .*{message}"):
        fitted.forecast(bare)
    assert_allclose(fitted.diversion(bare).sum(axis=1), fitted.forecast(build()).base_count)
    ones = hf.ChoiceData.from_long(frame.assign(one=1), case="case", alt="alt", weights="one")
    assert_allclose(fitted.shares(ones), fitted.predict().mean())


CHANGES = {
    "scaled": lambda data: data.assign("cost", "cost / 100"),
    "twice": lambda data: data.assign("cost", "cost / 100").assign("cost", "cost * cost"),
    "confined": lambda data: data.assign("cost", 0, alt="car"),
    "through": lambda data: data.assign("ovt", "ovt / 2").assign("all", "ivt + ovt").assign("ivt", "all"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_same_sample_predicts_alike_by_every_route(change, tmp_path):
    data = change(long_data(FRAME))
    fitted = MODEL.fit(data)
    FRAME.to_parquet(tmp_path / "t.parquet", row_group_size=50)
    streamed = long_data(tmp_path / "t.parquet", stream=True)
    routes = (FRAME, long_data(FRAME), change(long_data(FRAME)), streamed, long_data(data.to_frame()))
    for fit in (fitted, loaded(fitted, tmp_path)):
        for route in routes:
            assert_allclose(fit.predict(route), fitted.predict())


@pytest.mark.parametrize(("name", "column"), [("scaled", "cost"), ("confined", "cost"), ("through", "ovt")])
def test_other_choice_data_is_left_as_given_with_a_warning(name, column):
    fit, others = MODEL.fit(CHANGES[name](long_data(FRAME))), long_data(OTHERS)
    with pytest.warns(hf.HevfastWarning) as caught:
        found = fit.predict(others)
    assert f"its column {column!r} is used as it is" in str(caught[0].message)
    assert_allclose(found, MODEL.at(fit.params).predict(others))
    assert_allclose(fit.predict(CHANGES[name](others)), fit.predict(OTHERS))


def test_what_is_certain_of_other_choice_data_is_quiet():
    whole = long_data(FRAME)
    fit, rest = MODEL.fit(CHANGES["scaled"](whole.where("case <= 200"))), FRAME[FRAME.case > 200]
    assert_allclose(fit.predict(whole.where("case > 200")), fit.predict(rest))
    scaled = long_data(OTHERS.assign(cost=OTHERS.cost / 100)).assign("cost", "cost")
    assert_allclose(fit.predict(scaled), fit.predict(OTHERS))
    exported = CHANGES["scaled"](long_data(OTHERS)).to_frame()
    assert_allclose(fit.predict(long_data(exported)), fit.predict(OTHERS))
    with pytest.warns(hf.HevfastWarning, match="'cost'"):
        fit.predict(whole.assign("cost", "cost * 0.02"))

    fit = hf.MNL("dear + ivt").fit(whole.assign("dear", "cost / 10").assign("ovt", "ovt * 2"))
    for frame in (
        OTHERS,
        OTHERS.eval("dear = cost / 10"),
        OTHERS.eval("dear = cost / 10").drop(columns="cost"),
    ):
        assert_allclose(fit.predict(long_data(frame)), fit.predict(OTHERS))
    dearer = long_data(OTHERS).assign("cost", "2 * cost")
    assert_allclose(fit.predict(dearer), fit.predict(OTHERS.assign(cost=2 * OTHERS.cost)))


def test_dropped_and_added_alternatives():
    data, others = long_data(FRAME).drop_alternatives(["train"]), long_data(OTHERS)
    fit = MODEL.fit(data.where("alt != 'train'"))
    assert_allclose(fit.predict(others), fit.predict(OTHERS))
    assert fit.with_params({"asc[train]": 0}).shares(others)["train"] > 0
    with pytest.warns(hf.HevfastWarning, match="took 'train' out"):
        assert hf.MNL("cost + ivt | 0").fit(data).shares(others)["train"] > 0
    fit = hf.MNL("cost + ivt | 0").fit(long_data(FRAME).add_alternative("bus", like="car"))
    with pytest.warns(hf.HevfastWarning, match="got 'bus' from add_alternative"):
        fit.predict(others)


def test_an_unknown_level_of_frequency_0_stops_nothing():
    idle = FRAME.case % 10 == 0
    frame = FRAME.assign(area=np.where(idle, "nowhere", np.where(FRAME.case % 2, "east", "west")), n=1 - idle)
    fit = hf.MNL("cost | area").fit(long_data(frame, frequency="n"))
    for use in (
        fit.predict,
        fit.logsums,
        lambda data=None: fit.elasticities("cost", data, "cases", alt="car"),
    ):
        assert_allclose(use().dropna(how="all").fillna(0), use(frame[~idle]).fillna(0))
    assert hf.MNL("cost").fit(fit.simulate()).nobs == fit.nobs
    with pytest.raises(hf.DataError, match="nowhere"):
        fit.predict(frame.assign(n=1))


def test_guesses_about_other_data_are_issued_once():
    frame = FRAME.assign(area=np.where(FRAME.case % 2, "north", "south"))
    fit = hf.MNL("cost | I(area == 'north')").fit(long_data(frame))
    with pytest.warns(hf.HevfastWarning, match="'North'"):
        fit.predict(frame.replace({"north": "North"}))
    with pytest.warns(hf.HevfastWarning, match="'nroth'") as caught:
        fit.elasticities("cost", by="area == 'nroth'", at="mean")
    assert len(caught) == 1
    frame = frame.replace({"south": "NA"})
    with pytest.warns(hf.HevfastWarning, match="'NA'"):
        fit = hf.MNL("cost | area").fit(long_data(frame))
    assert_allclose(fit.with_params({}).shares(frame), fit.shares())


def test_a_version_1_file_still_knows_its_raw_column():
    folder = Path(__file__).parents[1] / "results" / "version_1"
    fit, sample = hf.load(folder / "mnl_assigned.json"), folder / "sample.csv.gz"
    assert fit._fit.layout.outcome == "single"
    assert_allclose(fit.predict(long_data(sample)), fit.predict(sample))
    assert fit.fit_measures(long_data(sample)).llf == pytest.approx(fit.llf)


def test_the_command_line_warns_of_lost_weights(tmp_path, capsys):
    fit = MODEL.fit(CHANGES["scaled"](long_data(FRAME, weights="weight")))
    fit.save(tmp_path / "fit.json")
    FRAME.drop(columns="weight").to_csv(tmp_path / "t.csv", index=False)
    command = ["predict", str(tmp_path / "fit.json"), str(tmp_path / "t.csv")]
    assert main([*command, "--out", str(tmp_path / "p.csv")]) == 0
    assert "weight" not in capsys.readouterr().err
    assert_allclose(pd.read_csv(tmp_path / "p.csv", index_col=0), fit.predict())
    assert main([*command, "--shares"]) == 0
    assert "weighted by column 'weight'" in capsys.readouterr().err
