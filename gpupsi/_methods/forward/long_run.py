"""A long forward run from the start: whether a model settles, how soon, and how its tails fall."""

import math
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend, Slots
from gpupsi._events.stream import Stream
from gpupsi._types import Array

_STREAM = Stream(seed=0, first=2**63 + 2**32)  # fixed, so that what is found depends on the model alone
_RUNS, _LOOKS = 64, 64  # one vector of trajectories, and the looks at them in each doubling
_FIRST, _LONGEST = 2**10, 2**22  # events; the longest run takes from a fraction of a second to a few
_RAREST_SEEN = 300  # times that the rarest event should occur over all the runs


class LongRun(NamedTuple):
    events: int  # after which it had settled, or it was given up
    counts: Array  # [queue, run, look], over the last half of the run
    unsettled: list[int]  # the queues that had not
    states: Array  # [component, run], at the end


def long_run(backend: Backend, watched: list[int], extra: int = 1) -> LongRun:
    """Doubles until the watched queues have stopped drifting and the runs agree, and then `extra` times."""
    system, every = backend.system, Slots(_RUNS)
    queues, boxes = len(system.network.queues), backend.new_boxes(_RUNS)
    least = (
        _RAREST_SEEN * system.total_rate / min(event.rate for event in system.events if event.rate) / _RUNS
    )
    backend.advance(boxes, every, _STREAM, 0, _FIRST, fresh=True)
    time, before, streak = _FIRST, np.full((len(watched), _RUNS), math.nan), 0
    while True:
        looks, step = [], time // _LOOKS
        for begin in range(time, 2 * time, step):
            backend.stop.horizon = begin
            backend.advance(boxes, every, _STREAM, begin, begin + step, fresh=False)
            looks.append(backend.download(boxes[1, :queues]).astype(np.int64))
        counts, time = np.stack(looks, axis=2), 2 * time
        is_settled = has_settled(counts[watched], before)
        before, streak = counts[watched].mean(axis=2), streak + 1 if is_settled.all() else 0
        if (streak > extra and time >= least) or time >= _LONGEST:
            return LongRun(
                time >> max(streak - 1, 0),
                counts,
                np.array(watched, int)[~is_settled].tolist(),
                backend.download(boxes[1]),
            )


def has_settled(counts: Array, before: Array) -> Array:
    """For each queue, from its counts [queue, run, look] and each run's mean over the time before them."""
    means, spread = counts.mean(axis=2), counts.std(axis=(1, 2))
    drift = means - before
    is_level = np.abs(drift.mean(axis=1)) <= 4 * drift.std(axis=1) / math.sqrt(means.shape[1]) + 0.02 * spread
    # Runs that each spread as widely as all together have forgotten where they were.
    return np.asarray(is_level & (means.std(axis=1) <= 0.4 * spread))


def tail(counts: Array) -> tuple[int, float]:
    """The most that was seen, and the customers over which the tail's probability falls by a factor of e."""
    excesses = [
        (counts[counts >= level] - level).mean() for level in np.quantile(counts, [0.9, 0.99], method="lower")
    ]
    return int(counts.max()), float(max(excesses)) + 0.5
