"""A customer's times beside Ciw, which runs the true laws, and the time to a 99th percentile."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpupsi
from experiments import simulators
from experiments.peers import forget_pilots
from experiments.report import Report
from experiments.timing import seconds
from gpupsi._methods.means.stopping import relative_error
from gpupsi._types import Array

_BATCHES, _STUDENT = 20, 2.093
# Each has a mean of 1: as gpupsi spells it, and Ciw's name and arguments.
_LAWS: dict[str, tuple[dict[str, Any], str, tuple[float, ...]]] = {
    "deterministic": ({"mean": 1}, "Deterministic", (1,)),
    "uniform": ({"low": 0.5, "high": 1.5}, "Uniform", (0.5, 1.5)),
    "triangular": ({"low": 0, "mode": 0.5, "high": 2.5}, "Triangular", (0, 0.5, 2.5)),
    "lognormal": ({"mean": 1, "sd": 1}, "Lognormal", (-math.log(2) / 2, math.log(2) ** 0.5)),
}
# The first queue's keys, the rate of arrivals, the exponential queues after it, and a long sojourn.
_CASES: dict[str, tuple[dict[str, int], float, int, float]] = {
    "one server": ({}, 0.6, 0, 3.5),
    "a buffer of 4": ({"capacity": 4}, 0.9, 0, 2.5),
    "two servers": ({"servers": 2}, 1.2, 0, 2.5),
    "a tandem": ({"capacity": 8}, 0.5, 1, 6),
}


def _line(first: dict[str, Any], rate: float, more: int) -> gpupsi.Model:
    queues = {"q0": first} | {f"q{k + 1}": {"rate": 1} for k in range(more)}
    routes = [{"from": f"q{k}", "to": f"q{k + 1}"} for k in range(more)]
    return gpupsi.Model(queues, arrivals=[{"rate": rate, "to": "q0"}], routes=routes)


def _sojourns(law: Any, first: dict[str, int], rate: float, more: int, customers: int) -> Array:
    """By Ciw, after a warm-up of a twentieth."""
    import ciw

    servers = first.get("servers", 1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)] + [None] * more,
        service_distributions=[law] + [ciw.dists.Exponential(1)] * more,
        number_of_servers=[servers] + [1] * more,
        queue_capacities=[first.get("capacity", math.inf) - servers] + [math.inf] * more,
        routing=np.eye(more + 1, k=1).tolist(),
    )
    ciw.seed(1)
    (simulation := ciw.Simulation(network)).simulate_until_max_customers(customers)
    stays = [each.data_records for each in simulation.nodes[-1].all_individuals]
    times = [own[-1].exit_date - own[0].arrival_date for own in stays if own[0].record_type == "service"]
    return np.array(times[len(times) // 20 :])


def _by_batches(times: Array, statistic: Callable[[Array], Any]) -> gpupsi.Estimate:
    values = [statistic(batch) for batch in np.array_split(times, _BATCHES)]
    value, half = float(statistic(times)), _STUDENT * float(np.std(values, ddof=1)) / math.sqrt(_BATCHES)
    return gpupsi.Estimate(value, value - half, value + half)


def _fits(report: Report) -> None:
    import ciw

    rows = []
    for name, (first, rate, more, long) in report.size(list(_CASES.items()), list(_CASES.items())[1:2]):
        for kind, (keys, theirs, arguments) in report.size(list(_LAWS.items()), list(_LAWS.items())[3:]):
            model = _line(first | {"service": {"kind": kind, **keys}}, rate, more)
            ours = gpupsi.estimate(model, measures={"long": f"sojourn(system) > {long}"}, seed=1)["long"]
            times = _sojourns(
                getattr(ciw.dists, theirs)(*arguments), first, rate, more, report.size(100_000, 500)
            )
            true = _by_batches(times > long, np.mean)
            rows.append(
                (name, kind, ours, true, "yes" if ours.low <= true.high and true.low <= ours.high else "no")
            )
    report.table("fits", ["model", "law", "gpupsi", "Ciw", "they overlap"], rows)


def _percentile(report: Report) -> None:
    import ciw

    rows, customers = [], report.size(60_000, 500)
    for more in report.size((1, 4), (0,)):
        model, found = _line({"rate": 1}, 0.8, more), list[Any]()
        measures = {"p99": "quantile(sojourn(system), 0.99)"}
        work = partial(gpupsi.estimate, model, measures=measures, seed=1, threads=1)
        work()  # compiles
        forget_pilots()
        ours = seconds(lambda work=work, found=found: found.append(work()))  # type: ignore[misc]
        ours *= max(relative_error(found[0]["p99"]) / 0.01, 1) ** 2
        simulate = partial(_sojourns, ciw.dists.Exponential(1), {}, 0.8, more, customers)
        taken = seconds(lambda run=simulate, found=found: found.append(run()))  # type: ignore[misc]
        scale = (relative_error(_by_batches(found[1], partial(np.quantile, q=0.99))) / 0.01) ** 2
        services = scale * customers * (more + 1)
        ldes = simulators.extrapolated(partial(simulators.ldes, model, "q0"), services, report.size(2, 0.01))[
            0
        ]
        rows.append((more + 1, found[0].method, found[0]["p99"], ours, taken * scale / ours, ldes / ours))
    report.table("percentile", ["queues", "method", "value", "gpupsi, s", "× Ciw", "× LDES"], rows)


def run(report: Report) -> None:
    _fits(report)
    _percentile(report)
