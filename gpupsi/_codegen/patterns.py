"""A system's events, grouped by the program that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from gpupsi._codegen.envelope import envelope, transition
from gpupsi._codegen.logic import Data, Pool
from gpupsi._codegen.program import Program, Step
from gpupsi._events.system import Case, Component, Event, System, Update
from gpupsi._expressions.conditions import TRUE, AtLeast, Lowest, Picks, SumAtLeast, all_of, tests
from gpupsi._types import Array

# The table loops keep a spare component half full, and refill it before events can drain or fill it.
OUTSIDE = Component(200)


@dataclass(frozen=True, eq=False)
class Patterns:
    steps: tuple[Step, ...]  # one for each event, and then one for each reaction
    data: Data
    tables: Array  # of the data, end to end
    numbers: Array
    followers: tuple[tuple[int, ...], ...] = ()  # of each event, if there are reactions

    @cached_property
    def groups(self) -> dict[Program, list[int]]:
        groups: dict[Program, list[int]] = {}
        for event, step in enumerate(self.steps):
            groups.setdefault(step.program, []).append(event)
        return groups

    def upper_only(self) -> "Patterns":
        return replace(self, steps=tuple(step.upper_only() for step in self.steps))


@lru_cache(maxsize=16)
def word_bits(system: System) -> int:
    """The narrowest word that holds every value, and one more to stand for infinity."""
    needs = [
        int(top) + (not component.is_set)
        for top, component in zip(system.tops, system.components, strict=True)
    ]
    for test in (
        t for event in (*system.events, *system.reactions) for each in event.conditions() for t in tests(each)
    ):
        if isinstance(test, Lowest):
            needs += [rank.table[-1] + 1 for rank in test.ranks if rank.table]
        elif isinstance(test, SumAtLeast | Picks):
            needs.append(test.threshold if isinstance(test, SumAtLeast) else test.size + test.offset)
    return next(bits for bits in (8, 16, 32) if max(needs) < 2**bits)


def _derive(
    system: System, derive: Callable[[Event, Sequence[Component], Data], Step], data: Data
) -> Patterns:
    steps = tuple(derive(event, system.components, data) for event in (*system.events, *system.reactions))
    arrays = np.array(data.tables.flat(), np.int64), np.array(data.numbers.flat(), float)
    return Patterns(steps, data, *arrays, system.followers if system.reactions else ())


@lru_cache(maxsize=8)
def envelopes(system: System) -> Patterns:
    return _derive(system, transition if system.plain else envelope, Data(Pool(), Pool()))


@lru_cache(maxsize=8)
def transitions(system: System) -> Patterns:
    """They look things up where the envelopes do."""
    return _derive(system, transition, envelopes(system).data)


@lru_cache(maxsize=8)
def routed_steps(system: System) -> tuple[Step, ...]:
    """The envelopes, with arrivals and exits as routes from and to a spare component."""
    derive = transition if system.plain else envelope
    components, steps = (*system.components, OUTSIDE), list(envelopes(system).steps)
    for number, event in enumerate(system.events):
        if routed := _routed(event.updates, len(system.components)):
            steps[number] = derive(event._replace(updates=routed), components, Data(Pool(), Pool()))
    return tuple(steps)


@lru_cache(maxsize=8)
def merged_envelopes(system: System) -> Patterns:
    """Envelopes in fewer patterns: the routed ones, where that merges some.

    In a table loop each pattern is a branch, and neighbouring samples on different branches are slow.
    """
    plain, candidates = envelopes(system), routed_steps(system)
    sources: dict[Program, set[Program]] = {}
    for candidate, step in zip(candidates, plain.steps, strict=True):
        sources.setdefault(candidate.program, set()).add(step.program)
    steps = (
        new if len(sources[new.program]) > 1 else old
        for new, old in zip(candidates, plain.steps, strict=True)
    )
    return replace(plain, steps=tuple(steps))


def _routed(updates: Sequence[Update], outside: int) -> tuple[Update, ...] | None:
    if len(updates) != 1 or len(updates[0].cases) != 1:
        return None
    component, (case,) = updates[0]
    if (
        case.assigns
        or case.value not in (1, -1)
        or not (isinstance(case.condition, AtLeast) or case.condition == TRUE)
    ):
        return None
    if case.value == -1:
        return updates[0], Update(outside, (Case(case.condition, 1),))
    stocked = AtLeast(outside, 1)
    return Update(outside, (Case(stocked, -1),)), Update(
        component, (Case(all_of(stocked, case.condition), 1),)
    )
