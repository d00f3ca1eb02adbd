"""What is probably wrong with a model, though it may still have an answer. Every call says so."""

import random
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpupsi._driver import diagnosis
from gpupsi._driver.extents import open_extent
from gpupsi._driver.widening import Form
from gpupsi._events.extent import goes_by_start
from gpupsi._events.generator import all_states, successors
from gpupsi._events.lowering import lower
from gpupsi._events.reachable import explore
from gpupsi._model import structure
from gpupsi._model.network import UNLIMITED, Network
from gpupsi._types import Array

_MOST_WORK = 2**22  # states times events, for a search that every call can afford
_MOST_STATES = 2**11  # for the same, from the start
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
        if UNLIMITED > queue.servers > max(queue.capacity, 1)
    ]
    if not any(network.rate_formulas()) and structure.drains(network):
        return Faults(tuple(warnings), None)
    if stuck := structure.deadlocked(network):
        warnings.append(
            f"{structure.names(network, stuck)} can deadlock: once all are full, they wait on each other "
            "for good. Add a way out, or lose instead of block."
        )
    several, frozen = diagnosis.closed_population(network), None
    if not several:
        several, frozen = _from_start(network) if goes_by_start(network) else _from_anywhere(network)
    if frozen is not None and not stuck and not several:
        warnings.append(
            f"the model can deadlock: nothing happens once ({structure.state_name(network, frozen)}). "
            "Add an event that leads on."
        )
    return Faults(tuple(warnings), several)


def _from_anywhere(network: Network) -> tuple[str | None, Array | None]:
    """Why there are several closed classes, and a state other than the empty one that nothing leaves."""
    system = lower(network, phase_sets=False)
    if system.size * (len(system.events) + len(system.components)) > _MOST_WORK:
        return None, None
    states = all_states(system)
    after = successors(system, states)
    counts = np.arange(system.size) // (system.size // np.prod([top + 1 for top in network.capacities]))
    moves = np.bincount(counts, (counts[after] != counts).any(axis=0))
    frozen = 1 + np.flatnonzero(moves[1:] == 0)
    several = None if _all_lead_to_one(after) else diagnosis.several_classes(system)
    return several, states[:, np.searchsorted(counts, frozen[-1])] if len(frozen) else None


def _from_start(network: Network) -> tuple[str | None, Array | None]:
    may_stick = network.events or network.joins or any(d.block for d in network.deliveries())
    if not (may_stick or any(network.rate_formulas())) or (extent := open_extent(network)).unlimited:
        return None, None
    system = Form(network, extent, plain=True).system
    space = explore(system, _MOST_STATES)
    if not space.is_whole or len(space.edge):
        return None, None
    count, classes = space.closed_classes(system)
    counts = space.states[: len(network.queues), classes[0]]
    is_frozen = (
        counts.any() and not np.ptp(counts, axis=1).any() and space.states[: len(counts)].std(axis=1).any()
    )
    return diagnosis.describe_classes(system, space.states, count, classes), counts[
        :, 0
    ] if is_frozen else None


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
