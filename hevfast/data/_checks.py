"""What every layout must satisfy: sound roles, and choices that could have been made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import DataError, show
from hevfast.data._choices import Groups
from hevfast.data._keys import Keys, factorize
from hevfast.data._table import Table


def others(faults: np.ndarray) -> str:
    """A sentence that counts the cases with a fault, if there is more than the one named."""
    count = np.count_nonzero(faults)
    return f" In all, {count:,} cases are like this." if count > 1 else ""


def check_amounts(what: str, name: str, amounts: np.ndarray, whole: bool, case: Callable[[int], str]) -> None:
    """Refuse negative and infinite amounts, and fractions if they must be `whole`."""
    faults = amounts < 0
    if amounts.dtype.kind == "f":
        faults |= ~np.isfinite(amounts)
        if whole:
            faults |= amounts != np.floor(amounts)
    if faults.any():
        first = int(faults.argmax())
        rule = "whole numbers from 0 up" if whole else "finite and not negative"
        hint = " Fractions belong in weights=." if whole and 0 < amounts[first] < np.inf else ""
        raise DataError(
            f"{what} must be {rule}, but column {name!r} has {show(amounts[first])} for case "
            f"{case(first)}.{hint}"
        )


def with_roles(table: Table, names: Mapping[str, str], roles: Mapping[str, Keys]) -> Table:
    """The table with its weights, frequencies, people and clusters, given one value for each case."""
    if not roles:
        return table
    changes: dict[str, Any] = {}
    for role, keys in roles.items():
        if role in ("panel", "cluster"):
            codes, found = factorize(keys.array)
            changes[role] = Groups(codes, keys.labels(found))
        else:
            what = "Weights" if role == "weights" else "Frequencies"
            check_amounts(what, names[role], keys.array, role == "frequency", table.case_name)
            changes[role] = keys.array.astype(np.float64)
    if "weights" in changes and table.choices is not None:
        weights = np.repeat(changes["weights"][:, None], table.choices.chosen.shape[1], axis=1)
        changes["choices"] = replace(table.choices, weights=weights)
    return replace(table, **changes)


def has_weight(table: Table) -> bool:
    """Whether some case counts for anything."""
    amounts = [array > 0 for array in (table.weights, table.frequency) if array is not None]
    return bool(np.logical_and.reduce(amounts).any()) if amounts else table.n_cases > 0


def check_chosen_available(table: Table) -> None:
    if table.choices is None:
        return
    available = table.sets.contain(table.choices.chosen)
    if available is not None and not available.all():
        faults = np.asarray(~available.all(axis=1))
        case = int(faults.argmax())
        alternative = table.alternatives[table.choices.chosen[case, available[case].argmin()]]
        raise DataError(
            f"Case {table.case_name(case)} chose {show(alternative)}, "
            f"which is unavailable to it.{others(faults)} "
            "Correct the availability or the choice, or leave such cases out with where=."
        )


def check_something_available(table: Table) -> None:
    if table.sets.has_empty():
        empty = table.sets.sizes == 0
        raise DataError(
            f"Case {table.case_name(int(empty.argmax()))} has no available alternative.{others(empty)} "
            "Correct the availability, or leave such cases out with where=."
        )
