"""Families of networks that several experiments and tests share."""

import itertools
from typing import Any

from gpupsi import Model


def tandem(queues: int, capacity: int, load: float = 0.5, first: Any = None, **route: Any) -> Model:
    """Servers of mean 1 in a line. `first` is the first one's phase-type service, if it has one."""
    tables: dict[str, Any] = {f"q{k}": {"capacity": capacity, "rate": 1} for k in range(queues)}
    if first:
        tables["q0"] = {"capacity": capacity, "service": first}
    routes = [{"from": a, "to": b, **route} for a, b in itertools.pairwise(tables)]
    return Model(tables, arrivals=[{"rate": load, "to": "q0"}], routes=routes)


def in_pairs(queues: int, capacity: int, load: float) -> Model:
    """A tandem whose customers arrive two at a time, and enter both or neither."""
    data = tandem(queues, capacity).to_dict()
    data["arrivals"] = [{"rate": load / 2, "to": "q0", "batch": 2}]
    return Model(**data)


def erlang(phases: int) -> dict[str, Any]:
    return {"kind": "erlang", "phases": phases, "mean": 1}


def side_by_side(rates: list[float], capacity: int, arrivals: float, choose: str = "first") -> Model:
    queues = {f"q{k}": {"capacity": capacity, "rate": rate} for k, rate in enumerate(rates)}
    return Model(queues, arrivals=[{"rate": arrivals, "to": list(queues), "choose": choose}])


def _speeds(count: int) -> list[float]:
    return [1 + k / 50 for k in range(count)]


WIDE = {
    "30 in order": side_by_side(_speeds(30), 1, 18),
    "shortest of 32": side_by_side(_speeds(32), 3, 19.2, "shortest"),
    "fork to 16": side_by_side(_speeds(16), 3, 0.6, "all"),
}
