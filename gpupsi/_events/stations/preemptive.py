"""Stations with preemptive priorities, where an interrupted service resumes in its phase."""

from collections.abc import Iterator

from gpupsi._events.builder import Changes, SystemBuilder
from gpupsi._events.formulas import chance
from gpupsi._events.lines import Line
from gpupsi._events.stations.base import Abandonment, Position, Station
from gpupsi._events.system import Case
from gpupsi._expressions import conditions
from gpupsi._expressions.algebra import chain
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import FALSE, Condition, all_of, any_of, negate


class PreemptiveStation(Station):
    """Every customer is in the line of its priority, with its phase. The first few are served."""

    def __init__(self, builder: SystemBuilder, index: int) -> None:
        super().__init__(builder, index)
        self.add_lines(self.tokens, builder.tops[index], may_mark=False)
        self.places = range(1, min(self.queue.servers, builder.tops[index]) + 1)

    def _is_served(self, line: Line, place: int) -> Condition:
        ahead = [other.length for other in self.lines[: self.lines.index(line)]]
        return negate(conditions.sum_at_least(ahead, self.queue.servers - place + 1, self.builder.tops))

    def positions(self, token: int) -> Iterator[Position]:
        line = self.line_of(self.tokens[token].kind)

        def position(place: int) -> Position:
            guard = all_of(line.has(token, place), self._is_served(line, place))

            def turns(condition: Condition, other: int) -> Changes:
                return (
                    {line.cells[place - 1]: [Case(condition, other - token)]}
                    if other != token and guard != FALSE
                    else {}
                )

            return Position(
                lambda label, rate: self.builder.once(label, rate, guard),
                turns,
                lambda where: line.left(where, place),
            )

        return map(position, self.places)

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        for line in self.lines:
            for place in range(1, self.builder.reach(self.index) + 1):
                yield self.leaving_line(line, place, negate(self._is_served(line, place)))

    def serving(self, tokens: list[int]) -> Code:
        served = (
            all_of(
                any_of(*(line.has(t, place) for t in tokens if t in line.tokens)),
                self._is_served(line, place),
            )
            for line in self.lines
            for place in self.places
            if set(tokens) & set(line.tokens)
        )
        return chain(Op.ADD, map(chance, served))
