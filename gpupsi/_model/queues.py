"""Reading the queues, and telling stations from plain ones."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from gpupsi import _limits
from gpupsi._model.fields import Field
from gpupsi._model.moves import read_rate
from gpupsi._model.network import UNLIMITED, Law, PhaseType, Queue
from gpupsi._model.service import read_service

Value = TypeVar("Value")
_KEYS = ("capacity", "rate", "service", "servers", "abandon", "yields_to", "start", "discipline", "weights")
_DISCIPLINES = ("fcfs", "ps", "priority", "preemptive", "lcfs", "lcfs-preemptive", "random", "dps", "gps")
_SHARING = ("ps", "dps", "gps")


def _by_class(field: Field, read: Callable[[Field], Value], is_table: bool) -> dict[int, Value]:
    if not is_table:
        return dict.fromkeys(range(max(len(field.scope.classes), 1)), read(field))
    return {item.kind(name): read(item) for name, item in field.named().items()}


def station_discipline(order: str, weights: tuple[float, ...]) -> str:
    return "ps" if order in _SHARING and not weights else order


class QueueTable:
    """A queue's keys. Which classes come to it is only known once the routes are read."""

    def __init__(self, name: str, field: Field) -> None:
        self.name, self.field, self.table = name, field, (table := field.table([], _KEYS))
        self.classes = list(field.scope.classes)
        self.is_served = "rate" in table or "service" in table
        for key in ("servers", "yields_to", "discipline"):
            if key in table and not self.is_served:
                table[key].fail(
                    "this queue has no service. Give it a 'rate' or a 'service', or remove the key."
                )
        self.capacity = table["capacity"].limit(0) if "capacity" in table else UNLIMITED
        self.on_duty = table["servers"].scheduled() if "servers" in table else None
        if self.on_duty:
            self.servers = max(table["servers"].scheduled_counts(self.on_duty))
        else:
            self.servers = table["servers"].limit(1) if "servers" in table else int(self.is_served)
        self.laws: dict[int, Law] = {}
        for key, read in ("rate", read_rate), ("service", read_service):
            if key in table:
                laws = _by_class(table[key], read, self._is_table(key))
                if laws.keys() & self.laws:
                    field.fail("give either 'rate' or 'service', not both.")
                self.laws |= laws
        self.starts: dict[int, int] = {}
        if "start" in table:
            self.starts = _by_class(
                table["start"], lambda item: item.integer(0, _limits.CAPACITY), self._is_table("start")
            )

    def _is_table(self, key: str) -> bool:
        value = self.table[key].value
        if not isinstance(value, Mapping):
            return False
        return key != "service" or bool(
            self.classes and value and all(isinstance(x, Mapping) for x in value.values())
        )

    @property
    def is_counter(self) -> bool:
        """Whether its start says nothing of classes, as that of a switch or of a stock of tokens."""
        return not self.is_served and not ("start" in self.table and self._is_table("start"))

    def _weights(self, discipline: str) -> tuple[float, ...]:
        table = self.table
        if discipline not in ("dps", "gps"):
            if "weights" in table:
                table["weights"].fail(
                    'weights apply under "dps" and "gps". Set the discipline, or remove the key.'
                )
            return ()
        if self.servers != 1:
            table["servers"].fail(
                f'"{discipline}" shares one processor. Use one server, at their total rate.'
            )
        given = (
            _by_class(table["weights"], Field.positive, self._is_table("weights"))
            if "weights" in table
            else {}
        )
        return (
            tuple(given.get(kind, 1.0) for kind in range(len(self.classes))) if len(self.classes) > 1 else ()
        )

    def queue(self, visitors: list[int], holds: bool, tells_apart: bool) -> Queue:
        """It `tells_apart` its customers if others wait for its room, or if they are tasks."""
        table, several = self.table, len(self.classes) > 1
        for kind in (kind for kind in visitors if self.is_served and kind not in self.laws):
            self.field.fail(f"the class {self.classes[kind]!r} comes here. Give it a 'rate' or a 'service'.")
        discipline = table["discipline"].choice(*_DISCIPLINES) if "discipline" in table else "fcfs"
        if holds and discipline in (*_SHARING, "preemptive", "lcfs-preemptive"):
            table["discipline"].fail(
                f'a customer cannot hold a server under "{discipline}". Use "block" on its routes.'
            )
        weights = self._weights(discipline)
        if self.on_duty and "preemptive" in discipline:
            table["servers"].fail(
                "a server on a schedule first finishes its customer, which preemption rules out. Drop one."
            )
        if "abandon" in table and discipline in _SHARING:
            table["abandon"].fail("nobody waits under processor sharing, so nobody gives up. Remove the key.")
        yields_to = table["yields_to"].queues(allow_none=True) if "yields_to" in table else ()
        if self.field.scope.queues[self.name] in yields_to:
            table["yields_to"].fail("a queue that yields to itself is never served. Remove it from the list.")
        if yields_to and several:
            table["yields_to"].fail(
                "this does not go with classes. Use their priorities, with a 'discipline'."
            )
        law = self.laws.get(0)
        has_phases = isinstance(law, PhaseType) and (
            self.servers > 1 or discipline in (*_SHARING, "lcfs-preemptive")
        )
        is_station = bool(visitors) if several else holds or tells_apart or has_phases or bool(self.on_duty)
        kinds = len(self.classes) if several and is_station else 1
        starts = tuple(self.starts.get(kind, 0) for kind in range(kinds))
        if sum(starts) > self.capacity:
            table["start"].fail(
                f"{sum(starts):,} customers do not fit the capacity of {self.capacity:,}. Start fewer."
            )
        if is_station:
            law = None
        elif several and self.is_served:  # no class comes here
            law = 0.0
        return Queue(
            name=self.name,
            capacity=self.capacity,
            servers=self.servers,
            rate=None if isinstance(law, PhaseType) else law,
            service=law if isinstance(law, PhaseType) else None,
            abandon=table["abandon"].rate() if "abandon" in table else None,
            yields_to=yields_to,
            starts=starts,
            sharing=discipline in _SHARING,
            order=discipline,
            weights=weights,
            on_duty=self.on_duty if is_station else None,
            discipline=station_discipline(discipline, weights) if is_station else "fcfs",
            laws=tuple((kind, self.laws.get(kind, 0.0)) for kind in visitors or [0]) if is_station else (),
        )
