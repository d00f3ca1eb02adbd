"""Rare events of different structure, with probabilities from 1e-9 to 1e-20."""

import numpy as np

import gpupsi
from experiments.models import in_pairs
from gpupsi._events.generator import all_states, rates_between
from gpupsi._events.lowering import lower
from gpupsi._model import intervals
from gpupsi._model.measures import one_measure
from gpupsi._types import Array


def _tandem(first_rate: float) -> gpupsi.Model:
    model = gpupsi.load("rare_overflow").to_dict()
    model["queues"]["q1"]["rate"] = first_rate
    return gpupsi.Model(**model)


RARE = {
    "tandem": _tandem(1.0),
    "slow first server": _tandem(0.7),
    "phase-type service": gpupsi.Model(
        {"q": {"capacity": 35, "service": {"kind": "erlang", "phases": 3, "mean": 1}}},
        arrivals=[{"rate": 0.45, "to": "q"}],
        measures={"rare": "q == 35"},
    ),
    "shortest of two": gpupsi.Model(
        {"a": {"capacity": 20, "rate": 1}, "b": {"capacity": 20, "rate": 1.5}},
        arrivals=[{"rate": 0.9, "to": ["a", "b"], "choose": "shortest"}],
        measures={"rare": "a == 20 and b == 20"},
    ),
    "overflow with batches": gpupsi.Model(
        {
            "main": {"capacity": 20, "rate": 1, "servers": 20},
            "spare": {"capacity": 20, "rate": 1, "servers": 20},
        },
        arrivals=[{"rate": 2, "to": ["main", "spare"], "batch": 2}],
        measures={"rare": "main + spare >= 39"},
    ),
    "heavy load, long buffer": gpupsi.Model(
        **in_pairs(1, 200, 0.8).to_dict(), measures={"rare": "q0 == 200"}
    ),
    "overloaded queue empties": gpupsi.Model(
        {"q": {"capacity": 40, "rate": 1}}, arrivals=[{"rate": 2.5, "to": "q"}], measures={"rare": "q == 0"}
    ),
}


def gth(rates: Array) -> Array:
    """Grassmann, Taksar and Heyman's elimination: it never subtracts, so tiny probabilities are right.
    The first state must be reachable from all."""
    rates = rates.copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rows, columns = np.flatnonzero(rates[:k, k]), np.flatnonzero(rates[k, :k])
        rates[np.ix_(rows, columns)] += np.outer(rates[rows, k], rates[k, columns])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights / weights.sum()


def exact_value(model: gpupsi.Model) -> float:
    system, code = lower(model._network, phase_sets=False), one_measure(model, *model.measures)
    states = all_states(system)
    return float(intervals.values(code, states) @ gth(rates_between(system, states).toarray()))
