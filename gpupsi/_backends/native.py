"""Calls into compiled CPU kernels, with the GIL released."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpupsi._backends.compiler import Compiler
from gpupsi._backends.signatures import bind, signatures
from gpupsi._types import Array

_CALL_WORDS = 32
_local = threading.local()


class Library:
    def __init__(self, compiler: Compiler, source: str) -> None:
        self._signatures, library = signatures(source), compiler.library(source)
        self._functions = {name: library[name] for name in self._signatures}
        for name, function in self._functions.items():
            function.restype, function.argtypes = None, [ctypes.c_uint64] * len(self._signatures[name])

    def call(self, kernel: str, /, **arguments: Any) -> None:
        function, bound = self._functions[kernel], bind(kernel, self._signatures[kernel], arguments, _address)
        if (calls := getattr(_local, "calls", None)) is None:
            function(*bound)
        else:
            address = ctypes.cast(function, ctypes.c_void_p).value
            calls.append([address, *(word % 2**64 for word in bound), *[0] * (_CALL_WORDS - 1 - len(bound))])


def recorded(work: Callable[[], None]) -> Array:
    """The calls that this work would make, for kernels/cpu/repeat.h. Their arrays must outlive it."""
    _local.calls = calls = list[list[int]]()
    try:
        work()
    finally:
        _local.calls = None
    return np.array(calls, np.uint64)


def _address(array: Any) -> Any:
    """Several times quicker than `array.ctypes`, which short launches would notice."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only, or empty
        return array.ctypes.data
