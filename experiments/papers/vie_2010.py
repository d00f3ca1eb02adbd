"""Vie 2010: table A.2, the bounds for one queue, and the growth of coupling times with capacity."""

from typing import Any

import numpy as np

import gpupsi
from experiments.models import tandem
from experiments.papers.common import curve, mean_time
from experiments.report import Report, cell, panels

_CAPACITIES = (5, 10, 15, 20)
_TABLE_A2 = {  # acyclic
    5: (126, 408, 822, 1331),
    10: (320, 1098, 2381, 4137),
    15: (540, 1863, 4021, 7007),
    20: (768, 2682, 5905, 10068),
}


def network(
    size: int, capacity: int, arrivals: float, cyclic: bool = False, negative: bool = False
) -> gpupsi.Model:
    """Each queue has arrivals, and an exit and a route to the next at rate 1.
    With `negative`, it also sends negative customers to the next at rate 1/2."""
    names, queues = [f"q{k}" for k in range(size)], {}
    routes: list[dict[str, Any]] = []
    for k, name in enumerate(names):
        onward = {False: 1.0, True: 0.5 * negative} if cyclic or k + 1 < size else {}
        queues[name] = {"capacity": capacity, "rate": (total := 1 + sum(onward.values()))}
        routes += [
            {"from": name, "to": names[(k + 1) % size], "probability": rate / total, "negative": kills}
            for kills, rate in onward.items()
            if rate
        ]
    return gpupsi.Model(queues, arrivals=[{"rate": arrivals, "to": name} for name in names], routes=routes)


def run(report: Report) -> None:
    n = report.size(10_000, 32)
    rows = [
        (
            size,
            *(
                f"{cell(old)} / {mean_time(network(size, c, 1), n).value:,.0f}"
                for c, old in zip(_CAPACITIES, row, strict=True)
            ),
        )
        for size, row in list(_TABLE_A2.items())[: report.size(4, 1)]
    ]
    report.table("vie_2010_a2", ["queues", *(f"capacity {capacity}" for capacity in _CAPACITIES)], rows)

    figure, (left, right) = panels("one queue of capacity 20", "5 queues, arrivals at 0.5")
    shares = report.size([k / 40 for k in range(1, 40)], [0.25, 0.5])
    runs = [gpupsi.coupling_times(tandem(1, 20, p / (1 - p)), n, direction="forward", seed=1) for p in shares]
    curve(left, {p: run.mean for p, run in zip(shares, runs, strict=True)}, "measured")
    left.plot(shares, [run.bounds["Vie 2010"] for run in runs], "--", label="bound")
    left.set(xlabel="λ / (λ + μ)", ylabel="mean coupling time")
    above = sum(run.mean.low > run.bounds["Vie 2010"] for run in runs)
    facts = [("loads whose whole interval is above the bound for one queue", "0", f"{above} of {len(runs)}")]
    capacities = report.size([10, 20, 40, 80, 120, 160, 200], [10, 20])
    kinds = {"acyclic": (False, False), "cyclic": (True, False), "cyclic, negative customers": (True, True)}
    for name in report.size(list(kinds), list(kinds)[:1]):
        times = {c: mean_time(network(5, c, 0.5, *kinds[name]), n) for c in capacities}
        curve(right, times, name)
        power = np.polyfit(np.log(capacities[-4:]), np.log([times[c].value for c in capacities[-4:]]), 1)[0]
        facts.append((f"power of the capacity, {name}", "1", f"{power:.2f}"))
    right.set(xlabel="capacity", ylabel="mean coupling time")
    for panel in left, right:
        panel.legend(fontsize="small")
    report.table("vie_2010", ["figure", "published", "measured"], facts)
    report.figure("vie_2010", figure)
