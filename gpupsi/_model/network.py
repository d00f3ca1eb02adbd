"""A checked network, with its parameters filled in. Queues and classes are referred to by position."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from gpupsi._expressions.algebra import quoted
from gpupsi._expressions.code import Code, Instruction, Op
from gpupsi._model.scope import class_component

UNLIMITED = 2**30  # stands for an unlimited capacity or number of servers, and is above any other
STRETCH, PHASE_OF = "(stretch)", "(phase of event "  # names of queues that gpupsi adds
ALWAYS: Code = (Instruction(Op.NUMBER, 1),)

Colour: TypeAlias = tuple[int, ...]  # of a task: its fork's queue, and its job's slot or its branch
Rate: TypeAlias = float | Code  # code depends on the state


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


Law: TypeAlias = Rate | PhaseType


@dataclass(frozen=True)
class ArrivalProcess:
    """A Markovian arrival process: the rates from phase to phase without an arrival, and with one."""

    silent: tuple[tuple[float, ...], ...]
    arriving: tuple[tuple[float, ...], ...]
    owner: int | None = None  # the arrival whose phase it shares


@dataclass(frozen=True)
class Queue:
    """A *station* has `laws`, and tells its customers apart. A plain queue has a `rate` or a `service`.
    The disciplines "fork" and "gate" are those of stations at which service takes no time."""

    name: str
    capacity: int
    servers: int  # zero for a buffer
    rate: Rate | None
    service: PhaseType | None
    abandon: float | None
    yields_to: tuple[int, ...]
    starts: tuple[int, ...] = (0,)  # by class
    discipline: str = "fcfs"
    laws: tuple[tuple[int, Law], ...] = ()  # for each class that comes here
    sharing: bool = False  # processor sharing, even where the counts are the same without it
    order: str = field(default="fcfs", compare=False)  # the discipline, even where it changes no count
    weights: tuple[float, ...] = ()  # by class, under "dps" and "gps"
    on_duty: Code | None = None  # how many of its servers are, under a schedule

    @property
    def start(self) -> int:
        return sum(self.starts)

    @property
    def is_internal(self) -> bool:
        """Whether it holds a phase or the place in the schedules, and no customers."""
        return self.name == STRETCH or self.name.startswith(PHASE_OF)

    @property
    def is_shared(self) -> bool:
        """Whether all its customers are served at once, however many."""
        return self.sharing or self.servers == UNLIMITED

    def law(self, kind: int) -> Law:
        return dict(self.laws)[kind] if self.laws else self.service or self.rate or 0.0


@dataclass(frozen=True)
class Delivery:
    """With nowhere `to` go, the customer leaves the network."""

    to: tuple[int, ...] = ()
    choose: str = "first"
    index: tuple[tuple[float, ...], ...] = ()
    batch: int = 1
    partial: bool = False
    negative: bool = False
    block: bool = False  # without room the customer stays
    hold: bool = False  # and keeps its server
    kind: int = 0  # the class that is delivered
    way: int = 0  # by which it will leave a gate
    colour: Colour = ()
    mark: int = 0  # the place in the batch, from 1, of the tagged customer


@dataclass(frozen=True)
class Route:
    label: str = field(compare=False)
    source: int
    probability: float
    delivery: Delivery
    kind: int = 0
    entry: int = 0  # the routes of one entry share a turn
    way: int = 0


@dataclass(frozen=True)
class Transfer:
    """An arrival (no sources) or a join."""

    label: str = field(compare=False)
    rate: Rate
    when: Code
    sources: tuple[int, ...]
    delivery: Delivery
    process: ArrivalProcess | None = None  # then `rate` is its mean rate


@dataclass(frozen=True)
class UserEvent:
    label: str = field(compare=False)
    rate: Rate
    when: Code
    add: tuple[tuple[int, int | Code], ...]
    set: tuple[tuple[int, int | Code], ...]
    priority: float | None = None  # of an immediate event, whose rate is its weight
    name: str = ""
    delivers: tuple[Delivery, ...] = ()  # to stations, which must know the class


@dataclass(frozen=True)
class Fork:
    queue: int  # which counts the jobs
    join: int  # which counts the tasks that wait for others
    branches: tuple[tuple[int, int], ...]  # the first queue of each, and its tasks
    quorum: int

    @property
    def tasks(self) -> int:
        return sum(tasks for _, tasks in self.branches)

    def deliveries(self, kind: int) -> list[Delivery]:
        return [Delivery((queue,), batch=tasks, block=True, kind=kind) for queue, tasks in self.branches]


@dataclass(frozen=True)
class Timetable:
    """All the schedules together. A queue holds the number of the stretch of time in which none changes."""

    queue: int
    ends: tuple[float, ...]  # of the stretches
    restart: int  # the stretch that follows the last; itself, if that never ends

    @property
    def repeats_from(self) -> float:
        return (0.0, *self.ends)[self.restart]

    @property
    def period(self) -> float:
        return self.ends[-1] - self.repeats_from


@dataclass(frozen=True)
class Tagging:
    """Where one customer is followed."""

    queue: int | None  # None for the whole network
    kind: int | None  # None for any class
    turns: tuple[
        tuple[int, int], ...
    ] = ()  # the queues and classes at which a closed population's cycle begins


@dataclass(frozen=True)
class Region:
    queues: tuple[int, ...]
    capacity: int
    kind: int | None  # the one class that it counts


@dataclass(frozen=True)
class Network:
    queues: tuple[Queue, ...]
    arrivals: tuple[Transfer, ...]
    routes: tuple[Route, ...]  # the ways out of the network included: each server's sum to one
    joins: tuple[Transfer, ...]
    events: tuple[UserEvent, ...]
    classes: tuple[str, ...] = ()
    priorities: tuple[float, ...] = (0,)
    regions: tuple[Region, ...] = ()
    has_start: bool = False  # the model says where it starts, so a conserved quantity is no mistake
    forks: tuple[Fork, ...] = ()
    timetable: Timetable | None = None
    tagging: Tagging | None = None

    @cached_property
    def capacities(self) -> tuple[int, ...]:
        return tuple(queue.capacity for queue in self.queues)

    @cached_property
    def has_instants(self) -> bool:
        """Whether some events take no time."""
        is_instant = (queue.discipline in ("fork", "gate", "random") for queue in self.queues)
        return any(is_instant) or any(event.priority is not None for event in self.events)

    @property
    def needs_jumps(self) -> bool:
        """Whether only the jump loop can average it over time."""
        return self.has_instants or self.timetable is not None or self.tagging is not None

    def fork_deliveries(self) -> list[tuple[Fork, Delivery]]:
        return [
            (fork, each)
            for fork in self.forks
            for kind, _ in self.queues[fork.queue].laws
            for each in fork.deliveries(kind)
        ]

    def place(self, queue: int, kind: int) -> int:
        """The component that counts one class in a queue."""
        if not self.queues[queue].laws:
            return queue
        return class_component(len(self.queues), len(self.classes), queue, kind)

    def counted(self, region: Region) -> list[int]:
        kind = region.kind
        return [
            q if kind is None else class_component(len(self.queues), len(self.classes), q, kind)
            for q in region.queues
        ]

    @property
    def counted_classes(self) -> tuple[str, ...]:
        """One class alone needs no components of its own."""
        return self.classes if len(self.classes) > 1 else ()

    @cached_property
    def names(self) -> list[str]:
        """How an expression spells each component that it can name."""
        names = [quoted(queue.name) for queue in self.queues]
        return [*names, *(f"{name}.{quoted(kind)}" for name in names for kind in self.counted_classes)]

    @cached_property
    def rooms(self) -> tuple[int, ...]:
        """The capacity of each of those components."""
        kinds = range(len(self.counted_classes))
        return *self.capacities, *(
            q.capacity if kind in dict(q.laws) else 0 for q in self.queues for kind in kinds
        )

    @cached_property
    def starts(self) -> tuple[int, ...]:
        kinds = range(len(self.counted_classes))
        by_class = (queue.starts[kind] if queue.laws else 0 for queue in self.queues for kind in kinds)
        return *(queue.start for queue in self.queues), *by_class

    def deliveries(self) -> Iterator[Delivery]:
        yield from (item.delivery for item in (*self.arrivals, *self.joins))
        yield from (route.delivery for route in self.routes)
        yield from (delivery for _, delivery in self.fork_deliveries())
        yield from (delivery for event in self.events for delivery in event.delivers)

    def rate_formulas(self) -> Iterator[Code]:
        rates: list[Law | None] = [item.rate for item in (*self.arrivals, *self.joins)]
        rates += [event.rate for event in self.events]
        rates += [law for queue in self.queues for law in (queue.rate, *dict(queue.laws).values())]
        return (rate for rate in rates if isinstance(rate, tuple))
