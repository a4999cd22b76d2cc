"""Checks the caller's arrays and runs any kernel on them. Nothing unchecked reaches C."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hevfast._errors import DataError
from hevfast._native import _core
from hevfast._native._machine import count_threads
from hevfast._native._types import Kernel


class Derivatives(NamedTuple):
    """The log-probability of each case's choice, and its derivatives.

    The derivatives are in the utilities, then in the model's structural parameters.
    """

    value: np.ndarray
    """`(cases,)`."""
    gradient: np.ndarray
    """`(cases, inputs)`."""
    hessian: np.ndarray | None
    """`(cases, inputs, inputs)`, if it was asked for."""


class Cases:
    """Checked utilities and availability."""

    def __init__(self, V: ArrayLike, available: ArrayLike | None, name: str = "V") -> None:
        self.utility = real_array(name, V)
        if self.utility.ndim != 2 or not 0 < self.utility.shape[1] < 2**30:
            raise DataError(
                f"{name} must have a row for each case and a column or more, not shape {self.utility.shape}."
            )
        self.n_cases, self.n_alternatives = self.utility.shape
        self.available = None if available is None else self._read_available(available)
        finite = np.isfinite(self.utility)
        if self.available is not None or not finite.all():
            self._check_choice_sets(name, finite)

    def _read_available(self, available: ArrayLike) -> np.ndarray:
        flags = _numbers("available", available)
        if flags.shape != self.utility.shape:
            raise DataError(f"available has shape {flags.shape}, but V has {self.utility.shape}.")
        if flags.dtype != bool and not ((flags == 0) | (flags == 1)).all():
            raise DataError("available must hold only booleans, or 0 and 1.")
        return np.ascontiguousarray(flags, dtype=bool)

    def _check_choice_sets(self, name: str, finite: np.ndarray) -> None:
        offered = self.utility != -np.inf
        self.available = offered = offered if self.available is None else offered & self.available
        if (bad := offered & ~finite).any():
            case, column = np.argwhere(bad)[0]
            raise DataError(
                f"{name}[{case}, {column}] is {self.utility[case, column]}. Mend it, or mark it unavailable."
            )
        if (empty := ~offered.any(axis=1)).any():
            raise DataError(
                f"Case {empty.argmax()} has nothing available. Remove it, or give it an alternative."
            )

    def log_probabilities(
        self, kernel: Kernel, structural: np.ndarray, out: np.ndarray | None, threads: int | None
    ) -> np.ndarray:
        out = self._output(out, self.utility.shape, structural)
        self._run(kernel, structural, threads, log_probability=out)
        return out

    def logsums(
        self, kernel: Kernel, structural: np.ndarray, out: np.ndarray | None, threads: int | None
    ) -> np.ndarray:
        out = self._output(out, (self.n_cases,), structural)
        self._run(kernel, structural, threads, logsum=out)
        return out

    def derivatives(
        self,
        kernel: Kernel,
        structural: np.ndarray,
        chosen: ArrayLike,
        hessian: bool,
        out: Derivatives | None,
        threads: int | None,
    ) -> Derivatives:
        choices = self._read_chosen(chosen)
        if out is not None and not (isinstance(out, tuple) and len(out) == 3):
            raise DataError(
                "out must be a Derivatives(value, gradient, hessian); any of the three may be None."
            )
        given = out or (None, None, None)
        n = self.n_alternatives + kernel.n_structural
        value = self._output(given[0], (self.n_cases,), structural)
        gradient = self._output(given[1], (self.n_cases, n), structural, value)
        second = (
            self._output(given[2], (self.n_cases, n, n), structural, value, gradient) if hessian else None
        )
        self._run(kernel, structural, threads, chosen=choices, value=value, gradient=gradient, hessian=second)
        return Derivatives(value, gradient, second)

    def _read_chosen(self, chosen: ArrayLike) -> np.ndarray:
        choices = _numbers("chosen", chosen)
        if choices.shape != (self.n_cases,) or (choices.dtype.kind not in "iu" and choices.size):
            raise DataError(f"chosen must hold an integer for each of the {self.n_cases} cases.")
        if (bad := (choices < 0) | (choices >= self.n_alternatives)).any():
            raise DataError(f"chosen[{bad.argmax()}] is {choices[bad.argmax()]}, which is not a column of V.")
        choices = choices.astype(np.int32)
        if (
            self.available is not None
            and not (offered := self.available[np.arange(self.n_cases), choices]).all()
        ):
            raise DataError(f"Case {offered.argmin()} chose an alternative that is not available to it.")
        return choices

    def _output(self, out: np.ndarray | None, shape: tuple[int, ...], *others: np.ndarray) -> np.ndarray:
        if out is None:
            return np.empty(shape)
        if not isinstance(out, np.ndarray) or out.dtype != np.float64 or out.shape != shape:
            raise DataError(f"out must be a float64 array of shape {shape}.")
        if not (out.flags.c_contiguous and out.flags.writeable and out.flags.aligned):
            raise DataError("out must be C-contiguous, aligned and writable.")
        if any(
            other is not None and np.may_share_memory(out, other)
            for other in (self.utility, self.available, *others)
        ):
            raise DataError("out overlaps another argument. Give it memory of its own.")
        return out

    def _run(
        self, kernel: Kernel, structural: np.ndarray, threads: int | None, **arrays: np.ndarray | None
    ) -> None:
        _core.arrays(kernel, self.utility, self.available, structural, count_threads(threads), **arrays)


def real_array(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as aligned, contiguous doubles."""
    return np.require(_numbers(name, values), np.float64, ["C", "A", "E"])


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        raise DataError(f"{name} is a masked array. Fill it, and mark gaps in `available`.")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers, not {array.dtype}.")
    return array
