"""Measured cuts, for unlimited queues with no proved tail bound.

A long run shows whether the queue is stable and how fast its tail falls. That is extrapolated, with a
margin.
"""

import math
from dataclasses import replace
from typing import Any, NoReturn

from gpupsi._analysis.facts import Facts
from gpupsi._analysis.tails import log_odds, rounded_up
from gpupsi._backends.base import Tuning
from gpupsi._backends.processors import choose_processors
from gpupsi._backends.watch import AlarmPassed
from gpupsi._backends.widening import WideningBackend
from gpupsi._errors import CouplingError, UnstableError, abridged
from gpupsi._events.extent import Extent
from gpupsi._events.report import report_codes
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._expressions import intervals
from gpupsi._methods.forward.long_run import LongRun, long_run, tail
from gpupsi._model.network import UNLIMITED
from gpupsi._stop import Stop

_MARGIN = 2  # on a measured tail's length: its far end is a guess from its first thousandth


def measured_extent(facts: Facts) -> Extent:
    """With a cut for every unlimited queue. Raises UnstableError if one is unstable."""
    return facts.once(_measure_cuts, lambda: _measure_cuts(facts))


def refuse_overload(facts: Facts) -> None:
    """Where the traffic equations alone show it."""
    if facts.overloaded:
        _refuse(facts, *facts.overloaded)


def _measure_cuts(facts: Facts) -> Extent:
    network, extent = facts.network, facts.extent
    unknown = [queue for queue in extent.unlimited if extent.cuts[queue] == UNLIMITED]
    if not unknown:
        return extent
    refuse_overload(facts)
    system, run = settling(facts, unknown)
    if run.unsettled:
        _refuse(facts, *_measured_load(system, run))
    cuts, rooms, batch = {}, {}, max((each.batch for each in network.deliveries()), default=1)
    steps = [
        step for event in network.events for _, step in (*event.add, *event.set) if isinstance(step, int)
    ]
    for queue in unknown:
        most, length = tail(run.counts[queue])
        cuts[queue] = rounded_up(most + _MARGIN * length * log_odds(network) + 8 * max([batch, *steps]))
        rooms[queue] = int(most + 14 * length)  # passed about once in 1e10 events
    return replace(extent.with_cuts(cuts).with_rooms(rooms), measured=tuple(unknown))


def start_box_extent(facts: Facts) -> Extent:
    """For results that depend on the start box, which for an elementary network is the whole space."""
    return facts.static_extent if facts.is_elementary else measured_extent(facts)


def settling(facts: Facts, watched: list[int], extent: Extent | None = None) -> tuple[System, LongRun]:
    """On the host, whatever the backend of the job: all give the same run."""
    spec = SystemSpec(facts.network, extent or facts.open_extent(), plain=True, shares_clocks=True)
    opened = WideningBackend.on(
        spec, choose_processors("auto", 1, None, cpu_only=True)[0], Stop.current(), Tuning()
    )
    while True:
        try:
            return opened.backend.system, long_run(opened.backend, watched)
        except AlarmPassed as passed:
            (queue, level, is_cut, _), spec = passed.alarm, opened.spec
            if is_cut and extent is None and level < 2**24:
                opened.widen(spec._replace(extent=spec.extent.with_cuts({queue: 4 * level})))
                continue
            try:
                opened.widen(spec.widened(passed.alarm))
            except CouplingError:
                _refuse(facts, queue, None)


def _measured_load(system: System, run: LongRun) -> tuple[int, float | None]:
    """Of the queue that grows fastest: what enters it, over what then leaves."""
    growths = (run.counts[:, :, -1] - run.counts[:, :, 0]).mean(axis=1) / (run.events / 2) * system.total_rate
    queue = max(run.unsettled, key=lambda each: growths[each])
    code, _ = report_codes(system)[f"{system.network.queues[queue].name}.throughput"]
    entering = float(intervals.values(code, run.states).mean())
    return queue, entering / (entering - growths[queue]) if entering > 1.01 * growths[queue] else math.inf


def _refuse(facts: Facts, queue: int, load: float | None) -> NoReturn:
    name = facts.network.queues[queue].name
    problem = "it grows without end" if load is None else f"its load is {load:.3g}, and must be below 1"
    doubt = (
        ", or too close to that for its tail to be measured"
        if load is not None and load < 1.01 and not facts.overloaded
        else ""
    )
    raise UnstableError.at(name, problem, doubt)


def cut_summary(facts: Facts) -> dict[str, Any]:
    """What a result of exact samples says of its unlimited queues, if it has any."""
    network, extent = facts.network, measured_extent(facts)
    cuts = {
        network.queues[q].name: {"cut": extent.cuts[q], "proved": q not in extent.measured}
        for q in extent.unlimited
    }
    return {"cuts": cuts, "notes": list(assumptions(facts))} if cuts else {}


def assumptions(facts: Facts) -> tuple[str, ...]:
    """What exact samples of this network rest on, and was only measured."""
    network, extent = facts.network, measured_extent(facts)
    cuts = abridged((f"{network.queues[q].name!r} at {extent.cuts[q]:,}" for q in extent.measured), 6)
    note = (
        f"The cut of an unlimited queue is measured, not proved ({cuts}): this assumes that it is not passed."
    )
    return (note,) if cuts else ()
