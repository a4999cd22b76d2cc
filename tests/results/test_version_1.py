"""Files of format version 1, on simulated data. They must open for ever: mend the code, never the files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hevfast as hf
from hevfast.cli import main
from hevfast.models._model import MODELS as KINDS
from hevfast.optimize import _checkpoint
from support.every_model import MODELS, long_data

FOLDER = Path(__file__).parent / "version_1"
WITH_MODEL_FILE = ["mnl_restricted", "hev", "nested", "covnl", "cross_nested", "latent_class", "mixed"]
NONLINEAR = [f"../nonlinear/{name}" for name in ("declared", "whole", "money", "hev_covariates")]
# Their integrals are exact to about 1e-6, and a later release may place its adaptive draws otherwise.
ADAPTIVE = [f"../mixtures/{name}" for name in ("adaptive", "censored", "mixed_classes")]


def expectations(name):
    return json.loads((FOLDER / f"{name}.expected.json").read_text())


@pytest.mark.parametrize("name", [*MODELS, "mnl_wide", *NONLINEAR, *ADAPTIVE])
def test_a_fit_opens_reports_and_predicts(name):
    fit, expected = hf.load(FOLDER / f"{name}.json"), expectations(name)
    table = FOLDER / expected["table"]
    assert type(fit.model) is getattr(hf, expected["class"])
    assert fit.params.to_dict() == expected["params"]
    assert fit.bse.dropna().to_dict() == pytest.approx(expected["bse"], rel=1e-12)
    measures = fit.fit_measures()[list(expected["measures"])].to_dict()
    assert measures == pytest.approx(expected["measures"], rel=1e-12)
    assert f"{expected['measures']['llf']:.3f}" in str(fit.summary())
    found = {"predict": fit.predict(table), "logsums": fit.logsums(table)}
    found["conditional"] = fit.predict(table, conditional=True)
    # Another processor rounds otherwise, and HEV's integral is exact to 1e-9.
    for key, values in found.items():
        rtol = 1e-5 if name in ADAPTIVE and key == "conditional" else 2e-9
        np.testing.assert_allclose(values, expected[key], rtol=rtol, atol=2e-9 * (key == "logsums"))


def test_every_model_has_its_files():
    for names in (MODELS, WITH_MODEL_FILE):
        assert {expectations(name)["class"] for name in names} == {model.__name__ for model in KINDS.values()}


@pytest.mark.parametrize("name", ["mnl", "mnl_restricted"])
def test_the_fingerprint_of_the_same_data_stays(name):
    fresh = hf.MNL("cost | 0").fit(long_data(FOLDER / "sample.csv.gz", **MODELS[name][1]))
    assert fresh._fit.fingerprint == hf.load(FOLDER / f"{name}.json")._fit.fingerprint


@pytest.mark.parametrize("name", [*WITH_MODEL_FILE, *NONLINEAR, *ADAPTIVE])
def test_a_model_file_resumes_its_checkpoint_and_gives_the_saved_fit(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_checkpoint, "__version__", "a later one")
    checkpoint, out = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path), tmp_path / "fit.json"
    assert main(["fit", str(FOLDER / f"{name}.toml"), "--checkpoint", checkpoint, "--out", str(out)]) == 0
    assert "goes on from its best point" in capsys.readouterr().err
    fit, expected = hf.load(out), expectations(name)
    assert fit.llf == pytest.approx(expected["measures"]["llf"], rel=1e-9)
    assert fit.params.to_dict() == pytest.approx(expected["params"], rel=1e-5)
    assert fit.bse.dropna().to_dict() == pytest.approx(expected["bse"], rel=1e-5)


# The first stores logarithms, which processors round in their own ways.
@pytest.mark.parametrize("name", [*NONLINEAR[1:], *ADAPTIVE])
def test_no_change_to_the_digests_goes_without_a_new_version(name, tmp_path, capsys):
    """Under the version that wrote it, a checkpoint whose digests differ would be refused."""
    checkpoint = Path(shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path))
    written_by = json.loads(checkpoint.read_bytes().split(b"\n")[0])["written_by"]
    assert main(["fit", str(FOLDER / f"{name}.toml"), "--checkpoint", str(checkpoint)]) == 0
    assert ("best point" in capsys.readouterr().err) == (written_by != hf.__version__)
