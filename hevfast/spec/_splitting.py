"""Splits an expression of parameters and columns into linear terms, and steps on a tape for the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from functools import reduce
from itertools import pairwise

from hevfast._errors import SpecificationError
from hevfast.expressions import Expression
from hevfast.expressions._syntax import Node, fold, literal, render, walk
from hevfast.spec._tape import ONE, ZERO, Tape
from hevfast.spec._variable import Variable, constant_value, variable_of

# What multiplies each parameter, and under None what none does.
_Linear = dict[str | None, Node]
_UNIT = literal(1)


def summands(expression: Expression) -> Iterator[Expression]:
    """The terms of its outermost sum, each with its sign."""
    waiting = [(expression.root, False)]
    while waiting:
        node, negated = waiting.pop()
        if node.op in ("+", "-"):
            waiting += [(node.args[1], negated != (node.op == "-")), (node.args[0], negated)]
        elif node.op in ("negate", "I"):
            waiting.append((node.args[0], negated != (node.op == "negate")))
        else:
            yield _expression(_negated(node) if negated else node)


def linear_terms(expression: Expression, declared: Collection[str]) -> dict[str | None, Variable] | None:
    """The variable of each parameter, and under None the rest. None unless the expression is linear in them."""

    def visit(node: Node, parts: list[_Linear | None]) -> _Linear | None:
        if node.op == "column" and node.detail in declared:
            return {node.detail: _UNIT}
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        is_data = [part.keys() == {None} for part in known]
        if all(is_data):
            return {None: node}
        return _combined(node, known, is_data)

    terms = fold(expression.root, visit)
    return None if terms is None else {name: variable_of(_expression(node)) for name, node in terms.items()}


def record(
    tape: Tape, expression: Expression, declared: Collection[str], position: Callable[[str], int]
) -> int:
    """The number of the expression's value. Each largest part that holds no parameter becomes a variable."""
    conditions = _conditions(expression.root, declared)

    def leaf(node: Node) -> int:
        value = node
        # A variable must be finite, and where() may be there to pass over the cases in which it is not.
        for test, is_taken in conditions[node] if _reads_data(node) else ():
            value = Node("where", (test, value, _UNIT) if is_taken else (test, _UNIT, value))
        if node.op == "literal" and isinstance(node.detail, str):
            raise _refusal(expression, f"the text {node.detail!r} stands where a number is needed")
        variable = variable_of(_expression(value))
        return tape.variable(variable) if variable.columns else tape.number(constant_value(variable))

    def visit(node: Node, args: list[int | None]) -> int | None:
        if node.op == "column" and node.detail in declared:
            return tape.parameter(position(node.detail))
        if all(arg is None for arg in args):
            return None
        if node.op == "isna" or (node.op == "in" and any(isinstance(x, str) for x in node.detail)):
            raise _refusal(expression, "a parameter is never missing, and never text")
        return _apply(
            tape, node, [leaf(x) if arg is None else arg for x, arg in zip(node.args, args, strict=True)]
        )

    found = fold(expression.root, visit)
    return leaf(expression.root) if found is None else found


def _combined(node: Node, parts: list[_Linear], is_data: list[bool]) -> _Linear | None:
    op, first, last = node.op, parts[0], parts[-1]
    if op in ("I", "negate"):
        return first if op == "I" else {name: _negated(value) for name, value in first.items()}
    if op in ("+", "-"):
        total = dict(first)
        for name, value in last.items():
            total[name] = (
                Node(op, (total[name], value)) if name in total else value if op == "+" else _negated(value)
            )
        return total
    if op == "*" and is_data[0]:
        return {name: _product(first[None], value) for name, value in last.items()}
    if op in ("*", "/") and is_data[1]:
        combine = _product if op == "*" else lambda a, b: Node("/", (a, b))
        return {name: combine(value, last[None]) for name, value in first.items()}
    if op == "where" and is_data[0]:
        branches, nothing = parts[1:], literal(0)
        names = dict.fromkeys(name for branch in branches for name in branch)
        return {name: Node(op, (first[None], *(x.get(name, nothing) for x in branches))) for name in names}
    return None


def _product(a: Node, b: Node) -> Node:
    return b if a is _UNIT else a if b is _UNIT else Node("*", (a, b))


def _negated(node: Node) -> Node:
    is_number = node.op == "literal" and not isinstance(node.detail, str)
    return literal(-node.detail) if is_number else Node("negate", (node,))


def _expression(node: Node) -> Expression:
    return Expression(node, render(node))


def _reads_data(node: Node) -> bool:
    return any(one.op == "column" for one in walk(node))


def _conditions(root: Node, declared: Collection[str]) -> dict[Node, tuple[tuple[Node, bool], ...]]:
    """For each node, the tests of the data under which where() takes it, from the innermost out."""
    found: dict[Node, tuple[tuple[Node, bool], ...]] = {root: ()}
    for node in reversed(walk(root)):
        found |= dict.fromkeys(node.args, found[node])
        if node.op == "where" and not any(
            x.op == "column" and x.detail in declared for x in walk(node.args[0])
        ):
            for branch, is_taken in zip(node.args[1:], (True, False), strict=True):
                found[branch] = ((node.args[0], is_taken), *found[node])
    return found


def _refusal(expression: Expression, reason: str) -> SpecificationError:
    return SpecificationError(
        f"In {expression.text[:200]!r}, {reason}. Test a column there, or use a number."
    )


def _apply(tape: Tape, node: Node, args: list[int]) -> int:
    if node.op == "compare":
        tests = (_compare(tape, sign, *pair) for sign, pair in zip(node.detail, pairwise(args), strict=True))
        return reduce(lambda a, b: _both(tape, a, b), tests)
    if node.op == "in":
        matches = tape.total(tape.apply("equal", args[0], tape.number(member)) for member in node.detail)
        return tape.apply("less", ZERO, matches)
    return _FUNCTIONS[node.op](tape, *args) if node.op in _FUNCTIONS else tape.apply(node.op, *args)


def _compare(tape: Tape, sign: str, a: int, b: int) -> int:
    if sign in ("==", "!="):
        test = tape.apply("equal", a, b)
    else:
        test = tape.apply("less", *((a, b) if sign in ("<", ">=") else (b, a)))
    return test if sign in ("==", "<", ">") else _not(tape, test)


def _not(tape: Tape, x: int) -> int:
    return tape.apply("equal", x, ZERO)


def _both(tape: Tape, a: int, b: int) -> int:
    return _not(tape, tape.apply("+", _not(tape, a), _not(tape, b)))


def _negative(tape: Tape, x: int) -> int:
    return tape.apply("-", ZERO, x)


def _least(tape: Tape, *args: int) -> int:
    return reduce(lambda a, b: tape.apply("select", tape.apply("less", b, a), b, a), args)


def _greatest(tape: Tape, *args: int) -> int:
    return reduce(lambda a, b: tape.apply("select", tape.apply("less", a, b), b, a), args)


def _whole_quotient(tape: Tape, a: int, b: int) -> int:
    return tape.apply("floor", tape.apply("/", a, b))


def _round(tape: Tape, x: int, digits: int = ZERO) -> int:
    size = tape.apply("floor", _greatest(tape, digits, _negative(tape, digits)))
    factor = tape.apply("rint", tape.power(tape.number(10), size))
    coarse = tape.apply("*", tape.apply("rint", tape.apply("/", x, factor)), factor)
    fine = tape.apply("/", tape.apply("rint", tape.apply("*", x, factor)), factor)
    return tape.apply("select", tape.apply("less", digits, ZERO), coarse, fine)


def _tanh(tape: Tape, x: int) -> int:
    two = tape.number(2)
    return tape.apply(
        "-", ONE, tape.apply("/", two, tape.apply("+", ONE, tape.apply("exp", tape.apply("*", two, x))))
    )


# The functions and operators that are no single step under their own name.
_FUNCTIONS: dict[str, Callable[..., int]] = {
    "I": lambda tape, x: x,
    "negate": _negative,
    "**": Tape.power,
    "boxcox": Tape.box_cox,
    "where": lambda tape, *args: tape.apply("select", *args),
    "min": _least,
    "max": _greatest,
    "clip": lambda tape, x, low, high: _least(tape, _greatest(tape, x, low), high),
    "abs": lambda tape, x: _greatest(tape, x, _negative(tape, x)),
    "sign": lambda tape, x: tape.apply("-", tape.apply("less", ZERO, x), tape.apply("less", x, ZERO)),
    "ceil": lambda tape, x: _negative(tape, tape.apply("floor", _negative(tape, x))),
    "round": _round,
    "//": _whole_quotient,
    "%": lambda tape, a, b: tape.apply("-", a, tape.apply("*", b, _whole_quotient(tape, a, b))),
    "log2": lambda tape, x: tape.apply("/", tape.apply("log", x), tape.number(math.log(2))),
    "log10": lambda tape, x: tape.apply("/", tape.apply("log", x), tape.number(math.log(10))),
    "tanh": _tanh,
    "not": _not,
    "and": _both,
    "or": lambda tape, a, b: _not(tape, _both(tape, _not(tape, a), _not(tape, b))),
}
