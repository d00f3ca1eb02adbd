"""Compiled splitting and tracing. Built only when a run first needs them."""

import contextlib
import threading
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import Follower
from gpupsi._backends.compiled import listed_slots, model_tables, stream_tables
from gpupsi._backends.cpu.compiler import CompileError, Compiler
from gpupsi._backends.cpu.library import Library
from gpupsi._backends.numpy.backend import Reference
from gpupsi._codegen.patterns import envelopes, transitions
from gpupsi._codegen.render import model_sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._codegen.table import render_table
from gpupsi._events.stream import Stream
from gpupsi._events.system import Event, System
from gpupsi._stop import Stop
from gpupsi._types import Array

_building = threading.Lock()


class _Kernels(NamedTuple):
    library: Library
    transition_records: Array
    model: dict[str, Any]  # the structs that both kernels take


def generated(system: System, bits: int) -> tuple[dict[str, str], Array, Array]:
    """The generated headers of kernels/cpu/split.cpp, and the records of envelopes and of transitions."""
    boxes = render_table(envelopes(system), "envelopes")
    # Lines are never split by boxes, so their steps need not compile for vectors of trajectories.
    states = render_table(
        transitions(replace(system, events=(Event("", 1, ()),), reactions=()) if system.plain else system),
        "transitions",
    )
    return (
        {"sizes": model_sizes(system, bits), "table": boxes.code + states.code},
        boxes.records,
        states.records,
    )


@lru_cache(maxsize=8)
def _build(system: System, compiler: Compiler, bits: int) -> _Kernels:
    headers, boxes, states = generated(system, bits)
    model = {"model": model_tables(system, bits, boxes), "thresholds": stream_tables(system)}
    return _Kernels(Library(compiler, assemble(include("cpu/split.cpp"), **headers)), states, model)


class CpuFollower:
    def __init__(self, system: System, stop: Stop, compiler: Compiler, bits: int) -> None:
        self.system, self.stop, self.compiler, self.bits = system, stop, compiler, bits
        self.word = np.dtype(f"uint{bits}")

    @cached_property
    def _kernels(self) -> _Kernels | None:
        with _building, contextlib.suppress(CompileError):  # which has had its notice
            return _build(self.system, self.compiler, self.bits)
        return None

    def split(self, stream: Stream, slots: Array, horizons: Array, limit: int, effort: int) -> Array:
        system, kernels = self.system, self._kernels
        if kernels is None:
            return Reference(system, self.stop).split(stream, slots, horizons, limit, effort)
        limit, components = min(limit, system.size), len(system.components)
        boxes = np.empty((len(slots), 2, components), self.word)
        splitting = {
            "horizons": horizons.astype(np.int64),
            "limit": limit,
            "effort": effort,
            "tops": system.start_box.astype(self.word),
            "transition_records": kernels.transition_records,
            "scratch": np.empty((limit + 128) * components, self.word),  # with room to align and to pad
            "seen": np.empty(4 * limit, np.uint32),
        }
        given = {"slots": listed_slots(slots), "stream": stream._asdict(), **kernels.model}
        kernels.library.call("split", boxes=boxes, splitting=splitting, stop=self.stop.flag, **given)
        self.stop.check()
        return np.moveaxis(boxes, 0, -1)

    def trace(self, boxes: Array, stream: Stream, slots: Array, begin: int, steps: int) -> Array:
        if (kernels := self._kernels) is None:
            return Reference(self.system, self.stop).trace(boxes, stream, slots, begin, steps)
        path = np.empty((len(slots), steps + 1, *boxes.shape[:2]), self.word)
        path[:, 0] = np.moveaxis(boxes, -1, 0)
        given = {"slots": listed_slots(slots), "stream": stream._asdict(), **kernels.model}
        kernels.library.call("trace", boxes=path, begin=begin, steps=steps, **given)
        return path.transpose(2, 3, 0, 1)


def follower_for(system: System, stop: Stop, compiler: Compiler | None, bits: int) -> Follower:
    return CpuFollower(system, stop, compiler, bits) if compiler else Reference(system, stop)
