"""Interval arithmetic on expressions: the meaning that kernels/common/intervals.h must match.

Rounding to nearest is monotone, so the bounds enclose the value computed at each point of the box.
NaN stands for "may divide by zero or overflow" and spreads to whatever depends on it.
"""

import contextlib
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._expressions import elementary
from gpupsi._expressions.code import Code, Op
from gpupsi._types import Array

_Bounds: TypeAlias = tuple[Any, Any]
_TAME = _limits.MAGNITUDE / 1e10  # no sum of such values reaches the limit
_PLAIN: dict[Op, Any] = {
    Op.ADD: np.add,
    Op.SUB: np.subtract,
    Op.MUL: np.multiply,
    Op.DIV: np.divide,
    Op.NEG: np.negative,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
    Op.FLOOR: np.floor,
    Op.CEIL: np.ceil,
    Op.LT: np.less,
    Op.LE: np.less_equal,
    Op.GT: np.greater,
    Op.GE: np.greater_equal,
    Op.EQ: np.equal,
    Op.NE: np.not_equal,
    Op.NOT: np.logical_not,
    Op.AND: np.logical_and,
    Op.OR: np.logical_or,
    Op.IF: np.where,
}


def bounds(code: Code, low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds of an expression over boxes, given with one row for each component."""
    stack: list[_Bounds] = []
    with np.errstate(all="ignore"):
        for op, value in code:
            if op is Op.NUMBER:
                stack.append((np.float64(value), np.float64(value)))
            elif op is Op.COMPONENT:
                stack.append((low[int(value)].astype(float), high[int(value)].astype(float)))
            elif op is Op.IF:
                otherwise, then = stack.pop(), stack.pop()
                stack.append(_chosen(stack.pop(), then, otherwise))
            else:
                right = stack.pop()
                left = stack.pop() if op.operands == 2 else right
                stack.append(_checked(op, left, right))
    zeros = np.zeros(low.shape[1:])
    return stack[0][0] + zeros, stack[0][1] + zeros


def values(code: Code, counts: Array) -> Array:
    if counts.dtype.kind in "iu":
        with contextlib.suppress(FloatingPointError, KeyError), np.errstate(all="raise"):
            return _plain_values(code, counts)
    return bounds(code, counts, counts)[0]


def _plain_values(code: Code, counts: Array) -> Array:
    """Ten times as quick, but it gives up wherever a value might be undefined."""
    stack: list[Any] = []
    for op, value in code:
        if op is Op.NUMBER:
            stack.append(value)
        elif op is Op.COMPONENT:
            stack.append(counts[int(value)].astype(float))
        else:
            stack[-op.operands :] = [np.asarray(_PLAIN[op](*stack[-op.operands :]), float)]
        if op is Op.NUMBER and not abs(value) < _TAME:
            raise FloatingPointError
        if op in (Op.MUL, Op.DIV) and np.abs(stack[-1]).max(initial=0) > _TAME:
            raise FloatingPointError
    return np.asarray(stack[0] + np.zeros(counts.shape[1:]))


def constant(code: Code) -> float:
    return float(values(code, np.zeros(0)))


def extent(code: Code, capacities: tuple[int, ...]) -> tuple[float, float]:
    """Bounds over the whole state space; NaN where none can be given."""
    low, high = bounds(code, np.zeros(len(capacities)), np.array(capacities))
    return float(low), float(high)


def undefined(name: str) -> ModelError:
    return ModelError(
        f"measure {name!r} divides by zero or exceeds {_limits.MAGNITUDE:g} in a state that occurs, or "
        "takes a logarithm or a root that does not exist. "
        "Guard the divisor, as in a / max(b, 1), or scale the measure down."
    )


def _checked(op: Op, left: _Bounds, right: _Bounds) -> _Bounds:
    low, high = _apply(op, *left, *right)
    right_matters: Any = True
    if op is Op.AND:
        right_matters = _truth(*left)[1]
    elif op is Op.OR:
        right_matters = ~_truth(*left)[0]
    bad = np.isnan(left[0]) | (np.isnan(right[0]) & right_matters)
    bad |= ~((low > -_limits.MAGNITUDE) & (high < np.float64(_limits.MAGNITUDE)))
    if op in (Op.DIV, Op.FLOORDIV, Op.MOD):
        bad |= ~_truth(*right)[0]
    return np.where(bad, np.nan, low), np.where(bad, np.nan, high)


def _chosen(test: _Bounds, then: _Bounds, otherwise: _Bounds) -> _Bounds:
    """A branch that cannot be taken may be undefined."""
    surely, maybe = _truth(*test)
    hull = np.minimum(then[0], otherwise[0]), np.maximum(then[1], otherwise[1])
    low, high = (np.where(surely, then[k], np.where(maybe, hull[k], otherwise[k])) for k in (0, 1))
    return np.where(np.isnan(test[0]), np.nan, low), np.where(np.isnan(test[0]), np.nan, high)


def _truth(low: Any, high: Any) -> _Bounds:
    """Whether the value surely is, and may be, other than zero."""
    return (low > 0) | (high < 0), (low != 0) | (high != 0)


def _hull(*corners: Any) -> _Bounds:
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def _powers(a: Any, b: Any, c: Any, d: Any) -> _Bounds:
    """A power is monotone in each operand, on either side of zero."""
    low, high = _hull(*(elementary.power(x, y) for x in (a, b) for y in (c, d)))
    has_zero = (a <= 0) & (b >= 0)
    is_defined = ((a >= 0) | ((c == d) & elementary.is_multiplied(c))) & ~(has_zero & (c < 0))
    return np.where(is_defined, np.where(has_zero & (d > 0), np.minimum(low, 0), low), np.nan), high


def _apply(op: Op, a: Any, b: Any, c: Any, d: Any) -> _Bounds:
    """[a, b] op [c, d]."""
    match op:
        case Op.NEG:
            return -b, -a
        case Op.ABS:
            return np.maximum(np.maximum(a, -b), 0), np.maximum(-a, b)
        case Op.FLOOR:
            return np.floor(a), np.floor(b)
        case Op.CEIL:
            return np.ceil(a), np.ceil(b)
        case Op.SQRT:
            return np.sqrt(a), np.sqrt(b)
        case Op.EXP:
            return elementary.exp(a), elementary.exp(b)
        case Op.LOG:
            return np.where(a > 0, elementary.log(a), np.nan), elementary.log(b)
        case Op.POW:
            return _powers(a, b, c, d)
        case Op.ADD:
            return a + c, b + d
        case Op.SUB:
            return a - d, b - c
        case Op.MUL:
            return _hull(a * c, a * d, b * c, b * d)
        case Op.DIV:
            return _hull(a / c, a / d, b / c, b / d)
        case Op.FLOORDIV:
            low, high = _apply(Op.DIV, a, b, c, d)
            return np.floor(low), np.floor(high)
        case Op.MOD:
            first, last = _apply(Op.FLOORDIV, a, b, c, d)
            least, most = np.minimum(c, 0), np.maximum(d, 0)
            one_period = (first == last) & (c == d)
            return (
                np.where(one_period, np.clip(a - c * first, least, most), least),
                np.where(one_period, np.clip(b - c * first, least, most), most),
            )
        case Op.MIN:
            return np.minimum(a, c), np.minimum(b, d)
        case Op.MAX:
            return np.maximum(a, c), np.maximum(b, d)
    surely, maybe = _decide(op, a, b, c, d)
    return surely * 1.0, maybe * 1.0


def _decide(op: Op, a: Any, b: Any, c: Any, d: Any) -> _Bounds:
    match op:
        case Op.LT:
            return b < c, a < d
        case Op.LE:
            return b <= c, a <= d
        case Op.GT:
            return a > d, b > c
        case Op.GE:
            return a >= d, b >= c
        case Op.EQ:
            return (b <= c) & (a >= d), (a <= d) & (b >= c)
        case Op.NE:
            return (b < c) | (a > d), (a < d) | (b > c)
    (left_surely, left_maybe), (right_surely, right_maybe) = _truth(a, b), _truth(c, d)
    if op is Op.NOT:
        return ~left_maybe, ~left_surely
    if op is Op.AND:
        return left_surely & right_surely, left_maybe & right_maybe
    return left_surely | right_surely, left_maybe | right_maybe
