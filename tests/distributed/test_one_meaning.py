"""A column means in parts what it means in memory, though no one part shows all of it."""

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from support.in_parts import cut, sample, shuffled, write
from support.samples import from_long

pytest.importorskip("pyarrow")
dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

DAYS = pd.to_datetime(["2020-01-02 00:00", "2020-01-01 00:00", "2021-01-01 10:30"])
# The first value fills the first third of the sample, and the last shows only in the last.
COLUMNS = {
    "words": ["m", "a", "z"],
    "a word after numbers": ["10", "2", "3+"],
    "numbers as text": ["10", "2", "03"],
    "gaps first": [None, "b", "a"],
    "truths with gaps": [None, True, False],
    "fractions last": [1, 2, 2.5],
    "times after dates": DAYS,
    "categories": pd.Categorical(["mid", "low", "high"], ["low", "mid", "high"]),
}


@pytest.fixture(params=["files", "streamed", "dask", "dask in memory"])
def in_parts(request, tmp_path, monkeypatch):
    monkeypatch.setattr("hevfast.data.distributed._parquet.PART_CELLS", 1500)

    def build(pieces, **options):
        if "dask" not in request.param:
            return from_long(write(pieces, tmp_path), stream=request.param == "streamed", **options)
        with dask.config.set({"dataframe.convert-string": False}):
            frame = dd.from_map(pd.DataFrame, pieces, meta=pieces[0].iloc[:0], enforce_metadata=False)
            return from_long(frame, stream=request.param == "dask", **options)

    return build


def with_column(values):
    frame = sample(n=150)
    case = frame["case"].to_numpy() // 7
    return frame.assign(x=pd.Series(values).take(np.minimum(case % 3, case // 50)).array)


def assert_alike(data, whole, utility):
    found, expected = (hf.MNL(utility).bind(one) for one in (data, whole))
    assert found.names == expected.names
    x = np.linspace(-0.3, 0.2, len(expected.names))
    assert found.value(x) == pytest.approx(expected.value(x), rel=1e-12)
    assert sorted(data._sample.notes) == sorted(whole._sample.notes)
    assert data._sample.doubts == whole._sample.doubts


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
@pytest.mark.parametrize("order", [pd.DataFrame, shuffled])
@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_is_judged_on_all_its_rows(in_parts, name, order):
    frame, options = order(with_column(COLUMNS[name])), {"missing": "drop", "where": "town != 2"}
    assert_alike(in_parts(cut(frame), **options), from_long(frame, **options), "cost | x")


def test_each_part_may_have_only_its_own_categories(in_parts):
    frame = with_column(COLUMNS["categories"])
    frame = frame[(frame["x"] != "low") | (frame["case"] < 700)]
    pieces = [piece.assign(x=piece["x"].cat.remove_unused_categories()) for piece in cut(frame, 3)[::-1]]
    assert_alike(in_parts(pieces), from_long(frame), "cost | x")


def test_ids_may_be_integers_in_one_part_and_floats_in_another(in_parts):
    frame = sample(n=150).assign(
        alt=lambda rows: rows["alt"].factorize()[0], person=lambda rows: rows["case"] // 14
    )
    pieces = cut(frame)
    pieces[2] = pieces[2].astype(dict.fromkeys(["case", "alt", "person"], float))
    data = in_parts(pieces, cluster="person")
    assert len({type(label) for label in data.alternatives}) == 1
    fit, whole = (hf.MNL("cost").fit(one) for one in (data, from_long(frame, cluster="person")))
    np.testing.assert_allclose(fit.bse, whole.bse, rtol=1e-7)


def test_one_word_among_very_many_numbers_makes_text_of_every_part(in_parts, monkeypatch):
    monkeypatch.setattr("hevfast.data.distributed._chunks._MOST_LABELS", 40)
    frame = sample(n=150).assign(x=lambda rows: rows["cost"].round(4).astype(str))
    frame.loc[frame.index[-1], "x"] = "free"
    with pytest.raises(hf.HevfastError, match="free"):
        in_parts(cut(frame)).assign("y", "x * 2").describe("y")


def test_codes_for_a_missing_value_hold_in_every_part(in_parts):
    frame, options = with_column([1, 2, 99]), {"missing": "drop", "read": {"missing": [99]}}
    whole = from_long(with_column([1, 2, np.nan]), missing="drop")
    assert_alike(in_parts(cut(shuffled(frame)), **options), whole, "cost | x")


def test_numbers_in_one_part_and_text_in_another_are_refused_when_used(in_parts):
    pieces = cut(with_column([1, 2, 3]))
    pieces[3] = pieces[3].astype({"x": str})
    data = in_parts(pieces)
    assert hf.MNL("cost").fit(data).converged
    with pytest.raises(hf.DataError, match="'x' holds .*(part.3|partition 3).*one type"):
        hf.MNL("cost | x").fit(data)


@pytest.mark.parametrize("stream", [False, True])
def test_a_gap_among_yes_and_no_is_missing_in_several_files_as_in_one(tmp_path, monkeypatch, stream):
    monkeypatch.setattr("hevfast.data.distributed._parquet.PART_CELLS", 1500)
    frame = with_column(["NA", "no", "yes"])
    frame.to_parquet(tmp_path / "one.parquet")
    folder = write(cut(frame), tmp_path / "several")
    for options, n_missing in [({}, (frame["x"] == "NA").sum()), ({"read": {"text": ["x"]}}, 0)]:
        for source in (tmp_path / "one.parquet", folder):
            assert from_long(source, stream=stream, **options).to_frame()["x"].isna().sum() == n_missing


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("zeros", "first"), [(".0", 7), (",00", 7), (".000", "7.000"), (".0000", 7)])
def test_ids_with_empty_decimals_are_whole_numbers_unless_they_may_be_thousands(
    tmp_path, stream, zeros, first
):
    frame = pd.DataFrame(
        {"case": [f"{k}{zeros}" for k in (7, 7, 8, 8)], "alt": list("abab"), "choice": [1, 0, 0, 1]}
    )
    frame.to_parquet(tmp_path / "trips.parquet")
    assert from_long(tmp_path / "trips.parquet", stream=stream).cases[0] == first
