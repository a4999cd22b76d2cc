"""Text to tokens and back, for expressions and formulas alike."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hevfast._errors import SpecificationError
from hevfast._limits import MAX_EXPRESSION_LENGTH

WORDS = ("and", "or", "not", "in")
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


class Token(NamedTuple):
    """`kind` is "name", "quoted", "literal" or "end", or else the symbol or word itself."""

    kind: str
    text: str
    position: int
    value: Any = None


def error_at(text: str, position: int, problem: str) -> SpecificationError:
    """An error that quotes the text around `position`."""
    start, stop = max(position - 40, 0), position + 40
    excerpt = ("..." if start else "") + text[start:stop] + ("..." if stop < len(text) else "")
    place = f"position {position + 1}" if position < len(text) else "the end"
    return SpecificationError(f"At {place} of {excerpt!r}: {problem}")


def tokenize(text: str) -> list[Token]:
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
            yield _token(match)
        position = match.end()


def _token(match: re.Match[str]) -> Token:
    kind, typed, position = match.lastgroup, match.group(), match.start()
    if kind == "symbol" or typed in WORDS:
        return Token("**" if typed == "^" else typed, typed, position)
    if kind == "number":
        return Token("literal", typed, position, _number(match))
    if kind == "string":
        return Token("literal", typed, position, re.sub(r"""\\(["'\\])""", r"\1", typed[1:-1]))
    if kind == "quoted":
        if typed == "``":
            raise error_at(match.string, position, "the backticks are empty. Put a column name between them.")
        return Token("quoted", typed, position, typed[1:-1].replace("``", "`"))
    if typed in _TRUTHS:
        return Token("literal", typed, position, _TRUTHS[typed])
    for offset, character in enumerate(typed):
        if character != "." and not f"_{character}".isidentifier():
            raise _stray_character(match.string, position + offset)
    return Token("name", typed, position, typed)


def _number(match: re.Match[str]) -> int | float:
    typed, following = match.group(), match.string[match.end() : match.end() + 1]
    if following.isalnum() or following in ("_", "."):
        raise error_at(
            match.string,
            match.start(),
            "this is neither a number nor a name. Write products with *, as in 2*x, and put a column name "
            "that starts with a digit in backticks.",
        )
    if not math.isfinite(float(typed)):
        raise error_at(match.string, match.start(), "the number is too large. The limit is about 1e308.")
    return int(typed.lstrip("0") or "0") if typed.isdigit() else float(typed)


def _stray_character(text: str, position: int) -> SpecificationError:
    character = text[position]
    if character in "`'\"":
        return error_at(text, position, f"the opening {character} is never closed. Add a closing one.")
    return error_at(
        text,
        position,
        f"{character!r} has no meaning here. Use plain ASCII signs and quotes, and put a column name that "
        "holds it in backticks.",
    )


def compact(tokens: Sequence[Token]) -> str:
    """The tokens as typed, with spaces around words such as `and` only."""
    pieces: list[str] = []
    previous = "("
    for token in tokens:
        if previous in WORDS or (token.kind in WORDS and previous not in ("(", ",")):
            pieces.append(" ")
        pieces.append(token.text)
        previous = token.kind
    return "".join(pieces)


def spell_column(name: str) -> str:
    """A column name as an expression would hold it: in backticks if it needs them."""
    bare = name.replace(".", "_").isidentifier() and name[0] != "." and name not in (*WORDS, *_TRUTHS)
    return name if bare else "`" + name.replace("`", "``") + "`"


def spell_literal(value: object) -> str:
    if isinstance(value, str):
        return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
    return repr(value)
