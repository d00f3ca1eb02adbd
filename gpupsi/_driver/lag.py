"""Starting the lower envelope late, which halves the work of a step until then.

Where queues drain, the lower bounds meet the true states long before the upper ones do, and zero is a
bound at any time.
"""

from collections.abc import Sequence

from gpupsi._backends.base import Backend
from gpupsi._driver.batch import Batch
from gpupsi._driver.schedule import Plan
from gpupsi._events.stream import Stream
from gpupsi._expressions.code import Code

_WORTH_COMPILING = 2**29  # events in all the samples
_SHARES = (0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05)  # of the horizon
_SAVING = 0.25  # of an event's time, which is also spent on drawing it
_RETRY = 1.7  # horizons, for a sample that fails


def best_lag(
    backend: Backend, codes: Sequence[Code] | None, plan: Plan, stream: Stream, size: int, samples: int
) -> int:
    """The events for which the lower bounds should run; 0 for all. The plan is from this stream and size."""
    usual = next(((h, s) for h, s in zip(plan.horizons, plan.survival, strict=True) if s <= 0.15), None)
    if (
        not usual
        or plan.splits_first
        or samples * plan.mean < _WORTH_COMPILING
        or not (twin := backend.upper_twin)
    ):
        return 0
    horizon, failing = usual
    batch, upper = Batch(backend, stream, size, codes), backend.new_boxes(size)
    time, best, least = 0, 0, 0.98
    for lag in (int(share * horizon) // 8 * 8 for share in _SHARES):
        twin.advance(upper, batch.all, stream, time, horizon - lag, fresh=not time)
        backend.copy(batch.boxes, batch.all, upper, batch.all)
        time, left = horizon - lag, batch.bound(batch.all, horizon - lag, horizon, fresh=False).size
        cost = 1 - _SAVING * time / horizon + _RETRY * ((left + 0.5) / (size + 1) - failing)
        if cost > least + 0.03:
            break
        best, least = (lag, cost) if cost < least else (best, least)
    return best
