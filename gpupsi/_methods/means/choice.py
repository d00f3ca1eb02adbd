"""Which method an estimate takes, and how it is tuned. The choice goes by counts of events, never by the
clock."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import Backend
from gpupsi._driver import diagnosis
from gpupsi._driver.trial import CouplingTrial
from gpupsi._errors import CouplingError, GpupsiError, notice
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._expressions import intervals
from gpupsi._methods.forward.cuts import settling
from gpupsi._methods.jobs import sampling_spec
from gpupsi._methods.means.pairs import Lengths, PairsJob, lengths_for
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.request import Request
from gpupsi._methods.pairs import pilot
from gpupsi._methods.pairs.coupling import Pairs
from gpupsi._methods.preparing import BackendFactory, preparing, try_coupling
from gpupsi._runs.options import Options

_DEAREST_SAMPLE = 2**20  # events; a model that goes by its start gets pairs where a sample costs more
_WORTH_A_NOTICE = (
    2**15,
    2**27,
)  # events for one sample and for all, from which trying pairs costs little beside them
_GAIN = 10  # times, by which pairs must be faster for a notice
_COMPARED = 64  # pairs


class Choice(NamedTuple):
    method: str
    lengths: Lengths | None = None
    spec: SystemSpec | None = None  # as wide as the pilot needed
    warning: str = ""


def choose(facts: Facts, measure_set: MeasureSet, request: Request, options: Options) -> Choice:
    for_samples = request.antithetic > 1 or request.window or options.unfinished == "bounds"
    if request.method in ("pairs", "forward") and for_samples:
        raise GpupsiError(
            f"antithetic, window and unfinished apply to exact samples. Leave them out of {request.method}."
        )
    if request.method == "samples" or (
        request.method == "auto" and (for_samples or options.split or options.max_horizon)
    ):
        return Choice("samples")
    if request.method == "forward":
        return _forward(facts, measure_set)
    method = _pairs if request.method == "pairs" else _automatic
    return preparing(options, functools.partial(method, facts, measure_set, request, options))


def _pairs(
    facts: Facts, measure_set: MeasureSet, _: Request, options: Options, open_backend: BackendFactory
) -> Choice:
    spec, coupling, events, warning = pilot.learn(facts, open_backend, options.max_horizon)
    return Choice("pairs", lengths_for(events, spec, measure_set, coupling.period), spec, warning)


def _forward(facts: Facts, measure_set: MeasureSet) -> Choice:
    """The warm-up is the time after which the counts of many runs had stopped drifting."""
    spec = pilot.pairs_spec(facts)
    _, run = settling(facts, list(range(len(facts.network.queues))), spec.extent)
    warning = "Runs from the start were still drifting, or still differed, at the end of the warm-up."
    return Choice(
        "forward",
        lengths_for(run.events // (8 if run.unsettled else 1), spec, measure_set),
        spec,
        warning if run.unsettled else "",
    )


def _automatic(
    facts: Facts, measure_set: MeasureSet, request: Request, options: Options, open_backend: BackendFactory
) -> Choice:
    diagnosis.refuse(facts.forgotten_start)
    keeps_samples = not facts.goes_by_start  # its choice of samples is frozen
    if several := facts.faults.several_classes:
        diagnosis.refuse(None if keeps_samples else several)
        return Choice("samples")  # whose measures may still settle, and whose error says why not
    # A box may hold states that the start never leads to. A measure may then settle often, but not always.
    codes = list(measure_set.of_state.values()) if keeps_samples and not measure_set.needs_states else None
    trial = try_coupling(facts, sampling_spec(facts, options), codes, open_backend)
    if trial.horizon and (keeps_samples or trial.cost <= _DEAREST_SAMPLE):
        if trial.cost >= _WORTH_A_NOTICE[0] and trial.cost * (request.n or 10**4) >= _WORTH_A_NOTICE[1]:
            with contextlib.suppress(CouplingError):
                _compare(facts, measure_set, trial, options, open_backend)
        return Choice("samples")
    try:
        found = _pairs(facts, measure_set, request, options, open_backend)
    except CouplingError:
        if trial.horizon or keeps_samples:  # a slow model, whose samples may yet couple
            return Choice("samples")
        raise
    return Choice("samples") if found.warning and (trial.horizon or keeps_samples) else found


def _compare(
    facts: Facts,
    measure_set: MeasureSet,
    trial: CouplingTrial,
    options: Options,
    open_backend: BackendFactory,
) -> None:
    """By variance times events, for the measure that gains least."""
    spec, coupling, events, warning = pilot.learn(facts, open_backend, min(trial.cost, 2**18))
    lengths, opened = lengths_for(events, spec, measure_set, coupling.period), open_backend(spec)
    job = PairsJob(spec, 0, options, measure_set, lengths, corrects=False)

    def variances(backend: Backend) -> list[tuple[float, float]]:
        ends = Pairs(backend, Stream(0, 0), 4 * _COMPARED, 0)
        ends.advance(2 * lengths.warm_up)
        states, tally = backend.download(ends.first[1]), job.part(backend, 0, _COMPARED)
        singles = (
            float(np.var(intervals.values(code, states))) for code in measure_set.codes(backend.system)
        )
        spreads = (
            (e.high - e.low) ** 2 / 16 * _COMPARED for e in tally.estimates(job.quantities, 0.95).values()
        )
        return list(zip(singles, spreads, strict=True))

    gains = [
        single * trial.cost / (spread * lengths.length)
        for single, spread in opened.run(variances)
        if single > 0 < spread
    ]
    if gains and not warning and min(gains) >= _GAIN:
        notice(
            f"method='pairs' would give these intervals about {float(f'{min(gains):.1g}'):,.0f} times "
            "sooner, also without bias."
        )
