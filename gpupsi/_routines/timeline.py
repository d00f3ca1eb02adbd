"""Routines for questions about time: a run that may stop at a target, and a look at where it stands."""

from collections.abc import Sequence
from functools import cached_property

from gpupsi._events.system import System
from gpupsi._expressions.algebra import number
from gpupsi._expressions.code import Code
from gpupsi._routines.paths import Paths
from gpupsi._routines.routine import DONE, Routine, Writer
from gpupsi._routines.state import State


class Timeline(Paths):
    """`summed` are integrated from time 0, and `shown` are worked out at a look."""

    def __init__(
        self,
        system: System,
        shown: Sequence[Code],
        summed: Sequence[Code] = (),
        stop: Code = (),
        hold: Code = (),
    ) -> None:
        super().__init__(system, summed, is_pair=False)
        self.shown, self.stop, self.hold = shown, stop or number(0), hold or number(1)
        self.has_stopped, self.has_failed = self.rows.take(2)
        self.values = self.rows.take(len(shown) + len(summed))

    @cached_property
    def onward(self) -> Routine:
        """While `is_early` it ends where `hold` fails, and otherwise where it is to `stop`."""
        state = State(writer := Writer(self.rows), self.system, self.first)
        is_early = writer.mask(writer.argument("is_early"))
        writer[self.has_failed] = has_failed = (is_early & state.is_timed & ~state.value(self.hold)) | writer[
            self.has_failed
        ]
        writer[self.has_stopped] = has_stopped = has_failed | (
            ~is_early & state.is_timed & state.value(self.stop)
        )
        until = writer.choose(has_stopped, -1, writer.argument("until"))
        jump = state.jump(until)
        self._integrate(writer, state, jump)
        state.take(jump)
        return writer.finish(state.outcome(jump.is_over))

    @cached_property
    def look(self) -> Routine:
        state = State(writer := Writer(self.rows), self.system, self.first)
        found = [*map(state.value, self.shown), *(writer[row] for row in self.sums)]
        for row, value in zip(self.values, found, strict=True):
            writer[row] = ~writer[self.has_failed] * value
        return writer.finish(DONE)
