"""Symbolic derivatives. None stands for a derivative that is zero everywhere."""

from __future__ import annotations

import math
from collections.abc import Callable

from hevfast.expressions._syntax import Node, fold, literal

_Slope = Node | None

_ZERO, _ONE, _TWO = literal(0), literal(1), literal(2)
_STEPS = frozenset(("compare", "in", "and", "or", "not", "isna", "//", "floor", "ceil", "round", "sign"))


# Each rule takes the call, its argument and the argument's slope.
_OF_ONE_ARGUMENT: dict[str, Callable[[Node, Node, _Slope], _Slope]] = {
    "I": lambda f, x, dx: dx,
    "negate": lambda f, x, dx: _minus(None, dx),
    "log": lambda f, x, dx: _over(dx, x),
    "log1p": lambda f, x, dx: _over(dx, _apply("+", _ONE, x)),
    "log2": lambda f, x, dx: _over(dx, _apply("*", x, literal(math.log(2)))),
    "log10": lambda f, x, dx: _over(dx, _apply("*", x, literal(math.log(10)))),
    "exp": lambda f, x, dx: _times(dx, f),
    "expm1": lambda f, x, dx: _times(dx, _apply("exp", x)),
    "sqrt": lambda f, x, dx: _times_steep(dx, _apply("/", literal(0.5), f)),
    "abs": lambda f, x, dx: _times(dx, _apply("sign", x)),
    "sin": lambda f, x, dx: _times(dx, _apply("cos", x)),
    "cos": lambda f, x, dx: _minus(None, _times(dx, _apply("sin", x))),
    "tanh": lambda f, x, dx: _times(dx, _apply("-", _ONE, _apply("**", f, _TWO))),
}


# Each rule takes the call, its two arguments and their slopes.
_OF_TWO_ARGUMENTS: dict[str, Callable[[Node, Node, Node, _Slope, _Slope], _Slope]] = {
    "+": lambda f, a, b, da, db: _plus(da, db),
    "-": lambda f, a, b, da, db: _minus(da, db),
    "*": lambda f, a, b, da, db: _plus(_times(da, b), _times(db, a)),
    "/": lambda f, a, b, da, db: _over(_minus(da, _times(db, f)), b),
    "%": lambda f, a, b, da, db: _minus(da, _times(db, _apply("//", a, b))),
    "**": lambda f, a, b, da, db: _of_power(f, da, db),
    "boxcox": lambda f, a, b, da, db: _of_boxcox(f, da, db),
}


def differentiate(root: Node, column: str) -> _Slope:
    def visit(node: Node, slopes: list[_Slope]) -> _Slope:
        if node.op == "column":
            return _ONE if node.detail == column else None
        if node.op in _STEPS or not any(slopes):
            return None
        if node.op == "where":
            return _either(node.args[0], slopes[1], slopes[2])
        if node.op in ("min", "max", "clip"):
            return _of_extreme(node, slopes)
        if len(slopes) == 1:
            return _OF_ONE_ARGUMENT[node.op](node, node.args[0], slopes[0])
        return _OF_TWO_ARGUMENTS[node.op](node, node.args[0], node.args[1], slopes[0], slopes[1])

    return fold(root, visit)


def _of_power(node: Node, d_base: _Slope, d_exponent: _Slope) -> _Slope:
    base, exponent = node.args
    along_base = _times_steep(d_base, _apply("*", exponent, _apply("**", base, _one_less(exponent))))
    if exponent.op != "literal":
        along_base = _either(_test(exponent, "==", _ZERO), None, along_base)
    elif exponent.detail == 0:
        along_base = None
    along_exponent = _times(d_exponent, _apply("*", node, _apply("log", base)))
    return _plus(along_base, _either(_test(node, "==", _ZERO), None, along_exponent))


def _of_boxcox(node: Node, d_x: _Slope, d_power: _Slope) -> _Slope:
    x, power = node.args
    log = _apply("log", x)
    at_zero = _apply("/", _apply("**", log, _TWO), _TWO)
    elsewhere = _apply("/", _apply("-", _apply("*", _apply("**", x, power), log), node), power)
    along_power = _apply("where", _test(power, "==", _ZERO), at_zero, elsewhere)
    return _plus(_times_steep(d_x, _apply("**", x, _one_less(power))), _times(d_power, along_power))


def _of_extreme(node: Node, slopes: list[_Slope]) -> _Slope:
    """The slope of the argument that min, max or clip returns; at a tie, of the first."""
    result = slopes[-1]
    for arg, slope in zip(node.args[-2::-1], slopes[-2::-1], strict=True):
        result = _either(_test(arg, "==", node), slope, result)
    return result


def _apply(op: str, *args: Node) -> Node:
    return Node(op, args)


def _test(left: Node, sign: str, right: Node) -> Node:
    return Node("compare", (left, right), (sign,))


def _plus(a: _Slope, b: _Slope) -> _Slope:
    return _apply("+", a, b) if a and b else a or b


def _minus(a: _Slope, b: _Slope) -> _Slope:
    if b is None:
        return a
    return _apply("-", a, b) if a else _apply("negate", b)


def _times(slope: _Slope, factor: Node) -> _Slope:
    if slope is None:
        return None
    return factor if slope is _ONE else _apply("*", slope, factor)


def _over(slope: _Slope, divisor: Node) -> _Slope:
    return slope and _apply("/", slope, divisor)


def _either(condition: Node, a: _Slope, b: _Slope) -> _Slope:
    return _apply("where", condition, a or _ZERO, b or _ZERO) if a or b else None


def _times_steep(slope: _Slope, factor: Node) -> _Slope:
    """The chain rule where `factor` may be infinite: sqrt(cost * pays) is flat, not NaN, where pays is 0."""
    if slope is None or slope.op == "literal":
        return _times(slope, factor)
    return _either(_test(slope, "==", _ZERO), None, _times(slope, factor))


def _one_less(exponent: Node) -> Node:
    if exponent.op == "literal" and not isinstance(exponent.detail, str):
        return literal(exponent.detail - 1)
    return _apply("-", exponent, _ONE)
