"""The choice of backend, and of the threads or devices that run it."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from gpupsi._backends.base import Backend, Follower, Stop, Tuning
from gpupsi._backends.compiler import ADVICE, Compiler, find_compiler
from gpupsi._backends.cpu import Cpu
from gpupsi._backends.cuda import Cuda
from gpupsi._backends.devices import survey
from gpupsi._backends.follower import follower_for
from gpupsi._backends.reference import Reference
from gpupsi._codegen.shapes import word_bits
from gpupsi._errors import BackendError, notice
from gpupsi._events.system import System

BACKENDS = ("auto", "cuda", "cpu", "numpy")
Device: TypeAlias = int | str | Sequence[int] | None

_said: set[str] = set()


class Place(NamedTuple):
    """One thread's means of work."""

    backend: str
    device: int = 0
    compiler: Compiler | None = None

    def open(self, system: System, stop: Stop, tuning: Tuning) -> Backend:
        if self.backend == "cuda":
            return Cuda(system, stop, tuning, self.device)
        return Cpu(system, stop, tuning, self.compiler) if self.compiler else Reference(system, stop)

    def follower(self, system: System, stop: Stop) -> Follower:
        return follower_for(system, stop, self.compiler, word_bits(system))


def cores() -> int:
    """The cores that this process may use, under its affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, math.ceil(int(quota) / int(period)))
    return count


def choose_places(backend: str, threads: int | None, device: Device, cpu_only: bool = False) -> list[Place]:
    wants_gpu = backend == "cuda" or device is not None
    if wants_gpu and cpu_only:
        raise BackendError("this runs on the CPU only. Leave the backend on 'auto' and name no device.")
    if wants_gpu and backend in ("cpu", "numpy"):
        raise BackendError(
            f"a device is a GPU, which the {backend} backend does not use. Drop one of the two."
        )
    if backend in ("auto", "cuda") and not cpu_only:
        found = survey()
        if found.gpus:
            return [Place("cuda", number) for number in _devices(device, [gpu.number for gpu in found.gpus])]
        if wants_gpu:
            raise BackendError(
                f"the cuda backend cannot run: {found.missing}. The cpu backend gives the same samples."
            )
        if found.has_driver:
            _say_once(f"using the CPU, as {found.missing}.")
    if backend != "numpy":
        if compiler := find_compiler():
            return [Place("cpu", compiler=compiler)] * (threads or cores())
        if backend == "cpu":
            raise BackendError(f"the cpu backend needs a C++ compiler, and none was found: {ADVICE}")
        _say_once(
            f"no C++ compiler was found, so this runs on the slow numpy backend. For the fast one, {ADVICE}"
        )
    return [Place("numpy")]  # more threads would only queue for the GIL


def _devices(device: Device, usable: list[int]) -> list[int]:
    if device is None or device == "all":
        return usable if device else usable[:1]
    chosen: list[Any] = list(device) if isinstance(device, Sequence) else [device]
    if not chosen or any(number not in usable for number in chosen):
        raise BackendError(f"{device!r} is not a usable GPU. Choose from {usable}, or 'all'.")
    return [int(number) for number in dict.fromkeys(chosen)]


def _say_once(message: str) -> None:
    if message not in _said:
        _said.add(message)
        notice(message)
