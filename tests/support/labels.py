"""Two people's labels of every type, and a small simulated panel."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd

import hevfast as hf

TIMES = pd.DatetimeIndex(np.array(["2020-01-01", "2021-07-04T05:06:07"], "M8[us]"))
SPANS = pd.TimedeltaIndex(np.array([5_000_000, 10**12], "m8[us]"))
NANOSECOND = pd.Timedelta(1, "ns")
LABELS = {
    "integers": pd.Index([7, -3]),
    "unsigned": pd.Index(np.array([7, 2**63 + 5], np.uint64)),
    "huge": pd.Index([2**70, -(2**71)]),
    "booleans": pd.Index([True, False]),
    "floats": pd.Index([7.0, 1.5]),
    "small floats": pd.Index([0.1, 1e-5]),
    "text": pd.Index(["p1", "Åse Ødegård, 漢字"]),
    "mixed": pd.Index([7, "a"], dtype=object),
    "categories": pd.CategoricalIndex(["b", "a"]),
    "dates": pd.Index([datetime.date(2020, 1, 1), datetime.date(1969, 7, 20)]),
    "times of day": pd.Index([datetime.time(8, 30), datetime.time(0, 0, 1, 5)]),
    "months": TIMES.to_period("M"),
    "microseconds": TIMES,
    "finer": TIMES.as_unit("ns") + NANOSECOND,
    "zoned": TIMES.tz_localize("Europe/Oslo"),
    "zoned and finer": TIMES.as_unit("ns").tz_localize("UTC") + NANOSECOND,
    "spans": SPANS,
    "fractions": pd.Index([Decimal("1.5"), Decimal("0.1234567890123456789012")]),
    # The rest equal some of the above, and are held otherwise.
    "seconds": TIMES.as_unit("s"),
    "milliseconds": TIMES.as_unit("ms"),
    "nanoseconds": TIMES.as_unit("ns"),
    "datetimes": pd.Index(list(TIMES.to_pydatetime()), dtype=object),
    "spans in nanoseconds": SPANS.as_unit("ns"),
    "decimals": pd.Index([Decimal("7.00"), Decimal("1.50")]),
}


def panel(unit):
    """40 people with 5 choices each. People and cases are labelled by times in this unit."""
    row = np.arange(400)
    person, case = row // 10, row // 2
    x = np.sin(row * row)
    utility = (x * (1 + 2 * np.cos(person * person)) + np.sin(row**3.0 % 1000)).reshape(-1, 2)
    frame = pd.DataFrame(
        {
            "person": (np.datetime64("2020-01-01") + person).astype(f"M8[{unit}]"),
            "case": (np.datetime64("2020-01-01T00") + case).astype(f"M8[{unit}]"),
            "alt": row % 2,
            "x": x,
            "choice": (utility == utility.max(axis=1, keepdims=True)).ravel(),
        }
    )
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", panel="person")
