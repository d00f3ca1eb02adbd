"""How many samples to draw for a wanted precision or time.

Stopping when a run looks good enough biases it. So a pilot on other indices fixes the number first,
and is then thrown away: the estimate is a plain mean of a number of samples that they had no say in.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from gpupsi._methods.means.tally import Tally
from gpupsi._results.confidence import Estimate
from gpupsi._runs.options import LAST_INDEX

DEFAULT_MOST = 10**9  # with only a relative error to go by, which a measure that is always 0 never meets
_PILOT_ERROR = 0.2  # about a hundred hits, for a rare event
_PILOT_SHARE = 0.05  # of the time budget, for the pilot's last stage


@dataclass(frozen=True)
class Target:
    n: int | None
    relative_error: float | None = None
    seconds: float | None = None

    @property
    def is_fixed(self) -> bool:
        return self.relative_error is None and self.seconds is None

    @property
    def most(self) -> int:
        return self.n or (DEFAULT_MOST if self.seconds is None else LAST_INDEX // 2)


def relative_error(estimate: Estimate) -> float:
    half = (estimate.high - estimate.low) / 2
    if abs(estimate.value) > 0:
        return half / abs(estimate.value)
    return math.inf if half else 0.0


def groups_to_draw(
    target: Target,
    most: int,
    began: float,
    run: Callable[[range], Tally],
    error: Callable[[Tally], float],
    fewest: int = 1024,
    granule: int = 2,
) -> int:
    """`run` tallies a range of indices, and `error` is a tally's worst relative error. The variance is judged
    from `fewest` indices or more, and no run has under `granule`."""
    tally, size = Tally(), max(4, granule) if target.seconds else fewest
    while True:
        started, size = time.monotonic(), min(size, most)
        tally = tally.plus(run(range(LAST_INDEX + tally.groups, LAST_INDEX + tally.groups + size)))
        now, seen = time.monotonic(), error(tally)
        affordable = most
        if target.seconds is not None:
            affordable = min(
                most, int(0.95 * (began + target.seconds - now) * size / max(now - started, 1e-6))
            )
        needed = most
        if target.relative_error is not None and seen <= _PILOT_ERROR and tally.groups >= fewest:
            # The margin covers the pilot's own error, in the mean and in the variance.
            needed = math.ceil(tally.groups * (seen / target.relative_error) ** 2 * (1.15 + seen))
            needed = max(needed, tally.groups)
        # The first stage also pays for compiling, so it says nothing about the pace.
        is_timed = target.seconds is None or (
            tally.groups > size and now - started > _PILOT_SHARE * target.seconds
        )
        is_sized = needed < most or 8 * tally.groups > most
        if (is_sized and (is_timed or min(needed, most) <= affordable)) or (
            is_timed and target.seconds is not None
        ):
            return max(min(needed, affordable), min(granule, most))
        size = max(size, tally.groups) * (3 if target.seconds else 1)
