"""What mypy makes of a user's script."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import hevfast as hf

SOUND = """
from typing import assert_type

import pandas as pd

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

groups: list[str] | None
assert_type(fit.predict("market.csv"), pd.DataFrame)
assert_type(fit.predict(pd.DataFrame()), pd.DataFrame)
assert_type(fit.predict({"cost": [1.0]}), pd.DataFrame)
assert_type(fit.shares(), pd.Series)
assert_type(fit.shares(data, "urban"), pd.DataFrame)
assert_type(fit.shares(by=["urban", "income > 50"]), pd.DataFrame)
assert_type(fit.shares(by=groups), pd.Series | pd.DataFrame)
assert_type(fit.demand(["air"]), float)
assert_type(fit.demand({"train": "cost"}, by="urban"), pd.Series)
assert_type(fit.consumer_surplus(data, "cost"), pd.Series)
assert_type(fit.consumer_surplus(data, "cost", by="urban"), pd.DataFrame)
assert_type(fit.consumer_surplus(data, "cost", errors="delta"), pd.DataFrame)
assert_type(fit.with_params(fit.params), hf.AppliedModel)
assert_type(hf.NestedLogit("cost", nests).fit(data).calibrate({"air": 0.3}), hf.AppliedNestedLogit)
assert_type(hf.CrossNestedLogit("cost", nests).at({}).with_params({}), hf.AppliedCrossNestedLogit)
assert_type(hf.MixedLogit(logit, {"cost": "normal"}).fit(data).with_params({}), hf.AppliedMixedLogit)
assert_type(logit.bind(data).value({"cost": -1}), float)
assert_type(data.assign("cost", 0, alt=[1, 2]).drop_alternatives("air"), hf.ChoiceData)
hf.plot.elasticities(fit, "cost", by="urban", alt="air")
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
    "fit.predict(logit)": "call-overload",
    "fit.forecast(None)": "arg-type",
    "fit.elasticities('cost', by=3)": "arg-type",
    "fit.shares(by=3)": "call-overload",
    "fit.shares().columns": "attr-defined",
    "hf.ChoiceData.from_long(3, case='a', alt='b')": "arg-type",
    "hf.plot.elasticities(fit, 'cost', bye='urban')": "call-arg",
}
# Installed packages are left out for speed. Without these, every union that holds one of their types would be Any.
STUBS = {
    "pandas": "class Series: ...\nclass DataFrame:\n    columns: object",
    "numpy": "class ndarray: ...",
}


def test_mypy_knows_the_results_and_catches_typos(tmp_path):
    lines = [*SOUND.splitlines(), *TYPOS]
    script = tmp_path / "study.py"
    script.write_text("\n".join(lines))
    for package, classes in STUBS.items():
        (tmp_path / f"{package}.pyi").write_text(f"{classes}\ndef __getattr__(name): ...\n")
    # Apart from its neighbours, which mypy would read too if it is installed.
    shutil.copytree(
        Path(hf.__file__).parent, tmp_path / "hevfast", ignore=shutil.ignore_patterns("*.so", "*.pyc")
    )
    options = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent", "--no-site-packages"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, f"--cache-dir={tmp_path / 'cache'}", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    errors = re.findall(r"study\.py:(\d+): error: .*\[([a-z-]+)\]$", done.stdout, re.MULTILINE)
    assert {lines[int(number) - 1]: code for number, code in errors} == TYPOS, done.stdout + done.stderr
