"""Calls into compiled CPU kernels, with the GIL released."""

import ctypes
from typing import Any

import numpy as np


def call(library: ctypes.CDLL, kernel: str, *arguments: Any) -> None:
    """Every parameter of a kernel is a pointer or a 64-bit integer."""
    function = getattr(library, kernel)
    function.restype = None
    function(*[ctypes.c_uint64(x.ctypes.data if isinstance(x, np.ndarray) else int(x)) for x in arguments])
