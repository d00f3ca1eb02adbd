"""Compiles CUDA source for the host, under the shim."""

import ctypes
import hashlib
import os
import subprocess
import threading
from functools import cache
from pathlib import Path

from gpupsi._backends.cpu.kernel_cache import cache_folder
from gpupsi._backends.signatures import call_from_words, signatures

HERE = Path(__file__).parent
_lock = threading.Lock()


def _built(name, text, *flags):
    flags = [
        "-std=c++17",
        "-O1",
        "-fPIC",
        "-ffp-contract=off",
        "-fno-strict-aliasing",
        "-fno-gnu-unique",
        f"-I{HERE}",
        *flags,
    ]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]
    key = hashlib.sha256(repr([text, flags, (HERE / "shim.h").read_text()]).encode()).hexdigest()[:32]
    path = cache_folder() / "sanitized" / f"{key}-{name}"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = f"{path}.{os.getpid()}"
        clean = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        command = ["g++", "-x", "c++", "-", "-x", "none", *flags, "-o", temporary]
        done = subprocess.run(command, input=text, text=True, capture_output=True, env=clean)
        assert done.returncode == 0, done.stderr
        os.replace(temporary, path)
    return str(path)


@cache
def _library(source):
    entries = "".join(
        f'extern "C" void enter_{name}(const unsigned long long* words) {{ {call_from_words(name, each)} }}\n'
        for name, each in signatures(source).items()
    )
    grid = _built("grid.so", (HERE / "grid.cpp").read_text(), "-shared")
    text = f'#include "shim.h"\n{source}\n{entries}'
    # The C library has an `advance` of its own, which must not take the kernel's place.
    return ctypes.CDLL(_built("kernels.so", text, "-shared", "-Wl,-Bsymbolic-functions", grid))


def library(source):
    with _lock:
        return _library(source)
