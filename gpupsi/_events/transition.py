"""Events applied to arrays [component, state] of counts and phase numbers."""

from typing import Any

import numpy as np

from gpupsi._events.system import Event, System
from gpupsi._model.conditions import All, AnyOf, AtLeast, Condition, InPhase, Rank
from gpupsi._types import Array


def holds(condition: Condition, states: Array) -> Array:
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
    else:
        ranks = np.array([_rank(rank, states[rank.component]) for rank in condition.ranks])
        result = (ranks.argmin(axis=0) == condition.position) & np.isfinite(ranks[condition.position])
    return result if condition.holds else ~result


def _rank(rank: Rank, counts: Array) -> Array:
    index = np.maximum(counts - rank.left, 0) if rank.table is None else np.array(rank.table)[counts]
    return np.where(counts < rank.full, index, np.inf)


def changes(system: System, event: Event, states: Array) -> dict[int, Array]:
    """The new values of the components that the event may change."""
    changed = {}
    for component, cases in event.updates:
        old = new = states[component]
        for condition, value, assigns in cases:
            image = value if assigns else np.clip(old + value, 0, system.components[component].top)
            new = np.where(holds(condition, states), image, new)
        changed[component] = new
    return changed


def flow_rates(system: System, states: Array) -> tuple[Array, Array]:
    """The rates at which customers enter, and are lost at, each queue: arrays [queue, state]."""
    entering, lost = np.zeros((2, len(system.network.queues), states.shape[1]))
    for flow in system.flows:
        rate = flow.rate * holds(flow.condition, states)
        fitting = np.clip(flow.ceiling - states[flow.queue], 0, flow.batch)
        entering[flow.queue] += rate * fitting
        if flow.counts_losses:
            lost[flow.queue] += rate * (flow.batch - fitting)
    return entering, lost
