"""Studies of coupling times."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpupsi._backends.places import Device
from gpupsi._driver.sampler import Sampler
from gpupsi._driver.timing import backward_times, forward_times
from gpupsi._events.stream import Stream
from gpupsi._model.model import Model
from gpupsi._results.times import CouplingTimes
from gpupsi._runs.job import Worker
from gpupsi._runs.options import (
    Options,
    check_memory,
    checked_options,
    choice,
    index_range,
    seed_or_fresh,
    within,
)
from gpupsi._runs.runner import Runner
from gpupsi._studies.bounds import published_bounds
from gpupsi._studies.common import checked_network, documented, one_measure
from gpupsi._studies.jobs import NetworkJob
from gpupsi._types import Array

_HOPELESS = 2**16  # where runs are censored, if a pilot's envelopes did not meet by the default limit


class _TimesJob(NetworkJob[tuple[Array, int]]):
    """A part is the times, and the limit that they were censored at."""

    forward = False

    def adjust(self, worker: Worker[tuple[Array, int]]) -> None:
        worker.suggested = max(worker.suggested // 8, 1)

    def batch(self, sampler: Sampler, first: int, count: int) -> tuple[Array, int]:
        if sampler.plan.fails and self.settings.max_horizon is None:
            sampler = replace(sampler, limit=_HOPELESS)
        return (forward_times if self.forward else backward_times)(
            sampler, Stream(self.seed, first), count
        ), sampler.limit


@documented
def coupling_times(
    model: Model,
    n: int,
    *,
    measure: str | None = None,
    direction: str = "backward",
    confidence: float = 0.95,
    seed: int | None = None,
    start: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: Device = None,
    client: Any = None,
    progress: bool | None = None,
    phase_bounds: str = "set",
    split: int = 0,
    max_horizon: int | None = None,
) -> CouplingTimes:
    """Measure coupling times, exact to the event.

    Parameters
    ----------
    model : Model
    n : int
        The number of runs.
    measure : str, optional
        Time until this measure (a name or an expression) is settled, rather than the whole state.
    direction : {'backward', 'forward'}
        Backward: the least horizon that settles each sample. Forward: when envelopes run forward first
        meet, which has the same law and costs about a fifth. With `measure` or `split` a forward run
        would have another law, so they are always timed backward.
    split : int
        Time the algorithm that splits at this many states. By default, the envelopes alone.
    max_horizon : int, optional
        Censor runs at this many events.
    {common}

    Returns
    -------
    CouplingTimes
    """
    options = checked_options(
        backend, threads, device, client, progress, phase_bounds, split or 0, max_horizon
    )
    return run_times(
        model, index_range(n, start), seed_or_fresh(seed), options, measure, direction, confidence
    )


def run_times(
    model: Model,
    indices: range,
    seed: int,
    options: Options,
    measure: str | None = None,
    direction: str = "backward",
    confidence: float = 0.95,
) -> CouplingTimes:
    model, settings = checked_network(model, "a study of coupling times"), options.settings
    direction, confidence = (
        choice("direction", direction, "backward", "forward"),
        within("confidence", confidence, 0, 1),
    )
    check_memory(100 * len(indices), "Time fewer runs.")
    # With a limit of the user's own, even a model that cannot couple has an answer: all censored.
    options = replace(options, settings=replace(settings, accept_unfinished=settings.max_horizon is not None))
    job = _TimesJob(
        model, seed, options, len(indices), None if measure is None else [one_measure(model, measure)]
    )
    job.forward = direction == "forward" and measure is None and not settings.split
    notes = (
        []
        if job.forward or direction == "backward"
        else ["Timed backward: with a measure or splitting, forward times have another law."]
    )
    with Runner(job, options) as runner:
        parts = [part for _, part in runner.parts(indices, "timing")]
    times = np.concatenate([np.minimum(times, limit) for times, limit in parts])
    censored = np.concatenate([times > limit for times, limit in parts])
    if censored.mean() > 0.5:
        notes.append("Raise max_horizon, or set split if the envelopes cannot meet.")
    used = "forward" if job.forward else "backward"
    return CouplingTimes(
        times,
        censored,
        used,
        published_bounds(job.system),
        model,
        seed,
        indices.start,
        confidence,
        tuple(notes),
    )
