"""One estimate: its method, exact or sampled, and its checkpoint."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._budget import Budget, OverBudget
from gpupsi._clock import working_time
from gpupsi._errors import GpupsiError, TooLarge
from gpupsi._expressions.code import Code
from gpupsi._methods.means import exact
from gpupsi._methods.means.exact import Exact
from gpupsi._methods.means.quantities import MeasureSet, without_forks
from gpupsi._methods.means.race import Race
from gpupsi._methods.means.request import Request
from gpupsi._model.chain import Chain
from gpupsi._model.derived import OfPath, Quantile, summed
from gpupsi._model.fitting import FINE, WIDER
from gpupsi._model.measures import Parsed, chosen_measures, means_among
from gpupsi._model.model import Model
from gpupsi._model.rewards import reward_vectors
from gpupsi._results.confidence import exactly
from gpupsi._results.estimates import Estimates
from gpupsi._runs.checkpoint import Checkpoint, outcome_settings
from gpupsi._runs.options import Options
from gpupsi._runs.time_limit import OutOfTime, TimeLimit
from gpupsi._runs.watching import watched
from gpupsi._types import Array

_MOST_LISTED_STATES = 1000  # each is a measure with a reward vector of its own
_GRACE = 2.0  # seconds beyond its time, for which a call goes on towards an answer rather than give none


def task_of(command: str, model: Model | Chain, request: Request, options: Options) -> dict[str, Any]:
    """What a checkpoint must match."""
    options.indices(request.target.most)
    rewards, measures = None, request.measures
    if isinstance(model, Model):
        chosen_measures(model, measures)  # a mistake must not be recorded as the checkpoint's task
    elif vectors := reward_vectors(model, measures):
        rewards, measures = np.array(list(vectors.values())), None
    if hasattr(measures, "items"):
        measures = list(measures.items())
    return {
        "command": command,
        "start": options.start,
        "choice of measures": "report" if request.report else np.asarray(measures, object).tolist(),
        "antithetic": request.antithetic,
        "window": request.window,
        **outcome_settings(options, rewards),
    }


def run(model: Model | Chain, request: Request, options: Options) -> Estimates:
    def meaning(network: Model) -> object:
        return request.report or list(map(summed, chosen_measures(network, request.measures).values()))

    with contextlib.closing(
        Checkpoint(options, model, task_of("estimate", model, request, options), meaning)
    ) as store:
        found = run_estimate(model, request, options, store)
    return replace(found, notes=(*found.notes, *one_point(model)))


def one_point(model: Model | Chain) -> tuple[str, ...]:
    """What to say of a model that has a sweep of its own."""
    if not isinstance(model, Model) or not model._sweep:
        return ()
    point = ", ".join(
        f"{name} = {model.parameters[str(model._scope.spelling(name))]:g}" for name in model._sweep
    )
    count = math.prod(map(len, model._sweep.values()))
    return (
        f"This is one point, {point}. The model's what-if analysis has {count:,}: use sweep for them all.",
    )


def limited(request: Request, options: Options) -> Options:
    options = replace(options, tuning=replace(options.tuning, has_measures=True))
    if request.seconds is None:
        return options
    return replace(options, time_limit=TimeLimit(request.seconds + _GRACE))


def out_of_time(request: Request) -> GpupsiError:
    return GpupsiError(
        f"no answer within {request.seconds:g} seconds: the analysis and the pilots of this model take "
        "longer. "
        "Allow more seconds."
    )


def run_estimate(
    model: Model | Chain, request: Request, options: Options, checkpoint: Checkpoint, key: str = ""
) -> Estimates:
    """The run's progress is kept in the checkpoint's state, under `key`."""
    try:
        if isinstance(model, Chain):
            return _of_chain(model, request, limited(request, options), checkpoint, key)
        options = limited(request, options)
        return of_all_orders(
            model,
            request,
            options,
            key,
            lambda each, own, at: _of_all_kinds(each, own, options, checkpoint, at),
        )
    except OutOfTime:
        raise out_of_time(request) from None


def _is_free(request: Request, options: Options, stored: dict[str, Any]) -> bool:
    """Whether the method is gpupsi's to choose."""
    given = [name for name in ("antithetic", "window") if getattr(request, name) != getattr(Request(), name)]
    given += [
        name
        for name in ("unfinished", "split", "max_horizon", "phase_bounds", "start", "skip")
        if getattr(options, name) != getattr(Options(), name)
    ]
    if request.method not in ("auto", "samples") and {"antithetic", "window", "unfinished", "skip"} & {
        *given
    }:
        raise GpupsiError(
            "antithetic, window, skip and unfinished apply to exact samples. Leave them out of "
            f"{request.method}."
        )
    if options.skip and {"antithetic", "window"} & {*given}:
        raise GpupsiError("skip goes with neither antithetic nor window. Leave one out.")
    return request.method == "auto" and request.n is None and not given and not stored


def measure_set_of(model: Model, request: Request, covariances: bool = True) -> MeasureSet:
    measures = {} if request.report else means_among(chosen_measures(model, request.measures))
    return MeasureSet(measures, facts_of(model._network).static_extent, covariances)


def of_all_orders(
    model: Model,
    request: Request,
    options: Options,
    key: str,
    answer: Callable[[Model, Request, str], Estimates],
) -> Estimates:
    """Where laws are fitted, the `answer` at each order of fit, combined."""
    if not model._scope.fitted:
        return answer(model, request, key)
    from gpupsi._methods.means import fitted

    models = watched(options, "fitting", lambda: fitted.orders(model))
    request = replace(request, seconds=request.seconds and request.seconds / len(models))
    finer = replace(request, runs=fitted.EXTRAPOLATING if WIDER in models else 1)
    runs = {
        fit: answer(
            each,
            finer if fit in (FINE, WIDER) else request,
            f"{key}, fit {fit}".lstrip(", ") if fit else key,
        )
        for fit, each in models.items()
    }
    measures = {} if request.report else chosen_measures(model, request.measures)
    values = {
        name: fitted.combined(
            {fit: run[name] for fit, run in runs.items()},
            fitted.extent_for(model, name, measures.get(name)),
            model._scope.misfit,
        )
        for name in runs[FINE]
    }
    times = {
        name: fitted.combined_distribution(
            {fit: run.times[name] for fit, run in runs.items()}, model._scope.misfit
        )
        for name in runs[FINE].times
    }
    return replace(
        runs[FINE],
        _measures=values,
        times=times,
        notes=(*runs[FINE].notes, "Each interval is widened by an estimate of the fit's error."),
    )


def _of_all_kinds(
    model: Model, request: Request, options: Options, checkpoint: Checkpoint, key: str
) -> Estimates:
    """Means over time, then a customer's times at each place, and then quantiles of the state."""
    measures = {} if request.report else chosen_measures(model, request.measures)
    if len(means := means_among(measures)) == len(measures):
        return _of_network(model, request, options, checkpoint, key)
    from gpupsi._methods.customers import run as customers
    from gpupsi._methods.customers.question import questions
    from gpupsi._methods.means.quantiles import quantile_of
    from gpupsi._methods.means.sampling import Sampling
    from gpupsi._methods.through_time import paths

    asked, quantiles = (
        questions(model._network, measures),
        {n: m for n, m in measures.items() if isinstance(m, Quantile)},
    )
    request = replace(
        request,
        seconds=request.seconds
        and request.seconds / (len(measures) - len(means) + bool(means) + 2 * len(quantiles)),
    )
    parts = (
        [_of_network(model, replace(request, measures=Parsed(means)), options, checkpoint, key)]
        if means
        else []
    )
    for question in asked:
        sampling = Sampling(request, options, checkpoint, f"{key} {question.place}".strip(), working_time())
        parts.append(
            customers.estimate(model, question, sampling, _is_free(request, options, sampling.stored))
        )
    for name, quantile in quantiles.items():

        def means_of(own: dict[str, Code], aimed_at: str, stage: str, name: str = name) -> Estimates:
            each = replace(request, measures=Parsed(own), aimed_at=(aimed_at,), runs=request.runs / 2)
            return _of_network(model, each, options, checkpoint, f"{key} {name}, {stage}".strip())

        parts.append(quantile_of(name, quantile, means_of))
    for name, measure in measures.items():
        if isinstance(measure, OfPath):
            sampling = Sampling(request, options, checkpoint, f"{key} {name}".strip(), working_time())
            parts.append(paths.estimate(model, name, measure, sampling))
    return joined(parts, measures)


def joined(parts: list[Estimates], names: Iterable[str] = ()) -> Estimates:
    """It has the method of the part that guarantees least."""
    values = {name: each for part in parts for name, each in part.items()}
    return replace(
        max(
            parts,
            key=lambda part: ("exact", "samples", "runs", "pairs", "ensemble", "forward").index(part.method),
        ),
        _measures={name: values[name] for name in names or values},
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        short=tuple(name for part in parts for name in part.short),
        times={name: each for part in parts for name, each in part.times.items()},
    )


def _of_network(
    model: Model, request: Request, options: Options, checkpoint: Checkpoint, key: str
) -> Estimates:
    began, facts, stored = working_time(), facts_of(model._network), checkpoint.state.get(key, {})
    measure_set, chosen = measure_set_of(model, request, not stored or "covariances" in stored), None
    facts, measure_set = without_forks(facts, measure_set)
    if _is_free(request, options, stored):
        chosen = Race(model, facts, measure_set, request, options).winner()
    elif request.method == "exact":
        chosen = watched(options, "solving", lambda: exact.at_any_cost(model, facts, measure_set))
    if isinstance(chosen, Exact):
        return exact_estimates(chosen, model, checkpoint.seed, options)
    from gpupsi._methods.means.sampling import Sampling

    return Sampling(request, options, checkpoint, key, began).of_network(model, facts, measure_set, chosen)


def _of_chain(
    chain: Chain, request: Request, options: Options, checkpoint: Checkpoint, key: str
) -> Estimates:
    if request.method not in ("auto", "samples", "exact"):
        raise GpupsiError("an explicit chain is solved, or gives exact samples. Leave method on 'auto'.")
    began, rewards = working_time(), _rewards(chain, request)
    is_free = _is_free(request, options, checkpoint.state.get(key, {})) and options.may_solve
    if is_free or request.method == "exact":
        from gpupsi._methods.solver.run import solve_chain

        try:
            budget = Budget(request.budget if is_free else math.inf)
            found = exact.of_solution(
                watched(options, "solving", lambda: solve_chain(chain, rewards, budget))
            )
            return exact_estimates(found, chain, checkpoint.seed, options)
        except (OverBudget, TooLarge):
            if not is_free:
                raise
    from gpupsi._methods.means.sampling import Sampling

    return Sampling(request, options, checkpoint, key, began).of_chain(chain, rewards)


def exact_estimates(found: Exact, model: Model | Chain, seed: int, options: Options) -> Estimates:
    values = {name: exactly(value) for name, value in found.values.items()}
    counts = options.start, 0, options.confidence, 0, 0
    return Estimates(
        values, model, seed, *counts, "none", found.distributions, found.notes, "exact", _how=found.how
    )


def _rewards(chain: Chain, request: Request) -> dict[str, Array]:
    if rewards := reward_vectors(chain, request.measures):
        return rewards
    if chain.size > _MOST_LISTED_STATES:
        raise GpupsiError("this chain has too many states to list. Give measures, such as 'state < 10'.")
    return {f"state == {k}": row for k, row in enumerate(np.eye(chain.size))}
