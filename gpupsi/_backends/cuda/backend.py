"""The `cuda` backend: raw kernels, launched through CuPy."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Ensemble, Slots, Tilt, Tuning
from gpupsi._backends.compiled import Compiled
from gpupsi._backends.cpu.compiler import find_compiler
from gpupsi._backends.cpu.follower import follower_for
from gpupsi._backends.cuda.layout import lay_out
from gpupsi._backends.cuda.memory import CardMemory, Kernel, by_value
from gpupsi._backends.self_check import agrees_with_reference, ensembles_agree
from gpupsi._codegen import guides
from gpupsi._errors import BackendError
from gpupsi._events.stream import Stream, round_keys
from gpupsi._events.system import System
from gpupsi._stop import Stop
from gpupsi._types import Array

_DEFAULT_SHARED_BYTES = 48 * 1024  # that a kernel may have without asking
_LEAST_WAVES = 1 / 8  # a card that is nearly empty runs a thread about this much sooner
_ROUND_COST = 600  # about the instructions for a particle's measures, resampling and copy
_LONGEST_ROUND = 2**18  # instructions for a thread; beside longer ones, separate launches cost little
_checked: set[tuple[Any, int, str]] = set()


@lru_cache(maxsize=16)
def _keys(seed: int) -> dict[str, list[int]]:
    return {"of": round_keys(seed)}


class Cuda(CardMemory, Compiled):
    name = "cuda"
    split_cost = 64  # twice the CPU's, as the card may run out of work meanwhile
    event_cost = 1 / 64  # envelopes that meet at all are far quicker there than splitting is on the host
    _has_run_together = False

    def __init__(self, system: System, stop: Stop, tuning: Tuning, device: int, queue_number: int) -> None:
        CardMemory.__init__(self, device, queue_number)
        Compiled.__init__(self, system, stop, tuning)
        queue = self._queue
        with queue.current():
            attributes, (free, _) = queue.device.attributes, queue.device.mem_info
        self.layout = lay_out(system, self.bits, attributes, tuning.loop)
        self._own: dict[tuple[str, int], Kernel] = {}
        self.load_model(self.layout.records)
        self.granule = attributes["MultiProcessorCount"] * self.layout.resident
        # Two batches are under way on a card, and each has boxes and values.
        room, sample_bytes = free // 8, 2 * len(system.components) * self.word.itemsize + 64
        self.largest = self.cached = max(1, min(128 * self.granule, room // sample_bytes))
        self.value_cells = room // 16
        self.compiler = find_compiler()
        self.follower = follower_for(system, stop, self.compiler, self.bits)
        self._check(self.layout.source(), agrees_with_reference)

    def _check(self, source: str, agrees: Callable[[Backend], bool]) -> None:
        if (key := (self._queue.cupy, self._queue.device.id, source)) in _checked:
            return
        if not agrees(self):
            raise BackendError(
                f"GPU {key[1]} disagrees with the reference on this model, so its samples cannot be trusted. "
                "Use the cpu backend, and report this with the model and the output of "
                "'gpupsi info --benchmark'."
            )
        _checked.add(key)

    def set_thresholds(self, cuts: Array) -> None:
        super().set_thresholds(cuts)
        if self.layout.storage == "registers":
            both = guides.guide(cuts, len(self.system.events)), guides.fine_guide(cuts)
            self._thresholds["guide"] = self.upload(np.concatenate(both))

    def download(self, buffer: Buffer) -> Array:
        """Every result comes this way, so this is where an alarm is heard."""
        if not self.system.alarms:
            return self._queue.fetch(buffer)[0]
        array, alarm = self._queue.fetch(buffer, self._alarm)
        with self._queue.current():
            self.raise_alarm(int(alarm[0]))
        return array

    def _kernel(self, name: str, stack: int) -> Kernel:
        if (name, stack) not in self._own:
            self._own[name, stack] = found = self.kernel(self.layout.source(name, stack), name)
            if self.layout.shared_bytes > _DEFAULT_SHARED_BYTES:
                found.function.max_dynamic_shared_size_bytes = self.layout.shared_bytes
        return self._own[name, stack]

    def advance(
        self,
        boxes: Buffer,
        slots: Slots,
        stream: Stream,
        begin: int,
        end: int,
        fresh: bool,
        spans: Array | None = None,
    ) -> None:
        given = self.advance_arguments(boxes, slots, stream) | {"keys": _keys(stream.seed)}
        own = None if spans is None else self.upload(spans)
        blocks, cost = -(-slots.size // self.layout.block), self._work(slots.size, self.layout.cost)
        while slots.size and (begin < end or fresh):
            until = min(end, (begin + max(int(self._queue.allowance / cost), 8)) // 8 * 8)
            # With spans, most threads may have had nothing to do.
            with self._queue.paced((until - begin) * cost, is_exact=spans is None):
                self._launch_own("advance", 0, blocks, given | {"span": self._span(begin, until, fresh, own)})
            begin, fresh = until, False

    def _work(self, threads: int, instructions: float) -> float:
        return instructions * max(threads / self.granule, _LEAST_WAVES)

    def _launch_own(self, kernel: str, stack: int, blocks: int, arguments: dict[str, Any]) -> None:
        self.stop.check()
        function, signature = self._kernel(kernel, stack)
        bound = by_value(kernel, signature, arguments)
        function((blocks,), (self.layout.block,), bound, shared_mem=self.layout.shared_bytes)

    def run_together(self, ensemble: Ensemble, boxes: Buffer, stream: Stream) -> bool:
        each = -(-ensemble.size // self.layout.block) * (ensemble.steps * self.layout.cost + _ROUND_COST)
        if each > _LONGEST_ROUND:
            return False
        (measures, stack), (drawers, _, tilt) = self.program(ensemble.codes), ensemble.strata
        if not self._has_run_together:  # the check comes this way too
            self._has_run_together = True
            self._check(self.layout.source("rounds"), ensembles_agree)
        usual, tilted = (each._thresholds for each in (drawers[0], drawers[-1]) if isinstance(each, Cuda))
        tilt = tilt or Tilt(
            usual["cuts"], ensemble.weights, self.zeros((1,), np.uint8), self._no_slots
        )  # never read
        given = {
            "ensemble": self._ensemble(ensemble),
            "strata": {"usual": usual, "tilted": tilted, "tilt": self._tilt(tilt)},
            "measures": measures,
            "stream": stream._asdict(),
            "model": self._model,
            "alarm": self._alarm,
            "keys": _keys(stream.seed),
        }
        turns = {"even": boxes, "odd": self.new_boxes(boxes.shape[2]), "steps": ensemble.steps}
        begin, cost = 0, self._work(ensemble.replicates * self.layout.block, each)
        while begin < ensemble.rounds:
            until = min(begin + max(int(self._queue.allowance / cost), 1), ensemble.rounds)
            with self._queue.paced((until - begin) * cost):
                self._launch_own(
                    "rounds",
                    stack,
                    ensemble.replicates,
                    given | {"turns": turns | {"begin": begin, "end": until}},
                )
            begin = until
        return True

    def export(self, boxes: Buffer, counts: Buffer, offset: int) -> None:
        super().export(boxes, counts, offset)
        self.download(self._no_slots)  # the array is read on another stream
