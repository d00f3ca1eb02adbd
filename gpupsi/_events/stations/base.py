"""What every kind of station has: tokens for its classes and phases, and positions that serve them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from gpupsi._events import phases
from gpupsi._events.builder import Changes, SystemBuilder
from gpupsi._events.lines import Line, MarkedLine, Reaction
from gpupsi._events.system import Case
from gpupsi._events.variants import Variant
from gpupsi._expressions.code import Code
from gpupsi._expressions.conditions import FALSE, Condition, all_of, any_of, negate
from gpupsi._model.network import PhaseType, Rate


class Token(NamedTuple):
    """A variant of customer in a phase of its service."""

    variant: Variant
    exit: Rate
    moves: tuple[tuple[int, float], ...]  # to other tokens

    @property
    def kind(self) -> int:
        return self.variant.kind


class Position(NamedTuple):
    """A way that customers with one token are served."""

    events: Callable[[str, Rate], tuple[float, list[Condition]]]  # for something that each does at a rate
    turns: Callable[[Condition, int], Changes]  # into another token
    ends: Callable[[Condition], Changes]  # its service
    clock: tuple[int, int] | None = None


class Abandonment(NamedTuple):
    rate: float
    guard: Condition
    by_class: dict[int, Condition]
    changes: Changes
    is_tagged: Condition = FALSE


class Station(ABC):
    is_instant = False  # whether its service takes no time

    def __init__(self, builder: SystemBuilder, index: int) -> None:
        network = builder.network
        self.builder, self.index, self.queue = builder, index, network.queues[index]
        self.tokens: dict[int, Token] = {}
        self.entry: dict[Variant, int] = {}  # each one's token on arrival
        for variant in builder.variants[index]:
            law = self.queue.law(variant.kind)
            self.entry[variant] = first = len(self.tokens) + 1
            if not isinstance(law, PhaseType):
                self.tokens[first] = Token(variant, law, ())
                continue
            law = phases.with_one_start(law)
            for phase, row in enumerate(law.moves):
                moves = tuple((first + other, rate) for other, rate in enumerate(row) if rate)
                self.tokens[first + phase] = Token(variant, law.exits[phase], moves)
        self.kinds = list(dict.fromkeys(variant.kind for variant in self.entry))
        self.twins = {
            t: self.entry[v.twin] for v, t in self.entry.items() if v.twin in self.entry and not v.is_tagged
        }
        ranked = self.queue.discipline in ("priority", "preemptive")
        rank = {kind: network.priorities[kind] if ranked else 0 for kind in self.kinds}
        self.levels = [
            [k for k in rank if rank[k] == level] for level in sorted(set(rank.values()), reverse=True)
        ]
        self.batch = max((d.batch for d in network.deliveries() if index in d.to), default=1)
        self.has_turn = all_of(*(negate(builder.at_least(other)) for other in self.queue.yields_to))
        self.lines: list[Line] = []

    def place(self, kind: int) -> int:
        return self.builder.network.place(self.index, kind)

    def counted(self, condition: Condition, kind: int, step: int) -> Changes:
        return {} if self.place(kind) == self.index else {self.place(kind): [Case(condition, step)]}

    def line_of(self, kind: int) -> Line:
        return next(line for line, level in zip(self.lines, self.levels, strict=True) if kind in level)

    def add_lines(self, tokens: Iterable[int], top: int, may_mark: bool = True) -> None:
        is_stack, tokens = self.queue.discipline.startswith("lcfs"), list(tokens)
        for level in self.levels:
            own = [token for token in tokens if self.tokens[token].kind in level]
            twins = {token: twin for token, twin in self.twins.items() if token in own}
            if may_mark and len(own) == 2 and twins:
                self.lines.append(MarkedLine(self.builder, own, top, self.index, is_stack))
            else:
                self.lines.append(Line(self.builder, own, top, self.index, self.batch, is_stack, twins))
            self.lines[-1].customers = [
                self.entry[Variant(k)] for k in level for _ in range(self.queue.starts[k])
            ]

    def arrived(self, condition: Condition, variant: Variant, batch: int, mark: int) -> Changes:
        joined = self.line_of(variant.kind).joined(condition, self.entry[variant], batch, mark)
        return self.counted(condition, variant.kind, batch) | joined

    def counted_in(
        self, counts: Mapping[int, int], condition: Condition, variant: Variant, batch: int, mark: int
    ) -> Changes:
        """The arrival of a batch, where each token has a count."""
        steps = (
            {self.entry[variant]: batch - 1, self.entry[variant.twin]: 1}
            if mark
            else {self.entry[variant]: batch}
        )
        return {counts[token]: [Case(condition, step)] for token, step in steps.items()}

    def instants(self) -> Iterator[tuple[bool, float, Condition, Changes]]:
        """Its own immediate events: whether each is the tagged customer's, its weight, guard and changes."""
        return iter(())

    def departed(self, condition: Condition, kind: int) -> Changes:
        return self.counted(condition, kind, -1)

    def reactions(self, again: int) -> list[Reaction]:
        """Those that come after the lines are edited and the held have moved."""
        return []

    def leaving_line(self, line: Line, place: int, waits: Condition) -> Abandonment:
        guard = all_of(self.builder.at_least(line.length, place), waits)
        by_token = {token: all_of(line.has(token, place), guard) for token in line.tokens}
        kinds = {self.tokens[token].kind for token in by_token}
        by_kind = {
            k: any_of(*(each for t, each in by_token.items() if self.tokens[t].kind == k))
            for k in sorted(kinds)
        }
        is_tagged = any_of(*(each for t, each in by_token.items() if self.tokens[t].variant.is_tagged))
        return Abandonment(self.queue.abandon or 0.0, guard, by_kind, line.left(guard, place), is_tagged)

    @abstractmethod
    def positions(self, token: int) -> Iterator[Position]: ...

    @abstractmethod
    def abandonments(self, label: str) -> Iterator[Abandonment]: ...

    @abstractmethod
    def serving(self, tokens: list[int]) -> Code:
        """The servers that work for these tokens."""

    def working(self, kind: int) -> Code:
        return self.serving([token for token, each in self.tokens.items() if each.kind == kind])
