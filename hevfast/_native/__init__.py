"""The binding to the compiled kernels. It needs NumPy alone."""

import ctypes
import os
import re
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from hevfast import _ENVIRONMENT

if find_spec("hevfast._native._core") is None:
    raise ImportError(
        f"hevfast's compiled kernels are missing from {__path__[0]}. If that is a source checkout, "
        "build them with `pip install -e .`, or start Python in another folder to use an installed hevfast."
    )


def affinity() -> set[int] | None:
    """The processors on which this thread may run, where the system says."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None


def _unpinned(mask: set[int]) -> set[int]:
    """The processors that this thread had before another copy of OpenMP, such as a wheel's own, pinned it."""
    if {"OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"}.isdisjoint(os.environ):
        return mask
    with suppress(AttributeError, OSError):
        loaded = os.fsdecode(Path("/proc/self/maps").read_bytes())
        for path in set(re.findall(r"/.*/lib(?:g|i)?omp5?[-.][^/\n]*$", loaded, re.MULTILINE)):
            runtime, places = ctypes.CDLL(path, os.RTLD_NOLOAD), []
            for place in range(runtime.omp_get_num_places()):
                processors = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
                runtime.omp_get_place_proc_ids(place, processors)
                places.append(set(processors))
            if places[:1] == [mask] and (whole := mask.union(*places)) != mask:
                return whole
    return mask


def _load() -> None:
    """OpenMP reads its settings as it loads, and if told to bind threads, pins the one that loads it."""
    # A local Dask cluster leaves its workers' settings, these two among them, in the client's environment too.
    from_dask = os.environ.get("OMP_NUM_THREADS") == "1" and all(
        name in os.environ and name not in _ENVIRONMENT
        for name in ("MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS")
    )
    try:
        if from_dask:
            del os.environ["OMP_NUM_THREADS"]
        if FIRST_AFFINITY is not None and (wider := _unpinned(FIRST_AFFINITY)) != FIRST_AFFINITY:
            os.sched_setaffinity(0, wider)
        import_module("hevfast._native._core")
    finally:
        if from_dask:
            os.environ["OMP_NUM_THREADS"] = "1"
        if FIRST_AFFINITY is not None and affinity() != FIRST_AFFINITY:
            os.sched_setaffinity(0, FIRST_AFFINITY)


FIRST_AFFINITY = affinity()
_load()
