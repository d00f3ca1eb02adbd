"""A coupling trial: whether a model's samples couple at all, within a fixed number of events.

Its stream is fixed, so a choice that rests on it is the same on every machine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import Backend
from gpupsi._driver.batch import Batch
from gpupsi._driver.schedule import doubling
from gpupsi._driver.settings import Settings
from gpupsi._driver.splitting import listing_of, states_to_follow
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._expressions.code import Code

_STREAM = Stream(seed=0, first=2**63)
_RUNS, _SPLIT_RUNS = 64, 4
_FIRST_SPLIT = 2**14  # events; envelopes that have met by then are cheaper than any splitting
_SPLIT_EFFORT = 2**28  # steps of single trajectories for one sample: a tenth of a second
_SPLIT_COST = 32  # events of the fast loop for one that is followed
_LISTED_COST = 200  # events of the fast loop for each listed state, over the time that they take to merge


class CouplingTrial(NamedTuple):
    horizon: int  # at which samples couple; 0 if the envelopes stall and splitting does not help
    cost: int = 0  # of one sample, in events of the fast loop
    splits: bool = False


def coupling_trial(facts: Facts, backend: Backend, codes: Sequence[Code] | None) -> CouplingTrial:
    return facts.once((backend.system, tuple(codes or ())), lambda: _trial(backend, codes))


def envelope_horizon(facts: Facts, backend: Backend, codes: Sequence[Code] | None, limit: int) -> int:
    """At which the envelopes alone settle most samples; 0 if that is beyond the limit."""

    def measure() -> int:
        batch, begin = Batch(backend, _STREAM, _RUNS, codes), 0
        for time in doubling(16, limit):
            if batch.bound(batch.all, begin, time, fresh=not begin).size <= _RUNS // 16:
                return time
            begin = time
        return 0

    return facts.once((backend.system, tuple(codes or ()), limit), measure)


def _budget(system: System) -> int:
    """A second or two. An elementary network gets the most, as it must keep its samples if it has any."""
    stiffness = system.total_rate / min(event.rate for event in system.events if event.rate)
    wanted = min(max(2**21, 64 * stiffness), 2**23) if system.extent.goes_by_start else 2**24
    return int(wanted if len(system.events) <= 100 else wanted // 4)


def _trial(backend: Backend, codes: Sequence[Code] | None) -> CouplingTrial:
    system, batch = backend.system, Batch(backend, _STREAM, _RUNS, codes)
    time, widths, left, size = 0, [], _RUNS, np.inf
    while time < _budget(system):
        begin, time = time, max(2 * time, 64)
        if not system.plain:
            if (left := batch.bound(batch.all, begin, time, fresh=not begin).size) <= _RUNS // 2:
                return CouplingTrial(time, time)
            boxes = backend.download(batch.boxes).astype(np.int64)
            widths.append((boxes[1] - boxes[0])[: system.intervals].sum(axis=0))
            size = system.median_size(boxes)
        is_shrinking = len(widths) > 2 and (left < _RUNS or np.mean(widths[-1] < 0.99 * widths[-3]) >= 0.9)
        if (
            time >= _FIRST_SPLIT
            and not is_shrinking
            and (found := _splitting(backend, codes, time // 8, size))
        ):
            return found
    is_shrinking = len(widths) > 2 and (left < _RUNS or np.mean(widths[-1] < widths[-3]) >= 0.9)
    return CouplingTrial(4 * time, 4 * time) if is_shrinking else CouplingTrial(0)


def _splitting(
    backend: Backend, codes: Sequence[Code] | None, horizon: int, box_size: float
) -> CouplingTrial | None:
    system, limit = backend.system, Settings().split_limit(backend.system, horizon)
    if (states := states_to_follow(system, box_size)) > limit:
        return None
    batch = Batch(backend, _STREAM, _SPLIT_RUNS, codes)
    if 2 * batch.follow(np.arange(_SPLIT_RUNS), horizon, limit, _SPLIT_EFFORT).size >= _SPLIT_RUNS:
        return None
    return CouplingTrial(
        horizon, _SPLIT_COST * horizon + (_LISTED_COST * int(states) if listing_of(system) else 0), True
    )
