"""Parquet files as chunks that read a column when it is asked for, in the one type that all footers allow."""

from __future__ import annotations

import math
import os
import pickle
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError, listing
from hevfast._native._machine import count_threads
from hevfast.data._source import find_name
from hevfast.data.distributed._chunks import Chunk, FrameChunk, Levels, Whole, levels_in, merged_levels
from hevfast.data.distributed._folders import FoundFile, is_parquet
from hevfast.data.io._binary import exact_series, library_errors
from hevfast.data.io._cells import CANONICAL_INTEGER, ZERO_DECIMALS
from hevfast.data.io._options import tidy

# A part has at most about this many values. Of a wider file than this, few columns will be used.
PART_CELLS, _MOST_COLUMNS = 1 << 24, 64
_BATCH_ROWS = 1 << 16
_STAMPED_BYTES = 1 << 15

# As writers print a float. A leading zero, or 1e5, may as well be a code.
_FLOAT = re.compile(r"-?((0|[1-9][0-9]{0,14})(\.[0-9]+([eE][-+]?[0-9]+)?|[eE][-+][0-9]+)?|inf|Infinity)")
_NO_NUMBER = {"nan", "NaN", "NULL", "null", "None", "NA", "<NA>"}
_TRUTHS = {"true": True, "false": False}


def parquet_files(
    found: Sequence[FoundFile], labels: Collection[str], text: Collection[str]
) -> tuple[list[_ParquetFile], dict[str, str]]:
    """The files that have rows, with the types that they share; and why each other column cannot be used.

    In the names of folders, the columns in `text` stay text, and those in `labels` have no word for missing.
    """
    described = [
        _read_footer(one, constants)
        for one, constants in zip(found, _folder_values(found, labels, text), strict=True)
    ]
    files = [file for file, _ in described if any(file.group_sizes)]
    if not files:
        raise DataError(f"There are no rows in {listing((one.path for one in found), 3)}.")
    faults = {name: why for file, own in described if any(file.group_sizes) for name, why in own.items()}
    types: dict[str, Any] = {}
    for name in dict.fromkeys(name for file in files for name in file.types):
        try:
            types[name] = _common_type(name, files)
        except DataError as error:
            types[name], faults[name] = None, str(error)
    return [replace(file, types=types) for file in files], faults


def parquet_chunks(
    files: Sequence[_ParquetFile], whole: Whole, labels: Iterable[str], text: Iterable[str]
) -> list[_ParquetChunk]:
    """Consecutive chunks of bounded size. Labels that are all written as whole numbers become those."""
    types = files[0].types
    most = max(1, PART_CELLS // min(len(types), _MOST_COLUMNS))
    groups: list[list[_Span]] = []
    room = 0
    for span in _split_row_groups(files, most):
        if span.stop - span.start > room:
            groups.append([])
            room = most
        groups[-1].append(span)
        room -= span.stop - span.start

    def chunks(integers: frozenset[str], whole: Whole) -> list[_ParquetChunk]:
        made, first = [], 0
        for spans in groups:
            made.append(_ParquetChunk(spans, types, first, integers, whole))
            first += made[-1].n_rows
        return made

    whole = replace(whole, faults={tidy(name): why for name, why in whole.faults.items()})
    as_stored = chunks(frozenset(), whole)
    names = as_stored[0].names
    ids = frozenset(filter(None, (find_name(label, names, loose=True) for label in labels)))
    spared = {*whole.faults, *(find_name(name, names, loose=True) for name in text)}
    integers = frozenset(names[name] for name in ids - spared if _spells_integers(as_stored, name))
    plain = frozenset(
        name for name, stored in names.items() if stored in integers or _is_numeric(types[stored])
    )
    levels = partial(_column_levels, pickle.dumps(chunks(integers, whole)), plain, ids)
    return chunks(integers, replace(whole, levels=levels))


def read_whole(chunks: Sequence[_ParquetChunk]) -> FrameChunk:
    """All of the rows, in memory and independent of the files."""
    import pyarrow as pa

    joined = chunks[0].followed_by(chunks[1:])
    source, levels = joined.in_memory(), {}
    for name in source.names.keys() - source.whole.faults.keys():
        column = source.column(name)
        if pa.types.is_dictionary(joined.arrow_type(name)):
            levels[name] = joined.whole.levels(name)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            levels[name] = Levels(column.cat.categories, ordered=False)
    return source.as_whole(levels)


@dataclass(frozen=True)
class _ParquetFile:
    """What a file's footer says.

    Attributes
    ----------
    stamp
        What shows that it has changed.
    types
        The Arrow type of each column, in which all the files are read.
    constants, ranges
        The columns that are not stored: from folders named `column=value` or a table's log, and from a pandas
        range index. A column that has no value in this file is the constant None.
    """

    path: str
    stamp: tuple[int, ...]
    group_sizes: tuple[int, ...]
    types: Mapping[str, Any]
    constants: Mapping[str, Any]
    ranges: Mapping[str, range]

    @contextmanager
    def open(self, as_dictionary: list[str] | None) -> Iterator[Any]:
        from pyarrow import parquet

        with _errors_naming(self.path):
            self._check_unchanged()
            options = {"read_dictionary": as_dictionary, "buffer_size": 1 << 20, "pre_buffer": False}
            try:
                with parquet.ParquetFile(self.path, **options) as reader:
                    yield reader
            finally:
                self._check_unchanged()

    def _check_unchanged(self) -> None:
        if not os.path.exists(self.path) or _stamp(self.path) != self.stamp:
            raise DataError("It has changed or gone since the data was built. Build the data again.")

    def implied(self, name: str, group: int, start: int, stop: int) -> Any:
        """Some rows of a row group, in a column that is not stored; else None."""
        import pyarrow as pa

        if name in self.constants and self.constants[name] is None:
            return pa.nulls(stop - start, self.types[name])
        if name in self.constants:
            return pa.repeat(pa.scalar(self.constants[name]), stop - start)
        if name not in self.ranges:
            return None
        before = sum(self.group_sizes[:group])
        numbers = self.ranges[name][before + start : before + stop]
        return pa.array(np.arange(numbers.start, numbers.stop, numbers.step))


def _read_footer(found: FoundFile, constants: dict[str, Any]) -> tuple[_ParquetFile, dict[str, str]]:
    path = found.path
    with _errors_naming(path):
        import pyarrow as pa
        from pyarrow import parquet

        if not is_parquet(path):
            raise DataError(
                "It is not a whole Parquet file, and only those are streamed or read several at once. "
                "Leave it out, with a pattern such as '*.parquet', or convert it."
            )
        stamp = _stamp(path)
        with parquet.ParquetFile(path) as reader:
            schema, footer = reader.schema_arrow, reader.metadata
        sizes = tuple(footer.row_group(group).num_rows for group in range(footer.num_row_groups))
        faults = {
            name: f"{path!r} has more than one column named {name!r}. Rename or remove the others."
            for name, count in Counter(schema.names).items()
            if count > 1
        }
        types = {field.name: field.type for field in schema if not field.name.startswith("__index_level_")}
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] not in (None, *types)
        }
        ranges = {name: numbers for name, numbers in ranges.items() if len(numbers) == sum(sizes)}
        constants = {name: value for name, value in constants.items() if name not in types}
        # A column that a Delta table gained later is missing in its earlier files.
        constants |= {name: None for name in found.declared if name not in types and name not in constants}
        types |= dict.fromkeys(ranges, pa.int64())
        types |= {name: pa.scalar(value).type for name, value in constants.items()}
        return _ParquetFile(path, stamp, sizes, types, constants, ranges), faults


def _stamp(path: str) -> tuple[int, ...]:
    """A copy may keep a file's size and time of change, so its last bytes count too: they describe its values."""
    with open(path, "rb") as file:
        status = os.fstat(file.fileno())
        file.seek(max(0, status.st_size - _STAMPED_BYTES))
        return status.st_size, status.st_mtime_ns, zlib.crc32(file.read())


@contextmanager
def _errors_naming(path: str) -> Iterator[None]:
    try:
        with library_errors("Parquet"):
            yield
    except DataError as error:
        raise DataError(f"Cannot read {path!r}. {error}") from error.__cause__


def _folder_values(
    found: Sequence[FoundFile], labels: Collection[str], text: Collection[str]
) -> list[dict[str, Any]]:
    """The values in folder names, each column's by one rule for all files."""
    cells: dict[str, set[str]] = {}
    for name, cell in (pair for one in found for pair in one.constants.items()):
        cells.setdefault(name, set()).update(() if cell is None else [cell])
    declared = {name: kind for one in found for name, kind in one.declared.items()}
    ids, words = ({find_name(name, cells, loose=True) for name in names} for names in (labels, text))
    meanings = {
        name: {} if name in words else _spelled_values(spellings, declared.get(name), name in ids)
        for name, spellings in cells.items()
    }
    return [{name: meanings[name].get(cell, cell) for name, cell in one.constants.items()} for one in found]


def _spelled_values(cells: set[str], declared: Any, are_labels: bool) -> dict[Any, Any]:
    """The number or truth that each cell spells, if that is sure and keeps them apart. Else they are text."""
    if declared in ("string", "binary", "date", "timestamp", "timestamp_ntz"):
        return {}
    present = cells if are_labels else cells - _NO_NUMBER
    values: dict[str, Any] = {}
    if all(CANONICAL_INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63 for cell in present):
        values = {cell: int(cell) for cell in present}
    elif all(map(_FLOAT.fullmatch, present)):
        values = {cell: float(cell) for cell in present}
        # Versions 1.1 and 1.10 differ, but writers print one number as 2 and as 2.0.
        if len(set(values.values())) < len({cell.removesuffix(".0") for cell in present}):
            values = {}
    elif not are_labels and all(cell.lower() in _TRUTHS for cell in present):
        values = {cell: _TRUTHS[cell.lower()] for cell in present}
    return dict.fromkeys(cells) | values if values else {}


def _common_type(name: str, files: list[_ParquetFile]) -> Any:
    """The type that holds every file's values. A file that has none is given the constant None."""
    if lacking := [file.path for file in files if name not in file.types]:
        having = next(file.path for file in files if name in file.types)
        raise DataError(
            f"Column {name!r} is in {having!r}, but not in {listing(lacking, 3)}. "
            "Write it in every file, or leave those files out."
        )
    try:
        return _unified_type(name, files)
    except DataError:
        # A writer has to guess the type of a column that is all missing.
        blank = [position for position, file in enumerate(files) if _is_blank(file, name)]
    for position in blank:
        files[position] = replace(files[position], constants={**files[position].constants, name: None})
    return _unified_type(
        name, [file for file in files if file.constants.get(name, 0) is not None] or files[:1]
    )


def _unified_type(name: str, files: Sequence[_ParquetFile]) -> Any:
    import pyarrow as pa

    def plain(kind: Any) -> Any:
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return pa.large_string() if pa.types.is_string_view(kind) else kind

    kinds: dict[Any, str] = {}
    for file in files:
        kinds.setdefault(file.types[name], file.path)
    if len(kinds) > 1:
        kinds.pop(pa.null(), None)
    (first, origin), *_ = kinds.items()
    if all(pa.types.is_dictionary(kind) and _is_text(plain(kind)) for kind in kinds):
        return pa.dictionary(pa.int32(), pa.string())
    common = plain(first)
    for kind, path in kinds.items():
        pair = [common, plain(kind)]
        if pair[0] != pair[1]:
            pair = [pa.int8() if one == pa.bool_() else one for one in pair]
        try:
            common = pa.unify_schemas(
                [pa.schema({name: x}) for x in pair], promote_options="permissive"
            ).types[0]
        except pa.ArrowException:
            raise DataError(
                f"Column {name!r} holds {plain(kind)} in {path!r}, but {plain(first)} in {origin!r}. "
                "Write it with one type."
            ) from None
    # Single precision would round the integers of another file.
    return pa.float64() if pa.types.is_floating(common) and len(kinds) > 1 else common


def _is_blank(file: _ParquetFile, name: str) -> bool:
    """Whether the footer shows that a column has no value."""
    if name in file.constants or name in file.ranges:
        return file.constants.get(name, 0) is None
    with file.open(None) as reader:
        groups = map(reader.metadata.row_group, range(len(file.group_sizes)))
        columns = (group.column(i) for group in groups for i in range(group.num_columns))
        own = [column for column in columns if column.path_in_schema == name]
        return bool(own) and all(x.statistics and x.statistics.null_count == x.num_values for x in own)


class _Span(NamedTuple):
    """Some consecutive rows of one row group."""

    file: _ParquetFile
    group: int
    start: int
    stop: int


def _split_row_groups(files: Sequence[_ParquetFile], most: int) -> Iterator[_Span]:
    for file in files:
        for group, size in enumerate(file.group_sizes):
            edges = np.linspace(0, size, math.ceil(size / most) + 1).astype(np.int64).tolist()
            yield from (_Span(file, group, *edges[i : i + 2]) for i in range(len(edges) - 1))


class _ParquetChunk(Chunk):
    """`first` numbers its first row among all. `integers` are label columns to be read as whole numbers."""

    def __init__(
        self,
        spans: Sequence[_Span],
        types: Mapping[str, Any],
        first: int,
        integers: frozenset[str],
        whole: Whole,
    ) -> None:
        n_rows = sum(span.stop - span.start for span in spans)
        super().__init__(((tidy(name), name) for name in types), n_rows, loose=True)
        self.spans, self._types, self._first, self._integers = tuple(spans), types, first, integers
        self._belong_to(whole)

    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self._first, self._first + self.n_rows)

    def in_memory(self) -> FrameChunk:
        columns, faults = {}, {}
        for name in self.names:
            try:
                columns[name] = self._converted(self.resolve(name), self.column)
            except DataError as error:
                columns[name], faults[name] = pd.Series(np.zeros(self.n_rows, bool)), str(error)
        frame = pd.DataFrame(columns, copy=False).set_axis(self.row_labels())
        return FrameChunk(frame, True, self.whole.with_faults(faults))

    def cut(self, start: int, stop: int) -> _ParquetChunk:
        spans, before = [], 0
        for span in self.spans:
            size = span.stop - span.start
            low, high = max(start - before, 0), min(stop - before, size)
            if low < high:
                spans.append(span._replace(start=span.start + low, stop=span.start + high))
            before += size
        return _ParquetChunk(spans, self._types, self._first + start, self._integers, self.whole)

    def followed_by(self, others: Sequence[_ParquetChunk]) -> _ParquetChunk:
        spans: list[_Span] = []
        for span in (span for chunk in (self, *others) for span in chunk.spans):
            continues = spans and spans[-1][:2] == span[:2] and spans[-1].stop == span.start
            spans.append(spans.pop()._replace(stop=span.stop) if continues else span)
        return _ParquetChunk(spans, self._types, self._first, self._integers, self.whole)

    def column(self, name: str) -> pd.Series:
        import pyarrow as pa

        kind, as_integers = self.arrow_type(name), self.names[name] in self._integers
        if _is_text(kind):
            coded = self.arrays(name, pa.dictionary(pa.int32(), pa.string()))
            column = _tidy_text(pa.chunked_array(list(coded)))
            return _as_integers(column) if as_integers else column
        kind = pa.int64() if as_integers else kind
        return exact_series(pa.chunked_array(list(self.arrays(name, kind)), kind))

    def read_ahead(self, names: Collection[str]) -> None:
        numbers = [name for name in names if not self.has_read(name) and _is_numeric(self.arrow_type(name))]
        if (threads := min(count_threads(None), len(numbers))) > 1:
            with ThreadPoolExecutor(threads) as pool:
                for name in numbers:
                    pool.submit(self.values, name)  # an error comes again when the column is used

    def arrow_type(self, name: str) -> Any:
        return self._types[self.names[name]]

    def arrays(self, name: str, kind: Any) -> Iterator[Any]:
        """A column in batches of this Arrow type, or if it is None, of each file's own."""
        stored = self.names[name]
        # Row groups of text may each have their own dictionary.
        for span in _across_groups(self.spans) if _is_numeric(self._types[stored]) else self.spans:
            yield from _read_span(span, stored, kind)


def _across_groups(spans: Sequence[_Span]) -> list[_Span]:
    """Spans that follow each other in a file as one, which runs on past the end of its first row group."""
    joined: list[_Span] = []
    for span in spans:
        last = joined[-1] if joined else None
        is_next = last and last.file is span.file and last.group < span.group and span.start == 0
        if last and is_next and last.stop == sum(span.file.group_sizes[last.group : span.group]):
            span = joined.pop()._replace(stop=last.stop + span.stop)
        joined.append(span)
    return joined


def _read_span(span: _Span, name: str, kind: Any) -> Iterator[Any]:
    """A span of one column, in batches, so that a huge row group is never in memory at once."""
    import pyarrow as pa

    file = span.file
    implied = file.implied(name, span.group, span.start, span.stop)
    if implied is not None:
        yield _cast(implied, kind, name)
        return
    with file.open([name] if kind is not None and pa.types.is_dictionary(kind) else None) as reader:
        done = 0
        # Numbers that come in one batch need no copy.
        size = span.stop if span.start == 0 and _is_numeric(file.types[name]) else _BATCH_ROWS
        n_groups = 1 + np.searchsorted(np.cumsum(file.group_sizes[span.group :]), span.stop)
        groups = list(range(span.group, span.group + n_groups))
        for batch in reader.iter_batches(size, groups, [name], use_threads=False):
            low, high = max(span.start - done, 0), min(span.stop - done, len(batch))
            if low < high:
                yield _cast(batch.column(name).slice(low, high - low), kind, name)
            done += len(batch)
            if done >= span.stop:
                return


def _cast(array: Any, kind: Any, name: str) -> Any:
    import pyarrow as pa
    from pyarrow import compute

    if kind is None or array.type == kind:
        return array
    if pa.types.is_dictionary(kind) and not pa.types.is_dictionary(array.type):
        array = array.cast(kind.value_type).dictionary_encode()
    if pa.types.is_floating(array.type) and pa.types.is_integer(kind):
        array = compute.if_else(compute.is_nan(array), None, array)
    try:
        return array.cast(kind)
    except pa.ArrowInvalid as error:
        raise DataError(
            f"Its column {name!r} holds {array.type}, which the other files' {kind} cannot hold ({error}). "
            "Write it with one type."
        ) from None


def _tidy_text(encoded: Any) -> pd.Series:
    """Dictionary-encoded text without stray spaces, in which an empty cell is missing."""
    encoded = encoded.unify_dictionaries().combine_chunks()
    cells = np.array([tidy(cell or "") or None for cell in encoded.dictionary.to_pylist()], object)
    codes = encoded.indices.fill_null(-1).to_numpy()
    if not 0 < 16 * len(cells) <= len(codes) or not any(cells):
        return pd.Series(pd.array(cells, pd.StringDtype("pyarrow")).take(codes, allow_fill=True))
    positions, levels = pd.factorize(cells, sort=True)
    table = np.append(positions, -1).astype(np.min_scalar_type(-1 - len(levels)))
    return pd.Series(pd.Categorical.from_codes(table[codes], levels, validate=False))


def _as_integers(text: pd.Series) -> pd.Series:
    return text.astype(pd.StringDtype("pyarrow")).str.replace(ZERO_DECIMALS, "", regex=True).astype("Int64")


def _spells_integers(chunks: Sequence[_ParquetChunk], name: str) -> bool:
    import pyarrow as pa

    if pa.types.is_floating(kind := chunks[0].arrow_type(name)):
        # One file's long integers need not fit another's floats.
        arrays = (array for chunk in chunks for array in chunk.arrays(name, None))
        values = (array.to_pandas().dropna().astype(float) for array in arrays)
        return all(((numbers == numbers.round()) & (numbers.abs() < 2**63)).all() for numbers in values)
    if not _is_text(kind):
        return False
    endings = set()
    for cell in (cell for chunk in chunks for cell in chunk.column(name).dropna().unique()):
        digits = re.sub(ZERO_DECIMALS, "", cell) if cell.endswith("0") else cell
        endings.add(cell[len(digits) :])
        if len(endings) > 1 or not CANONICAL_INTEGER.fullmatch(digits) or abs(int(digits)) >= 2**63:
            return False
    return True


def _column_levels(chunks: bytes, numbers: frozenset[str], ids: frozenset[str], name: str) -> Levels | None:
    return None if name in numbers else _read_levels(chunks, name, name in ids)


@lru_cache(maxsize=128)
def _read_levels(chunks: bytes, name: str, are_ids: bool) -> Levels | None:
    """Chunks are copied to and from disk, so it is by their pickle that they share what this pass finds."""
    return merged_levels(
        (part for chunk in pickle.loads(chunks) for part in _chunk_levels(chunk, name)), are_ids
    )


def _chunk_levels(chunk: _ParquetChunk, name: str) -> Iterator[Levels | None]:
    import pyarrow as pa

    if pa.types.is_dictionary(kind := chunk.arrow_type(name)):
        # Each file has its own order of categories, which joining them would lose.
        yield from [levels_in(name, array[:0].to_pandas()) for array in chunk.arrays(name, kind)]
    elif levels := levels_in(name, chunk.column(name)):
        yield levels._replace(ordered=False)


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string")


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    return kind is None or any(test(kind) for test in tests)
