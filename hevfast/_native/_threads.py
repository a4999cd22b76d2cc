"""How many threads a pass may use."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from hevfast._errors import SpecificationError
from hevfast._native import _core

_CEILING = ContextVar("most_threads", default=1024)


def count_threads(threads: int | None) -> int:
    """The number asked for, or else the most that OpenMP, the affinity mask and the cgroup allow."""
    if threads is None:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else math.inf
        return int(min(_core.max_threads(), allowed, _own_quota(), _CEILING.get()))
    if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or threads < 1:
        raise SpecificationError(f"threads must be a positive whole number or None, not {threads!r}.")
    return min(int(threads), _CEILING.get())


@contextmanager
def at_most_threads(most: int) -> Iterator[None]:
    """Limits the passes that this thread starts, whatever they ask for."""
    token = _CEILING.set(min(most, _CEILING.get()))
    try:
        yield
    finally:
        _CEILING.reset(token)


@cache
def _own_quota() -> float:
    return cgroup_quota(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))


def cgroup_quota(membership: Path, root: Path) -> float:
    """The tightest CPU quota on a process's cgroups and their parents, in whole cores; infinite if none."""
    folders = {root, root / "cpu"}
    for line in _read(membership).splitlines():
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if controllers == "" or "cpu" in controllers.split(","):
            inner = Path(group.lstrip("/"))
            folders |= {root / ("cpu" if controllers else "") / level for level in (inner, *inner.parents)}
    return min(map(_folder_quota, folders))


def _folder_quota(folder: Path) -> float:
    version_1 = f"{_read(folder / 'cpu.cfs_quota_us')} {_read(folder / 'cpu.cfs_period_us')}"
    fields = (_read(folder / "cpu.max") or version_1).split()
    if len(fields) != 2 or not all(field.isdigit() and int(field) > 0 for field in fields):
        return math.inf
    return math.ceil(int(fields[0]) / int(fields[1]))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeError):
        return ""
