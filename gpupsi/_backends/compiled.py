"""The calls that the CPU and CUDA backends have in common. Only launching differs."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Ensemble, Memory, Slots, Sums, Tilt, Tuning
from gpupsi._backends.watch import AlarmPassed, watched
from gpupsi._codegen import guides
from gpupsi._codegen.patterns import envelopes, word_bits
from gpupsi._codegen.render import sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._events.stream import Stream, thresholds
from gpupsi._events.system import System
from gpupsi._expressions.code import Code, Op, stack_height
from gpupsi._stop import Stop
from gpupsi._types import Array

_LIMBS = 68  # as in kernels/batch/sums.h
_SUMMED = 256  # values for each thread, beside which adding up its limbs costs little
_PHASES, _WEIGH = 6, 2  # as in kernels/batch/resample.h
_MOST_FOR_A_BLOCK = 2**14  # particles of a replicate; a larger one gets several blocks
_MOST_WEIGHED = 2**16  # slots that one thread goes through in a launch: a few milliseconds
LEAST_STACK = 16  # serves nearly every measure, so one module does; deeper ones get their own


# The files of kernels/batch/ that are compiled by themselves, so that a call waits only for those it uses.
_MODULES = {"evaluate": "measures", "resample": "resample", "spread": "resample", "reweigh": "tilt"}
_MODULES |= dict.fromkeys(("total", "accumulate", "combine_rows"), "sums")


@lru_cache(maxsize=64)
def batch_source(bits: int, stack: int = LEAST_STACK, kernel: str | None = None) -> str:
    """The kernels that do not depend on the model: all, or the module of one."""
    module = _MODULES.get(kernel, "boxes") if kernel else "all"
    return assemble(include(f"batch/{module}.h"), sizes=sizes(8 if module == "sums" else bits, STACK=stack))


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


def model_tables(system: System, bits: int, records: Array) -> dict[str, Array]:
    """As the Model of kernels/common/arguments.h."""
    patterns = envelopes(system)
    tables = patterns.tables.astype(f"uint{bits}")
    return {"records": records, "tables": tables, "numbers": patterns.numbers, "watched": watched(system)}


def listed_slots(numbers: Array) -> dict[str, Any]:
    """As the Slots of kernels/common/arguments.h, on the host."""
    return {"numbers": numbers.astype(np.uint32), "listed": True, "count": len(numbers)}


class CompiledMemory(Memory):
    warp = block = 1  # the threads of a launch that run in lockstep, and that can wait for each other

    @abstractmethod
    def launch(self, kernel: str, items: int, stack: int = LEAST_STACK, /, **arguments: Any) -> None:
        """Run a kernel of the batch source."""

    def _uploaded(self, given: dict[str, Any]) -> dict[str, Any]:
        return {name: x if isinstance(x, int) else self.upload(x) for name, x in given.items()}

    def total(self, values: Buffer, rows: int, begin: int = 0) -> list[Sums]:
        sums, width = self.zeros((rows, 2 * _LIMBS + 1), np.uint64), values.shape[2]
        warps = -(-width // (_SUMMED * self.warp)) if self.warp > 1 else 1
        sizes = {"width": width, "begin": begin, "rows": rows, "warps": warps}
        self.launch("total", rows * warps * self.warp, values=values, sums=sums, **sizes)
        limbs = self.download(sums).view(np.int64)
        return list(
            map(Sums, _joined(limbs[:, :_LIMBS]), _joined(limbs[:, _LIMBS:-1]), limbs[:, -1].tolist())
        )

    def combine(self, values: Buffer, combinations: Sequence[Mapping[int, float]]) -> Buffer:
        width, terms = (
            values.shape[2],
            {
                "starts": np.cumsum([0, *map(len, combinations)]),
                "rows": np.array([row for each in combinations for row in each], np.int64),
                "weights": np.array(
                    [weight for each in combinations for weight in each.values()], np.float64
                ),
                "count": len(combinations),
            },
        )
        sums = self.zeros((1, len(combinations), width), np.float64)
        self.launch("combine_rows", width, sums=sums, values=values, width=width, each=self._uploaded(terms))
        return sums


class Compiled(CompiledMemory, Backend):
    _model: dict[str, Any]  # this and the next are structs of kernels/common/arguments.h
    _thresholds: dict[str, Any]

    def __init__(self, system: System, stop: Stop, tuning: Tuning) -> None:
        super().__init__(system, stop)
        self.bits = max(word_bits(system), tuning.least_bits)
        self.word = np.dtype(f"uint{self.bits}")
        self._no_slots, self._no_spans = self.zeros((1,), np.uint32), self.zeros((1,), np.int64)
        self._no_count = self.zeros((1,), np.uint64)
        self._tops, self._alarm = self.upload(system.start_box.astype(self.word)), self.zeros((1,), np.uint32)
        self._programs: dict[int, tuple[Sequence[Code], dict[str, Any], int]] = {}

    def load_model(self, records: Array) -> None:
        self._model = self._uploaded(model_tables(self.system, self.bits, records))
        self.set_thresholds(stream_tables(self.system)["cuts"][:-1])

    def set_thresholds(self, cuts: Array) -> None:
        self._thresholds = self._uploaded(threshold_tables(cuts, len(self.system.events)))

    def raise_alarm(self, number: int) -> None:
        """Twins share the alarm, so it is reset in place."""
        if number:
            self._alarm.fill(0)
            raise AlarmPassed(self.system.alarms[number - 1])

    def advance_arguments(self, boxes: Buffer, slots: Slots, stream: Stream) -> dict[str, Any]:
        """Those that every backend's `advance` takes, but for the span."""
        batch = {"boxes": self._boxes(boxes), "slots": self._slots(slots), "stream": stream._asdict()}
        return batch | {"thresholds": self._thresholds, "model": self._model, "alarm": self._alarm}

    def _span(self, begin: int, end: int, fresh: bool, spans: Buffer | None) -> dict[str, Any]:
        own = {"own": self._no_spans if spans is None else spans, "has_own": spans is not None}
        return {"begin": begin, "end": end, "fresh": fresh, "tops": self._tops, **own}

    def _boxes(self, boxes: Buffer) -> dict[str, Any]:
        _, components, width = boxes.shape
        return {"cells": boxes, "width": width, "components": components, "intervals": self.system.intervals}

    def _slots(self, slots: Slots) -> dict[str, Any]:
        listed = slots.listed is not None
        return {"numbers": slots.listed if listed else self._no_slots, "listed": listed, "count": slots.size}

    def _list(
        self, kernel: str, boxes: Buffer, slots: Slots, room: int, stack: int, **arguments: Any
    ) -> Slots:
        numbers, length = self._no_slots, self._no_count  # with no room, the kernel writes neither
        if room:
            numbers, length = self.empty((room + 1,), np.uint32), self.zeros((1,), np.uint64)
        arguments["pending"] = {"numbers": numbers, "length": length}
        self.launch(
            kernel, slots.size, stack, boxes=self._boxes(boxes), slots=self._slots(slots), **arguments
        )
        return Slots(int(self.download(length)[0]) if room else 0, numbers)

    def uncoupled(self, boxes: Buffer, slots: Slots) -> Slots:
        return self._list("uncoupled", boxes, slots, slots.size, LEAST_STACK)

    def program(self, codes: Sequence[Code]) -> tuple[dict[str, Any], int]:
        """The Measures of kernels/batch/measures.h, and the stack that it needs."""
        if id(codes) not in self._programs:  # the entry keeps `codes` alive, so its id is not reused
            if len(self._programs) > 8:
                self._programs.clear()
            program = [pair for row, code in enumerate(codes) for pair in (*code, (Op.STORE, row))]
            stack = max(LEAST_STACK, 1 << (max(map(stack_height, codes)) - 1).bit_length())
            code = self.upload(np.array(program, np.float64))
            self._programs[id(codes)] = (
                codes,
                {"code": code, "length": len(program), "count": len(codes)},
                stack,
            )
        return self._programs[id(codes)][1:]

    def evaluate(
        self, boxes: Buffer, slots: Slots, codes: Sequence[Code], values: Buffer, listing: bool
    ) -> Slots:
        measures, stack = self.program(codes)
        room = slots.size if listing else 0
        return self._list(
            "evaluate", boxes, slots, room, stack, measures=measures, values=values, listing=listing
        )

    def accumulate(self, sums: Buffer, values: Buffer, slots: Slots, sign: int = 1) -> None:
        sizes = {"rows": sums.shape[0] * sums.shape[1], "width": sums.shape[2]}
        self.launch(
            "accumulate", slots.size, sums=sums, values=values, slots=self._slots(slots), sign=sign, **sizes
        )

    def apart(self, boxes: Buffer, others: Buffer, slots: Slots) -> Slots:
        return self._list("apart", boxes, slots, slots.size, LEAST_STACK, others=others)

    def count_values(self, histogram: Buffer, boxes: Buffer, slots: Slots, step: int) -> None:
        given = {
            "histogram": histogram,
            "queues": histogram.shape[0],
            "bins": histogram.shape[1],
            "step": step,
        }
        self.launch("count_values", slots.size, boxes=self._boxes(boxes), slots=self._slots(slots), **given)

    def copy(self, to: Buffer, to_slots: Slots, source: Buffer, source_slots: Slots) -> None:
        slots = {"to_slots": self._slots(to_slots), "source_slots": self._slots(source_slots)}
        self.launch("copy_boxes", to_slots.size, to=self._boxes(to), source=self._boxes(source), **slots)

    def export(self, boxes: Buffer, counts: Buffer, offset: int) -> None:
        rows = {"counts": counts, "queues": counts.shape[1], "offset": offset}
        self.launch("export_counts", boxes.shape[2], boxes=self._boxes(boxes), **rows)

    def spread(self, boxes: Buffer, weights: Buffer, starts: Buffer, shares: Array) -> None:
        given = {"weights": weights, "shares": self.upload(shares), "size": len(shares)}
        self.launch("spread", weights.size, boxes=self._boxes(boxes), starts=self._boxes(starts), **given)

    def _ensemble(self, ensemble: Ensemble) -> dict[str, Any]:
        """As in kernels/batch/resample.h."""
        if not (own := ensemble.scratch):
            spare = (ensemble.replicates * (ensemble.size + 5 * (ensemble.bins + 1)),)
            shared = ("replicates", "ramp", "rounds", "values", "weights", "scores", "hits")
            own |= {name: getattr(ensemble, name) for name in shared}
            own["shape"] = {
                "size": ensemble.size,
                "bins": ensemble.bins,
                "strata": len(ensemble.counts),
                "starts": ensemble.starts,
                "factors": ensemble.factors,
                "table": self.zeros((1,), np.int32) if ensemble.table is None else ensemble.table,
                "entries": 0 if ensemble.table is None else ensemble.table.size,
            }
            own["spare_doubles"], own["spare_words"] = (
                self.empty(spare, np.float64),
                self.empty(spare, np.uint32),
            )
            own["parents"] = self.empty((ensemble.weights.size,), np.uint32)
        return own

    def _tilt(self, tilt: Tilt) -> dict[str, Any]:
        return tilt._asdict() | {"cut_count": tilt.cuts.size - 1, "range_count": tilt.ranges.shape[0]}

    def resample(self, ensemble: Ensemble, stream: Stream, round_: int) -> Slots:
        given, size = self._ensemble(ensemble), ensemble.size
        blocks, parts = 1, [(2**_PHASES - 1, 0, size)]
        if self.block > 1 and size > _MOST_FOR_A_BLOCK:
            blocks = -(-size // (8 * self.block))
            parts = [
                (1 << phase, begin, min(begin + _MOST_WEIGHED, size))
                for phase in range(_PHASES)
                for begin in range(0, size if phase == _WEIGH else 1, _MOST_WEIGHED)
            ]
        for phases, begin, end in parts:
            stage = {"turn": round_, "blocks": blocks, "phases": phases, "begin": begin, "end": end}
            self.launch(
                "resample",
                ensemble.replicates * blocks * self.block,
                ensemble=given,
                stream=stream._asdict(),
                stage=stage,
            )
        return Slots(ensemble.weights.size, given["parents"])

    def reweigh(
        self, weights: Buffer, slots: Slots, stream: Stream, begin: int, end: int, tilt: Tilt
    ) -> None:
        given = {"slots": self._slots(slots), "stream": stream._asdict(), "tilt": self._tilt(tilt)}
        self.launch("reweigh", slots.size, weights=weights, begin=begin, end=end, **given)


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
