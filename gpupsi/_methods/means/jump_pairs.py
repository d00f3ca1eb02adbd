"""Means from coupled pairs on the jump loop. They are those of pairs.py, with integrals over the model's time
in place of sums over looks."""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from gpupsi._backends.machine import Machine
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._methods.jumps.running import Items, RoutineJob, at_start, paths_of, step_cost
from gpupsi._methods.means.pairs import LENGTH, PATIENCE, late_pair
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.tally import Tally
from gpupsi._results.confidence import Estimate
from gpupsi._routines.paths import Paths
from gpupsi._runs.options import Options

_FEWEST_EVENTS = 2048  # in a pair's length, beside which loading it costs little
_LOOKS = 64  # in a length, for a report's distributions


class Durations(NamedTuple):
    """In the model's time."""

    warm_up: float
    length: float
    apart: float
    pace: float  # events in unit time


def durations_for(warm_up: float, apart: float, pace: float) -> Durations:
    return Durations(warm_up, max(LENGTH * warm_up, _FEWEST_EVENTS / pace), apart, pace)


def measured_paths(measure_set: MeasureSet, system: System) -> Paths:
    return paths_of(system, tuple(measure_set.codes(system)))


def pair_cost(paths: Paths, durations: Durations) -> float:
    return (durations.length + 2 * durations.warm_up) * durations.pace * step_cost(paths.single)


class JumpPairsJob(RoutineJob[Tally]):
    def __init__(
        self,
        spec: SystemSpec,
        seed: int,
        options: Options,
        measure_set: MeasureSet,
        durations: Durations,
        corrects: bool,
    ) -> None:
        super().__init__(spec, seed, options)
        self.measure_set, self.durations, self.corrects = measure_set, durations, corrects
        self.limit = max(options.max_horizon or 0, int(PATIENCE * durations.warm_up * durations.pace))
        self.quantities = measure_set.quantities(self.system, 1)

    def prepare(self, machine: Machine) -> tuple[int, float]:
        paths = measured_paths(self.measure_set, self.system)
        machine.prepare(paths.single, paths.coupled, paths.averaged)
        return paths.rows.size, pair_cost(paths, self.durations)

    def part(self, machine: Machine, first: int, count: int, system: System) -> Tally:
        (warm_up, length, apart, pace), paths = self.durations, measured_paths(self.measure_set, system)
        values = at_start(system, paths.rows.size, count, paths.first, paths.second)
        values[paths.unmet] = self.corrects
        items = Items(machine, system, Stream(self.seed, first), values)
        queues, looks = len(system.network.queues), _LOOKS if self.measure_set.is_report else 1
        seen = [Counter[int]() for _ in range(queues if self.measure_set.is_report else 0)]

        def look(rows: range, sign: int, is_late: bool) -> None:
            if seen:
                counts = items.read(rows[:queues]).astype(int)[
                    :, items.read(paths.unmet) > 0 if is_late else slice(None)
                ]
                for counter, row in zip(seen, counts, strict=True):
                    numbers, times = np.unique(row, return_counts=True)
                    counter.update(dict(zip(numbers.tolist(), (sign * times).tolist(), strict=True)))

        items.run(paths.single, until=warm_up)
        ends = [warm_up + length * k / looks for k in range(1, looks + 1)]
        for number, end in enumerate(sorted({length, *ends})):
            if end > length:  # the second has joined in
                items.run(paths.coupled, paths.unmet, until=end, apart=apart, is_late=0)
            items.run(paths.single, until=end, restarts=not number)
            if end in ends:
                look(paths.first, 1, False)
        late, most = int(items.read(paths.unmet).sum()), self.limit + 4 * (length + warm_up) * pace
        for k in itertools.count(1):
            if not (unmet := items.read(paths.unmet) > 0).any():
                break
            if (slow := unmet & (items.read(paths.rows.draws) >= most)).any() or k > PATIENCE * looks:
                raise late_pair(first + int((slow if slow.any() else unmet).argmax()), self.limit)
            items.run(
                paths.coupled,
                paths.unmet,
                until=ends[-1] + length * k / looks,
                apart=apart,
                is_late=1,
                most=most,
            )
            look(paths.first, 1, True)
            look(paths.second, -1, True)
        items.run(paths.averaged, length=length)
        sums, rows = items.rows(paths.sums), len(paths.sums)
        totals, corrections = machine.total(sums, rows), machine.total(items.rows(paths.corrections), rows)
        return Tally(
            count,
            totals,
            totals,
            0,
            0,
            seen,
            late,
            corrections,
            self.measure_set.combined_sums(machine, sums),
        )

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        return self.measure_set.estimates(tally, self.system, self.quantities, confidence)
