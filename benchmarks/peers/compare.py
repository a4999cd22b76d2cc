"""Times hevfast beside other estimators, from a data frame to standard errors.

    python benchmarks/peers/compare.py [RACE ...] [--chart FILE.svg]

Each rival is installed from PyPI into its own environment on first use. Some need Python 3.12: name one
with --python. Each side is credited with its best run, so import and compilation do not count.
The choices are simulated, except in work-trips, which uses the public MTC survey.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hevfast as hf

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from suite.workloads import MODELS, NONLINEAR  # noqa: E402
from surveys import SURVEYS  # noqa: E402

WORKLOADS = MODELS | {name: workload for name, (workload, _) in NONLINEAR.items()}
RIVALS = {"xlogit": "0.2.7", "biogeme": "3.3.5", "lcl-choice": "0.1.46", "larch": "6.0.46"}
# Larch's JAX engine needs these, and Larch does not ask for them.
COMPANIONS = {"larch": ["jax==0.6.2", "ipython"]}


class Race(NamedTuple):
    title: str
    model: str
    n_cases: int
    rival: str
    rival_model: str
    runs: int


RACES = {
    "mnl-small": Race("MNL, 10,000 cases", "mnl", 10_000, "xlogit", "mnl", 7),
    "mnl": Race("MNL, 500,000 cases", "mnl", 500_000, "xlogit", "mnl", 3),
    "hev": Race("HEV against their MNL, 500,000 cases", "hev", 500_000, "xlogit", "mnl", 3),
    "nested": Race("Nested, 500,000 cases", "nested", 500_000, "biogeme", "nested", 2),
    "cross-nested": Race(
        "Cross-nested, 100,000 cases", "cross-nested", 100_000, "biogeme", "cross-nested", 2
    ),
    "box-cox": Race("Box-Cox, 500,000 cases", "box-cox", 500_000, "biogeme", "box-cox", 2),
    "classes": Race("Three classes, 10,000 people", "classes", 80_000, "lcl-choice", "classes", 3),
    "mixed": Race("Mixed, 2,000 people x 500 draws", "mixed", 20_000, "xlogit", "mixed 500", 1),
    "work-trips": Race("Nested, 5,029 MTC work trips", "work-trips", 5_029, "larch", "work-trips", 5),
    "regional": Race("Nested, 140 parameters, 20,000 cases", "regional", 20_000, "larch", "regional", 3),
}


def rival_python(rival: str, options: argparse.Namespace) -> Path:
    folder = options.environments / rival
    if not (folder / "ready").exists():
        subprocess.run([options.python, "-m", "venv", folder], check=True)
        packages = [f"{rival}=={RIVALS[rival]}", "pandas", *COMPANIONS.get(rival, [])]
        subprocess.run([folder / "bin/pip", "-q", "install", *packages], check=True)
        (folder / "ready").touch()
    return folder / "bin/python"


def run_rival(
    rival: str, model: str, runs: int, frame: pd.DataFrame, options: argparse.Namespace, survey: Any = None
) -> dict[str, Any]:
    """What `stopwatch.serve` reports."""
    with tempfile.TemporaryDirectory() as folder:
        if survey:
            Path(folder, "survey.json").write_text(json.dumps(survey.description()))
        np.savez(Path(folder, "sample.npz"), **{name: frame[name].to_numpy() for name in frame})
        command = [
            rival_python(rival, options),
            "-B",
            HERE / f"with_{rival.replace('-', '_')}.py",
            model,
            str(runs),
        ]
        if (done := subprocess.run(command, cwd=folder, capture_output=True, text=True)).returncode:
            sys.exit(f"{rival} failed:\n{done.stderr[-2000:]}")
        return json.loads(Path(folder, "result.json").read_text())


def run(race: Race, options: argparse.Namespace) -> float:
    """Print one race's line, and return the speed-up."""
    python, survey = rival_python(race.rival, options), SURVEYS.get(race.model)
    workload = survey or WORKLOADS[race.model]
    frame = survey.load(race.n_cases, python) if survey else WORKLOADS[race.model].sample(race.n_cases)[0]
    theirs = run_rival(race.rival, race.rival_model, race.runs, frame, options, survey)
    seconds = np.inf
    for _ in range(max(race.runs, 3)):
        begun = time.perf_counter()
        fit = workload.fit(frame)
        seconds = min(seconds, time.perf_counter() - begun)
    gap = f"{fit.llf - theirs['llf']:+.4f}" if race.rival_model.startswith(race.model) else "another model"
    print(
        f"{race.title:38} hevfast {seconds:6.3f} s  {race.rival:>10} {RIVALS[race.rival]:6} "
        f"{theirs['seconds']:7.3f} s  {theirs['seconds'] / seconds:6.1f}x  log-likelihood gap: {gap}",
        flush=True,
    )
    return theirs["seconds"] / seconds


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores"


def draw(ratios: dict[Race, float], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.9 + 0.36 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        [f"{race.title} ({race.rival})" for race in ratios], list(ratios.values()), color="#2a6f97"
    )
    axes.bar_label(bars, fmt=lambda ratio: f"{ratio:.{int(ratio < 10)}f}x", padding=3)
    limits = (min(1, min(ratios.values()) / 1.2), 2 * max(ratios.values()))
    axes.set(xscale="log", xlim=limits, xlabel="The rival's time over hevfast's")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hevfast"}):
        figure.savefig(path, metadata={"Date": None})


def parser_with_rivals(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--chart", type=Path, help="draw the results into this file")
    parser.add_argument(
        "--python", default=shutil.which("python3.12") or sys.executable, help="for the rivals"
    )
    parser.add_argument("--environments", type=Path, default=HERE.parents[1] / "build" / "rivals")
    return parser


def main() -> None:
    parser = parser_with_rivals(__doc__)
    parser.add_argument("races", nargs="*", help=f"any of {', '.join(RACES)}; all by default")
    options = parser.parse_args()
    if unknown := set(options.races) - set(RACES):
        parser.error(f"no race named {', '.join(sorted(unknown))}")
    print(f"{hardware()}; Python {platform.python_version()}; {hf.build_info()}")
    ratios = {RACES[name]: run(RACES[name], options) for name in options.races or RACES}
    if options.chart:
        draw(ratios, options.chart)


if __name__ == "__main__":
    main()
