"""The customers that a station tells apart: by class, by the job that a task is of, and by a tag."""

from typing import NamedTuple

from gpupsi._errors import ModelError
from gpupsi._model.forks import task_routes
from gpupsi._model.network import Colour, Delivery, Fork, Network, Route


class Variant(NamedTuple):
    kind: int
    colour: Colour = ()
    way: int = 0
    is_tagged: bool = False

    @classmethod
    def of(cls, delivery: Delivery) -> "Variant":
        return cls(delivery.kind, delivery.colour, delivery.way)

    def takes(self, route: Route) -> bool:
        return (self.kind, self.way) == (route.kind, route.way)

    @property
    def twin(self) -> "Variant":
        return self._replace(is_tagged=True)


def keeps_order(network: Network, fork: Fork) -> bool:
    """Whether no task can overtake another of its branch, so that counts are enough to match them."""
    onward: dict[int, set[tuple[int, ...]]] = {}
    for route in task_routes(network, fork):
        onward.setdefault(route.source, set()).add(route.delivery.to)
    return fork.quorum == fork.tasks and all(
        (network.queues[queue].servers, network.queues[queue].discipline) == (1, "fcfs")
        and len(ways) == 1
        and len(next(iter(ways))) == 1
        for queue, ways in onward.items()
    )


def variants_of(network: Network, colours: dict[int, int]) -> dict[int, list[Variant]]:
    """For each station. `colours` has the slots of each fork that matches by job."""
    forks, joins = {f.queue: f for f in network.forks}, {f.join: f for f in network.forks}
    onward: dict[int, list[Route]] = {}
    for route in network.routes:
        onward.setdefault(route.source, []).append(route)
    found = {
        k: {Variant(kind) for kind, _ in queue.laws} for k, queue in enumerate(network.queues) if queue.laws
    }
    if forks or any(route.way for route in network.routes):
        todo = [
            (q, Variant.of(each.delivery))
            for each in (*network.arrivals, *network.joins)
            for q in each.delivery.to
        ]
        todo += [(each.to[0], Variant.of(each)) for event in network.events for each in event.delivers]
        for k, queue in enumerate(network.queues):
            todo += [(k, Variant(kind)) for kind, start in enumerate(queue.starts) if start or not queue.laws]
        seen = {node for node in todo if node[0] not in joins}
        todo = sorted(seen)
        while todo:
            queue_, variant = todo.pop()
            new = {
                (q, Variant.of(route.delivery)._replace(colour=variant.colour))
                for route in onward.get(queue_, [])
                for q in route.delivery.to
                if variant.takes(route)
            }
            for number, (first, _) in enumerate(forks[queue_].branches if queue_ in forks else ()):
                slots = range(colours[queue_]) if queue_ in colours else [number]
                new |= {(first, Variant(variant.kind, (queue_, slot))) for slot in slots}
            for q, each in new:
                if q in joins and each.colour[:1] != (joins[q].queue,):
                    raise ModelError(
                        f"{network.queues[q].name!r}: customers who are not its fork's tasks come to this "
                        "join, from "
                        f"{network.queues[queue_].name!r}. Give them a class and a route of their own."
                    )
            todo += new - seen
            seen |= new
        for k, own in found.items():
            reached = {variant for queue_, variant in seen if queue_ == k}
            found[k] = reached | {each for each in own if all(each.kind != other.kind for other in reached)}
    if tagging := network.tagging:
        for k, own in found.items():
            if tagging.queue is None:
                own |= {each.twin for each in own if not each.colour}
            elif tagging.queue == k:
                own |= {each.twin for each in own if tagging.kind in (None, each.kind)}
    return {k: sorted(own) for k, own in found.items()}
