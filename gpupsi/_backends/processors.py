"""The choice of backend, and of the threads or devices that run it."""

import contextlib
import math
import os
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from gpupsi._backends.base import Backend, Follower, Tuning
from gpupsi._backends.cpu.compiler import ADVICE, CompileError, Compiler, find_compiler
from gpupsi._backends.cuda.devices import survey
from gpupsi._backends.machine import Machine
from gpupsi._errors import BackendError, CouplingError, GpupsiError, notice_once
from gpupsi._events.system import System
from gpupsi._stop import Stop

BACKENDS = ("auto", "cuda", "cpu", "numpy")
_STREAMS = 2  # threads for each card: it runs the batch of one while the other works on the host
Device: TypeAlias = int | str | Sequence[int] | None


class Processor(NamedTuple):
    """A CPU core or a GPU, with the backend that runs on it."""

    backend: str
    device: int = 0
    compiler: Compiler | None = None
    host_threads: int = 1  # that split samples for a GPU
    queue: int = 0  # which of a GPU's streams it works on

    def open(self, system: System, stop: Stop, tuning: Tuning) -> Backend:
        if system.jumps:
            raise CouplingError(
                "a model with schedules, or with a fork that has no bound on its jobs, gives no exact "
                "samples. "
                "Use estimate without n, or with method='pairs'."
            )
        backend = self._open(system, stop, tuning)
        backend.open_another = lambda other: self.open(other, stop, tuning)
        backend.host_threads = self.host_threads
        return backend

    def _open(self, system: System, stop: Stop, tuning: Tuning) -> Backend:
        """Each is imported late, as a command needs one at most."""
        if self.backend == "cuda":
            from gpupsi._backends.cuda.backend import Cuda

            return Cuda(system, stop, tuning, self.device, self.queue)
        if self.compiler:
            from gpupsi._backends.cpu.backend import Cpu

            with contextlib.suppress(CompileError):  # which has had its notice
                return Cpu(system, stop, tuning, self.compiler)
        from gpupsi._backends.numpy.backend import Reference

        return Reference(system, stop)

    def machine(self, stop: Stop) -> Machine:
        if self.backend == "cuda":
            from gpupsi._backends.cuda.machine import CudaMachine

            return CudaMachine(stop, self.device, self.queue)
        if self.compiler:
            from gpupsi._backends.cpu.machine import CpuMachine

            return CpuMachine(stop, self.compiler)
        from gpupsi._backends.numpy.machine import NumpyMachine

        return NumpyMachine(stop)

    def follower(self, system: System, stop: Stop) -> Follower:
        from gpupsi._backends.cpu.follower import follower_for
        from gpupsi._codegen.patterns import word_bits

        return follower_for(system, stop, self.compiler, word_bits(system))


def cores() -> int:
    """The cores that this process may use, under its affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, math.ceil(int(quota) / int(period)))
    return count


def choose_processors(
    backend: str, threads: int | None, device: Device, cpu_only: bool = False, turn: int = 0
) -> list[Processor]:
    """Callers that name no device get the cards in `turn`."""
    wants_gpu = backend == "cuda" or device is not None
    if wants_gpu and cpu_only:
        raise BackendError("this runs on the CPU only. Leave the backend on 'auto' and name no device.")
    if wants_gpu and backend in ("cpu", "numpy"):
        raise BackendError(
            f"a device is a GPU, which the {backend} backend does not use. Drop one of the two."
        )
    if backend in ("auto", "cuda") and not cpu_only:
        named = None if device is None or device == "all" else _listed(device)
        found = survey(named, 1 if device is None else None, turn)
        usable = [gpu.number for gpu in found.gpus]
        if (
            named is not None
            and found.visible
            and (not named or any(each not in range(found.visible) for each in named))
        ):
            raise BackendError(
                f"{device!r} is not a usable GPU. Choose from {list(range(found.visible))}, or 'all'."
            )
        if usable and (unusable := [each for each in named or () if each not in usable]):
            raise BackendError(f"{survey(unusable).missing}. Choose from {usable}.")
        if usable:
            first = turn // found.visible
            return [
                Processor("cuda", int(card), None, threads or cores(), first + queue)
                for queue in range(1 if threads == 1 else _STREAMS)
                for card in dict.fromkeys(named or usable)
            ]
        if wants_gpu:
            raise BackendError(
                f"the cuda backend cannot run: {found.missing}. The cpu backend gives the same samples."
            )
        if found.has_driver:
            notice_once(f"using the CPU, as {found.missing}.")
    if backend != "numpy":
        if compiler := find_compiler():
            return [Processor("cpu", compiler=compiler)] * (threads or cores())
        if backend == "cpu":
            raise BackendError(f"the cpu backend needs a C++ compiler, and none was found: {ADVICE}")
        notice_once(
            f"no C++ compiler was found, so this runs on the slow numpy backend. For the fast one, {ADVICE}"
        )
    return [Processor("numpy")]  # more threads would only queue for the GIL


def on_host(backend: str) -> Processor:
    """For the small pilots of a job on that backend."""
    return choose_processors("numpy" if backend == "numpy" else "auto", 1, None, cpu_only=True)[0]


def look_ahead(backend: str) -> None:
    """Questions the compiler, which is another process, while this one goes on."""
    if backend in ("auto", "cpu"):
        threading.Thread(target=find_compiler).start()


def choose_gpu(backend: str, device: Device) -> Processor:
    """The one card on which results are to stay."""
    if backend not in ("auto", "cuda"):
        raise GpupsiError(f"on_device leaves the samples on a GPU, which the {backend} backend does not use.")
    first, *others = choose_processors("cuda", 1, device)
    if others:
        raise GpupsiError("on_device leaves the samples on one GPU. Name one device.")
    return first


def describe() -> dict[str, str]:
    """What 'auto' takes, and what each compiled backend has or lacks."""
    compiler, found = find_compiler(), survey()
    gpus = [
        f"GPU {gpu.number}: {gpu.name}, sm_{gpu.capability}, {gpu.memory / 2**30:.0f} GB"
        for gpu in found.gpus
    ]
    on_host = "cpu" if compiler else "numpy"
    return {
        "auto": "cuda" if gpus else on_host,
        "cuda": "; ".join(gpus) or f"not available: {found.missing}",
        "cpu": f"{compiler.version} ({compiler.command[0]}), {8 * compiler.vector_bytes}-bit vectors"
        if compiler
        else f"not available: {ADVICE}",
    }


def _listed(device: Device) -> list[Any]:
    return list(device) if isinstance(device, Iterable) else [device]
