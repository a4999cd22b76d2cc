"""A small simulated panel, and one of each kind of model to fit to it."""

import warnings
from functools import cache

import numpy as np

import hevfast as hf

UTILITY = "cost + ivt + ovt | income"
GROUND = {"ground": ["car", "train"]}


def panel_frame(travellers=1200, seed=0):
    """The corridor in fours. One person in three weighs cost more, so that mixtures have something to find."""
    frame = hf.datasets.corridor(travellers, seed)
    frame["person"] = (frame["case"] - 1) // 4
    frame["region"] = np.array(["north", "süd", "NA"])[frame["case"] % 3]
    frame["weight"] = 0.5 + frame["person"] % 4 / 2
    frame["cost"] = (frame["cost"] * np.where(frame["person"] % 3 == 0, 0.3, 1)).round(2)
    return frame


def long_data(frame, **more):
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", **more)


def _draws():
    return np.random.default_rng(5).standard_normal((30, 1))


# By name: a function that gives the model, the data's roles, and the options of the fit.
MODELS = {
    "mnl": (lambda: hf.MNL("cost + ivt | income + region", base="car"), {"cluster": "person"}, {}),
    "mnl_restricted": (
        lambda: hf.MNL(UTILITY, scale=hf.GroupScale("large_city", base=1)),
        {"weights": "weight"},
        {
            "fixed": {"ovt": -0.03},
            "bounds": {"ivt": (-np.inf, -0.02)},
            "equal": [("income[car]", "income[train]")],
        },
    ),
    "hev": (lambda: hf.HEV(UTILITY, base="car"), {}, {"cov": "robust"}),
    "hev_laguerre": (lambda: hf.HEV(UTILITY, base="car", quadrature=hf.Laguerre(40)), {}, {"cov": "bhhh"}),
    "nested": (lambda: hf.NestedLogit(UTILITY, GROUND), {}, {}),
    "covnl": (
        lambda: hf.NestedLogit(UTILITY, {"private": ["air", "car"]}, covariates={"private": "large_city"}),
        {},
        {},
    ),
    "covnl_collapsed": (
        lambda: hf.NestedLogit(UTILITY, GROUND, covariates={"ground": "large_city"}, link="normal"),
        {},
        {},
    ),
    "cross_nested": (
        lambda: hf.CrossNestedLogit(UTILITY, GROUND | {"public": ["air", "train"]}),
        {},
        {"fixed": {"alpha[train,ground]": 0.4}},
    ),
    "latent_class": (
        lambda: hf.LatentClass(hf.MNL("cost + ivt + ovt"), 2, "income", ["ivt", "ovt"]),
        {},
        {},
    ),
    "latent_class_nested": (
        lambda: hf.LatentClass(
            hf.NestedLogit("cost + ivt", GROUND),
            2,
            shared=["ivt", "asc[car]", "asc[train]", "lambda[ground]"],
        ),
        {"panel": "person"},
        {},
    ),
    "mixed": (
        lambda: hf.MixedLogit(hf.MNL(UTILITY), {"cost": "-lognormal", "ivt": "normal"}, 40, correlated=True),
        {"panel": "person"},
        {"seed": 3},
    ),
    "mixed_sobol": (
        lambda: hf.MixedLogit(hf.HEV("cost + ivt + ovt"), {"cost": "triangular"}, 16, sequence="sobol"),
        {"panel": "person"},
        {},
    ),
    "mixed_random": (
        lambda: hf.MixedLogit(
            hf.MNL(UTILITY), {"cost": "uniform", "freq": "normal"}, 20, sequence="random", seed=9
        ),
        {"panel": "person"},
        {},
    ),
    "mixed_given": (
        lambda: hf.MixedLogit(hf.MNL(UTILITY), {"cost": "normal"}, _draws()),
        {"panel": "person"},
        {},
    ),
}


def fit_named(name, **more):
    model, roles, options = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hf.HevfastWarning)
        return model().fit(long_data(panel_frame(), **roles), **options | more)


fitted = cache(fit_named)
