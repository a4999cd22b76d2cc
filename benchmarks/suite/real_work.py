"""Work of the size and shape that users bring: many parameters, many zones, files, and what follows a fit.

Each function sets up simulated data in a folder, and returns its number of cases and the work to measure.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import hevfast as hf
from hevfast._native import _core
from hevfast._native._types import TILE

from . import workloads
from .memory import MB, measure
from .workloads import EIGHT, MODELS, SMALL, checked, hev_frame

Work = tuple[int, Callable[[], Any]]
LONG = {"case": "case", "alt": "alt", "choice": "choice"}


def size(usual: int, small: int = 2_000) -> int:
    return small if SMALL else usual


def corridor(folder: Path) -> Work:
    data = hf.ChoiceData.from_long(hf.datasets.corridor(2_769), **LONG)
    model = hf.HEV("freq + cost + ivt + ovt | large_city + income", base="car")
    return 2_769, lambda: checked(model.fit(data))


def regional(n_cases: int, folder: Path) -> Work:
    frame = workloads.regional_frame(n_cases := size(n_cases, 20_000))
    model = hf.NestedLogit(workloads.regional_utility(), workloads.REGIONAL_NESTS)
    return n_cases, lambda: checked(model.fit(workloads.regional_data(frame), cov="robust"))


def destinations(folder: Path) -> Work:
    choosers, zones, options = workloads.gravity_tables(n_cases := size(20_000), size(2_000, 100))
    model = hf.MNL("log(jobs) + km + log(km + 1) + I(km ** 2) + km:income | 0")
    return n_cases, lambda: checked(model.fit(hf.ChoiceData.from_tables(choosers, zones, **options))).shares()


def own_alternatives(folder: Path) -> Work:
    frame = hev_frame(0, 2_000).assign(alt=np.arange(10_000))

    def work() -> None:
        fit = checked(hf.MNL(EIGHT + " | 0").fit(hf.ChoiceData.from_long(frame, **LONG)))
        fit.summary()
        fit.shares()

    return 2_000, work


def elasticities(n_cases: int, errors: str | None, folder: Path) -> Work:
    fit = MODELS["hev"].fit(hev_frame(0, size(n_cases)))
    return size(n_cases), partial(fit.elasticities, "x1", errors=errors)


def reported_and_saved(folder: Path) -> Work:
    frame = hev_frame(0, size(500_000))

    def work() -> None:
        fit = MODELS["hev"].fit(frame, cov="robust")
        fit.summary()
        fit.save(folder / "fit.json")

    return size(500_000), work


def missing_codes(folder: Path) -> Work:
    hev_frame(0, size(20_000)).round(6).to_csv(folder / "trips.csv", index=False)
    return size(20_000), partial(hf.read_table, folder / "trips.csv", missing=["-99"])


def streamed(folder: Path) -> Work:
    each = size(250_000, 500)
    for number in range(8):
        hev_frame(number * each, each).to_parquet(folder / f"{number}.parquet")

    def work() -> None:
        fit = checked(hf.HEV(EIGHT).fit(hf.ChoiceData.from_long(folder, **LONG, stream=True)))
        fit.shares()
        fit.elasticities("x1")

    return 8 * each, work


WORK: dict[str, Callable[[Path], Work]] = {
    "small HEV, refitted": corridor,
    "regional, 20,000 cases": partial(regional, 20_000),
    **({} if SMALL else {"regional, 200,000 cases": partial(regional, 200_000)}),
    "destinations": destinations,
    "own alternatives": own_alternatives,
    "elasticities": partial(elasticities, 500_000, None),
    "elasticities with errors": partial(elasticities, 100_000, "delta"),
    "reported and saved": reported_and_saved,
    "missing codes": missing_codes,
    "streamed": streamed,
}


def count_passes(n_cases: int, work: Callable[[], Any]) -> float:
    """The cases that the compiled passes visit, over those of the sample."""
    visited = 0.0

    def counting(name: str, run: Callable[..., Any], block: Any, *args: Any, **options: Any) -> Any:
        nonlocal visited
        visited += block.n_tiles * TILE / (args[3] if name == "single" and len(args) > 3 else 1)
        return run(block, *args, **options)

    with ExitStack() as stack:
        for name in "single", "predict", "totals":
            stack.enter_context(mock.patch.object(_core, name, partial(counting, name, getattr(_core, name))))
        work()
    return visited / n_cases


class RealWork:
    params = (list(WORK),)
    param_names = ("work",)
    timeout = 300

    def setup(self, name: str) -> None:
        self.folder = tempfile.TemporaryDirectory()
        self.n_cases, self.work = WORK[name](Path(self.folder.name))

    def teardown(self, name: str) -> None:
        self.folder.cleanup()

    def time_work(self, name: str) -> None:
        self.work()

    def track_passes(self, name: str) -> float:
        return count_passes(self.n_cases, self.work)

    def track_peak_memory(self, name: str) -> float:
        """Of the whole process, during the work. asv's own measure would include the simulation."""
        if not Path("/proc/self/clear_refs").exists():
            return float("nan")
        return measure(self.work)[1].peak * MB

    track_passes.unit = "passes"
    track_peak_memory.unit = "bytes"
