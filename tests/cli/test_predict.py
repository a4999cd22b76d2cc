import csv
import io
from pathlib import Path

import pandas as pd
import pytest

import hevfast as hf
from support.every_model import fitted


@pytest.fixture
def fit(run, model_file):
    run("fit", model_file(data='where = "income > 40"'), "--out", "fit.json")
    return hf.load("fit.json")


def printed(done, **options):
    assert done.status == 0, done.err
    return pd.read_csv(io.StringIO(done.out), float_precision="round_trip", **options)


def test_every_case_is_predicted_to_the_last_bit(run, fit, trips):
    trips.drop(columns="choice").to_csv("new.csv", index=False)
    table = printed(run("predict", "fit.json", "new.csv", "--logsums"), index_col="case")
    assert len(table) == 600 > fit.nobs
    assert table.equals(fit.predict(trips).assign(logsum=fit.logsums(trips)))


def test_each_form_of_output(run, refused, fit, trips):
    expected = printed(run("predict", "fit.json", "trips.csv"))
    for name in ("p.csv", "p.tsv", "p.parquet"):
        assert run("predict", "fit.json", "trips.csv", "--out", name) == (0, "", "")
        assert hf.read_table(name).equals(expected)
    assert "\t" in Path("p.tsv").read_text()
    assert pd.DataFrame(**run("predict", "fit.json", "trips.csv", "--json").json).equals(expected)
    assert ".xlsx" in refused("predict", "fit.json", "trips.csv", "--out", "p.xlsx")


def test_shares(run, refused, fit, trips):
    assert printed(run("predict", "fit.json", "trips.csv", "--shares")).iloc[0].equals(fit.shares(trips))
    table = printed(run("predict", "fit.json", "trips.csv", "--shares", "--by", "large_city"), index_col=0)
    assert table.equals(fit.shares(trips, "large_city"))
    assert "needs --shares" in refused("predict", "fit.json", "trips.csv", "--by", "region")
    assert "--logsums" in refused("predict", "fit.json", "trips.csv", "--shares", "--logsums")


def test_a_mixture_conditions_on_choices_when_asked(run, trips):
    fit = fitted("mixed_given")
    fit.save("fit.json")
    for words in ([], ["--conditional"]):
        table = printed(run("predict", "fit.json", "trips.csv", *words), index_col="case")
        assert table.equals(fit.predict(trips, conditional=bool(words)))


def test_the_readers_options_are_the_fits_unless_given(run, refused, model_file, trips):
    trips.to_csv("trips.csv", index=False, sep="|")
    read = 'read = { delimiter = "|", columns = ["case", "alt", "choice", "cost", "ivt", "income"] }'
    run("fit", model_file(data=read), "--out", "fit.json")
    expected = printed(run("predict", "fit.json", "trips.csv"))
    trips.drop(columns="choice").to_csv("bars.csv", index=False, sep="|")
    trips.drop(columns="choice").to_csv("new.csv", index=False, sep=";", decimal=",")
    assert printed(run("predict", "fit.json", "bars.csv")).equals(expected)
    for words in (["--read", ""], ["--read", "decimal=,", "--read", "header_row=1"]):
        assert printed(run("predict", "fit.json", "new.csv", *words)).equals(expected)
    assert "Did you mean 'decimal'" in refused("predict", "fit.json", "new.csv", "--read", "decimals=,")
    assert "KEY=VALUE" in refused("predict", "fit.json", "new.csv", "--read", "decimal")


def test_a_file_that_lacks_a_column_leaves_the_old_output(refused, fit, trips):
    trips.rename(columns={"cost": "costs"}).to_csv("new.csv", index=False)
    Path("p.csv").write_text("old")
    assert "Did you mean 'costs'" in refused("predict", "fit.json", "new.csv", "--out", "p.csv")
    assert Path("p.csv").read_text() == "old"


def test_labels_are_shown_and_never_run(run, model_file, trips):
    trips["alt"] = trips["alt"].map({"air": "=1+1", "car": "@car", "train": "vélo, ou pas"})
    trips["case"] = trips["case"].map(lambda case: {1: "007", 2: "-2+3", 3: "NA"}.get(case, f"+A{case}"))
    trips.to_csv("trips.csv", index=False)
    run("fit", model_file(), "--out", "fit.json")
    run("predict", "fit.json", "trips.csv", "--out", "p.csv")
    assert Path("p.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    header, *rows = csv.reader(Path("p.csv").read_text("utf-8-sig").splitlines())
    assert header == ["case", "'=1+1", "'@car", "vélo, ou pas"]
    assert [row[0] for row in rows[:4]] == ["007", "'-2+3", "NA", "'+A4"]
    assert run("predict", "fit.json", "trips.csv").out == Path("p.csv").read_text("utf-8-sig")
    assert run("predict", "fit.json", "trips.csv", "--json").json["columns"][1] == "=1+1"
