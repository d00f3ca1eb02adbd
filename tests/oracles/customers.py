"""A solver that follows each customer, from the model's start. It shares no code with gpupsi.

A customer draws its first phase on arriving, where gpupsi draws it when the service starts.
"""

import itertools
import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from tests.oracles.counts import listed, phase_type

FUNCTIONS = {"floor": math.floor, "ceil": math.ceil, "if_": lambda test, a, b: a if test else b}


class Customer(NamedTuple):
    kind: str
    phase: int = -1  # not drawn yet
    seated: bool = False
    held: int = 0  # its place among all the held, from 1
    wants: tuple = ()  # the route and the queues that it waits for


class TooLarge(Exception):
    pass


def of_class(value, kind):
    return value.get(kind) if isinstance(value, dict) and "kind" not in value else value


class Customers:
    """A state is a dict: each queue's customers in order of arrival, each turn, and each arrival phase."""

    def __init__(self, data, most=4000):
        self.data, self.queues, self.most = data, data["queues"], most
        self.classes = data.get("classes") or {"": {}}
        self.routes, self.arrivals = data.get("routes", []), data.get("arrivals", [])

    def value(self, text, state):
        counts = {name: len(state[name]) for name in self.queues}
        return eval(re.sub(r"\bif\(", "if_(", text), FUNCTIONS, counts) if isinstance(text, str) else text

    def law(self, name, kind, state):
        queue = self.queues[name]
        if service := of_class(queue.get("service"), kind):
            return phase_type(service)
        return np.ones(1), -np.array([[self.value(of_class(queue.get("rate", 0), kind), state)]], float)

    def servers(self, name):
        queue = self.queues[name]
        return float(queue.get("servers", "rate" in queue or "service" in queue))

    def room(self, name):
        return float(self.queues[name].get("capacity", "inf"))

    def fits(self, state):
        return all(len(state[name]) <= self.room(name) for name in self.queues) and all(
            sum(region.get("class", c.kind) == c.kind for name in region["queues"] for c in state[name])
            <= region["capacity"]
            for region in self.data.get("regions", [])
        )

    def delivered(self, state, keys, to, kind):
        """None if there is no room."""
        new = (Customer(kind),) * keys.get("batch", 1)
        groups = [to] if keys.get("choose") == "all" or not to else [[name] for name in to]
        if keys.get("choose") == "shortest":
            groups.sort(key=lambda group: len(state[group[0]]))
        tries = (state | {name: state[name] + new for name in group} for group in groups)
        return next(filter(self.fits, tries), None)

    def offered(self, state, keys, turn):
        to = listed(keys.get("to", []))
        if keys.get("choose") != "cycle":
            return state, to
        return state | {turn: (state.get(turn, 0) + 1) % len(to)}, [to[state.get(turn, 0)]]

    def changed(self, state, name, place, *new):
        return state | {name: state[name][:place] + new + state[name][place + 1 :]}

    def held(self, state):
        return sorted((c.held, name, k) for name in self.queues for k, c in enumerate(state[name]) if c.held)

    def released(self, state):
        for _, name, place in self.held(state):
            customer = state[name][place]
            keys, to = self.routes[customer.wants[0]], list(customer.wants[1:])
            if new := self.delivered(
                self.changed(state, name, place), keys, to, keys.get("becomes", customer.kind)
            ):
                return self.released(new)
        for rank, (_, name, place) in enumerate(self.held(state), 1):
            state = self.changed(state, name, place, state[name][place]._replace(held=rank))
        return state

    def seated(self, name, line):
        discipline = self.queues[name].get("discipline", "fcfs")

        def rank(k):
            ranked = discipline in ("priority", "preemptive")
            priority = self.classes[line[k].kind].get("priority", 0) * ranked
            return not (line[k].seated and discipline != "preemptive"), -priority, k

        order = sorted(range(len(line)), key=rank)
        line = [
            line[k]._replace(seated=discipline == "ps" or n < self.servers(name)) for n, k in enumerate(order)
        ]
        # The order of those who are served matters only under preemption. Forgetting it keeps the states few.
        seated = [c for c in line if c.seated]
        return (
            *(seated if discipline == "preemptive" else sorted(seated)),
            *(c for c in line if not c.seated),
        )

    def settled(self, state):
        """The states at the end of the instant, with their chances."""
        state = self.released(state)
        new = [(name, k, c) for name in self.queues for k, c in enumerate(state[name]) if c.phase < 0]
        firsts = [
            [each for each in enumerate(self.law(name, c.kind, state)[0]) if each[1]] for name, _, c in new
        ]
        for drawn in itertools.product(*firsts):
            after = state
            for (name, place, customer), (phase, _) in zip(new, drawn, strict=True):
                after = self.changed(after, name, place, customer._replace(phase=phase))
            after = after | {name: self.seated(name, after[name]) for name in self.queues}
            yield after, math.prod(chance for _, chance in drawn)

    def arriving(self, state):
        for number, keys in enumerate(self.arrivals):
            process = keys.get("interarrival")
            if not process:
                silent, loud = np.zeros((1, 1)), np.array([[self.value(keys["rate"], state)]])
            elif process["kind"] == "map":
                silent, loud = np.array(process["d0"]), np.array(process["d1"])
            else:
                first, silent = phase_type(process)
                loud = np.outer(-silent.sum(axis=1), first)
            phase = state.get(("phase", number), 0)
            for to_phase in range(len(loud)):
                after = state | {("phase", number): to_phase}
                yield silent[phase, to_phase], after
                if self.value(keys.get("when", True), state):
                    after, to = self.offered(after, keys, ("arrival", number))
                    after = (
                        self.delivered(after, keys, to, keys.get("class", next(iter(self.classes)))) or after
                    )
                yield loud[phase, to_phase], after

    def finishing(self, state, name, place):
        customer = state[name][place]
        own = [(k, r) for k, r in enumerate(self.routes) if r["from"] == name]
        own = [(k, r) for k, r in own if r.get("class", customer.kind) == customer.kind]
        for number, keys in [*own, (-1, {"probability": 1 - sum(r.get("probability", 1) for _, r in own)})]:
            turned, to = self.offered(state, keys, ("route", number))
            gone = self.changed(turned, name, place)
            stays = {
                "lose": (),
                "block": (customer._replace(phase=-1),),
                "hold": (customer._replace(held=10**6, phase=0, wants=(number, *to)),),
            }[keys.get("when_full", "lose")]
            after = self.delivered(gone, keys, to, keys.get("becomes", customer.kind))
            yield keys.get("probability", 1), after or self.changed(turned, name, place, *stays)

    def jumps(self, state):
        yield from self.arriving(state)
        for keys in self.data.get("events", []):
            new = {
                name: len(state[name]) + self.value(step, state) for name, step in keys.get("add", {}).items()
            }
            new |= {name: self.value(count, state) for name, count in keys.get("set", {}).items()}
            if self.value(keys.get("when", True), state) and all(
                0 <= n <= self.room(q) for q, n in new.items()
            ):
                lines = {q: (state[q] + (Customer(""),) * n)[:n] for q, n in new.items()}
                yield self.value(keys["rate"], state), state | lines
        for name, queue in self.queues.items():
            for place, customer in enumerate(state[name]):
                if not customer.seated:
                    yield queue.get("abandon", 0), self.changed(state, name, place)
                elif not customer.held:
                    share = (
                        min(1, self.servers(name) / len(state[name]))
                        if queue.get("discipline") == "ps"
                        else 1
                    )
                    row = share * self.law(name, customer.kind, state)[1][customer.phase]
                    for phase, rate in enumerate(row):
                        yield rate, self.changed(state, name, place, customer._replace(phase=phase))
                    yield from ((-row.sum() * p, after) for p, after in self.finishing(state, name, place))

    def steady_state(self):
        """A Counter from each queue's customers by class to their probability; None if it has several."""
        start = {
            name: tuple(
                Customer(k) for k in self.classes for _ in range(of_class(queue.get("start", 0), k) or 0)
            )
            for name, queue in self.queues.items()
        }

        def key(state):
            return frozenset(item for item in state.items() if item[1])

        states, cells = [next(self.settled(start))[0]], [(0, 0, 0)]
        numbers = {key(states[0]): 0}
        for source, state in enumerate(states):
            if source > self.most:
                raise TooLarge
            for rate, moved in self.jumps(state):
                for after, chance in self.settled(moved) if rate > 1e-12 else ():
                    if numbers.setdefault(key(after), len(states)) == len(states):
                        states.append(after)
                    cells.append((rate * chance, source, numbers[key(after)]))
        rates, sources, targets = map(np.array, zip(*cells, strict=True))
        _, groups = csgraph.connected_components(
            sparse.coo_array((rates + 1, (sources, targets)), (len(states),) * 2), connection="strong"
        )
        closed = set(groups) - set(groups[sources[groups[sources] != groups[targets]]])
        if len(closed) > 1:
            return None
        inside = np.flatnonzero(groups == closed.pop())
        moves = sparse.csr_array((rates.astype(float), (sources, targets)), (len(states),) * 2)[inside][
            :, inside
        ]
        balance = (moves - sparse.diags_array(moves.sum(axis=1))).T.tocsr()
        chances = np.ones(len(inside))
        if len(inside) > 1:
            chances[1:] = linalg.spsolve(balance[1:, 1:].tocsc(), -balance[1:, [0]].toarray().ravel())
        law = Counter()
        for number, chance in zip(inside, chances / chances.sum(), strict=True):
            lines = (states[number][name] for name in self.queues)
            law[tuple(tuple(sum(c.kind == k for c in line) for k in self.classes) for line in lines)] += (
                chance
            )
        return law


def by_totals(law):
    totals = Counter()
    for counts, chance in law.items():
        totals[tuple(map(sum, counts))] += chance
    return totals
