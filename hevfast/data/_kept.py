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
    copies: list[np.ndarray]

    @property
    def is_stale(self) -> bool:
        pairs = zip(self.arrays, self.copies, strict=True)
        return not all(np.array_equal(_bits(now), _bits(then)) for now, then in pairs)


class Kept:
    def __init__(self) -> None:
        self._by_key: dict[Hashable, _Keepsake | None] = {}

    def __reduce__(self) -> tuple:
        return Kept, ()

    def get(
        self,
        key: Hashable,
        parts: Parts[Table],
        make: Callable[[], T],
        describe: Callable[[T], tuple[Iterable[str], float]],
    ) -> T:
        """`make()`, or what it gave before. `describe` tells which columns that rests on, and its size in bytes.

        Only what is asked for twice is kept, so a single fit pays for no copies.
        """
        if not isinstance(parts, MemoryParts):
            return make()
        is_wanted_again, found = key in self._by_key, self._by_key.pop(key, None)
        if found is None or found.is_stale:
            value = make()
            found = _keepsake(value, parts, *describe(value)) if is_wanted_again else None
        else:
            value = found.value
        self._by_key[key] = found
        for old in list(self._by_key)[:-_MOST_KEPT]:
            self._by_key.pop(old, None)
        return value


def _keepsake(value: Any, parts: Parts[Table], names: Iterable[str], size: float) -> _Keepsake | None:
    arrays = [array for own in parts.map(_arrays, list(names)) for array in own]
    if max(size, sum(array.nbytes for array in arrays)) > _MOST_BYTES:
        return None
    return _Keepsake(value, arrays, [array.copy() for array in arrays])


def _bits(array: np.ndarray) -> np.ndarray:
    """So that NaN equals itself."""
    return array.view(f"u{array.itemsize}") if array.dtype.kind == "f" and array.itemsize <= 8 else array


def _arrays(table: Table, names: list[str]) -> list[np.ndarray]:
    return arrays_behind([table.store[name] for name in names if table.store.find(name)])
