"""What this machine offers: the build of the kernels that runs on it, its threads, and its memory."""

from __future__ import annotations

import inspect
import math
import numbers
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from hevfast import __version__
from hevfast._errors import SpecificationError
from hevfast._native import FIRST_AFFINITY, _core, affinity

_CEILING = ContextVar("most_threads", default=1024)
_OFFERED = ContextVar("threads_offered", default=False)
_FIRST_PLACE, _ALL_PLACES = _core.places()

within_memory = _core.within_memory


def build_info() -> dict[str, Any]:
    """Say what runs on this machine.

    Returns
    -------
    dict
        `version`; `compiler`; `openmp`, False if the kernels were built without it; `threads`, the
        default count; `instruction_set`, the build in use; and `instruction_sets`, those that this
        processor can run. The environment variable `HEVFAST_ISA` picks one of them.
    """
    return {
        "version": __version__,
        "compiler": _core.compiler(),
        "openmp": _core.openmp_version() > 0,
        "threads": count_threads(None),
        "instruction_set": _core.instruction_set(),
        "instruction_sets": list(_core.instruction_sets()),
    }


def get_include() -> str:
    """The folder of `hevfast.h`, for building an extension that calls the kernels.

    Returns
    -------
    str
        The path to add to the compiler's include directories. There is nothing to link.
    """
    return str(Path(__file__).parents[1] / "include")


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


def cgroup_quota(membership: Path, root: Path) -> float:
    """The tightest CPU quota on a process's cgroups and their parents, in whole cores; infinite if none."""
    return min(map(_folder_quota, _cgroup_folders(membership, root, "cpu")))


class WithinMemory:
    """The public methods and properties of every subclass raise `OutOfMemory` in place of a bare `MemoryError`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, within_memory(member))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(within_memory(member.__func__)))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(within_memory(member.fget)))


def memory_limit() -> float:
    """The bytes that the machine has, or that the process's cgroups allow."""
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return min(machine, cgroup_memory(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")))


def held_memory() -> int:
    """The bytes that the process holds and that swap could not take; 0 where the system does not say."""
    swap = _kilobytes(Path("/proc/meminfo"), "SwapFree")
    return 1024 * max(0, _kilobytes(Path("/proc/self/status"), "RssAnon") - swap)


def cgroup_memory(membership: Path, root: Path) -> float:
    """The tightest limit on a process's cgroups and their parents, in bytes; infinite if none."""
    limits = (
        _read_setting(folder / name).strip()
        for folder in _cgroup_folders(membership, root, "memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    )
    return min((int(limit) for limit in limits if limit.isdigit()), default=math.inf)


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


def _folder_quota(folder: Path) -> float:
    version_1 = f"{_read_setting(folder / 'cpu.cfs_quota_us')} {_read_setting(folder / 'cpu.cfs_period_us')}"
    fields = (_read_setting(folder / "cpu.max") or version_1).split()
    if len(fields) != 2 or not all(field.isdigit() and int(field) > 0 for field in fields):
        return math.inf
    return math.ceil(int(fields[0]) / int(fields[1]))


def _cgroup_folders(membership: Path, root: Path, controller: str) -> set[Path]:
    """Where a controller's limits on a process may stand, under either version of cgroups."""
    folders = {root, root / controller}
    for line in _read_setting(membership).splitlines():
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if controllers == "" or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            top = root / controller if controllers else root
            folders |= {top / level for level in (inner, *inner.parents)}
    return folders


def _kilobytes(path: Path, field: str) -> int:
    lines = (line.split() for line in _read_setting(path).splitlines())
    return next((int(words[1]) for words in lines if words[:1] == [f"{field}:"]), 0)


def _read_setting(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeError):
        return ""
