"""Routines that run a trajectory on, or two that are coupled, and integrate measures over time."""

from collections.abc import Sequence
from functools import cached_property

from gpupsi._events.system import System
from gpupsi._expressions.code import Code
from gpupsi._routines.routine import DONE, Routine, Rows, Value, Writer
from gpupsi._routines.segments import Segments
from gpupsi._routines.state import Jump, State


class Paths:
    """The rows of an item, and its routines. Each runs up to the time `until`, or until it has had `most`
    draws.

    A measure is integrated as its excess over a `base`, so one that never varies has no error of rounding.
    """

    def __init__(
        self, system: System, codes: Sequence[Code] = (), flows: Sequence[bool] = (), is_pair: bool = True
    ) -> None:
        self.system, self.codes, self.rows = system, codes, (rows := Rows())
        self.unmet, self.met_at = rows.take(2)
        self.sums, self.bases, self.corrections = (rows.take(len(codes)) for _ in range(3))
        self.first = rows.take(len(system.components))
        self.second = rows.take(len(system.components) if is_pair else 0)
        self.flows = flows or [False] * len(codes)

    def _earned(self, state: State, jump: Jump, number: int) -> Value:
        """By a measure over the jump, beyond its base."""
        value, base = state.value(self.codes[number]), state.writer[self.bases[number]]
        if self.system.level is None:
            return jump.spent * (value - base)
        if self.flows[number]:
            return jump.weight(state.is_timed, True) * value - jump.spent * base
        return jump.is_timed * (jump.spent * (value - base))

    def _integrate(self, writer: Writer, state: State, jump: Jump) -> None:
        for number, row in enumerate(self.sums):
            writer[row] += self._earned(state, jump, number)

    @cached_property
    def single(self) -> Routine:
        """With `restarts`, the integrals begin anew."""
        state = State(writer := Writer(self.rows), self.system, self.first)
        with writer.when(writer.is_new & writer.argument("restarts")):
            for code, row, base in zip(self.codes, self.sums, self.bases, strict=True):
                writer[row], writer[base] = 0, state.value(code)
        jump = state.jump(writer.argument("until"))
        self._integrate(writer, state, jump)
        state.take(jump)
        return writer.finish(state.outcome(jump.is_over))

    @cached_property
    def coupled(self) -> Routine:
        """It stops where they meet, unless it `goes_on`. An event is drawn at the larger of its two rates,
        and fires in each with that one's share (Anderson 2012). The share `apart` of what they have in common
        is not shared, which breaks a difference of parity. If `is_late`, their difference is integrated in
        place of the first."""
        writer = Writer(self.rows)
        first, second = (State(writer, self.system, rows) for rows in (self.first, self.second))
        numbers, timetable = first.numbers(), self.system.network.timetable
        if timetable:
            writer[self.second[timetable.queue]] = first.read(timetable.queue)
        # While one has immediate events, the other waits.
        moves = ~first.is_timed | second.is_timed, ~second.is_timed | first.is_timed
        rates = [(moves[0] * first.rate(k), moves[1] * second.rate(k)) for k in numbers]
        widths = [writer.most(a, b) + writer.argument("apart") * writer.least(a, b) for a, b in rates]
        jump = Jump(
            Segments(writer, widths), writer.argument("until"), first, first.is_timed & second.is_timed
        )
        is_late = writer.mask(writer.argument("is_late"))
        with writer.when(~is_late):
            self._integrate(writer, first, jump)
        with writer.when(is_late):
            for number, row in enumerate(self.corrections):
                writer[row] += self._earned(first, jump, number) - self._earned(second, jump, number)
        mine: list[Value] = [
            jump.chosen(k) & (jump.point - jump.ends[k] < a) for k, (a, _) in enumerate(rates)
        ]
        theirs = [jump.chosen(k) & (jump.ends[k + 1] - jump.point <= b) for k, (_, b) in enumerate(rates)]
        first.move(jump, zip(numbers, mine, strict=True))
        second.move(jump, zip(numbers, theirs, strict=True))
        have_met = first.equals(second)
        writer[self.unmet], writer[self.met_at] = ~have_met, writer[self.rows.time]
        return writer.finish(
            first.outcome(second.outcome((have_met & ~writer.argument("goes_on")) | jump.is_over))
        )

    @cached_property
    def averaged(self) -> Routine:
        """Turns the integrals into means over a `length`, with their corrections."""
        writer = Writer(self.rows)
        for row, base, correction in zip(self.sums, self.bases, self.corrections, strict=True):
            writer[correction] /= writer.argument("length")
            writer[row] = writer[base] + writer[row] / writer.argument("length") + writer[correction]
        return writer.finish(DONE)

    def recorder(self, components: Sequence[int], steps: int) -> tuple[Routine, int, list[range]]:
        """A routine that notes the time and these components after each of so many events; the row of their
        number; and the rows of the notes."""
        state = State(writer := Writer(self.rows), self.system, self.first)
        (noted,), notes = self.rows.take(1), [self.rows.take(steps + 1) for _ in range(1 + len(components))]
        with writer.when(writer.is_new):
            writer[noted] = 0
        jump = state.jump(writer.argument("until"))
        state.take(jump)
        is_seen = (jump.fires | jump.ticks) & state.is_timed
        for rows, value in zip(notes, [writer[self.rows.time], *map(state.read, components)], strict=True):
            writer.as_cells(rows)
            writer.on_cells("put", 1, [rows.start], writer[noted], value)
        writer[noted] += is_seen
        return (
            writer.finish(
                state.outcome(jump.is_over | (writer[noted] >= writer.least(writer.argument("notes"), steps)))
            ),
            noted,
            notes,
        )
