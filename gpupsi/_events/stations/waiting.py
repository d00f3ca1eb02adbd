"""Stations that never interrupt a service: first come, first served, and priorities."""

from collections.abc import Iterator

from gpupsi._events.builder import Changes, SystemBuilder, merged
from gpupsi._events.formulas import chance
from gpupsi._events.lines import MarkedLine, Reaction
from gpupsi._events.stations.base import Abandonment, Position, Station
from gpupsi._events.system import Case
from gpupsi._expressions import algebra, conditions
from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import TRUE, Condition, Formula, all_of, negate
from gpupsi._model.network import UNLIMITED


class WaitingStation(Station):
    """A service is never interrupted. Those who wait are in a line for each priority. One server's token is
    a component, and several servers are counted by token."""

    def __init__(self, builder: SystemBuilder, index: int) -> None:
        super().__init__(builder, index)
        self.servers = min(self.queue.servers, builder.tops[index])
        self.add_waiting()
        self.taken = builder.component(self.servers)  # by customers who are served or held
        self.is_single = self.servers == 1 and not self.queue.on_duty
        if self.is_single:
            self.current = builder.component(len(self.tokens))
        else:
            self.counts = {token: builder.component(self.servers) for token in self.tokens}
        for line in () if self.queue.on_duty else self.lines:
            while line.customers and builder.initial[self.taken] < self.servers:
                token, builder.initial[self.taken] = line.customers.pop(0), builder.initial[self.taken] + 1
                builder.initial[self.current if self.is_single else self.counts[token]] += (
                    token if self.is_single else 1
                )

    def add_waiting(self) -> None:
        self.add_lines(self.entry.values(), self.builder.tops[self.index])

    def has_spare(self, servers: int = 1) -> Condition:
        """One that goes off duty first finishes its customer, so more may be taken than are on duty."""
        if self.queue.on_duty:
            return Formula(
                apply(Op.LE, apply(Op.ADD, count(self.taken), number(servers)), self.queue.on_duty)
            )
        return negate(self.builder.at_least(self.taken, self.servers - servers + 1))

    def departed(self, condition: Condition, kind: int) -> Changes:
        return self.counted(condition, kind, -1) | {self.taken: [Case(condition, -1)]}

    def positions(self, token: int) -> Iterator[Position]:
        builder = self.builder
        if self.is_single:
            guard = all_of(builder.equals(self.current, token), self.has_turn)

            def turns(condition: Condition, other: int) -> Changes:
                return {self.current: [Case(condition, other - token)]}

            yield Position(
                lambda label, rate: builder.once(label, rate, guard),
                turns,
                lambda where: turns(where, 0),
                (self.current, token),
            )
            return
        own = self.counts[token]
        yield Position(
            lambda label, rate: builder.each(label, rate, self.has_turn, own, 1, self.servers),
            lambda where, other: merged({own: [Case(where, -1)]}, {self.counts[other]: [Case(where, 1)]}),
            lambda where: {own: [Case(where, -1)]},
        )

    def reactions(self, again: int) -> list[Reaction]:
        builder, found = self.builder, []
        for line in self.lines:
            starts = all_of(
                builder.at_least(line.length),
                self.has_spare(),
                negate(builder.at_least(again)),
            )
            changes, edits = line.head_taken(starts)
            changes[self.taken] = [Case(starts, 1)]
            if self.is_single:
                changes[self.current] = [Case(starts, line.head(), True)]
            else:
                changes |= {
                    self.counts[token]: [Case(all_of(starts, line.has(token)), 1)] for token in line.tokens
                }
                spare = self.has_spare(2)
                changes[again] = [Case(all_of(starts, builder.at_least(line.length, 2), spare), 1, True)]
            found.append((f"start of a service at {self.queue.name}", changes, edits))
        return found

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        for line, level in zip(self.lines, self.levels, strict=True):
            if isinstance(line, MarkedLine):
                yield from self._leaving_marked(label, line, level[0])
            elif line.is_ordered:
                longest = self.builder.reach(self.index) - (0 if self.queue.on_duty else self.servers)
                yield from (self.leaving_line(line, place, TRUE) for place in range(1, longest + 1))
            else:
                rate, guards = self.builder.each(
                    label, self.queue.abandon or 0.0, TRUE, line.length, 1, UNLIMITED
                )
                yield from (
                    Abandonment(rate, guard, {level[0]: guard}, line.left(guard, 1)) for guard in guards
                )

    def _leaving_marked(self, label: str, line: MarkedLine, kind: int) -> Iterator[Abandonment]:
        """One behind the tagged customer, one ahead of it, or that one."""
        builder, each, place = self.builder, number(self.queue.abandon or 0.0), count(line.place)
        rate, (guard,) = builder.once(
            label,
            apply(Op.MUL, each, apply(Op.MAX, apply(Op.SUB, count(line.length), place), number(0))),
            builder.at_least(line.length),
        )
        yield Abandonment(rate, guard, {kind: guard}, {line.length: [Case(guard, -1)]})
        rate, (guard,) = builder.once(
            label, apply(Op.MUL, each, apply(Op.SUB, place, number(1))), builder.at_least(line.place, 2)
        )
        yield Abandonment(rate, guard, {kind: guard}, line.left(guard, 1))
        guard = builder.at_least(line.place)
        changes = {line.length: [Case(guard, -1)], line.place: [Case(guard, 0, True)]}
        yield Abandonment(self.queue.abandon or 0.0, guard, {kind: guard}, changes, guard)

    def serving(self, tokens: list[int]) -> Code:
        if not self.is_single:
            return algebra.total(self.counts[token] for token in tokens)
        firsts, lasts = ([t for t in tokens if t + step not in tokens] for step in (-1, 1))
        runs = (
            conditions.between(self.current, a, b, len(self.tokens))
            for a, b in zip(firsts, lasts, strict=True)
        )
        return chance(conditions.any_of(*runs))
