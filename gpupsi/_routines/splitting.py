"""One round of a weighted ensemble in the model's own time, for each particle.

An event is *rare* in a state where its rate is below an argument. A round is then split in two. In one
stratum no rare event occurs, and the weight falls by their hazard. In the other the first comes at a uniform
time, each enabled one being as likely (Shahabuddin 1994), and the weight has the density of that. A coin
then puts the rest of the round in one of the two strata, as a second rare event may soon follow.
"""

import functools
import operator
from collections.abc import Sequence
from functools import cached_property

from gpupsi._events.system import System
from gpupsi._expressions.algebra import number
from gpupsi._expressions.code import Code
from gpupsi._routines.following import Following
from gpupsi._routines.routine import Routine, Writer
from gpupsi._routines.segments import Segments
from gpupsi._routines.state import Jump, State

WITHOUT_RARE, BEFORE_RARE = range(2)
_AGAIN = 0.4  # the chance that another is forced


class Rounds(Following):
    """A round ends by noting the particle's level and its score. It may end early, where it is to `stop`."""

    def __init__(
        self, system: System, level: Code, score: Code, stop: Code = (), scores: Sequence[Code] = ()
    ) -> None:
        super().__init__(system, scores, ())
        self.level_code, self.score_code, self.stop = level, score, stop or number(0)
        self.stratum, self.forced_at, self.hazard, self.ratio, self.level, self.score, self.has_stopped = (
            self.rows.take(7)
        )
        self.index, self.span = self.rows.take(2)  # the latter is the time over which `forced_at` was uniform

    @cached_property
    def round(self) -> Routine:
        state, time = State(writer := Writer(self.rows), self.system, self.first), self.rows.time
        writer[self.has_stopped] = has_stopped = state.is_timed & state.value(self.stop)
        is_before = writer[self.stratum].equals(BEFORE_RARE)
        is_forced = is_before & state.is_timed & (writer[time] >= writer[self.forced_at]) & ~has_stopped
        rates = [state.rate(k) for k in state.numbers()]
        are_rare = [state.is_timed & (rate < writer.argument("rare")) & (rate > 0) for rate in rates]
        widths = [
            writer.choose(is_forced, is_rare, ~is_rare * rate)
            for is_rare, rate in zip(are_rare, rates, strict=True)
        ]
        until = writer.choose(
            has_stopped, -1, writer.choose(is_before, writer[self.forced_at], writer.argument("until"))
        )
        jump = Jump(Segments(writer, widths), until, state, state.is_timed & ~is_forced)
        writer[self.hazard] += jump.spent * functools.reduce(operator.add, map(operator.mul, are_rare, rates))
        with writer.when(is_forced):
            rate = functools.reduce(operator.add, (jump.chosen(k) * rate for k, rate in enumerate(rates)))
            coin, left = writer.draw()[0], writer.argument("until") - writer[time]
            writer[self.stratum] = is_again = coin < _AGAIN
            writer[self.ratio] *= (
                writer[self.span] * jump.total * rate / writer.choose(is_again, _AGAIN, 1 - _AGAIN)
            )
            writer[self.span], writer[self.forced_at] = left, writer[time] + left * (coin / _AGAIN)
        state.take(jump)
        is_done = jump.is_over & (~is_before | has_stopped | is_forced)
        writer[self.level], writer[self.score] = state.value(self.level_code), state.value(self.score_code)
        return writer.finish(state.outcome(is_done))

    @cached_property
    def stay(self) -> Routine:
        """A round of a tagged customer's stay. With `begins`, it is first tagged from the particle's
        state."""
        own = State(writer := Writer(self.rows), self.system, self.own)
        with writer.when(writer.is_new & writer.argument("begins")):
            self._begin(writer, own)
        jump, has_gone = self.step(writer, own)
        writer[self.has_stopped], writer[self.level] = (
            has_gone,
            own.value(self.system.ahead or self.level_code),
        )
        writer[self.score] = has_gone * self.value(writer, own, self.scores[0])
        return writer.finish(own.outcome(has_gone | jump.is_over))
