"""Means from coupled pairs on the jump loop. They are those of pairs.py, with integrals over the model's time
in place of sums over looks."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpupsi._backends.machine import Machine
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._methods.jumps.running import Items, RoutineJob, at_start, paths_of, step_cost, uniforms
from gpupsi._methods.means.pairs import LENGTH, PATIENCE, late_pair
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.tally import Tally
from gpupsi._results.confidence import Estimate
from gpupsi._routines.paths import Paths
from gpupsi._runs.options import Options
from gpupsi._types import Array

_FEWEST_EVENTS = 2048  # in a pair's length, beside which loading it costs little
_LOOKS = 64  # in a length, for a report's distributions


class Durations(NamedTuple):
    """In the model's time."""

    warm_up: float
    length: float
    apart: float
    pace: float  # events in unit time


def durations_for(warm_up: float, apart: float, pace: float) -> Durations:
    return Durations(warm_up, max(LENGTH, math.ceil(_FEWEST_EVENTS / pace / warm_up)) * warm_up, apart, pace)


def measured_paths(measure_set: MeasureSet, system: System) -> Paths:
    return paths_of(system, tuple(measure_set.codes(system)), measure_set.flows)


def pair_cost(paths: Paths, durations: Durations) -> float:
    return (durations.length + 2 * durations.warm_up) * durations.pace * step_cost(paths.single)


class PairedJob(RoutineJob[Tally]):
    def __init__(
        self, spec: SystemSpec, seed: int, options: Options, durations: Durations, corrects: bool
    ) -> None:
        super().__init__(spec, seed, options)
        self.durations, self.corrects = durations, corrects
        self.limit = max(options.max_horizon or 0, int(PATIENCE * durations.warm_up * durations.pace))

    def walk(
        self,
        machine: Machine,
        paths: Paths,
        indices: range,
        looks: int,
        look: Callable[[Items, int, bool], None],
    ) -> tuple[Items, int]:
        """Runs the pairs, and counts those that met late. `look` is called so many times in a length with the
        sign 1; and later, for the pairs that are unmet, with 1 for the first and with -1 for the second."""
        (warm_up, length, apart, pace), stream = self.durations, Stream(self.seed, indices.start)
        values = at_start(paths, len(indices), phases=uniforms(stream, len(indices), 0))
        values[paths.unmet] = self.corrects
        items, has_unmet = Items(machine, paths.system, stream, values), self.corrects
        items.run(paths.single, until=warm_up)
        ends = [warm_up + length * k / looks for k in range(1, looks + 1)]
        for number, end in enumerate(sorted({length, *ends})):
            if end > length and has_unmet:  # the second has joined in
                items.run(paths.coupled, paths.unmet, until=end, apart=apart, is_late=0)
                has_unmet = bool(items.read(paths.unmet).any())
            items.run(paths.single, until=end, restarts=not number)
            if end in ends:
                look(items, 1, False)
        late = int(items.read(paths.unmet).sum())
        for k in itertools.count(1):
            if not (unmet := items.read(paths.unmet) > 0).any():
                break
            if k * length / looks * pace > self.limit + length * pace:
                raise late_pair(indices.start + int(unmet.argmax()), self.limit)
            items.run(paths.coupled, paths.unmet, until=ends[-1] + length * k / looks, apart=apart, is_late=1)
            look(items, 1, True)
            look(items, -1, True)
        return items, late


class JumpPairsJob(PairedJob):
    def __init__(
        self,
        spec: SystemSpec,
        seed: int,
        options: Options,
        measure_set: MeasureSet,
        durations: Durations,
        corrects: bool,
    ) -> None:
        super().__init__(spec, seed, options, durations, corrects)
        self.measure_set, self.quantities = measure_set, measure_set.quantities(self.system, 1)

    def prepare(self, machine: Machine) -> tuple[int, float]:
        paths = measured_paths(self.measure_set, self.system)
        machine.prepare(paths.single, paths.coupled, paths.averaged)
        return paths.rows.size, pair_cost(paths, self.durations)

    def part(self, machine: Machine, first: int, count: int, system: System) -> Tally:
        paths, queues = measured_paths(self.measure_set, system), len(system.network.queues)
        seen = [Counter[int]() for _ in range(queues if self.measure_set.is_report else 0)]
        noted: dict[int, list[Array]] = {1: [], -1: []}

        def look(items: Items, sign: int, is_late: bool) -> None:
            if seen:
                counts = items.read((paths.first if sign > 0 else paths.second)[:queues]).astype(np.int32)
                noted[sign].append(counts[:, items.read(paths.unmet) > 0] if is_late else counts)

        items, late = self.walk(machine, paths, range(first, first + count), _LOOKS if seen else 1, look)
        for sign, parts in noted.items():
            for counter, row in zip(seen, np.concatenate(parts, axis=1) if parts else (), strict=False):
                numbers, times = np.unique(row, return_counts=True)
                counter.update(dict(zip(numbers.tolist(), (sign * times).tolist(), strict=True)))
        items.run(paths.averaged, length=self.durations.length)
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
