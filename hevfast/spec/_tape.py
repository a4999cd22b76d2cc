"""Functions of parameters and variables, as lists of elementary steps, with their derivatives.

csrc/passes/program.c follows the same steps in a pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class Step(NamedTuple):
    """An operation on earlier steps, which `args` number.

    The leaves are a "number", a "parameter" and a "variable", with what they stand for as `detail`. A "power" and a
    "boxcox" take the logarithm of x, the power, and x. The detail of "boxcox" counts its derivatives in the power.
    """

    op: str
    args: tuple[int, ...] = ()
    detail: Any = None


# The last step is the function's value.
Steps: TypeAlias = tuple[Step, ...]
ZERO, ONE = 0, 1
_FLAT = ("less", "equal", "floor", "rint")


class Tape:
    """Steps by number. Each is held once, so functions and their derivatives share what they have in common."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        # By step: a bit for each parameter that it depends on.
        self._reads: list[int] = []
        self._numbers: dict[Step, int] = {}
        self.number(ZERO)
        self.number(ONE)

    def number(self, value: float) -> int:
        return self._add(Step("number", (), float(value) + 0.0))

    def parameter(self, position: int) -> int:
        return self._add(Step("parameter", (), position))

    def variable(self, variable: Hashable) -> int:
        return self._add(Step("variable", (), variable))

    def apply(self, op: str, *args: int, detail: Any = None) -> int:
        a, b = args[0], args[-1]
        if all(self.steps[arg].op == "number" for arg in args):
            with np.errstate(all="ignore"):
                return self.number(_compute(op, [np.float64(self.steps[x].detail) for x in args], detail))
        if op in ("*", "firm") and (ZERO in args or ONE in args):
            return ZERO if ZERO in args else a if b == ONE else b
        if (op in ("+", "-") and b == ZERO) or (op == "/" and b == ONE):
            return a
        if (op == "+" and a == ZERO) or (op == "select" and args[1] == b == ZERO):
            return b
        return self._add(Step(op, tuple(sorted(args)) if op in ("+", "*", "firm") else args, detail))

    def total(self, terms: Iterable[int]) -> int:
        total = ZERO
        for term in terms:
            total = self.apply("+", total, term)
        return total

    def power(self, base: int, exponent: int) -> int:
        """Only a whole number as the exponent allows a negative base."""
        step = self.steps[exponent]
        if step.op != "number" or not step.detail.is_integer() or abs(step.detail) > 1024:
            return self.apply("power", self.apply("log", base), exponent, base)
        product = ONE
        for bit in f"{abs(int(step.detail)):b}":
            product = self.apply("*", self.apply("*", product, product), base if bit == "1" else ONE)
        return product if step.detail >= 0 else self.apply("/", ONE, product)

    def box_cox(self, x: int, power: int) -> int:
        return self.apply("boxcox", self.apply("log", x), power, x, detail=0)

    def parameters(self, node: int) -> list[int]:
        """Those that a step depends on."""
        reads = self._reads[node]
        return [k for k in range(reads.bit_length()) if reads >> k & 1]

    def load(self, steps: Steps, leaf: Callable[[Any], int] | None = None) -> int:
        """The number of a function's value. `leaf` gives that of the step that stands for each variable."""
        places: list[int] = []
        for step in steps:
            if step.args:
                places.append(self.apply(step.op, *(places[arg] for arg in step.args), detail=step.detail))
            else:
                places.append(leaf(step.detail) if leaf and step.op == "variable" else self._add(step))
        return places[-1]

    def extract(self, node: int) -> Steps:
        """One step's function on its own."""
        places: dict[int, int] = {}
        for old in self.needed_by([node]):
            places[old] = len(places)
        return tuple(
            self.steps[old]._replace(args=tuple(places[x] for x in self.steps[old].args)) for old in places
        )

    def needed_by(self, nodes: Iterable[int]) -> list[int]:
        """These steps and all that they rest on, in rising order."""
        found, waiting = set(), list(nodes)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += self.steps[node].args
        return sorted(found)

    def slopes(self, nodes: Sequence[int], rates: Mapping[int, int]) -> list[int]:
        """The derivatives of some steps, when leaves move at these rates. Comparisons and rounding count as flat."""
        known = dict(rates)
        for node in self.needed_by(nodes):
            step = self.steps[node]
            if step.op not in _FLAT and any(arg in known for arg in step.args):
                slope = self._slope(node, step, [known.get(arg, ZERO) for arg in step.args])
                known |= {} if slope == ZERO else {node: slope}
        return [known.get(node, ZERO) for node in nodes]

    def gradient(self, node: int) -> dict[int, int]:
        """By parameter, where it is not 0."""
        slopes = {k: self.slopes([node], {self.parameter(k): ONE})[0] for k in self.parameters(node)}
        return {k: slope for k, slope in slopes.items() if slope != ZERO}

    def hessian(self, gradient: Mapping[int, int]) -> dict[tuple[int, int], int]:
        """By pair of parameters in rising order, where it is not 0."""
        found: dict[tuple[int, int], int] = {}
        for later in gradient:
            rows = [k for k, slope in gradient.items() if k <= later and self._reads[slope] >> later & 1]
            seconds = self.slopes([gradient[k] for k in rows], {self.parameter(later): ONE})
            found |= {(k, later): second for k, second in zip(rows, seconds, strict=True) if second != ZERO}
        return found

    def _add(self, step: Step) -> int:
        if step not in self._numbers:
            self._numbers[step], reads = len(self.steps), 1 << step.detail if step.op == "parameter" else 0
            for arg in step.args:
                reads |= self._reads[arg]
            self.steps.append(step)
            self._reads.append(reads)
        return self._numbers[step]

    def _slope(self, node: int, step: Step, rates: list[int]) -> int:
        apply, (op, args, _) = self.apply, step
        if op in ("+", "-"):
            return apply(op, *rates)
        if op == "select":
            return apply("select", args[0], *rates[1:])
        if op in ("power", "boxcox"):
            rates[0] = ZERO  # the logarithm only saves work: the slope comes through x itself
        return self.total(
            apply("firm", rate, self._partial(node, step, place))
            for place, rate in enumerate(rates)
            if rate != ZERO
        )

    def _partial(self, node: int, step: Step, place: int) -> int:
        """The derivative of a step in one of its arguments."""
        apply, (op, args, detail) = self.apply, step
        if op in ("*", "firm"):
            return args[1 - place]
        if op == "/":
            inverse = apply("/", ONE, args[1])
            return apply("firm", apply("-", ZERO, node), inverse) if place else inverse
        if op not in ("power", "boxcox"):
            return _SLOPES[op](self, node, args[0])
        logarithm, power, x = args
        if place == 1:
            return apply("firm", node, logarithm) if op == "power" else apply(op, *args, detail=detail + 1)
        lower = apply("power", logarithm, apply("-", power, ONE), x)
        return apply("firm", lower, power if op == "power" else self.power(logarithm, self.number(detail)))


# Each takes the tape, the step and its argument.
_SLOPES: dict[str, Callable[[Tape, int, int], int]] = {
    "exp": lambda tape, f, x: f,
    "expm1": lambda tape, f, x: tape.apply("exp", x),
    "log": lambda tape, f, x: tape.apply("/", ONE, x),
    "log1p": lambda tape, f, x: tape.apply("/", ONE, tape.apply("+", ONE, x)),
    "sqrt": lambda tape, f, x: tape.apply("/", tape.number(0.5), f),
    "sin": lambda tape, f, x: tape.apply("cos", x),
    "cos": lambda tape, f, x: tape.apply("-", ZERO, tape.apply("sin", x)),
}


def leaves(steps: Steps, op: str) -> list[Any]:
    """A function's parameters, or its variables."""
    return [step.detail for step in steps if step.op == op]


def with_variables(steps: Steps, change: Callable[[Any], Hashable]) -> Steps:
    return tuple(
        step._replace(detail=change(step.detail)) if step.op == "variable" else step for step in steps
    )


def evaluate(steps: Steps, parameter: Callable[[int], Any], variable: Callable[[Any], Any]) -> np.ndarray:
    """A function's value, broadcast from those of its leaves."""
    values: list[Any] = []
    with np.errstate(all="ignore"):
        for op, args, detail in steps:
            if args:
                values.append(_compute(op, [values[arg] for arg in args], detail))
            else:
                read = {"number": np.float64, "parameter": parameter, "variable": variable}[op]
                values.append(np.asarray(read(detail), float))  # type: ignore[operator]
    return np.asarray(values[-1])


def _compute(op: str, args: list[np.ndarray | np.float64], detail: Any) -> Any:
    return _box_cox(args[0], args[1], detail) if op == "boxcox" else _OPERATIONS[op](*args)


def _firm_product(a: Any, b: Any) -> np.ndarray:
    """0 times infinity is 0."""
    product = a * b
    return np.where(np.isnan(product) & (a == a) & (b == b), 0.0, product)


def _truth(test: Any, a: Any, b: Any) -> np.ndarray:
    return np.where((a == a) & (b == b), test, np.nan)


def _box_cox(logarithm: Any, power: Any, n: int) -> np.ndarray:
    """The integral of t^n exp(power t) from 0 to the logarithm."""
    z = _firm_product(power, logarithm)
    raised, far = np.exp(z), np.expm1(z) / power
    if n == 0:
        return np.where(np.abs(z) < 1e-100, logarithm, far)
    for order in range(1, n + 1):
        raised = _firm_product(logarithm, raised)
        far = (raised - order * far) / power
    near = np.polyval([1 / math.factorial(k) / (n + k + 1) for k in reversed(range(14))], z)
    return np.where(np.abs(z) < 0.5, logarithm ** (n + 1) * near, far)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "firm": _firm_product,
    "power": lambda logarithm, power, x: np.exp(_firm_product(logarithm, power)),
    "less": lambda a, b: _truth(a < b, a, b),
    "equal": lambda a, b: _truth(a == b, a, b),
    "select": lambda test, a, b: np.where(test == test, np.where(test == 0, b, a), np.nan),
    **{
        name: getattr(np, name)
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "floor", "rint")
    },
}
