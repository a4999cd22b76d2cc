"""What mypy makes of a user's script."""

import re
import subprocess
import sys
from pathlib import Path

import hevfast as hf

SOUND = """
from typing import assert_type

import hevfast as hf

data = hf.ChoiceData.from_long(hf.datasets.corridor(), case="case", alt="alt", panel="case", weights="income")
logit, nests = hf.MNL("cost"), {"ground": ["car", "train"]}
fit = assert_type(hf.HEV("cost").fit(data, fixed={"cost": -1}, cov="robust"), hf.Results)
assert_type(fit.llf, float)
assert_type(fit.model, hf.Model)
assert_type(fit.model.fit(data), hf.Results)
assert_type(fit.simulate(), hf.ChoiceData)
assert_type(logit.at({"cost": -1}), hf.AppliedModel)
assert_type(logit.bind(data), hf.Likelihood)
assert_type(hf.load("fit.json"), hf.Results)
assert_type(hf.NestedLogit("cost", nests).fit(data), hf.NestedResults)
assert_type(hf.NestedLogit("cost", nests).at({}), hf.AppliedNestedLogit)
assert_type(hf.CrossNestedLogit("cost", nests).fit(data), hf.CrossNestedResults)
assert_type(hf.CrossNestedLogit("cost", nests).at({}), hf.AppliedCrossNestedLogit)
assert_type(hf.LatentClass(logit, 2).fit(data), hf.LatentClassResults)
assert_type(hf.LatentClass(logit, 2).at({}), hf.AppliedLatentClass)
assert_type(hf.MixedLogit(logit, {"cost": "normal"}).fit(data), hf.MixedLogitResults)
assert_type(hf.MixedLogit(logit, {"cost": "normal"}).at({}), hf.AppliedMixedLogit)
assert_type(hf.validate(logit, data, folds=3, maxiter=50), hf.Validation)
assert_type(hf.compare(fit, fit), hf.Comparison)
"""
TYPOS = {
    'fit.elasticitties("cost")': "attr-defined",
    'hf.NoSuchModel("cost")': "attr-defined",
    'hf.load("fit.json").sumary()': "attr-defined",
    "logit.fit(data).nest_table()": "attr-defined",
    "logit.at({}).bse": "attr-defined",
    "hf.plot.coeficients(fit)": "attr-defined",
    "logit.fit(data, fixd={})": "call-arg",
    "hf.fit_segments(logit, data, 'urban', maxitr=5)": "call-arg",
    "hf.ChoiceData.from_long({}, case='a', alt='b', pannel='c')": "arg-type",
    "hf.ChoiceData.from_wide({}, alternatives=[1, 2], weights=3)": "arg-type",
    "hf.lr_test(logit, fit)": "arg-type",
}


def test_mypy_knows_the_results_and_catches_typos(tmp_path):
    lines = [*SOUND.splitlines(), *TYPOS]
    script = tmp_path / "study.py"
    script.write_text("\n".join(lines))
    options = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent", "--no-site-packages"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, f"--cache-dir={tmp_path / 'cache'}", script],
        cwd=Path(hf.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    errors = re.findall(r"study\.py:(\d+): error: .*\[([a-z-]+)\]$", done.stdout, re.MULTILINE)
    assert {lines[int(number) - 1]: code for number, code in errors} == TYPOS, done.stdout + done.stderr
