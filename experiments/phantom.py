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
from gpupsi._backends import cuda, cuda_queue
from gpupsi._backends.signatures import signatures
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

    def launch(self, kernel: str, given: dict[str, Any]) -> None:
        self.launches += 1
        if kernel in ("advance", "rounds"):
            boxes = (
                given["count"]
                if kernel == "advance"
                else given["replicates"] * given["size"] * given["steps"]
            )
            events = int(boxes) * int(given["end"] - given["begin"])
            self.kernel_seconds += events * self.instructions / _INSTRUCTIONS_A_SECOND
            if kernel == "rounds":
                self.kernel_seconds += events // int(given["steps"]) * ROUND / _INSTRUCTIONS_A_SECOND
            self._span[:] = int(given["begin"]) if given.get("fresh") else self._span[0], int(given["end"])
        elif "pending_count" in given:
            given["pending_count"][0] = min(given["count"], int(given["width"] * self.unsettled(*self._span)))
        elif kernel == "total":
            given["sums"][:, [32, 33, 34, 99, 100, 101, 102]] = 2**40 + 1
        elif kernel == "count_values":
            given["histogram"][:] = 1


class _DeviceArray(np.ndarray[Any, Any]):
    meter: Meter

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
        def launch(kernel: str, arguments: tuple[Any, ...]) -> None:
            with meter.paused():
                names = (parameter.name for parameter in signatures(code)[kernel])
                meter.launch(kernel, dict(zip(names, arguments, strict=True)))

        return SimpleNamespace(
            get_function=lambda kernel: lambda grid, block, arguments, **_: launch(kernel, arguments)
        )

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
    with (
        mock.patch.dict(sys.modules, cupy=_cupy(meter)),
        mock.patch.object(cuda_queue, "time", clock),
        mock.patch.object(cuda.Cuda, "_check"),
    ):
        yield
