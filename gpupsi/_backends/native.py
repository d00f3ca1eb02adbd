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
        bound = bind(kernel, self._signatures[kernel], arguments)
        self._functions[kernel](*[x.ctypes.data if x.ndim else int(x) for x in bound])
