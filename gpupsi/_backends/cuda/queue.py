"""A queue of work on a card. The host runs ahead of it, and waits only for results."""

import contextlib
import importlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupsi._backends.base import Buffer
from gpupsi._errors import BackendError
from gpupsi._types import Array

_LAUNCH_SECONDS = 0.05  # a display watchdog ends launches after about 2 s
_FIRST_WORK = 2**15  # instructions for each resident thread, before the speed is known
# CuPy's pool keeps freed memory for the stream that it was used on, so streams are made once and kept.
_streams: dict[tuple[Any, int, int], Any] = {}
_making = threading.Lock()


class Queue:
    def __init__(self, device: int, number: int = 0) -> None:
        """Queues of one card with different numbers do not wait for each other."""
        self.cupy: Any = importlib.import_module("cupy")
        self.device = self.cupy.cuda.Device(device)
        self._key = self.cupy, device, number
        self.allowance = float(_FIRST_WORK)  # of work in one launch, and between two waits
        self._queued, self._began = 0.0, 0.0

    @contextlib.contextmanager
    def current(self) -> Iterator[Any]:
        """The current device belongs to the thread, so every call names its own. The one before is not
        restored: on a new thread that is card 0, which would get a context."""
        cuda = self.cupy.cuda
        try:
            self.device.use()
            with _making:
                if self._key not in _streams:
                    _streams[self._key] = cuda.Stream(non_blocking=True)
            with _streams[self._key] as stream:
                yield stream
        except (
            cuda.runtime.CUDARuntimeError,
            cuda.driver.CUDADriverError,
            cuda.compiler.CompileException,
        ) as error:
            raise BackendError(
                f"GPU {self.device.id} failed: {error}. The cpu backend gives the same samples."
            ) from error

    def fetch(self, *buffers: Buffer) -> list[Array]:
        """With one wait for them all. Pinned memory lets the copy run beside other streams' kernels."""
        with self.current() as stream:
            arrays = [self._pinned(buffer.shape, buffer.dtype) for buffer in buffers]
            for buffer, array in zip(buffers, arrays, strict=True):
                buffer.get(stream=stream, out=array, blocking=False)
            stream.synchronize()
        self._queued = 0.0
        return arrays

    def _pinned(self, shape: tuple[int, ...], dtype: Any) -> Array:
        memory = self.cupy.cuda.alloc_pinned_memory(max(math.prod(shape) * dtype.itemsize, 1))
        return np.frombuffer(memory, dtype, math.prod(shape)).reshape(shape)

    @contextlib.contextmanager
    def paced(self, work: float, is_exact: bool = True) -> Iterator[None]:
        """Around a launch of at most that much work. Once an allowance is queued it waits, which keeps an
        interrupt prompt and shows the card's speed."""
        self._began = self._began if self._queued else time.perf_counter()
        with self.current() as stream:
            yield
            self._queued += work
            if self._queued < self.allowance / 2:
                return
            stream.synchronize()
        if is_exact:
            could = self._queued * _LAUNCH_SECONDS / max(time.perf_counter() - self._began, 1e-6)
            self.allowance = min(could, 4 * self.allowance)
        self._queued = 0.0


def array_for_the_user(device: int, shape: tuple[int, ...], dtype: Any) -> Buffer:
    """It outlives the job, so it belongs to the default stream, on which the user will work. Its memory may
    come from the pool with work still queued on it, and that must land before any other stream writes."""
    cupy = importlib.import_module("cupy")
    cupy.cuda.Device(device).use()
    array = cupy.empty(shape, dtype)
    cupy.cuda.get_current_stream().synchronize()
    return array
