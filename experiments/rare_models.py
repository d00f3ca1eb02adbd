"""Rare events of different structure, with probabilities from 1e-9 to 1e-20."""

import itertools
from typing import Any

import numpy as np

import gpupsi
from experiments.models import cycle, in_pairs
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


def _one(queues: dict[str, Any], event: str, **sections: Any) -> gpupsi.Model:
    return gpupsi.Model(queues, measures={"rare": event}, **sections)


def _fed(rate: float, **keys: Any) -> dict[str, Any]:
    return {"rate": rate, "to": "q", **keys}


# Kinds of rarity other than many ordinary steps. The first arrivals of each are the ordinary ones.
KINDS = {
    "spares": _one(
        {"q": {"capacity": 4, "rate": 1}, "b": {"capacity": 3, "rate": 0.5}},
        "q == 4 or b == 3",
        arrivals=[_fed(0.001), _fed(0.0001, to="b")],
    ),
    "big batch": _one(
        {"q": {"capacity": 100, "rate": 2}}, "q >= 80", arrivals=[_fed(0.5), _fed(1e-5, batch=30)]
    ),
    "outage": _one(
        {"q": {"capacity": 150, "rate": 4, "yields_to": ["down"]}, "down": {"capacity": 1, "rate": 0.2}},
        "q == 150",
        arrivals=[_fed(1), _fed(0.001, to="down")],
    ),
    "Erlang B": _one({"q": {"capacity": 400, "servers": 400, "rate": 1}}, "q == 400", arrivals=[_fed(290)]),
}


def behind_five(model: gpupsi.Model) -> gpupsi.Model:
    """Too large to solve. Yet by Burke's theorem what leaves the five is Poisson, so the value is the
    same."""
    data, names = model.to_dict(), [f"u{k}" for k in range(5)]
    first = data["arrivals"][0]
    entry = {key: first.pop(key) for key in ("to", "choose", "batch") if key in first}
    data["queues"] |= {name: {"rate": 4 * first["rate"]} for name in names}
    line = [{"from": a, "to": b} for a, b in itertools.pairwise(names)]
    data["routes"], first["to"] = [*data.get("routes", ()), *line, {"from": names[-1], **entry}], names[0]
    return gpupsi.Model(**data)


def _with(model: gpupsi.Model, event: str) -> gpupsi.Model:
    data = model.to_dict()
    data["measures"] = {"rare": event}
    return gpupsi.Model(**data)


OTHERS = {
    "closed, with users": _with(gpupsi.load("central_server"), "cpu == 20 or fast >= 19"),
    "closed cycle of 4": _with(cycle([1, 2.5, 1.5, 1.2], 30), "q1 >= 28"),
    "two classes, sharing": _one(
        {"q": {"discipline": "ps", "rate": {"a": 2, "b": 0.5}}},
        "q.b >= 25",
        classes=["a", "b"],
        arrivals=[_fed(0.4, class_="a"), _fed(0.15, class_="b")],
    ),
    "unlimited, with rework": _with(gpupsi.load("open_feedback"), "test >= 45"),
    "machine repair": _with(gpupsi.load("machine_repair"), "testing >= 10"),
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
