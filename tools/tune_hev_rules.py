"""Finds the rows of `hev_rules` in csrc/kernels/hev_plan.c. Run it with the scale ratios to tune for.

For each ratio it looks for the fewest nodes that meet GOALS on hard random cases.
Levels are in units of the smallest scale, so rates lie between 1 / ratio and 1.
"""

import sys

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import gammaln

GOALS = np.array([[1.5e-10], [5e-8], [5e-8]])  # for log P, and second derivatives in utilities and scales
SLACK = 1.25  # HEV_SLACK
BLOCK = 4  # HEV_BLOCK
CASES = 2000


def starting_hazard(ratio):
    """The total hazard beyond which even the least likely choice has no mass to speak of."""
    return round(brentq(lambda u: u - ratio * np.log(u) + gammaln(ratio) - 24, ratio, 2 * ratio + 99), 1)


def nodes(shape, n):
    """The trapezoid rule in x, for a level that is the sum of a slow and a fast exponential in x."""
    step, growth, tail, tail_growth = shape
    x = np.arange(1, n + 1)
    fast = tail * np.exp(tail_growth * (x - n))
    level = step * np.expm1(growth * x) / growth + fast - tail * np.exp(-tail_growth * n)
    return level, step * np.exp(growth * x) + tail_growth * fast


def reference_nodes(hazard, end):
    growth = 0.25 / np.sqrt(hazard)
    x = growth * np.arange(-20, np.log(40 * end * growth) / growth)
    return 0.1 * np.sinh(x) / growth, 0.1 * np.cosh(x)


def hard_cases(ratio, hazard):
    """The chosen alternative's rate, and the rates and hazards of two rivals. Extremes are common."""
    rng = np.random.default_rng(0)
    rates = ratio ** -np.clip(rng.uniform(-0.4, 1.4, (3, CASES, 1)), 0, 1)
    share = 1 / (1 + np.exp(rng.normal(0, 4, (CASES, 1))))
    total = hazard * rng.uniform(1, SLACK, (CASES, 1))
    return rates[0], rates[1:], np.log(np.array([share, 1 - share]) * total)


def integrals(cases, level, weight):
    """Log P but for a constant, and the two mixed moments that are hardest to get right."""
    own, rates, log_hazards = cases
    z = log_hazards - rates * level
    hazards = np.exp(np.maximum(z, -99))
    exponent = -own * level - hazards.sum(axis=0)
    top = exponent.max(axis=1)
    mass = np.exp(np.maximum(exponent - top[:, None], -99))
    total, mixed = mass @ weight, mass * hazards[0] * hazards[1]
    return np.array([top + np.log(total), mixed @ weight / total, (mixed * z[0] * z[1]) @ weight / total])


def tune(ratio, n):
    hazard = starting_hazard(ratio)
    cases = hard_cases(ratio, hazard)
    end = ratio * (np.log(hazard) + 24)
    exact = integrals(cases, *reference_nodes(hazard, end))
    allowed = GOALS * np.vstack([np.ones(CASES), np.maximum(1, np.abs(exact[1:]))])

    def errors(shape, n):
        return (np.abs(integrals(cases, *nodes(shape, n)) - exact) / allowed).ravel()

    def badness(logs, n):
        return np.log(np.linalg.norm(errors(np.exp(logs), n), 12))

    while True:
        growth = brentq(lambda g, n=n: 0.2 * np.expm1(g * n) / g - 0.3 * end, 1e-4, 0.5)
        start = np.log([0.2, growth, 0.6 * end, min(0.35, 4 * growth)])
        options = {"maxfev": 300, "initial_simplex": start + 0.2 * np.eye(5, 4), "xatol": 0.01, "fatol": 0.03}
        best = minimize(badness, start, args=(n,), method="Nelder-Mead", options=options)
        shape = [float(f"{value:.4g}") for value in np.exp(best.x)]
        worst = errors(shape, n).max()
        print(f"{n} nodes at ratio {ratio:g}: {worst:.2g} times the goal", file=sys.stderr)
        if worst < 1:
            print(f"    {{{ratio:g}, {hazard}, {n}, {', '.join(map(str, shape))}}},", flush=True)
            return n
        n += BLOCK * (1 + n // 32)


if __name__ == "__main__":
    count = 16
    for argument in sys.argv[1:]:
        count = tune(float(argument), count)
