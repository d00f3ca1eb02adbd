"""A batch of samples on a backend, and the test of which have coupled."""

from collections.abc import Sequence

import numpy as np

from gpupsi._backends.base import Backend, Slots
from gpupsi._driver import splitting
from gpupsi._events.stream import Stream
from gpupsi._expressions.code import Code
from gpupsi._types import Array


class Batch:
    """With `codes`, a sample is settled once those measures are (Vincent 2005, algorithm 4); else once
    its box is one state."""

    def __init__(self, backend: Backend, stream: Stream, size: int, codes: Sequence[Code] | None) -> None:
        self.backend, self.stream, self.codes = backend, stream, codes
        self.all = self.pending = Slots(size)
        self.boxes = backend.new_boxes(size)
        self.values = backend.empty((2, len(codes), size), np.float64) if codes else None
        self.needed_splitting = 0
        self.events = 0

    def unsettled(self, slots: Slots) -> Slots:
        if self.codes:
            return self.backend.evaluate(self.boxes, slots, self.codes, self.values, listing=True)
        return self.backend.uncoupled(self.boxes, slots)

    def bound(self, slots: Slots, begin: int, end: int, fresh: bool, spans: Array | None = None) -> Slots:
        """Advance the envelopes; returns the slots still unsettled."""
        self.backend.stop.horizon = max(-begin, end)
        self.backend.advance(self.boxes, slots, self.stream, begin, end, fresh, spans)
        self.events += slots.size * (end - begin)
        return self.unsettled(slots)

    def follow(self, numbers: Array, horizons: Array | int, limit: int, effort: int) -> Slots:
        """Split on the host, from each horizon to time 0; returns the slots still unsettled."""
        backend, slots = self.backend, self.backend.slots_of(numbers)
        horizons = np.broadcast_to(horizons, numbers.shape)
        backend.stop.horizon = int(horizons.max())
        hulls = splitting.hulls(backend, self.stream, numbers, horizons, limit, effort)
        backend.copy(self.boxes, slots, backend.upload(hulls.astype(backend.word)), Slots(slots.size))
        self.events += int(horizons.sum())
        return self.unsettled(slots)

    def box(self, number: int) -> Array:
        one = self.backend.new_boxes(1)
        self.backend.copy(one, Slots(1), self.boxes, self.backend.slots_of(np.array([number])))
        return self.backend.download(one)[:, :, 0]
