"""The results of a model whose fit tries several starts."""

from __future__ import annotations

from typing import Any

import pandas as pd

from hevfast._limits import MAX_STARTS
from hevfast.likelihood._values import whole_number
from hevfast.models._model import Results
from hevfast.results._report import TextTable

_COUNTS = {"tried": "Starts tried", "finished": "Starts finished", "reached": "Starts that reached the best"}


class MultistartResults(Results):
    """What latent classes, cross-nested logit and mixed logit say of their search."""

    @property
    def starts(self) -> pd.Series:
        """How many starts were `tried`, were `finished` without a breakdown, and `reached` the best optimum."""
        counts = self._fit.record.extras.get("starts", dict.fromkeys(_COUNTS, 1))
        return pd.Series(counts, name="starts")[list(_COUNTS)]

    @property
    def proper_maximum(self) -> pd.Series | None:
        """If the highest point that was found diverges, the parameters of the best maximum that does not; else None.

        Pass them to `fit` as `start`.
        """
        found = self._fit.record.extras.get("proper_maximum")
        return None if found is None else pd.Series(found["params"], self.params.index, name="estimate")

    def _extra_tables(self) -> list[TextTable]:
        counts = [(_COUNTS[str(key)], f"{count:,}") for key, count in self.starts.items()]
        return [TextTable(counts)] if self.starts["tried"] > 1 else []


def read_starts(starts: Any) -> int | None:
    return None if starts is None else whole_number(starts, "starts", 1, MAX_STARTS)
