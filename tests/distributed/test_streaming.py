import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.data._parts import MemoryParts
from support.in_parts import (
    BARE,
    MODELS,
    ROLES,
    UTILITY,
    assert_same_answers,
    assert_same_forecasts,
    assert_same_values,
    cut,
    fitted,
    sample,
    shuffled,
    write,
)
from support.inside import read_like
from support.samples import from_long


def test_the_usual_sample_is_awkward(streamed):
    first, _, second, *_ = cut(sample())
    for name in ("case", "person", "town"):
        assert first[name].iloc[-1] == second[name].iloc[0]
    assert "air" not in set(first["alt"])
    assert "east" not in set(first["region"])
    assert len(streamed(sample(), **ROLES)._sample.parts) == 4


@pytest.mark.filterwarnings("ignore:Laguerre.*is visibly off")
@pytest.mark.parametrize("name", MODELS)
def test_every_model_gives_the_answers_that_it_gives_in_memory(streamed, name):
    fit = MODELS[name][0].fit(streamed(sample(name), **ROLES))
    assert_same_answers(fit, fitted(name))
    assert_same_forecasts(fit, fitted(name))
    assert fit.predict().index.equals(fitted(name).predict().index)


@pytest.mark.parametrize("name", ["logit", "classes", "mixed"])
def test_rows_may_come_in_any_order(streamed, name):
    fit = MODELS[name][0].fit(streamed(shuffled(sample(name)), **ROLES))
    assert_same_answers(fit, fitted(name))
    assert_same_forecasts(fit, fitted(name))
    if name != "logit":
        assert_same_values(fit.predict(conditional=True), fitted(name).predict(conditional=True))


def test_a_shuffle_in_two_steps_and_a_search_for_repeats_in_rounds(streamed, monkeypatch):
    monkeypatch.setattr("hevfast.data.distributed._assemble._MOST_PIECES", 2)
    monkeypatch.setattr("hevfast.data.distributed._assemble._HASHES_AT_ONCE", 2000)
    assert_same_answers(hf.MNL(UTILITY).fit(streamed(shuffled(sample()), 5, **ROLES)), fitted())


def test_one_stray_row_finds_its_case(streamed):
    frame = pd.concat([sample()[1:], sample()[:1]])
    assert_same_answers(hf.MNL(UTILITY).fit(streamed(frame, **ROLES)), fitted())


def test_a_whole_number_is_one_id_among_whole_numbers_and_among_fractions(streamed):
    frame = sample().assign(town=lambda rows: rows["town"].replace({159: 0.5, 158: 0}))
    fit, whole = (hf.MNL(UTILITY).fit(build(frame, **ROLES)) for build in (streamed, from_long))
    assert_same_answers(fit, whole)


def test_a_panel_may_be_stored_wave_by_wave(streamed):
    frame = sample("mixed").sort_values("case", key=lambda case: case // 7 % 5, kind="stable")
    assert_same_answers(MODELS["mixed"][0].fit(streamed(frame, **ROLES)), fitted("mixed"))


def test_one_row_group_is_read_in_parts(small_parts, tmp_path):
    sample().to_parquet(tmp_path / "all.parquet")
    data = from_long(tmp_path / "all.parquet", stream=True, **ROLES)
    assert len(data._sample.parts) > 1
    assert_same_answers(hf.MNL(UTILITY).fit(data), fitted())


def test_only_large_files_are_streamed_unasked(small_parts, tmp_path, monkeypatch):
    folder = write(cut(sample()), tmp_path)
    for frame in (folder, str(folder / "*.parquet"), sorted(folder.iterdir())):
        data = from_long(frame, **ROLES)
        assert isinstance(data._sample.parts, MemoryParts)
        assert_same_answers(hf.MNL(UTILITY).fit(data), fitted())
    monkeypatch.setattr("hevfast.data.distributed._open._LARGE_CELLS", 1000)
    assert len(from_long(folder)._sample.parts) == 4
    assert isinstance(from_long(folder, stream=False)._sample.parts, MemoryParts)


def test_folders_may_name_a_column(small_parts, tmp_path):
    sample().to_parquet(tmp_path, partition_cols=["region"], index=False)
    assert_same_answers(hf.MNL(UTILITY).fit(from_long(tmp_path, stream=True, **ROLES)), fitted())


@pytest.mark.parametrize("order", [pd.DataFrame, shuffled])
@pytest.mark.parametrize("ordered", [False, True])
def test_categories_are_ordered_as_when_the_files_are_read_whole(small_parts, tmp_path, order, ordered):
    levels = {"alt": ["train", "car", "air", "bus"], "region": ["west", "east", "north"]}
    frame = order(sample()).astype({name: pd.CategoricalDtype(x, ordered) for name, x in levels.items()})
    data = from_long(write(cut(frame), tmp_path), stream=True, **ROLES)
    assert_same_answers(hf.MNL(UTILITY).fit(data), hf.MNL(UTILITY).fit(from_long(frame, **ROLES)))


@pytest.mark.parametrize("name", ["hev", "mixed"])
@pytest.mark.parametrize("roles", [{}, {"case": "id", "panel": "person", "cluster": "town"}])
def test_wide_files(small_parts, tmp_path, monkeypatch, name, roles):
    monkeypatch.setattr("hevfast.data.distributed._parquet.PART_CELLS", 12_000)
    long = sample(name)
    wide = long[long["choice"] == 1].set_index("case")[["alt", "region", "person", "town"]]
    for mode, rows in long.set_index("case").groupby("alt"):
        wide = wide.assign(**{f"{x}.{mode}": rows[x] for x in ("cost", "time")})
        wide[f"has.{mode}"] = wide[f"cost.{mode}"].notna()
    wide = shuffled(wide.rename_axis("id").reset_index())
    layout = {"choice": "alt", "alternatives": ["air", "bus", "car", "train"], "available": "has.{alt}"}
    layout |= {"attributes": {x: x + ".{alt}" for x in ("cost", "time")}} | roles
    data = hf.ChoiceData.from_wide(write(cut(wide), tmp_path), stream=True, **layout)
    assert len(data._sample.parts) > 1
    fit, whole = (MODELS[name][0].fit(one) for one in (data, hf.ChoiceData.from_wide(wide, **layout)))
    assert_same_answers(fit, whole)
    assert_same_forecasts(fit, whole)


def test_filters_gaps_and_edits_may_empty_a_part(streamed):
    frame = sample().copy()
    frame.loc[frame.index[:2500], "time"] = np.nan
    frame.loc[frame.index[5000::97], "weight"] = np.nan
    options = ROLES | {"where": "not (town > 70 and town < 125)", "missing": "drop"}

    def edited(data):
        data = data.assign("time", "time * 2", alt="bus").drop_alternatives(["car"]).where("income < 1.5")
        return data.weight_to_shares({"air": 0.2, "bus": 0.5, "train": 0.3})

    fit, whole = (hf.MNL(UTILITY).fit(edited(build(frame, **options))) for build in (streamed, from_long))
    assert_same_answers(fit, whole)
    assert_same_values(fit.shares(), whole.shares())
    assert sorted(fit._fit.record.notes) == sorted(whole._fit.record.notes)


def test_a_fit_is_applied_to_files(small_parts, tmp_path, monkeypatch):
    monkeypatch.setattr("hevfast.data.distributed._open._LARGE_CELLS", 1000)
    fit, frame = fitted("hev"), sample("hev").drop(columns=["choice", "copies"])
    folder = write(cut(frame), tmp_path)
    assert len(read_like(fit._fit.layout, folder)._sample.parts) == 4
    assert_same_values(fit.predict(folder), fit.predict(frame))
    assert_same_values(fit.shares(folder), fit.shares(frame))
    assert_same_values(fit.elasticities("time", folder), fit.elasticities("time", frame))


ANALYSES = {
    "describe": lambda fit, data: data.describe(),
    "logsums": lambda fit, data: fit.logsums(),
    "measures": lambda fit, data: fit.fit_measures(),
    "mean case": lambda fit, data: fit.elasticities("cost", at="mean", by="region"),
    "each case": lambda fit, data: fit.elasticities("cost", at="cases", alt="bus"),
    "errors": lambda fit, data: fit.marginal_effects("cost", alt="bus", errors="delta"),
    "forecast": lambda fit, data: fit.forecast(data.assign("cost", "cost + 1", alt="car")),
    "new mode": lambda fit, data: fit.shares(data.add_alternative("tram", like="train")),
    "calibrate": lambda fit, data: fit.calibrate({"air": 0.1, "bus": 0.2, "car": 0.4, "train": 0.3}).params,
    "aggregation": lambda fit, data: fit.aggregation_bias(by="region"),
    "hausman": lambda fit, data: pd.Series(hf.hausman_mcfadden(fit, ["bus"]).statistic),
    "ratio": lambda fit, data: pd.Series(hf.lr_test(hf.MNL(BARE).fit(data), fit).statistic),
    "segments": lambda fit, data: pd.Series(hf.fit_segments(hf.MNL(BARE), data, "town > 100").llf),
    "least squares": lambda fit, data: hf.least_squares(hf.MNL(BARE), data).params,
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_analyses_do_not_depend_on_the_parts(streamed, analysis):
    samples = [build(sample(), panel="person") for build in (streamed, from_long)]
    found, expected = (ANALYSES[analysis](hf.MNL(UTILITY).fit(data), data) for data in samples)
    assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=1e-6, atol=1e-8)


def test_reports_and_validation_do_not_depend_on_the_parts(streamed):
    samples = [build(sample(), panel="person") for build in (streamed, from_long)]
    fit, whole = (hf.MNL(UTILITY).fit(data) for data in samples)
    assert str(fit.success_table()) == str(whole.success_table())
    assert len({str(hf.validate(hf.MNL(BARE), data, folds=2)) for data in samples}) == 1
    fit.fit_measures()
    assert str(fit.summary()) == str(whole.summary())


def test_a_pickle_outlives_the_temporary_files_and_streams_again(streamed):
    pickled = pickle.dumps(hf.MNL(UTILITY).fit(streamed(sample(), **ROLES)))
    fit = pickle.loads(pickled)
    assert len(fit._fit.data.parts) == 4
    assert_same_forecasts(fit, fitted())


def test_a_checkpoint_is_resumed_from_the_same_files(small_parts, tmp_path):
    folder, checkpoint = write(cut(sample("hev")), tmp_path / "files"), tmp_path / "passes"
    sizes = set()
    for _ in range(2):
        fit = MODELS["hev"][0].fit(from_long(folder, stream=True, **ROLES), checkpoint=checkpoint)
        sizes.add(checkpoint.stat().st_size)
    assert len(sizes) == 1
    assert_same_answers(fit, fitted("hev"))
