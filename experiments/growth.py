"""The cost of a whole sample against the number of queues, their capacity and the number of phases."""

from functools import partial

import gpupsi
from experiments.models import erlang, tandem
from experiments.report import Report, panels
from experiments.timing import best_time, size_for


def run(report: Report) -> None:
    families = {
        "queues": {k: tandem(k, 20, 0.5) for k in report.size([1, 3, 10, 30, 100, 300, 1000], [3, 10])},
        "capacity": {c: tandem(5, c, 0.8) for c in report.size([10, 30, 100, 300, 1000, 10_000], [10, 30])},
        "phases": {p: tandem(1, 20, 0.8, erlang(p)) for p in report.size([2, 3, 4, 6, 10, 16, 32], [2])},
    }
    figure, axes = panels("tandem of capacity 20, load 0.5", "5 queues, load 0.8", "Erlang service, load 0.8")
    rows = []
    for panel, (what, models) in zip(axes, families.items(), strict=True):
        costs = []
        for size, model in models.items():
            work = partial(gpupsi.sample, model, seed=1, backend="cpu", threads=1)
            n = max(size_for(work, report.size(1.5, 0.01)), report.size(512, 32))
            costs.append(1e6 * best_time(partial(work, n), report.size(2, 1)) / n)
            runs = 32 if costs[-1] > 1000 else min(n, 1000)
            times = gpupsi.coupling_times(model, runs, direction="forward", seed=1)
            rows.append((what, size, times.mean.value, costs[-1]))
        panel.loglog(list(models), costs, "o-")
        panel.set_xticks(list(models), [f"{size:,}" for size in models])
        panel.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        panel.set(xlabel=what, ylabel="µs for a sample")
    report.table("growth", ["varied", "value", "mean coupling time", "µs for a sample"], rows)
    report.figure("growth", figure)
