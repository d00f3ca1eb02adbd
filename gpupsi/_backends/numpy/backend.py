"""The `numpy` backend: the meaning that the others must match, and the way to run without a compiler."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np

from gpupsi._backends import watch
from gpupsi._backends.base import UNIT, Backend, Ensemble, Memory, Slots, Sums, Tilt
from gpupsi._backends.numpy.interpreter import Interpreter
from gpupsi._events import stream as streams
from gpupsi._events.extent import LOOK_EVENTS
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._expressions import intervals
from gpupsi._expressions.code import Code
from gpupsi._stop import Stop
from gpupsi._types import Array

_MOST_CELLS = 2**22  # of boxes held at once: 64 MB
_SLOWER = 256  # than a compiled step of one trajectory


class HostMemory(Memory):
    def total(self, values: Array, rows: int, begin: int = 0) -> list[Sums]:
        return [exact_sums(row) for row in values.reshape(-1, values.shape[-1])[:rows, begin:]]

    def combine(self, values: Array, combinations: Sequence[Mapping[int, float]]) -> Array:
        return np.array(
            [[sum(weight * values[0, row] for row, weight in each.items()) for each in combinations]]
        )


class Reference(HostMemory, Backend):
    name = "numpy"
    word = np.dtype(np.int64)
    granule = split_granule = 1024  # below this, calls of NumPy cost more than their work
    split_cost = 2  # a few trajectories go side by side with the envelopes

    def __init__(self, system: System, stop: Stop) -> None:
        super().__init__(system, stop)
        self.largest = self.cached = min(2**14, _MOST_CELLS // len(system.components))
        self.follower = self
        self._interpreter = Interpreter(system)
        self._cuts = streams.thresholds([event.rate for event in system.events])

    def set_thresholds(self, cuts: Array) -> None:
        self._cuts = cuts

    def _events(
        self, stream: Stream, slots: Array, begin: int, end: int
    ) -> Iterator[tuple[int, Array, Array]]:
        """Each time, with its events and their coins."""
        chunk = max(8, min(2**18 // max(len(slots), 1), 1024))
        for start in range(begin, end, chunk):
            events = streams.events(self._cuts, stream, slots, start, min(start + chunk, end))
            coins = (
                streams.coins(stream, slots, start, start + len(events)) if self.system.has_coins else events
            )
            for row in zip(itertools.count(start), events, coins, strict=False):
                self.stop.check()
                yield row

    def _step(self, boxes: Array, time: int, events: Array, coins: Array) -> Array:
        """Returns the columns that are due to be looked at, which it has tightened."""
        self._interpreter.step(boxes, events, coins)
        due = np.flatnonzero(events >= 0) if (time + 1) % LOOK_EVENTS == 0 else events[:0]
        if len(due) and self.system.laws:
            watch.tighten(self.system, part := boxes[:, :, due])
            boxes[:, :, due] = part
        return due

    def _whole(self, width: int) -> Array:
        boxes = np.zeros((2, len(self.system.components), width), np.int64)
        boxes[1 - self.system.plain :] = self.system.start_box[:, None]
        return boxes

    def advance(
        self,
        boxes: Array,
        slots: Slots,
        stream: Stream,
        begin: int,
        end: int,
        fresh: bool,
        spans: Array | None = None,
    ) -> None:
        numbers = self.numbers_of(slots)
        part = self._whole(slots.size) if fresh else boxes[:, :, numbers]
        for time, events, coins in self._events(stream, numbers, begin, end):
            if spans is not None:
                events = np.where((spans[0] <= time) & (time < spans[1]), events, -1)
            if len(due := self._step(part, time, events, coins)):
                watch.check(self.system, part[0][:, due])
        boxes[:, :, numbers] = part

    def uncoupled(self, boxes: Array, slots: Slots) -> Slots:
        numbers = self.numbers_of(slots)
        return self.slots_of(numbers[self.system.box_sizes(boxes[:, :, numbers]) > 1])

    def evaluate(
        self, boxes: Array, slots: Slots, codes: Sequence[Code], values: Array, listing: bool
    ) -> Slots:
        numbers = self.numbers_of(slots)
        part = boxes[:, :, numbers]
        lower = np.vstack([part[0, : self.system.intervals], part[1, self.system.intervals :]])
        for row, code in enumerate(codes):
            values[:, row, numbers] = intervals.bounds(code, lower, part[1])
        low, high = values[:, :, numbers]
        return self.slots_of(numbers[listing & (low != high).any(axis=0) & (self.system.box_sizes(part) > 1)])

    def accumulate(self, sums: Array, values: Array, slots: Slots, sign: int = 1) -> None:
        numbers = self.numbers_of(slots)
        sums[:, :, numbers] += sign * values[: len(sums), :, numbers]

    def apart(self, boxes: Array, others: Array, slots: Slots) -> Slots:
        numbers = self.numbers_of(slots)
        return self.slots_of(numbers[(boxes[0][:, numbers] != others[0][:, numbers]).any(axis=0)])

    def count_values(self, histogram: Array, boxes: Array, slots: Slots, step: int) -> None:
        for row, counts in zip(histogram.view(np.int64), boxes[0][:, self.numbers_of(slots)], strict=False):
            np.add.at(row, counts, step)

    def copy(self, to: Array, to_slots: Slots, source: Array, source_slots: Slots) -> None:
        to[:, :, self.numbers_of(to_slots)] = source[:, :, self.numbers_of(source_slots)]

    def export(self, boxes: Array, counts: Array, offset: int) -> None:
        counts[offset : offset + boxes.shape[2]] = boxes[0, : counts.shape[1]].T

    def spread(self, boxes: Array, weights: Array, starts: Array, shares: Array) -> None:
        replicate, k = np.divmod(np.arange(len(weights)), len(shares))
        distinct = starts.shape[2] * len(shares) // len(weights)
        boxes[:], weights[:] = starts[:, :, replicate * distinct + k % distinct], shares[k]

    def resample(self, ensemble: Ensemble, stream: Stream, round_: int) -> Slots:
        bins, size, weights = ensemble.bins, ensemble.size, ensemble.weights
        alive = np.flatnonzero(weights)
        target, level = ensemble.values[0][:, alive]
        replicate = alive // size
        ensemble.scores[0, :, round_] = np.bincount(replicate, weights[alive] * target, ensemble.replicates)
        if round_ >= ensemble.ramp:
            ensemble.hits += np.bincount(replicate, target != 0, ensemble.replicates)
        table = np.arange(bins) if ensemble.table is None else ensemble.table
        cell = replicate * bins + table[np.clip(np.nan_to_num(level), 0, len(table) - 1).astype(np.int64)]
        order = np.argsort(cell, kind="stable")
        alive, cell = alive[order], cell[order]
        # Weights are added up one by one, in the kernel's order, so that the roundings agree.
        rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
        whole, before = np.zeros(ensemble.replicates * bins), np.empty(len(cell))
        for members in np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1]):
            before[members] = whole[cell[members]]
            whole[cell[members]] += weights[alive[members]]
        base, counts = cell // bins * size, np.diff(ensemble.starts)
        parents = np.arange(len(weights)) // size * size
        for group in (stratum * bins + cell % bins for stratum in range(len(ensemble.factors))):
            index = np.uint64(stream.first) + (base + group).astype(np.uint64)
            offset = streams.random_words(streams.RESAMPLING, round_, index, stream.seed)[0] / 2**32
            child = (before * (counts[group] / np.maximum(whole[cell], 1e-300)) + offset).astype(np.int64)
            has_some = child < counts[group]
            np.maximum.at(parents, (base + ensemble.starts[group] + child)[has_some], alive[has_some])
        ends = (
            np.repeat(np.arange(ensemble.replicates * len(counts)), np.tile(counts, ensemble.replicates))
            << 32
        )
        shares = (
            np.tile(whole.reshape(-1, bins), len(ensemble.factors))
            / counts
            * np.repeat(ensemble.factors, bins)
        )
        weights[:] = np.repeat(shares, counts, axis=1).ravel()
        return self.slots_of(np.maximum.accumulate(parents + ends) - ends)

    def reweigh(self, weights: Array, slots: Slots, stream: Stream, begin: int, end: int, tilt: Tilt) -> None:
        numbers = self.numbers_of(slots)
        events = streams.events(tilt.cuts[:-1], stream, numbers, begin, end)
        for row in events:
            weights[numbers] *= tilt.ratios[row]
        weights[numbers] *= tilt.is_rare[events].any(axis=0)

    def split(self, stream: Stream, slots: Array, horizons: Array, limit: int, effort: int) -> Array:
        size = max(1, _MOST_CELLS // len(self.system.components) // min(limit, self.system.size))
        parts = [slice(at, at + size) for at in range(0, len(slots), size)]
        return np.concatenate(
            [self._split(stream, slots[at], horizons[at], limit, effort) for at in parts], axis=2
        )

    def _split(self, stream: Stream, slots: Array, horizons: Array, limit: int, effort: int) -> Array:
        """A trajectory is a box of one state, so envelopes and trajectories advance side by side."""
        system, boxes, owner = self.system, self._whole(len(slots)), np.arange(len(slots))
        budget, starts = len(slots) * (effort // _SLOWER), set((-horizons).tolist())
        for time, events, coins in self._events(stream, slots, min(starts), 0):
            if (time % 8 == 0 or time in starts) and budget > 0:
                sizes = system.box_sizes(boxes)
                ready = (sizes > 1) & (sizes <= limit) & (time >= -horizons[owner])
                ready &= (time % 8 == 0) | (time == -horizons[owner])  # when the kernel looks
                states = [system.boxes_of(system.states_in(boxes[:, :, at])) for at in np.flatnonzero(ready)]
                boxes = np.concatenate([boxes[:, :, ~ready], *states], axis=2)
                owner = np.concatenate([owner[~ready], np.repeat(owner[ready], sizes[ready].astype(int))])
                order = np.lexsort([*boxes[1], owner])
                distinct = np.diff(np.vstack([boxes[1], owner])[:, order], prepend=-1).any(axis=0)
                boxes, owner = boxes[:, :, order[distinct]], owner[order[distinct]]
                budget -= 8 * max(len(owner) - 64 * len(slots), 0)
                if budget <= 0:
                    boxes, owner = self._hulls(boxes, owner), np.arange(len(slots))
            self._step(boxes, time, np.where(time >= -horizons, events, -1)[owner], coins[owner])
        return self._hulls(boxes, owner)

    def _hulls(self, boxes: Array, owner: Array) -> Array:
        starts, sets = np.flatnonzero(np.diff(owner, prepend=-1)), slice(self.system.intervals, None)
        hulls = np.stack([np.minimum.reduceat(boxes[0], starts, 1), np.maximum.reduceat(boxes[1], starts, 1)])
        hulls[1, sets] = np.bitwise_or.reduceat(boxes[1, sets], starts, 1)
        return hulls

    def trace(self, boxes: Array, stream: Stream, slots: Array, begin: int, steps: int) -> Array:
        path = np.empty((steps + 1, *boxes.shape), np.int64)
        path[0] = boxes
        for time, events, coins in self._events(stream, slots, begin, begin + steps):
            path[time - begin + 1] = path[time - begin]
            self._step(path[time - begin + 1], time, events, coins)
        return np.moveaxis(path, 0, -1)


def exact_sums(values: Array) -> Sums:
    defined = np.abs(values) < 10**152.5
    distinct, counts = np.unique(values[defined], return_counts=True)
    terms = [
        (int(Fraction(value) * UNIT), count)
        for value, count in zip(distinct.tolist(), counts.tolist(), strict=True)
    ]
    squares = sum(value * value * count for value, count in terms) // UNIT
    return Sums(sum(value * count for value, count in terms), squares, int((~defined).sum()))
