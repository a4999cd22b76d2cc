"""What a long column of choices is taken for, and how many cases a filter removed."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.cli import main

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

MODEL = hf.MNL("cost | 0")
RNG, ROW = np.random.default_rng(0), np.arange(900)
FRAME = pd.DataFrame({"case": ROW // 3, "mode": ["bus", "car", "rail"] * 300, "cost": RNG.uniform(1, 4, 900)})
RANK = (FRAME.cost - RNG.gumbel(size=900)).groupby(FRAME.case).rank().astype(int)
FRAME["choice"] = (RANK == 1) * 1
COUNTS = FRAME.assign(choice=RNG.poisson(3, 900) + FRAME.choice)
LATE = FRAME.case >= 290


def long(source, **options):
    return hf.ChoiceData.from_long(source, case="case", alt="mode", choice="choice", **options)


def in_files(frame, folder):
    for number, start in enumerate(range(0, len(frame), 100)):
        frame[start : start + 100].to_parquet(folder / f"{number:02}.parquet")
    return folder


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (RANK, "looks like ranks.*choice == 1"),
        (RANK.where(RANK < 3, 0), "looks like ranks"),
        (2 - FRAME.choice, "1 for yes and 2 for no.*choice == 1"),
        (1 + FRAME.choice, "2 for yes and 1 for no.*choice == 2"),
        (FRAME.choice.mask(LATE, 99), 'has 99, which looks like a code.*where="choice != 99"'),
        ((2 - FRAME.choice).mask(LATE, 9), "2 for no.*It has 9,"),
        (RANK.mask(LATE, COUNTS.choice), "If it holds ranks, ratings"),
        (COUNTS.choice, 'say so with outcome="counts"'),
    ],
)
def test_inferred_counts_are_warned_of_whole_or_streamed(column, message, tmp_path):
    frame, said = FRAME.assign(choice=column), []
    for data in (long(frame), long(in_files(frame, tmp_path), stream=True)):
        with pytest.warns(hf.HevfastWarning, match=message):
            fit = MODEL.fit(data)
        said.append(fit.warnings)
    assert said[0] == said[1]
    told = MODEL.fit(long(frame, outcome="counts"))
    assert (told.nobs, told.llf) == (column.sum(), pytest.approx(fit.llf))
    with pytest.raises(hf.DataError, match='0 or 1 under outcome="single"'):
        long(frame, outcome="single")


def test_the_remedy_for_a_missing_code_works():
    frame, clean = FRAME.assign(choice=FRAME.choice.mask(LATE, 99)), MODEL.fit(long(FRAME[~LATE]))
    for data in (long(frame, where="choice != 99"), long(frame).where("choice != 99")):
        assert_allclose(MODEL.fit(data).params, clean.params)


def test_two_marks(tmp_path):
    frame = FRAME.assign(choice=(RANK < 3) * 1)
    with pytest.raises(hf.DataError, match="more than one chosen alternative"):
        long(frame, outcome="single")
    assert MODEL.fit(long(frame, outcome="counts")).nobs == 600
    assert MODEL.fit(long(in_files(frame, tmp_path), outcome="counts", stream=True)).nobs == 600


def test_bad_outcomes_and_negative_codes():
    for outcome in ("rank", "count", 1, ["counts"]):
        with pytest.raises(hf.DataError, match="There is no outcome"):
            long(FRAME, outcome=outcome)
    with pytest.raises(hf.DataError, match=r"-1 for case 290.*10 cases.*missing answer"):
        long(FRAME.assign(choice=FRAME.choice.mask(LATE, -1)))


@pytest.mark.parametrize("role", ["weights", "frequency"])
def test_missing_codes_among_weights_and_frequencies(role, tmp_path):
    frame, said = FRAME.assign(n=(1 + FRAME.case % 5).mask(LATE, 99)), []
    for source, stream in ((frame, None), (in_files(frame, tmp_path), True)):
        with pytest.warns(hf.HevfastWarning, match='reach only 5.*where="n != 99"'):
            said.append(MODEL.fit(long(source, stream=stream, **{role: "n"})).warnings)
    assert said[0] == said[1]
    for n in (99, 1 + FRAME.case % 99):
        assert MODEL.fit(long(FRAME.assign(n=n), **{role: "n"})).warnings == []
    with pytest.raises(hf.DataError, match="-1 for case 290"):
        long(frame.replace({"n": {99: -1}}), **{role: "n"})


@pytest.mark.parametrize("code", [99, -1])
def test_missing_codes_in_wide_choices_and_availability_are_refused(code):
    with pytest.raises(hf.DataError, match=f"has {code} in column 'to'"):
        hf.ChoiceData.from_wide({"to": [1, 2, code]}, choice="to", alternatives=[1, 2])
    with pytest.raises(hf.DataError, match=f"'on' is {code}"):
        long(FRAME.assign(on=np.where(LATE, code, 1)), available="on")


def test_counts_that_are_certain_stay_quiet():
    frame = FRAME.assign(n=5)
    drawn = MODEL.simulate(long(frame, frequency="n"), {"cost": -1})
    assert MODEL.fit(drawn).nobs == MODEL.fit(long(drawn.to_frame())).nobs == 1500
    exported = long(COUNTS, outcome="counts").to_frame()
    assert MODEL.fit(long(exported.sample(frac=1, random_state=0))).nobs == COUNTS.choice.sum()
    with pytest.warns(hf.HevfastWarning, match="ranks"):
        MODEL.fit(long(exported.assign(choice=RANK)))


def test_other_data_is_doubted_where_its_choices_count():
    fit, coded = MODEL.fit(long(FRAME)), FRAME.assign(choice=FRAME.choice.mask(LATE, 99))
    assert_allclose(fit.predict(coded), fit.predict())
    for use in (fit.shares, fit.fit_measures, fit.forecast, fit.simulate):
        with pytest.warns(hf.HevfastWarning, match="99"):
            use(coded)
    assert_allclose(MODEL.fit(long(FRAME, outcome="single")).shares(coded), fit.shares())


def test_outcome_in_model_files_and_saved_fits(tmp_path):
    COUNTS.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "m.toml").write_text(
        '[data]\nfile = "t.csv"\nlayout = "long"\ncase = "case"\nalt = "mode"\nchoice = "choice"\n'
        'outcome = "counts"\n[model]\nkind = "mnl"\nutility = "cost | 0"\n'
    )
    assert main(["fit", str(tmp_path / "m.toml"), "--out", str(tmp_path / "f.json")]) == 0
    assert json.loads((tmp_path / "f.json").read_text())["data"]["layout"]["outcome"] == "counts"
    loaded = hf.load(tmp_path / "f.json")
    assert loaded.warnings == []
    assert_allclose(loaded.shares(COUNTS), MODEL.fit(long(COUNTS, outcome="counts")).shares())


def test_the_summary_says_what_a_filter_removed(tmp_path):
    condition = "case >= 40 and (choice == 1 or cost < 3.5)"
    n_rows = ((FRAME.case >= 40) & ~FRAME.eval(condition)).sum()
    notes = (
        f"40 cases removed by the filter {condition!r}.",
        f"{n_rows} rows removed within cases by the filter {condition!r}.",
    )
    for source, stream in ((FRAME, None), (FRAME.sample(frac=1, random_state=0), None), (tmp_path, True)):
        in_files(FRAME, tmp_path)
        for data in (
            long(source, where=condition, stream=stream),
            long(source, stream=stream).where(condition),
        ):
            assert data._sample.notes == notes
    assert notes[0] in str(MODEL.fit(data).summary())
    assert long(FRAME, where="case % 3 == 1")._sample.notes == (
        "200 cases removed by the filter 'case % 3 == 1'.",
    )
    assert long(FRAME, where="case >= 0")._sample.notes == ()


def test_filters_of_wide_data_and_of_choosers():
    people = pd.DataFrame({"age": range(20), "to": [1, 2] * 10})
    builders = (
        lambda **more: hf.ChoiceData.from_wide(people, choice="to", alternatives=[1, 2], **more),
        lambda **more: hf.ChoiceData.from_tables(people, {"zone": [1, 2]}, alt="zone", choice="to", **more),
    )
    for build in builders:
        for data in (build(where="age > 2"), build().where("age > 2")):
            assert data._sample.notes == ("3 cases removed by the filter 'age > 2'.",)
