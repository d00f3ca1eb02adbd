"""A system's state in the rows of a routine: the rates of its events, and what firing them does."""

import functools
import math
import operator
from collections.abc import Iterable, Mapping

from gpupsi._events.formulas import chance
from gpupsi._events.system import SCHEDULED, Case, Event, System
from gpupsi._expressions import algebra, conditions
from gpupsi._expressions.code import Code
from gpupsi._expressions.conditions import AtLeast, Condition
from gpupsi._limits import CAPACITY
from gpupsi._routines.expressions import holds, value_of
from gpupsi._routines.routine import FIRST_ALARM, Operand, Value, Writer
from gpupsi._routines.segments import GroupedSegments, Segments, factors

LONGEST_STREAK = 2**22


class State:
    def __init__(self, writer: Writer, system: System, rows: range) -> None:
        self.writer, self.system, self.rows = writer, system, rows
        writer.as_cells(rows[system.scalars :])
        writer.as_counts(rows, (component.top for component in system.components))

    def read(self, component: int) -> Value:
        is_fixed = not self.system.components[component].top
        return self.writer.real(0) if is_fixed else self.writer[self.rows[component]]

    def value(self, code: Code) -> Value:
        """Of a measure."""
        return self.writer.real(value_of(self.writer, code, self.read, math.nan))

    def holds(self, condition: Condition) -> Value:
        return holds(self.writer, condition, self.read)

    def rate(self, number: int) -> Value:
        """Of an event; zero where it would change nothing. Its fixed factor is an argument of each run."""
        event, rate = self.system.events[number], self.writer.argument(f"rate{number}")
        if coin := event.coin():
            rate *= value_of(self.writer, chance(coin), self.read)
        return self.holds(event.guard()) * rate

    def fire(self, chosen: Iterable[tuple[Event, Value]]) -> None:
        """Each item has one event at most, and that is enabled. Then come the reactions."""
        self._apply(list(chosen))
        self.react()

    def react(self) -> None:
        system, writer = self.system, self.writer
        if not system.reactions:
            return
        with writer.loop():  # a state that has settled wakes no reaction, so all items can go round together
            writer[self.rows[system.again]] = 0
            for reaction in system.reactions:
                self._apply([(reaction, self.holds(reaction.guard()))])
            writer.go_on_if(self.read(system.again))

    def _apply(self, chosen: list[tuple[Event, Value]]) -> None:
        writer, by_component, edits = self.writer, dict[int, list[tuple[Value, Case]]](), []
        for event, fires in chosen:
            known = set(conditions.conjuncts(event.guard()))

            def where(condition: Condition, fires: Value = fires, known: set[Condition] = known) -> Value:
                rest = (term for term in conditions.conjuncts(condition) if term not in known)
                return fires & self.holds(conditions.all_of(*rest))

            for component, cases in event.updates if fires.known != 0 else ():
                by_component.setdefault(component, []).extend((where(c.condition), c) for c in cases)
            for edit in event.edits:
                operand = writer.real(1) if edit.operand is None else self.read(edit.operand)
                edits.append((edit, where(edit.condition), self.read(edit.length), operand))
        changed = {component: self._changed(component, cases) for component, cases in by_component.items()}
        for edit, mask, length, operand in edits:
            writer.on_cells("put" if edit.puts else "take", mask, [self.rows[edit.first]], length, operand)
        for component, new in changed.items():
            writer[self.rows[component]] = new

    def _changed(self, component: int, cases: list[tuple[Value, Case]]) -> Value:
        writer, top, new = self.writer, self.system.components[component].top, self.read(component)
        steps: dict[int, Value] = {}
        for where, (_, step, assigns) in cases:
            if isinstance(step, int) and not assigns:
                steps[step] = steps[step] | where if step in steps else where
        for step, where in steps.items():
            new = new + where * step if step > 0 else new - where * -step
        for where, (_, value, assigns) in cases:
            if assigns:
                image = value_of(writer, value, self.read) if isinstance(value, tuple) else value
                new = writer.choose(where, image, new)
        ends = [_ends(component, case, top) for _, case in cases]
        if min(low for low, _ in ends) < 0:
            new = writer.most(new, 0)
        return writer.least(new, top) if top < min(max(high for _, high in ends), CAPACITY) else new

    def _lines(self) -> Iterable[tuple[int, int]]:
        """The first cell and the length of each."""
        return zip((cells.start for cells in self.system.lines), self.system.lengths, strict=True)

    @property
    def is_timed(self) -> Value:
        """Whether no immediate event is enabled."""
        return self.writer.truth(True) if self.system.level is None else self.read(self.system.level) < 1

    def numbers(self, *roles: str) -> list[int]:
        """Of the model's own events, and of those with these roles."""
        return [
            k for k, event in enumerate(self.system.events) if event.updates and event.role in ("", *roles)
        ]

    def move(self, jump: "Jump", chosen: Iterable[tuple[int, Value]]) -> None:
        """By the events of these numbers, or to the next stretch of the schedules."""
        ticks = [(event, jump.ticks) for event in self.system.events if event.role == SCHEDULED]
        self.fire([*((self.system.events[number], where) for number, where in chosen), *ticks])

    def segments(self, allowed: Mapping[int, Operand]) -> Segments:
        """Of the events of these numbers, each where it is allowed."""
        tops, rates = [component.top for component in self.system.components], []
        for number, where in allowed.items():
            coin = (event := self.system.events[number]).coin()
            own = factors(event.rate, chance(coin) if coin else algebra.number(1), tops)
            rates.append((self.holds(event.guard()) & where, own))
        return GroupedSegments(self.writer, rates, lambda code: value_of(self.writer, code, self.read))

    def jump(self, until: Operand) -> "Jump":
        """Draws one of the model's own events, at the model's own rates. `take` then makes it."""
        return Jump(self.segments(dict.fromkeys(self.numbers(), True)), until, self)

    def take(self, jump: "Jump") -> None:
        self.move(jump, ((number, jump.chosen(k)) for k, number in enumerate(self.numbers())))

    def equals(self, other: "State") -> Value:
        scalars = (self.read(c).equals(other.read(c)) for c in range(self.system.scalars))
        same = functools.reduce(operator.and_, scalars)
        for first, length in self._lines():
            starts = self.rows[first], other.rows[first]
            same = self.writer.on_cells("same_cells", same, starts, self.read(length))
        return same

    def become(self, other: "State") -> None:
        for first, length in self._lines():
            longer = self.writer.most(self.read(length), other.read(length))
            self.writer.on_cells("copy_cells", 1, (self.rows[first], other.rows[first]), longer)
        for component in range(self.system.scalars):
            self.writer[self.rows[component]] = other.read(component)

    def outcome(self, otherwise: Operand) -> Value:
        """The number of an alarm that it has passed, if any. One after the last says that the steps never
        end."""
        found = self.writer.real(otherwise)
        if self.system.network.needs_jumps:
            is_endless = self.writer[self.writer.rows.streak] > LONGEST_STREAK
            found = self.writer.choose(is_endless, FIRST_ALARM + len(self.system.alarms), found)
        for number, alarm in enumerate(self.system.alarms, FIRST_ALARM):
            found = self.writer.choose(
                self.read(alarm.queue if alarm.slot is None else alarm.slot) > alarm.level, number, found
            )
        return found


def rate_arguments(rates: Iterable[float]) -> dict[str, float]:
    return {f"rate{number}": rate for number, rate in enumerate(rates)}


def _ends(component: int, case: Case, top: int) -> tuple[float, float]:
    """Bounds on the new value, before it is clamped."""
    if isinstance(case.value, tuple):
        return -math.inf, math.inf
    if case.assigns:
        return case.value, case.value
    own = [
        t for t in conditions.conjuncts(case.condition) if isinstance(t, AtLeast) and t.component == component
    ]
    low = max((test.threshold for test in own if test.holds), default=0)
    return low + case.value, min(
        (test.threshold - 1 for test in own if not test.holds), default=top
    ) + case.value


class Jump:
    """The draw of one event, and of its time."""

    def __init__(
        self, segments: Segments, until: Operand, state: State | None = None, is_timed: Value | None = None
    ) -> None:
        """The `state` says whether time passes, unless `is_timed` does, and where the schedules stand."""
        self.segments, self.writer, self.ends = segments, (writer := segments.writer), segments.ends
        (uniform, exponential), rows = writer.draw(), writer.rows
        self.total, self.began, self.ticks, end = (
            self.ends[-1],
            writer[rows.time],
            writer.truth(False),
            writer.real(until),
        )
        self.is_timed = is_timed or (state.is_timed if state else writer.truth(True))
        if state and (timetable := state.system.network.timetable):
            stretch = state.read(timetable.queue)
            change = writer[rows.offset] + writer.table(timetable.ends, stretch)
            self.ticks, end = change <= end, writer.least(change, end)
        left, holding = writer.most(end - self.began, 0), self.is_timed * (exponential / self.total)
        self.fires = (self.is_timed & (holding < left)) | (~self.is_timed & (self.total > 0))
        self.ticks &= ~self.fires & self.is_timed
        self.is_over = ~(self.fires | self.ticks) | (writer[rows.draws] >= writer.argument("most"))
        self.spent = writer.choose(self.fires | ~self.is_timed, holding, left)
        self.point = writer.choose(self.fires, uniform * self.total, -1)
        writer[rows.time] = writer.choose(
            self.fires | ~self.is_timed, self.began + holding, writer.most(end, self.began)
        )
        if state and timetable:
            writer[rows.offset] += (self.ticks & (stretch >= len(timetable.ends) - 1)) * timetable.period
        if state and is_timed is None and state.system.level is not None:
            writer[rows.streak] = ~self.is_timed * (writer[rows.streak] + 1)

    def weight(self, is_timed: Value, is_flow: bool) -> Value:
        """Of a state's value in an integral. Where no time passes, a rate over the total is the chance of an
        event."""
        own = is_timed * self.spent
        return self.writer.choose(is_timed, own, self.writer.real(1) / self.total) if is_flow else own

    def chosen(self, number: int) -> Value:
        return self.segments.holds(number, self.point)
