"""Sums of counts that no event changes, and the bounds that follow from them. The analysis finds them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupsi._expressions.algebra import Linear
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

    def constant(self, form: Linear) -> float | None:
        """The value of a weighted sum of counts, if the invariants fix it."""
        weights: dict[int, float] = {}
        for component, weight in form.weights.items():
            if component >= len(self.network.rooms):
                return None
            for part in parts_of(self.network, component):
                weights[part] = weights.get(part, 0) + weight
        if not weights.keys() <= self.by_place.keys():
            return None
        wanted = np.array([weights.get(place, 0) for place in self.by_place])
        laws = np.array(
            [
                [own.get(place, 0) for place in self.by_place]
                for own in (dict(law.weights) for law in self.laws)
            ]
        )
        if weights and not np.allclose(
            np.linalg.lstsq(laws.T, wanted)[0] @ laws, wanted, 0, 1e-10 * np.abs(wanted).max()
        ):
            return None
        return form.constant + sum(weight * self.network.starts[place] for place, weight in weights.items())


def parts_of(network: Network, component: int) -> list[int]:
    """The components that add up to this one."""
    if component >= len(network.queues) or not network.queues[component].laws:
        return [component]
    return [network.place(component, kind) for kind, _ in network.queues[component].laws]
