"""The resident memory of this process, under Linux."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

MB = 1e6


class Cost(NamedTuple):
    """Seconds, and resident megabytes: at the peak, and at the peak less those before."""

    seconds: float
    peak: float
    added: float


def measure(work: Callable[[], Any]) -> tuple[Any, Cost]:
    Path("/proc/self/clear_refs").write_text("5")  # sets the peak back to the present size
    before, start = resident("VmRSS"), time.perf_counter()
    outcome = work()
    return outcome, Cost(time.perf_counter() - start, resident("VmHWM"), resident("VmHWM") - before)


def resident(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / MB
