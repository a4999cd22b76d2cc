"""Whether one fitted model is a special case of another, whatever names and bases they use.

Utilities and structural indices are linear in the parameters. So the restricted model is taken at a random point, each
index of the full model is told what it must equal to give the same probabilities, and the equations are solved.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hevfast._errors import HevfastError, listing
from hevfast._native._types import Kind
from hevfast.data._choice_data import ChoiceData
from hevfast.estimation._space import build_space
from hevfast.kernels._nested import ROOT, Link
from hevfast.likelihood._classes import ClassStructure
from hevfast.likelihood._links import Links
from hevfast.likelihood._mixed import MixedStructure
from hevfast.results._results import Results
from hevfast.studies._sketch import MadeUpData, Request, Sketch, history, sketch_data

# Indices are about 1 in size, and equal if they differ by less than this. It forgives single precision.
_EQUAL = 2e-6
# The most ways in which classes, or nests, are paired.
_MOST_PAIRINGS = 720
_REMEDY = "Compare them with nonnested_test(), or by BIC."

Source = Callable[[Request], Sketch]


class _Mismatch(Exception):
    """What the full model lacks. Unless `sure`, it may reach that in a way that was not tried."""

    def __init__(self, lack: str, sure: bool = True) -> None:
        self.lack, self.sure = lack, sure


class _Equation(NamedTuple):
    """`matrix` times the full model's coordinates, and a last 1, must give `target`."""

    matrix: np.ndarray
    target: np.ndarray
    subject: str


def nesting_doubts(restricted: Results, full: Results) -> list[str]:
    """A warning, unless the full model is shown to contain the restricted one, on a boundary if need be."""
    size = max(len(fit.params) for fit in (restricted, full)) + 16
    held = [
        fit._data if fit._data is not None else _borrowed(fit, other)
        for fit, other in ((restricted, full), (full, restricted))
    ]
    known = all(data is not None for data in held)
    try:
        if known:
            # With few cases, each must give several rows.
            repeats = 2 + min(size, int(4 * size / len(held[0] or ())))
            sides = [
                _Side(fit, lambda request, data=data: sketch_data(data, request), size, repeats)  # type: ignore[misc]
                for fit, data in zip((restricted, full), held, strict=True)
            ]
        else:
            made_up = MadeUpData((restricted, full), 30 * size)
            sides = [
                _Side(fit, lambda request, fit=fit: made_up.sketch(fit, request), size, 2)  # type: ignore[misc]
                for fit in (restricted, full)
            ]
        _check(*sides)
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
        return [f"Whether the models are nested could not be checked. {error}"]
    return []


def _borrowed(fit: Results, other: Results) -> ChoiceData | None:
    """The other fit's data, if it has the columns that this one used."""
    data, columns = other._data, {name for design in fit._structure.designs for name in design.columns}
    usable = (
        data is not None
        and data.alternatives == fit._structure.alternatives
        and columns <= set(data.columns)
        and history(fit, columns) == history(other, columns)
    )
    return data if usable else None


class _Side:
    """A fit's indices, as matrices over its free coordinates and a last 1; and a random point in those."""

    def __init__(self, fit: Results, source: Source, size: int, repeats: int) -> None:
        self.structure, options = fit._structure, fit._record.options
        self.kernel, self.people = self.structure.kernel, fit._record.layout.panel
        self._source, self._request = source, Request(self.kernel.design, size, repeats)
        self.sketch = source(self._request)
        space = build_space(self.structure, None, options["fixed"], options["bounds"], options["equal"])
        # The parameters, then a 0 for means that are absent, then a 1 for offsets.
        self.values = np.zeros((len(space.slot) + 2, space.size + 1))
        self.values[:-2] = np.column_stack([space.members, np.where(space.free, 0, space.start)])
        self.values[-1, -1] = 1
        self.lifts = [
            self.values[np.append(np.where(copy < 0, -2, copy), -1)] for copy in self.structure.copies
        ]
        self.priors: list[np.ndarray] = []
        if isinstance(self.structure, MixedStructure):
            self._exponentiate(self.structure)
        if isinstance(self.structure, ClassStructure) and self.structure.n_classes > 1:
            lift = self.values[np.append(self.structure.in_membership, -1)]
            indices = source(Request(self.structure.membership.design, size, repeats)).indices
            self.priors = [self.widened(index @ lift) for index in indices]
        self.point = self._random_point(space.members)

    def _exponentiate(self, structure: MixedStructure) -> None:
        """A lognormal coefficient whose parameter is fixed has another value than that parameter."""
        for row, sign in zip(self.lifts[0], structure.mixing.sign, strict=False):
            if sign:
                row[:] = sign * row if row[:-1].any() else np.append(row[:-1], sign * np.exp(row[-1]))

    def _random_point(self, members: np.ndarray) -> np.ndarray:
        """Each coordinate moves its indices by about 1, whatever its column's units."""
        blocks = [
            matrix @ lift for lift in self.lifts for matrix in (self.sketch.utility, *self.sketch.indices)
        ]
        sizes = np.max([np.linalg.norm(block[:, :-1], axis=0) for block in (*blocks, *self.priors)], axis=0)
        by_role = np.array(
            [p.role in ("scale", "theta", "lambda", "alpha") for p in self.structure.parameters]
        )
        sizes[(sizes < 1e-300) | (by_role @ members > 0)] = 1
        return np.append(np.random.default_rng(0).uniform(0.2, 0.9, len(sizes)) / sizes, 1)

    def widened(self, index: np.ndarray) -> np.ndarray:
        """An index that is the same in every case, in the form of one that is not."""
        return np.multiply.outer(self.sketch.ones, index[0]) if len(index) == 1 else index

    def index(self, position: int, copy: int) -> np.ndarray:
        return self.sketch.indices[position] @ self.lifts[copy]

    def value(self, position: int, copy: int) -> np.ndarray:
        return self.index(position, copy) @ self.point

    def scale(self, copy: int) -> np.ndarray:
        return self.widened(self.index(-1, copy) if self.kernel.scaled else self.values[-1:])

    def scaled_utility(self, point: np.ndarray) -> np.ndarray:
        if not self.kernel.scaled:
            return self.sketch.utility
        return self._source(self._request._replace(scales=self.lifts[0] @ point)).utility

    def spreads(self) -> dict[tuple[int, int], np.ndarray]:
        """By loading, the row of `values`, unless it is held at 0."""
        if not isinstance(self.structure, MixedStructure):
            return {}
        rows = zip(self.structure.mixing.loadings, self.values[self.structure.n_means :], strict=False)
        return {loading: row for loading, row in rows if row.any()}

    def tree(self) -> tuple[list[frozenset[str]], list[int], list[int], list[int]]:
        """By nest of a nested logit: the labels of its alternatives, its parent, its link and its partner."""
        labels, spec = self.structure.alternatives, self.kernel.spec
        homes, (parents, links, partners) = (
            spec.structure[: len(labels)],
            spec.structure[len(labels) :].reshape(3, -1).tolist(),
        )
        leaves: list[set[str]] = [set() for _ in parents]
        for label, nest in zip(labels, homes, strict=True):
            while nest != ROOT:
                leaves[nest].add(str(label))
                nest = parents[nest]
        return list(map(frozenset, leaves)), parents, links, partners


def _check(small: _Side, large: _Side) -> None:
    n_small, n_large = len(small.lifts), len(large.lifts)
    if n_small > n_large:
        raise _Mismatch("as many classes")
    if (n_small > 1 or small.spreads()) and small.people != large.people:
        raise _Mismatch("a mixture over other people, since their panel= differs")
    failures = []
    for pairing in itertools.islice(itertools.permutations(range(n_large), n_small), _MOST_PAIRINGS):
        try:
            options = [_class_options(small, large, own, other) for own, other in enumerate(pairing)]
            shared = _membership(small, large, pairing)
            for chosen in itertools.islice(itertools.product(*options), _MOST_PAIRINGS):
                if not (unmet := _unmet([*shared, *itertools.chain(*chosen)], small)):
                    return
                failures.append(
                    _Mismatch(unmet, large.kernel.spec.kind != Kind.CROSS_NESTED or "nests" not in unmet)
                )
        except _Mismatch as mismatch:
            failures.append(mismatch)
    raise failures[0]


def _unmet(equations: Sequence[_Equation], small: _Side) -> str | None:
    """The subject of the equation that is furthest from holding, if they cannot all hold."""
    blocks = [
        (small.widened(matrix), small.widened(target)) if len(matrix) != len(target) else (matrix, target)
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


def _solve(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    units = np.linalg.norm(matrix, axis=0)
    units[units == 0] = 1
    if not matrix.size or not target.size:
        return np.zeros((matrix.shape[1], *target.shape[1:]))
    return (scipy.linalg.lstsq(matrix / units, target, 1e-11, lapack_driver="gelsy")[0].T / units).T


def _residuals(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    rest = target - matrix[:, -1]
    return rest - matrix[:, :-1] @ _solve(matrix[:, :-1], rest)


def _multiple(matrix: np.ndarray, target: np.ndarray) -> float | None:
    """The multiple of the target that the matrix can give, which is 1 unless the two have other bases."""
    if np.linalg.norm(_residuals(matrix, target)) < _EQUAL:
        return 1.0
    factor = float(_solve(np.column_stack([-target, matrix[:, :-1]]), -matrix[:, -1])[0])
    return (
        factor if factor > _EQUAL and np.linalg.norm(_residuals(matrix, factor * target)) < _EQUAL else None
    )


def _membership(small: _Side, large: _Side, pairing: Sequence[int]) -> list[_Equation]:
    """The odds between the paired classes. The others can be made empty."""
    return [
        _Equation(
            large.priors[other] - large.priors[pairing[0]],
            (small.priors[own] - small.priors[0]) @ small.point,
            "the restricted one's class membership",
        )
        for own, other in enumerate(pairing)
        if own
    ]


def _class_options(small: _Side, large: _Side, own: int, other: int) -> list[list[_Equation]]:
    """Sets of equations, any of which makes a class of the full model equal one of the restricted model."""
    factor, kernels = _kernel_options(small, large, own, other)
    utilities, scale = (small.sketch.utility, large.sketch.utility), small.scale(own) @ small.point
    equations, subject = [], "the restricted one's group scales"
    if multiple := _multiple(large.scale(other), scale):
        equations.append(_Equation(large.scale(other), multiple * scale, subject))
        factor /= multiple
    elif len(large.lifts) == 1:  # coefficients for each group can stand in for the groups' scales
        utilities = small.scaled_utility(small.point), large.scaled_utility(np.ones(len(large.point)))
    else:
        raise _Mismatch(subject, sure=False)
    terms, reach = factor * utilities[0], utilities[1] @ large.lifts[other]
    target = terms @ small.lifts[own] @ small.point
    equations.append(_Equation(reach, target, _lacking_terms(small, own, terms, reach)))
    equations += _tastes(small, large, terms, utilities[1])
    return [equations + kernel for kernel in kernels]


def _lacking_terms(small: _Side, copy: int, terms: np.ndarray, reach: np.ndarray) -> str:
    columns = terms @ small.lifts[copy][:, :-1] * small.point[:-1]
    gaps = np.linalg.norm(columns - reach[:, :-1] @ _solve(reach[:, :-1], columns), axis=0) > _EQUAL
    names = [
        name for name, row in zip(small.structure.names, small.values, strict=False) if row[:-1][gaps].any()
    ]
    if names:
        return f"the restricted one's terms for {listing(names)}"
    return "the restricted one's utilities, with the offsets and the fixed and equal values of both"


def _tastes(small: _Side, large: _Side, terms: np.ndarray, wider: np.ndarray) -> list[_Equation]:
    """Each random coefficient needs one of the same law on the same term, and the other spreads must be 0."""
    subject, ours, theirs = "the restricted one's random coefficients", small.spreads(), large.spreads()
    targets = dict.fromkeys(theirs, 0.0)
    if ours:
        if not theirs:
            raise _Mismatch(subject)
        tastes, others = (side.structure.mixing.tastes for side in (small, large))  # type: ignore[attr-defined]
        columns = wider[:, [taste.coefficient for taste in others]]
        weights = {}
        for row in {position for loading in ours for position in loading}:
            column = terms[:, tastes[row].coefficient]
            found = _solve(columns, column)
            found[np.abs(found) * np.linalg.norm(columns, axis=0) < _EQUAL * np.linalg.norm(column)] = 0
            laws = {_law(others[k].law, found[k]) for k in np.flatnonzero(found)}
            if np.linalg.norm(columns @ found - column) > _EQUAL * np.linalg.norm(column) or laws != {
                tastes[row].law
            }:
                raise _Mismatch(subject)
            weights[row] = found
        if any(np.count_nonzero(found) > 1 for found in weights.values()):
            # Normal coefficients that are freely correlated can stand in for one on a sum of their terms.
            used = np.flatnonzero(np.any(list(weights.values()), axis=0)).tolist()
            pairs = [(row, column) for row in used for column in used if column <= row]
            if not all(
                others[row].law == "normal" and (row, column) in theirs and theirs[row, column][:-1].any()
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
            ratio = 1.0 if "lognormal" in tastes[row].law else abs(weights[row][twin])
            targets[key] = ratio * spread @ small.point
    return [_Equation(theirs[key][None], np.array([value]), subject) for key, value in targets.items()]


def _law(law: str, sign: float) -> str:
    """The law of a coefficient once its term is multiplied by a number of this sign."""
    return {"lognormal": "-lognormal", "-lognormal": "lognormal"}.get(law, law) if sign < 0 else law


def _kernel_options(small: _Side, large: _Side, own: int, other: int) -> tuple[float, list[list[_Equation]]]:
    """How many times as large the full model's utilities must be, and the ways to give it the same errors."""
    kind, wider = small.kernel.spec.kind, large.kernel.spec.kind
    labels = [str(label) for label in small.structure.alternatives]
    thetas = {label: small.value(j, own)[0] if kind == Kind.HEV else 1.0 for j, label in enumerate(labels)}
    nests = _nests(small, own)
    subject = (
        "the restricted one's nests"
        if nests
        else "the restricted one's error scales"
        if kind == Kind.HEV
        else "a plain logit"
    )
    if (nests and wider in (Kind.MNL, Kind.HEV)) or (
        wider != Kind.HEV and np.ptp(list(thetas.values())) > _EQUAL
    ):
        raise _Mismatch(subject)
    if wider == Kind.HEV:
        matrix = np.vstack([large.index(j, other) for j in range(len(labels))])
        target = np.array([thetas[str(label)] for label in large.structure.alternatives])
        factor = _multiple(matrix, target) or 1.0
        return factor, [[_Equation(matrix, factor * target, subject)]]
    if wider == Kind.NESTED:
        return 1.0, [_in_tree(nests, large, other, subject)]
    if wider == Kind.CROSS_NESTED:
        if not (options := list(_in_overlapping_nests(nests, large, other, subject))):
            raise _Mismatch(subject, sure=False)
        return 1.0, options
    return 1.0, [[]]


class _Nest(NamedTuple):
    """A nest at the random point. `input` is its lambda, or else what its link reads."""

    shares: dict[str, float]
    input: np.ndarray
    link: int = Link.DIRECT
    additive: bool = False


def _nests(side: _Side, copy: int) -> list[_Nest]:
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
    leaves, parents, kinds, partners = side.tree()
    found = []
    for nest, parent in enumerate(parents):
        index, above = side.value(nest, copy), np.ones(1) if parent == ROOT else side.value(parent, copy)
        direct = kinds[nest] == Link.DIRECT and (parent == ROOT or kinds[parent] == Link.DIRECT)
        if len(leaves[nest]) > 1 and not (direct and abs(index[0] - above[0]) < _EQUAL):
            found.append(_Nest(dict.fromkeys(leaves[nest], 1.0), index, kinds[nest], partners[nest] >= 0))
    return found


def _in_tree(nests: list[_Nest], large: _Side, copy: int, subject: str) -> list[_Equation]:
    """A nest that the restricted model lacks takes the lambda of the nest around it."""
    leaves, _, kinds, partners = large.tree()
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
        equations.append(_Equation(large.index(position, copy), target, subject))
    return equations


def _in_overlapping_nests(
    nests: list[_Nest], large: _Side, copy: int, subject: str
) -> Iterator[list[_Equation]]:
    """Each restricted nest takes a nest that can hold it. What is left of an alternative goes to the others."""
    if any(len(nest.input) > 1 for nest in nests):
        raise _Mismatch(subject)
    links = Links(large.structure, copy)
    labels = [str(links.alternatives[j]) for j in links.alternative]
    shares = links.slopes @ large.values[:-2] + np.outer(links.parameter < 0, large.values[-1])
    members = [
        {label for label, m in zip(labels, links.nest, strict=True) if m == nest}
        for nest in range(len(links.nests))
    ]
    homes = [[m for m, held in enumerate(members) if nest.shares.keys() <= held] for nest in nests]
    for pairing in itertools.islice(itertools.product(*homes), _MOST_PAIRINGS):
        if len(twins := dict(zip(pairing, nests, strict=True))) == len(nests):
            yield [
                _Equation(large.index(m, copy), twins[m].input if m in twins else np.ones(1), subject)
                for m, held in enumerate(members)
                if len(held) > 1
            ] + [
                _Equation(row[None], np.array([twins[m].shares.get(label, 0.0)]), subject)
                for row, label, m in zip(shares, labels, links.nest, strict=True)
                if m in twins
            ]
