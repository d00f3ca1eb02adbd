"""The default `split` beside the fixed choices, on one queue with Erlang service."""

from functools import partial

import gpupsi
from experiments.models import erlang, tandem
from experiments.report import Report
from experiments.timing import best_times, size_for

_CAPACITY = 20
# Outside these numbers of phases, each takes over ten times as long as the other.
_MOST_FOR_ENVELOPES, _FEWEST_FOR_STATES = 12, 6


def run(report: Report) -> None:
    rows = []
    for phases in report.size([2, 4, 6, 8, 10, 12, 16, 24, 32], [2]):
        model = tandem(1, _CAPACITY, 0.8, erlang(phases))
        draw = partial(gpupsi.sample, model, seed=1, backend="cpu", threads=1)
        ways: dict[str, int | None] = {"default": None}
        ways |= {"envelopes": 0} if phases <= _MOST_FOR_ENVELOPES else {}
        ways |= {"states": (_CAPACITY + 1) * phases} if phases >= _FEWEST_FOR_STATES else {}
        n = max(size_for(draw, report.size(0.25, 0.01)), 2000)
        times = best_times({way: partial(draw, n, split=ways[way]) for way in ways}, report.size(3, 1))
        costs = {way: 1e6 * times[way] / n for way in ways}
        default, fixed = costs.pop("default"), (costs.get(way, "") for way in ("envelopes", "states"))
        rows.append((phases, n, default, *fixed, default / min(costs.values())))
    columns = ["default, µs", "`split=0`, µs", "every state followed, µs", "default ÷ the better"]
    report.table("phases", ["phases", "samples", *columns], rows)
