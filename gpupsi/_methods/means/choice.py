"""Which method an estimate takes, and how it is tuned. The choice goes by counts of events, never by the
clock."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend
from gpupsi._driver import diagnosis
from gpupsi._driver.extents import settling
from gpupsi._driver.faults import faults_of
from gpupsi._driver.trial import Verdict
from gpupsi._driver.widening import Form
from gpupsi._errors import CouplingError, GpupsiError, notice
from gpupsi._events.extent import goes_by_start
from gpupsi._events.stream import Stream
from gpupsi._methods.jobs import sampling_form
from gpupsi._methods.means.pairs import Lengths, PairsJob, lengths_for
from gpupsi._methods.means.quantities import Asked
from gpupsi._methods.means.request import Request
from gpupsi._methods.pairs import pilot
from gpupsi._methods.pairs.coupling import Pairs
from gpupsi._methods.preparing import Opener, preparing, tried
from gpupsi._model import intervals
from gpupsi._model.network import Network
from gpupsi._runs.options import Options

_DEAREST_SAMPLE = 2**20  # events; a model that 1.0.0 did not take gets pairs where a sample costs more
_WORTH_A_NOTICE = (
    2**15,
    2**27,
)  # events for one sample and for all, from which trying pairs costs little beside them
_GAIN = 10  # times, by which pairs must be faster for a notice
_COMPARED = 64  # pairs


class Choice(NamedTuple):
    method: str
    lengths: Lengths | None = None
    form: Form | None = None  # as wide as the pilot needed
    warning: str = ""


def choose(network: Network, asked: Asked, request: Request, options: Options) -> Choice:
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
        return _forward(network, asked)
    method = _pairs if request.method == "pairs" else _automatic
    return preparing(options, functools.partial(method, network, asked, request, options))


def _pairs(network: Network, asked: Asked, _: Request, options: Options, open_: Opener) -> Choice:
    form, coupling, events, warning = pilot.learn(network, open_, options.max_horizon)
    return Choice("pairs", lengths_for(events, form, asked, coupling.period), form, warning)


def _forward(network: Network, asked: Asked) -> Choice:
    """The warm-up is the time after which the counts of many runs had stopped drifting."""
    form = pilot.pairs_form(network)
    _, run = settling(network, list(range(len(network.queues))), form.extent)
    warning = "Runs from the start were still drifting, or still differed, at the end of the warm-up."
    return Choice(
        "forward",
        lengths_for(run.events // (8 if run.unsettled else 1), form, asked),
        form,
        warning if run.unsettled else "",
    )


def _automatic(network: Network, asked: Asked, request: Request, options: Options, open_: Opener) -> Choice:
    diagnosis.refuse(diagnosis.closed_population(network))
    is_old = not goes_by_start(network)  # release 1.0.0 took it, so it keeps its samples at any cost
    if several := faults_of(network).several_classes:
        diagnosis.refuse(None if is_old else several)
        return Choice("samples")  # whose measures may still settle, and whose error says why not
    # A box may hold states that the start never leads to. A measure may then settle often, but not always.
    codes = list(asked.of_state.values()) if is_old and not asked.needs_states else None
    verdict = tried(sampling_form(network, options), codes, open_)
    if verdict.horizon and (is_old or verdict.cost <= _DEAREST_SAMPLE):
        if verdict.cost >= _WORTH_A_NOTICE[0] and verdict.cost * (request.n or 10**4) >= _WORTH_A_NOTICE[1]:
            with contextlib.suppress(CouplingError):
                _compare(network, asked, verdict, options, open_)
        return Choice("samples")
    try:
        found = _pairs(network, asked, request, options, open_)
    except CouplingError:
        if verdict.horizon or is_old:  # a slow model, whose samples may yet couple
            return Choice("samples")
        raise
    return Choice("samples") if found.warning and (verdict.horizon or is_old) else found


def _compare(network: Network, asked: Asked, verdict: Verdict, options: Options, open_: Opener) -> None:
    """By variance times events, for the measure that gains least."""
    form, coupling, events, warning = pilot.learn(network, open_, min(verdict.cost, 2**18))
    lengths, opened = lengths_for(events, form, asked, coupling.period), open_(form)
    job = PairsJob(form, 0, options, asked, lengths, corrects=False)

    def variances(backend: Backend) -> list[tuple[float, float]]:
        ends = Pairs(backend, Stream(0, 0), 4 * _COMPARED, 0)
        ends.advance(2 * lengths.warm_up)
        states, tally = backend.download(ends.first[1]), job.part(backend, 0, _COMPARED)
        singles = (float(np.var(intervals.values(code, states))) for code in asked.codes(backend.system))
        spreads = (
            (e.high - e.low) ** 2 / 16 * _COMPARED for e in tally.estimates(job.quantities, 0.95).values()
        )
        return list(zip(singles, spreads, strict=True))

    gains = [
        single * verdict.cost / (spread * lengths.length)
        for single, spread in opened.run(variances)
        if single > 0 < spread
    ]
    if gains and not warning and min(gains) >= _GAIN:
        notice(
            f"method='pairs' would give these intervals about {float(f'{min(gains):.1g}'):,.0f} times "
            "sooner, also without bias."
        )
