"""What nested and cross-nested logit share: reading nests, refusing idle ones, and reporting on lambdas."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, show
from hevfast._limits import MAX_PARAMETERS
from hevfast.data._choice_data import Label
from hevfast.data._keys import plain
from hevfast.data._table import Table
from hevfast.optimize._space import Space
from hevfast.results._fit import Fit
from hevfast.results._report import number

Nests: TypeAlias = Mapping[str, Iterable[Label]]

INCONSISTENT = "which is inconsistent with utility maximisation. Try another nesting, or"
LAMBDA_HEADER = ("lambda", "std. error", "t against 1", "1/lambda", "std. error")
LAMBDA_GUARD = (1e-3, 1e3)


class IdleNest(SpecificationError):
    """A nest of one, or of all, has a free parameter."""


def read_nests(nests: Nests) -> dict[str, list[Any]]:
    """A checked copy of `{nest: members}`, in plain Python values. Nests may still overlap."""
    if not isinstance(nests, Mapping) or not nests:
        raise SpecificationError(
            "nests must map the name of each nest to its members, as in {'ground': ['car', 'train']}."
        )
    if len(nests) > MAX_PARAMETERS:
        raise SpecificationError(f"There are {len(nests):,} nests, and {MAX_PARAMETERS:,} is the most.")
    for name in nests:
        if not isinstance(name, str) or not name:
            raise SpecificationError(f"A nest's name must be text, such as 'ground', not {show(name)}.")
    return {str(name): _read_members(name, members) for name, members in nests.items()}


def refuse_idle(space: Space, idle: dict[int, str]) -> None:
    """Refuse the first of these parameters that is free and equal to no other kind. Each has its cause."""
    structure = space.structure
    for position, cause in idle.items():
        if space.free[position] and set(np.flatnonzero(space.slot == space.slot[position])) <= idle.keys():
            raise IdleNest(
                f"{cause}, and {structure.names[position]!r} cannot be estimated. Remove the nest, or give "
                "the parameter a value with fixed=."
            )


def offered_sets(table: Table) -> Iterator[np.ndarray]:
    """The choice sets, a block at a time, as cases by alternatives. One row stands for a block of full sets."""
    for grid in table.scan():
        if grid.available is None and grid.codes is None:
            offered = np.ones((1, len(table.alternatives)), bool)
        else:
            offered = np.zeros((grid.shape[0], len(table.alternatives)), bool)
            offered[np.nonzero(grid.mask())[0], grid.alternatives()[grid.mask()]] = True
        yield offered


def lambda_columns(fit: Fit, values: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that every nest table has."""
    t = (values - 1) / errors
    return {
        "lambda": values,
        "std_error": errors,
        "t": t,
        "p": fit.clusters().pvalues(t),
        "reciprocal": 1 / values,
        "reciprocal_std_error": errors / values**2,
    }


def lambda_cells(nest: pd.Series) -> list[str]:
    """A row of a nest table, under `LAMBDA_HEADER`."""
    t = "" if np.isnan(nest.t) else f"{nest.t:.2f}"
    reciprocal = number(nest.reciprocal), number(nest.reciprocal_std_error)
    return [number(nest["lambda"]), number(nest.std_error), t, *reciprocal]


def _read_members(nest: str, members: Iterable[Any]) -> list[Any]:
    if isinstance(members, str | bytes | Mapping) or not isinstance(members, Iterable):
        raise SpecificationError(f"The members of nest {nest!r} must be a list, not {members!r}.")
    labels = [plain(label) for label in members]
    if not labels:
        raise SpecificationError(f"Nest {nest!r} has no members. Give it some, or remove it.")
    seen = set()
    for label in labels:
        if not isinstance(label, Hashable):
            raise SpecificationError(
                f"Nest {nest!r} holds {label!r}. To put one nest in another, give it an entry of its own "
                "and list its name: {'motor': ['car', 'shared'], 'shared': ['bus', 'train']}."
            )
        if label in seen:
            raise SpecificationError(f"Nest {nest!r} lists {show(label)} twice. Remove one.")
        seen.add(label)
    return sorted(labels, key=repr) if isinstance(members, set | frozenset) else labels
