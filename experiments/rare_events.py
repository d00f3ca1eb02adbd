"""How often the intervals of whole runs of rare_event, with default options, hold the exact value."""

import statistics
import time

import gpupsi
from experiments.rare_models import RARE, exact_value
from experiments.report import Report


def run(report: Report) -> None:
    rows = []
    for name in report.size(list(RARE), ["overloaded queue empties"]):
        exact, runs, times = exact_value(RARE[name]), [], []
        for seed in range(report.size(10, 1)):
            started = time.perf_counter()
            runs.append(gpupsi.rare_event(RARE[name], seed=seed))
            times.append(time.perf_counter() - started)
        errors = [100 * (run.high - run.low) / 2 / run.value for run in runs]
        covered, trusted = sum(run.low <= exact <= run.high for run in runs), sum(run.trusted for run in runs)
        ratio = statistics.mean(run.value for run in runs) / exact
        spreads = [f"{statistics.median(each):.1f} ({max(each):.1f})" for each in (errors, times)]
        rows.append((name, exact, f"{ratio:.3f}", f"{covered} of {len(runs)}", trusted, *spreads))
    columns = [
        "model",
        "exact",
        "mean ÷ exact",
        "covered",
        "trusted",
        "± %, median (most)",
        "s, median (most)",
    ]
    report.table("rare", columns, rows)
