"""Which frames are read whole, and which in chunks."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from hevfast._errors import DataError
from hevfast.data._source import PandasSource, Source, open_source
from hevfast.data.large._chunks import Chunk
from hevfast.data.large._dask import dask_chunks, is_dask_frame
from hevfast.data.large._outside import OutsideParts, StreamedParts

# Parquet with more values than this, which take 256 MB as numbers, is streamed unasked.
LARGE_CELLS = 1 << 25


def open_frame(
    frame: Any,
    labels: Sequence[str],
    read: Mapping[str, Any] | None,
    stream: bool | None,
    strict: bool = True,
) -> tuple[Source, OutsideParts[Chunk] | None]:
    """A source and None; or a source that only names the columns, and the chunks.

    Unless `strict`, the options in `read` were meant for another file, and streaming ignores them.
    """
    if not isinstance(stream, bool | None):
        raise DataError(f"stream must be True, False or None, not {stream!r}.")
    if is_dask_frame(frame):
        if stream is False:
            return PandasSource(frame.compute()), None
        return PandasSource(frame._meta), dask_chunks(frame)
    if not isinstance(frame, str | os.PathLike | list | tuple):
        if stream:
            raise DataError(
                f"stream=True needs Parquet files or a Dask frame, not {type(frame).__name__}. Leave it out."
            )
        return open_source(frame, labels, read), None
    return _open_files(frame, labels, read, stream, strict)


def _open_files(
    frame: Any, labels: Sequence[str], read: Mapping[str, Any] | None, stream: bool | None, strict: bool
) -> tuple[Source, OutsideParts[Chunk] | None]:
    from hevfast.data.large._parquet import parquet_chunks
    from hevfast.data.large._parquet_files import is_parquet, names_several_files, parquet_files

    must = stream or names_several_files(frame)
    if must and isinstance(frame, list | tuple) and not names_several_files(frame):
        raise DataError("A list must hold the paths of Parquet files.")
    if not must and (stream is False or (read and strict) or not is_parquet(frame)):
        return open_source(frame, labels, read), None
    if read and strict:
        raise DataError("read= does not apply to Parquet that is streamed or in several files. Leave it out.")
    try:
        files = parquet_files(frame)
    except DataError:
        if must:
            raise
        return open_source(frame, labels, read), None
    if stream is None:
        stream = sum(sum(file.group_sizes) * len(file.types) for file in files) > LARGE_CELLS
    if not must and not stream:
        return open_source(frame, labels, read), None
    chunks = parquet_chunks(files, labels)
    if stream:
        return chunks[0], StreamedParts(partial(chunk.cut, 0, chunk.n_rows) for chunk in chunks)
    return PandasSource(chunks[0].followed_by(chunks[1:]).frame(), loose=True), None
