"""Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import json
import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from hevfast._errors import HevfastWarning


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
