"""Objects parked in a temporary file, whose arrays come back memory-mapped."""

from __future__ import annotations

import mmap
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from hevfast._errors import DataError, HevfastError

_ALIGNMENT = 64
_OPENED: ContextVar[weakref.WeakSet[Spill] | None] = ContextVar("opened_spills", default=None)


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

    def put(self, value: Any) -> Spilled:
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
        return Spilled(self, offset, tuple(spans))

    def view(self, offset: int, size: int) -> memoryview:
        """Only the pages that are touched are read, and they leave memory with the last array on them."""
        if self._file.closed:
            raise HevfastError("These prepared blocks were released. Fit or bind the model again.")
        return memoryview(mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_COPY, offset=offset))


@dataclass(frozen=True)
class Spilled:
    """Call it to have the object back."""

    spill: Spill
    offset: int
    spans: tuple[slice, ...]

    def __call__(self) -> Any:
        view = self.spill.view(self.offset, self.spans[-1].stop)
        return pickle.loads(view[self.spans[0]], buffers=[view[span] for span in self.spans[1:]])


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


def _round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _no_room(error: OSError) -> DataError:
    return DataError(
        f"Cannot write a temporary file in {tempfile.gettempdir()!r} ({error.strerror or error}). "
        "Free some space there, or name another folder in the environment variable TMPDIR."
    )
