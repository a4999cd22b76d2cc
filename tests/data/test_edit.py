import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.data._parts import MemoryParts
from support.choice_frames import assert_holds, cells, choices, long_data, random_frame, table_of, trips
from support.inside import read_like, with_parts

SHAPES = [{}, {"keep": 0.6}, {"n_alternatives": 30, "keep": 0.1, "n_cases": 80}]
SHARES = {"air": 0.2, "bus": 0.3, "car": 0.5}


@pytest.mark.parametrize("shape", SHAPES)
def test_dropping_alternatives_drops_their_choosers(shape):
    frame = random_frame(1, **shape)
    gone = frame.query("choice == 1 and alt in (0, 3)").case
    data = long_data(frame).drop_alternatives([0, 3])
    assert_holds(data, frame[~frame.case.isin(gone) & ~frame.alt.isin([0, 3])])
    assert not {0, 3} & set(data.alternatives)
    assert data._sample.notes == (f"{len(gone)} cases dropped for choosing 0, 3.",)


def test_dropping_from_counts_removes_only_those_choices():
    data = long_data(trips().assign(choice=[2, 3, 1, 0, 4, 0, 0, 1])).drop_alternatives("bus")
    assert choices(data) == {(7, "car"): 2, (7, "air"): 1, (5, "air"): 1}
    assert data._sample.notes[1:] == ("1 case dropped for choosing 'bus'.", "1 case lost choices of 'bus'.")


def test_cases_left_with_nothing_are_counted():
    data = long_data(trips(), choice=None).drop_alternatives(["car", "air"])
    assert data._sample.notes == ("1 case dropped for having only 'car', 'air'.",)


@pytest.mark.parametrize("shape", SHAPES)
def test_assign_sees_the_columns_as_they_were(shape):
    frame = random_frame(2, **shape)
    data = long_data(frame).assign("total", "cost + income").assign("cost", "cost * 2", alt=[1, 2])
    data = data.assign("toll", 5, alt=1).assign("kind", "'new'", alt=2).assign("one", 1)
    expected = frame.assign(
        total=frame.cost + frame.income,
        cost=frame.cost * np.where(frame.alt.isin([1, 2]), 2, 1),
        toll=5 * (frame.alt == 1),
        kind=frame.kind.where(frame.alt != 2, "new"),
        one=1,
    )
    assert_holds(data, expected, ["total", "cost", "toll", "kind", "one"])
    assert table_of(data).grid(slice(0, 4)).case_values("one").shape == (4, 1)


@pytest.mark.parametrize("shape", SHAPES)
def test_an_added_alternative_is_a_changed_copy(shape):
    frame = random_frame(3, **shape)
    data = long_data(frame).assign("toll", "alt == 1")
    data = data.add_alternative(
        99, like=1, attributes={"cost": "cost / 2", "kind": "'new'"}, available="cost < 0.4"
    )
    frame = frame.assign(toll=frame.alt == 1)
    new = (
        frame[frame.alt == 1]
        .assign(alt=99, choice=0, cost=lambda f: f.cost / 2, kind="new")
        .query("cost < 0.4")
    )
    assert data.alternatives[-1] == 99
    assert data._sample.layout.copies == {99: 1}
    assert_holds(data, pd.concat([frame, new]), ["cost", "income", "kind", "toll", "alt", "choice"])


def test_edits_follow_one_another_on_wide_data():
    frame = pd.DataFrame({"y": ["a", "b", "c"], "xa": [1, 2, 3], "xb": [4, 5, 6], "xc": [7, 8, 9]})
    data = hf.ChoiceData.from_wide(frame, choice="y", alternatives=list("abc"), attributes={"x": "x{alt}"})
    data = data.drop_alternatives(["a"]).add_alternative("d", like="c", attributes={"x": "x + xa"})
    data = data.where("x != 6").where("xa > 2 or alt != 'c'")
    assert cells(data, "x") == {(1, "b"): 5, (1, "d"): 10, (2, "c"): 9, (2, "d"): 12}
    assert choices(data) == {(1, "b"): 1, (2, "c"): 1}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data.drop_alternatives(["buss"]), "no alternative 'buss'. Did you mean 'bus'"),
        (lambda data: data.drop_alternatives(data.alternatives), "every alternative"),
        (lambda data: data.where("cost < 0"), "No case passes"),
        (lambda data: data.assign("x", "cots"), "Did you mean 'cost'"),
        (lambda data: data.assign("income", 1), "read as weights="),
        (lambda data: data.assign("alt", 1), "read as alt="),
        (lambda data: data.assign("cost", "'free'", alt="car"), "text for some alternatives"),
        (lambda data: data.add_alternative("bus", like="car"), "already has"),
        (lambda data: data.add_alternative("rail", like="tram"), "no alternative 'tram'"),
        (
            lambda data: data.add_alternative("rail", like="bus", attributes={"cots": 1}),
            "Did you mean 'cost'",
        ),
        (lambda data: data.weight_to_shares({"air": 0.5, "car": 0.5}), "give one for 'bus'"),
        (lambda data: data.weight_to_shares(SHARES | {"car": 0.7}), "add up to 1.2"),
        (lambda data: data.weight_to_shares(SHARES | {"car": np.nan}), "from 0 to 1"),
        (lambda data: data.where("case != 3").weight_to_shares(SHARES), "No case chose 'bus'"),
        (lambda data: data.describe(["alt"]), "holds labels"),
    ],
)
def test_errors_name_their_cause(edit, message):
    with pytest.raises(hf.DataError, match=message):
        edit(long_data(trips(), weights="income"))


def test_weights_to_shares_are_population_over_sample_shares():
    frame = random_frame(4, n_alternatives=3)
    chosen = frame.query("choice == 1").alt
    target = {0: 0.2, 1: 0.3, 2: 0.5}
    data = long_data(frame).weight_to_shares({0: 0.6, 1: 0.2, 2: 0.2}).weight_to_shares(pd.Series(target))
    expected = chosen.map(pd.Series(target) / chosen.value_counts(normalize=True))
    assert data._sample.layout.weighted
    np.testing.assert_allclose(table_of(data).weights, expected, rtol=1e-13)
    np.testing.assert_allclose(table_of(data).choices.weights[:, 0], expected, rtol=1e-13)
    np.testing.assert_allclose(table_of(read_like(data._sample.layout, frame)).weights, expected, rtol=1e-13)


def test_weights_to_shares_on_counts():
    table = table_of(long_data(trips().assign(choice=[3, 0, 1, 0, 4, 0, 1, 1])).weight_to_shares(SHARES))
    np.testing.assert_allclose(table.choices.weights, [[1, 1.25], [0.75, 0.75], [1, 1.25]])
    np.testing.assert_allclose(table.weights, [(1 + 3 * 1.25) / 4, 0.75, 1.125])


def test_describe_agrees_with_pandas():
    frame = random_frame(5, keep=0.7)
    frame = frame.assign(cost=frame.cost.where(frame.index != 3) + 1e6)
    by_alt = frame.groupby("alt")
    expected = {"available": by_alt.size(), "chosen": by_alt.choice.sum(), "share": by_alt.choice.sum() / 40}
    for name in ("cost", "income"):
        expected |= {f"{name}_mean": by_alt[name].mean(), f"{name}_std": by_alt[name].std()}
    expected = pd.DataFrame(expected).rename_axis("alternative")
    pd.testing.assert_frame_equal(long_data(frame).describe(), expected, rtol=1e-8, check_index_type=False)


def test_frequencies_and_counts_equal_copies():
    frame = random_frame(6, n_alternatives=3, keep=0.8).assign(
        n=lambda f: f.case % 4, w=lambda f: 1 + f.case % 3
    )
    frame = frame.assign(cost=frame.cost.where(frame.n > 0, np.inf))
    copies = pd.concat(frame[frame.n > k].assign(case=lambda f, k=k: f.case + 100 * k) for k in range(3))
    counted = frame[frame.n > 0].assign(choice=lambda f: f.choice * f.n)
    samples = [
        long_data(f, weights="w", frequency=n) for f, n in ((copies, None), (frame, "n"), (counted, None))
    ]
    first, *rest = (data.weight_to_shares({0: 0.2, 1: 0.3, 2: 0.5}).describe("cost") for data in samples)
    np.testing.assert_allclose(first.share, [0.2, 0.3, 0.5])
    for other in rest:
        pd.testing.assert_frame_equal(other, first, rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_to_frame_gives_the_rows_back(shape):
    frame = random_frame(7, **shape)
    pd.testing.assert_frame_equal(long_data(frame).to_frame().astype(frame.dtypes), frame)


def test_to_frame_of_wide_data_with_weights():
    frame = pd.DataFrame({"y": ["b", "a"], "xa": [1, 2], "xb": [3, 4]})
    data = hf.ChoiceData.from_wide(frame, choice="y", alternatives=["a", "b"], attributes={"x": "x{alt}"})
    long = data.weight_to_shares({"a": 0.25, "b": 0.75}).to_frame()
    assert long[["case", "alt", "y", "x", "weight"]].to_numpy().tolist() == [
        [0, "a", 0, 1, 1.5],
        [0, "b", 1, 3, 1.5],
        [1, "a", 1, 2, 0.5],
        [1, "b", 0, 4, 0.5],
    ]


def test_several_parts_give_what_one_does():
    frame = random_frame(8, keep=0.7)
    whole = long_data(frame, frequency="income")
    pieces = [np.arange(0), np.arange(3), np.arange(3, 40)]
    split = with_parts(whole, MemoryParts(table_of(whole).take(piece) for piece in pieces))

    def edited(data):
        data = data.where("case > 2").drop_alternatives([4]).assign("cost", "cost * 2", alt=1)
        return data.weight_to_shares(dict.fromkeys(range(4), 0.25)).add_alternative(
            7, like=0, available="cost > 0.5"
        )

    whole, split = edited(whole), edited(split)
    assert repr(split) == repr(whole)
    assert split.cases.equals(whole.cases)
    pd.testing.assert_frame_equal(split.describe(), whole.describe())
    pd.testing.assert_frame_equal(split.to_frame(), whole.to_frame())


def test_a_long_chain_of_changes_is_worked_out_once_and_has_a_limit():
    data = long_data(random_frame(9))
    for step in range(70):
        data = data.assign("income", "income + 1", alt=step % 5)
    data = pickle.loads(pickle.dumps(data))
    assert_holds(data, random_frame(9).eval("income = income + 14"), ["income"])
    with pytest.raises(hf.DataError, match="too many earlier changes"):
        reduce(lambda data, _: data.assign("income", "income + 1"), range(100), data)


@pytest.mark.parametrize("seed", range(24))
def test_random_chains_of_edits_agree_with_pandas(seed):
    rng = np.random.default_rng(seed)
    frame = random_frame(seed, **SHAPES[seed % 3])
    data = long_data(frame)
    for step in range(8):
        alt, level = int(rng.choice(data.alternatives)), rng.random()
        chosen = frame.case.map(frame[frame.choice == 1].set_index("case").alt)
        kind = rng.integers(5)
        if kind == 0 and chosen.nunique() > 2:
            data, frame = data.drop_alternatives([alt]), frame[(chosen != alt) & (frame.alt != alt)]
        elif kind == 1:
            data = data.add_alternative(100 + step, like=alt, attributes={"cost": "cost / 2"})
            copy = frame[frame.alt == alt].assign(alt=100 + step, choice=0, cost=lambda f: f.cost / 2)
            frame = pd.concat([frame, copy], ignore_index=True)
        elif kind == 2:
            data = data.where(f"choice == 1 or cost > {level / 3}")
            frame = frame[(frame.choice == 1) | (frame.cost > level / 3)]
        elif kind == 3:
            data, frame = data.where(f"case % 7 != {step}"), frame[frame.case % 7 != step]
        else:
            data = data.assign("cost", "cost + alt / income", alt=alt)
            frame = frame.assign(cost=frame.cost + (frame.alt == alt) * frame.alt / frame.income)
    assert_holds(data, frame.sort_values("case"))
