import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from support.choice_frames import cells, choices, table_of

MODES = {1: "train", 2: "car", 3: "air"}


def survey():
    return pd.DataFrame(
        {
            "mode": [2, 1, 3],
            "price.train": [1.0, 2.0, 3.0],
            "price.car": [4, 5, 6],
            "price.air": [np.nan, 8.0, 9.0],
            "flies": ["no", "Yes", "yes"],
            "seat_train": ["soft", "hard", "soft"],
            "seat_air": ["bed", "soft", "soft"],
            "person": ["b", "a", "b"],
        },
        index=[30, 10, 20],
    )


def wide(frame=None, **options):
    defaults = {
        "choice": "mode",
        "alternatives": MODES,
        "attributes": {"price": "price.{alt}"},
        "available": {"air": "flies"},
    }
    return hf.ChoiceData.from_wide(survey() if frame is None else frame, **defaults | options)


def test_patterns_availability_and_labels():
    data = wide(panel="person")
    table = table_of(data)
    assert data.alternatives == ("train", "car", "air")
    assert choices(data) == {(30, "car"): 1, (10, "train"): 1, (20, "air"): 1}
    assert list(cells(data, "price").values()) == [1, 4, 2, 5, 8, 3, 6, 9]
    assert table.panel.codes.tolist() == [0, 1, 0]
    assert table.grid(slice(None)).values("price.car").shape == (3, 1)
    assert table.varies_within_case("price")
    assert not table.varies_within_case("price.car")


def test_attributes_by_mapping_are_zero_where_left_out():
    data = wide(attributes={"toll": {"car": "price.car"}, "by_code": {1: "price.train"}}, available=None)
    grid = table_of(data).grid(np.array([2, 0]))
    assert grid.values("toll").tolist() == [[0, 6, 0], [0, 4, 0]]
    assert grid.values("by_code").tolist() == [[3, 0, 0], [1, 0, 0]]


def test_patterns_may_use_the_codes():
    frame = pd.DataFrame({"mode": [1], "x1": [4], "x2": [5], "x3": [6], "av1": [1], "av2": [0], "av3": [1]})
    assert cells(wide(frame, attributes={"x": "x{alt}"}, available="av{alt}"), "x") == {
        (0, "train"): 4,
        (0, "air"): 6,
    }


def test_text_attributes_share_their_levels():
    data = wide(attributes={"seat": {"train": "seat_train", "air": "seat_air"}})
    seat = table_of(data).grid(slice(0, 2)).values("seat")
    assert seat.levels == ("bed", "hard", "soft")
    assert seat.codes.tolist() == [[2, -1, 0], [1, -1, 2]]


def test_availability_may_be_a_condition():
    assert (10, "car") not in cells(wide(available={"car": "person == 'b'"}), "alt")


@pytest.mark.parametrize(
    ("column", "alternatives"),
    [
        ([0, 1, 1], [0, 1]),
        ([False, True, True], {0: "stay", 1: "go"}),
        ([0.0, 1.0, 1.0], [False, True]),
        (["No", " yes", "YES"], ["no", "yes"]),
        (["no", "yes", "yes"], [0, 1]),
        ([False, True, True], ["no", "yes"]),
        (["0", "1", "1"], [0, 1]),
        (["stay", "go", "go"], {0: "stay", 1: "go"}),
    ],
)
def test_binary_choices(column, alternatives):
    data = hf.ChoiceData.from_wide({"y": column}, choice="y", alternatives=alternatives)
    assert table_of(data).choices.chosen.tolist() == [[0], [1], [1]]


def test_filter_and_missing_values_keep_columns_aligned():
    frame = survey().assign(mode=[0, None, 3])
    data = wide(frame, where="`price.car` > 4", missing="drop")
    assert cells(data, "price") == {(20, "train"): 3, (20, "car"): 6, (20, "air"): 9}
    assert data._sample.notes == (
        "1 case removed by the filter '`price.car` > 4'.",
        "1 case dropped for missing values in 'mode'.",
    )


def test_few_available_among_many_gives_a_compact_grid():
    frame = pd.DataFrame(
        {f"x{j}": [j, 10 + j] for j in range(6)} | {f"a{j}": [j < 2, j == 4] for j in range(6)}
    )
    data = hf.ChoiceData.from_wide(
        frame, alternatives=range(6), attributes={"x": "x{alt}"}, available="a{alt}"
    )
    assert table_of(data).grid(slice(None), compact=True).codes.shape == (2, 2)
    assert cells(data, "x", compact=True) == {(0, 0): 0, (0, 1): 1, (1, 4): 14}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"alternatives": {1: "train", 2: "car", 4: "air"}},
            "Case 20 has 3 in column 'mode', which is none of",
        ),
        ({"alternatives": {1: "car", 2: "car"}}, "'car' is listed twice"),
        ({"alternatives": "car"}, "must be a list"),
        ({"alternatives": []}, "is empty"),
        ({"attributes": {"seat": "seat_{alt}"}}, "no column 'seat_car'.*needs a column for every"),
        ({"attributes": {"price": "price.car"}}, "must contain {alt}"),
        (
            {"attributes": {"price": {"cars": "price.car"}}},
            "'cars' is not an alternative. Did you mean 'car'",
        ),
        ({"attributes": {"price": {"car": "price.cars"}}}, "Did you mean 'price.car'"),
        ({"available": {"car": "flies"}}, "Case 30 chose 'car', which is unavailable"),
        ({"available": {"car": "price.car"}}, "'price.car' is 4 for case 30"),
        ({"available": {"car": "price.cars"}}, "no column 'price.cars'"),
        ({"case": "person"}, "duplicate row for case 'b'.*panel="),
        ({"weights": "price.air"}, r"1 in 'price.air' \(first in case 30\)"),
        ({"where": "price > 1"}, "'price' differs by alternative.*where()"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(hf.DataError, match=message):
        wide(**options)


def test_a_member_of_an_attribute_cannot_be_changed_behind_its_back():
    with pytest.raises(hf.DataError, match="part of the attribute 'price'"):
        wide().assign("price.car", 0)
