"""The kernels on plain arrays, the error of the HEV rule, and the cost of importing."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from hevfast import kernels

from .workloads import THREADS, sizes

KERNELS = {
    "mnl": (kernels.mnl_log_probabilities, ()),
    "hev": (kernels.hev_log_probabilities, ([1, 1.3, 0.7, 1.15, 0.8],)),
    "nested": (kernels.nested_log_probabilities, ([0, 0, 1, 1, -1, -1, -1], [0.5, 0.7])),
    "cross-nested": (kernels.cross_nested_log_probabilities, ([[0, 1, 2], [2, 3]], [0.5, 0.7])),
}


class Kernel:
    params = (list(KERNELS), sizes(10_000, 1_000_000), THREADS)
    param_names = ("kernel", "cases", "threads")

    def setup(self, kernel: str, size: int, threads: int) -> None:
        self.utilities = np.random.default_rng(0).standard_normal((size, 5))

    def time_log_probabilities(self, kernel: str, size: int, threads: int) -> None:
        function, arguments = KERNELS[kernel]
        function(self.utilities, *arguments, threads=threads)

    def peakmem_log_probabilities(self, kernel: str, size: int, threads: int) -> None:
        self.time_log_probabilities(kernel, size, threads)


class Quadrature:
    params = ([1.0, 2.0, 10.0, 30.0],)
    param_names = ("scale ratio",)

    def track_error(self, ratio: float) -> float:
        """The largest error in log P, against a trapezoid rule with tens of thousands of nodes."""
        theta = np.array([1, ratio**0.5, ratio**-0.5])
        utilities = 2.5 * np.random.default_rng(0).standard_normal((40, 3))
        step = theta.min() / 20
        levels = np.arange(-20 - 6 * theta.max(), 20 + 50 * theta.max(), step)
        logs = (utilities[..., None] - levels) / theta[:, None]
        total = np.exp(np.minimum(logs, 700)).sum(axis=1, keepdims=True)
        exact = logsumexp(logs - total, axis=-1) + np.log(step / theta)
        return float(np.abs(kernels.hev_log_probabilities(utilities, theta) - exact).max())

    track_error.unit = "log P"


def timeraw_import_kernels() -> str:
    return "import hevfast.kernels"


def timeraw_import_models() -> str:
    return "from hevfast import HEV, ChoiceData"
