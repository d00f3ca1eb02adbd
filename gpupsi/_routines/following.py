"""A routine that tags a customer who enters from a state, and follows it until it leaves.

The entry is drawn by its rate, and the total of those rates is the customer's weight. Weighted means over a
steady state are then means over customers (Palm). Where immediate events bring customers in, the first event
may be any, and those that tag compete with the others until time passes again.
"""

import functools
import operator
from collections.abc import Sequence
from functools import cached_property

from gpupsi._events.system import ENTRY, INSIDE, SERVED, TAGGED, UNTAGGED, System
from gpupsi._expressions.code import Code
from gpupsi._routines.expressions import value_of
from gpupsi._routines.paths import Paths
from gpupsi._routines.routine import DONE, Routine, Value, Writer
from gpupsi._routines.state import Jump, State

_FIRST, _LATER = 2, 1  # how a run is armed to tag


class Following(Paths):
    """`scores` are expressions of the wait, the sojourn and whether it was served. Each of the `variables`
    also scores whether it is above each of some `points`, which are arguments."""

    def __init__(self, system: System, scores: Sequence[Code], variables: Sequence[tuple[Code, int]]) -> None:
        super().__init__(system)
        self.scores, self.variables, rows = scores, variables, self.rows
        self.weight, self.wait, self.sojourn, self.has_started, self.armed, *self.saved = rows.take(7)
        self.own = rows.take(len(system.components))
        self.totals = rows.take(1 + len(scores) + sum(points for _, points in variables))

    def _begin(self, writer: Writer, own: State) -> None:
        for rows, is_source in (
            (self.first, ~writer.argument("from_second")),
            (self.second, writer.argument("from_second")),
        ):
            with writer.when(is_source):
                own.become(State(writer, self.system, rows))
        for row, saved in zip((self.rows.time, self.rows.offset), self.saved, strict=True):
            writer[saved] = writer[row]
        writer[self.weight], writer[self.armed] = 1, _FIRST
        writer[self.wait] = writer[self.sojourn] = writer[self.has_started] = writer[self.rows.streak] = 0

    def step(self, writer: Writer, own: State) -> tuple[Jump, Value]:
        """And whether the customer has gone."""
        system, numbers = self.system, own.numbers(TAGGED, ENTRY)
        is_armed, is_first = writer[self.armed] > 0, writer[self.armed] > _LATER
        may_pass = ~is_first | writer.truth(system.level is not None)
        allowed = {k: is_armed if system.events[k].role == ENTRY else may_pass for k in numbers}
        jump = Jump(own.segments(allowed), writer.argument("until"), own, own.is_timed & ~is_armed)
        entries = [j for j, k in enumerate(numbers) if system.events[k].role == ENTRY]
        factor = jump.total
        if system.level is not None:
            others = own.segments({k: may_pass for k in numbers if system.events[k].role != ENTRY}).ends[-1]
            factor = writer.choose(is_first, jump.total, jump.total / others)
        writer[self.weight] *= writer.choose(is_armed, factor, 1)
        is_inside = own.read(system.stage).equals(INSIDE)
        writer[self.has_started] = has_started = (own.value(system.is_served) > 0) | writer[self.has_started]
        writer[self.sojourn] += is_inside * jump.spent
        writer[self.wait] += (is_inside & ~has_started) * jump.spent
        own.move(jump, ((k, jump.chosen(j)) for j, k in enumerate(numbers)))
        has_tried = functools.reduce(operator.or_, map(jump.chosen, entries), writer.truth(False))
        stage = own.read(system.stage)
        writer[self.armed] = is_armed = is_armed & ~has_tried & ~own.is_timed
        writer[self.rows.streak] += 1
        return jump, ~is_armed & (stage.equals(UNTAGGED) | (stage >= SERVED))

    def value(self, writer: Writer, own: State, code: Code) -> Value:
        times = writer[self.wait], writer[self.sojourn], own.read(self.system.stage).equals(SERVED)
        return writer.real(value_of(writer, code, times.__getitem__, float("nan")))

    @cached_property
    def cleared(self) -> Routine:
        writer = Writer(self.rows)
        for row in self.totals:
            writer[row] = 0
        return writer.finish(DONE)

    @cached_property
    def follow(self) -> Routine:
        """Leaves the customer's times, and a weight that is zero if none entered."""
        own = State(writer := Writer(self.rows), self.system, self.own)
        with writer.when(writer.is_new):
            self._begin(writer, own)
        jump, has_gone = self.step(writer, own)
        is_stuck = ~has_gone & jump.is_over  # nothing can happen any more
        writer[self.rows.streak] = writer.choose(has_gone, 0, writer[self.rows.streak] + is_stuck * 1e9)
        return writer.finish(own.outcome(has_gone * DONE))

    @cached_property
    def scored(self) -> Routine:
        """Adds the customer's scores to the totals, times its weight and the `sign`, and puts the clock back.
        Within `follow`, all lanes would wait for this whenever one customer left."""
        own = State(writer := Writer(self.rows), self.system, self.own)
        has_entered = own.read(self.system.stage) >= SERVED
        writer[self.weight] = has_entered * writer[self.weight]
        weight, points = writer[self.weight] * writer.argument("sign"), iter(range(len(self.totals)))
        terms = [weight, *(has_entered * (weight * self.value(writer, own, code)) for code in self.scores)]
        for code, count in self.variables:
            value = self.value(writer, own, code)
            terms += [(value > writer.argument(f"point{next(points)}")) * weight for _ in range(count)]
        for row, term in zip(self.totals, terms, strict=True):
            writer[row] += term
        for row, saved in zip((self.rows.time, self.rows.offset), self.saved, strict=True):
            writer[row] = writer[saved]
        return writer.finish(DONE)
