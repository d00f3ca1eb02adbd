"""A network's extent: each queue's proved bound, its cut, and the width of its counter."""

from dataclasses import dataclass, replace

from gpupsi._events.invariants import Conserved
from gpupsi._model.network import UNLIMITED

LOOK_EVENTS = 64  # between two tightenings of a box, or two looks at its alarms; as in kernels/common/watch.h


@dataclass(frozen=True)
class Extent:
    """The first three have an entry for each queue."""

    tops: tuple[int, ...]  # the most that it can ever hold, or UNLIMITED
    cuts: tuple[int, ...]  # the steady state is above this with a chance under 2^-64
    rooms: tuple[int, ...]  # what its counter must hold at least; more is found when it is needed
    conserved: Conserved
    is_elementary: bool  # then the box is that of the capacities, and nothing else narrows it
    measured: tuple[int, ...] = ()  # the queues whose cut is not proved

    @property
    def goes_by_start(self) -> bool:
        """Whether states that the start does not lead to are left out. Otherwise they are a fault."""
        return self.conserved.network.has_start or not self.is_elementary

    @property
    def unlimited(self) -> list[int]:
        return [queue for queue, top in enumerate(self.tops) if top == UNLIMITED]

    @property
    def ranges(self) -> tuple[int, ...]:
        """The most that each count which an expression can name could be, by class too."""
        network, queues = self.conserved.network, len(self.tops)
        by_class = (
            min(self.tops[k // len(network.classes)], network.rooms[place] and self.conserved.most([place]))
            for k, place in enumerate(range(queues, len(network.names)))
        )
        return *self.tops, *by_class

    def with_cuts(self, cuts: dict[int, int]) -> "Extent":
        return replace(
            self, cuts=tuple(min(cuts.get(k, cut), self.tops[k]) for k, cut in enumerate(self.cuts))
        )

    def with_rooms(self, rooms: dict[int, int]) -> "Extent":
        return replace(self, rooms=tuple(max(rooms.get(k, 0), room) for k, room in enumerate(self.rooms)))
