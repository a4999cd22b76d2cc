"""Where a mixed model's draws come from. The kernel makes each person's as it needs them, from a key."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, show
from hevfast._limits import MAX_DRAWS
from hevfast._native._types import TILE, Draws, DrawSource, count_tiles
from hevfast.data._fingerprint import label_hashes, mix
from hevfast.data._keys import plain
from hevfast.likelihood._lattices import lattice, lattice_size

SEQUENCES = {"halton": DrawSource.SHIFTED, "sobol": DrawSource.DIGITAL, "random": DrawSource.HASHED}
LATTICE = "lattice"
# The default for plain draws. Predictions that rest on no choices take as many under adaptive draws too.
PLAIN_DRAWS = 1000
_SOBOL_BITS = 30


class DrawPlan(ABC):
    """Gives each person `n_draws` draws, which depend on that person's key and on nobody else."""

    n_draws: int
    is_adaptive: ClassVar[bool] = False

    @property
    def for_population(self) -> DrawPlan:
        """The draws for people whose choices are not known."""
        return self

    @abstractmethod
    def keys(self, labels: pd.Index) -> np.ndarray: ...

    @abstractmethod
    def draws(self, keys: np.ndarray, distribution: np.ndarray) -> Draws:
        """The draws of these people, with a `Distribution` for each dimension."""

    def trial_draws(self, keys: np.ndarray, distribution: np.ndarray) -> Draws | None:
        """Those that measure each person's posterior."""
        return None

    def first(self, n_draws: int) -> DrawPlan:
        return self if n_draws == self.n_draws else _FirstDraws(self, n_draws)


@dataclass(frozen=True)
class GeneratedDraws(DrawPlan):
    """One scrambled point set that each person shifts in their own way, or pseudo-random draws."""

    sequence: str
    n_draws: int
    n_dimensions: int
    seed: int
    labels_by_value: bool = True

    def keys(self, labels: pd.Index) -> np.ndarray:
        return label_hashes(labels, self.labels_by_value)

    def draws(self, keys: np.ndarray, distribution: np.ndarray) -> Draws:
        points = _points(
            self.sequence, self.n_draws, self.n_dimensions, self.seed * (self.sequence != LATTICE)
        )
        source, salt = (
            SEQUENCES.get(self.sequence, DrawSource.SHIFTED),
            mix(mix(np.array([self.seed], np.uint64))),
        )
        return Draws(source, self.n_draws, distribution, points, keys ^ salt)


@dataclass(frozen=True)
class AdaptiveDraws(GeneratedDraws):
    """Draws about each person's posterior. Another `replicate` has the same centres, and independent draws.

    If `is_automatic`, a fit picks their number.
    """

    is_automatic: bool = False
    replicate: int = 0
    is_adaptive: ClassVar[bool] = True

    @property
    def for_population(self) -> DrawPlan:
        sequence = "halton" if self.sequence == LATTICE else self.sequence
        return GeneratedDraws(sequence, max(self.n_draws, PLAIN_DRAWS), self.n_dimensions, self.seed)

    @property
    def least(self) -> int:
        """The fewest that tell a posterior's shape."""
        return lattice_size(12 * self.n_dimensions)

    def resized(self, n_draws: int) -> AdaptiveDraws:
        return replace(self, n_draws=lattice_size(n_draws) if self.sequence == LATTICE else n_draws)

    def draws(self, keys: np.ndarray, distribution: np.ndarray) -> Draws:
        # Wide tails let the integrand fade smoothly, and take draws from the middle: the more there are for each
        # dimension, the wider they can be. The figures were tuned on the Electricity and Swissmetro panels.
        width = min(0.55 + 0.28 * math.log(self.n_draws) / self.n_dimensions, 1.6)
        return replace(super().draws(keys + np.uint64(self.replicate), distribution), width=width)

    def trial_draws(self, keys: np.ndarray, distribution: np.ndarray) -> Draws:
        size = max(min(self.least, 32 * math.ceil(self.n_dimensions / 3)), min(self.n_draws // 8, 1024))
        return replace(self, sequence=LATTICE, replicate=0).resized(size).draws(keys, distribution)


class GivenDraws(DrawPlan):
    """The user's own standard draws, as `read_draws` returns them."""

    def __init__(self, draws: np.ndarray | dict[Any, np.ndarray]) -> None:
        self._people = pd.Index(list(draws), tupleize_cols=False) if isinstance(draws, dict) else None
        stacked = np.stack(list(draws.values())) if isinstance(draws, dict) else draws[None]
        self.n_draws, self._points = stacked.shape[1], _by_dimension(stacked)

    def keys(self, labels: pd.Index) -> np.ndarray:
        position = (
            np.zeros(len(labels), np.intp) if self._people is None else self._people.get_indexer(labels)
        )
        if (position < 0).any():
            raise DataError(
                f"draws has none for {listing(labels[position < 0])}. It needs an entry for each person, or "
                "without a panel column for each case."
            )
        return position.astype(np.uint64)

    def draws(self, keys: np.ndarray, distribution: np.ndarray) -> Draws:
        return Draws(DrawSource.GIVEN, self.n_draws, distribution, self._points, keys)


@dataclass(frozen=True)
class _FirstDraws(DrawPlan):
    whole: DrawPlan
    n_draws: int

    def keys(self, labels: pd.Index) -> np.ndarray:
        return self.whole.keys(labels)

    def draws(self, keys: np.ndarray, distribution: np.ndarray) -> Draws:
        return replace(self.whole.draws(keys, distribution), n_draws=self.n_draws)


def read_draws(draws: Any, n_dimensions: int) -> np.ndarray | dict[Any, np.ndarray]:
    """A checked copy of the user's draws: one array for everyone, or one for each person."""
    if not isinstance(draws, Mapping):
        return _read_array(draws, n_dimensions, "draws")
    arrays = {
        plain(person): _read_array(array, n_dimensions, f"draws[{show(person)}]")
        for person, array in draws.items()
    }
    if len({len(array) for array in arrays.values()}) != 1:
        raise SpecificationError("draws must give every person the same number of draws.")
    return arrays


def quasi_random(sequence: str, n: int, n_dimensions: int, seed: int) -> np.ndarray:
    """The first n scrambled points in the unit cube, a row each. Saved fits rest on them, so they never change."""
    # NumPy promises the streams of PCG64 and of RandomState's methods, and not those of Generator's.
    random = np.random.RandomState(np.random.PCG64(seed))
    if sequence == "halton":
        return np.column_stack(
            [_halton(n, base, random) for base in itertools.islice(_primes(), n_dimensions)]
        )
    return _sobol(n, n_dimensions, random)


@lru_cache(maxsize=8)
def _points(sequence: str, n: int, n_dimensions: int, seed: int) -> np.ndarray | None:
    if sequence == "random":
        return None
    return _by_dimension(
        lattice(n, n_dimensions) if sequence == LATTICE else quasi_random(sequence, n, n_dimensions, seed)
    )


def _read_array(given: Any, n_dimensions: int, name: str) -> np.ndarray:
    try:
        array = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise SpecificationError(f"{name} must be a whole number, or an array of numbers.") from None
    if array.ndim == 1 and n_dimensions == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != n_dimensions or not 1 <= len(array) <= MAX_DRAWS:
        raise SpecificationError(
            f"{name} has shape {array.shape}, but needs a row for each of up to {MAX_DRAWS:,} draws and a "
            f"column for each of the {n_dimensions} random coefficients. To give each person their own, pass "
            "draws=dict(zip(people, arrays))."
        )
    if not np.isfinite(array).all():
        raise SpecificationError(f"{name} holds a value that is not finite.")
    array.flags.writeable = False
    return array


def _halton(n: int, base: int, random: np.random.RandomState) -> np.ndarray:
    """The radical inverses of 0 to n - 1, with a random permutation for each digit (Owen, 2017)."""
    points, rest, worth = np.zeros(n), np.arange(n), 1.0
    for _ in range(math.ceil(54 / math.log2(base)) - 1):  # the digits that a double can hold
        worth /= base
        rest, digits = np.divmod(rest, base) if rest[-1] else (rest[-1:], 0)
        points += random.permutation(base)[digits] * worth
    return points


def _primes() -> Iterator[int]:
    return (n for n in itertools.count(2) if all(n % factor for factor in range(2, math.isqrt(n) + 1)))


def _sobol(n: int, n_dimensions: int, random: np.random.RandomState) -> np.ndarray:
    """Sobol's points under a random linear scramble and a digital shift (Matousek, 1998)."""
    from scipy.stats import qmc  # slow to import

    def coins(*shape: int) -> np.ndarray:
        return (random.randint(2**32, size=shape, dtype=np.uint32) >> 31).astype(np.int64)

    places = np.arange(_SOBOL_BITS)[::-1]  # of the digits, from the first
    shift = coins(n_dimensions, _SOBOL_BITS) @ (1 << places[::-1])
    scramble = np.tril(coins(n_dimensions, _SOBOL_BITS, _SOBOL_BITS), -1) + np.eye(
        _SOBOL_BITS, dtype=np.int64
    )
    # SciPy supplies only the direction numbers of Joe and Kuo (2008): the steps between its unscrambled points.
    doublings = (n - 1).bit_length()
    unscrambled = qmc.Sobol(n_dimensions, scramble=False).random_base2(doublings)
    points = shift[None]
    for k in range(doublings):
        before, after = (unscrambled[2**k - 1 : 2**k + 1] * 2**_SOBOL_BITS).astype(np.int64)
        digits = (before ^ after)[:, None] >> places & 1
        direction = np.einsum("dij,dj->di", scramble, digits) % 2 @ (1 << places)
        points = np.concatenate([points, points[::-1] ^ direction])  # the order of a Gray code
    return points[:n] / 2**_SOBOL_BITS


def _by_dimension(points: np.ndarray) -> np.ndarray:
    """(..., draws, dimensions) as (..., dimensions, draws), padded to whole tiles."""
    *outer, n_draws, n_dimensions = points.shape
    padded = np.zeros((*outer, n_dimensions, count_tiles(n_draws) * TILE))
    padded[..., :n_draws] = points.swapaxes(-1, -2)
    return padded
