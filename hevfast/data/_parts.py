"""A sample as a sequence of parts, so that one piece of code serves memory, disk and cluster."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Parts(ABC, Generic[T]):
    """Parts in a fixed order. No case, person or cluster is split between two of them.

    Functions and their arguments may travel to other processes, so they must pickle.
    """

    @abstractmethod
    def map(self, function: Callable[..., R], *args: Any) -> Iterator[R]:
        """`function(part, *args)` for each part, in order."""

    def first(self, function: Callable[..., R], *args: Any) -> R:
        """`function(part, *args)` for the first part, and no work on the others."""
        return next(self.map(function, *args))

    @abstractmethod
    def derive(self, function: Callable[..., R], *args: Any) -> Parts[R]:
        """New parts, `function(part, *args)`, which may be computed again at each use."""

    def keep(self, function: Callable[..., R], *args: Any) -> Parts[R]:
        """Like `derive`, for parts that are read many times: they are computed once."""
        return self.derive(function, *args)

    def close(self) -> None:
        """Release what `keep` holds outside this process's memory."""


class MemoryParts(Parts[T]):
    """Parts held in this process."""

    def __init__(self, parts: Iterable[T]) -> None:
        self._parts = tuple(parts)

    def map(self, function: Callable[..., R], *args: Any) -> Iterator[R]:
        return (function(part, *args) for part in self._parts)

    def derive(self, function: Callable[..., R], *args: Any) -> Parts[R]:
        return MemoryParts(self.map(function, *args))
