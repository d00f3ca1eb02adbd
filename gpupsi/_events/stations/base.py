"""What every kind of station has: tokens for its classes and phases, and positions that serve them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gpupsi._events import phases
from gpupsi._events.builder import Changes, SystemBuilder
from gpupsi._events.lines import Line, Reaction
from gpupsi._events.system import Case
from gpupsi._expressions.code import Code
from gpupsi._expressions.conditions import Condition, all_of, any_of, negate
from gpupsi._model.network import PhaseType, Rate


class Token(NamedTuple):
    """A class in a phase of its service."""

    kind: int
    exit: Rate
    moves: tuple[tuple[int, float], ...]  # to other tokens


class Position(NamedTuple):
    """A way that customers with one token are served."""

    events: Callable[[str, Rate], tuple[float, list[Condition]]]  # for something that each does at a rate
    turns: Callable[[Condition, int], Changes]  # into another token
    ends: Callable[[Condition], Changes]  # its service
    clock: tuple[int, int] | None = None


Abandonment = tuple[float, Condition, dict[int, Condition], Changes]  # rate, guard, guards by class, changes


class Station(ABC):
    def __init__(self, builder: SystemBuilder, index: int) -> None:
        network = builder.network
        self.builder, self.index, self.queue = builder, index, network.queues[index]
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
        self.has_turn = all_of(*(negate(builder.at_least(other)) for other in self.queue.yields_to))
        self.lines: list[Line] = []

    def place(self, kind: int) -> int:
        return self.builder.network.place(self.index, kind)

    def counted(self, condition: Condition, kind: int, step: int) -> Changes:
        return {} if self.place(kind) == self.index else {self.place(kind): [Case(condition, step)]}

    def line_of(self, kind: int) -> Line:
        return next(line for line, level in zip(self.lines, self.levels, strict=True) if kind in level)

    def add_lines(self, tokens: Callable[[int], list[int]], top: int) -> None:
        for level in self.levels:
            own = [token for kind in level for token in tokens(kind)]
            self.lines.append(Line(self.builder, own, top, self.index, self.batch))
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
        guard = all_of(self.builder.at_least(line.length, place), waits)
        by_token = {token: all_of(line.has(token, place), guard) for token in line.tokens}
        kinds = {self.tokens[token].kind for token in by_token}
        by_kind = {
            k: any_of(*(each for t, each in by_token.items() if self.tokens[t].kind == k))
            for k in sorted(kinds)
        }
        return self.queue.abandon or 0.0, guard, by_kind, line.left(guard, place)

    @abstractmethod
    def positions(self, token: int) -> Iterator[Position]: ...

    @abstractmethod
    def abandonments(self, label: str) -> Iterator[Abandonment]: ...

    @abstractmethod
    def working(self, kind: int) -> Code:
        """The servers that work for a class."""
