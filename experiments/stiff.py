"""Stiff and state-dependent models: pairs beside a textbook Gillespie loop and Storm, and skipping.

GPUPSI_PRISM_FILES names the folder models/ctmcs of the PRISM Benchmark Suite. How long the textbook's run
must be is found from the spread of the pairs' averages, and no warm-up is added.
"""

import os
from functools import partial
from pathlib import Path
from typing import Any

import gpupsi
from experiments import gillespie
from experiments.peers import forget_pilots
from experiments.report import Report
from experiments.storm import storm
from experiments.timing import seconds
from gpupsi._methods.means.stopping import relative_error

_AIM, _LONGEST, _STORM_SECONDS = 0.001, 1.5, 10
_CASES = {
    "fms, n = 8": ("fms/fms.sm", {"n": 8}, "productivity"),
    "polling, 15 stations": ("polling/poll15.sm", {}, "waiting"),
    "mapk_cascade, N = 8": ("mapk_cascade/mapk_cascade.sm", {"N": 8}, "activated"),
    "cluster, N = 128": ("cluster/cluster.sm", {"N": 128}, "num_repairs"),
    "kanban, t = 7": ("kanban/kanban.sm", {"t": 7}, "throughput"),
    "erlangen": ("erlangen/erlangen.prism", {"size1": 40, "size2": 10}, "thru_high"),
}


def _row(model: gpupsi.Model, measure: str, report: Report) -> list[Any]:
    """A run that would take long is cut short, and its time after the pilots is scaled up."""
    work = partial(gpupsi.estimate, model, measures=measure, method="pairs", backend="cpu", threads=1, seed=1)
    work(64)
    forget_pilots()
    first, rough = seconds(partial(work, 64)), work(64)
    each = seconds(partial(work, 64)) / 64
    count = max(int(report.size(_LONGEST, 0.01) / each), 64)
    found: list[gpupsi.Estimates] = []
    taken, tuning = seconds(lambda: found.append(work(count))), rough.tuning or {}
    scale = (relative_error(found[0][measure]) / _AIM) ** 2
    pace = tuning.get("pace")
    if pace is None:  # uniformised, with lengths in events
        from gpupsi._analysis.facts import facts_of
        from gpupsi._methods.pairs.pilot import pairs_spec

        tuning = {"length": tuning["length"] / pairs_spec(facts_of(model._network)).system.total_rate}
    duration = count * tuning["length"]
    theirs, events, mean = gillespie.timed(model, measure, duration / 4)
    ours, textbook = first + taken * scale, 4 * theirs * scale
    nanoseconds = 1e9 * theirs / events, 1e9 * taken / (4 * events)
    return [
        found[0][measure],
        mean,
        "jump" if pace else "uniformised",
        *nanoseconds,
        ours,
        textbook,
        textbook / ours,
    ]


def fast_middle(ratio: float) -> gpupsi.Model:
    queues = {name: {"capacity": 10, "rate": rate} for name, rate in zip("abc", (1, ratio, 1), strict=True)}
    routes = [{"from": "a", "to": "b"}, {"from": "b", "to": "c"}]
    return gpupsi.Model(queues, arrivals=[{"rate": 0.8, "to": "a"}], routes=routes)


def run(report: Report) -> None:
    rows = []
    for name, (file, constants, measure) in _CASES.items() if "GPUPSI_PRISM_FILES" in os.environ else ():
        model = gpupsi.load(path := Path(os.environ["GPUPSI_PRISM_FILES"], file), constants)
        checked = storm(path, constants, f'R{{"{measure}"}}=? [S]', _STORM_SECONDS)
        rows.append((name, *_row(model, measure, report), checked.shown))
    columns = [
        "model",
        "value",
        "textbook's",
        "loop",
        "textbook, ns",
        "gpupsi, ns",
        "gpupsi, s",
        "textbook, s",
    ]
    report.table("stiff", [*columns, "× textbook", "Storm, s"], rows)
    rows = []
    for ratio in 100, 1000, 10_000:
        draw = partial(gpupsi.sample, fast_middle(ratio), backend="cpu", threads=1, seed=1)
        sizes = {True: report.size(50_000, 64), False: report.size(10**7 // ratio, 64)}
        paces = [n / min(seconds(partial(draw, n, skip=skip)) for _ in range(2)) for skip, n in sizes.items()]
        rows.append((f"{ratio:,}", *paces, paces[0] / paces[1]))
    report.table("skipping", ["fast ÷ slow", "with skipping, samples a second", "without", "ratio"], rows)
