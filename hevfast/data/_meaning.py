"""The guesses about what labels and counts mean. They are judged where a column is used, alike for every source."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hevfast._errors import DataError, SpecificationError, show, suggest, warn
from hevfast.data._keys import sort_labels
from hevfast.data._layout import Assign, Layout
from hevfast.data._parts import Parts
from hevfast.data._source import Source
from hevfast.data._table import DOUBT, Note, Table
from hevfast.data.io._cells import FEW_LEVELS, MOST_CATEGORIES, twin_key
from hevfast.data.io._options import as_names
from hevfast.expressions import Expression, Labels, Value, parse
from hevfast.expressions._values import MISSING, is_number, number_in, spelled_numbers, spelling

# "None" is too often a real answer. Stata and SAS write their other missing values as .a to .z.
_GAPS = (
    frozenset(MISSING)
    .difference(["None"])
    .union(["NaT", "\\N"], (f".{x}" for x in "abcdefghijklmnopqrstuvwxyz"))
)
_TIME = re.compile(
    r"(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?"
    r"|(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})([ T]\d\d?:\d\d.*)?"
)
_WRITTEN_NUMBER = re.compile(r"[-+]?\d[\d.,' \xa0]*")
_WITH_UNIT = re.compile(r"([$€£¥₹]|[A-Z]{3} )? ?-?\d[\d.,]* ?(\D{1,8})?")

# What surveys write for "refused" or "don't know". Negative codes are refused outright.
_MISSING_CODES = (9, 66, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 8888, 9997, 9998, 9999, 99999, 999999)
# A weight or frequency must be this many times all the others to be taken for such a code.
_CODE_RATIO = 8
_READ_AS_COUNTS = "is read as counts of choices"


def layout_doubts(sources: Parts[Any], tables: Parts[Table], layout: Layout) -> list[str]:
    """Warn of, and return, the guesses behind a constructor's filter, availability and roles.

    The filter is judged on the `sources`, which still hold the rows that it removed.
    """
    conditions = [layout.available, *layout.available_columns]
    on_rows = _parse_all([layout.where, *(() if layout.kind == "tables" else conditions)])
    on_cells = _parse_all([layout.available, layout.importance] if layout.kind == "tables" else [])
    doubts = [*_label_doubts(sources, layout, on_rows), *_label_doubts(tables, layout, on_cells)]
    names = [*layout.fixed_columns(), *layout.label_columns(), *(x for e in on_rows for x in e.columns)]
    noted = sources.first(_source_doubts, names)
    if layout.kind == "long" and not noted:
        doubts += _twin_doubts(str(layout.alt), layout.listed, layout)
    for role in ("panel", "cluster"):
        name = getattr(layout, role)
        if name is not None and tables.first(_gaps_among_groups, role) is not None:
            gaps = {gap: None for found in tables.map(_gaps_among_groups, role) for gap in found or ()}
            doubts += _gap_doubts(name, list(gaps), layout, "leave those cases out with where=")
    doubts = list(dict.fromkeys([*noted, *reading_doubts(tables, on_cells), *doubts]))
    warn(*doubts)
    return doubts


def expression_doubts(
    tables: Parts[Table],
    layout: Layout,
    texts: Iterable[str | None],
    known: Mapping[str, Sequence[Any]] | None = None,
) -> list[str]:
    """Warn of, and return, the guesses behind some expressions. `known` has a fit's levels, by factor."""

    def was_known(subject: Expression, label: Any, _: Sequence[Any]) -> bool:
        name = subject.column or subject.text
        return not _absent_labels(
            [label], [x for key in (name, f"C({name})") for x in (known or {}).get(key, ())]
        )

    expressions = _parse_all(texts)
    doubts = [*reading_doubts(tables, expressions), *_label_doubts(tables, layout, expressions, was_known)]
    warn(*doubts)
    return doubts


def comparison_doubts(tables: Parts[Table], layout: Layout, expressions: Sequence[Expression]) -> list[str]:
    return list(_label_doubts(tables, layout, expressions))


def transfer_doubts(
    tables: Parts[Table], layout: Layout, expressions: Sequence[Expression], fitted: Parts[Table] | None
) -> list[str]:
    """`comparison_doubts` for data that a fit is applied to, and for the changes that it repeats there.

    Such data may lack a label. That is in doubt only if another may stand for it: one that is spelt nearly
    alike, or one that the `fitted` data, if it is at hand, did not have.
    """

    def is_innocent(subject: Expression, label: Any, levels: Sequence[Any]) -> bool:
        if twin_key(str(label)) in {twin_key(str(level)) for level in levels}:
            return False
        try:
            before = (
                []
                if fitted is None
                else [x for (found,) in fitted.map(_survey, [subject]) for x in found or ()]
            )
        except DataError:  # Its files or its cluster are gone.
            return True
        return not before or not _absent_labels(levels, [*before, *layout.alternatives])

    assigned = [step.expression for step in layout.steps if isinstance(step, Assign)]
    conditions = _parse_all([layout.available, *layout.available_columns])
    repeated = [*expressions, *_parse_all(assigned), *conditions]
    return [*reading_doubts(tables, conditions), *_label_doubts(tables, layout, repeated, is_innocent)]


def reading_doubts(tables: Parts[Table], expressions: Sequence[Expression]) -> list[str]:
    """The reader's guesses about the columns that these expressions rest on."""
    names = list(dict.fromkeys(name for expression in expressions for name in expression.columns))
    return tables.first(_table_doubts, names) if names else []


def category_doubts(name: str, levels: Sequence[Any], layout: Layout, asked: bool) -> Iterator[str]:
    """Sentences on the levels that get dummies. Unless C() `asked` for those, they may be numbers."""
    yield from _gap_doubts(name, levels, layout)
    yield from _twin_doubts(name, levels, layout)
    likeness = None if asked or _is_confirmed(name, layout) else _likeness(name, levels)
    if likeness:
        yield f"{name!r} gets a dummy for each value, as it {likeness}; if it is a category, write C({name})."


def with_doubts(table: Table, doubts: Iterable[str]) -> Table:
    for doubt in doubts:
        table = table.noting(DOUBT, doubt)
    return table


def levels_in_table(table: Table, expression: Expression) -> tuple[Any, ...] | None:
    """The labels that an expression has in the table's source, filtered out or not; None for numbers."""
    return _expression_levels(expression, table.grid(slice(0, 1), compact=True).values)


def are_measurements(levels: tuple[Any, ...]) -> bool:
    """Whether text spells so many numbers, fractions among them, that it can hardly be a category."""
    if len(levels) <= MOST_CATEGORIES or all(map(is_number, levels)):
        return False
    numbers = spelled_numbers(levels)
    return numbers is not None and bool((np.modf(numbers)[0] ** 2 > 0).any())


def has_counts(table: Table) -> bool:
    """Whether some case makes more than one choice."""
    counts = None if table.choices is None else table.choices.counts
    return counts is not None and bool((counts.sum(axis=1) != 1).any())


def counts_note(name: str) -> Note:
    return "", f"Column {name!r} {_READ_AS_COUNTS}"


def tells_of_counts(sentences: Iterable[str]) -> bool:
    """Whether some data's notes say that its choices are counts."""
    return any(sentence.endswith(f"{_READ_AS_COUNTS}.") for sentence in sentences)


def count_looks(table: Table) -> set[str | int]:
    """What the cases with several choices look like: a word for each pattern, and each missing code itself."""
    if table.choices is None or table.choices.counts is None:
        return set()
    several = table.choices.counts.sum(axis=1) > 1
    counts, sizes = table.choices.counts[several], table.sets.sizes[several]
    marked, ones, twos = ((counts > 0).sum(axis=1), (counts == 1).sum(axis=1), (counts == 2).sum(axis=1))
    ladder = np.maximum(marked[:, None] - np.arange(counts.shape[1]), 0)
    ranked = (marked > 1) & (np.sort(counts, axis=1)[:, ::-1] == ladder).all(axis=1)
    coded = np.isin(counts, _MISSING_CODES)
    pair = (sizes > 1) & (ones + twos == sizes)
    patterns = {
        "1 or 2": pair & (sizes == 2) & (ones == 1),
        "1 of 2s": pair & (ones == 1),
        "2 of 1s": pair & (twos == 1),
        "ranks": ranked,
        "marks": ones == marked,
        "coded": coded.any(axis=1) & (coded | (counts <= 2)).all(axis=1),
        "counts": np.ones(len(counts), bool),
    }
    first = np.argmax(list(patterns.values()), axis=0)
    looks: set[str | int] = {list(patterns)[position] for position in np.unique(first)}
    codes = np.unique(counts[coded & (first == list(patterns).index("coded"))[:, None]])
    return looks | {int(code) for code in codes}


def counts_doubt(name: str, parts: Iterable[set[str | int]]) -> tuple[str, ...]:
    """The warning, if there is a cause for one. It does not depend on how the data is cut into parts."""
    looks = set().union(*parts)
    if not looks:
        return ()
    column = _quoted(name)
    codes = sorted(look for look in looks if isinstance(look, int))
    # A case of two alternatives with a 1 and a 2 fits each of the first three.
    kinds = looks - {"coded", "1 or 2", *codes}
    recode = "Make a column that is 1 on the chosen row and 0 on the others"
    causes = []
    if kinds == {"1 of 2s"} or (not kinds and "1 or 2" in looks):
        causes.append(
            f"It looks like a code of 1 for yes and 2 for no{'' if kinds else ', or like ranks'}, and then "
            f"the signs are reversed. {recode}, such as {column} == 1."
        )
    elif kinds == {"2 of 1s"}:
        causes.append(f"It looks like a code of 2 for yes and 1 for no. {recode}, such as {column} == 2.")
    elif kinds == {"ranks"}:
        causes.append(
            f"It looks like ranks, and then the worst alternative counts as chosen most often. {recode}, such "
            f"as {column} == 1 for the first choice."
        )
    elif kinds == {"marks"}:
        causes.append("Some cases have more than one chosen alternative. If that is a slip, correct them.")
    elif kinds:
        return (
            f"Column {name!r} is taken for counts of choices, as some cases have more than one. If it holds "
            "ranks, ratings, codes such as 1 and 2, or a missing code such as 99, the results are wrong. "
            f'{recode}. If it does hold counts, say so with outcome="counts".',
        )
    if codes:
        causes.append(
            f"It has {' and '.join(map(str, codes))}, which looks like a code for a missing answer, yet "
            f"weighs as that many choices. Leave such rows out with {_filter_option(name, codes)}."
        )
    return (
        f"Column {name!r} is taken for counts of choices. {' '.join(causes)} If it does hold counts, say so "
        'with outcome="counts".',
    )


def largest_amounts(table: Table, role: str) -> tuple[float, set[int]]:
    """The largest weight or frequency that is no missing code, and the codes, unless that dwarfs them."""
    amounts = getattr(table, role)
    largest = 0.0 if amounts is None else float(amounts.max(initial=0))
    if largest not in _MISSING_CODES[1:]:
        return largest, set()
    coded = np.isin(amounts, _MISSING_CODES[1:])
    return float(amounts[~coded].max(initial=0)), {int(code) for code in np.unique(amounts[coded])}


def code_doubt(role: str, name: str, parts: Iterable[tuple[float, set[int]]]) -> tuple[str, ...]:
    """A warning on weights or frequencies that spell a missing code, and are many times all the others."""
    tops, found = zip(*parts, strict=True)
    largest = max(tops)
    codes = sorted(code for code in set().union(*found) if code > _CODE_RATIO * largest > 0)
    if not codes:
        return ()
    return (
        f"Column {name!r}, given as {role}=, has {' and '.join(map(str, codes))} where its other values reach only "
        f"{largest:g}. If that is a code for a missing value, those cases swamp the others: leave them out with "
        f"{_filter_option(name, codes)}.",
    )


def _parse_all(texts: Iterable[str | None]) -> list[Expression]:
    """The expressions. Availability may also be the name of a column, which need not parse."""
    expressions = []
    for text in dict.fromkeys(texts):
        try:
            expressions += [] if text is None else [parse(text)]
        except SpecificationError:
            continue
    return expressions


def _source_doubts(source: Source, names: Sequence[str]) -> list[str]:
    if not source.doubts:
        return []
    return [doubt for name in names for doubt in source.doubts.get(source.find(name) or name, ())]


def _table_doubts(table: Table, names: Sequence[str]) -> list[str]:
    origins = (origin for name in names if table.store.find(name) for origin in table.store[name].origins())
    return [doubt for origin in origins for doubt in _source_doubts(origin.source, [origin.name])]


def _label_doubts(
    parts: Parts[Any],
    layout: Layout,
    expressions: Sequence[Expression],
    is_innocent: Callable[[Expression, Any, Sequence[Any]], bool] | None = None,
) -> Iterator[str]:
    """Sentences on comparisons that may not pick the rows that were meant, over the whole sample."""
    tests: dict[Expression, dict[Any, None]] = {}
    for subject, labels in (test for expression in expressions for test in expression.tests):
        tests.setdefault(subject, {}).update(dict.fromkeys(labels))
    first = parts.first(_survey, list(tests)) if tests else []
    subjects = [subject for subject, levels in zip(tests, first, strict=True) if levels is not None]
    surveys = list(parts.map(_survey, subjects)) if subjects else []
    for position, subject in enumerate(subjects):
        name, named = subject.column or subject.text, list(tests[subject])
        levels = list(dict.fromkeys(level for survey in surveys for level in survey[position] or ()))
        # A model may still mention an alternative that was dropped.
        dropped = layout.listed if name.casefold() == (layout.alt or "alt").casefold() else ()
        for label in _absent_labels(named, [*levels, *dropped]):
            if is_innocent and is_innocent(subject, label, levels):
                continue
            yield (
                f"{name!r} is compared with {show(label)}, which never occurs in it. "
                f"{suggest(label, sort_labels(levels))} Correct the label, or leave it out."
            )
        words = [label for label in named if isinstance(label, str)]
        yield from _twin_doubts(name, levels, layout, words)
        gaps = [level for level in levels if _is_gap(level) and level not in words]
        if gaps and any(parts.map(_occurs, subject, gaps)):
            yield from _gap_doubts(name, gaps, layout)


def _survey(part: Source | Table, subjects: Sequence[Expression]) -> list[tuple[Any, ...] | None]:
    """The labels that each of some expressions can take, or None for one that gives numbers."""
    lookup = part.values if isinstance(part, Source) else part.grid(slice(0, 1), compact=True).values
    found = []
    for subject in subjects:
        try:
            found.append(_expression_levels(subject, lookup))
        except DataError:  # Whoever evaluates it in earnest explains.
            found.append(None)
    return found


def _expression_levels(expression: Expression, lookup: Callable[[str], Value]) -> tuple[Any, ...] | None:
    value = expression.evaluate(lookup)
    return value.levels if isinstance(value, Labels) else None


def _absent_labels(labels: Sequence[Any], levels: Sequence[Any]) -> list[Any]:
    """The labels that == would match with no level."""
    words = set(map(spelling, levels))
    by_number = all(map(is_number, levels))
    numbers = set(map(number_in, levels)) - {None} if by_number or any(map(is_number, labels)) else set()
    return [
        label
        for label in labels
        if not (number_in(label) in numbers if by_number or is_number(label) else spelling(label) in words)
    ]


def _occurs(part: Source | Table, subject: Expression, labels: Sequence[Any]) -> bool:
    """Whether some row of a source, or some available cell of a table, has one of these labels."""

    def marks(lookup: Callable[[str], Value]) -> np.ndarray:
        value = subject.evaluate(lookup)
        if not isinstance(value, Labels):
            return np.asarray(False)
        return np.isin(value.codes, [code for code, level in enumerate(value.levels) if level in labels])

    if isinstance(part, Source):
        return bool(marks(part.values).any())
    return any((marks(grid.values) & grid.mask()).any() for grid in part.scan())


def _gap_doubts(name: str, levels: Sequence[Any], layout: Layout, remedy: str = "") -> Iterator[str]:
    gaps = [level for level in levels if _is_gap(level)]
    if gaps and not _is_confirmed(name, layout):
        remedy = remedy or f"give read={{'missing': {gaps!r}}}"
        yield (
            f"{name!r} holds {gaps[0]!r}, which is taken for a label. If it stands for a missing value, "
            f"{remedy}; if not, confirm it with {_confirmation(name, layout)}."
        )


def _gaps_among_groups(table: Table, role: str) -> list[str] | None:
    """Ids such as NA, each of which would make one person or cluster of many. None if the ids are no text."""
    labels = getattr(table, role).labels
    return labels[labels.isin(_GAPS)].tolist() if labels.dtype.kind in "OU" else None


def _is_gap(label: Any) -> bool:
    return isinstance(label, str) and label.strip() in _GAPS


def _twin_doubts(
    name: str, levels: Sequence[Any], layout: Layout, only: Sequence[str] | None = None
) -> Iterator[str]:
    """A sentence on two labels that differ only in letter case or spaces; with `only`, if it names one."""
    if (only is None and len(levels) > MOST_CATEGORIES) or only == [] or _is_confirmed(name, layout):
        return
    wanted = None if only is None else set(map(twin_key, only))
    twins: dict[str, dict[str, Any]] = {}
    for level in levels:
        if isinstance(level, str) and (key := twin_key(level)) and (wanted is None or key in wanted):
            twins.setdefault(key, {})[spelling(level)] = level
    for alike in twins.values():
        if len(alike) > 1 and not set(alike.values()) <= set(only or ()):
            one, other, *_ = alike.values()
            yield (
                f"Two labels of {name!r} are nearly alike, but are kept apart: {one!r} and {other!r}. "
                f"Spell them the same, or confirm both with {_confirmation(name, layout)}."
            )
            return


def _is_confirmed(name: str, layout: Layout) -> bool:
    """Whether the user has said that a column, or those that make up an attribute, hold text as typed."""
    confirmed = {x.casefold() for x in as_names(layout.read_options.get("text"))}
    members = [member.casefold() for member in dict(layout.attributes).get(name, ()) if member]
    return name.casefold() in confirmed or (bool(members) and confirmed.issuperset(members))


def _confirmation(name: str, layout: Layout) -> str:
    members = [member for member in dict(layout.attributes).get(name, ()) if member]
    return f"read={{'text': {members or [name]!r}}}"


def _likeness(name: str, levels: Sequence[Any]) -> str | None:
    """How some levels look like quantities, and what to do if they are."""
    present = [level for level in levels if str(level).strip() not in MISSING and not _is_gap(level)]
    # Categories that are stored as numbers were made categories on purpose.
    if not present or all(map(is_number, levels)):
        return None
    texts = [str(level).strip() for level in present]
    numbers = [text for text in texts if _WRITTEN_NUMBER.fullmatch(text) or _is_spelled(text)]
    words = sorted(set(texts).difference(numbers))
    if all(map(_is_spelled, texts)):
        return f"holds numbers as text, such as {texts[0]!r}. If they are quantities, write I({name} * 1)"
    if all(map(_TIME.fullmatch, texts)):
        return f"holds dates or times, such as {texts[0]!r}. If they are quantities, convert them to numbers"
    # A few numbers beside a range, as in 1, 2 and 3+, are an ordinary category.
    has_ranges = any(re.search(r"\d", word) for word in words)
    mostly = len(numbers) > len(words) and (len(numbers) > FEW_LEVELS or not has_ranges)
    if mostly or (len(texts) > FEW_LEVELS and _share_a_unit(texts)):
        return (
            f"looks like numbers but holds text such as {(words or texts)[0]!r}. If they are quantities, "
            "convert them, or name the codes for a missing value in read={'missing': [...]}"
        )
    return None


def _is_spelled(text: str) -> bool:
    return spelling(text) not in ("true", "false") and number_in(text) is not None


def _share_a_unit(texts: Sequence[str]) -> bool:
    units = {match and match.groups() for match in map(_WITH_UNIT.fullmatch, texts)}
    return len(units) == 1 and None not in units


def _filter_option(name: str, codes: Iterable[int]) -> str:
    condition = " and ".join(f"{_quoted(name)} != {code}" for code in codes)
    return f'where="{condition}"'


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
