"""How far each queue must be followed: proved where it can be, and otherwise measured."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np

from gpupsi._backends.base import Stop, Tuning
from gpupsi._backends.processors import choose_processors
from gpupsi._backends.watch import AlarmPassed
from gpupsi._driver.long_run import LongRun, long_run, tail
from gpupsi._driver.widening import Form, Widening
from gpupsi._errors import CouplingError, ModelError, abridged
from gpupsi._events.extent import Extent, is_classic, static_extent
from gpupsi._events.reachable import explore
from gpupsi._events.report import report_codes
from gpupsi._events.system import System
from gpupsi._events.tails import log_odds, proved_extent, rounded_up
from gpupsi._model import intervals, traffic
from gpupsi._model.network import UNLIMITED, Network

_MOST_SEARCHED = 2**16  # states, in the search for one in which a formula goes wrong
_FEW = 2**12  # states; a search that ends within them proves that every queue is bounded
_MARGIN = 2  # on a measured tail's length: its far end is a guess from its first thousandth
_FIRST_CUT = 64  # for a rate that grows with a count, until the run shows that it needs more


def open_extent(network: Network, cut: int = _FIRST_CUT) -> Extent:
    """What is proved, and a guess for the rest: enough for a run that watches its alarms."""
    extent = _checked_extent(network)
    return extent.with_cuts({queue: cut for queue in extent.unlimited if extent.cuts[queue] == UNLIMITED})


@lru_cache(maxsize=8)
def _checked_extent(network: Network) -> Extent:
    extent = proved_extent(network)
    if is_classic(network):
        return extent
    unknown = [queue for queue in extent.unlimited if extent.cuts[queue] == UNLIMITED]
    is_gated = (
        any(network.rate_formulas()) or network.events or any(len(each.when) > 1 for each in network.arrivals)
    )
    if not (is_gated or network.joins):
        return extent
    wide = extent.with_cuts(dict.fromkeys(unknown, _FEW))
    system = Form(
        network,
        wide if any(q.laws for q in network.queues) else wide.with_rooms(dict.fromkeys(unknown, _FEW)),
        plain=True,
    ).system
    _check_formulas(system)
    if unknown and (space := explore(system, _FEW)).is_whole and not len(space.edge):
        tops = dict(enumerate(space.states[: len(extent.tops)].max(axis=1).tolist()))
        return replace(extent, tops=tuple(tops.values())).with_cuts(tops)
    return extent


def _check_formulas(system: System) -> None:
    if not system.suspects:
        return
    space, names = explore(system, _MOST_SEARCHED), system.network.names
    for problem, where, example in system.suspects:
        wrong = np.flatnonzero(intervals.values(where, space.states) != 0)
        if len(wrong):
            example = {component: int(space.states[component, wrong[0]]) for component in example}
        if len(wrong) or len(space.edge) or not space.is_whole:
            state = ", ".join(f"{names[c]} = {value}" for c, value in example.items() if c < len(names))
            raise ModelError(
                f"{problem} at ({state}), which {'can' if len(wrong) else 'may perhaps'} be reached. "
                "Guard it with 'when', max or if."
            )


@lru_cache(maxsize=256)  # for the points of a sweep
def extent_of(network: Network) -> Extent:
    """With a cut for every unlimited queue. Raises ModelError if one is unstable."""
    extent = _checked_extent(network)
    unknown = [queue for queue in extent.unlimited if extent.cuts[queue] == UNLIMITED]
    if not unknown:
        return extent
    if found := traffic.overloaded(network):
        _refuse(network, *found)
    system, run = settling(network, unknown)
    if run.unsettled:
        _refuse(network, *_measured_load(system, run))
    cuts, rooms, batch = {}, {}, max((each.batch for each in network.deliveries()), default=1)
    steps = [
        step for event in network.events for _, step in (*event.add, *event.set) if isinstance(step, int)
    ]
    for queue in unknown:
        most, length = tail(run.counts[queue])
        cuts[queue] = rounded_up(most + _MARGIN * length * log_odds(network) + 8 * max([batch, *steps]))
        rooms[queue] = int(most + 14 * length)  # passed about once in 1e10 events
    return replace(extent.with_cuts(cuts).with_rooms(rooms), measured=tuple(unknown))


def uncut_if_classic(network: Network) -> Extent:
    """For results that depend on the start box, which for a finite model has always been the whole space."""
    return static_extent(network) if is_classic(network) else extent_of(network)


def settling(network: Network, watched: list[int], extent: Extent | None = None) -> tuple[System, LongRun]:
    """On the host, whatever the backend of the job: all give the same run."""
    form = Form(network, extent or open_extent(network), plain=True, shares_clocks=True)
    opened = Widening.on(form, choose_processors("auto", 1, None, cpu_only=True)[0], Stop(), Tuning())
    while True:
        try:
            return opened.backend.system, long_run(opened.backend, watched)
        except AlarmPassed as passed:
            (queue, level, is_cut), form = passed.alarm, opened.form
            if is_cut and extent is None and level < 2**24:
                opened.widen(form._replace(extent=form.extent.with_cuts({queue: 4 * level})))
                continue
            try:
                opened.widen(form.widened(passed.alarm))
            except CouplingError:
                _refuse(network, queue, None)


def _measured_load(system: System, run: LongRun) -> tuple[int, float | None]:
    """Of the queue that grows fastest: what enters it, over what then leaves."""
    growths = (run.counts[:, :, -1] - run.counts[:, :, 0]).mean(axis=1) / (run.events / 2) * system.total_rate
    queue = max(run.unsettled, key=lambda each: growths[each])
    code, _ = report_codes(system)[f"{system.network.queues[queue].name}.throughput"]
    entering = float(intervals.values(code, run.states).mean())
    return queue, entering / (entering - growths[queue]) if entering > 1.01 * growths[queue] else math.inf


def _refuse(network: Network, queue: int, load: float | None) -> NoReturn:
    name = network.queues[queue].name
    problem = "it grows without end" if load is None else f"its load is {load:.3g}, and must be below 1"
    doubt = (
        ", or too close to that for its tail to be measured"
        if load is not None and load < 1.01 and not traffic.overloaded(network)
        else ""
    )
    raise ModelError(
        f"queues.{name}: this unlimited queue is unstable{doubt}: {problem}. "
        "Serve it faster, send it less, or give it a finite capacity."
    )


def rests_on(network: Network) -> dict[str, Any]:
    """What a result of exact samples says of its unlimited queues, if it has any."""
    extent = extent_of(network)
    cuts = {
        network.queues[q].name: {"cut": extent.cuts[q], "proved": q not in extent.measured}
        for q in extent.unlimited
    }
    return {"cuts": cuts, "notes": list(assumptions(network))} if cuts else {}


def assumptions(network: Network) -> tuple[str, ...]:
    """What exact samples of this network rest on, and was only measured."""
    extent = extent_of(network)
    cuts = abridged((f"{network.queues[q].name!r} at {extent.cuts[q]:,}" for q in extent.measured), 6)
    note = (
        f"The cut of an unlimited queue is measured, not proved ({cuts}): this assumes that it is not passed."
    )
    return (note,) if cuts else ()
