"""Expressions built with Python's operators, for the readers of other tools' files.

Text that is pasted together loses its brackets. A tree is spelt only once it is whole.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code, Instruction, Op


@dataclass(frozen=True)
class Tree:
    terms: tuple[Instruction | str, ...]  # in postfix order; a string is a name, as it is to be spelt

    def __add__(self, other: "Tree | float") -> "Tree":
        return call(Op.ADD, self, other)

    def __radd__(self, other: float) -> "Tree":
        return call(Op.ADD, other, self)

    def __sub__(self, other: "Tree | float") -> "Tree":
        return call(Op.SUB, self, other)

    def __rsub__(self, other: float) -> "Tree":
        return call(Op.SUB, other, self)

    def __mul__(self, other: "Tree | float") -> "Tree":
        return call(Op.MUL, self, other)

    def __rmul__(self, other: float) -> "Tree":
        return call(Op.MUL, other, self)

    def __truediv__(self, other: "Tree | float") -> "Tree":
        return call(Op.DIV, self, other)

    def __rtruediv__(self, other: float) -> "Tree":
        return call(Op.DIV, other, self)

    def text(self) -> str:
        names = list(dict.fromkeys(term for term in self.terms if isinstance(term, str)))
        position = {name: k for k, name in enumerate(names)}
        code = (Instruction(Op.COMPONENT, position[t]) if isinstance(t, str) else t for t in self.terms)
        return algebra.spelt(tuple(code), names)


def tree(value: Tree | float) -> Tree:
    return value if isinstance(value, Tree) else Tree(algebra.number(value))


def name(*parts: str) -> Tree:
    """A parameter, a queue, a row of the report, or a queue and one of its classes."""
    return Tree((".".join(map(algebra.quoted, parts)),))


def call(op: Op, *operands: Tree | float) -> Tree:
    return Tree((*(term for operand in operands for term in tree(operand).terms), Instruction(op)))


def joined(op: Op, operands: Iterable[Tree]) -> Tree:
    """From left to right. Of nothing, it is 0."""
    first, *others = list(operands) or [tree(0)]
    return Tree((*first.terms, *(term for each in others for term in (*each.terms, Instruction(op)))))


def total(operands: Iterable[Tree]) -> Tree:
    return joined(Op.ADD, (each for each in operands if each != tree(0)))


def of_code(code: Code, components: Sequence[Tree]) -> Tree:
    parts = (components[int(each.value)].terms if each.op is Op.COMPONENT else (each,) for each in code)
    return Tree(tuple(term for part in parts for term in part))


def spelt_out(data: Any) -> Any:
    """A model's sections, with text in the place of each tree."""
    if isinstance(data, dict):
        return {key: spelt_out(value) for key, value in data.items()}
    if isinstance(data, list):
        return [spelt_out(value) for value in data]
    return data.text() if isinstance(data, Tree) else data
