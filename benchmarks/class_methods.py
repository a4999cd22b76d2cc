"""Compares EM, quasi-Newton and their hybrid on latent classes, as section 3.4 of Bhat (1997) does.

Each trial is one search from that paper's start: the pooled logit in every class, shifted a little at random, and
membership coefficients of 0. The choices are simulated from its three segments. All methods get the same starts.

A trial is `unconverged` if its answer fails the test on gradient and Hessian, and `lower` if it converged, but
below the best that any trial reached. Seconds and passes are medians over all trials. A quasi-Newton pass has no
Hessian, so it costs less than the others.
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hevfast as hf

EXAMPLE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "endogenous_segmentation.py"))
METHODS = ("em", "bfgs", "hybrid")
# Each coefficient of a start differs from the pooled one by about this share.
SHIFT = 0.1
# Log-likelihoods closer than this belong to one optimum.
SAME = 0.01


def trials(data: hf.ChoiceData, classes: int, count: int, steps: int) -> pd.DataFrame:
    model = hf.LatentClass(EXAMPLE["WITHIN"], classes, EXAMPLE["MEMBERSHIP"])
    pooled, rng, rows = EXAMPLE["WITHIN"].fit(data).params, np.random.default_rng(classes), []
    for _ in range(count):
        start = {
            f"class{number}.{name}": value * rng.normal(1, SHIFT)
            for number in range(1, classes + 1)
            for name, value in pooled.items()
        }
        for method in METHODS:
            begun = time.perf_counter()
            fit = model.fit(data, start=start, method=method, maxiter=steps, progress=False)
            seconds = time.perf_counter() - begun
            rows.append((method, seconds, fit.history.passes.iloc[-1], fit.llf, fit.converged))
    return pd.DataFrame(rows, columns=["method", "seconds", "passes", "llf", "converged"])


def summarize(runs: pd.DataFrame) -> pd.DataFrame:
    lower = runs.converged & (runs.llf < runs.llf.max() - SAME)
    return (
        runs.assign(unconverged=~runs.converged, lower=lower)
        .groupby("method", sort=False)
        .agg({"seconds": "median", "passes": "median", "unconverged": "sum", "lower": "sum", "llf": "max"})
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--travellers", type=int, default=3593, help="by default the paper's number")
    parser.add_argument("--trials", type=int, default=5, help="for each method and number of classes")
    parser.add_argument("--steps", type=int, default=2000, help="the most steps in a search")
    parser.add_argument("--classes", type=int, nargs="+", default=[2, 3, 4])
    options = parser.parse_args()
    data = EXAMPLE["simulate_travellers"](options.travellers)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hf.HevfastWarning)  # failures are counted instead
        tables = {n: summarize(trials(data, n, options.trials, options.steps)) for n in options.classes}
    print(f"{options.travellers:,} simulated travellers, {options.trials} trials")
    print(pd.concat(tables, names=["classes"]).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
