"""Checks the files that a command will write, before it does any work."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from hevfast._errors import DataError
from hevfast._output import as_path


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


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
