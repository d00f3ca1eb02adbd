"""Which kind of station a queue becomes."""

from gpupsi._events.builder import SystemBuilder
from gpupsi._events.stations.base import Station
from gpupsi._events.stations.counting import CountingStation
from gpupsi._events.stations.instant import Gate, MatchingFork, OrderedFork
from gpupsi._events.stations.preemptive import PreemptiveStation
from gpupsi._events.stations.random_order import RandomStation
from gpupsi._events.stations.waiting import WaitingStation
from gpupsi._model.network import PhaseType


def station(builder: SystemBuilder, index: int) -> Station:
    """The one with the least state that serves."""
    network, queue = builder.network, builder.network.queues[index]
    for fork in (fork for fork in network.forks if fork.queue == index):
        return MatchingFork(builder, fork) if index in builder.slots else OrderedFork(builder, fork)
    if queue.discipline == "gate":
        return Gate(builder, index)
    holds = any(route.source == index and route.delivery.hold for route in network.routes)
    is_exponential = not any(isinstance(law, PhaseType) for _, law in queue.laws)
    ranks = {network.priorities[kind] for kind, _ in queue.laws}
    is_ranked = len(queue.laws) == 1 or (queue.discipline == "preemptive" and len(ranks) == len(queue.laws))
    is_ranked &= len(builder.variants[index]) == len(queue.laws) and not queue.on_duty
    if (
        queue.sharing
        or not (0 < queue.servers < builder.tops[index] or queue.on_duty)
        or (is_exponential and is_ranked and not holds)
    ):
        return CountingStation(builder, index, holds)
    if "preemptive" in queue.discipline:
        return PreemptiveStation(builder, index)
    return RandomStation(builder, index) if queue.discipline == "random" else WaitingStation(builder, index)
