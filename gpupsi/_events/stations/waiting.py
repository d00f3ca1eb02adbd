"""Stations that never interrupt a service: first come, first served, and priorities."""

from collections.abc import Iterator

from gpupsi._events.builder import Changes, SystemBuilder, merged
from gpupsi._events.formulas import chance
from gpupsi._events.lines import Reaction
from gpupsi._events.stations.base import Abandonment, Position, Station
from gpupsi._events.system import Case
from gpupsi._expressions import algebra, conditions
from gpupsi._expressions.algebra import count
from gpupsi._expressions.code import Code
from gpupsi._expressions.conditions import TRUE, Condition, all_of, negate
from gpupsi._model.network import UNLIMITED


class WaitingStation(Station):
    """A service is never interrupted. Those who wait are in a line for each priority. One server's token is
    a component, and several servers are counted by token."""

    def __init__(self, builder: SystemBuilder, index: int) -> None:
        super().__init__(builder, index)
        self.servers = min(self.queue.servers, builder.tops[index])
        self.add_lines(lambda kind: [self.first[kind]], builder.tops[index])
        self.taken = builder.component(self.servers)  # by customers who are served or held
        self.is_single = self.servers == 1
        if self.is_single:
            self.serving = builder.component(len(self.tokens))
        else:
            self.counts = {token: builder.component(self.servers) for token in self.tokens}
        for line in self.lines:
            while line.customers and builder.initial[self.taken] < self.servers:
                token, builder.initial[self.taken] = line.customers.pop(0), builder.initial[self.taken] + 1
                builder.initial[self.serving if self.is_single else self.counts[token]] += (
                    token if self.is_single else 1
                )

    def departed(self, condition: Condition, kind: int) -> Changes:
        return self.counted(condition, kind, -1) | {self.taken: [Case(condition, -1)]}

    def positions(self, token: int) -> Iterator[Position]:
        builder = self.builder
        if self.is_single:
            guard = all_of(builder.equals(self.serving, token), self.has_turn)

            def turns(condition: Condition, other: int) -> Changes:
                return {self.serving: [Case(condition, other - token)]}

            yield Position(
                lambda label, rate: builder.once(label, rate, guard),
                turns,
                lambda where: turns(where, 0),
                (self.serving, token),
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
                negate(builder.at_least(self.taken, self.servers)),
                negate(builder.at_least(again)),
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
                spare = negate(builder.at_least(self.taken, self.servers - 1))
                changes[again] = [Case(all_of(starts, builder.at_least(line.length, 2), spare), 1, True)]
            found.append((f"start of a service at {self.queue.name}", changes, edits))
        return found

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        for line, level in zip(self.lines, self.levels, strict=True):
            if line.is_ordered:
                longest = self.builder.reach(self.index) - self.servers
                yield from (self.leaving_line(line, place, TRUE) for place in range(1, longest + 1))
            else:
                rate, guards = self.builder.each(
                    label, self.queue.abandon or 0.0, TRUE, line.length, 1, UNLIMITED
                )
                yield from ((rate, guard, {level[0]: guard}, line.left(guard, 1)) for guard in guards)

    def working(self, kind: int) -> Code:
        own = [token for token, each in self.tokens.items() if each.kind == kind]
        if self.is_single:
            return chance(conditions.between(self.serving, own[0], own[-1], len(self.tokens)))
        return algebra.total(self.counts[token] for token in own)
