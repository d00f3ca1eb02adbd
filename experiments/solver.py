"""The exact solver against sampling, as a tandem grows."""

from functools import partial

import gpupsi
from experiments.models import tandem
from experiments.report import Report
from experiments.timing import best_times


def run(report: Report) -> None:
    rows, sampled = [], partial(gpupsi.estimate, relative_error=0.01, seed=1, backend="cpu", threads=1)
    for queues in range(1, report.size(5, 2)):
        model, last = tandem(queues, 20, 0.9), f"q{queues - 1}"
        sampled(model, measures=last)
        works = {solve: partial(solve, model, measures=last) for solve in (gpupsi.solve, sampled)}
        rows.append((queues, 21**queues, *best_times(works, 3 if queues < 4 else 1).values()))
    report.table("solver", ["queues of 20", "states", "`solve`, s", "`estimate` to ± 1 %, s"], rows)
