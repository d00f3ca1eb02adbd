"""Reading forks, and the gates at which customers wait outside a region. Each becomes a queue."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._model.fields import Field
from gpupsi._model.network import UNLIMITED, Delivery, Fork, Network, Queue, Region, Route, Transfer

FORK_KEYS = ["to", "join"], ["tasks", "quorum"]


def read_fork(name: str, field: Field) -> Fork:
    table = field.table(*FORK_KEYS)
    firsts, tasks = table["to"].queues(), [1]
    if "tasks" in table:
        items = (
            table["tasks"].items(_limits.LIST_LENGTH)
            if isinstance(table["tasks"].value, list)
            else [table["tasks"]]
        )
        tasks = [item.integer(1, _limits.LINE) for item in items]
    if len(tasks) not in (1, len(firsts)):
        table["tasks"].fail(f"give one number, or one for each of the {len(firsts)} branches.")
    branches = tuple(zip(firsts, tasks * (len(firsts) // len(tasks)), strict=True))
    total = sum(tasks for _, tasks in branches)
    quorum = table["quorum"].integer(1, total) if "quorum" in table else total
    return Fork(field.queue(name), table["join"].queue(), branches, quorum)


def instant_queue(name: str, discipline: str, kinds: Sequence[int], classes: int) -> Queue:
    laws = tuple((kind, 1.0) for kind in kinds or [0])
    return Queue(name, UNLIMITED, UNLIMITED, None, None, None, (), (0,) * max(classes, 1), discipline, laws)


def branch_queues(fork: Fork, forks: Iterable[Fork], routes: Iterable[Route]) -> set[int]:
    """Those that some class's tasks could come to. Each fork's tasks end at its join."""
    onward: dict[int, set[int]] = {}
    for route in routes:
        onward.setdefault(route.source, set()).update(route.delivery.to)
    found = [queue for queue, _ in fork.branches]
    for queue in found:
        found += sorted(onward.get(queue, set()) - {*found})
    return {*found} - {each.join for each in forks}


def task_routes(network: Network, fork: Fork) -> Iterator[Route]:
    """Those that its own tasks take."""
    nodes = [(each.to[0], each.kind) for owner, each in network.fork_deliveries() if owner is fork]
    for node in nodes:
        for route in (r for r in network.routes if (r.source, r.kind) == node and r.probability):
            nodes += [
                (q, route.delivery.kind) for q in route.delivery.to if (q, route.delivery.kind) not in nodes
            ]
            yield route


def check_forks(network: Network) -> None:
    """A task that is lost or doubled would leave its job waiting for ever."""
    names, limited = [queue.name for queue in network.queues], {q for r in network.regions for q in r.queues}
    limited |= {q for q, capacity in enumerate(network.capacities) if capacity < UNLIMITED}
    for fork in network.forks:
        place, join = f"forks.{names[fork.queue]}", names[fork.join]
        routes = list(task_routes(network, fork))
        for queue in {*(queue for queue, _ in fork.branches), *(q for r in routes for q in r.delivery.to)} - {
            fork.join
        }:
            if queue == fork.queue or not network.queues[queue].servers or network.queues[queue].abandon:
                raise ModelError(
                    f"{place}: its tasks come to {names[queue]!r}, from which they may never reach "
                    f"{join!r}. Route them otherwise."
                )
        for route in routes:
            delivery = route.delivery
            if not delivery.to or delivery.negative or (set(delivery.to) <= limited and not delivery.block):
                raise ModelError(
                    f"{place}: a task can be lost after {names[route.source]!r}. Route all of them "
                    f"towards {join!r}, and block where a queue can fill."
                )
            if delivery.batch > 1 or (delivery.choose == "all" and len(delivery.to) > 1):
                raise ModelError(
                    f"{place}: {route.label} turns one task into several. Use another fork there."
                )


def gated(
    region: Region, gate: int, arrivals: Sequence[Transfer], routes: Sequence[Route], place: str
) -> tuple[list[Transfer], list[Route]]:
    """With those who enter the region sent to its gate, which has a way on for each such delivery."""
    ways: dict[Delivery, int] = {}

    def through(delivery: Delivery) -> Delivery:
        if (
            not set(delivery.to) & set(region.queues)
            or region.kind not in (None, delivery.kind)
            or delivery.negative
        ):
            return delivery
        if not set(delivery.to) <= set(region.queues) or delivery.partial or delivery.choose == "cycle":
            raise ModelError(
                f"{place}: customers wait outside it only on their way to queues that are all inside, in "
                "whole batches and not by turns. Split the route."
            )
        way = ways.setdefault(replace(delivery, batch=1, block=True, hold=False), len(ways) + 1)
        return Delivery((gate,), batch=delivery.batch, kind=delivery.kind, way=way)

    arrivals = [replace(each, delivery=through(each.delivery)) for each in arrivals]
    routes = [
        each
        if each.source in region.queues and region.kind in (None, each.kind)
        else replace(each, delivery=through(each.delivery))
        for each in routes
    ]
    return arrivals, routes + [
        Route(place, gate, 1.0, each, each.kind, way=way) for each, way in ways.items()
    ]
