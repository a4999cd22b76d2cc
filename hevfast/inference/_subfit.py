"""Fits on a part of the data: their options, the groups of cases, and the terms that stay identified."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, suggest
from hevfast.analysis._predictor import case_labels
from hevfast.data._choice_data import ChoiceData, Sample
from hevfast.data._keys import as_level
from hevfast.data._table import Table
from hevfast.expressions import Expression, parse
from hevfast.likelihood._values import listed
from hevfast.models._model import Bounds, Model, Results, Values
from hevfast.optimize._space import Space
from hevfast.spec._variable import parse_column

GroupKeys: TypeAlias = dict[str, Expression]

# A term counts as a combination of others if they leave less than this share of its variance.
_EXPLAINED = 1e-10


class StudyOptions(TypedDict, total=False):
    """The keywords of `Model.fit` that a study passes to each of its fits."""

    fixed: Values | None
    bounds: Bounds | None
    equal: Iterable[Sequence[str]]
    cov: str | None
    maxiter: int | None
    threads: int | None
    progress: bool | None
    penalty: float | None


class UnseededOptions(StudyOptions, total=False):
    """For a study whose fits have the same parameters, and which has its own `seed`."""

    start: Values | None
    method: str | None


class FitOptions(UnseededOptions, total=False):
    """Every keyword of `Model.fit` but `checkpoint`, which follows one fit."""

    seed: int


def study_options(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options, checked, in a form that can be used more than once."""
    options = dict(given)
    known = [name for name in inspect.signature(model.fit).parameters if name not in ("data", "checkpoint")]
    for name in options:
        if name == "checkpoint":
            raise SpecificationError("A checkpoint follows one fit, and this makes several. Leave it out.")
        if name not in known:
            raise SpecificationError(f"There is no option {name!r}. {suggest(name, known)}")
    if "equal" in options:
        options["equal"] = listed(options["equal"])
    return options


def fit_part(model: Model, data: Sample, options: Mapping[str, Any], name: str) -> Results:
    """A fit whose errors say which part of the data they concern."""
    try:
        return model.fit(ChoiceData(data), **options)
    except (DataError, SpecificationError) as error:
        raise type(error)(f"In {name}: {error}") from None


def group_keys(data: Sample, by: Any) -> GroupKeys:
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"by takes a column or an expression, or a list of them, not {by!r}.")
    return {name: parse_column(name) if name in data.columns else parse(name) for name in names}


def group_codes(table: Table, keys: GroupKeys) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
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


def split_people(table: Table, codes: np.ndarray) -> np.ndarray:
    """Marks the cases whose code is not that of their person's last case."""
    assert table.panel is not None
    each = np.zeros(len(table.panel.labels), codes.dtype)
    each[table.panel.codes] = codes
    return each[table.panel.codes] != codes


def identified(information: np.ndarray, space: Space) -> np.ndarray:
    """Marks a largest set of coordinates whose terms are not collinear. Constants go first, then earlier terms."""
    left = space.members.T @ information @ space.members
    spread = left.diagonal().copy()
    is_constant = [p.is_constant for p in space.structure.parameters]
    kept = np.zeros(space.size, bool)
    for k in np.argsort(np.array(is_constant, bool) @ space.members == 0, kind="stable"):
        if spread[k] > 0 and left[k, k] > _EXPLAINED * spread[k]:
            kept[k] = True
            left = left - np.outer(left[k], left[k]) / left[k, k]
    return kept
