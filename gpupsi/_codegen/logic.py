"""Whether a condition may hold, or must hold, over a box.

Taking the terms one by one is exact when no two test the same component. Where two do, that component's
range is cut into pieces on which its tests are constant, and the pieces are taken in turn.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gpupsi._codegen import formulas
from gpupsi._codegen.program import HIGH, LOW, ON, ONE, TOP, ZERO, Builder
from gpupsi._events.system import Component
from gpupsi._expressions import conditions
from gpupsi._expressions.algebra import components_in
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import (
    FALSE,
    TRUE,
    All,
    AnyOf,
    AtLeast,
    Condition,
    InPhase,
    Lowest,
    Picks,
    Rank,
    SumAtLeast,
    Test,
)

# Past this many pieces for one update, terms are taken one by one: looser than the hull, but sound.
_MOST_PIECES = 600
_LONG = 4  # terms; sharing a shorter chain saves less than joining its two halves costs

Pins = Mapping[int, tuple[int, int]]  # bounds that replace the box's own, by component


class Piece(NamedTuple):
    """A range of values, or for a set of phases a mask."""

    component: int
    low: int
    high: int
    mask: int = 0

    def decide(self, test: Test) -> Condition:
        if not isinstance(test, AtLeast | InPhase) or test.component != self.component:
            return test
        truth = self.low >= test.threshold if isinstance(test, AtLeast) else self.mask == 1 << test.phase
        return TRUE if truth == test.holds else FALSE


class Pool(dict[tuple[float, ...], int]):
    """Rows laid end to end, each once."""

    size = 0

    def start(self, row: tuple[float, ...]) -> int:
        if row not in self:
            self[row], self.size = self.size, self.size + len(row)
        return self[row]

    def flat(self) -> list[float]:
        return [value for row in self for value in row] or [0]


class Data(NamedTuple):
    """What programs look up: the tables of index routing, and the numbers of formulas."""

    tables: Pool
    numbers: Pool


class Logic:
    def __init__(self, components: Sequence[Component], data: Data, point: bool) -> None:
        """With `point`, the box is one state, held in its upper bounds."""
        self.components, self.data, self.point = components, data, point
        self.builder = Builder()
        self.op = self.builder.op
        self.budget = 0
        self._ranks: dict[tuple[int, int], int] = {}

    def renew_budget(self) -> None:
        self.budget = _MOST_PIECES

    def bound(self, side: int, component: int, pins: Pins) -> int:
        if component in pins:
            return pins[component][side]
        return self.builder.load(HIGH if self.point else side, component)

    def threshold(self, component: int, value: int) -> int:
        return self.builder.constant(component, value)

    def pieces(self, component: int, tested_in: Iterable[Condition]) -> list[Piece]:
        top, is_set = self.components[component]
        tests = [test for condition in tested_in for test in conditions.tests(condition)]
        if is_set:
            bits = sorted(
                {1 << t.phase for t in tests if isinstance(t, InPhase) and t.component == component}
            )
            return [
                Piece(component, 0, top, mask) for mask in (*bits, 2 ** (top + 1) - 1 - sum(bits)) if mask
            ]
        cuts = {test.threshold for test in tests if isinstance(test, AtLeast) and test.component == component}
        return [Piece(component, a, b - 1) for a, b in itertools.pairwise([0, *sorted(cuts), top + 1])]

    def meets(self, piece: Piece, given: int, pins: Pins) -> int:
        """`given`, and the box has a value in the piece."""
        if piece.mask:
            return self.op("and_ge", given, self.within(piece, pins), ONE)
        if piece.low > 0:
            given = self.may(AtLeast(piece.component, piece.low), given, pins)
        if piece.high < self.components[piece.component].top:
            given = self.may(AtLeast(piece.component, piece.high + 1, False), given, pins)
        return given

    def within(self, piece: Piece, pins: Pins) -> int:
        """The box's phases that lie in the piece."""
        mask = self.builder.constant((piece.component, "mask"), piece.mask)
        return self.op("both", self.bound(HIGH, piece.component, pins), mask)

    def may(self, condition: Condition, given: int, pins: Pins) -> int:
        """`given`, and the condition holds somewhere in the box."""
        return self._decide(condition, given, pins, must=False)

    def must(self, condition: Condition, given: int, pins: Pins) -> int:
        """`given`, and the condition holds all over the box."""
        return self._decide(condition, given, pins, must=True)

    def _decide(self, condition: Condition, given: int, pins: Pins, must: bool) -> int:
        if not isinstance(condition, All | AnyOf):
            return self._test(condition, given, pins, must)
        shared = self._shared(condition, pins) if isinstance(condition, AnyOf) == must else None
        if shared is not None and must:
            return self.op("sub", given, self.may(conditions.negate(condition), given, pins))
        if shared is None:
            return self._join(condition, given, pins, must)
        result, pieces = ZERO, self.pieces(shared, [condition])
        self.budget -= len(pieces)
        for piece in pieces:
            rest = self.may(conditions.rewrite(condition, piece.decide), self.meets(piece, given, pins), pins)
            result = self.op("either", result, rest)
        return result

    def _join(self, condition: All | AnyOf, given: int, pins: Pins, must: bool) -> int:
        """Takes the terms one by one.

        The updates of a wide fork each leave out another term. So a long list goes forward as far as
        was done before and backward for the rest, and both chains are shared.
        """
        terms, is_all = list(condition.terms), isinstance(condition, All)
        is_long = len(terms) > _LONG
        start = ONE if is_long else given

        def step(result: int, term: Condition) -> int:
            if is_all:
                return self._decide(term, result, pins, must)
            return self.op("either", result, self._decide(term, start, pins, must))

        forward = backward = start if is_all else ZERO
        known = self.builder.size
        while terms and (not is_long or self.builder.size == known):
            forward = step(forward, terms.pop(0))
        if not is_long:
            return forward
        backward = functools.reduce(step, reversed(terms), backward)
        return self.op("both", given, self.op("both" if is_all else "either", forward, backward))

    def _shared(self, condition: All | AnyOf, pins: Pins) -> int | None:
        """A component that several terms test, and that is not pinned to one value."""
        if self.point or self.budget <= 0:
            return None
        uses = Counter(
            component
            for term in condition.terms
            for component in {
                test.component for test in conditions.tests(term) if isinstance(test, AtLeast | InPhase)
            }
            if component not in pins or pins[component][LOW] != pins[component][HIGH]
        )
        return next((component for component, count in uses.most_common(1) if count > 1), None)

    def _test(self, test: Test, given: int, pins: Pins, must: bool) -> int:
        if isinstance(test, AtLeast):
            bound = self.bound(LOW if must == test.holds else HIGH, test.component, pins)
            limit = self.threshold(test.component, test.threshold)
            return self.op("and_ge" if test.holds else "and_lt", given, bound, limit)
        if isinstance(test, InPhase):
            top, bit = self.components[test.component].top, 1 << test.phase
            # To be sure of a phase is to rule out the others.
            piece = Piece(test.component, 0, top, bit if must != test.holds else 2 ** (top + 1) - 1 - bit)
            return self.op("and_lt" if must else "and_ge", given, self.within(piece, pins), ONE)
        surely = must == test.holds
        if isinstance(test, SumAtLeast):
            limit = self.builder.constant((test.summed, "sum"), test.threshold)
            summed = self._sum([self.bound(LOW if surely else HIGH, c, pins) for c in test.summed], limit)
            return self.op("and_ge" if test.holds else "and_lt", given, summed, limit)
        if isinstance(test, Lowest):
            found = self._lowest(test, given, pins, surely)
        elif isinstance(test, Picks):
            found = self._picks(test, given, pins, surely)
        else:
            modes = (formulas.MAY_THIN, formulas.MUST_THIN) if test.thins else (formulas.MAY, formulas.MUST)
            found = self.formula(modes[surely], test.code, given, ONE, pins)
        return found if test.holds else self.op("sub", given, found)

    def _sum(self, terms: Sequence[int], limit: int) -> int:
        """Stops at the limit, so that no word overflows."""
        summed = self.op("least", terms[0], limit)
        for term in terms[1:]:
            summed = self.op("add", summed, self.op("least", term, self.op("sub", limit, summed)))
        return summed

    def _picks(self, test: Picks, given: int, pins: Pins, must: bool) -> int:
        """More of the component's customers only help, and more of its rivals' only hinder."""
        own = self.bound(LOW if must else HIGH, test.component, pins)
        size = self.builder.constant((test.component, "size"), test.size)
        if test.total is not None:
            among = self.bound(HIGH, test.total, pins)
            if not self.point:
                limit = among if must else self.threshold(test.total, self.components[test.total].top)
                among = self._sum(
                    [own, *(self.bound(HIGH if must else LOW, c, pins) for c in test.rivals)], limit
                )
            size = self.op("most", size, among)
        place = self.op("rank", ON, size)
        if test.offset:
            place = self.op("add", place, self.builder.constant((test.component, "offset"), test.offset))
        return self.op("and_lt", given, place, own)

    def formula(self, mode: str, code: Code, given: int, top: int, pins: Pins) -> int:
        named, numbers = sorted(components_in(code)), tuple(value for op, value in code if op is Op.NUMBER)
        start = self.builder.constant((code, "numbers"), self.data.numbers.start(numbers))
        bounds = (self.bound(side, component, pins) for component in named for side in (LOW, HIGH))
        if self.point:  # the same for one state, and so worked out once
            mode = {formulas.MUST: formulas.MAY, formulas.MUST_THIN: formulas.MAY_THIN}.get(mode, mode)
        return (
            ZERO
            if given == ZERO
            else self.op(formulas.node_name(mode, code, named), given, start, top, *bounds)
        )

    def _lowest(self, test: Lowest, given: int, pins: Pins, must: bool) -> int:
        own, others = (HIGH, LOW) if must else (LOW, HIGH)
        before = after = TOP
        # Both chains grow towards the queue, so all the queues of a list share them.
        for rank in test.ranks[: test.position]:
            before = self.op("least", before, self._rank(rank, others, pins))
        for rank in test.ranks[: test.position : -1]:
            after = self.op("least", after, self._rank(rank, others, pins))
        mine = self._rank(test.ranks[test.position], own, pins)
        return self.op("and_ge", self.op("and_lt", given, mine, before), after, mine)

    def _rank(self, rank: Rank, side: int, pins: Pins) -> int:
        count = self.bound(side, rank.component, pins)
        if (rank.component, count) not in self._ranks:
            index = self.op("sub", self.op("most", count, ONE), ONE) if rank.left else count
            if rank.table is not None:
                start = self.builder.constant((rank.component, "table"), self.data.tables.start(rank.table))
                index = self.op("lookup", start, count)
            if rank.full <= self.components[rank.component].top:
                room = self.op("and_lt", ONE, count, self.threshold(rank.component, rank.full))
                index = self.op("pick", room, index, TOP)
            self._ranks[rank.component, count] = index
        return self._ranks[rank.component, count]
