"""Which columns a block has, and the terms that read them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial

import numpy as np

from hevfast._native._types import ENTRY, LOOKUP, TERM, Composites, Program, SourceMode, Terms
from hevfast.spec._composites import Composition, Lookup, block_index
from hevfast.spec._design import EVERY, OFFSET, Design, Entry
from hevfast.spec._program import NO_SLOT, Target, compile_terms
from hevfast.spec._recipes import ColumnMaker
from hevfast.spec._storage import Batch, Operand, Read, Shelves
from hevfast.spec._survey import Survey
from hevfast.spec._tape import with_variables
from hevfast.spec._variable import Category, Reader, Variable, constant_value

# The coefficients that multiply a variable, by index.
_Uses = dict[int, list[int]]
_Term = tuple[int, int, float]


class Plan:
    """For a likelihood, utilities are kept only up to a shift of each case's.

    Sampled alternatives get their correction if `corrected`. If the utilities are `scaled`, it is kept apart from them.

    Attributes
    ----------
    codes, corrections, program
        As in `Block`.
    """

    def __init__(
        self,
        design: Design,
        composition: Composition | None,
        survey: Survey,
        for_likelihood: bool,
        corrected: bool,
        frugal: bool,
        scaled: bool = False,
    ) -> None:
        self._survey, self._composition, self._width = survey, composition, survey.width
        self.shelves, self.codes, self.corrections = Shelves(survey, frugal), None, None
        self.program: Program | None = None
        entries = _own_entries(design, survey) if composition is None else composition.entries
        generic = {entry.variable for entry in entries if entry.target == EVERY}
        self._columns = ColumnMaker(self.shelves, for_likelihood, generic)
        size = len(design.parameters if composition is None else composition.traits)
        self._terms: list[list[_Term]] = [[] for _ in range(size + 1)]
        has_own_terms = any(0 <= entry.target < len(design.alternatives) for entry in design.entries)
        if survey.slots is not None and (has_own_terms or not for_likelihood):
            self.codes = self._store_codes(_read_codes, self._width)
        if survey.table.n_cases:
            self._add_entries(entries, for_likelihood)
            if corrected and survey.has_offset and scaled:
                self.corrections = self.shelves.store(
                    _read_corrections, SourceMode.BY_ALTERNATIVE, 0, self._width
                )
            elif corrected and survey.has_offset and self._width:
                self._add_run(self._columns.stored_across(_read_corrections), [OFFSET])
        self.composites = (
            None if composition is None else self._composites(composition, len(design.parameters))
        )
        if design.nonlinear and survey.table.n_cases:
            self._add_program(design, for_likelihood)
        self.terms = _as_terms(self._terms)

    def _add_program(self, design: Design, for_likelihood: bool) -> None:
        """Its columns follow all others."""
        readers: dict[Variable, set[int]] = defaultdict(set)
        for term in design.nonlinear:
            for variable in term.variables:
                readers[variable].add(EVERY if term.reader is None else term.reader)
        operand, terms = cache(partial(self._operand, readers)), []
        for term in design.nonlinear:
            index = term.target if design.is_utility(term) else block_index(term.target, design, self._survey)
            assert index is not None
            steps = with_variables(term.steps, partial(operand, term.reader))
            if self._composition is not None:
                own = self._composition.own
                steps = tuple(x._replace(detail=own[x.detail]) if x.op == "parameter" else x for x in steps)
            terms.append((Target(index, NO_SLOT if term.reader is None else term.reader), steps))
        self.program, outputs = compile_terms(
            tuple(terms), self._width, for_likelihood, self.shelves.n_columns
        )
        for coefficient, index, column in outputs:
            if index == EVERY:
                self._add_run(column, [coefficient])
            else:
                self._add_terms([coefficient], [(index, column, 0.0)])

    def _operand(
        self, readers: Mapping[Variable, set[int]], reader: int | None, variable: Variable
    ) -> Operand:
        if reader is None or self._survey.is_by_case(variable.columns):
            column, constant = self._by_case(variable, readers[variable])
            return Operand(column, 0, constant)
        if reader == EVERY:
            return self._columns.levels(variable)
        return Operand(self._columns.in_slots(variable, range(reader, reader + 1), [EVERY]), 0)

    def _add_entries(self, entries: Sequence[Entry], for_likelihood: bool) -> None:
        generic = (
            _generic_coefficients(entries, self._width) if for_likelihood and not self._survey.slots else {}
        )
        for coefficient, variables in generic.items():
            self._add_run(self._columns.side_by_side(variables), [coefficient])
        in_utility: dict[Variable, _Uses] = defaultdict(lambda: defaultdict(list))
        structural: dict[Variable, _Uses] = defaultdict(lambda: defaultdict(list))
        for coefficient, index, variable in entries:
            if index < EVERY:  # one alternative, in whichever slot holds it
                read = partial(_read_alternative, variable, EVERY - 1 - index)
                self._add_run(self._columns.stored_across(read), [coefficient])
            elif coefficient not in generic:
                (in_utility if index < self._width else structural)[variable][index].append(coefficient)
        for variable, uses in in_utility.items():
            self._add_to_utilities(variable, uses)
        for variable, uses in structural.items():
            self._add_by_case(variable, uses, [EVERY])

    def _add_to_utilities(self, variable: Variable, uses: _Uses) -> None:
        survey, probe = self._survey, self._survey.probe(variable)
        if len(probe) == 1 and np.isfinite(probe).all() and (probe.shape[1] > 1 or EVERY not in uses):
            values = np.broadcast_to(probe[0], self._width).tolist()
            for index, coefficients in uses.items():
                terms = [
                    (j, -1, values[j])
                    for j in (range(self._width) if index == EVERY else [index])
                    if values[j]
                ]
                self._add_terms(coefficients, terms)
            return
        if EVERY in uses:
            self._add_run(self._columns.across(variable), uses.pop(EVERY))
        if not uses:
            return
        in_slots = survey.slots is not None and self._composition is not None
        needed_by = self._composition.needed_by[variable] if in_slots else uses.keys()  # type: ignore[union-attr]
        if probe.shape[1] == 1 or (len(uses) > 1 and survey.is_by_case(variable.columns)):
            self._add_by_case(variable, uses, needed_by)
            return
        for index, coefficients in uses.items():
            column = self._columns.in_slots(
                variable, range(index, index + 1), needed_by if in_slots else [EVERY]
            )
            self._add_terms(coefficients, [(index, column, 0.0)])

    def _add_run(self, column: int, coefficients: list[int]) -> None:
        first = self._columns.first
        self._add_terms(coefficients, [(j, column + j - first, 0.0) for j in range(first, self._width)])

    def _add_by_case(self, variable: Variable, uses: _Uses, needed_by: Collection[int]) -> None:
        source = self._by_case(variable, needed_by)
        for index, coefficients in uses.items():
            self._add_terms(coefficients, [(index, *source)])

    def _by_case(self, variable: Variable, needed_by: Collection[int]) -> tuple[int, float]:
        """A term's column and constant."""
        if not variable.columns and np.isfinite(value := constant_value(variable)):
            return -1, value
        return self._columns.by_case(variable, needed_by), 0.0

    def _add_terms(self, coefficients: list[int], terms: list[_Term]) -> None:
        for coefficient in coefficients:
            self._terms[coefficient] += terms

    def _composites(self, composition: Composition, n_coefficients: int) -> Composites:
        needs = composition.needed_by
        traits = [
            [(k, *self._by_case(trait, needs[trait])) for k, trait in own] for own in composition.traits
        ]
        lookups, first_entry, most = [], [0], 0
        entries: list[tuple[int, int, float]] = []
        for lookup in composition.lookups:
            is_set, table = isinstance(lookup.codes, tuple), len(first_entry) - 1
            for code in range(self._count_codes(lookup)):
                uses = lookup.entries.get(code, ())
                entries += [(n_coefficients if k == OFFSET else k, *rest) for k, *rest in uses]  # type: ignore[misc]
                first_entry.append(len(entries))
            column, slots = self._code_columns(lookup), lookup.slots or range(1)
            lookups += [(column + place, table, slot, is_set) for place, slot in enumerate(slots)]
            most += len(slots) * (sum if is_set else max)(map(len, lookup.entries.values()))
        arrays = np.array(lookups, LOOKUP), np.array(first_entry, np.int32), np.array(entries, ENTRY)
        return Composites(n_coefficients, composition.n_plain, _as_terms([*traits, []]), *arrays, most)

    def _count_codes(self, lookup: Lookup) -> int:
        slots = self._survey.slots
        if isinstance(lookup.codes, str):
            assert slots is not None
            return (
                len(self._survey.table.alternatives)
                if lookup.codes == "alternatives"
                else slots.n_model_inputs
            )
        return len(lookup.codes.levels if isinstance(lookup.codes, Category) else lookup.codes)

    def _code_columns(self, lookup: Lookup) -> int:
        codes, slots = lookup.codes, lookup.slots
        if isinstance(codes, Category):
            if slots is None:
                return self._columns.by_case(codes, lookup.needed_by)
            return self._columns.in_slots(codes, slots, [EVERY])
        if isinstance(codes, tuple):
            read = partial(_read_bits, codes, slots is None)
            mode = SourceMode.BY_CASE if slots is None else SourceMode.BY_ALTERNATIVE
            slots = slots or range(1)
            return self.shelves.store(
                read, mode, slots.start, len(slots), np.min_scalar_type(2 ** len(codes) - 1)
            )
        if codes == "alternatives":
            assert self.codes is not None
            return self.codes
        looked_up = self._survey.slots.looked_up  # type: ignore[union-attr]
        return self._store_codes(lambda batch: looked_up(batch.codes).astype(float), len(slots))  # type: ignore[misc,arg-type]

    def _store_codes(self, read: Read, count: int) -> int:
        return self.shelves.store(read, SourceMode.BY_CASE, 0, count, np.dtype(np.int32))


def _own_entries(design: Design, survey: Survey) -> list[Entry]:
    """With the block's indices. Among slots, alternative j has the index EVERY - 1 - j."""
    if survey.slots is None:
        return list(design.entries)
    entries = []
    for coefficient, target, variable in design.entries:
        if target >= len(design.alternatives):
            index = block_index(target, design, survey)
        else:
            index = EVERY if target == EVERY else EVERY - 1 - target
        if index is not None:
            entries.append(Entry(coefficient, index, variable))
    return entries


def _generic_coefficients(entries: Sequence[Entry], width: int) -> dict[int, tuple[Variable, ...]]:
    """The coefficients that multiply a variable of its own in every utility, with those variables in order."""
    owned: dict[int, list[Entry]] = defaultdict(list)
    for entry in entries:
        owned[entry.coefficient].append(entry)
    every = list(range(width))
    return {
        coefficient: tuple(entry.variable for entry in sorted(own, key=lambda entry: entry.target))
        for coefficient, own in owned.items()
        if len(own) == width
        and sorted(entry.target for entry in own) == every
        and all(entry.variable.columns for entry in own)
    }


def _as_terms(by_owner: Sequence[list[_Term]]) -> Terms:
    first = np.cumsum([0, *map(len, by_owner)], dtype=np.int32)
    return Terms(first, np.array([term for terms in by_owner for term in terms], TERM))


def _read_codes(batch: Batch) -> np.ndarray:
    return batch.codes.astype(float)


def _read_corrections(batch: Batch) -> np.ndarray:
    return np.require(batch.grid.offset, np.float64, "A")


def _read_alternative(variable: Variable, alternative: int, batch: Batch) -> np.ndarray:
    return np.where(batch.codes == alternative, batch.values(variable), 0.0)


def _read_bits(dummies: tuple[Variable, ...], by_case: bool, batch: Batch) -> np.ndarray:
    bits = np.zeros((1, 1))
    for bit, dummy in enumerate(dummies):
        bits = (
            bits + (Reader(batch.grid.case_values if by_case else batch.grid.values)(dummy) == 1) * 2.0**bit
        )
    return bits
