"""A design's linear indices as small matrices, which keep the linear relations among its terms.

Each case adds a random multiple of its terms to a few rows, chosen by its label. So the result depends neither on the
order of the cases nor on their parts, and terms that are collinear in the data, and no others, are collinear in it.
"""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hevfast.data._choice_data import ChoiceData
from hevfast.data._fingerprint import label_hashes, mix
from hevfast.data._layout import Assign
from hevfast.data._table import Table
from hevfast.expressions import Expression
from hevfast.expressions._tree import walk
from hevfast.results._results import Results
from hevfast.spec._design import EVERY, OFFSET, Design
from hevfast.spec._variable import Dummy, Reader, Variable

# Made-up values tell what these do on any data. They say nothing of a comparison, which may never hold for them.
_ARITHMETIC = frozenset(("column", "literal", "negate", "+", "-", "*", "/", "**", "log", "sqrt", "I"))

Read = Callable[[Variable], np.ndarray]


class Sketch(NamedTuple):
    """Matrices with a column for each coefficient, and a last one for the offsets.

    Attributes
    ----------
    utility
        Of the differences between a case's utilities.
    indices
        Of each structural index. One that is the same in every case has a single row: its terms' values.
    ones
        Of an index that is 1 in every case. Its length is 1, and the others are in proportion.
    """

    utility: np.ndarray
    indices: list[np.ndarray]
    ones: np.ndarray


class Request(NamedTuple):
    """`scales` has the coefficients of the last index if it is to multiply the utilities."""

    design: Design
    size: int
    repeats: int
    scales: np.ndarray | None = None


def sketch_data(data: ChoiceData, request: Request) -> Sketch:
    total = _Total(request)
    for part in data._parts.map(_sketch_table, request):
        total.rows += part.rows
        total.ones += part.ones
        for index, rows in part.indices.items():
            total.indices[index] += rows
    return total.sketch()


def _sketch_table(table: Table, request: Request) -> _Total:
    if table.frequency is not None and not table.frequency.all():  # no fit reads the others
        table = table.take(np.flatnonzero(table.frequency))
    total, cases = _Total(request), label_hashes(table.cases)
    for grid in table.scan():
        readers = Reader(grid.values), Reader(grid.case_values)
        total.add(cases[grid.span], grid.alternatives(), grid.mask(), *readers)
    return total


class _Total:
    def __init__(self, request: Request) -> None:
        self.request, design = request, request.design
        shape = (request.size * request.repeats, len(design.parameters) + 1)
        self.rows, self.ones = np.zeros(shape), np.zeros(shape[0])
        varying = {entry.target for entry in design.entries if entry.variable.columns}
        self.indices = {index: np.zeros(shape) for index in varying if index >= len(design.alternatives)}

    def add(
        self, cases: np.ndarray, alternatives: np.ndarray, available: np.ndarray, read: Read, read_case: Read
    ) -> None:
        design, size, repeats, scales = self.request
        keys = mix(mix(cases)[:, None].repeat(repeats, 1).ravel() + np.tile(_range(repeats), len(cases)))
        keys = keys.reshape(-1, repeats)
        rows = ((keys % np.uint64(size)).astype(np.intp) + size * np.arange(repeats)).ravel()
        by_case, offered = _uniform(keys), available[:, :, None]
        if design.alternatives:  # class membership has no utilities
            labels = label_hashes(pd.Index([str(label) for label in design.alternatives]))
            by_cell = _uniform(keys[:, None] + labels[alternatives][:, :, None]) * offered
            by_cell -= offered * by_cell.sum(axis=1, keepdims=True) / offered.sum(axis=1, keepdims=True)
        if scales is not None:
            groups = (entry for entry in design.entries if entry.target == design.n_indices - 1)
            by_cell *= sum(scales[k] * read_case(variable) for k, _, variable in groups)[:, :, None]  # type: ignore[index]

        def gathered(values: np.ndarray) -> np.ndarray:
            return np.bincount(rows, values.ravel(), len(self.ones))

        self.ones += gathered(by_case)
        for k, target, variable in design.entries:
            if target in self.indices:
                self.indices[target][:, k] += gathered(by_case * _finite(read_case(variable)))
            elif target < len(design.alternatives):
                cells = available if target == EVERY else available & (alternatives == target)
                self.rows[:, k] += gathered(np.einsum("nj,njr->nr", cells * _finite(read(variable)), by_cell))

    def sketch(self) -> Sketch:
        design, unit = self.request.design, np.linalg.norm(self.ones)
        first, read = len(design.alternatives), Reader(lambda name: np.zeros(0))
        indices = [np.zeros((1, self.rows.shape[1])) for _ in range(first, design.n_indices)]
        for k, target, variable in design.entries:
            if target >= first and target not in self.indices:
                indices[target - first][0, k] += read(variable).item()
        for target, rows in self.indices.items():
            indices[target - first] = rows / unit
        return Sketch(self.rows / unit, indices, self.ones / unit)


def _finite(values: np.ndarray) -> np.ndarray:
    """A fit has refused any other value that it reads."""
    return np.where(np.isfinite(values), values, 0.0)


def _range(n: int) -> np.ndarray:
    return np.arange(n, dtype=np.uint64)


def _uniform(keys: np.ndarray) -> np.ndarray:
    """A number between -1 and 1 for each key."""
    return mix(keys.ravel()).view(np.int64).reshape(keys.shape) / 2.0**63


class MadeUpData:
    """Random cases for fits that hold no data. Terms that are collinear in them are collinear in any data."""

    def __init__(self, fits: Sequence[Results], n_cases: int) -> None:
        self._n_cases = n_cases
        self._levels: dict[str, dict[Any, None]] = {}
        self._by_case = {column for fit in fits for column in _case_level_columns(fit)}
        for fit in fits:
            for variable in _variables(fit._structure.designs):
                for factor in variable.factors:
                    if isinstance(factor, Dummy):
                        known = self._levels.setdefault(
                            factor.expression.column or factor.expression.text, {}
                        )
                        known.update(dict.fromkeys(factor.levels))

    def sketch(self, fit: Results, request: Request) -> Sketch:
        def read(variable: Variable) -> np.ndarray:
            values = np.ones((1, 1))
            for factor in variable.factors:
                values = values * self._factor(fit, factor)
            return values

        total, width = _Total(request), len(request.design.alternatives)
        alternatives = np.broadcast_to(np.arange(width), (self._n_cases, width))
        total.add(_range(self._n_cases), alternatives, np.ones(alternatives.shape, bool), read, read)
        return total.sketch()

    def _factor(self, fit: Results, factor: Expression | Dummy) -> np.ndarray:
        if isinstance(factor, Dummy):
            name = factor.expression.column or factor.expression.text
            position = list(self._levels[name]).index(factor.level)
            return self._codes(fit, name, factor.expression.columns) == position
        if not factor.columns or all(node.op in _ARITHMETIC for node in walk(factor._root)):
            values = np.asarray(factor.evaluate(lambda name: self._column(fit, name)), float)
            if np.isfinite(values).all():
                return values
        return self._draw(fit, factor.text, factor.columns)

    def _column(self, fit: Results, name: str) -> np.ndarray:
        levels = list(self._levels.get(name, ()))
        if levels and all(isinstance(level, int | float) for level in levels):
            return np.array(levels, float)[self._codes(fit, name, (name,))]
        return 1 + 9 * self._draw(fit, name, (name,))

    def _codes(self, fit: Results, name: str, columns: Sequence[str]) -> np.ndarray:
        return (self._draw(fit, name, columns) * len(self._levels[name])).astype(np.intp)

    def _draw(self, fit: Results, name: str, columns: Sequence[str]) -> np.ndarray:
        """From 0 to 1. A column that was assigned otherwise in two fits is another column."""
        seed = zlib.crc32(repr((name, history(fit, columns))).encode())
        labels = [str(label) for label in fit._structure.alternatives]
        if self._by_case.issuperset(columns):
            return np.random.default_rng(seed).random((self._n_cases, 1))
        return np.random.default_rng(seed).random((self._n_cases, len(labels)))[
            :, np.argsort(np.argsort(labels))
        ]


def history(fit: Results, columns: Iterable[str]) -> tuple[Any, ...]:
    """The assignments up to the last that made one of these columns."""
    steps, columns = [step for step in fit._record.layout.steps if isinstance(step, Assign)], set(columns)
    while steps and steps[-1].column not in columns:
        steps.pop()
    return tuple(steps)


def _variables(designs: Iterable[Design]) -> list[Variable]:
    return [entry.variable for design in designs for entry in design.entries]


def _case_level_columns(fit: Results) -> set[str]:
    """Those that the model or the layout shows to have one value for a case."""
    layout = fit._record.layout
    found: set[str] = set()
    for design in fit._structure.designs:
        width = len(design.alternatives)
        # Part two of a formula gives a term to every alternative but the base. A mapping's names are its terms.
        own = Counter((p.term, p.levels) for p in design.parameters if p.alternative is not None)
        part_two = [p.term != p.name and 0 < own[p.term, p.levels] < width for p in design.parameters]
        for k, target, variable in design.entries:
            if target >= width or (k != OFFSET and part_two[k]):
                found.update(variable.columns)
        if layout.kind == "wide":
            varying = {name for name, _ in layout.attributes}
            found.update(name for name in design.columns if name not in varying and not history(fit, [name]))
    return found
