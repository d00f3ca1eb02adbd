"""Probabilities far below what counting hits can reach."""

import contextlib
import math
import statistics
from dataclasses import asdict, replace

import numpy as np

from gpupsi._checks import check_memory
from gpupsi._errors import GpupsiError, ModelError
from gpupsi._events.extent import ranges_of
from gpupsi._methods.rare import levels, pilot
from gpupsi._methods.rare.ensemble import Axis, Design, EnsembleJob, StartJob
from gpupsi._methods.rare.settings import EnsembleSettings
from gpupsi._methods.rare.start import Start, start_for
from gpupsi._model import algebra, intervals
from gpupsi._model.expression import Code
from gpupsi._model.fields import Field
from gpupsi._model.measures import one_measure
from gpupsi._model.model import Model
from gpupsi._results.confidence import mean_of
from gpupsi._results.rare import RareEvent, diagnose
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import LAST_INDEX, Options
from gpupsi._runs.runner import Runner
from gpupsi._types import Array

_TYPICAL_SAMPLES = 256  # enough for the median and the spread of a level


def run(model: Model, measure: str | None, settings: EnsembleSettings, options: Options) -> RareEvent:
    if measure is None and len(model.measures) != 1:
        raise GpupsiError(
            f"say which event: give an expression, or one of the model's measures {list(model.measures)}."
        )
    name = next(iter(model.measures)) if measure is None else measure
    target = one_measure(model, name)
    least, most = intervals.extent(target, ranges_of(model._network))
    if least == most == 0:
        raise ModelError(f"measure: {name!r} is 0 in every state. Check it against the queues' capacities.")
    _levels(model, settings)  # a mistake must not be recorded as the checkpoint's task
    task = {"command": "rare", "measure": name, **asdict(settings), "confidence": options.confidence}
    del task["replicates"]  # more can be added
    with contextlib.closing(
        Checkpoint(options, model, task, lambda each: (one_measure(each, name), _levels(each, settings)))
    ) as store:
        return _run(model, name, settings, options, store)


def _levels(model: Model, settings: EnsembleSettings) -> tuple[Code, ...]:
    return tuple(Field(text, "level", model._scope).code() for text in settings.level or ())


def _run(
    model: Model, name: str, settings: EnsembleSettings, options: Options, store: Checkpoint
) -> RareEvent:
    target, state, replicates = one_measure(model, name), store.state, settings.replicates
    least, most = intervals.extent(target, model._network.rooms)
    start = start_for(model._network, target, options)
    if not state:
        design, planned = _plan(model, start, target, settings, store.seed, options)
        texts = [algebra.spelt(code, model._network.names) for code in design.levels]
        state |= {
            "design": vars(design) | {"levels": texts},
            "planned": planned,
            "done": [],
            "history": [0.0] * design.rounds,
        }
    stored = state["design"]
    codes = tuple(Field(text, "level", model._scope).code() for text in stored["levels"])
    design = Design(**stored | {"levels": codes, "axes": tuple(Axis(*axis) for axis in stored["axes"])})
    count, done, history = (
        replicates or max(state["planned"], len(state["done"])),
        state["done"],
        np.array(state["history"]),
    )
    if count < len(done):
        raise GpupsiError(
            f"{store.folder} holds {len(done):,} replicates already. Ask for at least that many."
        )

    whole = len(done)  # an interrupt must not part the replicates from their history

    def update() -> None:
        state.update(done=done[:whole], history=history.tolist())

    with (
        Runner(EnsembleJob(model, store.seed, options, start, target, design, 0), options) as runner,
        store.keeping(update) as save,
    ):
        for _, scores in runner.parts(range(count), "replicates", len(done)):
            for weights, hits in _checked(scores, name).transpose(2, 0, 1):
                mean = math.fsum(weights[design.ramp :]) / (design.rounds - design.ramp)
                done.append([mean, int(hits[design.ramp :].sum())])
                history, whole = history + weights, len(done)
            save()

    means, hits = np.array(done).T
    # The estimates are weights, not values of the measure: only its sign bounds them.
    interval = mean_of(
        means.tolist(),
        (0 if least >= 0 else -math.inf, most if least >= 0 and not means.any() else math.inf),
        options.confidence,
    )
    used = tuple(stored["levels"]), design.particles, design.steps, design.ramp, design.rounds
    return RareEvent(
        interval.value,
        interval.low,
        interval.high,
        diagnose(means, hits),
        means,
        history / count,
        name,
        *used,
        model,
        store.seed,
        options.confidence,
        (*model._notes, *start.notes),
    )


def _checked(scores: Array, name: str) -> Array:
    if np.isnan(scores).any():
        raise intervals.undefined(name)
    return scores


def _plan(
    model: Model,
    start: Start,
    target: Code,
    settings: EnsembleSettings,
    seed: int,
    options: Options,
) -> tuple[Design, int]:
    with Runner(StartJob(model, seed, options, start, _TYPICAL_SAMPLES), options) as runner:
        apart = range(LAST_INDEX - _TYPICAL_SAMPLES, LAST_INDEX)
        typical = np.concatenate([part for _, part in runner.parts(apart, "pilot")], axis=1)
    choices = levels.candidates(target, model._network, start.ranges, typical)
    if settings.level:
        choices = [_levels(model, settings)]
    designs = [
        d
        for each in choices
        for d in pilot.designs_for(start, each, typical, settings.particles, settings.steps)
    ]
    check_memory(designs[0].size * (100 + 16 * len(start.form.system.components)), "Use fewer particles.")

    def run(design: Design) -> Array:
        with Runner(EnsembleJob(model, seed, options, start, target, design, LAST_INDEX), options) as runner:
            parts = runner.parts(range(pilot.PILOT_REPLICATES), "pilot")
            return np.concatenate([np.nan_to_num(np.abs(scores[0])) for _, scores in parts], axis=1)

    if len(choices) == 1 and settings.rounds and settings.replicates:
        design, planned = designs[-1], settings.replicates
    else:
        z = statistics.NormalDist().inv_cdf((1 + options.confidence) / 2)
        design, planned = pilot.choose(designs, run, settings.relative_error, z)
    if settings.rounds:
        ramp = settings.rounds // 2 if settings.ramp is None else settings.ramp
        planned = max(
            planned * (design.rounds - design.ramp) // (settings.rounds - ramp),
            pilot.FEWEST_REPLICATES,
        )
        return replace(design, ramp=ramp, rounds=settings.rounds), min(planned, 2**16)
    ramp = design.ramp if settings.ramp is None else settings.ramp
    return replace(design, ramp=ramp, rounds=design.rounds - design.ramp + ramp), planned
