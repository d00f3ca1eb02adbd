"""Backward and forward coupling times of envelopes (Vie 2010), as a job."""

from dataclasses import replace

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._analysis.ordered_forks import in_counts
from gpupsi._backends.base import Backend
from gpupsi._checks import check_memory
from gpupsi._driver.sampler import Sampler
from gpupsi._driver.timing import backward_times, forward_times
from gpupsi._errors import CouplingError
from gpupsi._events.stream import Stream
from gpupsi._methods.coupling_times.bounds import published_bounds
from gpupsi._methods.forward.cuts import assumptions, start_box_extent
from gpupsi._methods.jobs import NetworkJob
from gpupsi._model.measures import one_measure
from gpupsi._model.model import Model
from gpupsi._results.times import CouplingTimes
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options, seed_or_fresh
from gpupsi._runs.runner import Runner
from gpupsi._types import Array

_HOPELESS = 2**16  # where runs are censored, if a pilot's envelopes did not meet by the default limit


class _TimesJob(NetworkJob[tuple[Array, int]]):
    """A part is the times, and the limit that they were censored at."""

    forward = False

    def adjust(self, worker: Worker[tuple[Array, int]], backend: Backend) -> None:
        worker.suggested = max(worker.suggested // 8, 1)

    def batch(self, sampler: Sampler, first: int, count: int) -> tuple[Array, int]:
        if sampler.plan.fails and self.settings.max_horizon is None:
            sampler = replace(sampler, limit=_HOPELESS)
        return (forward_times if self.forward else backward_times)(
            sampler, Stream(self.seed, first), count
        ), sampler.limit


def run(model: Model, n: int, measure: str | None, direction: str, options: Options) -> CouplingTimes:
    indices, seed, settings = options.indices(n), seed_or_fresh(options.seed), options.settings
    check_memory(100 * len(indices), "Time fewer runs.")
    # With a limit of the user's own, even a model that cannot couple has an answer: all censored.
    options = replace(options, unfinished="error" if settings.max_horizon is None else "bounds")
    counts = in_counts(model._network)
    facts = facts_of(counts.network)
    job = _TimesJob(
        facts,
        seed,
        options,
        len(indices),
        None if measure is None else [counts.code(one_measure(model, measure))],
    )
    job.spec = job.spec._replace(extent=start_box_extent(facts))
    if job.system.plain and not settings.split_states:
        raise CouplingError(
            "this model keeps its customers in order, so it has no envelopes to time. Use method='pairs', or "
            "set split if its states are few."
        )
    job.forward = (
        direction == "forward" and measure is None and not settings.split_states and not job.system.laws
    )
    notes = (
        []
        if job.forward or direction == "backward"
        else [
            "Timed backward: with a measure, splitting or a closed population, forward times have another "
            "law."
        ]
    )
    with Runner(job, options) as runner:
        parts = [part for _, part in runner.parts(indices, "timing")]
    times = np.concatenate([np.minimum(times, limit) for times, limit in parts])
    censored = np.concatenate([times > limit for times, limit in parts])
    if censored.mean() > 0.5:
        notes.append("Raise max_horizon, or set split if the envelopes cannot meet.")
    notes += (*model._notes, *assumptions(facts))
    used = "forward" if job.forward else "backward"
    return CouplingTimes(
        times,
        censored,
        used,
        published_bounds(job.system),
        model,
        seed,
        indices.start,
        options.confidence,
        tuple(notes),
        total_rate=job.system.total_rate,
    )
