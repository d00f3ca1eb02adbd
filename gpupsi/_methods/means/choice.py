"""A sampling method and its tuning, where the call says which or how many. Counts of events decide, never the
clock."""

import functools
from typing import Any, NamedTuple

from gpupsi._analysis.facts import Facts
from gpupsi._backends.machine import Machine
from gpupsi._driver import diagnosis
from gpupsi._errors import CouplingError, GpupsiError
from gpupsi._events.spec import SystemSpec
from gpupsi._methods.forward.cuts import settling
from gpupsi._methods.jobs import sampling_spec
from gpupsi._methods.jumps import pilot as jump_pilot
from gpupsi._methods.jumps.running import jump_spec, piloting, whole_periods, widening
from gpupsi._methods.means import costs
from gpupsi._methods.means.jump_pairs import Durations, JumpPairsJob, durations_for, measured_paths, pair_cost
from gpupsi._methods.means.pairs import Lengths, PairsJob, lengths_for
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.request import Request
from gpupsi._methods.means.samples import Averaging, SampleJob
from gpupsi._methods.means.skipping import SkippingJob
from gpupsi._methods.means.tally import Tally
from gpupsi._methods.pairs import pilot
from gpupsi._methods.preparing import BackendFactory, preparing, try_coupling
from gpupsi._runs.options import Options
from gpupsi._runs.watching import watched

_DEAREST_SAMPLE = 2**20  # events; a model that goes by its start gets pairs where a sample costs more
_DRIFTING = "Runs from the start were still drifting, or still differed, at the end of the warm-up."
_UNKNOWN_SAMPLE = 2**24  # events, taken for a sample that no trial saw couple


class Choice(NamedTuple):
    method: str
    lengths: Lengths | Durations | None = None
    spec: SystemSpec | None = None  # as wide as the pilot needed
    warning: str = ""
    averaging: Averaging = Averaging()
    cost: float = 0.0  # of one index, where it is known
    pilot: Tally | None = None  # that has been run already
    skips: bool = False

    @property
    def tuning(self) -> dict[str, Any] | None:
        if self.lengths:
            return self.lengths._asdict()
        if self.skips:
            return {"skip": True}
        return (
            {"window": self.averaging.window, "stride": self.averaging.stride}
            if self.averaging.stride
            else None
        )

    def job(
        self, facts: Facts, measure_set: MeasureSet, seed: int, options: Options, samples: int
    ) -> PairsJob | JumpPairsJob | SampleJob | SkippingJob:
        if options.skip or self.skips:
            return SkippingJob(facts, seed, options, measure_set)
        if self.spec and isinstance(self.lengths, Durations):
            return JumpPairsJob(self.spec, seed, options, measure_set, self.lengths, self.method == "pairs")
        if self.spec and isinstance(self.lengths, Lengths):
            return PairsJob(self.spec, seed, options, measure_set, self.lengths, self.method == "pairs")
        return SampleJob(facts, seed, options, samples, measure_set, self.averaging)


def needs_samples(request: Request, options: Options) -> bool:
    return request.antithetic > 1 or request.window > 0 or options.unfinished == "bounds"


def choose(facts: Facts, measure_set: MeasureSet, request: Request, options: Options) -> Choice:
    if request.method == "forward":
        if takes_jumps(facts, options):
            return piloting(options, functools.partial(_forward_by_jumps, facts, measure_set))
        return watched(options, "pilot", lambda: _forward(facts, measure_set))
    if request.method == "pairs" or facts.network.needs_jumps:
        if needs_samples(request, options) or options.skip or request.method == "samples":
            raise GpupsiError(
                "the means of a model with schedules, forks or events that take no time come from the "
                "solver or "
                "from pairs. Leave out the method, and the options of exact samples."
            )
        return pairs(facts, measure_set, options, options.max_horizon)
    if options.skip:
        return skipping(facts, measure_set, options, options.max_horizon)
    if request.method == "auto" and not (
        needs_samples(request, options) or options.split or options.max_horizon
    ):
        found = preparing(options, functools.partial(_samples_or_pairs, facts, measure_set, options))
        if found.method == "pairs":
            return found
    found = Choice("samples", averaging=Averaging(request.antithetic, request.window))
    if request.is_aimless:
        return found._replace(
            cost=preparing(options, functools.partial(_sample_cost, facts, measure_set, request, options))
        )
    return found


def resumed(facts: Facts, request: Request, stored: dict[str, Any]) -> Choice:
    method, tuning = stored.get("method", "samples"), stored.get("tuning")
    if method != request.method != "auto" or method == "forward" != request.method:
        raise GpupsiError(
            f"this checkpoint is of another method ({method}, not {request.method}). Name another folder."
        )
    if tuning and tuning.get("skip"):
        return Choice(method, skips=True)
    if tuning and "pace" in tuning:
        return Choice(method, Durations(**tuning), jump_spec(facts), stored["warning"])
    if method == "samples":
        return Choice(
            method, averaging=Averaging(**tuning) if tuning else Averaging(request.antithetic, request.window)
        )
    lengths = Lengths(**tuning or {})
    return Choice(method, lengths, pilot.pairs_spec(facts, lengths.shares_clocks), stored["warning"])


def takes_jumps(facts: Facts, options: Options) -> bool:
    return watched(options, "analysing", lambda: jump_pilot.is_cheaper(facts))


def pairs(facts: Facts, measure_set: MeasureSet, options: Options, limit: int | None) -> Choice:
    """On the cheaper loop."""
    if not takes_jumps(facts, options):
        return preparing(options, functools.partial(_uniformised_pairs, facts, measure_set, limit))
    paths = functools.partial(measured_paths, measure_set)
    found = piloting(options, lambda machine: jump_pilot.learn(facts, machine, limit, paths))
    durations = durations_for(found.time, found.apart, found.pace)
    return with_lengths(Choice("pairs", None, found.spec, found.warning), durations, measure_set)


def skipping(facts: Facts, measure_set: MeasureSet, options: Options, limit: int | None) -> Choice:
    return Choice("samples", skips=True, cost=SkippingJob(facts, 0, options, measure_set, limit).cost)


def _uniformised_pairs(
    facts: Facts, measure_set: MeasureSet, limit: int | None, open_backend: BackendFactory
) -> Choice:
    spec, coupling, events, warning = pilot.learn(facts, open_backend, limit)
    return with_lengths(
        Choice("pairs", None, spec, warning),
        lengths_for(events, spec, measure_set, coupling.period),
        measure_set,
    )


def with_lengths(choice: Choice, lengths: Lengths | Durations, measure_set: MeasureSet) -> Choice:
    assert choice.spec
    if isinstance(lengths, Durations):
        cost = pair_cost(measured_paths(measure_set, choice.spec.system), lengths)
        return choice._replace(lengths=lengths, cost=cost)
    events, looks = lengths.length + 2 * lengths.warm_up, lengths.length // lengths.stride
    return choice._replace(
        lengths=lengths, cost=costs.run_cost(choice.spec.system, measure_set, events, looks)
    )


def _forward(facts: Facts, measure_set: MeasureSet) -> Choice:
    """The warm-up is the time after which the counts of many runs had stopped drifting."""
    spec = pilot.pairs_spec(facts)
    _, run = settling(facts, list(range(len(facts.network.queues))), spec.extent)
    lengths = lengths_for(run.events // (8 if run.unsettled else 1), spec, measure_set)
    return with_lengths(
        Choice("forward", None, spec, _DRIFTING if run.unsettled else ""), lengths, measure_set
    )


def _forward_by_jumps(facts: Facts, measure_set: MeasureSet, machine: Machine) -> Choice:
    spec, run = widening(jump_spec(facts), functools.partial(jump_pilot.settle, machine))
    durations = durations_for(
        whole_periods(facts.network, run.time / (1 if run.is_settled else 8)), 0, run.pace
    )
    return with_lengths(
        Choice("forward", None, spec, "" if run.is_settled else _DRIFTING), durations, measure_set
    )


def _sample_cost(
    facts: Facts, measure_set: MeasureSet, request: Request, options: Options, open_backend: BackendFactory
) -> float:
    spec = sampling_spec(facts, options)
    codes = None if measure_set.needs_states or request.window else list(measure_set.of_state.values())
    events = try_coupling(facts, spec, codes, open_backend).cost or _UNKNOWN_SAMPLE
    events = 2 * min(events, options.max_horizon or events) + request.window
    return request.antithetic * costs.run_cost(
        spec.system, measure_set, events, 1 + len(Averaging(1, request.window).looks)
    )


def _samples_or_pairs(
    facts: Facts, measure_set: MeasureSet, options: Options, open_backend: BackendFactory
) -> Choice:
    """This rule is frozen, as the mean of n exact samples is."""
    diagnosis.refuse(facts.forgotten_start)
    keeps_samples = not facts.goes_by_start
    if several := facts.faults.several_classes:
        diagnosis.refuse(None if keeps_samples else several)
        return Choice("samples")  # whose measures may still settle, and whose error says why not
    # A box may hold states that the start never leads to. A measure may then settle often, but not always.
    codes = list(measure_set.of_state.values()) if keeps_samples and not measure_set.needs_states else None
    trial = try_coupling(facts, sampling_spec(facts, options), codes, open_backend)
    if trial.horizon and (keeps_samples or trial.cost <= _DEAREST_SAMPLE):
        return Choice("samples")
    try:
        if not (trial.horizon or keeps_samples):
            return pairs(facts, measure_set, options, options.max_horizon)
        found = _uniformised_pairs(facts, measure_set, options.max_horizon, open_backend)
    except CouplingError:
        if trial.horizon or keeps_samples:  # a slow model, whose samples may yet couple
            return Choice("samples")
        raise
    return Choice("samples") if found.warning else found
