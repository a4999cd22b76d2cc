"""How a frame was read, so that another one can be read the same way."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError, show, suggest
from hevfast.data._keys import Keys, all_distinct
from hevfast.data._source import Source

ROLES = ("weights", "frequency", "panel", "cluster")
_OUTCOMES = ("single", "counts")

# The shape of each entry of a saved layout, as `_fits` reads it.
_LABEL = str | int | float
_NAME = str | None
_SHAPES: dict[str, Any] = {
    **dict.fromkeys(("kind", "missing"), str),
    **dict.fromkeys(("case", "alt", "choice", "available", "where", "importance", *ROLES), _NAME),
    "outcome": _NAME,
    "probes": [(int, int, int)],
    "alternatives": [_LABEL],
    "listed": [_LABEL],
    "codes": [_LABEL],
    "read_options": dict,
    "available_columns": [_NAME],
    "attributes": [(str, [_NAME])],
    "sample": int | None,
    "seed": int,
    "factors": [(_LABEL, int | float)],
    "steps": [
        {
            "any": [
                ("assign", str, str, {"any": [type(None), [_LABEL]]}),
                ("drop", [_LABEL]),
                ("add", _LABEL, _LABEL, [(str, str)], _NAME),
            ]
        }
    ],
}


@dataclass(frozen=True)
class Layout:
    """A constructor's arguments, and the changes made since.

    Attributes
    ----------
    kind
        "long", "wide" or "tables".
    alternatives
        The alternatives now. `listed` has those that the constructor found or was given, and
        `codes` what stands for each of those in a wide choice column.
    outcome
        What a long choice column holds, or None if that is inferred.
    available_columns, attributes
        For wide data, a column or None for each listed alternative.
    steps
        The columns assigned and the alternatives dropped or added, in order.
    factors
        The weight that `weight_to_shares` gave to a choice of each alternative.
    probes
        For each step that overwrote a column: its position, and checksums of the column's first cases before
        and after. They tell whether other data holds that change.
    lineage
        An object that all data made from one constructor's result shares.
    held
        The assignments that the frame held already, if it came from `to_frame`.
    destinations
        The table of alternatives and the pair matrices. They are data, and are not saved.
    levels
        For a part of a sample that must be coded like the whole: `Coding.levels`. A fit saves its own.
    """

    kind: str
    alternatives: tuple[Any, ...] = ()
    case: str | None = None
    alt: str | None = None
    choice: str | None = None
    available: str | None = None
    weights: str | None = None
    frequency: str | None = None
    panel: str | None = None
    cluster: str | None = None
    where: str | None = None
    missing: str = "raise"
    read_options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    listed: tuple[Any, ...] = ()
    codes: tuple[Any, ...] = ()
    available_columns: tuple[str | None, ...] = ()
    attributes: tuple[tuple[str, tuple[str | None, ...]], ...] = ()
    sample: int | None = None
    importance: str | None = None
    seed: int = 0
    steps: tuple[Assign | Drop | Add, ...] = ()
    factors: tuple[tuple[Any, float], ...] = ()
    outcome: str | None = None
    probes: tuple[tuple[int, int, int], ...] = ()
    lineage: object = field(default=None, compare=False, repr=False)
    held: tuple[str, ...] = field(default=(), compare=False, repr=False)
    destinations: Destinations | None = field(default=None, compare=False, repr=False)
    levels: Mapping[str, tuple[Any, ...]] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.kind not in ("long", "wide", "tables"):
            raise DataError(f"{self.kind!r} is not a layout of data.")
        if self.missing not in ("raise", "drop"):
            raise DataError(f'missing must be "raise" or "drop", not {self.missing!r}.')
        if self.outcome is not None and not (isinstance(self.outcome, str) and self.outcome in _OUTCOMES):
            raise DataError(f"There is no outcome {self.outcome!r}. {suggest(self.outcome, _OUTCOMES)}")
        if not isinstance(self.read_options, Mapping):
            raise DataError(
                f"read must map the file reader's options to values, but is {self.read_options!r}."
            )
        for role in ("case", "alt", "choice", "available", "where", "importance", *ROLES):
            name = getattr(self, role)
            if name is None and self.kind == "long" and role in ("case", "alt"):
                raise DataError(f"Long data needs {role}=, the name of a column.")
            if not isinstance(name, str | None):
                wanted = "an expression" if role in ("where", "importance") else "the name of one column"
                raise DataError(f"{role}= takes {wanted} as a string, not {type(name).__name__}.")
        if self.kind == "long" and self.case == self.alt:
            raise DataError(f"case= and alt= must name different columns, but both are {self.case!r}.")

    @property
    def weighted(self) -> bool:
        """Whether sampling weights are in force, from a column or from `weight_to_shares`."""
        return self.weights is not None or bool(self.factors)

    @property
    def sampled(self) -> bool:
        """Whether each case has only a sample of its alternatives."""
        return self.sample is not None

    @property
    def copies(self) -> dict[Any, Any]:
        """For each added alternative, the one that it was made like."""
        return {step.label: step.like for step in self.steps if isinstance(step, Add)}

    def roles(self) -> dict[str, str]:
        return {role: name for role in ROLES if (name := getattr(self, role)) is not None}

    def label_columns(self) -> list[str]:
        """The columns that a file reader must leave as typed."""
        choice = None if self.kind == "long" else self.choice
        alt = self.alt if self.kind == "long" else None
        origins = () if self.destinations is None else self.destinations.origins()
        names = (self.case, alt, choice, self.panel, self.cluster, *origins)
        return [name for name in dict.fromkeys(names) if name is not None]

    def fixed_columns(self) -> dict[str, str]:
        """The columns that were read once and for all, each with the argument that named it."""
        named = [(name, "available") for name in self.available_columns]
        named += [(getattr(self, role), role) for role in ("available", "case", "choice", *ROLES)]
        return {name: role for name, role in named if name is not None}

    def to_json(self) -> dict[str, Any]:
        """The layout as plain lists, mappings, strings and numbers."""
        record = {item.name: getattr(self, item.name) for item in fields(self) if item.compare}
        record["steps"] = [[type(step).__name__.lower(), *step] for step in self.steps]
        record["read_options"] = dict(self.read_options)
        return json.loads(json.dumps(record, default=_unsaveable))

    @classmethod
    def from_json(cls, record: Any) -> Layout:
        """The layout that `to_json` described. Anything else is a `DataError`."""
        if not isinstance(record, Mapping) or "kind" not in record:
            raise DataError("The saved layout is damaged: it does not say what kind it is.")
        for key, value in record.items():
            if key not in _SHAPES:
                raise DataError(f"The saved layout has an unknown entry {key!r}. {suggest(key, _SHAPES)}")
            if not _fits(value, _SHAPES[key]):
                raise DataError(f"The saved layout is damaged: its entry {key!r} is malformed.")
        values = {key: _tuples(value) for key, value in record.items()}
        values["steps"] = tuple(_STEPS[kind](*rest) for kind, *rest in values.get("steps", ()))
        layout = cls(**values)
        per_listed = [layout.codes, layout.available_columns, *(members for _, members in layout.attributes)]
        if any(len(entry) not in (0, len(layout.listed)) for entry in per_listed) or any(
            len(set(labels)) < len(labels) for labels in (layout.listed, layout.alternatives)
        ):
            raise DataError("The saved layout is damaged: its lists of alternatives disagree.")
        return layout


class Assign(NamedTuple):
    column: str
    expression: str
    alternatives: tuple[Any, ...] | None


class Drop(NamedTuple):
    alternatives: tuple[Any, ...]


class Add(NamedTuple):
    label: Any
    like: Any
    attributes: tuple[tuple[str, str], ...]
    available: str | None


_STEPS: dict[str, Any] = {"assign": Assign, "drop": Drop, "add": Add}


@dataclass(frozen=True, eq=False)
class Destinations:
    """What `from_tables` is given besides the choosers, and the choosers' ids if they have any.

    A matrix is None if its rows cannot be matched to the choosers at hand.
    """

    source: Source
    labels: tuple[Any, ...]
    matrices: Mapping[str, Matrix | None]
    chooser_ids: Keys | None = None

    def origins(self) -> list[str]:
        """The choosers' columns of zones."""
        return [matrix.origin for matrix in self.matrices.values() if matrix and matrix.origin]

    def for_others(self, case: str | None, has_case: bool) -> Destinations:
        """The same for another frame of choosers, whose rows in a matrix only their ids can tell."""
        ids = self.chooser_ids
        usable = has_case and ids is not None and ids.missing() is None and all_distinct(ids.array)
        matrices = dict(self.matrices)
        for name, matrix in self.matrices.items():
            if matrix is None or matrix.origin is not None:
                continue
            if matrix.row_labels is None and usable and ids is not None:
                matrices[name] = replace(matrix, row_labels=ids.labels(ids.array))
            elif matrix.row_labels is None or (case is not None and not has_case):
                matrices[name] = None
        return replace(self, matrices=matrices)


@dataclass(frozen=True, eq=False)
class Matrix:
    """Values for pairs. Its rows are choosers, or with `origin` the zones named in that column.

    `row_labels` is None where rows go by position; `columns` is each alternative's column,
    or None where those go by position.
    """

    values: np.ndarray
    origin: str | None
    row_labels: pd.Index | None
    columns: np.ndarray | None


def new_layout(kind: str, unknown: Mapping[str, Any], read: Mapping[str, Any] | None, **named: Any) -> Layout:
    """A layout from a constructor's arguments."""
    for name in unknown:
        raise DataError(f"from_{kind}() has no argument {name!r}. {suggest(name, [*named, 'read'])}")
    # pandas allows whole numbers as the names of columns.
    names: dict = {key: str(name) if type(name) is int else name for key, name in named.items()}
    options = dict(read) if isinstance(read, Mapping) else read or {}
    return Layout(kind, read_options=options, lineage=object(), **names)


def _unsaveable(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise DataError(f"{show(value)} cannot be saved: labels and options must be text, numbers or booleans.")


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _fits(value: Any, shape: Any) -> bool:
    """A shape is a type, a literal, [shape] for a list of such, a tuple for a record, or {"any": shapes}."""
    if isinstance(shape, list):
        return isinstance(value, list) and all(_fits(item, shape[0]) for item in value)
    if isinstance(shape, tuple):
        return isinstance(value, list) and len(value) == len(shape) and all(map(_fits, value, shape))
    if isinstance(shape, dict):
        return any(_fits(value, option) for option in shape["any"])
    return value == shape if isinstance(shape, str) else isinstance(value, shape)
