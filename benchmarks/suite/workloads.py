"""Seeded samples whose choices are simulated from the model that is then fitted to them."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import hevfast as hf

SMALL = os.environ.get("HEVFAST_BENCH_SMALL") == "1"
THREADS = [1] if SMALL else [1, 2]
# The plain mixed logit keeps its rivals' number of draws, however few those are.
warnings.filterwarnings("ignore", "With 500 plain draws")


def sizes(*usual: int) -> list[int]:
    return [2_000] if SMALL else list(usual)


def checked(fit: hf.Results) -> hf.Results:
    if not (fit.converged and fit.bse.notna().all()):
        raise RuntimeError(f"The benchmark's fit failed: {fit.warnings}")
    return fit


@dataclass(frozen=True)
class Workload:
    """Attributes x1.. and person-level z1.. are standard normal, but for `positive` lognormal ones.

    Coefficients not in `truth` are drawn.
    """

    model: hf.Model
    alternatives: int = 5
    attributes: int = 8
    covariates: int = 0
    tasks: int = 1
    truth: dict[str, float] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    positive: int = 0

    def read(self, frame: pd.DataFrame) -> hf.ChoiceData:
        return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", **self.roles)

    def fit(self, frame: pd.DataFrame, **options: Any) -> hf.Results:
        """From the frame to the standard errors."""
        return checked(self.model.fit(self.read(frame), **options))

    def sample(self, n_cases: int) -> tuple[pd.DataFrame, dict[str, float]]:
        """A tidy long frame, and the true parameters."""
        rng, width = np.random.default_rng(n_cases), self.alternatives
        case = np.arange(n_cases).repeat(width)
        columns = {
            "case": case,
            "alt": np.tile(np.arange(width), n_cases),
            "wave": (case % 2).astype(np.int8),
        }
        columns |= {f"x{k + 1}": rng.standard_normal(len(case)) for k in range(self.attributes)}
        columns |= {f"x{k + 1}": np.exp(columns[f"x{k + 1}"] / 2) for k in range(self.positive)}
        person = case // self.tasks
        columns |= {f"z{k + 1}": rng.standard_normal(person[-1] + 1)[person] for k in range(self.covariates)}
        if self.roles:
            columns |= {"person": person, "weight": rng.uniform(0.5, 2, n_cases)[case]}
        frame = pd.DataFrame(columns | {"choice": (columns["alt"] == 0).astype(np.int64)}, copy=False)
        with warnings.catch_warnings(
            action="ignore", category=hf.HevfastWarning
        ):  # only the names are needed
            names = self.model.bind(self.read(frame[: 100 * self.tasks * width])).names
        spread = 1.5 / np.sqrt(self.attributes + self.covariates)
        truth = dict(zip(names, rng.normal(0, spread, len(names)), strict=True)) | self.truth
        frame["choice"] = self.model.simulate(self.read(frame), truth).to_frame()["choice"].to_numpy(np.int64)
        return frame, truth


def untidy(frame: pd.DataFrame) -> pd.DataFrame:
    """As users' data comes: ragged choice sets, text labels, and cases in no order."""
    rng = np.random.default_rng(0)
    frame = frame[(frame["choice"] == 1) | (rng.random(len(frame)) < 0.8)].reset_index(drop=True)
    labels = pd.Series([f"mode {j}" for j in range(frame["alt"].max() + 1)]).take(frame["alt"]).array
    return frame.assign(case=rng.permutation(frame["case"].max() + 1)[frame["case"]] * 3 + 1000, alt=labels)


def terms(prefix: str, count: int) -> str:
    return " + ".join(f"{prefix}{k + 1}" for k in range(count))


EIGHT, SIX = terms("x", 8), terms("x", 6) + " | 0"
PANEL = {"panel": "person"}
LOGSUMS = {"lambda[a]": 0.5, "lambda[b]": 0.7}
TASTES = [[-1.5, 1, 0, 0.5, -0.5, 0.3], [-0.3, -1, 1.2, 0.5, 0.6, -0.8], [0.8, 0.3, -1, -1.2, 0.2, 1]]

MODELS = {
    "mnl": Workload(hf.MNL(EIGHT)),
    "hev": Workload(hf.HEV(EIGHT), truth={f"theta[{j + 1}]": t for j, t in enumerate([1.3, 0.7, 1.15, 0.8])}),
    "nested": Workload(hf.NestedLogit(EIGHT, {"a": [0, 1], "b": [2, 3]}), truth=LOGSUMS),
    "covnl": Workload(hf.NestedLogit(EIGHT, {"a": [0, 1, 2]}, covariates={"a": "z1 + z2"}), covariates=2),
    "cross-nested": Workload(
        hf.CrossNestedLogit(EIGHT, {"a": [0, 1, 2], "b": [2, 3]}), truth=LOGSUMS | {"alpha[2,a]": 0.45}
    ),
    "group-scale": Workload(hf.MNL(EIGHT, scale=hf.GroupScale("wave")), truth={"scale[1]": 1.6}),
    "classes": Workload(
        hf.LatentClass(hf.MNL(SIX), classes=3, membership="z1 + z2"),
        alternatives=4,
        attributes=6,
        covariates=2,
        tasks=8,
        truth={f"class{c + 1}.x{k + 1}": b for c, row in enumerate(TASTES) for k, b in enumerate(row)},
        roles=PANEL,
    ),
    "mixed": Workload(
        hf.MixedLogit(hf.MNL(SIX), random={f"x{k + 1}": "normal" for k in range(6)}, draws=500),
        alternatives=4,
        attributes=6,
        tasks=10,
        truth={f"sd[x{k + 1}]": 0.8 - 0.08 * k for k in range(6)},
        roles=PANEL,
    ),
}

ADAPTIVE = {
    "six coefficients": replace(
        MODELS["mixed"], model=hf.MixedLogit(hf.MNL(SIX), {f"x{k + 1}": "normal" for k in range(6)})
    ),
    "HEV": replace(
        MODELS["mixed"],
        model=hf.MixedLogit(hf.HEV(SIX), {"x1": "normal"}),
        truth={"sd[x1]": 0.8, "theta[1]": 1.3, "theta[2]": 0.7, "theta[3]": 1.15},
    ),
}

# Other shapes of logit, each with its number of cases.
SHAPES = {
    "50 alternatives": (Workload(hf.MNL(EIGHT), alternatives=50), 50_000),
    "2000 alternatives": (Workload(hf.MNL(terms("x", 4) + " | 0"), alternatives=2000, attributes=4), 2_500),
    "200 parameters": (Workload(hf.MNL(terms("x", 196)), attributes=196), 25_000),
    "case-level terms": (
        Workload(hf.MNL(f"x1 + x2 | {terms('z', 12)}"), alternatives=6, attributes=2, covariates=12),
        250_000,
    ),
    "weights and clusters": (
        Workload(hf.MNL(EIGHT), tasks=10, roles={"weights": "weight", "cluster": "person"}),
        500_000,
    ),
}


_SEVEN, _THETAS = EIGHT.removeprefix("x1 + "), MODELS["hev"].truth
_TRANSFORMED = " + ".join(f"boxcox(x{k + 1}, power)" for k in range(8))
# Each with the linear model that it is timed against.
NONLINEAR = {
    "box-cox": (
        Workload(
            hf.MNL(f"boxcox(x1, power) + {_SEVEN}", parameters={"power": 1}),
            truth={"boxcox(x1,power)": -1, "power": 0.4},
            positive=1,
        ),
        "mnl",
    ),
    "box-cox of all eight": (
        Workload(hf.MNL(_TRANSFORMED, parameters={"power": 1}), truth={"power": 0.4}, positive=8),
        "mnl",
    ),
    "wtp space": (Workload(hf.MNL(_SEVEN, wtp_space="x1"), truth={"wtp_scale": 0.8}), "mnl"),
    "scale": (
        Workload(
            hf.MNL(EIGHT, scale=hf.Scale("z1 + z2")), covariates=2, truth={"scale.z1": 0.3, "scale.z2": -0.2}
        ),
        "mnl",
    ),
    "hev with covariates": (
        Workload(
            hf.HEV(EIGHT, covariates={1: "z1", 2: "z2"}),
            covariates=2,
            truth=_THETAS | {"theta[1].z1": 0.3, "theta[2].z2": -0.2},
        ),
        "hev",
    ),
}


def cases_for(model: str, size: int) -> int:
    """A mixed model's pass costs hundreds of a plain one's, so its samples are smaller."""
    return max(2_000, size // {"mixed": 25, "classes": 6}.get(model, 1))


SLOPES = {f"x{k + 1}": slope for k, slope in enumerate([-0.8, 0.6, -0.5, 0.4, -0.3, 0.25, -0.2, 0.1])}
CONSTANTS, SCALES = [0, 0.3, -0.2, 0.5, -0.4], [1, 1.3, 0.7, 1.15, 0.8]


def hev_frame(first_case: int, n_cases: int) -> pd.DataFrame:
    """Five alternatives and eight standard normal attributes."""
    rng, width = np.random.default_rng(first_case), len(SCALES)
    columns = {name: rng.standard_normal(n_cases * width) for name in SLOPES}
    utility = sum(slope * columns[name] for name, slope in SLOPES.items()).reshape(n_cases, width)
    chosen = (utility + CONSTANTS + rng.gumbel(0, SCALES, utility.shape)).argmax(axis=1)
    alt = np.tile(np.arange(width), n_cases)
    case = np.arange(first_case, first_case + n_cases).repeat(width)
    return pd.DataFrame({"case": case, "alt": alt, "choice": (alt == chosen.repeat(width)) * 1} | columns)


def gravity_tables(n_choosers: int, n_zones: int) -> tuple[dict, dict, dict]:
    """Choosers, zones, and the options of `from_tables`. Utility is 0.8 log(jobs) + (0.04 income - 0.15) km."""
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 50, (2, n_zones))
    km, jobs = np.hypot(east[:, None] - east, north[:, None] - north), rng.lognormal(5, 1, n_zones)
    home, income = rng.integers(n_zones, size=n_choosers), rng.standard_normal(n_choosers)
    work = [
        (0.8 * np.log(jobs) + (0.04 * own - 0.15) * km[zone] + rng.gumbel(size=n_zones)).argmax()
        for zone, own in zip(home, income, strict=True)
    ]
    options = {"choice": "work", "pairs": {"km": km}, "origin": "home"}
    return {"home": home, "income": income, "work": work}, {"jobs": jobs}, options


# A simulated regional mode choice, in wide data. Each mode has its speed in km/h, its price for a km, and the
# share of trips that can use it.
_SERVICE = {
    "drive": (38, 0.22, 0.8),
    "toll_road": (52, 0.38, 0.35),
    "pool2": (35, 0.12, 1.0),
    "pool3": (33, 0.08, 0.9),
    "walk": (5, 0.0, 0.45),
    "bike": (15, 0.0, 0.6),
    "ebike": (21, 0.05, 0.25),
    "bus": (18, 0.15, 0.75),
    "tram": (24, 0.17, 0.4),
    "rail": (45, 0.2, 0.3),
    "park_bus": (25, 0.24, 0.35),
    "park_rail": (44, 0.28, 0.3),
    "drop_rail": (42, 0.21, 0.25),
    "taxi": (34, 0.9, 0.95),
    "ride_app": (33, 0.7, 0.7),
}
REGIONAL_MODES = dict(enumerate(_SERVICE, 1))
REGIONAL_NESTS = {
    "car": ["solo", "pool"],
    "solo": ["drive", "toll_road"],
    "pool": ["pool2", "pool3"],
    "active": ["walk", "bike", "ebike"],
    "public": ["on_foot", "by_car"],
    "on_foot": ["bus", "tram", "rail"],
    "by_car": ["park_bus", "park_rail", "drop_rail"],
    "hired": ["taxi", "ride_app"],
}
# The share of travellers who have each trait.
_TRAITS = {
    "female": 0.5,
    "peak": 0.4,
    "children": 0.3,
    "pass_holder": 0.2,
    "downtown": 0.18,
    "low_income": 0.15,
    "senior": 0.14,
    "lives_alone": 0.12,
    "rain": 0.11,
    "student": 0.1,
    "no_car": 0.08,
    "evening": 0.07,
    "escort": 0.06,
    "luggage": 0.05,
    "shift_work": 0.04,
    "impaired": 0.04,
}
_MEASURES = ("log_income", "household", "land_use_mix")


def regional_utility() -> dict[str, dict[str, str | int]]:
    """132 coefficients, beside the 8 logsums. 114 of them multiply a trait, for one group of modes."""
    groups = {name: REGIONAL_NESTS[name] for name in ("pool", "on_foot", "by_car", "hired")}
    groups |= {"walk": ["walk"], "cycle": ["bike", "ebike"]}
    utility: dict[str, dict[str, str | int]] = {}
    for mode, (_, price, _) in _SERVICE.items():
        attributes = ["minutes", *["fare"] * (price > 0)]
        attributes += ["headway", "transfers"] * (mode in groups["on_foot"] + groups["by_car"])
        utility[mode] = {name: f"{name}_{mode}" for name in attributes}
        if mode != "drive":
            utility[mode][f"asc_{mode}"] = 1
    for group, modes in groups.items():
        for mode in modes:
            utility[mode] |= {f"{group}_{trait}": trait for trait in (*_TRAITS, *_MEASURES)}
    return utility


def regional_data(frame: pd.DataFrame) -> hf.ChoiceData:
    offered = {mode: f"has_{mode}" for mode in _SERVICE}
    return hf.ChoiceData.from_wide(frame, choice="choice", alternatives=REGIONAL_MODES, available=offered)


def regional_frame(n_cases: int) -> pd.DataFrame:
    """A row for each simulated trip. `choice` holds a key of `REGIONAL_MODES`."""
    rng, utility = np.random.default_rng(n_cases), regional_utility()
    columns = {trait: rng.binomial(1, share, n_cases).astype(np.int8) for trait, share in _TRAITS.items()}
    columns |= {
        "log_income": rng.normal(0, 0.7, n_cases),
        "household": 1.0 + rng.poisson(1.4, n_cases),
        "land_use_mix": rng.beta(2, 3, n_cases),
    }
    distance = 0.5 + rng.gamma(1.6, 4, n_cases)
    for mode, (speed, price, share) in _SERVICE.items():
        drawn = {
            "minutes": 60 * distance / speed * rng.uniform(0.7, 1.5, n_cases),
            "fare": price * (4 + distance) * rng.uniform(0.5, 1.6, n_cases),
            "headway": rng.choice([5.0, 10, 15, 20, 30], n_cases),
            "transfers": rng.binomial(2, 0.25, n_cases).astype(float),
        }
        columns |= {f"{name}_{mode}": values for name, values in drawn.items() if name in utility[mode]}
        columns[f"has_{mode}"] = rng.binomial(1, share, n_cases).astype(np.int8)
    codes = {mode: code for code, mode in REGIONAL_MODES.items()}
    frame = pd.DataFrame(columns | {"choice": np.full(n_cases, codes["pool2"])})

    # The same travellers' tastes at every size.
    tastes = np.random.default_rng(0)
    truth = {
        name: tastes.normal(0, 0.1 if column == "household" else 0.35)
        for terms in utility.values()
        for name, column in terms.items()
    }
    truth |= {"minutes": -0.045, "fare": -0.2, "headway": -0.025, "transfers": -0.3}
    logsums = [0.8, 0.45, 0.55, 0.65, 0.7, 0.5, 0.4, 0.6]
    truth |= {f"lambda[{nest}]": value for nest, value in zip(REGIONAL_NESTS, logsums, strict=True)}
    simulated = hf.NestedLogit(utility, REGIONAL_NESTS).simulate(regional_data(frame), truth).to_frame()
    return frame.assign(choice=simulated["alt"][simulated["choice"] == 1].map(codes).to_numpy(np.int64))
