"""Arrays on a card, and the launch of a kernel on them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import Buffer
from gpupsi._backends.compiled import LEAST_STACK, CompiledMemory, batch_source
from gpupsi._backends.cuda.devices import NVRTC_OPTIONS
from gpupsi._backends.cuda.queue import Queue
from gpupsi._backends.signatures import Signature, bind, signatures
from gpupsi._clock import compiling
from gpupsi._types import Array


class Kernel(NamedTuple):
    function: Any
    signature: Signature


def by_value(kernel: str, signature: Signature, arguments: dict[str, Any]) -> tuple[Array, ...]:
    """CuPy passes a host array of one element as its bytes, which is how a struct gets through."""
    words = np.array(bind(kernel, signature, arguments, lambda array: array.data.ptr), np.uint64)
    ends = itertools.accumulate(each.words for each in signature)
    return tuple(
        words[end - each.words : end].view(f"V{8 * each.words}")
        for each, end in zip(signature, ends, strict=True)
    )


class CardMemory(CompiledMemory):
    warp, block = 32, 128  # four warps launch whatever the registers
    bits = 8

    def __init__(self, device: int, queue_number: int) -> None:
        self._queue = Queue(device, queue_number)
        self._modules: dict[str, Any] = {}
        self._kernels: dict[tuple[str, str], Kernel] = {}

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Buffer:
        with self._queue.current():
            return self._queue.cupy.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Buffer:
        with self._queue.current():
            return self._queue.cupy.zeros(shape, dtype)

    def upload(self, array: Array) -> Buffer:
        with self._queue.current():  # CuPy stages it in pinned memory, and does not wait
            return self._queue.cupy.asarray(np.ascontiguousarray(array))

    def download(self, buffer: Buffer) -> Array:
        return self._queue.fetch(buffer)[0]

    def kernel(self, source: str, name: str) -> Kernel:
        if (source, name) not in self._kernels:
            if source not in self._modules:
                self._modules[source] = self._queue.cupy.RawModule(code=source, options=NVRTC_OPTIONS)
            with compiling():
                function = self._modules[source].get_function(name)
            self._kernels[source, name] = Kernel(function, signatures(source)[name])
        return self._kernels[source, name]

    def launch(self, kernel: str, items: int, stack: int = LEAST_STACK, /, **arguments: Any) -> None:
        self.launch_from(batch_source(self.bits, stack), kernel, items, arguments)

    def launch_from(self, source: str, kernel: str, items: int, arguments: dict[str, Any]) -> None:
        with self._queue.current():
            function, signature = self.kernel(source, kernel)
            bound = by_value(kernel, signature, arguments)
            if items:
                function((-(-items // self.block),), (self.block,), bound)
