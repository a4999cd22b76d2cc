"""Small simulated samples, and checks that any model must pass."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import hevfast as hf
from support.differences import jacobian

MODES = ["air", "bus", "car", "train"]
UTILITY = "cost + time | income"
TRUTH = {"cost": -0.8, "time": -0.5, "asc[bus]": 0.3, "asc[car]": 0.6, "asc[train]": -0.2}
TRUTH |= {"income[bus]": -0.4, "income[car]": 0.2, "income[train]": 0.1}


def long_frame(n=600, seed=0, ragged=True):
    """Logit choices at TRUTH, with columns for every role. Each case has two alternatives or more."""
    rng = np.random.default_rng(seed)
    cost, time = rng.standard_normal((2, n, 4))
    income = rng.standard_normal((n, 1))
    offered = (rng.random((n, 4)).argsort(axis=1) < rng.integers(2, 6, (n, 1))) | (not ragged)
    utility = -0.8 * cost - 0.5 * time + [0, 0.3, 0.6, -0.2] + income * [0, -0.4, 0.2, 0.1]
    chosen = np.where(offered, utility + rng.gumbel(size=(n, 4)), -np.inf).argmax(axis=1)
    columns = {
        "case": np.arange(n)[:, None],
        "alt": MODES,
        "choice": (chosen[:, None] == np.arange(4)) * 1,
        "cost": cost,
        "time": time,
        "income": income,
        "region": rng.choice(["east", "north", "west"], (n, 1)),
        "weight": rng.uniform(0.3, 2, (n, 1)),
        "copies": rng.integers(0, 4, (n, 1)),
        "person": np.arange(n)[:, None] // 5,
    }
    frame = pd.DataFrame({name: np.broadcast_to(values, (n, 4)).ravel() for name, values in columns.items()})
    return frame[offered.ravel()].reset_index(drop=True)


def from_long(frame, **options):
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", **options)


def assert_same_fit(one, other, rtol=1e-7):
    assert one.converged
    assert other.converged
    assert_allclose(one.llf, other.llf, rtol=1e-11)
    assert_allclose(one.params, other.params, rtol=rtol, atol=1e-9)
    assert_allclose(one.bse, other.bse, rtol=max(rtol, 1e-6))


def assert_derivatives(likelihood, x, tolerance=1e-7):
    gradient, hessian = likelihood.gradient(x), likelihood.hessian(x)
    assert_allclose(gradient, jacobian(likelihood.value, x), atol=tolerance * np.abs(gradient).max())
    assert_allclose(hessian, jacobian(likelihood.gradient, x), atol=tolerance * np.abs(hessian).max())
    assert_allclose(likelihood.scores(x), jacobian(likelihood.contributions, x), atol=10 * tolerance)
    assert_allclose(likelihood.contributions(x).sum(), likelihood.value(x), rtol=1e-12)
