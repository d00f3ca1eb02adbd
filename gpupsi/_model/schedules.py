"""Reading schedules: values that change at fixed times."""

import bisect
import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._model.fields import Field
from gpupsi._model.network import Timetable

_MOST_STRETCHES = 2048  # a week by the five minutes


class Schedule(NamedTuple):
    times: list[Fraction]
    values: list[float]
    period: Fraction | None

    def at(self, time: Fraction) -> float:
        """Before its first time, a periodic one has its last value."""
        return self.values[bisect.bisect_right(self.times, time % self.period if self.period else time) - 1]

    def changes(self, end: Fraction) -> list[Fraction]:
        turns = range(math.ceil(end / self.period)) if self.period else [0]
        return [time + turn * (self.period or 0) for turn in turns for time in self.times]


def _time(field: Field) -> Fraction:
    """As it was meant, so that periods such as 0.1 and 1/3 have a common multiple."""
    if (value := field.number()) < 0:
        field.fail("time begins at 0. Give a later one.")
    simple = Fraction(value).limit_denominator(10**6)
    return simple if math.isclose(simple, value, rel_tol=1e-14) else Fraction(value)


def read_schedule(field: Field) -> Schedule:
    table = field.table(["times", "values"], ["period"])
    times = [_time(item) for item in table["times"].items(_MOST_STRETCHES)]
    values = [item.number() for item in table["values"].items(_MOST_STRETCHES)]
    if not times or len(times) != len(values):
        field.fail(f"there are {len(times)} times and {len(values)} values. Give a value for each time.")
    if any(a >= b for a, b in itertools.pairwise(times)):
        table["times"].fail("each time must be later than the one before. Sort them.")
    period = _time(table["period"]) if "period" in table else None
    if period is not None and times[-1] >= period:
        table["times"].fail("every time must be below the period. Drop the later ones, or lengthen it.")
    if period is None and times[0]:
        table["times"].fail("there is no value before the first time. Begin at 0.")
    return Schedule(times, values, period)


def timetable(
    field: Field, schedules: Mapping[str, Schedule], queue: int
) -> tuple[Timetable, dict[str, Code]]:
    """And each schedule as an expression of that queue."""
    periods = [each.period for each in schedules.values() if each.period]
    settles = max((each.times[-1] for each in schedules.values() if not each.period), default=Fraction(0))
    period = Fraction(
        math.lcm(*(p.numerator for p in periods)), math.gcd(*(p.denominator for p in periods)) or 1
    )
    end = settles + period
    if (
        sum(len(each.times) * (end / each.period if each.period else 1) for each in schedules.values())
        > 4 * _MOST_STRETCHES
    ):
        field.fail(
            "they change too often before all repeat together. Give them a common period, or fewer times."
        )
    times = sorted(
        {Fraction(0), settles, *(t for each in schedules.values() for t in each.changes(end) if t < end)}
    )
    ends = (*map(float, times[1:]), float(end) if periods else math.inf)
    codes = {name: _stepped(queue, [each.at(time) for time in times], 0) for name, each in schedules.items()}
    return Timetable(queue, ends, times.index(settles)), codes


def _stepped(queue: int, values: list[float], first: int) -> Code:
    if len(set(values)) == 1:
        return number(values[0])
    half = len(values) // 2
    below, above = _stepped(queue, values[:half], first), _stepped(queue, values[half:], first + half)
    return apply(Op.IF, apply(Op.LT, count(queue), number(first + half)), below, above)
