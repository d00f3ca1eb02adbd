"""A few short runs of every kernel of a backend, beside the reference."""

from typing import Any

import numpy as np

from gpupsi._backends.base import Backend, Ensemble, Slots, Tilt
from gpupsi._backends.reference import Reference
from gpupsi._backends.watch import AlarmPassed
from gpupsi._events.stream import Stream
from gpupsi._model.expression import Instruction, Op

_REPLICATES, _SIZE = 20, 15
_WIDTH = _REPLICATES * _SIZE  # several blocks, the last one partial
_MOST_BINS = 2**16  # a larger histogram is left to the host
_FIRST_QUEUE = (Instruction(Op.QUEUE, 0),)
_MEASURES = [
    (
        *_FIRST_QUEUE,
        Instruction(Op.NUMBER, 1),
        Instruction(Op.ADD),
        Instruction(Op.NUMBER, 3),
        Instruction(Op.DIV),
    ),
    _FIRST_QUEUE,
]


def agrees_with_reference(backend: Backend) -> bool:
    try:
        expected = _runs(Reference(backend.system, backend.stop))
    except AlarmPassed:
        return True  # the system is about to be widened, and is checked then
    found = _runs(backend)
    return all(np.array_equal(mine, theirs) for mine, theirs in zip(found, expected, strict=True))


def _runs(backend: Backend) -> list[Any]:
    stream, every = Stream(seed=0x9E3779B97F4A7C15, first=2**32 - _WIDTH // 2), Slots(_WIDTH)
    boxes, copies = backend.new_boxes(_WIDTH), backend.new_boxes(_WIDTH)
    values, sums = (backend.zeros((2, 2, _WIDTH), np.float64) for _ in range(2))
    backend.advance(boxes, every, stream, -147, -3, fresh=True)
    backend.advance(boxes, some := backend.slots_of(np.arange(_WIDTH)[::-3]), stream, -3, 42, fresh=False)
    lists = backend.evaluate(boxes, every, _MEASURES, values, listing=True), backend.uncoupled(boxes, every)
    backend.accumulate(sums, values, every)
    backend.accumulate(sums, values, some, -1)
    histogram = backend.zeros((1, min(int(backend.system.tops[0]), _MOST_BINS) + 1), np.uint64)
    if backend.system.tops[0] <= _MOST_BINS:
        backend.count_values(histogram, boxes, some, -1)
    weights, scores = (
        backend.upload(1 / np.arange(1.0, _WIDTH + 1)),
        backend.zeros((2, 1, _REPLICATES), np.float64),
    )
    tilt = np.array([2**61, 2**63 + 2**47], np.uint64), np.array([0.5, 0, 3]), np.array([True, False, True])
    backend.reweigh(weights, some, stream, 6, 9, Tilt.of(backend, *tilt, usual=1.25))
    strata = (
        np.array([0, 2, 3, 6, 7, 9, 10, 11, 13, 14, 15]),
        np.array([0.75, 1.0]),
        np.array([3, 0, 4, 1], np.int32),
    )
    starts, factors, table = map(backend.upload, strata)
    ensemble = Ensemble(_REPLICATES, _SIZE, starts, factors, table, weights, scores)
    parents = backend.resample(ensemble, values, stream, 0)
    backend.copy(copies, every, boxes, backend.slots_of(np.arange(_WIDTH)[::-1]))
    counts = backend.zeros((_WIDTH + 1, len(backend.system.network.queues)), np.int32)
    backend.export(copies, counts, 1)
    arrays = map(backend.download, (boxes, copies, weights, scores, counts, histogram))
    pending = (np.sort(backend.numbers_of(each)) for each in (*lists, backend.apart(boxes, copies, some)))
    return [*arrays, *pending, backend.numbers_of(parents), backend.total(sums, 4)]
