"""Parts that live outside this process's memory, and the temporary files in which some are parked."""

from __future__ import annotations

import mmap
import pickle
import tempfile
import threading
import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from hevfast._errors import DataError, HevfastError
from hevfast._native._machine import count_threads
from hevfast.data._parts import Parts, R, T

_ALIGNMENT = 64
_OPENED: ContextVar[weakref.WeakSet[Spill] | None] = ContextVar("opened_spills", default=None)

# The positions of some parts, and the further arguments of the function that makes one part of them.
Job = tuple[Sequence[int], tuple[Any, ...]]


class OutsideParts(Parts[T]):
    """Parts that can also be cut up and put together in other ways, where they are."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def derive(self, function: Callable[..., R], *args: Any) -> OutsideParts[R]: ...

    @abstractmethod
    def keep(self, function: Callable[..., R], *args: Any) -> OutsideParts[R]: ...

    @abstractmethod
    def combine(self, function: Callable[..., R], jobs: Iterable[Job]) -> OutsideParts[R]:
        """A new part for each job: `function(its parts, *its arguments)`."""

    @abstractmethod
    def select(self, positions: Iterable[int]) -> OutsideParts[T]:
        """Some of the parts."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle outlives temporary files and clusters, so it must hold the parts themselves.
        return _parked, (list(self.map(itself)),)


class StreamedParts(OutsideParts[T]):
    """Each part is made when it is needed, by a function, and dropped before the next."""

    def __init__(self, makers: Iterable[Callable[[], T]], spill: Spill | None = None) -> None:
        self._makers = tuple(makers)
        self._spill = spill

    def __len__(self) -> int:
        return len(self._makers)

    def map(self, function: Callable[..., R], *args: Any) -> Iterator[R]:
        # A result that was a view of its part would hold all of that part in memory.
        return (pickle.loads(pickle.dumps(function(make(), *args), 4)) for make in self._makers)

    def derive(self, function: Callable[..., R], *args: Any) -> StreamedParts[R]:
        return StreamedParts(partial(_apply, function, make, args) for make in self._makers)

    def keep(self, function: Callable[..., R], *args: Any) -> StreamedParts[R]:
        return _parked(function(make(), *args) for make in self._makers)

    def combine(self, function: Callable[..., R], jobs: Iterable[Job]) -> StreamedParts[R]:
        return StreamedParts(
            partial(_apply_to_several, function, [self._makers[i] for i in positions], args)
            for positions, args in jobs
        )

    def select(self, positions: Iterable[int]) -> StreamedParts[T]:
        return StreamedParts(self._makers[i] for i in positions)

    def close(self) -> None:
        if self._spill is not None:
            self._spill.close()


class Spill:
    """The file has no name, so the system frees it on closing, and however the process ends."""

    def __init__(self) -> None:
        try:
            self._file = tempfile.TemporaryFile(prefix="hevfast-", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise _no_room(error) from error
        self._lock = threading.Lock()
        self._end = 0
        self.close = weakref.finalize(self, self._file.close)
        if (opened := _OPENED.get()) is not None:
            opened.add(self)

    def put(self, value: Any) -> _Spilled:
        arrays: list[pickle.PickleBuffer] = []
        pieces = [memoryview(pickle.dumps(value, 5, buffer_callback=arrays.append))]
        pieces += [array.raw() for array in arrays]
        spans, size = [], 0
        for piece in pieces:
            start = _round_up(size, _ALIGNMENT)
            size = start + len(piece)
            spans.append(slice(start, size))
        with self._lock:
            offset = _round_up(self._end, mmap.ALLOCATIONGRANULARITY)
            self._end = offset + size
            try:
                for piece, span in zip(pieces, spans, strict=True):
                    self._file.seek(offset + span.start)
                    while len(piece):
                        piece = piece[self._file.write(piece) :]
                self._file.truncate(self._end)
            except OSError as error:
                raise _no_room(error) from error
        return _Spilled(self, offset, tuple(spans))

    def view(self, offset: int, size: int) -> memoryview:
        """Only the pages that are touched are read, and they leave memory with the last array on them."""
        if self._file.closed:
            raise HevfastError("These prepared blocks were released. Fit or bind the model again.")
        return memoryview(mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_COPY, offset=offset))


@contextmanager
def closing_on_failure() -> Iterator[None]:
    """Closes the files that were opened within it. A notebook keeps a traceback, which would keep them."""
    opened: weakref.WeakSet[Spill] = weakref.WeakSet()
    token = _OPENED.set(opened)
    try:
        yield
    except BaseException:
        for spill in list(opened):
            spill.close()
        raise
    finally:
        _OPENED.reset(token)
    if (outer := _OPENED.get()) is not None:
        outer.update(opened)


def itself(part: T) -> T:
    return part


@closing_on_failure()
def _parked(parts: Iterable[T]) -> StreamedParts[T]:
    spill = Spill()
    if count_threads(None) == 1:
        return StreamedParts(map(spill.put, parts), spill)
    # Each part is written while the next is made.
    written: list[Future[_Spilled]] = []
    with ThreadPoolExecutor(1) as writer:
        for part in parts:
            if written:
                written[-1].result()
            written.append(writer.submit(spill.put, part))
            del part
    return StreamedParts((future.result() for future in written), spill)


def _apply(function: Callable[..., R], make: Callable[[], Any], args: tuple[Any, ...]) -> R:
    return function(make(), *args)


def _apply_to_several(function: Callable[..., R], makers: list[Callable[[], Any]], args: tuple) -> R:
    return function([make() for make in makers], *args)


@dataclass(frozen=True)
class _Spilled:
    """Call it to have the object back."""

    spill: Spill
    offset: int
    spans: tuple[slice, ...]

    def __call__(self) -> Any:
        view = self.spill.view(self.offset, self.spans[-1].stop)
        return pickle.loads(view[self.spans[0]], buffers=[view[span] for span in self.spans[1:]])


def _round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _no_room(error: OSError) -> DataError:
    return DataError(
        f"Cannot write a temporary file in {tempfile.gettempdir()!r} ({error.strerror or error}). "
        "Free some space there, or name another folder in the environment variable TMPDIR."
    )
