"""An estimate by sampling: the pilot that fixes the number of indices, the run itself, and what it says."""

import functools
import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, cast

from gpupsi._analysis.compatibility import COVARIANCE_FORMAT, PAIRS_FORMAT
from gpupsi._analysis.facts import Facts
from gpupsi._budget import SECOND
from gpupsi._errors import GpupsiError, notice
from gpupsi._methods.forward.cuts import cut_summary
from gpupsi._methods.means import choice as choices
from gpupsi._methods.means import stopping
from gpupsi._methods.means.choice import Choice
from gpupsi._methods.means.histograms import distributions
from gpupsi._methods.means.pairs import Lengths
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.request import Request
from gpupsi._methods.means.samples import Averaging, RewardJob
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._model.chain import Chain
from gpupsi._model.measures import one_measure
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate
from gpupsi._results.estimates import Estimates, percent
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.job import Job
from gpupsi._runs.options import Options
from gpupsi._runs.runner import Runner
from gpupsi._runs.watching import watched
from gpupsi._types import Array

_FEWEST_PAIRS = 64  # for an interval: one vector, and enough for a mean that is nearly normal
_CHAIN_COST = 500  # of a sample, for each state
_LONGEST_ADVICE = 3600  # seconds; beyond, more of the same is no cure


class AnyJob(Protocol):
    """A Job whose parts are tallies."""

    quantities: list[Quantity]

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]: ...


@dataclass
class Sampling:
    request: Request
    options: Options
    checkpoint: Checkpoint
    key: str
    began: float
    curves: dict[str, str] = field(default_factory=dict)  # the curve that each measure is a point of, if any

    @property
    def stored(self) -> dict[str, Any]:
        found: dict[str, Any] = self.checkpoint.state.get(self.key, {})
        return found

    def of_chain(self, chain: Chain, rewards: dict[str, Array]) -> Estimates:
        job = RewardJob(chain, self.checkpoint.seed, self.options, rewards)
        choice = Choice("samples", cost=_CHAIN_COST * chain.size if self.request.is_aimless else 0)
        return self._estimates(chain, job, choice, list(rewards), {})[0]

    def of_network(
        self, model: Model, facts: Facts, measure_set: MeasureSet, chosen: Choice | None
    ) -> Estimates:
        request, options, checkpoint = self.request, self.options, self.checkpoint
        is_averaged = Averaging(request.antithetic, request.window) != Averaging()
        if (
            options.unfinished == "bounds"
            and measure_set.needs_states
            and (is_averaged or not measure_set.is_report)
        ):
            raise GpupsiError(
                "the bounds of unfinished samples apply to a network's measures of the state. Name some, "
                "or leave them out."
            )
        if self.stored:
            chosen = watched(options, "analysing", lambda: choices.resumed(facts, request, self.stored))
        choice = chosen or choices.choose(facts, measure_set, request, options)
        samples = (
            request.target.most if request.target.is_fixed else 2**16
        )  # a guess, which only sizes the pilot
        job = watched(
            options, "analysing", lambda: choice.job(facts, measure_set, checkpoint.seed, options, samples)
        )
        how: dict[str, Any] = {}
        if measure_set.covariances and measure_set.needs_states:
            how["covariances"] = True
            checkpoint.require_format(COVARIANCE_FORMAT)
        found, tally = self.of_job(model, job, choice, list(request.aimed_at or measure_set.aimed_at), how)
        cuts = {} if choice.lengths else cut_summary(facts)
        if several := facts.faults.several_classes:
            notice(f"this model cannot couple: {several}")
        return replace(
            found,
            distributions=distributions(tally, model.queues) if measure_set.is_report else {},
            notes=(*model._notes, *cuts.get("notes", ()), *found.notes[len(model._notes) :]),
            _cuts=cuts.get("cuts", {}),
        )

    def of_job(
        self, model: Model, job: AnyJob, choice: Choice, aimed_at: list[str], how: dict[str, Any]
    ) -> tuple[Estimates, Tally]:
        """`how` is kept in the checkpoint, beside the method and its tuning."""
        if choice.method == "runs":
            self.checkpoint.require_format(COVARIANCE_FORMAT)
        if choice.tuning:
            how = {"method": choice.method, "tuning": choice.tuning, "warning": choice.warning} | how
            self.checkpoint.require_format(
                PAIRS_FORMAT if isinstance(choice.lengths, Lengths) else COVARIANCE_FORMAT
            )
        found, tally = self._estimates(model, job, choice, aimed_at, how)
        doubts = _doubts(choice.method, tally, job, choice.warning) if choice.lengths else []
        for doubt in doubts:
            notice(doubt)
        return replace(found, notes=(*model._notes, *doubts, *found.notes)), tally

    def _estimates(
        self, model: Model | Chain, job: AnyJob, choice: Choice, aimed_at: list[str], how: dict[str, Any]
    ) -> tuple[Estimates, Tally]:
        request, options, checkpoint, stored = self.request, self.options, self.checkpoint, self.stored
        target, members = request.target, request.antithetic
        tally = Tally.from_json(stored["tally"]) if stored else Tally()
        wanted = [target.n, target.relative_error, target.seconds]
        if target.relative_error is not None:
            wanted.append(options.confidence)
        with Runner(cast(Job[Tally], job), options) as runner:
            runner.backends.update(stored.get("backends", []))

            def update() -> None:
                progress = {"groups": groups, "tally": tally.to_json(), "backends": sorted(runner.backends)}
                checkpoint.state[self.key] = {"target": wanted, **progress, **how}

            if stored.get("target") == wanted or (stored and request.is_aimless):
                groups, wanted = stored["groups"], stored["target"]
            elif target.is_fixed:
                groups = -(-target.most // members)
            else:
                groups = max(self._groups(runner, job, choice, aimed_at), tally.groups)
            if groups < tally.groups:
                raise GpupsiError(
                    f"{checkpoint.folder} holds {tally.groups * members:,} samples already. Ask for at "
                    "least that many."
                )
            if options.time_limit:
                options.time_limit.lift()
            with checkpoint.keeping(update) as save:
                indices = range(options.start, options.start + groups)
                for part in _parts(runner, job, indices, self.key or "sampling", tally.groups):
                    tally = tally.plus(part)
                    save()
        estimates = job.estimates(tally, options.confidence)
        errors = self._errors(estimates, aimed_at)
        aim = (target.relative_error or math.inf) * request.runs
        short = {name: error for name, error in errors.items() if error > aim}
        counts = options.start, groups * members, options.confidence, tally.split, tally.unfinished
        backends, notes = "+".join(sorted(runner.backends)), self._advice(model, short, groups * choice.cost)
        found = Estimates(
            estimates,
            model,
            checkpoint.seed,
            *counts,
            backends,
            {},
            notes,
            choice.method,
            choice.tuning,
            short=tuple(short),
        )
        return found, tally

    def _errors(self, estimates: dict[str, Estimate], aimed_at: list[str]) -> dict[str, float]:
        """A point of a curve is judged beside the curve's highest, as its start may be zero."""
        highest: dict[str, float] = {}
        for name, curve in self.curves.items():
            highest[curve] = max(highest.get(curve, 0), abs(estimates[name].value))
        errors = {name: stopping.relative_error(estimates[name]) for name in aimed_at}
        return errors | {
            name: (estimates[name].high - estimates[name].low) / 2 / highest[curve]
            for name, curve in self.curves.items()
            if highest[curve] > 0 and math.isfinite(estimates[name].high)
        }

    def _groups(self, runner: Runner[Tally], job: AnyJob, choice: Choice, aimed_at: list[str]) -> int:
        request, target = self.request, self.request.target
        most, is_averaged = (
            -(-target.most // request.antithetic),
            choice.tuning is not None and not choice.skips,
        )
        if choice.cost and target.n is None and target.seconds is None:
            most = min(most, max(int(request.budget / choice.cost), _FEWEST_PAIRS))

        def pilot(indices: range) -> Tally:
            return functools.reduce(Tally.plus, _parts(runner, job, indices, "pilot"))

        def worst_error(tally: Tally) -> float:
            estimates = job.estimates(tally, self.options.confidence)
            errors = list(self._errors(estimates, aimed_at).values())
            if (
                request.is_aimless and 32 * tally.groups > most
            ):  # the rest of the budget would hardly see it either
                errors = [error for error in errors if math.isfinite(error)]
            return max(errors, default=0.0)

        sizes = (_FEWEST_PAIRS, _FEWEST_PAIRS) if is_averaged else (1024, 2)
        return stopping.groups_to_draw(target, most, self.began, pilot, worst_error, *sizes, choice.pilot)

    def _advice(self, model: Model | Chain, short: dict[str, float], spent: float) -> tuple[str, ...]:
        """For the measures that fell short, what would do better."""
        if not short:
            return ()
        request, aim, worst = (
            self.request,
            (self.request.target.relative_error or 1) * self.request.runs,
            max(short, key=short.__getitem__),
        )
        reached = f"± {float(f'{100 * short[worst]:.2g}'):g} %" if short[worst] < 1 else "hardly seen"
        note = f"* Short of ± {percent(aim)}: {worst!r} is {reached}."
        if not request.is_aimless:
            return (f"{note} Allow more samples or time.",)
        seconds = spent / SECOND * (short[worst] / aim) ** 2
        if seconds < _LONGEST_ADVICE or isinstance(model, Chain):
            cure = (
                f"add --relative-error {100 * aim:g}%" if request.origin else f"pass relative_error={aim:g}"
            )
            return (f"{note} To lift the limit on work, {cure}.",)
        measure = request.measures.get(worst, worst) if isinstance(request.measures, dict) else worst
        if isinstance(measure, str) and _is_of_state(model, measure):
            rare = (
                f"gpupsi rare {request.origin} --measure {shlex.quote(measure)}"
                if request.origin
                else f"rare_event(model, {measure!r})"
            )
            return (f"{note} If it is tiny, use: {rare}",)
        return (
            f"{note} For a closer bound, {'add --seconds 100' if request.origin else 'pass seconds=100'}.",
        )


def _is_of_state(model: Model, measure: str) -> bool:
    try:
        return bool(one_measure(model, measure))
    except GpupsiError:
        return False


def _parts(runner: Runner[Tally], job: AnyJob, indices: range, label: str, done: int = 0) -> Iterator[Tally]:
    for _, part in runner.parts(indices, label, done):
        part.check(job.quantities)
        yield part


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
