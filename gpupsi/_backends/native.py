"""Calls into compiled CPU kernels, with the GIL released."""

import ctypes
from typing import Any

from gpupsi._backends.compiler import Compiler
from gpupsi._backends.signatures import bind, signatures


class Library:
    def __init__(self, compiler: Compiler, source: str) -> None:
        self._signatures, library = signatures(source), compiler.library(source)
        self._functions = {name: library[name] for name in self._signatures}
        for name, function in self._functions.items():
            function.restype, function.argtypes = None, [ctypes.c_uint64] * len(self._signatures[name])

    def call(self, kernel: str, /, **arguments: Any) -> None:
        self._functions[kernel](*bind(kernel, self._signatures[kernel], arguments, _address))


def _address(array: Any) -> Any:
    """Several times quicker than `array.ctypes`, which short launches would notice."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only, or empty
        return array.ctypes.data
