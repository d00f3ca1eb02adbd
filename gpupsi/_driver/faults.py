"""What is probably wrong with a model, though it may still have an answer. Every call says so."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpupsi._driver import diagnosis
from gpupsi._events.generator import all_states, successors
from gpupsi._events.lowering import lower
from gpupsi._model import structure
from gpupsi._model.network import Network
from gpupsi._types import Array

_MOST_WORK = 2**22  # states times events, for a search that every call can afford
_MOST_SWEEPS = 64  # of a quick proof in NumPy, which spares most models the import of SciPy


class Faults(NamedTuple):
    warnings: tuple[str, ...]
    several_classes: str | None  # an error where a call needs the one steady state, and else a warning


@lru_cache(maxsize=8)
def faults_of(network: Network) -> Faults:
    warnings = [
        f"{queue.name!r} has {queue.servers:,} servers but room for {queue.capacity:,}, so some never work. "
        "The capacity counts the customers in service too: raise it."
        for queue in network.queues
        if queue.servers > max(queue.capacity, 1)
    ]
    if structure.drains(network):
        return Faults(tuple(warnings), None)
    system, stuck = lower(network, phase_sets=False), structure.deadlocked(network)
    if stuck:
        warnings.append(
            f"{structure.names(network, stuck)} can deadlock: once all are full, none lets a customer go. "
            "Add a way out, or lose instead of block."
        )
    several = diagnosis.closed_population(system)
    if not several and system.size * (len(system.events) + len(system.components)) <= _MOST_WORK:
        states = all_states(system)
        after = successors(system, states)
        counts = np.arange(system.size) // (system.size // np.prod([top + 1 for top in network.capacities]))
        frozen = np.setdiff1d(counts, counts[(counts[after] != counts).any(axis=0)])
        several = None if _all_lead_to_one(after) else diagnosis.several_classes(system)
        if len(frozen) and frozen[-1] and not stuck and not several:
            state = structure.state_name(network, states[:, np.searchsorted(counts, frozen[-1])])
            warnings.append(
                f"the model can deadlock: nothing happens once ({state}). Add an event that leads on."
            )
    return Faults(tuple(warnings), several)


def _all_lead_to_one(after: Array) -> bool:
    state = 0
    for event in np.random.default_rng(0).integers(len(after), size=1000):
        state = after[event, state]
    leads = np.arange(after.shape[1]) == state
    for _ in range(_MOST_SWEEPS):
        for row in after:
            leads |= leads[row]
        if leads.all():
            return True
    return False
