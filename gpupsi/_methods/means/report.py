"""The standard report, from exact samples. It needs whole states."""

from fractions import Fraction

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import UNIT, Backend, Sums
from gpupsi._driver.sampler import Sampler
from gpupsi._events.stream import Stream
from gpupsi._methods.jobs import NetworkJob
from gpupsi._methods.means.quantities import Histograms, MeasureSet
from gpupsi._methods.means.tally import Tally
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options
from gpupsi._types import Array


def distributions(tally: Tally, queues: tuple[str, ...]) -> dict[str, Array]:
    """Of the finished samples. A pair's correction can leave a share in the far tail below zero."""
    return {
        queue: np.bincount(np.array(list(seen), int), list(seen.values()), minlength=1).clip(0)
        / max(seen.total(), 1)
        for queue, seen in zip(queues, tally.histograms, strict=True)
    }


class ReportJob(NetworkJob[Tally]):
    def __init__(
        self, facts: Facts, seed: int, options: Options, samples: int, measure_set: MeasureSet
    ) -> None:
        super().__init__(facts, seed, options, samples)
        self.quantities, self.reported = (
            measure_set.quantities(self.system, 1),
            measure_set.codes(self.system),
        )
        self.has_histograms = not measure_set.measures

    def adjust(self, worker: Worker[Tally], backend: Backend) -> None:
        worker.largest = min(worker.largest, max(backend.value_cells // len(self.reported), worker.granule))

    def batch(self, sampler: Sampler, first: int, count: int) -> Tally:
        backend, batch = sampler.backend, sampler.couple(Stream(self.seed, first), count)
        finished, unfinished = batch.all, batch.pending.size
        if unfinished:
            finished = backend.slots_of(np.setdiff1d(np.arange(count), backend.numbers_of(batch.pending)))
        values, seen = (
            (backend.zeros if unfinished else backend.empty)((2, len(self.reported), count), np.float64),
            [],
        )
        backend.evaluate(batch.boxes, finished, self.reported, values, listing=False)
        if self.has_histograms:
            (histograms := Histograms(backend)).add(batch.boxes, finished)
            seen = histograms.counters()
        low = high = backend.total(values, len(self.reported))
        if unfinished:  # such a sample could have any value at all
            most = (
                Sums(*(int(Fraction(q.extent[1]) ** k * UNIT) * unfinished for k in (1, 2)))
                for q in self.quantities
            )
            high = [sums.plus(each) for sums, each in zip(low, most, strict=True)]
        return Tally(count, low, high, batch.needed_splitting, unfinished, seen)
