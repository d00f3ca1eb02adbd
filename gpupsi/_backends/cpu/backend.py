"""The `cpu` backend: vectorised C++, compiled for this model and this machine."""

import contextlib
import threading
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import Ensemble, Slots, Tuning
from gpupsi._backends.compiled import LEAST_STACK, Compiled, batch_source
from gpupsi._backends.cpu.compiler import CompileError, Compiler
from gpupsi._backends.cpu.follower import follower_for
from gpupsi._backends.cpu.library import Library, libraries, library, recorded
from gpupsi._backends.cpu.loops import UPPER, choose_loop, generated
from gpupsi._backends.ensembles import stepper
from gpupsi._codegen import guides
from gpupsi._codegen.sources import assemble, include
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._stop import Stop
from gpupsi._types import Array

_DRAW_COST = 0.4  # nanoseconds for an event
_BATCH_BYTES = 2**25  # of boxes; larger batches gain nothing, as their last rounds are full already
_CACHED_BOXES = 2**15  # with their weights and values, about a second-level cache
_building = threading.Lock()  # threads that start together compile once


class _Kernels(NamedTuple):
    advance: Library
    data: Array


@lru_cache(maxsize=8)
def _build(system: System, compiler: Compiler, bits: int, loop: str, has_measures: bool) -> _Kernels:
    headers, data = generated(system, compiler, bits, loop)
    kernels = ("evaluate", "total", "uncoupled") if has_measures else ("uncoupled",)
    beside = [batch_source(bits, LEAST_STACK, kernel) for kernel in kernels]
    advance, *_ = libraries(compiler, [assemble(include("cpu/advance.cpp"), **headers), *beside])
    return _Kernels(advance, data)


class Cpu(Compiled):
    name = "cpu"
    particles = 2**12  # with their weights and values, they stay well within a second-level cache
    split_cost = 32  # the follower takes one sample at a time, at 10 to 30 ns an event

    def __init__(self, system: System, stop: Stop, tuning: Tuning, compiler: Compiler) -> None:
        super().__init__(system, stop, tuning)
        self.compiler = compiler
        with _building:
            self.loop, step = choose_loop(system, compiler, self.bits, tuning.loop)
            self._kernels = _build(system, compiler, self.bits, self.loop, tuning.has_measures)
        components, self.event_cost = len(system.components), min(3 * (_DRAW_COST + step), self.split_cost)
        self.granule = 16 if self.loop == "scalar" else compiler.vector_bytes
        fitting = min(2**17, _BATCH_BYTES // (2 * components * self.word.itemsize))
        # Not a power of two, lest every row fall in the same cache set.
        self.largest = max(fitting // 64 * 64 - 64, 64)
        self.cached = min(self.largest, _CACHED_BOXES)
        self.follower = follower_for(system, stop, compiler, self.bits)
        scratch = np.zeros((compiler.vector_bytes, components + 2, 2), np.uint32)
        self._workspace = {"scratch": scratch, "stop": stop.flag}
        self.load_model(self._kernels.data)

    def set_thresholds(self, cuts: Array) -> None:
        super().set_thresholds(cuts)
        self._workspace = self._workspace | {
            "vector_guide": guides.vector_guide(cuts, len(self.system.events))
        }

    def upper_only(self) -> "Cpu | None":
        if self.loop != "lanes" or self.system.plain or self.system.laws or self.system.alarms:
            return None  # the last two need the lower bounds
        with contextlib.suppress(CompileError):  # which has had its notice
            return Cpu(self.system, self.stop, Tuning(UPPER, self.bits), self.compiler)
        return None

    def launch(self, kernel: str, items: int, stack: int = LEAST_STACK, /, **arguments: Any) -> None:
        library(self.compiler, batch_source(self.bits, stack, kernel)).call(kernel, **arguments)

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
        spans = None if spans is None else self.upload(spans.clip(begin, end))
        given = self.advance_arguments(boxes, slots, stream) | {"workspace": self._workspace}
        self._kernels.advance.call("advance", span=self._span(begin, end, fresh, spans), **given)
        self._check()

    def _check(self) -> None:
        self.stop.check()
        self.raise_alarm(int(self._alarm[0]))

    def run_together(self, ensemble: Ensemble, boxes: Array, stream: Stream) -> bool:
        """Rounds that are two apart make the same calls, but for the time."""
        run_round = stepper(ensemble, boxes, stream)
        first, second = (
            np.concatenate([recorded(partial(run_round, k + j)) for j in (0, 1)]) for k in (0, 2)
        )
        flags = {"stop": self.stop.flag, "alarm": self._alarm}
        self._kernels.advance.call(
            "repeat", calls=first, rises=second - first, count=len(first), times=ensemble.rounds // 2, **flags
        )
        self._check()
        if ensemble.rounds % 2:
            run_round(ensemble.rounds - 1)
        return True
