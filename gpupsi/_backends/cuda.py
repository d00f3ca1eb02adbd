"""The `cuda` backend: raw kernels, launched through CuPy."""

import contextlib
import importlib
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupsi._backends.base import Buffer, Slots, Stop, Tuning
from gpupsi._backends.compiled import LEAST_STACK, Compiled, batch_source
from gpupsi._backends.compiler import find_compiler
from gpupsi._backends.cuda_layout import lay_out
from gpupsi._backends.devices import NVRTC_OPTIONS
from gpupsi._backends.follower import follower_for
from gpupsi._backends.self_check import agrees_with_reference
from gpupsi._backends.signatures import bind, signatures
from gpupsi._codegen.patterns import merged_envelopes
from gpupsi._errors import BackendError
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._types import Array

_LAUNCH_SECONDS = 0.05  # a display watchdog ends launches after about 2 s
_FIRST_LAUNCH_OPERATIONS = 2**15  # for each resident thread, before the speed is known
_DEFAULT_SHARED_BYTES = 48 * 1024  # that a kernel may have without asking
_BATCH_BLOCK = 128  # four warps, which launch whatever the registers
_local = threading.local()
_checked: set[tuple[Any, int, str]] = set()


class Cuda(Compiled):
    name = "cuda"
    has_threads = True
    split_cost = 64  # twice the CPU's, as splitting leaves the card idle

    def __init__(self, system: System, stop: Stop, tuning: Tuning, device: int) -> None:
        self._cupy: Any = importlib.import_module("cupy")
        self._device = self._cupy.cuda.Device(device)
        super().__init__(system, stop, tuning)
        with self._on_device():
            attributes, (free, _) = self._device.attributes, self._device.mem_info
            self.layout = lay_out(system, self.bits, attributes, force_global=tuning.loop == "global")
            self._advance = self._cupy.RawModule(code=self.layout.source, options=NVRTC_OPTIONS).get_function(
                "advance"
            )
            if self.layout.shared_bytes > _DEFAULT_SHARED_BYTES:
                self._advance.max_dynamic_shared_size_bytes = self.layout.shared_bytes
        self._modules: dict[int, Any] = {}
        self._kernels: dict[tuple[str, int], Any] = {}
        self._model = self.model_arguments(self.layout.records)
        self._steps: dict[int, float] = {}
        self._cost = sum(program.cost + 8 for program in merged_envelopes(system).groups)
        self.granule = attributes["MultiProcessorCount"] * self.layout.resident
        sample_bytes = 2 * len(system.components) * self.word.itemsize + 64
        self.largest = self.cached = max(
            1, min(64 * self.granule, 2**22, min(free // 4, 2**28) // sample_bytes)
        )
        self.compiler = find_compiler()
        self.follower = follower_for(system, stop, self.compiler, self.bits)
        if (self._cupy, device, self.layout.source) not in _checked:
            if not agrees_with_reference(self):
                raise BackendError(
                    f"GPU {device} disagrees with the reference on this model, so its samples cannot be "
                    "trusted. Use the cpu backend, and report this with the model and the output of 'gpupsi "
                    "info'."
                )
            _checked.add((self._cupy, device, self.layout.source))

    @contextlib.contextmanager
    def _on_device(self) -> Iterator[Any]:
        """The current device belongs to the thread, so every call names its own. The one before is not
        restored: on a new thread that is card 0, which would get a context. Each thread has its own stream,
        so that threads on one card do not wait for each other."""
        cuda, streams = self._cupy.cuda, vars(_local).setdefault("streams", {})
        try:
            self._device.use()
            if (key := (self._cupy, self._device.id)) not in streams:
                streams[key] = cuda.Stream(non_blocking=True)
            with streams[key] as stream:
                yield stream
        except (
            cuda.runtime.CUDARuntimeError,
            cuda.driver.CUDADriverError,
            cuda.compiler.CompileException,
        ) as error:
            raise BackendError(
                f"GPU {self._device.id} failed: {error}. The cpu backend gives the same samples."
            ) from error

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Buffer:
        with self._on_device():
            return self._cupy.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Buffer:
        with self._on_device():
            return self._cupy.zeros(shape, dtype)

    def upload(self, array: Array) -> Buffer:
        with self._on_device():
            return self._cupy.asarray(np.ascontiguousarray(array))

    def download(self, buffer: Buffer) -> Array:
        with self._on_device():
            return np.asarray(buffer.get())

    def launch(self, kernel: str, items: int, stack: int = LEAST_STACK, /, **arguments: Any) -> None:
        source = batch_source(self.bits, stack)
        bound = tuple(bind(kernel, signatures(source)[kernel], arguments))
        with self._on_device():
            if stack not in self._modules:
                self._modules[stack] = self._cupy.RawModule(code=source, options=NVRTC_OPTIONS)
            if (kernel, stack) not in self._kernels:
                self._kernels[kernel, stack] = self._modules[stack].get_function(kernel)
            if items:
                self._kernels[kernel, stack]((-(-items // _BATCH_BLOCK),), (_BATCH_BLOCK,), bound)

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
        on_device = None if spans is None else self.upload(spans)
        given = self.advance_arguments(boxes, slots, stream, on_device) | self._model
        # Speed depends on how full the device is, so each order of batch size learns its own segment.
        order, block = slots.size.bit_length(), self.layout.block
        first_guess = _FIRST_LAUNCH_OPERATIONS / self._cost / max(1, slots.size / self.granule)
        while slots.size and (begin < end or fresh):
            steps = self._steps.get(order, first_guess)
            until = min(end, (begin + max(int(steps), 8)) // 8 * 8)
            stretch = {"begin": begin, "end": until, "fresh": fresh}
            arguments = tuple(bind("advance", signatures(self.layout.source)["advance"], given | stretch))
            started = time.perf_counter()
            with self._on_device() as queue:
                self._advance(
                    (-(-slots.size // block),), (block,), arguments, shared_mem=self.layout.shared_bytes
                )
                queue.synchronize()
            if spans is None:  # with spans, most threads may have had nothing to do
                could = (until - begin) * _LAUNCH_SECONDS / max(time.perf_counter() - started, 1e-6)
                self._steps[order] = min(could, 4 * steps) if until < end else steps
            self.stop.check()
            self.check_alarm()
            begin, fresh = until, False

    def export(self, boxes: Buffer, counts: Buffer, offset: int) -> None:
        super().export(boxes, counts, offset)
        with self._on_device() as queue:
            queue.synchronize()
