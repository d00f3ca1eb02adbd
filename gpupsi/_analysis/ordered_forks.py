"""Open forks whose tasks cannot overtake, as networks that have envelopes.

A job is then released when the branch with the most jobs in it loses one. So the branches' counts say it all,
and those of the fork and of its join are formulas of them.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from gpupsi._events.variants import keeps_order
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._model.network import (
    ALWAYS,
    UNLIMITED,
    Delivery,
    Fork,
    Network,
    PhaseType,
    Rate,
    Route,
    UserEvent,
)
from gpupsi._types import Array


class InCounts(NamedTuple):
    network: Network  # in which the forks and joins stay empty
    formulas: dict[int, Code]  # for those

    def code(self, code: Code) -> Code:
        if not self.formulas:
            return code
        return algebra.substituted(code, lambda component: self.formulas.get(component, count(component)))

    def fill(self, states: Array) -> None:
        """Put in the counts of the forks and joins. A state is a column."""
        for queue, code in self.formulas.items():
            states[queue] = intervals.values(code, states)


@lru_cache(maxsize=8)
def in_counts(network: Network) -> InCounts:
    """The network itself, unless all its forks allow it."""
    found = unchanged = InCounts(network, {})
    reads = [*network.rate_formulas(), *(each.when for each in network.arrivals)]
    hidden = {queue for fork in network.forks for queue in (fork.queue, fork.join)}
    if (
        network.counted_classes
        or any((network.events, network.joins, network.regions, network.timetable, network.tagging))
        or any(queue.start or hidden & {*queue.yields_to} for queue in network.queues)
        or any(hidden & algebra.components_in(code) for code in reads)
    ):
        return unchanged
    for fork in network.forks:
        if not (lines := _lines(network, fork)):
            return unchanged
        found = _without(found, fork, lines)
    return unchanged if found.network.needs_jumps else found


def _lines(network: Network, fork: Fork) -> list[list[int]] | None:
    """The queues of each branch, if they are its own, and customers come and go in the plainest way."""
    if not keeps_order(network, fork) or len({tasks for _, tasks in fork.branches}) > 1:
        return None
    onward = {route.source: route.delivery.to for route in network.routes if route.probability}
    lines = [[first] for first, _ in fork.branches]
    for line in lines:
        while (to := onward[line[-1]][0]) != fork.join:
            if to in line:
                return None
            line.append(to)
    inside, forks = [q for line in lines for q in line], {each.queue for each in network.forks}
    outside = [each.delivery for each in network.arrivals]
    outside += (route.delivery for route in network.routes if route.source not in inside)
    released = [r.delivery for r in network.routes if r.source == fork.queue and r.delivery.to]
    entering = [each for each in outside if fork.queue in each.to]
    is_plain = (
        len(set(inside)) == len(inside)
        and not any({*each.to} & {*inside, fork.join} for each in outside)
        and not any(q in inside for each in network.forks if each is not fork for q, _ in each.branches)
        and all(network.capacities[q] == UNLIMITED and not network.queues[q].yields_to for q in inside)
        and all(each == Delivery(each.to[:1], batch=each.batch) for each in entering)
        and all(each == Delivery(each.to[:1]) for each in released)
        and not any(each.to[0] in forks or network.queues[each.to[0]].laws for each in released)
        and not (released and any(isinstance(network.queues[line[-1]].law(0), PhaseType) for line in lines))
    )
    return lines if is_plain else None


def _without(before: InCounts, fork: Fork, lines: list[list[int]]) -> InCounts:
    network, tasks, lasts = before.network, fork.branches[0][1], [line[-1] for line in lines]
    counts, queues, events = list(map(algebra.total, lines)), list(network.queues), list(network.events)

    def jobs(own: list[Code]) -> Code:
        most = chain(Op.MAX, own)
        return most if tasks == 1 else apply(Op.CEIL, apply(Op.DIV, most, number(tasks)))

    def entering(delivery: Delivery) -> Delivery:
        to_all = Delivery(tuple(line[0] for line in lines), "all", batch=tasks * delivery.batch)
        return to_all if delivery.to == (fork.queue,) else delivery

    for queue in (queue for line in lines for queue in line):
        law = queues[queue].law(0)
        rate, service = (None, law) if isinstance(law, PhaseType) else (law, None)
        queues[queue] = replace(queues[queue], laws=(), rate=rate, service=service)
    released = [route for route in network.routes if route.source == fork.queue]
    routes = [
        replace(r, delivery=entering(r.delivery))
        for r in network.routes
        if r.source not in (*lasts, fork.queue)
    ]
    goes_on = any(route.delivery.to for route in released)
    for k, last in enumerate(lasts):
        if not goes_on:
            routes.append(Route(f"exit from {queues[last].name}", last, 1.0, Delivery()))
            continue
        fewer = [*counts[:k], apply(Op.SUB, counts[k], number(1)), *counts[k + 1 :]]
        events += (
            _service(last, queues[last].rate, route, apply(Op.LT, jobs(fewer), jobs(counts)), network)
            for route in released
        )
        queues[last] = replace(queues[last], servers=0, rate=None)
    for queue in fork.queue, fork.join:
        queues[queue] = replace(queues[queue], capacity=0, servers=0, rate=None, laws=(), discipline="fcfs")
    found = replace(
        network,
        queues=tuple(queues),
        arrivals=tuple(replace(each, delivery=entering(each.delivery)) for each in network.arrivals),
        routes=tuple(routes),
        events=tuple(events),
        forks=tuple(each for each in network.forks if each != fork),
    )
    waiting = apply(Op.SUB, apply(Op.MUL, jobs(counts), number(fork.tasks)), chain(Op.ADD, counts))
    return InCounts(found, before.formulas | {fork.queue: jobs(counts), fork.join: waiting})


def _service(queue: int, rate: Rate | None, route: Route, releases: Code, network: Network) -> UserEvent:
    """One event whether it releases a job or not, so that the queue's own envelope stays tight."""
    share = route.probability
    own = apply(Op.MUL, rate, number(share)) if isinstance(rate, tuple) else (rate or 0.0) * share
    sent = (
        (to, apply(Op.MIN, apply(Op.ADD, count(to), releases), number(network.capacities[to])))
        for to in route.delivery.to
    )
    return UserEvent(route.label, own, ALWAYS, ((queue, -1),), tuple(sent))
