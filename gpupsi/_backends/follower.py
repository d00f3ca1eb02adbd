"""Compiled splitting and tracing. Built only when a run first needs them."""

import ctypes
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Follower, Stop
from gpupsi._backends.compiled import stream_arguments, stream_tables
from gpupsi._backends.compiler import Compiler
from gpupsi._backends.native import call
from gpupsi._backends.reference import Reference
from gpupsi._codegen.guides import guide_bits
from gpupsi._codegen.render import assemble, preamble
from gpupsi._codegen.shapes import envelopes, transitions
from gpupsi._codegen.table import render_table
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._types import Array

_building = threading.Lock()


class _Kernels(NamedTuple):
    library: ctypes.CDLL
    envelope_records: Array
    transition_records: Array
    tables: Array


@lru_cache(maxsize=8)
def _build(system: System, compiler: Compiler, bits: int) -> _Kernels:
    boxes, states = (
        render_table(envelopes(system), "envelopes"),
        render_table(transitions(system), "transitions"),
    )
    sizes = preamble(system, bits, GUIDE_BITS=guide_bits(len(system.events)), INTERVALS=system.intervals)
    source = assemble(
        "portable.h", sizes, "philox.h", "ops.h", "draw.h", "simd.h", boxes.code, states.code, "split.cpp"
    )
    tables = envelopes(system).tables.astype(f"uint{bits}")
    return _Kernels(compiler.library(source), boxes.records, states.records, tables)


class CpuFollower:
    def __init__(self, system: System, stop: Stop, compiler: Compiler, bits: int) -> None:
        self.system, self.stop, self.compiler, self.bits = system, stop, compiler, bits
        self.word = np.dtype(f"uint{bits}")

    def _kernels(self) -> _Kernels:
        with _building:
            return _build(self.system, self.compiler, self.bits)

    def split(self, stream: Stream, slots: Array, horizons: Array, limit: int, effort: int) -> Array:
        system, (library, *records) = self.system, self._kernels()
        limit, components = min(limit, system.size), len(system.components)
        boxes = np.empty((len(slots), 2, components), self.word)
        # Spare room pads the last vector and aligns the first.
        scratch, seen = np.empty((limit + 128) * components, self.word), np.empty(4 * limit, np.uint32)
        items = slots.astype(np.uint32), len(slots), *stream_arguments(stream), horizons.astype(np.int64)
        model = system.tops.astype(self.word), *stream_tables(system), *records
        call(library, "split", boxes, *items, limit, effort, *model, scratch, seen, self.stop.flag)
        self.stop.check()
        return np.moveaxis(boxes, 0, -1)

    def trace(self, boxes: Array, stream: Stream, slots: Array, begin: int, steps: int) -> Array:
        library, records, _, tables = self._kernels()
        path = np.empty((len(slots), steps + 1, *boxes.shape[:2]), self.word)
        path[:, 0] = np.moveaxis(boxes, -1, 0)
        items = slots.astype(np.uint32), len(slots), *stream_arguments(stream), begin, steps
        call(library, "trace", path, *items, *stream_tables(self.system), records, tables)
        return path.transpose(2, 3, 0, 1)


def follower_for(system: System, stop: Stop, compiler: Compiler | None, bits: int) -> Follower:
    return CpuFollower(system, stop, compiler, bits) if compiler else Reference(system, stop)
