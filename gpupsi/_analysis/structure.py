"""Properties of the routing graph: unreachable queues, closed populations, deadlock and feedback."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from gpupsi._errors import abridged
from gpupsi._events.invariants import Conserved
from gpupsi._model.network import UNLIMITED, Delivery, Network, Route


class _Move(NamedTuple):
    sources: frozenset[int]
    targets: frozenset[int]  # the queues that may gain customers
    keeps: bool  # if it takes a customer from its sources, it leaves one in a target
    blocks: bool = False


def _moves(network: Network) -> list[_Move]:
    capacities, moves = network.capacities, []

    def deliver(sources: Iterable[int], delivery: Delivery) -> None:
        targets = frozenset(() if delivery.negative else delivery.to)
        fits = all(capacities[queue] >= (1 if delivery.partial else delivery.batch) for queue in targets)
        moves.append(_Move(frozenset(sources), targets, bool(targets) and fits, delivery.block))
        moves.extend(
            _Move(frozenset([queue]), frozenset(), False) for queue in delivery.to if delivery.negative
        )

    for item in (*network.arrivals, *network.joins):
        if item.rate:
            deliver(item.sources, item.delivery)
    for route in network.routes:
        if route.probability and network.queues[route.source].law(route.kind):
            deliver([route.source], route.delivery)
    for fork, delivery in network.fork_deliveries():
        deliver([fork.queue], replace(delivery, block=False))
        deliver([fork.join], Delivery())
    if network.timetable:
        deliver([], Delivery((network.timetable.queue,)))
    for index, queue in enumerate(network.queues):
        if queue.abandon and queue.capacity > queue.servers:
            deliver([index], Delivery())
    for event in network.events:
        if event.rate:
            gains = frozenset(
                queue for queue, value in (*event.add, *event.set) if isinstance(value, tuple) or value > 0
            )
            gains |= {each.to[0] for each in event.delivers}
            moves.append(
                _Move(
                    frozenset(queue for queue, value in event.add if isinstance(value, int) and value < 0),
                    gains,
                    bool(gains),
                )
            )
            moves.extend(
                _Move(frozenset([queue]), frozenset(), False)
                for queue, value in event.set
                if not value or isinstance(value, tuple)
            )
    return moves


def _closure(seeds: Iterable[int], edges: dict[int, set[int]]) -> set[int]:
    found, todo = set(seeds), list(seeds)
    while todo:
        new = edges.get(todo.pop(), set()) - found
        found |= new
        todo += new
    return found


def unreachable(network: Network) -> set[int]:
    """The queues that no customer ever enters, from its start."""
    waiting: dict[int, list[_Move]] = {}
    reached = {index for index, queue in enumerate(network.queues) if queue.start}
    todo = _moves(network)
    while todo:
        move = todo.pop()
        if missing := move.sources - reached:
            waiting.setdefault(min(missing), []).append(move)
            continue
        for queue in move.targets - reached:
            reached.add(queue)
            todo += waiting.pop(queue, [])
    return set(range(len(network.queues))) - reached


def _feeders(moves: Iterable[_Move]) -> dict[int, set[int]]:
    edges: dict[int, set[int]] = {}
    for move in moves:
        for target in move.targets:
            edges.setdefault(target, set()).update(move.sources)
    return edges


def upstream(network: Network, queues: set[int]) -> set[int]:
    """The other queues that customers can come from."""
    return _closure(queues, _feeders(_moves(network))) - queues


def closed_population(network: Network) -> list[int]:
    """Queues that stay empty if all start empty, and otherwise never all empty: these cannot couple."""
    moves = _moves(network)
    leaking = set(range(len(network.queues))) - unreachable(network)
    leaking |= {queue for move in moves if not move.keeps for queue in move.sources}
    escaping = _closure(leaking, _feeders(moves))
    return [index for index, queue in enumerate(network.queues) if index not in escaping and queue.capacity]


def deadlocked(network: Network, laws: Conserved) -> list[int]:
    """Queues that, once all full, block each other for good."""
    every = set(range(len(network.queues)))
    shared = {queue for region in network.regions for queue in region.queues}
    moves = _moves(network)
    blocking = [move for move in moves if move.blocks]
    # One held customer for each server stops a queue, whatever other routes it has.
    held = {route.source for route in network.routes if route.delivery.hold and route.probability}
    free = every - {queue for move in blocking for queue in move.sources}
    free |= {
        q for move in moves for q in move.sources - held if not move.blocks or move.sources & move.targets
    }
    free |= {
        queue
        for queue in every - shared
        if laws.most([queue]) < network.capacities[queue] or network.capacities[queue] == UNLIMITED
    }
    stuck = every - free
    while True:
        waits = {q: [move.targets <= stuck - {q} for move in blocking if q in move.sources] for q in stuck}
        if stuck == (still := {q for q in stuck if (any if q in held else all)(waits[q])}):
            break
        stuck = still
    awaited = {queue for move in blocking if move.sources <= stuck for queue in move.targets} & stuck
    needed = sum(network.capacities[queue] for queue in awaited - shared)
    return sorted(stuck) if laws.most(awaited) >= min(needed, UNLIMITED) else []


def is_feed_forward(network: Network) -> bool:
    moves = _moves(network)
    edges = _feeders(moves)
    return not any(queue in _closure(edges[queue], edges) for queue in edges)


def names(network: Network, queues: Iterable[int]) -> str:
    return abridged((repr(network.queues[index].name) for index in sorted(queues)), 8)


def state_name(network: Network, counts: Iterable[int]) -> str:
    shown = [f"{queue.name} = {count}" for queue, count in zip(network.queues, counts, strict=False)]
    return abridged(shown, 12)


def _steady(law: object) -> bool:
    return bool(law) and not isinstance(law, tuple)


def drains(network: Network, laws: Conserved) -> bool:
    """Whether service alone can empty the network from any state, so that it has one closed class."""
    if (
        network.counted_classes
        or network.has_instants
        or network.timetable
        or network.regions
        or (any(d.hold for d in network.deliveries()) and deadlocked(network, laws))
    ):
        return False
    empties: set[int] = {index for index, queue in enumerate(network.queues) if not queue.capacity}
    routes = [r for r in network.routes if r.probability and _steady(network.queues[r.source].law(r.kind))]
    waiting: dict[int, list[Route]] = {}
    while routes:
        route = routes.pop()
        needs = {
            *(() if route.delivery.negative else route.delivery.to),
            *network.queues[route.source].yields_to,
        }
        if route.delivery.block and any(
            network.capacities[q] < route.delivery.batch for q in route.delivery.to
        ):
            continue
        if missing := needs - empties:
            waiting.setdefault(min(missing), []).append(route)
        else:
            empties.add(route.source)
            routes += waiting.pop(route.source, [])
    return len(empties) == len(network.queues)
