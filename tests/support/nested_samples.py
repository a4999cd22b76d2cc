"""Simulated samples for the nested models."""

import numpy as np
import pandas as pd

import hevfast as hf

MODES = ["bike", "bus", "car", "rail", "walk"]
UTILITY = "cost + time | income"
TREE = {"motor": ["car", "transit"], "transit": ["bus", "rail"], "slow": ["bike", "walk"]}
TASTES = {"cost": -1.0, "time": -0.6}
TASTES |= {f"asc[{mode}]": value for mode, value in zip(MODES[1:], [0.3, 0.5, 0.2, -0.1], strict=True)}
TASTES |= {f"income[{mode}]": value for mode, value in zip(MODES[1:], [-0.2, 0.4, 0.1, 0.0], strict=True)}
LAMBDAS = {"lambda[motor]": 0.7, "lambda[transit]": 0.4, "lambda[slow]": 0.55}


def trips(n, seed=0, ragged=False):
    """A long frame without choices. Ragged sets leave some nests empty, and some with one member."""
    rng = np.random.default_rng(seed)
    columns = {"case": np.arange(n)[:, None], "alt": MODES}
    columns |= {name: rng.standard_normal((n, 5)) for name in ("cost", "time")}
    columns |= {name: rng.standard_normal((n, 1)) for name in ("income", "age")}
    columns |= {"weight": rng.uniform(0.5, 2, (n, 1)), "repeats": rng.integers(0, 4, (n, 1))}
    columns |= {"group": rng.integers(0, 2, (n, 1))}
    frame = pd.DataFrame({name: np.broadcast_to(values, (n, 5)).ravel() for name, values in columns.items()})
    return frame[rng.random(5 * n) < 0.7] if ragged else frame


def long_data(frame, **roles):
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", **roles)


def sample(n, lambdas=LAMBDAS, nests=TREE, seed=0, ragged=False, roles=None, **options):
    """Choices drawn from a nested logit with `TASTES`."""
    model = hf.NestedLogit(UTILITY, nests, **options)
    return model.simulate(long_data(trips(n, seed, ragged), **roles or {}), TASTES | lambdas, seed)


def with_choices(frame, data):
    """The frame with a column of the data's choices."""
    return frame.merge(data.to_frame()[["case", "alt", "choice"]])
