"""The end of a stretch of the schedules."""

import math

from gpupsi._events.emitter import Emitter
from gpupsi._events.system import SCHEDULED, Case
from gpupsi._expressions.conditions import negate
from gpupsi._model.network import Timetable


def add_timetable(emitter: Emitter, timetable: Timetable) -> None:
    """Its rate serves those who only ask which states can be reached."""
    is_last = emitter.builder.at_least(timetable.queue, len(timetable.ends) - 1)
    cases = [Case(negate(is_last), 1), Case(is_last, timetable.restart - len(timetable.ends) + 1)]
    ends = [end for end in timetable.ends if math.isfinite(end)] or [1.0]
    with emitter.adding(role=SCHEDULED):
        emitter.add("schedules", len(ends) / ends[-1], {timetable.queue: cases})
