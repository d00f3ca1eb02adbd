"""Exact samples of closed networks and of unlimited queues, on one thread."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpupsi
from experiments.models import cycle, tandem, unlimited
from experiments.report import Report
from experiments.timing import best_times, size_for

_RATES = [1.0, 1.1, 1.2, 1.3, 1.4]


def _line(n: int) -> Any:
    from line_solver.api.pfqn.cftp import pfqn_cftp

    return pfqn_cftp(1 / np.array(_RATES), 20, nsamples=n)


def run(report: Report) -> None:
    def ours(model: gpupsi.Model, **keywords: Any) -> Callable[[int], Any]:
        return partial(gpupsi.sample, model, seed=1, backend="cpu", threads=1, **keywords)

    races = {
        ("`central_server`", "`critical_line`"): (
            ours(gpupsi.load("central_server")),
            ours(gpupsi.load("critical_line")),
        ),
        # A limit on the horizon makes a finite model start from its whole box.
        ("5 unlimited queues, load 0.5", "capacities of 2,000, uncut"): (
            ours(unlimited(0.5, 5)),
            ours(tandem(5, 2000), max_horizon=2**30),
        ),
    }
    if importlib.util.find_spec("line_solver"):
        races["closed cycle of 5, 20 customers", "LINE's exact sampler"] = ours(cycle(_RATES, 20)), _line
    rows = []
    for names, works in list(races.items())[: report.size(3, 1)]:
        sizes = [size_for(work, report.size(1.0, 0.02)) for work in works]
        times = best_times({k: partial(works[k], sizes[k]) for k in (0, 1)}, report.size(3, 1))
        mine, theirs = (sizes[k] / times[k] for k in (0, 1))
        rows.append((names[0], mine, names[1], theirs, mine / theirs))
    report.table("closed", ["model", "samples/s", "beside", "samples/s", "ratio"], rows)
