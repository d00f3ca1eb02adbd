"""Routines as vector kernels."""

from typing import Any

import numpy as np

from gpupsi._backends.compiled import LEAST_STACK, CompiledMemory, batch_source
from gpupsi._backends.cpu.compiler import CompileError, Compiler
from gpupsi._backends.cpu.library import libraries, library
from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._backends.numpy.machine import NumpyMachine
from gpupsi._codegen.routines import cpu_kernel
from gpupsi._events.stream import Stream
from gpupsi._routines.routine import Routine
from gpupsi._stop import Stop
from gpupsi._types import Array

# A step is one long block that is vectorised already. These take half the time to compile, and run as fast.
_QUICK_FLAGS = ("-O1", "-fno-tree-vectorize")


class CpuMachine(CompiledMemory, Machine):
    name, granule = "cpu", 32

    def __init__(self, stop: Stop, compiler: Compiler) -> None:
        self.stop, self._compiler = stop, compiler
        self._quick = compiler._replace(command=(*compiler.command, *_QUICK_FLAGS))
        self._has_failed = False
        self._outgrown: set[Routine] = set()  # a count has not fitted their narrow lanes

    def launch(self, kernel: str, items: int, stack: int = LEAST_STACK, /, **arguments: Any) -> None:
        library(self._quick, batch_source(8, stack, kernel)).call(kernel, **arguments)

    def prepare(self, *routines: Routine) -> None:
        sources = [cpu_kernel(routine).source for routine in routines]
        try:
            libraries(self._quick, [*sources, batch_source(8, LEAST_STACK, "total")])
        except CompileError:  # which has had its notice
            self._has_failed = True

    def run(
        self,
        routine: Routine,
        items: Array,
        stream: Stream,
        only: int = -1,
        numbered: int = -1,
        **arguments: float,
    ) -> None:
        if self._has_failed:
            return NumpyMachine(self.stop).run(routine, items, stream, only, numbered, **arguments)
        is_left = np.ones(items.shape[1], np.uint8) if only < 0 else (items[only] != 0).view(np.uint8)
        while True:
            kernel, alarm = cpu_kernel(routine, routine not in self._outgrown), np.zeros(1, np.uint32)
            library(self._quick, kernel.source).call(
                "run",
                items={
                    "values": items,
                    "width": items.shape[1],
                    "rows": kernel.rows,
                    "only": only,
                    "numbered": numbered,
                },
                stream=stream._asdict(),
                numbers=kernel.numbers(routine, arguments),
                is_left=is_left,
                alarm=alarm,
                scratch=np.empty(
                    (kernel.parts * len(kernel.rows) + 1, self._compiler.vector_bytes), np.uint8
                ),
                stop=self.stop.flag,
            )
            self.stop.check()
            if alarm[0]:
                raise Alarmed(int(alarm[0]))
            if not is_left.any():
                return None
            self._outgrown.add(routine)
