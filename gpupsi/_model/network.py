"""A checked network, with its parameters filled in. Queues are referred to by position."""

from dataclasses import dataclass, field

from gpupsi._model.conditions import Condition


@dataclass(frozen=True)
class PhaseType:
    initial: tuple[float, ...]
    moves: tuple[tuple[float, ...], ...]  # rates from phase to phase; zero on the diagonal
    exits: tuple[float, ...]

    def reachable(self) -> list[int]:
        """The phases that a service can visit."""
        seen = [phase for phase, chance in enumerate(self.initial) if chance > 0]
        for phase in seen:
            seen += [other for other, rate in enumerate(self.moves[phase]) if rate > 0 and other not in seen]
        return sorted(seen)

    def leading_to(self, targets: list[int], restarts: bool) -> list[int]:
        """The phases that lead to the targets, nearest first; with `restarts`, across services too."""
        found, reachable = list(targets), self.reachable()
        for phase in found:
            for other in reachable:
                restart = restarts and self.exits[other] > 0 and self.initial[phase] > 0
                if other not in found and (self.moves[other][phase] > 0 or restart):
                    found.append(other)
        return found


@dataclass(frozen=True)
class Queue:
    name: str
    capacity: int
    servers: int  # zero for a plain buffer
    rate: float | None
    service: PhaseType | None
    abandon: float | None
    yields_to: tuple[int, ...]


@dataclass(frozen=True)
class Delivery:
    """With nowhere `to` go, the customer leaves the network."""

    to: tuple[int, ...] = ()
    choose: str = "first"
    index: tuple[tuple[float, ...], ...] = ()
    batch: int = 1
    partial: bool = False
    negative: bool = False
    block: bool = False


@dataclass(frozen=True)
class Route:
    label: str = field(compare=False)
    source: int
    probability: float
    delivery: Delivery


@dataclass(frozen=True)
class Transfer:
    """An arrival (no sources) or a join."""

    label: str = field(compare=False)
    rate: float
    when: Condition
    sources: tuple[int, ...]
    delivery: Delivery


@dataclass(frozen=True)
class UserEvent:
    label: str = field(compare=False)
    rate: float
    when: Condition
    add: tuple[tuple[int, int], ...]
    set: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Network:
    queues: tuple[Queue, ...]
    arrivals: tuple[Transfer, ...]
    routes: tuple[Route, ...]  # the ways out of the network included: each server's sum to one
    joins: tuple[Transfer, ...]
    events: tuple[UserEvent, ...]

    @property
    def capacities(self) -> tuple[int, ...]:
        return tuple(queue.capacity for queue in self.queues)
