"""Whether one fitted model is a special case of another, whatever names and bases they use.

Utilities and structural indices are linear in the parameters. So the restricted model is taken at a random point, each
index of the full model is told what it must equal to give the same probabilities, and the equations are solved.

The indices are first sketched as small matrices: each case adds a random multiple of its terms to a few rows, chosen
by its label. So the result depends neither on the order of the cases nor on their parts, and terms that are collinear
in the data, and no others, are collinear in it.
"""

from __future__ import annotations

import itertools
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from hevfast._errors import HevfastError, listing
from hevfast._native._types import Kind
from hevfast.analysis._predictor import counted_cases
from hevfast.data._choice_data import Sample
from hevfast.data._fingerprint import label_hashes, mix
from hevfast.data._layout import Assign
from hevfast.data._table import Table
from hevfast.expressions import Expression
from hevfast.expressions._syntax import walk
from hevfast.kernels._nested import ROOT, Link
from hevfast.likelihood._nests import Links, Nesting
from hevfast.likelihood._objective import Objective
from hevfast.results._fit import Fit
from hevfast.spec._design import EVERY, OFFSET, Design
from hevfast.spec._variable import Dummy, Reader, Variable, constant_value

# Synthetic values tell what these do on any data. They say nothing of a comparison, which may never hold for them.
_ARITHMETIC = frozenset(("column", "literal", "negate", "+", "-", "*", "/", "**", "log", "sqrt", "I"))

_Read = Callable[[Variable], np.ndarray]

# Indices are about 1 in size, and equal if they differ by less than this. It forgives single precision.
_EQUAL = 2e-6
# The most ways in which classes, or nests, are paired.
_MOST_PAIRINGS = 720
_REMEDY = "Compare them with nonnested_test(), or by BIC."
_UNCHECKED = "Whether the models are nested could not be checked."
_IF_NOT_NESTED = "If they are not nested, the p-value means nothing."
# Those whose errors `_kernel_options` can match. It would take any other for a plain logit.
_KNOWN_KERNELS = (Kind.MNL, Kind.HEV, Kind.NESTED, Kind.CROSS_NESTED)


def nesting_doubts(restricted: Fit, full: Fit) -> list[str]:
    """A warning, unless the full model is shown to contain the restricted one, on a boundary if need be."""
    fits = restricted, full
    if unknown := [fit for fit in fits if fit.structure.kernel.spec.kind not in _KNOWN_KERNELS]:
        title = unknown[0].specification.innermost.title
        return [f"{_UNCHECKED} The check does not cover this kind of model: {title}. {_IF_NOT_NESTED}"]
    if cause := next(filter(None, map(_beyond_sketches, fits)), None):
        doubt = f"{_UNCHECKED} One {cause}, and their parameters do not match by name. {_IF_NOT_NESTED}"
        return [] if _gives_same_likelihood(restricted, full) else [doubt]
    size = max(len(fit.params) for fit in fits) + 16
    held = [data for fit, other in (fits, fits[::-1]) if (data := _data_for(fit, other)) is not None]
    known = len(held) == len(fits)
    try:
        if known:
            # With few cases, each must give several rows.
            repeats = 2 + min(size, int(4 * size / len(held[0])))
            sources = [partial(_sketch_data, data) for data in held]
        else:
            repeats, synthetic = 2, _SyntheticData(fits, 30 * size)
            sources = [partial(synthetic.sketch, fit) for fit in fits]
        _check_contains(
            *(_Candidate(fit, source, size, repeats) for fit, source in zip(fits, sources, strict=True))
        )
    except _Mismatch as mismatch:
        if mismatch.sure and known:
            return [
                f"The models are not nested: the full one cannot give {mismatch.lack}. "
                f"So the p-value means nothing. {_REMEDY}"
            ]
        lacking = ", without the data," if not known else ""
        return [
            f"The models may not be nested: nothing shows{lacking} that the full one can give {mismatch.lack}. "
            f"If it cannot, the p-value means nothing. {_REMEDY}"
        ]
    except HevfastError as error:
        return [f"{_UNCHECKED} {error}"]
    return []


def _beyond_sketches(fit: Fit) -> str | None:
    structure = fit.structure
    causes = {
        "is not linear": structure.kernel.is_nonlinear,
        "has censored coefficients": structure.mixing.censor.any(),
        "has random coefficients within classes": structure.class_labels is not None
        and structure.mixing.tastes,
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _gives_same_likelihood(restricted: Fit, full: Fit) -> bool:
    """Whether the full model can match the restricted estimates, by taking their values where it has their names.

    Its other parameters stand at the values that they are tested against, or else at their starts.
    """
    if (data := _data_for(full, restricted)) is None:
        return False
    parameters, space = full.structure.parameters, full.space()
    noise = 4 * sum(
        fit.record.extras.get("simulation", {}).get("llf", 0) * fit.mean_weight for fit in (restricted, full)
    )
    with Objective.on(full.structure, data, None) as objective, suppress(HevfastError):
        for rest in ([p.null for p in parameters], [p.start for p in parameters]):
            x = np.array(
                [restricted.values.get(p.name, value) for p, value in zip(parameters, rest, strict=True)]
            )
            value = objective(space.to_parameters(space.to_search(x)), 0).value
            if abs(value - restricted.llf) <= 1e-8 * abs(restricted.llf) + noise:
                return True
    return False


def _data_for(fit: Fit, other: Fit) -> Sample | None:
    """The fit's own data, or else the other's, if that has the columns that this one used."""
    if fit.data is not None:
        return fit.data
    data, columns = other.data, set(fit.structure.columns)
    usable = (
        data is not None
        and data.alternatives == fit.structure.alternatives
        and columns <= set(data.columns)
        and _assignments(fit, columns) == _assignments(other, columns)
    )
    return data if usable else None


class _Mismatch(Exception):
    """What the full model lacks. Unless `sure`, it may reach that in a way that was not tried."""

    def __init__(self, lack: str, sure: bool = True) -> None:
        self.lack, self.sure = lack, sure


class _Equation(NamedTuple):
    """`matrix` times the full model's coordinates, and a last 1, must give `target`."""

    matrix: np.ndarray
    target: np.ndarray
    subject: str


class _Candidate:
    """A fit's indices, as matrices over its free coordinates and a last 1; and a random point in those.

    Attributes
    ----------
    values
        The parameters, then a 0 for means that are absent, then a 1 for offsets.
    coefficients
        For each class, the rows of `values` that are the kernel's coefficients, and that of the offsets.
    priors
        Each class's membership index, if there are several.
    """

    def __init__(self, fit: Fit, source: Callable[[_Request], _Sketch], size: int, repeats: int) -> None:
        self.structure = fit.structure
        self.kernel, self.people = self.structure.kernel, fit.layout.panel
        self._source, self._request = source, _Request(self.kernel.design, size, repeats)
        self.sketch = source(self._request)
        space = fit.space()
        self.values = np.zeros((len(space.slot) + 2, space.size + 1))
        self.values[:-2] = np.column_stack([space.members, np.where(space.free, 0, space.start)])
        self.values[-1, -1] = 1
        self.coefficients = [
            self.values[np.append(np.where(copy < 0, -2, copy), -1)] for copy in self.structure.copies
        ]
        self._exponentiate()
        self.priors: list[np.ndarray] = []
        if len(self.coefficients) > 1:
            rows = self.values[np.append(self.structure.in_membership, -1)]
            indices = source(_Request(self.structure.membership.design, size, repeats)).indices
            self.priors = [self.widened(index @ rows) for index in indices]
        self.point = self._random_point(space.members)

    def widened(self, index: np.ndarray) -> np.ndarray:
        """An index that is the same in every case, in the form of one that is not."""
        return np.multiply.outer(self.sketch.ones, index[0]) if len(index) == 1 else index

    def index(self, position: int, copy: int) -> np.ndarray:
        return self.sketch.indices[position] @ self.coefficients[copy]

    def value(self, position: int, copy: int) -> np.ndarray:
        return self.index(position, copy) @ self.point

    def scale(self, copy: int) -> np.ndarray:
        return self.widened(self.index(-1, copy) if self.kernel.scaled else self.values[-1:])

    def scaled_utility(self, point: np.ndarray) -> np.ndarray:
        if not self.kernel.scaled:
            return self.sketch.utility
        return self._source(self._request._replace(scales=self.coefficients[0] @ point)).utility

    def spreads(self) -> dict[tuple[int, int], np.ndarray]:
        """By loading, the row of `values`, unless it is held at 0."""
        rows = zip(self.structure.mixing.loadings, self.structure.spreads_in(self.values[:-2]), strict=True)
        return {loading: row for loading, row in rows if row.any()}

    @cached_property
    def tree(self) -> Nesting:
        """Of a nested logit."""
        return Nesting(self.kernel)

    @cached_property
    def leaves(self) -> list[frozenset[str]]:
        """By nest of a nested logit: the labels of its alternatives."""
        labels = [str(label) for label in self.structure.alternatives]
        return [frozenset(itertools.compress(labels, inside)) for inside in self.tree.inside]

    def _exponentiate(self) -> None:
        """A lognormal coefficient whose parameter is fixed has another value than that parameter."""
        for row, sign in zip(self.coefficients[0], self.structure.mixing.sign, strict=False):
            if sign:
                row[:] = sign * row if row[:-1].any() else np.append(row[:-1], sign * np.exp(row[-1]))

    def _random_point(self, members: np.ndarray) -> np.ndarray:
        """Each coordinate moves its indices by about 1, whatever its column's units."""
        blocks = [
            matrix @ rows
            for rows in self.coefficients
            for matrix in (self.sketch.utility, *self.sketch.indices)
        ]
        sizes = np.max([np.linalg.norm(block[:, :-1], axis=0) for block in (*blocks, *self.priors)], axis=0)
        by_role = np.array(
            [p.role in ("scale", "theta", "lambda", "alpha") for p in self.structure.parameters]
        )
        sizes[(sizes < 1e-300) | (by_role @ members > 0)] = 1
        return np.append(np.random.default_rng(0).uniform(0.2, 0.9, len(sizes)) / sizes, 1)


def _check_contains(restricted: _Candidate, full: _Candidate) -> None:
    n_small, n_large = len(restricted.coefficients), len(full.coefficients)
    if n_small > n_large:
        raise _Mismatch("as many classes")
    if (n_small > 1 or restricted.spreads()) and restricted.people != full.people:
        raise _Mismatch("a mixture over other people, since their panel= differs")
    failures = []
    for pairing in itertools.islice(itertools.permutations(range(n_large), n_small), _MOST_PAIRINGS):
        try:
            options = [_class_options(restricted, full, own, other) for own, other in enumerate(pairing)]
            shared = _membership_equations(restricted, full, pairing)
            for chosen in itertools.islice(itertools.product(*options), _MOST_PAIRINGS):
                if not (unmet := _worst_unmet([*shared, *itertools.chain(*chosen)], restricted)):
                    return
                failures.append(
                    _Mismatch(unmet, full.kernel.spec.kind != Kind.CROSS_NESTED or "nests" not in unmet)
                )
        except _Mismatch as mismatch:
            failures.append(mismatch)
    raise failures[0]


def _membership_equations(
    restricted: _Candidate, full: _Candidate, pairing: Sequence[int]
) -> list[_Equation]:
    """The odds between the paired classes. The others can be made empty."""
    return [
        _Equation(
            full.priors[other] - full.priors[pairing[0]],
            (restricted.priors[own] - restricted.priors[0]) @ restricted.point,
            "the restricted one's class membership",
        )
        for own, other in enumerate(pairing)
        if own
    ]


def _class_options(restricted: _Candidate, full: _Candidate, own: int, other: int) -> list[list[_Equation]]:
    """Sets of equations, any of which makes a class of the full model equal one of the restricted model."""
    factor, kernels = _kernel_options(restricted, full, own, other)
    utilities, scale = (
        (restricted.sketch.utility, full.sketch.utility),
        restricted.scale(own) @ restricted.point,
    )
    equations, subject = [], "the restricted one's group scales"
    if multiple := _attainable_multiple(full.scale(other), scale):
        equations.append(_Equation(full.scale(other), multiple * scale, subject))
        factor /= multiple
    elif len(full.coefficients) == 1:  # coefficients for each group can stand in for the groups' scales
        utilities = restricted.scaled_utility(restricted.point), full.scaled_utility(np.ones(len(full.point)))
    else:
        raise _Mismatch(subject, sure=False)
    terms, spanned = factor * utilities[0], utilities[1] @ full.coefficients[other]
    target = terms @ restricted.coefficients[own] @ restricted.point
    equations.append(_Equation(spanned, target, _lacking_terms(restricted, own, terms, spanned)))
    equations += _taste_equations(restricted, full, terms, utilities[1])
    return [equations + kernel for kernel in kernels]


def _lacking_terms(restricted: _Candidate, copy: int, terms: np.ndarray, spanned: np.ndarray) -> str:
    columns = terms @ restricted.coefficients[copy][:, :-1] * restricted.point[:-1]
    gaps = np.linalg.norm(columns - spanned[:, :-1] @ _solve(spanned[:, :-1], columns), axis=0) > _EQUAL
    names = [
        name
        for name, row in zip(restricted.structure.names, restricted.values, strict=False)
        if row[:-1][gaps].any()
    ]
    if names:
        return f"the restricted one's terms for {listing(names)}"
    return "the restricted one's utilities, with the offsets and the fixed and equal values of both"


def _taste_equations(
    restricted: _Candidate, full: _Candidate, terms: np.ndarray, wider: np.ndarray
) -> list[_Equation]:
    """Each random coefficient needs one of the same distribution on the same term, and the other spreads must be 0."""
    subject, ours, theirs = "the restricted one's random coefficients", restricted.spreads(), full.spreads()
    targets = dict.fromkeys(theirs, 0.0)
    if ours:
        if not theirs:
            raise _Mismatch(subject)
        tastes, others = restricted.structure.mixing.tastes, full.structure.mixing.tastes
        columns = wider[:, [taste.coefficient for taste in others]]
        weights = {}
        for row in {position for loading in ours for position in loading}:
            column = terms[:, tastes[row].coefficient]
            found = _solve(columns, column)
            found[np.abs(found) * np.linalg.norm(columns, axis=0) < _EQUAL * np.linalg.norm(column)] = 0
            distributions = {
                _signed_distribution(others[k].distribution, found[k]) for k in np.flatnonzero(found)
            }
            outside = np.linalg.norm(columns @ found - column) > _EQUAL * np.linalg.norm(column)
            if outside or distributions != {tastes[row].distribution}:
                raise _Mismatch(subject)
            weights[row] = found
        if any(np.count_nonzero(found) > 1 for found in weights.values()):
            # Normal coefficients that are freely correlated can stand in for one on a sum of their terms.
            used = np.flatnonzero(np.any(list(weights.values()), axis=0)).tolist()
            pairs = [(row, column) for row in used for column in used if column <= row]
            if not all(
                others[row].distribution == "normal"
                and (row, column) in theirs
                and theirs[row, column][:-1].any()
                for row, column in pairs
            ):
                raise _Mismatch(subject, sure=False)
            return [_Equation(theirs[key][None], np.zeros(1), subject) for key in theirs if key not in pairs]
        for (row, dimension), spread in ours.items():
            twin, partner = (int(np.flatnonzero(weights[each])[0]) for each in (row, dimension))
            key = max(twin, partner), min(twin, partner)
            if key not in theirs:
                raise _Mismatch(subject)
            # The spread of a lognormal is that of its logarithm, which has no units.
            ratio = 1.0 if "lognormal" in tastes[row].distribution else abs(weights[row][twin])
            targets[key] = ratio * spread @ restricted.point
    return [_Equation(theirs[key][None], np.array([value]), subject) for key, value in targets.items()]


def _signed_distribution(name: str, sign: float) -> str:
    """The distribution of a coefficient once its term is multiplied by a number of this sign."""
    return {"lognormal": "-lognormal", "-lognormal": "lognormal"}.get(name, name) if sign < 0 else name


def _kernel_options(
    restricted: _Candidate, full: _Candidate, own: int, other: int
) -> tuple[float, list[list[_Equation]]]:
    """How many times as large the full model's utilities must be, and the ways to give it the same errors."""
    kind, wider = restricted.kernel.spec.kind, full.kernel.spec.kind
    labels = [str(label) for label in restricted.structure.alternatives]
    thetas = {
        label: restricted.value(j, own)[0] if kind == Kind.HEV else 1.0 for j, label in enumerate(labels)
    }
    nests = _effective_nests(restricted, own)
    subject = "the restricted one's error scales" if kind == Kind.HEV else "a plain logit"
    subject = "the restricted one's nests" if nests else subject
    heteroscedastic = np.ptp(list(thetas.values())) > _EQUAL
    if (nests and wider in (Kind.MNL, Kind.HEV)) or (heteroscedastic and wider != Kind.HEV):
        raise _Mismatch(subject)
    if wider == Kind.HEV:
        matrix = np.vstack([full.index(j, other) for j in range(len(labels))])
        target = np.array([thetas[str(label)] for label in full.structure.alternatives])
        factor = _attainable_multiple(matrix, target) or 1.0
        return factor, [[_Equation(matrix, factor * target, subject)]]
    if wider == Kind.NESTED:
        return 1.0, [_in_tree(nests, full, other, subject)]
    if wider == Kind.CROSS_NESTED:
        if not (options := list(_in_overlapping_nests(nests, full, other, subject))):
            raise _Mismatch(subject, sure=False)
        return 1.0, options
    return 1.0, [[]]


class _Nest(NamedTuple):
    """A nest at the random point. `input` is its lambda, or else what its link reads."""

    shares: dict[str, float]
    input: np.ndarray
    link: int = Link.DIRECT
    additive: bool = False


def _effective_nests(side: _Candidate, copy: int) -> list[_Nest]:
    """The nests that make a difference."""
    kind = side.kernel.spec.kind
    if kind == Kind.CROSS_NESTED:
        links = Links(side.structure, copy)
        shares = links.slopes @ side.values[:-2] @ side.point + (links.parameter < 0)
        found = [_Nest({}, side.value(nest, copy)) for nest in range(len(links.nests))]
        for j, nest, share in zip(links.alternative, links.nest, shares, strict=True):
            if abs(share) > _EQUAL:
                found[nest].shares[str(links.alternatives[j])] = share
        return [nest for nest in found if len(nest.shares) > 1 and abs(nest.input[0] - 1) > _EQUAL]
    if kind != Kind.NESTED:
        return []
    leaves, kinds, partners = side.leaves, side.tree.links, side.tree.partners
    found = []
    for nest, parent in enumerate(side.tree.parents):
        index, above = side.value(nest, copy), np.ones(1) if parent == ROOT else side.value(parent, copy)
        direct = kinds[nest] == Link.DIRECT and (parent == ROOT or kinds[parent] == Link.DIRECT)
        if len(leaves[nest]) > 1 and not (direct and abs(index[0] - above[0]) < _EQUAL):
            found.append(_Nest(dict.fromkeys(leaves[nest], 1.0), index, kinds[nest], partners[nest] >= 0))
    return found


def _in_tree(nests: list[_Nest], full: _Candidate, copy: int, subject: str) -> list[_Equation]:
    """A nest that the restricted model lacks takes the lambda of the nest around it."""
    leaves, kinds, partners = full.leaves, full.tree.links, full.tree.partners
    if any(frozenset(nest.shares) not in leaves or min(nest.shares.values()) < 1 - _EQUAL for nest in nests):
        raise _Mismatch(subject)
    equations = []
    for position, members in enumerate(leaves):
        around = [nest for nest in nests if members <= nest.shares.keys()]
        twin = min(around, key=lambda nest: len(nest.shares), default=_Nest({}, np.ones(1)))
        same, target = twin.shares.keys() == members, twin.input
        if len(members) < 2:
            continue
        if kinds[position] != Link.DIRECT and (len(target) == 1 or not same):
            # An index with a free constant gives any one lambda up to its parent's.
            target = target if same and twin.link == kinds[position] else np.array([np.pi])
        elif len(target) > 1 and (twin.link, twin.additive) != (kinds[position], partners[position] >= 0):
            raise _Mismatch(subject)
        equations.append(_Equation(full.index(position, copy), target, subject))
    return equations


def _in_overlapping_nests(
    nests: list[_Nest], full: _Candidate, copy: int, subject: str
) -> Iterator[list[_Equation]]:
    """Each restricted nest takes a nest that can hold it. What is left of an alternative goes to the others."""
    if any(len(nest.input) > 1 for nest in nests):
        raise _Mismatch(subject)
    links = Links(full.structure, copy)
    labels = [str(links.alternatives[j]) for j in links.alternative]
    shares = links.slopes @ full.values[:-2] + np.outer(links.parameter < 0, full.values[-1])
    members = [
        {label for label, m in zip(labels, links.nest, strict=True) if m == nest}
        for nest in range(len(links.nests))
    ]
    homes = [[m for m, held in enumerate(members) if nest.shares.keys() <= held] for nest in nests]
    for pairing in itertools.islice(itertools.product(*homes), _MOST_PAIRINGS):
        if len(twins := dict(zip(pairing, nests, strict=True))) == len(nests):
            yield [
                _Equation(full.index(m, copy), twins[m].input if m in twins else np.ones(1), subject)
                for m, held in enumerate(members)
                if len(held) > 1
            ] + [
                _Equation(row[None], np.array([twins[m].shares.get(label, 0.0)]), subject)
                for row, label, m in zip(shares, labels, links.nest, strict=True)
                if m in twins
            ]


def _worst_unmet(equations: Sequence[_Equation], restricted: _Candidate) -> str | None:
    """The subject of the equation that is furthest from holding, if they cannot all hold."""
    blocks = [
        (restricted.widened(matrix), restricted.widened(target))
        if len(matrix) != len(target)
        else (matrix, target)
        for matrix, target, _ in equations
    ]
    residuals = _residuals(
        np.vstack([matrix for matrix, _ in blocks]), np.concatenate([target for _, target in blocks])
    )
    pieces = np.split(residuals, np.cumsum([len(target) for _, target in blocks])[:-1])
    gaps = [
        np.linalg.norm(piece) / np.maximum(1, np.linalg.norm(target))
        for piece, (_, target) in zip(pieces, blocks, strict=True)
    ]
    return equations[int(np.argmax(gaps))].subject if max(gaps) > _EQUAL else None


def _attainable_multiple(matrix: np.ndarray, target: np.ndarray) -> float | None:
    """The multiple of the target that the matrix can give, which is 1 unless the two have other bases."""
    if np.linalg.norm(_residuals(matrix, target)) < _EQUAL:
        return 1.0
    factor = float(_solve(np.column_stack([-target, matrix[:, :-1]]), -matrix[:, -1])[0])
    return (
        factor if factor > _EQUAL and np.linalg.norm(_residuals(matrix, factor * target)) < _EQUAL else None
    )


def _residuals(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    rest = target - matrix[:, -1]
    return rest - matrix[:, :-1] @ _solve(matrix[:, :-1], rest)


def _solve(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    units = np.linalg.norm(matrix, axis=0)
    units[units == 0] = 1
    if not matrix.size or not target.size:
        return np.zeros((matrix.shape[1], *target.shape[1:]))
    return (scipy.linalg.lstsq(matrix / units, target, 1e-11, lapack_driver="gelsy")[0].T / units).T


class _Sketch(NamedTuple):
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


class _Request(NamedTuple):
    """`scales` has the coefficients of the last index if it is to multiply the utilities."""

    design: Design
    size: int
    repeats: int
    scales: np.ndarray | None = None


def _sketch_data(data: Sample, request: _Request) -> _Sketch:
    total = _SketchSums(request)
    for part in data.parts.map(_sketch_table, request):
        total.rows += part.rows
        total.ones += part.ones
        for index, rows in part.indices.items():
            total.indices[index] += rows
    return total.sketch()


def _sketch_table(table: Table, request: _Request) -> _SketchSums:
    table = counted_cases(table)  # no fit reads the others
    total, cases = _SketchSums(request), label_hashes(table.cases)
    for grid in table.scan():
        readers = Reader(grid.values), Reader(grid.case_values)
        total.add(cases[grid.span], grid.alternatives(), grid.mask(), *readers)
    return total


class _SketchSums:
    def __init__(self, request: _Request) -> None:
        self.request, design = request, request.design
        shape = (request.size * request.repeats, len(design.parameters) + 1)
        self.rows, self.ones = np.zeros(shape), np.zeros(shape[0])
        varying = {entry.target for entry in design.entries if entry.variable.columns}
        self.indices = {index: np.zeros(shape) for index in varying if index >= len(design.alternatives)}

    def add(
        self,
        cases: np.ndarray,
        alternatives: np.ndarray,
        available: np.ndarray,
        read: _Read,
        read_case: _Read,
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

    def sketch(self) -> _Sketch:
        design, unit = self.request.design, np.linalg.norm(self.ones)
        first = len(design.alternatives)
        indices = [np.zeros((1, self.rows.shape[1])) for _ in range(first, design.n_indices)]
        for k, target, variable in design.entries:
            if target >= first and target not in self.indices:
                indices[target - first][0, k] += constant_value(variable)
        for target, rows in self.indices.items():
            indices[target - first] = rows / unit
        return _Sketch(self.rows / unit, indices, self.ones / unit)


class _SyntheticData:
    """Random cases for fits that hold no data. Terms that are collinear in them are collinear in any data."""

    def __init__(self, fits: Sequence[Fit], n_cases: int) -> None:
        self._n_cases = n_cases
        self._levels: dict[str, dict[Any, None]] = {}
        self._by_case = {column for fit in fits for column in _case_level_columns(fit)}
        entries = (entry for fit in fits for design in fit.structure.designs for entry in design.entries)
        for factor in (factor for entry in entries for factor in entry.variable.factors):
            if isinstance(factor, Dummy):
                name = factor.expression.column or factor.expression.text
                self._levels.setdefault(name, {}).update(dict.fromkeys(factor.levels))

    def sketch(self, fit: Fit, request: _Request) -> _Sketch:
        def read(variable: Variable) -> np.ndarray:
            values = np.ones((1, 1))
            for factor in variable.factors:
                values = values * self._factor(fit, factor)
            return values

        total, width = _SketchSums(request), len(request.design.alternatives)
        alternatives = np.broadcast_to(np.arange(width), (self._n_cases, width))
        total.add(_range(self._n_cases), alternatives, np.ones(alternatives.shape, bool), read, read)
        return total.sketch()

    def _factor(self, fit: Fit, factor: Expression | Dummy) -> np.ndarray:
        if isinstance(factor, Dummy):
            name = factor.expression.column or factor.expression.text
            position = list(self._levels[name]).index(factor.level)
            return self._codes(fit, name, factor.expression.columns) == position
        if not factor.columns or all(node.op in _ARITHMETIC for node in walk(factor.root)):
            values = np.asarray(factor.evaluate(lambda name: self._column(fit, name)), float)
            if np.isfinite(values).all():
                return values
        return self._draw(fit, factor.text, factor.columns)

    def _column(self, fit: Fit, name: str) -> np.ndarray:
        levels = list(self._levels.get(name, ()))
        if levels and all(isinstance(level, int | float) for level in levels):
            return np.array(levels, float)[self._codes(fit, name, (name,))]
        return 1 + 9 * self._draw(fit, name, (name,))

    def _codes(self, fit: Fit, name: str, columns: Sequence[str]) -> np.ndarray:
        return (self._draw(fit, name, columns) * len(self._levels[name])).astype(np.intp)

    def _draw(self, fit: Fit, name: str, columns: Sequence[str]) -> np.ndarray:
        """From 0 to 1. A column that was assigned otherwise in two fits is another column."""
        seed = zlib.crc32(repr((name, _assignments(fit, columns))).encode())
        labels = [str(label) for label in fit.structure.alternatives]
        if self._by_case.issuperset(columns):
            return np.random.default_rng(seed).random((self._n_cases, 1))
        ranks = np.argsort(np.argsort(labels))
        return np.random.default_rng(seed).random((self._n_cases, len(labels)))[:, ranks]


def _assignments(fit: Fit, columns: Iterable[str]) -> tuple[Any, ...]:
    """The assignments up to the last that made one of these columns."""
    steps, columns = [step for step in fit.layout.steps if isinstance(step, Assign)], set(columns)
    while steps and steps[-1].column not in columns:
        steps.pop()
    return tuple(steps)


def _case_level_columns(fit: Fit) -> set[str]:
    """Those that the model or the layout shows to have one value for a case."""
    layout = fit.layout
    found: set[str] = set()
    for design in fit.structure.designs:
        width = len(design.alternatives)
        # Part two of a formula gives a term to every alternative but the base. A mapping's names are its terms.
        own = Counter((p.term, p.levels) for p in design.parameters if p.alternative is not None)
        part_two = [p.term != p.name and 0 < own[p.term, p.levels] < width for p in design.parameters]
        for k, target, variable in design.entries:
            if target >= width or (k != OFFSET and part_two[k]):
                found.update(variable.columns)
        if layout.kind == "wide":
            varying = {name for name, _ in layout.attributes}
            found.update(
                name for name in design.columns if name not in varying and not _assignments(fit, [name])
            )
    return found


def _finite(values: np.ndarray) -> np.ndarray:
    """A fit has refused any other value that it reads."""
    return np.where(np.isfinite(values), values, 0.0)


def _range(n: int) -> np.ndarray:
    return np.arange(n, dtype=np.uint64)


def _uniform(keys: np.ndarray) -> np.ndarray:
    """A number between -1 and 1 for each key."""
    return mix(keys.ravel()).view(np.int64).reshape(keys.shape) / 2.0**63
