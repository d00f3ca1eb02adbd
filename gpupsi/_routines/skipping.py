"""Exact samples that skip void events, by read-once coupling (Wilson 2000).

Time is cut into blocks. Each starts with the whole box, beside one tracked state, and draws only events that
can change some state of the box, at their highest rate over it. After the first block in which the box
closes, the tracked state at the start of the next such block is exact.
"""

from collections.abc import Sequence
from functools import cached_property

from gpupsi._events.system import System
from gpupsi._expressions.code import Code
from gpupsi._routines.boxes import Box
from gpupsi._routines.routine import FIRST_ALARM, Routine, Rows, Writer
from gpupsi._routines.segments import Segments
from gpupsi._routines.state import Jump, State


class Skipping:
    def __init__(self, system: System, codes: Sequence[Code] = ()) -> None:
        self.system, self.codes, self.rows = system, codes, (rows := Rows())
        self.has_closed, self.is_exact = rows.take(2)
        self.first, self.sample, self.lower, self.upper = (
            rows.take(len(system.components)) for _ in range(4)
        )
        self.values = rows.take(len(codes))

    @cached_property
    def routine(self) -> Routine:
        """A block lasts `until`. Alarm q says that the tracked state began one above the cut of queue q."""
        system, writer = self.system, Writer(self.rows)
        box = Box(writer, system, self.lower, self.upper)
        tracked, sample = (State(writer, system, rows) for rows in (self.first, self.sample))
        with writer.when(writer[self.rows.time].equals(0)):
            sample.become(tracked)
            for component, top in enumerate(system.start_box.tolist()):
                box.write(component, (0, top))
        numbers = [k for k, event in enumerate(system.events) if event.updates]
        jump = Jump(Segments(writer, [box.highest_rate(k) for k in numbers]), writer.argument("until"))
        chosen = [
            (k, system.events[k], jump.chosen(j), jump.point - jump.ends[j]) for j, k in enumerate(numbers)
        ]
        tracked.fire([(event, where & (point < tracked.rate(k))) for k, event, where, point in chosen])
        box.fire(chosen)
        is_closed = box.is_closed()
        writer[self.is_exact] = is_exact = is_closed & writer[self.has_closed]
        with writer.when(~jump.fires & ~is_exact):
            writer[self.has_closed], writer[self.rows.time] = is_closed | writer[self.has_closed], 0
        with writer.when(is_exact):
            for code, row in zip(self.codes, self.values, strict=True):
                writer[row] = sample.value(code)
        outcome = writer.real(is_exact | (writer[self.rows.draws] >= writer.argument("most")))
        for queue in range(len(system.network.queues)):
            if (cut := int(system.start_box[queue])) < system.components[queue].top:
                outcome = writer.choose(sample.read(queue) > cut, FIRST_ALARM + queue, outcome)
        return writer.finish(outcome)
