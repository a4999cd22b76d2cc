"""The public samples and the published estimates that latent class tests use."""

import numpy as np
import pandas as pd

import hevfast as hf
from support.public_data import data_file

WITHIN = hf.MNL("freq + cost + ivt + ovt | large_city", base="car")
COVARIATES = "income + female + alone + weekend + dist"
# Table 2 of Bhat (1997). Segment 2's large_city[air] repeats its constant there, and is 0 here.
TABLE_2 = {
    "asc[train]": (-3.0617, 4.7763, 1.1737),
    "asc[air]": (-1.0516, -1.3691, 4.3404),
    "large_city[train]": (1.9273, 0.2146, -0.0840),
    "large_city[air]": (2.2240, 0.0, 2.6892),
    "freq": (0.1615, 0.5784, 0.1790),
    "cost": (-0.0591, -0.1728, -0.0166),
    "ivt": (-0.0254, -0.0030, -0.0657),
    "ovt": (-0.0436, -0.0239, -0.1627),
    "membership.const": (4.4227, 1.5366, 0.0),
    "membership.income": (-0.0293, -0.0447, 0.0),
    "membership.female": (-0.7614, 0.9703, 0.0),
    "membership.alone": (-0.1657, -0.7226, 0.0),
    "membership.weekend": (0.2423, 1.5326, 0.0),
    "membership.dist": (-0.0047, -0.0030, 0.0),
}


def corridor_frame():
    """The 3593 travellers who had air, car and train, and did not take the bus."""
    frame = pd.read_csv(data_file("ModeCanada.csv")).query("alt != 'bus'")
    by_case = frame.groupby("case").choice
    frame = frame[(by_case.transform("sum") == 1) & (by_case.transform("size") == 3)]
    return frame.assign(large_city=(frame.urban > 0) * 1)


def table_2(order=(0, 1, 2)):
    """The estimates by name, with the paper's segments in this order."""
    params = {}
    for name, values in TABLE_2.items():
        ordered = [values[segment] for segment in order]
        if name.startswith("membership"):
            ordered = [value - ordered[-1] for value in ordered[:-1]]
        params |= {f"class{number}.{name}": value for number, value in enumerate(ordered, 1)}
    return pd.Series(params)


def table_2_sample(n=50_000, seed=0):
    """Resampled travellers with scattered attributes, and choices simulated from Table 2."""
    rng, source = np.random.default_rng(seed), corridor_frame()
    rows = (3 * rng.integers(len(source) // 3, size=(n, 1)) + np.arange(3)).ravel()
    frame = source.iloc[rows].assign(case=np.repeat(np.arange(n), 3))
    for name in ("freq", "cost", "ivt", "ovt"):
        frame[name] = frame[name] * rng.uniform(0.25, 1.75, 3 * n)
    for name, mean in (("female", 0.20), ("alone", 0.70), ("weekend", 0.25)):
        frame[name] = np.repeat(rng.random(n) < mean, 3) * 1
    data = hf.ChoiceData.from_long(frame, case="case", alt="alt")
    return hf.LatentClass(WITHIN, 3, COVARIATES).simulate(data, table_2(), seed)
