"""A model file gives the fit that the same arguments give in Python."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.cli._model_file import LAYOUTS, keys_of
from hevfast.models._model import MODELS
from support.every_model import long_data
from support.public_data import data_file

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

U = "cost + ivt | income"
UTILITY = f'utility = "{U}"'
GROUND = {"ground": ["car", "train"]}
NESTS = 'nests = { ground = ["car", "train"] }'


def assert_same(run, fit):
    status, _, err = run("fit", "m.toml", "--out", "fit.json")
    assert status == (not fit.converged), err
    saved = hf.load("fit.json")
    assert str(saved.summary()) == str(fit.summary())
    assert saved.params.to_numpy() == pytest.approx(fit.params.to_numpy(), rel=1e-7)


@pytest.mark.parametrize(
    ("text", "model"),
    [
        (
            f'kind = "MNL"\n{UTILITY}\nbase = "car"\nscale = {{ column = "large_city", base = 1 }}',
            hf.MNL(U, base="car", scale=hf.GroupScale("large_city", 1)),
        ),
        (f'kind = "hev"\n{UTILITY}\nquadrature = {{ order = 20 }}', hf.HEV(U, quadrature=hf.Laguerre(20))),
        (f'kind = "nested-logit"\n{UTILITY}\n{NESTS}', hf.NestedLogit(U, GROUND)),
        (
            f'kind = "nested"\n{UTILITY}\n{NESTS}\ncovariates.ground = "large_city"\nlink = "normal"',
            hf.NestedLogit(U, GROUND, covariates={"ground": "large_city"}, link="normal"),
        ),
        (
            f'kind = "cross_nested"\n{UTILITY}\n[model.nests]\na = ["car", "train"]\nb = ["air", "train"]',
            hf.CrossNestedLogit(U, {"a": ["car", "train"], "b": ["air", "train"]}),
        ),
        (
            'kind = "latent_class"\nclasses = 2\nmembership = "weight"\nshared = ["ivt"]\nstarts = 2\n'
            '[model.model]\nkind = "mnl"\nutility = "cost + ivt"',
            hf.LatentClass(hf.MNL("cost + ivt"), 2, "weight", ["ivt"], starts=2),
        ),
        (
            'kind = "mixed"\ndraws = 20\ncorrelated = true\nrandom = { cost = "normal", ivt = "normal" }\n'
            f'[model.model]\nkind = "nested"\n{UTILITY}\n{NESTS}',
            hf.MixedLogit(hf.NestedLogit(U, GROUND), {"cost": "normal", "ivt": "normal"}, 20, True),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_model(text, model, run, model_file, trips):
    model_file(text, 'panel = "person"')
    assert_same(run, model.fit(long_data(trips, panel="person")))


def test_options_of_the_fit(run, model_file, trips):
    options = """[fit]
        cov = "bhhh"
        method = "bfgs"
        seed = 4
        threads = 1
        checkpoint = "work"
        start = { "class1.asc[car]" = 0.5 }
        fixed = { class2.cost = 0 }
        bounds = { class1.cost = [-inf, -0.05] }
        equal = [["class1.ivt", "class2.ivt"]]"""
    model = 'kind = "latent_class"\nclasses = 2\nstarts = 2\nmodel = { kind = "mnl", utility = "cost + ivt" }'
    model_file(model, rest=options)
    fit = hf.LatentClass(hf.MNL("cost + ivt"), 2, starts=2).fit(
        long_data(trips),
        cov="bhhh",
        method="bfgs",
        seed=4,
        start={"class1.asc[car]": 0.5},
        fixed={"class2.cost": 0},
        bounds={"class1.cost": (None, -0.05)},
        equal=[("class1.ivt", "class2.ivt")],
    )
    assert_same(run, fit)
    assert Path("work").stat().st_size > 1000


def test_roles_missing_values_and_steps(run, model_file, trips):
    trips["ivt"] = trips["ivt"].mask(trips["case"] == 7)
    trips["copies"], trips["open"] = 1 + trips["case"] % 2, (trips["choice"] == 1) | (trips["ovt"] < 130)
    trips.to_csv("trips.csv", index=False, sep=";", decimal=",", na_rep="refused")
    keys = """where = "income > 20"
        available = "open"
        weights = "weight"
        frequency = "copies"
        cluster = "person"
        missing = "drop"
        read = { missing = ["refused"], decimal = ",", labels = ["region"] }
        assign = { time = "ivt + ovt", hours = "time / 60" }
        drop_alternatives = ["train"]
        keep = "dist > 150"
        weight_to_shares = { air = 0.3, car = 0.7 }"""
    model_file('kind = "mnl"\nutility = "cost + hours"', keys)
    roles = {"available": "open", "weights": "weight", "frequency": "copies", "cluster": "person"}
    data = long_data(trips, where="income > 20", missing="drop", **roles)
    data = data.assign("hours", "(ivt + ovt) / 60").drop_alternatives(["train"]).where("dist > 150")
    fit = hf.MNL("cost + hours").fit(data.weight_to_shares({"air": 0.3, "car": 0.7}))
    assert_same(run, fit)
    assert "missing" in run("fit", "m.toml").out


def test_numbered_alternatives_can_be_keys(run, model_file, trips):
    trips["alt"] = trips["alt"].map({"air": 1, "car": 2, "train": 3})
    trips.to_csv("trips.csv", index=False)
    keys = """weight_to_shares = { 1 = 0.3, 2 = 0.5, 3 = 0.2 }
        [[data.assign]]
        column = "cost"
        expression = "cost * 2"
        alt = [1, "3"]"""
    utility = '[model.utility]\n1 = { b = "cost", a = 1 }\n2 = { b = "cost" }\n3 = { b = "cost" }'
    model_file(f'kind = "hev"\nbase = 2\n{utility}', keys)
    data = long_data(trips).assign("cost", "cost * 2", [1, 3]).weight_to_shares({1: 0.3, 2: 0.5, 3: 0.2})
    assert_same(run, hf.HEV({1: {"b": "cost", "a": 1}, 2: {"b": "cost"}, 3: {"b": "cost"}}, base=2).fit(data))


def test_wide_data_in_another_folder(run, trips):
    wide = trips.pivot(index="case", columns="alt", values=["cost", "ovt"])
    wide.columns = [f"{name}.{alt}" for name, alt in wide.columns]
    chosen = trips[trips["choice"] == 1].set_index("case")["alt"]
    wide = wide.assign(
        pick=chosen.map({"air": 1, "car": 2, "train": 3}), rail=(chosen == "train") | (wide.index > 50)
    )
    Path("study").mkdir()
    wide.to_csv("study/wide.csv")
    Path("study/m.toml").write_text("""[data]
        file = "wide.csv"
        layout = "wide"
        choice = "pick"
        alternatives = { 1 = "air", 2 = "car", 3 = "train" }
        attributes = { cost = "cost.{alt}", ovt = { air = "ovt.air", train = "ovt.train" } }
        available = { train = "rail" }
        [model]
        kind = "mnl"
        utility = "cost + ovt"
    """)
    long = trips[(trips["alt"] != "train") | trips["case"].map(wide["rail"])]
    assert run("fit", "study/m.toml", "--json").json["llf"] == pytest.approx(
        hf.MNL("cost + ovt").fit(long_data(long)).llf
    )


def test_destination_tables(run, refused, rng):
    zones = pd.DataFrame({"zone": np.arange(101, 121), "jobs": rng.integers(10, 900, 20)})
    skim = pd.DataFrame(rng.uniform(1, 30, (20, 20)).round(1), zones["zone"], zones["zone"].tolist())
    people = pd.DataFrame({"home": rng.choice(zones["zone"], 400)})
    utility = np.log(zones["jobs"].to_numpy()) - 0.1 * skim.loc[people["home"]].to_numpy()
    people["work"] = 101 + (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    people.to_csv("people.csv", index=False), zones.to_csv("zones.csv", index=False), skim.to_csv("km.csv")
    Path("m.toml").write_text("""[data]
        file = "people.csv"
        layout = "tables"
        alternatives = "zones.csv"
        alt = "zone"
        choice = "work"
        pairs = { km = "km.csv" }
        origin = "home"
        sample = 8
        [model]
        kind = "mnl"
        utility = "km + log(jobs) | 0"
    """)
    data = hf.ChoiceData.from_tables(
        people, zones, alt="zone", choice="work", pairs={"km": skim}, origin="home", sample=8
    )
    fit = hf.MNL("km + log(jobs) | 0").fit(data)
    assert_same(run, fit)
    assert "--model" in refused("predict", "fit.json", "people.csv")
    assert "an input" in refused("fit", "m.toml", "--out", "km.csv")
    people[["home"]].to_csv("new.csv", index=False)
    found = run("predict", "fit.json", "new.csv", "--model", "m.toml", "--json").json
    assert np.array(found["data"])[:, 1:] == pytest.approx(fit.predict(people).to_numpy())
    assert run("fit", "m.toml", "--report", "r.html", "--quiet") == (0, "", "")
    assert "Only the 12 alternatives" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_from_notepad(encoding, run, model_file):
    path = Path(model_file(data="where = \"region != 'süd'\""))
    expected = run("fit", path, "--json").json
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    done = run("fit", path, "--json")
    assert done.json == expected
    assert expected["nobs"] == 400
    assert ("Save it as UTF-8" in done.err) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"rest": "[fitt]"}, "no key 'fitt'. Did you mean 'fit'?"),
        ({"data": 'wieghts = "w"'}, "[data]: there is no key 'wieghts'. Did you mean 'weights'?"),
        (
            {"data": "read = { delimeter = ';' }"},
            "[data.read]: there is no key 'delimeter'. Did you mean 'delimiter'?",
        ),
        ({"data": "attributes = {}"}, "belongs to another layout than 'long'"),
        ({"data": 'cov = "robust"'}, "belongs under [fit]"),
        ({"data": '[[data.assign]]\ncolumn = "x"\nexpresion = "1"'}, "Did you mean 'expression'?"),
        ({"data": "weight_to_shares = { airr = 1 }"}, "Did you mean 'air'?"),
        ({"rest": 'bsae = "car"'}, "[model]: there is no key 'bsae'. Did you mean 'base'?"),
        ({"rest": NESTS}, "belongs to the kind 'nested' or 'cross_nested'"),
        (
            {"rest": 'scale = { colum = "x" }'},
            "[model.scale]: there is no key 'colum'. Did you mean 'column'?",
        ),
        ({"rest": 'scale = "region"'}, "scale must be a table"),
        ({"rest": "[fit]\nmax_iter = 3"}, "Did you mean 'maxiter'?"),
        ({"rest": "[fit]\nfixed = { cots = 3 }"}, "Did you mean 'cost'?"),
        ({"rest": "[fit]\nfixed = { a.b = 3, 'a.b' = 4 }"}, "'a.b' is given twice"),
        ({"rest": "[fit.fixed]\nasc[car] = 3"}, "Put a name with brackets in quotes"),
        ({"rest": "[report]\nelasticity = []"}, "Did you mean 'elasticities'?"),
        ({"rest": "[report]\nwtp = ['ivt', 'cost']"}, "must list pairs"),
        ({"rest": "base = car"}, "line 11, column 8). The line is 'base = car'. Put text in quotes."),
        ({"rest": "base = \u201ccar\u201d"}, "straight quotes"),
        ({"rest": '[fit]\ncheckpoint = "C:\\work"'}, "single quotes"),
        ({"rest": '[fit]\ncheckpoint = "C:\\temp"'}, "single quotes"),
        ({"rest": "base = " + "[" * 100 + "]" * 100}, "nested more than"),
        ({"rest": "base = " + "[" * 5000 + "]" * 5000}, "nested too deeply"),
        ({"model": f'kind = "hevv"\n{UTILITY}'}, "Did you mean 'hev'?"),
        ({"model": f'knid = "hev"\n{UTILITY}'}, "Did you mean 'kind'?"),
        ({"model": UTILITY}, "kind must be given. Choose from 'mnl'"),
        ({"model": f'kind = "nested"\n{UTILITY}'}, "'nests' must be given"),
        ({"model": f'kind = "mixed"\n{UTILITY}'}, "belongs under [model.model]"),
        ({"model": 'kind = "mnl"\nutility = "cots"'}, "Did you mean 'cost'?"),
        ({"model": 'kind = "mnl"\nutility = "__import__(\'os\')"'}, "[model]"),
    ],
)
def test_mistakes_name_the_place_and_the_remedy(parts, message, refused, model_file):
    assert message in refused("fit", model_file(**parts))


def test_python_suggests_the_nearest_option_of_the_reader_too(trips):
    with pytest.raises(hf.DataError, match="no option 'delimeter'. Did you mean 'delimiter'"):
        long_data("trips.csv", read={"delimeter": ";"})


def test_the_manuals_model_files(run):
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    swissmetro, mixed = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    hf.datasets.corridor(500).to_csv("corridor.csv", index=False)
    Path("m.toml").write_text(mixed)
    assert run("fit", "m.toml", "--json").json["parameters"]["freq"]["status"] == "fixed"
    for constructor in (hf.Model.fit, *LAYOUTS.values(), *MODELS.values()):
        for key in set(keys_of(constructor)[0]) - {"self", "data", "frame", "choosers"}:
            assert re.search(f"`{key}[` ]", page), key
    Path("m.toml").write_text(swissmetro)
    assert "-5331.252" in run("fit", "m.toml", "--data", data_file("swissmetro.dat")).out
