"""Weighted ensembles on the jump loop, whose rounds are in the model's own time (Huber and Kim 1996).

They serve where uniformised ones cannot: stiff models, immediate events, a customer's times and first
passages. Particles start from the model's start, and that a ramp is long enough is measured.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.machine import Machine
from gpupsi._clock import working_time
from gpupsi._errors import GpupsiError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import SERVED, System
from gpupsi._expressions import algebra, elementary, intervals
from gpupsi._expressions.algebra import number
from gpupsi._expressions.code import Code
from gpupsi._methods.jumps.pilot import fresh_items
from gpupsi._methods.jumps.running import (
    NEVER,
    PILOT_STREAM,
    Items,
    RoutineJob,
    at_start,
    step_cost,
    uniforms,
    widening,
)
from gpupsi._methods.rare import levels, pilot
from gpupsi._methods.rare.start import reach_of
from gpupsi._routines.routine import Routine
from gpupsi._routines.splitting import BEFORE_RARE, WITHOUT_RARE, Rounds
from gpupsi._runs.options import Options
from gpupsi._runs.runner import Runner
from gpupsi._types import Array

_rounds = lru_cache(maxsize=8)(Rounds)
_MOST_BINS, PARTICLES = 64, 32  # the latter in each bin
_RARE_IN_ROUND = 0.02  # the chance of a rare event in a round, at most
_STAY_ROUNDS, _PILOT_REPLICATES, _LONGEST_RAMP = 48, 8, 2**11
_TAGGINGS = 8
_HOST_COST = 250  # of resampling a particle
_WHOLE = 2**40  # a bin's weight, in whole numbers, whose sums do not depend on the batch


class Aim(NamedTuple):
    """What an ensemble is for: the mean of `score`, the flow into `stop`, or the mean of a customer's `own`
    expression, which only stays longer than the `horizon` make other than 0."""

    level: Code
    top: float  # of the level
    score: Code = number(0)
    stop: Code = ()
    own: Code = ()
    horizon: float = 0.0


class Layout(NamedTuple):
    low: float  # of the level
    width: float  # of a bin
    bins: int
    duration: float  # of a round
    has_rare: bool
    ramp: int  # rounds; as many again are averaged
    is_level: bool = True  # whether the pilot saw the estimate stop rising


class _Ensemble:
    """Some replicates. Each has a block of slots for each stratum, and in that a group for each bin."""

    def __init__(
        self, machine: Machine, system: System, aim: Aim, layout: Layout, stream: Stream, count: int
    ) -> None:
        self.machine, self.layout, self.count, self.turn = machine, layout, count, 0
        self.paths = paths = _rounds(system, aim.level, aim.score, aim.stop, (aim.own,) if aim.own else ())
        self.size = layout.bins * PARTICLES
        self.stream = stream._replace(first=(stream.first * 2 * self.size) % 2**64)
        self.picks, self.values = stream, at_start(paths, count * PARTICLES, is_steady=False)
        self.weights = np.full(count * PARTICLES, 1 / PARTICLES)
        self.owners = np.repeat(np.arange(count), PARTICLES)
        self.slots = np.tile(np.arange(PARTICLES), count)

    def _run(self, routine: Routine, **arguments: float) -> None:
        """A particle's stream goes by its slot, so a replicate does not depend on the others in its batch."""
        paths, places = self.paths, self.owners * 2 * self.size + self.slots
        self.turn += 1
        self.values[paths.index], self.values[paths.rows.draws] = places, self.turn * 2.0**24
        items = Items(self.machine, paths.system, self.stream, self.values, paths.index)
        items.run(routine, -1, **arguments)
        self.values = self.machine.download(items.values)

    def _keep(self, which: Array) -> None:
        # Indexing would give the transposed layout, which each round would have to copy back.
        self.values, self.weights = self.values.take(which, axis=1), self.weights[which]
        self.owners, self.slots = self.owners[which], self.slots[which]

    def total(self, values: Array | float) -> Array:
        return np.bincount(self.owners, self.weights * values, self.count)

    def resample(self) -> None:
        """Systematically within each bin, which keeps its weight."""
        low, width, bins = self.layout[:3]
        places = (np.nan_to_num(self.values[self.paths.level]) - low) / width
        keys = self.owners * bins + np.clip(places, 0, bins - 1).astype(int)
        order = np.flatnonzero(self.weights > 1e-280)
        order = order[np.argsort(keys[order], kind="stable")]
        used, firsts, which = np.unique(keys[order], return_index=True, return_inverse=True)
        totals = np.bincount(which, self.weights[order])
        ends = np.append(0, np.cumsum((self.weights[order] / totals[which] * _WHOLE).astype(np.int64)))
        begins, spans = ends[firsts], np.diff(ends[np.append(firsts, len(order))])
        offsets = uniforms(self.picks, self.count, self.turn * bins + np.arange(bins)[:, None]).T.ravel()[
            used
        ]
        points = begins[:, None] + (
            (offsets[:, None] + np.arange(PARTICLES)) / PARTICLES * (spans[:, None] - 1)
        ).astype(np.int64)
        self._keep(order[np.searchsorted(ends, points.ravel(), "right") - 1])
        self.weights = np.repeat(totals / PARTICLES, PARTICLES)
        self.slots = ((used % bins)[:, None] * PARTICLES + np.arange(PARTICLES)).ravel()

    def round(self) -> None:
        paths, duration, size = self.paths, self.layout.duration, len(self.weights)
        self.values[[paths.rows.time, paths.hazard, paths.stratum]], self.values[paths.ratio] = (
            WITHOUT_RARE,
            1,
        )
        if self.layout.has_rare:
            self._keep(np.tile(np.arange(size), 2))
            shifts = uniforms(self.picks, self.count, -(2**20) - self.turn)[self.owners[size:]]
            self.values[paths.forced_at, size:] = duration * (
                (shifts + self.slots[size:] * 0.6180339887498949) % 1
            )
            self.values[paths.stratum, size:], self.values[paths.span] = BEFORE_RARE, duration
            self.slots[size:] += self.size
        self._run(paths.round, until=duration, rare=self.layout.has_rare * _RARE_IN_ROUND / duration)
        if self.layout.has_rare:
            self.weights = self.weights * (self.values[paths.stratum] == WITHOUT_RARE)
            self.weights *= self.values[paths.ratio] * elementary.exp(-self.values[paths.hazard])

    def history(self, rounds: int) -> Iterator[list[Array]]:
        """In each round: the score, the weight that stopped, and the particles that did either."""
        for _ in range(rounds):
            self.round()
            has_stopped, scores = self.values[self.paths.has_stopped], self.values[self.paths.score]
            hits = np.bincount(
                self.owners, (has_stopped + np.abs(scores) > 0) & (self.weights > 0), self.count
            )
            yield [self.total(scores), self.total(has_stopped), hits]
            self.weights = self.weights * (1 - has_stopped)
            self.resample()

    def stays(self, horizon: float) -> Array:
        """The weighted score, the weight that entered, and the hits. Customers are tagged several times, some
        rounds apart, as the ramp costs more than a stay."""
        found = np.zeros((3, self.count))
        for tagging in range(_TAGGINGS):
            for _ in self.history(self.layout.ramp // 16 if tagging else 0):
                pass
            (tagged := copy.copy(self)).values = self.values.copy()
            found += tagged._followed(horizon)
            self.turn = tagged.turn
        return np.asarray(found / [[_TAGGINGS], [_TAGGINGS], [1]])

    def _followed(self, horizon: float) -> Array:
        """Tags a customer from each particle, which uses the ensemble up."""
        paths, found = self.paths, np.zeros((3, self.count))
        self.values[paths.rows.time] = 0
        for turn, until in enumerate([*np.linspace(0, horizon, _STAY_ROUNDS + 1).tolist(), NEVER]):
            self._run(paths.stay, until=until, begins=not turn, from_second=0)
            self.weights, self.values[paths.weight] = self.weights * self.values[paths.weight], 1
            has_entered = self.values[paths.own[paths.system.stage]] >= SERVED
            scores = np.where(has_entered, self.values[paths.score], 0)
            found += [
                self.total(scores),
                self.total(has_entered),
                np.bincount(self.owners, scores != 0, self.count),
            ]
            self.weights = self.weights * (1 - self.values[paths.has_stopped])
            if not (self.weights > 1e-280).any():
                break
            self.resample()
        return found


def laid_out(machine: Machine, spec: SystemSpec, aim: Aim) -> tuple[SystemSpec, Layout]:
    if spec.network.timetable:
        raise GpupsiError(
            "no weighted ensemble runs under a schedule. Use estimate or transient, with more seconds."
        )
    return widening(spec, functools.partial(_laid_out, machine, aim))


def _laid_out(machine: Machine, aim: Aim, system: System) -> Layout:
    paths = _rounds(system, aim.level, aim.score, aim.stop, (aim.own,) if aim.own else ())
    machine.prepare(paths.single, paths.round, *([paths.stay] if aim.own else []))
    items, times, seen = fresh_items(machine, paths, 64), [np.zeros(64)], []
    for events in range(1, 65):
        items.run(paths.single, until=NEVER, most=events)
        times.append(items.read(paths.rows.time))
        seen.append(intervals.values(aim.level, items.read(paths.first)))
    holding = np.diff(times, axis=0)
    holding = holding[(holding > 0) & (np.array(times[1:]) < NEVER)]
    low = math.floor(min(np.min(seen), intervals.values(aim.level, np.array(system.initial))))
    width = max(math.ceil((aim.top - low + 1) / _MOST_BINS), 1)
    duration = 3 * float(np.quantile(holding, 0.25, method="lower")) if len(holding) else 1.0
    layout = Layout(low, width, max(int((aim.top - low) // width) + 1, 1), duration, True, 16)
    for _ in range(3):  # until the level of a particle above the lowest bin moves about once in a round
        ensemble = _Ensemble(machine, system, aim, layout, PILOT_STREAM, 2)
        for _ in ensemble.history(24):
            pass
        before = ensemble.values[paths.level].copy()
        ensemble.round()
        moved = (ensemble.values[paths.level, : len(before)] - before)[
            before >= min(low + width, before.max(initial=low))
        ]
        hazard = ensemble.values[paths.hazard].max(initial=0)
        spread = math.fsum(moved**2) / max(len(moved), 1) / width**2
        layout = layout._replace(
            duration=layout.duration * (min(max((0.4 if hazard else 0.8) / spread, 0.25), 6) if spread else 1)
        )
    layout = layout._replace(has_rare=bool(hazard), ramp=max(2 * layout.bins, 32))
    ensemble, scores = _Ensemble(machine, system, aim, layout, PILOT_STREAM, _PILOT_REPLICATES), list[float]()
    while True:
        for score, stopped, _ in ensemble.history(2 * layout.ramp - len(scores)):
            scores.append(math.fsum(np.abs(score) + stopped / np.maximum(ensemble.total(1), 1e-300)))
        early, late = math.fsum(scores[layout.ramp // 2 : layout.ramp]) * 2, math.fsum(scores[layout.ramp :])
        if (is_level := 0 < late < 1.25 * early) or layout.ramp >= _LONGEST_RAMP:
            return layout._replace(is_level=is_level)
        layout = layout._replace(ramp=2 * layout.ramp)


class InTimeJob(RoutineJob[Array]):
    """An index is a replicate, and a part an array [replicate, score or stopped or hits, round]. For a
    customer, one more round holds what `stays` gives."""

    def __init__(self, spec: SystemSpec, seed: int, options: Options, aim: Aim, layout: Layout) -> None:
        super().__init__(spec, seed, options)
        self.aim, self.layout = aim, layout

    def prepare(self, machine: Machine) -> tuple[int, float]:
        aim, particles = self.aim, self.layout.bins * PARTICLES * (1 + self.layout.has_rare)
        paths = _rounds(self.system, aim.level, aim.score, aim.stop, (aim.own,) if aim.own else ())
        machine.prepare(paths.round, *([paths.stay] if aim.own else []))
        rounds = 2 * self.layout.ramp + bool(aim.own) * _TAGGINGS * _STAY_ROUNDS
        return 4 * particles * paths.rows.size, rounds * particles * (_HOST_COST + 4 * step_cost(paths.round))

    def part(self, machine: Machine, first: int, count: int, system: System) -> Array:
        ensemble = _Ensemble(machine, system, self.aim, self.layout, Stream(self.seed, first), count)
        rounds = list(ensemble.history(self.layout.ramp * (1 if self.aim.own else 2)))
        return np.transpose([*rounds, ensemble.stays(self.aim.horizon)] if self.aim.own else rounds)


def replicates(
    job: InTimeJob, options: Options, count: int | None, seconds: float, excess: Callable[[Array], float]
) -> Array:
    """So many; or else more until the `excess` of their error over the aim is 1, or the time is up."""
    clock, parts, wanted = pilot.Clock(seconds), list[Array](), count or pilot.FEWEST_REPLICATES
    with Runner(job, options) as runner:
        while True:
            began, done = working_time(), sum(map(len, parts))
            parts += [part for _, part in runner.parts(range(wanted), "replicates", done)]
            found = np.concatenate(parts)
            affordable = clock.affordable((wanted - done) / max(working_time() - began, 1e-6))
            if count or not (
                more := pilot.more_replicates(wanted, wanted, min(excess(found), 100), False, affordable)
            ):
                return found
            wanted += more


def level_for(facts: Facts, target: Code, states: Array) -> tuple[Code, float]:
    """And its value where the target is reached. `states` are usual ones."""
    ranges = tuple(min(top, reach_of(target) + _MOST_BINS) for top in facts.static_extent.ranges)
    level = levels.progress_towards(target, ranges, states) or algebra.total(algebra.components_in(target))
    return level, float(np.nan_to_num(intervals.extent(level, ranges)[1], nan=_MOST_BINS))
