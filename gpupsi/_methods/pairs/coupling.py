"""A lagged pair: two trajectories on common random numbers, run until they meet."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Slots
from gpupsi._events.stream import Stream
from gpupsi._types import Array

_OWN_EVENTS = 2**63  # added to a pair's index, for the events that its second trajectory does not share
_BURST = 4  # one part in this many of each period is not shared


class Coupling(NamedTuple):
    """Shared events keep some differences for ever, such as one of parity. With a `period`, the second
    trajectory has events of its own at the end of each. When is fixed in advance, so it keeps its law."""

    shares_clocks: bool = True
    period: int = 0


class Pairs:
    """`second` joins in when `join` is called, and is dropped from each pair that is found to have met."""

    def __init__(self, backend: Backend, stream: Stream, size: int, period: int) -> None:
        self.backend, self.stream, self.period = backend, stream, period
        self.all, self.unmet = Slots(size), Slots(0)
        self.first, self.second = backend.new_boxes(size), backend.new_boxes(size)
        self.time = self.joined = 0
        backend.advance(self.first, self.all, stream, 0, 0, fresh=True)

    def join(self, states: Buffer | None = None) -> None:
        """From the start, unless other states are given."""
        if states is None:
            self.backend.advance(self.second, self.all, self.stream, 0, 0, fresh=True)
        else:
            self.second = states
        self.joined, self.unmet = self.time, self.backend.apart(self.first, self.second, self.all)

    def advance(self, end: int, only_unmet: bool = False) -> None:
        backend, stream = self.backend, self.stream
        backend.stop.horizon = end
        backend.advance(
            self.first, self.unmet if only_unmet else self.all, stream, self.time, end, fresh=False
        )
        while self.unmet.size and self.time < end:
            until, is_own = end, False
            if self.period:
                left = self.period - (self.time - self.joined) % self.period
                is_own = left <= self.period // _BURST
                until = min(end, self.time + left - (0 if is_own else self.period // _BURST))
            own = stream._replace(first=(stream.first + (_OWN_EVENTS if is_own else 0)) % 2**64)
            backend.advance(self.second, self.unmet, own, self.time, until, fresh=False)
            self.time = until
        self.time = end
        if self.unmet.size:
            self.unmet = backend.apart(self.first, self.second, self.unmet)

    def looks(self, ages: Iterable[int], limit: int) -> Iterable[int]:
        """These ages of the second trajectory up to the limit, and the end of each shared stretch: a pair
        that has met by then must be seen, or its own events would part it again."""
        last = 0
        for age in ages:
            age = min(age, limit)
            shared = self.period - self.period // _BURST
            if self.period:
                yield from range(last + (shared - last - 1) % self.period + 1, age, self.period)
            yield (last := age)
            if age == limit:
                return

    def meeting_times(self, ages: Iterable[int], limit: int) -> Array:
        """The first of the looks at which each pair had met; limit + 1 if none."""
        times = np.zeros(self.all.size, np.int64)
        for age in self.looks(ages, limit):
            if not self.unmet.size:
                break
            times[self.backend.numbers_of(self.unmet)] = age
            self.advance(self.joined + age, only_unmet=True)
        times[self.backend.numbers_of(self.unmet)] = limit + 1
        return times
