"""Twenty models of the kinds that people bring, for judging the defaults. Few have product form."""

import itertools
from typing import Any

from experiments import models
from gpupsi import Model


def _erlang(phases: int, mean: float) -> dict[str, Any]:
    return {"kind": "erlang", "phases": phases, "mean": mean}


def _fit(mean: float, scv: float) -> dict[str, Any]:
    return {"kind": "fit", "mean": mean, "scv": scv}


def _line(names: Any, **keys: Any) -> list[dict[str, Any]]:
    return [{"from": a, "to": b, **keys} for a, b in itertools.pairwise(names)]


def _arrivals(to: Any, **rates: float) -> list[dict[str, Any]]:
    return [{"class": name, "rate": rate, "to": to} for name, rate in rates.items()]


def _flow_line(machines: int) -> Model:
    queues = {f"m{k}": {"capacity": 4, "service": _erlang(2, 0.9 + 0.02 * k)} for k in range(machines)}
    return Model(queues, arrivals=[{"rate": 0.9, "to": "m0"}], routes=_line(queues, when_full="hold"))


def _conwip(cards: int) -> Model:
    queues: dict[str, Any] = {f"m{k}": {"service": _fit(1, 0.5 + 0.5 * k)} for k in range(5)}
    queues["m0"]["start"] = cards
    return Model(queues, routes=_line([*queues, "m0"]))


def _job_shop() -> Model:
    orders = {"x": "abc", "y": "cad", "z": "bdc"}
    queues = {name: {"rate": {"x": 1.0, "y": 1.5, "z": 0.8}} for name in "abcd"}
    return Model(
        queues,
        classes=list(orders),
        arrivals=[{"class": kind, "rate": 0.25, "to": order[0]} for kind, order in orders.items()],
        routes=[route | {"class": kind} for kind, order in orders.items() for route in _line(order)],
    )


def _services(tiers: int) -> Model:
    queues: dict[str, Any] = {f"s{k}": {"servers": 4 + k, "rate": 30 / (4 + k) + k / 4} for k in range(tiers)}
    queues["users"] = {"servers": "inf", "rate": 0.05, "start": 500}
    return Model(queues, routes=_line([*queues, "s0"]))


EVERYDAY = {
    "Erlang A": Model(
        {"agents": {"servers": 100, "rate": 0.25, "abandon": 0.5}}, arrivals=[{"rate": 25, "to": "agents"}]
    ),
    "M/G/1 at 0.9": models.unlimited(0.9, service=_fit(1, 4)),
    "M/E3/8": models.unlimited(6.5, servers=8, service=_erlang(3, 1)),
    "four Erlang stages": models.unlimited(0.8, 4, service=_erlang(3, 1)),
    "twelve finite stages": models.tandem(12, 15, 0.85),
    "blocking stages": models.tandem(8, 6, 0.8, when_full="block"),
    "batches": models.in_pairs(6, 40, 0.8),
    "flow line": _flow_line(7),
    "CONWIP": _conwip(20),
    "job shop": _job_shop(),
    "eight services": _services(8),
    "shortest of 8": models.side_by_side([1.0] * 8, 20, 7, "shortest"),
    "overflow": models.side_by_side([1.0] * 10, 3, 9),
    "polling": models.polling(4, 12),
    "three classes, open": models.class_line(3, 3),
    "three classes, closed": models.class_line(3, 4, 5),
    "triage": Model(
        {
            "doctors": {
                "servers": 4,
                "discipline": "priority",
                "rate": {"red": 0.8, "yellow": 1.5, "green": 3},
            }
        },
        classes={"red": {"priority": 2}, "yellow": {"priority": 1}, "green": {}},
        arrivals=_arrivals("doctors", red=0.5, yellow=2, green=4),
    ),
    "retries": Model(
        {"lines": {"capacity": 10, "servers": 10, "rate": 1}, "orbit": {}},
        arrivals=[{"rate": 7, "to": ["lines", "orbit"]}],
        events=[{"rate": "0.5 * orbit", "add": {"orbit": -1, "lines": 1}}],
        measures={"orbit": "orbit", "busy": "lines == 10"},
    ),
    "breakdowns": Model(
        {f"m{k}": {"capacity": 25, "rate": f"1.2 * (1 - down{k})"} for k in range(4)}
        | {f"down{k}": {"capacity": 1} for k in range(4)},
        arrivals=[{"rate": 0.9, "to": "m0"}],
        routes=_line([f"m{k}" for k in range(4)], when_full="block"),
        events=[
            {"rate": rate, "add": {f"down{k}": step}}
            for k in range(4)
            for rate, step in ((0.01, 1), (0.1, -1))
        ],
        measures={"output": "m3.throughput", "stock": "m0 + m1 + m2 + m3"},
    ),
    "bursts": Model(
        {
            "edge": {"rate": 2},
            "core": {"servers": 2, "rate": 1},
            "store": {"discipline": "ps", "service": _fit(0.5, 3)},
        },
        arrivals=[{"interarrival": _fit(0.7, 5), "to": "edge"}],
        routes=_line(["edge", "core", "store"]),
    ),
}
