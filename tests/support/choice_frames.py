"""Small long frames, and a slow, plain reading of what `ChoiceData` holds."""

import numpy as np
import pandas as pd

import hevfast as hf
from hevfast.expressions import Labels


def trips():
    """Three cases, of which the last has no bus."""
    return pd.DataFrame(
        {
            "case": [7, 7, 7, 3, 3, 3, 5, 5],
            "alt": ["car", "bus", "air", "car", "bus", "air", "car", "air"],
            "choice": [1, 0, 0, 0, 1, 0, 0, 1],
            "cost": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0],
            "income": [10, 10, 10, 20, 20, 20, 30, 30],
        }
    )


def long_data(frame, **options):
    return hf.ChoiceData.from_long(frame, **{"case": "case", "alt": "alt", "choice": "choice"} | options)


def random_frame(seed, n_cases=40, n_alternatives=5, keep=1.0, shuffle=False):
    """Simulated choices, in which each row that is not chosen stays with probability `keep`."""
    rng = np.random.default_rng(seed)
    case, alt = np.divmod(np.arange(n_cases * n_alternatives), n_alternatives)
    frame = pd.DataFrame(
        {
            "case": case,
            "alt": alt,
            "choice": (alt == rng.integers(n_alternatives, size=n_cases)[case]).astype(int),
            "cost": rng.random(len(case)),
            "income": rng.integers(10, 99, n_cases)[case],
            "kind": rng.choice(["slow", "fast", "mixed"], len(case)),
        }
    )
    frame = frame[(frame.choice == 1) | (rng.random(len(frame)) < keep)]
    return (frame.sample(frac=1, random_state=seed) if shuffle else frame).reset_index(drop=True)


def table_of(data):
    (table,) = data._sample.parts.map(lambda table: table)
    return table


def decoded(value):
    return np.array([*value.levels, None], object)[value.codes] if isinstance(value, Labels) else value


def cells(data, name, compact=False, cases=slice(None)):
    """{(case, alternative): value} for the available cells, read through a grid."""
    table = table_of(data)
    grid = table.grid(cases, compact)
    labels = table.cases[cases].tolist()
    shape = (len(labels), len(table.alternatives) if grid.codes is None else table.width)
    values = np.broadcast_to(decoded(grid.values(name)), shape)
    available = np.ones(shape, bool) if grid.available is None else grid.available
    return {
        (labels[i], table.alternatives[j if grid.codes is None else grid.codes[i, j]]): values[i, j]
        for i, j in np.argwhere(available).tolist()
    }


def frame_cells(frame, name):
    return dict(zip(zip(frame["case"], frame["alt"], strict=True), frame[name], strict=True))


def choices(data):
    """{(case, alternative): count} for the choices made."""
    table = table_of(data)
    counts = table.choices.tally()
    return {
        (table.cases[i], table.alternatives[table.choices.chosen[i, r]]): counts[i, r]
        for i, r in zip(*np.nonzero(counts), strict=True)
    }


def assert_holds(data, frame, columns=("cost", "income", "kind", "alt")):
    """The data has exactly the frame's cells, values and choices, however it is asked."""
    assert data.cases.tolist() == frame["case"].unique().tolist()
    assert table_of(data).alternatives == data.alternatives
    assert table_of(data).width == frame.groupby("case", observed=True).size().max()
    backwards = np.arange(len(data))[::-1]
    for name in columns:
        for compact, cases in (
            (False, slice(None)),
            (True, slice(None)),
            (False, backwards),
            (True, backwards),
        ):
            assert cells(data, name, compact, cases) == frame_cells(frame, name)
    assert choices(data) == frame_cells(frame[frame["choice"] > 0], "choice")
