"""The user's frame behind one small interface. Columns are converted when first used."""

from __future__ import annotations

import os
import sys
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from hevfast._errors import DataError, HevfastError, HevfastWarning, listing, suggest
from hevfast.data import _convert
from hevfast.data._keys import Keys
from hevfast.data.files._options import as_names
from hevfast.data.files._read import DIGEST, read_for_model
from hevfast.expressions import Labels, Value

T = TypeVar("T")


class Declared(NamedTuple):
    """The user's codes for a missing value, and the columns, in lower case, that stay as typed."""

    missing: tuple[str, ...] = ()
    spared: frozenset[str] = frozenset()

    def codes_in(self, column: str) -> tuple[str, ...]:
        return () if column.casefold() in self.spared else self.missing


def warn_of(doubts: Iterable[str]) -> None:
    """Warn at the user's own line, however deep in the package a column is first used."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("hevfast.", "contextlib")):
        level, frame = level + 1, frame.f_back
    for doubt in doubts:
        warnings.warn(doubt, HevfastWarning, stacklevel=level)


def find_name(name: str, names: Mapping[str, Any], loose: bool) -> str | None:
    """The name among `names` that is meant. If `loose`, letter case and stray spaces may differ."""
    if name in names:
        return name
    wanted = name.strip().casefold()
    matches = [known for known in names if known.strip().casefold() == wanted] if loose else []
    if len(matches) > 1:
        raise DataError(
            f"Column {name!r} could be any of {listing(matches)}; write it exactly as one of them."
        )
    return matches[0] if matches else None


def no_such_column(name: str, names: Iterable[str]) -> DataError:
    return DataError(f"The data has no column {name!r}. {suggest(name, names)}")


class Source(ABC):
    """A snapshot of a frame.

    `names` maps each column's name to whatever the subclass fetches it by. `loose` is set for
    tables read from a file, whose headers match in any letter case. By column, `doubts` holds the guesses
    made in reading it, and `faults` the reason that it cannot be used. `identity` joins the reader's
    options in a layout, so that they know their own file again.
    """

    # A part of a frame leaves warnings to whoever joins the parts: on a worker they would reach only a log.
    is_whole = True

    def __init__(self, names: Iterable[tuple[Any, Any]], n_rows: int, loose: bool = False) -> None:
        self.names: dict[str, Any] = {}
        self._repeated: set[str] = set()
        for name, handle in names:
            if str(name) in self.names:
                self._repeated.add(str(name))
            self.names[str(name)] = handle
        self.n_rows = n_rows
        self.loose = loose
        self.declared = Declared()
        self.doubts: Mapping[str, Sequence[str]] = {}
        self.faults: Mapping[str, str] = {}
        self.identity: Mapping[str, str] = {}
        self._told: set[str] = set()
        self._values: dict[str, Value] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_values": {}}

    def find(self, name: str) -> str | None:
        return find_name(name, self.names, self.loose)

    def resolve(self, name: str) -> str:
        """The frame's own spelling of a column that must exist."""
        found = self.find(name)
        if found is None:
            raise no_such_column(name, self.names)
        if found in self._repeated:
            raise DataError(f"The data has more than one column named {found!r}; rename or drop the others.")
        return found

    def declare(self, read: Mapping[str, Any] | None, labels: Iterable[str | None] = ()) -> Self:
        """Take up the codes that `read` calls missing, which hold in a frame as in a file."""
        codes = as_names((read or {}).get("missing"))
        spared = [
            *filter(None, labels),
            *(x for key in ("text", "labels") for x in as_names((read or {}).get(key))),
        ]
        self.declared = Declared(codes, frozenset(name.casefold() for name in spared))
        return self

    def keys(self, name: str) -> Keys:
        """A column of ids or labels."""
        return self._converted(self.resolve(name), self._declared_keys)

    def values(self, name: str) -> Value:
        """A column as expressions see it."""
        if name not in self._values:
            self._values[name] = self._converted(self.resolve(name), self._value)
        return self._values[name]

    def _declared_keys(self, name: str) -> Keys:
        return _convert.without_labels(self._keys(name), self.declared.codes_in(name))

    def _value(self, name: str) -> Value:
        numbers = self._numbers(name)
        if numbers is None:
            return _convert.values_from_keys(name, self._declared_keys(name))
        return _convert.without_numbers(numbers, self.declared.codes_in(name))

    def _converted(self, name: str, convert: Callable[[str], T]) -> T:
        """What is wrong or doubtful about a column comes out here, when it is used, and not before."""
        if name in self.faults:
            raise DataError(self.faults[name])
        doubts = self.doubts.get(name, ())
        try:
            column = convert(name)
        except DataError as error:
            if not doubts:
                raise
            raise DataError(" ".join([str(error), *doubts])) from None
        except (HevfastError, MemoryError, OSError):
            raise
        except Exception as error:  # Each library has errors of its own for the types that it cannot convert.
            raise DataError(
                f"Column {name!r} cannot be read as numbers or labels ({error}). "
                "Cast it to floats, integers or text."
            ) from error
        # Text is also read just to learn that it is text, so the expression that uses it must warn.
        if self.is_whole and name not in self._told and not isinstance(column, Labels):
            self._told.add(name)
            warn_of(doubts)
        return column

    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self.n_rows)

    @abstractmethod
    def _keys(self, name: str) -> Keys: ...

    @abstractmethod
    def _numbers(self, name: str) -> Value | None: ...


class PandasSource(Source):
    """A pandas frame, whose named index levels count as columns."""

    def __init__(self, frame: pd.DataFrame, loose: bool = False) -> None:
        self._frame = frame.copy(deep=False)
        labels = frame.columns.tolist()
        levels = [name for name in frame.index.names if name is not None and name not in labels]
        super().__init__(
            [*((name, (name, False)) for name in labels), *((name, (name, True)) for name in levels)],
            len(frame),
            loose,
        )

    def row_labels(self) -> pd.Index:
        return self._frame.index

    def _column(self, name: str) -> pd.Series | pd.Index:
        label, in_index = self.names[name]
        return self._frame.index.get_level_values(label) if in_index else self._frame[label]

    def _keys(self, name: str) -> Keys:
        label, in_index = self.names[name]
        index = self._frame.index
        if in_index and isinstance(index, pd.MultiIndex):
            level = index.names.index(label)
            if not isinstance(index.levels[level], pd.CategoricalIndex):
                return Keys(np.asarray(index.codes[level]), index.levels[level])
        return _convert.pandas_keys(name, self._column(name))

    def _numbers(self, name: str) -> Value | None:
        return _convert.pandas_values(name, self._column(name))


class NarwhalsSource(Source):
    """A Polars or Arrow frame, or any other that narwhals knows."""

    def __init__(self, frame: Any) -> None:
        self._native = frame.clone().to_native()
        super().__init__(((name, name) for name in frame.columns), len(frame))

    def _column(self, name: str) -> Any:
        import narwhals as nw

        return nw.from_native(self._native, eager_only=True).get_column(self.names[name])

    def _keys(self, name: str) -> Keys:
        return _convert.narwhals_keys(name, self._column(name))

    def _numbers(self, name: str) -> Value | None:
        return _convert.narwhals_values(self._column(name))


def open_source(
    frame: Any, labels: Iterable[str | None] = (), read: Mapping[str, Any] | None = None, strict: bool = True
) -> Source:
    """Wrap a frame, or read a file, in which the columns named in `labels` stay as typed.

    Unless `strict`, the options in `read` were given for another file.
    """
    names = [name for name in labels if name is not None]
    if isinstance(frame, Source):
        return frame
    if isinstance(frame, str | os.PathLike):
        return _read_file(frame, names, read, strict).declare(read, names)
    if isinstance(frame, pd.DataFrame):
        return PandasSource(frame).declare(read, names)
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = {name: frame[name] for name in frame.dtype.names}
    source = _arrays_source(frame) if isinstance(frame, Mapping) else _narwhals_source(frame)
    return source.declare(read, names)


def _read_file(
    path: str | os.PathLike[str], labels: list[str], read: Mapping[str, Any] | None, strict: bool
) -> Source:
    options = dict(read or {})
    options["labels"] = [*labels, *as_names(options.get("labels"))]
    frame, findings = read_for_model(path, options, inherited=not strict)
    source = PandasSource(frame, loose=True)
    source.doubts, source.faults = findings.doubts, findings.faults
    source.identity = {DIGEST: findings.digest} if findings.digest else {}
    return source


def _arrays_source(arrays: Mapping[Any, Any]) -> Source:
    """Columns side by side, by position: the index of a series plays no part."""
    columns, faults = {}, {}
    for name, column in arrays.items():
        if isinstance(column, pd.Series | pd.Index):
            column = column.array
        elif isinstance(column, np.ma.MaskedArray) and column.ndim == 1:
            column = pd.Series(column).array
        elif not isinstance(column, list | tuple | range | pd.api.extensions.ExtensionArray):
            column = np.asarray(column)
        if getattr(column, "ndim", 1) == 1:
            columns[name] = column
        else:
            faults[str(name)] = f"Column {name!r} must be one-dimensional, but has shape {np.shape(column)}."
    first = next(iter(columns), None)
    for name, column in columns.items():
        if len(column) != len(columns[first]):
            raise DataError(
                f"Columns must be equally long, but {first!r} has {len(columns[first])} values "
                f"and {name!r} has {len(column)}."
            )
    source = PandasSource(pd.DataFrame(columns, copy=False))
    source.names |= dict.fromkeys(faults)
    source.faults = faults
    return source


def _narwhals_source(frame: Any) -> Source:
    import narwhals as nw

    if type(frame).__name__ == "RecordBatch":
        import pyarrow as pa

        frame = pa.Table.from_batches([frame])
    # Arrow allows a name twice, and narwhals does not.
    names = (
        frame.column_names
        if type(frame).__module__.startswith("pyarrow") and hasattr(frame, "select")
        else []
    )
    repeated = {name for name, count in Counter(names).items() if count > 1}
    if repeated:
        frame = frame.select([names.index(name) for name in dict.fromkeys(names)])
    try:
        wrapped = nw.from_native(frame)
    except TypeError:
        raise DataError(
            "Expected a pandas, Polars or Arrow frame, a dict of arrays or a file path, "
            f"but got {type(frame).__name__}."
        ) from None
    except nw.exceptions.DuplicateError as error:
        raise DataError(f"Column names must differ. {error}") from None
    source = NarwhalsSource(wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped)
    source._repeated = repeated
    return source
