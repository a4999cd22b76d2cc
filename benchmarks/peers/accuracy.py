"""Mixed logit's simulation error against its time, for hevfast and xlogit.

    python benchmarks/peers/accuracy.py [--chart FILE.svg]

The choices are simulated: 360 people, 12 tasks, 4 alternatives and 6 normal coefficients. A fit's error is the largest
distance of an estimate from that under 16,384 adaptive draws, in standard errors. Each point is the median over several
numberings of the people, which give them other draws in both programs.
"""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from compare import MODELS, RIVALS, hardware, parser_with_rivals, run_rival

import hevfast as hf

NAMES = [f"x{k + 1}" for k in range(6)]
WORKLOAD = replace(
    MODELS["mixed"], tasks=12, truth={f"sd[{name}]": 1.5 - 0.2 * k for k, name in enumerate(NAMES)}
)
PEOPLE = 360
XLOGIT = f"xlogit {RIVALS['xlogit']}"
DRAWS = {
    XLOGIT: [100, 300, 1000, 3000],
    "hevfast, plain draws": [100, 300, 1000, 3000, 10_000, 30_000],
    "hevfast, adaptive draws": [32, 128, 512, 2048],
    "hevfast by default": [None],
}


def fit(frame: pd.DataFrame, draws: int | None, integration: str) -> hf.Results:
    model = hf.MixedLogit(
        hf.MNL(" + ".join(NAMES) + " | 0"), dict.fromkeys(NAMES, "normal"), draws, integration=integration
    )
    return model.fit(WORKLOAD.read(frame))


def timed(
    program: str, draws: int | None, frame: pd.DataFrame, options: argparse.Namespace
) -> tuple[float, Any]:
    if program == XLOGIT:
        theirs = run_rival("xlogit", f"mixed {draws}", 1, frame, options)
        return theirs["seconds"], np.append(theirs["params"][:6], np.abs(theirs["params"][6:]))
    begun = time.perf_counter()
    found = fit(frame, draws, "plain" if "plain" in program else "adaptive")
    return time.perf_counter() - begun, found.params


def renumbered(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    person = np.random.default_rng(seed).permutation(PEOPLE)[frame.person]
    moved = frame.assign(person=person, case=person * WORKLOAD.tasks + frame.case % WORKLOAD.tasks)
    return moved.sort_values(["case", "alt"], ignore_index=True)


def draw(table: pd.DataFrame, path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for (program, points), marker in zip(table.groupby("program", sort=False), "sov*", strict=True):
        alone = len(points) == 1
        axes.plot(
            points.seconds, points.error, marker + "-" * (not alone), ms=14 if alone else 6, label=program
        )
        for point in points[points.draws != "picked"].itertuples():
            axes.annotate(
                point.draws, (point.seconds, point.error), (5, 4), textcoords="offset points", size=8
            )
    axes.set(xscale="log", yscale="log", xlabel="Seconds", ylabel="Largest error, in standard errors")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hevfast"}):
        figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = parser_with_rivals(__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hf.HevfastWarning)
    frame = WORKLOAD.sample(PEOPLE * WORKLOAD.tasks)[0]
    exact, rows = fit(frame, 16_384, "adaptive"), []
    for seed in range(options.repeats):
        for program, numbers in DRAWS.items():
            for draws in numbers:
                seconds, params = timed(program, draws, renumbered(frame, seed), options)
                error = ((params - exact.params) / exact.bse).abs().max()
                rows.append((program, "picked" if draws is None else f"{draws:,}", seconds, error))
    table = pd.DataFrame(rows, columns=["program", "draws", "seconds", "error"])
    table = table.groupby(["program", "draws"], sort=False, as_index=False).median()
    print(hardware(), table.round(3).to_string(index=False), sep="\n")
    if options.chart:
        draw(table, options.chart)


if __name__ == "__main__":
    main()
