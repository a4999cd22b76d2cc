"""Holds BLAS to one thread while a fit runs.

A fit's matrices are too small to gain from threads. Yet after each product BLAS's threads spin for a while, on the
very cores that the next pass needs. On two cores that made fits several times as slow.
"""

from __future__ import annotations

import os
import sys
import threading
from typing import Any

# The modules that bring a BLAS of their own.
_BEARERS = ("numpy", "scipy.linalg")


class _BlasLimit:
    """BLAS has one setting for the whole process, so the last fit to end restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._loaded: list[bool] = []
        self._libraries: list[Any] = []
        self._usual: dict[str, tuple[Any, int]] = {}

    def enter(self) -> None:
        with self._lock:
            self._users += 1
            self._apply()

    def extend(self) -> None:
        """To a library that was loaded since."""
        with self._lock:
            if self._users:
                self._apply()

    def leave(self) -> None:
        with self._lock:
            self._users = max(0, self._users - 1)
            while self._usual and not self._users:
                _, (library, threads) = self._usual.popitem()
                library.set_num_threads(threads)

    def after_fork(self) -> None:
        """The fits of other threads do not go on in a child."""
        self._lock, self._users = threading.Lock(), 0
        self.leave()

    def _apply(self) -> None:
        if (loaded := [name in sys.modules for name in _BEARERS]) != self._loaded:
            self._loaded, self._libraries = loaded, _find_libraries()
        for library in self._libraries:
            if library.filepath not in self._usual and (threads := library.num_threads or 1) > 1:
                self._usual[library.filepath] = library, threads
                library.set_num_threads(1)


def _find_libraries() -> list[Any]:
    """One that runs on OpenMP shares the passes' threads, and its limit would be theirs too."""
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in libraries if getattr(library, "threading_layer", None) != "openmp"]


BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BLAS_LIMIT.after_fork)
