"""Means over paths from the start, which may stop at a target: PRISM's properties, and first passages."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpupsi._analysis.facts import Facts, facts_of
from gpupsi._backends.machine import Machine
from gpupsi._budget import SECOND
from gpupsi._errors import CouplingError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._expressions import algebra, intervals
from gpupsi._methods.jumps.running import (
    NEVER,
    PILOT_STREAM,
    Items,
    RoutineJob,
    at_start,
    draw_first_phases,
    jump_spec,
    piloting,
    step_cost,
    widening,
)
from gpupsi._methods.means.choice import Choice
from gpupsi._methods.means.sampling import Sampling
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._methods.through_time import exact
from gpupsi._methods.through_time.running import by_solver, how_solved
from gpupsi._model.derived import OfPath
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate, exactly
from gpupsi._results.estimates import Estimates
from gpupsi._routines.timeline import Timeline
from gpupsi._runs.options import Options
from gpupsi._types import Array

timeline = lru_cache(maxsize=8)(Timeline)
_PILOT_RUNS, PILOT_EVENTS = 64, 2**16
_SECOND_TRY = 8 * SECOND
_PATIENCE = 1000  # times the pilot's mean events


def started(machine: Machine, paths: Timeline, stream: Stream, count: int) -> Items:
    values = at_start(paths, count, is_steady=False)
    draw_first_phases(paths.system, values[paths.first.start : paths.first.stop], stream)
    return Items(machine, paths.system, stream, values)


class PathJob(RoutineJob[Tally]):
    """The measures differ in their time and in what they show. They are in the order of their times."""

    def __init__(
        self,
        spec: SystemSpec,
        seed: int,
        options: Options,
        measures: dict[str, OfPath],
        ranges: tuple[int, ...],
    ) -> None:
        super().__init__(spec, seed, options)
        self.measures, self.events = measures, 0.0
        self.shown, self.summed = (
            tuple(dict.fromkeys(m.code for m in measures.values() if m.is_total == is_total))
            for is_total in (False, True)
        )
        self.limit, self.times_of_pilot = options.max_horizon or 0, np.zeros(0)
        extents = (intervals.extent(each.code, ranges) for each in measures.values())
        self.quantities = [
            Quantity(
                name,
                (min(low, 0), max(high, 0))
                if not each.is_total
                else (0 if low >= 0 else -math.inf, max(high, 0) * each.time or 0),
            )
            for (name, each), (low, high) in zip(measures.items(), extents, strict=True)
        ]

    def paths(self, system: System) -> Timeline:
        first = next(iter(self.measures.values()))
        return timeline(system, self.shown, self.summed, first.stop, first.hold)

    @property
    def cost(self) -> float:
        paths = self.paths(self.system)
        return (self.events + 2 * len(self.measures)) * step_cost(paths.onward) + 3 * paths.rows.size * len(
            self.measures
        )

    def prepare(self, machine: Machine) -> tuple[int, float]:
        paths = self.paths(self.system)
        machine.prepare(paths.onward, paths.look)
        return paths.rows.size, self.cost

    def walk(self, items: Items, most: float) -> Iterator[int]:
        """Gives the row of each measure, when its time has come."""
        paths = self.paths(items.system)
        if after := next(iter(self.measures.values())).after:
            items.run(paths.onward, until=after, is_early=1)
        for each in self.measures.values():
            items.run(paths.onward, until=min(each.time, NEVER), is_early=0, most=most)
            items.run(paths.look)
            yield paths.values[
                len(self.shown) + self.summed.index(each.code)
                if each.is_total
                else self.shown.index(each.code)
            ]

    def pilot(self, machine: Machine) -> tuple[Array, Array]:
        """Learns the mean events. Gives whether each run has stopped, and whether it is still going."""

        def work(system: System) -> tuple[Array, Array]:
            self.prepare(machine)
            paths, most = self.paths(system), self.limit or PILOT_EVENTS
            list(self.walk(items := started(machine, paths, PILOT_STREAM, _PILOT_RUNS), most))
            draws, has_stopped = items.read(paths.rows.draws), items.read(paths.has_stopped) > 0
            self.events, last = float(draws.mean()), max(each.time for each in self.measures.values())
            self.times_of_pilot = items.read(paths.rows.time)
            if math.isfinite(last) and draws.max() >= most:
                self.events *= last / float(np.median(self.times_of_pilot))
            return has_stopped, (draws >= most) & ~has_stopped

        self.spec, found = widening(self.spec, work)
        return found

    def cost_to(self, error: float, machine: Machine) -> float:
        """Of the runs for this relative error on the last measure, by a pilot of a tenth of a second."""
        count = int(min(max(0.1 * SECOND / self.cost, _PILOT_RUNS), 2**14))

        def work(system: System) -> Array:
            items = started(machine, self.paths(system), PILOT_STREAM, count)
            return items.read(list(self.walk(items, self.limit or PILOT_EVENTS))[-1])

        self.spec, values = widening(self.spec, work)
        mean, square = (math.fsum(each.tolist()) / count for each in (values, values * values))
        return self.cost * (2 / error) ** 2 * (square / mean**2 - 1) if mean else math.inf

    def part(self, machine: Machine, first: int, count: int, system: System) -> Tally:
        paths, most = self.paths(system), max(self.limit, _PATIENCE * (self.events + 1000))
        items = started(machine, paths, Stream(self.seed, first), count)
        sums = [machine.total(items.rows(range(row, row + 1)), 1)[0] for row in self.walk(items, most)]
        if (draws := items.read(paths.rows.draws)).max() >= most:
            raise unfinished(f"run {first + int(draws.argmax())} has", most)
        is_endless = math.isinf(max(each.time for each in self.measures.values()))
        at_rest = int(count - items.read(paths.has_stopped).sum()) if is_endless else 0
        return Tally(count, sums, sums, late=at_rest)

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        """A run that comes to rest never stops, so its total has no end."""
        found = dict(
            zip(self.measures, replace(tally, late=0).estimates(self.quantities, confidence), strict=True)
        )
        endless = (name for name, each in self.measures.items() if each.is_total and math.isinf(each.time))
        return found | dict.fromkeys(endless if tally.late else (), exactly(math.inf))


def unfinished(who: str, events: float) -> CouplingError:
    return CouplingError(
        f"{who} not reached the target within {events:,.0f} events, and may never. Cutting a run short "
        "would bias "
        "the rest. Ask for the chance within a time, or raise max_horizon."
    )


def path_job(facts: Facts, measures: dict[str, OfPath], sampling: Sampling) -> PathJob:
    named = algebra.components_in(
        tuple(x for each in measures.values() for x in (*each.code, *each.stop, *each.hold))
    )
    ordered = dict(sorted(measures.items(), key=lambda item: item[1].time))
    return PathJob(
        jump_spec(facts, named),
        sampling.checkpoint.seed,
        sampling.options,
        ordered,
        facts.static_extent.ranges,
    )


def sampled(model: Model, job: PathJob, sampling: Sampling, aimed_at: Sequence[str]) -> Estimates:
    found, _ = sampling.of_job(model, job, Choice("runs", cost=job.cost), list(aimed_at), {})
    return found


def solved_estimates(
    model: Model, values: dict[str, float], solved: exact.Solved, sampling: Sampling
) -> Estimates:
    (how, notes), options = how_solved(*solved[1:]), sampling.options
    counts = sampling.checkpoint.seed, options.start, 0, options.confidence, 0, 0, "none"
    return Estimates(
        {name: exactly(value) for name, value in values.items()},
        model,
        *counts,
        {},
        (*model._notes, *notes),
        "exact",
        _how=how,
    )


def estimate(model: Model, name: str, measure: OfPath, sampling: Sampling) -> Estimates:
    """The solver gets a second, longer try where sampling would be slow."""
    facts, request, options = facts_of(model._network), sampling.request, sampling.options
    solve = functools.partial(exact.of_path, facts, measure)
    if not (solved := None if sampling.stored else by_solver(request, options, solve)):
        job = path_job(facts, {name: measure}, sampling)
        is_going = piloting(options, job.pilot)[1].any()
        cost_to_aim = functools.partial(job.cost_to, request.target.relative_error or 0.01)
        may_try = not sampling.stored and request.n is None  # or the second pilot could change nothing
        is_slow = may_try and (is_going or piloting(options, cost_to_aim) > _SECOND_TRY)
        if not (solved := by_solver(request, options, solve, _SECOND_TRY) if is_slow else None):
            if is_going and math.isinf(measure.time):
                raise unfinished(f"for {name!r}, a pilot's runs have", job.limit or PILOT_EVENTS)
            return sampled(model, job, sampling, [name])
    return solved_estimates(model, {name: float(solved.values[0])}, solved, sampling)
