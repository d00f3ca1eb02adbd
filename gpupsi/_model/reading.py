"""From the tables of a model to a checked network."""

from collections.abc import Mapping
from typing import Any

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._model import moves
from gpupsi._model.fields import Field
from gpupsi._model.network import UNLIMITED, Network, Route, Transfer
from gpupsi._model.queues import QueueTable
from gpupsi._model.scope import Scope

SECTIONS = (
    "notes",
    "parameters",
    "classes",
    "queues",
    "formulas",
    "arrivals",
    "routes",
    "joins",
    "events",
    "regions",
    "measures",
    "sweep",
)


def read_parameters(table: Any) -> dict[str, float]:
    """Each parameter may use those before it."""
    values: dict[str, float] = {}
    for name, field in Field(table, "parameters", Scope({})).named().items():
        scope = Scope(values) if isinstance(field.value, str) else field.scope
        values[name] = Field(field.value, field.place, scope).number()
    return values


def read_scope(data: Mapping[str, Any], parameters: Mapping[str, float]) -> Scope:
    field = Field(data["queues"], "queues", Scope({}))
    names, classes = field.named(), _class_fields(data, Scope({}))
    if not 1 <= len(names) <= _limits.QUEUES:
        field.fail(f"a model has from 1 to {_limits.QUEUES:,} queues, but this one has {len(names):,}.")
    if len(names) * len(classes) > _limits.QUEUES:
        field.fail(f"the queues times the classes are over the limit of {_limits.QUEUES:,}. Use fewer.")
    for name in parameters.keys() & names:
        names[name].fail("a parameter has the same name. Rename one of them.")
    scope = Scope(parameters, names, classes)
    for name, formula in Field(data.get("formulas", {}), "formulas", scope).named().items():
        if name in scope.names:
            formula.fail("a queue or a parameter has the same name. Rename one of them.")
        scope.formulas[name] = formula.code()
    return scope


def read_sweep(data: Mapping[str, Any], scope: Scope) -> dict[str, list[float]]:
    fields = Field(data.get("sweep", {}), "sweep", scope).named()
    for name in (name for name in fields if scope.spelling(name) not in scope.parameters):
        fields[name].fail(f"the model has no such parameter. {suggestion(name, scope.parameters)}")
    return {name: [item.number() for item in field.items(_limits.QUEUES)] for name, field in fields.items()}


def read_notes(data: Mapping[str, Any]) -> tuple[str, ...]:
    fields = Field(data.get("notes", []), "notes", Scope({})).items(_limits.QUEUES, lone=str)
    for field in (
        field for field in fields if not (isinstance(field.value, str) and field.value.isprintable())
    ):
        field.expected("one line of text")
    return tuple(field.value for field in fields)


def _class_fields(data: Mapping[str, Any], scope: Scope) -> dict[str, Field]:
    classes = data.get("classes", {})
    if isinstance(classes, list) and all(isinstance(name, str) for name in classes):
        classes = {name: {} for name in classes}
    return Field(classes, "classes", scope).named()


def read_network(data: Mapping[str, Any], scope: Scope) -> Network:
    def entries(section: str) -> list[Field]:
        return Field(data.get(section, []), section, scope).items(_limits.EVENTS, lone=dict)

    classes = [field.table([], ["priority"]) for field in _class_fields(data, scope).values()]
    tables = [QueueTable(*item) for item in Field(data["queues"], "queues", scope).named().items()]
    names, capacities = list(scope.queues), [table.capacity for table in tables]
    routes = moves.read_routes(entries("routes"), names, capacities, [table.is_served for table in tables])
    arrivals = moves.read_arrivals(entries("arrivals"), capacities)
    own: dict[tuple[int, int], list[Route]] = {}
    for route in routes:
        own.setdefault((route.source, route.kind), []).append(route)
    visitors = _visitors(tables, arrivals, own) if len(classes) > 1 else [[0]] * len(tables)
    routes = [
        route
        for queue, table in enumerate(tables)
        if table.is_served
        for kind in visitors[queue]
        for route in own.get((queue, kind)) or [moves.way_out(table.name, queue, kind, 1.0)]
    ]
    holding = {route.source for route in routes if route.delivery.hold}
    held_for = {queue for route in routes if route.delivery.hold for queue in route.delivery.to}
    regions = (moves.read_region(field) for field in entries("regions"))
    network = Network(
        queues=tuple(table.queue(visitors[k], k in holding, k in held_for) for k, table in enumerate(tables)),
        arrivals=arrivals,
        routes=tuple(routes),
        joins=tuple(moves.read_join(field, capacities) for field in entries("joins")),
        events=tuple(moves.read_event(field, capacities) for field in entries("events")),
        classes=tuple(scope.classes),
        priorities=tuple(each["priority"].number() if "priority" in each else 0 for each in classes) or (0,),
        regions=tuple(region for region in regions if region.capacity < UNLIMITED),
        has_start=any("start" in table.table for table in tables),
    )
    _check_pairings(network)
    check_regions(network)
    return network


def _visitors(
    tables: list[QueueTable], arrivals: tuple[Transfer, ...], routes: dict[tuple[int, int], list[Route]]
) -> list[list[int]]:
    """The classes that can come to each queue."""
    todo = [(queue, item.delivery.kind) for item in arrivals for queue in item.delivery.to]
    delivered = {queue for queue, _ in todo} | {
        q for own in routes.values() for r in own for q in r.delivery.to
    }
    for queue, table in enumerate(tables):
        if queue in delivered or not table.is_counter:
            todo += [(queue, kind) for kind, count in table.starts.items() if count]
    seen = set(todo)
    while todo:
        new = {(q, r.delivery.kind) for r in routes.get(todo.pop(), []) for q in r.delivery.to} - seen
        seen |= new
        todo += new
    return [
        [kind for kind in range(len(table.classes)) if (k, kind) in seen] for k, table in enumerate(tables)
    ]


def _check_pairings(network: Network) -> None:
    """Refuses the older keys where it would be a guess which customer they mean."""
    stations = {k for k, queue in enumerate(network.queues) if queue.laws}
    shared = {queue for region in network.regions for queue in region.queues}

    def refuse(label: str, what: str, queues: set[int]) -> None:
        for queue in sorted(queues)[:1]:
            why = "is in a region"
            if queue in stations:
                why = "has classes, holds or waits for held customers, or has several services in phases"
            raise ModelError(
                f"{label}: {what} cannot apply to {network.queues[queue].name!r}, which {why}. "
                "Move its customers one by one, with arrivals and routes."
            )

    labelled = [(item.label, item.delivery) for item in (*network.arrivals, *network.joins)]
    for label, delivery in [*labelled, *((route.label, route.delivery) for route in network.routes)]:
        refuse(label, "a negative customer", set(delivery.to) & stations if delivery.negative else set())
        refuse(label, "'partial'", set(delivery.to) & (stations | shared) if delivery.partial else set())
    for join in network.joins:
        refuse(
            join.label,
            "a join",
            {*join.sources, *(join.delivery.to if network.counted_classes else ())} & stations,
        )
    for event in network.events:
        refuse(event.label, "an event", {queue for queue, _ in (*event.add, *event.set)} & stations)
        gains = {queue for queue, value in (*event.add, *event.set) if isinstance(value, tuple) or value > 0}
        refuse(event.label, "an event that adds customers", gains & shared)


def check_regions(network: Network) -> None:
    for number, region in enumerate(network.regions, 1):
        if (start := sum(network.starts[place] for place in network.counted(region))) > region.capacity:
            raise ModelError(
                f"regions #{number}: {start:,} customers start in it, over its capacity. Start fewer."
            )
