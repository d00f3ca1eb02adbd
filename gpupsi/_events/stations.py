"""Stations: queues that tell their customers apart, by class or by phase of service.

The queue's total is moved as any queue's is. A station adds what that does to its own components.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gpupsi._events import phases
from gpupsi._events.formulas import chance
from gpupsi._events.frame import Changes, Frame, merged
from gpupsi._events.lines import Line, Reaction
from gpupsi._events.system import Case
from gpupsi._model import algebra, conditions
from gpupsi._model.algebra import apply, chain, count, number
from gpupsi._model.conditions import FALSE, TRUE, Condition, Picks, all_of, any_of, negate
from gpupsi._model.expression import Code, Op
from gpupsi._model.network import UNLIMITED, PhaseType, Rate

_MOST_RANKED = 8  # servers with an event each, under preemption


class Token(NamedTuple):
    """A class in a phase of its service."""

    kind: int
    exit: Rate
    moves: tuple[tuple[int, float], ...]  # to other tokens


class Seat(NamedTuple):
    """A way that customers with one token are served."""

    events: Callable[[str, Rate], tuple[float, list[Condition]]]  # for something that each does at a rate
    turns: Callable[[Condition, int], Changes]  # into another token
    ends: Callable[[Condition], Changes]  # its service
    clock: tuple[int, int] | None = None


Abandonment = tuple[float, Condition, dict[int, Condition], Changes]  # rate, guard, guards by class, changes


class Station(ABC):
    def __init__(self, frame: Frame, index: int) -> None:
        network = frame.network
        self.frame, self.index, self.queue = frame, index, network.queues[index]
        self.tokens: dict[int, Token] = {}
        self.first: dict[int, int] = {}  # each class's token on arrival
        for kind, law in self.queue.laws:
            self.first[kind] = first = len(self.tokens) + 1
            if not isinstance(law, PhaseType):
                self.tokens[first] = Token(kind, law, ())
                continue
            law = phases.with_one_start(law)
            for phase, row in enumerate(law.moves):
                moves = tuple((first + other, rate) for other, rate in enumerate(row) if rate)
                self.tokens[first + phase] = Token(kind, law.exits[phase], moves)
        ranked = self.queue.discipline in ("priority", "preemptive")
        rank = {kind: network.priorities[kind] if ranked else 0 for kind in self.first}
        self.levels = [
            [k for k in rank if rank[k] == level] for level in sorted(set(rank.values()), reverse=True)
        ]
        self.batch = max((d.batch for d in network.deliveries() if index in d.to), default=1)
        self.has_turn = all_of(*(negate(frame.at_least(other)) for other in self.queue.yields_to))
        self.lines: list[Line] = []

    def place(self, kind: int) -> int:
        return self.frame.network.place(self.index, kind)

    def counted(self, condition: Condition, kind: int, step: int) -> Changes:
        return {} if self.place(kind) == self.index else {self.place(kind): [Case(condition, step)]}

    def line_of(self, kind: int) -> Line:
        return next(line for line, level in zip(self.lines, self.levels, strict=True) if kind in level)

    def add_lines(self, tokens: Callable[[int], list[int]], top: int) -> None:
        for level in self.levels:
            own = [token for kind in level for token in tokens(kind)]
            self.lines.append(Line(self.frame, own, top, self.index, self.batch))
            self.lines[-1].customers = [
                self.first[kind] for kind in level for _ in range(self.queue.starts[kind])
            ]

    def arrived(self, condition: Condition, kind: int, batch: int) -> Changes:
        return self.counted(condition, kind, batch) | self.line_of(kind).joined(
            condition, self.first[kind], batch
        )

    def departed(self, condition: Condition, kind: int) -> Changes:
        return self.counted(condition, kind, -1)

    def reactions(self, again: int) -> list[Reaction]:
        """Those that come after the lines are edited and the held have moved."""
        return []

    def leaving_line(self, line: Line, place: int, waits: Condition) -> Abandonment:
        guard = all_of(self.frame.at_least(line.length, place), waits)
        by_token = {token: all_of(line.has(token, place), guard) for token in line.tokens}
        kinds = {self.tokens[token].kind for token in by_token}
        by_kind = {
            k: any_of(*(each for t, each in by_token.items() if self.tokens[t].kind == k))
            for k in sorted(kinds)
        }
        return self.queue.abandon or 0.0, guard, by_kind, line.left(guard, place)

    @abstractmethod
    def seats(self, token: int) -> Iterator[Seat]: ...

    @abstractmethod
    def abandonments(self, label: str) -> Iterator[Abandonment]: ...

    @abstractmethod
    def working(self, kind: int) -> Code:
        """The servers that work for a class."""


class Counting(Station):
    """Order plays no part, so a count for each token is the state: a delay, processor sharing, a buffer,
    or preemption among exponential classes that all differ in priority."""

    def __init__(self, frame: Frame, index: int, holds: bool) -> None:
        super().__init__(frame, index)
        self.counts = {}
        for token, (kind, _, _) in self.tokens.items():
            is_alone = not holds and sum(other.kind == kind for other in self.tokens.values()) == 1
            start = self.queue.starts[kind] if token == self.first[kind] else 0
            self.counts[token] = (
                self.place(kind) if is_alone else frame.component(frame.tops[self.place(kind)], index, start)
            )
        self.is_delay = self.queue.servers >= frame.tops[index]

    def _own(self, condition: Condition, token: int, step: int) -> Changes:
        is_class = self.counts[token] == self.place(self.tokens[token].kind)
        return {} if is_class else {self.counts[token]: [Case(condition, step)]}

    def arrived(self, condition: Condition, kind: int, batch: int) -> Changes:
        return self.counted(condition, kind, batch) | self._own(condition, self.first[kind], batch)

    def _higher(self, kind: int) -> list[int]:
        ahead = self.levels[: next(k for k, level in enumerate(self.levels) if kind in level)]
        return [self.place(other) for level in ahead for other in level]

    def _served(self, component: int, kind: int) -> Code:
        servers, own = number(self.queue.servers), count(component)
        if self.is_delay or not self.queue.servers:
            return own if self.queue.servers else number(0)
        if self.queue.discipline == "ps":
            return apply(Op.DIV, apply(Op.MUL, own, servers), apply(Op.MAX, count(self.index), servers))
        return apply(
            Op.MIN, own, apply(Op.MAX, apply(Op.SUB, servers, algebra.total(self._higher(kind))), number(0))
        )

    def seats(self, token: int) -> Iterator[Seat]:
        frame, own, kind, servers = (
            self.frame,
            self.counts[token],
            self.tokens[token].kind,
            self.queue.servers,
        )

        def events(label: str, rate: Rate) -> tuple[float, list[Condition]]:
            if self.is_delay or (self.queue.discipline != "ps" and not self._higher(kind)):
                return frame.each(label, rate, self.has_turn, own, 1, servers)
            if isinstance(rate, tuple) or (self.queue.discipline != "ps" and servers > _MOST_RANKED):
                pace = apply(
                    Op.MUL, rate if isinstance(rate, tuple) else number(rate), self._served(own, kind)
                )
                return frame.once(label, pace, all_of(frame.at_least(own), self.has_turn))
            if self.queue.discipline == "ps":
                rivals = tuple(other for other in self.counts.values() if other != own)
                return rate * servers, [all_of(Picks(own, servers, 0, self.index, rivals), self.has_turn)]
            crowded = (
                conditions.sum_at_least(self._higher(kind), servers - k, frame.tops) for k in range(servers)
            )
            return rate, [all_of(frame.at_least(own, k), negate(each)) for k, each in enumerate(crowded, 1)]

        def turns(condition: Condition, other: int) -> Changes:
            return {} if other == token else self._own(condition, token, -1) | self._own(condition, other, 1)

        yield Seat(events, turns, lambda condition: self._own(condition, token, -1))

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        frame, abandon = self.frame, self.queue.abandon or 0.0
        for kind in () if self.is_delay else self.first:
            own = self.place(kind)
            if self.queue.servers and self._higher(kind):
                waiting = apply(Op.SUB, count(own), self._served(own, kind))
                rate, guards = frame.once(
                    label,
                    apply(Op.MUL, number(abandon), apply(Op.MAX, waiting, number(0))),
                    frame.at_least(own),
                )
            else:
                rate, guards = frame.each(label, abandon, TRUE, own, self.queue.servers + 1, UNLIMITED)
            yield from ((rate, guard, {kind: guard}, {}) for guard in guards)

    def working(self, kind: int) -> Code:
        return chain(
            Op.ADD,
            (
                self._served(own, kind)
                for token, own in self.counts.items()
                if self.tokens[token].kind == kind
            ),
        )


class Waiting(Station):
    """A service is never interrupted. Those who wait are in a line for each priority. One server's token is
    a component, and several servers are counted by token."""

    def __init__(self, frame: Frame, index: int) -> None:
        super().__init__(frame, index)
        self.servers = min(self.queue.servers, frame.tops[index])
        self.add_lines(lambda kind: [self.first[kind]], frame.tops[index])
        self.taken = frame.component(self.servers)  # by customers who are served or held
        self.is_single = self.servers == 1
        if self.is_single:
            self.serving = frame.component(len(self.tokens))
        else:
            self.counts = {token: frame.component(self.servers) for token in self.tokens}
        for line in self.lines:
            while line.customers and frame.initial[self.taken] < self.servers:
                token, frame.initial[self.taken] = line.customers.pop(0), frame.initial[self.taken] + 1
                frame.initial[self.serving if self.is_single else self.counts[token]] += (
                    token if self.is_single else 1
                )

    def departed(self, condition: Condition, kind: int) -> Changes:
        return self.counted(condition, kind, -1) | {self.taken: [Case(condition, -1)]}

    def seats(self, token: int) -> Iterator[Seat]:
        frame = self.frame
        if self.is_single:
            guard = all_of(frame.equals(self.serving, token), self.has_turn)

            def turns(condition: Condition, other: int) -> Changes:
                return {self.serving: [Case(condition, other - token)]}

            yield Seat(
                lambda label, rate: frame.once(label, rate, guard),
                turns,
                lambda where: turns(where, 0),
                (self.serving, token),
            )
            return
        own = self.counts[token]
        yield Seat(
            lambda label, rate: frame.each(label, rate, self.has_turn, own, 1, self.servers),
            lambda where, other: merged({own: [Case(where, -1)]}, {self.counts[other]: [Case(where, 1)]}),
            lambda where: {own: [Case(where, -1)]},
        )

    def reactions(self, again: int) -> list[Reaction]:
        frame, found = self.frame, []
        for line in self.lines:
            starts = all_of(
                frame.at_least(line.length),
                negate(frame.at_least(self.taken, self.servers)),
                negate(frame.at_least(again)),
            )
            changes, edits = line.head_taken(starts)
            changes[self.taken] = [Case(starts, 1)]
            if self.is_single:
                changes[self.serving] = [
                    Case(starts, count(line.cells.start) if line.is_ordered else line.tokens[0], True)
                ]
            else:
                changes |= {
                    self.counts[token]: [Case(all_of(starts, line.has(token)), 1)] for token in line.tokens
                }
                spare = negate(frame.at_least(self.taken, self.servers - 1))
                changes[again] = [Case(all_of(starts, frame.at_least(line.length, 2), spare), 1, True)]
            found.append((f"start of a service at {self.queue.name}", changes, edits))
        return found

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        for line, level in zip(self.lines, self.levels, strict=True):
            if line.is_ordered:
                longest = self.frame.reach(self.index) - self.servers
                yield from (self.leaving_line(line, place, TRUE) for place in range(1, longest + 1))
            else:
                rate, guards = self.frame.each(
                    label, self.queue.abandon or 0.0, TRUE, line.length, 1, UNLIMITED
                )
                yield from ((rate, guard, {level[0]: guard}, line.left(guard, 1)) for guard in guards)

    def working(self, kind: int) -> Code:
        own = [token for token, each in self.tokens.items() if each.kind == kind]
        if self.is_single:
            return chance(conditions.between(self.serving, own[0], own[-1], len(self.tokens)))
        return algebra.total(self.counts[token] for token in own)


class Preempting(Station):
    """Every customer is in the line of its priority, with its phase. The first few are served."""

    def __init__(self, frame: Frame, index: int) -> None:
        super().__init__(frame, index)
        self.add_lines(
            lambda kind: [t for t, each in self.tokens.items() if each.kind == kind], frame.tops[index]
        )
        self.places = range(1, min(self.queue.servers, frame.tops[index]) + 1)

    def _is_served(self, line: Line, place: int) -> Condition:
        ahead = [other.length for other in self.lines[: self.lines.index(line)]]
        return negate(conditions.sum_at_least(ahead, self.queue.servers - place + 1, self.frame.tops))

    def seats(self, token: int) -> Iterator[Seat]:
        line = self.line_of(self.tokens[token].kind)

        def seat(place: int) -> Seat:
            guard = all_of(line.has(token, place), self._is_served(line, place))

            def turns(condition: Condition, other: int) -> Changes:
                return (
                    {line.cells[place - 1]: [Case(condition, other - token)]}
                    if other != token and guard != FALSE
                    else {}
                )

            return Seat(
                lambda label, rate: self.frame.once(label, rate, guard),
                turns,
                lambda where: line.left(where, place),
            )

        return map(seat, self.places)

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        for line in self.lines:
            for place in range(1, self.frame.reach(self.index) + 1):
                yield self.leaving_line(line, place, negate(self._is_served(line, place)))

    def working(self, kind: int) -> Code:
        line, own = self.line_of(kind), [token for token, each in self.tokens.items() if each.kind == kind]
        served = (
            all_of(any_of(*(line.has(t, place) for t in own)), self._is_served(line, place))
            for place in self.places
        )
        return chain(Op.ADD, map(chance, served))


def station(frame: Frame, index: int) -> Station:
    """The one with the least state that serves."""
    network, queue = frame.network, frame.network.queues[index]
    holds = any(route.source == index and route.delivery.hold for route in network.routes)
    is_exponential = not any(isinstance(law, PhaseType) for _, law in queue.laws)
    ranks = {network.priorities[kind] for kind, _ in queue.laws}
    is_ranked = len(queue.laws) == 1 or (queue.discipline == "preemptive" and len(ranks) == len(queue.laws))
    if (
        queue.discipline == "ps"
        or not 0 < queue.servers < frame.tops[index]
        or (is_exponential and is_ranked and not holds)
    ):
        return Counting(frame, index, holds)
    return Preempting(frame, index) if queue.discipline == "preemptive" else Waiting(frame, index)
