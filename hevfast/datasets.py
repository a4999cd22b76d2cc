"""Simulated data to try the models on."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hevfast.likelihood._values import check_seed, whole_number

__all__ = ["corridor"]


def corridor(travellers: int = 5000, seed: int = 0) -> pd.DataFrame:
    """Simulated choices among air, car and train in an intercity corridor, in long form.

    The attributes are invented. The choices follow a heteroscedastic extreme value model with the utility
    `"freq + cost + ivt + ovt | large_city + income"` and coefficients near those of Bhat (1995): 0.075,
    -0.033, -0.011 and -0.037 for the first four, and scales of 1.4 for train and 0.7 for air, against car's 1.

    Parameters
    ----------
    travellers
        The number of cases.
    seed
        Fixes the attributes and the choices.

    Returns
    -------
    pandas.DataFrame
        `(3 * travellers, 10)`: `case`, `alt`, `choice`; `freq` (departures a day), `cost` (dollars), `ivt` and
        `ovt` (minutes in and out of the vehicle); and for each case `dist` (km), `income` (thousands) and
        `large_city` (0 or 1).
    """
    n = whole_number(travellers, "travellers", 1)
    rng = np.random.default_rng(check_seed(seed))
    dist = rng.uniform(120, 650, (n, 1)).round()
    income = rng.normal(54, 17, (n, 1)).clip(5, 120).round()
    large_city = (rng.random((n, 1)) < 0.7).astype(np.int64)

    def around(typical: np.ndarray | list[float]) -> np.ndarray:
        return typical * rng.lognormal(0, 0.25, (n, 3))

    freq = around([24, 0, 4]).round()
    cost = around([115, 0, 18] + dist * [0.11, 0.19, 0.11]).round(2)
    ivt = around([25, 0, 10] + dist * [0.09, 0.67, 0.6]).round()
    ovt = around([105, 0, 85]).round()
    utility = 0.075 * freq - 0.033 * cost - 0.011 * ivt - 0.037 * ovt
    utility += [0.6, 0, 0.15] + large_city * [0.8, 0, 1.9] + income * [0.022, 0, -0.016]
    chosen = (utility + rng.gumbel(0, [0.7, 1, 1.4], (n, 3))).argmax(axis=1)
    columns: dict = {"case": np.arange(1, n + 1)[:, None], "alt": ["air", "car", "train"]}
    columns |= {"choice": (chosen[:, None] == np.arange(3)).astype(np.int64)}
    columns |= {"freq": freq, "cost": cost, "ivt": ivt, "ovt": ovt}
    columns |= {"dist": dist, "income": income, "large_city": large_city}
    return pd.DataFrame({name: np.broadcast_to(values, (n, 3)).ravel() for name, values in columns.items()})
