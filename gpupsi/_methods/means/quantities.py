"""What an estimate adds up for a network: its measures, or the report with each queue's distribution."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Slots
from gpupsi._events.report import report_codes
from gpupsi._events.system import System
from gpupsi._expressions import intervals
from gpupsi._expressions.code import Code
from gpupsi._methods.means.tally import Quantity
from gpupsi._model.derived import Derived, Measure
from gpupsi._results.confidence import Estimate
from gpupsi._results.report import with_times, worked_out

_MOST_BINS = 2**20  # of all the queues together; beyond, the counts that occur are sorted out on the host


class MeasureSet(NamedTuple):
    """Without `measures`, the report. The code of its rows depends on the system, so it is made for each."""

    measures: Mapping[str, Measure]

    @property
    def of_state(self) -> dict[str, Code]:
        return {name: each for name, each in self.measures.items() if not isinstance(each, Derived)}

    @property
    def needs_states(self) -> bool:
        """Whether a sample must be coupled whole, as it must for the report's rows."""
        return not self.measures or len(self.of_state) < len(self.measures)

    def _rows(self, system: System) -> dict[str, tuple[Code, float]]:
        if not self.measures:
            return report_codes(system)
        rows = [row for each in self.measures.values() if isinstance(each, Derived) for row in each.rows]
        known = report_codes(system, with_whole=True) if self.needs_states else {}
        return {_apart(row): known[row] for row in rows or list(known)[:1]}

    def codes(self, system: System) -> list[Code]:
        return [*self.of_state.values(), *(code for code, _ in self._rows(system).values())]

    def quantities(self, system: System, terms: int) -> list[Quantity]:
        ranges = system.extent.ranges
        own = [Quantity(name, intervals.extent(code, ranges), terms) for name, code in self.of_state.items()]
        return own + [Quantity(name, (0.0, most), terms) for name, (_, most) in self._rows(system).items()]

    def results(self, means: dict[str, Estimate], system: System) -> dict[str, Estimate]:
        """From the means of the quantities."""
        if not self.measures:
            return with_times(means, system)
        return {
            name: worked_out(each.code, [means[_apart(row)] for row in each.rows])
            if isinstance(each, Derived)
            else means[name]
            for name, each in self.measures.items()
        }


def _apart(row: str) -> str:
    """No measure's name ends in a space."""
    return f"{row} "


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
        counts = self._backend.download(boxes[0, : len(self._seen)])[:, self._backend.numbers_of(slots)]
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
