import copy
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.data._build import build_table
from hevfast.data._layout import Layout
from hevfast.data._source import open_source
from support.choice_frames import cells, choices, long_data, table_of, trips
from support.inside import read_like


def saved(data):
    return Layout.from_json(json.loads(json.dumps(data._sample.layout.to_json())))


def edited():
    data = long_data(trips(), weights="income", where="cost > 0").assign("double", "2 * cost", alt="air")
    data = data.drop_alternatives(["bus"]).weight_to_shares({"air": 0.4, "car": 0.6})
    return data.add_alternative("rail", like="car", attributes={"cost": 0.5}, available="income < 25")


def wide():
    frame = pd.DataFrame({"y": [1, 2], "xa": [1, 2], "xb": [3, 4], "xc": [5, 6], "id": [8, 9]})
    names = {1: "a", 2: "b", 3: "c"}
    data = hf.ChoiceData.from_wide(
        frame, choice="y", alternatives=names, attributes={"x": "x{alt}"}, case="id"
    )
    return frame, data


def test_json_keeps_everything_and_the_types_of_labels():
    assert saved(edited()) == edited()._sample.layout
    assert saved(wide()[1]) == wide()[1]._sample.layout
    layout = saved(hf.ChoiceData.from_wide({"x": [1]}, alternatives=["1", 2, 3.0, False]))
    assert [type(label) for label in layout.alternatives] == [str, int, float, bool]


def test_damaged_json_is_a_data_error():
    refused = 0
    for record in (edited()._sample.layout.to_json(), wide()[1]._sample.layout.to_json()):
        for key in record:
            for junk in (None, 3, "x", [], [[]], [["assign"]], {"a": 1}, [None], [1, 1]):
                try:
                    read_like(Layout.from_json(copy.deepcopy(record) | {key: junk}), trips()).describe()
                except hf.HevfastError:
                    refused += 1
    assert refused > 300


def test_read_needs_no_choices_or_roles_and_skips_the_filter():
    layout = saved(long_data(trips(), weights="income", cluster="income", where="case != 3"))
    data = read_like(layout, trips()[["case", "alt", "cost"]])
    table = table_of(data)
    assert data.cases.tolist() == [7, 3, 5]
    assert (table.choices, table.weights, table.cluster, data._sample.layout.weighted) == (
        None,
        None,
        None,
        False,
    )
    assert table_of(read_like(layout, trips())).weights.tolist() == [10, 20, 30]
    assert len(choices(read_like(layout, trips()))) == 3


@pytest.mark.parametrize("rows", [[0, 2], [0, 2, 3, 5, 6]])
def test_read_keeps_the_fitted_order_and_appends_the_unknown(rows):
    frame = trips().replace({"air": "aaa"}).iloc[rows].drop(columns="choice")
    data = read_like(saved(long_data(trips())), frame)
    assert data.alternatives == ("air", "bus", "car", "aaa")
    assert cells(data, "cost") == frame.set_index(["case", "alt"]).cost.to_dict()


def test_read_repeats_the_edits_and_keeps_every_case():
    fitted = edited()
    data = read_like(saved(fitted), trips())
    assert data.alternatives == fitted.alternatives == ("air", "car", "rail")
    assert data.cases.tolist() == [7, 3, 5]
    for name in ("cost", "double"):
        assert cells(fitted, name).items() < cells(data, name).items()
    np.testing.assert_allclose(table_of(data).weights[[0, 2]], table_of(fitted).weights)
    assert table_of(data).choices is None
    assert "Some cases chose 'bus'" in data._sample.notes[0]


def test_read_demands_only_the_columns_that_are_used():
    frame, fitted = wide()
    data = read_like(saved(fitted.assign("z", "xb * 2")), frame[["xa"]])
    assert cells(data, "xa")[1, "c"] == 2
    for name in ("x", "z"):
        with pytest.raises(hf.DataError, match="no column 'xb'"):
            cells(data, name)
    data = read_like(saved(fitted.drop_alternatives("c")), frame.drop(columns="xc"))
    assert cells(data, "x") == {(8, "a"): 1, (8, "b"): 3, (9, "a"): 2, (9, "b"): 4}


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    "change", [{"open": [0] + [1] * 7}, {"choice": 0}, {"choice": [np.nan] * 3 + [0, 1, 0, 0, 1]}]
)
def test_choices_that_do_not_fit_a_scenario_do_not_stop_prediction(change, missing):
    frame = trips().assign(open=1)
    data = read_like(saved(long_data(frame, available="open", missing=missing)), frame.assign(**change))
    assert len(data) == 3
    assert table_of(data).choices is None
    assert data._sample.notes[0].startswith("The choices are not used.")


def test_read_with_missing_drop_still_drops_for_other_columns():
    layout = long_data(trips(), weights="income", missing="drop")._sample.layout
    assert read_like(layout, trips().assign(income=[1] * 6 + [np.nan] * 2)).cases.tolist() == [7, 3]


@pytest.mark.parametrize("rows", [slice(0, 0), slice(6, 8), slice(3, 8)])
def test_a_part_can_be_built_over_alternatives_given_from_outside(rows):
    listed = ("car", "ship", "bus", "air")
    layout = replace(long_data(trips(), weights="income", panel="income")._sample.layout, listed=listed)
    table = build_table(open_source(trips()[rows]), layout)
    assert table.alternatives == listed
    grid = table.grid(slice(None))
    assert grid.values("cost")[grid.mask()].tolist() == trips().cost[rows].tolist()
    assert [listed[j] for j in table.choices.chosen[:, 0]] == trips()[rows].query("choice == 1").alt.tolist()


def test_read_matches_numbers_with_their_text_but_keeps_padded_ids_apart():
    frame = {"case": [1, 1], "alt": ["007", "8"]}
    layout = long_data(frame, choice=None)._sample.layout
    assert read_like(layout, frame | {"alt": [7, 8]}).alternatives == ("007", "8")
    assert read_like(layout, frame | {"alt": ["7", "8 "]}).alternatives == ("007", "8", "7")
