"""A simulated pooled stated-choice design: each group chooses between its current mode and high-speed rail."""

import numpy as np
import pandas as pd

from support.samples import from_long

UTILITY = "cost + time"
COEFFICIENTS = {"cost": -0.6, "time": -0.4, "asc[air]": -0.2, "asc[hsr]": 0.5, "asc[train]": -0.3}
MODES = ["air", "car", "hsr", "train"]


def pooled_frame(scales, n_cases, seed=0):
    """Choices from Gumbel draws. A group named "rp" chooses among the current modes."""
    rng = np.random.default_rng(seed)
    group = rng.choice(list(scales), (n_cases, 1))
    cost, time = rng.standard_normal((2, n_cases, 4))
    is_new = np.array(MODES) == "hsr"
    offered = np.where(group == "rp", ~is_new, is_new | (group == np.array(MODES)))
    constants = [COEFFICIENTS.get(f"asc[{mode}]", 0) for mode in MODES]
    utility = COEFFICIENTS["cost"] * cost + COEFFICIENTS["time"] * time + constants
    noise = rng.gumbel(size=(n_cases, 4)) / np.vectorize(scales.get, otypes=[float])(group)
    chosen = np.where(offered, utility + noise, -np.inf).argmax(axis=1, keepdims=True)
    columns = {"case": np.arange(n_cases)[:, None], "alt": MODES, "choice": chosen == np.arange(4)}
    columns |= {"cost": cost, "time": time, "group": group}
    return pd.DataFrame(
        {name: np.broadcast_to(values, offered.shape)[offered] for name, values in columns.items()}
    )


def pooled_data(scales, n_cases, seed=0):
    return from_long(pooled_frame(scales, n_cases, seed))
