"""What the passes read. Each class mirrors a struct of csrc/types.h, which says what the fields hold."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

TILE = 8
TERM = np.dtype([("index", np.int32), ("column", np.int32), ("constant", np.float64)], align=True)


class Kind(IntEnum):
    MNL = 0
    HEV = 1
    NESTED = 2
    CROSS_NESTED = 3


class SourceMode(IntEnum):
    BY_CASE = 0
    BY_ALTERNATIVE = 1
    DIFFERENCES = 2


class Distribution(IntEnum):
    NORMAL = 0
    UNIFORM = 1
    TRIANGULAR = 2


class DrawSource(IntEnum):
    SHIFTED = 0
    DIGITAL = 1
    HASHED = 2
    GIVEN = 3


@dataclass(frozen=True, eq=False)
class Kernel:
    kind: Kind
    n_alternatives: int
    n_structural: int = 0
    structure: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))
    constants: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Terms:
    first: np.ndarray
    terms: np.ndarray

    @property
    def n_coefficients(self) -> int:
        return len(self.first) - 2


@dataclass(frozen=True, eq=False)
class Block:
    kernel: Kernel
    scaled: bool
    terms: Terms
    x: np.ndarray
    available: np.ndarray | None
    chosen: np.ndarray | None = None
    weight: np.ndarray | None = None

    @property
    def n_tiles(self) -> int:
        return len(self.x)


@dataclass(frozen=True, eq=False)
class Draws:
    source: DrawSource
    n_draws: int
    distribution: np.ndarray
    points: np.ndarray | None
    key: np.ndarray


@dataclass(frozen=True, eq=False)
class Mixture:
    tasks: Block
    first_task: np.ndarray
    most_tasks: int
    person_weight: np.ndarray
    draws: Draws
    loaded: np.ndarray
    dimension: np.ndarray
    sign: np.ndarray


def count_tiles(n_cases: int) -> int:
    return -(-n_cases // TILE)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Doubles that start on a cache line, so that no vector load spans two."""
    size = math.prod(shape)
    memory = np.empty(size + TILE)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)
