"""Which frames are read whole, and which in chunks."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from hevfast._errors import DataError, listing
from hevfast.data._source import Declared, PandasSource, Source, open_source
from hevfast.data.distributed._chunks import Chunk, Whole
from hevfast.data.distributed._dask import dask_chunks, dask_whole, is_dask_frame
from hevfast.data.distributed._folders import find_files, is_parquet, names_several_files
from hevfast.data.distributed._outside import OutsideParts, StreamedParts
from hevfast.data.distributed._parquet import parquet_chunks, parquet_files, read_whole
from hevfast.data.io._options import as_names

# Parquet with more values than this, which take 256 MB as numbers, is streamed unasked.
_LARGE_CELLS = 1 << 25
_READ_ANYWHERE = ("missing", "text", "labels")


def open_frame(
    frame: Any,
    labels: Sequence[str],
    read: Mapping[str, Any] | None,
    stream: bool | None,
    strict: bool = True,
) -> tuple[Source, OutsideParts[Chunk] | None]:
    """A source and None; or a source that only names the columns, and the chunks.

    Unless `strict`, the options in `read` were meant for another file, and streaming ignores those that do not apply.
    """
    if not isinstance(stream, bool | None):
        raise DataError(f"stream must be True, False or None, not {stream!r}.")
    if is_dask_frame(frame):
        declared = Declared.of(read, labels)
        if stream is False:
            return dask_whole(frame, labels, declared), None
        return PandasSource(frame._meta), dask_chunks(frame, labels, declared)
    if isinstance(frame, str | os.PathLike | list | tuple):
        if opened := _open_parquet(frame, labels, read or {}, stream, strict):
            return opened
    elif stream:
        raise DataError(
            f"stream=True needs Parquet files or a Dask frame, not {type(frame).__name__}. Leave it out."
        )
    return open_source(frame, labels, read, strict), None


def _open_parquet(
    frame: Any, labels: Sequence[str], read: Mapping[str, Any], stream: bool | None, strict: bool
) -> tuple[Source, OutsideParts[Chunk] | None] | None:
    """As `open_frame`, for Parquet that is streamed or in several files. None leaves it to the file reader."""
    must = stream or names_several_files(frame)
    if must and isinstance(frame, list | tuple) and not names_several_files(frame):
        raise DataError("A list must hold the paths of Parquet files.")
    inapplicable = [key for key in read if key not in _READ_ANYWHERE] if strict else []
    if not must and (stream is False or inapplicable or not is_parquet(frame)):
        return None
    if inapplicable:
        raise DataError(
            "read= does not apply to Parquet that is streamed or in several files, but for "
            f"{listing(_READ_ANYWHERE)}. Leave out {listing(inapplicable)}."
        )
    labels, text = [*labels, *as_names(read.get("labels"))], as_names(read.get("text"))
    doubts: list[str] = []
    try:
        files, faults = parquet_files(find_files(frame, doubts.append), labels, text)
    except DataError:
        if must:
            raise
        return None
    if stream is None:
        stream = sum(sum(file.group_sizes) * len(file.types) for file in files) > _LARGE_CELLS
    if not must and not stream:
        return None
    whole = Whole(faults=faults, declared=Declared.of(read, labels), doubts=tuple(doubts))
    chunks = parquet_chunks(files, whole, labels, text)
    if stream:
        return chunks[0], StreamedParts(partial(chunk.cut, 0, chunk.n_rows) for chunk in chunks)
    return read_whole(chunks), None
