"""One estimate: its job, its number of samples, and its checkpoint."""

import contextlib
import functools
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpupsi._analysis.compatibility import PAIRS_FORMAT
from gpupsi._analysis.facts import Facts, facts_of
from gpupsi._errors import GpupsiError, notice
from gpupsi._methods.forward.cuts import cut_summary
from gpupsi._methods.jobs import outcome_settings
from gpupsi._methods.means import report as reports
from gpupsi._methods.means import stopping
from gpupsi._methods.means.choice import Choice, choose
from gpupsi._methods.means.pairs import Lengths, PairsJob
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.request import Request
from gpupsi._methods.means.samples import Averaging, MeasureJob, RewardJob
from gpupsi._methods.means.tally import Tally
from gpupsi._methods.pairs.pilot import pairs_spec
from gpupsi._model.chain import Chain
from gpupsi._model.derived import summed
from gpupsi._model.measures import chosen_measures
from gpupsi._model.model import Model
from gpupsi._model.rewards import reward_vectors
from gpupsi._results.confidence import Estimate
from gpupsi._results.estimates import Estimates
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import Options
from gpupsi._runs.runner import Runner
from gpupsi._types import Array

_MOST_LISTED_STATES = 1000  # each is a measure with a reward vector of its own


_FEWEST_PAIRS = 64  # for an interval: one vector, and enough for a mean that is nearly normal
_PILOT_PAIRS = 256  # each is a long average, whose variance is soon known

_DEFAULT_EVENTS = 2**29  # for all the pairs of a command that names no aim: a few seconds
AnyJob = MeasureJob | RewardJob | reports.ReportJob | PairsJob


def _job(
    model: Model | Chain,
    measure_set: MeasureSet,
    seed: int,
    request: Request,
    options: Options,
    stored: dict[str, Any],
) -> tuple[AnyJob, Choice]:
    samples = request.target.most if request.target.is_fixed else 2**16  # a guess, which only sizes the pilot
    averaging, exact = Averaging(request.antithetic, request.window), Choice("samples")
    if measure_set.needs_states and (
        averaging != Averaging() or (measure_set.measures and options.unfinished == "bounds")
    ):
        what = (
            "antithetic groups and windows"
            if averaging != Averaging()
            else "the bounds of unfinished samples"
        )
        raise GpupsiError(f"{what} apply to a network's measures of the state. Name some, or leave them out.")
    if isinstance(model, Chain):
        if request.method not in ("auto", "samples"):
            raise GpupsiError("an explicit chain always gives exact samples. Leave method on 'auto'.")
        return RewardJob(model, seed, options, _rewards(model, request)), exact
    facts = facts_of(model._network)
    choice = _resumed(facts, request, stored) if stored else choose(facts, measure_set, request, options)
    if choice.spec and choice.lengths:
        return PairsJob(
            choice.spec, seed, options, measure_set, choice.lengths, choice.method == "pairs"
        ), choice
    if measure_set.needs_states:
        return reports.ReportJob(facts, seed, options, samples, measure_set), exact
    return MeasureJob(facts, seed, options, samples, measure_set.of_state, averaging), exact


def _rewards(chain: Chain, request: Request) -> dict[str, Array]:
    if rewards := reward_vectors(chain, request.measures):
        return rewards
    if chain.size > _MOST_LISTED_STATES:
        raise GpupsiError("this chain has too many states to list. Give measures, such as 'state < 10'.")
    return {f"state == {k}": row for k, row in enumerate(np.eye(chain.size))}


def _resumed(facts: Facts, request: Request, stored: dict[str, Any]) -> Choice:
    if (
        method := stored.get("method", "samples")
    ) != request.method != "auto" or method == "forward" != request.method:
        raise GpupsiError(
            f"this checkpoint is of another method ({method}, not {request.method}). Name another folder."
        )
    if method == "samples":
        return Choice(method)
    lengths = Lengths(**stored["tuning"])
    return Choice(method, lengths, pairs_spec(facts, lengths.shares_clocks), stored["warning"])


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
        return run_estimate(model, request, options, store)


def run_estimate(
    model: Model | Chain, request: Request, options: Options, checkpoint: Checkpoint, key: str = ""
) -> Estimates:
    """The run's progress is kept in the checkpoint's state, under `key`."""
    began, target, members = time.monotonic(), request.target, request.antithetic
    stored = checkpoint.state.get(key, {})
    measure_set = MeasureSet(
        {} if request.report or isinstance(model, Chain) else chosen_measures(model, request.measures)
    )
    job, (method, lengths, _, warning) = _job(model, measure_set, checkpoint.seed, request, options, stored)
    is_report = isinstance(model, Model) and not measure_set.measures
    if lengths and request.is_default:
        target = replace(target, n=min(max(_DEFAULT_EVENTS // lengths.length, _FEWEST_PAIRS), target.most))
    how = {"method": method, "tuning": lengths._asdict(), "warning": warning} if lengths else {}
    if how:
        checkpoint.require_format(PAIRS_FORMAT)
    tally = Tally.from_json(stored["tally"]) if stored else Tally()
    wanted = [target.n, target.relative_error, target.seconds]
    if target.relative_error is not None:
        wanted.append(options.confidence)

    def results(tally: Tally) -> dict[str, Estimate]:
        means = tally.estimates(job.quantities, options.confidence)
        return means if isinstance(job, RewardJob) else measure_set.results(means, job.system)

    def worst_error(tally: Tally) -> float:
        judged = (each for name, each in results(tally).items() if not is_report or name.endswith(".mean"))
        return max(map(stopping.relative_error, judged))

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
            checkpoint.state[key] = {"target": wanted, **progress, **how}

        groups = -(-target.most // members)
        if stored.get("target") == wanted:
            groups = stored["groups"]
        elif not target.is_fixed:
            sizes = (_PILOT_PAIRS, _FEWEST_PAIRS) if how else ()
            groups = max(
                stopping.groups_to_draw(target, groups, began, pilot, worst_error, *sizes), tally.groups
            )
        if groups < tally.groups:
            raise GpupsiError(
                f"{checkpoint.folder} holds {tally.groups * members:,} samples already. Ask for at least "
                "that many."
            )
        with checkpoint.keeping(update) as save:
            for part in parts(range(options.start, options.start + groups), key or "sampling", tally.groups):
                tally = tally.plus(part)
                save()

    estimates = results(tally)
    marginals = reports.distributions(tally, model.queues) if is_report and isinstance(model, Model) else {}
    cuts = cut_summary(facts_of(model._network)) if isinstance(model, Model) and not how else {}
    doubts = _doubts(method, tally, job, warning) if how else []
    for doubt in doubts:
        notice(doubt)
    notes = [*(model._notes if isinstance(model, Model) else ()), *cuts.get("notes", ()), *doubts]
    if target.relative_error is not None and (error := worst_error(tally)) > target.relative_error:
        notes.append(
            f"The relative error is {error:.2g}, not {target.relative_error:g}: allow more samples or time."
        )
    counts = options.start, groups * members, options.confidence, tally.split, tally.unfinished
    return Estimates(
        estimates,
        model,
        checkpoint.seed,
        *counts,
        "+".join(sorted(runner.backends)),
        marginals,
        tuple(notes),
        method,
        lengths and lengths._asdict(),
        cuts.get("cuts", {}),
    )


def _doubts(method: str, tally: Tally, job: AnyJob, warning: str) -> list[str]:
    doubts = [warning] if warning else []
    if method == "forward":
        doubts.insert(
            0, "Forward runs may be biased by their start, and the intervals do not allow for that."
        )
    if tally.groups < _FEWEST_PAIRS:
        doubts.append(f"So few runs may give too narrow an interval. Use at least {_FEWEST_PAIRS}.")
    if carried := tally.carried_by_few(job.quantities):
        doubts.append(
            f"The interval of {carried[0]!r} cannot be trusted: {tally.late} pairs that met late carry it. "
            "Use more pairs."
        )
    return doubts
