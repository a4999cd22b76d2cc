"""Any model file gives a fit, or one message."""

import datetime
import json
import math
import random
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from hevfast.cli._model_file import FIT_KEYS, LAYOUTS, data_keys
from support.every_model import panel_frame
from support.mutations import EFFORT, garbled, mutated

LONG = """[data]
file = "long.csv"
layout = "long"
case = "case"
alt = "alt"
choice = "choice"
panel = "person"
"""
FILES = {
    "long": LONG
    + """where = "income > 10"
missing = "drop"
read = { delimiter = ",", missing = ["-99"], skip_rows = [900], text = ["region"] }
assign = [{ column = "time", expression = "ivt + ovt", alt = ["car", "air"] }]
keep = "dist > 130"
weight_to_shares = { air = 0.3, car = 0.5, train = 0.2 }
[model]
kind = "hev"
utility = "cost + time | income"
base = "car"
quadrature = { order = 10 }
scale = { column = "large_city", base = 1 }
[fit]
maxiter = 2
cov = "robust"
start = { cost = -0.01 }
fixed = { "theta[air]" = 1 }
bounds = { time = [-1, inf] }
equal = [["income[air]", "income[train]"]]
""",
    "wide": """[data]
file = "wide.csv"
layout = "wide"
choice = "pick"
alternatives = { 1 = "air", 2 = "car", 3 = "train" }
attributes = { cost = "{alt}", fare = { air = "air" } }
available = { car = "car > 0" }
drop_alternatives = []
[model]
kind = "nested"
utility = { air = { b = "cost", a = 1 }, car = { b = "cost" }, train = { b = "cost" } }
nests = { ground = ["car", "train"] }
covariates = { ground = "fare_class" }
link = "normal"
[fit]
maxiter = 2
""",
    "tables": """[data]
file = "wide.csv"
layout = "tables"
alternatives = "zones.csv"
alt = "zone"
choice = "pick"
pairs = { km = "km.csv" }
origin = "fare_class"
sample = 2
seed = 1
importance = "jobs"
[model]
kind = "mnl"
utility = "km + jobs | 0"
[report]
elasticities = ["km"]
""",
    "classes": LONG
    + """[model]
kind = "latent_class"
classes = 2
starts = 1
membership = "weight"
shared = ["ivt"]
model = { kind = "mnl", utility = "cost + ivt | 0" }
[fit]
maxiter = 1
method = "bfgs"
seed = 1
""",
    "mixed": LONG
    + """[model]
kind = "mixed"
draws = 4
random = { cost = "normal", ivt = "-lognormal" }
correlated = ["cost", "ivt"]
sequence = "halton"
model = { kind = "cross_nested", utility = "cost + ivt", nests = { a = ["car", "train"], b = ["air", "train"] } }
[fit]
maxiter = 1
""",
}
KEYS = [
    *(key for layout in LAYOUTS for key in data_keys(layout)),
    *FIT_KEYS,
    "base",
    "scale",
    "model",
    "form",
]
VALUES = (math.nan, math.inf, 10**30, datetime.date(2020, 1, 1), datetime.time(12), [datetime.time(12)])


@pytest.fixture(autouse=True)
def tables(run):
    long = panel_frame(60)
    long.to_csv("long.csv", index=False)
    wide = long.pivot(index="case", columns="alt", values="cost")
    wide["pick"] = long[long["choice"] == 1].set_index("case")["alt"].map({"air": 1, "car": 2, "train": 3})
    wide.assign(fare_class=1 + wide.index % 3).to_csv("wide.csv")
    pd.DataFrame({"zone": [1, 2, 3], "jobs": [5, 9, 2]}).to_csv("zones.csv", index=False)
    Path("km.csv").write_text("from,1,2,3\n1,1,4,6\n2,4,2,3\n3,6,3,1\n")


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def outcomes(run, contents):
    found = []
    for content in contents:
        Path("m.toml").write_bytes(content)
        status, _, err = run("fit", "m.toml", "--out", "fit.json")
        assert status in (0, 1, 2), f"{content}\n{err}"
        assert err.count("hevfast: error: ") == (status == 2)
        assert status == 2 or run("info", "fit.json").status == 0, content
        found.append("refused" if status == 2 else "fitted")
    return set(found)


@pytest.mark.parametrize("name", FILES)
def test_changed_keys_and_values(name, run):
    assert outcomes(run, [FILES[name].encode()]) == {"fitted"}
    document, seeded = tomllib.loads(FILES[name]), random.Random(name)
    changed = (mutated(document, seeded, VALUES, KEYS) for _ in range(80 * EFFORT))
    texts = ("\n".join(f"{key} = {toml(value)}" for key, value in each.items()) for each in changed)
    assert outcomes(run, (text.encode() for text in texts)) == {"fitted", "refused"}


def test_garbled_bytes(run):
    seeded = random.Random(0)
    contents = (garbled(seeded.choice([*FILES.values()]).encode(), seeded) for _ in range(200 * EFFORT))
    assert outcomes(run, contents) == {"fitted", "refused"}
