"""The transition function: events applied to arrays [component, state] of counts and phase numbers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpupsi._events.formulas import chance
from gpupsi._events.system import Event, System
from gpupsi._expressions import intervals
from gpupsi._expressions.conditions import (
    All,
    AnyOf,
    AtLeast,
    Condition,
    Formula,
    InPhase,
    Lowest,
    Rank,
    SumAtLeast,
    reads_coin,
)
from gpupsi._types import Array

_CELLS_AT_ONCE = 2**21


def holds(condition: Condition, states: Array) -> Array:
    """Given that the coin lets the event fire."""
    if isinstance(condition, All | AnyOf):
        result = np.full(states.shape[1], isinstance(condition, All))
        join: Any = np.logical_and if isinstance(condition, All) else np.logical_or
        for term in condition.terms:
            join(result, holds(term, states), out=result)
        return result
    if isinstance(condition, AtLeast):
        result = states[condition.component] >= condition.threshold
    elif isinstance(condition, InPhase):
        result = states[condition.component] == condition.phase
    elif isinstance(condition, SumAtLeast):
        result = states[list(condition.summed)].sum(axis=0) >= condition.threshold
    elif isinstance(condition, Lowest):
        ranks = np.array([_rank(rank, states[rank.component]) for rank in condition.ranks])
        result = (ranks.argmin(axis=0) == condition.position) & np.isfinite(ranks[condition.position])
    elif isinstance(condition, Formula) and not reads_coin(condition):
        result = np.nan_to_num(intervals.values(condition.code, states)) != 0
    else:
        return np.ones(states.shape[1], bool)
    return result if condition.holds else ~result


def _rank(rank: Rank, counts: Array) -> Array:
    index = np.maximum(counts - rank.left, 0) if rank.table is None else np.array(rank.table)[counts]
    return np.where(counts < rank.full, index, np.inf)


def firing(event: Event, states: Array) -> Array:
    """The probability that the coin lets it fire."""
    coin = event.coin()
    return np.nan_to_num(intervals.values(chance(coin), states)) if coin else np.ones(states.shape[1])


def changes(system: System, event: Event, states: Array) -> dict[int, Array]:
    """The new values of the components that the event may change, but for the cells of lines."""
    changed = {}
    for component, cases in event.updates:
        old = new = states[component]
        for condition, value, assigns in cases:
            image = np.nan_to_num(intervals.values(value, states)) if isinstance(value, tuple) else value
            image = np.clip(image if assigns else old + image, 0, system.components[component].top).astype(
                old.dtype
            )
            new = np.where(holds(condition, states), image, new)
        changed[component] = new
    return changed


def following(system: System, number: int, states: Array) -> Array:
    """The states after an event and its reactions."""
    after = states.copy()
    _apply(system, system.events[number], after)
    if not system.reactions:
        return after
    moved = np.flatnonzero((after != states).any(axis=0))
    return settled(system, after, moved, [system.reactions[k] for k in system.followers[number]])


def following_each(system: System, numbers: list[int], states: Array) -> Iterator[Array]:
    """`following` for each event. For few states the calls cost most, so the reactions are applied once."""
    if not system.reactions or states.size * len(numbers) > _CELLS_AT_ONCE:
        yield from (following(system, number, states) for number in numbers)
    elif numbers:
        before = np.tile(states, len(numbers))
        parts = np.split(after := before.copy(), len(numbers), axis=1)
        for number, part in zip(numbers, parts, strict=True):
            _apply(system, system.events[number], part)
        woken = sorted({k for number in numbers for k in system.followers[number]})
        moved = np.flatnonzero((after != before).any(axis=0))
        settled(system, after, moved, [system.reactions[k] for k in woken])
        yield from parts


def settled(system: System, states: Array, moved: Array, reactions: Sequence[Event]) -> Array:
    """In place, after the reactions in these columns."""
    while len(moved):
        part = states[:, moved]
        part[system.again] = 0
        for reaction in reactions:
            _apply(system, reaction, part)
        states[:, moved], moved, reactions = part, moved[part[system.again] > 0], system.reactions
    return states


def _apply(system: System, event: Event, states: Array) -> None:
    changed = changes(system, event, states)
    for edit in event.edits:
        where = np.flatnonzero(holds(edit.condition, states))
        operand = np.ones(len(where), int) if edit.operand is None else states[edit.operand, where]
        edit_line(states, where, edit.puts, edit.first, states[edit.length, where], operand)
    for component, new in changed.items():
        states[component] = new


def edit_line(states: Array, columns: Array, puts: bool, first: Any, length: Array, operand: Array) -> None:
    """As an `Edit` describes."""
    if puts:
        states[first + length, columns] = operand
        return
    offsets = np.arange(length.max(initial=0))[:, None]
    place, column = np.nonzero((offsets >= operand - 1) & (offsets < length))
    cells = np.broadcast_to(first, length.shape)[column] + place
    states[cells, columns[column]] = states[cells + 1, columns[column]]
