"""An expression as postfix code, over numbers and the numbered components of a state."""

import enum
import itertools
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias


class Op(enum.IntEnum):
    """Numbered as in kernels/common/intervals.h."""

    NUMBER, COMPONENT = range(2)
    NEG, ABS, FLOOR, CEIL, SQRT, EXP, LOG, NOT = range(2, 10)
    ADD, SUB, MUL, POW, DIV, FLOORDIV, MOD, MIN, MAX, LT, LE, GT, GE, EQ, NE, AND, OR = range(10, 27)
    IF, STORE = range(27, 29)

    @property
    def operands(self) -> int:
        if self <= Op.COMPONENT:
            return 0
        if self <= Op.NOT:
            return 1
        return 3 if self is Op.IF else 2


class Instruction(NamedTuple):
    op: Op
    value: float = 0.0


Code: TypeAlias = tuple[Instruction, ...]


COMPARISONS = {"<": Op.LT, "<=": Op.LE, ">": Op.GT, ">=": Op.GE, "==": Op.EQ, "!=": Op.NE}


def stack_height(code: Iterable[Instruction]) -> int:
    """The most values that are on the stack at once."""
    return max(itertools.accumulate(1 - op.operands for op, _ in code))
