"""How often the default's 95 % intervals hold the exact value, under each sampling method."""

from typing import Any

import numpy as np

import gpupsi
from experiments.models import erlang, tandem
from experiments.report import Report

# The backend is named, as these are small enough to solve. Each is labelled by the method that is then
# chosen.
CASES = {
    "samples: two short queues": tandem(2, 3, 0.9),
    "window: three queues": tandem(3, 20, 0.7),
    "pairs: Erlang service and holds": tandem(2, 6, 0.75, erlang(3), when_full="hold"),
}
_MEASURES = ("q0.mean", "q1.time", "q1.wait")


def coverage(case: str, seeds: int, **keywords: Any) -> tuple[str, list[float], float]:
    """The method, each measure's share, and the share that holds a value two half-widths off."""
    exact, hits = gpupsi.solve(CASES[case]), []
    for seed in range(seeds):
        found = gpupsi.estimate(CASES[case], seed=seed, backend="cpu", threads=1, **keywords)
        last = found[_MEASURES[-1]]
        wrong = exact[_MEASURES[-1]] + last.high - last.low
        hits.append(
            [*(found[name].low <= exact[name] <= found[name].high for name in _MEASURES), wrong <= last.high]
        )
    *shares, control = np.mean(hits, axis=0).tolist()
    return "window" if found.tuning and "window" in found.tuning else found.method, shares, control


def run(report: Report) -> None:
    rows = []
    for case in CASES:
        method, shares, _ = coverage(case, report.size(300, 2))
        rows.append((case.partition(": ")[2], method, *(100 * share for share in shares)))
    report.table("default coverage", ["model", "chosen", "a mean, %", "a time, %", "a wait, %"], rows)
