"""What was worked out from a small sample, kept for the next fit of the same model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hevfast.data._columns import arrays_behind
from hevfast.data._parts import MemoryParts, Parts
from hevfast.data._table import Table

T = TypeVar("T")

# A sample keeps this many things. None takes more bytes than this, nor do the columns that it was made from.
_MOST_KEPT, _MOST_BYTES = 4, 1 << 24


class _Keepsake(NamedTuple):
    """`copies` hold what `arrays` held then. Columns are read in place, so their owner may have changed them since."""

    value: Any
    arrays: list[np.ndarray]
    copies: list[bytes]


class Kept:
    def __init__(self) -> None:
        self._by_key: dict[Hashable, _Keepsake] = {}

    def __reduce__(self) -> tuple:
        return Kept, ()

    def get(
        self,
        key: Hashable,
        parts: Parts[Table],
        make: Callable[[], T],
        describe: Callable[[T], tuple[Iterable[str], float]],
    ) -> T:
        """`make()`, or what it gave before. `describe` tells which columns that rests on, and its size in bytes."""
        found = self._by_key.pop(key, None)
        if found is None or any(
            now.tobytes() != then for now, then in zip(found.arrays, found.copies, strict=True)
        ):
            value = make()
            if not isinstance(parts, MemoryParts):
                return value
            names, size = describe(value)
            arrays = [array for own in parts.map(_arrays, list(names)) for array in own]
            if max(size, sum(array.nbytes for array in arrays)) > _MOST_BYTES:
                return value
            found = _Keepsake(value, arrays, [array.tobytes() for array in arrays])
        self._by_key[key] = found
        for old in list(self._by_key)[:-_MOST_KEPT]:
            self._by_key.pop(old, None)
        return found.value


def _arrays(table: Table, names: list[str]) -> list[np.ndarray]:
    return arrays_behind([table.store[name] for name in names if table.store.find(name)])
