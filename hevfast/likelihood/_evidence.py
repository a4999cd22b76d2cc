"""People's earlier choices, on which predictions for the same people are conditioned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from hevfast.data._table import Table


@dataclass(frozen=True, eq=False)
class Evidence:
    """Tables with a panel and choices. No person is in two of them."""

    tables: tuple[Table, ...]

    def about(self, table: Table) -> Iterator[Table]:
        """The cases of this table's people."""
        for earlier in self.tables:
            if len(cases := np.flatnonzero(positions_among(people_in(table), earlier) >= 0)):
                yield earlier if len(cases) == earlier.n_cases else earlier.take(cases)


# True stands for the choices in the table that is being predicted.
Conditional: TypeAlias = bool | Evidence


def people_in(table: Table) -> pd.Index:
    assert table.panel is not None
    return table.panel.labels.take(np.unique(table.panel.codes))


def positions_among(people: pd.Index, table: Table) -> np.ndarray:
    """For each case, where its person stands among these; -1 if nowhere."""
    assert table.panel is not None
    return people.get_indexer(table.panel.labels)[table.panel.codes]
