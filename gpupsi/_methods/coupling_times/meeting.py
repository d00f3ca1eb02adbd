"""The meeting times of lagged pairs, which bound the distance from steady state (Biswas, Jacob and Vanetti
2019)."""

import itertools
import math

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._backends.base import Backend
from gpupsi._backends.machine import Machine
from gpupsi._checks import check_memory
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._methods.jobs import SystemJob
from gpupsi._methods.jumps import pilot as jump_pilot
from gpupsi._methods.jumps.running import (
    Items,
    RoutineJob,
    at_start,
    paths_of,
    piloting,
    step_cost,
    whole_periods,
)
from gpupsi._methods.pairs import pilot
from gpupsi._methods.pairs.coupling import Pairs
from gpupsi._methods.preparing import preparing
from gpupsi._model.model import Model
from gpupsi._results.times import CouplingTimes
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options, seed_or_fresh
from gpupsi._runs.runner import Runner
from gpupsi._runs.watching import watched
from gpupsi._types import Array

_LAG = 4  # times the usual longest meeting: the bound is then nearly the share of pairs that have not met
_RESOLUTION = 256  # looks within that time; rounding a meeting up to one only loosens the bound
_PATIENCE = 64  # times that, after which a pair is censored


class _MeetingJob(SystemJob[Array]):
    def __init__(self, found: pilot.Meeting, seed: int, options: Options) -> None:
        super().__init__(found.spec, seed, options)
        self.period, self.lag = found.coupling.period, _LAG * found.events
        self.stride, self.limit = (
            max(found.events // _RESOLUTION, 1),
            options.max_horizon or _PATIENCE * found.events,
        )

    def prepare(self, backend: Backend) -> Worker[Array]:
        return self.sized(backend, self.lag)

    def part(self, backend: Backend, first: int, count: int) -> Array:
        pairs = Pairs(backend, Stream(self.seed, first), count, self.period)
        pairs.advance(self.lag)
        pairs.join()
        return pairs.meeting_times(itertools.count(self.stride, self.stride), self.limit)


class _JumpMeetingJob(RoutineJob[Array]):
    """Its times are counted in events at the mean pace, rounded up."""

    def __init__(self, found: jump_pilot.Meeting, seed: int, options: Options) -> None:
        super().__init__(found.spec, seed, options)
        self.found, events = found, math.ceil(found.time * found.pace)
        self.lag, self.limit = _LAG * events, options.max_horizon or _PATIENCE * events

    def prepare(self, machine: Machine) -> tuple[int, float]:
        paths = paths_of(self.system)
        machine.prepare(paths.single, paths.coupled)
        return paths.rows.size, 2 * self.lag * step_cost(paths.single)

    def part(self, machine: Machine, first: int, count: int, system: System) -> Array:
        paths, pace = paths_of(system), self.found.pace
        values = at_start(paths, count)
        items = Items(machine, system, Stream(self.seed, first), values)
        items.run(paths.single, until=(lag := whole_periods(system.network, self.lag / pace)))
        items.run(paths.coupled, until=lag + self.limit / pace, apart=self.found.apart, is_late=0)
        times = np.ceil((items.read(paths.met_at) - lag) * pace).clip(0, self.limit)
        return np.where(items.read(paths.unmet), self.limit + 1, times).astype(np.int64)


def run(model: Model, n: int, options: Options) -> CouplingTimes:
    indices, seed = options.indices(n), seed_or_fresh(options.seed)
    check_memory(100 * len(indices), "Time fewer runs.")
    limit = options.max_horizon and max(options.max_horizon, pilot.LIMIT)  # a short limit only censors
    facts = facts_of(model._network)
    job: _MeetingJob | _JumpMeetingJob
    if watched(options, "analysing", lambda: jump_pilot.is_cheaper(facts)):
        jumping = piloting(options, lambda machine: jump_pilot.learn(facts, machine, limit))
        job, warning, pace = _JumpMeetingJob(jumping, seed, options), jumping.warning, jumping.pace
    else:
        found = preparing(options, lambda open_backend: pilot.learn(facts, open_backend, limit))
        job, warning, pace = _MeetingJob(found, seed, options), found.warning, found.spec.system.total_rate
    with Runner(job, options) as runner:
        times = np.concatenate([part for _, part in runner.parts(indices, "timing")])
    run = (
        model,
        seed,
        indices.start,
        options.confidence,
        model._notes + ((warning,) if warning else ()),
    )
    return CouplingTimes(np.minimum(times, job.limit), times > job.limit, "forward", {}, *run, job.lag, pace)
