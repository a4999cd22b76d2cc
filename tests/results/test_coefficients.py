import csv

import pandas as pd
import pytest

import hevfast as hf
from hevfast._output import spreadsheet_text
from hevfast.results._saving import identifiers
from support.every_model import fitted, long_data, panel_frame


def as_activitysim_reads(path):
    return pd.read_csv(path, comment="#", index_col="coefficient_name", float_precision="round_trip")


def test_values_and_constraints(tmp_path):
    fit = fitted("mnl_restricted")
    fit.export_coefficients(tmp_path / "coefficients.csv")
    table = as_activitysim_reads(tmp_path / "coefficients.csv")
    assert list(table.index) == [
        "cost",
        "ivt",
        "ovt",
        "asc_car",
        "asc_train",
        "income_car",
        "income_train",
        "scale_0",
    ]
    assert table["value"].tolist() == fit.params.tolist()
    assert "".join(table["constrain"]) == "FFTFFFFF"
    assert table["parameter"].tolist() == fit.params.index.tolist()


def test_odd_names_stay_text_and_can_be_evaluated(tmp_path):
    names = ["=1+1", "a#b", 'c,"d"', "lambda", "NA", "@x"]
    terms = dict(zip(names, ["cost", "ivt", "ovt", "freq", "income", "dist"], strict=True))
    fit = hf.MNL({"air": terms, "car": {}, "train": {}}).fit(long_data(panel_frame(300)))
    path = tmp_path / "coefficients.csv"
    fit.export_coefficients(path)
    table = as_activitysim_reads(path)
    values = table["value"].to_dict()
    # ActivitySim evaluates the cells of a specification with the coefficients as its names.
    assert [eval(name, {}, values) for name in table.index] == fit.params.tolist()
    assert table["parameter"].tolist()[:3] == ["'=1+1", "a#b", 'c,"d"']
    assert not any(
        cell.startswith(("=", "@")) for row in csv.reader(path.read_text().splitlines()) for cell in row
    )


def test_names_that_would_collide_are_numbered():
    names = ["a[b]", "a_b", "a:b", "a_b_2", "+", "-", "coût[vélo]"]
    assert identifiers(names) == ["a_b_3", "a_b", "a_b_4", "a_b_2", "coef_", "coef__2", "coût_vélo"]


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-1+1", "@SUM(A1)", " =1", "\t=1", "\uff1d1"])
def test_a_formula_is_marked_as_text(label):
    assert spreadsheet_text(label).startswith("'")


def test_other_labels_stay():
    labels = ["car", "-1", "007", "a-b", "a=b", -1, 2.5]
    assert list(map(spreadsheet_text, labels)) == labels
    assert spreadsheet_text("a;=1+1") == "a;'=1+1"
