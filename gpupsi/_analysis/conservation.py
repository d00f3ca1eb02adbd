"""A network's place invariants: sums of counts, with weights of zero or more, that no event changes.

They are found by Farkas's algorithm, as for Petri nets (Martínez and Silva 1982).
"""

import math
from collections.abc import Iterator, Sequence

from gpupsi._events.invariants import Conserved, Invariant, parts_of
from gpupsi._expressions import algebra
from gpupsi._expressions.code import Instruction, Op
from gpupsi._model.network import Delivery, Network, UserEvent
from gpupsi._stop import Stop

_MOST_LAWS = 2000  # a Petri net can have exponentially many; any that are dropped only leave boxes looser

Change = dict[int, int]  # by component


def find_conserved(network: Network) -> Conserved:
    """Hopes that nobody is lost, and then counts each loss that the laws do not rule out, until they hold."""
    transfers = list(_transfers(network))
    changes = [change for sources, delivery in transfers for change in _outcomes(network, sources, delivery)]
    changes += [change for event in network.events if event.rate for change in _event_changes(network, event)]
    changes += [
        {place: -1}
        for index, queue in enumerate(network.queues)
        if queue.abandon and queue.capacity > queue.servers
        for place in parts_of(network, index)
    ]
    changes += [{network.place(each.to[0], each.kind): 1} for _, each in network.fork_deliveries()]
    changes += [{fork.join: 1} for fork in network.forks]
    changes += [{network.timetable.queue: 1}] if network.timetable else []
    places = [place for queue in range(len(network.queues)) for place in parts_of(network, queue)]
    risky = [(s, d) for s, d in transfers if d.to and not d.negative]
    while True:
        laws = [
            Invariant(each, sum(w * network.starts[c] for c, w in each))
            for each in _semiflows(places, changes)
        ]
        found = Conserved(network, tuple(laws))
        lossy = {pair for pair in risky if laws and not _always_fits(found, *pair)}
        if not lossy:
            return found
        risky = [pair for pair in risky if pair not in lossy]
        changes += [change for pair in lossy for change in _losses(network, *pair)]


def _transfers(network: Network) -> Iterator[tuple[tuple[int, ...], Delivery]]:
    yield from ((item.sources, item.delivery) for item in (*network.arrivals, *network.joins) if item.rate)
    for route in network.routes:
        if route.probability and network.queues[route.source].law(route.kind):
            yield (network.place(route.source, route.kind),), route.delivery


def _outcomes(network: Network, sources: Sequence[int], delivery: Delivery) -> Iterator[Change]:
    targets = [network.place(queue, delivery.kind) for queue in delivery.to]
    if delivery.negative:
        yield from ({place: -1} for place in targets)
    if delivery.negative or not targets:
        groups: list[list[int]] = [[]]
    else:
        groups = [targets] if delivery.choose == "all" else [[target] for target in targets]
    for group in groups:
        change = dict.fromkeys(sources, -1)
        yield change | {place: change.get(place, 0) + delivery.batch for place in group}


def _always_fits(found: Conserved, sources: tuple[int, ...], delivery: Delivery) -> bool:
    network, batch = found.network, delivery.batch
    own = [q for q in delivery.to if batch == 1 and set(sources) & set(parts_of(network, q))]
    fits = [queue in own or found.has_room(queue, batch, sources) for queue in delivery.to]
    for region in network.regions:
        counted = network.counted(region)
        inside = [
            queue for queue in delivery.to if queue in region.queues and region.kind in (None, delivery.kind)
        ]
        entering = batch * (len(inside) if delivery.choose == "all" else 1)
        leaving = len(set(sources) & {part for place in counted for part in parts_of(network, place)})
        if entering > leaving and found.most(counted, sources) + entering > region.capacity:
            fits = [fit and queue not in inside for fit, queue in zip(fits, delivery.to, strict=True)]
    return all(fits) if delivery.choose in ("all", "cycle") or delivery.partial else any(fits)


def _losses(network: Network, sources: tuple[int, ...], delivery: Delivery) -> Iterator[Change]:
    if delivery.partial and (delivery.batch > 1 or delivery.choose == "all"):
        yield from ({network.place(queue, delivery.kind): 1} for queue in delivery.to)
    if not delivery.block:
        yield dict.fromkeys(sources, -1)


def _event_changes(network: Network, event: UserEvent) -> Iterator[Change]:
    """The change is a fixed vector, plus a vector for each count or other expression that it depends on."""
    parts: dict[object, Change] = {
        None: {queue: value for queue, value in event.add if isinstance(value, int)}
    }
    parts[None] |= {network.place(each.to[0], each.kind): each.batch for each in event.delivers}
    known = _pinned(event)
    for queue, value in event.set:
        code = algebra.number(value) if isinstance(value, int) else value
        todo = [(code, 1), (algebra.count(queue), -1)]
        while todo:
            code, sign = todo.pop()
            form = algebra.linear(
                algebra.substituted(
                    code, lambda c: algebra.number(known[c]) if c in known else algebra.count(c)
                )
            )
            if form and form.is_whole and form.constant == int(form.constant):
                terms: list[tuple[object, float]] = [(None, form.constant), *form.weights.items()]
            elif code[-1].op in (Op.ADD, Op.SUB, Op.NEG):
                *first, last = algebra.operands(code)
                todo += [*((each, sign) for each in first), (last, sign if code[-1].op is Op.ADD else -sign)]
                continue
            else:
                terms = [(code, 1)]
            for term, weight in terms:
                change = parts.setdefault(term, {})
                change[queue] = change.get(queue, 0) + sign * int(weight)
    yield from parts.values()


def _pinned(event: UserEvent) -> dict[int, float]:
    """The counts that the event's condition fixes, as in `a == 1`."""
    known = {}
    for term in algebra.terms_of(event.when, Op.AND):
        form = algebra.linear((*term[:-1], Instruction(Op.SUB))) if term[-1].op is Op.EQ else None
        if form and len(form.weights) == 1:
            ((component, weight),) = form.weights.items()
            known[component] = -form.constant / weight
    return known


def _semiflows(places: list[int], changes: list[Change]) -> list[tuple[tuple[int, int], ...]]:
    """Farkas's algorithm: cancel one change after another, keeping the sums of least support."""
    sums: dict[int, Change] = {place: {place: 1} for place in places}
    holders, fresh = {place: {place} for place in places}, max(places) + 1
    for change in sorted(changes, key=lambda change: (len(change), sorted(change.items()))):
        Stop.current().check()
        touched = sorted({key for place in change for key in holders[place]})
        effects = {
            key: sum(sums[key].get(place, 0) * step for place, step in change.items()) for key in touched
        }
        old = {key: sums.pop(key) for key in touched if effects[key]}
        for key, weights in old.items():
            for place in weights:
                holders[place].remove(key)
        mixes = [
            {
                c: old[up].get(c, 0) * -effects[down] + old[down].get(c, 0) * effects[up]
                for c in old[up] | old[down]
            }
            for up in old
            for down in old
            if effects[up] > 0 > effects[down]
        ]
        for mix in sorted(mixes, key=len):
            rivals = {key for place in mix for key in holders[place]}
            if len(sums) < _MOST_LAWS + len(places) and not any(
                sums[key].keys() <= mix.keys() for key in rivals
            ):
                divisor, fresh = math.gcd(*mix.values()), fresh + 1
                sums[fresh] = {place: weight // divisor for place, weight in mix.items()}
                for place in mix:
                    holders[place].add(fresh)
    return sorted(tuple(sorted(each.items())) for each in sums.values() if max(each.values()) < 2**20)
