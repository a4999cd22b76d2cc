"""Tokens to a syntax tree, with Python's precedence."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hevfast._errors import SpecificationError, suggest
from hevfast._limits import MAX_EXPRESSION_DEPTH
from hevfast.expressions._functions import FUNCTIONS
from hevfast.expressions._tokens import Token, error_at, tokenize
from hevfast.expressions._tree import COMPARISONS, PRECEDENCE, Node, literal

_REMEDIES = {
    "=": "Write == to compare, and give a function its arguments by position.",
    "<>": "Write != for 'not equal'.",
    "%in%": "Write 'in', as in x in (1, 2).",
    ":": "Write * to multiply.",
    "[": "Square brackets only list the values after 'in'. Put a column name that holds them in backticks.",
    ")": "Check that the parentheses pair up and that nothing is left out before it.",
    ",": "Write decimals with a point, and numbers without thousands separators.",
    "end": "Something is left out.",
    **dict.fromkeys(("&", "&&"), "Write 'and'."),
    **dict.fromkeys(("|", "||"), "Write 'or'."),
    **dict.fromkeys(("~", "!"), "Write 'not'."),
    **dict.fromkeys(
        ("name", "quoted", "literal", "("),
        "Put an operator before it, or backticks around a column name that holds spaces or signs.",
    ),
}
# What other modelling languages call our functions and words.
_OTHER_SPELLINGS = {
    "ln": "log",
    "ifelse": "where",
    "if": "where(condition, a, b)",
    "pmin": "min",
    "pmax": "max",
    "minimum": "min",
    "maximum": "max",
    "ceiling": "ceil",
    "is.na": "isna",
    "isnan": "isna",
    "isnull": "isna",
    "pow": "x ** y",
    "AND": "and",
    "OR": "or",
    "NOT": "not",
    "IN": "in",
}


class Parser:
    """A cursor over the tokens of one text. Formulas use it too, for the expressions inside them."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokenize(text)
        self.index = 0
        self._depth = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.index + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.index += 1
        return token

    def accept(self, kind: str) -> bool:
        found = self.peek().kind == kind
        self.index += found
        return found

    def expect(self, kind: str) -> None:
        if self.accept(kind):
            return
        if self.peek().kind == "end":
            raise self.error(f"a closing {kind} is missing.")
        raise self.unexpected()

    def error(self, problem: str, token: Token | None = None) -> SpecificationError:
        return error_at(self.text, (token or self.peek()).position, problem)

    def unexpected(self) -> SpecificationError:
        token = self.peek()
        if token.text in _OTHER_SPELLINGS:
            remedy = f"Write {_OTHER_SPELLINGS[token.text]!r}."
        else:
            remedy = _REMEDIES.get(token.kind, "A column, a number or a parenthesis belongs here.")
        found = "the text stops too soon" if token.kind == "end" else f"{token.text[:40]!r} is not expected"
        return self.error(f"{found}. {remedy}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Count one level of nesting, which bounds the recursion."""
        self._depth += 1
        if self._depth > MAX_EXPRESSION_DEPTH:
            raise self.error(
                f"the nesting is deeper than the limit of {MAX_EXPRESSION_DEPTH} levels. "
                "Compute parts of it as columns first."
            )
        yield
        self._depth -= 1

    def expression(self, weakest: int = 0) -> Node:
        """Read operands joined by operators of precedence `weakest` or more.

        Operators wait on a stack, so that only nesting recurses and a long sum does not.
        """
        operands = [self._negation() if weakest <= PRECEDENCE["not"] else self._signed()]
        waiting: list[list[str]] = []

        def reduce(down_to: int) -> None:
            while waiting and PRECEDENCE[waiting[-1][0]] >= down_to:
                signs = waiting.pop()
                args = tuple(operands[-len(signs) - 1 :])
                node = (
                    Node("compare", args, tuple(signs)) if signs[0] in COMPARISONS else Node(signs[0], args)
                )
                operands[-len(args) :] = [node]

        while True:
            sign = "in" if (self.peek().kind, self.peek(1).kind) == ("not", "in") else self.peek().kind
            if sign == "not" or PRECEDENCE.get(sign, -1) < weakest:
                reduce(0)
                return operands[0]
            precedence = PRECEDENCE[sign]
            reduce(precedence + (sign == "in" or sign in COMPARISONS))
            chained = bool(waiting) and PRECEDENCE[waiting[-1][0]] == precedence
            if sign == "in":
                if chained:
                    raise self.error("'in' cannot follow a comparison. Join the two with 'and'.")
                operands[-1] = self._membership(operands[-1])
                continue
            self.take()
            if chained:
                waiting[-1].append(sign)
            else:
                waiting.append([sign])
            operands.append(self._negation() if sign in ("and", "or") else self._signed())

    def _negation(self) -> Node:
        if not self.accept("not"):
            return self._signed()
        with self.nested():
            return Node("not", (self.expression(PRECEDENCE["not"]),))

    def _signed(self) -> Node:
        if self.peek().kind in ("+", "-"):
            sign = self.take().kind
            with self.nested():
                operand = self._signed()
            if operand.op == "literal" and not isinstance(operand.detail, str):
                return literal(-operand.detail if sign == "-" else +operand.detail)
            return Node("negate", (operand,)) if sign == "-" else Node("*", (literal(1), operand))
        base = self.atom()
        if not self.accept("**"):
            return base
        with self.nested():
            return Node("**", (base, self._signed()))

    def atom(self) -> Node:
        """Read a column, a literal, a call, or an expression in parentheses."""
        token = self.peek()
        if token.kind == "name" and self.peek(1).kind == "(":
            return self._call()
        if token.kind in ("name", "quoted"):
            return Node("column", detail=self.take().value)
        if token.kind == "literal":
            return literal(self.take().value)
        if token.kind == "not":
            raise self.error("'not' needs parentheses here, as in 2 * (not x).")
        if not self.accept("("):
            raise self.unexpected()
        with self.nested():
            inner = self.expression()
        self.expect(")")
        return inner

    def _call(self) -> Node:
        name = self.take()
        if name.text not in FUNCTIONS:
            raise self.error(f"there is no function {name.text!r}. {_nearest_function(name.text)}", name)
        self.take()
        args = []
        with self.nested():
            while self.peek().kind != ")":
                args.append(self.expression())
                if not self.accept(","):
                    break
        self.expect(")")
        function = FUNCTIONS[name.text]
        if not function.fewest <= len(args) <= function.most:
            count = "1 argument" if len(args) == 1 else f"{len(args)} arguments"
            raise self.error(f"{name.text} cannot take {count}. Write {name.text}({function.usage}).", name)
        return Node(name.text, tuple(args))

    def _membership(self, subject: Node) -> Node:
        negated = self.accept("not")
        self.take()
        closing = {"(": ")", "[": "]"}.get(self.peek().kind)
        if closing is None:
            raise self.error("'in' takes a list of numbers or strings, as in x in (1, 2).")
        self.take()
        members = []
        while self.peek().kind != closing:
            members.append(self.literal())
            if not self.accept(","):
                break
        self.expect(closing)
        if PRECEDENCE.get(self.peek().kind, 0) >= PRECEDENCE["in"]:
            raise self.error("put the test before this in parentheses, as in (x in (1, 2)) * y.")
        node = Node("in", (subject,), tuple(members))
        return Node("not", (node,)) if negated else node

    def literal(self) -> Any:
        """Read a string, a truth value, or a number with its sign."""
        sign = self.take().kind if self.peek().kind in ("+", "-") else ""
        token = self.peek()
        if token.kind != "literal" or (sign and isinstance(token.value, str)):
            raise self.error("a number or a string belongs here. Put text in quotes, as in 'car'.")
        self.take()
        return -token.value if sign == "-" else token.value


def _nearest_function(name: str) -> str:
    if name in ("C", "offset"):
        return f"{name}(...) is a term of a formula, and cannot stand inside an expression."
    name = name.removeprefix("np.").removeprefix("math.")
    if name in _OTHER_SPELLINGS:
        return f"Did you mean {_OTHER_SPELLINGS[name]!r}?"
    if name in ("factor", "as.factor"):
        return "Write C(column) in a formula."
    return suggest(name, FUNCTIONS)
