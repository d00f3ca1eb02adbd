"""Compiles CUDA source for the host, under the shim."""

import ctypes
import hashlib
import os
import re
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

from gpupsi._backends.kernel_cache import cache_folder

HERE = Path(__file__).parent
SCALARS = {
    "i64": "int64",
    "u64": "uint64",
    "u32": "uint32",
    "u16": "uint16",
    "u8": "uint8",
    "int": "int32",
    "double": "float64",
}
_lock = threading.Lock()


def signatures(source):
    """For each kernel, each parameter's C type, its dtype and whether it is a pointer."""
    word = re.search(r"typedef (\w+) Word;", source)
    types = SCALARS | ({"Word": SCALARS[word[1]]} if word else {})
    found = {}
    for name, listed in re.findall(
        r'^(?:KERNEL|extern "C" __global__ void) (?:__launch_bounds__\(.*\)\s+)?(\w+)\(([^)]*)\)',
        source,
        re.MULTILINE,
    ):
        declared = [
            re.sub(r"\w+\s*$", "", part.replace("__restrict__", "")).strip()
            for part in listed.split(",")
            if part
        ]
        found[name] = [
            (text, np.dtype(types[text.replace("const", "").strip(" *")]), "*" in text) for text in declared
        ]
    return found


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
        f'extern "C" void enter_{name}(const unsigned long long* a) {{ {name}('
        + ", ".join(f"({text})a[{k}]" for k, (text, _, _) in enumerate(parameters))
        + "); }\n"
        for name, parameters in signatures(source).items()
    )
    grid = _built("grid.so", (HERE / "grid.cpp").read_text(), "-shared")
    text = f'#include "shim.h"\n{source}\n{entries}'
    # The C library has an `advance` of its own, which must not take the kernel's place.
    return ctypes.CDLL(_built("kernels.so", text, "-shared", "-Wl,-Bsymbolic-functions", grid))


def library(source):
    with _lock:
        return _library(source)
