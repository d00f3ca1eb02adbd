"""Checks for deadlocks, idle servers and several closed classes. Every call warns of what they find."""

import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpupsi._analysis import structure
from gpupsi._analysis.generator import all_states, rates_between, successors
from gpupsi._analysis.reachable import explore
from gpupsi._errors import ModelError
from gpupsi._events.extent import Extent
from gpupsi._events.lowering import lower
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._model.chain import closed_classes
from gpupsi._model.network import UNLIMITED, Network
from gpupsi._types import Array

_MOST_WORK = 2**22  # states times events, for a search that every call can afford
_MOST_SLOW_WORK = 2**26  # states times events, for one that is made only after a stall
_MOST_STATES = 2**11  # for the same, from the start
_MOST_SWEEPS = 64  # of a quick proof in NumPy, which spares most models the import of SciPy


class Faults(NamedTuple):
    warnings: tuple[str, ...]
    several_classes: str | None  # an error where a call needs the one steady state, and else a warning


def find_faults(network: Network, static: Extent, proved: Callable[[], Extent]) -> Faults:
    """`proved` gives the narrower extent, which takes longer to find."""
    warnings = [
        f"{queue.name!r} has {queue.servers:,} servers but room for {queue.capacity:,}, so some never work. "
        "The capacity counts the customers in service too: raise it."
        for queue in network.queues
        if UNLIMITED > queue.servers > max(queue.capacity, 1)
    ]
    if not any(network.rate_formulas()) and structure.drains(network, static.conserved):
        return Faults(tuple(warnings), None)
    if stuck := structure.deadlocked(network, static.conserved):
        warnings.append(
            f"{structure.names(network, stuck)} can deadlock: once all are full, they wait on each other "
            "for good. Add a way out, or lose instead of block."
        )
    if network.has_instants and not network.forks:
        _refuse_timeless_loops(SystemSpec(network, proved(), plain=True, jumps=True).system)
    several, frozen = closed_population(network, static.goes_by_start), None
    if not several:
        several, frozen = (
            _from_start(network, proved) if static.goes_by_start else _from_anywhere(network, static)
        )
    if frozen is not None and not stuck and not several:
        warnings.append(
            f"the model can deadlock: nothing happens once ({structure.state_name(network, frozen)}). "
            "Add an event that leads on."
        )
    return Faults(tuple(warnings), several)


def _refuse_timeless_loops(system: System) -> None:
    """Among the states near the start. The jump loop and the solver see to the others."""
    if not any(event.priority is not None for event in system.network.events):
        return
    space = explore(system, _MOST_STATES // 8)
    leads_out = space.states[system.level] == 0
    leads_out[space.edge] = True
    if not space.is_whole:  # those that have not been looked at may
        leads_out[np.setdiff1d(np.arange(len(leads_out)), space.moves[0])] = True
    while not leads_out[found := space.moves[0][leads_out[space.moves[1]]]].all():
        leads_out[found] = True
    if not leads_out.all():
        raise timeless(structure.state_name(system.network, space.states[:, leads_out.argmin()]))


def timeless(state: str = "") -> ModelError:
    return ModelError(
        f"events: those with a weight fire for ever in no time{f', from ({state})' if state else ''}. "
        "Give the "
        "loop a way out, or one of its events a rate."
    )


def _from_anywhere(network: Network, static: Extent) -> tuple[str | None, Array | None]:
    """Why there are several closed classes, and a state other than the empty one that nothing leaves."""
    system = lower(network, static, phase_sets=False)
    if system.size * (len(system.events) + len(system.components)) > _MOST_WORK:
        return None, None
    states = all_states(system)
    after = successors(system, states)
    counts = np.arange(system.size) // (system.size // np.prod([top + 1 for top in network.capacities]))
    moves = np.bincount(counts, (counts[after] != counts).any(axis=0))
    frozen = 1 + np.flatnonzero(moves[1:] == 0)
    several = None if _all_lead_to_one(after) else several_classes(system)
    return several, states[:, np.searchsorted(counts, frozen[-1])] if len(frozen) else None


def _from_start(network: Network, proved: Callable[[], Extent]) -> tuple[str | None, Array | None]:
    may_stick = network.events or network.joins or any(d.block for d in network.deliveries())
    if network.timetable or not (may_stick or any(network.rate_formulas())) or (extent := proved()).unlimited:
        return None, None
    system = SystemSpec(network, extent, plain=True).system
    space = explore(system, _MOST_STATES)
    if not space.is_whole or len(space.edge):
        return None, None
    count, classes = space.closed_classes(system)
    counts = space.states[: len(network.queues), classes[0]]
    is_frozen = (
        counts.any() and not np.ptp(counts, axis=1).any() and space.states[: len(counts)].std(axis=1).any()
    )
    return describe_classes(system, space.states, count, classes), counts[:, 0] if is_frozen else None


def _all_lead_to_one(after: Array) -> bool:
    state = 0
    for event in random.Random(0).choices(range(len(after)), k=1000):
        state = after[event, state]
    leads = np.arange(after.shape[1]) == state
    for _ in range(_MOST_SWEEPS):
        for row in after:
            leads |= leads[row]
        if leads.all():
            return True
    return False


def closed_population(network: Network, goes_by_start: bool) -> str | None:
    """One that the model gives no customers is more likely a slip than meant to stay empty."""
    queues = [] if network.has_start else structure.closed_population(network)
    if not queues or (goes_by_start and len(structure.unreachable(network)) < len(network.queues)):
        return None
    return (
        f"no customer enters or leaves {structure.names(network, queues)}: a closed population, whose "
        "steady state depends on where it starts. Give a queue its customers with 'start'."
    )


def several_classes(system: System) -> str | None:
    """Found by brute force, where the state space is small enough."""
    if system.size * (len(system.events) + len(system.components) + 32) > _MOST_SLOW_WORK:
        return None
    states = all_states(system)
    return describe_classes(system, states, *closed_classes(rates_between(system, states)))


def describe_classes(system: System, states: Array, count: int, classes: list[Array]) -> str | None:
    if count < 2:
        return None
    first, second = (structure.state_name(system.network, states[:, group[0]]) for group in classes[:2])
    return (
        f"it has {count:,} closed classes of states, so no single steady state: for one, ({first}) "
        f"and ({second}) never lead to each other. Look for a closed population, a deadlock, or a count that "
        "keeps its parity, and add an event that breaks it, or say with 'start' which one is meant."
    )
