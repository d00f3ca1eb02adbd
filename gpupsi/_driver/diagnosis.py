"""The errors for a model or a sample that does not couple, with their likely causes."""

import numpy as np

from gpupsi._analysis import structure
from gpupsi._analysis.facts import Facts
from gpupsi._errors import CouplingError
from gpupsi._events.system import System
from gpupsi._types import Array


def stalled_error(system: System, several_classes: str | None) -> CouplingError:
    if several_classes:
        return CouplingError(f"this model cannot couple: {several_classes}")
    why = "it keeps its customers in order" if system.lines else "its envelopes do not meet"
    patience = "" if system.plain else " If it is only slow, raise max_horizon."
    return CouplingError(
        f"this model gives no exact samples: {why}, and its states are too many to follow one by one, or "
        f"never meet. For means with no warm-up bias, use estimate, with method='pairs'.{patience}"
    )


def refuse(reason: str | None) -> None:
    if reason:
        raise CouplingError(f"this model cannot couple: {reason}")


def unfinished_error(facts: Facts, system: System, index: int, horizon: int, box: Array) -> CouplingError:
    network = system.network
    apart = {queue for queue in range(len(network.queues)) if box[0, queue] != box[1, queue]}
    apart = apart or {server.queue for server in system.servers}
    size = system.box_sizes(box[:, :, None].astype(np.int64))[0]
    if stuck := facts.deadlocked:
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
