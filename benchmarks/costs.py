"""What passes and fits cost, as ratios within one run, on simulated data.

    python benchmarks/costs.py [passes] [threads] [builds] [work] [nonlinear] [shapes] [small]

The things that a row compares take turns, so that they meet the same noise.
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from suite.real_work import WORK, count_passes
from suite.workloads import MODELS, NONLINEAR, SHAPES, cases_for, untidy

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


def threads() -> None:
    """One pass on two threads, against two passes side by side on a thread each.

    The second is the most that the machine can give at that moment. A busy neighbour slows both alike, so their
    ratio shows the passes' own loss. Each figure is the median of the rounds' ratios.
    """
    print("| Model | Pass | Two threads over one | The machine's limit | Share of it | Quartiles |")
    with ThreadPoolExecutor(1) as pool:
        for name, method in product(MODELS, ("gradient", "hessian")):
            _, x, likelihoods = bound(name, CASES // 2, 1, 1, 2)
            one, other, two = (partial(rate, getattr(likelihood, method), x) for likelihood in likelihoods)
            rates = []
            for _ in range(15):
                alone, beside = one(), pool.submit(other)
                rates.append((alone, one() + beside.result(), two()))
            alone, limit, together = np.transpose(rates)
            low, share, high = np.percentile(together / limit, [25, 50, 75])
            print(
                f"| {name} | {method} | {np.median(together / alone):.2f} | {np.median(limit / alone):.2f} "
                f"| {share:.2f} | {low:.2f}, {high:.2f} |"
            )


def rate(run: Callable[[np.ndarray], Any], x: np.ndarray) -> float:
    """Passes a second, over at least 30 ms."""
    count, begun = 0, time.perf_counter()
    while (seconds := time.perf_counter() - begun) < 0.03:
        run(x)
        count += 1
    return count / seconds


def builds() -> None:
    """Hessian passes on one thread. Each figure is the median of the rounds' own ratios."""
    names, usual = _core.instruction_sets(), _core.instruction_set()

    def hessian(likelihood: hf.Likelihood, x: np.ndarray, build: str) -> None:
        _core.use_instruction_set(build)
        likelihood.hessian(x)
        _core.use_instruction_set(usual)

    print("| Model |", *(f"{build} over {names[0]} |" for build in names[1:]))
    for name in MODELS:
        _, x, (likelihood,) = bound(name, CASES // 5, 1)
        first, *others = timed_turns(*(partial(hessian, likelihood, x, build) for build in names), rounds=7).T
        print(f"| {name} |", *(f"{np.median(first / other):.2f} |" for other in others))


def work() -> None:
    print("| Work | Cases | ms | Passes |")
    for name, set_up in WORK.items():
        with tempfile.TemporaryDirectory() as folder:
            n_cases, job = set_up(Path(folder))
            passes, (best,) = count_passes(n_cases, job), best_times(job, rounds=3)
        print(f"| {name} | {n_cases:,} | {best:,.0f} | {passes:.1f} |")


def nonlinear() -> None:
    print("| Model | Fit, ms | Linear fit, ms | Ratio | Passes |")
    for name, (workload, linear) in NONLINEAR.items():
        fits = [partial(one.fit, one.sample(CASES)[0]) for one in (workload, MODELS[linear])]
        own, base = best_times(*fits, rounds=5)
        print(
            f"| {name} | {own:.0f} | {base:.0f} | {own / base:.1f} | {fits[0]().history['passes'].iloc[-1]:.1f} |"
        )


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
    tables = {table.__name__: table for table in (passes, threads, builds, work, nonlinear, shapes, small)}
    if not set(sys.argv[1:]) <= set(tables):
        sys.exit(__doc__)
    print(hf.build_info())
    for name in sys.argv[1:] or tables:
        print()
        tables[name]()
