"""Sums of counts that no event changes, and the bounds that follow from them. The analysis finds them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gpupsi._model.network import UNLIMITED, Network


class Invariant(NamedTuple):
    weights: tuple[tuple[int, int], ...]  # components, each with its weight
    total: int


@dataclass(frozen=True)
class Conserved:
    network: Network
    laws: tuple[Invariant, ...]

    @cached_property
    def by_place(self) -> dict[int, list[Invariant]]:
        found: dict[int, list[Invariant]] = {}
        for law in self.laws:
            for place, _ in law.weights:
                found.setdefault(place, []).append(law)
        return found

    def most(self, places: Iterable[int], occupied: Sequence[int] = ()) -> int:
        """A bound on the customers in these components, once one has left each of the `occupied`."""
        chosen: dict[Invariant, int] = {}
        most, rooms = 0, self.network.rooms
        for place in (part for each in places for part in parts_of(self.network, each)):
            laws = [(law.total // dict(law.weights)[place], law) for law in self.by_place.get(place, [])]
            if not laws or rooms[place] < min(laws)[0]:
                most += rooms[place]
            else:
                law = min(laws)[1]
                chosen[law] = min(chosen.get(law, UNLIMITED), dict(law.weights)[place])
        for law, weight in chosen.items():
            weights = dict(law.weights)
            most += max(law.total - sum(weights.get(place, 0) for place in occupied), 0) // weight
        return min(most, UNLIMITED)

    def has_room(self, queue: int, batch: int, sources: Sequence[int]) -> bool:
        """Whether a delivery from these components is sure to fit the queue."""
        capacity = self.network.capacities[queue]
        if capacity == UNLIMITED:
            return True
        parts = parts_of(self.network, queue)
        return (
            all(part in self.by_place for part in parts) and self.most([queue], sources) + batch <= capacity
        )


def parts_of(network: Network, component: int) -> list[int]:
    """The components that add up to this one."""
    if component >= len(network.queues) or not network.queues[component].laws:
        return [component]
    return [network.place(component, kind) for kind, _ in network.queues[component].laws]
