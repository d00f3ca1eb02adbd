"""How far each queue's count can go, and how far it is followed."""

from dataclasses import dataclass, replace
from functools import lru_cache

from gpupsi import _limits
from gpupsi._model import conditions
from gpupsi._model.conditions import AtLeast
from gpupsi._model.conservation import conserved
from gpupsi._model.network import UNLIMITED, Network

LOOK_EVENTS = 64  # between two tightenings of a box, or two looks at its alarms; as in kernels/common/watch.h


@dataclass(frozen=True)
class Extent:
    """Each has an entry for each queue."""

    tops: tuple[int, ...]  # the most that it can ever hold, or UNLIMITED
    cuts: tuple[int, ...]  # the steady state is above this with a chance under 2^-64
    rooms: tuple[int, ...]  # what its counter must hold at least; more is found when it is needed
    measured: tuple[int, ...] = ()  # not by queue: the queues whose cut is not proved

    @property
    def unlimited(self) -> list[int]:
        return [queue for queue, top in enumerate(self.tops) if top == UNLIMITED]

    def with_cuts(self, cuts: dict[int, int]) -> "Extent":
        return replace(
            self, cuts=tuple(min(cuts.get(k, cut), self.tops[k]) for k, cut in enumerate(self.cuts))
        )

    def with_rooms(self, rooms: dict[int, int]) -> "Extent":
        return replace(self, rooms=tuple(max(rooms.get(k, 0), room) for k, room in enumerate(self.rooms)))


@lru_cache(maxsize=8)
def is_classic(network: Network) -> bool:
    """Whether it is of the kind that release 1.0.0 sampled, whose events must therefore stay as they are:
    open, finite, of one class, with fixed rates, and small enough for an event for each server."""
    codes = [item.when for item in (*network.arrivals, *network.joins)] + [
        event.when for event in network.events
    ]
    whens = (conditions.from_code(code, network.rooms) for code in codes)
    places = sum(min(network.queues[r.source].servers, network.capacities[r.source]) for r in network.routes)
    places += sum(max(q.capacity - q.servers, 0) for q in network.queues if q.abandon is not None)
    return (
        all(max(queue.capacity, queue.servers) < UNLIMITED and not queue.laws for queue in network.queues)
        and places <= _limits.EVENTS
        and not (network.regions or any(network.rate_formulas()))
        and not any(arrival.process for arrival in network.arrivals)
        and all(delivery.choose != "cycle" for delivery in network.deliveries())
        and all(isinstance(value, int) for event in network.events for _, value in event.set)
        and all(isinstance(test, AtLeast) for when in whens for test in conditions.tests(when))
        and not (any(network.starts) and any(law.total for law in conserved(network).laws))
    )


def goes_by_start(network: Network) -> bool:
    """Whether states that the start does not lead to are left out. Otherwise they are a fault."""
    return network.has_start or not is_classic(network)


@lru_cache(maxsize=8)
def static_extent(network: Network) -> Extent:
    """From capacities, regions and populations alone."""
    tops = list(network.capacities)
    if not is_classic(network):
        tops = [min(top, conserved(network).most([queue])) for queue, top in enumerate(tops)]
        for region in network.regions:
            for queue in region.queues:
                if region.kind is None or {region.kind} >= dict(network.queues[queue].laws).keys() != set():
                    tops[queue] = min(tops[queue], region.capacity)
    return Extent(tuple(tops), tuple(tops), (0,) * len(tops))


def ranges_of(network: Network) -> tuple[int, ...]:
    """The most that each count which an expression can name could be."""
    tops, kinds = static_extent(network).tops, len(network.classes)
    places = range(len(tops), len(network.names))
    return *tops, *(
        min(tops[k // kinds], network.rooms[place] and conserved(network).most([place]))
        for k, place in enumerate(places)
    )
