"""What sampling costs, in the units of a budget. They are counts of operations, fitted to the CPU's times,
and the same whatever the machine or the backend."""

from functools import lru_cache

from gpupsi._backends.cpu.loops import nominal_step
from gpupsi._events.system import System
from gpupsi._methods.means.quantities import MeasureSet

_DRAW = 0.5  # of an event, or of its coin
_MOST_LOOKS = 256  # each is a few calls from Python; at this spacing neighbouring looks are still alike
_LOOK_SHARE = 2  # the events between two looks cost at least this many times a look


@lru_cache(maxsize=16)
def event_cost(system: System) -> float:
    return (2 if system.has_coins else 1) * _DRAW + nominal_step(system)


def look_cost(system: System, measure_set: MeasureSet) -> float:
    """Of working out the measures in one state, which must first come out of the kernel."""
    operations = sum(map(len, measure_set.codes(system)))
    return 40 + 0.7 * operations + 2 * len(measure_set.terms) + 0.5 * system.scalars + 60 * len(system.lines)


def stride(system: System, measure_set: MeasureSet, length: int) -> int:
    """The events between two looks, in a run of this length."""
    events = int(
        max(_LOOK_SHARE * look_cost(system, measure_set) / event_cost(system), length / _MOST_LOOKS, 8)
    )
    return events // 64 * 64 or events // 8 * 8  # whole chunks, or whole Philox blocks


def run_cost(system: System, measure_set: MeasureSet, events: float, looks: int) -> float:
    return events * event_cost(system) + looks * look_cost(system, measure_set) + 12 * measure_set.rows
