"""Queues that only pass a Poisson stream on, and can be left out.

What leaves a stable M/M/c queue is Poisson, and its past is independent of the queue's count (Burke 1956). So
the queues after it have the same steady state if that stream comes to them directly.
"""

from collections.abc import Collection
from dataclasses import replace

from gpupsi._expressions.algebra import components_in
from gpupsi._model.network import ALWAYS, UNLIMITED, Network, Transfer


def without_feeders(network: Network, wanted: Collection[int]) -> Network:
    """The counts that are `wanted` have the same law in it. The queues that are left out stay, empty."""
    queues, kinds = len(network.queues), max(len(network.classes), 1)
    codes = [*network.rate_formulas(), *(each.when for each in (*network.arrivals, *network.joins))]
    changes = [change for event in network.events for change in (*event.add, *event.set)]
    codes += [*(event.when for event in network.events), *(v for _, v in changes if isinstance(v, tuple))]
    kept = {c if c < queues else (c - queues) // kinds for c in set(wanted).union(*map(components_in, codes))}
    kept |= {queue for queue, _ in changes} | {
        q for join in network.joins for q in (*join.sources, *join.delivery.to)
    }
    kept |= {q for each in network.queues for q in each.yields_to} | {
        q for r in network.regions for q in r.queues
    }
    while (
        found := next((q for q in range(queues) if q not in kept and _is_feeder(network, q)), None)
    ) is not None:
        network = _without(network, found)
    return network


def _inputs(network: Network, index: int) -> list[Transfer]:
    return [each for each in network.arrivals if index in each.delivery.to]


def _is_feeder(network: Network, index: int) -> bool:
    queue, inputs = network.queues[index], _inputs(network, index)
    rates: set[object] = {law for _, law in queue.laws} or {queue.rate}
    is_poisson = all(
        isinstance(each.rate, float)
        and each.when == ALWAYS
        and not (each.process or each.delivery.negative)
        and (each.delivery.to, each.delivery.batch) == ((index,), 1)
        for each in inputs
    )
    return (
        bool(inputs)
        and is_poisson
        and len(rates) == 1
        and isinstance(rate := rates.pop(), float)
        and sum(each.rate for each in inputs if isinstance(each.rate, float)) < rate * queue.servers
        and queue.capacity == UNLIMITED
        and queue.discipline in ("fcfs", "ps")
        and not (queue.abandon or queue.yields_to)
        and not any(
            index in r.delivery.to or (r.source == index and r.delivery.block) for r in network.routes
        )
        and not any(r.source == index and r.delivery.choose == "cycle" for r in network.routes)
    )


def _without(network: Network, index: int) -> Network:
    inputs = _inputs(network, index)
    passed = [
        Transfer(route.label, each.rate * route.probability, ALWAYS, (), route.delivery)
        for each in inputs
        for route in network.routes
        if (route.source, route.kind) == (index, each.delivery.kind)
        and route.delivery.to
        and isinstance(each.rate, float)
    ]
    others = [k for k, each in enumerate(network.arrivals) if index not in each.delivery.to]
    arrivals = [
        replace(each, process=replace(each.process, owner=others.index(each.process.owner)))
        if each.process and each.process.owner is not None
        else each
        for each in (network.arrivals[k] for k in others)
    ]
    queues = list(network.queues)
    queues[index] = replace(
        queues[index], capacity=0, starts=(0,) * len(queues[index].starts), laws=(), rate=0.0
    )
    routes = tuple(route for route in network.routes if route.source != index)
    return replace(network, queues=tuple(queues), arrivals=(*arrivals, *passed), routes=routes)
