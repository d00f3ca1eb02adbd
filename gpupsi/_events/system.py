"""The lowered form of a network.

An event lists its cases component by component. The hull of a box's image is also taken component by
component, so this gives the same envelope as joint cases would, and wide events stay linear in size.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupsi._model.conditions import Condition
from gpupsi._model.network import Network
from gpupsi._types import Array


class Component(NamedTuple):
    """A count or a phase, from 0 to `top`. A set of phases is held as a bit mask in the upper bound."""

    top: int
    is_set: bool = False


def phase_in(masks: Array) -> Array:
    """The phase that each set of one phase holds."""
    return np.frexp(masks.astype(float))[1] - 1


class Case(NamedTuple):
    """Where the condition holds, add `value` (clamped to the component's range) or assign it."""

    condition: Condition
    value: int
    assigns: bool = False


class Update(NamedTuple):
    """Disjoint cases, all read in the state before the event. Elsewhere the component stays."""

    component: int
    cases: tuple[Case, ...]


class Event(NamedTuple):
    label: str
    rate: float
    updates: tuple[Update, ...]


class Server(NamedTuple):
    queue: int
    component: int
    phases: tuple[int, ...]  # the user's number of each of the component's values


class Flow(NamedTuple):
    """Where the condition holds, `batch` customers are offered and those that fit under `ceiling` enter."""

    queue: int
    rate: float
    condition: Condition
    batch: int
    ceiling: int
    counts_losses: bool = True


@dataclass(frozen=True, eq=False)
class System:
    network: Network
    components: tuple[Component, ...]
    events: tuple[Event, ...]
    servers: tuple[Server, ...]
    flows: tuple[Flow, ...]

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
