"""A system's events, grouped by the program that they share."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpupsi._codegen.envelope import Tables, envelope, transition
from gpupsi._codegen.program import Program, Step
from gpupsi._events.system import Case, Component, System, Update
from gpupsi._model.conditions import AtLeast, Lowest, all_of, tests
from gpupsi._types import Array

# The table loops keep a spare component half full, and refill it before events can drain or fill it.
OUTSIDE = Component(200)


@dataclass(frozen=True, eq=False)
class Patterns:
    steps: tuple[Step, ...]  # one for each event
    tables: Array  # the tables of index routing, end to end

    @cached_property
    def groups(self) -> dict[Program, list[int]]:
        groups: dict[Program, list[int]] = {}
        for event, step in enumerate(self.steps):
            groups.setdefault(step.program, []).append(event)
        return groups


@lru_cache(maxsize=8)
def _index_tables(system: System) -> Tables:
    """Where each table starts, when all are laid end to end."""
    cases = (case for event in system.events for update in event.updates for case in update.cases)
    lists = {id(t.ranks): t.ranks for case in cases for t in tests(case.condition) if isinstance(t, Lowest)}
    tables = dict.fromkeys(rank.table for ranks in lists.values() for rank in ranks if rank.table)
    return dict(zip(tables, itertools.accumulate(map(len, tables), initial=0), strict=False))


def word_bits(system: System) -> int:
    """The narrowest word that holds every value, and one more to stand for infinity."""
    ranks = [table[-1] + 1 for table in _index_tables(system)]
    tops = [
        top + (not component.is_set) for top, component in zip(system.tops, system.components, strict=True)
    ]
    return next(bits for bits in (8, 16, 32) if max(tops + ranks) < 2**bits)


def _derive(
    system: System, derive: Callable[[Sequence[Update], Sequence[Component], Tables], Step]
) -> Patterns:
    tables = _index_tables(system)
    steps = tuple(derive(event.updates, system.components, tables) for event in system.events)
    return Patterns(steps, np.array([rank for table in tables for rank in table] or [0], np.int64))


@lru_cache(maxsize=8)
def envelopes(system: System) -> Patterns:
    return _derive(system, envelope)


@lru_cache(maxsize=8)
def transitions(system: System) -> Patterns:
    return _derive(system, transition)


@lru_cache(maxsize=8)
def merged_envelopes(system: System) -> Patterns:
    """Envelopes in fewer patterns: arrivals and exits become routes from and to a spare component.

    In a table loop each pattern is a branch, and neighbouring samples on different branches are slow.
    """
    plain = envelopes(system)
    components = (*system.components, OUTSIDE)
    candidates = [
        envelope(routed, components, {})
        if (routed := _routed(event.updates, len(system.components)))
        else step
        for event, step in zip(system.events, plain.steps, strict=True)
    ]
    sources: dict[Program, set[Program]] = {}
    for candidate, step in zip(candidates, plain.steps, strict=True):
        sources.setdefault(candidate.program, set()).add(step.program)
    steps = [
        new if len(sources[new.program]) > 1 else old
        for new, old in zip(candidates, plain.steps, strict=True)
    ]
    return Patterns(tuple(steps), plain.tables)


def _routed(updates: Sequence[Update], outside: int) -> list[Update] | None:
    if len(updates) != 1 or len(updates[0].cases) != 1:
        return None
    component, (case,) = updates[0]
    if case.assigns or abs(case.value) != 1 or not isinstance(case.condition, AtLeast):
        return None
    if case.value < 0:
        return [updates[0], Update(outside, (Case(case.condition, 1),))]
    stocked = AtLeast(outside, 1)
    return [
        Update(outside, (Case(stocked, -1),)),
        Update(component, (Case(all_of(stocked, case.condition), 1),)),
    ]
