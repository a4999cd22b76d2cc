"""How much memory the process may use, and one clear error wherever it runs out."""

from __future__ import annotations

import inspect
import math
import os
from pathlib import Path
from typing import Any

from hevfast._native import _core
from hevfast._native._threads import cgroup_folders, read_setting

within_memory = getattr(_core, "within_memory", lambda function: function)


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
        read_setting(folder / name).strip()
        for folder in cgroup_folders(membership, root, "memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    )
    return min((int(limit) for limit in limits if limit.isdigit()), default=math.inf)


def _kilobytes(path: Path, field: str) -> int:
    lines = (line.split() for line in read_setting(path).splitlines())
    return next((int(words[1]) for words in lines if words[:1] == [f"{field}:"]), 0)
