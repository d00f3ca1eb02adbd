"""Means of exact samples that are drawn with skipping."""

from collections import Counter

from gpupsi._analysis.facts import Facts
from gpupsi._backends.machine import Machine
from gpupsi._events.system import System
from gpupsi._expressions.code import Code
from gpupsi._methods.jumps.skipping import SkippingSampler
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.tally import Tally
from gpupsi._results.confidence import Estimate
from gpupsi._runs.options import Options


class SkippingJob(SkippingSampler[Tally]):
    def __init__(
        self, facts: Facts, seed: int, options: Options, measure_set: MeasureSet, limit: int | None = None
    ) -> None:
        self.measure_set = measure_set
        super().__init__(facts, seed, options, limit)
        self.quantities = measure_set.quantities(self.system, 1)

    def codes(self) -> tuple[Code, ...]:
        return tuple(self.measure_set.codes(self.system))

    def part(self, machine: Machine, first: int, count: int, system: System) -> Tally:
        items, skipping = self.drawn(machine, first, count, system), self.skipping
        counts = (
            items.read(skipping.sample[: len(system.network.queues)]) if self.measure_set.is_report else ()
        )
        values, seen = items.rows(skipping.values), [Counter(row.astype(int).tolist()) for row in counts]
        totals = machine.total(values, len(skipping.values))
        return Tally(
            count, totals, totals, 0, 0, seen, combined=self.measure_set.combined_sums(machine, values)
        )

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        return self.measure_set.estimates(tally, self.system, self.quantities, confidence)
