"""How often the intervals of coupled pairs hold the exact value, and how their cost grows."""

from functools import partial

import gpupsi
from experiments.models import class_line, erlang, overloaded_batches, polling, tandem, unlimited
from experiments.report import Report
from experiments.timing import seconds
from gpupsi._analysis.facts import facts_of
from gpupsi._backends.base import Slots, Tuning
from gpupsi._backends.processors import choose_processors
from gpupsi._events.stream import Stream
from gpupsi._methods.means.choice import choose
from gpupsi._methods.means.pairs import Lengths, PairsJob
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.request import Request
from gpupsi._methods.pairs.pilot import pairs_spec
from gpupsi._model.measures import means_among
from gpupsi._runs.options import Options
from gpupsi._stop import Stop

_PAIRS, _SHORT_PAIRS = 64, 4096
_MODELS = {
    "`kanban_line`": (gpupsi.load("kanban_line"), "done1 + done2"),
    "M/M/1, load 0.95": (unlimited(0.95), "q0"),
    "polling": (polling(), "q0"),
    "overloaded, whole batches": (overloaded_batches(), "q0"),
    "Erlang-32": (tandem(1, 20, 0.8, erlang(32)), "q0"),
}

_LINES = {
    "closed: 2 classes of 5, 3 stations": class_line(2, 3, 5),
    "20 classes of 5": class_line(20, 3, 5),
    "30 stations": class_line(2, 30, 5),
    "2 classes of 50": class_line(2, 3, 50),
}
_EVENTS = 50_000


def _coverage(model: gpupsi.Model, measure: str, seeds: int) -> list[float]:
    """As tuned; then far too short, with and without the correction. The tuning is the same for every
    seed."""
    exact, measure_set = (
        gpupsi.solve(model, measures=measure)[measure],
        MeasureSet(
            means_among(model._parse_measures({"m": measure})), facts_of(model._network).static_extent
        ),
    )
    _, tuned, spec, *_ = choose(
        facts_of(model._network), measure_set, Request(n=1, method="pairs"), Options()
    )
    assert isinstance(tuned, Lengths) and spec
    # Pairs that need events of their own meet long after the mean has settled.
    step, shares = 8 if tuned.period else max(tuned.warm_up // 128 * 8, 8), []
    short = Lengths(step, 4 * step, step, tuned.period, tuned.shares_clocks)
    for lengths, pairs, corrects in (
        (tuned, _PAIRS, True),
        (short, _SHORT_PAIRS, True),
        (short, _SHORT_PAIRS, False),
    ):
        job = PairsJob(spec, 0, Options(max_horizon=2**30), measure_set, lengths, corrects)
        worker, hits = job.worker(choose_processors("cpu", 1, None)[0], Stop()), 0
        for job.seed in range(seeds):
            found = job.estimates(worker.batch(0, pairs), 0.95)["m"]
            hits += found.low <= exact <= found.high
        shares.append(100 * hits / seeds)
    return shares


def growth(report: Report) -> None:
    rows = []
    for name, model in list(_LINES.items())[: report.size(len(_LINES), 0)]:
        spec = pairs_spec(facts_of(model._network))
        backend = choose_processors("cpu", 1, None)[0].open(spec.system, Stop(), Tuning())
        boxes = backend.new_boxes(_PAIRS)
        taken = seconds(partial(backend.advance, boxes, Slots(_PAIRS), Stream(1, 0), 0, _EVENTS, True))
        rows.append(
            (name, len(spec.system.events), 1e9 * taken / _PAIRS / _EVENTS, 2 * boxes.nbytes // _PAIRS)
        )
    report.table("stations", ["served in order", "kinds of event", "ns an event", "bytes a pair"], rows)


def run(report: Report) -> None:
    names = report.size(list(_MODELS), list(_MODELS)[:1])
    rows = [(name, *_coverage(*_MODELS[name], report.size(300, 2))) for name in names]
    report.table("coverage", ["model", "as tuned, %", "short, corrected, %", "short, not corrected, %"], rows)
    growth(report)
