"""Hashes of labels and of choices, which depend neither on row order nor on how the data is split."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hevfast.data._table import Table

if TYPE_CHECKING:
    from hevfast.data._choice_data import ChoiceData


def label_hashes(labels: pd.Index) -> np.ndarray:
    """64 bits for each label. A whole number hashes alike as an integer and as a float."""
    values = labels.to_numpy()
    if values.dtype.kind in "biu" or (values.dtype.kind == "f" and (values == np.floor(values)).all()):
        return mix(values.astype(np.int64).view(np.uint64))
    hashes = pd.util.hash_array(values.astype(str).astype(object), categorize=False)
    if values.dtype.kind == "f":  # a label's hash must not depend on the others in its part
        whole = values == np.floor(values)
        hashes[whole] = label_hashes(labels[whole])
    return hashes


def mix(bits: np.ndarray) -> np.ndarray:
    """Scrambles 64-bit integers, one to one."""
    return pd.util.hash_array(bits + np.uint64(0x9E3779B97F4A7C15))


def fingerprint(data: ChoiceData) -> str:
    """A digest of the cases: their labels, choice sets, choices, weights and frequencies."""
    return f"{sum(data._parts.map(_digest)) % 2**64:016x}"


def _digest(table: Table) -> int:
    alternatives = label_hashes(pd.Index([str(label) for label in table.alternatives]))
    cases = label_hashes(table.cases)
    for grid in table.scan():
        offered = (alternatives[grid.alternatives()] * grid.mask()).sum(axis=1, dtype=np.uint64)
        cases[grid.case(0) : grid.case(-1) + 1] += offered
    if table.choices is None:
        return int(mix(cases).sum())
    choices = mix(
        mix(cases)[:, None].repeat(table.choices.chosen.shape[1], 1).ravel()
        + alternatives[table.choices.chosen].ravel()
    )
    weights = np.ones(1) if table.choices.weights is None else table.choices.weights.ravel()
    # Single precision forgives the rounding of weights that were computed in another order.
    choices = mix(choices + weights.astype(np.float32).view(np.uint32))
    counts = table.choices.tally() * (1 if table.frequency is None else table.frequency[:, None])
    return int((choices * counts.ravel().astype(np.uint64)).sum())
