"""Help, demo, info, exit statuses, and the care of files."""

import io
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import hevfast as hf
from hevfast.cli import main
from hevfast.optimize._monitor import Monitor

ROOT = Path(hf.__file__).parents[1]
HEV = 'kind = "hev"\nutility = "cost + ivt + ovt | income"'


def test_the_demo_is_simulated_and_tests_hev_against_mnl(run):
    status, out, _ = run("demo")
    found = run("demo", "--json").json
    assert status == 0
    for text in (
        "Simulated",
        "Multinomial logit",
        "Heteroscedastic",
        "theta[train]",
        "Likelihood ratio test",
    ):
        assert text in out
    assert f"{found['hev']['llf']:.3f}" in out
    assert found["lr_test"]["statistic"] == pytest.approx(2 * (found["hev"]["llf"] - found["mnl"]["llf"]))
    assert found["lr_test"]["df"] == 2


def test_the_demos_files_give_its_fit_and_replace_nothing(run, refused):
    demo = run("demo", "--write", "example", "--json").json
    assert run("fit", "example/corridor.toml", "--json").json["llf"] == pytest.approx(
        demo["hev"]["llf"], abs=1e-8
    )
    Path("example/corridor.toml").write_text("mine")
    assert "would overwrite" in refused("demo", "--write", "example")
    assert Path("example/corridor.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ([], "exit status"),
        (["fit", "--help"], "[model]"),
        (["predict", "-h"], "--shares"),
        (["--version"], "hevfast 0"),
    ],
)
def test_help(words, text, run):
    status, out, _ = run(*words)
    assert status == 0
    assert text in out


def test_the_model_file_in_the_help_works(run, trips):
    text = run("fit", "--help").out
    Path("m.toml").write_text(text[text.index("  [data]") : text.index("`hevfast demo")])
    assert run("fit", "m.toml", "--json").json["cov_type"] == "robust"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fitt"], "Did you mean 'fit'"),
        (["fit"], "MODEL.toml"),
        (["fit", "m.toml", "--repot", "x"], "Did you mean '--report'"),
        (["fit", "m.toml", "data.csv"], "'data.csv' is one too many"),
        (["fit", "m.toml", "--threads", "many"], "--threads"),
        (["fit", "m.toml", "--threads", "0"], "threads"),
        (["fit", "absent.toml"], "'absent.toml': No such file"),
        (["fit", "trips.csv"], "not a valid model file"),
        (["fit", "m.toml", "--data", "absent.csv"], "absent.csv"),
        (["fit", "m.toml", "--out", "no/fit.json"], "does not exist"),
        (["fit", "m.toml", "--out", "."], "names the folder"),
        (["info", "m.toml"], "not a saved fit"),
        (["predict", "trips.csv", "m.toml"], "not a saved fit"),
    ],
)
def test_mistakes_get_one_message(words, message, refused, model_file):
    model_file()
    assert message in refused(*words)


def test_an_error_is_json_on_request(run):
    done = run("fit", "absent.toml", "--json")
    assert done.status == 2
    assert "absent.toml" in done.json["error"]


def test_info(run, model_file):
    assert hf.build_info().items() <= run("info", "--json").json.items()
    assert hf.build_info()["instruction_set"] in run("info").out
    summary = run("fit", model_file(), "--out", "fit.json").out
    assert run("info", "fit.json").out.endswith(summary)
    assert run("info", "fit.json", "--json").json == run("fit", "m.toml", "--json").json


def test_a_fit_that_does_not_converge_is_saved_and_exits_1(run, model_file):
    model_file(HEV, rest="[fit]\nmaxiter = 1")
    status, out, err = run("fit", "m.toml", "--out", "fit.json", "--quiet")
    assert (status, out) == (1, "")
    assert err.count("iteration limit") == 1
    assert "iteration limit" in run("fit", "m.toml", "--json").json["warnings"][0]
    assert "did not converge" in run("predict", "fit.json", "trips.csv").err


def test_no_output_replaces_an_input_or_another_output(run, refused, model_file):
    run("fit", model_file(), "--out", "fit.json")
    os.link("trips.csv", "same.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for option in ("--out", "--report", "--coefficients", "--checkpoint"):
        for name in ("m.toml", "trips.csv", "same.csv", Path("trips.csv").resolve()):
            assert "which is an input" in refused("fit", "m.toml", option, name)
    assert "what --out writes" in refused("fit", "m.toml", "--out", "x", "--report", "./x")
    for name in ("fit.json", "trips.csv"):
        assert "--out" in refused("predict", "fit.json", "trips.csv", "--out", name)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_coefficients(run, model_file):
    found = run("fit", model_file(), "--coefficients", "c.csv", "--json").json["parameters"]
    assert pd.read_csv("c.csv")["value"].tolist() == pytest.approx([x["estimate"] for x in found.values()])


def stop_after(monkeypatch, iterations):
    record = Monitor.record

    def stopping(monitor, *arguments):
        record(monitor, *arguments)
        if len(monitor.history) == iterations:
            raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "record", stopping)


def test_ctrl_c_says_how_to_go_on(run, model_file, monkeypatch):
    whole = run("fit", model_file(HEV), "--json").json
    with monkeypatch.context() as patch:
        stop_after(patch, 6)
        plain, recorded = run("fit", "m.toml"), run("fit", "m.toml", "--checkpoint", "work")
    assert plain.status == recorded.status == 130
    assert "same command" in recorded.err
    assert run("fit", "m.toml", "--checkpoint", "work", "--json").json == whole
    model_file(HEV, rest=plain.err[plain.err.index("[fit.start]") :])
    assert run("fit", "m.toml", "--json").json["llf"] == pytest.approx(whole["llf"], abs=1e-8)


def test_progress_shows_on_a_terminal_only(run, model_file, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("hevfast.optimize._monitor.QUIET_SECONDS", 0)
    assert run("fit", model_file()).err == ""
    for words, shown in (([], True), (["--quiet"], False)):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", terminal := Terminal())
            assert main(["fit", "m.toml", *words]) == 0
        assert ("steps" in terminal.getvalue()) == shown


def test_a_fault_of_ours_is_not_taken_for_bad_input(run, monkeypatch):
    monkeypatch.setattr("hevfast.cli._info.build_info", lambda: 1 / 0)
    status, _, err = run("info")
    assert status == 3
    assert "ZeroDivisionError" in err


def test_the_module_runs_under_an_ascii_locale_and_a_closed_pipe(run, model_file):
    model_file('kind = "mnl"\nutility = "cost | region"', data='read = { text = ["region"] }')
    command = [sys.executable, "-m", "hevfast"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [*command, "fit", "m.toml", "--out", "f.json"], capture_output=True, env=environment
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"s\xfcd" in done.stdout
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": environment}
    with subprocess.Popen([*command, "predict", "f.json", "trips.csv"], **pipes) as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 141)


def test_the_entry_point():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["scripts"] == {"hevfast": "hevfast.cli:main"}
