"""The few calls of CuPy that gpupsi makes, on the host's heap, where the sanitizers can see each access."""

import contextlib
import ctypes
from types import ModuleType, SimpleNamespace

import numpy as np

from experiments.nvrtc import ARCHITECTURES
from tests.sanitizers import host


class _Array(np.ndarray):
    @property
    def data(self):
        return SimpleNamespace(ptr=self.ctypes.data)

    def get(self, out=None, **_):
        if out is None:
            return np.array(self)
        out[...] = self
        return out


def _module(code, **_):
    library = host.library(code)

    def kernel(name):
        def launch(grid, block, arguments, shared_mem=0):
            words = [int(word) for each in arguments for word in each.view(np.uint64)]
            listed = (ctypes.c_uint64 * len(words))(*words)
            assert not library.run_grid(library[f"enter_{name}"], listed, *grid, *block, shared_mem)

        return launch

    return SimpleNamespace(get_function=kernel)


def build():
    attributes = ARCHITECTURES[89] | {"MultiProcessorCount": 1, "MaxThreadsPerMultiProcessor": 256}
    device = SimpleNamespace(
        id=0, use=lambda: None, attributes=attributes, mem_info=(2**32, 2**32), compute_capability="89"
    )
    stream = SimpleNamespace(synchronize=lambda: None)
    errors = dict.fromkeys(("CUDARuntimeError", "CUDADriverError", "CompileException"), BufferError)
    runtime = {"getDeviceCount": lambda: 1, "getDeviceProperties": lambda _: {"name": b"host"}}
    cupy = ModuleType("cupy")
    vars(cupy).update(
        empty=lambda shape, dtype: np.empty(shape, dtype).view(_Array),
        zeros=lambda shape, dtype: np.zeros(shape, dtype).view(_Array),
        asarray=lambda array: array.copy().view(_Array),
        RawModule=_module,
        cuda=SimpleNamespace(
            Device=lambda _: device,
            Stream=lambda **_: contextlib.nullcontext(stream),
            get_current_stream=lambda: stream,
            alloc_pinned_memory=bytearray,
            runtime=SimpleNamespace(**errors, **runtime),
            driver=SimpleNamespace(**errors),
            compiler=SimpleNamespace(**errors),
        ),
    )
    return cupy
