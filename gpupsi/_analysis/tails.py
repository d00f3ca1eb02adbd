"""Proved tail bounds, which give an unlimited queue its cut.

A queue is dominated either by an M/M/c queue in a network of product form, or by a random walk, whose
tail Kingman (1970) bounds.
"""

import bisect
import math
from dataclasses import replace

import numpy as np

from gpupsi._analysis import traffic
from gpupsi._events.extent import Extent
from gpupsi._events.formulas import chance
from gpupsi._events.lowering import lower
from gpupsi._events.system import System
from gpupsi._expressions import intervals
from gpupsi._model.network import UNLIMITED, Network
from gpupsi._types import Array

_WORTH_CUTTING = 128  # a cut is seldom below half of a smaller capacity
_FIRST_ROOM = 94  # with its margin it fits a byte, and most queues never need more
_HIGHEST_CUT = 2**28  # beyond it, no sample would ever couple
_LEVELS = np.array(sorted({int(k) - 1 for k in np.ceil(1.02 ** np.arange(-1, 980))}))  # up to the highest cut


def log_odds(network: Network) -> float:
    """Of each queue's tail, so that all together are below 2^-64."""
    return 64 * math.log(2) + math.log(len(network.queues))


def rounded_up(level: float) -> int:
    """To four significant bits, so that the last digit of a logarithm cannot change a model's events."""
    step = 2 ** max(int(level).bit_length() - 4, 0)
    return (int(level) // step + 1) * step


def proved_extent(network: Network, static: Extent) -> Extent:
    """The cut of a queue for which there is no proof is left at its top."""
    extent = static
    if static.is_elementary and max(extent.tops) < _WORTH_CUTTING:
        return extent.with_rooms(dict(enumerate(extent.tops)))
    if network.needs_jumps and (network.has_instants or network.timetable):  # its rates are not those in time
        return extent.with_rooms({k: min(top, _FIRST_ROOM) for k, top in enumerate(extent.tops)})
    cuts = {
        queue: cut
        for queue, work in traffic.dominating_work(network).items()
        if (cut := _many_servers(work, network.queues[queue].servers, log_odds(network))) < _HIGHEST_CUT
    }
    if not any(queue.laws for queue in network.queues):
        gated = (
            any(network.rate_formulas())
            or network.events
            or any(len(each.when) > 1 for each in network.arrivals)
        )
        tops = list(extent.tops)
        for queue in (queue for queue in extent.unlimited if gated or queue not in cuts):
            drift = _Drift(lower(network, static, phase_sets=False), queue, tops)
            tops[queue] = drift.top()
            cuts[queue] = min(cuts.get(queue, UNLIMITED), drift.cut(log_odds(network)))
        extent = replace(extent, tops=tuple(tops))
    extent = extent.with_cuts(cuts)
    # A single trajectory passes half a cut once in 2^32 events. A line costs time, so it starts short.
    rooms = {
        k: _FIRST_ROOM if top == UNLIMITED or network.queues[k].laws else top
        for k, top in enumerate(extent.tops)
    }
    return extent.with_rooms(
        rooms | {k: cut // 2 for k, cut in enumerate(extent.cuts) if cut < extent.tops[k]}
    )


def _many_servers(work: float, servers: int, odds: float) -> int:
    """Of an M/M/c queue. With fewer servers its count is only higher, so there need not be many spare."""
    if not work < min(servers, 2**24):
        return UNLIMITED
    servers = min(servers, int(work + 20 * math.sqrt(work)) + 100)
    logs = np.concatenate([[0], np.cumsum(np.log(max(work, 1e-300) / np.arange(1, servers + 1)))])
    load = max(work, 1e-300) / servers
    logs[-1] -= math.log1p(-load)  # now of all the counts from `servers` on
    tails = np.logaddexp.accumulate(logs[::-1])[::-1]
    tails -= tails[0]
    if tails[-1] < -odds:
        return rounded_up(int(np.argmax(tails < -odds)))
    return rounded_up(servers + (odds + tails[-1]) / -math.log(load))


class _Drift:
    """One queue, with the others as unkind to it as their ranges allow."""

    def __init__(self, system: System, queue: int, tops: list[int]) -> None:
        self.queue, self.start = queue, system.initial[queue]
        self.tops = np.array([*tops, *(top for top, _ in system.components[len(tops) :])])
        self.cases = [
            (event.rate, chance(case.condition), case)
            for event in system.events
            for update in event.updates
            for case in update.cases
            if update.component == queue and event.rate
        ]
        self.steps = [
            case.value for _, _, case in self.cases if isinstance(case.value, int) and not case.assigns
        ]
        assigned = (case.value for _, _, case in self.cases if case.assigns)
        highest = [intervals.extent(v, tuple(self.tops))[1] if isinstance(v, tuple) else v for v in assigned]
        self.floor = int(min(max([0, *np.nan_to_num(highest, nan=UNLIMITED)]), UNLIMITED))

    def _rates(self, levels: Array) -> list[tuple[int, Array]]:
        """Each step, with its highest rate from counts above the levels if it rises, and else its lowest."""
        low, high = (
            np.zeros((len(self.tops), len(levels))),
            np.repeat(self.tops[:, None], len(levels), axis=1),
        )
        low[self.queue] = levels + 1
        rates = []
        for rate, code, case in self.cases:
            if isinstance(case.value, int) and not case.assigns:
                least, most = intervals.bounds(code, low, high)
                rates.append(
                    (case.value, rate * np.nan_to_num(most if case.value > 0 else least, nan=case.value > 0))
                )
        return rates

    def top(self) -> int:
        """The count stops where nothing can raise it any more."""

        def rises(level: int) -> bool:
            return any(step > 0 and rate[0] > 0 for step, rate in self._rates(np.array([level - 1])))

        if rises(_HIGHEST_CUT):
            return UNLIMITED
        stuck = bisect.bisect_left(range(_HIGHEST_CUT), True, key=lambda level: not rises(level))
        return max(stuck - 1 + max([0, *self.steps]) if stuck else 0, self.floor, self.start)

    def cut(self, odds: float) -> int:
        """Above a level, the count is below a random walk, whose tail Kingman's bound gives (1970).
        A step down is counted as one, since a longer one may be cut short."""
        rates = [(max(step, -1), rate) for step, rate in self._rates(_LEVELS)]
        low, high = np.zeros(len(_LEVELS)), np.full(len(_LEVELS), 32 / max([1, *self.steps]))
        for _ in range(48):
            middle = (low + high) / 2
            falls = sum(rate * np.expm1(step * middle) for step, rate in rates) < np.zeros(len(_LEVELS))
            low, high = np.where(falls, middle, low), np.where(falls, high, middle)
        best = (np.maximum(_LEVELS + max([0, *self.steps]), self.floor) + odds / np.maximum(low, 1e-30)).min()
        return rounded_up(best) if best < _HIGHEST_CUT else UNLIMITED
