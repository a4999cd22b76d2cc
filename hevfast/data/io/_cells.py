"""Rows of cells, as typed in a text file or a sheet, to named columns of numbers, truth values or text."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hevfast._errors import DataError, listing
from hevfast.data.io._notation import Notation, mark_evidence, open_notations, reads_as_number
from hevfast.data.io._options import Findings, Options, tidy
from hevfast.expressions._values import MISSING, TRUTH_WORDS

# A line number, counted from 1, and the cells on that line.
Row = tuple[int, list[Any]]
_T = TypeVar("_T")

SAMPLE_ROWS = 300
# With more distinct values than these, a column holds measurements or ids rather than categories.
FEW_LEVELS = 10
MOST_CATEGORIES = 200

CANONICAL_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_LEADING_ZERO = re.compile("0[0-9]")
# Three zeros may be thousands.
ZERO_DECIMALS = r"[.,](?:00?|0000+)$"
_WITH_UNIT = re.compile(r"(?P<before>[$€£¥₹]|[A-Z]{3} )? ?-?[0-9][0-9.,]* ?(?P<after>[^0-9]{1,8})?")


def find_header(rows: Sequence[Row], header_row: int | None) -> tuple[int, list[str]]:
    """The header's line and its names, from the first rows that are not blank."""
    if header_row is not None:
        cells = dict(rows).get(header_row)
        if cells is None:
            raise DataError(f"header_row={header_row} is empty, skipped or past the end. Lines count from 1.")
        return header_row, [tidy(str(cell)) for cell in cells]
    if not rows:
        raise DataError("It is empty.")
    filled = [{position for position, cell in enumerate(cells) if str(cell).strip()} for _, cells in rows]
    later = filled[len(rows) // 2 :]
    used = {
        position
        for position, count in Counter(p for row in later for p in row).items()
        if 2 * count > len(later)
    }
    # A title fills a cell or two. The header names most columns in use, though perhaps not the first.
    for index, row in enumerate(filled):
        unnamed = used - row - ({0} if len(used) > 1 else set())
        if 4 * len(unnamed) <= len(used) and not _is_comment(rows, index):
            break
    else:
        index = 0
    line, names = rows[index][0], [tidy(str(cell)) for cell in rows[index][1]]
    given = [name for name in names if name]
    numbers = [name for name in given if reads_as_number(name)]
    if 2 * len(numbers) >= len(given) or (numbers and index):
        raise DataError(
            f"Line {line} should name the columns, but holds numbers: {listing(given, 6)}. Add a row of "
            f"names, or say where it is with header_row= (header_row={line} if these are the names)."
        )
    return line, names


def best_reading(options: Options, read: Callable[[Options], tuple[list[str], _T]]) -> tuple[list[str], _T]:
    """The names and rows that `read` gives, under as many of another file's options as suit this file.

    The best header names the most columns of labels, and has the fewest numbers for names.
    """
    candidates = [options]
    if options.inherited:
        for loosened in ({"delimiter": None}, {"header_row": None}, {"skip_rows": ()}):
            candidates += [replace(earlier, **loosened) for earlier in candidates]  # type: ignore[arg-type]
    readings, errors = [], []
    for candidate in dict.fromkeys(candidates):
        try:
            names, rows = read(candidate)
        except DataError as error:
            errors.append(error)
        else:
            merit = (len(options.label_positions(names)), len(names) > 1, -sum(map(reads_as_number, names)))
            readings.append((merit, (names, rows)))
    if not readings:
        raise errors[-1]
    return max(readings, key=lambda pair: pair[0])[1]


def stray_lines(rows: Iterable[Row], suspects: Sequence[int], names: list[str], options: Options) -> set[int]:
    """Those of the lines that another file had to skip which are no records here either, like units or totals.

    Such a line has another width than the header. Or it alone has text in a column of numbers, or it alone
    is blank in a column of labels or in two others.
    """
    width, held, wanted = len(names), [], set(suspects)
    seen: list[set[Any]] = [set() for _ in names]
    for line, cells in rows:
        if line in wanted:
            held.append((line, cells))
        else:
            for values, cell in zip(seen, cells, strict=False):
                values.add(cell)

    @functools.cache
    def is_usual(position: int, kind: str) -> bool:
        return any(_cell_kind(cell) == kind for cell in seen[position])

    named = named_width(names)
    labels, strays = set(options.label_positions(names)), set()
    for line, cells in held:
        kinds = list(map(_cell_kind, cells[:width]))
        odd = {i for i, kind in enumerate(kinds) if kind != "number" and not is_usual(i, kind)}
        has_text = any(kinds[i] == "text" and is_usual(i, "number") for i in odd)
        if len(cells) < named or not is_blank(cells[width:]) or len(odd) > 1 or odd & labels or has_text:
            strays.add(line)
    return strays


def named_width(names: Sequence[str]) -> int:
    """The number of columns up to the last that has a name, and at least 1."""
    return max(position + 1 for position, name in enumerate(names) if name or not position)


def name_the_unnamed(names: list[str]) -> list[str]:
    return [name or f"column{position + 1}" for position, name in enumerate(names)]


def build_frame(names: list[str], columns: dict[int, Any]) -> pd.DataFrame:
    """The columns under their names. One with no name and no values is only a trailing delimiter."""
    full = name_the_unnamed(names)
    kept = {full[i]: column for i, column in columns.items() if names[i] or not pd.isna(column).all()}
    return pd.DataFrame(kept, copy=False)


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def twin_key(label: str) -> str:
    """What labels share that differ only in letter case, character forms, outer spaces or a last point."""
    return unicodedata.normalize("NFKC", label).strip().casefold().rstrip(".")


@dataclass(frozen=True)
class RawCells:
    """A column as `codes` into its distinct `values`, so that each is looked at once.

    A value is tidy text, or a float where a workbook stores one.
    """

    name: str
    kind: str
    codes: np.ndarray
    values: list[Any]

    @classmethod
    def of(cls, name: str, kind: str, column: pd.Series | Sequence[Any]) -> RawCells:
        codes, distinct = pd.factorize(
            column if isinstance(column, pd.Series) else np.array(column, dtype=object)
        )
        values = [tidy(value) if isinstance(value, str) else value for value in distinct.tolist()]
        if (codes < 0).any():
            codes, values = np.where(codes < 0, len(values), codes), [*values, ""]
        return cls(name, kind, codes, values)


class Interpreter:
    """Types the columns of one table. `place` turns a row's index into words, such as "line 7".

    `usual_mark` is the decimal mark that goes with the table's delimiter. If that is the point, 1.234 has
    a decimal point unless disproved.
    """

    def __init__(
        self, options: Options, place: Callable[[int], str], findings: Findings, usual_mark: str | None = None
    ) -> None:
        self._place, self._findings, self.usual_mark = place, findings, usual_mark
        self._declared_missing = frozenset(("", *options.missing))
        self._missing = self._declared_missing.union(MISSING)
        self.missing_codes = {float(code) for code in map(Notation(".").plain, options.missing) if code}
        self._notations = open_notations(options)
        # Another file's decimal mark serves only where this one shows none.
        self._fallback = self._notations[0] if options.inherited and len(self._notations) == 1 else None
        if self._fallback:
            self._notations = open_notations(Options())
        self._evidence: dict[str, tuple[RawCells, str]] = {}
        self._sampled: dict[str, tuple[RawCells, str]] = {}
        self._by_column: dict[str, tuple[dict[str, str], int]] = {}
        self._observed: dict[int, tuple[RawCells, dict[str, str]]] = {}

    def observe(self, columns: Iterable[RawCells]) -> None:
        """Collect what these columns, or their first rows, say about the table's decimal mark."""
        self.observe_whole(columns)
        self._sampled = dict(self._evidence)

    def observe_whole(self, columns: Iterable[RawCells]) -> None:
        """Add all that are known in full. Messages quote them in this order, whenever each became known."""
        self._evidence = dict(self._sampled)
        for cells in columns:
            if cells.kind == "any" and len(self._notations) > 1:
                if id(cells) not in self._observed:
                    typed = [x for x in cells.values if isinstance(x, str) and x not in self._missing]
                    self._observed[id(cells)] = (cells, mark_evidence(typed, *self._notations))
                _, found = self._observed[id(cells)]
                self._by_column[cells.name] = (found, len(cells.values))
                for sign, cell in found.items():
                    self._evidence.setdefault(sign, (cells, cell))

    def shows(self, mark: str, column: str) -> bool:
        """Whether a column proves this decimal mark."""
        return mark in self._by_column.get(column, ({}, 0))[0]

    def count_values(self, column: str, count: int) -> None:
        """Set how many votes a column has for its decimal mark."""
        self._by_column[column] = (self._by_column[column][0], count)

    @property
    def proven(self) -> Notation | None:
        """The notation that the options or the columns seen so far prove, or else most of their values."""
        if self._is_divided and not self._findings.deferred:
            raise DataError(self._both_marks(self._evidence["."], self._evidence[","]))
        if len(self._notations) == 1:
            return self._notations[0]
        proofs = [notation for notation in self._notations if notation.mark in self._evidence]
        shown = self._by_column.values()
        return max(proofs, key=lambda x: sum(n for found, n in shown if x.mark in found), default=None)

    def disputes(self, mark: str) -> bool:
        """Whether some column, or another file's options, may call for another mark than this."""
        return self._is_divided or (self._fallback is not None and self._fallback.mark != mark)

    @property
    def saw_commas(self) -> bool:
        return "," in self._evidence or "?," in self._evidence

    def refuse_second_header(self, columns: Sequence[RawCells], first_line: int) -> None:
        """Raise if the first row looks like units: no number, and text above columns of numbers."""
        text_above_numbers = []
        for cells in columns:
            first, *rest = (cells.values[code] for code in cells.codes[:SAMPLE_ROWS])
            if reads_as_number(first):
                return
            rest = [cell for cell in rest if cell not in self._missing]
            if (first == "-" or first not in self._missing) and rest and all(map(reads_as_number, rest)):
                text_above_numbers.append((cells, first))
        filled = sum(cells.values[cells.codes[0]] != "" for cells in columns)
        if len(text_above_numbers) > 1 or len(text_above_numbers) == filled == 1 < len(columns):
            raise DataError(
                f"Its first row has text above numbers ({self._quote(*text_above_numbers[0])}). Give "
                f"skip_rows=[{first_line}] if that row holds units, or header_row={first_line} if names."
            )

    def typed(self, cells: RawCells) -> Any:
        if cells.kind != "any":
            return self.as_label(cells)
        if self._holds_truths(cells):
            return self._as_truths(cells)
        notation = self._notation(cells)
        plain = notation.plain_all(cells.values)
        if self.missing_codes:
            # A code such as -99 holds however it is spelled, -99.0 and -99,00 included.
            coded = np.flatnonzero(np.isin(_floats(plain), list(self.missing_codes))).tolist()
            cells = replace(cells, values=cells.values.copy())
            for position in coded:
                cells.values[position], plain[position] = "", None
        gaps = [position for position, cell in enumerate(cells.values) if cell in self._missing]
        for position in gaps:
            plain[position] = None
        numbers = list(filter(None, plain))
        whole = all(map(_INTEGER.fullmatch, numbers))
        if whole and (max(map(len, numbers), default=0) > 20 or any(map(_LEADING_ZERO.match, numbers))):
            return self._as_text(cells)
        if len(numbers) + len(gaps) < len(plain):
            return self._as_mostly(cells, plain)
        if whole and numbers:
            integers = [None if number is None else int(number) for number in plain]
            if not gaps or any(abs(number or 0) > 2**53 for number in integers):
                return self._as_integers(cells, integers)
        return _floats(plain)[cells.codes]

    def as_label(self, cells: RawCells) -> Any:
        """The cells as typed, or as integers if they are labels and that loses nothing."""
        if cells.kind == "label" and any(cells.values):
            values = _without_zero_decimals(cells.values)
            if all(CANONICAL_INTEGER.fullmatch(str(cell)) for cell in values if cell != ""):
                return self._as_integers(cells, [None if cell == "" else int(cell) for cell in values])
            self._warn_of_near_twins(cells)
        return _text_column([None if cell == "" else str(cell) for cell in cells.values], cells.codes)

    def as_words(self, cells: RawCells) -> Any:
        """Cells that are known to be no numbers."""
        return self._as_truths(cells) if self._holds_truths(cells) else self._as_text(cells)

    @property
    def _is_divided(self) -> bool:
        return "." in self._evidence and "," in self._evidence

    def _both_marks(self, point: tuple[RawCells, str], comma: tuple[RawCells, str]) -> str:
        return (
            f"It has decimal points ({self._quote(*point)}) and decimal commas ({self._quote(*comma)}). "
            "Use one mark, choose it with decimal=, or name a column that holds no numbers in text=."
        )

    def _notation(self, cells: RawCells) -> Notation:
        """A column's notation: the one that it proves, or else the table's."""
        found, _ = self._by_column.get(cells.name, ({}, 0))
        table = self.proven or self._fallback
        own = [notation for notation in self._notations if notation.mark in found]
        if len(own) == 2:
            self._findings.fault(cells.name, self._both_marks((cells, found["."]), (cells, found[","])))
        elif own and table and own[0].mark != table.mark:
            proofs = self._evidence | {own[0].mark: (cells, found[own[0].mark])}
            self._findings.doubt(cells.name, self._both_marks(proofs["."], proofs[","]))
        if own:
            return own[0]
        if self._fallback and self._fallback.mark == self.usual_mark:
            table = self._fallback
        for sign in ("?,", "?."):
            if sign in found:
                self._check_ambiguous(cells, found[sign], sign[1], table)
        return table or self._notations[0]

    def _check_ambiguous(self, cells: RawCells, cell: str, sign: str, table: Notation | None) -> None:
        """Speak of a cell such as 1.234 if nothing settles it, or only columns that may hold no numbers."""
        is_disputed = len({x.mark for x in (self.proven, self._fallback) if x}) > 1
        if sign == self.usual_mark == "." and (table is None or table.mark == ".") and not is_disputed:
            return
        point, comma = (notation.plain(cell) for notation in self._notations)
        choice = f"{self._quote(cells, cell)} is {point} or {comma}"
        remedy = "Give decimal='.' for the first, or decimal=',' for the second."
        if table is None:
            self._findings.fault(cells.name, f"Nothing in it says whether {choice}. {remedy}")
        elif is_disputed or (
            self._findings.deferred and table.mark != sign and (self._is_divided or sign == self.usual_mark)
        ):
            self._findings.doubt(
                cells.name, f"It is unclear whether {choice}. It was read as {table.plain(cell)}. {remedy}"
            )

    def _holds_truths(self, cells: RawCells) -> bool:
        truths = set()
        for cell in cells.values:
            if cell not in self._missing:
                truths.add(TRUTH_WORDS.get(str(cell).lower()))
                if None in truths:
                    return False
        # NO and NA alone may be Norway and Namibia.
        return bool(truths) and (len(truths) == 2 or "NA" not in cells.values)

    def _as_text(self, cells: RawCells) -> Any:
        # A model judges the labels that it uses by one rule, whatever their source.
        if not self._findings.deferred:
            self._warn_of_near_twins(cells)
        return _text_column(
            [None if cell in self._declared_missing else str(cell) for cell in cells.values], cells.codes
        )

    def _as_integers(self, cells: RawCells, integers: list[int | None]) -> Any:
        present = [number for number in integers if number is not None]
        for dtype, low, high in (("Int64", -(2**63), 2**63), ("UInt64", 0, 2**64)):
            if low <= min(present) and max(present) < high:
                levels = (
                    pd.array(integers, dtype=dtype) if None in integers else np.array(integers, dtype.lower())
                )
                return levels.take(cells.codes)
        return _text_column([None if number is None else str(number) for number in integers], cells.codes)

    def _as_truths(self, cells: RawCells) -> Any:
        lowered = [None if cell in self._missing else cell.lower() for cell in cells.values]
        if set(lowered) <= {"yes", "no", None}:
            return _text_column(lowered, cells.codes)
        truths = [word and TRUTH_WORDS[word] for word in lowered]
        return (pd.array(truths, dtype="boolean") if None in truths else np.array(truths)).take(cells.codes)

    def _as_mostly(self, cells: RawCells, plain: list[str | None]) -> Any:
        """Text, unless most cells are numbers. Read as text, those would get a dummy for each value."""
        is_text = np.array(
            [not x and cell not in self._missing for cell, x in zip(cells.values, plain, strict=True)]
        )
        text = [cells.values[position] for position in np.flatnonzero(is_text).tolist()]
        votes = np.array(list(map(bool, plain)), int) - is_text
        if votes[cells.codes].sum() <= 0:
            self._warn_of_units(cells, text)
            return self._as_text(cells)
        self._findings.doubt(
            cells.name,
            f"Text stands among numbers ({self._quote(cells, text[0])}), so no model can use that column. "
            f"Correct it, declare it missing with missing=[{text[0]!r}], or read the column as categories "
            f"with text=[{cells.name!r}].",
        )
        mixed = _floats(plain).astype(object)
        mixed[is_text] = text
        return mixed[cells.codes]

    def _warn_of_units(self, cells: RawCells, text: list[str]) -> None:
        if self._findings.deferred or len(text) <= FEW_LEVELS or not all(map(_WITH_UNIT.fullmatch, text)):
            return
        if len({match.groups() for match in map(_WITH_UNIT.fullmatch, text) if match}) == 1:
            self._findings.doubt(
                cells.name,
                f"A column that looks like numbers was read as text ({self._quote(cells, text[0])}). "
                f"Remove any units and check decimal=, or confirm it with text=[{cells.name!r}].",
            )

    def _warn_of_near_twins(self, cells: RawCells) -> None:
        if len(cells.values) > MOST_CATEGORIES:
            return
        first: dict[str, str] = {}
        for cell in map(str, cells.values):
            key = twin_key(cell)
            if key and key not in TRUTH_WORDS and first.setdefault(key, cell) != cell:
                self._findings.doubt(
                    cells.name,
                    f"Two labels are nearly alike, but were kept apart: {self._quote(cells, first[key])} "
                    f"and {self._quote(cells, cell)}. Spell them the same, or confirm both with "
                    f"text=[{cells.name!r}].",
                )
                return

    def _quote(self, cells: RawCells, cell: str) -> str:
        row = int(np.argmax(np.array([str(value) == cell for value in cells.values])[cells.codes]))
        return f"{cell[:60]!r} in column {cells.name!r}, {self._place(row)}"


def _is_comment(rows: Sequence[Row], index: int) -> bool:
    """Whether a row starts with # and is of another width than the table, whose header may start so too."""
    return str(rows[index][1][0]).startswith("#") and len(rows[index][1]) != len(rows[len(rows) // 2][1])


def _cell_kind(cell: Any) -> str:
    cell = tidy(cell) if isinstance(cell, str) else cell
    return "blank" if cell in MISSING else "number" if reads_as_number(cell) else "text"


def _floats(plain: list[str | None]) -> np.ndarray:
    return np.array([float(number or "nan") for number in plain])


def _without_zero_decimals(values: list[Any]) -> list[Any]:
    """Codes that a number format gave the same empty decimals, as in 1.0 and 2.0, or 1,00 and 2,00."""
    zeros = re.fullmatch(f"-?[0-9]+({ZERO_DECIMALS})", str(next(cell for cell in values if cell != "")))
    if zeros and all(cell == "" or (str(cell).endswith(zeros[1]) and cell != zeros[1]) for cell in values):
        return [str(cell).removesuffix(zeros[1]) for cell in values]
    return values


def _text_column(levels: list[str | None], codes: np.ndarray) -> Any:
    """A column of pandas' default type for text."""
    return pd.Series([np.nan if level is None else level for level in levels]).array.take(codes)
