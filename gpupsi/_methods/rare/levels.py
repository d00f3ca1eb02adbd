"""Candidate levels for a weighted ensemble: expressions that grow on the way to the rare event."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpupsi._analysis import structure
from gpupsi._analysis.facts import Facts
from gpupsi._events.invariants import parts_of
from gpupsi._expressions import intervals
from gpupsi._expressions.algebra import apply, components_in, number, total
from gpupsi._expressions.code import Code, Op
from gpupsi._types import Array

_NEGATED = {Op.LT: Op.GE, Op.LE: Op.GT, Op.GT: Op.LE, Op.GE: Op.LT, Op.EQ: Op.NE, Op.NE: Op.EQ}


class _Term(NamedTuple):
    """Part of the target, with levels that rise towards its being other than zero, and towards zero."""

    code: Code
    towards: Code | None = None
    away: Code | None = None


def candidates(target: Code, facts: Facts, ranges: tuple[int, ...], typical: Array) -> list[tuple[Code, ...]]:
    """`typical` holds some exact samples, as an array [count, sample]."""
    network, own = facts.network, components_in(target)
    if not own:
        return [(number(0),)]
    progress = progress_towards(target, ranges, typical) or total(own)
    queues, kinds = len(network.queues), len(network.classes)
    feeding = structure.upstream(network, {c if c < queues else (c - queues) // kinds for c in own})
    # In a closed network all are upstream, and their sum says nothing that the target's own counts do not.
    laws = () if facts.is_elementary else facts.conserved.by_place
    feeding = {queue for queue in feeding if not any(part in laws for part in parts_of(network, queue))}
    if not feeding:
        return [(progress,)]
    # Customers upstream help to fill a queue, and hinder its emptying.
    empty, full = intervals.values(progress, np.array([[0, capacity] for capacity in ranges]))
    reach = np.nan_to_num(
        intervals.extent(progress, ranges)[1] - np.median(intervals.values(progress, typical))
    )
    supply = total(feeding)
    most = float(np.ceil(np.median(intervals.values(supply, typical)) + max(reach, 1)))
    if intervals.extent(supply, ranges)[1] > most:
        supply = apply(Op.MIN, supply, number(most))
    return [(apply(Op.ADD if full >= empty else Op.SUB, progress, supply),), (progress, supply), (progress,)]


def progress_towards(target: Code, capacities: tuple[int, ...], typical: Array) -> Code | None:
    def rising(op: Op, left: Code, right: Code) -> Code:
        """Grows until `left op right` holds."""
        if op in (Op.EQ, Op.NE):
            op = Op.GE if np.median(intervals.values(apply(Op.SUB, left, right), typical)) <= 0 else Op.LE
        if op in (Op.LT, Op.LE):
            left, right = right, left
        if not components_in(right):
            level, goal = left, intervals.constant(right)
        elif not components_in(left):
            level, goal = apply(Op.NEG, right), -intervals.constant(left)
        else:
            level, goal = apply(Op.SUB, left, right), 0.0
        goal += op in (Op.LT, Op.GT)
        return level if intervals.extent(level, capacities)[1] <= goal else apply(Op.MIN, level, number(goal))

    def joined(terms: Sequence[Code | None], both: bool) -> Code | None:
        known = [term for term in terms if term]
        if len(known) < 2:
            return known[0] if known else None
        if both:
            return apply(Op.ADD, *known)
        # Either will do, so what counts is which is nearer its own goal.
        first, second = (intervals.extent(term, capacities)[1] for term in known)
        gap = np.nan_to_num(first - second)
        return apply(Op.MAX, known[0], apply(Op.ADD, known[1], number(float(gap))) if gap else known[1])

    stack: list[_Term] = []
    for instruction in target:
        op = instruction.op
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        code = apply(op, *(part.code for part in parts)) if parts else (instruction,)
        towards, away = [part.towards for part in parts], [part.away for part in parts]
        if op in _NEGATED and components_in(code):
            sides = [part.code for part in parts]
            stack.append(_Term(code, rising(op, *sides), rising(_NEGATED[op], *sides)))
        elif op is Op.NOT:
            stack.append(_Term(code, away[0], towards[0]))
        elif op in (Op.AND, Op.MUL, Op.MIN, Op.OR, Op.ADD, Op.MAX):
            both = op in (Op.AND, Op.MUL, Op.MIN)
            stack.append(_Term(code, joined(towards, both), joined(away, not both)))
        else:
            stack.append(_Term(code))
    return stack[0].towards
