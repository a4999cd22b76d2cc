"""What passes and fits cost, as ratios within one run, on simulated data.

    python benchmarks/costs.py [passes] [scaling] [shapes] [small]

The things that a row compares take turns, so that they meet the same noise.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from suite.workloads import MODELS, SHAPES, cases_for, untidy

import hevfast as hf
from hevfast._native import _core

CASES = 500_000


def timed_turns(*jobs: Callable[[], Any], rounds: int) -> np.ndarray:
    """Rounds x jobs, in milliseconds."""
    times = np.empty((rounds, len(jobs)))
    for turn, position in np.ndindex(times.shape):
        begun = time.perf_counter()
        jobs[position]()
        times[turn, position] = time.perf_counter() - begun
    return 1e3 * times


def best_times(*jobs: Callable[[], Any], rounds: int) -> np.ndarray:
    return timed_turns(*jobs, rounds=rounds).min(axis=0)


def bound(name: str, size: int, *threads: int) -> tuple[Any, np.ndarray, list[hf.Likelihood]]:
    """The frame, the true parameters, and the likelihood for each number of threads."""
    workload = MODELS[name]
    frame, truth = workload.sample(cases_for(name, size))
    likelihoods = [workload.model.bind(workload.read(frame), threads=count) for count in threads]
    return frame, np.array([truth[parameter] for parameter in likelihoods[0].names]), likelihoods


def passes() -> None:
    print("| Model | Cases | Read, ms | Gradient | Hessian | Passes in a fit | Fit, ms |")
    for name, workload in MODELS.items():
        frame, x, (likelihood,) = bound(name, CASES, 1)
        attributes = np.ones(len(frame) * workload.attributes)
        jobs = attributes.max, partial(likelihood.gradient, x), partial(likelihood.hessian, x)
        read, gradient, hessian, fit = best_times(*jobs, partial(workload.fit, frame), rounds=7)
        count = workload.fit(frame).history["passes"].iloc[-1]
        print(
            f"| {name} | {cases_for(name, CASES):,} | {read:.1f} | {gradient / read:.1f} | {hessian / read:.1f} "
            f"| {count:.1f} | {fit:.0f} |"
        )


def scaling() -> None:
    """Hessian passes, which are bound by arithmetic. Each figure is the median of the rounds' own ratios."""
    builds, usual = _core.instruction_sets(), _core.instruction_set()

    def hessian(likelihood: hf.Likelihood, x: np.ndarray, build: str) -> None:
        _core.use_instruction_set(build)
        likelihood.hessian(x)
        _core.use_instruction_set(usual)

    print("| Model | Two threads over one |", *(f"{build} over {builds[0]} |" for build in builds[1:]))
    for name in MODELS:
        _, x, (one, two) = bound(name, CASES // 2, 1, 2)
        jobs = [partial(hessian, one, x, build) for build in builds]
        *alone, together = timed_turns(*jobs, partial(hessian, two, x, usual), rounds=11).T
        gains = [alone[builds.index(usual)] / together, *(alone[0] / other for other in alone[1:])]
        print(f"| {name} |", *(f"{np.median(gain):.2f} |" for gain in gains))


def shapes() -> None:
    print("| Shape | Cases | Fit, ms | Against the tidy fit |")
    usual = MODELS["mnl"]
    tidy, _ = usual.sample(CASES)
    for name, (workload, size) in ({"ragged, text labels, unsorted ids": (usual, CASES)} | SHAPES).items():
        frame = untidy(tidy) if workload is usual else workload.sample(size)[0]
        base, fit = best_times(partial(usual.fit, tidy), partial(workload.fit, frame), rounds=7)
        print(f"| {name} | {size:,} | {fit:.0f} | {fit / base:.1f} |")


def small() -> None:
    print("| Model | Cases | Fit, ms |")
    for name in "mnl", "hev", "nested":
        (fit,) = best_times(partial(MODELS[name].fit, MODELS[name].sample(1000)[0]), rounds=50)
        print(f"| {name} | 1,000 | {fit:.1f} |")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (passes, scaling, shapes, small)}
    if not set(sys.argv[1:]) <= set(tables):
        sys.exit(__doc__)
    print(hf.build_info())
    for name in sys.argv[1:] or tables:
        print()
        tables[name]()
