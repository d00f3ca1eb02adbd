"""Builds the rig's driver, and puts it under CuPy in this process alone."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import subprocess
import sys
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path

from gpupsi._backends.cpu.kernel_cache import cache_folder

HERE = Path(__file__).parent
IS_POSSIBLE = (sys.platform, platform.machine()) == ("linux", "x86_64")
_RUNTIME = "cupy_backends.cuda.api.runtime"


@cache
def driver():
    """Whoever opens libcuda.so.1 afterwards gets this one. It shows no card until one is plugged in."""
    assert _RUNTIME not in sys.modules, "CuPy was imported before the rig"
    sources = [*sorted(HERE.glob("*.h")), *sorted(HERE.glob("*.cpp")), HERE / "translate.py"]
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:16]
    folder = cache_folder() / "rig" / version
    (folder / "modules").mkdir(parents=True, exist_ok=True)
    if not (path := folder / "libcuda.so.1").exists():
        flags = "-std=c++20 -O2 -shared -fPIC -fcf-protection=none -Wl,-soname,libcuda.so.1"
        scratch = folder / f"libcuda.{os.getpid()}"  # renaming lets several processes start at once
        line = ["g++", *flags.split(), "-Wl,-Bsymbolic-functions", *HERE.glob("*.cpp"), "-o", scratch, "-ldl"]
        subprocess.run(line, check=True)
        scratch.replace(path)
    library = ctypes.CDLL(str(path))
    translator = shlex.join([sys.executable, "-IS", str(HERE / "translate.py"), str(folder / "modules")])
    library.rig_configure(translator.encode(), bytes(folder / "modules"))
    # CUB's kernels come as machine code, not as PTX.
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_CACHE_DIR=str(folder / "cupy"), CUPY_ACCELERATORS="")
    sys.meta_path.insert(0, _Redirect)
    return library


class _Redirect:
    """CuPy links the CUDA runtime statically, and the real one needs undocumented parts of a real driver.
    So its entry points are overwritten, in memory, with jumps to the rig as the module is imported."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name != _RUNTIME:
            return None
        spec = PathFinder.find_spec(name, path)
        listing = subprocess.run(["nm", spec.origin], capture_output=True, text=True, check=True).stdout
        places = {symbol: int(at, 16) for at, symbol in re.findall(r"^(\w+) [tT] (\w+)$", listing, re.M)}
        if "cudaMalloc" not in places:
            raise ImportError("the rig finds no runtime symbols in this build of CuPy")
        start = ctypes.cast(ctypes.CDLL(spec.origin).PyInit_runtime, ctypes.c_void_p).value
        start -= places["PyInit_runtime"]
        for symbol, at in places.items():
            if re.match("cuda[A-Z]", symbol) and symbol != "cudaRuntimeGetVersion":  # which needs no driver
                driver().rig_redirect(ctypes.c_void_p(start + at), symbol.encode())
        return spec
