"""How many samples to draw for a wanted precision or time.

Stopping when a run looks good enough biases it. So a pilot on other indices fixes the number first,
and is then thrown away: the estimate is a plain mean of a number of samples that they had no say in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gpupsi._clock import working_time
from gpupsi._methods.means.tally import Tally
from gpupsi._results.confidence import Estimate
from gpupsi._runs.options import LAST_INDEX

DEFAULT_MOST = 10**9  # with only a relative error to go by, which a measure that is always 0 never meets
_PILOT_ERROR = 0.2  # about a hundred hits, for a rare event
_SURE = 1024  # indices, from which a variance is known to about a tenth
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
    if math.isnan(estimate.value):  # by its low end, either undefined for good or not yet seen
        return 0.0 if math.isnan(estimate.low) else math.inf
    half = (estimate.high - estimate.low) / 2 if estimate.high != estimate.low else 0.0
    if abs(estimate.value) > 0:
        return half / abs(estimate.value)
    return math.inf if half else 0.0


def groups_for(aim: float, seen: float, groups: int) -> int:
    """From a pilot of this many that had this error. The margin is for the pilot's own error, in the mean
    and in the variance: with it, about one run in fifty falls short."""
    return math.ceil(groups * (seen / aim) ** 2 * (1.2 + 3 * seen + 4 / math.sqrt(groups)))


def groups_to_draw(
    target: Target,
    most: int,
    began: float,
    run: Callable[[range], Tally],
    error: Callable[[Tally], float],
    fewest: int = 1024,
    granule: int = 2,
    tally: Tally | None = None,
) -> int:
    """`run` tallies a range of indices, and `error` is a tally's worst relative error. The variance is judged
    from `fewest` indices or more, and no run has under `granule`. The pilot may begin with a `tally`."""
    size = max(4, granule) if target.seconds else fewest
    if not tally or target.seconds:  # its pace is not known
        tally = Tally()
    has_run = bool(tally.groups)
    while True:
        started, size = working_time(), min(size, most)
        if not has_run:
            tally = tally.plus(run(range(LAST_INDEX + tally.groups, LAST_INDEX + tally.groups + size)))
        now, seen, has_run = working_time(), error(tally), False
        affordable = most
        if target.seconds is not None:
            affordable = min(
                most, int(0.95 * (began + target.seconds - now) * size / max(now - started, 1e-6))
            )
        needed = most
        if target.relative_error is not None and seen <= _PILOT_ERROR and tally.groups >= fewest:
            needed = max(groups_for(target.relative_error, seen, tally.groups), tally.groups)
        # The first stage also pays for starting, so it says nothing about the pace.
        is_timed = target.seconds is None or (
            tally.groups > size and now - started > _PILOT_SHARE * target.seconds
        )
        # Twice the pilot would cost less than it saves of the margin.
        is_rough = target.seconds is None and tally.groups < _SURE and 4 * tally.groups**1.5 < needed
        is_sized = (needed < most and not is_rough) or 8 * tally.groups > most
        if (is_sized and (is_timed or min(needed, most) <= affordable)) or (
            is_timed and target.seconds is not None
        ):
            return max(min(needed, affordable), min(granule, most))
        size = max(size, tally.groups) * (3 if target.seconds else 1)
