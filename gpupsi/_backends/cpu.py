"""The `cpu` backend: vectorised C++, compiled for this model and this machine."""

import ctypes
import statistics
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import Slots, Stop, Tuning
from gpupsi._backends.compiled import Compiled, service_source, stream_tables
from gpupsi._backends.compiler import Compiler
from gpupsi._backends.follower import CpuFollower
from gpupsi._backends.native import call
from gpupsi._codegen import guides, lanes
from gpupsi._codegen.render import assemble, preamble
from gpupsi._codegen.shapes import merged_envelopes
from gpupsi._codegen.table import render_table
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._types import Array

_MOST_LANE_OPERATIONS = 5000  # compile time grows faster than the code
_LOOPS = {"lanes": ("lanes.h",), "table": ("several.h", "table.h")}
_BATCH_BYTES = 2**25
_building = threading.Lock()  # threads that start together compile once


class _Kernels(NamedTuple):
    advance: ctypes.CDLL
    service: ctypes.CDLL
    data: Array


@lru_cache(maxsize=8)
def _lanes(system: System, compiler: Compiler, bits: int) -> lanes.Lanes:
    blend_cost = (
        None if bits > 8 or "__SSSE3__" not in compiler.macros else 1 if compiler.vector_bytes == 64 else 2
    )
    return lanes.render_lanes(system, 8 * compiler.vector_bytes // bits, blend_cost)


def choose_loop(system: System, compiler: Compiler, bits: int) -> str:
    """The loop with the shorter expected step. Rates play no part, so a sweep compiles once."""
    if len(system.events) > lanes.MOST_EVENTS:
        return "table"
    shapes, operations = merged_envelopes(system), _lanes(system, compiler, bits).operations
    costs = {program: (program.one_side() or program).cost for program in shapes.groups}
    typical = (
        statistics.mean(costs[step.program] for step in shapes.steps) + statistics.mean(costs.values())
    ) / 2
    # Fitted to the experiments' times for each event. Only their ratio matters.
    on_lanes = operations * (0.4 if compiler.vector_bytes == 64 else 0.3) * bits / 8 / compiler.vector_bytes
    is_small = bits == 8 and len(system.events) <= 128  # so kernels/several.h may apply
    on_table = 0.4 * typical + 4 if len(costs) > 1 else (0.3 if is_small else 0.4) * typical
    return "lanes" if operations <= _MOST_LANE_OPERATIONS and on_lanes < on_table else "table"


@lru_cache(maxsize=8)
def _build(system: System, compiler: Compiler, bits: int, loop: str) -> _Kernels:
    if loop == "lanes":
        code, data, _ = _lanes(system, compiler, bits)
    else:
        code, data = render_table(merged_envelopes(system), "envelopes", paired_bits=max(bits, 16))
    events = len(system.events)
    sizes = preamble(
        system, bits, GUIDE_BITS=guides.guide_bits(events), BYTE_GUIDE_BITS=guides.byte_guide_bits(events)
    )
    common = "portable.h", sizes, "philox.h", "ops.h", "draw.h", "simd.h", "philox_vector.h", "draw_vector.h"
    sources = assemble(*common, code, *_LOOPS[loop], "advance.cpp"), service_source(bits)
    with ThreadPoolExecutor(2) as pool:
        advance, service = pool.map(compiler.library, sources)
    return _Kernels(advance, service, data)


class Cpu(Compiled):
    name = "cpu"
    split_cost = 32

    def __init__(self, system: System, stop: Stop, tuning: Tuning, compiler: Compiler) -> None:
        super().__init__(system, stop, tuning)
        with _building:
            self.loop = tuning.loop or choose_loop(system, compiler, self.bits)
            self._kernels = _build(system, compiler, self.bits, self.loop)
        components = len(system.components)
        self.granule = compiler.vector_bytes if self.loop == "lanes" else 16
        fitting = min(2**17, _BATCH_BYTES // (2 * components * self.word.itemsize))
        # Not a power of two, lest every row fall in the same cache set.
        self.largest = max(fitting // 64 * 64 - 64, 64)
        self.follower = CpuFollower(system, stop, compiler, self.bits)
        cuts, count, _ = stream_tables(system)
        scratch = np.zeros((compiler.vector_bytes, components + 1, 2), np.uint32)
        byte_guide = guides.byte_guide(cuts[:count], len(system.events))
        self._model = *self.model_arguments(self._kernels.data), byte_guide, scratch, stop.flag

    def launch(self, kernel: str, items: int, *arguments: Any) -> None:
        call(self._kernels.service, kernel, *arguments)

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
        arguments = self.advance_arguments(boxes, slots, stream, begin, end, fresh, spans)
        call(self._kernels.advance, "advance", *arguments, *self._model)
        self.stop.check()
