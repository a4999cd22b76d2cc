"""The prediction success table and its indices."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from hevfast.results._report import Report, TextTable, decimals

# With more alternatives than these, a printed table leaves out the counts, and then the rarer alternatives.
_MOST_COLUMNS, _MOST_ROWS = 12, 40
_TITLES = {"expected": "expected counts", "highest": "highest probability"}
_HEADINGS = {
    "observed_share": "observed share",
    "predicted_share": "predicted share",
    "share_error": "error",
    "proportion_correct": "correct",
    "success_index": "index",
    "normalized_index": "normalised",
}


class SuccessTable(Report):
    """McFadden's (1977) prediction success table. It prints, and exports, like a summary.

    Attributes
    ----------
    counts
        Weighted choices, `(alternatives, alternatives)`: the observed one down, and the predicted one across.
    by_alternative
        `(alternatives, 8)`: each one's `observed` and `predicted` count, `observed_share`, `predicted_share`
        and `share_error` (predicted less observed), and its own value of the three figures below.
    proportion_correct
        The share of the predictions that are right.
    success_index
        That share, less what predicting from the aggregate shares alone would get right.
    normalized_index
        The index over its largest possible value.
    """

    def __init__(self, counts: pd.DataFrame, rule: str) -> None:
        values = counts.to_numpy()
        observed, predicted, total = values.sum(axis=1), values.sum(axis=0), values.sum()
        share = predicted / total
        correct = _ratio(values.diagonal(), predicted)
        self.counts = counts
        self.by_alternative = pd.DataFrame(
            {
                "observed": observed,
                "predicted": predicted,
                "observed_share": observed / total,
                "predicted_share": share,
                "share_error": share - observed / total,
                "proportion_correct": correct,
                "success_index": correct - share,
                "normalized_index": _ratio(correct - share, 1 - share),
            },
            counts.index.rename(None),
        )
        chance = float(share @ share)
        self.proportion_correct = float(values.trace() / total)
        self.success_index = self.proportion_correct - chance
        self.normalized_index = self.success_index / (1 - chance) if chance < 1 else math.nan
        tables, notes = [self._indices()], []
        if len(counts) <= _MOST_COLUMNS:
            tables.insert(0, self._counts())
        else:
            notes.append(
                f"There are {len(counts):,} alternatives: .counts and .by_alternative have the whole table."
            )
        if rule == "highest":
            notes.append(
                "The indices take the predicted shares for the chance of being right, and this rule exaggerates "
                "the large shares. To compare models, use the indices of the expected counts."
            )
        super().__init__(f"Prediction success, by {_TITLES[rule]}", tables, notes)

    def _counts(self) -> TextTable:
        labels, values = [str(label) for label in self.counts.index], self.counts.to_numpy()
        places = 1 if values.sum() >= 100 else 4
        rows = [
            [label, *(f"{value:,.{places}f}" for value in (*row, row.sum()))]
            for label, row in zip([*labels, "Total"], [*values, values.sum(axis=0)], strict=True)
        ]
        return TextTable(rows, ["", *labels, "Total"], "Observed down, predicted across")

    def _indices(self) -> TextTable:
        shown = self.by_alternative
        if len(shown) > _MOST_ROWS:
            shown = shown.nlargest(_MOST_ROWS, "observed")
        rows = [
            [str(label), *(decimals(value, 4) for value in row)]
            for label, row in zip(shown.index, shown[list(_HEADINGS)].to_numpy(), strict=True)
        ]
        overall = (self.proportion_correct, self.success_index, self.normalized_index)
        rows.append(["Overall", "", "", "", *(decimals(value, 4) for value in overall)])
        return TextTable(rows, ["", *_HEADINGS.values()])


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)
