"""Text to tokens, tokens to a syntax tree with Python's precedence, and a tree back to text."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from hevfast._errors import SpecificationError, suggest
from hevfast._limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH
from hevfast.expressions._values import FUNCTIONS

_WORDS = ("and", "or", "not", "in")
_TRUTHS = {"True": True, "False": False}

# Names take any character beyond ASCII and are checked afterwards, because \w leaves out combining marks.
_TOKEN = re.compile(
    r"""
      (?P<space>   \s+ )
    | (?P<number>  (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)? )
    | (?P<name>    (?:[A-Za-z_]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])* )
    | (?P<quoted>  `(?:[^`]|``)*+` )
    | (?P<string>  "(?:[^"\\]|\\.)*+" | '(?:[^'\\]|\\.)*+' )
    | (?P<symbol>  %in% | \*\* | // | && | \|\| | <> | [=!<>]= | [-+*/%^<>()\[\],=&|~!:] )
    """,
    re.VERBOSE | re.DOTALL,
)

_T = TypeVar("_T")

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(("compare", "in", *_COMPARISONS), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    "negate": 7,
    "**": 8,
}
_ATOM = max(PRECEDENCE.values()) + 1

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


class Token(NamedTuple):
    """`kind` is "name", "quoted", "literal" or "end", or else the symbol or word itself."""

    kind: str
    text: str
    position: int
    value: Any = None


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """An operator or a function, by name, applied to `args`.

    Four kinds carry a `detail`: "column" its name, "literal" its value, "in" its members, and "compare"
    the signs between its arguments. A derivative shares nodes with the tree that it came from.
    """

    op: str
    args: tuple[Node, ...] = field(default=(), repr=False)
    detail: Any = None


class Parser:
    """A cursor over the tokens of one text. Formulas use it too, for the expressions inside them."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _tokenize(text)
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
        return _error_at(self.text, (token or self.peek()).position, problem)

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
                    Node("compare", args, tuple(signs)) if signs[0] in _COMPARISONS else Node(signs[0], args)
                )
                operands[-len(args) :] = [node]

        while True:
            sign = "in" if (self.peek().kind, self.peek(1).kind) == ("not", "in") else self.peek().kind
            if sign == "not" or PRECEDENCE.get(sign, -1) < weakest:
                reduce(0)
                return operands[0]
            precedence = PRECEDENCE[sign]
            reduce(precedence + (sign == "in" or sign in _COMPARISONS))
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


def literal(value: float | str) -> Node:
    return Node("literal", detail=value)


def walk(root: Node) -> list[Node]:
    """Each node once, after its arguments, from left to right."""
    done: dict[Node, None] = {}
    stack = [(root, False)]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def fold(root: Node, visit: Callable[[Node, list[_T]], _T]) -> _T:
    """Reduce the tree from its leaves up, and free each partial result after its last use."""
    order = walk(root)
    uses = Counter(arg for node in order for arg in node.args)
    results: dict[Node, _T] = {}
    for node in order:
        results[node] = visit(node, [results[arg] for arg in node.args])
        for arg in node.args:
            uses[arg] -= 1
            if not uses[arg]:
                del results[arg]
    return results[root]


def columns_of(root: Node) -> tuple[str, ...]:
    return tuple(dict.fromkeys(node.detail for node in walk(root) if node.op == "column"))


def compact(tokens: Sequence[Token]) -> str:
    """The tokens as typed, with spaces around words such as `and` only."""
    pieces: list[str] = []
    previous = "("
    for token in tokens:
        if previous in _WORDS or (token.kind in _WORDS and previous not in ("(", ",")):
            pieces.append(" ")
        pieces.append(token.text)
        previous = token.kind
    return "".join(pieces)


def render(root: Node) -> str:
    return fold(root, _bounded_text)


def _tokenize(text: str) -> list[Token]:
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise SpecificationError(
            f"The text that starts {text[:40]!r} has {len(text):,} characters, and the limit is "
            f"{MAX_EXPRESSION_LENGTH:,}. Compute parts of it as columns first."
        )
    return [*_scan(text), Token("end", "", len(text))]


def _scan(text: str) -> Iterator[Token]:
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise _stray_character(text, position)
        if match.lastgroup != "space":
            yield _read_token(match)
        position = match.end()


def _read_token(match: re.Match[str]) -> Token:
    kind, typed, position = match.lastgroup, match.group(), match.start()
    if kind == "symbol" or typed in _WORDS:
        return Token("**" if typed == "^" else typed, typed, position)
    if kind == "number":
        return Token("literal", typed, position, _read_number(match))
    if kind == "string":
        return Token("literal", typed, position, re.sub(r"""\\(["'\\])""", r"\1", typed[1:-1]))
    if kind == "quoted":
        if typed == "``":
            raise _error_at(
                match.string, position, "the backticks are empty. Put a column name between them."
            )
        return Token("quoted", typed, position, typed[1:-1].replace("``", "`"))
    if typed in _TRUTHS:
        return Token("literal", typed, position, _TRUTHS[typed])
    for offset, character in enumerate(typed):
        if character != "." and not f"_{character}".isidentifier():
            raise _stray_character(match.string, position + offset)
    return Token("name", typed, position, typed)


def _read_number(match: re.Match[str]) -> int | float:
    typed, following = match.group(), match.string[match.end() : match.end() + 1]
    if following.isalnum() or following in ("_", "."):
        raise _error_at(
            match.string,
            match.start(),
            "this is neither a number nor a name. Write products with *, as in 2*x, and put a column name "
            "that starts with a digit in backticks.",
        )
    if not math.isfinite(float(typed)):
        raise _error_at(match.string, match.start(), "the number is too large. The limit is about 1e308.")
    return int(typed.lstrip("0") or "0") if typed.isdigit() else float(typed)


def _stray_character(text: str, position: int) -> SpecificationError:
    character = text[position]
    if character in "`'\"":
        return _error_at(text, position, f"the opening {character} is never closed. Add a closing one.")
    return _error_at(
        text,
        position,
        f"{character!r} has no meaning here. Use plain ASCII signs and quotes, and put a column name that "
        "holds it in backticks.",
    )


def _error_at(text: str, position: int, problem: str) -> SpecificationError:
    """An error that quotes the text around `position`."""
    start, stop = max(position - 40, 0), position + 40
    excerpt = ("..." if start else "") + text[start:stop] + ("..." if stop < len(text) else "")
    place = f"position {position + 1}" if position < len(text) else "the end"
    return SpecificationError(f"At {place} of {excerpt!r}: {problem}")


def _nearest_function(name: str) -> str:
    if name in ("C", "offset"):
        return f"{name}(...) is a term of a formula, and cannot stand inside an expression."
    name = name.removeprefix("np.").removeprefix("math.")
    if name in _OTHER_SPELLINGS:
        return f"Did you mean {_OTHER_SPELLINGS[name]!r}?"
    if name in ("factor", "as.factor"):
        return "Write C(column) in a formula."
    return suggest(name, FUNCTIONS)


def _bounded_text(node: Node, args: list[str]) -> str:
    if sum(map(len, args)) > MAX_EXPRESSION_LENGTH:
        raise SpecificationError(
            f"The derivative is too long to write in {MAX_EXPRESSION_LENGTH:,} characters."
        )
    return _node_text(node, args)


def _node_text(node: Node, args: list[str]) -> str:
    if node.op == "column":
        return _spell_column(node.detail)
    if node.op == "literal":
        return _spell_literal(node.detail)
    if node.op not in PRECEDENCE:
        return f"{node.op}({','.join(args)})"
    own = PRECEDENCE[node.op]
    groups_left = node.op not in ("**", "compare", "in")
    first, *rest = (
        text if _precedence(arg) + (groups_left and position == 0) > own else f"({text})"
        for position, (arg, text) in enumerate(zip(node.args, args, strict=True))
    )
    if node.op == "in":
        return f"{first} in ({','.join(map(_spell_literal, node.detail))})"
    if node.op == "compare":
        return first + "".join(sign + text for sign, text in zip(node.detail, rest, strict=True))
    if not rest:
        return f"-{first}" if node.op == "negate" else f"not {first}"
    return f"{first} {node.op} {rest[0]}" if node.op in ("and", "or") else f"{first}{node.op}{rest[0]}"


def _precedence(node: Node) -> int:
    if node.op == "literal" and _spell_literal(node.detail).startswith("-"):
        return PRECEDENCE["negate"]
    return PRECEDENCE.get(node.op, _ATOM)


def _spell_column(name: str) -> str:
    """A column name as an expression would hold it: in backticks if it needs them."""
    bare = name.replace(".", "_").isidentifier() and name[0] != "." and name not in (*_WORDS, *_TRUTHS)
    return name if bare else "`" + name.replace("`", "``") + "`"


def _spell_literal(value: object) -> str:
    if isinstance(value, str):
        return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
    return repr(value)
