"""`hevfast demo`."""

from __future__ import annotations

import argparse

import pandas as pd

from hevfast._errors import DataError
from hevfast._output import as_path, write_text
from hevfast.cli._console import complain, print_json, say
from hevfast.cli._fit import exit_status, outcome
from hevfast.data._choice_data import ChoiceData
from hevfast.datasets import corridor
from hevfast.inference._likelihood_ratio import lr_test
from hevfast.models._hev import HEV
from hevfast.models._mnl import MNL

_UTILITY = "freq + cost + ivt + ovt | large_city + income"
_MODEL_FILE = f"""# The data is simulated. Try:
#   hevfast fit corridor.toml --out fit.json --report fit.html
#   hevfast predict fit.json corridor.csv --shares

[data]
file = "corridor.csv"
layout = "long"
case = "case"
alt = "alt"
choice = "choice"

[model]
kind = "hev"
utility = "{_UTILITY}"
base = "car"

[report]
elasticities = ["cost", "ivt"]
wtp = [["ivt", "cost"]]
"""


def run(arguments: argparse.Namespace) -> int:
    trips = corridor()
    if arguments.write is not None:
        _write_example(arguments.write, trips)
    data = ChoiceData.from_long(trips, case="case", alt="alt", choice="choice")
    logit, hev = MNL(_UTILITY, base="car").fit(data), HEV(_UTILITY, base="car").fit(data)
    test = lr_test(logit, hev)
    if arguments.json:
        figures = {"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue}
        print_json({"simulated": True, "mnl": outcome(logit), "hev": outcome(hev), "lr_test": figures})
    else:
        say(
            f"Simulated data: {len(data):,} travellers choose among air, car and train. Their errors were drawn\n"
            "with scales of 0.7 for air and 1.4 for train, against car's 1. Multinomial logit takes these\n"
            f"as equal, and HEV estimates them.\n\nUtility: {_UTILITY}"
        )
        for report in (logit.summary(), hev.summary(), test):
            say(f"\n\n{report}")
    return exit_status(logit, hev)


def _write_example(name: str, trips: pd.DataFrame) -> None:
    folder = as_path(name, "--write")
    model = folder / "corridor.toml"
    files = {model: _MODEL_FILE, folder / "corridor.csv": trips.to_csv(index=False, lineterminator="\n")}
    for path, text in files.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise DataError(f"--write would overwrite {str(path)!r}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        write_text(path, text)
    complain(f"Wrote the simulated data and a model file. Try: hevfast fit {model}")
