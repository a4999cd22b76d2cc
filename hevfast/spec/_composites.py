"""Finds the coefficients that can share their terms. csrc/types.h says what composites, traits and lookups are."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from hevfast.spec._design import EVERY, OFFSET, Design, Entry
from hevfast.spec._slots import MOST_COMPOSITES
from hevfast.spec._survey import Survey
from hevfast.spec._variable import ONE, Category, Dummy, Variable, constant_value, product_of

# Fewer dummies than this cost less as columns than as codes.
LEAST_CODED = 12
# Sparse dummies are looked for in tables of this many cases or more, and share a column this many at a time.
_LEAST_SPARSE_CASES, _BITS = 2000, 52
# With fewer coefficients than this, the Hessian is too small to gain from composites.
_LEAST_COMPOSED = 20

# A coefficient's terms: each index, and the variable in it.
_Pattern: TypeAlias = tuple[tuple[int, Variable], ...]
# The alternatives in the slots, the structural inputs that go with those, a category, or dummies as bits.
Codes: TypeAlias = Literal["alternatives", "structural"] | Category | tuple[Variable, ...]


class _Family(NamedTuple):
    """A composite for each slot, whose one term is this variable in that slot; or, for None, for each structural
    input that is looked up."""

    variable: Variable | None


class Lookup(NamedTuple):
    """`slots` are those whose codes count; None if a case has one code. `needed_by` is as in `Composition`."""

    codes: Codes
    slots: range | None
    entries: dict[int, list[tuple[int, int, float]]]
    needed_by: set[int]


@dataclass(frozen=True, eq=False)
class Composition:
    """
    Attributes
    ----------
    entries
        With composites in place of coefficients, and the block's own indices.
    traits
        By composite: each coefficient and its trait.
    needed_by
        For each trait, and each variable that stands in single slots, the alternatives that need its value.
    own
        For each parameter of a non-linear term, the plain composite that is that parameter.
    """

    entries: list[Entry]
    traits: list[list[tuple[int, Variable]]]
    n_plain: int
    lookups: list[Lookup]
    needed_by: dict[Variable, set[int]]
    own: dict[int, int]


def compose(design: Design, survey: Survey) -> Composition | None:
    """None if the coefficients are as well off on their own."""
    has_slots = survey.slots is not None
    if (
        len(design.parameters) < LEAST_CODED
        and not has_slots
        and all(len(e.variable.factors) < 2 for e in design.entries)
    ):
        return None
    return _Composer(design, survey).composition()


def block_index(target: int, design: Design, survey: Survey) -> int | None:
    """Where a structural index stands among the block's; None if it is looked up."""
    slots, position = survey.slots, target - len(design.alternatives)
    if slots is None:
        return target
    if position in slots.kept:
        return slots.width + slots.kept.index(position)
    is_scale = position >= slots.n_model_inputs
    return slots.width + slots.kernel.n_structural if is_scale else None


class _Composer:
    def __init__(self, design: Design, survey: Survey) -> None:
        self._design, self._survey, self._n_alternatives = design, survey, len(design.alternatives)
        self._patterns: dict[int, list[tuple[int, Variable]]] = defaultdict(list)
        self._traits: dict[_Pattern, list[tuple[int, Variable]]] = defaultdict(list)
        self._families: dict[_Family, set[int]] = defaultdict(set)
        self._tables: dict[tuple[Codes, range | None], dict[int, list[tuple[int, Hashable, float]]]] = {}
        self._needed_by: dict[Hashable, set[int]] = defaultdict(set)
        self._is_worthwhile = False

    def composition(self) -> Composition | None:
        for entry in self._design.entries:
            self._place(*entry)
        offsets = tuple(self._patterns.pop(OFFSET, ()))
        # Non-linear terms read these parameters' values, so they share no composite.
        inside = sorted({k for term in self._design.nonlinear for k in term.parameters})
        own = {k: tuple(self._patterns.pop(k, ())) for k in inside}
        self._code_categories()
        self._code_sparse_dummies()
        self._split_off_traits()
        n_coefficients = len(self._design.parameters)
        is_shorter = (
            n_coefficients >= _LEAST_COMPOSED
            and 4 * (len(own) + sum(map(bool, self._traits.values()))) <= 3 * n_coefficients
        )
        return self._numbered(offsets, own) if self._tables or self._is_worthwhile or is_shorter else None

    def _place(self, coefficient: int, target: int, variable: Variable) -> None:
        is_structural = target >= self._n_alternatives
        index = block_index(target, self._design, self._survey) if is_structural else target
        if index is None:
            assert self._survey.slots is not None
            n_looked_up = self._survey.slots.kernel.n_structural - len(self._survey.slots.kept)
            if n_looked_up:
                self._families[_Family(None)] |= set()
                table = self._table("structural", range(n_looked_up))
                table[target - self._n_alternatives].append(
                    (coefficient, _Family(None), constant_value(variable))
                )
        elif self._survey.slots is None or is_structural or target == EVERY:
            self._patterns[coefficient].append((index, variable))
        else:
            family, value = (
                (_Family(variable), 1.0) if variable.columns else (_Family(ONE), constant_value(variable))
            )
            self._families[family].add(target)
            self._table("alternatives", range(self._survey.width))[target].append(
                (coefficient, family, value)
            )

    def _table(self, codes: Codes, slots: range | None) -> dict[int, list[tuple[int, Hashable, float]]]:
        return self._tables.setdefault((codes, slots), defaultdict(list))

    def _with_one_variable(self) -> dict[int, Variable]:
        """The coefficients that multiply one variable, and only in utilities."""
        width = self._survey.width
        return {
            coefficient: pattern[0][1]
            for coefficient, pattern in self._patterns.items()
            if all(index < width and variable == pattern[0][1] for index, variable in pattern)
        }

    def _code_categories(self) -> None:
        uses: dict[tuple[Category, Variable], dict[int, int]] = defaultdict(dict)
        for coefficient, variable in self._with_one_variable().items():
            dummies = [x for x in variable.factors if isinstance(x, Dummy) and len(x.levels) >= LEAST_CODED]
            if dummies and variable.times is None:
                dummy = max(dummies, key=lambda x: len(x.levels))
                rest = product_of([x for x in variable.factors if x is not dummy])
                uses[dummy.category, rest][coefficient] = dummy.position
        for (category, rest), codes in uses.items():
            if self._is_codable(category.expression.columns, len(category.levels)):
                self._code(category, self._survey.is_by_case(category.expression.columns), rest, codes)

    def _code_sparse_dummies(self) -> None:
        variables = {k: variable for k, variable in self._with_one_variable().items() if variable.columns}
        if len(variables) < 2 * LEAST_CODED or self._survey.table.n_cases < _LEAST_SPARSE_CASES:
            return
        distinct = [x for x in dict.fromkeys(variables.values()) if not self._survey.is_tabular(x.columns)]
        sparse = self._survey.sparse_dummies(distinct)
        for by_case in (True, False):
            kind = [x for x in sparse if self._survey.is_by_case(x.columns) == by_case]
            if len(kind) < LEAST_CODED or not self._is_codable(kind[0].columns, len(kind)):
                continue
            for first in range(0, len(kind), _BITS):
                bits = {variable: bit for bit, variable in enumerate(kind[first : first + _BITS])}
                codes = {k: bits[variable] for k, variable in variables.items() if variable in bits}
                self._code(tuple(bits), by_case, ONE, codes)

    def _is_codable(self, columns: tuple[str, ...], n_dummies: int) -> bool:
        """Codes that differ within a case take a composite for each slot, and work on each pair of slots."""
        width = self._survey.width
        if self._survey.is_by_case(columns):
            return True
        has_room = (len(self._families) + 1) * width <= MOST_COMPOSITES
        return has_room and n_dummies**2 >= 64 * width and not self._survey.is_by_alternative(columns)

    def _code(self, codes: Codes, by_case: bool, rest: Variable, by_coefficient: dict[int, int]) -> None:
        for coefficient, code in by_coefficient.items():
            indices = [index for index, _ in self._patterns.pop(coefficient)]
            self._needed_by[codes].update(indices)
            if by_case:
                pattern = tuple((index, rest) for index in indices)
                self._traits[pattern] += []
                self._table(codes, None)[code].append((coefficient, pattern, 1.0))
                continue
            self._families[_Family(rest)].update(indices)
            for index in indices:
                slots = range(self._survey.width) if index == EVERY else range(index, index + 1)
                self._table(codes, slots)[code].append((coefficient, _Family(rest), 1.0))

    def _split_off_traits(self) -> None:
        """A trait is split off where another coefficient shares the rest, or where the rest is a small table."""
        splits = {}
        for coefficient, variable in self._with_one_variable().items():
            whole = self._patterns[coefficient]
            is_lone_generic = whole[0][0] == EVERY and len(variable.factors) < 2
            trait, rest = (ONE, variable) if is_lone_generic else self._survey.split(variable)
            splits[coefficient] = trait, tuple((index, rest) for index, _ in whole)
        counts = Counter(pattern for _, pattern in splits.values()) + Counter(list(self._traits))
        for coefficient, whole in self._patterns.items():
            trait, pattern = splits.get(coefficient, (ONE, ()))
            columns = pattern[0][1].columns if trait != ONE else ()
            is_tabular = bool(columns) and pattern[0][0] == EVERY and self._survey.is_tabular(columns)
            self._is_worthwhile |= is_tabular and self._survey.width >= LEAST_CODED
            if trait == ONE or not (counts[pattern] > 1 or is_tabular):
                trait, pattern = ONE, tuple(whole)
            self._traits[pattern].append((coefficient, trait))
            self._needed_by[trait].update(index for index, _ in pattern)

    def _numbered(self, offsets: _Pattern, own: dict[int, _Pattern]) -> Composition:
        """Plain composites come first. The others rise in their number of traits, and those with none come last."""
        coded = {key for table in self._tables.values() for uses in table.values() for _, key, _ in uses}

        def rank(pattern: _Pattern) -> float:
            traits = self._traits[pattern]
            is_plain = len(traits) == 1 and traits[0][1] == ONE and pattern not in coded
            return 0 if is_plain else len(traits) or float("inf")

        patterns = sorted(self._traits, key=rank)
        number: dict[Hashable, int] = {pattern: d for d, pattern in enumerate(patterns, len(own))}
        entries = [
            Entry(d, *term) for d, pattern in enumerate([*own.values(), *patterns]) for term in pattern
        ]
        order = {trait: place for place, trait in enumerate(self._needed_by)}
        traits = [[(k, ONE)] for k in own]
        traits += [sorted(self._traits[pattern], key=lambda use: order[use[1]]) for pattern in patterns]
        for family, targets in self._families.items():
            number[family] = len(traits)
            for index in self._indices(family):
                if family.variable is None or self._survey.slots or index in targets or EVERY in targets:
                    entries.append(Entry(len(traits), index, family.variable or ONE))
                traits.append([])
            self._needed_by[family.variable] |= targets
        lookups = [
            Lookup(
                codes,
                slots,
                {code: [(k, number[key], value) for k, key, value in uses] for code, uses in table.items()},
                self._needed_by[codes],
            )
            for (codes, slots), table in self._tables.items()
        ]
        needs = {key: value for key, value in self._needed_by.items() if isinstance(key, Variable)}
        needs.setdefault(ONE, set())
        entries += [Entry(OFFSET, *term) for term in offsets]
        n_plain = len(own) + sum(rank(pattern) == 0 for pattern in patterns)
        return Composition(entries, traits, n_plain, lookups, needs, {k: d for d, k in enumerate(own)})

    def _indices(self, family: _Family) -> Iterable[int]:
        slots, width = self._survey.slots, self._survey.width
        if family.variable is not None or slots is None:
            return range(width)
        return range(width + len(slots.kept), width + slots.kernel.n_structural)
