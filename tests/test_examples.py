"""Runs each script in examples/ as a user would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hevfast as hf
from support.public_data import data_file

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?"


def run(script, folder, *arguments):
    # The script must find the package under test, whether that is installed or a checkout.
    environment = os.environ | {"PYTHONPATH": str(Path(hf.__file__).parents[1])}
    command = [sys.executable, EXAMPLES / script, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)


def figures(printed, start):
    """The numbers that follow `start` on the first line that begins with it."""
    line = next(line for line in printed.splitlines() if line.startswith(start))
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, line.removeprefix(start))]


def heteroscedastic_extreme_value(printed):
    assert figures(printed, "log-likelihood") == [-1829.12, -1828.89, -1821.32, -1820.60]
    assert all(theta in printed for theta in ("1.3642", "1.3689"))  # the train's, and the paper's
    assert figures(printed, "ivt:") == [14.62, 14.70, 20.25, 20.80]
    assert figures(printed.split("(Table 2)")[1], "cost")[3:6] == [-1.152, 0.298, 0.227]


def covariance_heterogeneity(printed):
    simulated, public = printed.split("PUBLIC DATA")
    assert simulated.startswith("SIMULATED")
    estimate, error, paper = figures(simulated, "lambda[ground].log(dist)")
    assert abs(estimate - paper) < 3 * error < paper
    assert figures(simulated, "ovt")[2:] == pytest.approx([87.35, 87.35], rel=0.1)
    assert figures(public, ":") == [2769]


def endogenous_segmentation(printed):
    assert "simulated travellers" in printed
    assert "BIC picks 3 segments." in printed
    estimate, true = figures(printed, "cost")[:2]  # of the largest segment
    assert estimate == pytest.approx(true, rel=0.2)


def binary_stated_choice(printed):
    assert "simulated from the paper's Table 4" in printed
    estimate, error, paper = figures(printed, "scale[bus]")
    assert abs(estimate - paper) < 3 * error < paper - 1
    assert "Forecasting structure: cross-nested logit" in printed


def mcfadden_estimators(printed):
    assert printed.startswith("Simulated")
    assert figures(printed, "walk") == pytest.approx([-0.07] * 4, abs=0.012)
    before, after = figures(printed, "Transit trips")
    assert after > before


def gravity_model(printed):
    assert "simulated trips" in printed
    estimate, error = figures(printed, "h from all zones")
    assert abs(estimate - 1.8) < 3 * error < 0.1
    assert figures(printed, "Largest gap")[0] < 1e-9


# Each script's check, and the public file that it takes.
CHECKS = {
    "binary_stated_choice.py": (binary_stated_choice, None),
    "covariance_heterogeneity.py": (covariance_heterogeneity, "ModeCanada.csv"),
    "endogenous_segmentation.py": (endogenous_segmentation, None),
    "gravity_model.py": (gravity_model, None),
    "heteroscedastic_extreme_value.py": (heteroscedastic_extreme_value, "ModeCanada.csv"),
    "mcfadden_estimators.py": (mcfadden_estimators, None),
}


@pytest.mark.parametrize("script", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_each_example_prints_its_results(script, tmp_path):
    assert script in CHECKS, "a new example needs a check"
    check, file = CHECKS[script]
    done = run(script, tmp_path, *([data_file(file)] if file else []))
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    check(done.stdout)


def test_an_example_without_its_data_says_where_to_get_it(tmp_path):
    done = run("heteroscedastic_extreme_value.py", tmp_path)
    assert done.returncode == 2
    assert "mlogit" in done.stderr
