"""A Dask frame's partitions as parts: on the client's workers, or with no client on this machine's disk."""

from __future__ import annotations

import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import pandas as pd

from hevfast._errors import DataError
from hevfast._native._threads import at_most_threads
from hevfast.data._parts import R, T
from hevfast.data.large._chunks import Chunk, FrameChunk
from hevfast.data.large._outside import Job, OutsideParts, StreamedParts, itself
from hevfast.data.large._spill import Spill

Step = tuple[Callable[..., Any], tuple[Any, ...]]


def is_dask_frame(frame: Any) -> bool:
    return isinstance(frame, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def dask_chunks(frame: Any) -> OutsideParts[Chunk]:
    """The frame is computed once, so every later pass sees the same rows."""
    import dask

    scheduler = dask.base.get_scheduler(collections=[frame])
    client = getattr(scheduler, "__self__", None)
    partitions = frame.to_delayed()
    if isinstance(client, getattr(sys.modules.get("distributed"), "Client", ())):
        return ClusterParts(client, cast(Any, client).compute(partitions), ((FrameChunk, ()),))
    spill = Spill()

    def park(partition: pd.DataFrame) -> Any:
        return spill.put(FrameChunk(partition))

    # Other processes could not write to the file.
    local = "sync" if scheduler is dask.local.get_sync else "threads"
    return StreamedParts(dask.compute(*map(dask.delayed(park, pure=False), partitions), scheduler=local))


class ClusterParts(OutsideParts[T]):
    """Futures, and the steps that make a part of each. Dask computes again what a lost worker held."""

    def __init__(self, client: Any, futures: Sequence[Any], steps: tuple[Step, ...] = ()) -> None:
        self._client, self._futures, self._steps = client, list(futures), steps

    def __len__(self) -> int:
        return len(self._futures)

    def _submit(self, runner: Callable[..., Any], name: str, step: Step) -> list[Any]:
        if self._client.status != "running":
            raise DataError(
                "The Dask client that holds this data is closed. Start one and build the data again."
            )
        # As bytes, the arguments are pickled once, and Dask does not search them for its own keys.
        steps = _dumps((*self._steps, step))
        # Each pass is a group of its own. Dask would place one large group's tasks without regard to the data.
        group = f"hevfast-{name}-{uuid.uuid4().hex}"
        keys = [(group, position) for position in range(len(self))]
        return self._client.map(runner, self._futures, key=keys, steps=steps, n_tasks=len(self))

    def map(self, function: Callable[..., R], *args: Any) -> Iterator[R]:
        return iter(self._client.gather(self._submit(_run, _name(function), (function, args))))

    def first(self, function: Callable[..., R], *args: Any) -> R:
        return next(self.select([0]).map(function, *args))

    def derive(self, function: Callable[..., R], *args: Any) -> ClusterParts[R]:
        return ClusterParts(self._client, self._futures, (*self._steps, (function, args)))

    def keep(self, function: Callable[..., R], *args: Any) -> ClusterParts[R]:
        return ClusterParts(self._client, self._submit(_run_and_hold, _name(function), (function, args)))

    def combine(self, function: Callable[..., R], jobs: Iterable[Job]) -> ClusterParts[R]:
        held = (self.keep(itself) if self._steps else self)._futures
        inputs, steps = zip(
            *(([held[i] for i in positions], _dumps(((function, args),))) for positions, args in jobs),
            strict=True,
        )
        key = f"hevfast-{_name(function)}"
        return ClusterParts(
            self._client, self._client.map(_run_on_several, inputs, steps, key=key, pure=False)
        )

    def select(self, positions: Iterable[int]) -> ClusterParts[T]:
        return ClusterParts(self._client, [self._futures[i] for i in positions], self._steps)

    def close(self) -> None:
        self._futures = []


class Held:
    """A part with its size, by which Dask decides to send tasks to the data, and when to spill."""

    def __init__(self, part: Any) -> None:
        self.part = part
        arrays: list[pickle.PickleBuffer] = []
        self._size = len(pickle.dumps(part, 5, buffer_callback=arrays.append))
        self._size += sum(array.raw().nbytes for array in arrays)

    def __sizeof__(self) -> int:
        return self._size


def _dumps(steps: tuple[Step, ...]) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(steps)


def _name(function: Callable[..., Any]) -> str:
    """Dask times tasks by name, so quick and slow ones must not share one."""
    return "".join(filter(str.isalpha, getattr(function, "__name__", "read")))


def _run(held: Any, steps: bytes, n_tasks: int) -> Any:
    from distributed import get_worker

    part = held.part if isinstance(held, Held) else held
    # All of a pass's tasks may run on this worker at once.
    with at_most_threads(max(1, get_worker().state.nthreads // n_tasks)):
        for function, args in pickle.loads(steps):
            part = function(part, *args)
    return part


def _run_and_hold(held: Any, steps: bytes, n_tasks: int) -> Held:
    return Held(_run(held, steps, n_tasks))


def _run_on_several(several: list[Held], steps: bytes) -> Held:
    return _run_and_hold([held.part for held in several], steps, sys.maxsize)
