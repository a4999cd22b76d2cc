"""Parquet files as chunks that read a column when it is asked for."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast.data._source import find_name
from hevfast.data.files._cells import CANONICAL_INTEGER
from hevfast.data.files._options import tidy
from hevfast.data.large._chunks import Chunk
from hevfast.data.large._parquet_files import ParquetFile

# A part has at most about this many values. Of a wider file than this, few columns will be used.
PART_CELLS, MOST_COLUMNS = 1 << 24, 64
_BATCH_ROWS = 1 << 16


class Span(NamedTuple):
    """Some consecutive rows of one row group."""

    file: ParquetFile
    group: int
    start: int
    stop: int


class ParquetChunk(Chunk):
    """`first` numbers its first row among all. `integers` are label columns to be read as whole numbers."""

    def __init__(
        self, spans: Sequence[Span], columns: Sequence[str], first: int, integers: frozenset[str]
    ) -> None:
        n_rows = sum(span.stop - span.start for span in spans)
        super().__init__(((tidy(name), name) for name in columns), n_rows, loose=True)
        self._spans, self._columns, self._first, self._integers = tuple(spans), columns, first, integers

    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self._first, self._first + self.n_rows)

    def frame(self) -> pd.DataFrame:
        columns = {name: self._column(self.resolve(name)) for name in self.names}
        return pd.DataFrame(columns, copy=False).set_axis(self.row_labels())

    def cut(self, start: int, stop: int) -> ParquetChunk:
        spans, before = [], 0
        for span in self._spans:
            size = span.stop - span.start
            low, high = max(start - before, 0), min(stop - before, size)
            if low < high:
                spans.append(span._replace(start=span.start + low, stop=span.start + high))
            before += size
        return ParquetChunk(spans, self._columns, self._first + start, self._integers)

    def followed_by(self, others: Sequence[ParquetChunk]) -> ParquetChunk:
        spans: list[Span] = []
        for span in (span for chunk in (self, *others) for span in chunk._spans):
            continues = spans and spans[-1][:2] == span[:2] and spans[-1].stop == span.start
            spans.append(spans.pop()._replace(stop=span.stop) if continues else span)
        return ParquetChunk(spans, self._columns, self._first, self._integers)

    def _column(self, name: str) -> pd.Series:
        import pyarrow as pa

        stored = self.names[name]
        kind = self._spans[0].file.types[stored]
        is_text = kind in (pa.string(), pa.large_string())
        arrays = [array for span in self._spans for array in _read(span, stored, is_text)]
        if is_text:
            column = _tidy_text(pa.chunked_array(arrays))
        else:
            arrow = pa.chunked_array([array.cast(kind) for array in arrays], kind)
            # As floats, long ids would run together.
            nullable = {kind: pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()}
            gaps = pa.types.is_integer(kind) and arrow.null_count
            column = arrow.to_pandas(types_mapper=nullable.get if gaps else None)
        if stored not in self._integers:
            return column
        return (column.astype("string") if is_text else column).astype("Int64")


def _read(span: Span, name: str, is_text: bool) -> Iterator[Any]:
    """A span of one column, in batches, so that a huge row group is never in memory at once."""
    import pyarrow as pa

    file = span.file
    implied = file.implied(name, span.group, span.start, span.stop)
    if implied is not None:
        yield implied.cast(pa.string()).dictionary_encode() if is_text else implied
        return
    with file.open([name] if is_text else None) as reader:
        done = 0
        for batch in reader.iter_batches(_BATCH_ROWS, [span.group], [name], use_threads=False):
            low, high = max(span.start - done, 0), min(span.stop - done, len(batch))
            if low < high:
                array = batch.column(0).slice(low, high - low)
                yield array.cast(pa.dictionary(pa.int32(), pa.string())) if is_text else array
            done += len(batch)
            if done >= span.stop:
                return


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


def parquet_chunks(files: Sequence[ParquetFile], labels: Iterable[str]) -> list[ParquetChunk]:
    """Consecutive chunks of bounded size. Labels that are all written as whole numbers become those."""
    columns = tuple(files[0].types)
    most = max(1, PART_CELLS // min(len(columns), MOST_COLUMNS))
    groups: list[list[Span]] = []
    room = 0
    for span in _spans(files, most):
        if span.stop - span.start > room:
            groups.append([])
            room = most
        groups[-1].append(span)
        room -= span.stop - span.start

    def chunks(integers: frozenset[str]) -> list[ParquetChunk]:
        made, first = [], 0
        for spans in groups:
            made.append(ParquetChunk(spans, columns, first, integers))
            first += made[-1].n_rows
        return made

    as_stored = chunks(frozenset())
    names = as_stored[0].names
    found = filter(None, (find_name(label, names, loose=True) for label in labels))
    return chunks(frozenset(names[name] for name in found if _spells_integers(as_stored, name)))


def _spans(files: Sequence[ParquetFile], most: int) -> Iterator[Span]:
    for file in files:
        for group, size in enumerate(file.group_sizes):
            edges = np.linspace(0, size, math.ceil(size / most) + 1).astype(np.int64).tolist()
            yield from (Span(file, group, *edges[i : i + 2]) for i in range(len(edges) - 1))


def _spells_integers(chunks: Sequence[ParquetChunk], name: str) -> bool:
    import pyarrow as pa

    kind = chunks[0]._spans[0].file.types[chunks[0].names[name]]
    if pa.types.is_floating(kind):
        values = (chunk._column(name).dropna() for chunk in chunks)
        return all(((numbers == numbers.round()) & (numbers.abs() < 2**63)).all() for numbers in values)
    return kind in (pa.string(), pa.large_string()) and all(
        CANONICAL_INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63
        for chunk in chunks
        for cell in chunk._column(name).dropna().unique()
    )
