import json
from pathlib import Path
from typing import NamedTuple

import pytest

from hevfast.cli import main
from support.every_model import panel_frame


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        return Run(main([str(word) for word in words]), *capsys.readouterr())

    return run


@pytest.fixture
def refused(run):
    """Runs a command that must end as bad input, and gives its one message."""

    def refused(*words):
        status, out, err = run(*words)
        assert (status, out) == (2, "")
        assert err.startswith("hevfast: error: ")
        assert err.count("\n") == 1
        return err

    return refused


@pytest.fixture
def trips(run):
    """A simulated long frame, which is also in trips.csv."""
    frame = panel_frame(600)
    frame.to_csv("trips.csv", index=False)
    return frame


@pytest.fixture
def model_file(trips):
    """Writes m.toml for trips.csv. `data` adds keys to [data], and `rest` follows [model]."""

    def write(model='kind = "mnl"\nutility = "cost + ivt | income"', data="", rest=""):
        head = '[data]\nfile = "trips.csv"\nlayout = "long"\ncase = "case"\nalt = "alt"\nchoice = "choice"'
        Path("m.toml").write_text(f"{head}\n{data}\n[model]\n{model}\n{rest}\n", "utf-8")
        return "m.toml"

    return write
