"""The syntax tree, and a walk over it that needs no recursion."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(("compare", "in", *COMPARISONS), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    "negate": 7,
    "**": 8,
}


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """An operator or a function, by name, applied to `args`.

    Four kinds carry a `detail`: "column" its name, "literal" its value, "in" its members, and "compare"
    the signs between its arguments. A derivative shares nodes with the tree that it came from.
    """

    op: str
    args: tuple[Node, ...] = field(default=(), repr=False)
    detail: Any = None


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


def fold(root: Node, visit: Callable[[Node, list[T]], T]) -> T:
    """Reduce the tree from its leaves up, and free each partial result after its last use."""
    order = walk(root)
    uses = Counter(arg for node in order for arg in node.args)
    results: dict[Node, T] = {}
    for node in order:
        results[node] = visit(node, [results[arg] for arg in node.args])
        for arg in node.args:
            uses[arg] -= 1
            if not uses[arg]:
                del results[arg]
    return results[root]


def columns_of(root: Node) -> tuple[str, ...]:
    return tuple(dict.fromkeys(node.detail for node in walk(root) if node.op == "column"))
