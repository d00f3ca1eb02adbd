"""Conditions on a state: tests, joined by "and" and "or". Negation is kept at the leaves.

Two kinds of test also read the event's *coin*, a uniform of its own, and so thin the event.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from gpupsi._expressions import algebra
from gpupsi._expressions.code import COMPARISONS, Code, Instruction, Op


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
class SumAtLeast:
    summed: tuple[int, ...]
    threshold: int
    holds: bool = True


@dataclass(frozen=True, slots=True)
class Formula:
    """The expression is defined and other than zero. With `thins`, it is above the coin. One that `scales`
    too may be above 1: it is a factor on the rate, which only the jump loop and the solver take."""

    code: Code
    thins: bool = False
    holds: bool = True
    scales: bool = False


@dataclass(frozen=True, slots=True)
class Picks:
    """The coin picks one of `size` places, which follow the first `offset`, and finds a customer there.

    With a `total` of the component and its `rivals`, it picks among that many if they are more.
    """

    component: int
    size: int
    offset: int = 0
    total: int | None = None
    rivals: tuple[int, ...] = ()
    holds: bool = True


@dataclass(frozen=True, slots=True)
class All:
    terms: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class AnyOf:
    terms: tuple["Condition", ...]


Test: TypeAlias = AtLeast | InPhase | Lowest | SumAtLeast | Formula | Picks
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
    if threshold <= 0:
        return TRUE
    return FALSE if threshold > top else AtLeast(component, threshold)


def sum_at_least(summed: Iterable[int], threshold: int, tops: Sequence[int]) -> Condition:
    summed = tuple(sorted(component for component in summed if tops[component]))
    if len(summed) == 1:
        return at_least(summed[0], threshold, tops[summed[0]])
    most = sum(tops[component] for component in summed)
    if threshold <= 0:
        return TRUE
    return FALSE if threshold > most else SumAtLeast(summed, threshold)


def without(condition: Condition, *others: Condition) -> Condition:
    """Where it holds and the others do not. What they share with it is not tested twice."""
    shared = set(conjuncts(condition))
    rests = (all_of(*(term for term in conjuncts(other) if term not in shared)) for other in others)
    return all_of(condition, *map(negate, rests))


def conjuncts(condition: Condition) -> tuple[Condition, ...]:
    return condition.terms if isinstance(condition, All) else (condition,)


def reads_coin(test: Condition) -> bool:
    return isinstance(test, Picks) or (isinstance(test, Formula) and test.thins)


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
        elif isinstance(test, SumAtLeast):
            yield from test.summed
        elif isinstance(test, Formula):
            yield from sorted(algebra.components_in(test.code))
        elif isinstance(test, Picks) and test.total is not None:
            yield from (test.component, test.total, *test.rivals)
        else:
            yield test.component


def rewrite(condition: Condition, rule: Callable[[Test], Condition]) -> Condition:
    if isinstance(condition, All | AnyOf):
        join = all_of if isinstance(condition, All) else any_of
        return join(*(rewrite(term, rule) for term in condition.terms))
    return rule(condition)


def clipped(condition: Condition, tops: Sequence[int]) -> Condition:
    """With the tests that no count up to its top can pass decided."""

    def rule(test: Test) -> Condition:
        if isinstance(test, AtLeast):
            found = at_least(test.component, test.threshold, tops[test.component])
        elif isinstance(test, SumAtLeast):
            found = sum_at_least(test.summed, test.threshold, tops)
        else:
            return test
        return found if test.holds else negate(found)

    return rewrite(condition, rule)


_MIRRORED = {Op.LT: Op.GT, Op.LE: Op.GE, Op.GT: Op.LT, Op.GE: Op.LE}


def from_code(code: Code, tops: Sequence[int]) -> Condition:
    """The condition that a folded expression stands for. Comparisons of a count, or of a sum of counts,
    with a number become tests of their own, whose envelopes are tight and cheap."""
    op = code[-1].op
    if op in (Op.AND, Op.OR):
        return (all_of if op is Op.AND else any_of)(
            *(from_code(term, tops) for term in algebra.terms_of(code, op))
        )
    if op is Op.NOT:
        return negate(from_code(code[:-1], tops))
    is_comparison = op in COMPARISONS.values()
    form = algebra.linear((*code[:-1], Instruction(Op.SUB)) if is_comparison else code)
    weights = set(form.weights.values()) if form else set()
    if form is None or len(weights) > 1 or not form.is_whole or any(each.op is Op.DIV for each in code):
        return Formula(code)
    op, weight = op if is_comparison else Op.NE, weights.pop() if weights else 1
    op, number = _MIRRORED.get(op, op) if weight < 0 else op, -form.constant / weight
    reaches, passes = (
        sum_at_least(form.weights, k, tops) for k in (math.ceil(number), math.floor(number) + 1)
    )
    if op in (Op.EQ, Op.NE):
        test = FALSE if reaches == passes else all_of(reaches, negate(passes))
    else:
        test = reaches if op in (Op.GE, Op.LT) else passes
    return negate(test) if op in (Op.NE, Op.LT, Op.LE) else test
