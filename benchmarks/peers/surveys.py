"""The nested logits that are raced on survey-shaped data, described so that either side can build them."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from suite import workloads

import hevfast as hf


class Survey(NamedTuple):
    """`load` takes the number of cases and the rival's Python. `modes` has the names by their codes."""

    load: Callable[[int, Path], pd.DataFrame]
    read: Callable[[pd.DataFrame], hf.ChoiceData]
    modes: dict[int, str]
    utility: dict[str, dict[str, Any]]
    nests: dict[str, list[str]]

    def fit(self, frame: pd.DataFrame) -> hf.Results:
        return workloads.checked(hf.NestedLogit(self.utility, self.nests).fit(self.read(frame)))

    def description(self) -> dict[str, Any]:
        return {"modes": list(self.modes.items()), "utility": self.utility, "nests": self.nests}


WORK_MODES = dict(enumerate(["alone", "shared2", "shared3", "transit", "bike", "walk"], 1))
WORK_NESTS = {
    "motorised": ["alone", "shared", "transit"],
    "shared": ["shared2", "shared3"],
    "unmotorised": ["bike", "walk"],
}


def work_utility() -> dict[str, dict[str, Any]]:
    """26 coefficients, beside the 3 logsums."""
    motorised = {"time_motorised": "tottime", "out_of_vehicle": "ovtt / dist"}
    utility: dict[str, dict[str, Any]] = {}
    for mode in WORK_MODES.values():
        times = {"time_unmotorised": "tottime"} if mode in WORK_NESTS["unmotorised"] else motorised
        traits = {"asc": 1, "downtown": "wkccbd + wknccbd", "jobs": "wkempden"} if mode != "alone" else {}
        if mode in ("transit", "bike", "walk"):
            traits["income"] = "hhinc"
        utility[mode] = {"cost_by_income": "totcost / hhinc", **times}
        utility[mode] |= {f"{name}_{mode}": term for name, term in traits.items()}
        if traits:
            utility[mode][f"cars_{mode.rstrip('23')}"] = "vehbywrk"
    return utility


def work_trips(n_cases: int, python: Path) -> pd.DataFrame:
    """The public MTC survey of Bay Area commutes: from HEVFAST_DATA if it is there, or else Larch's copy."""
    path = Path(os.environ.get("HEVFAST_DATA", ""), "MTCwork.csv")
    if not path.exists():
        path = next(python.parents[1].glob("lib/*/site-packages/larch/data_warehouse/MTCwork.csv.gz"))
    frame = hf.read_table(path).rename(columns={"casenum": "case", "altnum": "alt", "chose": "choice"})
    return frame[frame["case"] <= n_cases]


def work_data(frame: pd.DataFrame) -> hf.ChoiceData:
    named = pd.Categorical.from_codes(frame["alt"] - 1, list(WORK_MODES.values()))
    return hf.ChoiceData.from_long(frame.assign(alt=named), case="case", alt="alt", choice="choice")


SURVEYS = {
    "work-trips": Survey(work_trips, work_data, WORK_MODES, work_utility(), WORK_NESTS),
    "regional": Survey(
        lambda n_cases, _: workloads.regional_frame(n_cases),
        workloads.regional_data,
        workloads.REGIONAL_MODES,
        workloads.regional_utility(),
        workloads.REGIONAL_NESTS,
    ),
}
