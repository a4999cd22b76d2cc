"""The fast route, by bytes and pandas' numbers, against the careful one, by the csv module and each cell's text."""

import random

import pandas as pd
import pytest

from hevfast import DataError, read_table
from hevfast.data.io import _blocks, _body, _cells, _delimited, _lines
from hevfast.data.io._notation import Notation
from hevfast.data.io._options import Findings, Options

ODD_CELLS = [
    *("-99", "-99", "-99.0", "-99,0", " -99", "-99 ", '"-99"', "-099", "-9.9e1", "\N{MINUS SIGN}99", "-99.5"),
    *(
        "-99,5",
        "-99,50",
        " -99,5",
        "999",
        "+999",
        "1000",
        "1,000",
        "1.000",
        "1 000",
        "1'000",
        "1.234",
        "1,234",
    ),
    *("", " ", "NA", " NA", "NA ", ".", "nan", "nAn", "+nan", "refused", " refused", "Refused", "n/k", "1_0"),
    *("007", "-07", "+7", "-0", "-0.0", "00.5", "2.5", "2,5", "5.", ".5", "1e3", "1e", "1e 3", "- 5", "0x1F"),
    *("inf", "-Infinity", "1e400", "9007199254740993", str(-(2**63)), str(2**63), str(2**64), "9" * 400),
    *("true", "False", "yes", '5"', '"a ""b"""', '"two\nlines"', ' "7"', '"7" ', '""', "Gen\u00e8ve", "\t08"),
]
CODES = [
    "-99",
    "-99",
    "-99.0",
    "-99.5",
    "-99,5",
    "999",
    "1,000",
    "1.000",
    "refused",
    " n/k",
    "0",
    "7",
    "inf",
    "true",
]


def random_table(seed):
    """A file's bytes, the options to read it with, and whether it is read for a model."""
    rng = random.Random(seed)
    delimiter, mark = rng.choice([",.", ",.", ";,", ";.", "\t.", "\t,", " .", "|."])
    makers = [
        lambda row: str(rng.randint(0, 9)),
        lambda row: str(rng.randint(-120, 1200)),
        lambda row: f"{rng.gauss(0, 30):.2f}".replace(".", mark),
        lambda row: f"{rng.uniform(1, 9):.3f}".replace(".", mark),
        lambda row: f"{rng.random() * 9:.1f}".replace(".", mark) if row > 12 else "1",
        lambda row: rng.choice(["3", "4", ""]),
        lambda row: rng.choice(["car", "bus", "park 08"]),
    ]
    columns = rng.choices(makers, k=rng.randint(1, 5))
    rows = [[make(row) for make in columns] for row in range(rng.randint(14, 40))]
    for cell in rng.choices(ODD_CELLS, k=rng.choice([0, 1, 1, 2, 3, 6])):
        rng.choice(rows[1:])[rng.randrange(len(columns))] = cell
    names, quote_all = [f"c{k}" for k in range(len(columns))], rng.random() < 0.15

    def spelled(cell):
        needs_quotes = quote_all or delimiter in cell or (delimiter == " " and not cell)
        return f'"{cell}"' if needs_quotes and '"' not in cell else cell

    joint = delimiter + " " * (rng.random() < 0.15)
    head, tail = rng.choice([("", "")] * 6 + [(delimiter, ""), ("", delimiter), (delimiter, delimiter)])
    lines = [joint.join(names) + head, *(joint.join(map(spelled, row)) + tail for row in rows)]
    options = {"missing": rng.sample(CODES, rng.choice([0, 1, 1, 2, 3]))}
    if rng.random() < 0.3:
        line = rng.randint(3, len(lines))
        lines.insert(line, rng.choice(["", " ", delimiter * (len(names) - 1), "Total", '"open', lines[2]]))
        options["skip_rows"] = [line + 1] * (rng.random() < 0.5)
    extras = [("text", rng.choice(names)), ("labels", rng.choice(names)), ("columns", names[::-2])]
    extras += [("decimal", rng.choice(".,")), ("thousands", rng.choice(".,' ")), ("delimiter", delimiter)]
    options |= dict(rng.sample(extras, rng.choice([0, 0, 1, 1, 2])))
    ending = rng.choice(["\n", "\n", "\n", "\r\n", "\r\r\n"])
    text = ending.join(lines) + ending * rng.randint(0, 2)
    for_model = rng.random() < 0.5
    return text.encode(), options, for_model, for_model and rng.random() < 0.3


def outcome(data, options, for_model, inherited):
    """All that a reading gives. By `repr`, 1 differs from 1.0, and 0.0 from -0.0."""
    findings = Findings("table.csv", deferred=for_model)
    try:
        frame = _delimited.read_delimited(data, Options.of(options, inherited), findings)
    except DataError as error:
        return str(error)
    columns = [(name, str(column.dtype), repr(column.tolist())) for name, column in frame.items()]
    return columns, findings.doubts, findings.faults


def test_the_fast_route_gives_what_the_careful_one_does(monkeypatch):
    # Small tables then reach past the sampled rows, and span several blocks.
    monkeypatch.setattr(_lines, "SAMPLE_ROWS", 10)
    monkeypatch.setattr(_blocks, "BLOCK_BYTES", 60)
    tables = [random_table(seed) for seed in range(400)]
    fast = [outcome(*table) for table in tables]
    assert sum(not isinstance(result, str) for result in fast) > 250

    monkeypatch.setattr(_blocks, "BLOCK_BYTES", 10**6)
    monkeypatch.setattr(_blocks.Scanner, "regular", lambda *_: None)
    monkeypatch.setattr(_delimited, "_looks_plain", lambda *_: False)
    monkeypatch.setattr(Notation, "plain_all", lambda self, cells: list(map(self.plain, cells)))
    for table, result in zip(tables, fast, strict=True):
        assert result == outcome(*table), table


@pytest.fixture
def costs(monkeypatch):
    """The columns that are typed cell by cell, and the number of rows that the csv module writes anew."""
    seen = {"columns": [], "rows": 0}
    typed, rewritten = _cells.Interpreter.typed, _body.Body._rewritten

    def note_column(self, cells):
        seen["columns"].append(cells.name)
        return typed(self, cells)

    def note_rows(self, start, end):
        block, outline, following = rewritten(self, start, end)
        seen["rows"] += outline.rows
        return block, outline, following

    monkeypatch.setattr(_blocks, "BLOCK_BYTES", 500)
    monkeypatch.setattr(_cells.Interpreter, "typed", note_column)
    monkeypatch.setattr(_body.Body, "_rewritten", note_rows)
    return seen


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
@pytest.mark.parametrize(
    ("usual", "odd", "options", "slow"),
    [
        ("1,2.5,3", "-99,-99.0,refused", {"missing": [-99, "refused"]}, []),
        ("1,2.5,3", "1,2.5,about 3", {}, ["c"]),
        ("1,2.5,3", "1,2.5," + "9" * 400, {}, ["c"]),
        ("1,2.5,3", "1,2.5,3", {"text": "a", "labels": "c"}, ["a"]),
        ('1,2.5,"a, b"', '1,2.5,"at 08:00"', {}, ["c"]),
        ("1,2.5,pipe", '1,2.5,5" pipe', {}, ["c"]),
        ("1,2.5,3", "", {}, []),
        ("1,2.5,3", ",,", {}, []),
        ("1,2.5,3", "Total", {"skip_rows": 1002}, []),
        ("1,2.5,3,", "1,2.5,3,", {}, []),
        ("1,2.5,3\r\r", "1,2.5,3\r\r", {}, []),
        ('1, 2.5, "x"', '1, NA, "x"', {}, ["c"]),
        ("  1   2.5\t3 ", " 10  12.5\t3", {}, []),
        ("1;2,5;3", "1;-99,00;1.234,5", {"missing": -99}, ["c"]),
    ],
)
def test_only_what_is_odd_takes_the_careful_route(read, costs, usual, odd, options, slow):
    header = "a;b;c" if ";" in usual else "a,b,c" if "," in usual else "a b c"
    frame = read("\n".join([header, *[usual] * 1000, odd, *[usual] * 1000]), **options)
    assert frame["b"].iloc[[0, -1]].tolist() == [2.5, 2.5]
    assert costs["columns"] == slow
    assert costs["rows"] < 100


def test_a_column_with_the_other_decimal_mark_slows_no_other(costs):
    rows = [f"{k}.5;{k}.25;1" for k in range(1000)]
    findings = Findings("table.csv", deferred=True)
    frame = _delimited.read_delimited(
        "\n".join(["a;b;c", *rows, "0.5;0.5;1,5"]).encode(), Options(), findings
    )
    assert frame.iloc[-1].tolist() == [0.5, 0.5, 1.5]
    assert (costs["columns"], list(findings.doubts)) == (["c"], ["c"])


def test_inch_marks_lose_no_rows(tmp_path):
    (tmp_path / "pipes.csv").write_text('n,size,price\n1,5",2\n2,6",3\n3,7",4\n4,8",5\n')
    expected = pd.DataFrame({"n": [1, 2, 3, 4], "size": ['5"', '6"', '7"', '8"'], "price": [2, 3, 4, 5]})
    pd.testing.assert_frame_equal(read_table(tmp_path / "pipes.csv"), expected)
