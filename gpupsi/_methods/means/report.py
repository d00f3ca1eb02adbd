"""The standard report on each queue. It needs whole states, so it is reduced on the host, batch by batch."""

from collections import Counter
from fractions import Fraction

import numpy as np

from gpupsi._backends.base import UNIT, Backend, Sums
from gpupsi._backends.reference import exact_sums
from gpupsi._driver.sampler import Sampler
from gpupsi._events.report import report_names, report_values
from gpupsi._events.stream import Stream
from gpupsi._events.system import phase_in
from gpupsi._methods.jobs import NetworkJob
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._model.model import Model
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options
from gpupsi._types import Array

_BATCH_CELLS = 2**20  # each becomes several doubles on the host


def distributions(tally: Tally, queues: tuple[str, ...]) -> dict[str, Array]:
    """Of the finished samples."""
    return {
        queue: np.bincount(np.array(list(seen), int), list(seen.values()), minlength=1) / max(seen.total(), 1)
        for queue, seen in zip(queues, tally.histograms, strict=True)
    }


class ReportJob(NetworkJob[Tally]):
    def __init__(self, model: Model, seed: int, options: Options, samples: int) -> None:
        super().__init__(model, seed, options, samples)
        entering, lost = np.zeros((2, len(model.queues)))
        for flow in self.system.flows:
            entering[flow.queue] += flow.rate * min(flow.batch, flow.ceiling)
            lost[flow.queue] += (
                flow.rate * flow.batch * (flow.counts_losses and (flow.batch > 1 or not flow.ceiling))
            )
        tops = [
            float(top)
            for index, queue in enumerate(self.network.queues)
            for top in (queue.capacity, min(queue.servers, 1), 1, 1, entering[index], lost[index])
        ]
        self.quantities = [
            Quantity(name, (0.0, top)) for name, top in zip(report_names(self.system), tops, strict=True)
        ]

    def adjust(self, worker: Worker[Tally], backend: Backend) -> None:
        worker.largest = min(worker.largest, max(_BATCH_CELLS // len(self.network.queues), 64))

    def batch(self, sampler: Sampler, first: int, count: int) -> Tally:
        backend, system = sampler.backend, sampler.backend.system
        batch = sampler.couple(Stream(self.seed, first), count)
        states = np.delete(
            backend.download(batch.boxes)[1], backend.numbers_of(batch.pending), axis=1
        ).astype(np.int64)
        states[system.intervals :] = phase_in(states[system.intervals :])
        low, unfinished = [exact_sums(row) for row in report_values(system, states)], batch.pending.size
        # An unfinished sample could have any value at all.
        tops = (Fraction(quantity.extent[1]) for quantity in self.quantities)
        high = (
            [
                sums.plus(Sums(*(int(top**k * UNIT) * unfinished for k in (1, 2))))
                for sums, top in zip(low, tops, strict=True)
            ]
            if unfinished
            else low
        )
        seen = [np.unique(row, return_counts=True) for row in states[: len(system.network.queues)]]
        histograms = [
            Counter(dict(zip(values.tolist(), counts.tolist(), strict=True))) for values, counts in seen
        ]
        return Tally(count, low, high, batch.needed_splitting, unfinished, histograms)
