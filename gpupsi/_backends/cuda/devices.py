"""Finds usable GPUs, or says exactly what is missing."""

import ctypes
import importlib
import importlib.util
import sys
from collections.abc import Container
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import NamedTuple

# Contraction is off so that every backend rounds a measure alike.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")

_EXTRAS = (
    "install gpupsi's 'cuda13' extra, or 'cuda12' for a driver older than 580 or a card older than Turing"
)
_NO_DRIVER = "no NVIDIA driver was found (nvidia-smi should list the card)"
_probed: dict[tuple[ModuleType, int], "Gpu | str"] = {}  # or why it is not usable


class Gpu(NamedTuple):
    number: int
    name: str
    capability: str
    memory: int


class Survey(NamedTuple):
    gpus: tuple[Gpu, ...] = ()
    missing: str = ""  # why there are none
    has_driver: bool = False
    visible: int = 0


def survey(wanted: Container[int] | None = None, most: int | None = None, first: int = 0) -> Survey:
    """The usable cards among those wanted, up to `most`, trying them in turn from `first`. To touch a card
    makes a context on it, which takes memory, so no other is touched."""
    # Importing CuPy takes longer than a small run, so look for the driver first.
    if "cupy" not in sys.modules:
        lacking = [] if _driver_loads() else [_NO_DRIVER]
        if importlib.util.find_spec("cupy") is None:
            lacking.append(f"CuPy is not installed ({_EXTRAS})")
        if lacking:
            return Survey(missing=", and ".join(lacking), has_driver=_NO_DRIVER not in lacking)
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        return Survey(
            missing=f"CuPy cannot be imported: {_line(error)} ({_EXTRAS})", has_driver=_driver_loads()
        )
    return _ask(cupy, wanted, most, first)


def _driver_loads() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _line(error: Exception) -> str:
    return " ".join(str(error).split())[:300]


def _ask(cupy: ModuleType, wanted: Container[int] | None, most: int | None, first: int) -> Survey:
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if "NoDevice" not in str(error):
            too_old = (
                f"the NVIDIA driver does not work with this CuPy: {_line(error)} (update it, or {_EXTRAS})"
            )
            return Survey(missing=too_old if _driver_loads() else _NO_DRIVER, has_driver=_driver_loads())
        count = 0
    gpus, missing = list[Gpu](), "the driver shows no GPU (check CUDA_VISIBLE_DEVICES)"
    for number in ((first + k) % count for k in range(count)):
        if len(gpus) == most or (wanted is not None and number not in wanted):
            continue
        if (cupy, number) not in _probed:
            with ThreadPoolExecutor(1) as apart:  # the caller's thread keeps its own device
                _probed[cupy, number] = apart.submit(_probe, cupy, number).result()
        if isinstance(found := _probed[cupy, number], Gpu):
            gpus.append(found)
        else:
            missing = found
    return Survey(tuple(gpus), "" if gpus else missing, count > 0, count)


def _probe(cupy: ModuleType, number: int) -> Gpu | str:
    try:
        (device := cupy.cuda.Device(number)).use()
        cupy.RawModule(code='extern "C" __global__ void probe() {}', options=NVRTC_OPTIONS).get_function(
            "probe"
        )
        name = cupy.cuda.runtime.getDeviceProperties(number)["name"].decode()
        return Gpu(number, name, device.compute_capability, device.mem_info[1])
    except Exception as error:  # CuPy has no common base for a missing NVRTC, a busy card and an old one
        return f"NVRTC cannot build or load a kernel on GPU {number}: {_line(error)} ({_EXTRAS})"
