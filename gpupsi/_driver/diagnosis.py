"""Why a model does not couple."""

import numpy as np

from gpupsi._errors import CouplingError
from gpupsi._events.extent import goes_by_start
from gpupsi._events.generator import all_states, rates_between
from gpupsi._events.system import System
from gpupsi._model import structure
from gpupsi._model.chain import closed_classes
from gpupsi._model.network import Network
from gpupsi._types import Array

_MOST_WORK = 2**26  # states times events, for a search of the whole state space


def closed_population(network: Network) -> str | None:
    """One that the model gives no customers is more likely a slip than meant to stay empty."""
    queues = [] if network.has_start else structure.closed_population(network)
    if not queues or (goes_by_start(network) and len(structure.unreachable(network)) < len(network.queues)):
        return None
    return (
        f"no customer enters or leaves {structure.names(network, queues)}: a closed population, whose "
        "steady state depends on where it starts. Give a queue its customers with 'start'."
    )


def stalled_error(system: System, several_classes: str | None) -> CouplingError:
    if several_classes:
        return CouplingError(f"this model cannot couple: {several_classes}")
    why = "it keeps its customers in order" if system.lines else "its envelopes do not meet"
    patience = "" if system.plain else " If it is only slow, raise max_horizon."
    return CouplingError(
        f"this model gives no exact samples: {why}, and its states are too many to follow one by one, or "
        f"never meet. For means with no warm-up bias, use estimate, with method='pairs'.{patience}"
    )


def several_classes(system: System) -> str | None:
    """Found by brute force, where the state space is small enough."""
    if system.size * (len(system.events) + len(system.components) + 32) > _MOST_WORK:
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


def refuse(reason: str | None) -> None:
    if reason:
        raise CouplingError(f"this model cannot couple: {reason}")


def unfinished_error(system: System, index: int, horizon: int, box: Array) -> CouplingError:
    network = system.network
    apart = {queue for queue in range(len(network.queues)) if box[0, queue] != box[1, queue]}
    apart = apart or {server.queue for server in system.servers}
    size = system.box_sizes(box[:, :, None].astype(np.int64))[0]
    if stuck := structure.deadlocked(network):
        cause = f"{structure.names(network, stuck)} can deadlock."
    elif unfed := structure.unreachable(network) & apart:
        cause = (
            f"nothing arrives at {structure.names(network, unfed)}, so they may keep what they start with."
        )
    else:
        cause = "the model mixes very slowly, or has several steady states, or its envelopes cannot meet."
    return CouplingError(
        f"sample {index} has not coupled within {horizon:,} events: its bounds still hold {size:.3g} states "
        f"and differ at {structure.names(network, apart)}. Likely cause: {cause} If it should couple, raise "
        "max_horizon or split; or accept bounds, with unfinished='bounds'; or estimate with method='pairs'."
    )
