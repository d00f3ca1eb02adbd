"""The `cpu` backend: vectorised C++, compiled for this model and this machine."""

import statistics
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import Slots, Stop, Tuning
from gpupsi._backends.compiled import LEAST_STACK, Compiled, batch_source, stream_tables
from gpupsi._backends.compiler import Compiler
from gpupsi._backends.follower import follower_for
from gpupsi._backends.native import Library
from gpupsi._codegen import guides, lanes
from gpupsi._codegen.patterns import merged_envelopes
from gpupsi._codegen.render import model_sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._codegen.table import render_table
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._types import Array

_MOST_LANE_OPERATIONS = 5000  # compile time grows faster than the code
_MOST_LANE_COMPONENTS = 2500  # the lanes loop keeps 640 bytes for each on the stack
_BATCH_BYTES = 2**25  # of boxes; larger batches gain nothing, as their last rounds are full already
_CACHED_BOXES = 2**15  # with their weights and values, about a second-level cache
_building = threading.Lock()  # threads that start together compile once


class _Kernels(NamedTuple):
    advance: Library
    data: Array


@lru_cache(maxsize=8)
def _lanes(system: System, compiler: Compiler, bits: int) -> lanes.Lanes:
    blend_cost = (
        None if bits > 8 or "__SSSE3__" not in compiler.macros else 1 if compiler.vector_bytes == 64 else 2
    )
    return lanes.render_lanes(system, 8 * compiler.vector_bytes // bits, blend_cost)


def choose_loop(system: System, compiler: Compiler, bits: int) -> str:
    """The loop with the shorter expected step. Rates play no part, so a sweep compiles once."""
    if len(system.events) > lanes.MOST_EVENTS or len(system.components) > _MOST_LANE_COMPONENTS:
        return "table"
    patterns, operations = merged_envelopes(system), _lanes(system, compiler, bits).operations
    costs = {program: (program.one_side() or program).cost for program in patterns.groups}
    typical = (
        statistics.mean(costs[step.program] for step in patterns.steps) + statistics.mean(costs.values())
    ) / 2
    # Fitted to the experiments' times for each event. Only their ratio matters.
    on_lanes = operations * (0.4 if compiler.vector_bytes == 64 else 0.3) * bits / 8 / compiler.vector_bytes
    is_small = bits == 8 and len(system.events) <= 128  # so kernels/cpu/table_by_fours.h may apply
    on_table = 0.4 * typical + 4 if len(costs) > 1 else (0.3 if is_small else 0.4) * typical
    return "lanes" if operations <= _MOST_LANE_OPERATIONS and on_lanes < on_table else "table"


@lru_cache(maxsize=16)
def _batch_kernels(compiler: Compiler, bits: int, stack: int) -> Library:
    return Library(compiler, batch_source(bits, stack))


def generated(system: System, compiler: Compiler, bits: int, loop: str) -> tuple[dict[str, str], Array]:
    """The generated headers of kernels/cpu/advance.cpp, and the data that they read."""
    if loop == "lanes":
        code, data, _ = _lanes(system, compiler, bits)
    else:
        code, data = render_table(merged_envelopes(system), "envelopes", paired_bits=max(bits, 16))
    return {"sizes": model_sizes(system, bits), "loop": include(f"cpu/{loop}.h"), loop: code}, data


@lru_cache(maxsize=8)
def _build(system: System, compiler: Compiler, bits: int, loop: str) -> _Kernels:
    headers, data = generated(system, compiler, bits, loop)
    with ThreadPoolExecutor(1) as pool:
        beside = pool.submit(_batch_kernels, compiler, bits, LEAST_STACK)
        advance = Library(compiler, assemble(include("cpu/advance.cpp"), **headers))
        beside.result()
    return _Kernels(advance, data)


class Cpu(Compiled):
    name = "cpu"
    split_cost = 32  # the follower takes one sample at a time, at about 30 ns an event

    def __init__(self, system: System, stop: Stop, tuning: Tuning, compiler: Compiler) -> None:
        super().__init__(system, stop, tuning)
        self.compiler = compiler
        with _building:
            self.loop = tuning.loop or choose_loop(system, compiler, self.bits)
            self._kernels = _build(system, compiler, self.bits, self.loop)
        components = len(system.components)
        self.granule = compiler.vector_bytes if self.loop == "lanes" else 16
        fitting = min(2**17, _BATCH_BYTES // (2 * components * self.word.itemsize))
        # Not a power of two, lest every row fall in the same cache set.
        self.largest = max(fitting // 64 * 64 - 64, 64)
        self.cached = min(self.largest, _CACHED_BOXES)
        self.follower = follower_for(system, stop, compiler, self.bits)
        self._model = self.model_arguments(self._kernels.data) | {
            "byte_guide": guides.byte_guide(stream_tables(system)["cuts"][:-1], len(system.events)),
            "scratch": np.zeros((compiler.vector_bytes, components + 1, 2), np.uint32),
            "stop": stop.flag,
        }

    def set_thresholds(self, cuts: Array) -> None:
        super().set_thresholds(cuts)
        self._model["byte_guide"] = guides.byte_guide(cuts, len(self.system.events))

    def launch(self, kernel: str, items: int, stack: int = LEAST_STACK, /, **arguments: Any) -> None:
        _batch_kernels(self.compiler, self.bits, stack).call(kernel, **arguments)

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
        arguments = self.advance_arguments(boxes, slots, stream, spans) | self._model
        self._kernels.advance.call("advance", begin=begin, end=end, fresh=fresh, **arguments)
        self.stop.check()
        self.check_alarm()
