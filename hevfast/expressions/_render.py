"""A syntax tree as text, for derivatives, which nobody typed."""

from __future__ import annotations

from hevfast._errors import SpecificationError
from hevfast._limits import MAX_EXPRESSION_LENGTH
from hevfast.expressions._tokens import spell_column, spell_literal
from hevfast.expressions._tree import PRECEDENCE, Node, fold

_ATOM = max(PRECEDENCE.values()) + 1


def render(root: Node) -> str:
    return fold(root, _bounded_text)


def _bounded_text(node: Node, args: list[str]) -> str:
    if sum(map(len, args)) > MAX_EXPRESSION_LENGTH:
        raise SpecificationError(
            f"The derivative is too long to write in {MAX_EXPRESSION_LENGTH:,} characters."
        )
    return _text(node, args)


def _precedence(node: Node) -> int:
    if node.op == "literal" and spell_literal(node.detail).startswith("-"):
        return PRECEDENCE["negate"]
    return PRECEDENCE.get(node.op, _ATOM)


def _text(node: Node, args: list[str]) -> str:
    if node.op == "column":
        return spell_column(node.detail)
    if node.op == "literal":
        return spell_literal(node.detail)
    if node.op not in PRECEDENCE:
        return f"{node.op}({','.join(args)})"
    own = PRECEDENCE[node.op]
    groups_left = node.op not in ("**", "compare", "in")
    first, *rest = (
        text if _precedence(arg) + (groups_left and position == 0) > own else f"({text})"
        for position, (arg, text) in enumerate(zip(node.args, args, strict=True))
    )
    if node.op == "in":
        return f"{first} in ({','.join(map(spell_literal, node.detail))})"
    if node.op == "compare":
        return first + "".join(sign + text for sign, text in zip(node.detail, rest, strict=True))
    if not rest:
        return f"-{first}" if node.op == "negate" else f"not {first}"
    return f"{first} {node.op} {rest[0]}" if node.op in ("and", "or") else f"{first}{node.op}{rest[0]}"
