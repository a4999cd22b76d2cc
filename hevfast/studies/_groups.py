"""Groups of cases, defined by case-level columns or expressions."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing
from hevfast.analysis._benchmarks import observed_amounts
from hevfast.analysis._predictor import case_labels
from hevfast.data._choice_data import ChoiceData
from hevfast.data._keys import as_level, sort_labels
from hevfast.data._table import Table
from hevfast.expressions import Expression, parse
from hevfast.spec._variable import parse_column

Keys: TypeAlias = dict[str, Expression]


def group_keys(data: ChoiceData, by: Any) -> Keys:
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"by takes a column or an expression, or a list of them, not {by!r}.")
    return {name: parse_column(name) if name in data.columns else parse(name) for name in names}


def group_codes(table: Table, keys: Keys) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Each case's group, as a position in the list of this table's groups."""
    if not table.n_cases:
        return np.zeros(0, np.intp), []
    columns = []
    for name, key in keys.items():
        columns.append(case_labels(table, key))
        if (missing := pd.isna(columns[-1])).any():
            raise DataError(
                f"{name!r} is missing for case {table.case_name(int(missing.argmax()))}, which so has no group. "
                "Fill it in, or leave such cases out with where()."
            )
    codes, groups = pd.MultiIndex.from_arrays(columns).factorize()
    return codes, [tuple(map(as_level, group)) for group in groups]


def groups_in(data: ChoiceData, keys: Keys, most: int) -> list[tuple[Any, ...]]:
    """The groups that have choices which count, sorted."""
    groups: set[tuple[Any, ...]] = set().union(*data._parts.map(_counted_groups, keys))
    if len(groups) > most:
        raise SpecificationError(
            f"{listing(keys)} makes {len(groups):,} groups, and the most is {most:,}. Cut a continuous variable "
            'into bands, as in "(income > 40) + (income > 60)".'
        )
    ranks = [
        {label: rank for rank, label in enumerate(sort_labels(set(level)))}
        for level in zip(*groups, strict=True)
    ]
    return sorted(groups, key=lambda group: [rank[label] for rank, label in zip(ranks, group, strict=True)])


def _counted_groups(table: Table, keys: Keys) -> list[tuple[Any, ...]]:
    codes, groups = group_codes(table, keys)
    return [groups[code] for code in np.unique(codes[observed_amounts(table).sum(axis=1) > 0])]
