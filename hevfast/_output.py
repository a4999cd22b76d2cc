"""Writing files: whole or not at all, and with users' text safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from hevfast._errors import DataError

# A spreadsheet that splits at semicolons or tabs starts a cell after those too.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?")


def as_path(path: Any, argument: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or not (name := os.fsdecode(path)) or "\0" in name:
        raise DataError(f"{argument} must be the name of a file, not {path!r}.")
    return Path(os.path.expanduser(name))


def file_error(verb: str, path: Path, error: OSError) -> DataError:
    return DataError(f"Cannot {verb} {str(path)!r}: {error.strerror or error}.")


@contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete. Until then, the old one stays as it was."""
    path = as_path(path)
    try:
        with _replacing(path) as stream:
            yield stream
    except OSError as error:
        raise file_error("write", path, error) from None


def write_bytes(path: Path, content: bytes) -> None:
    """Whole or not at all, for a caller that deals with the `OSError` itself."""
    with _replacing(path) as stream:
        stream.write(content)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:  # a pipe or a device cannot be replaced
            yield stream
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


class Forgiving:
    """A stream for progress and remarks. If it is closed, full or missing, the work goes on without them."""

    def __init__(self, stream: IO[str] | None) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        self._try("write", text)

    def flush(self) -> None:
        self._try("flush")

    def isatty(self) -> bool:
        return bool(self._try("isatty"))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _try(self, method: str, *args: Any) -> Any:
        with suppress(AttributeError, OSError, ValueError):
            return getattr(self._stream, method)(*args)
        return None


def write_text(path: Any, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def spreadsheet_text(label: Any) -> Any:
    """The label, with an apostrophe before anything that a spreadsheet would run as a formula."""
    if not isinstance(label, str) or _NUMBER.fullmatch(label):
        return label
    return _FORMULA_START.sub(r"\1'", label)
