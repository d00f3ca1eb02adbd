"""Every CUDA and CPU kernel once, for a process with the sanitizers loaded."""

import sys

import numpy as np

import gpupsi
from experiments.models import tandem
from tests.helpers import EVERYTHING, draw, rows
from tests.sanitizers import host_cupy

cupy = sys.modules["cupy"] = host_cupy.build()
# As deep as an expression may be; binning by it as a second level takes one place more.
DEEP = "d + 0 * (" * 31 + "d * 1" + ")" * 31
LIGHT = tandem(2, 3, 0.01)  # its box fits registers, and its arrivals are tilted


def results(backend):
    keywords = {"seed": 1, "backend": backend}
    samples = gpupsi.sample(EVERYTHING, 133, on_device=backend == "cuda", **keywords).counts
    ensemble = {"level": "a + d", "particles": 3, "steps": 3, "rounds": 9, "replicates": 3}
    return [
        (samples.get() if backend == "cuda" else samples).tolist(),
        rows(draw(EVERYTHING, 37, backend=backend, loop="global" if backend == "cuda" else "table")).tolist(),
        dict(gpupsi.estimate(EVERYTHING, 70, window=3, **keywords)),
        gpupsi.coupling_times(EVERYTHING, 9, direction="forward", **keywords).times.tolist(),
        gpupsi.rare_event(EVERYTHING, "a + d > 3", **ensemble, **keywords).replicates.tolist(),
        gpupsi.rare_event(
            LIGHT, "q1 == 3", **ensemble | {"level": "<learnt>"}, **keywords
        ).replicates.tolist(),
        gpupsi.rare_event(EVERYTHING, "a > 2", **ensemble | {"level": ["a", DEEP]}, **keywords).value,
    ]


assert results("cuda") == results("cpu")
assert rows(draw(EVERYTHING, 9, split=10**4)).tolist() == rows(draw(EVERYTHING, 9)).tolist()
assert gpupsi.simulate(EVERYTHING, events=99).counts.any()
assert gpupsi.sample(gpupsi.Chain([[0, 1], [0, 1]]), 9).states.all()
print("all agree", flush=True)
overrun = '#define KERNEL extern "C" void\nKERNEL overrun(double* out) { out[threadIdx.x] = 1; }'
short = np.zeros(200)
cupy.RawModule(code=overrun).get_function("overrun")(
    (1,), (201,), (np.array([short.ctypes.data], np.uint64),)
)
