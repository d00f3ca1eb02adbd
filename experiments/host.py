"""Whether one host thread could keep a card busy: its measured time for a batch, beside a calculated one
for the kernels."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpupsi
from experiments import phantom
from experiments.machine_code import figures
from experiments.report import Report
from gpupsi._analysis.facts import facts_of
from gpupsi._backends.processors import Processor, choose_processors
from gpupsi._driver.schedule import Plan
from gpupsi._events.system import System
from gpupsi._methods.draws.run import SampleRun
from gpupsi._methods.jobs import NetworkJob, SystemJob
from gpupsi._methods.means.pairs import Lengths, PairsJob
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.samples import Averaging, SampleJob
from gpupsi._methods.means.tally import Tally
from gpupsi._methods.pairs.pilot import pairs_spec
from gpupsi._methods.rare import candidates
from gpupsi._methods.rare.ensemble import EnsembleJob, Scores
from gpupsi._methods.rare.start import start_for
from gpupsi._model.measures import chosen_measures, means_among, one_measure
from gpupsi._results import storage
from gpupsi._runs.options import Options
from gpupsi._stop import Stop

_OPTIONS = Options(seed=1, backend="cpu")
_SAMPLES = 2**17  # which only sizes the pilots


class Case(NamedTuple):
    job: SystemJob[Any]
    system: System  # whose events take the time
    consume: Callable[[Any], Any]  # what the caller's thread does with a part
    unsettled: Callable[[int, int], float]


def _from_the_past(job: NetworkJob[Any], consume: Callable[[Any], Any], system: System | None = None) -> Case:
    """The pilot runs on the CPU. Beyond it, a doubled horizon squares the share that is left."""
    job.worker(choose_processors("cpu", 1, None)[0], Stop())
    plan: Plan = job._plans.setdefault("cuda", replace(job._plans["cpu"], lag=0))

    def unsettled(begin: int, _: int) -> float:
        return float(np.interp(-begin, plan.horizons, plan.survival) ** max(-begin / plan.horizons[-1], 1))

    return Case(job, system or job.system, consume, unsettled)


def _pairs(name: str) -> Case:
    model = gpupsi.load(name)
    lengths = Lengths(**gpupsi.estimate(model, 64, method="pairs", seed=1, backend="cpu").tuning or {})
    times = gpupsi.coupling_times(model, 1000, method="pairs", seed=1, backend="cpu").times
    spec, asked = (
        pairs_spec(facts_of(model._network), lengths.shares_clocks),
        MeasureSet(means_among(chosen_measures(model, None)), facts_of(model._network).static_extent),
    )
    job = PairsJob(spec, 1, _OPTIONS, asked, lengths, corrects=True)
    return Case(
        job, job.system, Tally().plus, lambda begin, end: float(np.mean(times > end - lengths.length))
    )


def _rare(name: str) -> Case:
    """With the replicates of a run that is long enough to fill a card."""
    model = gpupsi.load(name)
    target = one_measure(model, next(iter(model.measures)))
    start = start_for(facts_of(model._network), target, _OPTIONS)
    if not (design := candidates.guided(start, target, _OPTIONS, None, None)):
        raise RuntimeError(f"{name} has no guide")
    design = replace(design, rounds=65 * design.ramp)

    def consume(scores: Scores) -> Any:
        return scores.added_to(np.zeros(design.rounds)), list(
            zip(scores.means.tolist(), scores.hits.tolist(), strict=True)
        )

    return _from_the_past(EnsembleJob(1, _OPTIONS, start, target, design, 0), consume, start.forward.system)


def _cases(folder: Path) -> Iterator[tuple[str, Case]]:
    for name in ("delta", "batch_tandem"):
        model = gpupsi.load(name)
        facts, last = facts_of(model._network), means_among(chosen_measures(model, model.queues[-1]))
        for label, measures in ("`estimate`", last), ("the report", {}):
            job = SampleJob(
                facts, 1, _OPTIONS, _SAMPLES, MeasureSet(measures, facts.static_extent), Averaging()
            )
            yield f"{label}, {name}", _from_the_past(job, Tally().plus)
    draws = SampleRun(gpupsi.load("delta"), _SAMPLES, _OPTIONS)
    if isinstance(draws.job, NetworkJob):
        path = folder / "samples.parquet"
        yield (
            "`sample` to Parquet, delta",
            _from_the_past(
                draws.job, lambda part: storage.write(path, draws.header, draws.layout, iter(part[:1]))
            ),
        )
    for name in ("delta", "kanban_line"):
        yield f"pairs, {name}", _pairs(name)
    yield "`rare_event`, rare_overflow", _rare("rare_overflow")


def _row(case: Case, turns: int) -> tuple[Any, ...]:
    job = case.job
    meter = phantom.Meter(figures(case.system, phantom.ARCHITECTURE).instructions, case.unsettled)
    with phantom.installed(meter):
        worker, seconds = job.worker(Processor("cuda"), Stop()), []
        size = min(worker.largest, max(job.most, job.fewest_granules * worker.granule))
        for _ in range(1 + turns):  # the first learns the card's pace
            meter.launches = meter.waits = meter.copied = 0
            began, before = meter.host_clock(), meter.kernel_seconds
            case.consume(worker.batch(size, size))
            seconds.append(meter.host_clock() - began)
    host, kernels = min(seconds[1:]), meter.kernel_seconds - before
    return (
        size,
        meter.launches,
        meter.waits,
        meter.copied,
        1e3 * host,
        size / host,
        1e3 * kernels,
        host / kernels,
    )


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cases = _cases(Path(folder))
        rows = [
            (name, *_row(case, report.size(5, 1)))
            for name, case in ([next(cases)] if report.quick else cases)
        ]
    columns = ["job", "batch", "launches", "waits", "bytes copied", "host, ms", "host could feed, a second"]
    report.table("host", [*columns, "kernels, ms (calculated)", "host ÷ kernels"], rows)
