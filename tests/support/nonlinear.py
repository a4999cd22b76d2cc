"""Random expressions of parameters and columns, and a model of every kind that is not linear."""

import numpy as np

import hevfast as hf
from support.policy_cases import CROSSED, GROUND

PARAMETERS = ["p", "q", "r"]
COLUMNS = ["cost", "time", "income"]
# Each keeps any finite argument within its domain, and its value moderate.
_ONE = [
    "exp(tanh({}))",
    "log(1.5 + sin({}))",
    "log1p(({}) ** 2)",
    "log2(2 + cos({}))",
    "log10(1 + exp(sin({})))",
    "sqrt(1 + ({}) ** 2)",
    "expm1(cos({}))",
    "-({})",
    "abs({} + 0.123)",
    "(2 + tanh({})) ** -3",
    "sin({}) ** 3",
    "clip({}, -0.77, 0.91)",
    "I({})",
]
_TWO = [
    "({}) + ({})",
    "({}) - ({})",
    "({}) * ({})",
    "({}) * ({})",
    "({}) / (1.5 + cos({}))",
    "(1.5 + sin({})) ** tanh({})",
    "boxcox(1.1 + sin({}), 2 * tanh({}))",
    "boxcox(1.1 + cos({}), 0.05 * sin({}))",
    "min({}, 0.31 + ({}))",
    "max({}, ({}) - 0.27)",
    "where(region == 'east', {}, {})",
    "where(income > 0, log(income) * ({}), {})",
    "({}) * (0.013 + ({}) > 0 and not income < -1)",
    "({}) * sign(0.017 + ({}))",
    "({}) + floor(0.41 + sin({})) + ceil(p / 7) + round(r + income, 0) + (q // 3)",
    "({}) * ((0.53 + ({})) % 11)",
]


def random_expression(rng, depth):
    if depth == 0:
        return str(rng.choice([*PARAMETERS, *PARAMETERS, *COLUMNS, *COLUMNS, "0.7"]))
    form = str(rng.choice(_ONE if rng.random() < 0.3 else _TWO))
    return form.format(*(random_expression(rng, rng.integers(depth)) for _ in range(form.count("{}"))))


def twin_utility(text, values, frame):
    """By the evaluator of plain expressions, to which the parameters are constant columns."""
    columns = frame.assign(**values)
    data = hf.ChoiceData.from_long(columns, case="case", alt="alt", choice="choice").assign("v", text)
    return data.to_frame()["v"].to_numpy()


UTILITY = "I(cost * income ** e) + boxcox(ivt, power) + ovt | income"
DECLARED = {"parameters": {"e": 0, "power": 1}, "base": "car"}
WHOLE = {
    "*": "-exp(m + d * large_city) * ivt + b_cost * cost",
    "air": "asc_air + log(1 + exp(g) * freq)",
    "train": {"asc_train": 1, "b_ovt": "ovt ** (1 + g)"},
}


def nonlinear_models():
    """For `policy_cases.trips`. Money's marginal utility is the same for all of a case's alternatives."""
    scale = hf.Scale("large_city + log(income)")
    kernels = {
        "mnl": hf.MNL(UTILITY, **DECLARED),
        "whole": hf.MNL(WHOLE, parameters=["asc_air", "b_cost", "m", "d", "g"]),
        "money": hf.MNL("ivt + ovt | income", wtp_space="cost", base="car"),
        "money and scale": hf.NestedLogit(
            "boxcox(ivt, power)", GROUND, wtp_space="cost", scale=scale, parameters=["power"]
        ),
        "money and groups": hf.HEV("ivt", wtp_space="cost", scale=hf.GroupScale("large_city")),
        "scale": hf.MNL("cost + ivt", scale=scale),
        "hev": hf.HEV(UTILITY, scale=scale, **DECLARED),
        "hev by case": hf.HEV("cost + ivt", covariates={"train": "log(ivt)", "air": "income + region"}),
        "laguerre by case": hf.HEV("cost + ivt", hf.Laguerre(30), covariates={"car": "income"}),
        "covnl": hf.NestedLogit(UTILITY, GROUND, covariates={"ground": "income"}, **DECLARED),
        "crossed": hf.CrossNestedLogit(UTILITY, CROSSED, scale=hf.GroupScale("large_city"), **DECLARED),
    }
    return kernels | {
        "classes": hf.LatentClass(kernels["mnl"], 2, membership="I(person % 2)", shared=["power"]),
        "classes in money": hf.LatentClass(kernels["money"], 2),
        "classes of hev by case": hf.LatentClass(kernels["hev by case"], 2),
        "mixed": hf.MixedLogit(kernels["mnl"], {"power": "normal", "ovt": "-lognormal"}, draws=16),
        "mixed whole": hf.MixedLogit(kernels["whole"], {"m": "normal"}, draws=16),
        "mixed money": hf.MixedLogit(kernels["money"], {"wtp_scale": "lognormal", "ivt": "normal"}, draws=16),
        "mixed fixed money": hf.MixedLogit(kernels["money"], {"ivt": "normal"}, draws=16),
    }


def arbitrary_values(model, data, seed=0):
    """Utility falls with cost."""
    rng, values = np.random.default_rng(seed), {}
    for name in model.bind(data).names:
        stem = name.split(".", 1)[1] if name.startswith("class") else name
        is_positive = (
            stem.startswith(("theta", "lambda", "alpha", "scale[", "sd[", "wtp_scale")) and "]." not in stem
        )
        values[name] = (
            rng.uniform(0.4, 0.8) if is_positive else rng.uniform(-0.4, 0.4) - 1.5 * ("cost" in stem)
        )
    return values
