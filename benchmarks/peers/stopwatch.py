"""Runs a rival's adapter in that rival's own environment, which has no hevfast."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def attributes(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name.startswith("x")]


def serve(estimate: Callable[[pd.DataFrame, str], tuple[Any, ...]]) -> None:
    """Time `estimate(frame, model)`, which returns the log-likelihood, the standard errors, and any estimates."""
    model, runs = sys.argv[1], int(sys.argv[2])
    frame, times = pd.DataFrame(dict(np.load("sample.npz"))), []
    for _ in range(runs):
        begun = time.perf_counter()
        llf, errors, *params = estimate(frame, model)
        times.append(time.perf_counter() - begun)
    if not np.isfinite(np.asarray(errors, float)).all():
        sys.exit("The rival gave no standard errors.")
    result = {"seconds": min(times), "llf": float(llf), "params": list(map(float, params))}
    Path("result.json").write_text(json.dumps(result))
