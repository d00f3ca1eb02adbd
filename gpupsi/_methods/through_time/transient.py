"""Means at given times: by the solver, or over independent runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpupsi._analysis.facts import Facts, facts_of
from gpupsi._backends.base import Buffer
from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._budget import Budget
from gpupsi._errors import GpupsiError, TooLarge
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._expressions import algebra
from gpupsi._methods.customers.question import Question, questions
from gpupsi._methods.customers.sampling import Scoring
from gpupsi._methods.jumps.running import (
    PILOT_STREAM,
    Items,
    RoutineJob,
    jump_spec,
    piloting,
    step_cost,
    widening,
)
from gpupsi._methods.means.choice import Choice
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.sampling import Sampling
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._methods.solver import spaces
from gpupsi._methods.solver.periodic import Course
from gpupsi._methods.solver.run import steady_law
from gpupsi._methods.through_time import exact, paths
from gpupsi._methods.through_time.running import by_solver
from gpupsi._methods.through_time.starts import FromStart, carried, steady_start
from gpupsi._model.derived import AnyMeasure, Personal
from gpupsi._model.measures import means_among
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate
from gpupsi._results.estimates import Estimates
from gpupsi._results.through_time import at_name
from gpupsi._routines.following import Following
from gpupsi._routines.timeline import Timeline
from gpupsi._runs.options import Options
from gpupsi._types import Array

_ATOM_DRAWS = 2.0**36  # that each of a run's starts may use


class TransientJob(RoutineJob[Tally]):
    """A tally has the sums of one time after those of another."""

    def __init__(
        self,
        spec: SystemSpec,
        seed: int,
        options: Options,
        asked: MeasureSet | Scoring,
        times: Sequence[float],
        start: FromStart,
        is_steady: bool,
    ) -> None:
        super().__init__(spec, seed, options)
        self.asked, self.times, self.start, self.events = asked, sorted(set(times)), start, 0.0
        self.own = asked.quantities if isinstance(asked, Scoring) else asked.quantities(self.system, 1)
        self.quantities: list[Quantity] = self.own * len(self.times)
        timetable = spec.network.timetable
        self.begins = timetable.repeats_from if timetable and is_steady else 0.0

    def paths(self, system: System) -> Timeline | Following:
        return (
            self.asked.paths(system)
            if isinstance(self.asked, Scoring)
            else paths.timeline(system, tuple(self.asked.codes(system)))
        )

    @property
    def cost(self) -> float:
        own = self.paths(self.system)
        return (
            self.start.cost
            + self.events * step_cost(own.single)
            + len(self.times) * (6 * own.rows.size + 30 * len(self.own))
        )

    def prepare(self, machine: Machine) -> tuple[int, float]:
        own = self.paths(self.system)
        machine.prepare(
            own.single, *([own.look] if isinstance(own, Timeline) else [own.follow, own.scored, own.cleared])
        )
        return own.rows.size, self.cost

    def _looks(self, items: Items) -> Iterator[Buffer]:
        own = self.paths(items.system)
        for time in self.times:
            items.run(own.single, until=time)
            items.run(own.look if isinstance(own, Timeline) else own.cleared)
            if isinstance(self.asked, Scoring):
                self.asked.look(items)
            yield items.rows(own.values if isinstance(own, Timeline) else own.totals)

    def _items(
        self, machine: Machine, system: System, stream: Stream, count: int
    ) -> Iterator[tuple[int, Array, Items]]:
        own = self.paths(system)
        for number, (sign, runs, states) in enumerate(self.start.atoms(machine, system, stream, count)):
            values = np.zeros((own.rows.size, len(runs)))
            values[own.first.start : own.first.stop], values[own.met_at] = states, runs
            # The two states of a pair share their draws, so that their difference is small.
            values[own.rows.offset], values[own.rows.draws] = -self.begins, (number + 1) // 2 * _ATOM_DRAWS
            yield sign, runs, Items(machine, system, stream, values, own.met_at)

    def pilot(self, machine: Machine) -> None:
        def work(system: System) -> float:
            self.prepare(machine)
            _, _, items = next(self._items(machine, system, PILOT_STREAM, 16))
            list(self._looks(items))
            return float(items.read(self.paths(system).rows.draws).mean())

        self.spec, self.events = widening(self.spec, work)

    def part(self, machine: Machine, first: int, count: int, system: System) -> Tally:
        (_, _, items), *others = self._items(machine, system, Stream(self.seed, first), count)
        tallies, late = [], len(others[0][1]) if others else 0
        for values, *more in zip(
            self._looks(items), *(self._looks(each) for _, _, each in others), strict=True
        ):
            if more:
                sums = np.array(machine.download(values))
                for (sign, runs, _), own in zip(others, more, strict=True):
                    sums[:, :, runs] += sign * machine.download(own)
                values = machine.upload(sums)
            if isinstance(self.asked, Scoring):
                tallies.append(self.asked.tally(machine, values))
            else:
                tallies.append(
                    Tally(
                        count,
                        machine.total(values, len(self.own)),
                        combined=self.asked.combined_sums(machine, values),
                    )
                )
        low, combined = (
            [each for t in tallies for each in t.low],
            [each for t in tallies for each in t.combined],
        )
        return Tally(count, low, low, late=late, combined=combined)

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        found: dict[str, Estimate] = {}
        sizes = len(tally.low) // len(self.times), len(tally.combined) // len(self.times)
        for k, time in enumerate(self.times):
            low, combined = (
                own[k * size : (k + 1) * size]
                for own, size in zip((tally.low, tally.combined), sizes, strict=True)
            )
            part = replace(tally, low=low, high=low, combined=combined)
            if isinstance(self.asked, Scoring):
                own = self.asked.answer(part, confidence, 1).estimates
            else:
                own = self.asked.estimates(part, self.system, self.own, confidence)
            found |= {at_name(name, time): each for name, each in own.items()}
        return found


def _solved(
    model: Model, before: Model | None, measure_set: MeasureSet, times: Sequence[float], budget: Budget
) -> exact.Solved:
    """Its values are an array [time, measure]."""
    facts, earlier = facts_of(model._network), None
    if before is not None:
        counting = MeasureSet({"": algebra.number(1)}, facts_of(before._network).static_extent)
        _, space, chances = steady_law(before, facts_of(before._network), [counting], 2**21, budget)
        if space.system.network.timetable:
            (course := Course(space, budget)).settle()
            earlier = space.system, course.states, course.law
        else:
            is_timed = chances > 0 if space.system.level is None else space.states[space.system.level] == 0
            earlier = space.system, space.states[:, is_timed], chances[is_timed]

    def starts(system: System) -> tuple[Array, Array]:
        assert earlier
        try:
            return carried(earlier[1], earlier[0], system), earlier[2]
        except Alarmed:
            raise TooLarge(
                "the steady state before time 0 has longer lines than the solver follows."
            ) from None

    def work(space: spaces.Space) -> tuple[Array, Course]:
        course, timetable, found = Course(space, budget), space.system.network.timetable, {}
        if timetable and earlier:
            course.stretch, course.offset = timetable.restart, -timetable.repeats_from
        for time in sorted(times):
            course.go_to(time)
            laws = course.law, course.stretched(course.law)
            terms = zip(measure_set.codes(space.system), measure_set.flows, strict=True)
            means = [
                exact.mean(code, space.states if is_flow else course.states, laws[is_flow])
                for code, is_flow in terms
            ]
            found[time] = list(measure_set.values(means).values())
        return np.array([found[time] for time in times]), course

    only = (
        ()
        if earlier or measure_set.needs_states
        else set().union(*map(algebra.components_in, measure_set.of_state.values()))
    )
    return exact.within_cuts(
        facts, budget, work, only, (), (starts, earlier[1].max(axis=1)) if earlier else None
    )


def estimate(
    model: Model,
    before: Model | None,
    measures: Mapping[str, AnyMeasure],
    times: Sequence[float],
    sampling: Sampling,
) -> list[Estimates]:
    """`before` has the steady state at time 0. The parts' measures are named by `at_name`."""
    means, parts = means_among(measures), []
    for name in (
        n for n, m in measures.items() if n not in means and not (isinstance(m, Personal) and not m.share)
    ):
        raise GpupsiError(
            f"{name!r} is a quantile or a property of paths, which has no value at a time. Ask for a "
            "share, as in wait(q) <= 2."
        )
    if means or not measures:
        parts.append(
            _of_means(
                model, before, MeasureSet(means, facts_of(model._network).static_extent), times, sampling
            )
        )
    for question in questions(model._network, measures):
        earlier = None if before is None else Question(before._network, question.measures).facts
        question.times = {}  # no distribution is wanted
        own = replace(sampling, key=f"{sampling.key} {question.place}")
        parts.append(
            _sampled(model, question.facts, earlier, Scoring(question), list(question.measures), times, own)
        )
    return parts


def _of_means(
    model: Model, before: Model | None, measure_set: MeasureSet, times: Sequence[float], sampling: Sampling
) -> Estimates:
    solved = (
        None
        if sampling.stored
        else by_solver(
            sampling.request,
            sampling.options,
            lambda budget: _solved(model, before, measure_set, times, budget),
        )
    )
    if solved:
        values = {
            at_name(name, t): value
            for t, row in zip(times, solved.values.tolist(), strict=True)
            for name, value in zip(measure_set.names, row, strict=True)
        }
        return paths.solved_estimates(model, values, solved, sampling)
    if model._network.has_instants and any(measure_set.flows):
        raise GpupsiError(
            "with events that take no time, only the solver gives a rate of flow at one time. Name "
            "measures of the counts."
        )
    return _sampled(
        model,
        facts_of(model._network),
        None if before is None else facts_of(before._network),
        measure_set,
        measure_set.aimed_at,
        times,
        sampling,
    )


def _sampled(
    model: Model,
    facts: Facts,
    before: Facts | None,
    asked: MeasureSet | Scoring,
    aimed_at: list[str],
    times: Sequence[float],
    sampling: Sampling,
) -> Estimates:
    options, seed = sampling.options, sampling.checkpoint.seed
    if sampling.request.method == "exact":
        raise GpupsiError("the solver follows no customer through time. Leave the method on 'auto'.")
    is_of_state = isinstance(asked, MeasureSet) and not asked.needs_states
    only = (
        set().union(*map(algebra.components_in, asked.of_state.values()))
        if isinstance(asked, MeasureSet) and is_of_state
        else ()
    )
    start = FromStart() if before is None else steady_start(before, seed, options)
    job = TransientJob(jump_spec(facts, only), seed, options, asked, times, start, before is not None)
    piloting(options, job.pilot)
    curves = {at_name(name, time): name for name in aimed_at for time in times}
    found, _ = replace(sampling, curves=curves).of_job(
        model, job, Choice("runs", cost=job.cost), list(curves), {}
    )
    return replace(found, notes=(*filter(None, [start.note]), *found.notes))
