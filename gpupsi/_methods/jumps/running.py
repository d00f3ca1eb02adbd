"""What methods on the jump loop share: their system, their items, their jobs and their pilots."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._analysis.faults import timeless
from gpupsi._backends.base import Buffer
from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._backends.processors import Processor, on_host
from gpupsi._errors import ModelError
from gpupsi._events.layout import FEW_SLOTS
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import RESAMPLING, Stream, random_words
from gpupsi._events.system import System
from gpupsi._events.variants import keeps_order
from gpupsi._expressions.code import Code
from gpupsi._model.network import Network
from gpupsi._routines.paths import Paths
from gpupsi._routines.routine import Routine
from gpupsi._routines.skipping import Skipping
from gpupsi._routines.state import LONGEST_STREAK, rate_arguments
from gpupsi._runs.job import Job, Part, Worker
from gpupsi._runs.options import Options
from gpupsi._runs.watching import watched
from gpupsi._stop import Stop
from gpupsi._types import Array

Result = TypeVar("Result")
PILOT_STREAM = Stream(seed=0, first=2**62 + 2**41)
NEVER = 1e100  # a time
_FIRST_LINE = 24  # customers; a longer line costs time whenever an item is loaded
_TASK_COST = 1e8  # about a tenth of a second, before the pace is known
_DRAW_COST, _OPERATION_COST = 5.0, 0.012  # in the units of a budget, with sixteen lanes


def jump_spec(facts: Facts, only: Iterable[int] = ()) -> SystemSpec:
    """With `only`, what cannot affect those components stands still."""
    extent = facts.static_extent
    rooms = dict.fromkeys(range(len(extent.tops)), _FIRST_LINE)
    rooms |= {f.queue: FEW_SLOTS for f in facts.network.forks if not keeps_order(facts.network, f)}
    return SystemSpec(
        facts.network,
        extent.with_rooms(rooms),
        plain=True,
        jumps=True,
        only=tuple(sorted(only)),
    )


@lru_cache(maxsize=16)
def paths_of(system: System, codes: tuple[Code, ...] = (), flows: tuple[bool, ...] = ()) -> Paths:
    return Paths(system, codes, flows)


def step_cost(routine: Routine) -> float:
    return _DRAW_COST + _OPERATION_COST * len(routine.operations)


def widening(spec: SystemSpec, work: Callable[[System], Result]) -> tuple[SystemSpec, Result]:
    """Longer lines change no event, so work that passes an alarm is done again with them."""
    while True:
        try:
            return spec, work(spec.system)
        except Alarmed as passed:
            if passed.number == len(spec.system.alarms):
                raise _endless(spec.network) from None
            spec = spec.widened(spec.system.alarms[passed.number])


def _endless(network: Network) -> ModelError:
    if network.tagging is None:
        return timeless()
    return ModelError(
        f"a customer has not left after {LONGEST_STREAK:,} events, and may never. Leaving it out would "
        "bias the rest. "
        "Look for a deadlock, or for a class that is never served."
    )


def piloting(options: Options, work: Callable[[Machine], Result]) -> Result:
    """Every machine gives the same bits, and a pilot's few items suit the host best."""
    processor = on_host(options.backend)
    return watched(options, "pilot", lambda: work(processor.machine(Stop.current())))


class Items:
    """An array [row, item] on a machine, and the stream of its items."""

    def __init__(
        self, machine: Machine, system: System, stream: Stream, values: Array, numbered: int = -1
    ) -> None:
        """`numbered` is the row with each one's place in the stream, if that is not its column."""
        self.numbered = numbered
        self.machine, self.system, self.stream = machine, system, stream
        self.values, self.size = machine.upload(values), values.shape[1]
        self._arguments = rate_arguments(event.rate for event in system.events) | {
            "most": math.inf,
            "restarts": 0,
            "goes_on": 0,
        }

    def run(self, routine: Routine, only: int = -1, **arguments: Any) -> None:
        self.machine.run(
            routine, self.values, self.stream, only, self.numbered, **self._arguments | arguments
        )

    def rows(self, rows: range) -> Buffer:
        """As the values that a machine adds up."""
        return self.values[rows.start : rows.stop].reshape(1, len(rows), self.size)

    def read(self, rows: range | int) -> Array:
        return np.array(
            self.machine.download(
                self.values[rows if isinstance(rows, int) else slice(rows.start, rows.stop)]
            )
        )


def at_start(
    paths: Paths | Skipping, count: int, is_steady: bool = True, phases: Array | float = 0.0
) -> Array:
    """So many items at the model's start. For a steady state, the schedules begin where they repeat, or
    these shares of a period later."""
    system, values = paths.system, np.zeros((paths.rows.size, count))
    for rows in filter(None, (paths.first, paths.second if isinstance(paths, Paths) else None)):
        values[rows.start : rows.stop] = np.array(system.initial)[:, None]
        if is_steady and (timetable := system.network.timetable):
            begin = timetable.repeats_from + (
                phases * timetable.period if math.isfinite(timetable.period) else 0
            )
            values[rows[timetable.queue]] = np.minimum(
                np.searchsorted(timetable.ends, begin, "right"), len(timetable.ends) - 1
            )
            values[paths.rows.offset] = -begin
    return values


def whole_periods(network: Network, time: float) -> float:
    """At least that long."""
    period = network.timetable.period if network.timetable else math.inf
    return time if math.isinf(period) else math.ceil(time / period - 1e-9) * period


def uniforms(stream: Stream, count: int, number: Any) -> Array:
    """For each of the first items, the one of this number. They are apart from those that routines draw."""
    index = np.uint64(stream.first) + np.arange(count, dtype=np.uint64)
    high, low, *_ = random_words(RESAMPLING, number, index, stream.seed)
    return np.asarray((high << 32 | low) >> 11) / 2**53


def draw_first_phases(system: System, states: Array, stream: Stream) -> None:
    """Of the services that are under way at the start, into an array [component, item]."""
    for queue, component, phases in system.servers:
        if law := system.network.queues[queue].service:
            ends = np.cumsum([law.initial[phase] for phase in phases])
            states[component] = np.searchsorted(
                ends, uniforms(stream, states.shape[1], -1 - queue) * ends[-1], "right"
            )


class RoutineJob(Job[Part]):
    def __init__(self, spec: SystemSpec, seed: int, options: Options) -> None:
        self.spec, self.seed, self.batch = spec, seed, options.tuning.batch

    @property
    def system(self) -> System:
        return self.spec.system

    @abstractmethod
    def prepare(self, machine: Machine) -> tuple[int, float]:
        """Compiles. Gives the values that an index holds, and its cost."""

    @abstractmethod
    def part(self, machine: Machine, first: int, count: int, system: System) -> Part: ...

    def worker(self, processor: Processor, stop: Stop) -> Worker[Part]:
        machine = processor.machine(stop)
        rows, cost = self.prepare(machine)
        specs = [self.spec]

        def batch(first: int, count: int) -> Part:
            specs[0], part = widening(specs[0], functools.partial(self.part, machine, first, count))
            return part

        largest = self.batch or max(machine.values // rows, 4)
        granule = min(machine.granule, largest)
        return Worker(machine.name, batch, granule, largest, max(int(_TASK_COST / cost), granule))
