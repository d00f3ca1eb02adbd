"""Stations whose state is a set of counts: delays, processor sharing and simple preemption."""

from collections.abc import Iterator

from gpupsi._events.builder import Changes, SystemBuilder
from gpupsi._events.stations.base import Abandonment, Position, Station
from gpupsi._events.system import Case
from gpupsi._events.variants import Variant
from gpupsi._expressions import algebra, conditions
from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import TRUE, Condition, Picks, all_of, negate
from gpupsi._model.network import UNLIMITED, Rate

_MOST_RANKED = 8  # servers with an event each, under preemption


class CountingStation(Station):
    """Order plays no part, so a count for each token is the state: a delay, processor sharing, a buffer,
    or preemption among exponential classes that all differ in priority."""

    def __init__(self, builder: SystemBuilder, index: int, holds: bool) -> None:
        super().__init__(builder, index)
        self.counts = {}
        for token, (variant, _, _) in self.tokens.items():
            kind = variant.kind
            is_alone = not holds and sum(other.kind == kind for other in self.tokens.values()) == 1
            start = self.queue.starts[kind] if token == self.entry.get(Variant(kind)) else 0
            self.counts[token] = (
                self.place(kind)
                if is_alone
                else builder.component(builder.tops[self.place(kind)], index, start)
            )
        self.is_delay = self.queue.servers >= builder.tops[index] and not self.queue.on_duty

    def _own(self, condition: Condition, token: int, step: int) -> Changes:
        is_class = self.counts[token] == self.place(self.tokens[token].kind)
        return {} if is_class else {self.counts[token]: [Case(condition, step)]}

    def arrived(self, condition: Condition, variant: Variant, batch: int, mark: int) -> Changes:
        return self.counted(condition, variant.kind, batch) | {
            component: cases
            for component, cases in self.counted_in(self.counts, condition, variant, batch, mark).items()
            if component != self.place(variant.kind)
        }

    def _share(self, component: int, kind: int) -> Code:
        """Of the one processor, by weights."""
        weights, counts = self.queue.weights, {k: count(self.place(k)) for k in self.kinds}
        is_by_class = self.queue.discipline == "gps"
        claims = (
            apply(Op.MUL, number(weights[k]), apply(Op.GT, n, number(0)) if is_by_class else n)
            for k, n in counts.items()
        )
        whole = apply(Op.MUL, chain(Op.ADD, claims), counts[kind]) if is_by_class else chain(Op.ADD, claims)
        return apply(
            Op.DIV,
            apply(Op.MUL, number(weights[kind]), count(component)),
            apply(Op.MAX, whole, number(min(weights))),
        )

    def _higher(self, kind: int) -> list[int]:
        ahead = self.levels[: next(k for k, level in enumerate(self.levels) if kind in level)]
        return [self.place(other) for level in ahead for other in level]

    def _served(self, component: int, kind: int) -> Code:
        servers, own = self.queue.on_duty or number(self.queue.servers), count(component)
        if self.is_delay or not self.queue.servers:
            return own if self.queue.servers else number(0)
        if self.queue.weights:
            return self._share(component, kind)
        if self.queue.discipline == "ps":
            sharers = apply(Op.MAX, count(self.index), servers)
            return apply(
                Op.DIV,
                apply(Op.MUL, own, servers),
                apply(Op.MAX, sharers, number(1)) if self.queue.on_duty else sharers,
            )
        return apply(
            Op.MIN, own, apply(Op.MAX, apply(Op.SUB, servers, algebra.total(self._higher(kind))), number(0))
        )

    def positions(self, token: int) -> Iterator[Position]:
        builder, own, kind, servers = (
            self.builder,
            self.counts[token],
            self.tokens[token].kind,
            self.queue.servers,
        )

        def events(label: str, rate: Rate) -> tuple[float, list[Condition]]:
            if self.is_delay or (not self.queue.sharing and not self._higher(kind)):
                return builder.each(label, rate, self.has_turn, own, 1, servers)
            is_formula = builder.jumps or self.queue.weights
            if (
                isinstance(rate, tuple)
                or is_formula
                or (self.queue.discipline != "ps" and servers > _MOST_RANKED)
            ):
                pace = apply(
                    Op.MUL, rate if isinstance(rate, tuple) else number(rate), self._served(own, kind)
                )
                return builder.once(label, pace, all_of(builder.at_least(own), self.has_turn))
            if self.queue.discipline == "ps":
                rivals = tuple(other for other in self.counts.values() if other != own)
                return rate * servers, [all_of(Picks(own, servers, 0, self.index, rivals), self.has_turn)]
            crowded = (
                conditions.sum_at_least(self._higher(kind), servers - k, builder.tops) for k in range(servers)
            )
            return rate, [all_of(builder.at_least(own, k), negate(each)) for k, each in enumerate(crowded, 1)]

        def turns(condition: Condition, other: int) -> Changes:
            return {} if other == token else self._own(condition, token, -1) | self._own(condition, other, 1)

        yield Position(events, turns, lambda condition: self._own(condition, token, -1))

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        builder, abandon = self.builder, self.queue.abandon or 0.0
        for kind in () if self.is_delay else self.kinds:
            own = self.place(kind)
            if self.queue.servers and self._higher(kind):
                waiting = apply(Op.SUB, count(own), self._served(own, kind))
                rate, guards = builder.once(
                    label,
                    apply(Op.MUL, number(abandon), apply(Op.MAX, waiting, number(0))),
                    builder.at_least(own),
                )
            else:
                rate, guards = builder.each(label, abandon, TRUE, own, self.queue.servers + 1, UNLIMITED)
            yield from (Abandonment(rate, guard, {kind: guard}, {}) for guard in guards)

    def serving(self, tokens: list[int]) -> Code:
        return chain(Op.ADD, (self._served(self.counts[token], self.tokens[token].kind) for token in tokens))
