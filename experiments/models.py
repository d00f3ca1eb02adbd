"""Families of networks that several experiments and tests share."""

import itertools
from typing import Any

from gpupsi import Model
from gpupsi._analysis.facts import facts_of
from gpupsi._events.extent import Extent
from gpupsi._events.lowering import lower
from gpupsi._events.system import System
from gpupsi._model.network import Network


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


def coxian_tandem(queues: int) -> Model:
    data, service = tandem(queues, 20).to_dict(), {"kind": "coxian", "rates": [2, 1], "proceed": [0.5]}
    data["queues"] = {name: {"capacity": 20, "service": service} for name in data["queues"]}
    return Model(**data)


def two_tiers(front: int, back: int) -> Model:
    """The shortest of some servers, each of which feeds a line of its own."""
    data = side_by_side(_speeds(front), 3, 0.6 * front, "shortest").to_dict()
    lines = [[first, *(f"{first}_{k}" for k in range(back))] for first in data["queues"]]
    data["queues"] |= {name: {"capacity": 10, "rate": 1} for line in lines for name in line[1:]}
    data["routes"] = [{"from": a, "to": b} for line in lines for a, b in itertools.pairwise(line)]
    return Model(**data)


# Too many events for the lanes loop.
LARGE = {
    "300 in tandem": tandem(300, 20),
    "100 Coxian in tandem": coxian_tandem(100),
    "shortest of 32 lines of 10": two_tiers(32, 9),
}


def unlimited(load: float, queues: int = 1, **keys: Any) -> Model:
    """A tandem that turns nobody away."""
    tables = {f"q{k}": keys if "service" in keys else {"rate": 1, **keys} for k in range(queues)}
    routes = [{"from": a, "to": b} for a, b in itertools.pairwise(tables)]
    return Model(tables, arrivals=[{"rate": load, "to": "q0"}], routes=routes)


def cycle(rates: list[float], population: int) -> Model:
    names = [f"q{k}" for k in range(len(rates))]
    queues = {
        name: {"rate": rate, "start": population if name == "q0" else 0}
        for name, rate in zip(names, rates, strict=True)
    }
    return Model(queues, routes=[{"from": names[k - 1], "to": name} for k, name in enumerate(names)])


def polling(queues: int = 3, capacity: int = 4) -> Model:
    """One server empties each queue in turn, and takes time to move on."""
    tables: dict[str, Any] = {f"q{k}": {"capacity": capacity, "rate": f"at == {k}"} for k in range(queues)}
    moves = [
        {"rate": 2, "when": f"at == {k} and q{k} == 0", "set": {"at": (k + 1) % queues}}
        for k in range(queues)
    ]
    arrivals = [{"rate": 0.7 / queues, "to": name} for name in tables]
    return Model(tables | {"at": {"capacity": queues - 1}}, arrivals=arrivals, events=moves)


def overloaded_batches(capacity: int = 60) -> Model:
    """Its lower envelope never rises, as the upper one may always be refused."""
    return Model({"q0": {"capacity": capacity, "rate": 1}}, arrivals=[{"rate": 0.6, "to": "q0", "batch": 3}])


def class_line(classes: int, stations: int, population: int = 0) -> Model:
    """Classes of unlike speeds through stations that serve in order: open at load 0.7, or closed with
    this many of each."""
    means = {f"c{k}": 0.5 + k / max(classes - 1, 1) for k in range(classes)}
    queues: dict[str, Any] = {
        f"q{k}": {"rate": {c: 1 / m for c, m in means.items()}} for k in range(stations)
    }
    routes = [{"from": a, "to": b} for a, b in itertools.pairwise([*queues, *(["q0"] if population else [])])]
    queues["q0"] |= {"start": dict.fromkeys(means, population)} if population else {}
    arrivals = [{"class": c, "rate": 0.7 / sum(means.values()), "to": "q0"} for c in means if not population]
    return Model(queues, classes=list(means), arrivals=arrivals, routes=routes)


def lowered(
    network: Network, phase_sets: bool = True, extent: Extent | None = None, plain: bool = False
) -> System:
    """By default with no cuts."""
    return lower(network, extent or facts_of(network).static_extent, phase_sets, plain)


def shared_machines() -> Model:
    """A Petri net. A job takes a free machine in no time, and free machines fail."""
    places = {"thinking": 5, "waiting": 0, "free": 2, "broken": 0, "busy": 0}
    timed = [
        (1.5, {"thinking": -1, "waiting": 1}),
        (2.0, {"busy": -1, "free": 1, "thinking": 1}),
        (0.05, {"free": -1, "broken": 1}),
        (0.5, {"broken": -1, "free": 1}),
    ]
    events = [{"rate": rate, "add": add} for rate, add in timed]
    events.append({"weight": 1, "add": {"waiting": -1, "free": -1, "busy": 1}})
    return Model({name: {"start": start} for name, start in places.items()}, events=events)
