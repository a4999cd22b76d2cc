"""Whole fits, from the frame to the standard errors."""

from __future__ import annotations

import tracemalloc

from .workloads import ADAPTIVE, MODELS, NONLINEAR, SHAPES, SMALL, THREADS, cases_for, sizes, untidy


class Fit:
    params = (list(MODELS), sizes(10_000, 500_000), THREADS)
    param_names = ("model", "cases", "threads")

    def setup(self, model: str, size: int, threads: int) -> None:
        self.frame, _ = MODELS[model].sample(cases_for(model, size))

    def time_fit(self, model: str, size: int, threads: int) -> None:
        MODELS[model].fit(self.frame, threads=threads)


class FitCost:
    """What noise cannot hide. asv's own peak memory would mostly measure the simulation in `setup`."""

    params = (list(MODELS), sizes(10_000, 500_000))
    param_names = ("model", "cases")

    def setup(self, model: str, size: int) -> None:
        self.frame, _ = MODELS[model].sample(cases_for(model, size))

    def track_passes(self, model: str, size: int) -> float:
        return MODELS[model].fit(self.frame).history["passes"].iloc[-1]

    def track_iterations(self, model: str, size: int) -> int:
        return len(MODELS[model].fit(self.frame).history)

    def track_peak_memory(self, model: str, size: int) -> int:
        tracemalloc.start()
        MODELS[model].fit(self.frame)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    track_passes.unit = "passes"
    track_iterations.unit = "iterations"
    track_peak_memory.unit = "bytes"


class Shape:
    params = (list(SHAPES),)
    param_names = ("shape",)

    def setup(self, shape: str) -> None:
        workload, n_cases = SHAPES[shape]
        self.frame, _ = workload.sample(min(n_cases, 2_000) if SMALL else n_cases)

    def time_fit(self, shape: str) -> None:
        SHAPES[shape][0].fit(self.frame)


class Nonlinear:
    params = (list(NONLINEAR), sizes(500_000))
    param_names = ("model", "cases")

    def setup(self, model: str, size: int) -> None:
        self.workload = NONLINEAR[model][0]
        self.frame, _ = self.workload.sample(size)

    def time_fit(self, model: str, size: int) -> None:
        self.workload.fit(self.frame)

    def track_passes(self, model: str, size: int) -> float:
        return self.workload.fit(self.frame).history["passes"].iloc[-1]

    track_passes.unit = "passes"


class Adaptive:
    """Mixtures that pick their own draws."""

    params = (list(ADAPTIVE),)
    param_names = ("model",)

    def setup(self, model: str) -> None:
        self.frame, _ = ADAPTIVE[model].sample(2_000 if SMALL else 10_000)

    def time_fit(self, model: str) -> None:
        ADAPTIVE[model].fit(self.frame)

    def track_simulation_error(self, model: str) -> float:
        return ADAPTIVE[model].fit(self.frame).simulation_error()["in_std_errors"].abs().max()

    track_simulation_error.unit = "standard errors"


class Preparation:
    params = (["tidy", "untidy"], sizes(10_000, 500_000))
    param_names = ("data", "cases")

    def setup(self, data: str, size: int) -> None:
        self.workload = MODELS["mnl"]
        frame, _ = self.workload.sample(size)
        self.frame = frame if data == "tidy" else untidy(frame)
        self.data = self.workload.read(self.frame)

    def time_from_long(self, data: str, size: int) -> None:
        self.workload.read(self.frame)

    def time_design(self, data: str, size: int) -> None:
        self.workload.model.bind(self.data)

    def time_fit(self, data: str, size: int) -> None:
        self.workload.fit(self.frame)
