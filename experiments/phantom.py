"""A CuPy whose launches cost nothing, on a card of 100 multiprocessors, so that the host can be timed alone.

No kernel runs. What the host reads back is made up, with the clock stopped: lists as long as measured
coupling times make them, and sums, histograms and counts that are as dear to handle as real ones.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from experiments.nvrtc import ARCHITECTURES
from gpupsi._backends.cuda import backend as cuda
from gpupsi._backends.cuda import memory
from gpupsi._backends.cuda import queue as cuda_queue
from gpupsi._backends.signatures import Signature
from gpupsi._types import Array

ARCHITECTURE = 80
ROUND = 300  # instructions, assumed for a particle's measures, resampling and copy
_MULTIPROCESSORS, _MEMORY = 100, 2**34
_INSTRUCTIONS_A_SECOND = _MULTIPROCESSORS * 128 * 1.5e9  # the most that they can issue at 1.5 GHz


@dataclass
class Meter:
    """`unsettled` gives the share of a batch that is listed, from the begin and the end of the latest run."""

    instructions: float  # for an event
    unsettled: Callable[[int, int], float]
    launches: int = 0
    waits: int = 0
    copied: int = 0  # bytes, either way
    kernel_seconds: float = 0.0  # that the events' instructions imply
    _paused: float = 0.0
    _span: list[int] = field(default_factory=lambda: [0, 0])

    def host_clock(self) -> float:
        return time.perf_counter() - self._paused

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._paused += time.perf_counter() - began

    def _ran(self, instructions: float) -> None:
        self.kernel_seconds += instructions / _INSTRUCTIONS_A_SECOND

    def launch(self, kernel: str, given: dict[str, Any]) -> None:
        self.launches += 1
        if kernel == "advance":
            span = given["span"]
            self._ran(given["slots"]["count"] * (span["end"] - span["begin"]) * self.instructions)
            self._span[:] = span["begin"] if span["fresh"] else self._span[0], span["end"]
        elif kernel == "rounds":
            turns, particles = given["turns"], given["ensemble"]["weights"].size
            self._ran(
                particles * (turns["end"] - turns["begin"]) * (turns["steps"] * self.instructions + ROUND)
            )
            self._span[1] = turns["end"]
        elif "pending" in given:
            unsettled = int(given["boxes"]["width"] * self.unsettled(*self._span))
            given["pending"]["length"][0] = min(given["slots"]["count"], unsettled)
        elif kernel == "total":
            given["sums"][:, [32, 33, 34, 99, 100, 101, 102]] = 2**40 + 1
        elif kernel == "count_values":
            given["histogram"][:] = 1


class _DeviceArray(np.ndarray[Any, Any]):
    meter: Meter
    data: Any = SimpleNamespace(ptr=0)

    def get(self, out: Array, **_: Any) -> None:
        with self.meter.paused():
            self.meter.copied += self.nbytes
            is_counts = self.dtype == np.uint8 and self.size > 2**20
            out[...] = (
                np.resize(np.random.default_rng(0).geometric(0.1, 99_991) % 100, self.shape)
                if is_counts
                else self
            )


def _cupy(meter: Meter) -> ModuleType:
    pool: dict[int, bytearray] = {}

    def array(data: Array) -> _DeviceArray:
        return data.view(_DeviceArray)

    def upload(data: Array) -> _DeviceArray:
        meter.copied += data.nbytes
        return array(data.copy())  # as CuPy copies it to pinned memory

    def pinned(size: int) -> bytearray:
        with meter.paused():  # CuPy keeps a pool of it
            return (
                bytearray(size) if size < 2**16 else pool.setdefault(size, pool.get(size) or bytearray(size))
            )

    def wait() -> None:
        meter.waits += 1

    def module(code: str, **_: Any) -> SimpleNamespace:
        return SimpleNamespace(get_function=lambda kernel: lambda *_, **__: None)

    attributes = ARCHITECTURES[ARCHITECTURE] | {"MultiProcessorCount": _MULTIPROCESSORS}
    device = SimpleNamespace(id=0, use=lambda: None, attributes=attributes, mem_info=(_MEMORY, _MEMORY))
    stream = contextlib.nullcontext(SimpleNamespace(synchronize=wait))
    errors = dict.fromkeys(("CUDARuntimeError", "CUDADriverError", "CompileException"), BufferError)
    _DeviceArray.meter, cupy = meter, ModuleType("cupy")
    vars(cupy).update(
        empty=lambda shape, dtype: array(np.zeros(shape, dtype)),  # its pages are never touched
        zeros=lambda shape, dtype: array(np.zeros(shape, dtype)),
        asarray=upload,
        RawModule=module,
        cuda=SimpleNamespace(
            Device=lambda _: device,
            Stream=lambda **_: stream,
            alloc_pinned_memory=pinned,
            **{name: SimpleNamespace(**errors) for name in ("runtime", "driver", "compiler")},
        ),
    )
    return cupy


@contextlib.contextmanager
def installed(meter: Meter) -> Iterator[None]:
    """Launches are paced as if the kernels took the time that their instructions imply."""
    clock = SimpleNamespace(perf_counter=lambda: meter.host_clock() + meter.kernel_seconds)
    pack = memory.by_value

    def metered(kernel: str, signature: Signature, arguments: dict[str, Any]) -> Any:
        with meter.paused():
            meter.launch(kernel, arguments)
        return pack(kernel, signature, arguments)

    with (
        mock.patch.object(cuda, "by_value", metered),
        mock.patch.object(memory, "by_value", metered),
        mock.patch.dict(sys.modules, cupy=_cupy(meter)),
        mock.patch.object(cuda_queue, "time", clock),
        mock.patch.object(cuda.Cuda, "_check"),
    ):
        yield
