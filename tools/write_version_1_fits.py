"""Adds to tests/results what each test model or model file lacks: a saved fit, what it must give, and a checkpoint.

A file that exists is never written again: it stands for those that users have saved. The data is simulated.

    PYTHONPATH=tests python tools/write_version_1_fits.py
"""

import json
import warnings
from pathlib import Path

import hevfast as hf
from hevfast.cli import main as run
from support.every_model import MODELS, long_data, panel_frame

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "results" / "version_1"
CHECKPOINTS = ("mnl_restricted", "hev", "nested", "covnl", "cross_nested", "latent_class", "mixed")


def to_wide(long):
    wide = long.pivot(index="case", columns="alt", values=["cost", "ivt"])
    wide.columns = [f"{name}.{alt}" for name, alt in wide.columns]
    chosen = long[long["choice"] == 1].set_index("case")
    return wide.assign(pick=chosen["alt"].map({"air": 1, "car": 2, "train": 3}), income=chosen["income"])


def wide_fit():
    """Numbered alternatives, a mapping of utilities, and each kind of step."""
    data = hf.ChoiceData.from_wide(
        to_wide(panel_frame()).reset_index(),
        case="case",
        choice="pick",
        alternatives=[1, 2, 3],
        attributes={
            name: {1: f"{name}.air", 2: f"{name}.car", 3: f"{name}.train"} for name in ("cost", "ivt")
        },
        available={2: "income > 0"},
        where="income < 100",
    )
    data = data.assign("ivt", "ivt + 30", alt=1).drop_alternatives([3]).weight_to_shares({1: 0.3, 2: 0.7})
    data = data.add_alternative(4, like=2, attributes={"cost": "cost + 60"}, available="income > 50")
    shared = {"b_cost": "cost", "b_time": "ivt / 60"}
    return hf.MNL({1: shared | {"asc": 1}, 2: shared, 4: shared}).fit(data)


def long_fit(name, **more):
    model, roles, options = MODELS[name]
    return model().fit(long_data(FOLDER / "sample.csv.gz", **roles), **options | more)


def write_fit(name):
    store(name, *((wide_fit(), "wide.csv") if name == "mnl_wide" else (long_fit(name), "long.csv")))


def write_from_model_file(path):
    """Its checkpoint is that of the whole fit."""
    out = path.with_suffix(".json")
    run(["fit", str(path), "--checkpoint", str(path.with_suffix(".checkpoint")), "--out", str(out)])
    store(f"../{path.parent.name}/{path.stem}", hf.load(out), "../version_1/long.csv")


def store(name, fit, table):
    print(name, fit.converged, fit.llf, fit.warnings)
    expected = {
        "class": type(fit.model).__name__,
        "table": table,
        "params": fit.params.to_dict(),
        "bse": fit.bse.dropna().to_dict(),
        "measures": fit.fit_measures().dropna().to_dict(),
        "predict": fit.predict(FOLDER / table).to_numpy().tolist(),
        "conditional": fit.predict(FOLDER / table, conditional=True).to_numpy().tolist(),
        "logsums": fit.logsums(FOLDER / table).tolist(),
    }
    fit.save(FOLDER / f"{name}.json")
    (FOLDER / f"{name}.expected.json").write_text(json.dumps(expected, allow_nan=False) + "\n")


def write_checkpoint(name):
    """Of a fit that was stopped one step from its start, near the optimum."""
    start = hf.load(FOLDER / f"{name}.json").params.drop(list(MODELS[name][2].get("fixed", ())))
    long_fit(name, checkpoint=FOLDER / f"{name}.checkpoint", start=1.05 * start, maxiter=1)


def main():
    warnings.simplefilter("ignore", hf.HevfastWarning)
    FOLDER.mkdir(exist_ok=True)
    long = panel_frame(8, seed=1)
    tables = {"long.csv": long, "wide.csv": to_wide(long).reset_index(), "sample.csv.gz": panel_frame()}
    for file, frame in tables.items():
        if not (FOLDER / file).exists():
            frame.to_csv(FOLDER / file, index=False, lineterminator="\n")
    for name in [*MODELS, "mnl_wide"]:
        if not (FOLDER / f"{name}.json").exists():
            write_fit(name)
    for name in CHECKPOINTS:
        if not (FOLDER / f"{name}.checkpoint").exists():
            write_checkpoint(name)
    for path in FOLDER.parent.glob("*/*.toml"):
        if not path.with_suffix(".json").exists():
            write_from_model_file(path)


if __name__ == "__main__":
    main()
