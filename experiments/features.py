"""The speed of functional coupling, splitting, explicit chains and the numpy backend."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import gpupsi
from experiments.report import Report
from experiments.timing import best_times, size_for


def random_walk(states: int, links: int = 5) -> gpupsi.Chain:
    """A ring, and random links that make it mix fast."""
    targets = np.random.default_rng(0).integers(states, size=(states, links))
    targets[:, 0] = (np.arange(states) + 1) % states
    cells = np.repeat(np.arange(states), links), targets.ravel()
    return gpupsi.Chain(sparse.coo_array((np.full(targets.size, 1 / links), cells)))


def run(report: Report) -> None:
    tandem, states = gpupsi.load("batch_tandem"), report.size(100_000, 1000)
    on_cpu: dict[str, Any] = {"seed": 1, "backend": "cpu", "threads": 1}
    works: dict[str, Callable[[int], Any]] = {
        "batch_tandem, whole states": partial(gpupsi.sample, tandem, **on_cpu),
        "batch_tandem, `q1 == 200`": partial(gpupsi.estimate, tandem, measures="q1 == 200", **on_cpu),
        "batch_tandem, `q5 == 200`": partial(gpupsi.estimate, tandem, measures="q5 == 200", **on_cpu),
        "needs_splitting": partial(gpupsi.sample, gpupsi.load("needs_splitting"), **on_cpu),
        f"a sparse chain of {states:,} states": partial(gpupsi.sample, random_walk(states), **on_cpu),
        "fork_join": partial(gpupsi.sample, gpupsi.load("fork_join"), **on_cpu),
        "fork_join, numpy backend": partial(gpupsi.sample, gpupsi.load("fork_join"), backend="numpy"),
    }
    if report.quick:
        works = dict(list(works.items())[:-1])
    fewest = report.size(256, 32)  # or the slowest jobs would time little but their pilots
    sizes = {name: max(size_for(work, report.size(2.0, 0.02)), fewest) for name, work in works.items()}
    times = best_times({name: partial(works[name], sizes[name]) for name in works}, report.size(3, 1))
    speeds = {name: sizes[name] / times[name] for name in works}
    whole = next(iter(speeds.values()))
    rows = [(name, speed, speed / whole if "batch_tandem" in name else "") for name, speed in speeds.items()]
    report.table("features", ["job", "samples/s", "× whole states"], rows)
