"""A Dask frame's partitions as parts: on the client's workers, or with no client on this machine's disk."""

from __future__ import annotations

import asyncio
import os
import pickle
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from hevfast import _ENVIRONMENT
from hevfast._errors import DataError, HevfastError
from hevfast._native._machine import at_most_threads
from hevfast.data._parts import R, T
from hevfast.data._source import Declared
from hevfast.data.distributed._chunks import Chunk, FrameChunk, Levels, Whole, levels_in, merged_levels
from hevfast.data.distributed._outside import Job, OutsideParts, Spill, StreamedParts, itself

_Step = tuple[Callable[..., Any], tuple[Any, ...]]

# The seconds for which a cluster may be without workers.
_PATIENCE = 60
_TIMEOUT_SETTING = "distributed.scheduler.no-workers-timeout"
# With more parts than this, every thread is taken to have one.
_MOST_PEERS = 128
# The attribute that marks an error as one of our own steps', and not Dask's.
_OURS = "raised_by_hevfast"
# A local cluster sets both of these in its client's environment too. The first alone is the user's own.
_USER_LIMITS = "OMP_NUM_THREADS" in _ENVIRONMENT and "MALLOC_TRIM_THRESHOLD_" not in _ENVIRONMENT

_CHANGED = (
    "came back different when Dask computed partition {} again, as after the loss of a worker. Its source has "
    "changed, or its graph is not deterministic (random numbers, a merge, a shuffle). Write the frame to "
    "Parquet, and build the data from that."
)
# Among the types that pandas infers.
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


def is_dask_frame(frame: Any) -> bool:
    return isinstance(frame, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def dask_whole(frame: Any, labels: Collection[str], declared: Declared) -> FrameChunk:
    """The frame in memory, joined by the rules that hold for its chunks."""
    import dask

    parts = [_profiled(part, frame._meta.columns, False) for part in dask.compute(*frame.to_delayed())]
    whole = _whole_of([part.profile for part in parts], labels, declared)
    first, *rest = (FrameChunk(part.frame, whole=whole) for part in parts)
    return first.followed_by(rest).as_whole()


def dask_chunks(frame: Any, labels: Collection[str], declared: Declared) -> OutsideParts[Chunk]:
    """The frame is computed once, and what a lost worker makes Dask compute again must come out the same."""
    import dask

    scheduler = dask.base.get_scheduler(collections=[frame])
    client = getattr(scheduler, "__self__", None)
    partitions, columns = frame.to_delayed(), frame._meta.columns
    seen: OutsideParts[_Partition]
    if isinstance(client, getattr(sys.modules.get("distributed"), "Client", ())):
        _check_running(client)
        seen = _ClusterParts(client, cast(Any, client).compute(partitions)).keep(_profiled, columns, True)
        # A cluster may still be waiting for its first workers.
        profiles = list(seen.map(_profile_of, patient=True))
    else:
        spill = Spill()

        def park(partition: pd.DataFrame) -> Any:
            part = _profiled(partition, columns, False)
            return spill.put(part), part.profile

        # Other processes could not write to the file.
        local = "sync" if scheduler is dask.local.get_sync else "threads"
        parked = dask.compute(*map(dask.delayed(park, pure=False), partitions), scheduler=local)
        seen, profiles = StreamedParts(maker for maker, _ in parked), [profile for _, profile in parked]
    whole = _whole_of(profiles, labels, declared)
    jobs = [([i], (i, profile.digests, whole)) for i, profile in enumerate(profiles)]
    return seen.combine(_as_first_seen, jobs)


class _ColumnProfile(NamedTuple):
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


class _Partition(NamedTuple):
    frame: pd.DataFrame
    profile: _ColumnProfile


def _profiled(frame: pd.DataFrame, columns: pd.Index, may_recur: bool) -> _Partition:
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
            column = chunk.column(chunk.resolve(name))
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
    return _Partition(frame, _ColumnProfile(kinds, levels, faults, digests))


def _profile_of(partition: _Partition) -> _ColumnProfile:
    return partition.profile


def _digest(column: pd.Series | pd.Index) -> int | None:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return zlib.crc32(np.ascontiguousarray(column).data)
    try:
        return zlib.crc32(pd.util.hash_pandas_object(column, index=False).to_numpy().data)
    except (TypeError, ValueError, NotImplementedError):
        return None  # no model can use such a column


def _whole_of(profiles: Sequence[_ColumnProfile], labels: Collection[str], declared: Declared) -> Whole:
    faults = {name: why for profile in profiles for name, why in profile.faults.items()}
    levels, floats = {}, set()
    for name in {name for profile in profiles for name in (*profile.kinds, *profile.levels)} - set(faults):
        numbers = {i: profile.kinds[name] for i, profile in enumerate(profiles) if name in profile.kinds}
        others = {i: profile.levels[name] for i, profile in enumerate(profiles) if name in profile.levels}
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


def _as_first_seen(
    partitions: list[_Partition], number: int, digests: Mapping[str | None, int | None], whole: Whole
) -> FrameChunk:
    """The partition as a chunk. A column that has changed since it was first seen is an error to use."""
    frame, profile = partitions[0]
    changed = {name for name, digest in digests.items() if profile.digests.get(name) != digest}
    if None in changed:
        raise DataError(f"The frame's rows {_CHANGED.format(number)}")
    faults = {str(name): f"Column {name!r} {_CHANGED.format(number)}" for name in changed}
    return FrameChunk(frame, whole=whole.with_faults(faults))


class _ClusterParts(OutsideParts[T]):
    """Futures, and the steps that make a part of each. Dask computes again what a lost worker held."""

    def __init__(self, client: Any, futures: Sequence[Any], steps: tuple[_Step, ...] = ()) -> None:
        self._client, self._futures, self._steps = client, list(futures), steps

    def __len__(self) -> int:
        return len(self._futures)

    def map(self, function: Callable[..., R], *args: Any, patient: bool = False) -> Iterator[R]:
        return iter(_gather(self._client, self._submit(_run, function, args), patient))

    def first(self, function: Callable[..., R], *args: Any) -> R:
        return next(self.select([0]).map(function, *args))

    def derive(self, function: Callable[..., R], *args: Any) -> _ClusterParts[R]:
        return _ClusterParts(self._client, self._futures, (*self._steps, (function, args)))

    def keep(self, function: Callable[..., R], *args: Any) -> _ClusterParts[R]:
        return _ClusterParts(self._client, self._submit(_run_and_hold, function, args))

    def combine(self, function: Callable[..., R], jobs: Iterable[Job]) -> _ClusterParts[R]:
        held = (self.keep(itself) if self._steps else self)._futures
        inputs, steps = zip(
            *(([held[i] for i in positions], _dumps(((function, args),))) for positions, args in jobs),
            strict=True,
        )
        key = f"hevfast-{_task_name(function)}"
        with _cluster_errors(self._client, held):
            futures = self._client.map(_run_on_several, inputs, steps, key=key, pure=False)
        return _ClusterParts(self._client, futures)

    def select(self, positions: Iterable[int]) -> _ClusterParts[T]:
        return _ClusterParts(self._client, [self._futures[i] for i in positions], self._steps)

    def close(self) -> None:
        self._futures = []

    def _submit(self, runner: Callable[..., Any], function: Callable[..., Any], args: tuple) -> list[Any]:
        # As bytes, the arguments are pickled once, and Dask does not search them for its own keys.
        steps = _dumps((*self._steps, (function, args)))
        # Each pass is a group of its own. Dask would place one large group's tasks without regard to the data.
        group = f"hevfast-{_task_name(function)}-{uuid.uuid4().hex}"
        keys = [(group, position) for position in range(len(self))]
        are_placed = len(self) <= _MOST_PEERS and all(future.done() for future in self._futures)
        peers = pickle.dumps([future.key for future in self._futures] if are_placed else len(self))
        # Dask would turn a large keyword argument into a task named by the keyword, which all passes would share.
        task = partial(runner, steps=steps, peers=peers, offer=not _USER_LIMITS)
        with _cluster_errors(self._client, self._futures):
            return self._client.map(task, self._futures, key=keys)


def _gather(client: Any, futures: Sequence[Any], patient: bool) -> list[Any]:
    """Dask itself would wait for ever on a cluster that has lost all its workers. So does this, if `patient`."""
    import dask

    scales_itself = getattr(client.cluster, "_adaptive", None) is not None
    patient = patient or scales_itself or bool(dask.config.get(_TIMEOUT_SETTING, None))

    async def watch() -> list[Any]:
        results = asyncio.ensure_future(client.gather(futures, asynchronous=True))
        last_worker = time.monotonic()
        try:
            while not (await asyncio.wait([results], timeout=1))[0]:
                _check_running(client)
                if patient or await client.nthreads(asynchronous=True):
                    last_worker = time.monotonic()
                elif time.monotonic() - last_worker > _PATIENCE:
                    raise DataError(
                        f"The Dask cluster has had no worker for {_PATIENCE} seconds. Start some and try again, "
                        f"or wait longer with Dask's setting {_TIMEOUT_SETTING!r}."
                    )
            return results.result()
        except asyncio.CancelledError as error:  # which `sync` would lose
            raise CancelledError from error
        finally:
            results.cancel()

    with _cluster_errors(client, futures):
        return client.sync(watch)


@contextmanager
def _cluster_errors(client: Any, futures: Sequence[Any]) -> Iterator[None]:
    """Says what became of the cluster, in place of what Dask raises. What our own steps raise passes through."""
    from distributed import KilledWorker

    lost = (
        "The Dask cluster has lost this data: it was restarted, or its futures were cancelled, or a worker died "
        "with rows that cannot be computed again. Build the data again; checkpoint= lets a fit resume."
    )
    _check_running(client)
    if any(future.status == "cancelled" for future in futures):
        raise DataError(lost)
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        if isinstance(error, HevfastError | MemoryError) or hasattr(error, _OURS):
            raise
        _check_running(client)
        if isinstance(error, CancelledError | asyncio.CancelledError):
            raise DataError(lost) from error
        if isinstance(error, KilledWorker):
            raise DataError(
                "Dask's workers keep dying on one part of this data, most often for lack of memory. "
                "Give them more, or make smaller partitions, and build the data again."
            ) from error
        raise DataError(
            f"Dask could not compute or fetch this data ({type(error).__name__}: {error}). "
            "Check the cluster and what the frame is read from, and build the data again."
        ) from error


def _check_running(client: Any) -> None:
    if client.status != "running":
        raise DataError("The Dask client that holds this data is closed. Start one and build the data again.")


def _dumps(steps: tuple[_Step, ...]) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(steps)


def _task_name(function: Callable[..., Any]) -> str:
    """Dask times tasks by name, so quick and slow ones must not share one."""
    return "".join(filter(str.isalpha, getattr(function, "__name__", "read")))


class _Held:
    """A part with its size, by which Dask decides to send tasks to the data, and when to spill."""

    def __init__(self, part: Any) -> None:
        self.part = part
        arrays: list[pickle.PickleBuffer] = []
        self._size = len(pickle.dumps(part, 5, buffer_callback=arrays.append))
        self._size += sum(array.raw().nbytes for array in arrays)

    def __sizeof__(self) -> int:
        return self._size


def _run(held: Any, steps: bytes, peers: bytes, offer: bool) -> Any:
    """`peers` has the keys of the pass's parts, or their number if it is not known where they are."""
    from distributed import get_worker

    worker, keys = get_worker(), pickle.loads(peers)
    part = held.part if isinstance(held, _Held) else held
    # The tasks on all the parts that this worker holds may run at once.
    at_once = keys if isinstance(keys, int) else sum(key in worker.data for key in keys)
    # A nanny sets this to 1 unasked, as it expects a task for each thread.
    offer = offer and bool(worker.nanny) and os.environ.get("OMP_NUM_THREADS") == "1"
    try:
        with at_most_threads(max(1, worker.state.nthreads // max(1, at_once)), offer):
            for function, args in pickle.loads(steps):
                part = function(part, *args)
    except Exception as error:
        setattr(error, _OURS, True)
        raise
    return part


def _run_and_hold(held: Any, steps: bytes, peers: bytes, offer: bool) -> _Held:
    return _Held(_run(held, steps, peers, offer))


def _run_on_several(several: list[_Held], steps: bytes) -> _Held:
    return _run_and_hold([held.part for held in several], steps, pickle.dumps(sys.maxsize), False)
