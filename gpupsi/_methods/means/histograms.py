"""Each queue's distribution, counted where the states are."""

from collections import Counter

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Slots
from gpupsi._methods.means.tally import Tally
from gpupsi._types import Array

_MOST_BINS = 2**20  # of all the queues together; beyond, the counts that occur are sorted out on the host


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


def distributions(tally: Tally, queues: tuple[str, ...]) -> dict[str, Array]:
    """Of the finished samples. A pair's correction can leave a share in the far tail below zero."""
    return {
        queue: np.bincount(np.array(list(seen), int), list(seen.values()), minlength=1).clip(0)
        / max(seen.total(), 1)
        for queue, seen in zip(queues, tally.histograms, strict=True)
    }
