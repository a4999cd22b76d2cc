"""Fits that hevfast 0.1 saved, from simulated data. They must open for ever: mend the code, never the files."""

import json
from pathlib import Path

import numpy as np
import pytest

import hevfast as hf
from hevfast.results._codec import MODELS as KINDS
from support.every_model import MODELS

FOLDER = Path(__file__).parent / "version_1"


def expectations(name):
    return json.loads((FOLDER / f"{name}.expected.json").read_text())


@pytest.mark.parametrize("name", [*MODELS, "mnl_wide"])
def test_it_opens_reports_and_predicts(name):
    fit, expected = hf.load(FOLDER / f"{name}.json"), expectations(name)
    table = FOLDER / expected["table"]
    assert type(fit.model) is getattr(hf, expected["class"])
    assert fit.params.to_dict() == expected["params"]
    assert fit.bse.dropna().to_dict() == expected["bse"]
    assert fit.fit_measures()[list(expected["measures"])].to_dict() == pytest.approx(expected["measures"], rel=1e-12)
    assert f"{expected['measures']['llf']:.3f}" in str(fit.summary())
    found = {"predict": fit.predict(table), "logsums": fit.logsums(table)}
    found["conditional"] = fit.predict(table, conditional=True)
    # Another processor rounds otherwise, and HEV's integral is exact to 1e-9.
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], rtol=2e-9, atol=2e-9 * (key == "logsums"))


def test_every_model_has_a_file():
    assert {expectations(name)["class"] for name in MODELS} == set(KINDS.values())


def test_the_fingerprint_of_the_same_data_stays():
    data = hf.ChoiceData.from_long(FOLDER / "long.csv", case="case", alt="alt", choice="choice", weights="weight")
    assert hf.MNL("cost | 0").fit(data)._fingerprint == "FINGERPRINT"
