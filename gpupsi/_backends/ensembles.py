"""Running a weighted ensemble's rounds (Huber and Kim 1996) on any backend."""

from collections.abc import Callable

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Ensemble, Slots, Tilt
from gpupsi._events.stream import Stream
from gpupsi._types import Array


def new_tilt(backend: Backend, cuts: Array, ratios: Array, is_rare: Array, usual: float) -> Tilt:
    """`ratios` counts for the rare events, and `usual` for all others."""
    tops, rare = np.array([0, *(cuts >> np.uint64(48)), 2**16 - 1], np.int64), is_rare[: len(cuts) + 1]
    ranges = np.stack([tops[:-1], np.diff(tops)], axis=1)[rare].astype(np.uint32)
    every = np.append(np.where(rare, ratios[: len(rare)], usual), usual)
    return Tilt(*map(backend.upload, (np.append(cuts, np.uint64(0)), every, rare.astype(np.uint8), ranges)))


def run_ensemble(ensemble: Ensemble, starts: Buffer, stream: Stream) -> None:
    """Each replicate has an equal share of the starts."""
    backend, sizes = ensemble.backend, ensemble.counts.sum(axis=1)
    boxes = backend.new_boxes(ensemble.weights.size)
    backend.spread(boxes, ensemble.weights, starts, np.repeat(ensemble.strata.factors / sizes, sizes))
    if not backend.run_together(ensemble, boxes, stream):
        run_round = stepper(ensemble, boxes, stream)
        for round_ in range(ensemble.rounds):
            run_round(round_)


def stepper(ensemble: Ensemble, boxes: Buffer, stream: Stream) -> Callable[[int], None]:
    """What runs a round, given its number."""
    backend, every, (drawers, _, tilt) = ensemble.backend, Slots(ensemble.weights.size), ensemble.strata
    by_parity, parts = (boxes, backend.new_boxes(every.size)), [every]
    if tilt:
        numbers = np.split(
            np.arange(every.size).reshape(ensemble.replicates, -1), [ensemble.counts[0].sum()], axis=1
        )
        parts = [backend.slots_of(each.ravel()) for each in numbers]

    def run_round(round_: int) -> None:
        now, span = by_parity[round_ % 2], (round_ * ensemble.steps, (round_ + 1) * ensemble.steps)
        for drawer, slots in zip(drawers, parts, strict=True):
            drawer.advance(now, slots, stream, *span, fresh=False)
        if tilt:
            backend.reweigh(ensemble.weights, parts[1], stream, *span, tilt)
        backend.evaluate(now, every, ensemble.codes, ensemble.values, listing=False)
        backend.copy(by_parity[1 - round_ % 2], every, now, backend.resample(ensemble, stream, round_))

    return run_round
