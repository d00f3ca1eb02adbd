"""The builder of a system: it adds components, and turns rates into uniformised events (Jensen 1953).

A rate that depends on the state is drawn at a bound on it, and thinned.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._events.extent import LOOK_EVENTS, Extent
from gpupsi._events.formulas import chance
from gpupsi._events.system import Case, Component, DoubtfulFormula, Update
from gpupsi._events.variants import Variant
from gpupsi._expressions import algebra, conditions
from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import (
    FALSE,
    TRUE,
    AtLeast,
    Condition,
    Formula,
    Picks,
    all_of,
    at_least,
    without,
)
from gpupsi._expressions.search import Search
from gpupsi._model.network import UNLIMITED, Network, Rate
from gpupsi._types import Array

_MOST_EACH = 8  # places with an event each; more share one, which costs a second uniform
_WORD_ENDS = (2**8 - 2, 2**16 - 2, _limits.CAPACITY)  # the last value of a word stands for infinity
_LINE_STEP = 32  # lines grow by whole steps, so that small changes of load need no new kernel

Changes = dict[int, list[Case]]  # by component


def merged(*parts: Changes) -> Changes:
    """Steps that several parts make to one component add up."""
    whole: Changes = {}
    for component, cases in (item for part in parts for item in part.items()):
        earlier = whole.get(component, [])
        both = [Case(all_of(a.condition, b.condition), a.value + b.value) for a in earlier for b in cases]  # type: ignore[operator]
        alone = [
            case._replace(condition=without(case.condition, *(other.condition for other in others)))
            for mine, others in ((earlier, cases), (cases, earlier))
            for case in mine
        ]
        whole[component] = both + alone
    return whole


class SystemBuilder:
    """Conditions are made for the `tops`, which no count can pass, so the events do not depend on the
    counters. Those may be shorter, and `updates` fits the cases to them."""

    def __init__(self, network: Network, extent: Extent, plain: bool, jumps: bool) -> None:
        self.network, self.extent, self.plain, self.jumps = network, extent, plain, jumps
        self.is_elementary, self.conserved = extent.is_elementary, extent.conserved
        self.laws = () if self.is_elementary else self.conserved.laws
        self.tops, self.ceilings, self.initial = list[int](), list[int](), list[int]()
        self.owners = list[int | None]()
        self.sets, self.rate_bound, self.suspects = set[int](), set[int](), dict[str, DoubtfulFormula]()
        self.margins = self._margins()
        self.ordered = set[int]()  # the queues that have a line
        self.variants: dict[int, list[Variant]] = {}
        self.slots: dict[int, int] = {}  # of the forks that match by job
        for place, (room, start) in enumerate(zip(network.rooms, network.starts, strict=True)):
            is_total = place < len(network.queues)
            queue = place if is_total else (place - len(network.queues)) // len(network.classes)
            self.component(room if is_total or not room else self.conserved.most([place]), queue, start)

    def _margins(self) -> list[int]:
        """How far each count can rise between two looks."""
        steps = [1] * len(self.network.queues)
        for delivery in self.network.deliveries():
            for queue in delivery.to:
                steps[queue] = max(steps[queue], delivery.batch)
        for queue, value in (change for event in self.network.events for change in (*event.add, *event.set)):
            steps[queue] = max(steps[queue], value if isinstance(value, int) else 2**20)
        events = 2 if self.jumps else LOOK_EVENTS
        return [min(events * step, _limits.CAPACITY // 2) for step in steps]

    def component(self, top: int, owner: int | None = None, start: int = 0, is_set: bool = False) -> int:
        """One that counts some of the customers of the queue `owner` is no larger than that queue's count."""
        self.tops.append(top if owner is None else min(top, self.extent.tops[owner]))
        self.owners.append(owner)
        self.initial.append(start)
        if is_set:
            self.sets.add(len(self.tops) - 1)
        return len(self.tops) - 1

    def ceiling(self, queue: int) -> int:
        """The end of the queue's counter."""
        top, cut = self.extent.tops[queue], self.extent.cuts[queue]
        room = max(self.extent.rooms[queue], self.network.queues[queue].start, 0 if self.plain else cut)
        if self.jumps and queue not in self.ordered:
            return top
        if room >= top or (not self.plain and top < UNLIMITED):
            return top
        needed = room + self.margins[queue]
        if queue in self.ordered:
            return min(-(-(needed + 2) // _LINE_STEP) * _LINE_STEP - 2 + _LINE_STEP, top)
        return min(next((end for end in _WORD_ENDS if end >= needed), _limits.CAPACITY), top)

    def components(self) -> tuple[Component, ...]:
        """Fixes the counters. Call it once every component is there."""
        ends = [self.ceiling(queue) for queue in range(len(self.network.queues))]
        self.ceilings = [
            top if owner is None else min(top, ends[owner])
            for top, owner in zip(self.tops, self.owners, strict=True)
        ]
        self._is_short = self.ceilings != self.tops
        return tuple(Component(top, k in self.sets) for k, top in enumerate(self.ceilings))

    def at_least(self, component: int, threshold: int = 1) -> Condition:
        return at_least(component, threshold, self.tops[component])

    def equals(self, component: int, value: int) -> Condition:
        if component in self.sets and self.tops[component]:
            return conditions.InPhase(component, value)
        return conditions.between(component, value, value, self.tops[component])

    def reach(self, component: int) -> int:
        """The most that a rate allows for. Passing the cut of an unlimited queue is then an error."""
        owner = self.owners[component]
        if self.jumps and owner is not None:
            return min(self.tops[component], self.ceiling(owner))
        if self.tops[component] < UNLIMITED or owner is None:
            return self.tops[component]
        self.rate_bound.add(owner)
        return self.cut(owner)

    def cut(self, queue: int) -> int:
        """A single trajectory has those who start in the network on top of the steady state's."""
        extent = self.extent
        extra = sum(self.network.queues[each].start for each in extent.unlimited) if self.plain else 0
        return min(extent.cuts[queue] + extra, extent.tops[queue])

    def updates(self, changes: Iterable[tuple[int, list[Case]]]) -> tuple[Update, ...] | None:
        """None if the cases can never change anything."""
        updates, acts = [], False
        for component, cases in changes:
            useful = [
                c for c in cases if self.tops[component] and c.condition != FALSE and (c.value or c.assigns)
            ]
            top, acts = self.ceilings[component], acts or bool(useful)
            if self._is_short:
                useful = [
                    case._replace(condition=conditions.clipped(case.condition, self.ceilings))
                    for case in useful
                ]
            fitted = [
                case._replace(value=max(-top, min(case.value, top))) if isinstance(case.value, int) else case
                for case in useful
                if case.condition != FALSE
            ]
            if fitted:
                updates.append(Update(component, tuple(fitted)))
        return tuple(updates) if acts else None

    def when(self, label: str, code: Code) -> Condition:
        self.suspect(
            f"{label}.when: the condition divides by zero",
            code,
            TRUE,
            apply(Op.MUL, code, number(0)),
            lambda a, b: a > b,
        )
        return conditions.from_code(code, self.tops)

    def whole_valued(self, label: str, code: Code, guard: Condition) -> None:
        is_whole = algebra.is_whole(code)
        wrong = apply(Op.SUB, code, apply(Op.FLOOR, code))
        problem = f"{label}: a new count is undefined or not a whole number"
        self.suspect(
            problem, code, guard, wrong, lambda a, b: ((a != b) | (a != np.floor(a))) & (not is_whole)
        )

    def suspect(
        self, problem: str, code: Code, guard: Condition, wrong: Code, may_be: Callable[[Array, Array], Array]
    ) -> None:
        if algebra.components_in(code) and (
            example := Search(code, chance(guard), self.tops, self.laws).example(may_be)
        ):
            self.suspects[problem] = DoubtfulFormula(
                problem, apply(Op.IF, chance(guard), wrong, number(0)), example
            )

    def each(
        self, label: str, rate: Rate, guard: Condition, component: int, first: int, last: int
    ) -> tuple[float, list[Condition]]:
        """For something that the customers at some places of a count each do at this rate: the rate of
        the events, and the guard of each."""
        last = min(last, self.tops[component])
        last = self.reach(component) if last == UNLIMITED else last
        if last < first:
            return 0.0, []
        waiting = apply(Op.SUB, count(component), number(first - 1))
        busy = apply(Op.MIN, waiting, number(last - first + 1))
        if self.jumps and first < last and not isinstance(rate, tuple):
            scale = Formula(waiting if last == self.tops[component] else busy, thins=True, scales=True)
            return rate, [all_of(self.at_least(component, first), guard, scale)]
        if isinstance(rate, tuple):
            pace = rate if first == last else apply(Op.MUL, rate, busy)
            return self.once(label, pace, all_of(self.at_least(component, first), guard))
        if (self.is_elementary and not self.plain) or last - first < _MOST_EACH:
            if last - first > _limits.EVENTS:
                raise ModelError(f"{label}: {_limits.TOO_MANY_EVENTS}")
            return rate, [all_of(self.at_least(component, k), guard) for k in range(first, last + 1)]
        return rate * (last - first + 1), [all_of(Picks(component, last - first + 1, first - 1), guard)]

    def once(self, label: str, rate: Rate, guard: Condition) -> tuple[float, list[Condition]]:
        """A rate that depends on the state is drawn at a bound on it, and thinned."""
        if not isinstance(rate, tuple):
            return rate, [guard]
        problem = f"{label}: the rate is negative or undefined"
        self.suspect(problem, rate, guard, apply(Op.LT, rate, number(0)), lambda low, _: low < 0)
        if self.jumps:
            return 1.0, [all_of(guard, Formula(rate, thins=True, scales=True))]
        if (form := algebra.linear(rate)) and len(form.weights) == 1 and (picked := self._linear(form)):
            return picked[0], [all_of(picked[1], guard)]
        rate = _within(rate, guard)
        bound = Search(rate, chance(guard), self.tops, self.laws).most()
        cuts = [
            top if top < UNLIMITED or owner is None else self.cut(owner)
            for top, owner in zip(self.tops, self.owners, strict=True)
        ]
        if cuts != self.tops and (lower := Search(rate, chance(guard), cuts, self.laws).most()) < bound / 2:
            bound = lower
            for component in algebra.components_in(rate):
                self.reach(component)
        if math.isinf(bound):
            raise ModelError(
                f"{label}: no bound on the rate was found. Cap it, as in min(rate, 100), and guard its "
                "divisors."
            )
        return bound, [all_of(guard, Formula(apply(Op.DIV, rate, number(bound or 1)), thins=True))]

    def _linear(self, form: algebra.Linear) -> tuple[float, Condition] | None:
        """A rate in proportion to a count, or to what it lacks of a number, needs no arithmetic."""
        ((component, slope),) = form.weights.items()
        zero = round(-form.constant / slope)
        if not 0 <= zero <= _limits.CAPACITY or abs(zero * slope + form.constant) > 1e-14 * abs(
            form.constant
        ):
            return None
        if slope < 0:
            return (-slope * zero, Picks(component, zero, holds=False)) if zero else None
        size = self.reach(component) - zero
        return (slope * size, Picks(component, size, zero)) if size > 0 else None


def _within(code: Code, guard: Condition) -> Code:
    """The same where the guard holds, but with bounds that ignore the counts below its floors."""
    floors = {
        t.component: t.threshold for t in conditions.conjuncts(guard) if isinstance(t, AtLeast) and t.holds
    }
    return algebra.substituted(
        code, lambda c: apply(Op.MAX, count(c), number(floors[c])) if c in floors else count(c)
    )
