"""The time until a target is first reached: by the solver, by plain runs, or by a weighted ensemble."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._backends.machine import Machine
from gpupsi._budget import SECOND
from gpupsi._events.spec import SystemSpec
from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.jumps.running import jump_spec, piloting
from gpupsi._methods.means.sampling import Sampling
from gpupsi._methods.means.stopping import relative_error
from gpupsi._methods.rare import in_time
from gpupsi._methods.rare.by_jumps import RISING
from gpupsi._methods.through_time import exact, paths
from gpupsi._methods.through_time.running import by_solver
from gpupsi._model.derived import OfPath
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate, exactly, mean_of
from gpupsi._results.estimates import Estimates
from gpupsi._results.rare import diagnose
from gpupsi._results.through_time import EVER, MEAN, within_name
from gpupsi._types import Array

_RARE_AIM, _RARE_SECONDS = 0.05, 8
_STEADY = (
    "Beyond the ensemble's last round, the target is taken to be reached at the steady rate that it measured."
)


def estimate(model: Model, target: Code, times: Sequence[float], sampling: Sampling) -> Estimates:
    facts, request, options = facts_of(model._network), sampling.request, sampling.options
    names, solve = (
        [MEAN, EVER, *map(within_name, times)],
        functools.partial(exact.passage, facts, target, times),
    )
    if solved := None if sampling.stored else by_solver(request, options, solve):
        return paths.solved_estimates(
            model, dict(zip(names, solved.values.tolist(), strict=True)), solved, sampling
        )
    is_there = algebra.apply(Op.NE, target, algebra.number(0))
    measures = {within_name(time): OfPath(is_there, False, time, target) for time in times}
    measures |= {
        EVER: OfPath(is_there, False, math.inf, target),
        MEAN: OfPath(algebra.number(1), True, math.inf, target),
    }
    job = paths.path_job(facts, measures, sampling)
    has_stopped, is_going = piloting(options, job.pilot)
    if not is_going.any():
        return paths.sampled(
            model, job, sampling, [name for name in names if name != EVER or not has_stopped.all()]
        )
    # Runs that end early and others that never do are a fork in the road, and no rare event.
    if has_stopped.any() and job.times_of_pilot[has_stopped].max() < job.times_of_pilot[is_going].min() / 16:
        if solved := by_solver(request, options, solve, 10 * SECOND):
            return paths.solved_estimates(
                model, dict(zip(names, solved.values.tolist(), strict=True)), solved, sampling
            )
        return _perhaps_never(model, measures, float(job.times_of_pilot[is_going].min()) / 8, sampling)
    return _by_ensemble(model, target, times, sampling)


def _perhaps_never(
    model: Model, measures: dict[str, OfPath], horizon: float, sampling: Sampling
) -> Estimates:
    finite = {name: each for name, each in measures.items() if math.isfinite(each.time)} | {
        EVER: replace(measures[EVER], time=horizon)
    }
    job = paths.path_job(facts_of(model._network), finite, sampling)
    piloting(sampling.options, job.pilot)
    found = paths.sampled(model, job, sampling, list(finite))
    note = (
        "The target may never be reached: runs that had not reached it early still had not long after. The "
        f"chance of ever is that by the time {horizon:.3g}, and the mean is taken to be infinite."
    )
    return replace(found, _measures={MEAN: exactly(math.inf), **found}, notes=(*found.notes, note))


def _by_ensemble(model: Model, target: Code, times: Sequence[float], sampling: Sampling) -> Estimates:
    facts, request, options = facts_of(model._network), sampling.request, sampling.options
    spec = jump_spec(facts, algebra.components_in(target))
    aim = in_time.Aim(*in_time.level_for(facts, target, np.array(spec.system.initial)[:, None]), stop=target)

    def plan(machine: Machine) -> tuple[SystemSpec, in_time.Layout]:
        return in_time.laid_out(machine, spec, aim)

    spec, layout = piloting(options, plan)
    end, ends = 2 * layout.ramp * layout.duration, layout.duration * np.arange(2 * layout.ramp + 1)

    def interval(values: Array) -> Estimate:
        return mean_of(values.tolist(), (0, math.inf), options.confidence)

    def answers(found: Array) -> dict[str, Estimate]:
        reached = np.pad(found[:, 1].cumsum(axis=1), ((0, 0), (1, 0)))
        left = np.maximum(1 - reached.mean(axis=0), 1e-300)
        rates = (found[:, 1] / left[:-1])[:, layout.ramp :].mean(axis=1) / layout.duration
        rate, spent = interval(rates), float(np.trapezoid(left, ends))
        own = {
            MEAN: Estimate(
                *(spent + left[-1] / each if each else math.inf for each in (rate.value, rate.high, rate.low))
            )
        }
        own[EVER] = Estimate(1, 1, 1) if rate.value else Estimate(0, 0, 1)
        for time in times:
            so_far = np.array([np.interp(time, ends, row) for row in reached])
            hazard = interval(
                so_far * -math.log1p(-min(so_far.mean(), 1 - 1e-12)) / (so_far.mean() or 1)
                + rates * max(time - end, 0)
            )
            # Between the ends of two rounds the curve is only known to rise.
            slack = _bend(reached.mean(axis=0), time / layout.duration) if time < end else 0.0
            own[within_name(time)] = Estimate(
                *(
                    -math.expm1(-max(each, 0))
                    for each in (hazard.value, hazard.low - slack, hazard.high + slack)
                )
            )
        return own

    wanted = request.relative_error or _RARE_AIM
    job = in_time.InTimeJob(spec, sampling.checkpoint.seed, options, aim, layout)
    found = in_time.replicates(
        job,
        options,
        request.n,
        request.seconds or _RARE_SECONDS,
        lambda each: relative_error(answers(each)[MEAN]) / (request.relative_error or 0.01),
    )
    values, hits = answers(found), found[:, 2, layout.ramp :].sum(axis=1)
    if not hits.any():
        raise paths.unfinished(
            "plain runs, and a weighted ensemble, have", options.max_horizon or paths.PILOT_EVENTS
        )
    doubts = [
        each.partition(" Try ")[0] for each in diagnose(found[:, 1, layout.ramp :].sum(axis=1), hits)
    ] or ([] if layout.is_level else [RISING])
    short = tuple(name for name, each in values.items() if relative_error(each) > wanted)
    notes = (
        *model._notes,
        _STEADY,
        *doubts,
        *([f"* Short of ± {100 * wanted:g} %. Allow more seconds."] if short else []),
    )
    counts = (
        sampling.checkpoint.seed,
        options.start,
        len(found),
        options.confidence,
        0,
        0,
        options.backend,
    )
    return Estimates(values, model, *counts, {}, notes, "ensemble", short=short)


def _bend(curve: Array, at: float) -> float:
    """A bound on the error of a straight line through one round, from how the curve bends in the next."""
    k = min(int(at), len(curve) - 3)
    return float(min(abs(curve[k + 2] - 2 * curve[k + 1] + curve[k]) / 2, curve[k + 1] - curve[k]))
