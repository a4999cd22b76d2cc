"""The user's frame behind one small interface. Columns are converted when first used."""

from __future__ import annotations

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, listing, suggest
from hevfast.data import _convert
from hevfast.data._keys import Keys
from hevfast.expressions import Value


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
    tables read from a file, whose headers match in any letter case.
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

    def keys(self, name: str) -> Keys:
        """A column of ids or labels."""
        return self._keys(self.resolve(name))

    def values(self, name: str) -> Value:
        """A column as expressions see it."""
        if name not in self._values:
            found = self.resolve(name)
            numbers = self._numbers(found)
            self._values[name] = (
                _convert.values_from_keys(found, self._keys(found)) if numbers is None else numbers
            )
        return self._values[name]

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
    frame: Any, labels: Iterable[str | None] = (), read: Mapping[str, Any] | None = None
) -> Source:
    """Wrap a frame, or read a file, in which the columns named in `labels` stay as typed."""
    if isinstance(frame, str | os.PathLike):
        return PandasSource(
            _read_file(frame, [name for name in labels if name is not None], read), loose=True
        )
    if isinstance(frame, Source):
        return frame
    if isinstance(frame, pd.DataFrame):
        return PandasSource(frame)
    if isinstance(frame, Mapping):
        return PandasSource(_frame_of_arrays(frame))
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        return PandasSource(_frame_of_arrays({name: frame[name] for name in frame.dtype.names}))
    return NarwhalsSource(_narwhals_frame(frame))


def _read_file(
    path: str | os.PathLike[str], labels: list[str], read: Mapping[str, Any] | None
) -> pd.DataFrame:
    from hevfast.data.files import read_table
    from hevfast.data.files._options import as_tuple

    options, known = dict(read or {}), list(inspect.signature(read_table).parameters)[1:]
    for key in options:
        if key not in known:
            raise DataError(f"The file reader has no option {key!r}. {suggest(key, known)}")
    options["labels"] = [*labels, *as_tuple(options.get("labels"))]
    return read_table(path, **options)


def _frame_of_arrays(arrays: Mapping[Any, Any]) -> pd.DataFrame:
    """Columns side by side, by position: the index of a series plays no part."""
    columns = {}
    for name, column in arrays.items():
        if isinstance(column, pd.Series | pd.Index):
            column = column.array
        elif isinstance(column, np.ma.MaskedArray):
            column = pd.Series(column).array
        elif not isinstance(column, list | tuple | range | pd.api.extensions.ExtensionArray):
            column = np.asarray(column)
        if getattr(column, "ndim", 1) != 1:
            raise DataError(f"Column {name!r} must be one-dimensional, but has shape {np.shape(column)}.")
        columns[name] = column
    first = next(iter(columns), None)
    for name, column in columns.items():
        if len(column) != len(columns[first]):
            raise DataError(
                f"Columns must be equally long, but {first!r} has {len(columns[first])} values "
                f"and {name!r} has {len(column)}."
            )
    return pd.DataFrame(columns, copy=False)


def _narwhals_frame(frame: Any) -> Any:
    import narwhals as nw

    if type(frame).__name__ == "RecordBatch":
        import pyarrow as pa

        frame = pa.Table.from_batches([frame])
    try:
        wrapped = nw.from_native(frame)
    except TypeError:
        raise DataError(
            "Expected a pandas, Polars or Arrow frame, a dict of arrays or a file path, "
            f"but got {type(frame).__name__}."
        ) from None
    except nw.exceptions.DuplicateError as error:
        raise DataError(f"Column names must differ. {error}") from None
    return wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
