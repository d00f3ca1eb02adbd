"""Conditions on a state: tests of single components, joined by "and" and "or".

Negation is kept at the leaves. Components are the queues' counts, then the servers' phases.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from gpupsi._errors import ModelError
from gpupsi._model import intervals
from gpupsi._model.expression import COMPARISONS, Code, Instruction, Op


@dataclass(frozen=True, slots=True)
class AtLeast:
    component: int
    threshold: int
    holds: bool = True


@dataclass(frozen=True, slots=True)
class InPhase:
    """A test of a component that is bounded by a set."""

    component: int
    phase: int
    holds: bool = True


class Rank(NamedTuple):
    """A queue's index for routing: non-decreasing in its count, and infinite without room."""

    component: int
    left: int  # customers that the event takes out of the queue first
    full: int  # the count from which there is no room
    table: tuple[int, ...] | None  # None: the count itself


@dataclass(frozen=True, slots=True)
class Lowest:
    """The queue at `position` has room and the lowest rank; ties go to the first."""

    ranks: tuple[Rank, ...]
    position: int
    holds: bool = True


@dataclass(frozen=True, slots=True)
class All:
    terms: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class AnyOf:
    terms: tuple["Condition", ...]


Test: TypeAlias = AtLeast | InPhase | Lowest
Condition: TypeAlias = Test | All | AnyOf

TRUE, FALSE = All(()), AnyOf(())


def all_of(*terms: Condition) -> Condition:
    return _join(All, terms, FALSE)


def any_of(*terms: Condition) -> Condition:
    return _join(AnyOf, terms, TRUE)


def _join(kind: type[All] | type[AnyOf], terms: Iterable[Condition], absorbing: Condition) -> Condition:
    flat: dict[Condition, None] = {}
    for term in terms:
        if term == absorbing:
            return absorbing
        flat |= dict.fromkeys(term.terms if isinstance(term, kind) else [term])
    return next(iter(flat)) if len(flat) == 1 else kind(tuple(flat))


def negate(condition: Condition) -> Condition:
    if isinstance(condition, All):
        return AnyOf(tuple(map(negate, condition.terms)))
    if isinstance(condition, AnyOf):
        return All(tuple(map(negate, condition.terms)))
    return replace(condition, holds=not condition.holds)


def at_least(component: int, threshold: int, top: int) -> Condition:
    return TRUE if threshold <= 0 else FALSE if threshold > top else AtLeast(component, threshold)


def between(component: int, low: int, high: int, top: int) -> Condition:
    if low > high:
        return FALSE
    return all_of(at_least(component, low, top), negate(at_least(component, high + 1, top)))


def tests(condition: Condition) -> Iterator[Test]:
    if isinstance(condition, All | AnyOf):
        for term in condition.terms:
            yield from tests(term)
    else:
        yield condition


def components(condition: Condition) -> Iterator[int]:
    for test in tests(condition):
        if isinstance(test, Lowest):
            yield from (rank.component for rank in test.ranks)
        else:
            yield test.component


def rewrite(condition: Condition, rule: Callable[[Test], Condition]) -> Condition:
    if isinstance(condition, All | AnyOf):
        join = all_of if isinstance(condition, All) else any_of
        return join(*(rewrite(term, rule) for term in condition.terms))
    return rule(condition)


_MIRRORED = {Op.LT: Op.GT, Op.LE: Op.GE, Op.GT: Op.LT, Op.GE: Op.LE}


def from_code(code: Code, capacities: Sequence[int], place: str) -> Condition:
    """The condition that a parsed `when` stands for."""
    refusal = ModelError(
        f"{place}: a condition compares one queue with a number, as in 'a < 5' or '3 <= a <= 6', "
        "and joins such tests with and, or, not. Rewrite it in that form."
    )

    def truth(item: Instruction | Condition) -> Condition:
        if not isinstance(item, Instruction):
            return item
        if item.op is Op.QUEUE:
            raise refusal
        return TRUE if item.value else FALSE

    stack: list[Instruction | Condition] = []
    for instruction in code:
        op = instruction.op
        operands = [stack.pop() for _ in range(op.operands)][::-1]
        leaves = [item for item in operands if isinstance(item, Instruction)]
        queues = sum(leaf.op is Op.QUEUE for leaf in leaves)
        if not operands:
            stack.append(instruction)
        elif len(leaves) == len(operands) and not queues:
            value = intervals.constant((*leaves, instruction))
            if math.isnan(value):
                raise ModelError(f"{place}: the condition divides by zero or overflows. Check its numbers.")
            stack.append(Instruction(Op.NUMBER, value))
        elif op is Op.NOT:
            stack.append(negate(truth(operands[0])))
        elif op in (Op.AND, Op.OR):
            stack.append((all_of if op is Op.AND else any_of)(*map(truth, operands)))
        elif op in COMPARISONS.values() and len(leaves) == 2 and queues == 1:
            if leaves[0].op is Op.NUMBER:
                op, leaves = _MIRRORED.get(op, op), leaves[::-1]
            queue = int(leaves[0].value)
            stack.append(_compare(queue, op, leaves[1].value, capacities[queue]))
        else:
            raise refusal
    return truth(stack[0])


def _compare(queue: int, op: Op, number: float, capacity: int) -> Condition:
    if op in (Op.EQ, Op.NE):
        test = between(queue, math.ceil(number), math.floor(number), capacity)
    else:
        test = at_least(
            queue, math.ceil(number) if op in (Op.GE, Op.LT) else math.floor(number) + 1, capacity
        )
    return negate(test) if op in (Op.NE, Op.LT, Op.LE) else test
