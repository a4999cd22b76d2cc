"""Records a fit's iterations, shows its progress, and keeps its work if it is stopped."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, as_out_of_memory
from hevfast._output import Forgiving
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Sums
from hevfast.optimize._checkpoint import Checkpoint
from hevfast.optimize._space import Space

# A fit shorter than this shows no bar unless asked.
QUIET_SECONDS = 1.5


class Iteration(NamedTuple):
    """`effort` is the share of a full pass. Below 1, `llf` is an estimate from a subsample or fewer draws."""

    phase: str
    effort: float
    llf: float
    passes: float
    seconds: float


def history_frame(history: Sequence[Iteration]) -> pd.DataFrame:
    return pd.DataFrame(list(history), columns=Iteration._fields).rename_axis("iteration")


class Monitor:
    """As a context manager, it hands the best values of `names` to a `KeyboardInterrupt` or an `OutOfMemory`."""

    def __init__(self, progress: bool | None = None, names: Sequence[str] = ()) -> None:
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
        self._names = names
        # A strategy with several starts keeps only the winner's iterations in `history`.
        self._of_all_starts: list[Iteration] = []
        self._best: tuple[tuple[bool, int, float], np.ndarray] | None = None
        self._checkpoint: Checkpoint | None = None

    def __enter__(self) -> Monitor:
        return self

    def __exit__(self, kind: object, exception: BaseException | None, traceback: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._checkpoint is not None:
            self._checkpoint.close()
        if isinstance(exception, KeyboardInterrupt):
            self._hand_over(exception)
        elif (shortage := as_out_of_memory(exception)) is not None:
            self._hand_over(shortage)
            if shortage is not exception:
                raise shortage from exception

    def resume(self, path: Any, model: Any, space: Space, seed: int, objective: Objective) -> Space:
        """From now on, record each pass in this checkpoint, or read it from there. Returns the space to search."""
        if path is None:
            return space
        self._checkpoint = Checkpoint(path, model, space, seed, objective)
        return self._checkpoint.space

    def sums(self, objective: Objective, x: np.ndarray, order: int, subsampling: int) -> Sums:
        """One pass, which a checkpoint spares a resumed fit."""
        if self._checkpoint is None:
            return objective(x, order, subsampling)
        return self._checkpoint.sums(objective, x, order, subsampling)

    def record(self, phase: str, subsampling: int, llf: float, x: np.ndarray) -> None:
        """Note a finished iteration, which reached parameters x."""
        seconds = time.perf_counter() - self._begun
        self.history.append(Iteration(phase, 1 / subsampling, llf, self.passes, seconds))
        self._of_all_starts.append(self.history[-1])
        # The model itself outranks the logit that starts it, and a larger sample outranks a smaller one.
        rank = (phase != "logit", -subsampling, llf)
        if len(x) == len(self._names) and (self._best is None or rank >= self._best[0]):
            self._best = rank, x.copy()
        if seconds >= self._delay:
            self._show(phase, llf)

    def rescale(self, share: float) -> None:
        """What has counted as a full pass is only this share of one from now on. A logit has no draws."""
        self.passes *= share
        for history in (self.history, self._of_all_starts):
            history[:] = [
                one._replace(effort=one.effort * share ** (one.phase != "logit"), passes=one.passes * share)
                for one in history
            ]
        if self._best is not None and share < 1:
            self._best = (self._best[0][0], self._best[0][1] - 1, self._best[0][2]), self._best[1]

    def _hand_over(self, interrupt: Any) -> None:
        interrupt.history, interrupt.params = history_frame(self._of_all_starts), None
        if self._best is not None:
            values = dict(zip(self._names, self._best[1].tolist(), strict=True))
            interrupt.params = pd.Series(values, name="estimate", dtype=float)
            interrupt.add_note(
                "The fit was stopped. To go on from its best iteration, pass this exception's `params` as start=, "
                f"or:\nstart={values}"
            )
        if self._checkpoint is not None and self._checkpoint.recording:
            interrupt.add_note("The checkpoint holds every finished pass. Repeat the call to resume.")

    def _show(self, phase: str, llf: float) -> None:
        if self._bar is None:
            if not (self._forced or _someone_watches()):
                self._delay = np.inf
                return
            from tqdm.auto import tqdm

            self._bar = tqdm(
                unit=" steps",
                initial=len(self._of_all_starts) - 1,
                leave=False,
                file=Forgiving(sys.stderr),
                dynamic_ncols=True,
            )
        self._bar.set_description(phase, refresh=False)
        self._bar.set_postfix_str(f"log-likelihood {llf:,.3f}", refresh=False)
        self._bar.update()


def _someone_watches() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or Forgiving(sys.stderr).isatty()
