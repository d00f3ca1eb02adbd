"""When antithetic groups (Vincent 2008, section V) and windows pay: their variance times their cost."""

from functools import partial
from typing import Any

import gpupsi
from experiments.models import tandem
from experiments.report import Report
from experiments.timing import best_times, size_for

_CASES = {
    "one queue at load 1, its count": (tandem(1, 20, 1.0), "q0"),
    "one queue at load 0.8, its count": (tandem(1, 20, 0.8), "q0"),
    "one queue at load 0.8, full": (tandem(1, 20, 0.8), "q0 == 20"),
    "call_centre, `shared`": (gpupsi.load("call_centre"), "shared"),
    "critical_line, `q10`": (gpupsi.load("critical_line"), "q10"),
    "batch_tandem, `q5`": (gpupsi.load("batch_tandem"), "q5"),
    "batch_tandem, `q1 == 0`": (gpupsi.load("batch_tandem"), "q1 == 0"),
}
_WAYS = {"antithetic": [2, 3, 4, 8], "window": [100, 1000, 10_000, 100_000]}


def run(report: Report) -> None:
    rows: dict[str, list[list[Any]]] = {way: [] for way in _WAYS}
    for name in report.size(list(_CASES), list(_CASES)[:1]):
        model, measure = _CASES[name]
        plain = partial(
            gpupsi.estimate, model, measures=measure, method="samples", seed=1, backend="cpu", threads=1
        )
        works = {(way, size): partial(plain, **{way: size}) for way, sizes in _WAYS.items() for size in sizes}
        works["plain", 0] = plain
        sizes = {
            key: max(size_for(work, report.size(0.3, 0.005)), report.size(2048, 32))
            for key, work in works.items()
        }
        times = best_times({key: partial(works[key], sizes[key]) for key in works}, report.size(4, 1))
        found = {key: works[key](sizes[key])[measure] for key in works}
        costs = {key: (found[key].high - found[key].low) ** 2 * times[key] for key in works}
        for way, choices in _WAYS.items():
            rows[way].append(
                [name, *(float(f"{costs[way, size] / costs['plain', 0]:.2g}") for size in choices)]
            )
    for way, choices in _WAYS.items():
        report.table(way, ["measure", *(f"{way} {size:,}" for size in choices)], rows[way])
