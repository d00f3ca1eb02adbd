"""Whether the jump loop is the cheaper one, and how soon its pairs meet. All goes by counts of events."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpupsi._analysis import structure
from gpupsi._analysis.facts import Facts
from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._backends.numpy.machine import NumpyMachine
from gpupsi._driver import diagnosis
from gpupsi._errors import UnstableError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._methods.forward.cuts import refuse_overload
from gpupsi._methods.forward.long_run import has_settled
from gpupsi._methods.jumps.running import (
    NEVER,
    PILOT_STREAM,
    Items,
    at_start,
    jump_spec,
    paths_of,
    step_cost,
    whole_periods,
    widening,
)
from gpupsi._methods.means import costs
from gpupsi._methods.pairs.pilot import LIMIT, far_warning, not_met, tilts
from gpupsi._routines.paths import Paths
from gpupsi._routines.state import rate_arguments
from gpupsi._stop import Stop
from gpupsi._types import Array

_STIFF = 16  # the ratio of two fixed rates, from which it is worth counting
_MOST_OPERATIONS = 12_000  # of a step; more take too long to compile
_GLANCE, _FIRST_LAG = 24, 256  # events
_PAIRS, _SLOW_PAIRS, _SLOW_LAG = 128, 32, 2**14
_PUSH, _TILTED = 2**10, 4
_SHARES_APART = (0.0, 1 / 64, 1 / 8)


class Meeting(NamedTuple):
    spec: SystemSpec
    apart: float
    time: float  # within which about 99 % of pairs meet
    pace: float  # events in unit time
    warning: str = ""


def fresh_items(machine: Machine, paths: Paths, count: int) -> Items:
    values = at_start(paths, count)
    values[paths.unmet] = 1
    return Items(machine, paths.system, PILOT_STREAM, values)


def _mean(values: Array) -> float:
    return math.fsum(values.tolist()) / len(values)


def first_pace(machine: Machine, paths: Paths, events: int) -> float:
    """Over the first events of a few runs. Zero if most of them come to rest."""
    (items := fresh_items(machine, paths, 8)).run(paths.single, until=NEVER, most=events)
    times = np.sort(items.read(paths.rows.time))
    return events / float(times[3]) if 0 < times[3] < NEVER else 0.0


def is_cheaper(facts: Facts, fewest_void: float = 0) -> bool:
    """Than uniformisation, which draws every event at its highest rate; and with at least so many void events
    for each other."""

    def count() -> bool:
        network = facts.network
        if network.needs_jumps:
            return True
        uniformised = SystemSpec(network, facts.open_extent(), plain=True, shares_clocks=True).system
        rates = [event.rate for event in uniformised.events if event.rate]
        if not (uniformised.has_coins or network.events or max(rates) > _STIFF * min(rates)):
            return False
        if len(uniformised.events) > _MOST_OPERATIONS / 8:
            return False
        _, pace = widening(
            jump_spec(facts),
            lambda system: first_pace(NumpyMachine(Stop.current()), paths_of(system), _GLANCE),
        )
        step = paths_of(jump_spec(facts).system).single
        if not pace or uniformised.total_rate < fewest_void * pace or len(step.operations) > _MOST_OPERATIONS:
            return False
        void = uniformised.total_rate / pace / step_cost(step)  # events, for the price of one jump
        return void > 2 or (void > 1 / 64 and void * costs.event_cost(uniformised) > 1.5)

    return facts.once((is_cheaper, fewest_void), count)


def learn(
    facts: Facts, machine: Machine, limit: int | None, paths: Callable[[System], Paths] = paths_of
) -> Meeting:
    """`paths` gives the routines that the job will use, so that none is compiled for the pilot alone."""

    def work() -> Meeting:
        diagnosis.refuse(facts.faults.several_classes)
        refuse_overload(facts)
        spec, found = widening(
            jump_spec(facts), lambda system: _learn(facts, machine, paths(system), limit or LIMIT)
        )
        return Meeting(spec, *found)

    return facts.once((Meeting, limit), work)


def _learn(facts: Facts, machine: Machine, paths: Paths, limit: int) -> tuple[float, float, float, str]:
    """Lengthens the lag until every pair meets well within it."""
    machine.prepare(paths.single, paths.coupled)
    lag, before = _FIRST_LAG / (first_pace(machine, paths, _GLANCE) or 1), np.zeros(len(facts.network.queues))
    events = 0.0
    while True:
        lag = whole_periods(facts.network, lag)
        ahead = fresh_items(machine, paths, _PAIRS if events < _SLOW_LAG else _SLOW_PAIRS)
        ahead.run(paths.single, until=lag, most=16 * limit)
        values = ahead.read(range(paths.rows.size))
        earlier, events = events, _mean(values[paths.rows.draws])
        counts = values[paths.first[: len(before)]].mean(axis=1)
        # Pairs that meet because nothing has moved yet have shown nothing.
        for apart in _SHARES_APART if events >= _FIRST_LAG / 2 or events <= earlier else ():
            (pairs := Items(machine, paths.system, PILOT_STREAM, values.copy())).run(
                paths.coupled, until=1.5 * lag, apart=apart, is_late=0, most=32 * limit
            )
            times = np.where(pairs.read(paths.unmet), math.inf, pairs.read(paths.met_at) - lag)
            if np.isfinite(times).all():
                time, pace = (
                    max(float(np.quantile(times, 0.99, method="higher")), 16 * lag / events),
                    events / lag,
                )
                far, warning = _from_afar(
                    machine, paths, apart, int(max(64 * time * pace, min(limit, 2**17)))
                )
                return apart, whole_periods(facts.network, max(time, far)), pace, warning
            if not apart and np.isinf(times).sum() < 0.8 * np.sum(times > lag / 8):
                break  # they are still meeting, and only need longer
        if events > _SLOW_LAG:
            _refuse_growth(facts, before, counts)
        if events > limit or lag > NEVER or (events <= earlier and lag > 1e30):
            raise not_met(facts, limit)
        lag, before = 4 * lag, counts


def _refuse_growth(facts: Facts, before: Array, after: Array) -> None:
    """Over four times as long, a stable queue near its limit grows twofold at most."""
    for queue in facts.static_extent.unlimited:
        if after[queue] > max(3.5 * before[queue], 2000):
            raise UnstableError.at(facts.network.queues[queue].name, "it grows without end")


def _from_afar(machine: Machine, paths: Paths, apart: float, limit: int) -> tuple[float, str]:
    """As for uniformised pairs: trajectories are pushed far away, and must then meet one from the start."""
    system, pushes = paths.system, []
    for number, rates in enumerate(tilts(system)):
        for events in _PUSH, _PUSH // 8, _PUSH // 64, 1:
            items = fresh_items(machine, paths, _TILTED)
            items.stream = PILOT_STREAM._replace(seed=1 + number)
            with contextlib.suppress(Alarmed):  # a line is not made longer for this
                # This routine takes any rates. Its two trajectories stay together, and one is then put back.
                pushed = rate_arguments(rates) | {"apart": 0, "is_late": 0, "goes_on": 1}
                start = items.read(paths.second)
                items.run(paths.coupled, -1, until=NEVER, most=events, **pushed)
                values = items.read(range(paths.rows.size))
                values[paths.second] = start
                values[paths.rows.offset] -= values[paths.rows.time] * (values[paths.rows.time] < NEVER)
                values[[paths.rows.time, paths.rows.draws]], far = 0, values[paths.first]
                pairs = Items(machine, system, PILOT_STREAM, values)
                pairs.run(paths.coupled, until=NEVER, apart=apart, is_late=0, most=limit)
                if (unmet := pairs.read(paths.unmet)).any():
                    return 0, far_warning(
                        structure.state_name(system.network, far[:, unmet.argmax()].astype(int)), limit
                    )
                pushes.append(pairs.read(paths.met_at))
                break
    # Draining a full queue takes about as long every time. Leaving a well does not.
    wells = (own for own in pushes if own.max() < NEVER and own.std() > own.mean() / 2)
    return float(max((1.5 * own.max() for own in wells), default=0)), ""


class Settled(NamedTuple):
    time: float  # after which the counts of many runs had stopped drifting
    pace: float
    states: Array  # [component, run]
    is_settled: bool


def settle(machine: Machine, system: System, limit: int = 2**18) -> Settled:
    paths, queues, looks = paths_of(system), len(system.network.queues), 32
    machine.prepare(paths.single)
    items, time = fresh_items(machine, paths, 64), _FIRST_LAG / (first_pace(machine, paths, _GLANCE) or 1)
    before, streak, run = np.full((queues, 64), math.nan), 0, functools.partial(items.run, paths.single)
    while streak < 2 and _mean(items.read(paths.rows.draws)) < limit and time < NEVER:
        seen = []
        for look in range(1, looks + 1):
            run(until=time * (1 + look / looks))
            seen.append(items.read(paths.first[:queues]))
        counts, time = np.stack(seen, axis=2), 2 * time
        before, streak = counts.mean(axis=2), streak + 1 if has_settled(counts, before).all() else 0
    return Settled(time / 2, _mean(items.read(paths.rows.draws)) / time, items.read(paths.first), streak > 1)
