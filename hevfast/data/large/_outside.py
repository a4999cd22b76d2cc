"""Parts that live outside this process's memory, and the kind that is visited one at a time."""

from __future__ import annotations

import pickle
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from hevfast.data._parts import Parts, R, T
from hevfast.data.large._spill import Spill, closing_on_failure

# The positions of some parts, and the further arguments of the function that makes one part of them.
Job = tuple[Sequence[int], tuple[Any, ...]]


class OutsideParts(Parts[T]):
    """Parts that can also be cut up and put together in other ways, where they are."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def derive(self, function: Callable[..., R], *args: Any) -> OutsideParts[R]: ...

    @abstractmethod
    def keep(self, function: Callable[..., R], *args: Any) -> OutsideParts[R]: ...

    @abstractmethod
    def combine(self, function: Callable[..., R], jobs: Iterable[Job]) -> OutsideParts[R]:
        """A new part for each job: `function(its parts, *its arguments)`."""

    @abstractmethod
    def select(self, positions: Iterable[int]) -> OutsideParts[T]:
        """Some of the parts."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle outlives temporary files and clusters, so it must hold the parts themselves.
        return _parked, (list(self.map(itself)),)


def itself(part: T) -> T:
    return part


class StreamedParts(OutsideParts[T]):
    """Each part is made when it is needed, by a function, and dropped before the next."""

    def __init__(self, makers: Iterable[Callable[[], T]], spill: Spill | None = None) -> None:
        self._makers = tuple(makers)
        self._spill = spill

    def __len__(self) -> int:
        return len(self._makers)

    def map(self, function: Callable[..., R], *args: Any) -> Iterator[R]:
        # A result that was a view of its part would hold all of that part in memory.
        return (pickle.loads(pickle.dumps(function(make(), *args), 4)) for make in self._makers)

    def derive(self, function: Callable[..., R], *args: Any) -> StreamedParts[R]:
        return StreamedParts(partial(_apply, function, make, args) for make in self._makers)

    def keep(self, function: Callable[..., R], *args: Any) -> StreamedParts[R]:
        return _parked(function(make(), *args) for make in self._makers)

    def combine(self, function: Callable[..., R], jobs: Iterable[Job]) -> StreamedParts[R]:
        return StreamedParts(
            partial(_apply_to_several, function, [self._makers[i] for i in positions], args)
            for positions, args in jobs
        )

    def select(self, positions: Iterable[int]) -> StreamedParts[T]:
        return StreamedParts(self._makers[i] for i in positions)

    def close(self) -> None:
        if self._spill is not None:
            self._spill.close()


@closing_on_failure()
def _parked(parts: Iterable[T]) -> StreamedParts[T]:
    spill = Spill()
    return StreamedParts(map(spill.put, parts), spill)


def _apply(function: Callable[..., R], make: Callable[[], Any], args: tuple[Any, ...]) -> R:
    return function(make(), *args)


def _apply_to_several(function: Callable[..., R], makers: list[Callable[[], Any]], args: tuple) -> R:
    return function([make() for make in makers], *args)
