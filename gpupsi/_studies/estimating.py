"""Estimates of measures, at one point or over a grid of parameters."""

import functools
import itertools
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpupsi._backends.places import Device
from gpupsi._codegen.shapes import word_bits
from gpupsi._errors import GpupsiError
from gpupsi._events.lowering import lower
from gpupsi._model.chain import Chain
from gpupsi._model.expression import Scope, tidy
from gpupsi._model.model import Model
from gpupsi._results.estimates import Estimates, Sweep
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import Options, checked_options, index_range, optional_whole, whole, within
from gpupsi._runs.runner import Runner
from gpupsi._studies import report as reports
from gpupsi._studies import stopping
from gpupsi._studies.common import checked_model, checked_network, chosen_measures, documented
from gpupsi._studies.jobs import outcome_settings, reward_vectors
from gpupsi._studies.reductions import Averaging, MeasureJob, RewardJob
from gpupsi._studies.tally import Tally
from gpupsi._types import PathLike

_MOST_LISTED_STATES = 1000
_MOST_POINTS = 10_000


@dataclass(frozen=True)
class Request:
    """What to estimate, and how well."""

    target: stopping.Target
    measures: Any = None
    report: bool = False
    averaging: Averaging = field(default_factory=Averaging)
    confidence: float = 0.95
    start: int = 0


def _checked_request(
    n: Any,
    measures: Any,
    report: bool,
    error: Any,
    seconds: Any,
    antithetic: Any,
    window: Any,
    confidence: Any,
    start: Any,
) -> Request:
    target = stopping.Target(
        optional_whole("n", n),
        None if error is None else within("relative_error", error, 0, 1),
        None if seconds is None else within("seconds", seconds, 0, 1e9),
    )
    if target.n is None and target.is_fixed:
        raise GpupsiError("say how long to go on: give n, relative_error or seconds.")
    if report and measures is not None:
        raise GpupsiError("ask for either the report or measures, not both.")
    averaging = Averaging(whole("antithetic", antithetic, 1, 1024), whole("window", window, 0, 10**9))
    first = index_range(target.most, start).start
    return Request(target, measures, report, averaging, within("confidence", confidence, 0, 1), first)


def _job(
    model: Model | Chain, seed: int, request: Request, options: Options
) -> MeasureJob | RewardJob | reports.ReportJob:
    samples = request.target.most if request.target.is_fixed else 2**16
    measures = {} if request.report or isinstance(model, Chain) else chosen_measures(model, request.measures)
    if isinstance(model, Model) and measures:
        return MeasureJob(model, seed, options, samples, measures, request.averaging)
    if request.averaging != Averaging():
        raise GpupsiError(
            "antithetic groups and windows apply to a network's measures. Name some, or leave them out."
        )
    if isinstance(model, Model):
        return reports.ReportJob(model, seed, options, samples)
    if request.measures:
        return RewardJob(model, seed, options, reward_vectors(model, request.measures))
    if model.size > _MOST_LISTED_STATES:
        raise GpupsiError("this chain has too many states to list. Give measures, such as 'state < 10'.")
    return RewardJob(model, seed, options, {f"state == {k}": row for k, row in enumerate(np.eye(model.size))})


def _task(command: str, model: Model | Chain, request: Request, options: Options) -> dict[str, Any]:
    rewards = None
    if isinstance(model, Chain) and request.measures:
        rewards = np.array(list(reward_vectors(model, request.measures).values()))
    measures = request.measures if rewards is None else None
    if isinstance(model, Model):
        chosen_measures(model, measures)  # a mistake must not be recorded as the checkpoint's task
    return {
        "command": command,
        "start": request.start,
        "choice of measures": "report"
        if request.report
        else list(measures.items())
        if isinstance(measures, Mapping)
        else measures,
        "antithetic": request.averaging.antithetic,
        "window": request.averaging.window,
        **outcome_settings(options, rewards),
    }


def run_estimate(
    model: Model | Chain, request: Request, options: Options, checkpoint: Checkpoint, key: str = ""
) -> Estimates:
    """The run's progress is kept in the checkpoint's state, under `key`."""
    began, target, members = time.monotonic(), request.target, request.averaging.antithetic
    job = _job(model, checkpoint.seed, request, options)
    is_report = isinstance(job, reports.ReportJob)
    stored = checkpoint.state.get(key, {})
    tally = Tally.from_json(stored["tally"]) if stored else Tally()
    wanted = [target.n, target.relative_error, target.seconds]

    def worst_error(tally: Tally) -> float:
        judged = [q.name for q in job.quantities if not is_report or q.name.endswith(".mean")]
        estimates = tally.estimates(job.quantities, request.confidence)
        return max(stopping.relative_error(estimates[name]) for name in judged)

    with Runner(job, options) as runner:
        runner.backends.update(stored.get("backends", []))

        def parts(indices: range, label: str, done: int = 0) -> Iterator[Tally]:
            for _, part in runner.parts(indices, label, done):
                part.check(job.quantities)
                yield part

        def pilot(indices: range) -> Tally:
            return functools.reduce(Tally.plus, parts(indices, "pilot"))

        def update() -> None:
            progress = {"groups": groups, "tally": tally.to_json(), "backends": sorted(runner.backends)}
            checkpoint.state[key] = {"target": wanted, **progress}

        groups = -(-target.most // members)
        if stored.get("target") == wanted:
            groups = stored["groups"]
        elif not target.is_fixed:
            groups = max(stopping.groups_to_draw(target, groups, began, pilot, worst_error), tally.groups)
        if groups < tally.groups:
            raise GpupsiError(
                f"{checkpoint.folder} holds {tally.groups * members:,} samples already. Ask for at least "
                "that many."
            )
        with checkpoint.keeping(update) as save:
            for part in parts(range(request.start, request.start + groups), key or "sampling", tally.groups):
                tally = tally.plus(part)
                save()

    estimates, marginals = tally.estimates(job.quantities, request.confidence), {}
    if is_report and isinstance(model, Model):
        estimates, marginals = (
            reports.with_times(estimates, model.queues),
            reports.distributions(tally, model.queues),
        )
    notes = []
    if target.relative_error is not None and (error := worst_error(tally)) > target.relative_error:
        notes.append(
            f"The relative error is {error:.2g}, not {target.relative_error:g}: allow more samples or time."
        )
    counts = request.start, groups * members, request.confidence, tally.split, tally.unfinished
    return Estimates(
        estimates, model, checkpoint.seed, *counts, "+".join(sorted(runner.backends)), marginals, tuple(notes)
    )


@documented
def estimate(
    model: Model | Chain,
    n: int | None = None,
    *,
    measures: Mapping[str, Any] | Iterable[str] | str | None = None,
    report: bool = False,
    relative_error: float | None = None,
    seconds: float | None = None,
    antithetic: int = 1,
    window: int = 0,
    confidence: float = 0.95,
    seed: int | None = None,
    start: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: Device = None,
    client: Any = None,
    progress: bool | None = None,
    phase_bounds: str = "set",
    split: int | None = None,
    max_horizon: int | None = None,
    unfinished: str = "error",
    checkpoint: PathLike | None = None,
) -> Estimates:
    """Estimate steady-state means and probabilities, with confidence intervals, in flat memory.

    A sample stops as soon as all the measures are settled (Vincent 2005, algorithm 4).

    Parameters
    ----------
    model : Model or Chain
    n : int, optional
        The number of samples; with `relative_error` or `seconds`, the most.
    measures : mapping, list or str, optional
        Names with expressions, or a list of expressions and of the names of the model's measures. By
        default the model's own, or the report if it has none. For a chain, reward vectors too.
    report : bool
        Give the standard report on each queue, even if the model has measures.
    relative_error : float, optional
        Aim for intervals of this half-width, as a share of each value (in a report, of each mean).
    seconds : float, optional
        Aim to finish in this time. For both aims a discarded pilot fixes the number of samples.
    antithetic : int
        Draw groups of this many antithetic samples (Vincent 2008); `n` is rounded up to whole groups.
    window : int
        Average each measure over this many events forward from each sample, looking at the state about
        every ``sqrt(window)`` events.
    {common}

    Returns
    -------
    Estimates
    """
    options = checked_options(
        backend, threads, device, client, progress, phase_bounds, split, max_horizon, unfinished
    )
    request = _checked_request(
        n, measures, report, relative_error, seconds, antithetic, window, confidence, start
    )
    task = _task("estimate", checked_model(model), request, options)
    return run_estimate(model, request, options, Checkpoint(checkpoint, model, seed, task))


@documented
def sweep(
    model: Model,
    parameters: Mapping[str, Iterable[float]],
    n: int | None = None,
    *,
    measures: Mapping[str, str] | Iterable[str] | str | None = None,
    report: bool = False,
    relative_error: float | None = None,
    seconds: float | None = None,
    antithetic: int = 1,
    window: int = 0,
    confidence: float = 0.95,
    seed: int | None = None,
    start: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: Device = None,
    client: Any = None,
    progress: bool | None = None,
    phase_bounds: str = "set",
    split: int | None = None,
    max_horizon: int | None = None,
    unfinished: str = "error",
    checkpoint: PathLike | None = None,
) -> Sweep:
    """Run `estimate` at every combination of some parameters' values.

    Rates and capacities are data to the kernels, so they are compiled once. All points share the seed,
    which makes curves smooth; each interval holds by itself.

    Parameters
    ----------
    model : Model
    parameters : mapping
        For each parameter to vary, its values.
    n, measures, report, relative_error, seconds, antithetic, window
        As in `estimate`, for each point.
    {common}

    Returns
    -------
    Sweep
    """
    options = checked_options(
        backend, threads, device, client, progress, phase_bounds, split, max_horizon, unfinished
    )
    request = _checked_request(
        n, measures, report, relative_error, seconds, antithetic, window, confidence, start
    )
    models = _grid(checked_network(model, "a sweep"), parameters)
    names = [str(Scope(model.parameters).spelling(tidy(name))) for name in parameters]
    points = [{name: each.parameters[name] for name in names} for each in models]
    bits = max(word_bits(lower(each._network, options.phase_sets)) for each in models)
    options = replace(options, tuning=replace(options.tuning, least_bits=bits))
    store = Checkpoint(checkpoint, model, seed, _task("sweep", model, request, options))
    keys = [", ".join(f"{name} = {value!r}" for name, value in point.items()) for point in points]
    return Sweep(
        points,
        [run_estimate(each, request, options, store, key) for each, key in zip(models, keys, strict=True)],
    )


def _grid(model: Model, parameters: Any) -> list[Model]:
    try:
        values = [
            list(itertools.islice(each, _MOST_POINTS + 1))
            for each in parameters.values()
            if not isinstance(each, str)
        ]
    except (AttributeError, TypeError):
        values = []
    if (
        not values
        or len(values) < len(parameters)
        or not 1 <= np.prod([float(len(each)) for each in values]) <= _MOST_POINTS
    ):
        raise GpupsiError(
            f"a sweep takes lists of values, as in {{'rho': [0.5, 0.9]}}, for 1 to {_MOST_POINTS:,} points."
        )
    return [
        model.with_parameters(dict(zip(parameters, point, strict=True)))
        for point in itertools.product(*values)
    ]
