"""The lowered form of a network.

An event lists its cases component by component. The hull of a box's image is also taken component by
component, so this gives the same envelope as joint cases would, and wide events stay linear in size.
"""

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupsi._events.extent import Extent
from gpupsi._events.invariants import Invariant
from gpupsi._expressions.algebra import components_in
from gpupsi._expressions.code import Code
from gpupsi._expressions.conditions import (
    Condition,
    Test,
    all_of,
    any_of,
    components,
    conjuncts,
    reads_coin,
    tests,
)
from gpupsi._model.network import Network
from gpupsi._types import Array

# An event that only a tagged customer has; one that tags a customer, and is no part of the model's own chain;
# and the end of a stretch of the schedules, whose rate only stands for its length.
TAGGED, ENTRY, SCHEDULED = "tagged", "entry", "scheduled"
# The stages of a tagged customer. One may be held elsewhere before it enters.
UNTAGGED, COMING, INSIDE, SERVED, UNSERVED = range(5)


class Component(NamedTuple):
    """A count or a phase, from 0 to `top`. A set of phases is held as a bit mask in the upper bound."""

    top: int
    is_set: bool = False


def phase_in(masks: Array) -> Array:
    """The phase that each set of one phase holds."""
    return np.frexp(masks.astype(float))[1] - 1


class Case(NamedTuple):
    """Where the condition holds, add `value` or assign it, clamped to the component's range.
    Only a value that is assigned may be an expression."""

    condition: Condition
    value: int | Code
    assigns: bool = False


class Update(NamedTuple):
    """Disjoint cases, all read in the state before the event. Elsewhere the component stays."""

    component: int
    cases: tuple[Case, ...]


class Edit(NamedTuple):
    """A change to a line: components, from `first` on, that hold its customers in order and then zeros.

    With `puts`, the value of the component `operand` goes at the end. Otherwise the customer at the place
    that it gives, from 1, is taken out; without one, the head is. The `length` is updated like any count.
    """

    condition: Condition
    first: int
    length: int
    operand: int | None
    puts: bool = False


class Event(NamedTuple):
    label: str
    rate: float
    updates: tuple[Update, ...]
    edits: tuple[Edit, ...] = ()
    clock: tuple[int, int] | None = None  # a component, and the one value of it at which the event can act
    role: str = ""  # TAGGED, ENTRY or SCHEDULED

    def conditions(self) -> Iterator[Condition]:
        yield from (case.condition for update in self.updates for case in update.cases)
        yield from (edit.condition for edit in self.edits)

    def guard(self) -> Condition:
        """Where some case applies. What all of them need comes first, and is tested once."""
        each = [conjuncts(condition) for condition in dict.fromkeys(self.conditions())]
        shared = [term for term in each[0] if all(term in terms for terms in each)] if each else []
        rests = (all_of(*(term for term in terms if term not in shared)) for terms in each)
        return all_of(*shared, any_of(*rests))

    def reads(self) -> set[int]:
        found = {component for condition in self.conditions() for component in components(condition)}
        values = (case.value for update in self.updates for case in update.cases)
        return found.union(*(components_in(value) for value in values if isinstance(value, tuple)))

    def coin(self) -> Test | None:
        """The one test that thins it."""
        return next((test for each in self.conditions() for test in tests(each) if reads_coin(test)), None)


class Server(NamedTuple):
    queue: int
    component: int
    phases: tuple[int, ...]  # the user's number of each of the component's values


class Flow(NamedTuple):
    """Where the condition holds, `batch` customers are offered and those that fit under `ceiling` enter."""

    queue: int
    rate: float
    condition: Condition
    batch: int | Code
    ceiling: int
    counts_losses: bool = True
    kind: int = 0


class Entry(NamedTuple):
    """Customers who join a class: from outside, or else from another class."""

    kind: int
    flow: Flow
    is_new: bool


class Alarm(NamedTuple):
    """A count that must not pass a level: near the end of its counter, or else at its cut."""

    queue: int
    level: int
    is_cut: bool
    slot: int | None = None  # a fork's last one, which is watched in place of its count


class DoubtfulFormula(NamedTuple):
    """A formula that goes wrong in some state of the box. It is an error if such a state can be reached."""

    problem: str
    where: Code  # other than zero, or undefined, in those states
    example: dict[int, int]


@dataclass(frozen=True, eq=False)
class System:
    network: Network
    components: tuple[Component, ...]
    events: tuple[Event, ...]
    servers: tuple[Server, ...]
    flows: tuple[Flow, ...]
    entries: tuple[Entry, ...]
    busy: tuple[dict[int | None, Code], ...]  # for each queue, its working servers; by class too at a station
    waiting: tuple[dict[int | None, Code], ...]  # likewise, the customers who have no server
    balks: tuple[Flow, ...]  # the arrivals that a `when` turns away
    extent: Extent
    initial: tuple[int, ...]  # the state at the start, but for the first phases of `servers`
    laws: tuple[Invariant, ...] = ()  # that boxes are tightened with
    sums: tuple[Invariant, ...] = ()  # each begins with a total, at weight -1, and goes on to its parts
    alarms: tuple[Alarm, ...] = ()
    suspects: tuple[DoubtfulFormula, ...] = ()
    # Reactions take no time: after each event all are tried in order, and again while the component
    # `again` is set. Only the reactions in an event's `followers` can act the first time.
    reactions: tuple[Event, ...] = ()
    again: int = 0
    lines: tuple[range, ...] = ()  # their components, which come last
    plain: bool = False  # every box is one state, so transitions serve as envelopes
    jumps: bool = False  # its rates have no bounds, so it cannot be uniformised
    lengths: tuple[int, ...] = ()  # the component that counts each line
    level: int | None = (
        None  # the component with the rank of the immediate events that are next; 0 if time passes
    )
    firings: tuple[tuple[str, Flow], ...] = ()  # of the events that have names
    stage: int = 0  # the tagged customer's
    is_served: Code = ()  # where that one has a server
    ahead: Code = ()  # the customers before it in a line, where that is known

    @cached_property
    def followers(self) -> tuple[tuple[int, ...], ...]:
        readers: dict[int, list[int]] = {}
        for number, reaction in enumerate(self.reactions):
            for component in reaction.reads() - {self.again}:
                readers.setdefault(component, []).append(number)

        def woken(event: Event, after: int) -> set[int]:
            return {
                number
                for update in event.updates
                for number in readers.get(update.component, [])
                if number > after
            }

        later: dict[int, set[int]] = {}
        for number in reversed(range(len(self.reactions))):
            later[number] = {number}.union(*(later[each] for each in woken(self.reactions[number], number)))
        always = set() if self.level is None else {len(self.reactions) - 1}
        return tuple(
            tuple(sorted(always.union(*(later[k] for k in woken(event, -1))))) for event in self.events
        )

    @property
    def scalars(self) -> int:
        """How many components come before the cells of the lines."""
        return self.lines[0].start if self.lines else len(self.components)

    @cached_property
    def has_coins(self) -> bool:
        return any(event.coin() for event in self.events)

    @cached_property
    def start_box(self) -> Array:
        """The upper bounds that every round starts from: the tops, or the cuts where those are lower.
        A plain system starts from its initial state."""
        if self.plain:
            return np.array(self.initial, np.int64)
        named, kinds = len(self.network.names), len(self.network.counted_classes)
        upper = self.tops.copy()
        upper[:named] = np.minimum(upper[:named], [*self.extent.cuts, *np.repeat(self.extent.cuts, kinds)])
        return upper

    @property
    def total_rate(self) -> float:
        return math.fsum(event.rate for event in self.events)

    @property
    def size(self) -> int:
        return math.prod(component.top + 1 for component in self.components)

    @cached_property
    def intervals(self) -> int:
        """How many components are bounded by intervals. They come before those bounded by sets."""
        return sum(not component.is_set for component in self.components)

    @cached_property
    def tops(self) -> Array:
        """The upper bounds of the box that holds every state; its lower bounds are zero."""
        return np.array([2 ** (top + 1) - 1 if is_set else top for top, is_set in self.components], np.int64)

    def box_sizes(self, boxes: Array) -> Array:
        """The number of states in each box of an array [lower or upper, component, box]."""
        sets = self.intervals
        widths = np.concatenate([boxes[1, :sets] - boxes[0, :sets] + 1.0, np.bitwise_count(boxes[1, sets:])])
        with np.errstate(over="ignore"):
            return np.prod(widths, axis=0)

    def median_size(self, boxes: Array) -> float:
        """Not by NumPy, whose median imports its masked arrays and so delays every small command."""
        return float(statistics.median(self.box_sizes(boxes).tolist()))

    def boxes_of(self, states: Array) -> Array:
        """Boxes of one state each, from an array [component, state] of counts and phase numbers."""
        boxes = np.stack([states, states]).astype(np.int64)
        boxes[0, self.intervals :] = 0
        boxes[1, self.intervals :] = 1 << boxes[1, self.intervals :]
        return boxes

    def states_in(self, box: Array) -> Array:
        """Every state of one box, as an array [component, state]."""
        ranges = [
            np.flatnonzero(int(high) >> np.arange(top + 1) & 1)
            if is_set
            else np.arange(int(low), int(high) + 1)
            for (top, is_set), low, high in zip(self.components, *box, strict=True)
        ]
        number = np.arange(math.prod(map(len, ranges)))
        rows = []
        for choices in ranges:
            number, digit = np.divmod(number, len(choices))
            rows.append(choices[digit])
        return np.array(rows, np.int64)
