"""Whether a network has product form, and if so its demands (Baskett, Chandy, Muntz and Palacios 1975).

Arrivals are Poisson, routes are random, and nobody is lost or blocked. Each station is a delay, shares its
processors, or serves all its classes in order at one exponential rate. Its speed may depend on its own count.
A *chain* is the classes at stations that one closed population moves through.
"""

import math
from typing import NamedTuple

import numpy as np

from gpupsi._analysis import traffic
from gpupsi._analysis.traffic import Node
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code
from gpupsi._model.network import ALWAYS, UNLIMITED, Network, PhaseType
from gpupsi._model.service import mean_time
from gpupsi._types import Array

_MOST_VARYING = 2**16  # counts over which an open station's rate may vary


class ClosedChain(NamedTuple):
    population: int
    visits: dict[Node, float]  # relative to each other


class ProductStation(NamedTuple):
    times: dict[int, float]  # each class's mean service time at speed 1
    speeds: Array | None  # with 1, 2, ... customers; the last holds from there on. None for a delay.


class ProductForm(NamedTuple):
    flows: dict[Node, float]  # of the open classes
    chains: list[ClosedChain]
    stations: dict[int, ProductStation]  # those that anyone visits in the long run


def product_form(network: Network) -> ProductForm | None:
    if not _has_plain_routing(network):
        return None
    onward: dict[Node, dict[Node, float]] = {}
    exits = set[Node]()
    for route in (route for route in network.routes if route.probability):
        source = route.source, route.kind
        if route.delivery.to:
            own, target = onward.setdefault(source, {}), (route.delivery.to[0], route.delivery.kind)
            own[target] = own.get(target, 0.0) + route.probability
        else:
            exits.add(source)
    inputs: dict[Node, float] = {}
    for arrival in network.arrivals:
        if isinstance(arrival.rate, float) and arrival.rate:
            node = arrival.delivery.to[0], arrival.delivery.kind
            inputs[node] = inputs.get(node, 0.0) + arrival.rate
    leaving = _closure(exits, _reversed(onward))
    if not _closure(set(inputs), onward) <= leaving or (chains := _chains(network, onward, leaving)) is None:
        return None
    links = [(source, target, share) for source, own in onward.items() for target, share in own.items()]
    flows = traffic.flows(inputs, links) if inputs else {}
    stations = {}
    for queue in sorted({queue for queue, _ in [*flows, *(node for each in chains for node in each.visits)]}):
        kinds = {
            k for visited in (flows, *(each.visits for each in chains)) for q, k in visited if q == queue
        }
        most = sum(each.population for each in chains if any(q == queue for q, _ in each.visits))
        if any(q == queue for q, _ in flows):
            most = UNLIMITED
        if (found := _station(network, queue, sorted(kinds), most)) is None:
            return None
        stations[queue] = found
    return ProductForm(flows, chains, stations) if all(map(math.isfinite, flows.values())) else None


def _has_plain_routing(network: Network) -> bool:
    return (
        not (network.events or network.joins or network.regions)
        and not any(queue.abandon or queue.yields_to for queue in network.queues)
        and all(
            each.when == ALWAYS and not each.process and isinstance(each.rate, float)
            for each in network.arrivals
        )
        and all(each.batch == 1 and len(each.to) < 2 and not each.negative for each in network.deliveries())
    )


def _reversed(onward: dict[Node, dict[Node, float]]) -> dict[Node, dict[Node, float]]:
    back: dict[Node, dict[Node, float]] = {}
    for source, own in onward.items():
        for target, share in own.items():
            back.setdefault(target, {})[source] = share
    return back


def _closure(seeds: set[Node], links: dict[Node, dict[Node, float]]) -> set[Node]:
    found, todo = set(seeds), list(seeds)
    while todo:
        new = links.get(todo.pop(), {}).keys() - found
        found |= new
        todo += new
    return found


def _chains(
    network: Network, onward: dict[Node, dict[Node, float]], leaving: set[Node]
) -> list[ClosedChain] | None:
    """None if those who start somewhere may end in several places, or may never get there."""
    populations, back = dict[tuple[Node, ...], int](), _reversed(onward)
    for index, queue in enumerate(network.queues):
        for kind, count in enumerate(queue.starts):
            if not count:
                continue
            reached = _closure({(index, kind)}, onward)
            laws = [network.queues[q].law(k) for q, k in reached if network.queues[q].servers]
            if len(laws) < len(reached) or not all(laws):
                return None
            is_open = reached <= leaving
            if not is_open and not reached <= _closure({(index, kind)}, back) - leaving:
                return None
            if is_open and any(isinstance(law, tuple) for law in laws):
                return None
            if not is_open:
                nodes = tuple(sorted(reached))
                populations[nodes] = populations.get(nodes, 0) + count
    chains = []
    for (first, *others), population in populations.items():
        # The visits between two returns to the first node.
        links = [(node, to, share) for node in others for to, share in onward[node].items() if to != first]
        visits = (
            traffic.flows({to: share for to, share in onward[first].items() if to != first}, links)
            if others
            else {}
        )
        if not all(map(math.isfinite, visits.values())):
            return None
        chains.append(ClosedChain(population, {first: 1.0} | visits))
    return chains


def _station(network: Network, index: int, kinds: list[int], most: int) -> ProductStation | None:
    """`most` is the most customers that can come to it."""
    queue = network.queues[index]
    laws = {kind: queue.law(kind) for kind in kinds}
    if queue.capacity < most or not queue.servers or not all(laws.values()):
        return None
    times, factors = {}, []
    for kind, law in laws.items():
        rates = (
            _rates(network, index, law, most)
            if isinstance(law, tuple)
            else np.array([law if isinstance(law, float) else 1.0])
        )
        if rates is None:
            return None
        times[kind] = mean_time(law) if isinstance(law, PhaseType) else 1 / rates[0]
        factors.append(rates / rates[0])
    factor = factors[0]
    if any(len(each) != len(factor) or not np.allclose(each, factor, 1e-12, 0) for each in factors):
        return None
    is_delay = queue.servers >= most
    if not is_delay and queue.discipline != "ps":
        ranks = {network.priorities[kind] for kind in kinds} if queue.discipline != "fcfs" else {0}
        is_alike = len(ranks) == 1 and max(times.values()) <= min(times.values()) * (1 + 1e-12)
        if not is_alike or any(isinstance(law, PhaseType) for law in laws.values()):
            return None
    if is_delay and len(factor) == 1:
        return ProductStation(times, None)
    if (size := max(min(queue.servers, most), len(factor))) > 2**22:
        return None
    counts = np.arange(1, size + 1)
    return ProductStation(
        times, np.minimum(counts, queue.servers) * factor[np.minimum(counts, len(factor)) - 1]
    )


def _rates(network: Network, index: int, code: Code, most: int) -> Array | None:
    """With 1, 2, ... customers, up to where they stop changing. None unless they depend on that count
    alone."""
    if algebra.components_in(code) != {index}:
        return None
    code = algebra.substituted(code, lambda _: algebra.count(0))
    rates = intervals.values(code, np.arange(1, min(most, _MOST_VARYING) + 1)[None])
    beyond = intervals.bounds(code, np.array([len(rates)]), np.array([most]))
    if not (rates > 0).all() or beyond[0] != beyond[1]:
        return None
    return rates[: np.flatnonzero(np.diff(rates, prepend=0))[-1] + 1]
