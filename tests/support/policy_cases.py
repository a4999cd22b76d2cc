"""Small data with every awkward feature, and each kind of model with given coefficients."""

import numpy as np

import hevfast as hf
from hevfast.data._parts import MemoryParts
from hevfast.spec._coding import Coding
from support.inside import with_parts

UTILITY = "cost + I(ivt / log(dist)) + cost:income + C(region):ovt | income | I(sqrt(freq))"
SIMPLE = "cost + ivt | income"
GROUND = {"ground": ["car", "train"]}
CROSSED = {"ground": ["car", "train"], "public": ["train", "air"]}
MODES = ["air", "car", "train"]


def trips(n=60, ragged=True):
    frame = hf.datasets.corridor(n, seed=3)
    frame[["cost", "ivt", "ovt", "freq", "income"]] /= [100, 100, 100, 10, 50]
    frame["region"] = np.array(["east", "north", "west"])[frame.case % 3]
    frame["w"], frame["f"], frame["person"] = 0.5 + frame.case % 4, 1 + frame.case % 2, frame.case // 4
    gone = (frame.case % 5 == 0) & (frame.alt == "air") | (frame.case % 7 == 0) & (frame.alt == "train")
    return frame[~(gone & (frame.choice == 0) & ragged)].reset_index(drop=True)


def long_data(frame, **roles):
    roles = {"weights": "w", "frequency": "f"} | roles
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", **roles)


def models(utility=UTILITY):
    kernels = {
        "mnl": hf.MNL(utility, base="car"),
        "scaled": hf.MNL(utility, base="car", scale=hf.GroupScale("large_city")),
        "hev": hf.HEV(utility, base="car"),
        "laguerre": hf.HEV(utility, base="car", quadrature=hf.Laguerre(40)),
        "scaled hev": hf.HEV(utility, base="car", scale=hf.GroupScale("large_city")),
        "nested": hf.NestedLogit(utility, GROUND, base="car"),
        "covnl": hf.NestedLogit(utility, GROUND, base="car", covariates={"ground": "income + log(dist)"}),
        "crossed": hf.CrossNestedLogit(utility, CROSSED, base="car"),
    }
    members = {"classes": 2, "membership": "income + log(dist)"}
    return kernels | {
        "classes": hf.LatentClass(kernels["mnl"], **members),
        "classes of hev": hf.LatentClass(kernels["hev"], shared=["asc[train]"], **members),
        "classes of covnl": hf.LatentClass(kernels["covnl"], **members),
        "mixed": hf.MixedLogit(kernels["mnl"], {"cost": "-lognormal", "asc[train]": "normal"}, draws=32),
        "mixed crossed": hf.MixedLogit(kernels["crossed"], {"cost": "-lognormal"}, draws=32),
    }


def applied(model, data, seed=0):
    """The model at arbitrary values, with a negative coefficient of cost."""
    rng, values = np.random.default_rng(seed), {}
    ranges = {"lambda": (0.4, 0.8), "alpha": (0.2, 0.8), "theta": (0.7, 1.4), "scale": (1.2, 1.6)}
    for parameter in model._specification.resolve(Coding.learning_from(data._sample)).parameters:
        low, high = ranges.get(parameter.role, (0.2, 0.6) if parameter.role == "spread" else (-0.4, 0.4))
        values[parameter.name] = rng.uniform(low, high) - 1.5 * (parameter.name.split(".")[-1] == "cost")
    return model.at(values)


def in_parts(data, cuts):
    """The same data in several parts, as when it is streamed."""
    (table,) = data._sample.parts.map(lambda part: part)
    return with_parts(data, MemoryParts(map(table.take, np.split(np.arange(len(data)), cuts))))
