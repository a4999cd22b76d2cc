"""Formulas in the style of R's mlogit: "generic | by case | by alternative"."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from hevfast._errors import SpecificationError
from hevfast._limits import MAX_PARAMETERS
from hevfast.expressions import Expression, parse
from hevfast.expressions._syntax import PRECEDENCE, Parser, Token, compact


@dataclass(frozen=True)
class Factor:
    """A column or a call. `categorical` and `base` come from `C(x, base=...)`; `name` omits the base."""

    expression: Expression
    name: str
    categorical: bool = False
    base: Any = None


@dataclass(frozen=True)
class Term:
    """A product of factors. An offset has one factor, and its coefficient is 1."""

    factors: tuple[Factor, ...]
    offset: bool = False

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    """The terms of each part, in the order typed, and whether alternatives get constants."""

    generic: tuple[Term, ...]
    by_case: tuple[Term, ...]
    by_alternative: tuple[Term, ...]
    constants: bool

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.generic, *self.by_case, *self.by_alternative)


@lru_cache(maxsize=64)
def parse_formula(text: str) -> Formula:
    """Parse a utility formula of one to three parts."""
    reader = _FormulaParser(text)
    parts = [reader.part()]
    while reader.peek().kind == "|":
        if len(parts) == 3:
            raise reader.error("a formula has at most three parts: generic | by case | by alternative.")
        reader.take()
        parts.append(reader.part())
    reader.expect("end")
    generic, by_case, by_alternative = (*parts, _Part(), _Part())[:3]
    if by_alternative.removal and not by_alternative.is_placeholder:
        raise reader.error(
            "part three has no constants to remove. Put 0 in part two.", by_alternative.removal
        )
    for term in (*by_case.terms, *by_alternative.terms):
        if term.offset:
            raise SpecificationError(
                f"{term.name} has no coefficient to vary by alternative. Move it to part one."
            )
    removed = by_case.removal or (generic.removal and not generic.is_placeholder)
    return Formula(generic.terms, by_case.terms, by_alternative.terms, constants=not removed)


def parse_terms(text: str) -> tuple[tuple[Term, ...], bool]:
    """Parse a formula of one part into its terms, and whether it includes a constant."""
    reader = _FormulaParser(text)
    part = reader.part()
    if reader.peek().kind == "|":
        raise reader.error("this formula has one part only. Join its terms with +.")
    reader.expect("end")
    return part.terms, part.removal is None


class _Part(NamedTuple):
    terms: tuple[Term, ...] = ()
    # The 0, or the minus of -1, that removes the constant.
    removal: Token | None = None

    @property
    def is_placeholder(self) -> bool:
        return not self.terms and (self.removal is None or self.removal.kind != "-")


class _FormulaParser(Parser):
    """The grammar of terms. From loose to tight the operators are `+`, `*` and `:`."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise SpecificationError(
                f"A formula must be a string such as 'a + b', not {type(text).__name__}."
            )
        super().__init__(text)
        self._skip_tilde()

    def _skip_tilde(self) -> None:
        if self.peek().kind in ("name", "quoted") and self.peek(1).kind == "~":
            raise self.error(
                f"a formula has no left-hand side. Remove '{self.peek().text} ~', and name the column of "
                "choices with choice= when you build the data."
            )
        self.accept("~")

    def unexpected(self) -> SpecificationError:
        token = self.peek()
        if token.kind == "||":
            return self.error("a part is empty. Write 1 between the bars for no terms.")
        if token.kind in ("end", "|") and self.index and self.tokens[self.index - 1].kind in ("+", "*", ":"):
            return self.error("a term is missing.")
        return super().unexpected()

    def part(self) -> _Part:
        if self.peek().kind in ("|", "end"):
            raise self.error(
                "this part is empty. Write 1 for no terms, or 0 in part two for no constants either."
            )
        terms: list[Term] = []
        kept = removal = None
        while True:
            token = self.peek()
            if token.kind == "-" and self._at_constant(1, "1"):
                removal = token
                self.index += 2
            elif self._at_constant(0, "0"):
                removal = self.take()
            elif self._at_constant(0, "1"):
                kept = self.take()
            else:
                terms += self._product()
                self._check_count(len(terms))
            if not self.accept("+") and self.peek().kind != "-":
                break
        if kept and removal:
            raise self.error("the constant is both kept with 1 and removed. Choose one.", removal)
        return _Part(self._named_apart(self._distinct(terms)), removal)

    def _at_constant(self, ahead: int, digit: str) -> bool:
        return self.peek(ahead).text == digit and self.peek(ahead + 1).kind in ("+", "-", "|", "end")

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while self.accept("*"):
            right = self._interaction()
            terms = self._distinct([*terms, *right, *self._crossed(terms, right)])
        if self.peek().kind in PRECEDENCE and self.peek().kind not in ("+", "-"):
            raise self._needs_wrapping()
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._group()
        while self.accept(":"):
            terms = self._crossed(terms, self._group())
        return terms

    def _group(self) -> list[Term]:
        if not self.accept("("):
            return [self._single()]
        with self.nested():
            terms = self._product()
            while self.accept("+"):
                terms += self._product()
                self._check_count(len(terms))
        if self.peek().kind == "-":
            raise self._needs_wrapping()
        self.expect(")")
        return self._distinct(terms)

    def _single(self) -> Term:
        token, start = self.peek(), self.index
        if token.kind in ("literal", "-", "not"):
            raise self._needs_wrapping()
        if token.text in ("C", "offset") and self.peek(1).kind == "(":
            return self._special()
        self.atom()
        expression = self._since(start)
        return Term((Factor(expression, expression.column or expression.text),))

    def _special(self) -> Term:
        kind = self.take().text
        self.take()
        start = self.index
        self.expression()
        expression = self._since(start)
        base = None
        if kind == "C" and self.accept(","):
            if (self.peek().text, self.peek(1).kind) != ("base", "="):
                raise self.error("C takes one option, as in C(region, base='north').")
            self.index += 2
            base = self.literal()
        self.expect(")")
        factor = Factor(expression, f"{kind}({expression.column or expression.text})", kind == "C", base)
        return Term((factor,), offset=kind == "offset")

    def _since(self, start: int) -> Expression:
        return parse(compact(self.tokens[start : self.index]))

    def _needs_wrapping(self) -> SpecificationError:
        return self.error(
            f"{self.peek().text[:40]!r} has no meaning between the terms of a formula. Put arithmetic and "
            "comparisons inside I(...), as in I(a / b) or I(a - b), and an odd column name in backticks."
        )

    def _crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        if any(term.offset for term in (*left, *right)):
            raise self.error("an offset cannot interact. Multiply inside it, as in offset(a * b).")
        self._check_count(len(left) * len(right))
        terms = [Term(tuple(_each_once((*a.factors, *b.factors)))) for a in left for b in right]
        return self._distinct(terms)

    def _distinct(self, terms: list[Term]) -> list[Term]:
        """Each term once, where a:b and b:a are the same term."""
        first: dict[frozenset[object], Term] = {}
        for term in terms:
            first.setdefault(frozenset(map(_identity, term.factors)), term)
        self._check_count(len(first))
        return list(first.values())

    def _named_apart(self, terms: list[Term]) -> tuple[Term, ...]:
        names = set()
        for term in terms:
            if term.name in names:
                raise SpecificationError(
                    f"Two different terms would both be named {term.name!r}. Keep one, or rename a column."
                )
            names.add(term.name)
        return tuple(terms)

    def _check_count(self, count: int) -> None:
        if count > MAX_PARAMETERS:
            raise self.error(
                f"the formula expands to more than {MAX_PARAMETERS:,} terms. Use fewer interactions."
            )


def _identity(factor: Factor) -> tuple[object, ...]:
    """Equal for factors that differ only in needless backticks."""
    return factor.name, factor.expression.column, factor.base


def _each_once(factors: Iterable[Factor]) -> Iterable[Factor]:
    return {_identity(factor): factor for factor in factors}.values()
