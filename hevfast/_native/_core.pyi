from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hevfast._native._types import Block, Kernel, Mixture, Tally, TasteValues

# The value, then the gradient and Hessian, each None below its order.
_Sums = tuple[float, Any, Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Optional = np.ndarray | None

C_API: object

def instruction_sets() -> tuple[str, ...]: ...
def use_instruction_set(name: str) -> None: ...
def instruction_set() -> str: ...
def compiler() -> str: ...
def openmp_version() -> int: ...
def max_threads() -> int: ...
def places() -> tuple[frozenset[int], frozenset[int]]: ...
def within_memory(function: _Function) -> _Function: ...
def pack(
    sources: list[tuple[np.ndarray, int, int, int, int, int, float]],
    available: _Optional,
    rows: _Optional,
    x: np.ndarray,
    available_bits: _Optional,
    n_cases: int,
    n_alternatives: int,
    threads: int,
) -> bool: ...
def single(
    block: Block,
    coefficients: np.ndarray,
    order: int,
    threads: int,
    step: int = 1,
    each: _Optional = None,
    matrix: int = 0,
) -> _Sums: ...
def predict(
    block: Block,
    coefficients: np.ndarray,
    probability: _Optional,
    utility: _Optional,
    logsum: _Optional,
    threads: int,
) -> None: ...
def totals(block: Block, coefficients: np.ndarray, tally: Tally, threads: int) -> np.ndarray: ...
def columns(block: Block, first: int, count: int) -> np.ndarray: ...
def classes(
    tasks: Block,
    membership: Block,
    first_tile: np.ndarray,
    coefficients: np.ndarray,
    membership_coefficients: np.ndarray,
    order: int,
    observed: bool,
    threads: int,
    step: int = 1,
    each: _Optional = None,
    posterior: _Optional = None,
) -> _Sums: ...
def mixed(
    mixture: Mixture,
    tastes: TasteValues,
    order: int,
    threads: int,
    step: int = 1,
    each: _Optional = None,
) -> _Sums: ...
def mixed_predict(
    mixture: Mixture,
    tastes: TasteValues,
    evidence: Mixture | None,
    source: _Optional,
    threads: int,
    probability: _Optional = None,
    logsum: _Optional = None,
    moments: _Optional = None,
    tally: Tally | None = None,
) -> Any: ...
def arrays(
    kernel: Kernel,
    utility: np.ndarray,
    available: _Optional,
    structural: np.ndarray,
    threads: int,
    log_probability: _Optional = None,
    logsum: _Optional = None,
    chosen: _Optional = None,
    value: _Optional = None,
    gradient: _Optional = None,
    hessian: _Optional = None,
) -> None: ...
def elementwise(function: str, x: np.ndarray) -> np.ndarray: ...
def solve_small(matrix: np.ndarray, vector: np.ndarray, ridge: float) -> np.ndarray | None: ...
