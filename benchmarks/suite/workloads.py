"""Seeded samples whose choices are simulated from the model that is then fitted to them."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import hevfast as hf

SMALL = os.environ.get("HEVFAST_BENCH_SMALL") == "1"
THREADS = [1] if SMALL else [1, 2]


def sizes(*usual: int) -> list[int]:
    return [2_000] if SMALL else list(usual)


@dataclass(frozen=True)
class Workload:
    """Attributes x1.. and person-level z1.. are standard normal. Coefficients not in `truth` are drawn."""

    model: hf.Model
    alternatives: int = 5
    attributes: int = 8
    covariates: int = 0
    tasks: int = 1
    truth: dict[str, float] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)

    def read(self, frame: pd.DataFrame) -> hf.ChoiceData:
        return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", **self.roles)

    def fit(self, frame: pd.DataFrame, **options: Any) -> hf.Results:
        """From the frame to the standard errors."""
        fit = self.model.fit(self.read(frame), **options)
        if not (fit.converged and fit.bse.notna().all()):
            raise RuntimeError(f"The benchmark's fit failed: {fit.warnings}")
        return fit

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
        person = case // self.tasks
        columns |= {f"z{k + 1}": rng.standard_normal(person[-1] + 1)[person] for k in range(self.covariates)}
        if self.roles:
            columns |= {"person": person, "weight": rng.uniform(0.5, 2, n_cases)[case]}
        frame = pd.DataFrame(columns | {"choice": (columns["alt"] == 0).astype(np.int64)}, copy=False)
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


def cases_for(model: str, size: int) -> int:
    """A mixed model's pass costs hundreds of a plain one's, so its samples are smaller."""
    return max(2_000, size // {"mixed": 25, "classes": 6}.get(model, 1))
