"""Expressions and conditions, as operations of a routine."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

from gpupsi import _limits
from gpupsi._events.formulas import chance
from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import All, AnyOf, AtLeast, Condition, Formula, reads_coin
from gpupsi._routines.routine import Value, Writer

Reader: TypeAlias = Callable[[int], Value]  # gives a component
_PLAIN = {Op.ADD: "add", Op.SUB: "sub", Op.MUL: "mul", Op.DIV: "divide", Op.MIN: "lesser", Op.MAX: "greater"}
_PLAIN |= {Op.LT: "lt", Op.LE: "le", Op.EQ: "eq", Op.NE: "ne"}
_FUNCTIONS = {Op.FLOOR: "floor_of", Op.SQRT: "root", Op.EXP: "exp_of", Op.LOG: "log_of", Op.POW: "power_of"}
_DIVISIONS = (Op.DIV, Op.FLOORDIV, Op.MOD)
PARTIAL = (*_DIVISIONS, Op.SQRT, Op.EXP, Op.POW, Op.LOG)


def value_of(writer: Writer, code: Code, read: Reader, undefined: float = 0.0) -> Value:
    """As in _expressions/intervals.py, a branch that is not taken may be undefined."""
    stack: list[tuple[Value, Value]] = []  # each with where it is undefined
    sound = writer.truth(False)
    for op, number in algebra.folded(code):
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        if not parts:
            stack.append((writer.real(number) if op is Op.NUMBER else read(int(number)), sound))
            continue
        values, (bad, *others) = zip(*parts, strict=True)
        found = _applied(writer, op, *values)
        if op in (Op.IF, Op.AND):
            bad |= values[0] & others[0]
        if op in (Op.IF, Op.OR):
            bad |= ~values[0] & others[-1]
        elif op is not Op.AND and others:
            bad |= others[0]
        if op is Op.LOG:
            bad |= values[0] <= 0
        elif op in PARTIAL and not (op in _DIVISIONS and values[1].known):
            bad |= ~(writer.most(found, -found) < _limits.MAGNITUDE)
        if op is Op.POW:
            base, power = values
            bad |= ((base < 0) & (writer.apply("floor_of", writer.real(power)) < power)) | (
                ~base & (power < 0)
            )
        stack.append((found, bad))
    found, bad = stack[0]
    if bad.known == 0:
        return found
    return writer.choose(bad, writer.apply("undefined") if math.isnan(undefined) else undefined, found)


def _applied(writer: Writer, op: Op, *operands: Value) -> Value:
    a, b = operands[0], operands[-1]
    if op in _PLAIN:
        return writer.arithmetic(_PLAIN[op], a, b)
    if op in _FUNCTIONS:
        return writer.apply(_FUNCTIONS[op], *map(writer.real, operands))
    ways: dict[Op, Callable[[], Value]] = {
        Op.NEG: lambda: -a,
        Op.ABS: lambda: writer.most(a, -a),
        Op.CEIL: lambda: -writer.apply("floor_of", -a),
        Op.NOT: lambda: ~a,
        Op.GT: lambda: a > b,
        Op.GE: lambda: a >= b,
        Op.AND: lambda: a & b,
        Op.OR: lambda: a | b,
        Op.IF: lambda: writer.choose(*operands),
        Op.FLOORDIV: lambda: writer.apply("floor_of", a / b),
        Op.MOD: lambda: a - b * writer.apply("floor_of", a / b),
    }
    return ways[op]()


def holds(writer: Writer, condition: Condition, read: Reader) -> Value:
    """Given that the coin lets the event fire."""
    if isinstance(condition, All | AnyOf):
        join = functools.partial(writer.logic, "both" if isinstance(condition, All) else "either")
        terms = (holds(writer, term, read) for term in condition.terms)
        return functools.reduce(join, terms, writer.truth(isinstance(condition, All)))
    if reads_coin(condition):
        return writer.truth(True)
    if isinstance(condition, AtLeast):
        count = read(condition.component)
        return count >= condition.threshold if condition.holds else count < condition.threshold
    if isinstance(condition, Formula):
        found = writer.mask(value_of(writer, condition.code, read))
        return found if condition.holds else ~found
    return writer.mask(value_of(writer, chance(condition), read))
