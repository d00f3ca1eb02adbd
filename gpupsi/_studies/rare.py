"""Probabilities far below what counting hits can reach."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gpupsi._backends.places import Device
from gpupsi._errors import GpupsiError, ModelError
from gpupsi._events.lowering import lower
from gpupsi._model import intervals
from gpupsi._model.expression import Code
from gpupsi._model.fields import Field
from gpupsi._model.model import Model
from gpupsi._results.confidence import mean_of
from gpupsi._results.rare import RareEvent, diagnose
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import LAST_INDEX, Options, check_memory, checked_options, optional_whole, within
from gpupsi._runs.runner import Runner
from gpupsi._studies import ensemble_pilot, levels
from gpupsi._studies.common import checked_network, documented, one_measure
from gpupsi._studies.ensemble import Axis, Design, EnsembleJob
from gpupsi._studies.rows import Drawing
from gpupsi._types import Array, PathLike

_TYPICAL_SAMPLES = 256


@dataclass(frozen=True)
class Wishes:
    """The user's settings; the rest are chosen."""

    level: tuple[str, ...] | None = None
    particles: int | None = None
    steps: int | None = None
    ramp: int | None = None
    rounds: int | None = None
    relative_error: float = 0.05


@documented
def rare_event(
    model: Model,
    measure: str | None = None,
    *,
    level: str | Sequence[str] | None = None,
    relative_error: float = 0.05,
    replicates: int | None = None,
    particles: int | None = None,
    steps: int | None = None,
    ramp: int | None = None,
    rounds: int | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    device: Device = None,
    client: Any = None,
    progress: bool | None = None,
    phase_bounds: str = "set",
    split: int | None = None,
    max_horizon: int | None = None,
    checkpoint: PathLike | None = None,
) -> RareEvent:
    """Estimate a tiny steady-state probability with a weighted ensemble started from exact samples.

    The estimate is unbiased whatever the settings; they decide its variance. Those left out are chosen
    from the model and a pilot, which is then discarded. Check the result's ``trusted``.

    Parameters
    ----------
    model : Model
    measure : str, optional
        The name of one of the model's measures, or an expression. By default the model's only measure.
    level : str or list of str, optional
        An expression that grows on the way to the event, with a bin for each whole value. Up to three
        make a grid of bins. Unless `steps` is given, the pilot may divide one to widen its bins.
    relative_error : float
        The half-width to aim for, as a share of the value.
    replicates : int, optional
        Independent runs, whose spread gives the interval.
    particles : int, optional
        Particles kept in each bin.
    steps : int, optional
        Events in each round, between two resamplings.
    ramp, rounds : int, optional
        The rounds that pass before the average begins, and the rounds in all.
    {common}

    Returns
    -------
    RareEvent
    """
    options = checked_options(backend, threads, device, client, progress, phase_bounds, split, max_horizon)
    texts = (
        None
        if level is None
        else Field(
            level if isinstance(level, str) else list(level),
            "level",
            checked_network(model, "a rare event")._scope,
        )
    )
    wishes = Wishes(
        None
        if texts is None
        else tuple(item.value for item in texts.items(3, lone=str) if item.code()) or None,
        optional_whole("particles", particles, 1, 2**16),
        optional_whole("steps", steps, 1, 2**20),
        optional_whole("ramp", ramp, 0, 2**24),
        optional_whole("rounds", rounds, 1 + (ramp or 0), 2**24),
        within("relative_error", relative_error, 0, 1),
    )
    count = optional_whole("replicates", replicates, 2, 2**24)
    return run_rare(
        model, measure, wishes, count, within("confidence", confidence, 0, 1), seed, options, checkpoint
    )


def run_rare(
    model: Model,
    measure: str | None,
    wishes: Wishes,
    replicates: int | None,
    confidence: float,
    seed: int | None,
    options: Options,
    folder: PathLike | None = None,
) -> RareEvent:
    model = checked_network(model, "a rare event")
    if measure is None and len(model.measures) != 1:
        raise GpupsiError(
            f"say which event: give an expression, or one of the model's measures {list(model.measures)}."
        )
    name = next(iter(model.measures)) if measure is None else measure
    target = one_measure(model, name)
    least, most = intervals.extent(target, model.capacities)
    if least == most == 0:
        raise ModelError(f"measure: {name!r} is 0 in every state. Check it against the queues' capacities.")
    store = Checkpoint(folder, model, seed, {"command": "rare", "measure": name, **asdict(wishes)})
    state = store.state
    if not state:
        design, planned = _plan(model, target, wishes, replicates, confidence, store.seed, options)
        texts = [levels.spelt(code, model.queues) for code in design.levels]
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
        raise GpupsiError(f"{folder} holds {len(done):,} replicates already. Ask for at least that many.")

    def update() -> None:
        state.update(done=done, history=history.tolist())

    with (
        Runner(EnsembleJob(model, store.seed, options, target, design, 0), options) as runner,
        store.keeping(update) as save,
    ):
        for _, scores in runner.parts(range(count), "replicates", len(done)):
            for weights, hits in _checked(scores, name).transpose(2, 0, 1):
                mean = math.fsum(weights[design.ramp :]) / (design.rounds - design.ramp)
                done, history = [*done, [mean, int(hits[design.ramp :].sum())]], history + weights
            save()

    means, hits = np.array(done).T
    # The estimates are weights, not values of the measure: only its sign bounds them.
    interval = mean_of(
        means.tolist(),
        (0 if least >= 0 else -math.inf, most if least >= 0 and not means.any() else math.inf),
        confidence,
    )
    settings = tuple(stored["levels"]), design.particles, design.steps, design.ramp, design.rounds
    return RareEvent(
        interval.value,
        interval.low,
        interval.high,
        diagnose(means, hits),
        means,
        history / count,
        name,
        *settings,
        model,
        store.seed,
        confidence,
    )


def _checked(scores: Array, name: str) -> Array:
    if np.isnan(scores).any():
        raise intervals.undefined(name)
    return scores


def _plan(
    model: Model,
    target: Code,
    wishes: Wishes,
    replicates: int | None,
    confidence: float,
    seed: int,
    options: Options,
) -> tuple[Design, int]:
    typical = Drawing(model, _TYPICAL_SAMPLES, seed, LAST_INDEX - _TYPICAL_SAMPLES, options).whole().counts.T
    choices = levels.candidates(target, model._network, typical)
    if wishes.level:
        choices = [tuple(Field(text, "level", model._scope).code() for text in wishes.level)]
    system = lower(model._network, options.phase_sets)
    designs = [
        d
        for each in choices
        for d in ensemble_pilot.designs_for(system, each, typical, wishes.particles, wishes.steps)
    ]
    check_memory(designs[0].size * (100 + 16 * len(system.components)), "Use fewer particles.")

    def run(design: Design) -> Array:
        with Runner(EnsembleJob(model, seed, options, target, design, LAST_INDEX), options) as runner:
            parts = runner.parts(range(ensemble_pilot.PILOT_REPLICATES), "pilot")
            return np.concatenate([np.nan_to_num(np.abs(scores[0])) for _, scores in parts], axis=1)

    if len(choices) == 1 and wishes.rounds and replicates:
        design, planned = designs[-1], replicates
    else:
        z = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
        design, planned = ensemble_pilot.choose(designs, run, wishes.relative_error, z)
    if wishes.rounds:
        ramp = wishes.rounds // 2 if wishes.ramp is None else wishes.ramp
        planned = max(
            planned * (design.rounds - design.ramp) // (wishes.rounds - ramp),
            ensemble_pilot.FEWEST_REPLICATES,
        )
        return replace(design, ramp=ramp, rounds=wishes.rounds), min(planned, 2**16)
    ramp = design.ramp if wishes.ramp is None else wishes.ramp
    return replace(design, ramp=ramp, rounds=design.rounds - design.ramp + ramp), planned
