"""A rare event by an ensemble on the jump loop: in the steady state, or in a customer's times."""

import contextlib
import math

import numpy as np

from gpupsi._analysis.facts import Facts, facts_of
from gpupsi._backends.machine import Machine
from gpupsi._budget import SECOND, Budget, OverBudget
from gpupsi._errors import GpupsiError
from gpupsi._events.spec import SystemSpec
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.customers import exact
from gpupsi._methods.customers.question import Question, kinks
from gpupsi._methods.forward.cuts import refuse_overload
from gpupsi._methods.jumps.pilot import is_cheaper, settle
from gpupsi._methods.jumps.running import jump_spec, piloting, widening
from gpupsi._methods.means.stopping import relative_error
from gpupsi._methods.rare import in_time
from gpupsi._methods.rare.in_time import Aim, InTimeJob, Layout
from gpupsi._methods.rare.settings import EnsembleSettings
from gpupsi._model.derived import Personal
from gpupsi._model.fields import Field
from gpupsi._model.model import Model
from gpupsi._model.network import UNLIMITED
from gpupsi._results.confidence import Estimate, mean_of
from gpupsi._results.rare import RareEvent, diagnose
from gpupsi._runs.options import Options, seed_or_fresh
from gpupsi._types import Array

_VERY_STIFF = 300  # void events for each other, from which this beats a uniformised ensemble's learnt level
_SECONDS, _SECONDS_IF_SOLVED = 20, 3
MEASURED = "That the particles had forgotten their start by the end of the ramp is measured, not proved."
RISING = (
    "The interval cannot be trusted, as a pilot's estimate was still rising at the end of the longest ramp."
)


def suits(facts: Facts, settings: EnsembleSettings, options: Options) -> bool:
    """Settings that are in uniformised events ask for that loop."""
    if facts.network.needs_jumps:
        return True
    if settings.level or settings.steps or settings.rounds or settings.particles or options.checkpoint:
        return False
    system = SystemSpec(facts.network, facts.open_extent(), plain=True, shares_clocks=True).system
    return system.has_coins and bool(facts.network.events) and is_cheaper(facts, _VERY_STIFF)


def run(
    model: Model,
    name: str,
    target: Code | Personal,
    settings: EnsembleSettings,
    options: Options,
    known: float | None,
) -> RareEvent:
    if (
        settings.steps
        or settings.particles
        or settings.ramp
        or settings.rounds
        or options.checkpoint
        or len(settings.level or ()) > 1
    ):
        raise GpupsiError(
            "this rare event runs in the model's own time, and takes one level, an aim and replicates "
            "only. Leave out the other settings, and the checkpoint."
        )
    question = Question(model._network, {name: target}) if isinstance(target, Personal) else None
    facts, seed = question.facts if question else facts_of(model._network), seed_or_fresh(options.seed)
    refuse_overload(facts)
    if question:
        with contextlib.suppress(GpupsiError, OverBudget):
            known = exact.solved(model, question, Budget(2 * SECOND))[0].estimates[name].value

    def plan(machine: Machine) -> tuple[Aim, SystemSpec, Layout, float]:
        spec = jump_spec(
            facts, algebra.components_in(target) if isinstance(target, tuple) and not settings.level else ()
        )
        spec, usual = widening(spec, lambda system: settle(machine, system, 2**14))
        if isinstance(target, Personal):
            aim = _for_a_customer(facts, target, name, usual.pace)
        else:
            aim = Aim(*in_time.level_for(facts, target, usual.states), target)
        if settings.level:
            level = Field(settings.level[0], "level", model._scope).code()
            aim = aim._replace(
                level=level, top=min(intervals.extent(level, facts.static_extent.ranges)[1], 4 * aim.top)
            )
        return aim, *in_time.laid_out(machine, spec, aim), usual.pace

    aim, spec, layout, pace = piloting(options, plan)

    def means_of(found: Array) -> Array:
        if not question:
            return np.asarray(found[:, 0, layout.ramp :].mean(axis=1))
        scores, entered = found[:, :2, -1].T  # each replicate's share of the ratio, to first order
        ratio = scores.sum() / (entered.sum() or 1)
        return np.asarray(ratio + (scores - ratio * entered) / (entered.mean() or 1))

    def interval(found: Array) -> Estimate:
        return mean_of(means_of(found).tolist(), (0, math.inf), options.confidence)

    job = InTimeJob(spec, seed, options, aim, layout)
    found = in_time.replicates(
        job,
        options,
        settings.replicates,
        settings.seconds or (_SECONDS if known is None else _SECONDS_IF_SOLVED),
        lambda each: relative_error(interval(each)) / settings.relative_error,
    )
    hits, error = found[:, 2, layout.ramp :].sum(axis=1), relative_error(estimate := interval(found))
    warnings = diagnose(found[:, 0, -1] if question else means_of(found), hits) or (
        () if layout.is_level else (RISING,)
    )
    short = (
        [f"The relative error is {error:.2g}, not {settings.relative_error:g}: allow more time."]
        if settings.relative_error < error and not settings.replicates
        else []
    )
    used = (
        (algebra.spelt(aim.level, model._network.names),),
        in_time.PARTICLES,
        max(round(layout.duration * pace), 1),
        layout.ramp,
        found.shape[2],
    )
    return RareEvent(
        estimate.value,
        estimate.low,
        estimate.high,
        warnings,
        means_of(found),
        found[:, 0].mean(axis=0),
        name,
        *used,
        model,
        seed,
        options.confidence,
        (*model._notes, MEASURED, *short),
        known,
    )


def _for_a_customer(facts: Facts, target: Personal, name: str, pace: float) -> Aim:
    """Those who stay long mostly come upon many others, so the level is the customers at the place."""
    if target.share or not (bends := kinks(target.code, 1e9)):
        raise GpupsiError(f"measure: {name!r} is no event such as sojourn(q) > 10. Use estimate.")
    network, tops = facts.network, facts.static_extent.tops
    queues = (
        [q for q in range(len(tops)) if network.queues[q].servers < UNLIMITED]
        if target.queue is None
        else [target.queue]
    )
    # They find about as many as pass in that time, and each who passes makes some events.
    events = max([2, len(queues), *(fork.tasks + 2 for fork in network.forks if fork.queue == target.queue)])
    passing = bends[-1] * pace / events
    level = algebra.total(queues)
    top = min(sum(tops[q] for q in queues), math.ceil(passing + 3 * math.sqrt(passing)) + 8)
    return Aim(
        level,
        top,
        algebra.apply(Op.GE, level, algebra.number(max(top // 2, 1))),
        own=target.code,
        horizon=bends[-1],
    )
