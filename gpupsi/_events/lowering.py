"""From a network to guarded events. The order of the events is part of the stream's version, so a new kind
goes after the others."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpupsi._events.emitter import Emitter
from gpupsi._events.extent import Extent
from gpupsi._events.formulas import chance
from gpupsi._events.kinds.abandonment import add_abandonment
from gpupsi._events.kinds.arrivals import add_arrival
from gpupsi._events.kinds.instants import add_instants
from gpupsi._events.kinds.joins import add_join
from gpupsi._events.kinds.phase_changes import add_phase_changes
from gpupsi._events.kinds.reactions import find_reactions
from gpupsi._events.kinds.schedules import add_timetable
from gpupsi._events.kinds.services import add_route
from gpupsi._events.kinds.user_events import add_user_event
from gpupsi._events.layout import FEW_SLOTS
from gpupsi._events.lines import MarkedLine
from gpupsi._events.system import Event, System
from gpupsi._events.transition import settled
from gpupsi._events.variants import keeps_order
from gpupsi._expressions.algebra import apply, chain, total
from gpupsi._expressions.code import Op
from gpupsi._model.network import Fork, Network


@lru_cache(maxsize=16)
def lower(
    network: Network, extent: Extent, phase_sets: bool = True, plain: bool = False, jumps: bool = False
) -> System:
    """With `plain`, for single trajectories. With `jumps`, for the jump loop."""
    jumps |= network.timetable is not None or any(
        _is_unbounded(network, extent, fork) for fork in network.forks
    )
    emitter = Emitter(network, extent, phase_sets, plain, jumps)
    for number, arrival in enumerate(network.arrivals):
        add_arrival(emitter, number, arrival)
    for route in network.routes:
        add_route(emitter, route)
    for index, queue in enumerate(network.queues):
        add_phase_changes(emitter, index)
        if queue.abandon is not None:
            add_abandonment(emitter, index, queue.abandon)
    for number, join in enumerate(network.joins, len(network.arrivals)):
        add_join(emitter, number, join)
    for event in network.events:
        add_user_event(emitter, event)
    add_instants(emitter)
    if network.timetable:
        add_timetable(emitter, network.timetable)
    system = _system(emitter)
    if not network.needs_jumps:
        return system
    start = settled(
        system, np.array(system.initial)[:, None], np.arange(min(len(system.reactions), 1)), system.reactions
    )
    return replace(system, initial=tuple(start[:, 0].tolist()))


def _is_unbounded(network: Network, extent: Extent, fork: Fork) -> bool:
    """More slots would be more events, and so another uniformised stream."""
    return not keeps_order(network, fork) and (
        extent.tops[fork.queue] > FEW_SLOTS or fork.quorum < fork.tasks
    )


def _system(emitter: Emitter) -> System:
    network, builder = emitter.network, emitter.builder
    if not any(event.rate for event in emitter.events):
        emitter.events.append(Event("nothing", 1.0, ()))
    tagged = [
        (own, [t for t, each in own.tokens.items() if each.variant.is_tagged])
        for own in emitter.stations.values()
    ]
    marked = [line.place for line in emitter.lines if isinstance(line, MarkedLine)]
    return System(
        network=network,
        components=emitter.components,
        events=tuple(emitter.events),
        servers=tuple(emitter.servers.values()),
        flows=tuple(emitter.flows),
        entries=tuple(emitter.entries),
        busy=tuple(map(emitter.working, range(len(network.queues)))),
        waiting=tuple(map(emitter.waiting, range(len(network.queues)))),
        balks=tuple(emitter.balks),
        extent=builder.extent,
        initial=tuple(builder.initial),
        laws=() if builder.plain else (*builder.laws, *emitter.sums()),
        sums=tuple(emitter.sums()),
        alarms=tuple(emitter.alarms()),
        suspects=tuple(builder.suspects.values()),
        reactions=find_reactions(emitter),
        again=emitter.again,
        lines=tuple(line.cells for line in emitter.lines if line.cells),
        plain=builder.plain,
        jumps=builder.jumps,
        lengths=tuple(line.length for line in emitter.lines if line.cells),
        level=emitter.level,
        firings=tuple(emitter.firings),
        stage=emitter.stage,
        is_served=chain(
            Op.ADD,
            (apply(Op.MUL, own.serving(tokens), chance(own.has_turn)) for own, tokens in tagged if tokens),
        ),
        ahead=total(marked) if marked else (),
    )
