"""Building expressions, taking them apart, and spelling them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from gpupsi._expressions import intervals
from gpupsi._expressions.code import COMPARISONS, Code, Instruction, Op

_SYMBOLS = {op: text for text, op in COMPARISONS.items()} | {Op.AND: "and", Op.OR: "or"}
_SYMBOLS |= {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/", Op.FLOORDIV: "//", Op.MOD: "%"}
_BINDING = {Op.OR: 0, Op.AND: 1, Op.ADD: 4, Op.SUB: 4, Op.MUL: 5, Op.DIV: 5, Op.FLOORDIV: 5, Op.MOD: 5}


def number(value: float) -> Code:
    return (Instruction(Op.NUMBER, value),)


def count(component: int) -> Code:
    return (Instruction(Op.COMPONENT, component),)


def apply(op: Op, *operands: Code) -> Code:
    return (*(instruction for operand in operands for instruction in operand), Instruction(op))


def chain(op: Op, terms: Iterable[Code], empty: float = 0) -> Code:
    """The terms joined from left to right."""
    first, *others = list(terms) or [number(empty)]
    return (*first, *(instruction for term in others for instruction in (*term, Instruction(op))))


def total(components: Iterable[int]) -> Code:
    return chain(Op.ADD, map(count, sorted(components)))


def components_in(code: Code) -> set[int]:
    return {int(value) for op, value in code if op is Op.COMPONENT}


def substituted(code: Code, rule: Callable[[int], Code]) -> Code:
    return tuple(new for old in code for new in (rule(int(old.value)) if old.op is Op.COMPONENT else [old]))


def operands(code: Code) -> list[Code]:
    """Those of the last operation."""
    parts, end = list[Code](), len(code) - 1
    for _ in range(code[-1].op.operands):
        start, owed = end, 1
        while owed:
            start -= 1
            owed += code[start].op.operands - 1
        parts.append(code[start:end])
        end = start
    return parts[::-1]


def terms_of(code: Code, op: Op) -> list[Code]:
    """The terms of a chain of one operation."""
    terms, todo = [], [code]
    while todo:
        if (each := todo.pop())[-1].op is op:
            todo += operands(each)[::-1]
        else:
            terms.append(each)
    return terms


def folded(code: Code) -> Code:
    """With the parts that name no queue worked out, and the branches that are then dead left out."""
    stack: list[list[Instruction]] = []
    for instruction in code:
        parts = [stack.pop() for _ in range(instruction.op.operands)][::-1]
        known = [len(part) == 1 and part[0].op is Op.NUMBER for part in parts]
        if instruction.op is Op.IF and known[0]:
            stack.append(parts[1 if parts[0][0].value else 2])
            continue
        whole, *others = parts or [[]]
        whole += [*(each for part in others for each in part), instruction]
        if parts and all(known) and not math.isnan(value := intervals.constant(tuple(whole))):
            whole = [*number(value)]
        stack.append(whole)
    return tuple(stack[0])


class Linear(NamedTuple):
    weights: dict[int, float]  # by component; none is zero
    constant: float = 0.0

    def scaled(self, factor: float) -> "Linear":
        weights = {component: weight * factor for component, weight in self.weights.items() if factor}
        return Linear(weights, self.constant * factor)

    def plus(self, other: "Linear") -> "Linear":
        weights = self.weights | {c: self.weights.get(c, 0) + weight for c, weight in other.weights.items()}
        return Linear({c: weight for c, weight in weights.items() if weight}, self.constant + other.constant)

    @property
    def is_whole(self) -> bool:
        return all(value == int(value) and abs(value) < 2**20 for value in self.weights.values())

    def code(self) -> Code:
        terms = [count(c) if w == 1 else apply(Op.MUL, number(w), count(c)) for c, w in self.weights.items()]
        if self.constant:
            terms.append(number(self.constant))
        return chain(Op.ADD, terms)


def linear(code: Code) -> Linear | None:
    stack: list[Linear] = []
    for op, value in folded(code):
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        if not parts:
            stack.append(Linear({}, value) if op is Op.NUMBER else Linear({int(value): 1.0}))
        elif op in (Op.NEG, Op.ADD, Op.SUB):
            last = parts[-1].scaled(1 if op is Op.ADD else -1)
            stack.append(last if op is Op.NEG else parts[0].plus(last))
        elif op is Op.MUL and not (parts[0].weights and parts[1].weights):
            factor, other = parts[::-1] if parts[0].weights else parts
            stack.append(other.scaled(factor.constant))
        elif op is Op.DIV and not parts[1].weights and parts[1].constant:
            stack.append(parts[0].scaled(1 / parts[1].constant))
        else:
            return None
    return stack[0]


def is_whole(code: Code) -> bool:
    """Whether its form alone makes the value a whole number."""
    stack: list[bool] = []
    for op, value in code:
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        if op in (Op.NEG, Op.ABS, Op.ADD, Op.SUB, Op.MUL, Op.MOD, Op.MIN, Op.MAX, Op.IF):
            stack.append(all(parts[op is Op.IF :]))
        else:
            stack.append(op not in (Op.DIV, Op.POW, Op.SQRT, Op.EXP, Op.LOG) and value == int(value))
    return stack[0]


def quoted(name: str) -> str:
    if name.isidentifier() and name.lower() not in ("and", "or", "not"):
        return name
    mark = next((mark for mark in "`'\"" if mark not in name), "`")
    return mark + name + mark


def spelt(code: Code, names: Sequence[str]) -> str:
    """Text that parses back to the same values, from the way to write each component."""
    stack: list[tuple[str, int]] = []
    for op, value in code:
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        if op is Op.NUMBER:
            stack.append((repr(float(value)).removesuffix(".0"), 6 if value < 0 else 7))
        elif op is Op.COMPONENT:
            stack.append((names[int(value)], 7))
        elif op in (Op.MIN, Op.MAX, Op.ABS, Op.FLOOR, Op.CEIL, Op.SQRT, Op.EXP, Op.LOG, Op.IF):
            stack.append((f"{op.name.lower()}({', '.join(text for text, _ in parts)})", 7))
        elif op is Op.POW:
            stack.append((" ** ".join(text if own == 7 else f"({text})" for text, own in parts), 6))
        else:
            binding = {Op.NEG: 6, Op.NOT: 2}.get(op) or _BINDING.get(op, 3)
            least = [binding + (op in COMPARISONS.values()), binding + 1]
            texts = [
                text if own >= needed else f"({text})"
                for (text, own), needed in zip(parts, least, strict=False)
            ]
            prefix = {Op.NEG: "-", Op.NOT: "not "}.get(op)
            stack.append((prefix + texts[0] if prefix else f" {_SYMBOLS[op]} ".join(texts), binding))
    return stack[0][0]
