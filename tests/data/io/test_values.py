"""The types and values of columns, whether the telling cell comes early or after the sampled rows."""

import numpy as np
import pandas as pd
import pytest

from hevfast import DataError, HevfastWarning, read_table
from hevfast.data.io._cells import SAMPLE_ROWS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[0, SAMPLE_ROWS + 10], ids=["early", "late"])
def tail(read, request):
    """Read rows for columns x and y, after some rows of ones. Gives them as lists, None if missing."""

    def read_rows(*rows, delimiter=";", **options):
        lines = [
            "n;x;y",
            *["1;1;1"] * (request.param + 1),
            *(f"1;{row}" + ";1" * (";" not in row) for row in rows),
        ]
        frame = read("\n".join(lines).replace(";", delimiter), **options).iloc[-len(rows) :]
        return {name: [None if pd.isna(cell) else cell for cell in frame[name].tolist()] for name in frame}

    return read_rows


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["007", "7"], ["007", "7"]),
        (["007", ""], ["007", None]),
        (['"007"', " 08"], ["007", "08"]),
        (["00.5", "007"], [0.5, 7.0]),
        (["NA", "n/a", "#DIV/0!", ".", " NA ", "2"], [None] * 5 + [2.0]),
        (["9007199254740993", ""], [9007199254740993, None]),
        (["18446744073709551615"], [2**64 - 1]),
        (["123456789012345678901234567890"], ["123456789012345678901234567890"]),
        (["1e3", "-inf", "+2"], [1000.0, -np.inf, 2.0]),
        (["\N{MINUS SIGN}5", "\N{FULLWIDTH DIGIT SEVEN}"], [-5, 7]),
        (["1.234", "0,5"], [1234.0, 0.5]),
        (["1.234", "0.5"], [1.234, 0.5]),
        (["1,234", "1234,5"], [1.234, 1234.5]),
        (["1,234", "1,234,567", "12,34,567"], [1234, 1234567, 1234567]),
    ],
)
def test_values(tail, cells, values):
    read = tail(*cells)["x"]
    assert [(type(value), value) for value in read] == [(type(value), value) for value in values]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["2", "-3"], [2, -3]),
        (["2", ""], [2, None]),
        (["007", "7"], ["007", "7"]),
        (["+7", "7"], ["+7", "7"]),
        (["-07", "-7"], ["-07", "-7"]),
        (["1.10", "1.1"], ["1.10", "1.1"]),
        (["NA", ""], ["NA", None]),
    ],
)
def test_labels_stay_as_typed(tail, cells, values):
    assert tail(*cells, labels=["X"])["x"] == values


def test_text_stays_text(tail):
    assert tail("2", "NA", text=["x"])["x"] == ["2", "NA"]


def test_one_column_settles_the_mark_for_another(tail):
    assert tail("1.234;0,5")["x"] == [1234]
    assert tail("1.234;0.5")["x"] == [1.234]
    assert tail('1.234;"0,5"', delimiter=",")["x"] == [1234]
    assert tail('"1,234";0.5', delimiter=",")["x"] == [1234]
    assert tail("1.234", delimiter=",")["x"] == [1.234]


def test_a_late_thousands_point_among_decimal_commas(read):
    assert read("n;x\n" + "1;0,5\n" * (SAMPLE_ROWS + 10) + "1;1.234\n").x.iloc[-1] == 1234


@pytest.mark.parametrize(
    ("cell", "with_point", "with_comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_an_ambiguous_number_needs_an_option(tail, cell, with_point, with_comma):
    with pytest.raises(
        DataError, match=rf"'{cell}' in column 'x', line \d+ is {with_point} or {with_comma}.*decimal="
    ):
        tail(cell)
    assert tail(cell, decimal=".")["x"] == tail(cell, thousands=",")["x"] == [with_point]
    assert tail(cell, decimal=",")["x"] == tail(cell, thousands=".")["x"] == [with_comma]


def test_two_decimal_marks_are_refused(tail):
    with pytest.raises(DataError, match="points .'1.5' in column 'x'.*commas .'2,5' in column 'y'"):
        tail("1.5;2,5")
    assert tail("1.5;2,5", text=["y"]) == {"n": [1], "x": [1.5], "y": ["2,5"]}


def test_text_among_numbers_does_not_make_categories(tail):
    with pytest.warns(HevfastWarning, match=r"'about 3' in column 'x', line \d+.*missing=\['about 3'\]"):
        assert tail("2.5", "about 3")["x"] == [2.5, "about 3"]
    assert tail("2.5", "about 3", "-99", "-99.00", missing=["about 3", -99])["x"] == [2.5, None, None, None]


@pytest.mark.parametrize("form", ["{} min", "${}", "{}%"])
def test_numbers_with_units_warn(read, form):
    with pytest.warns(HevfastWarning, match="looks like numbers.*line 2"):
        read("n,x\n" + "".join(f"1,{form.format(k)}\n" for k in range(20)))


def test_words(read):
    frame = read(
        "n,country,owns,urban,town\n1,NA,Yes,TRUE,Ge\u0301nes\n2,NO,NO,false,Génes\n3,,NA,True, Génes\n"
    )
    assert frame.country.fillna("-").tolist() == ["NA", "NO", "-"]
    assert frame.owns.fillna("-").tolist() == ["yes", "no", "-"]
    assert (frame.urban.dtype, frame.urban.tolist()) == (bool, [True, False, True])
    assert frame.town.tolist() == ["Génes"] * 3


def test_labels_that_differ_only_in_case_warn(read):
    content = "n,alt\n1,train\n2,Train\n"
    with pytest.warns(HevfastWarning, match="'train' in column 'alt', line 2 and 'Train'.*line 3"):
        assert read(content, labels=["alt"]).alt.tolist() == ["train", "Train"]
    assert read(content, text=["alt"]).alt.tolist() == ["train", "Train"]


@pytest.mark.parametrize("mark", ".,")
def test_floats_are_correctly_rounded(read, mark):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=3000) * 10.0 ** rng.integers(-30, 30, 3000)).tolist()
    assert (
        read("n;x\n" + "".join(f"1;{value!r}\n" for value in values).replace(".", mark)).x.tolist() == values
    )


@pytest.mark.parametrize("note", ["a", '"a,b"'])
@pytest.mark.parametrize("column", ["first", "middle", "last"])
def test_a_padded_id_deep_in_a_large_file(read, note, column):
    names = ["first", "note", "middle", "last"]
    late = ",".join(note if name == "note" else "007" if name == column else "7" for name in names)
    frame = read(",".join(names) + "\n" + f"1,{note},20,300\n" * 30_000 + late)
    assert frame.iloc[-1].drop("note").to_dict() == {"first": 7, "middle": 7, "last": 7, column: "007"}


@pytest.mark.parametrize(
    ("typed", "labels"),
    [
        (["1.0", "20.0", "0.0"], [1, 20, 0]),
        (["1,00", "-2,00"], [1, -2]),
        (["1.0", "1.00"], ["1.0", "1.00"]),
        (["1.0", "1.5"], ["1.0", "1.5"]),
        (["1.000", "2.000"], ["1.000", "2.000"]),
        (["07.0", "8.0"], ["07.0", "8.0"]),
    ],
)
def test_codes_with_empty_decimals_are_integers(typed, labels, tmp_path):
    path = tmp_path / "codes.csv"
    path.write_text("code;name\n" + "".join(f"{cell};x\n" for cell in typed))
    assert read_table(path, labels=["code"])["code"].tolist() == labels
