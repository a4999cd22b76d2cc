"""Adds a saved fit to tests/results/version_1 for each test model that has none, with what it must give.

A file that exists is never written again: it stands for those that users have saved.

    PYTHONPATH=tests python tools/write_version_1_fits.py
"""

import json
from pathlib import Path

import hevfast as hf
from support.every_model import MODELS, fitted, panel_frame

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "results" / "version_1"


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


def main():
    FOLDER.mkdir(exist_ok=True)
    long = panel_frame(8, seed=1)
    for layout, frame in (("long", long), ("wide", to_wide(long).reset_index())):
        if not (FOLDER / f"{layout}.csv").exists():
            frame.to_csv(FOLDER / f"{layout}.csv", index=False, lineterminator="\n")
    for name in [*MODELS, "mnl_wide"]:
        if (FOLDER / f"{name}.json").exists():
            continue
        fit, table = (wide_fit(), "wide.csv") if name == "mnl_wide" else (fitted(name), "long.csv")
        expected = {
            "class": type(fit.model).__name__,
            "table": table,
            "params": fit.params.to_dict(),
            "bse": fit.bse.dropna().to_dict(),
            "measures": fit.fit_measures().to_dict(),
            "predict": fit.predict(FOLDER / table).to_numpy().tolist(),
            "conditional": fit.predict(FOLDER / table, conditional=True).to_numpy().tolist(),
            "logsums": fit.logsums(FOLDER / table).tolist(),
        }
        fit.save(FOLDER / f"{name}.json")
        (FOLDER / f"{name}.expected.json").write_text(json.dumps(expected, allow_nan=False) + "\n")


if __name__ == "__main__":
    main()
