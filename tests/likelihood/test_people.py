import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.likelihood._people import people_of

FRAME = pd.DataFrame(
    {
        "who": ["b", "a", "b", "c", "a"],
        "pick": [0, 1, 1, 0, 0],
        "times": [2, 1, 3, 0, 1],
        "weight": [0.5, 2, 0.5, 1, 2],
        "town": ["x", "y", "x", "x", "y"],
    }
)


def table_of(data):
    return next(data._sample.parts.map(lambda table: table))


def wide(frame=FRAME, **roles):
    return table_of(hf.ChoiceData.from_wide(frame, choice="pick", alternatives=[0, 1], **roles))


def test_a_frequency_repeats_a_task_within_its_person():
    people = people_of(wide(panel="who", frequency="times", weights="weight", cluster="town"), True)
    assert people.labels.tolist() == ["b", "a", "c"]
    assert people.unit.tolist() == [0, 1]
    assert people.first_task.tolist() == [0, 2, 4]
    assert people.cases.tolist() == [0, 2, 1, 4]
    assert people.chosen.tolist() == [0, 1, 1, 0]
    assert people.multiplicity.tolist() == [2, 3, 1, 1]
    assert people.copies.tolist() == [1, 1]
    assert people.weight.tolist() == [0.5, 2]
    assert people.cluster.tolist() == [0, 1, 0]


def test_prediction_keeps_every_case():
    people = people_of(wide(panel="who", frequency="times"), False)
    assert people.cases.tolist() == [0, 2, 1, 4, 3]
    assert people.n_tasks.tolist() == [2, 2, 1]


def test_without_a_panel_each_distinct_choice_is_a_person():
    frame = pd.DataFrame(
        {"case": [7, 7, 8, 8], "alt": [0, 1, 0, 1], "n": [2, 3, 0, 4], "times": [2, 2, 1, 1]}
    )
    data = hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="n", frequency="times")
    people = people_of(table_of(data), True)
    assert people.labels[people.unit].tolist() == [7, 7, 8]
    assert people.chosen.tolist() == [0, 1, 1]
    assert people.copies.tolist() == [4, 6, 4]
    assert np.all(people.multiplicity == 1)


def test_a_weight_that_varies_within_a_person_is_refused():
    with pytest.raises(hf.DataError, match=r"weight differs.*person 'b'"):
        people_of(wide(FRAME.assign(weight=[1, 2, 3, 1, 2]), panel="who", weights="weight"), True)


def test_a_cluster_that_splits_a_person_is_refused():
    with pytest.raises(hf.DataError, match="'a'"):
        people_of(wide(FRAME.assign(town=list("xyxxx")), panel="who", cluster="town"), True)
