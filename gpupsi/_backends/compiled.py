"""The calls that the CPU and CUDA backends have in common. Only launching differs."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Slots, Stop, Sums, Tuning
from gpupsi._backends.ensembles import Ensemble, Tilt
from gpupsi._backends.watch import AlarmPassed, watched
from gpupsi._codegen import guides
from gpupsi._codegen.patterns import envelopes, word_bits
from gpupsi._codegen.render import sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._events.stream import Stream, thresholds
from gpupsi._events.system import System
from gpupsi._model.expression import Code, Op, stack_height
from gpupsi._types import Array

_LIMBS = 68  # as in kernels/batch/sums.h
_SUMMED = 256  # values for each thread, beside which adding up its limbs costs little
_PHASES, _WEIGH = 6, 2  # as in kernels/batch/resample.h
_MOST_FOR_A_BLOCK = 2**14  # particles of a replicate; a larger one gets several blocks
_MOST_WEIGHED = 2**16  # slots that one thread goes through in a launch: a few milliseconds
LEAST_STACK = 16  # serves nearly every measure, so one module does; deeper ones get their own


@lru_cache(maxsize=16)
def batch_source(bits: int, stack: int = LEAST_STACK) -> str:
    """The kernels that do not depend on the model."""
    return assemble(include("batch/all.h"), sizes=sizes(bits, STACK=stack))


def threshold_tables(cuts: Array, events: int) -> dict[str, Any]:
    """The thresholds (never an empty array), their number, and their guide."""
    return {
        "cuts": np.append(cuts, np.uint64(0)),
        "cut_count": len(cuts),
        "guide": guides.guide(cuts, events),
    }


@lru_cache(maxsize=8)
def stream_tables(system: System) -> dict[str, Any]:
    return threshold_tables(thresholds([event.rate for event in system.events]), len(system.events))


def model_tables(system: System, bits: int) -> dict[str, Any]:
    """The arguments of every kernel that applies events."""
    patterns = envelopes(system)
    tables = {"tables": patterns.tables.astype(f"uint{bits}"), "numbers": patterns.numbers}
    return tables | {"watched": watched(system), **stream_tables(system)}


class Compiled(Backend):
    _model: dict[str, Any]  # the arguments of `advance` that do not change
    warp = block = 1  # the threads of a launch that run in lockstep, and that can wait for each other

    def __init__(self, system: System, stop: Stop, tuning: Tuning) -> None:
        super().__init__(system, stop)
        self.bits = max(word_bits(system), tuning.least_bits)
        self.word = np.dtype(f"uint{self.bits}")
        self._no_slots, self._no_spans = self.zeros((1,), np.uint32), self.zeros((1,), np.int64)
        self._no_count = self.zeros((1,), np.uint64)
        self._programs: dict[int, tuple[Sequence[Code], Buffer, int]] = {}

    @abstractmethod
    def launch(self, kernel: str, items: int, stack: int = LEAST_STACK, /, **arguments: Any) -> None:
        """Run a kernel of the batch source."""

    def model_arguments(self, data: Array) -> dict[str, Any]:
        given = model_tables(self.system, self.bits) | {
            "tops": self.system.start_box.astype(self.word),
            "data": data,
        }
        return self._uploaded(given) | {"alarm": self.zeros((1,), np.uint32)}

    def _uploaded(self, given: dict[str, Any]) -> dict[str, Any]:
        return {name: x if isinstance(x, int) else self.upload(x) for name, x in given.items()}

    def set_thresholds(self, cuts: Array) -> None:
        self._model = self._model | self._uploaded(threshold_tables(cuts, len(self.system.events)))

    def raise_alarm(self, number: int) -> None:
        """Twins share the alarm, so it is reset in place."""
        if number:
            self._model["alarm"].fill(0)
            raise AlarmPassed(self.system.alarms[number - 1])

    def advance_arguments(
        self, boxes: Buffer, slots: Slots, stream: Stream, spans: Buffer | None
    ) -> dict[str, Any]:
        narrowing = {"spans": self._no_spans if spans is None else spans, "spanned": spans is not None}
        return {**self._view(boxes, slots), "count": slots.size, **stream._asdict(), **narrowing}

    def _view(self, boxes: Buffer, slots: Slots, prefix: str = "") -> dict[str, Any]:
        listed = slots.listed is not None
        numbers = slots.listed if listed else self._no_slots
        view = {"boxes": boxes, "width": boxes.shape[2], "slots": numbers, "listed": listed}
        return {prefix + name: value for name, value in view.items()}

    def _list(
        self, kernel: str, boxes: Buffer, slots: Slots, room: int, stack: int, **arguments: Any
    ) -> Slots:
        pending, count = self._no_slots, self._no_count  # with no room, the kernel writes neither
        if room:
            pending, count = self.empty((room + 1,), np.uint32), self.zeros((1,), np.uint64)
        arguments["components"] = len(self.system.components)
        arguments |= {"count": slots.size, "pending": pending, "pending_count": count}
        self.launch(kernel, slots.size, stack, **self._view(boxes, slots), **arguments)
        return Slots(int(self.download(count)[0]) if room else 0, pending)

    def uncoupled(self, boxes: Buffer, slots: Slots) -> Slots:
        return self._list("uncoupled", boxes, slots, slots.size, LEAST_STACK, intervals=self.system.intervals)

    def program(self, codes: Sequence[Code]) -> tuple[Buffer, int]:
        """The postfix code of these measures, and the stack that it needs."""
        if id(codes) not in self._programs:  # the entry keeps `codes` alive, so its id is not reused
            if len(self._programs) > 8:
                self._programs.clear()
            program = [pair for row, code in enumerate(codes) for pair in (*code, (Op.STORE, row))]
            stack = max(LEAST_STACK, 1 << (max(map(stack_height, codes)) - 1).bit_length())
            self._programs[id(codes)] = codes, self.upload(np.array(program, np.float64)), stack
        return self._programs[id(codes)][1:]

    def evaluate(
        self, boxes: Buffer, slots: Slots, codes: Sequence[Code], values: Buffer, listing: bool
    ) -> Slots:
        code, stack = self.program(codes)
        arguments = {"code": code, "length": code.shape[0], "measures": len(codes), "values": values}
        return self._list(
            "evaluate",
            boxes,
            slots,
            slots.size if listing else 0,
            stack,
            listing=listing,
            intervals=self.system.intervals,
            **arguments,
        )

    def total(self, values: Buffer, rows: int, begin: int = 0) -> list[Sums]:
        sums, width = self.zeros((rows, 2 * _LIMBS + 1), np.uint64), values.shape[2]
        warps = -(-width // (_SUMMED * self.warp)) if self.warp > 1 else 1
        sizes = {"width": width, "begin": begin, "rows": rows, "warps": warps}
        self.launch("total", rows * warps * self.warp, values=values, sums=sums, **sizes)
        limbs = self.download(sums).view(np.int64)
        return list(
            map(Sums, _joined(limbs[:, :_LIMBS]), _joined(limbs[:, _LIMBS:-1]), limbs[:, -1].tolist())
        )

    def accumulate(self, sums: Buffer, values: Buffer, slots: Slots, sign: int = 1) -> None:
        view = self._view(sums, slots)
        arrays = {"sums": view.pop("boxes"), "values": values, "rows": sums.shape[0] * sums.shape[1]}
        self.launch("accumulate", slots.size, count=slots.size, sign=sign, **arrays, **view)

    def apart(self, boxes: Buffer, others: Buffer, slots: Slots) -> Slots:
        return self._list("apart", boxes, slots, slots.size, LEAST_STACK, others=others)

    def count_values(self, histogram: Buffer, boxes: Buffer, slots: Slots, step: int) -> None:
        sizes = {"count": slots.size, "queues": histogram.shape[0], "bins": histogram.shape[1]}
        self.launch(
            "count_values", slots.size, histogram=histogram, step=step, **sizes, **self._view(boxes, slots)
        )

    def copy(self, to: Buffer, to_slots: Slots, source: Buffer, source_slots: Slots) -> None:
        views = self._view(to, to_slots, "to_") | self._view(source, source_slots, "from_")
        self.launch("copy_boxes", to_slots.size, count=to_slots.size, components=to.shape[1], **views)

    def export(self, boxes: Buffer, counts: Buffer, offset: int) -> None:
        rows = {"counts": counts, "queues": counts.shape[1], "offset": offset}
        self.launch("export_counts", boxes.shape[2], boxes=boxes, width=boxes.shape[2], **rows)

    def spread(self, boxes: Buffer, weights: Buffer, starts: Buffer, shares: Array) -> None:
        arrays = {"boxes": boxes, "weights": weights, "starts": starts, "shares": self.upload(shares)}
        sizes = {"width": weights.size, "components": boxes.shape[1], "size": len(shares)}
        self.launch(
            "spread", weights.size, distinct=starts.shape[2] * len(shares) // weights.size, **arrays, **sizes
        )

    def resampling_arguments(self, ensemble: Ensemble, stream: Stream) -> dict[str, Any]:
        if not (own := ensemble.scratch):
            spare, table = (ensemble.replicates * (ensemble.size + 5 * (ensemble.bins + 1)),), ensemble.table
            names = "values replicates size bins starts factors ramp rounds weights scores hits"
            own |= {name: getattr(ensemble, name) for name in names.split()}
            own |= {
                "spare_doubles": self.empty(spare, np.float64),
                "spare_words": self.empty(spare, np.uint32),
            }
            own |= {
                "parents": self.empty((ensemble.weights.size,), np.uint32),
                "strata": len(ensemble.counts),
            }
            own["table"], own["entries"] = (
                (self.zeros((1,), np.int32), 0) if table is None else (table, table.size)
            )
        return own | {"seed": stream.seed, "first": stream.first}

    def resample(self, ensemble: Ensemble, stream: Stream, round_: int) -> Slots:
        given, size = self.resampling_arguments(ensemble, stream), ensemble.size
        blocks, parts = 1, [(2**_PHASES - 1, 0, size)]
        if self.block > 1 and size > _MOST_FOR_A_BLOCK:
            blocks = -(-size // (8 * self.block))
            parts = [
                (1 << phase, begin, min(begin + _MOST_WEIGHED, size))
                for phase in range(_PHASES)
                for begin in range(0, size if phase == _WEIGH else 1, _MOST_WEIGHED)
            ]
        for phases, begin, end in parts:
            part = {"turn": round_, "blocks": blocks, "phases": phases, "begin": begin, "end": end}
            self.launch("resample", ensemble.replicates * blocks * self.block, **part, **given)
        return Slots(ensemble.weights.size, given["parents"])

    def reweigh(
        self, weights: Buffer, slots: Slots, stream: Stream, begin: int, end: int, tilt: Tilt
    ) -> None:
        span = {"seed": stream.seed, "first": stream.first, "begin": begin, "end": end}
        listed = {"weights": weights, "slots": slots.listed, "count": slots.size}
        self.launch(
            "reweigh",
            slots.size,
            cut_count=tilt.cuts.size - 1,
            range_count=tilt.ranges.shape[0],
            **tilt._asdict(),
            **span,
            **listed,
        )


def _joined(limbs: Array) -> list[int]:
    """Each row as one whole number. Few of its limbs are ever in use."""
    totals = [0] * len(limbs)
    used = np.flatnonzero(limbs.any(axis=0)).tolist()
    for place in used:
        shift = 32 * (place - used[0])
        totals = [
            total + (limb << shift) for total, limb in zip(totals, limbs[:, place].tolist(), strict=True)
        ]
    return [total << 32 * used[0] for total in totals] if used else totals
