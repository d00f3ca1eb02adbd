"""The calls of CuPy that gpupsi makes, but strict: what would go silently wrong on a device fails here."""

import ctypes
import re
import sys
import threading
import weakref
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.standin import host

# Those of compute capability 8.6, but for the number of multiprocessors.
ATTRIBUTES = {
    "MultiProcessorCount": 1,
    "MaxThreadsPerBlock": 1024,
    "MaxThreadsPerMultiProcessor": 256,
    "MaxSharedMemoryPerBlockOptin": 101376,
    "MaxSharedMemoryPerMultiprocessor": 102400,
}


class Misuse(AssertionError):
    pass


def require(test, message):
    if not test:
        raise Misuse(message)


@dataclass
class Machine:
    """The stand-in's hardware, and a record of what was asked of it."""

    devices: int = 1
    memory: int = 2**32  # that is reported
    allocatable: int = 2**32
    attributes: dict = field(default_factory=lambda: dict(ATTRIBUTES))
    tamper: object = None  # rewrites source, to play a faulty compiler
    used: int = 0
    refusals: int = 0
    launches: list = field(default_factory=list)
    sources: list = field(default_factory=list)
    downloaded: int = 0
    waits: int = 0
    contexts: set = field(default_factory=set)  # the cards that were touched


def install(monkeypatch, **hardware):
    machine = Machine(**hardware)
    monkeypatch.setitem(sys.modules, "cupy", build(machine))
    return machine


def build(machine):
    current = threading.local()

    def here():
        machine.contexts.add(device := getattr(current, "device", 0))
        return device

    class OutOfMemoryError(MemoryError):
        pass

    class CUDARuntimeError(RuntimeError):
        pass

    class Device:
        def __init__(self, device):
            require(0 <= device < machine.devices, "no such device")
            self.id = device

        def use(self):
            """As cudaSetDevice does, this makes a context."""
            current.device = self.id
            here()

        def __enter__(self):
            current.stack = [*getattr(current, "stack", []), getattr(current, "device", 0)]
            self.use()
            return self

        def __exit__(self, *_):
            Device(current.stack.pop()).use()

        attributes = property(lambda self: dict(machine.attributes))
        mem_info = property(lambda self: (machine.memory - machine.used, machine.memory))
        compute_capability = "86"

        def synchronize(self):
            pass

    class Stream:
        def __init__(self, non_blocking):
            self._device, self._copies = here(), []

        def __enter__(self):
            require(self._device == here(), "a stream of another device")
            current.streams = [*getattr(current, "streams", [None]), self]
            return self

        def __exit__(self, *_):
            current.streams.pop()

        def synchronize(self):
            machine.waits += 1
            while self._copies:
                np.copyto(*self._copies.pop())

    class Pinned(bytearray):
        pass

    def release(size):
        machine.used -= size

    class ndarray:
        def __init__(self, data, base=None):
            self._data, self._base, self._device = data, base, here() if base is None else base._device
            if base is None:
                if machine.used + data.nbytes > machine.allocatable:
                    machine.refusals += 1
                    raise OutOfMemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
                machine.used += data.nbytes
                weakref.finalize(self, release, data.nbytes)

        shape = property(lambda self: self._data.shape)
        dtype = property(lambda self: self._data.dtype)
        size = property(lambda self: self._data.size)
        flags = property(lambda self: self._data.flags)

        def __getitem__(self, key):
            keys = key if isinstance(key, tuple) else (key,)
            require(all(isinstance(each, int | slice) for each in keys), "only views are on offer")
            return ndarray(self._data[key], self)

        def __array__(self, dtype=None, copy=None):
            raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

        def get(self, stream=None, out=None, blocking=True):
            """A copy that does not block arrives only when its stream is waited for."""
            machine.downloaded += self._data.nbytes
            if blocking:
                return self._data.copy()
            memory = out.base.base
            require(
                isinstance(getattr(memory, "obj", memory), Pinned),
                "only a copy to pinned memory does not block",
            )
            require((out.shape, out.dtype) == (self.shape, self.dtype), "a copy to another shape or type")
            stream._copies.append((out, self._data.copy()))
            return out

        def fill(self, value):
            self._data.fill(value)

    def empty(shape, dtype):
        data = np.empty(shape, dtype)
        data.view(np.uint8)[...] = 0xA5
        return ndarray(data)

    class RawKernel:
        def __init__(self, source, name):
            self._library, self._name, self._limits = host.library(source), name, {}
            self._parameters = host.signatures(source)[name]
            self._names = re.findall(
                r"(\w+)\s*[,)]",
                re.search(
                    rf"(?:KERNEL|__global__ void) (?:__launch_bounds__\(.*\)\s+)?{name}(\([^)]*\))", source
                )[1],
            )

        @property
        def max_dynamic_shared_size_bytes(self):
            return self._limits.get(here(), 48 * 1024)

        @max_dynamic_shared_size_bytes.setter
        def max_dynamic_shared_size_bytes(self, size):
            require(
                size <= machine.attributes["MaxSharedMemoryPerBlockOptin"], "more shared memory than there is"
            )
            self._limits[here()] = size

        def _word(self, value, text, dtype, is_pointer):
            if not is_pointer:
                require(
                    isinstance(value, np.generic) and value.dtype == dtype, f"{value!r} passed for {text}"
                )
                return int(value) % 2**64
            require(isinstance(value, ndarray), f"a host {type(value).__name__} passed for {text}")
            require(value.dtype == dtype, f"an array of {value.dtype} passed for {text}")
            require(value._data.flags.c_contiguous, "a non-contiguous array: its strides would be ignored")
            require(value._device == here(), "an array from another device")
            return value._data.ctypes.data

        def __call__(self, grid, block, args, *, shared_mem=0):
            require(
                all(type(each) is tuple for each in (grid, block, args)), "grid, block and args are tuples"
            )
            (blocks,), (threads,) = grid, block
            require(1 <= blocks < 2**31, "an empty or oversized grid")
            require(1 <= threads <= machine.attributes["MaxThreadsPerBlock"], "an empty or oversized block")
            require(shared_mem <= self.max_dynamic_shared_size_bytes, "too much shared memory")
            require(
                len(args) == len(self._parameters),
                f"{len(args)} arguments for {len(self._parameters)} parameters",
            )
            words = [
                self._word(value, *parameter) for value, parameter in zip(args, self._parameters, strict=True)
            ]
            launch = {
                "kernel": self._name,
                "blocks": blocks,
                "threads": threads,
                "shared": shared_mem,
                "device": here(),
                "stream": getattr(current, "streams", [None])[-1],
            }
            scalars = {
                name: x.item() for name, x in zip(self._names, args, strict=True) if isinstance(x, np.generic)
            }
            machine.launches.append(launch := SimpleNamespace(**launch, scalars=scalars))
            entry = getattr(self._library, f"enter_{self._name}")
            fault = self._library.run_grid(
                entry, (ctypes.c_uint64 * len(words))(*words), blocks, threads, shared_mem
            )
            require(fault != 1, "only some threads of a block reached a barrier")
            launch.atomics = ctypes.c_uint32(self._library.atomics_made()).value
            require(fault != 3, "only some lanes of a warp exchanged values")
            require(fault != 2, "a write beyond the shared memory that was asked for")

    class RawModule:
        def __init__(self, *, code, options=()):
            require(
                isinstance(options, tuple) and "#include" not in code.replace("#included", ""),
                "options or headers",
            )
            machine.sources.append((code, options))
            here()
            self._source = machine.tamper(code) if machine.tamper else code

        def get_function(self, name):
            return RawKernel(self._source, name)

    def count_devices():
        if not machine.devices:
            raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
        return machine.devices

    module = ModuleType("cupy")
    vars(module).update(
        ndarray=ndarray,
        empty=empty,
        zeros=lambda shape, dtype: ndarray(np.zeros(shape, dtype)),
        asarray=lambda a: ndarray(np.array(a, order="K")),
        RawModule=RawModule,
        RawKernel=RawKernel,
        cuda=SimpleNamespace(
            Device=Device,
            Stream=Stream,
            alloc_pinned_memory=lambda size: Pinned(b"\xa5" * size),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            driver=SimpleNamespace(CUDADriverError=type("CUDADriverError", (RuntimeError,), {})),
            compiler=SimpleNamespace(CompileException=type("CompileException", (Exception,), {})),
            runtime=SimpleNamespace(
                CUDARuntimeError=CUDARuntimeError,
                getDeviceCount=count_devices,
                getDeviceProperties=lambda device: {"name": b"Stand-in"},
            ),
        ),
    )
    return module
