"""Weights that bring a choice-based sample to known population shares (Manski and Lerman, 1977)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import DataError, listing, show
from hevfast.data._edit import known_alternatives
from hevfast.data._table import Table

# Published shares are rounded, so their sum may miss 1 by this much.
_ROUNDING = 0.011


def chosen_totals(table: Table, weighted: bool = True) -> np.ndarray:
    """How often each alternative was chosen, with frequencies and, if `weighted`, with weights."""
    if table.choices is None:
        raise DataError("This needs the observed choices, but the data was built without choice=.")
    amounts = table.choices.tally()
    if weighted and table.choices.weights is not None:
        amounts = amounts * table.choices.weights
    if table.frequency is not None:
        amounts = amounts * table.frequency[:, None]
    return np.bincount(table.choices.chosen.ravel(), amounts.ravel(), len(table.alternatives))


def share_factors(
    shares: Mapping[Any, float], alternatives: Sequence[Any], totals: np.ndarray
) -> dict[Any, float]:
    """Each alternative's population share over its sample share."""
    if not hasattr(shares, "items"):
        raise DataError(f"Give the shares as {{alternative: population share}}, not {shares!r}.")
    target = {}
    for label, share in shares.items():
        if not isinstance(share, int | float | np.number) or not 0 <= share <= 1:
            raise DataError(
                f"The population share of {show(label)} must be from 0 to 1, but is {show(share)}."
            )
        target[known_alternatives([label], alternatives)[0]] = float(share)
    sample = dict(zip(alternatives, totals.tolist(), strict=True))
    if lacking := [label for label in alternatives if sample[label] > 0 and label not in target]:
        raise DataError(
            f"Every chosen alternative needs a population share; give one for {listing(lacking)}."
        )
    if unchosen := [label for label, share in target.items() if share > 0 and not sample[label] > 0]:
        raise DataError(
            f"No case chose {listing(unchosen)}, so no weights can give it a share. "
            "Use drop_alternatives(), and give shares among the rest."
        )
    total = math.fsum(target.values())
    if abs(total - 1) > _ROUNDING:
        raise DataError(f"The population shares must add up to 1, but add up to {total:.6g}.")
    scale = totals.sum() / total
    return {label: float(target[label] * scale / n) if n > 0 else 0.0 for label, n in sample.items()}


def apply_factors(table: Table, factors: Mapping[Any, float]) -> Table:
    """Multiply each choice's weight by its alternative's factor."""
    assert table.choices is not None
    weights = np.array([factors.get(label, 0.0) for label in table.alternatives])[table.choices.chosen]
    if table.choices.weights is not None:
        weights *= table.choices.weights
    choices = replace(table.choices, weights=weights)
    return replace(table, choices=choices, weights=choices.case_weights())
