"""From a network to guarded events. The order of the events is part of the stream's version, so a new kind
goes after the others."""

from functools import lru_cache

from gpupsi._events.emitter import Emitter
from gpupsi._events.extent import Extent
from gpupsi._events.kinds.abandonment import add_abandonment
from gpupsi._events.kinds.arrivals import add_arrival
from gpupsi._events.kinds.joins import add_join
from gpupsi._events.kinds.phase_changes import add_phase_changes
from gpupsi._events.kinds.reactions import find_reactions
from gpupsi._events.kinds.services import add_route
from gpupsi._events.kinds.user_events import add_user_event
from gpupsi._events.system import Event, System
from gpupsi._model.network import Network


@lru_cache(maxsize=16)
def lower(
    network: Network, extent: Extent, phase_sets: bool = True, plain: bool = False, jumps: bool = False
) -> System:
    """With `plain`, for single trajectories. With `jumps`, for the jump loop."""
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
    return _system(emitter)


def _system(emitter: Emitter) -> System:
    network, builder = emitter.network, emitter.builder
    if not any(event.rate for event in emitter.events):
        emitter.events.append(Event("nothing", 1.0, ()))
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
    )
