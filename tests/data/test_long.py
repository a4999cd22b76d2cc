import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.data import _keys, _table
from support.choice_frames import assert_holds, cells, choices, long_data, random_frame, table_of, trips
from support.inside import with_parts
from support.public_data import data_file

SHAPES = {
    "tidy": {},
    "shuffled": {"shuffle": True},
    "ragged": {"keep": 0.6},
    "ragged and shuffled": {"keep": 0.6, "shuffle": True},
    "narrow": {"n_alternatives": 24, "keep": 0.33, "n_cases": 6},
    "sparse": {"n_alternatives": 60, "keep": 0.05},
    "sparse and shuffled": {"n_alternatives": 60, "keep": 0.05, "shuffle": True},
}
LABELS = {
    "numbered": lambda ids: ids,
    "falling": lambda ids: -3 * ids,
    "far apart": lambda ids: (ids * 7919 % 1009) * 10**15,
    "small type": lambda ids: (ids * 2 - 100).astype(np.int8),
    "huge": lambda ids: ids.astype(np.uint64) + np.uint64(2**63),
    "float": lambda ids: ids / 2,
    "text": lambda ids: "n" + (ids * 7 % 61).astype(str),
    "objects": lambda ids: ("n" + ids.astype(str)).astype(object),
    "nullable": lambda ids: ids.astype("Int64") + 2**60,
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_keys, "_BLOCK_ROWS", 32)
    monkeypatch.setattr(_table, "_SCAN_CELLS", 32)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_cell_is_where_its_labels_say(shape, labels):
    frame = random_frame(1, **SHAPES[shape])
    frame = frame.assign(case=LABELS[labels](frame.case), alt=LABELS[labels](frame.alt))
    data = long_data(frame)
    assert data.alternatives == tuple(sorted(set(frame.alt.tolist())))
    assert_holds(data, frame, ("cost", "alt"))


@pytest.mark.parametrize("shape", SHAPES)
def test_availability_and_filters_equal_removing_rows(shape):
    frame = random_frame(2, **SHAPES[shape])
    frame = frame.assign(open=(frame.cost < 0.7) | (frame.choice == 1))
    kept = frame[frame.open]
    order = {case: i for i, case in enumerate(frame.case.unique())}
    in_first_order = kept.sort_values("case", key=lambda case: case.map(order))
    assert_holds(long_data(frame, available="open"), in_first_order)
    assert_holds(long_data(frame, available="cost < 0.7 or choice"), in_first_order)
    assert_holds(long_data(frame, where="open"), kept)
    assert_holds(long_data(frame).where("open"), in_first_order)
    assert_holds(long_data(frame, where="income > 40"), frame[frame.income > 40])
    assert_holds(long_data(frame).where("income > 40"), frame[frame.income > 40])


@pytest.mark.parametrize("shape", SHAPES)
def test_case_level_columns_are_recognised_among_available_alternatives(shape):
    frame = random_frame(3, **SHAPES[shape])
    frame = frame.assign(open=(frame.cost < 0.7) | (frame.choice == 1))
    frame = frame.assign(income=frame.income.where(frame.open), gaps=np.where(frame.case % 2, np.nan, 1))
    table = table_of(long_data(frame, available="open", weights="income", panel="income"))
    expected = frame.groupby("case", sort=False).income.max().to_numpy()
    assert table.varies_within_case("cost")
    assert not table.varies_within_case("income")
    assert not table.varies_within_case("gaps")
    np.testing.assert_array_equal(table.weights, expected)
    np.testing.assert_array_equal(table.choices.weights, expected[:, None])
    np.testing.assert_array_equal(table.panel.labels[table.panel.codes], expected)
    picked = np.array([4, 1, 4])
    for compact in (False, True):
        np.testing.assert_array_equal(
            table.grid(picked, compact).case_values("income"), expected[picked, None]
        )
    with pytest.raises(hf.DataError, match="'cost' must have one value for each case.*case"):
        table.grid(picked).case_values("cost")


@pytest.mark.parametrize("shape", SHAPES)
def test_take_repeats_cases_and_renumbers_groups(shape):
    frame = random_frame(4, **SHAPES[shape])
    table = table_of(long_data(frame, cluster="case", frequency="income"))
    picked = np.array([5, 2, 5])
    taken = table.take(picked)
    assert taken.cluster.codes.tolist() == [0, 1, 0]
    assert taken.cluster.labels.tolist() == table.cases[[5, 2]].tolist()
    np.testing.assert_array_equal(taken.frequency, table.frequency[picked])
    np.testing.assert_array_equal(taken.choices.chosen, table.choices.chosen[picked])
    ours, theirs = taken.take(np.array([1, 2])).grid(slice(None)), table.grid(picked[1:])
    np.testing.assert_array_equal(ours.values("cost") * ours.mask(), theirs.values("cost") * theirs.mask())


def test_tidy_values_are_views_of_the_frame():
    frame = random_frame(5)
    grid = table_of(long_data(frame)).grid(slice(3, 9))
    assert grid.available is None
    assert grid.codes is None
    assert np.shares_memory(grid.values("cost"), frame.cost.to_numpy())
    assert grid.values("income").dtype == frame.income.dtype


@pytest.mark.parametrize("ids", [[0, 0, 1, 1, 0, 0, 3, 3], [4, 4, 9, 9, 4, 4, 2, 2]])
def test_a_case_that_comes_back_is_not_taken_for_tidy(ids):
    frame = pd.DataFrame({"case": ids, "alt": [0, 1] * 4, "choice": [1, 0] * 4})
    with pytest.raises(hf.DataError, match=f"Case {ids[0]} has a duplicate row for alternative 0"):
        long_data(frame)


def test_many_labels_are_never_held_as_a_matrix(monkeypatch):
    monkeypatch.undo()
    case = np.repeat(np.arange(5000), 20)
    slot = np.tile(np.arange(20), 5000)
    frame = pd.DataFrame({"case": case, "alt": (case + 97 * slot) % 2000, "choice": slot == 0, "x": slot})
    long_data(frame.head(200))
    tracemalloc.start()
    table = table_of(long_data(frame).where("x < 19").drop_alternatives([5]))
    shape = table.grid(slice(None), compact=True).values("x").shape
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert shape == (4997, 19)
    assert peak < 5000 * 2000


def test_ids_may_sit_in_the_index():
    frame = random_frame(6, keep=0.7, shuffle=True)
    assert_holds(long_data(frame.set_index(["case", "alt"])), frame)
    assert_holds(long_data(frame.set_index("case")), frame)


def test_a_categorical_keeps_its_order_and_loses_unused_alternatives():
    frame = trips().astype({"alt": pd.CategoricalDtype(["car", "ship", "bus", "air"])})
    frame["size"] = pd.Categorical(["small", "large"] * 4, ["small", "large"])
    frame["text"] = ["small", "large"] * 4
    data = long_data(frame)
    grid = table_of(data).grid(slice(None))
    assert data.alternatives == ("car", "bus", "air")
    assert grid.values("size").levels == ("small", "large")
    assert grid.values("text").levels == ("large", "small")


def test_labels_of_mixed_kinds_come_back_as_given():
    frame = trips().assign(alt=["car", 0, 2, "car", 0, 2, "car", 2])
    data = long_data(frame)
    assert data.alternatives == (0, 2, "car")
    assert choices(data) == {(7, "car"): 1, (3, 0): 1, (5, 2): 1}


@pytest.mark.parametrize(
    ("yes", "no"), [(True, False), (1.0, 0.0), (" Yes", "NO "), ("true", "False"), ("1", "0")]
)
def test_choices_and_availability_can_be_spelled_in_many_ways(yes, no):
    frame = trips()
    spelled = frame.assign(choice=np.where(frame.choice, yes, no), open=np.where(frame.cost != 2, yes, no))
    assert_holds(long_data(spelled, available="open"), frame[frame.cost != 2], ["cost"])


def test_counts_of_choices_fill_slots():
    data = long_data(trips().assign(choice=[2, 0, 3, 0, 1, 0, 4, 0]), weights="income")
    made = table_of(data).choices
    assert made.chosen.dtype == np.int32
    assert made.chosen.tolist() == [[0, 2], [1, 1], [2, 2]]
    assert made.counts.tolist() == [[3, 2], [1, 0], [4, 0]]
    assert made.weights.tolist() == [[10, 10], [20, 20], [30, 30]]
    assert data._sample.notes == ("Column 'choice' is read as counts of choices.",)


def test_two_ones_in_a_case_are_counts_but_not_in_silence():
    frame = trips().assign(choice=[1, 1, 0, 0, 1, 0, 0, 1])
    with pytest.warns(hf.HevfastWarning, match="Case 7 has more than one chosen") as caught:
        assert sum(choices(long_data(frame)).values()) == 4
    assert caught[0].filename.endswith("choice_frames.py")
    with pytest.raises(hf.DataError, match="Case 7 has more than one chosen"):
        long_data(frame.astype({"choice": bool}))


def test_a_choice_in_the_wrong_case_is_noticed_in_tidy_data():
    frame = pd.DataFrame({"case": [0, 0, 1, 1, 2, 2], "alt": [0, 1] * 3, "choice": [1, 1, 0, 0, 0, 1]})
    with pytest.raises(hf.DataError, match="Case 1 has no chosen alternative"):
        long_data(frame)


def test_a_case_with_one_alternative_is_kept():
    assert len(long_data(trips().drop(index=6))) == 3


def test_the_frame_is_not_changed_and_later_columns_do_not_leak_in():
    frame = trips()
    data = long_data(frame, weights="income")
    data.assign("cost", "cost * 2", alt="car").weight_to_shares(
        {"car": 0.5, "bus": 0.3, "air": 0.2}
    ).describe()
    pd.testing.assert_frame_equal(frame, trips())
    frame["cost"] = 0.0
    assert cells(data, "cost")[7, "car"] == 1


def test_data_pickles():
    frame = random_frame(7, keep=0.7)
    data = long_data(frame).assign("cost", "cost * 2")
    assert_holds(pickle.loads(pickle.dumps(data)), frame.assign(cost=frame.cost * 2))


def test_repr_says_what_the_data_is():
    text = repr(long_data(trips(), weights="income").drop_alternatives(["bus"]))
    for part in (
        "2 cases",
        "'air', 'car'",
        "'cost'",
        "weights='income'",
        "1 case dropped for choosing 'bus'",
    ):
        assert part in text


def test_simulated_choices_replace_the_observed_ones():
    data = long_data(trips(), weights="income")
    simulated = with_parts(
        data, data._sample.parts.derive(lambda table: table.with_choices(np.zeros((3, 1))))
    )
    assert simulated.to_frame().query("choice == 1").alt.tolist() == ["air"] * 3
    assert table_of(simulated).choices.weights.tolist() == [[10], [20], [30]]
    with pytest.raises(hf.DataError, match="out of date"):
        simulated.where("choice == 1")


def test_the_corridor_sample_follows_from_the_public_file():
    frame = pd.read_csv(data_file("ModeCanada.csv"))
    data = long_data(frame, where="noalt == 4").drop_alternatives(["bus"])
    assert len(data) == 2769
    assert data._sample.notes == (
        "1,545 cases removed by the filter 'noalt == 4'.",
        "10 cases dropped for choosing 'bus'.",
    )
    assert data.describe().chosen.to_dict() == {"air": 1039, "car": 1267, "train": 463}
