"""One rare-event estimate: its pilot, its replicates, its stopping rule and its checkpoint."""

import contextlib
import functools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np

from gpupsi._analysis.compatibility import GUIDED_FORMAT, REDUCED_FORMAT
from gpupsi._analysis.facts import facts_of
from gpupsi._analysis.feeders import without_feeders
from gpupsi._analysis.ordered_forks import in_counts
from gpupsi._budget import SECOND, Budget, OverBudget
from gpupsi._checks import check_memory
from gpupsi._errors import GpupsiError, ModelError
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.stopping import relative_error
from gpupsi._methods.rare import by_jumps, candidates, levels, pilot
from gpupsi._methods.rare.design import LEARNT, Axis, Design
from gpupsi._methods.rare.ensemble import EnsembleJob, StartJob
from gpupsi._methods.rare.settings import EnsembleSettings
from gpupsi._methods.rare.start import Start, start_for
from gpupsi._methods.solver.run import steady_law
from gpupsi._model.derived import Personal
from gpupsi._model.fields import Field
from gpupsi._model.measures import named_measure, one_measure
from gpupsi._model.model import Model
from gpupsi._model.network import Network
from gpupsi._results.confidence import Estimate, mean_of
from gpupsi._results.rare import RareEvent, diagnose
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import LAST_INDEX, Options
from gpupsi._runs.runner import Runner
from gpupsi._types import Array

_DEFAULT_SECONDS = 55  # so that a command ends within a minute
_QUICK_STATES = 6000  # that the solver takes in well under a second
_TYPICAL_SAMPLES = 256  # enough for the median and the spread of a level


def run(model: Model, measure: str | None, settings: EnsembleSettings, options: Options) -> RareEvent:
    if measure is None and len(model.measures) != 1:
        raise GpupsiError(
            f"say which event: give an expression, or one of the model's measures {list(model.measures)}."
        )
    name = next(iter(model.measures)) if measure is None else measure
    if isinstance(own := named_measure(model, name, "measure"), Personal):
        return by_jumps.run(model, name, own, settings, options, None)
    target = _target(model, name)
    least, most = intervals.extent(target, facts_of(_network(model)).static_extent.ranges)
    if least == most == 0:
        raise ModelError(f"measure: {name!r} is 0 in every state. Check it against the queues' capacities.")
    if not in_counts(model._network).formulas and by_jumps.suits(facts_of(model._network), settings, options):
        return by_jumps.run(model, name, target, settings, options, _exact(model, name))
    _levels(model, settings)  # a mistake must not be recorded as the checkpoint's task
    task = {"command": "rare", "measure": name, **asdict(settings), "confidence": options.confidence}
    del task["replicates"], task["seconds"]  # more can be added
    with contextlib.closing(
        Checkpoint(options, model, task, lambda each: (_target(each, name), _levels(each, settings)))
    ) as store:
        return _run(model, name, settings, options, store)


def _network(model: Model) -> Network:
    return in_counts(model._network).network


def _target(model: Model, name: str) -> Code:
    return in_counts(model._network).code(one_measure(model, name))


def _levels(model: Model, settings: EnsembleSettings) -> tuple[Code, ...]:
    return _codes(model, settings.level or ())


def _codes(model: Model, texts: Sequence[str]) -> tuple[Code, ...]:
    return (
        ()
        if tuple(texts) == (LEARNT,)
        else tuple(
            in_counts(model._network).code(Field(text, "level", model._scope).code()) for text in texts
        )
    )


def _run(
    model: Model, name: str, settings: EnsembleSettings, options: Options, store: Checkpoint
) -> RareEvent:
    target, state, replicates = _target(model, name), store.state, settings.replicates
    least, most = intervals.extent(target, _network(model).rooms)
    clock = pilot.Clock(settings.seconds or (None if replicates else _DEFAULT_SECONDS))
    # A checkpoint's replicates, and a level of the user's own, are of the network that they were chosen for.
    is_reduced = state.get("is reduced", False) if state else not settings.level
    network = (
        without_feeders(_network(model), algebra.components_in(target)) if is_reduced else _network(model)
    )
    start = start_for(facts_of(network), target, options)
    learnt = functools.cache(
        lambda: candidates.guided(start, target, options, settings.particles, settings.steps)
    )
    if not state:
        design, planned = _plan(
            model, start, target, settings, replace(options, seed=store.seed), learnt, clock
        )
        texts = [algebra.spelt(code, _network(model).names) for code in design.levels] or [LEARNT]
        fields = {key: value for key, value in vars(design).items() if key != "guide"} | {"levels": texts}
        state |= {
            "design": fields,
            "planned": planned,
            "first": planned,
            "is reduced": network != _network(model),
            "done": [],
            "history": [0.0] * design.rounds,
        }
    stored = state["design"]
    design = Design(
        **stored
        | {"levels": _codes(model, stored["levels"]), "axes": tuple(Axis(*a) for a in stored["axes"])}
    )
    if not design.levels:
        design = replace(design, guide=_required(learnt()).guide)
    if network != _network(model):
        store.require_format(REDUCED_FORMAT)
    if design.guide or start.warm_up:
        store.require_format(GUIDED_FORMAT)
    count, done, history = (
        replicates or max(state["planned"], len(state["done"])),
        state["done"],
        np.array(state["history"]),
    )
    if count < len(done):
        raise GpupsiError(
            f"{store.folder} holds {len(done):,} replicates already. Ask for at least that many."
        )

    whole, job = len(done), EnsembleJob(store.seed, options, start, target, design, 0)

    def update() -> None:  # an interrupt must not part the replicates from their history
        state.update(done=done[:whole], history=history.tolist())

    with Runner(job, options) as runner, store.keeping(update) as save:
        while True:
            began, drawn = time.monotonic(), count - len(done)
            for _, scores in runner.parts(range(count), "replicates", len(done)):
                total = scores.added_to(history)
                if np.isnan(total).any() or np.isnan(scores.means).any():
                    raise intervals.undefined(name)
                done += zip(scores.means.tolist(), scores.hits.tolist(), strict=True)
                history, whole = total, len(done)
                save()
            means, hits = np.array(done).T
            interval, warnings = _interval(means, (least, most), options.confidence), diagnose(means, hits)
            if replicates or "first" not in state:  # without it, the plan was for good
                break
            affordable = clock.affordable(drawn / (time.monotonic() - began)) if drawn else math.inf
            excess = relative_error(interval) / settings.relative_error
            if not (more := pilot.more_replicates(count, state["first"], excess, bool(warnings), affordable)):
                break
            state["planned"] = count = count + more

    used = tuple(stored["levels"]), design.particles, design.steps, design.ramp, design.rounds
    return RareEvent(
        interval.value,
        interval.low,
        interval.high,
        warnings,
        means,
        history / design.shown(count),
        name,
        *used,
        model,
        store.seed,
        options.confidence,
        (*model._notes, *start.notes, *_short(interval, settings)),
        _exact(model, name),
    )


def _interval(means: Array, extent: tuple[float, float], confidence: float) -> Estimate:
    """The estimates are weights, not values of the measure: only its sign bounds them."""
    least, most = extent
    ends = 0 if least >= 0 else -math.inf, most if least >= 0 and not means.any() else math.inf
    return mean_of(means.tolist(), ends, confidence)


def _short(interval: Estimate, settings: EnsembleSettings) -> list[str]:
    error = relative_error(interval)
    note = f"The relative error is {error:.2g}, not {settings.relative_error:g}: allow more time."
    return [note] if not settings.replicates and settings.relative_error < error < math.inf else []


def _exact(model: Model, name: str) -> float | None:
    with contextlib.suppress(GpupsiError, OverBudget):
        facts = facts_of(_network(model))
        measure_set = MeasureSet({name: _target(model, name)}, facts.static_extent)
        solution = steady_law(model, facts, [measure_set], _QUICK_STATES, Budget(2 * SECOND))[0]
        return None if solution.error else solution[name]
    return None


def _required(design: Design | None) -> Design:
    if design is None:
        raise GpupsiError(
            "level: none can be learnt here, as the order of customers matters or the event names too many "
            "queues. Leave level out, or give an expression."
        )
    return design


def _plan(
    model: Model,
    start: Start,
    target: Code,
    settings: EnsembleSettings,
    options: Options,
    learnt: Callable[[], Design | None],
    clock: pilot.Clock,
) -> tuple[Design, int]:
    seed, given = options.seed or 0, _levels(model, settings)

    def designs() -> Iterator[Design]:
        if not given and (first := _required(learnt()) if settings.level else learnt()):
            yield first
        if settings.level and not given:
            return
        with Runner(StartJob(seed, options, start, _TYPICAL_SAMPLES), options) as runner:
            apart = range(LAST_INDEX - _TYPICAL_SAMPLES, LAST_INDEX)
            typical = np.concatenate([part for _, part in runner.parts(apart, "pilot")], axis=1)
        for each in [given] if given else levels.candidates(target, start.facts, start.ranges, typical):
            yield from candidates.designs_for(start, each, typical, settings.particles, settings.steps)

    def checked(design: Design) -> Design:
        check_memory(design.size * (100 + 16 * len(start.spec.system.components)), "Use fewer particles.")
        return design

    def run(design: Design) -> tuple[Array, float]:
        with Runner(EnsembleJob(seed, options, start, target, design, LAST_INDEX), options) as runner:
            began, parts = time.monotonic(), runner.parts(range(pilot.PILOT_REPLICATES), "pilot")
            weights = np.concatenate([np.nan_to_num(np.abs(scores.weights)) for _, scores in parts]).T
            return weights, time.monotonic() - began

    if settings.level and settings.rounds and settings.replicates:
        design, planned = checked(list(designs())[-1]), settings.replicates
    else:
        aim = settings.relative_error / statistics.NormalDist().inv_cdf((1 + options.confidence) / 2)
        design, planned = pilot.choose(map(checked, designs()), run, aim, clock, not settings.particles)
    if settings.rounds:
        ramp = settings.rounds // 2 if settings.ramp is None else settings.ramp
        planned = max(
            planned * (design.rounds - design.ramp) // (settings.rounds - ramp), pilot.FEWEST_REPLICATES
        )
        return replace(design, ramp=ramp, rounds=settings.rounds), min(planned, 2**16)
    ramp = design.ramp if settings.ramp is None else settings.ramp
    return replace(design, ramp=ramp, rounds=design.rounds - design.ramp + ramp), planned
