"""From the tables of a model to a checked network."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from gpupsi import _limits
from gpupsi._model import conditions
from gpupsi._model.expression import Scope
from gpupsi._model.fields import ROUNDING, Field
from gpupsi._model.network import Delivery, Network, Queue, Route, Transfer, UserEvent
from gpupsi._model.service import read_service

SECTIONS = ("parameters", "queues", "arrivals", "routes", "joins", "events", "measures")
_DELIVERY = ("choose", "index", "batch", "partial", "negative")


def read_parameters(table: Any) -> dict[str, float]:
    """Each parameter may use those before it."""
    values: dict[str, float] = {}
    for name, field in Field(table, "parameters", Scope({})).named().items():
        scope = Scope(values) if isinstance(field.value, str) else field.scope
        values[name] = Field(field.value, field.place, scope).number()
    return values


def read_scope(queues: Any, parameters: Mapping[str, float]) -> Scope:
    field = Field(queues, "queues", Scope({}))
    names = field.named()
    if not 1 <= len(names) <= _limits.QUEUES:
        field.fail(f"a model has from 1 to {_limits.QUEUES:,} queues, but this one has {len(names):,}.")
    for name in parameters.keys() & names:
        names[name].fail("a parameter has the same name. Rename one of them.")
    return Scope(parameters, names)


def read_network(data: Mapping[str, Any], scope: Scope) -> Network:
    def entries(section: str) -> list[Field]:
        return Field(data.get(section, []), section, scope).items(_limits.EVENTS, lone=dict)

    queues = tuple(_queue(*item) for item in Field(data["queues"], "queues", scope).named().items())
    capacities = [queue.capacity for queue in queues]
    routes = _routes(entries("routes"), queues, capacities)
    _check_size(queues, routes, scope)
    return Network(
        queues=queues,
        arrivals=tuple(_arrival(field, capacities) for field in entries("arrivals")),
        routes=routes,
        joins=tuple(_join(field, capacities) for field in entries("joins")),
        events=tuple(_event(field, capacities) for field in entries("events")),
    )


def _check_size(queues: tuple[Queue, ...], routes: tuple[Route, ...], scope: Scope) -> None:
    """The usual ways to need too many events. The lowering finds the others."""
    events = [max(queue.capacity - queue.servers, 0) * (queue.abandon is not None) for queue in queues]
    for route in routes:
        events[route.source] += min(queues[route.source].servers, queues[route.source].capacity)
    if sum(events) > _limits.EVENTS:
        Field(None, f"queues.{queues[events.index(max(events))].name}", scope).fail(_limits.TOO_MANY_EVENTS)


def _queue(name: str, field: Field) -> Queue:
    table = field.table([], ["capacity", "rate", "service", "servers", "abandon", "yields_to"])
    if "capacity" not in table or table["capacity"].is_infinite():
        field.fail(
            "a queue needs a finite 'capacity', which counts the customers in service too. "
            "For an unbounded queue, give one that is almost never reached."
        )
    if "rate" in table and "service" in table:
        field.fail("give either 'rate' or 'service', not both.")
    served = "rate" in table or "service" in table
    for key in ("servers", "yields_to"):
        if key in table and not served:
            table[key].fail("this queue has no service. Give it a 'rate' or a 'service', or remove the key.")
    servers = table["servers"].integer(1, _limits.CAPACITY) if "servers" in table else int(served)
    rate = table["rate"].rate() if "rate" in table else None
    service = read_service(table["service"]) if "service" in table else None
    if isinstance(service, float):
        rate, service = service, None
    if servers > 1 and service is not None:
        table["servers"].fail(
            "several phase-type servers at one queue are not supported. "
            "Use one server, or an exponential 'rate', or one queue for each server."
        )
    yields_to = table["yields_to"].queues(allow_none=True) if "yields_to" in table else ()
    if field.scope.queues[name] in yields_to:
        table["yields_to"].fail("a queue that yields to itself is never served. Remove it from the list.")
    return Queue(
        name=name,
        capacity=table["capacity"].integer(0, _limits.CAPACITY),
        servers=servers,
        rate=rate,
        service=service,
        abandon=table["abandon"].rate() if "abandon" in table else None,
        yields_to=yields_to,
    )


def _delivery(table: dict[str, Field], capacities: list[int]) -> Delivery:
    if "to" not in table:
        for key in sorted(table.keys() & {*_DELIVERY, "when_full"}):
            table[key].fail("there is no 'to' for this to apply to. Add one, or remove the key.")
        return Delivery()
    to = table["to"].queues()
    choose = table["choose"].choice("first", "shortest", "index", "all") if "choose" in table else "first"
    negative = "negative" in table and table["negative"].flag()
    block = "when_full" in table and table["when_full"].choice("lose", "block") == "block"
    if negative and block:
        table["when_full"].fail("a negative customer needs no room, so it cannot block. Remove the key.")
    if negative and choose in ("shortest", "index"):
        table["choose"].fail("a negative customer goes to the 'first' queue that is not empty, or to 'all'.")
    if (choose == "index") != ("index" in table):
        table.get("index", table["to"]).fail(
            "choose = \"index\" and an 'index' table go together. Give both."
        )
    return Delivery(
        to=to,
        choose=choose,
        index=_index(table["index"], to, capacities) if "index" in table else (),
        batch=table["batch"].integer(1, _limits.CAPACITY) if "batch" in table else 1,
        partial="partial" in table and table["partial"].flag(),
        negative=negative,
        block=block,
    )


def _index(field: Field, to: tuple[int, ...], capacities: list[int]) -> tuple[tuple[float, ...], ...]:
    if isinstance(field.value, Mapping):
        by_queue = {row.queue(name): row for name, row in field.named().items()}
        rows = [by_queue[queue] for queue in to if queue in by_queue and len(field.value) == len(to)]
    else:
        rows = field.items(_limits.LIST_LENGTH)
    if len(rows) != len(to):
        field.fail(f"give one table for each of the {len(to)} queues in 'to'.")
    tables = []
    for row, queue in zip(rows, to, strict=True):
        values = tuple(item.number() for item in row.items(_limits.CAPACITY))
        if len(values) != capacities[queue]:
            row.fail(
                f"give an entry for each count below the capacity: {capacities[queue]}, not {len(values)}."
            )
        if any(a > b for a, b in itertools.pairwise(values)):
            row.fail("an index may not fall as the queue grows. Make the table non-decreasing.")
        tables.append(values)
    return tuple(tables)


def _when(table: dict[str, Field], capacities: list[int]) -> conditions.Condition:
    if "when" not in table:
        return conditions.TRUE
    return conditions.from_code(table["when"].code(), capacities, table["when"].place)


def _arrival(field: Field, capacities: list[int]) -> Transfer:
    table = field.table(["rate", "to"], [*_DELIVERY, "when", "when_full"])
    delivery = _delivery(table, capacities)
    if delivery.block:
        table["when_full"].fail("an arrival has no queue to wait in. Remove the key, or add a queue before.")
    return Transfer(field.place, table["rate"].rate(), _when(table, capacities), (), delivery)


def _join(field: Field, capacities: list[int]) -> Transfer:
    table = field.table(["from", "rate"], ["to", *_DELIVERY, "when_full"])
    delivery = _delivery(table, capacities)
    return Transfer(field.place, table["rate"].rate(), conditions.TRUE, table["from"].queues(), delivery)


def _routes(fields: list[Field], queues: tuple[Queue, ...], capacities: list[int]) -> tuple[Route, ...]:
    routes: list[list[Route]] = [[] for _ in queues]
    may_vary = set()
    for field in fields:
        table = field.table(["from", "to"], ["probability", *_DELIVERY, "when_full"])
        source = table["from"].queue()
        name = queues[source].name
        if not queues[source].servers:
            table["from"].fail(f"{name!r} serves no one. Give it a 'rate' or a 'service', or use a join.")
        chance = table["probability"].probability() if "probability" in table else 1.0
        if "probability" in table and table["probability"].uses_parameters():
            may_vary.add(source)
        routes[source].append(Route(field.place, source, chance, _delivery(table, capacities)))
        if (total := math.fsum(route.probability for route in routes[source])) > 1 + ROUNDING:
            field.fail(
                f"the routes from {name!r} have probabilities that sum to {total:.12g}. "
                "Lower them to 1 or less; a route without a 'probability' counts as 1."
            )
    for source, queue in enumerate(queues):
        rest = 1 - math.fsum(route.probability for route in routes[source])
        rest = rest if rest > 1e-15 else 0.0  # what decimal fractions lose to binary is not a way out
        # An exit that a parameter may open is kept, so that a sweep compiles once.
        if queue.servers and (rest or source in may_vary):
            routes[source].append(Route(f"exit from {queue.name}", source, rest, Delivery()))
    return tuple(itertools.chain(*routes))


def _event(field: Field, capacities: list[int]) -> UserEvent:
    table = field.table(["rate"], ["when", "add", "set"])
    changes: dict[str, dict[int, int]] = {"add": {}, "set": {}}
    for key, change in changes.items():
        for name, item in table[key].named().items() if key in table else ():
            queue = item.queue(name)
            if queue in changes["add"] or queue in changes["set"]:
                item.fail("the event changes this queue twice. Keep one change.")
            low, high = (0, capacities[queue]) if key == "set" else (-_limits.CAPACITY, _limits.CAPACITY)
            change[queue] = item.integer(low, high)
    if not 1 <= len(changes["add"]) + len(changes["set"]) <= _limits.LIST_LENGTH:
        field.fail(f"an event changes from 1 to {_limits.LIST_LENGTH} queues, with 'add' or 'set'.")
    added, assigned = (tuple(sorted(change.items())) for change in changes.values())
    return UserEvent(field.place, table["rate"].rate(), _when(table, capacities), added, assigned)
