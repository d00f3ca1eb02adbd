"""A box of states in the rows of a routine: bounds on rates over it, and its envelope (Bušić et al. 2010)."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from gpupsi import _limits
from gpupsi._events.formulas import chance
from gpupsi._events.system import Case, Event, System, Update
from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import All, AnyOf, AtLeast, Condition, reads_coin
from gpupsi._routines.expressions import value_of
from gpupsi._routines.routine import Value, Writer


class Bounds(NamedTuple):
    """Of a number. Of a condition, whether it must and whether it may hold."""

    low: Value
    high: Value


BoundsReader: TypeAlias = Callable[[int], Bounds]
_RISING = {Op.ADD: "add", Op.MIN: "lesser", Op.MAX: "greater"}
_ORDERS = {Op.LT: operator.lt, Op.LE: operator.le}
_MIRRORED = {Op.GT: Op.LT, Op.GE: Op.LE}


def bounds_of(writer: Writer, code: Code, read: BoundsReader) -> Bounds:
    """Interval arithmetic. Where an operation has no simple rule, its bounds are wide until its operands are
    single numbers."""
    stack: list[Bounds] = []
    for op, number in algebra.folded(code):
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        if parts:
            stack.append(_applied(writer, op, *parts))
        else:
            stack.append(read(int(number)) if op is Op.COMPONENT else Bounds(*[writer.real(number)] * 2))
    return stack[0]


def _truth(x: Bounds) -> Bounds:
    return x if x.low.is_mask and x.high.is_mask else Bounds((x.low > 0) | (x.high < 0), x.low | x.high)


def _hull(writer: Writer, *corners: Value) -> Bounds:
    return Bounds(functools.reduce(writer.least, corners), functools.reduce(writer.most, corners))


def _applied(writer: Writer, op: Op, *parts: Bounds) -> Bounds:
    x, y = parts[0], parts[-1]
    if op in _MIRRORED:
        return _applied(writer, _MIRRORED[op], y, x)
    if op in _RISING:
        return Bounds(*(writer.arithmetic(_RISING[op], a, b) for a, b in zip(x, y, strict=True)))
    if op in _ORDERS:
        return Bounds(_ORDERS[op](x.high, y.low), _ORDERS[op](x.low, y.high))
    if op in (Op.AND, Op.OR):
        return Bounds(*map(operator.and_ if op is Op.AND else operator.or_, _truth(x), _truth(y)))
    if op is Op.SUB:
        return Bounds(x.low - y.high, x.high - y.low)
    if op is Op.NEG:
        return Bounds(-x.high, -x.low)
    if op is Op.NOT:
        return Bounds(~_truth(x).high, ~_truth(x).low)
    if op is Op.EQ:
        return Bounds((x.high <= y.low) & (x.low >= y.high), (x.low <= y.high) & (x.high >= y.low))
    if op is Op.NE:
        return _applied(writer, Op.NOT, _applied(writer, Op.EQ, x, y))
    if op is Op.MUL:
        return _hull(writer, *(a * b for a in x for b in y))
    if op is Op.IF:
        ends = (writer.choose(test, a, b) for test in _truth(x) for a, b in zip(parts[1], y, strict=True))
        return _hull(writer, *ends)
    is_known = x.low.equals(x.high) & y.low.equals(y.high)
    alone = value_of(
        writer, algebra.apply(op, *map(algebra.count, range(len(parts)))), lambda k: parts[k].low
    )
    found = Bounds(
        writer.choose(is_known, alone, -_limits.MAGNITUDE), writer.choose(is_known, alone, _limits.MAGNITUDE)
    )
    if op is Op.DIV:
        quotients, is_defined = _hull(writer, *(a / b for a in x for b in y)), _truth(y).low
        return Bounds(*(writer.choose(is_defined, a, b) for a, b in zip(quotients, found, strict=True)))
    return found


class Box:
    def __init__(self, writer: Writer, system: System, lower: range, upper: range) -> None:
        self.writer, self.system, self.lower, self.upper = writer, system, lower, upper
        for rows in lower, upper:
            writer.as_counts(rows, (component.top for component in system.components))

    def read(self, component: int) -> Bounds:
        return Bounds(self.writer[self.lower[component]], self.writer[self.upper[component]])

    def write(self, component: int, bounds: tuple[Value | float, Value | float]) -> None:
        self.writer[self.lower[component]], self.writer[self.upper[component]] = bounds

    def is_closed(self) -> Value:
        return functools.reduce(
            operator.and_, (low.equals(high) for low, high in map(self.read, range(len(self.lower))))
        )

    def _holds(self, condition: Condition, read: BoundsReader) -> Bounds:
        writer = self.writer
        if isinstance(condition, All | AnyOf):
            op, found = (
                Op.AND if isinstance(condition, All) else Op.OR,
                writer.truth(isinstance(condition, All)),
            )
            terms = (self._holds(term, read) for term in condition.terms)
            return functools.reduce(functools.partial(_applied, writer, op), terms, Bounds(found, found))
        if reads_coin(condition):
            return Bounds(writer.truth(True), writer.truth(True))
        if isinstance(condition, AtLeast):
            low, high = (each >= condition.threshold for each in read(condition.component))
            return Bounds(low, high) if condition.holds else Bounds(~high, ~low)
        return _truth(bounds_of(writer, chance(condition), read))

    def _rates(self, number: int, read: BoundsReader) -> Bounds:
        rate, coin = self.writer.argument(f"rate{number}"), self.system.events[number].coin()
        return (
            Bounds(*(rate * end for end in bounds_of(self.writer, chance(coin), read)))
            if coin
            else Bounds(rate, rate)
        )

    def highest_rate(self, number: int) -> Value:
        return (
            self._holds(self.system.events[number].guard(), self.read).high
            * self._rates(number, self.read).high
        )

    def fire(self, chosen: list[tuple[int, Event, Value, Value]]) -> None:
        """Each event comes with where it is chosen, and a point below its highest rate. It fires in the
        states whose rate is above that."""
        new = {c: self.read(c) for c in range(len(self.lower))}
        for number, event, where, point in chosen:
            for update in event.updates:
                image, old = self._image(number, update, point), new[update.component]
                new[update.component] = Bounds(
                    *(self.writer.choose(where, a, b) for a, b in zip(image, old, strict=True))
                )
        for component, bounds in new.items():
            self.write(component, bounds)
        self._tighten()

    def _image(self, number: int, update: Update, point: Value) -> Bounds:
        """Each end of the component is looked at by itself, which keeps a monotone event's envelope tight."""
        writer, (component, cases), (low, high) = self.writer, update, self.read(update.component)
        top = self.system.components[component].top

        def applying(own: Bounds) -> tuple[BoundsReader, list[Bounds]]:
            def read(other: int) -> Bounds:
                return own if other == component else self.read(other)

            fires = Bounds(*(point < rate for rate in self._rates(number, read)))
            tests = [self._holds(case.condition, read) for case in cases]
            has_coin = self.system.events[number].coin()
            return read, [_applied(writer, Op.AND, each, fires) if has_coin else each for each in tests]

        def moved(case: Case, own: Bounds, read: BoundsReader) -> Bounds:
            value = bounds_of(
                writer, case.value if isinstance(case.value, tuple) else algebra.number(case.value), read
            )
            return value if case.assigns else _applied(writer, Op.ADD, own, value)

        def over(own: Bounds) -> Bounds:
            read, tests = applying(own)
            may_stay = ~functools.reduce(operator.or_, (each.low for each in tests))
            least, most = writer.choose(may_stay, own.low, top), writer.choose(may_stay, own.high, 0)
            for case, test in zip(cases, tests, strict=True):
                image = moved(case, own, read)
                least = writer.choose(test.high, writer.least(least, image.low), least)
                most = writer.choose(test.high, writer.most(most, image.high), most)
            return Bounds(least, most)

        if len(cases) == 1 and cases[0].value in (1, -1) and not cases[0].assigns:
            (_, (lowest,)), (_, (highest,)) = (applying(Bounds(end, end)) for end in (low, high))
            if cases[0].value == -1:
                return Bounds(writer.most(low - lowest.high, 0), writer.most(high - highest.low, 0))
            return Bounds(writer.least(low + lowest.low, top), writer.least(high + highest.high, top))
        inner = Bounds(writer.least(low + 1, high), writer.most(high - 1, low))
        least = writer.least(over(Bounds(low, low)).low, over(Bounds(inner.low, high)).low)
        most = writer.most(over(Bounds(high, high)).high, over(Bounds(low, inner.high)).high)
        return Bounds(writer.most(least, 0), writer.least(most, top))

    def _tighten(self) -> None:
        """As in _backends/watch.py."""
        writer = self.writer
        for terms, total in self.system.laws:
            ends = [[self.read(c)[side ^ (weight < 0)] * weight for c, weight in terms] for side in (0, 1)]
            above = writer.most(-functools.reduce(operator.add, ends[0]) + total, 0)
            below = writer.most(functools.reduce(operator.add, ends[1]) - total, 0)
            for component, weight in terms:
                up, down = (above, below) if weight > 0 else (below, above)
                if abs(weight) > 1:
                    up, down = (writer.apply("floor_of", each / abs(weight)) for each in (up, down))
                low, high = self.read(component)
                self.write(
                    component,
                    (writer.least(writer.most(low, high - down), low + up), writer.least(high, low + up)),
                )
