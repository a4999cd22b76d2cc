"""Samples for the tests of measures, hypotheses and validation."""

import functools
import pickle

import numpy as np
import pandas as pd

import hevfast as hf
from hevfast.data._parts import MemoryParts
from support.choice_frames import long_data
from support.inside import with_parts
from support.public_data import data_file

CORRIDOR = "freq + cost + ivt + ovt | large_city + income"
UTILITY = "cost + ivt + ovt | income"


@functools.cache
def travellers():
    """The 2769 travellers of Bhat (1995)."""
    frame = pd.read_csv(data_file("ModeCanada.csv")).query("noalt == 4 and alt != 'bus'")
    frame = frame[frame.groupby("case").choice.transform("sum") == 1]
    return long_data(frame.assign(large_city=(frame.urban > 0) * 1))


def ragged(n=600, seed=0):
    """Simulated choices from sets of 2 or 3, with a weight, a repeat count and a person for each case."""
    frame, rng = hf.datasets.corridor(n, seed), np.random.default_rng(seed + 1)
    lacks = rng.choice(["air", "train", "none", "none"], n + 1)[frame.case]
    frame = frame[(frame.alt != lacks) | (frame.choice == 1)].reset_index(drop=True)
    return frame.assign(
        weight=rng.uniform(0.3, 2, n + 1)[frame.case],
        repeats=rng.integers(0, 4, n + 1)[frame.case],
        person=frame.case // 4,
    )


def copied(frame):
    """A case of its own for each repeat."""
    copies = frame.loc[frame.index.repeat(frame.repeats)]
    return copies.assign(case=copies.case * 10 + copies.groupby(level=0).cumcount()).reset_index(drop=True)


def grouped(n=80, size=40, seed=0):
    """A long frame of simulated counts: `size` choices in each case, from a logit."""
    frame = ragged(n, seed)
    data = long_data(frame.assign(size=size), frequency="size")
    counts = hf.MNL(UTILITY, base="car").simulate(data, TRUTH, seed).to_frame()
    counts = counts[["case", "alt", "choice"]].astype({"alt": str})
    return frame.drop(columns="choice").merge(counts, on=["case", "alt"])


def one_by_one(frame):
    """Grouped counts as a case for each choice."""
    made = frame.loc[frame.index.repeat(frame.choice), ["case", "alt"]].reset_index(drop=True)
    rows = made.rename(columns={"alt": "chosen"}).reset_index().merge(frame, on="case")
    return rows.assign(segment=rows.case, case=rows["index"], choice=(rows.alt == rows.chosen) * 1)


class TravellingParts(MemoryParts):
    """Parts whose functions, arguments and answers go through pickle, as they would to a worker and back."""

    def map(self, function, *args):
        function, args = pickle.loads(pickle.dumps((function, args)))
        return (pickle.loads(pickle.dumps(answer)) for answer in super().map(function, *args))

    def derive(self, function, *args):
        function, args = pickle.loads(pickle.dumps((function, args)))
        return TravellingParts(super().map(function, *args))


def in_parts(data, n_parts=3):
    """The same data in several parts, split where the frames of `ragged` split no person."""
    (table,) = data._sample.parts.map(lambda table: table)
    part = np.asarray(table.cases) // 40 % n_parts
    return with_parts(data, TravellingParts(table.take(np.flatnonzero(part == k)) for k in range(n_parts)))


TRUTH = {
    "cost": -0.015,
    "ivt": -0.004,
    "ovt": -0.01,
    "asc[air]": 1.0,
    "asc[train]": 0.8,
    "income[air]": 0.01,
    "income[train]": -0.01,
}
