import csv
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast._output import spreadsheet_text
from hevfast.results._activitysim import _identifiers
from support.every_model import fitted, long_data, panel_frame
from support.new_kernel import with_unknown_kernel


def as_activitysim_reads(path):
    return pd.read_csv(path, comment="#", index_col="coefficient_name", float_precision="round_trip")


def test_values_and_constraints(tmp_path):
    fit = fitted("mnl_restricted")
    with pytest.warns(hf.HevfastWarning, match="group scales"):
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


# Four levels, with an inner nest listed before the one that holds it.
NESTS = {
    "rail": ["tram", "metro"],
    "motor": ["car", "transit"],
    "transit": ["bus", "rail"],
    "slow": ["bike", "walk"],
}
MODES = ["bike", "bus", "car", "metro", "tram", "walk"]
LAMBDAS = {"lambda[rail]": 0.3, "lambda[motor]": 0.8, "lambda[transit]": 0.5, "lambda[slow]": 0.6}
COSTS = np.random.default_rng(0).uniform(0, 3, (2000, 6))


def deep_fit(**options):
    frame = pd.DataFrame({"case": np.arange(12_000) // 6, "alt": MODES * 2000, "cost": COSTS.ravel()})
    model, data = hf.NestedLogit("cost | 0", NESTS), hf.ChoiceData.from_long(frame, case="case", alt="alt")
    return model.fit(model.simulate(data, {"cost": -1} | LAMBDAS), **options)


def as_activitysim_applies(values, members=("motor", "slow"), product=1.0):
    """The members' summed weight, and each mode's share of it. Utilities are over the product of the nests above."""
    weights, within = [], []
    for member in members:
        if member in NESTS:
            own = values[f"lambda_{member}"]
            total, shares = as_activitysim_applies(values, NESTS[member], product * own)
            weights.append(total**own)
            within.append(shares)
        else:
            weights.append(np.exp(values["cost"] * COSTS[:, MODES.index(member)] / product))
            within.append({member: 1.0})
    total = sum(weights)
    return total, {
        mode: w / total * p for w, shares in zip(weights, within, strict=True) for mode, p in shares.items()
    }


@pytest.mark.parametrize(
    ("options", "constrain"),
    [
        ({}, "FFFFF"),
        ({"fixed": {"lambda[rail]": 0.3, "lambda[motor]": 0.8}}, "FFTFF"),
        ({"fixed": {"lambda[rail]": 0.3, "lambda[transit]": 0.5}}, "FTFFF"),
        ({"equal": [("lambda[transit]", "lambda[motor]")]}, "FFFTF"),
        ({"equal": [("lambda[transit]", "lambda[slow]")]}, "FFFFF"),
    ],
)
def test_activitysim_gets_our_probabilities_from_a_deep_tree(tmp_path, options, constrain):
    fit = deep_fit(**options)
    fit.save(tmp_path / "fit.json")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hf.load(tmp_path / "fit.json").export_coefficients(tmp_path / "coefficients.csv")
    table = as_activitysim_reads(tmp_path / "coefficients.csv")
    total, shares = as_activitysim_applies(table["value"])
    assert_allclose(pd.DataFrame(shares)[MODES], fit.predict(), rtol=1e-10)
    assert_allclose(np.log(total), fit.logsums(), atol=1e-12)
    assert "".join(table["constrain"]) == constrain


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("hev_laguerre", "HEV"),
        ("covnl", "covariates on nests"),
        ("cross_nested", "cross-nested"),
        ("latent_class_nested", "latent classes"),
        ("mixed", "mean of its logarithm"),
        ("mixed_sobol", "HEV.* and no random coefficients"),
    ],
)
def test_a_model_that_activitysim_cannot_apply_is_written_with_the_reason(tmp_path, name, reason):
    fit = fitted(name)
    with pytest.warns(hf.HevfastWarning, match=f"ActivitySim cannot apply.*{reason}"):
        fit.export_coefficients(tmp_path / "coefficients.csv")
    assert as_activitysim_reads(tmp_path / "coefficients.csv")["value"].tolist() == fit.params.tolist()


def test_a_kernel_of_a_new_kind_is_not_passed_off_as_a_logit(tmp_path):
    fit = with_unknown_kernel(hf.MNL("cost + ivt").fit(long_data(panel_frame(300))))
    with pytest.warns(hf.HevfastWarning, match="ActivitySim cannot apply"):
        fit.export_coefficients(tmp_path / "coefficients.csv")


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
    assert _identifiers(names) == ["a_b_3", "a_b", "a_b_4", "a_b_2", "coef_", "coef__2", "coût_vélo"]


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-1+1", "@SUM(A1)", " =1", "\t=1", "\uff1d1"])
def test_a_formula_is_marked_as_text(label):
    assert spreadsheet_text(label).startswith("'")


def test_other_labels_stay():
    labels = ["car", "-1", "007", "a-b", "a=b", -1, 2.5]
    assert list(map(spreadsheet_text, labels)) == labels
    assert spreadsheet_text("a;=1+1") == "a;'=1+1"
