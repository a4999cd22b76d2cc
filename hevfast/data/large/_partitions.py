"""What the partitions of a Dask frame hold, which its `meta` need not tell, and whether they stay the same."""

from __future__ import annotations

import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.data._source import Declared
from hevfast.data.large._chunks import FrameChunk, Levels, Whole, levels_in, merged_levels

_CHANGED = (
    "came back different when Dask computed partition {} again, as after the loss of a worker. Its source has "
    "changed, or its graph is not deterministic (random numbers, a merge, a shuffle). Write the frame to "
    "Parquet, and build the data from that."
)
_NOT_NUMBERS = {
    "string",
    "datetime64",
    "datetime",
    "date",
    "timedelta64",
    "timedelta",
    "mixed",
    "mixed-integer",
}


class Look(NamedTuple):
    """A partition's columns.

    Attributes
    ----------
    kinds
        NumPy's letter for each column of numbers that has a value.
    digests
        A checksum of each column, and under None that of the index.
    """

    kinds: Mapping[str, str]
    levels: Mapping[str, Levels]
    faults: Mapping[str, str]
    digests: Mapping[str | None, int | None]


class Partition(NamedTuple):
    frame: pd.DataFrame
    look: Look


def look_at(frame: pd.DataFrame, columns: pd.Index, may_recur: bool) -> Partition:
    """A partition with the `columns` that its frame promised. If it `may_recur`, it gets checksums."""
    kinds, levels, faults = {}, {}, {}
    digests: dict[str | None, int | None] = {None: _digest(frame.index)} if may_recur else {}
    if not frame.columns.equals(columns):
        lacking = columns.difference(frame.columns) if len(frame) else ()
        faults = {str(x): f"Column {str(x)!r} is not in every partition. Give it to all." for x in lacking}
        frame = frame.reindex(columns=columns)
    chunk = FrameChunk(frame)
    for name in chunk.names:
        try:
            column = chunk._column(chunk.resolve(name))
            # An empty partition may have Dask's stand-in for categories that it does not know.
            if len(frame) and (found := levels_in(name, column)):
                levels[name] = found
        except DataError as error:
            faults[name] = str(error)
            continue
        if column.dtype.kind in "biuf" and pd.notna(column).any():
            kinds[name] = column.dtype.kind
        if may_recur:
            digests[name] = _digest(column)
    return Partition(frame, Look(kinds, levels, faults, digests))


def _digest(column: pd.Series | pd.Index) -> int | None:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return zlib.crc32(np.ascontiguousarray(column).data)
    try:
        return zlib.crc32(pd.util.hash_pandas_object(column, index=False).to_numpy().data)
    except (TypeError, ValueError, NotImplementedError):
        return None  # no model can use such a column


def whole_of(looks: Sequence[Look], labels: Collection[str], declared: Declared) -> Whole:
    faults = {name: why for look in looks for name, why in look.faults.items()}
    levels, floats = {}, set()
    for name in {name for look in looks for name in (*look.kinds, *look.levels)} - set(faults):
        numbers = {i: look.kinds[name] for i, look in enumerate(looks) if name in look.kinds}
        others = {i: look.levels[name] for i, look in enumerate(looks) if name in look.levels}
        odd = next((i for i, part in others.items() if part.labels.inferred_type in _NOT_NUMBERS), None)
        if numbers and odd is not None:
            faults[name] = (
                f"Column {name!r} holds numbers in partition {min(numbers)}, but {others[odd].labels[0]!r} in "
                f"partition {odd}. Give it one type, with astype() or the reader's dtype=."
            )
        elif not numbers:
            levels[name] = merged_levels(others.values(), name in labels)
        elif "f" in numbers.values() and len(set(numbers.values())) > 1:
            floats.add(name)
    return Whole(levels.get, faults, frozenset(floats), declared)


def as_first_seen(
    partitions: list[Partition], number: int, digests: Mapping[str | None, int | None], whole: Whole
) -> FrameChunk:
    """The partition as a chunk. A column that has changed since the first look is an error to use."""
    frame, look = partitions[0]
    changed = {name for name, digest in digests.items() if look.digests.get(name) != digest}
    if None in changed:
        raise DataError(f"The frame's rows {_CHANGED.format(number)}")
    faults = {str(name): f"Column {name!r} {_CHANGED.format(number)}" for name in changed}
    return FrameChunk(frame, whole=whole.with_faults(faults))
