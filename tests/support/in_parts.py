"""Simulated samples that are awkward to cut into parts, and what must hold however they are cut."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import MODES, from_long

UTILITY, BARE = "cost + time | region", "cost + time | 0"
ROLES = {"panel": "person", "cluster": "town", "weights": "weight", "frequency": "copies"}
NESTS = {"ground": ["bus", "car", "train"]}
TASTES = {"class1.cost": -2.0, "class1.time": -0.3, "class2.cost": 0.3, "class2.time": -1.5}
# Each model, with the true values that differ from its usual start.
MODELS = {
    "logit": (hf.MNL(UTILITY), {}),
    "hev": (hf.HEV(UTILITY), {"theta[bus]": 1.3}),
    "laguerre": (hf.HEV(BARE, quadrature=hf.Laguerre(20)), {}),
    "nested": (hf.NestedLogit(UTILITY, NESTS), {"lambda[ground]": 0.6}),
    "covnl": (hf.NestedLogit(BARE, NESTS, covariates={"ground": "income"}), {"lambda[ground].const": 0}),
    "cross-nested": (
        hf.CrossNestedLogit(BARE, {"a": ["air", "train"], "b": ["bus", "train"]}),
        {"lambda[a]": 0.3, "lambda[b]": 0.3},
    ),
    "group scale": (hf.MNL(BARE, scale=hf.GroupScale("region")), {"scale[west]": 1.5}),
    "classes": (hf.LatentClass(hf.MNL(BARE), classes=2, membership="income"), TASTES),
    "classes of hev": (hf.LatentClass(hf.HEV(BARE), classes=2), TASTES | {"class1.membership.const": 0.5}),
    "mixed": (hf.MixedLogit(hf.MNL(UTILITY), random={"cost": "normal"}, draws=32), {"sd[cost]": 0.8}),
    "mixed nested": (
        hf.MixedLogit(hf.NestedLogit(BARE, NESTS), random={"cost": "normal"}, draws=16),
        {"sd[cost]": 0.8, "lambda[ground]": 0.6},
    ),
}


@cache
def sample(name="logit", n=2400):
    """Five cases a person and three people a town. The first two fifths have no air, and nobody from the east."""
    rng, case = np.random.default_rng(1), np.arange(n)[:, None]
    person, early = case // 5, case < 0.4 * n
    offered = rng.random((n, 4)).argsort(axis=1) < rng.integers(3, 6, (n, 1))
    offered[:, :1] &= ~early
    columns = {
        "case": 7 * case + 3,
        "alt": MODES,
        "cost": rng.standard_normal((n, 4)),
        "time": rng.standard_normal((n, 4)),
        "region": np.array(["west", "north", "east"])[rng.integers(0, 3 - early)],
        "income": rng.standard_normal(n)[person],
        "weight": rng.uniform(0.5, 2, n)[person],
        "copies": rng.integers(0, 3, (n, 1)),
        "person": np.char.add("p", person.astype(str)),
        "town": person // 3,
    }
    frame = pd.DataFrame({key: np.broadcast_to(x, (n, 4))[offered] for key, x in columns.items()})
    model, truth = MODELS[name]
    frame["choice"] = (~frame["case"].duplicated()).astype(int)
    data = from_long(frame, panel="person")
    likelihood = model.bind(data)
    usual = dict(zip(likelihood.names, likelihood.start, strict=True))
    truth = {key: ({"cost": -1.0, "time": -0.7} | truth).get(key, x) for key, x in usual.items()}
    return frame.assign(choice=model.simulate(data, truth).to_frame()["choice"].to_numpy(int))


@cache
def fitted(name="logit"):
    return MODELS[name][0].fit(from_long(sample(name), **ROLES))


def shuffled(frame):
    return frame.sample(frac=1, random_state=0, ignore_index=True)


def cut(frame, n=4):
    """Pieces that begin in mid-case where they can, with an empty one among them."""
    edges = np.linspace(0, len(frame), n + 1).astype(int)
    for i in range(1, n):
        edges[i] += "case" in frame and frame["case"].iloc[edges[i]] != frame["case"].iloc[edges[i] - 1]
    pieces = [frame.iloc[edges[i] : edges[i + 1]] for i in range(n)]
    return [pieces[0], frame.iloc[:0], *pieces[1:]]


def write(pieces, folder):
    folder.mkdir(exist_ok=True)
    for number, piece in enumerate(pieces):
        piece.to_parquet(folder / f"part.{number}.parquet", index=False)
    return folder


def dask_frame(pieces):
    import dask.dataframe as dd

    return dd.from_map(pd.DataFrame, pieces, meta=pieces[0].iloc[:0])


def assert_same_answers(fit, whole):
    assert fit.converged
    assert whole.converged
    assert fit.params.index.equals(whole.params.index)
    assert fit.nobs == whole.nobs
    assert_allclose(fit.llf, whole.llf, rtol=1e-12)
    assert_allclose(fit.params, whole.params, rtol=0, atol=1e-8)
    for kind in ["hessian", "bhhh", "robust", *(["cluster"] if whole.cov_type == "cluster" else [])]:
        errors, expected = (np.sqrt(np.diag(one.cov_params(kind))) for one in (fit, whole))
        assert_allclose(errors, expected, rtol=0, atol=1e-8, equal_nan=False, err_msg=kind)


def assert_same_values(found, expected):
    """By label: parts may hold the cases in another order."""
    assert len(found) == len(expected)
    assert_allclose(found.reindex_like(expected), expected, rtol=1e-7, atol=1e-8)


def assert_same_forecasts(fit, whole):
    assert_same_values(fit.predict(), whole.predict())
    assert_same_values(fit.shares(by="region"), whole.shares(by="region"))
    assert_same_values(fit.elasticities("cost"), whole.elasticities("cost"))
