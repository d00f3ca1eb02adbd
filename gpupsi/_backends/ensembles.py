"""A batch of a weighted ensemble's replicates on a backend, and its rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Slots
from gpupsi._events.stream import Stream
from gpupsi._model.expression import Code
from gpupsi._types import Array


class Tilt(NamedTuple):
    """Other probabilities for the events, as thresholds; and for each event what it does to a weight."""

    cuts: Buffer  # with a spare entry at the end
    ratios: Buffer
    is_rare: Buffer
    ranges: Buffer

    @classmethod
    def of(cls, backend: Backend, cuts: Array, ratios: Array, is_rare: Array, usual: float) -> "Tilt":
        """`ratios` counts for the rare events, and `usual` for all others."""
        tops, rare = np.array([0, *(cuts >> np.uint64(48)), 2**16 - 1], np.int64), is_rare[: len(cuts) + 1]
        ranges = np.stack([tops[:-1], np.diff(tops)], axis=1)[rare].astype(np.uint32)
        every = np.append(np.where(rare, ratios[: len(rare)], usual), usual)
        return cls(
            *map(backend.upload, (np.append(cuts, np.uint64(0)), every, rare.astype(np.uint8), ranges))
        )


class Strata(NamedTuple):
    """Each has a backend that draws its events, and a factor on its weights. A second one has a tilt."""

    backends: Sequence[Backend]
    factors: Array
    tilt: Tilt | None = None


@dataclass
class Ensemble:
    """A replicate has its slots by stratum, and within that by bin."""

    backend: Backend
    replicates: int
    counts: Array  # of the particles: [stratum, bin]
    strata: Strata
    table: Buffer | None  # the bin at each level; by default the level itself
    codes: Sequence[Code]  # of the target and of the level
    steps: int
    ramp: int
    rounds: int
    scratch: dict[str, Buffer] = field(default_factory=dict)  # a backend's own, kept from round to round

    def __post_init__(self) -> None:
        backend, self.size, self.bins = self.backend, int(self.counts.sum()), self.counts.shape[1]
        self.starts = backend.upload(np.append(0, self.counts.cumsum()))
        self.factors = backend.upload(self.strata.factors)
        self.weights = backend.empty((self.replicates * self.size,), np.float64)
        self.values = backend.empty((2, 2, self.replicates * self.size), np.float64)
        self.scores = backend.empty((1, self.replicates, self.rounds), np.float64)  # the weight on target
        self.hits = backend.zeros((self.replicates,), np.float64)  # the particles there, after the ramp

    def run(self, starts: Buffer, stream: Stream) -> None:
        """Each replicate has an equal share of the starts."""
        backend, sizes = self.backend, self.counts.sum(axis=1)
        boxes = backend.new_boxes(self.weights.size)
        backend.spread(boxes, self.weights, starts, np.repeat(self.strata.factors / sizes, sizes))
        if not backend.run_together(self, boxes, stream):
            run_round = self.stepper(boxes, stream)
            for round_ in range(self.rounds):
                run_round(round_)

    def stepper(self, boxes: Buffer, stream: Stream) -> Callable[[int], None]:
        """What runs a round, given its number."""
        backend, every, (drawers, _, tilt) = self.backend, Slots(self.weights.size), self.strata
        by_parity, parts = (boxes, backend.new_boxes(every.size)), [every]
        if tilt:
            numbers = np.split(
                np.arange(every.size).reshape(self.replicates, -1), [self.counts[0].sum()], axis=1
            )
            parts = [backend.slots_of(each.ravel()) for each in numbers]

        def run_round(round_: int) -> None:
            now, span = by_parity[round_ % 2], (round_ * self.steps, (round_ + 1) * self.steps)
            for drawer, slots in zip(drawers, parts, strict=True):
                drawer.advance(now, slots, stream, *span, fresh=False)
            if tilt:
                backend.reweigh(self.weights, parts[1], stream, *span, tilt)
            backend.evaluate(now, every, self.codes, self.values, listing=False)
            backend.copy(by_parity[1 - round_ % 2], every, now, backend.resample(self, stream, round_))

        return run_round
