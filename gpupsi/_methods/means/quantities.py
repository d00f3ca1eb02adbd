"""What an estimate adds up for a network: its measures, or the report with each queue's distribution."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Slots
from gpupsi._events.report import report_codes
from gpupsi._events.system import System
from gpupsi._methods.means.tally import Quantity
from gpupsi._model import intervals
from gpupsi._model.conservation import conserved
from gpupsi._model.expression import Code

_MOST_BINS = 2**20  # of all the queues together; beyond, the counts that occur are sorted out on the host


class Asked(NamedTuple):
    """Without `measures`, the report. Its code depends on the system, so it is made for each."""

    measures: dict[str, Code]

    def codes(self, system: System) -> list[Code]:
        return list(self.measures.values()) or [code for code, _ in report_codes(system).values()]

    def quantities(self, system: System, terms: int) -> list[Quantity]:
        if not self.measures:
            return [Quantity(name, (0.0, most), terms) for name, (_, most) in report_codes(system).items()]
        network, tops = system.network, system.extent.tops
        classes = (
            min(tops[k // len(network.classes)], conserved(network).most([place]))
            for k, place in enumerate(range(len(tops), len(network.names)))
        )
        ranges = *tops, *classes
        return [Quantity(name, intervals.extent(code, ranges), terms) for name, code in self.measures.items()]


class Histograms:
    """How often each queue had each count, where the boxes are."""

    def __init__(self, backend: Backend) -> None:
        self._backend, queues = backend, len(backend.system.network.queues)
        self._seen, bins = (
            [Counter[int]() for _ in range(queues)],
            int(backend.system.tops[:queues].max()) + 1,
        )
        self._bins = backend.zeros((queues, bins), np.uint64) if queues * bins <= _MOST_BINS else None

    def add(self, boxes: Buffer, slots: Slots, step: int = 1) -> None:
        if self._bins is not None:
            self._backend.count_values(self._bins, boxes, slots, step)
            return
        counts = self._backend.download(boxes)[0, : len(self._seen)][:, self._backend.numbers_of(slots)]
        for seen, row in zip(self._seen, counts, strict=True):
            values, times = np.unique(row, return_counts=True)
            seen.update(dict(zip(values.tolist(), (step * times).tolist(), strict=True)))

    def counters(self) -> list[Counter[int]]:
        if self._bins is None:
            return self._seen
        rows = self._backend.download(self._bins).view(np.int64)
        return [
            Counter(dict(zip(np.flatnonzero(row).tolist(), row[row != 0].tolist(), strict=True)))
            for row in rows
        ]
