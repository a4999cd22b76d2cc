"""Records a fit's iterations, and shows its progress."""

from __future__ import annotations

import sys
import time
from typing import Any, NamedTuple

import numpy as np

from hevfast._errors import SpecificationError

# A fit shorter than this shows no bar unless asked.
QUIET_SECONDS = 1.5


class Iteration(NamedTuple):
    """`effort` is the share of a full pass. Below 1, `llf` is an estimate from a subsample or fewer draws."""

    phase: str
    effort: float
    llf: float
    passes: float
    seconds: float


class Monitor:
    def __init__(self, progress: bool | None = None) -> None:
        if not isinstance(progress, bool | None):
            raise SpecificationError(
                f"progress must be True, False or None (on long fits), not {progress!r}."
            )
        self.history: list[Iteration] = []
        # In units of one pass over all the data.
        self.passes = 0.0
        self._begun = time.perf_counter()
        self._delay = 0.0 if progress else QUIET_SECONDS if progress is None else np.inf
        self._forced = bool(progress)
        self._bar: Any = None

    def __enter__(self) -> Monitor:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def record(self, phase: str, thinning: int, llf: float, x: np.ndarray) -> None:
        """Note a finished iteration, which reached parameters x."""
        seconds = time.perf_counter() - self._begun
        self.history.append(Iteration(phase, 1 / thinning, llf, self.passes, seconds))
        if seconds >= self._delay:
            self._show(phase, llf)

    def _show(self, phase: str, llf: float) -> None:
        if self._bar is None:
            if not (self._forced or _someone_watches()):
                self._delay = np.inf
                return
            from tqdm.auto import tqdm

            self._bar = tqdm(unit=" steps", initial=len(self.history) - 1, leave=False)
        self._bar.set_description(phase, refresh=False)
        self._bar.set_postfix_str(f"log-likelihood {llf:,.3f}", refresh=False)
        self._bar.update()


def _someone_watches() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
