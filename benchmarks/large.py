"""Memory and time on large simulated samples. Each figure comes from a fresh process. Linux only.

    python benchmarks/large.py memory [--models hev mnl] [--forms long ragged] [--cases 50000 500000]
    python benchmarks/large.py sparse [--cases 1000000]
    python benchmarks/large.py stream [--cases 20000000] [--folder DIR]
    python benchmarks/large.py zones
    python benchmarks/large.py cluster [--workers 2]

The exit status is 1 if a bound on memory is missed. A megabyte is 10^6 bytes.
"""

from __future__ import annotations

import argparse
import multiprocessing
import re
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from suite.memory import MB, Cost, measure
from suite.workloads import (
    CONSTANTS,
    EIGHT,
    MODELS,
    SCALES,
    SLOPES,
    checked,
    gravity_tables,
    hev_frame,
    terms,
    untidy,
)

import hevfast as hf

STREAM_BOUND = 2000
LONG = {"case": "case", "alt": "alt", "choice": "choice"}
FORMS = ("long", "ragged", "shuffled", "wide", "float32", "int8", "polars", "arrow")
CASES_A_FILE = 250_000


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def memory(options: argparse.Namespace) -> bool:
    """What building the data and fitting add to a process that holds the frame."""
    print("model         form          cases  columns MB  bound MB  added MB  seconds")
    held = True
    for model in options.models:
        for n_cases in options.cases:
            with tempfile.TemporaryDirectory() as folder:
                in_fresh_process(write_frames, model, n_cases, options.forms, Path(folder))
                for form in options.forms:
                    used, cost = in_fresh_process(fit_in_memory, model, form, Path(folder))
                    bound = 1.25 * used + 100
                    held &= cost.added <= bound
                    print(
                        f"{model:13} {form:8} {n_cases:10,} {used:11.0f} {bound:9.0f} {cost.added:9.0f} "
                        f"{cost.seconds:8.2f}{'' if cost.added <= bound else '  MISSED'}",
                        flush=True,
                    )
    return held


def write_frames(model: str, n_cases: int, forms: list[str], folder: Path) -> None:
    """Only the columns that the model uses."""
    workload = MODELS[model]
    frame = workload.sample(n_cases)[0]
    unused = {"wave", "weight"} - {*workload.roles.values(), "wave" if model == "group-scale" else None}
    frame = frame.drop(columns=list(unused), errors="ignore")
    attributes = [name for name in frame if name.startswith("x")]
    for form in forms:
        shaped = untidy(frame) if form in ("ragged", "shuffled") else frame
        if form in ("ragged", "shuffled"):  # nests name the alternatives by number
            shaped["alt"] = shaped["alt"].str[-1].astype(np.int64)
        if form == "shuffled":
            shaped = shaped.sample(frac=1, random_state=0, ignore_index=True)
        if form == "float32":
            shaped = frame.astype(dict.fromkeys(attributes, np.float32))
        if form == "int8":
            shaped = frame.assign(**{x: (20 * frame[x]).round().astype(np.int8) for x in attributes})
        if form == "wide":
            width = workload.alternatives
            by_case = frame.drop(columns=[*attributes, "case", "alt", "choice"])[::width]
            columns = {f"{x}.{j}": frame[x].to_numpy()[j::width] for x in attributes for j in range(width)}
            choice = frame["alt"][frame["choice"] == 1].to_numpy()
            shaped = by_case.reset_index(drop=True).assign(choice=choice, **columns)
        np.savez(folder / form, **{name: shaped[name].to_numpy() for name in shaped})


def fit_in_memory(model: str, form: str, folder: Path) -> tuple[float, Cost]:
    workload, columns = MODELS[model], dict(np.load(folder / f"{form}.npz"))
    if form == "polars":
        import polars

        frame = polars.DataFrame(columns)
    elif form == "arrow":
        import pyarrow

        frame = pyarrow.table(columns)
    else:
        frame = pd.DataFrame(columns, copy=False)

    def read() -> hf.ChoiceData:
        if form != "wide":
            return workload.read(frame)
        return hf.ChoiceData.from_wide(
            frame,
            choice="choice",
            alternatives=list(range(workload.alternatives)),
            attributes={f"x{k + 1}": f"x{k + 1}.{{alt}}" for k in range(workload.attributes)},
            **workload.roles,
        )

    cost = measure(lambda: checked(workload.model.fit(read())))[1]
    return sum(column.nbytes for column in columns.values()) / MB, cost


# Designs that would be far larger than their columns if each term were stored for each alternative.
SPARSE = {
    "one-byte attributes": terms("byte", 8),
    "40 rare dummies": f"x1 | {terms('rare', 40)}",
    "300 brands": "x1 + C(brand)",
    "100 home zones": "x1 | C(zone)",
    "12 terms of one column": " + ".join(f"max(x1, {knot:.2f})" for knot in np.linspace(-2, 1.5, 12)),
    "5 of 2,000 alternatives": "x1 | 0",
}
KERNELS = {"mnl": hf.MNL, "hev": hf.HEV, "nested": partial(hf.NestedLogit, nests={"a": [0, 1, 2]})}


def sparse(options: argparse.Namespace) -> bool:
    """What a fit and its shares add, where the data is sparse or narrow."""
    print("design                   model   columns MB  bound MB  added MB  seconds")
    held = True
    for design in SPARSE:
        for kernel in ["mnl"] if design.endswith("alternatives") else KERNELS:
            used, cost = in_fresh_process(fit_sparse, design, kernel, options.cases)
            held &= cost.added <= (bound := 1.25 * used + 100)
            print(
                f"{design:24} {kernel:7} {used:10.0f} {bound:9.0f} {cost.added:9.0f} {cost.seconds:8.2f}"
                + ("" if cost.added <= bound else "  MISSED"),
                flush=True,
            )
    return held


def fit_sparse(design: str, kernel: str, n_cases: int) -> tuple[float, Cost]:
    rng, utility, width = np.random.default_rng(0), SPARSE[design], len(SCALES)
    x, alt = rng.standard_normal(n_cases * width), np.tile(np.arange(width, dtype=np.int16), n_cases)
    columns = {"case": np.arange(n_cases, dtype=np.int32).repeat(width), "alt": alt}
    for name in dict.fromkeys(re.findall(r"(?:byte|rare)\d+|brand|zone|x1", utility)):
        if name.startswith("byte"):
            columns[name] = rng.integers(-9, 9, len(x), np.int8)
            x += 0.05 * columns[name]
        elif name.startswith("rare"):
            columns[name] = (rng.random(n_cases) < 0.02).astype(np.int8).repeat(width)
        elif name == "brand":
            columns[name] = rng.integers(300, size=len(x), dtype=np.int16)
        else:
            columns[name] = (
                x if name == "x1" else rng.integers(100, size=n_cases, dtype=np.int8).repeat(width)
            )
    chosen = (x.reshape(-1, width) + rng.gumbel(size=(n_cases, width))).argmax(axis=1)
    columns["choice"] = alt == chosen.repeat(width)
    if design.endswith("alternatives"):
        columns["alt"] = 400 * alt + rng.integers(400, size=len(x), dtype=np.int16)
    warnings.filterwarnings("ignore", "lambda.* is above 1")  # its true value is 1
    frame, model = pd.DataFrame(columns, copy=False), KERNELS[kernel](utility)
    cost = measure(lambda: model.fit(hf.ChoiceData.from_long(frame, **LONG), progress=False).shares())[1]
    return sum(column.nbytes for column in columns.values()) / MB, cost


def stream(options: argparse.Namespace) -> bool:
    """The whole process's peak, while it fits HEV to Parquet files and applies the fit to them."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.folder or Path(scratch)) / f"hev-{options.cases}"
        in_fresh_process(write_files, folder, options.cases)
        size = sum(path.stat().st_size for path in folder.glob("*.parquet"))
        print(f"{options.cases:,} cases in {size / MB:,.0f} MB of Parquet\nstep           peak MB  seconds")
        return in_fresh_process(fit_streamed, folder) < STREAM_BOUND


def write_files(folder: Path, n_cases: int) -> None:
    """Files that are there already are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, first in enumerate(range(0, n_cases, CASES_A_FILE)):
        path, unfinished = folder / f"part.{number}.parquet", folder / "_unfinished"
        if not path.exists():
            frame = hev_frame(first, min(CASES_A_FILE, n_cases - first))
            frame.to_parquet(unfinished, index=False, use_dictionary=["alt", "choice"])
            unfinished.rename(path)


def fit_streamed(folder: Path) -> float:
    peaks = []

    def step(name: str, work: Callable[[], Any]) -> Any:
        outcome, cost = measure(work)
        peaks.append(cost.peak)
        print(f"{name:13} {cost.peak:8.0f} {cost.seconds:8.1f}", flush=True)
        return outcome

    data = step("build", lambda: hf.ChoiceData.from_long(folder, **LONG, stream=True))
    fit = step("fit", lambda: checked(hf.HEV(EIGHT).fit(data, progress=False)))
    step("shares", fit.shares)
    step("elasticities", lambda: fit.elasticities("x1"))
    step("predict", fit.predict)
    truth = SLOPES | {f"asc[{j}]": CONSTANTS[j] for j in range(1, 5)}
    truth |= {f"theta[{j}]": SCALES[j] for j in range(1, 5)}
    misses = ((fit.params - pd.Series(truth)) / fit.bse).abs()
    print(f"The furthest estimate is {misses.max(skipna=False):.1f} standard errors from the truth.")
    return max(peaks)


def zones(options: argparse.Namespace) -> bool:
    """A gravity model on the full set of zones, and on samples of them."""
    print(f"{options.choosers:,} choosers x {options.zones:,} zones; the truth is 0.8, -0.15 and 0.04")
    print("choice sets        added MB  seconds  log(jobs)       km  km:income  (standard errors)")
    for name, sampling in {
        "all zones": {},
        "50, uniform": {"sample": 50},
        "50, by importance": {"sample": 50, "importance": "jobs * exp(-0.1 * km)"},
    }.items():
        params, errors, cost = in_fresh_process(fit_zones, options.choosers, options.zones, sampling)
        estimates = "".join(f"{value:10.4f}" for value in params)
        print(f"{name:18} {cost.added:8.0f} {cost.seconds:8.2f}{estimates}  {errors.round(4)}")
    return True


def fit_zones(n_choosers: int, n_zones: int, sampling: dict) -> tuple[np.ndarray, np.ndarray, Cost]:
    choosers, zones, options = gravity_tables(n_choosers, n_zones)
    model, tables = hf.MNL("log(jobs) + km + km:income | 0"), options | sampling
    fit, cost = measure(lambda: checked(model.fit(hf.ChoiceData.from_tables(choosers, zones, **tables))))
    return fit.params.to_numpy(), fit.bse.to_numpy(), cost


def cluster(options: argparse.Namespace) -> bool:
    """Partitions of 64 cases leave only the overhead of a pass. Large ones show it beside the work."""
    print(f"{options.workers} worker processes of one thread; medians of {options.passes} HEV Hessian passes")
    print("partitions      cases  cluster ms  in memory ms")
    lines = []
    shapes = [(n, 64) for n in (2, 8, 32, 128)] + [(options.workers, options.cases // options.workers)]
    for n_parts, n_cases in shapes:
        spread, local = in_fresh_process(time_passes, options.workers, n_parts, n_cases, options.passes)
        lines.append(spread)
        print(f"{n_parts:10} {n_parts * n_cases:10,} {spread:11.1f} {local:13.1f}", flush=True)
    each, fixed = np.polyfit([n for n, _ in shapes[:-1]], lines[:-1], 1, w=1 / np.array(lines[:-1]))
    print(f"Overhead of a pass: {fixed:.1f} ms + {each:.2f} ms for each partition.")
    return True


def time_passes(n_workers: int, n_parts: int, n_cases: int, n_passes: int) -> tuple[float, float]:
    import dask.dataframe as dd
    from distributed import Client

    def median_pass(frame: Any) -> float:
        likelihood = hf.HEV(EIGHT).bind(hf.ChoiceData.from_long(frame, **LONG), threads=n_workers)
        x, times = np.r_[list(SLOPES.values()), CONSTANTS[1:], SCALES[1:]], []
        for turn in range(n_passes + 1):
            start = time.perf_counter()
            likelihood.hessian(x + 1e-6 * turn)
            times.append(time.perf_counter() - start)
        return 1000 * statistics.median(times[1:])

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=n_workers, **local):
        frame = dd.from_map(hev_frame, range(0, n_parts * n_cases, n_cases), args=[n_cases])
        spread, whole = median_pass(frame), frame.compute()
    return spread, median_pass(whole)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)

    def command(run: Callable[[argparse.Namespace], bool], **numbers: int) -> argparse.ArgumentParser:
        own = commands.add_parser(run.__name__, help=run.__doc__)
        own.set_defaults(run=run)
        for name, default in numbers.items():
            own.add_argument(f"--{name}", type=int, default=default)
        return own

    own = command(memory)
    own.add_argument("--models", nargs="+", choices=MODELS, default=["hev"])
    own.add_argument("--forms", nargs="+", choices=FORMS, default=["long"])
    own.add_argument("--cases", nargs="+", type=int, default=[50_000, 500_000, 5_000_000])
    command(sparse, cases=1_000_000)
    own = command(stream, cases=20_000_000)
    own.add_argument("--folder", type=Path, help="keep the files here, and use any that are there")
    command(zones, choosers=5000, zones=2000)
    command(cluster, workers=2, passes=20, cases=1_000_000)
    options = parser.parse_args()
    return 0 if options.run(options) else 1


if __name__ == "__main__":
    sys.exit(main())
