"""Parquet files as chunks that read a column when it is asked for."""

from __future__ import annotations

import math
import pickle
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data._source import find_name
from hevfast.data.files._cells import CANONICAL_INTEGER
from hevfast.data.files._options import tidy
from hevfast.data.large._chunks import Chunk, FrameChunk, Levels, Whole, levels_in, merged_levels
from hevfast.data.large._parquet_files import ParquetFile

# A part has at most about this many values. Of a wider file than this, few columns will be used.
PART_CELLS, MOST_COLUMNS = 1 << 24, 64
_BATCH_ROWS = 1 << 16
# Three zeros may be thousands.
_ZERO_DECIMALS = r"[.,]00?$"


class Span(NamedTuple):
    """Some consecutive rows of one row group."""

    file: ParquetFile
    group: int
    start: int
    stop: int


class ParquetChunk(Chunk):
    """`first` numbers its first row among all. `integers` are label columns to be read as whole numbers."""

    def __init__(
        self,
        spans: Sequence[Span],
        types: Mapping[str, Any],
        first: int,
        integers: frozenset[str],
        whole: Whole,
    ) -> None:
        n_rows = sum(span.stop - span.start for span in spans)
        super().__init__(((tidy(name), name) for name in types), n_rows, loose=True)
        self._spans, self._types, self._first, self._integers = tuple(spans), types, first, integers
        self._belong_to(whole)

    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self._first, self._first + self.n_rows)

    def in_memory(self) -> FrameChunk:
        columns, faults = {}, {}
        for name in self.names:
            try:
                columns[name] = self._converted(self.resolve(name), self._column)
            except DataError as error:
                columns[name], faults[name] = pd.Series(np.zeros(self.n_rows, bool)), str(error)
        frame = pd.DataFrame(columns, copy=False).set_axis(self.row_labels())
        return FrameChunk(frame, True, self.whole.with_faults(faults))

    def cut(self, start: int, stop: int) -> ParquetChunk:
        spans, before = [], 0
        for span in self._spans:
            size = span.stop - span.start
            low, high = max(start - before, 0), min(stop - before, size)
            if low < high:
                spans.append(span._replace(start=span.start + low, stop=span.start + high))
            before += size
        return ParquetChunk(spans, self._types, self._first + start, self._integers, self.whole)

    def followed_by(self, others: Sequence[ParquetChunk]) -> ParquetChunk:
        spans: list[Span] = []
        for span in (span for chunk in (self, *others) for span in chunk._spans):
            continues = spans and spans[-1][:2] == span[:2] and spans[-1].stop == span.start
            spans.append(spans.pop()._replace(stop=span.stop) if continues else span)
        return ParquetChunk(spans, self._types, self._first, self._integers, self.whole)

    def _column(self, name: str) -> pd.Series:
        import pyarrow as pa

        stored = self.names[name]
        kind = self._types[stored]
        if _is_text(kind):
            column = _tidy_text(
                pa.chunked_array(self._arrays(stored, pa.dictionary(pa.int32(), pa.string())))
            )
            return _as_integers(column) if stored in self._integers else column
        kind = pa.int64() if stored in self._integers else kind
        arrow = pa.chunked_array(self._arrays(stored, kind), kind)
        # As floats, long ids would run together.
        nullable = {kind: pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()}
        gaps = pa.types.is_integer(kind) and arrow.null_count
        return arrow.to_pandas(types_mapper=nullable.get if gaps else None)

    def _arrays(self, stored: str, kind: Any) -> list[Any]:
        return [array for span in self._spans for array in _read(span, stored, kind)]


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string")


def _read(span: Span, name: str, kind: Any) -> Iterator[Any]:
    """A span of one column, in batches, so that a huge row group is never in memory at once."""
    import pyarrow as pa

    file = span.file
    implied = file.implied(name, span.group, span.start, span.stop)
    if implied is not None:
        yield _cast(implied, kind, name)
        return
    with file.open([name] if kind is not None and pa.types.is_dictionary(kind) else None) as reader:
        done = 0
        for batch in reader.iter_batches(_BATCH_ROWS, [span.group], [name], use_threads=False):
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


def _as_integers(text: pd.Series) -> pd.Series:
    return text.astype(pd.StringDtype("pyarrow")).str.replace(_ZERO_DECIMALS, "", regex=True).astype("Int64")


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


def parquet_chunks(
    files: Sequence[ParquetFile], whole: Whole, labels: Iterable[str], text: Iterable[str]
) -> list[ParquetChunk]:
    """Consecutive chunks of bounded size. Labels that are all written as whole numbers become those."""
    types = files[0].types
    most = max(1, PART_CELLS // min(len(types), MOST_COLUMNS))
    groups: list[list[Span]] = []
    room = 0
    for span in _spans(files, most):
        if span.stop - span.start > room:
            groups.append([])
            room = most
        groups[-1].append(span)
        room -= span.stop - span.start

    def chunks(integers: frozenset[str], whole: Whole) -> list[ParquetChunk]:
        made, first = [], 0
        for spans in groups:
            made.append(ParquetChunk(spans, types, first, integers, whole))
            first += made[-1].n_rows
        return made

    whole = replace(whole, faults={tidy(name): why for name, why in whole.faults.items()})
    as_stored = chunks(frozenset(), whole)
    names = as_stored[0].names
    ids = frozenset(filter(None, (find_name(label, names, loose=True) for label in labels)))
    spared = {*whole.faults, *(find_name(name, names, loose=True) for name in text)}
    integers = frozenset(names[name] for name in ids - spared if _spells_integers(as_stored, name))
    plain = frozenset(
        name for name, stored in names.items() if stored in integers or _is_number(types[stored])
    )
    levels = partial(_levels, pickle.dumps(chunks(integers, whole)), plain, ids)
    return chunks(integers, replace(whole, levels=levels))


def read_whole(chunks: Sequence[ParquetChunk]) -> FrameChunk:
    """All of the rows, in memory and independent of the files."""
    import pyarrow as pa

    joined = chunks[0].followed_by(chunks[1:])
    source, levels = joined.in_memory(), {}
    for name in source.names.keys() - source.whole.faults.keys():
        column = source._column(name)
        if pa.types.is_dictionary(joined._types[joined.names[name]]):
            levels[name] = joined.whole.levels(name)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            levels[name] = Levels(column.cat.categories, ordered=False)
    return source.as_whole(levels)


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    return kind is None or any(test(kind) for test in tests)


def _levels(chunks: bytes, numbers: frozenset[str], ids: frozenset[str], name: str) -> Levels | None:
    return None if name in numbers else _read_levels(chunks, name, name in ids)


@lru_cache(maxsize=128)
def _read_levels(chunks: bytes, name: str, are_ids: bool) -> Levels | None:
    """Chunks are copied to and from disk, so it is by their pickle that they share what this pass finds."""
    return merged_levels(
        (part for chunk in pickle.loads(chunks) for part in _levels_in(chunk, name)), are_ids
    )


def _levels_in(chunk: ParquetChunk, name: str) -> Iterator[Levels | None]:
    import pyarrow as pa

    stored = chunk.names[name]
    if pa.types.is_dictionary(kind := chunk._types[stored]):
        # Each file has its own order of categories, which joining them would lose.
        yield from (levels_in(name, array[:0].to_pandas()) for array in chunk._arrays(stored, kind))
    elif levels := levels_in(name, chunk._column(name)):
        yield levels._replace(ordered=False)


def _spans(files: Sequence[ParquetFile], most: int) -> Iterator[Span]:
    for file in files:
        for group, size in enumerate(file.group_sizes):
            edges = np.linspace(0, size, math.ceil(size / most) + 1).astype(np.int64).tolist()
            yield from (Span(file, group, *edges[i : i + 2]) for i in range(len(edges) - 1))


def _spells_integers(chunks: Sequence[ParquetChunk], name: str) -> bool:
    import pyarrow as pa

    stored = chunks[0].names[name]
    if pa.types.is_floating(kind := chunks[0]._types[stored]):
        # One file's long integers need not fit another's floats.
        arrays = (array for chunk in chunks for span in chunk._spans for array in _read(span, stored, None))
        values = (array.to_pandas().dropna().astype(float) for array in arrays)
        return all(((numbers == numbers.round()) & (numbers.abs() < 2**63)).all() for numbers in values)
    if not _is_text(kind):
        return False
    endings = set()
    for cell in (cell for chunk in chunks for cell in chunk._column(name).dropna().unique()):
        digits = re.sub(_ZERO_DECIMALS, "", cell) if cell.endswith("0") else cell
        endings.add(cell[len(digits) :])
        if len(endings) > 1 or not CANONICAL_INTEGER.fullmatch(digits) or abs(int(digits)) >= 2**63:
            return False
    return True
