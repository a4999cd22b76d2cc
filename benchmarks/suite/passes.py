"""One pass of each kernel over prepared data, and what follows a fit."""

from __future__ import annotations

import numpy as np

from .workloads import MODELS, THREADS, cases_for, sizes


class Pass:
    params = (list(MODELS), sizes(10_000, 500_000), THREADS)
    param_names = ("model", "cases", "threads")

    def setup(self, model: str, size: int, threads: int) -> None:
        workload = MODELS[model]
        frame, truth = workload.sample(cases_for(model, size))
        self.likelihood = workload.model.bind(workload.read(frame), threads=threads)
        self.x = np.array([truth[name] for name in self.likelihood.names])

    def time_gradient(self, *parameters: object) -> None:
        self.likelihood.gradient(self.x)

    def time_hessian(self, *parameters: object) -> None:
        self.likelihood.hessian(self.x)


class Prediction:
    params = (list(MODELS), sizes(100_000))
    param_names = ("model", "cases")

    def setup(self, model: str, size: int) -> None:
        workload = MODELS[model]
        frame, truth = workload.sample(cases_for(model, size))
        self.data, self.applied = workload.read(frame), workload.model.at(truth)

    def time_predict(self, *parameters: object) -> None:
        self.applied.predict(self.data)

    def time_elasticities(self, *parameters: object) -> None:
        self.applied.elasticities("x1", self.data)
