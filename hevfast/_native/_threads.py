"""How many threads a pass may use."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from hevfast._errors import SpecificationError
from hevfast._native import FIRST_AFFINITY, _core, affinity

_CEILING = ContextVar("most_threads", default=1024)
_OFFERED = ContextVar("threads_offered", default=False)
_FIRST_PLACE, _ALL_PLACES = _core.places() if hasattr(_core, "places") else (frozenset(), frozenset())


def count_threads(threads: int | None) -> int:
    """The number asked for, or else the most that OpenMP, the affinity mask and the cgroup allow."""
    if threads is None:
        usual = math.inf if _OFFERED.get() else _core.max_threads()
        return int(min(usual, _count_processors(), _own_quota(), _CEILING.get()))
    if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or threads < 1:
        raise SpecificationError(f"threads must be a positive whole number or None, not {threads!r}.")
    return min(int(threads), _CEILING.get())


@contextmanager
def at_most_threads(most: int, offered: bool = False) -> Iterator[None]:
    """Limits the passes that this thread starts, whatever they ask for.

    If the threads are `offered`, passes take them by default, whatever `OMP_NUM_THREADS` says.
    """
    ceiling, offer = _CEILING.set(min(most, _CEILING.get())), _OFFERED.set(offered or _OFFERED.get())
    try:
        yield
    finally:
        _CEILING.reset(ceiling)
        _OFFERED.reset(offer)


def _count_processors() -> float:
    allowed = affinity()
    if allowed is None:
        return math.inf
    if allowed == _FIRST_PLACE == FIRST_AFFINITY:  # OpenMP pinned the thread when another library loaded it
        return len(_ALL_PLACES)
    return len(allowed & _ALL_PLACES or allowed)


@cache
def _own_quota() -> float:
    return cgroup_quota(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))


def cgroup_quota(membership: Path, root: Path) -> float:
    """The tightest CPU quota on a process's cgroups and their parents, in whole cores; infinite if none."""
    return min(map(_folder_quota, cgroup_folders(membership, root, "cpu")))


def cgroup_folders(membership: Path, root: Path, controller: str) -> set[Path]:
    """Where a controller's limits on a process may stand, under either version of cgroups."""
    folders = {root, root / controller}
    for line in read_setting(membership).splitlines():
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if controllers == "" or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            top = root / controller if controllers else root
            folders |= {top / level for level in (inner, *inner.parents)}
    return folders


def _folder_quota(folder: Path) -> float:
    version_1 = f"{read_setting(folder / 'cpu.cfs_quota_us')} {read_setting(folder / 'cpu.cfs_period_us')}"
    fields = (read_setting(folder / "cpu.max") or version_1).split()
    if len(fields) != 2 or not all(field.isdigit() and int(field) > 0 for field in fields):
        return math.inf
    return math.ceil(int(fields[0]) / int(fields[1]))


def read_setting(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeError):
        return ""
