"""Bušić et al. 2010, section II: non-monotone events cost little, and splitting."""

from functools import partial
from typing import Any

import numpy as np

import gpupsi
from experiments.models import in_pairs, lowered, tandem
from experiments.papers.common import curve, mean_time
from experiments.report import Report, panels
from experiments.timing import best_times
from gpupsi._backends.base import Tuning
from gpupsi._backends.processors import choose_processors
from gpupsi._driver.batch import Batch
from gpupsi._driver.sampler import SPLIT_EFFORT
from gpupsi._events.stream import Stream
from gpupsi._stop import Stop

_COX = {"kind": "coxian", "rates": [2, 1], "proceed": [0.5]}


def run(report: Report) -> None:
    n, every_load = report.size(2000, 32), report.size([k / 10 for k in range(1, 21)], [0.5, 1.0])
    pairs: dict[tuple[str, str], Any] = {
        ("batches of two", "single arrivals"): (partial(in_pairs, 5, 200), partial(tandem, 5, 200)),
        ("Cox-2", "exponential"): (partial(tandem, 2, 20, first=_COX), partial(tandem, 2, 20)),
    }
    figure, axes = panels("5 queues of 200", "2 queues of 20", "splitting on cox_tandem")
    rows = []
    for panel, (names, families) in zip(axes, pairs.items(), strict=False):
        # Above load 1, a queue that takes whole batches almost never couples.
        loads = [load for load in every_load if load <= 1 or "Cox-2" in names]
        times = [{load: mean_time(family(load), n) for load in loads} for family in families]
        for name, each in zip(names, times, strict=True):
            curve(panel, each, name)
        panel.set(xlabel="load", ylabel="mean coupling time", yscale="log")
        panel.legend(fontsize="small")
        ratios = [times[0][load].value / times[1][load].value for load in loads]
        peak = max(loads, key=lambda load: times[0][load].value)
        rows.append((" ÷ ".join(names), "almost the same", f"{min(ratios):.2f} to {max(ratios):.2f}", peak))
    report.table(
        "busic_2010", ["coupling times", "published", "measured, over the loads", "peak at load"], rows
    )
    _splitting(report, axes[2])
    report.figure("busic_2010", figure)


def _split_every_sample(model: gpupsi.Model, limit: int, n: int) -> None:
    """The paper's algorithm, doubling from 1. gpupsi's own driver splits only where that pays."""
    system = lowered(model._network)
    batch = Batch(choose_processors("cpu", 1, None)[0].open(system, Stop(), Tuning()), Stream(1, 0), n, None)
    numbers, horizon = np.arange(n), 1
    while len(numbers):
        numbers = batch.backend.numbers_of(batch.follow(numbers, horizon, limit, SPLIT_EFFORT))
        horizon *= 2


def _splitting(report: Report, panel: Any) -> None:
    model, n, rows = gpupsi.load("cox_tandem"), report.size(5000, 8), []
    limits = report.size([1, 4, 16, 64, 256, 882], [4, 882])  # the last is the whole state space
    works = {limit: partial(_split_every_sample, model, limit, n) for limit in limits}
    costs = {limit: 1e6 * taken / n for limit, taken in best_times(works, report.size(5, 1)).items()}
    for limit in limits:
        rows.append((limit, gpupsi.coupling_times(model, n, split=limit, seed=1).mean, costs[limit]))
    report.table("splitting", ["threshold", "mean coupling time", "µs for a sample"], rows)
    panel.semilogx(limits, list(costs.values()), "o-")
    panel.set(xlabel="threshold, in states", ylabel="µs for a sample", ylim=(0, None))
