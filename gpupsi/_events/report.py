"""The quantities of the standard report, as expressions of the state."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from gpupsi._events.formulas import chance
from gpupsi._events.system import Flow, System
from gpupsi._expressions.algebra import apply, chain, count, number, total
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import FALSE
from gpupsi._model.derived import whole_name
from gpupsi._model.network import UNLIMITED


class Row(NamedTuple):
    """What the report says of a queue, of a class in a queue, or of the whole network."""

    name: str
    quantities: dict[str, tuple[Code, float]]  # each with the most that it can be


@lru_cache(maxsize=8)
def report_rows(system: System, with_whole: bool = False) -> list[Row]:
    network, rows = system.network, []
    flows: dict[int, list[Flow]] = {queue: [] for queue in range(len(network.queues))}
    for flow in system.flows:
        flows[flow.queue].append(flow)
    for index, queue in enumerate(network.queues):
        top = system.extent.tops[index]
        for kind in [None, *(dict(queue.laws) if network.counted_classes else ())]:
            own = [flow for flow in flows[index] if kind in (None, flow.kind)]
            place, busy = index if kind is None else network.place(index, kind), system.busy[index][kind]
            quantities = {
                "mean": (count(place), float(top)),
                "utilisation": (
                    apply(Op.DIV, busy, number(max(queue.servers, 1))),
                    float(min(queue.servers, 1)),
                ),
                "empty": (apply(Op.EQ, count(place), number(0)), 1.0),
                "full": (apply(Op.EQ, count(index), number(queue.capacity)), 1.0)
                if queue.capacity <= top < UNLIMITED
                else (number(0), 0.0),
                "throughput": _entering(own),
                "loss_rate": _lost(own),
            }
            if kind is not None:
                del quantities["full"]
            rows.append(
                Row(queue.name if kind is None else f"{queue.name}.{network.classes[kind]}", quantities)
            )
    if with_whole or network.classes or (len(network.queues) > 1 and not system.extent.is_elementary):
        rows += _whole_network(system, flows)
    return rows


def _whole_network(system: System, flows: dict[int, list[Flow]]) -> Iterable[Row]:
    """A closed population's throughput is counted at the first queue that it starts in."""
    network, cycles = system.network, dict[tuple[int, int], list[Flow]]()
    kinds = range(len(network.priorities))
    places = {
        network.place(q, k): (q, k)
        for q in flows
        for k in reversed(kinds)
        if k in dict(network.queues[q].laws) or not network.counted_classes
    }
    for law in system.extent.conserved.laws:
        members = [places[place] for place, _ in law.weights if place in places]
        reference = min((q for q, k in members if network.starts[network.place(q, k)]), default=None)
        cycles |= {
            (q, k): [flow for flow in flows[q] if flow.kind == k] for q, k in members if q == reference
        }
    for kind in [None, *(kinds if network.counted_classes else ())]:
        counted = [place for place, (_, k) in places.items() if kind in (None, k)]
        entering = [
            each.flow for each in system.entries if each.kind == kind or (kind is None and each.is_new)
        ]
        if kind is None or not entering:
            entering += [flow for (_, k), own in cycles.items() if kind in (None, k) for flow in own]
        most = float(system.extent.conserved.most(counted))
        name = whole_name(network) + ("" if kind is None else f".{network.classes[kind]}")
        yield Row(name, {"customers": (total(counted), most), "throughput": _entering(entering)})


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


def _entering(flows: list[Flow]) -> tuple[Code, float]:
    flows = [flow for flow in flows if flow.ceiling and flow.condition != FALSE]
    most = sum(f.rate * (min(f.batch, f.ceiling) if isinstance(f.batch, int) else UNLIMITED) for f in flows)
    return chain(Op.ADD, (_rate(flow, _fitting(flow)) for flow in flows)), float(most)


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
    return chain(Op.ADD, terms), most


def report_codes(system: System, with_whole: bool = False) -> dict[str, tuple[Code, float]]:
    return {
        f"{row.name}.{what}": each
        for row in report_rows(system, with_whole)
        for what, each in row.quantities.items()
    }
