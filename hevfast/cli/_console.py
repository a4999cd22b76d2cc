"""Where a command writes: results to standard output or to checked files, and all else to standard error."""

from __future__ import annotations

import json
import math
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from hevfast._errors import DataError, HevfastWarning
from hevfast._output import as_path


def say(text: object) -> None:
    _write(str(text), sys.stdout)


def complain(text: str) -> None:
    with suppress(OSError):  # a remark that cannot be made must not cost the results
        _write(text, sys.stderr)


def warn(text: str) -> None:
    complain(f"hevfast: warning: {text}")


def print_json(value: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    say(json.dumps(_finite(value), indent=2, allow_nan=False, default=str))


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Holds back warnings, and lists each of hevfast's once. They are shown after all if an error follows."""
    found: list[str] = []

    def gather(message: Warning | str, category: type[Warning], *details: object) -> None:
        if not issubclass(category, HevfastWarning):
            warn(str(message))
        elif str(message) not in found:
            found.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = gather  # type: ignore[assignment]
        try:
            yield found
        except Exception:
            for text in found:
                warn(text)
            raise


def check_outputs(outputs: Mapping[str, str | Path | None], inputs: Iterable[str | Path]) -> None:
    """Refuse an output, given by its option, that cannot be written or would replace a file in use."""
    in_use = [(as_path(path), "an input") for path in inputs]
    for option, name in outputs.items():
        if name is None:
            continue
        path = as_path(name, option)
        if path.is_dir():
            raise DataError(f"{option} names the folder {str(path)!r}. Name a file in it.")
        if path.exists() and not path.is_file():
            continue
        for other, use in in_use:
            if _same(path, other):
                raise DataError(
                    f"{option} would overwrite {str(other)!r}, which is {use}. Name another file."
                )
        folder = Path(os.path.realpath(path)).parent
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            state = "is read-only" if folder.is_dir() else "does not exist"
            raise DataError(f"{option} cannot write {str(path)!r}: the folder {str(folder)!r} {state}.")
        in_use.append((path, f"what {option} writes"))


def _write(text: str, stream: TextIO) -> None:
    """A label must neither drive the terminal nor fail on its encoding."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
