"""The errors and warnings that users meet, and the wording that their messages share."""

from __future__ import annotations

import difflib
import errno
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar


class HevfastError(Exception):
    """The base of every error that hevfast raises on purpose."""


class DataError(HevfastError, ValueError):
    """The data cannot be used as given."""


class SpecificationError(HevfastError, ValueError):
    """The model or its options are malformed, or the data does not identify it."""


class NotFinite(SpecificationError):
    """The log-likelihood cannot be computed where a search would start."""

    def __init__(self, *message: object) -> None:
        usual = (
            "The log-likelihood is not finite at the starting values. Look at `start`, `fixed` and any offset for a "
            "value of the wrong size."
        )
        super().__init__(*message or [usual])


class OutOfRange(SpecificationError):
    """A kernel cannot compute at these parameters. An optimiser takes it as a step too far."""


# MemoryError comes first, or the pickler that Dask installs cannot rebuild it.
class OutOfMemory(MemoryError, HevfastError):
    """The work does not fit in the memory that this process may use."""


class DataTooLarge(OutOfMemory, DataError):
    """The data alone does not fit in memory."""


class HevfastWarning(UserWarning):
    """A result came back, but needs a look before it is trusted."""


MEMORY_REMEDY = (
    "Keep only the columns that the model uses, stream a large sample from Parquet files, use fewer draws, classes "
    "or threads, or give the process more memory."
)
# How Python and the dynamic loader say that a thread's stack, or a library, found no room.
_NO_ROOM = ("can't start new thread", "failed to map segment", "cannot allocate memory")


def as_out_of_memory(error: BaseException | None) -> OutOfMemory | None:
    """The error to show in place of this one, if it comes from a lack of memory."""
    if isinstance(error, HevfastError):
        return error if isinstance(error, OutOfMemory) else None
    if not (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError | ImportError) and any(s in str(error).lower() for s in _NO_ROOM))
    ):
        return None
    detail = f" ({str(error).strip().rstrip('.')})" if str(error) else ""
    return OutOfMemory(f"There is not enough memory{detail}. {MEMORY_REMEDY}")


def warn(*messages: str) -> None:
    """Issue each as a `HevfastWarning`, at the user's own line from any depth."""
    if not messages:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("hevfast.", "contextlib")):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        with suppress(ValueError):  # from a closed standard error
            warnings.warn(message, HevfastWarning, stacklevel=level)


# Within a study, the warnings that its fits have issued.
_issued: ContextVar[list[str] | None] = ContextVar("issued", default=None)


@contextmanager
def each_warning_once() -> Iterator[list[str]]:
    """For a study, whose fits share their data and so their doubts. It yields those that have been issued."""
    outer = _issued.get()
    issued = [] if outer is None else outer
    token = _issued.set(issued)
    try:
        yield issued
    finally:
        _issued.reset(token)


def warn_once(*messages: str) -> None:
    """`warn`, but for what the study that is under way has said already."""
    if not messages:
        return
    with each_warning_once() as issued:
        new = [message for message in messages if message not in issued]
        issued += new
        warn(*new)


def show(label: object) -> str:
    """A label as the user would type it, without NumPy's scalar wrappers."""
    return repr(label.item() if hasattr(label, "item") else label)


def listing(labels: Iterable[object], most: int = 8) -> str:
    """Labels joined by commas, cut short after `most`."""
    labels = list(labels)
    shown = ", ".join(show(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them if none is near."""
    known = list(known)
    by_text = {str(label).casefold(): label for label in known}
    near = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    if near:
        return f"Did you mean {show(by_text[near[0]])}?"
    return f"Choose from {listing(known, 12)}." if known else "There are none to choose from."
