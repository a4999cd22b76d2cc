"""Compiles non-linear terms into the program that a pass runs. csrc/types.h says what that is."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hevfast._native._types import INSTRUCTION, SECOND_TERM, Opcode, Program
from hevfast.spec._design import EVERY, OFFSET
from hevfast.spec._storage import Operand, number
from hevfast.spec._tape import ONE, ZERO, Steps, Tape

NO_SLOT = -1
_OPCODES = {"+": Opcode.ADD, "-": Opcode.SUBTRACT, "*": Opcode.MULTIPLY, "/": Opcode.DIVIDE}


class Target(NamedTuple):
    """An index of the block, or `EVERY`; and the slot that must be available for its terms to count, if any."""

    index: int  # type: ignore[assignment]
    slot: int


class Output(NamedTuple):
    """A column of the program, or for `EVERY` the first of a run, that a coefficient or the offsets multiply."""

    coefficient: int
    index: int  # type: ignore[assignment]
    column: int


class _Register(NamedTuple):
    """The columns that an instruction writes, from the `shift`-th on."""

    writer: int
    step: int
    shift: int = 0


class _Instruction(NamedTuple):
    opcode: Opcode
    count: int  # type: ignore[assignment]
    slot: int
    operands: tuple[Operand | _Register, ...]

    @property
    def size(self) -> int:
        return self.count * (3 if self.opcode == Opcode.BOX_COX else 1)


@lru_cache(maxsize=16)
def compile_terms(
    terms: tuple[tuple[Target, Steps], ...], width: int, differences: bool, first_column: int
) -> tuple[Program, list[Output]]:
    """The terms' variables are operands, and their parameters are the coefficients of the block's own terms."""
    tape, parts = Tape(), defaultdict(list)
    for target, steps in terms:
        parts[target].append(tape.load(steps))
    values = {target: tape.total(nodes) for target, nodes in parts.items()}
    gradients = {target: tape.gradient(node) for target, node in values.items()}
    writer = _Writer(tape, width, differences)
    offsets = [(OFFSET, target, writer.output(node, target)) for target, node in values.items()]
    ends = [len(writer.instructions)]
    slopes = [
        (k, target, writer.output(node, target)) for target in values for k, node in gradients[target].items()
    ]
    ends.append(len(writer.instructions))
    seconds = [
        (pair, target, writer.operand(node))
        for target, gradient in gradients.items()
        for pair, node in tape.hessian(gradient).items()
    ]
    ends.append(len(writer.instructions))
    kept = [x.writer for *_, x in (*offsets, *seconds) if isinstance(x, _Register)]
    columns, first_slope, n_columns = _allocate(
        writer.instructions, kept, [x.writer for *_, x in slopes], first_column
    )

    def placed(x: Operand | _Register) -> Operand:
        return Operand(columns[x.writer] + x.shift, x.step) if isinstance(x, _Register) else x

    instructions = [
        (opcode, column, count, slot, [*map(placed, operands), *[number(0)] * (3 - len(operands))])
        for (opcode, count, slot, operands), column in zip(writer.instructions, columns, strict=True)
    ]
    second_terms = [
        (*pair, *((0, width, 0) if index == EVERY else (index, 1, slot)), placed(x))
        for pair, (index, slot), x in seconds
    ]
    arrays = np.array(instructions, INSTRUCTION), np.array(second_terms, SECOND_TERM)
    outputs = [Output(k, target.index, placed(x).column) for k, target, x in (*offsets, *slopes)]
    return Program(n_columns, first_slope, (ends[0], ends[1], ends[2]), *arrays), outputs


class _Writer:
    """Writes the instructions for each step once, when it is first needed."""

    def __init__(self, tape: Tape, width: int, differences: bool) -> None:
        self._tape, self._width, self._differences = tape, width, differences
        self.instructions: list[_Instruction] = []
        self._operands: dict[int, Operand | _Register] = {ZERO: number(0), ONE: number(1)}
        self._transforms: dict[tuple[Operand | _Register, ...], _Register] = {}

    def output(self, node: int, target: Target) -> _Register:
        operands = (self.operand(node),)
        if target.index != EVERY:
            return self._write(Opcode.OFFERED, operands, 1, target.slot)
        opcode = Opcode.DIFFERENCES if self._differences else Opcode.OFFERED
        return self._write(opcode, operands, self._width - self._differences, 0)

    def operand(self, node: int) -> Operand | _Register:
        for needed in () if node in self._operands else self._tape.needed_by([node]):
            if needed not in self._operands:
                self._operands[needed] = self._new_operand(needed)
        return self._operands[node]

    def _new_operand(self, node: int) -> Operand | _Register:
        op, args, detail = self._tape.steps[node]
        if not args:
            return (
                detail if op == "variable" else number(detail) if op == "number" else Operand(-2 - detail, 0)
            )
        operands = tuple(self._operands[arg] for arg in args)
        step = max(operand.step for operand in operands)
        count = self._width if step else 1
        if op not in ("boxcox", "expm1"):
            return self._write(_OPCODES.get(op) or Opcode[op.upper()], operands, count)._replace(step=step)
        # One instruction gives the transform and both of its derivatives.
        operands = operands[:2] if op == "boxcox" else (operands[0], number(1))
        if operands not in self._transforms:
            self._transforms[operands] = self._write(Opcode.BOX_COX, operands, count)
        return self._transforms[operands]._replace(step=step, shift=count * (detail or 0))

    def _write(
        self, opcode: Opcode, operands: tuple[Operand | _Register, ...], count: int, slot: int = NO_SLOT
    ) -> _Register:
        self.instructions.append(_Instruction(opcode, count, slot, operands))
        return _Register(len(self.instructions) - 1, 1)


def _allocate(
    instructions: Sequence[_Instruction], kept: list[int], slopes: list[int], first: int
) -> tuple[list[int], int, int]:
    """Each instruction's first column, that of the slopes, and the number of all columns.

    Columns are used again after their last reader, so that thousands of alternatives still fit in the cache.
    """
    last_reader = {
        x.writer: reader
        for reader, one in enumerate(instructions)
        for x in one.operands
        if isinstance(x, _Register)
    }
    released: dict[int, list[int]] = defaultdict(list)
    lasting, are_slopes = set(kept), set(slopes)
    for writer, reader in last_reader.items():
        released[reader] += [] if writer in lasting else [writer]
    columns, end = [0] * len(instructions), first
    spare: dict[int, list[int]] = defaultdict(list)
    for place, instruction in enumerate(instructions):
        if spare[instruction.size] and place not in are_slopes:
            columns[place] = spare[instruction.size].pop()
        elif place not in are_slopes:
            columns[place], end = end, end + instruction.size
        for writer in released[place]:
            spare[instructions[writer].size].append(columns[writer])
    first_slope = end
    for place in slopes:
        columns[place], end = end, end + instructions[place].size
    return columns, first_slope, end
