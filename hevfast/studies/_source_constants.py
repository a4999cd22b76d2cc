"""Constants that differ between the groups of a pooled fit, of which a forecasting model can keep one set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import listing, show
from hevfast.analysis._predictor import Evaluator, Predictor, case_labels, case_weights
from hevfast.data._table import Table
from hevfast.expressions import Expression
from hevfast.spec._design import EVERY, OFFSET, Design, Entry
from hevfast.spec._variable import Dummy, Reader, Variable, parse_column

CONSTANTS = ("revealed", "stated")


@dataclass(frozen=True, eq=False)
class SourceConstants:
    """The terms that have one value for an alternative within each group, and tell the groups apart.

    Attributes
    ----------
    entries
        Those terms' entries in the design.
    values
        For each of them and each plain constant, its variable: groups down, alternatives across.
    weights
        The weight of each group's cases that have each alternative.
    columns
        The columns that have one value in each group, and not the same in all.
    """

    design: Design
    entries: list[Entry]
    values: dict[Entry, pd.DataFrame]
    weights: pd.DataFrame
    columns: set[str]

    @classmethod
    def find(cls, predictor: Predictor, group: str, new: Any, upper: Any) -> SourceConstants:
        design = predictor.structure.kernel.design
        entries = _in_utilities(design)
        pieces = list(predictor.map_counted(_survey, parse_column(group), entries))
        weights, lows, highs = (
            pd.concat([piece[k] for piece in pieces]).groupby(level=0).agg(how)
            for k, how in enumerate(("sum", "min", "max"))
        )
        columns = set()
        for name in design.columns:
            if all(name in piece[3] for piece in pieces):
                pairs = pd.concat([piece[3][name] for piece in pieces]).drop_duplicates()
                if pairs["group"].is_unique and pairs["value"].nunique() > 1:
                    columns.add(name)
        found, values = [], {}
        for k, entry in enumerate(entries):
            if not lows[k].equals(highs[k]):
                continue
            cells, read = lows[k].where(weights > 0), set(entry.variable.columns)
            # Where the new alternative is offered, a dummy for stated choices is always 1.
            marks_new = (
                upper is not None
                and bool(read - {predictor.data._layout.alt})
                and (cells.eq(pd.Series(design.alternatives) == new) | cells.isna()).all(axis=None)
            )
            if read & columns or (cells.nunique() > 1).any() or marks_new:
                found.append(entry)
            elif read:
                continue
            values[entry] = cells.fillna(0.0)
        return cls(design, found, values, weights, columns)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(_name(self.design, entry) for entry in self.entries))

    def chosen(self, constants: str, upper: Any, x: np.ndarray) -> np.ndarray:
        """Each alternative's constant: the mean over the chosen groups that had it, or else over the others."""
        coefficients = np.append(x, 1.0)
        by_group = sum(coefficients[entry.coefficient] * cells for entry, cells in self.values.items())
        wanted = [(group == upper) == (constants == "revealed") for group in self.weights.index]
        weights = self.weights.mul(wanted, axis=0)
        weights = weights + self.weights * (weights.sum() == 0)
        return ((weights * by_group).sum() / weights.sum()).fillna(0.0).to_numpy()

    def utility(
        self, constants: np.ndarray, x: np.ndarray
    ) -> tuple[dict[Any, dict[str, Any]], dict[str, float]]:
        """The utility as a mapping with these constants in place of the fit's, and its coefficients."""
        labels, coefficients = self.design.alternatives, np.append(x, 1.0).tolist()
        utility: dict[Any, dict[str, Any]] = {label: {} for label in labels}
        values = {}
        for entry in _in_utilities(self.design):
            if entry not in self.values:
                name = _name(self.design, entry)
                values[name] = coefficients[entry.coefficient]
                for label in labels if entry.target == EVERY else [labels[entry.target]]:
                    utility[label][name] = " * ".join(map(_text, entry.variable.factors))
        for label, constant in zip(labels, constants.tolist(), strict=True):
            if constant:
                name = unused_name(f"asc[{label}]", values)
                utility[label][name], values[name] = 1, constant
        return utility, values

    def assumptions(self, constants: str | None, new: Any, upper: Any) -> list[str]:
        found = []
        if self.entries and constants is not None:
            sources = {
                "stated": "Every alternative has its constant from the stated choices",
                "revealed": f"The current alternatives have the constants of {show(upper)}, and {show(new)} its "
                "constant from the stated choices, which must both be measured from the same base",
            }
            found.append(f"{sources[constants]}. Where groups differ, it is the mean over their cases.")
        others = [
            entry
            for entry in _in_utilities(self.design)
            if entry not in self.values and self.columns & set(entry.variable.columns)
        ]
        if others:
            read = sorted(self.columns & {name for entry in others for name in entry.variable.columns})
            found.append(
                f"The terms of {listing(dict.fromkeys(_name(self.design, entry) for entry in others))} read "
                f"{listing(read)}, so the value that you give that in a market says which of them count."
            )
        return found


def unused_name(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name


def suspects(design: Design, group: str, new: Any, upper: Any) -> list[str]:
    """What may be such constants, as far as one can tell without the data."""
    entries, position = _in_utilities(design), design.alternatives.index(new)
    found = [entry for entry in entries if group in entry.variable.columns]
    if upper is not None:
        shared = {entry.coefficient for entry in entries if entry.target != position}
        own = [entry for entry in entries if entry.target == position and entry.coefficient not in shared]
        found += [entry for entry in own or entries if entry.variable.columns]
    return list(dict.fromkeys(_name(design, entry) for entry in found))


def _in_utilities(design: Design) -> list[Entry]:
    return [entry for entry in design.entries if entry.target < len(design.alternatives)]


def _name(design: Design, entry: Entry) -> str:
    return entry.variable.name if entry.coefficient == OFFSET else design.parameters[entry.coefficient].name


def _text(factor: Expression | Dummy) -> str:
    if not isinstance(factor, Dummy):
        return f"({factor.text})"
    # A level that the fit never saw gives 0 / 0, and so is refused as it is in a formula.
    column, levels = f"({factor.expression.text})", ", ".join(map(show, factor.levels))
    return f"({column} == {show(factor.level)}) / ({column} in ({levels}))"


def _survey(
    table: Table, evaluator: Evaluator, group: Expression, entries: list[Entry]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, dict[str, pd.DataFrame]]:
    """By group: weights, each entry's least and greatest variable, and some values of each case-level column."""
    groups, grid = case_labels(table, group), table.grid(slice(0, table.n_cases))
    read, offered = Reader(grid.values), grid.mask()

    def cells(variable: Variable, target: int) -> pd.DataFrame:
        enters = (target == EVERY) | (np.arange(offered.shape[1]) == target)
        return pd.DataFrame(np.where(offered, np.where(enters, read(variable), 0.0), np.nan), groups)

    by_entry = [cells(entry.variable, entry.target).groupby(level=0).agg(["min", "max"]) for entry in entries]
    ranges = pd.concat(by_entry, axis=1, keys=range(len(entries)))
    pairs = {
        name: pd.DataFrame({"group": groups, "value": case_labels(table, parse_column(name))})
        .drop_duplicates()
        .groupby("group")
        .head(2)
        for name in evaluator.structure.kernel.design.columns
        if table.first_varying(name) is None
    }
    weights = pd.DataFrame(offered * case_weights(table)[:, None], groups).groupby(level=0).sum()
    return weights, ranges.xs("min", axis=1, level=2), ranges.xs("max", axis=1, level=2), pairs
