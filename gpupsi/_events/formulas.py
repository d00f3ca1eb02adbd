"""Conditions as expressions."""

import numpy as np

from gpupsi._expressions import algebra
from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import (
    All,
    AnyOf,
    AtLeast,
    Condition,
    InPhase,
    Lowest,
    Picks,
    Rank,
    SumAtLeast,
    reads_coin,
)


def chance(condition: Condition) -> Code:
    """The probability that it holds in a state: 0 or 1, unless it reads the coin. Phases are read as
    kernels hold them, so a set of phases is its mask."""
    if isinstance(condition, All):
        certain = [chance(term) for term in condition.terms if not reads_coin(term)]
        thinned = [chance(term) for term in condition.terms if reads_coin(term)]
        both = chain(Op.AND, certain, 1)
        if not thinned:
            return both
        return apply(Op.IF, both, thinned[0], number(0)) if certain else thinned[0]
    if isinstance(condition, AnyOf):
        return chain(Op.OR, map(chance, condition.terms))
    if isinstance(condition, AtLeast | SumAtLeast):
        counted = (
            count(condition.component) if isinstance(condition, AtLeast) else algebra.total(condition.summed)
        )
        return apply(Op.GE if condition.holds else Op.LT, counted, number(condition.threshold))
    if isinstance(condition, InPhase):
        code = apply(Op.EQ, count(condition.component), number(1 << condition.phase))
    elif isinstance(condition, Lowest):
        code = _lowest(condition)
    elif isinstance(condition, Picks):
        size = number(condition.size)
        size = size if condition.total is None else apply(Op.MAX, size, count(condition.total))
        waiting = apply(
            Op.MAX, apply(Op.SUB, count(condition.component), number(condition.offset)), number(0)
        )
        code = apply(Op.DIV, apply(Op.MIN, waiting, size), size)
    elif condition.scales:
        code = apply(Op.MAX, condition.code, number(0))
    elif condition.thins:
        code = apply(Op.MIN, apply(Op.MAX, condition.code, number(0)), number(1))
    else:
        code = apply(Op.NE, condition.code, number(0))
    return code if condition.holds else apply(Op.SUB, number(1), code)


def rank_code(rank: Rank) -> Code:
    """A queue's index for routing, where it has room."""
    if rank.table is None:
        return apply(Op.MAX, apply(Op.SUB, count(rank.component), number(rank.left)), number(0))
    rises = np.diff(rank.table, prepend=0).tolist()
    steps = (
        apply(Op.MUL, number(rise), apply(Op.GE, count(rank.component), number(k)))
        for k, rise in enumerate(rises)
        if rise
    )
    return chain(Op.ADD, steps)


def _lowest(test: Lowest) -> Code:
    def ranked(rank: Rank) -> Code:
        return apply(
            Op.IF, apply(Op.LT, count(rank.component), number(rank.full)), rank_code(rank), number(2**32)
        )

    ranks, mine = list(map(ranked, test.ranks)), ranked(test.ranks[test.position])
    before, after = (
        chain(Op.MIN, ranks[: test.position], 2**32),
        chain(Op.MIN, ranks[test.position + 1 :], 2**32),
    )
    return apply(Op.AND, apply(Op.LT, mine, before), apply(Op.LE, mine, after))
