"""The quantities of the standard report, as functions of the state."""

import numpy as np

from gpupsi._events.system import System
from gpupsi._events.transition import flow_rates
from gpupsi._types import Array

QUANTITIES = ("mean", "utilisation", "empty", "full", "throughput", "loss_rate")


def report_names(system: System) -> list[str]:
    return [f"{queue.name}.{what}" for queue in system.network.queues for what in QUANTITIES]


def report_values(system: System, states: Array) -> list[Array]:
    """Each quantity's value in each state of an array [component, state]."""
    entering, lost = flow_rates(system, states)
    rows = []
    for index, queue in enumerate(system.network.queues):
        count, has_turn = states[index], ~states[list(queue.yields_to)].any(axis=0)
        busy = np.minimum(count, queue.servers) * has_turn / max(queue.servers, 1)
        rows += [
            count * 1.0,
            busy,
            (count == 0) * 1.0,
            (count == queue.capacity) * 1.0,
            entering[index],
            lost[index],
        ]
    return rows
