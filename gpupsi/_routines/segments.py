"""The segments that the rates of events take up end to end, so that one point chooses an event.

Rates are often small multiples of one scale, such as a fixed rate times a count. Such events lie together in
a *group*. Only the group's ends are then doubles; the choice within it is made in narrow whole numbers.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code, Op
from gpupsi._routines.expressions import PARTIAL
from gpupsi._routines.routine import Operand, Value, Writer

ROOM = 2**10 - 1  # a count is expected to stay within this; see _codegen/counts.py
_MOST_WEIGHT = 2**15 - 2  # of a group


class Segments:
    def __init__(self, writer: Writer, widths: Sequence[Value]) -> None:
        self.writer, self.widths = writer, widths
        self.ends = list(itertools.accumulate(widths, initial=writer.real(0)))

    def holds(self, number: int, point: Value) -> Value:
        if self.widths[number].known == 0:
            return self.writer.truth(False)
        return (point < self.ends[number + 1]) & ~(point < self.ends[number])


class Factors(NamedTuple):
    """A rate, as the product of these."""

    fixed: float
    whole: Code  # from 0 to `top`
    top: float
    rest: Code


def _terms(code: Code) -> list[Code]:
    """Whose product it is."""
    op, parts = code[-1].op, algebra.operands(code)
    if op is Op.IF and parts[2] == algebra.number(0):  # the branch may be undefined where it is not taken
        return [algebra.apply(Op.NE, parts[0], parts[2]), *_terms(parts[1])]
    if op is Op.DIV:
        return [*_terms(parts[0]), algebra.folded(algebra.apply(Op.DIV, algebra.number(1), parts[1]))]
    return [term for part in parts for term in _terms(part)] if op is Op.MUL else [code]


def factors(fixed: float, chance: Code, tops: Iterable[int]) -> Factors:
    true_tops = tuple(tops)
    usual_tops = tuple(min(top, ROOM) for top in true_tops)
    code, wholes, rests, top = algebra.folded(chance), list[Code](), list[Code](), 1.0
    is_floored = code[-1].op is Op.MAX and algebra.operands(code)[1] == algebra.number(0)
    for term in _terms(algebra.operands(code)[0] if is_floored else code):
        if term[-1].op is Op.NUMBER and term[-1].value >= 0:
            fixed *= term[-1].value
        elif (
            not any(op in PARTIAL for op, _ in term)
            and algebra.is_whole(term)
            and intervals.extent(term, true_tops)[0] >= 0
            and (higher := top * intervals.extent(term, usual_tops)[1]) <= _MOST_WEIGHT / 4
        ):
            wholes, top = [*wholes, term], higher
        else:
            rests.append(term)
    rest = algebra.chain(Op.MUL, rests, 1)
    if is_floored and rests:
        rest = algebra.apply(Op.MAX, rest, algebra.number(0))
    return Factors(fixed, algebra.chain(Op.MUL, wholes, 1), top, rest)


@dataclass
class _Group:
    """Each member's fixed factor is that of the first, times a fraction."""

    first: Factors
    members: dict[int, Fraction] = field(default_factory=dict)
    denominator: int = 1
    top: float = 0

    def admits(self, number: int, new: Factors) -> bool:
        if new.rest != self.first.rest or not 1e-5 < (ratio := new.fixed / self.first.fixed) < 1e5:
            return False
        share = Fraction(ratio).limit_denominator(_MOST_WEIGHT)
        denominator, top = math.lcm(self.denominator, share.denominator), self.top + share * new.top
        if abs(share - ratio) > 4e-16 * ratio or (self.members and denominator * top > _MOST_WEIGHT):
            return False
        self.members[number], self.denominator, self.top = share, denominator, top
        return True


class GroupedSegments(Segments):
    def __init__(
        self, writer: Writer, rates: Sequence[tuple[Operand, Factors]], value: Callable[[Code], Value]
    ) -> None:
        """Each rate comes with where its event is enabled."""
        groups = list[_Group]()
        for number, (_, own) in enumerate(rates):
            if own.fixed and not any(group.admits(number, own) for group in groups):
                groups.append(_Group(own))
                groups[-1].admits(number, own)
        self._places: dict[int, tuple[int, int]] = {}
        self._inner, self._scales = list[Segments](), list[Value]()
        for group in groups:
            self._places |= {number: (len(self._inner), k) for k, number in enumerate(group.members)}
            weights = [
                writer.mask(rates[k][0]) * (value(rates[k][1].whole) * int(share * group.denominator))
                for k, share in group.members.items()
            ]
            if len(weights) == 1 and group.first.whole == algebra.number(1):
                weights = [writer.mask(rates[min(group.members)][0])]  # which needs no product
            self._inner.append(Segments(writer, weights))
            self._scales.append(value(group.first.rest) * (group.first.fixed / group.denominator))
        totals = (functools.reduce(operator.add, inner.widths) for inner in self._inner)
        super().__init__(writer, list(map(operator.mul, totals, self._scales)))

    def holds(self, number: int, point: Value) -> Value:
        if number not in self._places:
            return self.writer.truth(False)
        group, place = self._places[number]
        is_within, inner, writer = super().holds(group, point), self._inner[group], self.writer
        if len(inner.widths) == 1:
            return is_within
        whole = writer.place((point - self.ends[group]) / self._scales[group], inner.ends[-1])
        return inner.holds(place, writer.choose(is_within, writer.least(whole, inner.ends[-1] - 1), -1))
