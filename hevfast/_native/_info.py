"""What was built, and what runs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hevfast import __version__
from hevfast._native import _core
from hevfast._native._threads import count_threads


def get_include() -> str:
    """The folder of `hevfast.h`, for building an extension that calls the kernels."""
    return str(Path(__file__).parents[1] / "include")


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
