"""The calls that the CPU and CUDA backends have in common. Only launching differs."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Ensemble, Slots, Stop, Sums, Tuning
from gpupsi._codegen import guides
from gpupsi._codegen.render import assemble
from gpupsi._codegen.shapes import envelopes, word_bits
from gpupsi._events.stream import Stream, thresholds
from gpupsi._events.system import System
from gpupsi._model.expression import Code, Op
from gpupsi._types import Array

_LIMBS, _RUN = 68, 64  # as in kernels/sums.h


def service_source(bits: int) -> str:
    """The kernels that do not depend on the model."""
    return assemble(
        "portable.h", f"typedef u{bits} Word;\n", "philox.h", "boxes.h", "measures.h", "sums.h", "resample.h"
    )


@lru_cache(maxsize=8)
def stream_tables(system: System) -> tuple[Array, int, Array]:
    """The thresholds (never an empty array), their number, and their guide."""
    cuts = thresholds([event.rate for event in system.events])
    return np.append(cuts, np.uint64(0)), len(cuts), guides.guide(cuts, len(system.events))


def stream_arguments(stream: Stream) -> tuple[Any, ...]:
    return np.uint64(stream.seed), np.uint64(stream.first), stream.shift


class Compiled(Backend):
    def __init__(self, system: System, stop: Stop, tuning: Tuning) -> None:
        super().__init__(system, stop)
        self.bits = max(word_bits(system), tuning.least_bits)
        self.word = np.dtype(f"uint{self.bits}")
        self._nothing = self.zeros((1,), np.uint32), self.zeros((1,), np.int64)
        self._programs: dict[int, tuple[Sequence[Code], Buffer]] = {}

    @abstractmethod
    def launch(self, kernel: str, items: int, *arguments: Any) -> None:
        """Run a kernel of the service source. Python ints go as i64."""

    def model_arguments(self, data: Array) -> tuple[Any, ...]:
        cuts, count, guide = stream_tables(self.system)
        tops, tables = self.system.tops.astype(self.word), envelopes(self.system).tables.astype(self.word)
        return (
            self.upload(tops),
            self.upload(cuts),
            count,
            self.upload(guide),
            self.upload(data),
            self.upload(tables),
        )

    def advance_arguments(
        self,
        boxes: Buffer,
        slots: Slots,
        stream: Stream,
        begin: int,
        end: int,
        fresh: bool,
        spans: Buffer | None,
    ) -> tuple[Any, ...]:
        narrowing = (self._nothing[1], 0) if spans is None else (spans, 1)
        return (
            *self._view(boxes, slots),
            slots.size,
            *stream_arguments(stream),
            begin,
            end,
            *narrowing,
            int(fresh),
        )

    def _view(self, boxes: Buffer, slots: Slots) -> tuple[Any, ...]:
        listed = slots.listed is not None
        return boxes, boxes.shape[2], slots.listed if listed else self._nothing[0], int(listed)

    def _list(self, kernel: str, boxes: Buffer, slots: Slots, room: int, *arguments: Any) -> Slots:
        pending, count = self.empty((room + 1,), np.uint32), self.zeros((1,), np.uint64)
        layout = len(self.system.components), self.system.intervals
        self.launch(
            kernel, slots.size, *self._view(boxes, slots), slots.size, *layout, *arguments, pending, count
        )
        return Slots(int(self.download(count)[0]) if room else 0, pending)

    def uncoupled(self, boxes: Buffer, slots: Slots) -> Slots:
        return self._list("uncoupled", boxes, slots, slots.size)

    def evaluate(
        self, boxes: Buffer, slots: Slots, codes: Sequence[Code], values: Buffer, listing: bool
    ) -> Slots:
        if id(codes) not in self._programs:  # the entry keeps `codes` alive, so its id is not reused
            program = [pair for row, code in enumerate(codes) for pair in (*code, (Op.STORE, row))]
            self._programs[id(codes)] = codes, self.upload(np.array(program, np.float64))
        code = self._programs[id(codes)][1]
        arguments = code, code.shape[0], len(codes), values, int(listing)
        return self._list("evaluate", boxes, slots, slots.size * listing, *arguments)

    def total(self, values: Buffer, rows: int) -> list[Sums]:
        sums, width = self.zeros((rows, 2 * _LIMBS + 1), np.uint64), values.shape[2]
        self.launch("total", -(-width // _RUN), values, width, rows, sums)
        return [
            Sums(_join(row[:_LIMBS]), _join(row[_LIMBS:-1]), row[-1])
            for row in self.download(sums).view(np.int64).tolist()
        ]

    def accumulate(self, sums: Buffer, values: Buffer) -> None:
        self.launch("accumulate", values.size, sums, values, values.size)

    def copy(self, to: Buffer, to_slots: Slots, source: Buffer, source_slots: Slots) -> None:
        size, components = to_slots.size, to.shape[1]
        self.launch(
            "copy_boxes", size, *self._view(to, to_slots), size, *self._view(source, source_slots), components
        )

    def resample(self, ensemble: Ensemble, values: Buffer, stream: Stream, round_: int) -> Slots:
        shape, width = (ensemble.replicates, ensemble.bins, ensemble.each), ensemble.weights.size
        parents, scratch = (
            self.empty((width,), np.uint32),
            self.empty((3 * shape[0] * shape[1] + 2 * width,), np.float64),
        )
        timing = *stream_arguments(stream)[:2], round_, ensemble.scores.shape[1]
        self.launch(
            "resample", shape[0], values, *shape, *timing, ensemble.weights, parents, scratch, ensemble.scores
        )
        return Slots(width, parents)


def _join(limbs: list[int]) -> int:
    return sum(limb << 32 * place for place, limb in enumerate(limbs) if limb)
