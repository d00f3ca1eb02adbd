"""Tunes pairs from runs on a stream of their own. The tuning depends on the model alone."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpupsi._analysis import structure
from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import Backend, Slots
from gpupsi._backends.watch import AlarmPassed
from gpupsi._driver import diagnosis
from gpupsi._driver.schedule import doubling, grid
from gpupsi._errors import CouplingError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream, philox
from gpupsi._events.system import System
from gpupsi._methods.forward.cuts import measured_extent
from gpupsi._methods.pairs.coupling import Coupling, Pairs
from gpupsi._methods.preparing import BackendFactory
from gpupsi._types import Array

_STREAM = Stream(seed=0, first=2**62 + 2**40)
_PAIRS, _SLOW_PAIRS = 256, 64  # the latter once a lag is long
_SLOW_LAG = 2**18
LIMIT = 2**21  # events for a pair to meet, by default: failing takes seconds
_TILTS, _TILTED = 8, 8  # ways to push the model away from its start, and the trajectories for each
_PUSH = 2**14  # events; enough to fill or drain thousands of places
FORWARD = "If they cannot, method='forward' runs plain replications, which may be biased by their start."


class Meeting(NamedTuple):
    spec: SystemSpec
    coupling: Coupling
    events: int  # within which about 99 % of pairs meet
    warning: str = ""


def pairs_spec(facts: Facts, shares_clocks: bool = True) -> SystemSpec:
    """Where no event need ever be void, the chain may be periodic, and looks at a fixed stride would see only
    some of its states. The service of a queue that can empty is such an event."""
    network = facts.network
    can_empty = facts.drains or (
        sum(queue.servers > 0 for queue in network.queues) > 1
        and not any(d.block for d in network.deliveries())
    )
    is_lazy = bool(network.events) or not can_empty
    return SystemSpec(
        network, measured_extent(facts), plain=True, shares_clocks=shares_clocks, is_lazy=is_lazy
    )


def learn(facts: Facts, open_backend: BackendFactory, limit: int | None) -> Meeting:
    return facts.once((Meeting, limit), lambda: _learn(facts, open_backend, limit))


def _learn(facts: Facts, open_backend: BackendFactory, limit: int | None) -> Meeting:
    """Lengthens the lag until every pair meets well within it: the first trajectory has then had time to
    get wherever it usually is."""
    diagnosis.refuse(facts.faults.several_classes)
    opened, limit = {True: open_backend(pairs_spec(facts))}, limit or LIMIT
    for lag in (2 * min(4**power, limit) for power in range(4, math.ceil(math.log(max(limit, 256), 4)) + 1)):
        for coupling in _couplings(opened[True].backend.system, lag):
            if coupling.shares_clocks not in opened:
                opened[False] = open_backend(opened[True].spec._replace(shares_clocks=False))
            own = opened[coupling.shares_clocks]
            times = own.run(functools.partial(_lagged, period=coupling.period, lag=lag))
            if times.max() <= lag // 2:
                events = int(np.quantile(times, 0.99, method="higher"))
                far, warning = _from_afar(own.backend, coupling.period, max(64 * events, min(limit, LIMIT)))
                return Meeting(own.spec, coupling, max(events, far, 16), warning)
            if coupling == Coupling() and np.sum(times > lag // 2) < 0.8 * np.sum(times > lag // 8):
                break  # they are still meeting, and only need longer
    raise not_met(facts, limit)


def not_met(facts: Facts, limit: int) -> CouplingError:
    stuck = facts.deadlocked
    return CouplingError(
        f"pairs of trajectories have not met within {limit:,} events. "
        + (
            f"{structure.names(facts.network, stuck)} can deadlock. "
            if stuck
            else "The model mixes very slowly, or has several steady states. "
        )
        + f"If they should meet, raise max_horizon. {FORWARD}"
    )


def _couplings(system: System, lag: int) -> Iterator[Coupling]:
    """Shared events first. Then short and long periods, and last the envelopes' own events for phases."""
    yield Coupling()
    if lag >= 2**11:
        yield from (Coupling(period=period) for period in sorted({4 * math.isqrt(lag) // 32 * 32, lag // 32}))
    if lag >= 2**15 and any(queue.service or queue.laws for queue in system.network.queues):
        yield Coupling(shares_clocks=False)


def _ages() -> Iterator[int]:
    """About a fifth apart."""
    return itertools.islice(grid(), 0, None, 2)


def _lagged(backend: Backend, period: int, lag: int) -> Array:
    pairs = Pairs(backend, _STREAM, _PAIRS if lag < _SLOW_LAG else _SLOW_PAIRS, period)
    pairs.advance(lag)
    pairs.join()
    return pairs.meeting_times(_ages(), lag // 2)


def _from_afar(backend: Backend, period: int, limit: int) -> tuple[int, str]:
    """Two trajectories from one start say nothing of a well that neither found. So others are pushed far
    away, and must then meet one from the start. Returns how long a well held them, and a warning."""
    pushes = [_pushed(backend, rates, number) for number, rates in enumerate(tilts(backend.system))]
    for back in itertools.count(1):  # a state next to an alarm may pass it, so try less far
        pairs = Pairs(backend, _STREAM, _TILTS * _TILTED, period)
        far = np.concatenate([each[max(len(each) - back, 0)] for each in pushes], axis=2)
        pairs.join(backend.upload(far))
        with contextlib.suppress(AlarmPassed):
            times = pairs.meeting_times(_ages(), limit).reshape(_TILTS, _TILTED)
            break
        if back > max(map(len, pushes)):
            return 0, ""
    if times.max() > limit:
        state = structure.state_name(backend.system.network, far[0, :, times.argmax()])
        return 0, far_warning(state, limit)
    # Draining a full queue takes about as long every time. Leaving a well does not.
    return int(max((3 * own.max() for own in times if own.std() > own.mean() / 2), default=0)) // 2, ""


def far_warning(state: str, limit: int) -> str:
    return (
        f"The interval cannot be trusted: a run from ({state}) had not met one from the start after "
        f"{limit:,} events. The model may have a second well that the pairs never found. Raise "
        "max_horizon, or solve it."
    )


def tilts(system: System) -> Iterator[list[float]]:
    """Rates that fill the network, that empty it, and random ones. Any reach only states that the model
    can."""
    queues, occurs = len(system.network.queues), np.array([event.rate > 0 for event in system.events])
    steps = (
        [
            cases[0].value
            for component, cases in event.updates
            if component < queues and isinstance(cases[0].value, int)
        ]
        for event in system.events
    )
    gains = np.sign([sum(each) for each in steps])
    draws = (
        philox(np.broadcast_arrays(np.arange(len(gains)), np.arange(_TILTS - 2)[:, None], 0, 0), 0)[0] % 11
    )
    yield from ((occurs * 2.0**powers).tolist() for powers in (5 * gains, -5 * gains, *draws.astype(int)))


def _pushed(backend: Backend, rates: list[float], number: int) -> list[Array]:
    """The states after each doubling of the push, as long as no alarm is passed."""
    tilted, boxes, stream = (
        backend.with_rates(rates),
        backend.new_boxes(_TILTED),
        _STREAM._replace(seed=1 + number),
    )
    states, time = [], 0
    with contextlib.suppress(AlarmPassed):
        for end in (0, *doubling(64, _PUSH)):
            tilted.advance(boxes, Slots(_TILTED), stream, time, end, fresh=not end)
            states.append(backend.download(boxes).copy())
            time = end
    return states
