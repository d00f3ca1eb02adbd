"""Compiles the CUDA kernels without a GPU, and reads their machine code."""

import re
import subprocess
import sys
import tempfile
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from gpupsi._backends.cuda.devices import NVRTC_OPTIONS


def _attributes(threads: int, shared_kb: int, reserved_kb: int) -> dict[str, int]:
    return {
        "MaxThreadsPerBlock": 1024,
        "MaxThreadsPerMultiProcessor": threads,
        "MaxSharedMemoryPerMultiprocessor": shared_kb * 1024,
        "MaxSharedMemoryPerBlockOptin": (shared_kb - reserved_kb) * 1024,
    }


# The limits of each compute capability. All have 65,536 registers on a multiprocessor.
ARCHITECTURES = {
    75: _attributes(1024, 64, 0),
    80: _attributes(2048, 164, 1),
    89: _attributes(1536, 100, 1),
    90: _attributes(2048, 228, 1),
    120: _attributes(1536, 100, 1),
}


class Compiled(NamedTuple):
    cubin: bytes
    registers: int  # the most of any kernel
    spilled: int  # bytes


# Runs CuPy's own path from a source to NVRTC, and stops it there.
_FLAGS_SEEN = """
from cupy.cuda import compiler
def show(self, options, *_):
    raise SystemExit(print(*options))
compiler._preprocess = lambda *_: ""
compiler._get_arch_for_options_for_nvrtc = lambda arch: (f"-arch=sm_{arch}", "cubin")  # it would ask a card
compiler._NVRTCProgram.compile = show
compiler._compile_module_with_cache("", arch="80")
"""


@cache
def cupy_flags() -> tuple[str, ...]:
    """Those that CuPy adds to every compilation, but for the architecture."""
    done = subprocess.run([sys.executable, "-c", _FLAGS_SEEN], capture_output=True, text=True, check=True)
    return tuple(flag for flag in done.stdout.split() if not flag.startswith("-arch"))


def compile_for(source: str, architecture: int, options: tuple[str, ...] = NVRTC_OPTIONS) -> Compiled:
    from cuda.bindings import nvrtc

    def checked(result: Any) -> Any:
        if result[0] != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise RuntimeError(f"NVRTC failed: {result[0]}")
        return result[-1]

    program = checked(nvrtc.nvrtcCreateProgram(source.encode(), b"gpupsi.cu", 0, [], []))
    flags = [f.encode() for f in (*options, *cupy_flags(), f"-arch=sm_{architecture}", "--ptxas-options=-v")]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    log = b" " * checked(nvrtc.nvrtcGetProgramLogSize(program))
    checked(nvrtc.nvrtcGetProgramLog(program, log))
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(log.decode())
    cubin = b" " * checked(nvrtc.nvrtcGetCUBINSize(program))
    checked(nvrtc.nvrtcGetCUBIN(program, cubin))
    checked(nvrtc.nvrtcDestroyProgram(program))
    registers, spills = re.findall(rb"Used (\d+) registers", log), re.findall(rb"(\d+) bytes spill", log)
    if not (registers and spills):
        raise RuntimeError(f"ptxas gave no figures: {log.decode()}")
    return Compiled(cubin, max(map(int, registers)), sum(map(int, spills)))


def disassemble(cubin: bytes) -> str:
    tool = next(
        file.locate() for file in metadata.files("nvidia-cuda-nvdisasm") or [] if file.stem == "nvdisasm"
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cubin").write_bytes(cubin)
        return subprocess.run(
            [str(tool), "-c", f"{folder}/kernel.cubin"], capture_output=True, text=True, check=True
        ).stdout
