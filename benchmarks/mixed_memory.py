"""Peak memory of a mixed logit's whole fit: 100,000 people x 10 tasks x 1,000 draws must stay under 1 GB.

    python benchmarks/mixed_memory.py [PEOPLE]

The figure is the process's largest resident size, so it includes the interpreter, the frame and its simulation.
"""

from __future__ import annotations

import resource
import sys

import numpy as np
import pandas as pd

import hevfast as hf

TASKS, ALTERNATIVES, DRAWS, LIMIT_MB = 10, 4, 1000, 1000
MEANS = {"x1": -1.0, "x2": 0.8, "x3": -0.6, "x4": 0.5, "x5": -0.4, "x6": 0.3}
DEVIATION = 0.6


def simulated_frame(n_people: int) -> pd.DataFrame:
    rng, shape = np.random.default_rng(0), (n_people, TASKS, ALTERNATIVES)
    columns = {name: rng.standard_normal(shape) for name in MEANS}
    utility = rng.gumbel(size=shape)
    for name, mean in MEANS.items():
        utility += rng.normal(mean, DEVIATION, (n_people, 1, 1)) * columns[name]
    columns["choice"] = utility == utility.max(axis=2, keepdims=True)
    row = np.arange(utility.size, dtype=np.int32)
    ids = {"person": row // (TASKS * ALTERNATIVES), "case": row // ALTERNATIVES, "alt": row % ALTERNATIVES}
    return pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()}, copy=False)


def peak_mb() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def main(n_people: int = 100_000) -> int:
    frame = simulated_frame(n_people)
    before = peak_mb()
    data = hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", panel="person")
    model = hf.MixedLogit(hf.MNL(" + ".join(MEANS) + " | 0"), dict.fromkeys(MEANS, "normal"), DRAWS)
    fit = model.fit(data, cov="robust")
    print(f"{n_people:,} people x {TASKS} tasks x {DRAWS:,} draws; converged: {fit.converged}")
    print(f"frame {frame.memory_usage().sum() / 1e6:.0f} MB; peak before the fit {before:.0f} MB")
    print(f"peak {peak_mb():.0f} MB of {LIMIT_MB} MB")
    return 0 if fit.converged and peak_mb() < LIMIT_MB else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
