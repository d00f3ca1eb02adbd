"""A test of whether an event is monotone, that is, keeps the order of states (Vincent 2005)."""

import math

import numpy as np

from gpupsi._events.system import Event, System
from gpupsi._events.transition import changes, firing
from gpupsi._expressions import conditions
from gpupsi._expressions.conditions import AtLeast
from gpupsi._types import Array

_MOST_STATES = 4096  # tried for one event: every combination for four queues, in about a millisecond


def is_monotone(system: System, event: Event) -> bool:
    """Searches for two neighbouring states that the event puts out of order, among the values at which
    its cases change: all their combinations if those are few, else random ones near either end."""
    critical: dict[int, set[int]] = {component: set() for component in sorted(event.reads())}
    for component, cases in event.updates:
        critical.setdefault(component, set())
        for case in cases:
            critical |= {other: critical.get(other, set()) for other in conditions.components(case.condition)}
            for test in conditions.tests(case.condition):
                if isinstance(test, AtLeast):
                    critical[test.component] |= {test.threshold - 1, test.threshold}
                elif isinstance(test, conditions.SumAtLeast):
                    for other in test.summed:
                        critical[other] |= {test.threshold - 1, test.threshold}
    choices = {
        component: sorted(v for v in values | {0, 1, 2, top - 2, top - 1, top} if 0 <= v <= top)
        for component, values in critical.items()
        for top in [system.components[component].top]
    }
    count = math.prod(map(len, choices.values()))
    number, random = np.arange(min(count, _MOST_STATES)), np.random.default_rng(0)
    states = np.zeros((len(system.components), len(number)), np.int64)
    for component, values in choices.items():
        if count <= _MOST_STATES:
            number, digit = np.divmod(number, len(values))
        else:
            digit = random.integers(len(values), size=len(number))
            digit = np.choose(
                number % 3,
                [digit, np.minimum(digit, 1), np.where(random.random(len(number)) < 0.05, digit, -1)],
            )
        states[component] = np.array(values)[digit]
    coins = random.random(len(number))

    def fired() -> dict[int, Array]:
        fires = coins < firing(event, states)
        return {c: np.where(fires, new, states[c]) for c, new in changes(system, event, states).items()}

    before = fired()
    for component in choices:
        old = states[component].copy()
        states[component] = np.minimum(old + 1, system.components[component].top)
        if any((new < before[changed]).any() for changed, new in fired().items()):
            return False
        states[component] = old
    return True
