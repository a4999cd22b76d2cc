"""Small simulated problems that are hard to fit: few cases, wild columns, and choices that ignore the model."""

import numpy as np
import pandas as pd

import hevfast as hf

UTILITIES = ["x + y", "x + y | 0", "x | z", "x + rare"]


def hard_problem(seed):
    """A model, its data and the options of its fit."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([6, 15, 40, 120, 300]))
    x, y = rng.standard_normal((2, n, 4))
    utility = rng.choice([0, 1, 1, 8]) * (x - y / 2) + rng.gumbel(size=(n, 4)) * rng.choice([0.1, 1, 1, 3], 4)
    offered = rng.random((n, 4)).argsort(axis=1) < rng.integers(2, 9, (n, 1))
    x = x * rng.choice([1, 1, 1e-9, 1e9])
    x[0, 0] *= rng.choice([1, 1, 1, 1e5])
    columns = {
        "case": np.arange(n)[:, None],
        "alt": list("abcd"),
        "choice": (np.where(offered, utility, -np.inf).argmax(axis=1)[:, None] == np.arange(4)) * 1,
        "x": x,
        "y": y,
        "rare": (rng.random((n, 4)) < 0.05) * 1,
        "z": rng.standard_normal((n, 1)),
        "group": np.arange(n)[:, None] % 2,
        "person": np.arange(n)[:, None] // 3,
        "weight": np.exp(2 * rng.standard_normal(n))[np.arange(n) // 3, None],
    }
    frame = pd.DataFrame({name: np.broadcast_to(values, (n, 4)).ravel() for name, values in columns.items()})
    roles = [{}, {"panel": "person"}, {"weights": "weight"}, {"cluster": "person"}][rng.integers(4)]
    data = hf.ChoiceData.from_long(frame[offered.ravel()], case="case", alt="alt", choice="choice", **roles)
    model = _model(rng)
    return model, data, _options(rng, model, model.bind(data).names)


def _model(rng):
    utility = UTILITIES[rng.integers(4)]
    scale = hf.GroupScale("group") if rng.random() < 0.2 else None
    kernel = [
        hf.MNL(utility, scale=scale),
        hf.HEV(utility, scale=scale),
        hf.NestedLogit(utility, {"n": ["a", "b"]}, scale=scale),
        hf.NestedLogit(utility, {"m": ["c", "n"], "n": ["a", "b"]}),
        hf.NestedLogit(utility, {"n": ["a", "b"]}, covariates={"n": "z"}),
        hf.CrossNestedLogit(utility, {"n": ["a", "b"], "m": ["b", "c"]}),
        hf.CrossNestedLogit(utility, {"n": ["a", "b"], "m": ["b", "c"], "k": ["b", "d"]}),
    ][rng.integers(7)]
    law = str(rng.choice(["normal", "lognormal", "triangular"]))
    mixtures = [hf.LatentClass(kernel, 2, starts=2), hf.MixedLogit(kernel, {"x": law}, 8)]
    return [kernel, kernel, kernel, *mixtures][rng.integers(5)]


def _options(rng, model, names):
    first, second = (str(name) for name in rng.choice(names, 2, replace=False))
    restrictions = [
        {"start": {first: float(rng.choice([1e-6, 0.9, 40, 1e6, 1e150]))}},
        {"fixed": {first: float(rng.choice([1e-3, 0.9, 40]))}},
        {"bounds": {first: (0.2, 0.8)}},
        {"equal": [(first, second)]},
    ]
    return [{}, {}, {}, {}, *restrictions][rng.integers(8)] | {
        "method": str(rng.choice(model._specification.methods)),
        "cov": str(rng.choice(["hessian", "robust", "bhhh"])),
        "maxiter": 200,
    }
