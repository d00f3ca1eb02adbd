"""Coupling times, exact to the event. A run that has not coupled at the limit gets limit + 1."""

from collections.abc import Callable

import numpy as np

from gpupsi._backends.base import Slots
from gpupsi._driver.batch import Batch
from gpupsi._driver.sampler import SPLIT_EFFORT, Sampler
from gpupsi._driver.schedule import doubling, grid
from gpupsi._events.stream import Stream
from gpupsi._types import Array

_Try = Callable[[Array, Array], Slots]  # given slots and a time for each, those that do not settle


def backward_times(sampler: Sampler, stream: Stream, size: int) -> Array:
    """The least horizon that settles each sample. Every longer one does too, so it can be bisected."""
    backend, split = sampler.backend, sampler.settings.split_states
    batch = Batch(backend, stream, size, sampler.codes)

    def attempt(numbers: Array, horizons: Array) -> Slots:
        if split:
            return batch.follow(numbers, horizons, min(split, backend.system.size), SPLIT_EFFORT)
        spans = np.stack([-horizons, np.zeros_like(horizons)])
        return batch.bound(backend.slots_of(numbers), -int(horizons.max()), 0, True, spans)

    failed, settled = np.full(size, -1), np.full(size, sampler.limit + 1)
    # From a cut, a longer horizon may settle later. The search then has to be the same on every backend.
    numbers, first = (
        np.arange(size),
        64 if backend.system.extent.unlimited else max(int(sampler.plan.mean), 1),
    )
    for horizon in doubling(first, sampler.limit):
        left = backend.numbers_of(attempt(numbers, np.full(len(numbers), horizon)))
        settled[np.setdiff1d(numbers, left)] = failed[left] = horizon
        if not len(numbers := left):
            break
    return _bisect(batch, attempt, failed, settled)


def forward_times(sampler: Sampler, stream: Stream, size: int) -> Array:
    """When the envelopes first meet. They stay together after, so only their last stretch is searched."""
    backend = sampler.backend
    batch, saved = Batch(backend, stream, size, None), backend.new_boxes(size)
    begins, settled = np.zeros(size, np.int64), np.full(size, sampler.limit + 1)
    slots, time = batch.bound(batch.all, 0, 0, fresh=True), 0
    if not slots.size:
        return begins
    numbers = backend.numbers_of(slots)
    for end in (min(horizon, sampler.limit) for horizon in grid()):
        backend.copy(saved, slots, batch.boxes, slots)
        begins[numbers], settled[numbers] = time, end
        slots, time = batch.bound(slots, time, end, fresh=False), end
        numbers = backend.numbers_of(slots)
        if not slots.size or end == sampler.limit:
            break
    failed = begins.copy()
    failed[numbers], settled[numbers] = sampler.limit, sampler.limit + 1

    def attempt(numbers: Array, ends: Array) -> Slots:
        slots = backend.slots_of(numbers)
        backend.copy(batch.boxes, slots, saved, slots)
        return batch.bound(
            slots, int(begins[numbers].min()), int(ends.max()), False, np.stack([begins[numbers], ends])
        )

    return _bisect(batch, attempt, failed, settled)


def _bisect(batch: Batch, attempt: _Try, failed: Array, settled: Array) -> Array:
    while len(numbers := np.flatnonzero(settled - failed > 1)):
        middle = (failed + settled) // 2
        numbers = numbers[np.argsort(middle[numbers], kind="stable")]  # neighbours run in lockstep
        left = batch.backend.numbers_of(attempt(numbers, middle[numbers]))
        done = np.setdiff1d(numbers, left)
        failed[left], settled[done] = middle[left], middle[done]
    return settled
