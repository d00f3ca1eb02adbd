"""The rounds of backward coupling for an explicit chain."""

import numpy as np

from gpupsi._backends.cpu.chains import ChainCoupler
from gpupsi._driver.schedule import doubling
from gpupsi._errors import CouplingError
from gpupsi._events.stream import Stream
from gpupsi._types import Array

_DEFAULT_LIMIT = 2**30  # steps: minutes for one sample, even of a small chain
_FIRST, _KEPT = 8, 256
_MARGIN = 1.3


class ChainSampler:
    def __init__(self, coupler: ChainCoupler, max_horizon: int | None) -> None:
        self._coupler, self._limit = coupler, max_horizon or _DEFAULT_LIMIT
        self._needed = np.zeros(0)  # horizons that would have done for the samples so far

    def couple(self, stream: Stream, size: int) -> Array:
        """Most of a round's work is in its first steps, so a sample should rarely need two. A few go ahead to
        find the horizon."""
        states, done = np.empty(size, np.int64), 0
        while done < size:
            part = np.arange(
                done, min(done + 8 * len(self._needed) + 1, size) if len(self._needed) < _KEPT else size
            )
            self._settle(stream, part, states)
            done += len(part)
        return states

    def _settle(self, stream: Stream, pending: Array, states: Array) -> None:
        first = np.quantile(self._needed, 0.9, method="higher") if len(self._needed) else _FIRST
        self._needed = self._needed[:_KEPT] if len(pending) < _KEPT else np.zeros(0)
        for horizon in doubling(max(int(first), _FIRST), self._limit):
            states[pending], steps = self._coupler.couple(stream, pending, horizon)
            is_settled = states[pending] >= 0
            enough = np.where(steps < horizon, _MARGIN * steps, horizon)[is_settled]
            self._needed = np.append(self._needed, enough)
            if not len(pending := pending[~is_settled]):
                return
        raise CouplingError(
            f"sample {stream.first + pending[0]} has not coupled within {self._limit:,} steps. The chain "
            "mixes very slowly: look for groups of states that are only weakly linked, or raise max_horizon."
        )
