"""One estimate: its job, its number of samples, and its checkpoint."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupsi._errors import GpupsiError
from gpupsi._methods.jobs import outcome_settings
from gpupsi._methods.means import report as reports
from gpupsi._methods.means import stopping
from gpupsi._methods.means.request import Request
from gpupsi._methods.means.samples import Averaging, MeasureJob, RewardJob
from gpupsi._methods.means.tally import Tally
from gpupsi._model.chain import Chain
from gpupsi._model.measures import chosen_measures
from gpupsi._model.model import Model
from gpupsi._model.rewards import reward_vectors
from gpupsi._results.estimates import Estimates
from gpupsi._results.report import with_times
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import Options
from gpupsi._runs.runner import Runner

_MOST_LISTED_STATES = 1000  # each is a measure with a reward vector of its own


def _job(
    model: Model | Chain, seed: int, request: Request, options: Options
) -> MeasureJob | RewardJob | reports.ReportJob:
    samples = request.target.most if request.target.is_fixed else 2**16  # a guess, which only sizes the pilot
    averaging = Averaging(request.antithetic, request.window)
    measures = {} if request.report or isinstance(model, Chain) else chosen_measures(model, request.measures)
    if isinstance(model, Model) and measures:
        return MeasureJob(model, seed, options, samples, measures, averaging)
    if averaging != Averaging():
        raise GpupsiError(
            "antithetic groups and windows apply to a network's measures. Name some, or leave them out."
        )
    if isinstance(model, Model):
        return reports.ReportJob(model, seed, options, samples)
    if rewards := reward_vectors(model, request.measures):
        return RewardJob(model, seed, options, rewards)
    if model.size > _MOST_LISTED_STATES:
        raise GpupsiError("this chain has too many states to list. Give measures, such as 'state < 10'.")
    return RewardJob(model, seed, options, {f"state == {k}": row for k, row in enumerate(np.eye(model.size))})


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
        return request.report or list(chosen_measures(network, request.measures).values())

    with contextlib.closing(
        Checkpoint(options, model, task_of("estimate", model, request, options), meaning)
    ) as store:
        return run_estimate(model, request, options, store)


def run_estimate(
    model: Model | Chain, request: Request, options: Options, checkpoint: Checkpoint, key: str = ""
) -> Estimates:
    """The run's progress is kept in the checkpoint's state, under `key`."""
    began, target, members = time.monotonic(), request.target, request.antithetic
    job = _job(model, checkpoint.seed, request, options)
    is_report = isinstance(job, reports.ReportJob)
    stored = checkpoint.state.get(key, {})
    tally = Tally.from_json(stored["tally"]) if stored else Tally()
    wanted = [target.n, target.relative_error, target.seconds]
    if target.relative_error is not None:
        wanted.append(options.confidence)

    def worst_error(tally: Tally) -> float:
        judged = [q.name for q in job.quantities if not is_report or q.name.endswith(".mean")]
        estimates = tally.estimates(job.quantities, options.confidence)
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
            for part in parts(range(options.start, options.start + groups), key or "sampling", tally.groups):
                tally = tally.plus(part)
                save()

    estimates, marginals = tally.estimates(job.quantities, options.confidence), {}
    if is_report and isinstance(model, Model):
        estimates, marginals = (
            with_times(estimates, model.queues),
            reports.distributions(tally, model.queues),
        )
    notes = []
    if target.relative_error is not None and (error := worst_error(tally)) > target.relative_error:
        notes.append(
            f"The relative error is {error:.2g}, not {target.relative_error:g}: allow more samples or time."
        )
    counts = options.start, groups * members, options.confidence, tally.split, tally.unfinished
    return Estimates(
        estimates, model, checkpoint.seed, *counts, "+".join(sorted(runner.backends)), marginals, tuple(notes)
    )
