"""The traffic equations (Jackson 1957), and the loads and tests of stability that follow from them."""

import math
from collections.abc import Iterable

import numpy as np

from gpupsi._expressions import intervals
from gpupsi._model.network import ALWAYS, UNLIMITED, Delivery, Law, Network, PhaseType
from gpupsi._model.service import mean_time

_DENSE = 1500  # unknowns; beyond, a sparse solve saves more than importing SciPy costs

Node = tuple[int, int]  # a queue and a class


def flows(inputs: dict[Node, float], links: Iterable[tuple[Node, Node, float]]) -> dict[Node, float]:
    """Of the nodes that the inputs reach, nearest first. Where customers cannot get out, it is infinite."""
    onward: dict[Node, list[tuple[Node, float]]] = {}
    for source, target, share in links:
        onward.setdefault(source, []).append((target, share))
    order = [node for node, rate in inputs.items() if rate]
    number = {node: k for k, node in enumerate(order)}
    for node in order:
        for target, share in onward.get(node, []):
            if share and target not in number:
                number[target] = len(order)
                order.append(target)
    cells = [(number[t], number[s], share) for s in order for t, share in onward.get(s, []) if share]
    rows, columns, shares = np.array(cells).reshape(-1, 3).T
    at, given = (rows.astype(int), columns.astype(int)), np.array([inputs.get(node, 0.0) for node in order])
    leak = 1 + 1e-14  # keeps a loop without a way out solvable
    if len(order) <= _DENSE:
        matrix = leak * np.eye(len(order))
        np.subtract.at(matrix, at, shares)
        found = np.linalg.solve(matrix, given)
    else:
        from scipy import sparse

        system = leak * sparse.eye_array(len(order)) - sparse.coo_array((shares, at), shape=(len(order),) * 2)
        found = sparse.linalg.spsolve(system.tocsc(), given)
    return {
        node: flow if 0 <= flow < 1e11 * given.sum() else math.inf
        for node, flow in zip(order, found.tolist(), strict=True)
    }


def _rates(network: Network, law: Law) -> tuple[float, float]:
    """The least and the most that a server completes in unit time, while it is busy."""
    if isinstance(law, PhaseType):
        return (1 / mean_time(law),) * 2
    low, high = intervals.extent(law, network.rooms) if isinstance(law, tuple) else (law, law)
    return (0.0, math.inf) if math.isnan(low) else (max(low, 0.0), max(high, 0.0))


def _work(network: Network, through: dict[Node, float]) -> dict[int, float]:
    """The servers that the flows would keep busy, at least."""
    work: dict[int, float] = {}
    for (queue, kind), flow in through.items():
        speed = _rates(network, network.queues[queue].law(kind))[1]
        work[queue] = work.get(queue, 0.0) + (flow / speed if speed else math.inf)
    return work


def _emptied_otherwise(network: Network) -> set[int]:
    """The queues that customers can leave without being served."""
    found = {k for k, queue in enumerate(network.queues) if queue.abandon}
    found |= {fork.join for fork in network.forks}
    found |= {queue for join in network.joins for queue in join.sources}
    found |= {queue for delivery in network.deliveries() if delivery.negative for queue in delivery.to}
    found |= {
        queue for event in network.events for queue, step in event.add if isinstance(step, int) and step < 0
    }
    return found | {queue for event in network.events for queue, _ in event.set}


def _open(network: Network) -> set[int]:
    """The queues that turn nobody away, and let nobody go unserved."""
    unlimited = {k for k, capacity in enumerate(network.capacities) if capacity == UNLIMITED}
    return (
        unlimited
        - {queue for region in network.regions for queue in region.queues}
        - _emptied_otherwise(network)
    )


def _offered(network: Network, through: set[int], even: bool) -> dict[int, float]:
    """The work that passes through these queues alone. With `even`, a choice is taken to be an even one."""

    def targets(delivery: Delivery) -> list[tuple[Node, float]]:
        ways = len(delivery.to)
        whole = set(delivery.to) <= through and not delivery.negative
        if not whole or (ways > 1 and delivery.choose not in ("all", "cycle") and not even):
            return []
        return [
            ((q, delivery.kind), delivery.batch / (1 if delivery.choose == "all" else ways))
            for q in delivery.to
        ]

    inputs: dict[Node, float] = {}
    for arrival in network.arrivals:
        for node, share in targets(arrival.delivery) if arrival.when == ALWAYS or even else ():
            inputs[node] = inputs.get(node, 0.0) + share * _rates(network, arrival.rate)[0]
    links = (
        ((r.source, r.kind), node, r.probability * share)
        for r in network.routes
        for node, share in targets(r.delivery)
        if not r.way  # how a gate's customers divide is not a probability
    )
    tasks = (
        ((f.queue, d.kind), node, share) for f, d in network.fork_deliveries() for node, share in targets(d)
    )
    return _work(network, flows(inputs, [*links, *tasks]))


def overloaded(network: Network) -> tuple[int, float] | None:
    """The first unlimited queue that is sure to get as much work as it can do, and its load."""
    for queue, work in _offered(network, _open(network), even=False).items():
        servers = network.queues[queue].servers
        if work >= servers * (1 - 1e-9):
            return queue, work / max(servers, 1)
    return None


def offered_loads(network: Network) -> dict[int, float]:
    """Each served queue's load, if nobody were lost and choices were even. A guide for the eye."""
    served = {k for k, queue in enumerate(network.queues) if 0 < queue.servers < UNLIMITED}
    works = _offered(network, set(range(len(network.queues))), even=True)
    return {queue: work / network.queues[queue].servers for queue, work in works.items() if queue in served}


def dominating_work(network: Network) -> dict[int, float]:
    """The queues whose count is provably below that of an M/M/c queue, with its mean busy servers.

    They lie in a network of product form (Jackson 1957; Baskett, Chandy, Muntz and Palacios 1975). Losing
    customers only lowers counts, and any other queue that feeds it is taken as a source at its top rate.
    """
    if any(queue.laws for queue in network.queues):
        return _offered(network, _open(network), even=False) if _is_bcmp(network) else {}
    limited = {k for k, c in enumerate(network.capacities) if c < UNLIMITED} | {
        q for r in network.regions for q in r.queues
    }
    nodes = {
        k
        for k, queue in enumerate(network.queues)
        if isinstance(queue.rate, float) and queue.rate and not queue.yields_to
    }
    nodes -= {
        route.source for route in network.routes if route.delivery.block and set(route.delivery.to) & limited
    }
    nodes -= {
        q for d in network.deliveries() if not d.negative and (d.batch > 1 or len(d.to) > 1) for q in d.to
    }
    nodes -= {queue for arrival in network.arrivals if arrival.process for queue in arrival.delivery.to}
    nodes -= {
        q for e in network.events for q, value in (*e.add, *e.set) if isinstance(value, tuple) or value > 0
    }
    while True:
        fed = [(item.delivery, _rates(network, item.rate)[1]) for item in (*network.arrivals, *network.joins)]
        for route in (route for route in network.routes if route.source not in nodes and route.probability):
            queue = network.queues[route.source]
            speed = max(queue.service.exits) if queue.service else _rates(network, queue.law(0))[1]
            fed.append((route.delivery, route.probability * speed * min(queue.servers, queue.capacity)))
        inputs: dict[Node, float] = {}
        for delivery, rate in fed:
            for target in nodes.intersection(() if delivery.negative else delivery.to):
                inputs[target, 0] = inputs.get((target, 0), 0.0) + min(rate, 1e200)
        inner = (r for r in network.routes if r.source in nodes and not r.delivery.negative)
        links = (
            ((r.source, 0), (q, 0), r.probability) for r in inner for q in nodes.intersection(r.delivery.to)
        )
        work = _work(network, flows(inputs, links))
        unstable = [queue for queue in work if work[queue] >= network.queues[queue].servers * (1 - 1e-9)]
        if not unstable:
            return work  # a queue that no input reaches is closed, or empty
        nodes.remove(unstable[0])


def _is_bcmp(network: Network) -> bool:
    for queue in network.queues:
        laws = set(dict(queue.laws).values()) or {queue.law(0)}
        is_symmetric = queue.discipline == "ps" or queue.servers == UNLIMITED
        if queue.yields_to or not (is_symmetric or (len(laws) == 1 and isinstance(laws.pop(), float))):
            return False
    return (
        len(_open(network)) == len(network.queues)
        and not (any(network.rate_formulas()) or network.events or network.joins or any(network.starts))
        and all(queue.discipline in ("fcfs", "ps") for queue in network.queues)
        and all(arrival.when == ALWAYS and not arrival.process for arrival in network.arrivals)
        and all(delivery.batch == 1 and len(delivery.to) < 2 for delivery in network.deliveries())
    )
