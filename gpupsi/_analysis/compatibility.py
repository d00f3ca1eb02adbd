"""What keeps seeded samples and stored files as they were released.

Stream 1 began with *elementary* networks. Their events, their start box and their choice of exact samples are
frozen, as another would give other samples: no invariant narrows the box, and each server has its own event.
A stored result gets the oldest format that holds it, so that older releases read whatever they can.
"""

import re
from typing import Any

from gpupsi import _limits
from gpupsi._events.invariants import Conserved
from gpupsi._expressions import conditions
from gpupsi._expressions.conditions import AtLeast
from gpupsi._model.derived import Derived, OfPath, Personal, Quantile
from gpupsi._model.model import Model
from gpupsi._model.network import UNLIMITED, Network

# The first formats whose readers know these methods.
PAIRS_FORMAT = GUIDED_FORMAT = 2
EXACT_FORMAT = COVARIANCE_FORMAT = SKIPPING_FORMAT = REDUCED_FORMAT = 3
_FUNCTIONS_OF_FORMAT_3 = re.compile(r"\*\*|\b(exp|log|sqrt)\s*\(", re.IGNORECASE)


def is_elementary(network: Network, conserved: Conserved) -> bool:
    """Open, finite, of one class, with fixed rates, and small enough for an event for each server."""
    codes = [item.when for item in (*network.arrivals, *network.joins)] + [
        event.when for event in network.events
    ]
    whens = (conditions.from_code(code, network.rooms) for code in codes)
    places = sum(min(network.queues[r.source].servers, network.capacities[r.source]) for r in network.routes)
    places += sum(max(q.capacity - q.servers, 0) for q in network.queues if q.abandon is not None)
    return (
        all(max(queue.capacity, queue.servers) < UNLIMITED and not queue.laws for queue in network.queues)
        and places <= _limits.EVENTS
        and not (network.needs_jumps or network.regions or any(network.rate_formulas()))
        and not any(arrival.process for arrival in network.arrivals)
        and all(delivery.choose != "cycle" for delivery in network.deliveries())
        and all(isinstance(value, int) for event in network.events for _, value in event.set)
        and all(isinstance(test, AtLeast) for when in whens for test in conditions.tests(when))
        and not (any(network.starts) and any(law.total for law in conserved.laws))
    )


def oldest_format(model: Model, goes_by_start: bool) -> int:
    if _has_words_of_format_3(model):
        return 3
    return 2 if goes_by_start or _has_keys_of_format_2(model) else 1


def _has_words_of_format_3(model: Model) -> bool:
    """A measure of the report's rows was once a table that named them whole, in quotes."""
    network = model._network
    if (
        network.needs_jumps
        or model._scope.fitted
        or any(event.name or event.delivers for event in network.events)
    ):
        return True
    if any(queue.order not in ("fcfs", "ps", "priority", "preemptive") for queue in network.queues):
        return True
    for name, given in model.measures.items():
        if isinstance(measure := model._measures[name], Personal | Quantile | OfPath):
            return True
        if isinstance(measure, Derived):
            text = str(given)
            is_quoted = all(re.search(f"[`'\"]{re.escape(row)}[`'\"]", text) for row in measure.rows)
            is_new = any(row.endswith((".waiting", ".balk_rate")) for row in measure.rows)
            if isinstance(given, str) or measure.states or is_new or not is_quoted:
                return True
    return bool(_FUNCTIONS_OF_FORMAT_3.search(str(model._data)))


def _has_keys_of_format_2(model: Model) -> bool:
    data = model._data
    return bool(
        data.keys() & {"classes", "formulas", "notes", "sweep"}
        or any(isinstance(measure, dict) for measure in model.measures.values())
        or any(
            key.lower() in ("source", "probability")
            for each in _entries(data.get("arrivals", []))
            for key in each
        )
    )


def _entries(section: Any) -> Any:
    return [section] if isinstance(section, dict) else section
