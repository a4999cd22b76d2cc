"""Prints the default HEV rule's worst errors on hard random cases, against the tests' twin.

Usage: python tools/sweep_hev_accuracy.py [sets of scales for each row]
"""

import sys
from pathlib import Path

import numpy as np

from hevfast import kernels

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support import hev_twin as twin

RATIOS = [1, 1.4, 2.3, 3.5, 5.3, 8, 15, 32, 100, 300, 1000, 3000, 10_000]  # where each rule is at its limit
SIZES = [2, 3, 2, 3, 4, 5, 7, 14]
CASES = 100


def errors(rng, n_alternatives, ratio):
    V, theta, chosen, available = twin.hard_cases(rng, CASES, n_alternatives, ratio)
    found = kernels.hev_derivatives(V, chosen, theta, available, hessian=True, threads=1)
    predicted = kernels.hev_log_probabilities(V, theta, available, threads=1)[np.arange(CASES), chosen]
    value = twin.log_probability(V, theta, chosen, available)
    gradient, hessian = twin.derivatives(V, theta, chosen, available)
    return [
        np.max(np.abs([found.value - value, predicted - value]) / np.maximum(1, np.abs(value) / 1000)),
        np.max(np.abs(found.gradient - gradient) / np.maximum(1, np.abs(gradient))),
        np.max(np.abs(found.hessian - hessian) / np.maximum(1, np.abs(hessian))),
    ]


if __name__ == "__main__":
    n_sets = int(sys.argv[1]) if len(sys.argv) > 1 else 80
    generator = np.random.default_rng(0)
    print(f"{n_sets * CASES:,} cases a row. The smallest scale is 1. Errors are relative for large values.")
    print(" ratio     log P  gradient   Hessian")
    for limit in RATIOS:
        worst = np.max([errors(generator, SIZES[i % len(SIZES)], limit) for i in range(n_sets)], axis=0)
        print(f"{limit:6g}", *(f"{error:9.1e}" for error in worst), flush=True)
