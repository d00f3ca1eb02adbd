"""The quantities of the standard report, as expressions of the state."""

import math
from functools import lru_cache

from gpupsi._events.extent import Extent
from gpupsi._events.formulas import chance
from gpupsi._events.invariants import Conserved
from gpupsi._events.system import Flow, System
from gpupsi._expressions.algebra import apply, chain, count, number, operands, terms_of, total
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import FALSE, Formula, tests
from gpupsi._model.derived import event_names, is_flow, places, wholes
from gpupsi._model.forks import task_routes
from gpupsi._model.network import ALWAYS, UNLIMITED, Network, Transfer

Quantities = dict[str, tuple[Code, float]]  # each with the most that it can be


def balking_queues(arrival: Transfer) -> tuple[int, ...]:
    """Those at which its `when` turns customers away. One that picks the shortest queue is only routing."""
    delivery, when = arrival.delivery, arrival.when
    if when == ALWAYS or delivery.negative:
        return ()
    if when[-1].op is Op.EQ and when[0] == count(delivery.to[0])[0] and when[-2].op is Op.MIN:
        least = terms_of(operands(when)[1], Op.MIN)
        if operands(when)[0] in least and all(
            len(each) == 1 and each[0].op is Op.COMPONENT for each in least
        ):
            return ()
    return delivery.to if delivery.choose == "all" else delivery.to[-1:]


def report_layout(extent: Extent, with_waiting: bool = True) -> dict[str, list[str]]:
    """The quantities of each queue, each class in a queue, and the whole network."""
    network, layout = extent.conserved.network, {}
    balking = {
        (q, kind)
        for each in network.arrivals
        for q in balking_queues(each)
        for kind in (None, each.delivery.kind)
    }
    for name, place in places(network).items():
        layout[name] = own = ["mean", "utilisation", "empty", "full", "throughput", "loss_rate", "time"]
        if place[1] is not None:
            own.remove("full")
        if with_waiting:
            own += ["waiting", "wait", "balk_rate"] if place in balking else ["waiting", "wait"]
    if network.classes or (len(network.queues) > 1 and not extent.is_elementary):
        layout |= {name: ["customers", "throughput", "time"] for name in wholes(network)}
    return layout | {name: ["throughput"] for name in event_names(network)}


@lru_cache(maxsize=8)
def report_codes(system: System) -> Quantities:
    """Of every row that is a mean."""
    network, rows = system.network, {}
    flows: dict[int, list[Flow]] = {queue: [] for queue in range(len(network.queues))}
    for flow in system.flows:
        flows[flow.queue].append(flow)
    for name, (index, kind) in places(network).items():
        queue, top = network.queues[index], system.extent.tops[index]
        own = [flow for flow in flows[index] if kind in (None, flow.kind)]
        present = count(index if kind is None else network.place(index, kind))
        busy, can_fill = system.busy[index][kind], queue.capacity <= top < UNLIMITED
        rows[name] = {
            "mean": (present, float(top)),
            "utilisation": (apply(Op.DIV, busy, number(max(queue.servers, 1))), float(min(queue.servers, 1))),
            "empty": (apply(Op.EQ, present, number(0)), 1.0),
            "full": (apply(Op.EQ, count(index), number(queue.capacity)), 1.0)
            if can_fill
            else (number(0), 0.0),
            "throughput": _entering(own),
            "loss_rate": _lost(own),
            "waiting": (system.waiting[index][kind], float(top)),
            "balk_rate": _entering([f for f in system.balks if f.queue == index and kind in (None, f.kind)]),
        }
    rows |= _whole_network(system, flows)
    for name in event_names(network):
        rows[name] = {"throughput": _entering([flow for own, flow in system.firings if own == name])}
    found = {f"{name}.{what}": each for name, own in rows.items() for what, each in own.items()}
    if system.level is None:
        return found
    # An immediate event's weight says nothing of how often it fires.
    return {row: (code, math.inf if is_flow(row) and most else most) for row, (code, most) in found.items()}


def _nodes(network: Network) -> dict[int, tuple[int, int]]:
    """The queue and the class that each component counts."""
    return {
        network.place(q, k): (q, k)
        for q, queue in enumerate(network.queues)
        for k in reversed(range(len(network.priorities)))
        if k in dict(queue.laws) or not network.counted_classes
    }


def _uncounted(network: Network) -> set[int]:
    """Components. A forked job counts once, at its fork, and its tasks do not."""
    found = {fork.join for fork in network.forks} | {
        k for k, queue in enumerate(network.queues) if queue.is_internal
    }
    return found | {
        network.place(r.source, r.kind) for fork in network.forks for r in task_routes(network, fork)
    }


def reference_nodes(conserved: Conserved) -> list[tuple[int, int]]:
    """A closed population's throughput is counted at the first queue that it starts in."""
    network, nodes, found = conserved.network, _nodes(conserved.network), []
    for law in conserved.laws:
        members = [nodes[place] for place, _ in law.weights if place in nodes]
        first = min((q for q, k in members if network.starts[network.place(q, k)]), default=None)
        found += [(q, k) for q, k in members if q == first]
    return list(dict.fromkeys(found))


def _whole_network(system: System, flows: dict[int, list[Flow]]) -> dict[str, Quantities]:
    network, conserved, rows = system.network, system.extent.conserved, {}
    uncounted = _uncounted(network)
    cycles = [flow for q, k in reference_nodes(conserved) for flow in flows[q] if flow.kind == k]
    for name, kind in zip(wholes(network), [None, *range(len(network.counted_classes))], strict=True):
        counted = [
            place for place, (_, k) in _nodes(network).items() if kind in (None, k) and place not in uncounted
        ]
        entering = [
            each.flow for each in system.entries if each.kind == kind or (kind is None and each.is_new)
        ]
        if kind is None or not entering:
            entering += [flow for flow in cycles if kind in (None, flow.kind)]
        rows[name] = {
            "customers": (total(counted), float(conserved.most(counted))),
            "throughput": _entering(entering),
        }
    return rows


def _fitting(flow: Flow) -> Code:
    if isinstance(flow.batch, tuple):
        return flow.batch
    if flow.ceiling > UNLIMITED or (
        flow.batch == 1 and flow.counts_losses
    ):  # the condition has seen to the room
        return number(flow.batch)
    return apply(
        Op.MIN,
        apply(Op.MAX, apply(Op.SUB, number(flow.ceiling), count(flow.queue)), number(0)),
        number(flow.batch),
    )


def _rate(flow: Flow, customers: Code) -> Code:
    rate = apply(Op.MUL, number(flow.rate), chance(flow.condition))
    if isinstance(flow.batch, tuple):  # which may be undefined where the event cannot happen
        customers = apply(Op.IF, rate, customers, number(0))
    return rate if customers == number(1) else apply(Op.MUL, rate, customers)


def _bound(most: float, flows: list[Flow]) -> float:
    is_scaled = any(isinstance(t, Formula) and t.scales for flow in flows for t in tests(flow.condition))
    return math.inf if is_scaled and most else float(most)


def _entering(flows: list[Flow]) -> tuple[Code, float]:
    flows = [flow for flow in flows if flow.ceiling and flow.condition != FALSE]
    most = sum(f.rate * (min(f.batch, f.ceiling) if isinstance(f.batch, int) else UNLIMITED) for f in flows)
    return chain(Op.ADD, (_rate(flow, _fitting(flow)) for flow in flows)), _bound(most, flows)


def _lost(flows: list[Flow]) -> tuple[Code, float]:
    terms, most = [], 0.0
    for flow in flows:
        if isinstance(flow.batch, int) and flow.counts_losses and flow.condition != FALSE:
            fitting = _fitting(flow) if flow.ceiling else number(0)
            if fitting != number(flow.batch):
                terms.append(
                    _rate(
                        flow,
                        apply(Op.SUB, number(flow.batch), fitting) if flow.ceiling else number(flow.batch),
                    )
                )
                most += flow.rate * flow.batch
    return chain(Op.ADD, terms), _bound(most, flows) if terms else 0.0
