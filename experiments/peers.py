"""Seconds to a ± 0.2 % interval on a queue's mean count, by each tool on one core.

How long a forward run must be is a property of the model. It is found from the spread of the pairs' long
averages, and no warm-up is added. A simulator runs for some seconds, and its time is scaled up.
"""

import importlib.util
from functools import partial
from typing import NamedTuple

import gpupsi
from experiments import simulators
from experiments.models import class_line, cycle, erlang, shared_machines, tandem, unlimited
from experiments.report import Report, cell
from experiments.timing import seconds
from gpupsi._analysis.facts import facts_of
from gpupsi._methods.pairs.pilot import pairs_spec

ERROR = 0.002

_TANDEMS = {
    "5 queues of 20, load 0.9": tandem(5, 20, 0.9),
    "30 queues of 20, load 0.9": tandem(30, 20, 0.9),
    "5 queues of 2,000, load 0.5": tandem(5, 2000, 0.5),
    "Erlang-10 queue of 20, load 0.8": tandem(1, 20, 0.8, erlang(10)),
    "Erlang-32 queue of 20, load 0.8": tandem(1, 20, 0.8, erlang(32)),
}
_OTHERS = {
    "closed cycle of 5, 20 customers": cycle([1.0, 1.1, 1.2, 1.3, 1.0], 20),
    "`kanban_line`": gpupsi.load("kanban_line"),
    "3 open classes, 3 stations": class_line(3, 3),
    "2 closed classes of 5, 3 stations": class_line(2, 3, 5),
    "M/E3/8, load 0.8": unlimited(6.4, servers=8, service=erlang(3)),
    "a net with an immediate transition": shared_machines(),
    "`scatter_gather`, a fork with shared processors": gpupsi.load("scatter_gather"),
}
_MEASURED = "waiting", "search"  # where a model has such a queue; otherwise its last


class Timed(NamedTuple):
    seconds: float
    value: float
    services: float  # that a forward run needs for the same error


def forget_pilots() -> None:
    facts_of.cache_clear()


def by_pairs(model: gpupsi.Model, queue: str, error: float = ERROR) -> Timed:
    """The whole call, with its pilots. Its kernels are compiled beforehand."""
    work = partial(gpupsi.estimate, model, method="pairs", backend="cpu", threads=1)
    flows = work(64, report=True, seed=1)
    work(64, measures=f"`{queue}`", seed=1)
    found: list[gpupsi.Estimates] = []
    forget_pilots()
    taken = seconds(lambda: found.append(work(measures=f"`{queue}`", relative_error=error, seed=2)))
    (mean,), tuning = found[0].values(), found[0].tuning or {}
    rate = (
        1
        if "pace" in tuning
        else pairs_spec(facts_of(model._network), tuning["shares_clocks"]).system.total_rate
    )
    duration = (
        found[0].samples * tuning["length"] / rate * ((mean.high - mean.low) / 2 / mean.value / error) ** 2
    )
    data = model.to_dict()
    firings = sum(flows[f"{name}.throughput"].value for name in data["queues"])
    if any("weight" in event for event in data.get("events", [])):  # only the timed ones are counted
        data["events"] = named = [event | {"name": f"t{k}"} for k, event in enumerate(data["events"])]
        timed = "+".join(f"{event['name']}.throughput" for event in named if "rate" in event)
        firings = gpupsi.solve(gpupsi.Model(**data), measures=timed)[timed]
    elif events := data.get("events"):  # one firing fills several places
        firings = flows[f"{queue}.throughput"].value * (len(events) + len(data["routes"]))
    return Timed(taken, mean.value, duration * firings)


def beside(
    model: gpupsi.Model, queue: str, ours: Timed, report: Report, tool: str = "line_solver"
) -> list[str | float]:
    if not importlib.util.find_spec(tool):
        return ["not installed", ""]
    simulate = partial(simulators.ciw_tandem if tool == "ciw" else simulators.ldes, model, queue)
    taken, mean = simulators.extrapolated(
        simulate, ours.services, report.size(1.0 if tool == "ciw" else 3.0, 0.01)
    )
    return [f"{cell(taken)} ({mean:.3g})", taken / ours.seconds]


def run(report: Report) -> None:
    rows, models = [], _TANDEMS | _OTHERS
    for name in report.size(list(models), list(models)[:1]):
        model = models[name]
        queue = next((each for each in _MEASURED if each in model.queues), model.queues[-1])
        ours = by_pairs(model, queue, report.size(ERROR, 0.05))
        ciw = beside(model, queue, ours, report, "ciw")[0] if name in _TANDEMS else ""
        rows.append(
            (name, f"{cell(ours.seconds)} ({ours.value:.4g})", *beside(model, queue, ours, report), ciw)
        )
    report.table("peers", ["model", "gpupsi", "LDES", "LDES ÷ gpupsi", "Ciw"], rows)
