"""Stations that serve in random order. Those who wait are counted, and an immediate event picks one."""

from collections.abc import Iterator

from gpupsi._events.builder import Changes
from gpupsi._events.stations.base import Abandonment
from gpupsi._events.stations.waiting import WaitingStation
from gpupsi._events.system import Case
from gpupsi._events.variants import Variant
from gpupsi._expressions.algebra import count
from gpupsi._expressions.conditions import FALSE, TRUE, Condition, all_of
from gpupsi._model.network import UNLIMITED


class RandomStation(WaitingStation):
    def add_waiting(self) -> None:
        builder, starts = self.builder, self.queue.starts
        self.waiting = {
            token: builder.component(
                builder.tops[self.index], self.index, starts[v.kind] if v == Variant(v.kind) else 0
            )
            for v, token in self.entry.items()
        }

    def arrived(self, condition: Condition, variant: Variant, batch: int, mark: int) -> Changes:
        return self.counted(condition, variant.kind, batch) | self.counted_in(
            self.waiting, condition, variant, batch, mark
        )

    def instants(self) -> Iterator[tuple[bool, float, Condition, Changes]]:
        for token, own in self.waiting.items():
            can_start = all_of(self.builder.at_least(own), self.has_spare())
            weight, (guard,) = self.builder.once(f"queues.{self.queue.name}", count(own), can_start)
            served = (
                {self.current: [Case(guard, token)]}
                if self.is_single
                else {self.counts[token]: [Case(guard, 1)]}
            )
            changes = served | {own: [Case(guard, -1)], self.taken: [Case(guard, 1)]}
            yield self.tokens[token].variant.is_tagged, weight, guard, changes

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        for token, own in self.waiting.items():
            rate, guards = self.builder.each(label, self.queue.abandon or 0.0, TRUE, own, 1, UNLIMITED)
            variant = self.tokens[token].variant
            for guard in guards:
                changes = {own: [Case(guard, -1)]}
                yield Abandonment(
                    rate, guard, {variant.kind: guard}, changes, guard if variant.is_tagged else FALSE
                )
