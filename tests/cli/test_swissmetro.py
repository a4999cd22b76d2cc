"""From the file that a colleague sent to predictions, in every form in which people save one."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from support.public_data import data_file

MODEL = """
[data]
file = "swissmetro.dat"
layout = "wide"
choice = "CHOICE"
where = "PURPOSE in (1, 3) and CHOICE != 0"
alternatives = { 1 = "train", 2 = "sm", 3 = "car" }
available = { train = "TRAIN_AV", sm = "SM_AV", car = "CAR_AV" }

[model]
kind = "mnl"

[model.utility]
train = { asc_train = 1, b_time = "TRAIN_TT / 100", b_cost = "TRAIN_CO * (GA == 0) / 100" }
sm = { b_time = "SM_TT / 100", b_cost = "SM_CO * (GA == 0) / 100" }
car = { asc_car = 1, b_time = "CAR_TT / 100", b_cost = "CAR_CO / 100" }
"""
COLUMNS = [
    "PURPOSE",
    "GA",
    "TRAIN_AV",
    "SM_AV",
    "CAR_AV",
    "TRAIN_TT",
    "TRAIN_CO",
    "SM_TT",
    "SM_CO",
    "CAR_TT",
    "CAR_CO",
    "CHOICE",
]


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("survey/swissmetro.csv", text(frame))


def spss(frame, path):
    import pyreadstat

    pyreadstat.write_sav(frame, str(path))


def with_thousands(frame, marks):
    cells = frame.map(lambda value: f"{value:,.2f}".translate(str.maketrans(",.", marks)))
    assert cells["SM_CO"].str.len().max() == len("1,000.00")
    return text(cells, sep=";")


def yes_and_no(frame):
    spellings = [["No", "Yes"], ["NO", "YES"], ["no", " yes"]]
    flags = {name: [spellings[i % 3][flag] for i, flag in enumerate(frame[name])] for name in COLUMNS[2:5]}
    return text(frame.assign(**flags))


# Each gives the file's content, or writes the file.
FORMS = {
    "plain.csv": lambda f, _: text(f),
    "tabs.tsv": lambda f, _: text(f, sep="\t"),
    "spaces.dat": lambda f, _: text(f, sep=" ").replace(" ", "   "),
    "packed.csv.gz": lambda f, _: gzip.compress(text(f).encode(), 1),
    "packed.zip": zipped,
    "stored.parquet": lambda f, path: f.to_parquet(path),
    "stored.feather": lambda f, path: f.to_feather(path),
    "sheet.xlsx": lambda f, path: f.to_excel(path, index=False, startrow=2),
    "stata.dta": lambda f, path: f.to_stata(path, write_index=False),
    "spss.sav": spss,
    "marked.csv": lambda f, _: text(f).encode("utf-8-sig"),
    "utf16.txt": lambda f, _: text(f, sep="\t").encode("utf-16"),
    "code_page.csv": lambda f, _: text(f.assign(CITY="Zürich")).encode("cp1252"),
    "floats.csv": lambda f, _: text(f.astype(float)),
    "decimal_commas.csv": lambda f, _: text(f.astype(float), sep=";", decimal=","),
    "thousands_points.csv": lambda f, _: with_thousands(f, ".,"),
    "thousands_commas.csv": lambda f, _: with_thousands(f, ",."),
    "thousands_swiss.csv": lambda f, _: with_thousands(f, "'."),
    "windows.csv": lambda f, _: text(f).replace("\n", "\r\n"),
    "old_mac.csv": lambda f, _: text(f).replace("\n", "\r"),
    "titled.csv": lambda f, _: "Swissmetro survey\nMarch 1998, all purposes\n\n" + text(f),
    "empty_rows.csv": lambda f, _: text(f).replace("\n", "\n\n,,,\n", 50) + "\n\n",
    "stray_spaces.csv": lambda f, _: text(f).replace(",", " , "),
    "lower_case.csv": lambda f, _: text(f.rename(columns=str.lower)),
    "yes_and_no.csv": lambda f, _: yes_and_no(f),
}


@pytest.fixture(scope="module")
def survey():
    return pd.read_csv(data_file("swissmetro.dat"), sep="\t")[COLUMNS]


def save_as(name, frame):
    content = FORMS[name](frame, Path(name))
    if content is not None:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def logit_shares(frame):
    """From the published estimates."""
    fare = (frame["GA"] == 0).to_numpy()[:, None] | np.array([False, False, True])
    time, cost = (
        frame[[f"{alt}_{kind}" for alt in ("TRAIN", "SM", "CAR")]].to_numpy() for kind in ("TT", "CO")
    )
    odds = np.exp(np.array([-0.70119, 0, -0.15463]) - (1.27786 * time + 1.08379 * cost * fare) / 100)
    odds *= frame[["TRAIN_AV", "SM_AV", "CAR_AV"]].to_numpy()
    return odds / odds.sum(axis=1, keepdims=True)


def predictions(run, fitted_file, new_file):
    Path("m.toml").write_text(MODEL)
    status, out, err = run("fit", "m.toml", "--data", fitted_file, "--out", "fit.json")
    assert (status, err) == (0, "")
    assert "-5331.252" in out
    assert run("predict", "fit.json", new_file, "--out", "p.csv") == (0, "", "")
    predicted = pd.read_csv("p.csv", index_col="row")
    assert list(predicted) == ["train", "sm", "car"]
    assert predicted.index.tolist() == list(range(1, len(predicted) + 1))
    return predicted.to_numpy()


def test_the_published_file(run, survey):
    save_as("tabs.tsv", survey.drop(columns="CHOICE"))
    predicted = predictions(run, data_file("swissmetro.dat"), "tabs.tsv")
    used = survey.query("PURPOSE in (1, 3) and CHOICE != 0")
    assert len(predicted) == len(survey)
    assert np.log(predicted[used.index, used["CHOICE"] - 1]).sum() == pytest.approx(-5331.252, abs=5e-4)


@pytest.mark.parametrize("name", FORMS)
def test_each_saved_form(name, run, survey):
    # Some of the rows that the filter removes are enough.
    save_as(name, survey.query("PURPOSE in (1, 3) or index % 20 == 0"))
    new = survey.sample(300, random_state=0).reset_index(drop=True)
    Path(name).rename(f"fitted_{name}")
    save_as(name, new.drop(columns="CHOICE"))
    assert predictions(run, f"fitted_{name}", name) == pytest.approx(logit_shares(new), abs=1e-4)
