import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from support.choice_frames import assert_holds, cells, long_data, random_frame, table_of, trips
from support.inside import read_like

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")


def in_chunks(frame):
    halves = (frame[: len(frame) // 3], frame[len(frame) // 3 :])
    return pa.concat_tables(pa.Table.from_pydict(half.to_dict("list")) for half in halves)


def with_dictionaries(frame):
    table = in_chunks(frame)
    return pa.table(
        {name: table[name].dictionary_encode() if name in ("alt", "kind") else table[name] for name in frame}
    )


KINDS = {
    "lists": lambda frame: frame.to_dict("list"),
    "arrays": lambda frame: {name: np.array(frame[name].tolist()) for name in frame},
    "series": lambda frame: {
        name: frame[name].sample(frac=1).sort_index().set_axis(frame[name]) for name in frame
    },
    "nullable": lambda frame: frame.convert_dtypes(),
    "pandas on arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "sparse": lambda frame: frame.astype({"choice": pd.SparseDtype(int), "cost": pd.SparseDtype(float)}),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "polars lazy": lambda frame: pl.LazyFrame(frame.to_dict("list")),
    "polars categorical": lambda frame: pl.DataFrame(frame.to_dict("list")).cast({pl.String: pl.Categorical}),
    "arrow": in_chunks,
    "arrow dictionary": with_dictionaries,
    "arrow batch": lambda frame: pa.RecordBatch.from_pydict(frame.to_dict("list")),
}


@pytest.mark.parametrize("keep", [1.0, 0.7])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_gives_the_same_data(kind, keep):
    frame = random_frame(1, n_cases=300, keep=keep)
    frame = frame.assign(alt=np.array(["train", "air", "bus", "car", "walk"])[frame.alt])
    frame = frame.assign(case="trip " + (999 - frame.case).astype(str))
    data = long_data(KINDS[kind](frame))
    assert data.alternatives == ("air", "bus", "car", "train", "walk")
    assert table_of(data).grid(slice(0, 1)).values("kind").levels == ("fast", "mixed", "slow")
    assert_holds(data, frame, ["cost", "kind"])


@pytest.mark.parametrize("make", [dict, pl.DataFrame, pa.table, lambda x: pd.DataFrame(x).convert_dtypes()])
def test_nulls_become_missing_values(make):
    columns = {
        "case": [1, 1, 2, 2],
        "alt": [1, 2, 1, 2],
        "choice": [True, False, None, True],
        "count": [1, None, 3, 4],
        "flag": [True, None, False, True],
        "money": [Decimal("1.5"), None, Decimal(2), Decimal(3)],
        "text": ["b", None, "a", "b"],
        "person": [2**60 + 1, 2**60 + 1, None, None],
    }
    grid = table_of(long_data(make(columns), choice=None)).grid(slice(None))
    np.testing.assert_array_equal(grid.values("count"), [[1, np.nan], [3, 4]])
    np.testing.assert_array_equal(grid.values("flag"), [[1, np.nan], [0, 1]])
    np.testing.assert_array_equal(grid.values("money"), [[1.5, np.nan], [2, 3]])
    assert grid.values("text").codes.tolist() == [[1, -1], [0, 1]]
    assert long_data(make(columns), missing="drop").cases.tolist() == [1]
    assert long_data(make(columns), choice=None, panel="person", missing="drop").cases.tolist() == [1]


def test_a_polars_enum_keeps_its_order():
    frame = pl.DataFrame(trips().to_dict("list")).cast({"alt": pl.Enum(["car", "bus", "air"])})
    assert long_data(frame).alternatives == ("car", "bus", "air")


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_dates_serve_as_cases_and_as_labels(make):
    days = pd.to_datetime(["2024-01-02"] * 2 + ["2024-01-01"] * 2).to_pydatetime().tolist()
    data = long_data(make({"case": days, "alt": [1, 2, 1, 2], "choice": [1, 0, 0, 1]}))
    assert data.cases.tolist() == days[::2]
    assert set(cells(data, "case").values()) == {"2024-01-01", "2024-01-02"}


def test_a_late_break_in_the_pattern_of_text_labels_is_seen():
    frame = random_frame(2, n_cases=300)
    frame = frame.assign(alt=np.array(list("abcde"))[frame.alt])
    frame.loc[[1497, 1498], "alt"] = ["d", "c"]
    assert_holds(long_data(in_chunks(frame)), frame, ["cost"])


def test_pandas_input_does_not_import_narwhals():
    code = (
        "import sys, pandas, hevfast;"
        "hevfast.ChoiceData.from_long(pandas.DataFrame({'c': [1, 1], 'a': ['x', 'y']}), case='c', alt='a');"
        "assert 'narwhals' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_many_text_ids_and_a_label_that_appears_late(make):
    ids = [f"trip {i // 2}" for i in range(5000)]
    data = long_data(make({"case": ids, "alt": ["a", "b"] * 2499 + ["a", "c"], "choice": [0, 1] * 2500}))
    assert data.cases.tolist() == ids[::2]
    assert data.describe().chosen.to_dict() == {"a": 0, "b": 2499, "c": 1}


def test_a_file_matches_names_loosely_and_keeps_ids_as_typed(tmp_path):
    path = tmp_path / "trips.csv"
    path.write_text("Case; ALT ;Choice;Cost\n007;NA;Yes;1,5\n007;b;no;2\n08;NA;NO;3\n08;b; yes ;4\n")
    data = long_data(path, where="cost > 0").assign("COST", "cost * 2")
    expected = {("007", "NA"): 3, ("007", "b"): 4, ("08", "NA"): 6, ("08", "b"): 8}
    assert cells(data, "cost") == cells(read_like(data._sample.layout, str(path)), "Cost") == expected
    assert len(data.columns) == 4
