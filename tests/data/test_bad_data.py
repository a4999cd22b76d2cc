import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from support.choice_frames import cells, choices, long_data, random_frame, table_of, trips

NAN = np.nan


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"choice": "choise"}, "no column 'choise'. Did you mean 'choice'"),
        ({}, {"available": "incom"}, "no column 'incom'. Did you mean 'income'"),
        ({}, {"weight": "income"}, "no argument 'weight'. Did you mean 'weights'"),
        ({}, {"weights": np.ones(8)}, "name of one column"),
        ({}, {"alt": "case"}, "different columns"),
        ({}, {"missing": "ignore"}, '"raise" or "drop"'),
        ({}, {"where": "cost > 99"}, "No case passes the filter 'cost > 99'"),
        ({}, {"where": "alt"}, "must be true or false"),
        ({"case": [7, 7, 7, 3, 3, 3, 7, 5]}, {}, "Case 7 has a duplicate row for alternative 'car'"),
        ({"choice": [1, 0, 0, 0, 0, 0, 0, 0]}, {}, "Case 3 has no chosen alternative.*2 cases"),
        ({"choice": [1, 0, 0, 0, -1, 0, 0, 1]}, {}, "'choice' has -1 for case 3"),
        ({"choice": [1, 0, 0, 0, 0.5, 0.5, 0, 1]}, {}, "'choice' has 0.5 for case 3"),
        ({"choice": [1, 0, 0, 0, np.inf, 0, 0, 1]}, {}, "'choice' has inf for case 3"),
        ({"choice": ["yes", "maybe"] * 4}, {}, "'choice' must hold numbers, yes/no.*'maybe'"),
        (
            {"alt": [1, 2, 3, 1, 2, 3, 1, 3], "choice": [1, 1, 1, 2, 2, 2, 3, 3]},
            {},
            "chosen alternative's label",
        ),
        ({"a": [1, 1, 1, 1, 0, 1, 1, 1]}, {"available": "a"}, "Case 3 chose 'bus', which is unavailable"),
        ({"a": [1, 1, 1, 1, 2, 1, 1, 1]}, {"available": "a"}, "'a' is 2 for case 3"),
        ({"a": [1] * 6 + [0, 0]}, {"available": "a", "choice": None}, "Case 5 has no available alternative"),
        ({"w": [1] * 6 + [-1, -1]}, {"weights": "w"}, "not negative.*'w' has -1 for case 5"),
        ({"w": [1] * 6 + [np.inf] * 2}, {"weights": "w"}, "finite.*'w' has inf for case 5"),
        ({"w": [1] * 6 + [1.5, 1.5]}, {"frequency": "w"}, "whole numbers.*1.5 for case 5.*weights="),
        ({"w": 0}, {"frequency": "w"}, "Every case has a weight or a frequency of 0"),
        ({"w": ["heavy"] * 8}, {"weights": "w"}, "'w' must hold numbers, but has 'heavy'"),
        *(
            ({"w": [1] * 7 + [2]}, {role: "w"}, "'w' must have one value for each case.*case 5")
            for role in ("weights", "frequency", "panel", "cluster")
        ),
        ({}, {"where": "alt != 'bus'"}, "removes the chosen alternative of case 3.*drop_alternatives"),
        ({"x": [1, 1, 1, 1, 1, NAN, 1, 1]}, {"where": "x > 0"}, r"1 in 'x > 0' \(first in case 3\)"),
        ({"case": [7, 7, 7, 3, 3, 3, None, 5]}, {}, r"1 in 'case' \(first in data row 7\)"),
        (
            {"choice": [1, 0, NAN, 0, 1, NAN, 0, 1], "p": ["a"] * 6 + [None] * 2},
            {"panel": "p"},
            r"2 in 'p' \(first in case 5\); 2 in 'choice' \(first in case 7\).*missing=\"drop\"",
        ),
    ],
)
def test_errors_name_their_cause(columns, options, message):
    with pytest.raises(hf.DataError, match=message):
        long_data(trips().assign(**columns), **options)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (trips().head(0), "no cases"),
        ([1, 2], "Expected a pandas.*got list"),
        ({"case": [1, 1], "alt": [1, 2], "choice": [1]}, "equally long.*'choice' has 1"),
        ({"case": np.ones((2, 2))}, "one-dimensional"),
        (trips().rename(columns={"cost": "choice"}), "more than one column named 'choice'"),
        (trips().assign(case=[[1]] * 8), "neither numbers nor labels"),
    ],
)
def test_unusable_frames_are_refused(frame, message):
    with pytest.raises(hf.DataError, match=message):
        long_data(frame)


def test_a_duplicate_is_found_among_many_labels():
    frame = random_frame(1, n_alternatives=60, keep=0.05)
    with pytest.raises(hf.DataError, match=f"Case {frame.case[9]} has a duplicate row"):
        long_data(pd.concat([frame, frame.iloc[[9]]]))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.5] * 7 + ["n/a"], "mixes numbers with text such as 'n/a'"),
        (pd.to_timedelta(range(8), "min"), "durations"),
        ([1j] * 8, "complex"),
    ],
)
def test_an_odd_column_is_an_error_only_when_used(values, message):
    data = long_data(trips().assign(odd=values))
    assert "cost_mean" in data.describe()
    with pytest.warns(hf.HevfastWarning, match="leaves out column 'odd'"):
        assert len(data.to_frame()) == 8
    with pytest.raises(hf.DataError, match=message):
        cells(data, "odd")


@pytest.mark.parametrize("name", ["alt", "choice", "open", "weight", "person"])
def test_missing_drop_removes_the_whole_case_and_counts_it(name):
    frame = trips().assign(open=1.0, weight=2.0, person="ann").astype({"choice": float})
    frame.loc[3, name] = None
    data = long_data(frame, available="open", weights="weight", panel="person", missing="drop")
    assert choices(data) == {(7, "car"): 1, (5, "air"): 1}
    assert cells(data, "cost")[5, "air"] == 8
    assert data._sample.notes == (f"1 case dropped for missing values in {name!r}.",)


def test_missing_drop_counts_rows_without_a_case():
    data = long_data(trips().assign(case=[7, None, 7, 3, 3, 3, 5, 5]), missing="drop")
    assert data._sample.notes == ("1 row dropped for having no 'case'.",)
    assert (7, "bus") not in cells(data, "cost")


def test_unavailable_alternatives_may_have_missing_values():
    frame = trips().assign(open=[1, 0, 1, 1, 1, 1, 1, 1], weight=2.0).astype({"choice": float})
    frame.loc[1, ["choice", "cost", "weight"]] = NAN
    data = long_data(frame, available="open", weights="weight", where="cost > 0").where("cost > 0")
    assert table_of(data).weights.tolist() == [2, 2, 2]
    assert data._sample.notes == ()


@pytest.mark.parametrize("late", [False, True])
def test_filters_account_for_what_they_lose(late):
    def filtered(frame, where, **options):
        return long_data(frame, **options).where(where) if late else long_data(frame, where=where, **options)

    with pytest.raises(hf.DataError, match="removes the chosen alternative of case 3"):
        filtered(trips(), "alt != 'bus'")
    data = filtered(trips(), "alt != 'bus'", missing="drop")
    assert (data.cases.tolist(), data.alternatives) == ([7, 5], ("air", "car"))
    assert data._sample.notes[-1].startswith("1 case dropped because the filter")

    gaps = trips().assign(x=[1, 1, 1, 1, 1, NAN, 1, 1])
    with pytest.raises(hf.DataError, match="case 3"):
        filtered(gaps, "x > 0")
    data = filtered(gaps, "x > 0", missing="drop")
    assert data.cases.tolist() == [7, 5]
    assert data._sample.notes == ("1 case dropped for missing values in 'x > 0'.",)

    data = filtered(trips().assign(choice=[2, 3, 0, 1, 0, 0, 0, 1]), "alt != 'bus'")
    assert choices(data) == {(7, "car"): 2, (3, "car"): 1, (5, "air"): 1}
    assert any(note.startswith("1 case lost some") for note in data._sample.notes)


def test_the_filter_comes_before_any_check():
    frame = trips().assign(
        choice=["yes", "no", "no", "?", "?", "?", "no", "yes"], w=[1, 1, 1, -1, NAN, 2, 1, 1]
    )
    assert long_data(frame, weights="w", where="case != 3").cases.tolist() == [7, 5]
