"""What the passes read. Each class mirrors a struct of csrc/types.h, which says what the fields hold."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

TILE = 8
TERM = np.dtype([("index", np.int32), ("column", np.int32), ("constant", np.float64)], align=True)
_OPERAND = np.dtype([("column", np.int32), ("step", np.int32), ("constant", np.float64)], align=True)
RECIPE = np.dtype(
    [
        *((name, np.int32) for name in ("operation", "column", "count")),
        ("start", np.int64),
        ("left", _OPERAND),
        ("right", _OPERAND),
    ],
    align=True,
)
INSTRUCTION = np.dtype(
    [*((name, np.int32) for name in ("opcode", "column", "count", "slot")), ("operands", _OPERAND, 3)],
    align=True,
)
SECOND_TERM = np.dtype(
    [*((name, np.int32) for name in ("row", "column", "index", "count", "slot")), ("value", _OPERAND)],
    align=True,
)
ENTRY = np.dtype([("coefficient", np.int32), ("composite", np.int32), ("value", np.float64)], align=True)
LOOKUP = np.dtype([(name, np.int32) for name in ("column", "table", "shift", "is_set")])


class Kind(IntEnum):
    MNL = 0
    HEV = 1
    NESTED = 2
    CROSS_NESTED = 3


class SourceMode(IntEnum):
    BY_CASE = 0
    BY_ALTERNATIVE = 1
    DIFFERENCES = 2
    LEVELS = 3


class Operation(IntEnum):
    DOUBLES = 0
    FLOATS = 1
    INTS = 2
    SHORTS = 3
    BYTES = 4
    MATRIX_ROWS = 5
    PLUS = 6
    MINUS = 7
    TIMES = 8
    OVER = 9
    LEAST = 10
    GREATEST = 11
    EQUAL = 12
    LOGARITHM = 13
    EXPONENTIAL = 14
    SQUARE_ROOT = 15


class Opcode(IntEnum):
    BOX_COX = 0
    ADD = 1
    SUBTRACT = 2
    MULTIPLY = 3
    DIVIDE = 4
    FIRM = 5
    EXP = 6
    LOG = 7
    LOG1P = 8
    SQRT = 9
    POWER = 10
    LESS = 11
    EQUAL = 12
    SELECT = 13
    SIN = 14
    COS = 15
    FLOOR = 16
    RINT = 17
    OFFERED = 18
    DIFFERENCES = 19


class Scaling(IntEnum):
    UNSCALED = 0
    SCALED = 1
    WITH_LOGSUMS = 2


class SecondOrder(IntEnum):
    HESSIAN = 0
    SCORE_PRODUCTS = 1
    INFORMATION = 2
    LOCAL_INFORMATION = 3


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
class Storage:
    n_columns: int
    recipes: np.ndarray
    matrices: np.ndarray


@dataclass(frozen=True, eq=False)
class Composites:
    n_coefficients: int
    n_plain: int
    traits: Terms
    lookups: np.ndarray
    first_entry: np.ndarray
    entries: np.ndarray
    most_entries: int


@dataclass(frozen=True, eq=False)
class Program:
    n_columns: int
    first_slope: int
    ends: tuple[int, int, int]
    instructions: np.ndarray
    second: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """If the kernel's alternatives are slots, the columns from `codes` on say which each holds, where that matters."""

    kernel: Kernel
    scaled: int
    terms: Terms
    x: np.ndarray
    available: np.ndarray | None
    chosen: np.ndarray | None = None
    weight: np.ndarray | None = None
    storage: Storage | None = None
    composites: Composites | None = None
    codes: int | None = None
    program: Program | None = None
    corrections: int | None = None

    @property
    def n_tiles(self) -> int:
        return len(self.x)

    @property
    def n_coefficients(self) -> int:
        return (self.composites or self.terms).n_coefficients


@dataclass(frozen=True, eq=False)
class Tally:
    logsums: bool
    order: int
    n_groups: int
    group: np.ndarray | None
    weight: np.ndarray
    n_alternatives: int
    n_changes: int
    tangent: Block | None
    change_of: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Draws:
    source: DrawSource
    n_draws: int
    distribution: np.ndarray
    points: np.ndarray | None
    key: np.ndarray
    width: float = 0.0


@dataclass(frozen=True, eq=False)
class Mixture:
    tasks: Block
    first_task: np.ndarray
    most_tasks: int
    person_weight: np.ndarray
    draws: Draws
    trial: Draws | None = None


@dataclass(frozen=True, eq=False)
class TasteValues:
    """The rest of an `hf_mixture`: what does not depend on the data."""

    loaded: np.ndarray
    dimension: np.ndarray
    sign: np.ndarray
    hinge: np.ndarray | None
    means: np.ndarray
    loadings: np.ndarray
    anchor_means: np.ndarray
    anchor_loadings: np.ndarray


def count_tiles(n_cases: int) -> int:
    return -(-n_cases // TILE)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Doubles that start on a cache line, so that no vector load spans two."""
    size = math.prod(shape)
    memory = np.empty(size + TILE)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)
