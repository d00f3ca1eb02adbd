"""Every CUDA kernel once, for a process with the address sanitizer loaded."""

import sys

import numpy as np

import gpupsi
from tests.helpers import EVERYTHING, draw, rows
from tests.standin import cupy as standin

cupy = sys.modules["cupy"] = standin.build(standin.Machine())


def results(backend):
    keywords = {"seed": 1, "backend": backend}
    samples = gpupsi.sample(EVERYTHING, 133, on_device=backend == "cuda", **keywords).counts
    ensemble = {"level": "a + d", "particles": 3, "steps": 3, "rounds": 9, "replicates": 3}
    return [
        (samples.get() if backend == "cuda" else samples).tolist(),
        rows(draw(EVERYTHING, 37, backend=backend, loop="global" if backend == "cuda" else None)).tolist(),
        dict(gpupsi.estimate(EVERYTHING, 70, window=3, **keywords)),
        gpupsi.coupling_times(EVERYTHING, 9, direction="forward", **keywords).times.tolist(),
        gpupsi.rare_event(EVERYTHING, "a + d > 3", **ensemble, **keywords).replicates.tolist(),
    ]


assert results("cuda") == results("cpu")
print("all agree", flush=True)
overrun = 'extern "C" __global__ void overrun(double* out) { out[threadIdx.x] = 1; }'
cupy.RawModule(code=overrun).get_function("overrun")((1,), (201,), (cupy.zeros((200,), np.float64),))
