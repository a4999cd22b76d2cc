"""One column of a pandas or Arrow-like frame as NumPy, copied only where its type forces that."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, show
from hevfast._native._rows import code_objects, code_strings
from hevfast.data._keys import Keys, label_index, plain, sort_labels
from hevfast.expressions import Labels, Value
from hevfast.expressions._values import number_in, spelled_numbers, spelling

_NUMBERS = (int, float, Decimal, np.bool_, np.number)
_LONGEST_PERIOD = 256
_EXACT_IN_FLOAT = 2**53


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
            return arrow_keys(column.array.__arrow_array__())
        codes, levels = _factorize_objects(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Column {name!r} holds neither numbers nor labels: its type is {dtype}.") from error
    if levels.dtype.kind == "O" and len(levels) and isinstance(levels[0], Decimal):
        return Keys(codes, _levels(levels.tolist()))
    return Keys(codes, levels.infer_objects() if levels.dtype == object else levels)


def _levels(labels: list[Any]) -> pd.Index:
    """Decimals become the integers or floats that they equal, unless that would run two together."""
    if labels and all(isinstance(label, Decimal) and label.is_finite() for label in labels):
        whole = all(label == int(label) for label in labels)
        numbers = [int(label) if whole else float(label) for label in labels]
        if len(set(numbers)) == len(labels):
            return label_index(numbers)
    return label_index(labels)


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


def pandas_values(name: str, column: pd.Series | pd.Index) -> Value | None:
    """A numeric column's values, or None if its keys must be looked at."""
    dtype = column.dtype
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers; keep their real part.")
    if dtype.kind not in "biuf":
        return None
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    return _unless_rounded(column.to_numpy(dtype=np.float64, na_value=np.nan), dtype.kind in "iu")


def _unless_rounded(numbers: np.ndarray, may_be_ids: bool) -> np.ndarray | None:
    """Floats, or None if long ids may have run together in them."""
    return None if may_be_ids and (np.abs(numbers) >= _EXACT_IN_FLOAT).any() else numbers


def narwhals_keys(name: str, column: Any) -> Keys:
    import narwhals as nw

    dtype, complete = column.dtype, not column.null_count()
    if _is_wide_number(column):
        text = narwhals_keys(name, column.cast(nw.String))
        return text if text.levels is None else Keys(text.array, _levels(list(map(Decimal, text.levels))))
    if dtype.is_float() or (complete and (dtype.is_integer() or dtype == nw.Boolean)):
        return Keys(column.to_numpy())
    if dtype.is_nested() or dtype == nw.Object:
        raise DataError(f"Column {name!r} holds neither numbers nor labels: its type is {dtype}.")
    if column.implementation.is_pyarrow():
        return arrow_keys(column.to_native())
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


def arrow_keys(column: Any) -> Keys:
    """Keys of a chunked Arrow array, from its dictionary."""
    import pyarrow as pa

    if not len(column) or pa.types.is_null(column.type):
        return Keys(np.full(len(column), np.nan))
    if pa.types.is_decimal(column.type) and column.type.bit_width < 128:
        column = column.cast(pa.decimal128(column.type.precision, column.type.scale))
    period = _period(column)
    if period == len(column) and (keys := _few_strings(column)) is not None:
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
    return Keys(array, _levels(dictionary.to_pylist()), ordered=encoded.type.ordered)


def _few_strings(column: Any) -> Keys | None:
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


def narwhals_values(column: Any) -> Value | None:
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


def without_numbers(value: Value, codes: Sequence[str]) -> Value:
    """Numbers with NaN in place of those that some codes spell."""
    numbers = [number for number in map(number_in, codes) if number is not None]
    if not numbers or isinstance(value, Labels) or value.dtype == bool:
        return value
    coded = np.isin(value, np.array(numbers, value.dtype if value.dtype.kind == "f" else None))
    return np.where(coded, np.nan, value) if coded.any() else value


def without_labels(keys: Keys, codes: Sequence[str]) -> Keys:
    """Keys that are missing where their label is one of some codes."""
    if not codes:
        return keys
    if keys.levels is None:
        return Keys(np.asarray(without_numbers(keys.array, codes)))
    numbers, words = set(map(number_in, codes)) - {None}, set(map(spelling, codes))
    kept = np.array(
        [number_in(x) not in numbers and spelling(x).strip() not in words for x in keys.levels], bool
    )
    positions = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
    return Keys(positions[keys.array], keys.levels[kept], keys.ordered)


def values_from_keys(name: str, keys: Keys) -> Value:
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
    position = {level: i for i, level in enumerate(in_order)}
    table = np.array([*(position[level] for level in levels), -1], np.int32)
    return Labels(table[keys.array], tuple(in_order))
