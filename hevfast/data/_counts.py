"""Counts, weights and frequencies that may be something else: ranks, or codes for an answer or for none."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hevfast.data._table import Note, Table

# What surveys write for "refused" or "don't know". Negative codes are refused outright.
MISSING_CODES = (9, 66, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 8888, 9997, 9998, 9999, 99999, 999999)
# A weight or frequency must be this many times all the others to be taken for such a code.
_APART = 8
_READ_AS_COUNTS = "is read as counts of choices"


def counts_note(name: str) -> Note:
    return "", f"Column {name!r} {_READ_AS_COUNTS}"


def tells_of_counts(sentences: Iterable[str]) -> bool:
    """Whether some data's notes say that its choices are counts."""
    return any(sentence.endswith(f"{_READ_AS_COUNTS}.") for sentence in sentences)


def has_counts(table: Table) -> bool:
    """Whether some case makes more than one choice."""
    counts = None if table.choices is None else table.choices.counts
    return counts is not None and bool((counts.sum(axis=1) != 1).any())


def count_looks(table: Table) -> set[str | int]:
    """What the cases with several choices look like: a word for each pattern, and each missing code itself."""
    if table.choices is None or table.choices.counts is None:
        return set()
    several = table.choices.counts.sum(axis=1) > 1
    counts, sizes = table.choices.counts[several], table.sets.sizes[several]
    marked, ones, twos = ((counts > 0).sum(axis=1), (counts == 1).sum(axis=1), (counts == 2).sum(axis=1))
    ladder = np.maximum(marked[:, None] - np.arange(counts.shape[1]), 0)
    ranked = (marked > 1) & (np.sort(counts, axis=1)[:, ::-1] == ladder).all(axis=1)
    coded = np.isin(counts, MISSING_CODES)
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
            f"weighs as that many choices. Leave such rows out with {_filter(name, codes)}."
        )
    return (
        f"Column {name!r} is taken for counts of choices. {' '.join(causes)} If it does hold counts, say so "
        'with outcome="counts".',
    )


def largest_amounts(table: Table, role: str) -> tuple[float, set[int]]:
    """The largest weight or frequency that is no missing code, and the codes, unless that dwarfs them."""
    amounts = getattr(table, role)
    largest = 0.0 if amounts is None else float(amounts.max(initial=0))
    if largest not in MISSING_CODES[1:]:
        return largest, set()
    coded = np.isin(amounts, MISSING_CODES[1:])
    return float(amounts[~coded].max(initial=0)), {int(code) for code in np.unique(amounts[coded])}


def code_doubt(role: str, name: str, parts: Iterable[tuple[float, set[int]]]) -> tuple[str, ...]:
    """A warning on weights or frequencies that spell a missing code, and are many times all the others."""
    tops, found = zip(*parts, strict=True)
    largest = max(tops)
    codes = sorted(code for code in set().union(*found) if code > _APART * largest > 0)
    if not codes:
        return ()
    return (
        f"Column {name!r}, given as {role}=, has {' and '.join(map(str, codes))} where its other values reach only "
        f"{largest:g}. If that is a code for a missing value, those cases swamp the others: leave them out with "
        f"{_filter(name, codes)}.",
    )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _filter(name: str, codes: Iterable[int]) -> str:
    condition = " and ".join(f"{_quoted(name)} != {code}" for code in codes)
    return f'where="{condition}"'
