"""Blocking after service: who is held, and who moves when there is room."""

from collections.abc import Callable
from typing import NamedTuple

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._events.builder import Changes, SystemBuilder, merged
from gpupsi._events.lines import Line, Reaction
from gpupsi._events.system import Case
from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import Condition, all_of, any_of, negate
from gpupsi._model.network import UNLIMITED, Delivery, Network


class Wait(NamedTuple):
    """What a held customer is, and waits for."""

    source: int
    kind: int
    delivery: Delivery
    is_tagged: bool = False


Move = Callable[[Wait, Condition], tuple[Condition, Changes]]


class Holding:
    """Those who wait for the same room are in one line, and only its head can be next. Where their wants
    overlap in any other way, all are in one line, which is searched from its head."""

    def __init__(self, builder: SystemBuilder, waits: list[Wait]) -> None:
        self.builder, self.waits = (
            builder,
            {wait: token for token, wait in enumerate(dict.fromkeys(waits), 1)},
        )
        groups: dict[object, list[Wait]] = {}
        for wait in self.waits:
            groups.setdefault(_want(builder.network, wait), []).append(wait)
        needs = [need for group in groups.values() for need in _needs(builder.network, group[0])]
        self.is_searched = len(needs) > len(set(needs))
        self.groups = [list(self.waits)] if self.is_searched else list(groups.values())
        self.lines = [self._line(group) for group in self.groups]
        self.chosen = builder.component(len(self.waits)) if self.is_searched else 0

    def _line(self, group: list[Wait]) -> Line:
        builder, sources = self.builder, sorted({wait.source for wait in group})
        if len(group) == 1:
            return Line(
                builder, [self.waits[group[0]]], builder.network.queues[sources[0]].servers, sources[0]
            )
        most = sum(min(builder.network.queues[source].servers, builder.tops[source]) for source in sources)
        if most > (_limits.SEARCHED_LINE if self.is_searched else _limits.LINE):
            raise ModelError(
                f"queues.{builder.network.queues[sources[0]].name}: "
                f"{'unlimited' if most >= UNLIMITED else f'{most:,}'} "
                "customers could be held at once, too many to keep in order. Use fewer servers, or a "
                "capacity."
            )
        return Line(builder, [self.waits[wait] for wait in group], most, None)

    def held(self, condition: Condition, wait: Wait) -> Changes:
        line = next(line for line, group in zip(self.lines, self.groups, strict=True) if wait in group)
        return line.joined(condition, self.waits[wait])

    def held_count(self, queue: int, kind: int) -> Code:
        terms = []
        for line, group in zip(self.lines, self.groups, strict=True):
            for token in (self.waits[wait] for wait in group if (wait.source, wait.kind) == (queue, kind)):
                if line.is_ordered:
                    terms += [apply(Op.EQ, count(cell), number(token)) for cell in line.cells]
                else:
                    terms.append(count(line.length))
        return chain(Op.ADD, terms)

    def reactions(self, again: int, move: Move) -> list[Reaction]:
        """`move` gives where a customer can leave within a guard, and what that changes. One moves in each
        pass, as it may free others."""
        builder, found = self.builder, list[Reaction]()
        settled = negate(builder.at_least(again))
        for line, group in zip(self.lines, self.groups, strict=True):
            if self.is_searched:
                found += self._search(line, all_of(settled, negate(builder.at_least(self.chosen))), move)
            for wait in group:
                token = self.waits[wait]
                is_next = (
                    builder.equals(self.chosen, token)
                    if self.is_searched
                    else all_of(line.has(token), settled)
                )
                leaves, changes = move(wait, is_next)
                done = {self.chosen: [Case(leaves, 0, True)]} if self.is_searched else line.left(leaves, 1)
                found.append(("end of a hold", merged(changes, done) | {again: [Case(leaves, 1, True)]}, ()))
        return found

    def _search(self, line: Line, undecided: Condition, move: Move) -> list[Reaction]:
        found: list[Reaction] = []
        for place in range(1, self.builder.tops[line.length] + 1):
            can_move = all_of(
                undecided, any_of(*(move(wait, line.has(t, place))[0] for wait, t in self.waits.items()))
            )
            chosen = {self.chosen: [Case(can_move, count(line.cells[place - 1]), True)]}
            found.append(("choice of the longest held", chosen | line.left(can_move, place), ()))
        return found


def _regions(network: Network, wait: Wait) -> list[int]:
    return [k for k, region in enumerate(network.regions) if set(region.queues) & set(wait.delivery.to)]


def _want(network: Network, wait: Wait) -> object:
    """Equal for two customers only if there is room for both or for neither."""
    delivery = wait.delivery
    is_own = wait.source in delivery.to or _regions(network, wait)
    return wait if is_own else (frozenset(delivery.to), delivery.batch, delivery.choose == "all")


def _needs(network: Network, wait: Wait) -> list[tuple[str, int]]:
    return [("queue", queue) for queue in wait.delivery.to] + [("region", k) for k in _regions(network, wait)]
