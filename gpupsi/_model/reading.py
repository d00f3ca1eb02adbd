"""From the tables of a model to a checked network."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code
from gpupsi._model import moves
from gpupsi._model.delays import in_phases, on_servers, phase_name
from gpupsi._model.fields import Field
from gpupsi._model.forks import FORK_KEYS, branch_queues, check_forks, gated, instant_queue, read_fork
from gpupsi._model.network import (
    PHASE_OF,
    STRETCH,
    UNLIMITED,
    Delivery,
    Fork,
    Network,
    PhaseType,
    Queue,
    Region,
    Route,
    Timetable,
    UserEvent,
)
from gpupsi._model.queues import QueueTable
from gpupsi._model.schedules import read_schedule, timetable
from gpupsi._model.scope import Scope
from gpupsi._model.service import read_service

SECTIONS = (
    "notes",
    "parameters",
    "classes",
    "schedules",
    "queues",
    "forks",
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
    for name, made in _made_queues(data, parameters):
        if names.setdefault(name, made) is not made:
            made.fail(f"the name {name!r} is taken. Rename one of them.")
    if not 1 <= len(names) <= _limits.QUEUES:
        field.fail(f"a model has from 1 to {_limits.QUEUES:,} queues, but this one has {len(names):,}.")
    if len(names) * len(classes) > _limits.QUEUES:
        field.fail(f"the queues times the classes are over the limit of {_limits.QUEUES:,}. Use fewer.")
    for name in parameters.keys() & names:
        names[name].fail("a parameter has the same name. Rename one of them.")
    scope = Scope(parameters, names, classes)
    if found := _timetable(data, scope):
        scope.stretches = found[0].queue, len(found[0].ends)
        scope.formulas |= found[1]
    for name, formula in Field(data.get("formulas", {}), "formulas", scope).named().items():
        if name in scope.names or name in scope.formulas:
            formula.fail("a queue, a schedule or a parameter has the same name. Rename one of them.")
        scope.formulas[name] = formula.code()
    return scope


def _made_queues(data: Mapping[str, Any], parameters: Mapping[str, float]) -> Iterator[tuple[str, Field]]:
    """Those that come after the model's own: for forks and joins, gates, delays and the schedules."""
    for name, field in Field(data.get("forks", {}), "forks", Scope({})).named().items():
        yield from ((name, field), (_text(join := field.table(*FORK_KEYS)["join"]), join))
    yield from _gates(data, Scope({})).items()
    for number, field in enumerate(_event_fields(data, Scope(dict(parameters))), 1):
        if "delay" in (table := field.table([], moves.EVENT_KEYS)) and "servers" not in table:
            yield phase_name(number), field
        elif "delay" in table and isinstance(law := read_service(table["delay"]), PhaseType):
            yield from ((phase_name(number, phase), field) for phase in range(len(law.initial)))
    if "schedules" in data:
        yield STRETCH, Field(data["schedules"], "schedules", Scope({}))


def _event_fields(data: Mapping[str, Any], scope: Scope) -> list[Field]:
    return Field(data.get("events", []), "events", scope).items(_limits.EVENTS, lone=dict)


def _events(fields: list[Field], capacities: list[int]) -> Iterator[UserEvent]:
    for number, field in enumerate(fields, 1):
        event, table = moves.read_event(field, capacities), field.table([], moves.EVENT_KEYS)
        if "delay" not in table:
            yield event
            continue
        law, queues = read_service(table["delay"]), field.scope.queues
        if "servers" in table:
            own = [
                queues[phase_name(number, k)]
                for k in range(len(law.initial) if isinstance(law, PhaseType) else 0)
            ]
            yield from on_servers(event, law, algebra.folded(table["servers"].code()), own, capacities)
        else:
            yield from in_phases(event, law, queues[phase_name(number)], capacities)


def to_stations(event: UserEvent, queues: list[Queue]) -> UserEvent:
    """With one class, what it adds to a station is a delivery, and what it delivers to another queue an
    addition."""
    gains = [(q, step) for q, step in event.add if queues[q].laws and isinstance(step, int) and step > 0]
    plain = [(each.to[0], each.batch) for each in event.delivers if not queues[each.to[0]].laws]
    delivers = [
        *(Delivery((q,), batch=step, block=True) for q, step in gains),
        *(d for d in event.delivers if queues[d.to[0]].laws),
    ]
    return replace(
        event,
        add=tuple(sorted([*(each for each in event.add if each not in gains), *plain])),
        delivers=tuple(delivers),
    )


def _text(field: Field) -> str:
    if not isinstance(field.value, str):
        field.expected("a name in quotes")
    return next(iter(Field({field.value: 0}, field.place, field.scope).named()))


def _gates(data: Mapping[str, Any], scope: Scope) -> dict[str, Field]:
    """The regions that customers wait outside, by the name of the queue that they then form."""
    found = {}
    for number, field in enumerate(
        Field(data.get("regions", []), "regions", scope).items(_limits.EVENTS, lone=dict), 1
    ):
        table = field.table(*moves.REGION_KEYS)
        if "when_full" in table and table["when_full"].choice("lose", "wait") == "wait":
            found[_text(table["name"]) if "name" in table else f"outside{number}"] = field
    return found


def _timetable(data: Mapping[str, Any], scope: Scope) -> tuple[Timetable, dict[str, Code]] | None:
    field = Field(data.get("schedules", {}), "schedules", Scope(scope.parameters))
    for name in (name for name in field.named() if name in scope.names):
        field.named()[name].fail("a queue or a parameter has the same name. Rename one of them.")
    found = {name: read_schedule(each) for name, each in field.named().items()}
    return timetable(field, found, scope.queues[STRETCH]) if found else None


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
    names, gates, schedules = list(scope.queues), _gates(data, scope), _timetable(data, scope)
    forks = tuple(read_fork(*item) for item in Field(data.get("forks", {}), "forks", scope).named().items())
    instants = {fork.queue: "fork" for fork in forks} | {scope.queues[name]: "gate" for name in gates}
    for name in names[len(tables) :]:
        keys = {"capacity": scope.stretches[1] - 1} if name == STRETCH else {}
        keys |= {"capacity": _limits.PHASES} if name.startswith(PHASE_OF) and ":" not in name else {}
        tables.append(
            QueueTable(name, Field({"rate": 1} if scope.queues[name] in instants else keys, name, scope))
        )
    capacities, served = [table.capacity for table in tables], [table.is_served for table in tables]
    routes = moves.read_routes(entries("routes"), names, capacities, served, {f.join: f.queue for f in forks})
    arrivals = moves.read_arrivals(entries("arrivals"), capacities)
    events = list(_events(_event_fields(data, scope), capacities))
    waited_for: list[Region] = []
    for name, field in gates.items():
        region = moves.read_region(field)
        if any(
            {*region.queues} & {*r.queues} and (r.kind == region.kind or None in (r.kind, region.kind))
            for r in waited_for
        ):
            field.fail(
                "customers already wait outside another region for the same queue. Keep one of the two."
            )
        if any(capacities[queue] < region.capacity for queue in region.queues):
            field.fail("one of its queues can fill before it does. Raise that capacity, or do not wait here.")
        waited_for.append(region)
        through, routes = gated(region, scope.queues[name], arrivals, routes, field.place)
        arrivals = tuple(through)
    own: dict[tuple[int, int], list[Route]] = {}
    for route in routes:
        own.setdefault((route.source, route.kind), []).append(route)
    entering = [*(each.delivery for each in arrivals), *(each for event in events for each in event.delivers)]
    visitors = _visitors(tables, entering, own, forks) if len(classes) > 1 else [[0]] * len(tables)
    routes = [
        route
        for queue, table in enumerate(tables)
        if table.is_served
        for kind in visitors[queue]
        for route in own.get((queue, kind)) or [moves.way_out(table.name, queue, kind, 1.0)]
    ]
    holding = {route.source for route in routes if route.delivery.hold}
    held_for = {queue for route in routes if route.delivery.hold for queue in route.delivery.to}
    apart = held_for | {q for fork in forks for q in branch_queues(fork, forks, routes) if served[q]}
    regions = (moves.read_region(field) for field in entries("regions"))
    joins = {fork.join for fork in forks}
    queues = [
        instant_queue(table.name, instants[k], visitors[k], len(classes))
        if k in instants
        else table.queue([] if k in joins else visitors[k], k in holding, k in apart - joins)
        for k, table in enumerate(tables)
    ]
    network = Network(
        queues=tuple(queues),
        arrivals=arrivals,
        routes=tuple(routes),
        joins=tuple(moves.read_join(field, capacities) for field in entries("joins")),
        events=tuple(event if len(classes) > 1 else to_stations(event, queues) for event in events),
        classes=tuple(scope.classes),
        priorities=tuple(each["priority"].number() if "priority" in each else 0 for each in classes) or (0,),
        regions=tuple(region for region in regions if region.capacity < UNLIMITED),
        has_start=any("start" in table.table for table in tables),
        forks=forks,
        timetable=schedules[0] if schedules else None,
    )
    check_pairings(network)
    check_forks(network)
    check_regions(network)
    return network


def _visitors(
    tables: list[QueueTable],
    entering: list[Delivery],
    routes: dict[tuple[int, int], list[Route]],
    forks: tuple[Fork, ...],
) -> list[list[int]]:
    """The classes that can come to each queue."""
    todo = [(queue, each.kind) for each in entering for queue in each.to]
    delivered = {queue for queue, _ in todo} | {
        q for own in routes.values() for r in own for q in r.delivery.to
    }
    for queue, table in enumerate(tables):
        if queue in delivered or not table.is_counter:
            todo += [(queue, kind) for kind, count in table.starts.items() if count]
    seen = set(todo)
    while todo:
        node = todo.pop()
        new = {(q, r.delivery.kind) for r in routes.get(node, []) for q in r.delivery.to}
        new = (
            new | {(q, node[1]) for fork in forks if fork.queue == node[0] for q, _ in fork.branches}
        ) - seen
        seen |= new
        todo += new
    return [
        [kind for kind in range(len(table.classes)) if (k, kind) in seen] for k, table in enumerate(tables)
    ]


def check_pairings(network: Network) -> None:
    """Refuses the older keys where it would be a guess which customer they mean."""
    stations = {k for k, queue in enumerate(network.queues) if queue.laws}
    stations |= {fork.join for fork in network.forks}
    shared = {queue for region in network.regions for queue in region.queues}

    def refuse(label: str, what: str, queues: set[int]) -> None:
        for queue in sorted(queues)[:1]:
            why = "is in a region"
            if queue in stations:
                why = "tells its customers apart, by class, phase, job or order"
            raise ModelError(
                f"{label}: {what} cannot apply to {network.queues[queue].name!r}, which {why}. "
                "Move its customers one by one, with arrivals and routes."
            )

    labelled = [(item.label, item.delivery) for item in (*network.arrivals, *network.joins)]
    for label, delivery in [*labelled, *((route.label, route.delivery) for route in network.routes)]:
        refuse(label, "a negative customer", set(delivery.to) & stations if delivery.negative else set())
        refuse(label, "'partial'", set(delivery.to) & shared if delivery.partial else set())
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
