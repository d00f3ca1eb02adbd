"""Fewer void events, for single trajectories.

A server has events for each of its phases and classes, and is in only one, so all the others are void.
Envelopes need that: it is how two phases come to agree. A single trajectory can let them share one draw.
"""

import bisect
import itertools
import math
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

from gpupsi._events.system import Case, Event, System, Update
from gpupsi._expressions import conditions
from gpupsi._expressions.conditions import FALSE, TRUE, AtLeast, Condition, Test, all_of

_STREAM_CASES = 12  # drawing an event costs about as much as applying this many cases


@lru_cache(maxsize=8)
def with_shared_clocks(system: System) -> System:
    """The same chain in continuous time, on another stream. The choice goes by the number of events,
    not of their cases, which depends on the width of the counters."""
    clocks: dict[int, dict[int, list[Event]]] = {}
    for event in system.events:
        if event.clock and event.rate and not event.coin():
            clocks.setdefault(event.clock[0], {}).setdefault(event.clock[1], []).append(event)
    events, rate = list(system.events), system.total_rate
    for component, by_value in clocks.items():
        own, segments = [event for each in by_value.values() for event in each], _segments(by_value)
        saved = math.fsum(event.rate for event in own) - math.fsum(length for length, _ in segments)
        added = sum(len(parts) for _, parts in segments) - len(own)
        if (rate - saved) * (_STREAM_CASES + len(events) + added) < rate * (_STREAM_CASES + len(events)):
            top, gone = system.components[component].top, set(map(id, own))
            events = [event for event in events if id(event) not in gone]
            events += [_joined(component, top, length, parts) for length, parts in segments]
            rate -= saved
    return replace(system, events=tuple(events))


def _segments(by_value: dict[int, list[Event]]) -> list[tuple[float, dict[int, Event]]]:
    """Each value's events are laid end to end from 0. Between two ends, each value has at most one."""
    ends = {
        value: list(itertools.accumulate(Fraction(e.rate) for e in events))
        for value, events in by_value.items()
    }
    segments = []
    for low, high in itertools.pairwise(sorted({Fraction(0)}.union(*ends.values()))):
        places = {value: bisect.bisect_right(own, low) for value, own in ends.items()}
        if high - low > 1e-15 * high:  # shorter ones are the rounding of rates that were meant to be equal
            segments.append(
                (float(high - low), {v: by_value[v][k] for v, k in places.items() if k < len(ends[v])})
            )
    return segments


def _joined(clock: int, top: int, rate: float, parts: dict[int, Event]) -> Event:
    """Cases that differ only in the clock's value become one, so an Erlang service has one advance."""
    values: dict[tuple[int, Case], list[int]] = {}
    for value, event in sorted(parts.items()):

        def decide(test: Test, value: int = value) -> Condition:
            if isinstance(test, AtLeast) and test.component == clock:
                return TRUE if (value >= test.threshold) == test.holds else FALSE
            return test

        for component, cases in event.updates:
            for case in cases:
                rest = case._replace(condition=conditions.rewrite(case.condition, decide))
                if component == clock and case.assigns and isinstance(case.value, int):
                    rest = Case(rest.condition, case.value - value)
                if rest.condition != FALSE and (rest.value or rest.assigns):
                    values.setdefault((component, rest), []).append(value)
    cases_of: dict[int, list[Case]] = {}
    for (component, case), own in values.items():
        runs = [
            [value for _, value in run] for _, run in itertools.groupby(enumerate(own), lambda x: x[1] - x[0])
        ]
        within = conditions.any_of(*(conditions.between(clock, run[0], run[-1], top) for run in runs))
        cases_of.setdefault(component, []).append(case._replace(condition=all_of(within, case.condition)))
    label = next(iter(parts.values())).label
    return Event(label, rate, tuple(Update(component, tuple(cases)) for component, cases in cases_of.items()))
