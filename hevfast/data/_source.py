"""The user's frame behind one small interface.

A column becomes NumPy when it is first used, and is copied only where its type forces that.
"""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hevfast._errors import DataError, HevfastError, listing, show, suggest, warn
from hevfast._native._rows import code_objects, code_strings
from hevfast.data._keys import Keys, code_table, label_index, plain, sort_labels
from hevfast.data.io._options import as_names
from hevfast.data.io._read import DIGEST, read_for_model
from hevfast.expressions import Labels, Value
from hevfast.expressions._values import number_in, spelled_numbers, spelling

_NUMBERS = (int, float, Decimal, np.bool_, np.number)
_LONGEST_PERIOD = 256
_EXACT_IN_FLOAT = 2**53

_T = TypeVar("_T")


def open_source(
    frame: Any, labels: Iterable[str | None] = (), read: Mapping[str, Any] | None = None, strict: bool = True
) -> Source:
    """Wrap a frame, or read a file, in which the columns named in `labels` stay as typed.

    Unless `strict`, the options in `read` were given for another file.
    """
    names = [name for name in labels if name is not None]
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = {name: frame[name] for name in frame.dtype.names}
    if isinstance(frame, str | os.PathLike):
        source = _file_source(frame, names, read, strict)
    elif isinstance(frame, pd.DataFrame):
        source = PandasSource(frame)
    elif isinstance(frame, Mapping):
        source = _arrays_source(frame)
    else:
        source = _narwhals_source(frame)
    source.declared = Declared.of(read, names)
    return source


class Declared(NamedTuple):
    """The user's codes for a missing value, and the columns, in lower case, that stay as typed."""

    missing: tuple[str, ...] = ()
    spared: frozenset[str] = frozenset()

    @classmethod
    def of(cls, read: Mapping[str, Any] | None, labels: Iterable[str]) -> Declared:
        """From the reader's options, whose missing codes hold in a frame as in a file."""
        read = read or {}
        spared = [*filter(None, labels), *as_names(read.get("text")), *as_names(read.get("labels"))]
        return cls(as_names(read.get("missing")), frozenset(name.casefold() for name in spared))

    def codes_in(self, column: str) -> tuple[str, ...]:
        return () if column.casefold() in self.spared else self.missing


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

    def keys(self, name: str) -> Keys:
        """A column of ids or labels."""
        return self._converted(self.resolve(name), self._declared_keys)

    def values(self, name: str) -> Value:
        """A column as expressions see it."""
        if name not in self._values:
            self._values[name] = self._converted(self.resolve(name), self._value)
        return self._values[name]

    def read_ahead(self, names: Collection[str]) -> None:  # noqa: B027
        """Says that the `values` of these columns are wanted next. Files can then decode them side by side."""

    def has_read(self, name: str) -> bool:
        return name in self._values

    def _declared_keys(self, name: str) -> Keys:
        return without_labels(self._keys(name), self.declared.codes_in(name))

    def _value(self, name: str) -> Value:
        numbers = self._numbers(name)
        if numbers is None:
            return _values_from_keys(name, self._declared_keys(name))
        return _without_numbers(numbers, self.declared.codes_in(name))

    def _converted(self, name: str, convert: Callable[[str], _T]) -> _T:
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
            warn(*doubts)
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
        self.frame = frame.copy(deep=False)
        labels = frame.columns.tolist()
        if isinstance(frame.columns.dtype, pd.StringDtype):  # pandas is slow to look among those
            self.frame.columns = pd.Index(labels, object, name=frame.columns.name)
        levels = [name for name in frame.index.names if name is not None and name not in labels]
        super().__init__(
            [*((name, (name, False)) for name in labels), *((name, (name, True)) for name in levels)],
            len(frame),
            loose,
        )

    def row_labels(self) -> pd.Index:
        return self.frame.index

    def column(self, name: str) -> pd.Series | pd.Index:
        label, in_index = self.names[name]
        return self.frame.index.get_level_values(label) if in_index else self.frame[label]

    def _keys(self, name: str) -> Keys:
        label, in_index = self.names[name]
        index = self.frame.index
        if in_index and isinstance(index, pd.MultiIndex):
            level = index.names.index(label)
            if not isinstance(index.levels[level], pd.CategoricalIndex):
                return Keys(np.asarray(index.codes[level]), index.levels[level])
        return pandas_keys(name, self.column(name))

    def _numbers(self, name: str) -> Value | None:
        return pandas_numbers(name, self.column(name))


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


def pandas_keys(name: str, column: pd.Series | pd.Index) -> Keys:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return Keys(column.to_numpy())
    if isinstance(dtype, pd.CategoricalDtype):
        return Keys(column.array.codes, dtype.categories, ordered=True)
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype") and not column.hasnans:
        return Keys(column.to_numpy(dtype=dtype.numpy_dtype))
    try:
        if dtype.kind in "OU" and getattr(dtype, "storage", None) == "pyarrow":
            return _arrow_keys(column.array.__arrow_array__())
        codes, levels = _factorize_objects(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Column {name!r} holds neither numbers nor labels: its type is {dtype}.") from error
    if levels.dtype.kind == "O" and len(levels) and isinstance(levels[0], Decimal):
        return Keys(codes, _level_index(levels.tolist()))
    return Keys(codes, levels.infer_objects() if levels.dtype == object else levels)


def pandas_numbers(name: str, column: pd.Series | pd.Index) -> Value | None:
    """A numeric column's values, or None if its keys must be looked at."""
    dtype = column.dtype
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers; keep their real part.")
    if dtype.kind not in "biuf":
        return None
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    return _unless_rounded(column.to_numpy(dtype=np.float64, na_value=np.nan), dtype.kind in "iu")


def without_labels(keys: Keys, codes: Sequence[str]) -> Keys:
    """Keys that are missing where their label is one of some codes."""
    if not codes:
        return keys
    if keys.levels is None:
        return Keys(np.asarray(_without_numbers(keys.array, codes)))
    numbers, words = set(map(number_in, codes)) - {None}, set(map(spelling, codes))
    kept = np.array(
        [number_in(x) not in numbers and spelling(x).strip() not in words for x in keys.levels], bool
    )
    positions = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
    return Keys(positions[keys.array], keys.levels[kept], keys.ordered)


def _file_source(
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
    return _NarwhalsSource(wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped, repeated)


class _NarwhalsSource(Source):
    """A Polars or Arrow frame, or any other that narwhals knows. `repeated` are the names it had twice."""

    def __init__(self, frame: Any, repeated: Iterable[str]) -> None:
        self._native = frame.clone().to_native()
        super().__init__(((name, name) for name in (*frame.columns, *repeated)), len(frame))

    def column(self, name: str) -> Any:
        import narwhals as nw

        return nw.from_native(self._native, eager_only=True).get_column(self.names[name])

    def _keys(self, name: str) -> Keys:
        return _narwhals_keys(name, self.column(name))

    def _numbers(self, name: str) -> Value | None:
        return _narwhals_numbers(self.column(name))


def _narwhals_keys(name: str, column: Any) -> Keys:
    import narwhals as nw

    dtype, complete = column.dtype, not column.null_count()
    if _is_wide_number(column):
        text = _narwhals_keys(name, column.cast(nw.String))
        return (
            text if text.levels is None else Keys(text.array, _level_index(list(map(Decimal, text.levels))))
        )
    if dtype.is_float() or (complete and (dtype.is_integer() or dtype == nw.Boolean)):
        return Keys(column.to_numpy())
    if dtype.is_nested() or dtype == nw.Object:
        raise DataError(f"Column {name!r} holds neither numbers nor labels: its type is {dtype}.")
    if column.implementation.is_pyarrow():
        return _arrow_keys(column.to_native())
    if dtype == nw.Duration:
        return pandas_keys(name, pd.Series(column.to_numpy()))
    if dtype == nw.Enum:
        return Keys(_polars_codes(column.to_native()), label_index(list(dtype.categories)), ordered=True)
    if dtype == nw.Categorical:
        column = column.cast(nw.String)
    if column.dtype == nw.String and column.implementation.is_polars():
        return _polars_text_keys(column.to_native())
    levels = column.drop_nulls().unique(maintain_order=True).to_list()
    if not levels:
        return Keys(np.full(len(column), np.nan))
    # Older narwhals cannot give nulls a code, so they borrow the first and lose it afterwards.
    filled = column.fill_null(levels[0]) if not complete else column
    codes = filled.replace_strict(levels, list(range(len(levels))), return_dtype=nw.Int64).to_numpy()
    return Keys(np.where(column.is_null().to_numpy(), -1, codes), label_index(levels))


def _narwhals_numbers(column: Any) -> Value | None:
    """A numeric column's values, or None if its keys must be looked at."""
    import narwhals as nw

    dtype = column.dtype
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        return None
    if _is_wide_number(column):
        return _unless_rounded(column.cast(nw.String).cast(nw.Float64).to_numpy(), True)
    if column.null_count() and dtype.is_integer():
        return _unless_rounded(column.to_numpy().astype(np.float64), True)
    if column.null_count():
        column = column.cast(nw.Float64)
    return column.to_numpy()


def _is_wide_number(column: Any) -> bool:
    """Whether a column holds decimals or 128-bit integers. NumPy has neither, and their text is exact."""
    return bool(column.dtype.is_decimal()) or str(column.dtype) in ("Int128", "UInt128")


def _polars_text_keys(column: Any) -> Keys:
    import polars as pl

    # The first rows usually show every label, which saves a pass over the rest.
    for rows in (column.head(16 * _LONGEST_PERIOD), column):
        levels = rows.drop_nulls().unique(maintain_order=True)
        coded = column.cast(pl.Enum(levels), strict=False)
        if coded.null_count() == column.null_count():
            break
    return Keys(_polars_codes(coded), label_index(levels.to_list()))


def _polars_codes(column: Any) -> np.ndarray:
    return column.to_physical().cast(int).fill_null(-1).to_numpy()


def _arrow_keys(column: Any) -> Keys:
    """Keys of a chunked Arrow array, from its dictionary."""
    import pyarrow as pa

    if not len(column) or pa.types.is_null(column.type):
        return Keys(np.full(len(column), np.nan))
    if pa.types.is_decimal(column.type) and column.type.bit_width < 128:
        column = column.cast(pa.decimal128(column.type.precision, column.type.scale))
    period = _period(column)
    if period == len(column) and (keys := _few_string_keys(column)) is not None:
        return keys
    encoded = column[:period].dictionary_encode().unify_dictionaries().combine_chunks()
    codes = encoded.indices
    if codes.null_count or pa.types.is_unsigned_integer(codes.type):
        codes = codes.cast(pa.int64()).fill_null(-1)
    array = codes.to_numpy()
    if period < len(column):
        array = np.tile(
            array.astype(np.int16) if len(encoded.dictionary) < 2**15 else array, len(column) // period
        )
    dictionary = encoded.dictionary
    if len(dictionary) > _LONGEST_PERIOD and dictionary.type in (pa.string(), pa.large_string()):
        return Keys(array, pd.Index(dictionary.to_pandas()), ordered=encoded.type.ordered)
    return Keys(array, _level_index(dictionary.to_pylist()), ordered=encoded.type.ordered)


def _few_string_keys(column: Any) -> Keys | None:
    """Keys of Arrow text without nulls, if it has few labels: several times quicker than Arrow's own encoding."""
    import pyarrow as pa

    if column.null_count or column.type not in (pa.string(), pa.large_string()) or column.nbytes >= 2**31:
        return None
    whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    _, offsets, text = whole.buffers()
    if text is None or not text.size:
        return None
    integer = np.dtype(np.int32 if column.type == pa.string() else np.int64)
    starts = np.frombuffer(offsets, integer, len(whole) + 1, whole.offset * integer.itemsize)
    coded = code_strings(starts, np.frombuffer(text, np.uint8))
    return None if coded is None else Keys(coded[0], label_index(whole.take(coded[1]).to_pylist()))


def _period(column: Any) -> int:
    """After how many rows an Arrow column starts again, as tidy labels do; else its length.

    Comparing a column with itself is several times quicker than hashing its strings.
    """
    size = len(column)
    if size < 4 * _LONGEST_PERIOD:
        return size
    first, *rest = column[:_LONGEST_PERIOD].to_pylist()
    period = rest.index(first) + 1 if first in rest else size
    return period if size % period == 0 and column[period:].equals(column[:-period]) else size


def _factorize_objects(column: pd.Series | pd.Index) -> tuple[np.ndarray, pd.Index]:
    """A column of few labels usually repeats the same few objects, and only those need hashing."""
    holds_objects = column.dtype == object or getattr(column.dtype, "storage", None) == "python"
    coded = code_objects(np.ascontiguousarray(column.array, object)) if holds_objects else None
    if coded is None:
        return pd.factorize(column)
    codes, levels = pd.factorize(column.take(coded[1]))
    return (
        coded[0] if (codes == np.arange(len(codes))).all() else codes.astype(np.int32).take(coded[0])
    ), levels


def _level_index(labels: list[Any]) -> pd.Index:
    """Decimals become the integers or floats that they equal, unless that would run two together."""
    if labels and all(isinstance(label, Decimal) and label.is_finite() for label in labels):
        whole = all(label == int(label) for label in labels)
        numbers = [int(label) if whole else float(label) for label in labels]
        if len(set(numbers)) == len(labels):
            return label_index(numbers)
    return label_index(labels)


def _unless_rounded(numbers: np.ndarray, may_be_ids: bool) -> np.ndarray | None:
    """Floats, or None if long ids may have run together in them."""
    return None if may_be_ids and (np.abs(numbers) >= _EXACT_IN_FLOAT).any() else numbers


def _without_numbers(value: Value, codes: Sequence[str]) -> Value:
    """Numbers with NaN in place of those that some codes spell."""
    numbers = [number for number in map(number_in, codes) if number is not None]
    if not numbers or isinstance(value, Labels) or value.dtype == bool:
        return value
    coded = np.isin(value, np.array(numbers, value.dtype if value.dtype.kind == "f" else None))
    return np.where(coded, np.nan, value) if coded.any() else value


def _values_from_keys(name: str, keys: Keys) -> Value:
    """Text as labels with sorted levels, and numbers that were stored as objects as numbers."""
    if keys.levels is None:
        return keys.array
    if keys.levels.dtype.kind == "m":
        raise DataError(f"Column {name!r} holds durations; convert it to a number, such as minutes.")
    levels = [plain(level) for level in keys.levels.tolist()]
    if not keys.ordered and all(isinstance(level, _NUMBERS) for level in levels):
        if keys.levels.dtype.kind in "iu" and keys.missing() is None:
            return np.array(levels, keys.levels.dtype.kind + "8")[keys.array]
        if all(type(x) is int for x in levels) and max(map(abs, levels), default=0) >= _EXACT_IN_FLOAT:
            # As in a text file, ids that no type of NumPy's holds are text, which compares exactly.
            return Labels(keys.array, tuple(map(str, levels)))
        return np.array([*levels, np.nan], np.float64)[keys.array]
    if not keys.ordered and any(isinstance(level, float) for level in levels):
        numbers = spelled_numbers(tuple(levels))
        if numbers is not None and not np.isnan(numbers[:-1]).any():
            return numbers[keys.array]
        text = next((x for x in levels if not isinstance(x, _NUMBERS) and number_in(x) is None), levels[0])
        raise DataError(
            f"Column {name!r} mixes numbers with text such as {show(text)}. "
            f"Replace the text with a number, or declare it missing with read={{'missing': [{show(text)}]}}."
        )
    if keys.levels.dtype.kind == "M":
        levels = keys.levels.astype(str).tolist()
    levels = [level if isinstance(level, str | int | float) else str(level) for level in levels]
    if len(set(levels)) < len(levels):
        raise DataError(
            f"Column {name!r} holds different values that print alike; convert it to numbers or text."
        )
    in_order = levels if keys.ordered else sort_labels(levels)
    if in_order == levels:
        return Labels(keys.array, tuple(levels))
    return Labels(code_table(levels, in_order)[keys.array], tuple(in_order))
