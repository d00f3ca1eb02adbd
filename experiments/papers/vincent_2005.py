"""Vincent 2005, section 5. Its "iterations" are summed over all the rounds of doubling from 1."""

from typing import Any

import numpy as np
from scipy import stats

import gpupsi
from experiments.models import side_by_side, tandem
from experiments.papers.common import curve
from experiments.report import Report, panels
from gpupsi._results.confidence import mean_of


def iterations(model: gpupsi.Model, n: int) -> gpupsi.Estimate:
    times = gpupsi.coupling_times(model, n, direction="forward", seed=1).times
    return mean_of([2 ** ((time - 1).bit_length() + 1) - 1 for time in times.tolist()], (0, np.inf), 0.95)


def _chi_square(n: int) -> float:
    """Thirty equal servers at rate 20, against Erlang's distribution."""
    busy = gpupsi.sample(side_by_side([1.0] * 30, 1, 20), n, seed=1).counts.sum(axis=1)
    chances = stats.poisson.pmf(np.arange(31), 20) / stats.poisson.cdf(30, 20)
    cells = np.maximum(np.arange(31) - 9, 0)  # the rare low counts are pooled
    return float(stats.chisquare(np.bincount(cells[busy]), n * np.bincount(cells, chances)).pvalue)


def run(report: Report) -> None:
    n = report.size(10**6, 2000)
    two, ordered = gpupsi.load("two_queues"), side_by_side([1.0] * 10 + [0.8] * 10 + [0.5] * 10, 1, 20)
    saturated = " and ".join(ordered.queues)
    per_load = {rate: side_by_side([1.0] * 30, 1, rate) for rate in range(1, 51, report.size(1, 20))}
    by_load = {rate: iterations(model, n // 50) for rate, model in per_load.items()}
    line = tandem(6, 100, 1.2 / 0.8, when_full="block")
    full = gpupsi.estimate(line, n // 10, measures=[f"q{k} == 100" for k in range(4)], seed=1)
    exact = gpupsi.solve(gpupsi.load("erlang_groups"))["saturated"]
    rows: list[tuple[Any, ...]] = [
        (
            "5.1",
            "two queues, saturation",
            "2.27e-3 ± 0.08e-3",
            _estimate(two, n // 5, "saturated"),
        ),
        ("5.1", "the same, solved exactly", "", f"{gpupsi.solve(two)['saturated']:.6e}"),
        ("5.1", "iterations", "about 1e7", iterations(two, n // 200)),
        ("5.2", "equal servers, chi-square test", "accepted", f"p = {_chi_square(n):.2f}"),
        ("5.2", "30 servers, saturation", "0.0579 ± 0.0005", _estimate(ordered, n, saturated)),
        ("5.2", "the same, solved exactly", "", f"{exact:.7f}"),
        ("5.2", "iterations", 577, iterations(ordered, n // 10)),
        (
            "5.2",
            "arrival rate with the most iterations",
            "about 15",
            max(by_load, key=lambda k: by_load[k].value),
        ),
        *(
            ("5.3", f"blocking line, queue {k + 1} full", published, found)
            for k, (published, found) in enumerate(zip([0.34, 0.02, 0.02, 0.02], full.values(), strict=True))
        ),
        ("5.4", "delta network, iterations", 400_000, iterations(gpupsi.load("delta"), n // 100)),
    ]
    report.table("vincent_2005", ["section", "figure", "published", "measured"], rows)

    centre = gpupsi.load("call_centre").to_dict()
    centre["parameters"] = {"first": 30}
    centre["arrivals"][0]["rate"] = "first"
    rates = range(0, 61, report.size(4, 30))
    busy = gpupsi.sweep(gpupsi.Model(**centre), {"first": rates}, n // 10, seed=1)["shared_busy"]
    figure, (left, right) = panels("30 equal servers (figure 9)", "call centre (figure 13)")
    curve(left, by_load)
    curve(right, dict(zip(rates, busy, strict=True)))
    left.set(xlabel="arrival rate", ylabel="mean iterations")
    right.set(xlabel="rate of the first kind of call", ylabel="busy shared servers")
    report.figure("vincent_2005", figure)


def _estimate(model: gpupsi.Model, n: int, measure: str) -> gpupsi.Estimate:
    return gpupsi.estimate(model, n, measures=measure, seed=1)[measure]
