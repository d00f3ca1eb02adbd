"""The meeting times of lagged pairs, which bound the distance from steady state (Biswas, Jacob and Vanetti
2019)."""

import itertools

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._backends.base import Backend
from gpupsi._checks import check_memory
from gpupsi._events.stream import Stream
from gpupsi._methods.jobs import SystemJob
from gpupsi._methods.pairs import pilot
from gpupsi._methods.pairs.coupling import Pairs
from gpupsi._methods.preparing import preparing
from gpupsi._model.model import Model
from gpupsi._results.times import CouplingTimes
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options, seed_or_fresh
from gpupsi._runs.runner import Runner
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


def run(model: Model, n: int, options: Options) -> CouplingTimes:
    indices, seed = options.indices(n), seed_or_fresh(options.seed)
    check_memory(100 * len(indices), "Time fewer runs.")
    limit = options.max_horizon and max(options.max_horizon, pilot.LIMIT)  # a short limit only censors
    facts = facts_of(model._network)
    found = preparing(options, lambda open_backend: pilot.learn(facts, open_backend, limit))
    job = _MeetingJob(found, seed, options)
    with Runner(job, options) as runner:
        times = np.concatenate([part for _, part in runner.parts(indices, "timing")])
    run = (
        model,
        seed,
        indices.start,
        options.confidence,
        model._notes + ((found.warning,) if found.warning else ()),
    )
    return CouplingTimes(
        np.minimum(times, job.limit), times > job.limit, "forward", {}, *run, job.lag, job.system.total_rate
    )
