"""The rounds of backward coupling for an explicit chain."""

import numpy as np

from gpupsi._backends.chains import ChainCoupler
from gpupsi._driver.schedule import doubling
from gpupsi._errors import CouplingError
from gpupsi._events.stream import Stream
from gpupsi._types import Array

_DEFAULT_LIMIT = 2**30  # steps: minutes for one sample, even of a small chain


class ChainSampler:
    def __init__(self, coupler: ChainCoupler, max_horizon: int | None) -> None:
        self._coupler, self._limit = coupler, max_horizon or _DEFAULT_LIMIT
        self._first = 8

    def couple(self, stream: Stream, size: int) -> Array:
        states, pending = np.empty(size, np.int64), np.arange(size)
        needed = np.empty(size, np.int64)
        for horizon in doubling(self._first, self._limit):
            states[pending], needed[pending] = self._coupler.couple(stream, pending, horizon), horizon
            pending = pending[states[pending] < 0]
            if not len(pending):
                # Most of a round's work is in its first steps, so the next batch should rarely need two.
                self._first = int(np.quantile(needed, 0.9, method="higher"))
                return states
        raise CouplingError(
            f"sample {stream.first + pending[0]} has not coupled within {self._limit:,} steps. The chain "
            "mixes very slowly: look for groups of states that are only weakly linked, or raise max_horizon."
        )
