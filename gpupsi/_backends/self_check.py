"""A backend's self-check: a few short runs of every kernel, compared with the reference."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Ensemble, Slots, Strata, Tilt
from gpupsi._backends.ensembles import new_tilt, run_ensemble
from gpupsi._backends.numpy.backend import Reference
from gpupsi._backends.watch import AlarmPassed
from gpupsi._events.stream import Stream, thresholds
from gpupsi._expressions.code import Instruction, Op

_REPLICATES, _SIZE = 20, 15
_WIDTH = _REPLICATES * _SIZE  # several blocks, the last one partial
_COUNTS = np.array([[2, 1, 3, 1, 2], [1, 1, 2, 1, 1]])
_STREAM = Stream(seed=0x9E3779B97F4A7C15, first=2**32 - _WIDTH // 2)
_MOST_BINS = 2**16  # a larger histogram is left to the host
_FIRST_QUEUE = (Instruction(Op.COMPONENT, 0),)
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
    return _agree(backend, _runs)


def ensembles_agree(backend: Backend) -> bool:
    """In whole rounds, which may take a kernel of their own."""
    return _agree(backend, _rounds)


def _agree(backend: Backend, runs: Callable[[Backend], list[Any]]) -> bool:
    try:
        expected = runs(Reference(backend.system, backend.stop))
    except AlarmPassed:
        return True  # the system is about to be widened, and is checked then
    return all(np.array_equal(mine, theirs) for mine, theirs in zip(runs(backend), expected, strict=True))


def _ensemble(backend: Backend, rounds: int) -> tuple[Ensemble, Buffer]:
    """With a tilted stratum, and two starts for each replicate."""
    rates = 1.0 + np.arange(len(backend.system.events)) % 3
    rates *= [event.rate > 0 for event in backend.system.events]
    tilt = new_tilt(backend, thresholds(rates.tolist()), 1 / (1 + rates), rates != 2, usual=1.25)
    strata = Strata([backend, backend.with_rates(rates.tolist())], np.array([0.75, 1.0]), tilt)
    table, starts = backend.upload(np.array([3, 0, 4, 1], np.int32)), backend.new_boxes(2 * _REPLICATES)
    backend.advance(starts, Slots(2 * _REPLICATES), _STREAM, -24, 0, fresh=True)
    return Ensemble(backend, _REPLICATES, _COUNTS, strata, table, _MEASURES, 11, 0, rounds), starts


def _rounds(backend: Backend) -> list[Any]:
    ensemble, starts = _ensemble(backend, 3)
    run_ensemble(ensemble, starts, _STREAM)
    return [backend.download(each) for each in (ensemble.weights, ensemble.scores, ensemble.hits)]


def _runs(backend: Backend) -> list[Any]:
    stream, every = _STREAM, Slots(_WIDTH)
    boxes, copies = backend.new_boxes(_WIDTH), backend.new_boxes(_WIDTH)
    values, sums = (backend.zeros((2, 2, _WIDTH), np.float64) for _ in range(2))
    backend.advance(boxes, every, stream, -147, -3, fresh=True)
    backend.advance(boxes, some := backend.slots_of(np.arange(_WIDTH)[::-3]), stream, -3, 42, fresh=False)
    lists = backend.evaluate(boxes, every, _MEASURES, values, listing=True), backend.uncoupled(boxes, every)
    backend.accumulate(sums, values, every)
    backend.accumulate(sums, values, some, -1)
    combined = backend.download(backend.combine(values, [{1: 0.3, 0: -7.0}, {0: 1.0}]))
    histogram = backend.zeros((1, min(int(backend.system.tops[0]), _MOST_BINS) + 1), np.uint64)
    if backend.system.tops[0] <= _MOST_BINS:
        backend.count_values(histogram, boxes, some, -1)
    (ensemble, starts), particles = _ensemble(backend, 1), backend.new_boxes(_WIDTH)
    backend.spread(particles, ensemble.weights, starts, 1 / np.arange(1.0, _SIZE + 1))
    backend.reweigh(ensemble.weights, some, stream, 6, 9, cast(Tilt, ensemble.strata.tilt))
    backend.evaluate(boxes, every, _MEASURES, ensemble.values, listing=False)
    parents = backend.resample(ensemble, stream, 0)
    backend.copy(copies, every, boxes, backend.slots_of(np.arange(_WIDTH)[::-1]))
    counts = backend.zeros((_WIDTH + 1, len(backend.system.network.queues)), np.int32)
    backend.export(copies, counts, 1)
    arrays = map(
        backend.download,
        (boxes, copies, particles, ensemble.weights, ensemble.scores, ensemble.hits, counts, histogram),
    )
    pending = (np.sort(backend.numbers_of(each)) for each in (*lists, backend.apart(boxes, copies, some)))
    return [*arrays, *pending, backend.numbers_of(parents), backend.total(sums, 4, 1), combined]
